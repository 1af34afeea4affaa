"""The callback that carries one `Trainer.fit` through all the blocks of a trained run."""

import copy
import dataclasses
import math
import time
from collections.abc import Callable, Sequence
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer
from torch import Tensor

from lsnn_lightning.equations.law import Law
from lsnn_lightning.equations.queues import flow_sides, queue_beside, waiting_in
from lsnn_lightning.mesh.blocks import Block
from lsnn_lightning.processes import ProcessGroup
from lsnn_lightning.solution import Solution
from lsnn_lightning.solution.blocks import FinishedBlock
from lsnn_lightning.solvers.base import CannotAdvanceError
from lsnn_lightning.training.agreement import SharedPlan
from lsnn_lightning.training.data import BlockDataModule
from lsnn_lightning.training.evaluation import Frame
from lsnn_lightning.training.launch import process_group
from lsnn_lightning.training.module import BlockModule
from lsnn_lightning.training.plan import Accepted, Attempt, Outcome, Plan, Reason
from lsnn_lightning.training.record import AttemptInfo, BlockRecord, Tally, count_weights, span_of
from lsnn_lightning.training.run import BlockRun, tell

# What a record takes over from `Accepted`.
FIGURES = ("shapes", "terms", "reason", "estimate", "within_tolerance", "advice")


