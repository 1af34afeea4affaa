"""One pass through the run at one fineness: carry the level functions, pool them, and keep a few times."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from lsnn_lightning.solvers.level_sets import constants
from lsnn_lightning.solvers.level_sets.carrier import Carrier, Passage
from lsnn_lightning.solvers.level_sets.characteristics import Characteristics
from lsnn_lightning.solvers.level_sets.features import thinned
from lsnn_lightning.solvers.level_sets.initial_guess import START, Given, even_levels
from lsnn_lightning.solvers.level_sets.sides import Inlet
from lsnn_lightning.solvers.level_sets.stack import Stack, capped
from lsnn_lightning.solvers.level_sets.tree import Oracle, TooFineError, Watch, watched


def too_much_work(most: float) -> str:
    return f"more than {most:,.0f} values of level functions"


@dataclass(frozen=True)
class Moment:
    """The march's level functions at one time."""

    time: float
    stack: Stack


@dataclass(frozen=True)
class Stage:
    """What is kept of many steps: one `carrier` that stands in for the march over their span.

    It becomes a block of the solution. The `moments` are a few of the march's own within that span, against
    which its error is estimated.
    """

    carrier: Carrier
    moments: list[Moment]


class March:
    """One pass through time. Each step carries the level functions on, and grows a new tree for them.

    It aims at an error of `fineness` times the solution's size, which counts as at least `least_size`.
    It calls `watch` all along, and lets pass what that raises.

    Where outlines meet at an angle or curve, a step errs by the square of its length. So the steps go in
    pairs, and each pair is held against one step of twice the length, which also takes that error out.
    Since only the march's errors add up, the solution can be kept as fewer and coarser stages. A stage ends
    when it strays from the march.
    """

    def __init__(
        self,
        given: Given,
        paths: Characteristics,
        fineness: float,
        least_size: float,
        steps: float,
        end: float,
        watch: Watch,
    ) -> None:
        self.given, self.paths, self.fineness, self.end, self.watch = given, paths, fineness, end, watch
        self.size, self.work, self.time, self.steps = max(given.size, least_size), 0, 0.0, 0
        self.bands = int(np.ceil(constants.BANDS / fineness**0.5))
        if not paths.bends and (given.plateaus is not None or not (given.jumps or paths.moving)):
            self.bands = 1  # φ is then linear in k for good
        share = max(constants.STEP_SHARE * fineness, constants.MARCH_SHARE / steps)
        self.share = fineness * min(share, constants.MOST_SHARE)
        self._kept = 0
        self.misfits: list[float] = []  # of the stacks of the data: the start, and then the sides

    @property
    def step_budget(self) -> float:
        return self.share * self.size

    @property
    def stage_budget(self) -> float:
        return max(constants.STAGE_SHARE * self.fineness * self.size, self.step_budget)

    @property
    def part_budget(self) -> float:
        return constants.PART_SHARE * self.stage_budget

    @property
    def _least_range(self) -> float:
        """That of any solution of this size. Levels that span less would not see an error that matters."""
        return self.size / self.given.volume

    def run(self) -> Iterator[Stage]:
        given, levels = self.given, self.given.levels(self.bands, self._least_range)
        # A side's errors enter once, and not at every step.
        budgets = {key: self.step_budget if key == START else self.part_budget for key in given.faces}
        stacks = {key: given.stack(key, levels, budget, self.watch) for key, budget in budgets.items()}
        self.misfits = [given.misfit(key, stack) for key, stack in stacks.items()]
        first = stacks.pop(START)
        self.sides = {key: Inlet(key, given.faces[key], stack, self.paths) for key, stack in stacks.items()}
        # Steps shrink with the fineness even where they seem exact, or two marches could share an error.
        longest = constants.LONGEST_STEP * self.end * self.fineness**0.5
        now, length = Moment(0.0, first), constants.FIRST_STEP * self.fineness**0.5
        self._open(now)
        while now.time < self.end:
            stop = min(self.paths.stops[self.paths.stops.searchsorted(now.time, "right")], self.end)
            count = np.ceil((stop - now.time) / min(length, longest))
            end = float(stop if count == 1 else now.time + (stop - now.time) / count)
            middle, last, stray = self._pair(now, end)
            ratio = stray / (constants.PAIR_BUDGET * self.step_budget)
            factor = float(np.clip(constants.STEP_SAFETY / max(ratio, 1e-9) ** 0.5, *constants.STEP_CHANGE))
            length = max((end - now.time) * factor, length if factor > 1 else 0)
            if ratio <= constants.OVERDRAFT:
                yield from self._keep(middle)
                yield from self._keep(now := last)
                self.time, self.size, self.steps = end, max(self.size, last.stack.size), self.steps + 2
            shortest = constants.SHORTEST * max(now.time, constants.SHORTEST * self.end)
            if length < shortest or np.abs(now.stack.levels).max() > constants.HUGE / 8:
                raise TooFineError("ever shorter steps")
            if self.work > constants.MOST_WORK:
                raise TooFineError(too_much_work(constants.MOST_WORK))
        yield self._closed()

    def _pair(self, now: Moment, end: float) -> tuple[Moment, Moment, float]:
        """The moments half way and at the end, and how far one long step strays from the latter."""
        time = (now.time + end) / 2
        levels, probes = self._ahead(now, time)
        middle = self._grown(time, levels, self._step(now, time, levels), probes)
        levels, probes = self._ahead(middle, end)
        short, long = (self._step(since, end, levels) for since in (middle, now))
        # Richardson's extrapolation. Without pooling there is no such error to take out.
        oracle = (lambda x: 2 * short(x) - long(x)) if self.paths.bends else short
        last = self._grown(end, levels, oracle, probes)
        return middle, last, last.stack.distance(long)

    def _step(self, now: Moment, end: float, levels: np.ndarray) -> Oracle:
        carried = watched(self._carrier(now, end, levels, 1, self.step_budget).at_end, self.watch)
        if self.paths.moving and self.paths.bends:
            return lambda x: capped(levels, carried(x), self.given.slope)
        return carried

    def _grown(self, time: float, levels: np.ndarray, oracle: Oracle, probes: np.ndarray) -> Moment:
        stack = Stack.grown(levels, self.given.faces[START].box, oracle, self.step_budget, probes)
        self.work += stack.tree.values.size + constants.STEP_WORK
        return self._moment(time, stack)

    def _moment(self, time: float, stack: Stack) -> Moment:
        """Cliffs are left as they are if levels pool, since that and the extrapolation mix their sizes."""
        return Moment(time, stack if self.paths.bends else stack.lowered())

    def _ahead(self, now: Moment, end: float) -> tuple[np.ndarray, np.ndarray]:
        """The levels for a later time, and where the solution's landmarks will be by then."""
        stack, levels = now.stack, now.stack.levels
        x, u = stack.landmarks()
        since = np.full(len(x), now.time)
        for side in self.sides.values():
            z = side.face.embedded(points := side.landmarks(now.time, end))
            x, u = np.vstack([x, z[:, :-1]]), np.append(u, side.data(points))
            since = np.append(since, z[:, -1])
        entering = [self.given.features[key].extremes for key in self.sides]
        if self.paths.moving:  # a source makes new features, and takes the states beyond the levels
            x, u = np.concatenate([x, self.paths.probes]), np.append(u, stack(self.paths.probes))
            since = np.append(since, np.full(len(self.paths.probes), now.time))
        reach = np.full((2, len(u)), np.diff(levels).max() / 2) * [[-1], [1]]
        ahead = np.column_stack([x, u]) + self.paths.follow(x, u, reach, since, end)
        if self.paths.moving:
            levels = self._relevelled(now, end, x, np.append(ahead[:, -1], entering))
        box = stack.tree.box
        wrapped = box[0] + (ahead[:, :-1] - box[0]) % np.ptp(box, axis=0)
        return levels, np.where(self._periodic, wrapped, ahead[:, :-1])

    def _relevelled(self, now: Moment, end: float, x: np.ndarray, states: np.ndarray) -> np.ndarray:
        """Even levels round some states, in step with where the old ones have gone at the places x.

        Interpolating between levels blurs φ. If they all rise or decay alike, this spares it.
        """
        ends, band = now.stack.levels[[0, -1]], now.stack.levels[1] - now.stack.levels[0]
        x = thinned(x, constants.PROBES)
        reach = np.full((2, 2 * len(x)), band / 2) * [[-1], [1]]
        rises = self.paths.follow(np.tile(x, (2, 1)), ends.repeat(len(x)), reach, now.time, end)[:, -1]
        first, last = ends + np.median(rises.reshape(2, -1), 1)
        wanted = even_levels(states.min(), states.max(), self.bands, self._least_range)
        band *= (last - first) / np.ptp(ends)
        # Otherwise two marches could have the same levels, and share their error.
        if not 1 / constants.BAND_DRIFT < (wanted[1] - wanted[0]) / band < constants.BAND_DRIFT:
            return wanted
        below = np.floor((states.min() - first) / band - 0.25)
        above = np.ceil((states.max() - first) / band + 0.25)
        return first + band * np.arange(below, max(above + 1, below + len(wanted) - 1, below + 3))

    def _carrier(self, now: Moment, end: float, levels: np.ndarray, terms: int, budget: float) -> Carrier:
        paths, variation = self.paths, max(now.stack.variation, self.size)
        shape = (terms, len(paths.chords(levels)[0]), paths.even, paths.moving)
        passage = Passage(now.time, end - now.time, *shape, self._periodic)
        # A step's drift and sides err alike at every step, and in every march whose trees they share.
        allowed = min(budget, self.stage_budget * (end - now.time) / end)
        drift = paths.drift(levels, now.time, end, terms, variation, allowed, self.watch)
        self.work += drift.values.size * constants.SUBSTEPS
        sides = {
            key: side.during(now.time, end, now.stack, allowed, self.watch)
            for key, side in self.sides.items()
        }
        return Carrier(passage, levels, drift, now.stack, sides)

    @property
    def _periodic(self) -> tuple[bool, ...]:
        return tuple(map(self.given.law.periodic, range(self.given.law.dim)))

    def _open(self, now: Moment) -> None:
        self._anchor = self._moment(now.time, now.stack.coarsened(constants.START_SHARE * self.stage_budget))
        self._passed, self._range = [now], now.stack.levels[[0, -1]]

    def _keep(self, now: Moment) -> Iterator[Stage]:
        if len(self._passed) > 1 and not self._reaches(now):
            yield self._closed()
            self._open(self._passed[-1])
        if len(self._passed) >= constants.MOMENTS:  # keep the ends, and the others evenly apart
            times = [moment.time for moment in (*self._passed, now)]
            del self._passed[1 + int(np.argmin(np.subtract(times[2:], times[:-2])))]
        self._passed.append(now)
        self._range = np.sort(np.append(self._range, now.stack.levels[[0, -1]]))[[0, -1]]

    def _reaches(self, now: Moment) -> bool:
        """Whether the open stage holds at a later moment, and its polynomials in time on the way."""
        carrier = self._carrier(self._anchor, now.time, now.stack.levels, 1, self.part_budget)
        stray = now.stack.distance(watched(carrier.at_end, self.watch))
        if not self.paths.straight:
            x = np.concatenate([thinned(now.stack.landmarks()[0], constants.PROBES), self.paths.probes[:16]])
            waver = self.paths.waver(np.unique(now.stack.levels), self._anchor.time, now.time, x)
            volume = min(self.given.volume, 4 * self.size)
            stray += waver[:-1].sum() * now.stack.variation + waver[-1] * volume
        return stray <= self.stage_budget

    def _closed(self) -> Stage:
        last, levels = self._passed[-1], self._passed[-1].stack.levels
        if self.paths.moving:
            count = np.ceil(len(levels) * min(np.ptp(self._range) / np.ptp(levels), 2))
            levels = np.linspace(self._range[0], self._range[1], int(count))
        carrier = self._carrier(self._anchor, last.time, levels, self.paths.terms, self.part_budget)
        stacks = (carrier.inner, *carrier.sides.values())
        self._kept += carrier.drift.values.size + sum(stack.tree.values.size for stack in stacks)
        if self._kept > constants.MOST_KEPT:
            raise TooFineError(f"more than {constants.MOST_KEPT:,} weights in all")
        return Stage(carrier, self._passed)
