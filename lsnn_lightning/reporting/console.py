"""The callback that prints a run's progress, and its closing table."""

import time
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer

from lsnn_lightning.io.terminal import show
from lsnn_lightning.reporting.callbacks import Reporter
from lsnn_lightning.reporting.progress import Progress, columns_taken, terminal_width
from lsnn_lightning.reporting.table import closing_table
from lsnn_lightning.solution import Solution
from lsnn_lightning.training.record import AttemptInfo, BlockRecord


class Console(Callback):
    """Shows a progress bar while the run goes on, and at its end the table of the `reporter`."""

    def __init__(self, reporter: Reporter) -> None:
        self.reporter, self.run = reporter, reporter.run
        self._progress: Progress | None = None
        self._start = time.monotonic()  # a solver may work for some time before its first block

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self.reporter.active:
            with self.reporter.guard("print"):
                show(columns_taken(self.reporter.audit.problem))

    def on_block_start(self, trainer: Trainer, info: AttemptInfo) -> None:
        if self.reporter.active:
            with self.reporter.guard("print"):
                self._progress = self._progress or Progress(self.run.progress, self._start)
                # Nested blocks all start at 0, and the solution's end tells how far the others have come.
                share = (info.span[1] - self.run.solution.t_end) / self.reporter.audit.problem.t_end
                self._progress.start(info, self.run.steps, share)
                self.reporter.audit.announce = self._announce

    def on_block_progress(self, trainer: Trainer) -> None:
        if self._progress:
            with self.reporter.guard("print"):
                self._progress.work(self.run.progress)

    def on_handover(self, trainer: Trainer, text: str) -> None:
        """The mesh starts afresh, and so does the bar."""
        if self._progress:
            with self.reporter.guard("print"):
                self._progress.close()
                show([text])
                self._progress = Progress(self.run.progress, self._start)

    def on_train_batch_end(self, trainer: Trainer, *_: Any, **__: Any) -> None:
        if self._progress:
            with self.reporter.guard("print"):
                self._progress.step(self.run.steps, self.run.loss)

    def on_block_end(self, trainer: Trainer, record: BlockRecord, solution: Solution) -> None:
        if self._progress:
            with self.reporter.guard("print"):
                self._progress.finish(self.reporter.entries[-1], self.run.progress)

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._close()
        if self.reporter.entries:
            with self.reporter.guard("print"):
                show(["", *closing_table(self.reporter.report, terminal_width()).split("\n")])

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        self._close()

    def _announce(self) -> None:
        if self._progress:
            with self.reporter.guard("print"):
                self._progress.wait("comparing with a mesh")

    def _close(self) -> None:
        if self._progress:
            with self.reporter.guard("print"):
                self._progress.close()
