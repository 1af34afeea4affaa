"""The rule by which the flux passes a place where it jumps in x, in the user's units."""

from typing import Any

import numpy as np

from lsnn_lightning.errors import InputError
from lsnn_lightning.functions.switches import Graph
from lsnn_lightning.kernels.binding import enumeration
from lsnn_lightning.solvers.base import RefusalError
from lsnn_lightning.solvers.knots import constants
from lsnn_lightning.solvers.knots.axis import NONE
from lsnn_lightning.solvers.knots.kernel import ffi
from lsnn_lightning.solvers.knots.regions import Examiner, Region

Rule: Any = enumeration(ffi, "Rule")


def rule_between(examiner: Examiner, left: Region, right: Region) -> tuple[Rule, tuple[float, float]]:
    """The rule, and the values of u around the data's on which both fluxes have the shape that it needs."""
    time, states = examiner.axes["t"], np.linspace(*examiner.states, constants.SLOPE_POINTS)
    edges = np.concatenate([[time.lower], time.distinct(left.times, right.times), [time.upper]])
    t = (edges[:-1] + np.diff(edges) / np.pi)[:, None]
    t = t[_differ(left.flux(states, left.upper, t), right.flux(states, right.lower, t))]
    if not len(t):
        return Rule.CONTINUOUS, (0.0, 0.0)

    t = t[:: -(-len(t) // constants.JUMP_TIMES)]

    def fluxes(u: np.ndarray) -> np.ndarray:
        return np.concatenate([left.flux(u, left.upper, t), right.flux(u, right.lower, t)])

    u, scaling = examiner.axes["u"].samples, examiner.law.scaling
    data = low, high = tuple(scaling.offset + scaling.amplitude * end for end in examiner.law.scalar.bounds)
    spans = {
        Rule.ONE_MAXIMUM: _without_dips(fluxes, u, data),
        Rule.ONE_MINIMUM: _without_dips(lambda u: -fluxes(u), u, data),
    }
    valid = {rule: span for rule, span in spans.items() if span}
    place = f"problem.flux: it jumps at x = {left.upper:.6g}"
    if not valid:
        raise RefusalError(
            f"{place}, and has both a maximum and a minimum there for u between {low:.6g} and {high:.6g}. "
            "The knots know what passes a jump only for one of the two."
        )
    # A shape that holds for all u decides. Otherwise a positive flux is part of a hump, and a negative one of
    # its mirror image.
    whole, positive = (u[0], u[-1]), np.nan_to_num(fluxes(np.linspace(low, high, len(states)))).sum() >= 0
    rule = max(valid, key=lambda r: (valid[r] == whole, positive == (r == Rule.ONE_MAXIMUM)))
    before, after = np.split(_ways(fluxes(u)), 2)
    if ((before < 0).all(1) & (after > 0).all(1)).any():
        raise InputError(
            f"{place}, and all waves leave that place on both sides, so nothing says what passes."
        )
    return rule, valid[rule]


def refuse_moving_jumps(examiner: Examiner, region: Region) -> None:
    """A region's flux has no jump that stands still, so any that is found in it moves."""
    tree, time = region.flux.tree, examiner.axes["t"]
    if not (region.rough and {"x", "t"} <= tree.names):
        return
    axis = examiner.axes["x"].between(region.lower, region.upper)
    states = np.linspace(*examiner.states, constants.SLOPE_POINTS)
    for t in time.upper * (np.arange(1, constants.JUMP_TIMES + 1) * 5**0.5 % 1):
        x = axis.distinct(axis.breaks(tree, NONE, t=t), axis.hidden_breaks(tree, u=states[-2], t=t))[:, None]
        if len(x) and (found := _differ(*(region.flux(states, x + k * axis.blur, t) for k in (-2, 2)))).any():
            raise RefusalError(
                f"problem.flux: it has a jump that moves, at x = {x[found][0, 0]:.6g} when t = {t:.6g}. The "
                "knots follow only jumps that stand still."
            )


def _differ(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Which rows of values differ by more than rounding."""
    size = np.maximum(np.abs(one), np.abs(other)).max(initial=0)
    return (np.abs(one - other) > constants.LEAST_FLUX_JUMP * size).any(-1)


def _ways(values: np.ndarray) -> np.ndarray:
    """1 where values rise along the last axis, −1 where they fall, and 0 where that is lost in rounding."""
    change = np.nan_to_num(np.diff(values))
    return np.sign(change) * (np.abs(change) > constants.BLUR * np.abs(values[..., 1:]))


def _without_dips(curves: Graph, u: np.ndarray, data: tuple[float, ...]) -> tuple[float, float] | None:
    """The widest stretch of u round the data in which no curve falls and then rises again."""
    first, last, slack = float(u[0]), float(u[-1]), constants.DIP_SLACK * (data[1] - data[0] or abs(data[0]))
    for row, ways in enumerate(_ways(curves(u))):
        moving = np.flatnonzero(ways)
        dips = np.flatnonzero(np.diff(ways[moving]) > 0)
        for a, b in zip(u[moving[dips]], u[moving[dips + 1] + 1], strict=True):
            if b < first or a > last or np.any((u[moving[dips]] > b) & (u[moving[dips + 1] + 1] < data[0])):
                continue  # another lies nearer to the data
            begin, end = _floor(lambda z, row=row: curves(z)[row], a, b)  # type: ignore[misc]
            if begin <= data[0] + slack:
                first = max(first, begin)
            elif end >= data[1] - slack:
                last = min(last, end)
            else:
                return None
    return first, last


def _floor(curve: Graph, a: float, b: float) -> tuple[float, float]:
    """Where a curve that falls at a and rises at b begins to be least, and ceases to be."""
    for _ in range(constants.WAYS // 2):
        z = np.linspace(a, b, 8 * constants.WAYS + 1)
        values = curve(z)
        least = np.flatnonzero(values == values.min())
        a, b = z[max(least[0] - 1, 0)], z[min(least[-1] + 1, len(z) - 1)]
    return float(z[least[0]]), float(z[least[-1]])
