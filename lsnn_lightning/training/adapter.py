"""Any `BlockSolver` under the Trainer, which gives it checkpoints, logs, reports and signals."""

import copy
import gc
import time
import warnings
from collections.abc import Callable
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import Timer
from torch import Tensor

from lsnn_lightning.equations.law import Law
from lsnn_lightning.mesh.blocks import Block
from lsnn_lightning.processes import ProcessGroup
from lsnn_lightning.solution import Solution
from lsnn_lightning.solvers.adaptive import solve_for
from lsnn_lightning.solvers.base import (
    SAME_TIME,
    BlockSolver,
    CannotAdvanceError,
    ErrorEstimate,
    SolvedBlock,
    SolverSettings,
    Start,
)
from lsnn_lightning.training import logs
from lsnn_lightning.training.evaluation import Frame
from lsnn_lightning.training.launch import process_group
from lsnn_lightning.training.module import BlockModule
from lsnn_lightning.training.record import AttemptInfo, BlockRecord, Tally
from lsnn_lightning.training.run import BlockRun, tell

LONG_SECONDS = 2.0  # of a solve, beside which a collection of garbage costs little


class _StoppedError(Exception):
    """The Trainer is to stop before the block at hand is finished."""


class SolverAdapter(BlockRun):
    """Takes one block from a solver in each epoch. `prepare` gives its settings and law, for a restored run.

    Only the first process solves. Any others meet it whenever it tells of its progress, so that a signal
    to one stops all, and are sent each block as a checkpoint holds it.
    """

    def __init__(
        self, prepare: Callable[[ProcessGroup], tuple[SolverSettings, Law]], solution: Solution
    ) -> None:
        super().__init__(solution)
        self.prepare, self._done, self._collected = prepare, 0.0, False

    @property
    def progress(self) -> float:
        return 1.0 if self.finished else self._done

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        super().on_fit_start(trainer, pl_module)
        self._processes = process_group(trainer)
        settings, self.law = self.prepare(self._processes)
        start = Start(
            self._reached(),
            [block.network for block in self.solution.blocks],
            self._state or {},
            self._processes.device,
        )
        self._solve = solve = solve_for(self.law, settings, start)
        self.solver, self.solver_name, self.handover = solve.solver, solve.solver.name, solve.handover
        self.tolerance, self.solution.remark = (
            self.solver.tolerance_for(self.law),
            self.solver.remark(self.law),
        )
        self._blocks = solve.blocks(self._on_progress)
        self._take_stock()

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Where the block will end is not known yet."""
        for stopper in self._stoppers:
            stopper.restart()
        span = (self.solution.t_end, self.law.t_end * self.law.scaling.length[-1])
        tell(trainer, "on_block_start", AttemptInfo(len(self.records), 0, span, budget=0))

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        del self._blocks  # and with it the solver's memory, which a Trainer's cycles would keep
        values = [block.network for block in self.solution.blocks]
        self.solution.sensitivity = self.solver.sensitivity(self.law, values)

    def advance(self, trainer: Trainer) -> BlockRecord | None:
        """The next block, unless the run is stopped or fails before it is finished."""
        self._started = time.perf_counter()
        try:
            record = self._next() if self._processes.rank == 0 else self._receive()
        except _StoppedError:
            record = None
        if record:
            block = self.solution.blocks[-1]
            if self._module.followed:  # a copy, so that no callback can make the block's error untrue
                self._module.network = copy.deepcopy(block.network)
            self._module.frame = Frame(block.boxes, self.law.scaling, block.clamp, self.solution)
            self._take_stock()
        trainer.should_stop |= self.finished or record is None
        return record

    def _follow(self, solver: BlockSolver, handover: str) -> None:
        """Take note of who solves, which a hand-over may change, and tell of that when it begins."""
        if handover and not self.handover:
            self._done = self._reached() / self.law.t_end
            tell(self._module.trainer, "on_handover", handover)
        if solver.name != self.solver_name:
            self.solution.remark = solver.remark(self.law)
        self.solver, self.solver_name, self.handover = solver, solver.name, handover

    def _reached(self) -> float:
        return self.solution.blocks[-1].boxes[-1][1][-1] if self.solution.blocks else 0.0

    def _take_stock(self) -> None:
        share = self._reached() / self.law.t_end
        self._done, self.finished = max(self._done, share), share >= 1 - SAME_TIME

    def _next(self) -> BlockRecord | None:
        record = None
        try:
            with self._module.trainer.profiler.profile("BlockSolver.blocks"):  # type: ignore[attr-defined]
                record = self._kept(next(self._blocks))
        except CannotAdvanceError as error:
            self.failure = error.message(self.law.scaling)
            self._follow(self._solve.solver, self._solve.handover)
        if self._processes.world > 1:
            self._meet(has_news=True)
            block = record and (vars(record), self.solution.pack(slice(-1, None)))
            self._processes.broadcast((self.failure, block, self.solver, self.handover))
        return record

    def _receive(self) -> BlockRecord | None:
        while not self._meet(has_news=False):
            pass
        self.failure, block, solver, handover = self._processes.broadcast((None, None, self.solver, ""))
        self._follow(solver, handover)
        if block is None:
            return None
        (solved,) = Solution.unpack([block[1]]).blocks
        self.solution.append(solved.network, solved.boxes, solved.clamp, queues=solved.queues)
        return BlockRecord(**block[0])

    def _kept(self, block: SolvedBlock) -> BlockRecord:
        law, error, self._state = self.law, block.error, block.state
        self._follow(self._solve.solver, self._solve.handover)
        boxes = Block.slab(law.lower, law.upper, *block.span).boxes
        self.solution.append(block.values.requires_grad_(False), boxes, block.clamp, queues=block.queues)
        terms, missed = block.loss(), error and self.tolerance and error.value > self.tolerance
        return BlockRecord.of(
            self.solution,
            Tally(block.attempts, block.steps, self._seconds()),
            shapes=(block.shape,),
            terms=terms,
            first_loss=block.first_loss,
            reason=block.reason,
            estimate=error.value if isinstance(error, ErrorEstimate) else None,
            bound=error and error.bound,
            within_tolerance=not (missed or block.advice),
            advice=block.advice,
        )

    def _on_progress(self, done: float, state: dict[str, Any] | None = None) -> None:
        self._follow(self._solve.solver, self._solve.handover)
        trainer, self._done = self._module.trainer, done
        if state is not None:  # or else a run with a short `max_time` would never get on
            self._state = state
            timers = [each for each in trainer.callbacks if isinstance(each, Timer)]  # type: ignore[attr-defined]
            trainer.should_stop |= any((timer.time_remaining() or 0.0) < 0 for timer in timers)
        if not self._collected and self._seconds() > LONG_SECONDS:
            self._collected = True
            gc.collect()  # an earlier run's Trainer may still hold gigabytes in a cycle
        self._meet(has_news=False)

    def _meet(self, has_news: bool) -> bool:
        """Whether the first process has a block or a failure to send. If not, any process may stop all."""
        trainer = self._module.trainer
        tell(trainer, "on_block_progress")
        news, stops = self._processes.sum(torch.tensor([int(has_news), int(trainer.should_stop)])).tolist()
        if stops and not news:
            raise _StoppedError
        return bool(news)


class SolverModule(BlockModule):
    """A step is one block of the solver, and there is no optimiser. `network` is the last block's values."""

    def __init__(self, run: SolverAdapter) -> None:
        super().__init__()
        self.run = run

    def configure_optimizers(self) -> None:
        warnings.filterwarnings("ignore", ".*this fit will run with no optimizer")

    def train_dataloader(self) -> range:
        return range(1)

    val_dataloader = train_dataloader

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        record = self.run.advance(self.trainer)
        if record:
            if self.followed:
                logs.log_exactly(self, {logs.LOSS_TAG: record.loss}, logger=False)
            logs.log_descents(self.trainer, self.run.solution.blocks[-1].network, self.run.logged_steps)
            self.run.end_block(self.trainer, record)
        return torch.tensor(record.loss if record else torch.nan, dtype=torch.float64)

    def optimizer_step(self, *arguments: Any, **options: Any) -> None:
        LightningModule.optimizer_step(self, *arguments, **options)

    def backward(self, *_: Any, **__: Any) -> None:
        pass

    def validation_step(self, batch: Any, batch_idx: int) -> None:
        """The solver has no other cells than its own, so this repeats the last block's loss."""
        if self.run.records:
            logs.log_exactly(self, logs.loss_scalars(self.run.records[-1].terms, "val", "loss"))
            logs.place(self, self.run.logged_steps)
