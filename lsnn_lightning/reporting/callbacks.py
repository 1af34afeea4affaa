"""The callback that reports on a run. It acts on rank 0 alone, and its failures never stop training.

It keeps nothing in checkpoints: a resumed run measures its restored blocks again.
"""

import itertools
import sys
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer
from tqdm import tqdm

from lsnn_lightning.errors import printable
from lsnn_lightning.io.layout import PICTURE_FILE
from lsnn_lightning.reporting import figures
from lsnn_lightning.reporting.audit import Audit
from lsnn_lightning.reporting.board import Board
from lsnn_lightning.reporting.grader import AbandonedError, Grader
from lsnn_lightning.reporting.inflow import flow_entries
from lsnn_lightning.reporting.report import Report, block_entry, build_report, errors_entry, write_report
from lsnn_lightning.reporting.scalars import error_scalars, run_scalars
from lsnn_lightning.reporting.table import closing_table
from lsnn_lightning.reporting.wording import TRAINED_KNOTS
from lsnn_lightning.solution import Solution
from lsnn_lightning.training.logs import axis_steps, block_scalars, log_at, log_exactly
from lsnn_lightning.training.module import BlockModule
from lsnn_lightning.training.orchestrator import BlockOrchestrator
from lsnn_lightning.training.record import BlockRecord
from lsnn_lightning.training.run import BlockRun

REPORT_SECONDS = 5.0  # between rewrites of report.json, which grows with the blocks
PICTURE_SECONDS = 60.0  # before the first picture of an unfinished run; doubled after each


