"""One coarse solve of the rest of a run, and the power laws that lead from it to a finer one."""

import math
from bisect import bisect_left
from dataclasses import dataclass, field

import numpy as np

from lsnn_lightning.solvers.knots import constants
from lsnn_lightning.solvers.knots.binding import Kernel
from lsnn_lightning.solvers.knots.initial_guess import distance
from lsnn_lightning.solvers.knots.marcher import MarchedBlock, Snapshot


@dataclass
class CoarseSolve:
    """The rest of a run, marched at one allowance to learn how large its bound and how many its cells are.

    Its `ratio`, the greatest bound over size, is what the tolerance limits. If it meets that, its blocks
    are the answer.
    """

    allowance: float
    floor: float
    flat: bool  # the solution is known to be the same at all x
    blocks: list[MarchedBlock] = field(default_factory=list)
    times: list[np.ndarray] = field(default_factory=list)  # the ends of each block's bins
    curves: list[tuple[np.ndarray, np.ndarray]] = field(default_factory=list)  # bounds and sizes, by block
    charged: float = 0.0
    standing: float = 0.0  # the most that bulges have added to the bound
    cells: int = 0

    @property
    def last(self) -> Snapshot:
        return self.blocks[-1].snapshot

    @property
    def is_flat(self) -> bool:
        last = self.last
        return not last.spread > constants.FLAT * (last.reached[1] - last.reached[0]) > 0

    @property
    def least_size(self) -> float:
        last = self.last
        if self.flat or self.is_flat:
            change = last.reached[1] - last.reached[0]
            return change if change > constants.LEAST_CHANGE else 1.0
        return constants.EARLY_SIZE * last.size

    @property
    def ratio(self) -> float:
        return float(self.ratios[-1])

    @property
    def ratios(self) -> np.ndarray:
        """The greatest bound over size up to the end of each bin."""
        bounds, sizes = np.concatenate(self.curves, 1)
        return np.maximum.accumulate(bounds / np.maximum(sizes, self.least_size))

    @property
    def inflated(self) -> bool:
        greatest = max(float(bounds.max()) for bounds, _ in self.curves)
        return greatest > constants.USELESS_GROWTH * (self.charged + self.standing)

    def distance(self, other: "CoarseSolve") -> float:
        """The greatest ∫ |v − w| dx over size, at even times and where the other had most to do."""
        start, end = self.blocks[0].marched.start, min(self.last.time, other.last.time)
        busy = np.concatenate([block.marched.spans[:, 1] for block in other.blocks])
        shares = np.linspace(0, 1, constants.CHECKS + 1)[1:]
        times = np.union1d(np.quantile(busy, shares), start + shares * (end - start)).clip(max=end)
        edges, sizes = np.concatenate(self.times), np.concatenate(self.curves, 1)[1]
        sizes = np.maximum(sizes[np.searchsorted(edges, times)], self.least_size)
        return float(np.max([distance(self._knots_at(t), other._knots_at(t)) for t in times] / sizes))

    def _knots_at(self, t: float) -> np.ndarray:
        return self.blocks[bisect_left(self.blocks, t, key=lambda block: block.snapshot.time)].knots_at(t)


@dataclass(frozen=True)
class PowerLaw:
    """The bound goes as the allowance to the power `order`, and the number of cells to minus `growth`."""

    order: float
    growth: float
    measured: bool = False

    @classmethod
    def of(cls, kernel: Kernel) -> "PowerLaw":
        """Theory's powers. A knot takes one step if its path is straight, and otherwise ever more."""
        straight = all(r.source is None and r.flux.tree.names <= {"u"} for r in kernel.regions)
        return cls(constants.ORDER, 1 - constants.ORDER if straight else constants.CURVED_GROWTH)

    def ratio(self, solve: CoarseSolve, allowance: float) -> float:
        return solve.ratio * (allowance / solve.allowance) ** self.order

    def cells(self, solve: CoarseSolve, allowance: float) -> float:
        return solve.cells * (solve.allowance / allowance) ** self.growth if allowance > 0 else math.inf

    def allowance(self, solve: CoarseSolve, ratio: float) -> float:
        return solve.allowance * (ratio / solve.ratio) ** (1 / self.order)

    def affording(self, solve: CoarseSolve, cells: float) -> float:
        allowance = solve.allowance * min(1, solve.cells / cells) ** (1 / self.growth)
        return max(allowance, constants.FINEST_ALLOWANCE)

    def after(self, coarse: CoarseSolve, fine: CoarseSolve) -> "PowerLaw":
        """The powers that two solves show. They beat theory's where the data's waves make most cells."""
        if fine.allowance > coarse.allowance * constants.FINER:  # over a short way, chance decides them
            return self
        way = math.log(coarse.allowance / fine.allowance)
        order, growth = math.log(coarse.ratio / fine.ratio) / way, math.log(fine.cells / coarse.cells) / way
        order = min(max(constants.ORDER / 4, order), constants.BEST_ORDER)
        return PowerLaw(order, max(growth, 1 - constants.BEST_ORDER), measured=True)
