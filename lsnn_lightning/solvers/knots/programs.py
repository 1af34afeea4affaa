"""Expression trees as the straight-line programs that `kernel/program.h` runs."""

import ctypes
from ctypes import c_double, c_int64, c_void_p

import numpy as np
import torch
from numpy.typing import ArrayLike

from lsnn_lightning.functions.expression import Compiled, Node, compile_tree
from lsnn_lightning.solvers.knots.library import library

VARIABLES = ("u", "x", "t")
OPERATIONS = (
    *("add", "sub", "mul", "div", "neg", "pow", "remainder", "minimum", "maximum", "where", "hypot", "atan2"),
    *("lt", "le", "gt", "ge", "eq", "ne", "logical_and", "logical_or", "logical_not"),
    *("abs", "sign", "sqrt", "floor", "ceil", "round", "erf", "erfc"),
    *("exp", "expm1", "log", "log2", "log10", "log1p"),
    *("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "asinh", "acosh", "atanh"),
    *("piecewise", "call"),
)
CALLBACK = ctypes.CFUNCTYPE(None, c_int64, c_double, c_double, c_double, ctypes.POINTER(c_double))
DIFFERENCE = 2e-6  # of a variable's scale: the step of a central difference that leaves ten digits
STENCIL = np.array([[0, 0, 0], [-1, 0, 0], [1, 0, 0], [0, -1, 0], [0, 1, 0]])


class CProgram(ctypes.Structure):
    _fields_ = (
        *((name, c_int64) for name in ("length", "first", "result")),
        *((name, c_void_p) for name in ("code", "registers", "tables")),
        ("call", CALLBACK),
    )


class Program:
    """A tree in u, x and t, in the user's units. `scales` are those of u and x, for difference quotients.

    What only Python can evaluate is called back. An exception there gives NaN, and `check` raises it.
    """

    def __init__(self, tree: Node, scales: tuple[float, float]) -> None:
        self.tree, self._steps = tree, STENCIL * np.array([*scales, 0]) * DIFFERENCE
        self._error: BaseException | None = None
        nodes = tree.in_order()
        constants = [node for node in nodes if node.op == "constant"]
        steps = [node for node in nodes if node.args]
        place = {id(node): VARIABLES.index(node.name) for node in nodes if node.op == "variable"}
        place |= {id(node): len(VARIABLES) + i for i, node in enumerate(constants + steps)}
        self._registers = np.zeros((len(VARIABLES) + len(constants) + len(steps), 3))
        self._registers[0, 1] = self._registers[1, 2] = 1
        self._registers[3 : 3 + len(constants), 0] = [node.value for node in constants]

        self._code, self._arrays = np.zeros((len(steps), 4), np.int32), []
        self._calls: list[Compiled] = []
        tables: list[list[int]] = []
        for line, node in zip(self._code, steps, strict=True):
            operands = [place[id(arg)] for arg in node.args[:3]]
            line[: 1 + len(operands)] = OPERATIONS.index(node.op), *operands
            if node.op == "piecewise":
                parts = [
                    np.ascontiguousarray(a, float) for a in (node.function.edges, node.function.coefficients)
                ]
                line[3] = len(tables)
                tables.append([*parts[1].shape, *(part.ctypes.data for part in parts)])
                self._arrays.append(parts)
            elif node.op == "call":
                line[3] = len(self._calls)
                self._calls.append(compile_tree(node, VARIABLES))
        self._tables = np.array(tables, np.uint64)
        arrays = (array.ctypes.data for array in (self._code, self._registers, self._tables))
        call = CALLBACK(self._call) if self._calls else CALLBACK()
        self.struct = CProgram(len(steps), 3 + len(constants), place[id(tree)], *arrays, call)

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
        pointers = (c_void_p(array.ctypes.data) for array in (points, out))
        library().program_values(ctypes.byref(self.struct), c_int64(points.size // 3), *pointers)
        self.check()
        return out

    def check(self) -> None:
        error, self._error = self._error, None
        if error:
            raise error

    def _call(self, which: int, u: float, x: float, t: float, out: "ctypes._Pointer[c_double]") -> None:
        try:
            if self._error is None:
                values = self._calls[which](torch.from_numpy(self._steps + np.array([u, x, t])).unbind(-1))
                out[0], out[1], out[2] = _differences(values.numpy(), self._steps)
        except BaseException as error:  # Ctrl-C too, which ctypes would print and forget
            self._error = error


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
