"""What every run under a Trainer keeps and tells, whether its blocks are trained or solved."""

import dataclasses
import math
import time
from collections.abc import Sequence
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import EarlyStopping

from lsnn_lightning.errors import InputError
from lsnn_lightning.solution import Solution
from lsnn_lightning.training import logs
from lsnn_lightning.training.early_stopping import BlockwiseStopping
from lsnn_lightning.training.module import BlockModule
from lsnn_lightning.training.record import BlockRecord, Tally
from lsnn_lightning.training.threads import Threads


class BlockRun(Callback):
    """The chain of blocks of one `Trainer.fit`: their `solution`, their `records`, and how to resume.

    Other callbacks may define these hooks:

        on_block_start(trainer, info: AttemptInfo)                before every attempt
        on_block_progress(trainer)                                while a solver works on a block
        on_handover(trainer, text: str)                           when the default turns to the mesh
        on_block_end(trainer, record: BlockRecord, solution)      after every finished block
    """

    tolerance: float | None = None  # by which the method judges its own blocks, if it does
    solver_name = ""  # the method that makes the blocks, as the report has it
    handover = ""  # what the user is told of one, if there has been one

    def __init__(self, solution: Solution) -> None:
        self.solution = solution
        self.records: list[BlockRecord] = []
        self.finished = False
        self.failure: str | None = None  # why the run cannot continue
        self._tally, self._earlier_steps = Tally(), 0
        self._earlier_logged = 0  # the finished blocks' steps on the logs' axis
        self._state: dict[str, Any] | None = None  # the method's, from which the block at hand is made
        self._started = time.perf_counter()  # the work that the tally does not have yet
        self._threads, self._work = Threads(), 0  # by which their number was last chosen
        self._module = BlockModule()
        self._stoppers: list[BlockwiseStopping] = []

    @property
    def progress(self) -> float:
        """The finished part of the run, from 0 to 1."""
        raise NotImplementedError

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
        assert isinstance(pl_module, BlockModule)
        self._module, callbacks = pl_module, trainer.callbacks  # type: ignore[attr-defined]
        callbacks[:] = [
            BlockwiseStopping(c, trainer, pl_module) if isinstance(c, EarlyStopping) else c for c in callbacks
        ]
        self._stoppers = [callback for callback in callbacks if isinstance(callback, BlockwiseStopping)]
        self._threads.agree(trainer.strategy)
        self._threads.choose(0, trainer.num_devices)

    def on_load_checkpoint(self, trainer: Trainer, pl_module: LightningModule, checkpoint: Any) -> None:
        if trainer.state.fn == "fit":
            raise InputError(
                "ckpt_path: Lightning's checkpoint holds one block; resume a run from its folder"
            )

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        trainer.should_stop = self.finished or self.failure is not None

    def teardown(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self._threads.restore()

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        self._threads.restore()

    def last_block(self) -> dict[str, Any]:
        """The block just finished, and what is needed to resume from there. For `on_block_end`."""
        return {
            "solution": self.solution.pack(slice(-1, None)),
            "record": dataclasses.asdict(self.records[-1]),
            "plan": self._state,
            "work": self._work,
        }

    def open_block(self) -> dict[str, Any]:
        """The work done so far on the block at hand."""
        return {
            "index": len(self.records),
            "plan": self._state,
            "work": self._work,
            "tally": (self._tally.attempts, self._tally.steps, self._seconds()),
            "descent": None,
        }

    def restore(self, blocks: Sequence[dict[str, Any]], open_block: dict[str, Any] | None = None) -> None:
        """Before `fit`: continue after these results of `last_block`, and maybe one of `open_block`."""
        if blocks:
            self.solution = Solution.unpack(block["solution"] for block in blocks)
        for block in blocks:
            self._count(BlockRecord(**block["record"]))
        if last := open_block or (blocks and blocks[-1]):
            self._state, self._work = last["plan"], last["work"]
        if open_block:
            self._tally = Tally(*open_block["tally"])

    def end_block(self, trainer: Trainer, record: BlockRecord) -> None:
        """Log a block that has joined the solution, and tell the other callbacks of it."""
        self._count(record)
        if self._module.followed or trainer.loggers:
            scalars = logs.block_scalars(record, self.solution)
            logs.log_at(trainer, scalars, self._earlier_logged)
        if self._module.followed:  # `self.log` is slow beside a short block
            logs.log_exactly(self._module, scalars, logger=False)
            logs.place(self._module, self._earlier_logged)
        tell(trainer, "on_block_end", record, self.solution)

    def _count(self, record: BlockRecord) -> None:
        self.records.append(record)
        self._earlier_steps += record.steps
        self._earlier_logged += logs.axis_steps(record.steps)
        self._tally = Tally()

    def _seconds(self) -> float:
        return self._tally.seconds + time.perf_counter() - self._started


def tell(trainer: Trainer, hook: str, *news: Any) -> None:
    for callback in trainer.callbacks:  # type: ignore[attr-defined]
        if hasattr(callback, hook):
            getattr(callback, hook)(trainer, *news)
