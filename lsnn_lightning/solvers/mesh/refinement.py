"""Ever finer marches through the whole run, until the last one's estimated error is within the tolerance."""

import math
from collections.abc import Callable

import numpy as np
import torch

from lsnn_lightning.equations.law import Law
from lsnn_lightning.solvers.base import CannotAdvanceError
from lsnn_lightning.solvers.features import LawFeatures
from lsnn_lightning.solvers.mesh import constants
from lsnn_lightning.solvers.mesh.cells import MeshCells
from lsnn_lightning.solvers.mesh.estimate import MeshLevel
from lsnn_lightning.solvers.mesh.history import KeptSteps
from lsnn_lightning.solvers.mesh.march import MeshMarch

WORK, MEMORY = "too much work", "too much memory"
TOO_MANY_STEPS = "even the coarsest mesh takes too many steps, and has given up"


class _OutOfWorkError(Exception):
    """At the time that is its argument."""


class MeshRefinement:
    """Marches `levels` within a budget of `work`. `kept` has the steps of the last.

    After a `failure` that two levels share, the run is solved up to an `end` a little before it. `limit`
    says what a finer level would take, if that has ended the refinement short of the tolerance.
    """

    def __init__(self, law: Law, tolerance: float, work: float, device: torch.device) -> None:
        self.law, self.tolerance, self.device, self.features = law, tolerance, device, LawFeatures(law)
        self.levels: list[MeshLevel] = []
        self.kept: KeptSteps | None = None
        self.failure: CannotAdvanceError | None = None
        self.end, self.limit = law.t_end, ""
        self._left, self._last_work, self._done = work, 0.0, 0.0
        self._reserve = work / 2  # for a level that takes more than was foreseen

    def run(self, progress: Callable[[float], None]) -> None:
        """`progress` is told after each step what share of the work seems to be done."""
        first, failures = constants.FIRST_CELLS[self.law.dim], 0
        count = first
        while count:
            try:
                self._march(count, progress)
                count = self._next()
            except _OutOfWorkError as error:
                self.limit, count = WORK, 0
                if not self.levels:
                    self.failure = self.failure or CannotAdvanceError(TOO_MANY_STEPS, *error.args)
            except CannotAdvanceError as error:
                failures, count = failures + 1, 2 * count  # a finer mesh may get through
                if failures % 2 == 0:
                    self.failure, self.end = error, constants.BEFORE_FAILURE * error.time
                    self._left *= constants.AFTER_FAILURE
                    self.levels, self.kept, count = [], None, first * (self.end > 0)

    def _next(self) -> int:
        """The cells of the next level, or 0 if there is to be none."""
        level, ratio = self.levels[-1], 2.0
        assert self.kept is not None
        if level.is_judged:
            if level.estimate <= self.tolerance:
                return 0
            aim = constants.AIM * (1 - constants.THINNING) * self.tolerance
            ratio = max((level.own_error / aim) ** (1 / level.order), constants.RATIOS[0])
            if ratio > constants.RATIOS[1]:  # the order is not yet to be trusted so far
                ratio = 2.0
        power = 1 + sum(count > 1 for count in self.kept.cells.shape)
        room = {WORK: max(self._left, 0) / self._last_work, MEMORY: constants.MOST_KEPT / self.kept.bytes}
        limit = min(room, key=room.__getitem__)
        most = room[limit] ** (1 / power)
        if most < constants.RATIOS[0]:
            self.limit = limit
            return 0
        # A level that would leave no room for another takes all there is, unless less is sure to do.
        return round(level.count * (most if ratio == 2 and most < 2.5 else min(ratio, most)))

    def _march(self, count: int, progress: Callable[[float], None]) -> None:
        last = self.levels[-1] if self.levels else None
        cells = MeshCells(self.features, count, self.device)
        progress(self._done)
        march = MeshMarch(cells, last.reach.to(cells.device) if last else None)
        size = last.size if last else torch.zeros(len(self.law.fields), dtype=torch.float64)
        moments = (
            last.states.times.tolist()[1:] if last else [self.end * each for each in (*constants.EARLY, 1)]
        )
        steps = march.run(moments)
        # A level that will be far off the tolerance need not keep its steps as finely as that.
        foreseen = last.own_error * last.count / count if last else math.inf
        allowed = constants.THINNING * max(self.tolerance, foreseen / 3 if last and last.is_judged else 0)
        progress(self._done)
        kept = KeptSteps(cells, (allowed * size).to(cells.device), next(steps))
        progress(self._done)
        weight = min(self.tolerance / max(foreseen, 1e-300), 1) ** (self.law.dim + 1)
        try:
            for step in steps:
                kept.add(step, surely=last is None or step.t in moments)
                if march.terms.work > self._left + self._reserve:
                    raise _OutOfWorkError(step.t)
                self._done = max(self._done, weight * step.t / self.end)
                progress(self._done)
        finally:
            self._left -= march.terms.work
        # The first level chooses the moments, so that they crowd where its steps do.
        chosen = np.unique(np.linspace(0, len(kept.steps) - 1, constants.MOMENTS).round().astype(int))
        times = {0, *moments, *(() if last else (kept.steps[index].t for index in chosen))}
        shared = [step for step in kept.steps if step.t in times]
        self.levels.append(MeshLevel.of(kept, shared, self.levels, lambda: progress(self._done)))
        self.kept, self._last_work = kept, max(march.terms.work, 1.0)
