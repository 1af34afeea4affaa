"""Functions with many channels on a tree of boxes, and how such a tree is grown to a given accuracy."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np

from lsnn_lightning.kernels.binding import call, pointer
from lsnn_lightning.solvers.level_sets import constants
from lsnn_lightning.solvers.level_sets.kernel import ffi, lib

Oracle = Callable[[np.ndarray], np.ndarray]  # from points (N, d) to values (N, C)
# From the least and greatest values and the misfits (N, C) of cells, and their volumes, to their errors (N,).
Judge = Callable[[np.ndarray, np.ndarray, np.ndarray, float], np.ndarray]
Watch = Callable[[], None]  # is called often, and may raise to stop the solve


class TooFineError(Exception):
    """The accuracy that was asked for is beyond one of the solver's limits, which the message names."""


@cache
def lattice(count: int, dim: int) -> np.ndarray:
    """The whole numbers (count^dim, dim) below `count` along each axis. The last axis runs fastest."""
    return np.array(list(itertools.product(range(count), repeat=dim)))


def spread(count: int, dim: int) -> np.ndarray:
    """Points (count, dim) spread through the unit box, off every plane at which it is halved."""
    return np.arange(1, count + 1)[:, None] * np.sqrt([2.0, 3.0, 5.0, 7.0])[:dim] % 1


@dataclass(frozen=True)
class Tree:
    """A `box` (2, d) halved along all axes again and again. A leaf has `values` (L, 5^d, C) at even nodes.

    Between them a channel is quadratic along each axis, in each half of the leaf. `child` has for each cell
    the first of its 2^d children, or −1 less its number as a leaf. Cell 0 is the box.
    """

    box: np.ndarray
    child: np.ndarray
    values: np.ndarray

    @property
    def dim(self) -> int:
        return self.box.shape[1]

    @property
    def depth(self) -> int:
        """The most halvings that lead to a leaf."""
        depth, cells = 0, self.child[:1]
        while len(cells := cells[cells >= 0]):
            depth, cells = depth + 1, self.child[(cells[:, None] + np.arange(2**self.dim)).ravel()]
        return depth

    @cached_property
    def struct(self) -> Any:
        c = ffi.new("Tree *")
        c.channels, c.child, c.values = self.values.shape[2], pointer(self.child), pointer(self.values)
        c.lower, c.scale = tuple(self.box[0]), tuple(1 / (self.box[1] - self.box[0]))
        return c

    @cached_property
    def leaves(self) -> tuple[np.ndarray, np.ndarray]:
        """The lower corner and the size (L, d) of each leaf."""
        corners, sizes = np.empty((2, len(self.values), self.dim))
        cells, corner, size = self.child[:1], self.box[:1], self.box[1] - self.box[0]
        while len(cells):
            leaf = cells < 0
            corners[-1 - cells[leaf]], sizes[-1 - cells[leaf]], size = corner[leaf], size, size / 2
            corner = (corner[~leaf, None] + size * lattice(2, self.dim)).reshape(-1, self.dim)
            cells = self.child[(cells[~leaf, None] + np.arange(2**self.dim)).ravel()]
        return corners, sizes

    def inside(self, shares: np.ndarray) -> np.ndarray:
        """The points (L, S, d) that lie at `shares` (S, d) of the way across each leaf."""
        corners, sizes = self.leaves
        return corners[:, None] + sizes[:, None] * shares

    def cropped(self, axis: int, lower: float, upper: float) -> "Tree":
        """A smaller tree that holds only between two places along an axis. Its other leaves are all one."""
        corners, sizes = self.leaves
        kept = (corners[:, axis] <= upper) & (corners[:, axis] + sizes[:, axis] >= lower)
        child, leaf = self.child.copy(), self.child < 0
        child[leaf] = -kept.cumsum().clip(1)[-1 - child[leaf]]
        return Tree(self.box, child, self.values[kept])

    def __call__(self, points: np.ndarray) -> np.ndarray:
        values = np.empty((len(points), self.values.shape[2]))
        call(lib.tree_values, self.dim, self.struct, len(points), np.ascontiguousarray(points), values)
        return values


