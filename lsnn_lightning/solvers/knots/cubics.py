"""Reading the knots' paths, from arrays or tensors that have a path's columns along the first axis."""

from typing import TypeVar

import numpy as np
from torch import Tensor

from lsnn_lightning.kernels.binding import Record
from lsnn_lightning.solvers.knots.kernel import ffi

Numbers = TypeVar("Numbers", np.ndarray, Tensor)

PATH = Record(ffi, "SavedPath")  # its last three fields are cubics, of four columns each
START, SPAN, PLACE, VALUE, SOURCE = PATH.columns("start", "span", "x", "u", "source")


def phase(paths: Numbers, t: Numbers | float) -> Numbers:
    """The variable s of the paths' cubics at the time t."""
    return (t - paths[START]) / paths[SPAN]


def cubic(paths: Numbers, first: int, s: Numbers) -> Numbers:
    return paths[first] + s * (paths[first + 1] + s * (paths[first + 2] + s * paths[first + 3]))


def speed(paths: Numbers, s: Numbers) -> Numbers:
    """dx/dt."""
    return (paths[PLACE + 1] + s * (2 * paths[PLACE + 2] + s * (3 * paths[PLACE + 3]))) / paths[SPAN]
