"""Lightning's `EarlyStopping` in a run of many blocks."""

import sys
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks.early_stopping import EarlyStopping, EarlyStoppingReason

from lsnn_lightning.errors import InputError, suggest
from lsnn_lightning.training.module import BlockModule

WITHIN_BLOCK = ("train/", "val/")
ENDS_BLOCK = (EarlyStoppingReason.PATIENCE_EXHAUSTED, EarlyStoppingReason.STOPPING_THRESHOLD)


class BlockwiseStopping(Callback):
    """Stands in for a `stopper`, and asks it at the right times.

    A monitor under train/ or val/ is followed afresh in each attempt. The patience or the stopping threshold
    ends that attempt, and divergence the run. Any other monitor is read after each block, and a threshold
    ends the run; the patience is off, since it would compare one block with the next.
    """

    def __init__(self, stopper: EarlyStopping, trainer: Trainer, module: BlockModule) -> None:
        stopper.setup(trainer, module, "fit")
        self.stopper, self.module, self.monitor = stopper, module, stopper.monitor
        # A mesh may measure errors only after the last block.
        self._strict, stopper.strict = stopper.strict and not self.monitor.startswith("error/"), False
        if not self.monitor.startswith(WITHIN_BLOCK):
            stopper.patience = sys.maxsize
        self._fresh = stopper.state_dict()

    def restart(self, state: dict[str, Any] | None = None) -> None:
        """For a new attempt, or for one that is resumed with the stopper's `state`."""
        if self.monitor.startswith(WITHIN_BLOCK):
            self.stopper.load_state_dict((state or self._fresh) | {"patience": self.stopper.patience})

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        checks = trainer.val_check_batch if trainer.enable_validation else None
        every = checks if checks and checks < trainer.num_training_batches else trainer.log_every_n_steps  # type: ignore[attr-defined]
        due = self.module.steps % max(every, 1) == 0 or self.module.outcome
        if self.monitor.startswith("train/") and due:
            self._ask(trainer)

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self.monitor.startswith("val/") and trainer.state.fn == "fit" and not trainer.sanity_checking:
            self._ask(trainer)

    def on_block_end(self, trainer: Trainer, *_: Any) -> None:
        if not self.monitor.startswith(WITHIN_BLOCK):
            self._ask(trainer)

    def _ask(self, trainer: Trainer) -> None:
        stopper, known, stopping = self.stopper, trainer.callback_metrics, trainer.should_stop
        if self._strict and known and self.monitor not in known:  # a solver may stop before its first block
            raise InputError(
                f"trainer.callbacks: this run does not log {self.monitor!r}. {suggest(self.monitor, known)}"
            )
        # It acts in one of these two hooks, and sets should_stop.
        trainer.should_stop = False
        stopper.on_validation_end(trainer, self.module)
        stopper.on_train_epoch_end(trainer, self.module)
        if trainer.should_stop and self.monitor.startswith(WITHIN_BLOCK):
            reason = stopper.stopping_reason
            trainer.should_stop = reason not in (*ENDS_BLOCK, EarlyStoppingReason.NOT_STOPPED)
            self.module.stop_early()
        trainer.should_stop |= stopping
