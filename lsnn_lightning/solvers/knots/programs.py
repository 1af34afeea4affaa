"""Expression trees as the straight-line programs that `kernel/program.c` runs."""

from threading import get_ident
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike

from lsnn_lightning.functions.expression import Node, compile_tree
from lsnn_lightning.functions.straight_line import StraightLine
from lsnn_lightning.kernels.binding import Record, pointer
from lsnn_lightning.solvers.knots import constants
from lsnn_lightning.solvers.knots.kernel import ffi, lib

VARIABLES = ("u", "x", "t")
DUAL = Record(ffi, "Dual")
STENCIL = np.array([[0, 0, 0], [-1, 0, 0], [1, 0, 0], [0, -1, 0], [0, 1, 0]])


class Program:
    """A tree in u, x and t, in the user's units. `scales` are those of u and x, for difference quotients.

    Each node has a register for its value and its derivatives by u and x, and each operation becomes one
    instruction that fills its register. The march can then evaluate the law with no help from Python.

    What only Python can evaluate is called back. An exception there, Ctrl-C included, cannot pass through C.
    So it is kept while the call gives NaN, which soon ends the C function, and then `check` raises it.
    """

    def __init__(self, tree: Node, scales: tuple[float, float]) -> None:
        self.tree, self._steps = tree, STENCIL * np.array([*scales, 0]) * constants.DIFFERENCE
        self._errors: dict[int, BaseException] = {}  # by thread, since threads may share a program
        self._line = line = StraightLine(ffi, lib, [tree], VARIABLES)
        self._calls = [compile_tree(node, VARIABLES) for node in line.calls]
        self._callback = ffi.callback("Callback", self._call, onerror=self._keep) if self._calls else ffi.NULL
        self.struct = c = ffi.new("Program *")
        c.length, c.first, c.result = len(line.code), line.first, line.results[0]
        c.code, c.constants, c.tables, c.call = line.code, line.constants, line.tables, self._callback

    def __call__(self, u: ArrayLike = 0.0, x: ArrayLike = 0.0, t: ArrayLike = 0.0) -> np.ndarray:
        """The values at points, which are broadcast."""
        if not self._calls:
            return self.with_slopes(u, x, t)[..., 0]
        return compile_tree(self.tree, VARIABLES)(torch.from_numpy(_points(u, x, t)).unbind(-1)).numpy()

    def with_slopes(self, u: ArrayLike = 0.0, x: ArrayLike = 0.0, t: ArrayLike = 0.0) -> np.ndarray:
        """The values and their derivatives by u and by x, along a last axis."""
        points = _points(u, x, t)
        if self._calls and points.size > 3:
            return _differences(self(*np.moveaxis(points[..., None, :] + self._steps, -1, 0)), self._steps)
        out = np.empty_like(points)
        lib.program_values(self.struct, points.size // 3, pointer(points), pointer(out, DUAL))
        self.check()
        return out

    def check(self) -> None:
        if get_ident() in self._errors:
            raise self._errors.pop(get_ident())

    def _call(self, which: int, u: float, x: float, t: float, out: Any) -> None:
        if get_ident() not in self._errors:
            values = self._calls[which](torch.from_numpy(self._steps + np.array([u, x, t])).unbind(-1))
            out.value, out.by_u, out.by_x = _differences(values.numpy(), self._steps)

    def _keep(self, kind: type, error: BaseException, traceback: Any) -> None:
        self._errors[get_ident()] = error.with_traceback(traceback)


def _points(u: ArrayLike, x: ArrayLike, t: ArrayLike) -> np.ndarray:
    points = np.empty((*np.broadcast(u, x, t).shape, 3))
    points[..., 0], points[..., 1], points[..., 2] = u, x, t
    return points


def _differences(values: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Value and slopes (..., 3) from values (..., 5) on the stencil: one-sided where a function ends."""
    middle, step = values[..., :1], np.array([steps[2, 0], steps[4, 1]])
    behind, ahead = (middle - values[..., 1::2]) / step, (values[..., 2::2] - middle) / step
    slopes = np.where(np.isnan(behind), ahead, np.where(np.isnan(ahead), behind, (behind + ahead) / 2))
    return np.concatenate([middle, slopes], -1)
