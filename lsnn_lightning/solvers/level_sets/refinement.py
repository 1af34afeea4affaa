"""Ever finer marches through the whole run, until the last one's estimated error is within the tolerance."""

import contextlib
import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from lsnn_lightning.solvers.base import GaveUpError
from lsnn_lightning.solvers.level_sets import constants
from lsnn_lightning.solvers.level_sets.carrier import Carrier
from lsnn_lightning.solvers.level_sets.characteristics import Characteristics
from lsnn_lightning.solvers.level_sets.constants import RATIO
from lsnn_lightning.solvers.level_sets.estimate import Look, looks, wall_leaks
from lsnn_lightning.solvers.level_sets.initial_guess import Given
from lsnn_lightning.solvers.level_sets.march import March, too_much_work
from lsnn_lightning.solvers.level_sets.tree import TooFineError, Watch


@dataclass(frozen=True)
class RefinementLevel:
    """A finished march. Its `estimates`, one for each stage, and its other errors are relative."""

    fineness: float
    steps: int
    work: float
    size: float
    gap: float  # to the march before, on average
    fixed: float  # what no finer march would mend: leaks through walls, and what the data may hide
    estimates: list[float]


@dataclass
class History:
    """The levels so far. They solve up to `end`, which is short of `t_end` only after a `failure`."""

    t_end: float
    end: float
    levels: list[RefinementLevel] = field(default_factory=list)
    failure: str = ""
    limit: str = ""  # the limit of the solver that a finer march would pass

    def saved(self) -> dict[str, Any]:
        """In plain values, under the keys that saved runs have."""
        plain = asdict(self)
        plain["rungs"] = plain.pop("levels")
        return {"climb": plain}

    @classmethod
    def of(cls, state: Mapping[str, Any], t_end: float) -> "History":
        """A run of format 1, or one that now ends later, refines from the start."""
        plain = dict(state.get("climb", {}))
        if plain.get("t_end") != t_end:
            return cls(t_end, t_end)
        return cls(levels=[RefinementLevel(**each) for each in plain.pop("rungs")], **plain)


