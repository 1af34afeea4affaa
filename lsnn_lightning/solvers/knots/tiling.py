"""Searches and sums over a block's cells, by `kernel/locate.c` and `kernel/totals.c`."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from lsnn_lightning.kernels.binding import Record, call, pointer
from lsnn_lightning.solvers.knots import constants
from lsnn_lightning.solvers.knots.cubics import PLACE, cubic, phase
from lsnn_lightning.solvers.knots.kernel import ffi, lib

FORK, TOTAL, YIELD = (Record(ffi, name) for name in ("Fork", "Total", "Yield"))


class Tiling:
    """Which paths bound each cell, and when: what training leaves as it is. Paths come with each call.

    A cell lives for since ≤ t < until, so times must lie between `first` and `last`.
    """

    def __init__(self, sides: np.ndarray, spans: np.ndarray) -> None:
        self.sides, self.spans = np.ascontiguousarray(sides, np.int32), np.ascontiguousarray(spans, float)
        self.first, self.end = float(self.spans.min()), float(self.spans.max())
        self.last = math.nextafter(self.end, -math.inf)

    @cached_property
    def outer(self) -> list[int]:
        """A path that stands at the lower end, and one at the upper."""
        alive = self.alive(self.first)
        return [int(self.sides[alive[0], 0]), int(self.sides[alive[-1], 1])]

    @cached_property
    def most_alive(self) -> int:
        since, until = np.sort(self.spans.T)
        return int((np.arange(1, len(since) + 1) - np.searchsorted(until, since, "right")).max())

    @cached_property
    def tree(self) -> tuple[np.ndarray, int]:
        """The forks (F, 3) that `kernel/locate.c` describes, and the most that lie on the way to a cell."""
        count, depth = constants.FORKS_PER_CELL * len(self.spans), ffi.new("int64_t *")
        while True:
            forks, cells = FORK.empty(count), np.arange(len(self.spans), dtype=np.int32)
            room = count, pointer(forks, FORK)
            count = self.call(lib.plant_tree, np.empty((0, 0)), cells, self.first, self.end, *room, depth)
            if count < 0:
                raise MemoryError("the search tree of a block's cells could not be allocated")
            if count <= len(forks):
                return forks[:count], depth[0]

    def alive(self, t: float) -> np.ndarray:
        """The cells of one time, from left to right."""
        return np.flatnonzero((self.spans[:, 0] <= t) & (t < self.spans[:, 1]))

    def locate(self, paths: np.ndarray, x: np.ndarray, t: np.ndarray) -> np.ndarray:
        """The cell of each point (N,). One on a path belongs to the cell on its right."""
        if len(t) and t.min() == t.max():  # a single profile does not repay a tree
            alive = self.alive(t[0])
            inner = paths[self.sides[alive[1:], 0]].T
            return alive[np.searchsorted(cubic(inner, PLACE, phase(inner, t[0])), x, "right")]
        cells = np.empty(len(x), np.int64)
        self.call(lib.descend_tree, paths, pointer(self.tree[0], FORK), len(x), x, t, cells)
        return cells

    def values(self, paths: np.ndarray, x: np.ndarray, t: np.ndarray) -> np.ndarray:
        """v at the points (N,), with their times held to those of the block."""
        t = t.clip(self.first, self.end)
        cells, values = self.locate(paths, x, np.minimum(t, self.last)), np.empty(len(x))
        self.call(lib.cell_values, paths, len(x), cells, x, t, values)
        return values

    def masses(
        self, paths: np.ndarray, x: np.ndarray, t: np.ndarray, held: tuple[float, float]
    ) -> np.ndarray:
        """∫ v dx up to each point, with v `held` to a range, and its slopes in x and t: (N, 3)."""
        order, times, first, stop = _grouped(t, x)
        sums, totals = np.zeros((len(times), TOTAL.width)), TOTAL.empty(len(x))
        points = (len(times), times, first, stop, x[order])
        out = (pointer(sums, TOTAL), pointer(totals, TOTAL))
        self.call(lib.total_masses, paths, tuple(held), *points, *out)
        return _unsorted(totals, order)

    def sources(self, paths: np.ndarray, x: np.ndarray, t: np.ndarray) -> np.ndarray:
        """∫∫ source dx dt left of and before each point, and its slopes in x and t: (N, 3)."""
        yields = pointer(YIELD.empty(len(self.spans)), YIELD)
        self.call(lib.source_yields, paths, yields)
        lower, upper = paths[self.outer, PLACE]
        order, places, first, stop = _grouped(x.clip(lower + constants.INSIDE, upper - constants.INSIDE), t)
        ended, totals = pointer(TOTAL.empty(len(x) + 1), TOTAL), np.zeros((len(x), TOTAL.width))
        points = len(places), places, first, stop, t[order]
        self.call(lib.total_sources, paths, yields, *points, ended, pointer(totals, TOTAL))
        return _unsorted(totals, order)

    def call(self, function: Any, paths: np.ndarray, *arguments: Any) -> Any:
        """Call a function of the kernel whose first argument is these cells, with these paths."""
        c = ffi.new("Tiling *", {"count": len(self.spans), "columns": paths.shape[1]})
        c.paths, c.sides, c.spans = pointer(paths), pointer(self.sides), pointer(self.spans)
        return call(function, c, *arguments)


def _grouped(major: np.ndarray, minor: np.ndarray) -> tuple[Any, ...]:
    """The points' order by two keys, the distinct major keys, and where each one's run starts and stops."""
    rises = np.diff(major)
    is_sorted = ((rises > 0) | ((rises == 0) & (np.diff(minor) >= 0))).all()  # as a grid's points are
    order = slice(None) if is_sorted else np.lexsort((minor, major))
    keys = major[order]
    starts = np.flatnonzero(keys != np.append(np.nan, keys[:-1]))
    return order, keys[starts], starts, np.append(starts[1:], len(keys))


def _unsorted(rows: np.ndarray, order: np.ndarray | slice) -> np.ndarray:
    result = np.empty_like(rows)
    result[order] = rows
    return result
