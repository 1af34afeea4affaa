"""The level functions at one time, or on one side, and what they say of the solution."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from lsnn_lightning.kernels.binding import call
from lsnn_lightning.solvers.level_sets import constants
from lsnn_lightning.solvers.level_sets.kernel import lib
from lsnn_lightning.solvers.level_sets.tree import Oracle, Tree, grow, lattice, ranges

TINY = 1e-300


@dataclass(frozen=True)
class Stack:
    """For each of the rising `levels` (K,), a channel φ of the `tree` that is positive where u is above it.

    φ is linear in k between levels. A level that comes twice lets it jump there, which holds a flat state.
    """

    levels: np.ndarray
    tree: Tree

    @classmethod
    def grown(
        cls, levels: np.ndarray, box: np.ndarray, oracle: Oracle, budget: float, probes: np.ndarray
    ) -> "Stack":
        """The stack that misplaces about `budget` of the mass under the oracle's level functions."""
        return cls(levels, grow(box, oracle, partial(misplaced, levels), budget, probes))

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """The solution (N,) at points (N, d)."""
        return crests(self.levels, self.tree(points))

    @cached_property
    def states(self) -> np.ndarray:
        """The solution at the nodes (L, 5^d) of the leaves."""
        values = self.tree.values
        return crests(self.levels, values.reshape(-1, values.shape[2])).reshape(values.shape[:2])

    @cached_property
    def volumes(self) -> np.ndarray:
        return self.tree.leaves[1].prod(1)

    @cached_property
    def size(self) -> float:
        """About ∫ |u − median u| dx."""
        trapezoid = (np.array([1, 2, 2, 2, 1]) / 8)[lattice(5, self.tree.dim)].prod(1)
        return size_of(self.states.ravel(), np.outer(self.volumes, trapezoid).ravel())

    @cached_property
    def variation(self) -> float:
        """About ∫ |∇u| dx."""
        return float(np.ptp(self.states, axis=1) @ (self.volumes / self.tree.leaves[1].min(1)))

    def landmarks(self) -> tuple[np.ndarray, np.ndarray]:
        """Points (P, d), with their states, that mark where the solution varies: each leaf's two extremes."""
        (corners, sizes), states = self.tree.leaves, self.states
        leaf = np.flatnonzero(np.ptp(states, axis=1) > 0)
        node = np.concatenate([states[leaf].argmin(1), states[leaf].argmax(1)])
        leaf = np.tile(leaf, 2)
        return corners[leaf] + sizes[leaf] * lattice(5, self.tree.dim)[node] / 4, states[leaf, node]

    def coarsened(self, budget: float) -> "Stack":
        return Stack.grown(self.levels, self.tree.box, self.tree, budget, self.landmarks()[0])

    def lowered(self) -> "Stack":
        """Where φ jumps in a leaf but keeps its sign, it is cut down so that no quadratic swings past zero.

        It jumps where characteristics from a side meet those from the start. Its size is free wherever the
        levels above and below have the same sign.
        """
        values = self.tree.values.copy()
        low, high, misfit = ranges(values, self.tree.dim)
        clear = np.maximum(low, -high)
        signs = np.pad(np.sign(low) * (clear > 0), ((0, 0), (1, 1)), "edge")
        free = np.abs(signs[:, :-2] + signs[:, 1:-1] + signs[:, 2:]) == 3
        leaf, level = np.nonzero(free & (misfit > constants.CLIFF * (high - low)))
        cap = constants.CLIFF_HEIGHT * clear[leaf, level, None]
        values[leaf, :, level] = values[leaf, :, level].clip(-cap, cap)
        return Stack(self.levels, replace(self.tree, values=values))

    def distance(self, other: Oracle) -> float:
        """About ∫ |u − ũ| dx, for the solution ũ under other level functions."""
        tree, leaves = self.tree, len(self.tree.values)
        count = max(2, int((constants.COMPARED / leaves) ** (1 / tree.dim)))
        points = tree.inside((lattice(count, tree.dim) + 0.5) / count).reshape(-1, tree.dim)
        pair = np.stack([other(points), tree(points)]).reshape(2, leaves, count**tree.dim, -1)
        # A point stands for a part of its leaf and a band of levels, across which φ changes by this much.
        low, high, misfit = ranges(tree.values, tree.dim)
        change = (high - low - 4 * misfit).clip(0) / count
        change = (change[:, None, 1:] + change[:, None, :-1]) / 2 + np.abs(np.diff(pair[1])) + TINY
        shares = (pair[..., 1:] + pair[..., :-1]).clip(-change, change) / (2 * change)
        return float(np.abs(shares[0] - shares[1]).mean(1) @ np.diff(self.levels) @ self.volumes)


def crests(levels: np.ndarray, phi: np.ndarray) -> np.ndarray:
    """The solution (N,) under level functions (N, K)."""
    states = np.empty(len(phi))
    call(lib.crests, len(phi), len(levels), levels, phi, states)
    return states


def capped(levels: np.ndarray, phi: np.ndarray, slope: float) -> np.ndarray:
    """Level functions (N, K) with the same solution u, held within slope · |u − k| as those of the data are.

    Where a source turns characteristics round beside a side, φ would otherwise come to jump at its zeros.
    """
    cap = slope * np.abs(crests(levels, phi)[:, None] - levels)
    return phi.clip(-cap, cap)


def misplaced(
    levels: np.ndarray, low: np.ndarray, high: np.ndarray, misfit: np.ndarray, volume: float
) -> np.ndarray:
    """The mass (N,) that errors `misfit` (N, K) in φ move across zero, in cells where φ spans low to high.

    Between two levels that is the share of the span that the error covers, if zero lies in it. Cells nearby
    count a little, since their values will be drawn on at the next step.
    """
    low, high = np.minimum(low[:, 1:], low[:, :-1]), np.maximum(high[:, 1:], high[:, :-1])
    misfit = (misfit[:, 1:] + misfit[:, :-1]) / 2
    span = np.maximum(high - low, misfit) + TINY
    reach = np.maximum(span - 4 * misfit, misfit / 4) + TINY
    nearness = reach / (reach + 2 * np.maximum(low, -high).clip(0))
    return volume * (misfit / span * nearness * nearness * nearness) @ np.diff(levels)


def size_of(values: np.ndarray, weights: np.ndarray) -> float:
    """Σ weight · |value − median|."""
    order = values.argsort()
    below = weights[order].cumsum()
    return float(np.abs(values - values[order[below.searchsorted(below[-1] / 2)]]) @ weights)
