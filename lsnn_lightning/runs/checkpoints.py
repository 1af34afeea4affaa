"""Saving a run as it goes, and taking it up again.

Lightning's own checkpoints do not fit: they are restored into a model of fixed shape, and would hold all
the finished blocks every time.
"""

import time
from collections.abc import Callable
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer

from lsnn_lightning.runs.folder import RunFolder
from lsnn_lightning.solution import Solution
from lsnn_lightning.training.record import BlockRecord
from lsnn_lightning.training.run import BlockRun

SAVE_SECONDS = 30.0  # inside a long block; with the step under way, a kill then loses less than a minute


class Checkpointer(Callback):
    """Continues whatever `folder` holds, then saves each finished block and, at intervals, the open one.

    Only the first process has a folder. It sends what it reads to the others, which need no shared disk.
    `describe` writes down what is solved. Like every change to the folder it waits for the run's
    start, so that a run which cannot be continued is left as it was.
    """

    def __init__(
        self,
        run: BlockRun,
        folder: RunFolder | None,
        t_end: float,
        describe: Callable[[RunFolder], None],
    ) -> None:
        self.run, self.folder, self.t_end, self.describe = run, folder, t_end, describe
        self._saved, self._inside_block = time.monotonic(), False

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        blocks, open_block = [], None
        if self.folder:
            blocks, open_block = self.folder.blocks(), self.folder.open_block()
            # Under another end time the open block may be cut differently, so it starts again.
            if open_block and (open_block["index"], open_block["t_end"]) != (len(blocks), self.t_end):
                open_block = None
        self._inside_block = open_block is not None
        self.run.restore(*trainer.strategy.broadcast((blocks, open_block)))

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self.folder:
            self.folder.drop_blocks(len(self.run.records))
            self.describe(self.folder)
            if not self._inside_block:
                self.folder.open_file.unlink(missing_ok=True)

    def on_block_end(self, trainer: Trainer, record: BlockRecord, solution: Solution) -> None:
        if self.folder:
            self.folder.save_block(record.index, self.run.last_block())
            self._saved = time.monotonic()

    def on_train_batch_end(self, trainer: Trainer, *_: Any, **__: Any) -> None:
        if time.monotonic() - self._saved >= SAVE_SECONDS:
            self._save_open_block()

    on_block_progress = on_train_batch_end

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not self.run.finished:
            self._save_open_block()
        elif self.folder:
            self.run.solution.save(self.folder.solution_file)
            self.folder.open_file.unlink(missing_ok=True)

    def _save_open_block(self) -> None:
        if self.folder:
            self.folder.save_open_block({**self.run.open_block(), "t_end": self.t_end})
        self._saved = time.monotonic()
