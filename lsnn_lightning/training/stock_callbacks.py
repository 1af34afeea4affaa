"""Lightning's own callbacks in a run of many blocks: which are refused, and what the others need."""

import warnings
from pathlib import Path
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch import callbacks as stock

from lsnn_lightning.errors import InputError
from lsnn_lightning.training.early_stopping import WITHIN_BLOCK

# By name, since not every release of Lightning has them all.
FULL_BATCH = "every step takes all of a block's cells"
OWN_WEIGHTS = "each block has a network of its own, and keeps its best iterate"
SENSELESS = {
    "BatchSizeFinder": FULL_BATCH,
    "GradientAccumulationScheduler": FULL_BATCH,
    "ThroughputMonitor": f"{FULL_BATCH}; see the tags under work/",
    "LearningRateFinder": "each block has an optimiser of its own; set solver.rate",
    "SpikeDetection": "the loss jumps at the start of every block",
    "OnExceptionCheckpoint": "a run with a folder saves itself, and continues with --resume",
    "BasePredictionWriter": "a run predicts nothing; use `lsnn export`",
    **dict.fromkeys(
        ("StochasticWeightAveraging", "WeightAveraging", "ModelPruning", "BaseFinetuning"), OWN_WEIGHTS
    ),
}
NEED_LOGGER = (stock.LearningRateMonitor, stock.DeviceStatsMonitor)


def check_callbacks(trainer: Trainer, logged: bool) -> None:
    """Refuse those that cannot make sense. `logged` says whether the run will have a logger."""
    for callback in trainer.callbacks:  # type: ignore[attr-defined]
        if reason := _objection(callback, trainer, logged):
            raise InputError(f"trainer.callbacks: {type(callback).__name__} cannot be used: {reason}")


def place_checkpoints(trainer: Trainer, folder: Path) -> None:
    """A `ModelCheckpoint` that names no folder writes to this one."""
    savers = [saver for saver in trainer.checkpoint_callbacks if isinstance(saver, stock.ModelCheckpoint)]
    if unplaced := [saver for saver in savers if saver.dirpath is None]:
        for saver in unplaced:
            saver.dirpath = str(folder.resolve())
        warnings.filterwarnings("ignore", "Checkpoint directory .* is not empty")  # when resumed
    if savers:
        trainer.callbacks.insert(0, _WithoutPaths([saver.state_key for saver in savers]))  # type: ignore[attr-defined]


class _WithoutPaths(Callback):
    """A `ModelCheckpoint` puts the absolute paths of its files into each of them. No run reads those."""

    def __init__(self, keys: list[str]) -> None:
        self.keys = keys

    def on_save_checkpoint(self, trainer: Trainer, pl_module: LightningModule, checkpoint: Any) -> None:
        for key in self.keys:
            checkpoint["callbacks"].pop(key, None)


def monitors_errors(trainer: Trainer) -> bool:
    """Whether a callback waits for errors that have to be measured."""
    return any(map(_monitors_error, trainer.callbacks))  # type: ignore[attr-defined]


def _objection(callback: Callback, trainer: Trainer, logged: bool) -> str:
    for kind in type(callback).__mro__:
        if kind.__module__.startswith("lightning.") and kind.__name__ in SENSELESS:
            return SENSELESS[kind.__name__]
    if isinstance(callback, NEED_LOGGER) and not logged:
        return "the run has no logger; give it a folder or a trainer.logger"
    if isinstance(callback, stock.EarlyStopping) and not (
        callback.monitor.startswith(WITHIN_BLOCK)
        or {callback.stopping_threshold, callback.divergence_threshold} != {None}
    ):
        return (
            "its patience would compare one block with the next. Give it a divergence_threshold, or monitor "
            "train/loss or val/loss, which end a block"
        )
    if _monitors_error(callback) and trainer.world_size > 1:
        return f"only the first process measures {_monitored(callback)}"
    if _monitored(callback).startswith(("test/", "run/")):
        return f"{_monitored(callback)} is not logged while a run goes on"
    return ""


def _monitored(callback: Callback) -> str:
    monitors = stock.EarlyStopping, stock.ModelCheckpoint
    return (callback.monitor or "") if isinstance(callback, monitors) else ""


def _monitors_error(callback: Callback) -> bool:
    return _monitored(callback).startswith("error/") and _monitored(callback) != "error/estimate"