class Refinement:
    """If the error falls r times from one march to the next, the finer one's is at most their gap over r − 1.

    r is taken from the gaps so far, but is at most the ratio of the finenesses and at least its root.
    All marches together get a budget of `work`, if another solver stands ready.
    """

    def __init__(
        self,
        given: Given,
        paths: Characteristics,
        tolerance: float,
        history: History,
        work: float | None,
        watch: Watch,
    ) -> None:
        self.work, self._watch = work or math.inf, watch
        self.given, self.paths, self.tolerance, self.history = given, paths, tolerance, history
        self.carriers: list[Carrier] = []  # of the last march
        self.march: March | None = None

    def run(self) -> None:
        """If the `watch` stops it, only `history` need be kept to take it up again."""
        history = self.history
        if history.levels:
            self._repeat()
        while not history.limit and (fineness := self._next()):
            seen: list[Look] = []
            try:
                self._march(fineness, history.levels, seen)
                history.levels.append(self._judged(seen))
            except TooFineError as error:
                assert self.march is not None
                if len(history.levels) > 1:
                    history.limit = str(error)
                    return
                if self.work < math.inf:
                    raise GaveUpError(f"the solution takes {error} to follow,", self.march.time) from None
                history.failure, history.levels = f"the solution blows up, or takes {error} to follow,", []
                history.end, self.carriers = constants.BEFORE_FAILURE * self.march.time, []
                if not history.end:
                    return

    @property
    def progress(self) -> float:
        """The work of a march grows about as its fineness to the power −(d + 1/2)."""
        if self.march is None:
            return 0.0
        weight = min(self.tolerance / self.march.fineness, 1) ** (self.given.law.dim + 0.5)
        return weight * self.march.time / self.march.end

    @property
    def gives_up(self) -> bool:
        """Whether a failure is surely the solver's own, since the solution keeps a finite range."""
        return bool(np.isfinite(self.given.kept_range).all())

    @property
    def outlook(self) -> float | None:
        """The error at which the work has run out, unless its cause is one that no work mends."""
        if self.history.failure:
            return math.inf if self.gives_up else None
        level = self.history.levels[-1]
        short = level.estimates[-1] > self.tolerance and level.fixed <= self.tolerance / 2
        return level.estimates[-1] if short else None

    def advice(self) -> str:
        """Why the last march is short of the tolerance, and what to change."""
        given, level = self.given, self.history.levels[-1]
        if level.fixed > self.tolerance / 2:
            leaks = np.sum([[0.0, *wall_leaks(given, carrier)] for carrier in self.carriers], 0)
            if leaks.max() > given.hidden:
                return (
                    f"Mass reaches the wall {given.walls[leaks.argmax() - 1].key}, where the flux has no "
                    "zero at which it could pile up, and passes it. Give the flux one, or open that side."
                )
            return (
                "The data may hold features too thin to find. Widen them, or shrink the domain around them."
            )
        unit = 10 ** math.floor(math.log10(level.estimates[-1]))
        looser = math.ceil(level.estimates[-1] / unit) * unit
        instead = f", or accept this with `solver.tolerance: {looser:g}`" if looser < 1 else ""
        more = (
            "Ask for `method: level_sets`, which has more work, shorten"
            if self.work < constants.MOST_WORK
            else "Shorten"
        )
        return f"A finer march would take {self.history.limit}. {more} the run or smooth the data{instead}."

    def _repeat(self) -> None:
        """March the last level again. Another machine or release may not match it, and then starts afresh."""
        history, last = self.history, self.history.levels[-1]
        with contextlib.suppress(TooFineError):
            self._march(last.fineness, history.levels[:-1])
            assert self.march is not None
            if (self.march.work, len(self.carriers)) == (last.work, len(last.estimates)):
                return
        history.levels, history.limit, self.carriers = [], "", []

    def _next(self) -> float | None:
        """The fineness of the next level, or None if there is to be none."""
        levels, enough = self.history.levels, min(constants.ENOUGH * self.tolerance, constants.COARSEST)
        if not levels:
            return enough * RATIO ** (2 + math.floor(math.log(constants.COARSEST / enough, RATIO)))
        last = levels[-1]
        if len(levels) > 2:
            met = last.estimates[-1] <= self.tolerance
            if (met and last.fineness < enough * RATIO**0.5) or last.fixed > self.tolerance / 2:
                return None
            foreseen, left = last.work**2 / levels[-2].work, self.work - sum(each.work for each in levels)
            if foreseen > min(left, constants.MOST_WORK):
                self.history.limit = too_much_work(min(self.work, constants.MOST_WORK))
                return None
        return last.fineness / RATIO

    def _march(self, fineness: float, below: list[RefinementLevel], seen: list[Look] | None = None) -> None:
        """The march that follows some levels. Its looks at the one before go into `seen`."""
        given = self.given
        carriers: list[Carrier] = []
        size = below[-1].size if below else max(given.size, given.supply + self.paths.supply) or given.volume
        steps = below[-1].steps * RATIO if below else math.inf
        left = self.work - sum(each.work for each in below)

        def watch() -> None:
            self._watch()
            if march.work > left:
                raise TooFineError(too_much_work(self.work))

        self.march = march = March(
            given, self.paths, fineness, constants.LEAST_SIZE * size, steps, self.history.end, watch
        )
        for stage in march.run():
            if seen is not None:
                wanted = max(self.tolerance, fineness / 2) * march.size
                seen += looks(given, len(carriers), stage, self.carriers, wanted, self._watch)
            carriers.append(stage.carrier)
        self.carriers = carriers

    def _judged(self, seen: list[Look]) -> RefinementLevel:
        march = self.march
        assert march is not None
        index, sizes, own, gaps, leaks = np.array([list(vars(look).values()) for look in seen]).T
        # A solution that stays level has no size, and is measured against the spread expected of it.
        # If the data may hide a feature, that is all there is to it.
        if sizes.max() <= constants.LEVEL * self.given.volume:
            sizes[:] = self.given.hidden or self.given.volume
        size = sizes.max()
        sizes = np.maximum.accumulate(sizes).clip(constants.LEAST_SIZE * size)
        levels, gap = self.history.levels, max(float((gaps / sizes).mean()), constants.LEVEL)
        fall = np.clip(levels[-1].gap / gap if len(levels) > 1 else 0, RATIO**0.5, RATIO)
        factor = constants.SAFETY_FACTOR / (fall - 1)
        start, *sides = march.misfits
        # What the sides get wrong comes in no faster than the solution grows.
        fixed = (self.given.hidden + leaks.cumsum()) / sizes
        errors = (own + start + (factor * gaps if levels else math.inf)) / sizes + sum(sides) / size + fixed
        worst = np.maximum.accumulate(errors)[np.diff(index, append=math.inf) > 0]
        return RefinementLevel(
            march.fineness, march.steps, march.work, float(size), gap, float(fixed.max()), worst.tolist()
        )
