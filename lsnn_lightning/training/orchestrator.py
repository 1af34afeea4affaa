"""The callback that carries one `Trainer.fit` through all the blocks of a run."""

import copy
import dataclasses
import math
import time
from collections.abc import Callable, Sequence
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import EarlyStopping

from lsnn_lightning.errors import InputError
from lsnn_lightning.mesh.blocks import Block
from lsnn_lightning.processes import ProcessGroup
from lsnn_lightning.solution import Solution
from lsnn_lightning.solvers.plan import Accepted, Attempt, CannotAdvanceError, Outcome, Plan, Reason
from lsnn_lightning.training import logs
from lsnn_lightning.training.agreement import SharedPlan
from lsnn_lightning.training.data import BlockDataModule
from lsnn_lightning.training.early_stopping import BlockwiseStopping
from lsnn_lightning.training.evaluation import Frame
from lsnn_lightning.training.launch import process_group
from lsnn_lightning.training.module import BlockModule
from lsnn_lightning.training.record import AttemptInfo, BlockRecord, Tally, count_weights, span_of
from lsnn_lightning.training.threads import Threads


class BlockOrchestrator(Callback):
    """Gives a `BlockModule` and its `BlockDataModule` one attempt an epoch, until the plan has no more.

    An accepted block is frozen and joins `solution`; the plan takes its trace and its weights for the next.
    `make_plan` is called once the processes are known, and again if their plans come to differ. Other
    callbacks may define these hooks:

        on_block_start(trainer, info: AttemptInfo)                before every attempt
        on_block_end(trainer, record: BlockRecord, solution)      after every accepted block
    """

    def __init__(self, make_plan: Callable[[ProcessGroup], Plan], solution: Solution) -> None:
        self.make_plan, self.solution = make_plan, solution
        self.records: list[BlockRecord] = []
        self.accepted: list[Accepted] = []
        self.finished = False  # the plan has nothing left to propose
        self.failure: str | None = None  # why the run cannot continue
        self._tally, self._earlier_steps = Tally(), 0
        self._earlier_logged = 0  # the finished blocks' steps on the logs' axis
        self._next: Attempt | None = None  # proposed, while the epoch that is ending keeps its own network
        self._plan_state: dict[str, Any] | None = None  # as it was before the attempt at hand was proposed
        self._resumed: dict[str, Any] | None = None
        self._threads, self._work = Threads(), 0
        self._module = BlockModule()
        self._stoppers: list[BlockwiseStopping] = []

    @property
    def plan(self) -> Plan:
        return self._shared.plan

    @property
    def progress(self) -> float:
        """The finished part of the run, from 0 to 1."""
        return 1.0 if self.finished else self.plan.progress

    @property
    def steps(self) -> int:
        """Optimiser steps so far, over all blocks and attempts."""
        return self._earlier_steps + self._tally.steps + self._module.steps

    @property
    def logged_steps(self) -> int:
        """How far the run has got on the logs' axis."""
        return self._earlier_logged + self._tally.steps + self._module.steps

    @property
    def loss(self) -> float:
        """The best loss of the attempt at hand."""
        return self._module.stepper.descent.best_loss if self._module.stepper else math.nan

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        data = getattr(trainer, "datamodule", None)
        if not isinstance(pl_module, BlockModule) or not isinstance(data, BlockDataModule):
            raise TypeError(
                "BlockOrchestrator needs trainer.fit(BlockModule(), datamodule=BlockDataModule())"
            )
        self._module, self._data = pl_module, data
        callbacks = trainer.callbacks  # type: ignore[attr-defined]
        callbacks[:] = [
            BlockwiseStopping(c, trainer, pl_module) if isinstance(c, EarlyStopping) else c for c in callbacks
        ]
        self._stoppers = [callback for callback in callbacks if isinstance(callback, BlockwiseStopping)]
        self._threads.agree(trainer.strategy)
        self._threads.choose(0, trainer.num_devices)
        self._shared = SharedPlan(self.make_plan, process_group(trainer))
        if self._plan_state is None:
            self._plan_state = copy.deepcopy(self.plan.state_dict())
        else:
            self.plan.load_state_dict(copy.deepcopy(self._plan_state))
        self.accepted = [
            dataclasses.replace(block, network=_on(pl_module.device, block.network))
            for block in self.accepted
        ]
        # The thread count changes how sums round, so a resumed run must propose under the one it had.
        self._threads.choose(self._work, trainer.num_devices)
        pl_module.frame = Frame((), self.solution.units.of_points, self.plan.clamp, self.solution)
        self._propose(trainer)
        self._begin(trainer)

    def on_load_checkpoint(self, trainer: Trainer, pl_module: LightningModule, checkpoint: Any) -> None:
        if trainer.state.fn == "fit":
            raise InputError(
                "ckpt_path: Lightning's checkpoint holds one block; resume a run from its folder"
            )

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        trainer.should_stop = self.finished or self.failure is not None

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._begin(trainer)
        attempt = self._module.attempt
        assert attempt is not None
        if self._module.stepper is None:
            span = span_of(attempt.block, self.solution.scaling)
            info = AttemptInfo(len(self.records), self._tally.attempts, span, attempt.budget)
            _tell(trainer, "on_block_start", info)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        attempt, outcome = self._module.attempt, self._module.outcome
        if attempt is not None and outcome is not None:  # or else the Trainer cut the epoch short
            self._review(trainer, attempt, outcome)
            trainer.should_stop |= self.finished or self.failure is not None

    def teardown(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self._threads.restore()

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        self._threads.restore()

    def last_block(self) -> dict[str, Any]:
        """The block just finished, and what is needed to resume from there. For `on_block_end`."""
        return {
            "solution": self.solution.pack(slice(-1, None)),
            "record": dataclasses.asdict(self.records[-1]),
            "plan": self._plan_state,
            "work": self._work,
        }

    def open_block(self) -> dict[str, Any]:
        """The work done so far on the block at hand."""
        return {
            "index": len(self.records),
            "plan": self._plan_state,
            "work": self._work_before,
            "tally": (self._tally.attempts, self._tally.steps, self._seconds()),
            "descent": (progress := self._module.progress())
            and progress | {"stoppers": [each.stopper.state_dict() for each in self._stoppers]},
        }

    def restore(self, blocks: Sequence[dict[str, Any]], open_block: dict[str, Any] | None = None) -> None:
        """Before `fit`: continue after these results of `last_block`, and maybe one of `open_block`."""
        if blocks:
            self.solution = Solution.unpack(block["solution"] for block in blocks)
            self.records = [BlockRecord(**block["record"]) for block in blocks]
            self._earlier_steps = sum(record.steps for record in self.records)
            self._earlier_logged = sum(logs.axis_steps(record.steps) for record in self.records)
            self._plan_state, self._work = blocks[-1]["plan"], blocks[-1]["work"]
        for solved, record in zip(self.solution.blocks, self.records, strict=True):
            figures = (record.terms, record.reason, record.estimate, record.within_tolerance, record.advice)
            self.accepted.append(
                Accepted(Block(solved.boxes), solved.network, record.shapes, *figures, record.bound)
            )
        if open_block:
            self._plan_state, self._work = open_block["plan"], open_block["work"]
            self._tally, self._resumed = Tally(*open_block["tally"]), open_block["descent"]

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
        self._plan_state = copy.deepcopy(self.plan.state_dict())
        self._tally = Tally(self._tally.attempts + 1, self._tally.steps + outcome.steps, self._seconds())
        self._module.stepper, self._work_before, self._started = None, self._work, time.perf_counter()
        if accepted:
            self._keep(accepted)
            if self._module.followed or trainer.loggers:
                scalars = logs.block_scalars(self.records[-1], self.solution)
                logs.log_at(trainer, scalars, self._earlier_logged)
            if self._module.followed:  # `self.log` is slow beside a short block
                logs.log_exactly(self._module, scalars, logger=False)
                logs.place(self._module, self._earlier_logged)
            _tell(trainer, "on_block_end", self.records[-1], self.solution)
        if self.failure is None:
            self._propose(trainer)

    def _propose(self, trainer: Trainer) -> None:
        self._started, self._work_before, self._next = time.perf_counter(), self._work, None
        try:
            with trainer.profiler.profile("Plan.propose"):  # type: ignore[attr-defined]
                self._next = attempt = self._shared.propose(self.accepted)
        except CannotAdvanceError as error:
            self.failure = f"{error.failure} at t = {error.time * self.solution.scaling.length[-1]:g}"
            return
        if attempt is None:
            self.finished = True
            return
        cells = sum(grid.count for grid in attempt.grids) if attempt.budget else 0
        self._work = cells * count_weights(attempt.network)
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

    def _keep(self, accepted: Accepted) -> None:
        network = accepted.network.requires_grad_(False)
        self.accepted.append(accepted)
        self.solution.append(_on(torch.device("cpu"), network), accepted.block.boxes, self.plan.clamp)
        self.solution.remark = self.plan.remark
        self.records.append(BlockRecord.of(len(self.records), accepted, self._tally, self.solution.scaling))
        self._earlier_steps += self._tally.steps
        self._earlier_logged += logs.axis_steps(self._tally.steps)
        self._tally = Tally()

    def _seconds(self) -> float:
        return self._tally.seconds + time.perf_counter() - self._started


def _tell(trainer: Trainer, hook: str, *news: Any) -> None:
    for callback in trainer.callbacks:  # type: ignore[attr-defined]
        if hasattr(callback, hook):
            getattr(callback, hook)(trainer, *news)


def _on(device: torch.device, network: Any) -> Any:
    """The network itself if it is on the device, or else a copy that is."""
    return network if next(network.parameters()).device == device else copy.deepcopy(network).to(device)


def _finite(terms: dict[str, float]) -> bool:
    return math.isfinite(sum(terms.values()))
