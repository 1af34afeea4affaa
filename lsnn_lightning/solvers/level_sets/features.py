"""A search of a given function for its jumps and its small features, so that none is lost between nodes."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from lsnn_lightning.functions.intervals import Interval
from lsnn_lightning.solvers.level_sets import constants
from lsnn_lightning.solvers.level_sets.tree import lattice

Values = Callable[[np.ndarray], np.ndarray]  # from points (N, D) of the unit box to values (N,)
Limits = Callable[[np.ndarray, np.ndarray], Interval]  # of the values between lower and upper corners (N, D)


@dataclass(frozen=True)
class Features:
    """What was found in the unit box. Cells with these `corners` (L, D) and `sizes` (L,) fill it.

    The `probes` (P, D) mark what is small. `crossings` (J, D) lie on jumps from `low` to `high` (J,), on
    edges along the axes `across`, and those of one cell follow each other with the same `owner`. `plateaus`
    are all the values seen, if they are few. At most the mass `hidden` lies in features too thin to be found.
    """

    corners: np.ndarray
    sizes: np.ndarray
    means: np.ndarray
    extremes: tuple[float, float]
    plateaus: np.ndarray | None
    probes: np.ndarray
    hidden: float
    crossings: np.ndarray
    low: np.ndarray
    high: np.ndarray
    across: np.ndarray
    owner: np.ndarray

    @property
    def volumes(self) -> np.ndarray:
        return self.sizes ** self.corners.shape[1]


def search(dim: int, values: Values, limits: Limits) -> Features:
    """Cells are halved while they are *rough* at their 3^D nodes, or *suspect*, with limits beyond those.

    When too many are rough, their jumps are found by bisection. Interval arithmetic overstates by an amount
    that halves with the cell, so when too many are suspect, those whose excess has shrunk are cleared.
    """
    nodes, most = lattice(3, dim) / 2, constants.MOST_SEARCHED >> dim
    first = int(np.log2(most)) // dim
    corners, before, hidden = lattice(2**first, dim) / 2**first, np.full(2 ** (first * dim), np.inf), 0.0
    leaves: list[tuple[np.ndarray, ...]] = []
    probes, jumps, seen = [], [], []
    for depth in itertools.count(first):
        size = 0.5**depth
        points = corners[:, None] + size * nodes
        found = values(points.reshape(-1, dim)).reshape(len(corners), -1)
        least, greatest, (low, high) = found.min(1), found.max(1), limits(corners, corners + size)
        excess = np.maximum(high - greatest, least - low).clip(0, 1)
        bend = _bend(found.reshape(-1, *[3] * dim))
        rough = bend > np.maximum(constants.FAINT, constants.ROUGH * (greatest - least))
        suspect, last = ~rough & (excess > constants.FAINT), depth == constants.DEEPEST
        odd = np.abs(found - found.mean(1, keepdims=True)).argmax(1)
        probes.append(thinned(points[rough, odd[rough]], constants.MARKS))
        seen.append(np.unique(found))
        if rough.any() and (last or rough.sum() > most):
            jumps.append(_jumps(values, points[rough], found[rough], sum(len(each[0]) for each in leaves)))
            near = constants.BESIDE_JUMP * size
            beside = KDTree(corners[rough]).query(corners[suspect], p=np.inf, distance_upper_bound=near)
            suspect[suspect], rough = np.isinf(beside[0]), np.zeros_like(rough)
        if last or suspect.sum() > most:
            suspect &= excess > constants.SHRUNK * before
        if last or suspect.sum() > most:
            hidden, suspect = hidden + size**dim * float(excess[suspect].sum()), np.zeros_like(suspect)
        split = rough | suspect
        leaves.append((corners[~split], np.full((~split).sum(), size), found[~split].mean(1)))
        if not split.any():
            break
        corners = (corners[split, None] + size / 2 * lattice(2, dim)).reshape(-1, dim)
        before = excess[split].repeat(2**dim)
    distinct = np.unique(np.concatenate(seen))
    none = (np.empty((0, dim)), np.empty(0), np.empty(0), np.empty(0, int), np.empty(0, int))
    corners, sizes, means = map(np.concatenate, zip(*leaves, strict=True))
    crossings = map(np.concatenate, zip(none, *jumps, strict=True))
    plateaus = distinct if len(distinct) <= constants.MOST_PLATEAUS else None
    extremes = float(distinct[0]), float(distinct[-1])
    return Features(corners, sizes, means, extremes, plateaus, np.concatenate(probes), hidden, *crossings)


def thinned(rows: np.ndarray, count: int) -> np.ndarray:
    """At most so many of the rows, taken evenly."""
    return rows[np.linspace(0, len(rows) - 1, min(count, len(rows))).astype(int)]


def _bend(found: np.ndarray) -> np.ndarray:
    """The greatest distance of a middle node from the mean of its neighbours along an axis."""
    bends = (np.abs(np.diff(found, 2, axis)).reshape(len(found), -1).max(1) for axis in range(1, found.ndim))
    return np.max(list(bends), 0) / 2


def _jumps(values: Values, points: np.ndarray, found: np.ndarray, first: int) -> tuple[np.ndarray, ...]:
    """Follow the greater change along each edge between nodes. At a jump, much of it is left at the end."""
    dim = points.shape[2]
    start, across = np.nonzero(lattice(3, dim) < 2)
    stop = start + 3 ** (dim - 1 - across)
    change = np.abs(found[:, stop] - found[:, start])
    cell, edge = np.nonzero(change > constants.FAINT)
    a, b, at_a, at_b = (each[cell, end[edge]] for each in (points, found) for end in (start, stop))
    floor = np.maximum(change[cell, edge] / 4, constants.FAINT)
    for _ in range(constants.BISECTIONS):
        middle = (a + b) / 2
        value = values(middle) if len(middle) else at_a
        early = np.abs(value - at_a) > np.abs(at_b - value)
        a, b = np.where(early[:, None], a, middle), np.where(early[:, None], middle, b)
        at_a, at_b = np.where(early, at_a, value), np.where(early, value, at_b)
        if not (keep := np.abs(at_b - at_a) > floor).all():
            a, b, at_a, at_b, floor, cell, edge = (x[keep] for x in (a, b, at_a, at_b, floor, cell, edge))
    return (a + b) / 2, np.minimum(at_a, at_b), np.maximum(at_a, at_b), across[edge], first + cell
