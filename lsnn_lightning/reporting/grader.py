"""The callback that holds a trained run to its tolerance."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer

from lsnn_lightning.problem.problem import Problem
from lsnn_lightning.reporting.grading import Member, described, distance, members
from lsnn_lightning.training.run import BlockRun

UNGRADED = "no reference could be made for this problem, so no tolerance applies; give `exact` to grade it"


class AbandonedError(Exception):
    """Measuring was given up because of a signal."""


def heed_signals(interrupted: Callable[[], object]) -> None:
    if interrupted():
        raise AbandonedError("a signal came first; resuming measures them")


class Grader(Callback):
    """Grades a finished run on the first process, and keeps the references for whatever else measures it.

    `grade` is the report's entry, and `shortfall` says how the tolerance was missed.
    """

    def __init__(
        self,
        run: BlockRun,
        problem: Problem,
        tolerance: float | None,
        interrupted: Callable[[], object],
    ) -> None:
        self.run, self.problem, self.tolerance, self.interrupted = run, problem, tolerance, interrupted
        if problem.unknown_keys:  # held-out readings judge such a run
            self.tolerance = None
        self.pending = self.tolerance is not None
        self.grade: dict[str, Any] | None = None
        self.shortfall = self.note = ""

    @cached_property
    def members(self) -> list[Member]:
        return members(self.problem, self.run.solution.ranges, partial(heed_signals, self.interrupted))

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not (self.pending and self.run.finished and trainer.is_global_zero):
            return
        try:
            apart = distance(self.members, [member.sampler(self.run.solution) for member in self.members])
        except AbandonedError:
            return
        self.pending = False
        if apart is None:
            self.tolerance, self.note = None, UNGRADED
            return
        errors, doubts, against = apart.gap / apart.size, apart.doubt / apart.size, described(self.members)
        names = self.run.solution.fields
        by_field = {
            name: {"error": error, "uncertainty": doubt}
            for name, error, doubt in zip(names, errors.tolist(), doubts.tolist(), strict=True)
        }
        self.grade = {**by_field[names[int(errors.argmax())]], "reference": against["description"]}
        if len(names) > 1:
            self.grade["fields"] = by_field
        worst = int((errors - doubts).argmax())
        if self.tolerance is not None and not errors[worst] - doubts[worst] <= self.tolerance:
            whose = "the solution's size" if len(names) == 1 else f"the size of {names[worst]}"
            self.shortfall = (
                f"short of the tolerance of {self.tolerance:g}: the L1 error is {errors[worst]:.2g} of "
                f"{whose}, against {against['description']}. Raise solver.steps or solver.blocks, or "
                "try another method; `tolerance: null` is for a run that is short on purpose."
            )

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not self.interrupted():
            self.on_train_end(trainer, pl_module)  # which Lightning leaves out if a limit allows no training
