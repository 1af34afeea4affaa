"""Saving a calibration as it goes, and taking it up again."""

import time
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer

from lsnn_lightning.calibration.module import CalibrationModule
from lsnn_lightning.calibration.study import Study
from lsnn_lightning.errors import InputError
from lsnn_lightning.io import storage
from lsnn_lightning.io.layout import CALIBRATION_CONFIG_FILE
from lsnn_lightning.runs.folder import RunFolder
from lsnn_lightning.runs.spec import RunSpec

KIND = "calibration"
SAVE_SECONDS = 2.0  # a save waits for the disk, which can take as long as a small step


class CalibrationCheckpointer(Callback):
    """Continues what `folder` holds, and saves the module's state there. Only the first process has one.

    A folder that holds anything else is refused as this is made, and left as it was.
    """

    def __init__(self, module: CalibrationModule, spec: RunSpec, folder: RunFolder | None) -> None:
        self.module, self.spec, self.folder = module, spec, folder
        self.identity = module.study.identity() | {"seed_everything": str(spec.seed)}
        self._state = read_state(folder, self.identity) if folder else None
        self._saved = time.monotonic()

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if state := trainer.strategy.broadcast(self._state):
            self.module.load_state_dict(state)
        self._save()
        if self.folder:
            describe(self.folder, self.spec, self.module.study)

    def on_train_batch_end(self, trainer: Trainer, *_: Any, **__: Any) -> None:
        if time.monotonic() - self._saved >= SAVE_SECONDS:
            self._save()

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._save()

    def _save(self) -> None:
        if self.folder:
            save_state(self.folder, self.identity, dict(self.module.state_dict()))
        self._saved = time.monotonic()


def save_state(folder: RunFolder, identity: dict[str, str], state: dict[str, Any]) -> None:
    storage.write(folder.calibration_file, KIND, {"identity": identity, "state": state})


def read_state(folder: RunFolder, identity: dict[str, str]) -> dict[str, Any] | None:
    """That of the calibration in a folder, if it has one. One of another `identity` is refused."""
    if not folder.calibration_file.exists():
        if folder.identity():
            raise InputError(f"out: {folder.path} holds a run that is no calibration; choose a new folder")
        return None
    try:
        saved = storage.read(folder.calibration_file, KIND)
    except storage.DamagedFileError as error:
        raise InputError(f"resume: {error}; choose a new folder") from None
    for key in identity | saved["identity"]:
        if identity.get(key) != saved["identity"].get(key):
            raise InputError(
                f"{key}: differs from the run in {folder.path}. Put it back, or choose a new folder."
            )
    return saved["state"]


def describe(folder: RunFolder, spec: RunSpec, study: Study) -> None:
    """Write a config, with its tables and data, that repeats the calibration anywhere."""
    (problem, tables), (section, data) = spec.problem.portable(), study.portable()
    config = spec.saved_config(problem, section)
    for name, content in (tables | data | {CALIBRATION_CONFIG_FILE: config}).items():
        storage.write_atomically(folder.path / name, content)