class BlockOrchestrator(BlockRun):
    """Gives a `BlockModule` and its `BlockDataModule` one attempt an epoch, until the plan has no more.

    An accepted block is frozen and joins `solution`; the plan takes its trace and its weights for the next.
    `make_plan` is called once the processes are known, and again if their plans come to differ.
    """

    def __init__(self, make_plan: Callable[[ProcessGroup], Plan], solution: Solution) -> None:
        super().__init__(solution)
        self.make_plan = make_plan
        self.accepted: list[Accepted] = []
        self._next: Attempt | None = None  # proposed, while the epoch that is ending keeps its own network
        self._resumed: dict[str, Any] | None = None

    @property
    def plan(self) -> Plan:
        return self._shared.plan

    @property
    def progress(self) -> float:
        return 1.0 if self.finished else self.plan.progress

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        data = getattr(trainer, "datamodule", None)
        if not isinstance(pl_module, BlockModule) or not isinstance(data, BlockDataModule):
            raise TypeError(
                "BlockOrchestrator needs trainer.fit(BlockModule(), datamodule=BlockDataModule())"
            )
        super().on_fit_start(trainer, pl_module)
        self._data, self._shared = data, SharedPlan(self.make_plan, process_group(trainer))
        if self._state is None:
            self._state = copy.deepcopy(self.plan.state_dict())
        else:
            self.plan.load_state_dict(copy.deepcopy(self._state))
        self.accepted = [
            dataclasses.replace(block, network=_on(pl_module.device, block.network))
            for block in self.accepted
        ]
        # The thread count changes how sums round, so a resumed run must propose under the one it had.
        self._threads.choose(self._work, trainer.num_devices)
        pl_module.frame = Frame((), self.solution.units, self.plan.clamp, self.solution)
        self._propose(trainer)
        self._begin(trainer)

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._begin(trainer)
        attempt = self._module.attempt
        assert attempt is not None
        if self._module.stepper is None:
            span = span_of(attempt.block, self.solution.scaling)
            info = AttemptInfo(len(self.records), self._tally.attempts, span, attempt.budget)
            tell(trainer, "on_block_start", info)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        attempt, outcome = self._module.attempt, self._module.outcome
        if attempt is not None and outcome is not None:  # or else the Trainer cut the epoch short
            self._review(trainer, attempt, outcome)
            trainer.should_stop |= self.finished or self.failure is not None

    def open_block(self) -> dict[str, Any]:
        progress = self._module.progress()
        descent = progress and progress | {"stoppers": [each.stopper.state_dict() for each in self._stoppers]}
        return super().open_block() | {"work": self._work_before, "descent": descent}

    def restore(self, blocks: Sequence[dict[str, Any]], open_block: dict[str, Any] | None = None) -> None:
        super().restore(blocks, open_block)
        self._resumed = open_block and open_block["descent"]
        self.accepted = [
            Accepted(Block(block.boxes), block.network, **{name: getattr(record, name) for name in FIGURES})
            for block, record in zip(self.solution.blocks, self.records, strict=True)
        ]

    def _review(self, trainer: Trainer, attempt: Attempt, outcome: Outcome) -> None:
        with trainer.profiler.profile("Plan.review"):  # type: ignore[attr-defined]
            verdict = self._shared.review(attempt, outcome)
        accepted = verdict.accepted
        if verdict.failure:
            self.failure = f"{verdict.failure} at t = {span_of(attempt.block, self.solution.scaling)[0]:g}"
            return
        if accepted and (accepted.reason == Reason.NOT_FINITE or not _finite(accepted.terms)):
            start, end = span_of(accepted.block, self.solution.scaling)
            self.failure = (
                f"the loss turned non-finite in block {len(self.records) + 1} ({start:g} < t < {end:g})"
            )
            self.failure += f" at step {outcome.steps}: {outcome.cause}" * bool(outcome.cause)
            if not _finite(accepted.terms):
                return
            self.failure += "; that block keeps its best iterate"
            advice = "Its loss turned non-finite, and it has the best iterate until then."
            accepted = dataclasses.replace(accepted, within_tolerance=False, advice=advice)
        self._state = copy.deepcopy(self.plan.state_dict())
        self._tally = Tally(self._tally.attempts + 1, self._tally.steps + outcome.steps, self._seconds())
        self._module.stepper, self._work_before, self._started = None, self._work, time.perf_counter()
        if accepted:
            self._keep(trainer, accepted)
        if self.failure is None:
            self._propose(trainer)

    def _propose(self, trainer: Trainer) -> None:
        self._started, self._work_before, self._next = time.perf_counter(), self._work, None
        try:
            with trainer.profiler.profile("Plan.propose"):  # type: ignore[attr-defined]
                self._next = attempt = self._shared.propose(self.accepted)
        except CannotAdvanceError as error:
            self.failure = error.message(self.solution.scaling)
            return
        if attempt is None:
            self.finished = True
            return
        self._work = sum(grid.count for grid in attempt.grids) * count_weights(attempt.network)
        self._threads.choose(self._work, trainer.num_devices)

    def _begin(self, trainer: Trainer) -> None:
        if self._next is None:
            return
        self._module.begin(self._next, self._resumed)
        self._module.first_step = self._earlier_logged + self._tally.steps
        states = iter((self._resumed or {}).get("stoppers", ()))
        for stopper in self._stoppers:
            stopper.restart(next(states, None))
        self._data.grids, self._next, self._resumed = self._next.grids, None, None
        trainer.strategy.setup_optimizers(trainer)

    def _keep(self, trainer: Trainer, accepted: Accepted) -> None:
        network, solution = accepted.network.requires_grad_(False), self.solution
        self.accepted.append(accepted)
        solution.append(_on(torch.device("cpu"), network), accepted.block.boxes, self.plan.clamp)
        if law := self.plan.trained_law:
            solution.blocks[-1].queues = _queues(law, solution.blocks)
        solution.remark = self.plan.remark
        figures = {name: getattr(accepted, name) for name in FIGURES}
        self.end_block(trainer, BlockRecord.of(solution, self._tally, **figures))


@torch.no_grad()
def _queues(law: Law, blocks: Sequence[FinishedBlock]) -> list[Tensor]:
    """Those of the last block, by its values at each flow side. A block with such a side is one slab."""
    (*earlier, block), sides = blocks, flow_sides(law)
    span = block.boxes[0][0][-1], block.boxes[0][1][-1]
    tables = earlier[-1].queues if earlier else []
    before = [float(waiting_in(table, table.new_tensor(span[0]))) for table in tables]
    return [
        queue_beside(law, side, block, span, w)
        for side, w in zip(sides, before or [0.0] * len(sides), strict=True)
    ]


def _on(device: torch.device, network: Any) -> Any:
    """The network itself if it is on the device, or else a copy that is."""
    return network if next(network.parameters()).device == device else copy.deepcopy(network).to(device)


def _finite(terms: dict[str, float]) -> bool:
    return math.isfinite(sum(terms.values()))
