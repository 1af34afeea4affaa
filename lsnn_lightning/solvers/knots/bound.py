"""How a march's errors add up: a source lets them grow or decay, and a flow sweeps them out."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from lsnn_lightning.equations.queues import flow_sides
from lsnn_lightning.solvers.knots import constants
from lsnn_lightning.solvers.knots.binding import Kernel
from lsnn_lightning.solvers.knots.programs import Program
from lsnn_lightning.solvers.knots.regions import Region


@dataclass(frozen=True)
class ErrorBudget:
    """The L1 errors made so far, whose sum bounds the error now.

    `times` (K,) says when each was made at the latest, and `amounts` (K,) what it has become since. They are
    kept apart because an error that is older than the time in which waves cross the domain has left it.
    """

    times: np.ndarray
    amounts: np.ndarray

    @classmethod
    def of(cls, time: float, amount: float) -> "ErrorBudget":
        return cls(np.array([time]), np.array([amount]))

    @property
    def total(self) -> float:
        return float(self.amounts.sum())

    def after(
        self, edges: np.ndarray, charges: np.ndarray, rates: np.ndarray, stay: float
    ) -> tuple[np.ndarray, "ErrorBudget"]:
        """The bound throughout each bin between these times, and the budget at the last.

        In each bin an error grows at no more than its rate, and none stays in the domain longer than `stay`.
        Sums are kept as logarithms of what they would have been at the first time, which cannot overflow.
        """
        growth = (rates * np.diff(edges)).clip(-constants.HUGE_EXPONENT, constants.HUGE_EXPONENT)
        since, within = np.cumsum(growth), np.maximum(growth, 0)
        times = np.concatenate([self.times, edges[1:]])
        with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
            logs = np.concatenate([np.log(self.amounts), np.log(charges) + within - since])
            sums = np.concatenate([[-np.inf], np.logaddexp.accumulate(logs)])
            before, gone = sums[len(self.times) : -1], sums[np.searchsorted(times, edges[:-1] - stay)]
            kept = -np.expm1(np.nan_to_num(gone - before, nan=-np.inf, neginf=-np.inf))
            earlier = np.exp(before + since - growth + within) * np.maximum(kept, constants.EPS)
            bounds = earlier + np.exp(np.log(charges) + within)
            amounts = np.exp(logs + since[-1])
        first = np.searchsorted(times, edges[-1] - stay)
        count = min(len(times) - first, constants.FEWEST_BINS)
        groups = np.linspace(first, len(times), count + 1).astype(int)
        return bounds, ErrorBudget(times[groups[1:] - 1], np.add.reduceat(amounts, groups[:-1]))


class Propagation:
    """What becomes of an error after it is made: it grows at no more than max ∂s/∂u, and moves at ∂f/∂u.

    Both slopes are sampled over the values that the true solution can have, for which those that the march
    has `reached` stand in, with a margin.
    """

    def __init__(self, kernel: Kernel) -> None:
        self.kernel = kernel
        self._over = lru_cache(8)(self._extremes)

    def rates(self, edges: np.ndarray, reached: tuple[float, float]) -> np.ndarray:
        """The greatest ∂s/∂u in each bin between these times."""
        times, rates, *_ = self._over(self._values(reached))
        first, last = np.searchsorted(times, edges[:-1], "right"), np.searchsorted(times, edges[1:], "left")
        first, last = first.clip(max=len(rates) - 1), last.clip(max=len(rates) - 1)
        return np.maximum(np.maximum.reduceat(rates[: last[-1] + 1], first), rates[last])

    def stay(self, reached: tuple[float, float]) -> float:
        """The time in which all waves cross the domain and leave it, if they all go one way."""
        law = self.kernel.law
        if any(side.closed for side in law.sides[0]):
            return math.inf
        slowest = self._over(self._values(reached))[2]
        return (law.upper[0] - law.lower[0]) / slowest if slowest > 0 else math.inf

    def fastest_decay(self, reached: tuple[float, float]) -> float:
        """The greatest −∂s/∂u. Errors may fade at this rate in some places, for which no credit is taken."""
        return self._over(self._values(reached))[3]

    def _values(self, reached: tuple[float, float]) -> tuple[float, float]:
        """The data's range at an end that the solution cannot pass, else a little more than v reached."""
        law = self.kernel.law
        step = constants.STRAY * 2 ** math.ceil(math.log2(max(reached[1] - reached[0], 1)))
        low, high = step * (math.floor(reached[0] / step) - 1), step * (math.ceil(reached[1] / step) + 1)
        least, greatest = law.scalar.bounds
        return least if self._holds(0) else low, greatest if self._holds(1) else high

    def _holds(self, end: int) -> bool:
        """Whether the source never pushes past this end of the data, which is then a barrier."""
        kernel = self.kernel
        if not kernel.law.scalar.is_uniform:
            return False
        u = kernel.from_unit("u", [kernel.law.scalar.bounds[end]]).clip(*kernel.examiner.usable[1])
        pushes = (
            self._sampled(region, region.source, u)[1][..., 0] for region in kernel.regions if region.source
        )
        return all(((2 * end - 1) * push <= 0).all() for push in pushes)

    def _sampled(self, region: Region, program: Program, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Inner edges of pieces of time, and on each the program's values and slopes (..., u, 3)."""
        time, names = self.kernel.examiner.axes["t"], program.tree.names
        x = _spread([region.lower, *region.places, region.upper]).ravel() if "x" in names else np.zeros(1)
        edges, t = np.empty(0), np.zeros((1, 1))
        if "t" in names:
            edges = np.union1d(region.times, time.samples[:: len(time.samples) // constants.LOOKS][1:-1])
            t = _spread([time.lower, *edges, time.upper])
        while (
            t.size * len(x) * len(u) > constants.MOST_SLOPES and max(len(x), len(u)) > constants.SLOPE_POINTS
        ):
            x, u = (x[::2], u) if len(x) > len(u) else (x, np.append(u[:-1:2], u[-1]))
        return edges, program.with_slopes(u, x[:, None], t[..., None, None])

    def _extremes(self, values: tuple[float, float]) -> tuple[np.ndarray, np.ndarray, float, float]:
        """Inner edges of pieces of time, the greatest ∂s/∂u on each, the least speed, the fastest decay."""
        kernel, found, speeds, decay = self.kernel, [], [], 0.0
        blur = 8 * kernel.examiner.axes["u"].blur
        duration, pace = kernel.struct.duration, kernel.struct.speed_unit
        for region in kernel.regions:
            low, high = kernel.from_unit("u", values)
            turns = region.turns[(region.turns >= low - blur) & (region.turns <= high + blur)]
            u = np.concatenate([np.linspace(low, high, constants.SLOPE_STATES), turns - blur, turns + blur])
            u = np.sort(u).clip(low - blur * (low == high), high)
            slopes = self._sampled(region, region.flux, u.clip(*kernel.examiner.usable[0]))[1][..., 1]
            slopes = np.nan_to_num(slopes)
            speeds += [slopes.min() * pace, slopes.max() * pace]
            if region.source is None or "u" not in region.source.tree.names:
                found.append((np.empty(0), np.zeros(1)))
                continue
            edges, source = self._sampled(region, region.source, u.clip(*kernel.examiner.usable[1]))
            slopes = np.nan_to_num(source[..., 1], posinf=np.inf, neginf=0).reshape(len(source), -1)
            rates, decay = slopes.max(1), max(decay, -slopes.min() * duration)
            margins = constants.SLOPE_MARGIN * np.minimum(np.abs(rates), rates - slopes.min(1))
            rates += np.where(rates == 0, 0, margins)
            if region.rough or len(region.levels):  # a step up is an infinite slope
                inner = u[(u >= kernel.examiner.usable[1][0]) & (u <= kernel.examiner.usable[1][1])]
                steps = np.diff(self._sampled(region, region.source, inner)[1][..., 0])
                rises = steps.reshape(len(source), -1).max(1, initial=0)
                rounding = constants.BLUR**0.5 * np.abs(source[..., 0]).max()
                widest = np.diff(u).max() * 2 * np.maximum(rates, 0) + rounding
                rates = np.where(rises > widest, np.inf, rates)
            found.append((kernel.to_unit("t", edges), rates * duration))
        times = np.unique(np.concatenate([edges for edges, _ in found]))
        starts = np.concatenate([[-np.inf], times])
        rates = np.max([own[np.searchsorted(edges, starts, "right")] for edges, own in found], 0)
        inward = min(speeds), -max(speeds)
        is_full = kernel.from_unit("u", values[1]) >= kernel.examiner.usable[0][1]
        if any(inward[side.end] <= 0 or is_full for side in flow_sides(kernel.law)):
            return times, rates.clip(0), 0.0, decay  # an error may wait outside, where no sink acts on it
        return times, rates, (1 - constants.SLOPE_MARGIN) * max(inward), decay


def _spread(edges: list[float]) -> np.ndarray:
    """Points (pieces, n) across each piece, just clear of its ends."""
    ends = np.array(edges)
    shares = np.linspace(constants.BESIDE, 1 - constants.BESIDE, constants.SLOPE_POINTS)
    return ends[:-1, None] + np.diff(ends)[:, None] * shares
