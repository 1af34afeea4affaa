"""The knots from which a run starts, and the distance between two sets of knots."""

from functools import cached_property, lru_cache

import numpy as np

from lsnn_lightning.functions.expression import Node
from lsnn_lightning.functions.switches import Graph
from lsnn_lightning.solvers.knots import constants
from lsnn_lightning.solvers.knots.axis import NONE, Axis
from lsnn_lightning.solvers.knots.binding import EDGE, KNOT, LEFT, RIGHT, STRIDE, Halt, Kernel, MarchError, X
from lsnn_lightning.solvers.knots.kernel import lib
from lsnn_lightning.solvers.knots.resolution import own_pieces

QUARTERS, SIMPSON = np.array([0.25, 0.5, 0.75]), np.array([4, 2, 4]) / 12


class InitialData:
    """The data at t = 0, with its jumps and kinks and the pieces on which it is smooth.

    All that it finds follows from its arguments, which are the data's tree and axis and the units of x and u.
    So solves that differ only in the flux can share one, which `initial_data` gives.
    """

    def __init__(self, tree: Node, axis: Axis, length: float, offset: float, amplitude: float) -> None:
        self.tree, self.axis, self.length, curve = tree, axis, length, axis.curve(tree)
        self._values: Graph = lambda x: (curve(x) - offset) / amplitude

    @lru_cache(constants.KEPT_FITS)  # noqa: B019
    def fit(self, allowance: float) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
        """Knots whose chords err by about the allowance at most, with their two values; and the L1 error."""
        x, left, right, error = self._refined(allowance)
        if len(self.corners[0]) > constants.MANY_CORNERS:
            kept, area = thinned(x, left, right, allowance * self.length)
            x, left, right, error = x[kept], left[kept], right[kept], error + area / self.length
        if len(x) > constants.MOST_KNOTS // 2:
            raise MarchError(Halt.TOO_MANY, 0.0, 0.0, 0.0)
        return x, left, right, error

    def _refined(self, allowance: float) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
        """The `corners`, with knots added until no chord errs by over the allowance; and the L1 error."""
        x, left, right = self.corners
        while True:
            width, rise = np.diff(x), left[1:] - right[:-1]
            values = self._values(x[:-1, None] + width[:, None] * QUARTERS)
            gaps = values - right[:-1, None] - rise[:, None] * QUARTERS
            errors = np.abs(gaps) @ SIMPSON * width / self.length
            most = np.maximum(width // self.axis.blur, 1)
            parts = np.ceil(np.cbrt(errors / allowance)).clip(1, most).astype(int)
            if parts.max() == 1:
                return x, left, right, lib.MARGIN * float(errors.sum())
            if parts.sum() > len(self.corners[0]) + constants.MOST_KNOTS // 2:
                raise MarchError(Halt.TOO_MANY, 0.0, 0.0, 0.0)
            piece = np.repeat(np.arange(len(parts)), parts - 1)
            rank = 1 + np.arange(len(piece)) - np.searchsorted(piece, piece)
            new = x[piece] + width[piece] * rank / parts[piece]
            values = self._values(new)
            x, left, right = (
                np.insert(old, piece + 1, more) for old, more in ((x, new), (left, values), (right, values))
            )

    @cached_property
    def size(self) -> float:
        """∫ |u − median u| dx, roughly."""
        x = self.corners[0]
        values = self._values(x[:-1, None] + np.diff(x)[:, None] * QUARTERS).ravel()
        widths = np.diff(x).repeat(3) / 3
        order = values.argsort()
        median = values[order[np.searchsorted(widths[order].cumsum(), widths.sum() / 2)]]
        return float(np.abs(values - median) @ widths) / self.length

    @cached_property
    def corners(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The edges of the smooth pieces, with the values on their left and right."""
        axis = self.axis
        inner = own_pieces(axis, self.tree) if self.tree.names else NONE
        x = np.concatenate([[axis.lower], inner, [axis.upper]])
        near = self._values((x + axis.blur * np.array([[0], [-1], [1]])).clip(axis.lower, axis.upper))
        # The value at the place itself is the more exact, where it belongs to that side.
        left, right = (np.where(np.abs(side - near[0]) < constants.SAME, near[0], side) for side in near[1:])
        left[0], right[-1] = right[0], left[-1]
        return x, left, right


initial_data = lru_cache(constants.KEPT)(InitialData)


def thinned(x: np.ndarray, left: np.ndarray, right: np.ndarray, limit: float) -> tuple[np.ndarray, float]:
    """Which knots of a polyline to keep, and the area between it and the polyline through those.

    Round after round every other knot goes, if the chord across it is within an area of `limit` of the
    whole polyline. So a long table keeps only its kinks and jumps, and as many rows as its bends need.
    """

    def areas(kept: np.ndarray) -> np.ndarray:
        counts, first = np.diff(kept), kept[:-1]
        slopes = (left[kept[1:]] - right[first]) / np.diff(x[kept])
        start, height, slope = (each.repeat(counts) for each in (x[first], right[first], slopes))
        a, b = (u - height - slope * (z - start) for z, u in ((x[:-1], right[:-1]), (x[1:], left[1:])))
        return np.add.reduceat(np.diff(x) * _mean_size(a, b), first)

    kept, before = np.arange(len(x)), np.inf
    while len(kept) < (1 - constants.LEAST_THINNING) * before:
        before = len(kept)
        for parity in (1, 2):
            tried = np.arange(parity, len(kept) - 1, 2)
            close = areas(np.delete(kept, tried))[parity - 1 :][: len(tried)] <= limit
            kept = np.delete(kept, tried[close])
    return kept, float(areas(kept).sum())


def with_edges(kernel: Kernel, x: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The knots (K, 7) of a polyline across the domain, with one on each edge of a region."""
    edges, blur = kernel.edges, 2 * kernel.examiner.axes["x"].blur / kernel.law.scaling.length[0]
    knots = np.zeros((len(x), KNOT.width))
    knots[:, X], knots[:, LEFT], knots[:, RIGHT] = x.clip(edges[0], edges[-1]), left, right
    knots[:, EDGE], knots[:, STRIDE] = -1, np.inf
    first = np.searchsorted(knots[:, X], edges - blur)
    last = np.searchsorted(knots[:, X], edges + blur, "right")
    fixed = np.zeros((len(edges), KNOT.width))
    fixed[:, X], fixed[:, EDGE], fixed[:, STRIDE] = edges, np.arange(len(edges)), np.inf
    between, there = _limits(knots, edges, "left"), last > first
    fixed[:, LEFT] = np.where(there, left[first.clip(max=len(x) - 1)], between)
    fixed[:, RIGHT] = np.where(there, right[last - 1], between)
    begun, ended = (np.searchsorted(each, np.arange(len(x)), "right") for each in (first, last))
    knots = np.concatenate([fixed, knots[begun == ended]])
    return knots[knots[:, X].argsort(kind="stable")]


def distance(one: np.ndarray, other: np.ndarray) -> float:
    """∫ |v − w| dx between the polylines of two sets of knots."""
    x = np.unique(np.concatenate([one[:, X], other[:, X]]))
    a, b = (
        _limits(one, z, side) - _limits(other, z, side) for z, side in ((x[:-1], "right"), (x[1:], "left"))
    )
    return float(np.diff(x) @ _mean_size(a, b))


def _mean_size(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The mean of |z| along a straight line from a to b."""
    total = np.abs(a) + np.abs(b)
    return np.where(a * b < 0, (a * a + b * b) / np.maximum(total, 1e-300), total) / 2


def _limits(knots: np.ndarray, x: np.ndarray, side: str) -> np.ndarray:
    """The polyline's limits from the "left" or "right" at some places."""
    places = np.maximum.accumulate(knots[:, X])
    i = (np.searchsorted(places, x, "left" if side == "left" else "right") - 1).clip(0, len(places) - 2)
    share = ((x - places[i]) / np.maximum(places[i + 1] - places[i], 1e-300)).clip(0, 1)
    return knots[i, RIGHT] + share * (knots[i + 1, LEFT] - knots[i, RIGHT])
