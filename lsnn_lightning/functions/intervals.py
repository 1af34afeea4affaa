"""Interval arithmetic: what values an expression can take on a box, however narrow its features."""

import itertools
from collections.abc import Callable, Mapping
from functools import cache, reduce

import numpy as np
import torch

from lsnn_lightning.functions.expression import Node

Interval = tuple[np.ndarray, np.ndarray]  # the least and the greatest value in each of N boxes
Elementwise = Callable[..., np.ndarray]

MONOTONE = (
    *("neg", "sign", "floor", "ceil", "round", "erf", "erfc", "exp", "expm1"),
    *("atan", "sinh", "tanh", "asinh"),
)
# Monotone between these ends, past which they are not defined.
DOMAINS = {
    **dict.fromkeys(("sqrt", "log", "log2", "log10"), (0.0, np.inf)),
    **dict.fromkeys(("asin", "acos", "atanh"), (-1.0, 1.0)),
    **{"log1p": (-1.0, np.inf), "acosh": (1.0, np.inf)},
}


class Enclosures:
    """Limits to the values of trees on N boxes, which are given by an interval for each variable.

    They hold to rounding, but for tables and calls of Python: those count with their values at the corners.
    """

    def __init__(self, box: Mapping[str, Interval]) -> None:
        self.box, self.known = box, dict[Node, Interval]()

    def __call__(self, tree: Node) -> Interval:
        with np.errstate(all="ignore"):
            return self._visit(tree)

    def _visit(self, node: Node) -> Interval:
        if not node.args:
            return self.box[node.name] if node.name else (np.array([node.value]),) * 2
        if node not in self.known:
            low, high = _apply(node, *map(self._visit, node.args))
            self.known[node] = np.fmax(low, -np.inf), np.fmin(high, np.inf)  # NaN could be anything
        return self.known[node]


def _apply(node: Node, *args: Interval) -> Interval:
    op, a, b = node.op, args[0], args[-1]
    if node.is_condition:
        always, ever = _condition(op, a, b)
        return always.astype(float), ever.astype(float)
    if op == "chord":  # the slope of a function that is taken to be straight
        first, last = (_on_arrays(node.function)(*ends) for ends in zip(*args, strict=True))
        return (np.where(first == last, 0, (last - first) / sum(high - low for low, high in args)),) * 2
    if node.function is not None:
        return _at_corners(_on_arrays(node.function), *args)
    if op in DOMAINS:
        return _at_corners(_named(op), (a[0].clip(*DOMAINS[op]), a[1].clip(*DOMAINS[op])))
    if op in (*MONOTONE, "mul", "minimum", "maximum"):
        return _at_corners(_named(op), *args)
    match op:
        case "add":
            return a[0] + b[0], a[1] + b[1]
        case "sub":
            return a[0] - b[1], a[1] - b[0]
        case "where":
            always, ever = _truth(a)
            low = np.minimum(np.where(ever, args[1][0], np.inf), np.where(always, np.inf, b[0]))
            return low, np.maximum(np.where(ever, args[1][1], -np.inf), np.where(always, -np.inf, b[1]))
        case "abs":
            return _magnitude(a)
        case "cosh" | "hypot":
            return _at_corners(_named(op), *map(_magnitude, args))
        case "div":
            # A divisor that only begins at zero keeps its sign.
            divisor = b[0] + 0.0, np.where(b[0] < 0, -(0.0 - b[1]), b[1] + 0.0)
            return _unless((b[0] < 0) & (b[1] > 0), _at_corners(np.divide, a, divisor))
        case "pow":
            return _power(a, b)
        case "sin" | "cos":
            peak = np.pi / 2 * (op == "sin")
            low, high = _at_corners(_named(op), a)
            return np.where(_meets(a, peak + np.pi), -1, low), np.where(_meets(a, peak), 1, high)
        case "tan":
            return _unless(_meets(a, np.pi / 2, np.pi), _at_corners(np.tan, a))
        case "atan2":
            return _unless(_holds_zero(a) & (b[0] <= 0), _at_corners(np.arctan2, a, b), -np.pi, np.pi)
    assert op == "remainder"
    low, high = _at_corners(np.divide, a, b)
    wraps = np.floor(low) != np.floor(high)
    return _unless(wraps, _at_corners(np.remainder, a, b), np.minimum(b[0], 0), np.maximum(b[1], 0))


def _condition(op: str, a: Interval, b: Interval) -> Interval:
    """Whether it holds all over each box, and whether it may hold anywhere in it."""
    if op in ("gt", "ge"):
        op, a, b = "l" + op[1], b, a
    if op in ("lt", "le"):
        below = np.less if op == "lt" else np.less_equal
        return below(a[1], b[0]), below(a[0], b[1])
    if op in ("eq", "ne"):
        always, ever = (a[1] <= b[0]) & (b[1] <= a[0]), (a[0] <= b[1]) & (b[0] <= a[1])
    elif op == "logical_not":
        always, ever = _truth(a)
    else:
        always, ever = map(getattr(np, op), _truth(a), _truth(b))
    return (~ever, ~always) if op in ("ne", "logical_not") else (always, ever)


def _power(a: Interval, b: Interval) -> Interval:
    if b[0] is b[1] and b[0].size == 1 and b[0] % 1:  # the usual case, with none of the choices below
        return _at_corners(np.power, (a[0].clip(0), a[1].clip(0)), b)
    whole = (b[0] == b[1]) & (b[0] % 1 == 0)
    odd, magnitude = whole & (b[0] % 2 == 1), _magnitude(a)
    low, high = (np.where(odd, a[i], np.where(whole, magnitude[i], a[i].clip(0))) for i in (0, 1))
    return _unless(odd & (b[0] < 0) & _holds_zero(a), _at_corners(np.power, (low, high), b))


def _at_corners(function: Elementwise, *args: Interval) -> Interval:
    """Exact for a function that is monotone in each argument."""
    corners = itertools.product(*(arg[: 1 if arg[0] is arg[1] else 2] for arg in args))
    values = [function(*corner) for corner in corners]
    return reduce(np.fmin, values), reduce(np.fmax, values)


@cache
def _named(op: str) -> Elementwise:
    """NumPy's function where it has one by torch's name, since its calls cost a tenth as much."""
    name = {"mul": "multiply", "neg": "negative"}.get(op, op)
    return getattr(np, name, None) or _on_arrays(getattr(torch, op))


def _on_arrays(function: Callable[..., torch.Tensor]) -> Elementwise:
    return lambda *arrays: function(*torch.broadcast_tensors(*map(torch.tensor, arrays))).numpy()


def _unless(
    broken: np.ndarray, found: Interval, low: np.ndarray | float = -np.inf, high: np.ndarray | float = np.inf
) -> Interval:
    return np.where(broken, low, found[0]), np.where(broken, high, found[1])


def _magnitude(a: Interval) -> Interval:
    return np.maximum(a[0], -a[1]).clip(0), np.maximum(-a[0], a[1])


def _holds_zero(a: Interval) -> np.ndarray:
    return (a[0] <= 0) & (a[1] >= 0)


def _truth(a: Interval) -> Interval:
    return ~_holds_zero(a), (a[0] != 0) | (a[1] != 0)


def _meets(a: Interval, place: float, period: float = 2 * np.pi) -> np.ndarray:
    return ~(np.ceil((a[0] - place) / period) > (a[1] - place) / period)