class Reporter(Callback):
    """Tells of each block in report.json and the picture, and of its errors to the Trainer's loggers.

    It keeps one of `entries` for each finished block, and the `audit` fills in the errors, at once or later.
    Every task runs under `guard`, so that a full disk or a failed reference costs a note and not the run.
    """

    def __init__(
        self,
        run: BlockRun,
        audit: Audit,
        folder: Path | None,
        settings: Mapping[str, Any],
        grader: Grader | None = None,
        findings: Report | None = None,
    ) -> None:
        self.grader, self.findings = grader, findings
        self.run, self.audit, self.folder, self.settings = run, audit, folder, settings
        self.active = False  # on the first process, until the run has ended
        self._failed = False
        self.entries: list[dict[str, Any]] = []
        self._notes: dict[str, str] = {}
        self._board: Board | None = None
        self._steps = [0]  # on the logs' axis: the start, and the end of each block
        self._restored = 0  # blocks, which any logger but the board has had before

    @property
    def report(self) -> Report:
        """What report.json holds."""
        meter, grader = self.audit.meter, self.grader
        # Even after the last block, as the exit status has it.
        stopped = self._failed or self.audit.interrupted() or (grader and grader.pending)
        return build_report(
            self.settings["problem"],
            self.entries,
            solver=self.run.solver_name,
            handover=self.run.handover,
            trained=isinstance(self.run, BlockOrchestrator) or self.run.solver_name == TRAINED_KNOTS,
            finished=self.run.finished and not stopped,
            missed=bool(grader and grader.shortfall),
            tolerance=grader.tolerance if grader else self.run.tolerance,
            grade=grader.grade if grader else None,
            remark=self.run.solution.remark,
            errors=meter.whole_run() if meter and self.audit.measured == len(self.entries) else None,
            flows=flow_entries(self.audit.problem, self.run.solution),
            reference=self.audit.describe(),
            notes=list(self._notes.values()),
            findings=self.findings,
        )

    @contextmanager
    def guard(self, task: str) -> Iterator[None]:
        """Turn a failure into a note in the report and a warning, once for each task."""
        try:
            yield
        except AbandonedError as error:
            self._note(task, f"did not {task}: {error}")
        except Exception as error:
            cause = str(error)
            if isinstance(error, OSError) and error.filename:  # the report must not say where it lies
                cause = f"{Path(str(error.filename)).name}: {error.strerror}"
            self._note(task, f"could not {task}: {type(error).__name__}: {cause}")

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.active = trainer.is_global_zero
        if not self.active:
            return
        self._written_at = self._drawn_at = time.monotonic()
        self._picture_wait, self._restored = PICTURE_SECONDS, len(self.run.records)
        self._board = next((logger for logger in trainer.loggers if isinstance(logger, Board)), None)
        with self.guard("log"):
            if self._board:
                self._board.guard = lambda: self.guard("log")
                ends = itertools.accumulate(axis_steps(record.steps) for record in self.run.records)
                # A block that took no steps may now be measured on another mesh.
                afresh = {end for end, record in zip(ends, self.run.records, strict=True) if not record.steps}
                self._board.open(lambda: self.run.logged_steps, afresh, self.settings)
            for logger in trainer.loggers:
                logger.log_hyperparams(dict(self.settings))
        for record in self.run.records:
            self._add(record)
            with self.guard("log"):
                self._log(trainer, block_scalars(record, self.run.solution), record.index)

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        assert isinstance(pl_module, BlockModule)
        if self.active and pl_module.curves_are_due:
            with self.guard("measure errors"):
                log_at(trainer, self.audit.while_training(pl_module), pl_module.logged_step)

    def on_block_end(self, trainer: Trainer, record: BlockRecord, solution: Solution) -> None:
        if not self.active:
            return
        self._add(record)
        self._measure(trainer, last=False)
        # For callbacks, which cannot be told of a block that is long past.
        if self.entries[-1]["errors"] and trainer.lightning_module.followed:
            scalars = error_scalars(self.entries[-1])
            log_exactly(trainer.lightning_module, scalars, logger=False, rank_zero_only=True)
        if time.monotonic() - self._written_at > REPORT_SECONDS:
            self._write()
        if time.monotonic() - self._drawn_at > self._picture_wait and self.run.progress < 1:
            self._draw()
            self._picture_wait *= 2

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """The last hook in which a signal still reaches the run's own handlers."""
        if self.active and self.entries:
            self._measure(trainer, last=True)
            self._note("grade", self.grader.note if self.grader else "")
            self._draw()
            self._log(trainer, run_scalars(self.report))
        self._close()

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.on_train_end(trainer, pl_module)  # which Lightning leaves out if a limit allows no training

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        self._failed = True
        self._close()

    def _note(self, topic: str, text: str) -> None:
        if text and topic not in self._notes:
            self._notes[topic] = text
            tqdm.write(f"warning: {printable(text)}", file=sys.stderr)  # above any progress bar

    def _add(self, record: BlockRecord) -> None:
        absolute_bound = None
        if record.bound is not None:
            with self.guard("read the bound"):
                absolute_bound = float(self.run.solution.bound(record.span[1]))
        self.entries.append(block_entry(record, absolute_bound))
        self._steps.append(self._steps[-1] + axis_steps(record.steps))

    def _measure(self, trainer: Trainer, last: bool) -> None:
        with self.guard("measure errors"):
            for index, errors in self.audit.catch_up(self.run.records, self.run.solution, last):
                self.entries[index] |= errors_entry(errors)
                self._log(trainer, error_scalars(self.entries[index]), index)
        if self.audit.meter:
            self._note("bound", self.audit.meter.contradiction)

    def _log(self, trainer: Trainer, scalars: Mapping[str, float], index: int | None = None) -> None:
        """At the end of the block with this index, or of the run. `self.log` cannot go back to a step."""
        step = self._steps[-1 if index is None else index + 1]
        with self.guard("log"):
            for logger in trainer.loggers if scalars else ():
                if index is None or index >= self._restored or logger is self._board:
                    logger.log_metrics(dict(scalars), step)

    def _write(self) -> None:
        if self.folder:
            with self.guard("write the report"):
                write_report(self.report, self.folder)
        self._written_at = time.monotonic()

    def _draw(self) -> None:
        if self.folder:
            with self.guard("draw the picture"):
                solution, reference, law = self.audit.for_picture(self.run.solution)
                figure = figures.overview(solution, reference, report=self.report, law=law)
                pixels = figures.save(figure, self.folder / PICTURE_FILE)
                if self._board:
                    self._board.picture("solution", pixels, self._steps[-1])
        self._drawn_at = time.monotonic()

    def _close(self) -> None:
        if not self.active:
            return
        board, self._board, self.active = self._board, None, False
        if board:
            with self.guard("log"):
                if self.entries:
                    board.table("report", closing_table(self.report), self._steps[-1])
                board.experiment.flush()
        self._write()