def watched(oracle: Oracle, watch: Watch, at_once: int = constants.CHUNK) -> Oracle:
    """The same function, which calls `watch` before each lot of points, so that a signal is soon obeyed."""

    def in_lots(points: np.ndarray) -> np.ndarray:
        found = []
        for first in range(0, len(points), at_once):
            watch()
            found.append(oracle(points[first : first + at_once]))
        return np.concatenate(found) if len(found) > 1 else found[0]

    return in_lots


def ranges(values: np.ndarray, dim: int) -> np.ndarray:
    """The least value, the greatest, and the misfit of one quadratic, as (3, N, C), in cells (N, 5^d, C)."""
    found = np.empty((3, len(values), values.shape[2]))
    call(lib.cell_ranges, dim, len(values), values.shape[2], values, *found)
    return found


def grow(box: np.ndarray, oracle: Oracle, judge: Judge, budget: float, probes: np.ndarray) -> Tree:
    """The tree that holds a function with errors that add up to about `budget`, shared evenly by its leaves.

    What lies between a cell's nodes is seen only at the `probes` (P, d), so they must mark every small thing.
    """
    dim, length = box.shape[1], box[1] - box[0]
    places = np.concatenate([((probes - box[0]) / length).clip(0, 1), spread(constants.PROBES, dim)])
    known = oracle(box[0] + places * length)
    row, cell = np.arange(len(places)), np.zeros(len(places), np.int64)
    corners, values = box[:1], oracle(box[0] + lattice(5, dim) / 4 * length)[None]
    children, kept, cells, leaves = [], [], 1, 0
    for depth in itertools.count():
        size, (count, nodes, channels) = length / 2**depth, values.shape
        figures = ranges(values, dim)
        call(lib.probe_cells, dim, len(row), channels, values, cell, places, row, known, *figures)
        errors = judge(figures[0], figures[1], figures[2], size.prod()) / constants.OVERSTATED
        split = (errors > budget / min(leaves + count, constants.SHARES)) & (depth < constants.DEEPEST)
        rank, parents = split.cumsum() - 1, int(split.sum())
        children.append(np.where(split, cells + rank * 2**dim, -leaves - (~split).cumsum()))
        kept.append(values[~split])
        cells, leaves = cells + parents * 2**dim, leaves + count - parents
        if not parents:
            break
        if (leaves + parents * 2**dim) * nodes * channels > constants.MOST_VALUES:
            raise TooFineError(f"more than {constants.MOST_VALUES:,} weights at one time")
        corners, live = corners[split], split[cell]
        values = _halved(corners, size, values[split], oracle)
        corners = (corners[:, None] + size / 2 * lattice(2, dim)).reshape(-1, dim)
        half = places[live] >= 0.5
        cell = rank[cell[live]] * 2**dim + half @ 2 ** np.arange(dim)[::-1]
        row, places = row[live], 2 * places[live] - half
    return Tree(box, np.concatenate(children).astype(np.int32), np.concatenate(kept))


def _halved(corners: np.ndarray, size: np.ndarray, values: np.ndarray, oracle: Oracle) -> np.ndarray:
    """The values in the children of some cells. The oracle is asked once for each node that is new."""
    (count, _, channels), (new, order) = values.shape, _children(len(size))
    fresh = oracle((corners[:, None] + size * new).reshape(-1, len(size))).reshape(count, -1, channels)
    return np.concatenate([values, fresh], 1).take(order, 1).reshape(-1, values.shape[1], channels)


@cache
def _children(dim: int) -> tuple[np.ndarray, np.ndarray]:
    """The new nodes in the unit box, and where each child's nodes stand among the old and the new."""
    fine = lattice(9, dim)
    odd = (fine % 2).any(1)
    place = np.argsort(np.argsort(odd, kind="stable"))
    wanted = 4 * lattice(2, dim)[:, None] + lattice(5, dim)
    return fine[odd] / 8, place[wanted @ 9 ** np.arange(dim)[::-1]].ravel()
