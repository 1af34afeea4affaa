"""Coarse solves of the whole run, from which the allowance that will meet the tolerance is predicted."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lsnn_lightning.solvers.knots import constants
from lsnn_lightning.solvers.knots.binding import Halt, MarchError
from lsnn_lightning.solvers.knots.coarse_solve import CoarseSolve, PowerLaw
from lsnn_lightning.solvers.knots.marcher import Fineness, MarchedBlock, Marcher, Snapshot


@dataclass(frozen=True)
class Forecast:
    """How to march the rest of a run, in plain values."""

    allowance: float
    floor: float  # the size that the march takes the solution to have at least
    stops: list[float]  # a block ends at each; the last is the end of the run, or just before it fails
    least_size: float  # of the solution
    times: list[float]  # by each of these,
    shares: list[float]  # the bound may have reached this part of the tolerance
    estimate: float | None = None  # of the error over the size, where the bound has grown useless
    advice: str = ""  # why the tolerance is out of reach
    failure: str = ""  # why the run cannot go past its last stop
    final: bool = True  # no other method could either
    outlook: float | None = None  # the error that the run will have, if its work cannot meet the tolerance


class Forecaster:
    """Chooses the allowance at which the march will meet the tolerance.

    The bound is known only after a march, and goes as a power of the allowance. So the whole run is solved
    coarsely, the allowance is scaled by that power, and this is repeated while it is cheap. These solves
    also find the solution's size, and any time at which the law fails.

    `snapshot` is where the run stands, or None at its start. `watch` is called after each block, and
    within a long one.
    """

    def __init__(
        self,
        marcher: Marcher,
        snapshot: Snapshot | None,
        tolerance: float,
        watch: Callable[[], None] | None = None,
    ) -> None:
        self.marcher, self.snapshot, self.tolerance, self.watch = marcher, snapshot, tolerance, watch
        self.stops, self.failure, self.final = [marcher.kernel.law.t_end], "", False
        self.floor, self.flat = constants.FIRST_FLOOR, False
        self.start = snapshot.time if snapshot else 0.0
        self.blocks: list[MarchedBlock] = []  # of the forecast run, if a coarse solve was that run

    def forecast(self) -> Forecast:
        solve, rule, tries = self._first(), PowerLaw.of(self.marcher.kernel), 0
        if solve is None:
            return self._nowhere()
        coarse = None
        while solve.ratio > self.tolerance and tries < constants.TRIES:
            allowance = wanted = rule.allowance(solve, constants.AIM * self.tolerance)
            cells = rule.cells(solve, wanted)
            if solve.inflated and cells > constants.WHOLE_RUN_CELLS:
                return self._by_estimate(coarse, solve, "The source amplifies errors")
            beyond = cells > constants.MOST_CELLS or wanted < constants.FINEST_ALLOWANCE
            if (
                beyond or cells > constants.WHOLE_RUN_CELLS
            ):  # then only a coarse solve on the way is marched here
                affordable = min(cells * constants.COARSE_SHARE, constants.WHOLE_RUN_CELLS)
                allowance = rule.affording(solve, affordable)
                if not rule.measured and solve.cells < constants.MOST_CELLS / 8:
                    allowance = max(wanted, min(allowance, solve.allowance * constants.FINER))
                elif allowance > solve.allowance * constants.FINER:
                    return self._out_of_reach(coarse, solve, rule) if beyond else self._like(solve, wanted)
            finer = self._try(max(allowance, solve.allowance * constants.LONGEST_LEAP))
            if finer is None:
                return self._out_of_reach(coarse, solve, None)
            coarse = solve if finer.allowance <= solve.allowance * constants.LEAST_FINER else None
            solve, rule, tries = finer, rule.after(solve, finer), tries + (finer.allowance == wanted)
        return self._like(solve, solve.allowance)

    def _first(self) -> CoarseSolve | None:
        """A coarse solve. It is repeated until it has assumed about the least size that it finds."""
        for _ in range(constants.TRIES):
            solve = self._try(constants.FIRST_ALLOWANCE, 2 * constants.WHOLE_RUN_CELLS)
            solve = solve or self._try(constants.COARSEST_ALLOWANCE)
            if solve is None:
                break
            self.flat = solve.flat = (
                self.flat or solve.is_flat
            )  # or a coarse solve's own error gives it a size
            assumed, found = (max(solve.curves[0][1][0], size) for size in (self.floor, solve.least_size))
            self.floor = solve.least_size
            if max(assumed / found, found / assumed) < constants.NEAR_ENOUGH:
                break
        return solve

    def _try(self, allowance: float, most: float = math.inf) -> CoarseSolve | None:
        """None if it is too large. If the march fails, the run is cut short before that."""
        solve = CoarseSolve(allowance, self.floor, self.flat)
        before = self.snapshot.cells if self.snapshot else 0
        fineness = Fineness(allowance, self.floor)
        try:
            snapshot = self.snapshot or self.marcher.start(fineness)
            solve.charged = snapshot.budget.total
            for block in self.marcher.blocks(snapshot, fineness, self.stops, self.watch):
                if self.watch:
                    self.watch()
                solve.cells = block.snapshot.cells - before
                if block.snapshot.cells > constants.MOST_CELLS or solve.cells > most:
                    return None
                solve.blocks.append(block)
                edges = np.linspace(block.marched.start, block.snapshot.time, len(block.bounds) + 1)
                solve.times.append(edges[1:])
                solve.curves.append((block.bounds, block.sizes))
                solve.standing = max(solve.standing, block.marched.standing.max())
                if block.period:
                    solve.charged += block.bounds[-1]
                else:
                    solve.charged += block.marched.charges.sum() + self.marcher.rounding(block.marched)
        except MarchError as error:
            if error.halt == Halt.TOO_MANY:
                return None
            self.failure, self.final = self.marcher.kernel.explain(error), self.marcher.kernel.is_final(error)
            end = self.start + constants.BEFORE_FAILURE * (error.t - self.start)
            self.stops = [stop for stop in self.stops if stop < end] + [end]
            shortest = self.marcher.kernel.moment / constants.BLUR**0.5
            return self._try(allowance) if end > self.start + shortest else None
        return solve if solve.blocks else None

    def _like(
        self, solve: CoarseSolve, allowance: float, estimate: float | None = None, advice: str = ""
    ) -> Forecast:
        """A run whose bound grows as the coarse solve's did. If they are one, no block is tried again."""
        times = np.concatenate(solve.times)
        some = np.linspace(0, len(times) - 1, constants.FEWEST_BINS).astype(int)
        shares = np.full(len(some), np.inf)
        if allowance == solve.allowance:
            self.blocks = solve.blocks
        else:
            shares = constants.FIRST_SHARE + (1 - constants.FIRST_SHARE) * solve.ratios[some] / solve.ratio
        outline = (self.stops, solve.least_size, times[some].tolist(), shares.tolist())
        outlook = (solve.ratio if estimate is None else estimate) if advice else None
        return Forecast(allowance, solve.floor, *outline, estimate, advice, self.failure, self.final, outlook)

    def _nowhere(self) -> Forecast:
        failure = self.failure or f"the solution needs more than {_LIMITS} at any tolerance,"
        return Forecast(constants.FIRST_ALLOWANCE, 1.0, [], 1.0, [], [], failure=failure, final=self.final)

    def _out_of_reach(
        self, coarse: CoarseSolve | None, solve: CoarseSolve, rule: PowerLaw | None
    ) -> Forecast:
        """The coarse solve stands, so that the answer comes promptly.

        But a bound may mostly count errors that have long since left or faded. An estimate then judges.
        """
        propagation, reached = self.marcher.propagation, solve.last.reached
        rate = propagation.rates(np.array([self.start, self.stops[-1]]), reached)[0]
        counted = min(
            self.stops[-1] - self.start, propagation.stay(reached), -1 / rate if rate < 0 else math.inf
        )
        pace = max(1, propagation.fastest_decay(reached))
        if counted * pace > constants.LONG_RUN and not self.marcher.hidden.keys:
            return self._by_estimate(coarse, solve, "The run is long" if pace == 1 else "The sink is fast")
        finest = rule.affording(solve, constants.MOST_CELLS / 2) if rule else solve.allowance
        best = (rule.ratio(solve, finest) if rule else solve.ratio) / constants.AIM
        cause = (
            "is lost in rounding" if finest == constants.FINEST_ALLOWANCE else f"would take over {_LIMITS}"
        )
        way = f" About {_round_up(best):g} is within reach." if self.tolerance < best < 0.1 else ""
        advice = f"This tolerance {cause}, so a coarser solve was kept.{way}"
        return self._like(solve, solve.allowance, advice=advice)

    def _by_estimate(self, coarse: CoarseSolve | None, fine: CoarseSolve, cause: str) -> Forecast:
        """Finer and finer solves, until one differs from the one before by no more than the tolerance.

        That distance is about the coarser one's error. So the solves aim for an error within the tolerance,
        and one more confirms it.
        """
        rule = PowerLaw.of(self.marcher.kernel)
        while True:
            estimate, step = math.inf, constants.FINER
            if coarse:
                estimate, rule = fine.distance(coarse), rule.after(coarse, fine)
                if estimate <= self.tolerance:
                    return self._like(fine, fine.allowance, estimate)
                own = estimate * (fine.allowance / coarse.allowance) ** constants.ORDER
                needed = (constants.AIM * self.tolerance / own) ** (1 / constants.ORDER)
                step = min(max(step, needed), constants.LEAST_FINER)
            most = constants.WHOLE_RUN_CELLS if self.failure else constants.MOST_CELLS / 2
            allowance = max(fine.allowance * step, rule.affording(fine, most))
            dear = allowance > fine.allowance * constants.LEAST_FINER
            if dear or (finer := self._try(allowance)) is None:
                best = min(estimate, fine.ratio)
                way = f" About {_round_up(best):g} is within reach." if best < 0.1 else ""
                advice = f"{cause}, and a finer solve would take over {_LIMITS}.{way}"
                return self._like(fine, fine.allowance, estimate if estimate < fine.ratio else None, advice)
            coarse, fine = fine, finer


_LIMITS = f"{constants.MOST_KNOTS:,} knots at one time or {constants.MOST_CELLS:,} cells in all"


def _round_up(value: float) -> float:
    unit = 10.0 ** math.floor(math.log10(value))
    return math.ceil(value / unit) * unit
