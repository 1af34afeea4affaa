"""The plan of the level sets: climb the ladder of marches, then hand out the last one's stages."""

import dataclasses
import gc
import math
from collections.abc import Iterator, Sequence
from functools import lru_cache, partial
from typing import Any

import torch

from lsnn_lightning.equations.law import Law
from lsnn_lightning.mesh.blocks import Block
from lsnn_lightning.mesh.grid import Grid
from lsnn_lightning.processes import ProcessGroup
from lsnn_lightning.solvers.adaptive import AdaptiveSettings
from lsnn_lightning.solvers.leaving import exit_in
from lsnn_lightning.solvers.level_sets import constants
from lsnn_lightning.solvers.level_sets.carrier import Carrier
from lsnn_lightning.solvers.level_sets.characteristics import Characteristics
from lsnn_lightning.solvers.level_sets.functional import BoxBalances
from lsnn_lightning.solvers.level_sets.initial_guess import Given
from lsnn_lightning.solvers.level_sets.ladder import Climb, Ladder, Rung
from lsnn_lightning.solvers.level_sets.network import LevelNetwork
from lsnn_lightning.solvers.plan import (
    Accepted,
    Attempt,
    CannotAdvanceError,
    Outcome,
    Plan,
    Stopping,
    Verdict,
)

ROUNDING = 1e-12  # of a time
CLIMB = 0.9  # the share of the progress bar for the ladder
UNJUDGED = (
    "The run continues blocks of format 1, whose error over the whole run is unknown. "
    "Solve it again in a new folder for an estimate."
)


@lru_cache(1)  # a run makes its plan twice, the first time only to hear a refusal
def _searched(law: Law) -> tuple[Given, Characteristics]:
    paths = Characteristics(law)
    return Given(law, paths.moving), paths


class LevelPlan(Plan):
    """The march solves its least-squares problems as it goes, and leaves the optimiser no step.

    No block can be judged before the whole run has been marched twice. A long climb is broken by attempts
    that are not kept, between which the run can show its progress, be saved or stop. Blocks that are there
    already are passed over: every march starts from the data.
    """

    def __init__(self, law: Law, settings: AdaptiveSettings, seed: int, processes: ProcessGroup) -> None:
        self.law, self.tolerance = law, settings.tolerance or constants.DEFAULT_TOLERANCE[law.dim]
        self._start(Climb(law.t_end, law.t_end))

    @property
    def progress(self) -> float:
        return self._progress

    @property
    def clamp(self) -> tuple[float, float] | None:
        limits = self.ladder.given.limits
        return limits if math.isfinite(limits[0]) else None

    def propose(self, accepted: Sequence[Accepted]) -> Attempt | None:
        ladder, now = self.ladder, accepted[-1].block.t_end if accepted else 0.0
        if now >= self.law.t_end * (1 - ROUNDING):
            return None
        self._mixed = not all(isinstance(each.network, LevelNetwork) for each in accepted)
        if self._climbing and not self._climb():
            return self._attempt(ladder.carriers[0], 0.0)
        ends = [carrier.passage.start + carrier.passage.span for carrier in ladder.carriers]
        self._index = sum(end * (1 - ROUNDING) <= now for end in ends)
        if self._index == len(ends):
            raise CannotAdvanceError(ladder.climb.failure, ladder.climb.end / constants.BEFORE_FAILURE)
        carrier = ladder.carriers[self._index]
        attempt = self._attempt(carrier, now)
        stage = Block.slab(self.law.lower, self.law.upper, carrier.passage.start, attempt.block.t_end)
        if error := exit_in(self.law, stage, attempt.network):
            if (end := constants.BEFORE_FAILURE * error.time) <= now:
                raise error
            return self._attempt(carrier, now, end)
        return attempt

    def review(self, attempt: Attempt, outcome: Outcome) -> Verdict:
        if self._climbing:
            return Verdict.again()
        estimate = self.ladder.climb.rungs[-1].estimates[self._index]
        advice = UNJUDGED if self._mixed else "" if estimate <= self.tolerance else self.ladder.advice()
        # The estimate is that of the march. Whoever trains the network any further gives it up.
        known = None if outcome.steps or self._mixed else estimate
        verdict = Verdict.accept(attempt, outcome, estimate=known, within_tolerance=not advice, advice=advice)
        assert verdict.accepted is not None
        self._progress = CLIMB + (1 - CLIMB) * attempt.block.t_end / self.law.t_end
        return verdict if outcome.steps else Verdict(dataclasses.replace(verdict.accepted, reason="marched"))

    def state_dict(self) -> dict[str, Any]:
        return {"climb": dataclasses.asdict(self.ladder.climb)}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """A run of format 1, or one that now ends later, climbs from the start."""
        if (climb := state.get("climb")) and climb["t_end"] == self.law.t_end:
            self._start(Climb(**{**climb, "rungs": [Rung(**rung) for rung in climb["rungs"]]}))

    def _start(self, climb: Climb) -> None:
        self.ladder = Ladder(*_searched(self.law), self.tolerance, climb)
        self._climbing: Iterator[float] | None = self.ladder.run()
        self._progress = 0.0

    def _climb(self) -> bool:
        """Go on for a while, and tell whether the top is reached."""
        spent = 0.0
        for work in self._climbing or ():
            if (spent := spent + work) > constants.PAUSE and self.ladder.carriers:
                if not self._progress:  # an earlier run's Trainer may still hold gigabytes in a cycle
                    gc.collect()
                self._progress = max(self._progress, CLIMB * self.ladder.progress)
                return False
        self._climbing = None
        return True

    def _attempt(self, carrier: Carrier, start: float, until: float = math.inf) -> Attempt:
        law, end = self.law, min(carrier.passage.start + carrier.passage.span, until)
        block = Block.slab(
            law.lower, law.upper, start, law.t_end if end > law.t_end * (1 - ROUNDING) else end
        )
        return Attempt(
            block,
            (Grid.uniform(*block.boxes[0], (*[constants.CELLS] * law.dim, 1)),),
            LevelNetwork.of(carrier),
            partial(BoxBalances, law),
            lambda network: torch.optim.SGD(network.parameters()),
            Stopping(steps=0),
        )
