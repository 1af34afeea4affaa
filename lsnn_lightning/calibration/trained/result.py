"""What a calibration that trains has found, in the problem's units."""

from dataclasses import dataclass

import numpy as np

from lsnn_lightning.calibration.measurements import Measurements
from lsnn_lightning.problem.problem import Problem
from lsnn_lightning.solution import Solution


@dataclass(frozen=True)
class FileResult:
    """One file against the model. Arrays (N,) follow its readings.

    `fitted` is what the solution reads; it was trained on all readings. `predicted` is what a network read
    that had seen none of those `held_out`, in any file. It is NaN at the others.
    """

    data: Measurements
    fitted: np.ndarray
    held_out: np.ndarray
    predicted: np.ndarray


@dataclass(frozen=True)
class TrainedField:
    """The `problem` at the fitted values, its `solution`, and the law's weight in each block.

    `holding_out` says in words which readings were held out, as in "the sensor at x = 800".
    """

    problem: Problem
    solution: Solution
    files: tuple[FileResult, ...]
    holding_out: str
    law_weights: tuple[float, ...]
