"""A sweep's file, or one of PDEBench's, served to a Trainer."""

import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import torch
from lightning.pytorch import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from lsnn_lightning.errors import InputError, brief
from lsnn_lightning.io import layout
from lsnn_lightning.sweeps.store import usable, value_sets

STAGES = ("train", "val", "test")


class Samples(Dataset[tuple[Tensor, Tensor]]):
    """Some `indices` of a file, each read when it is asked for. `sets` hold the values."""

    def __init__(self, path: Path, sets: Sequence[str], indices: np.ndarray) -> None:
        self.path, self.sets, self.indices = path, sets, indices

    def __len__(self) -> int:
        return len(self.indices)

    def __getitem__(self, position: int) -> tuple[Tensor, Tensor]:
        return self.__getitems__([position])[0]

    def __getitems__(self, positions: Sequence[int]) -> list[tuple[Tensor, Tensor]]:
        """A batch. The file is never left open, so forks and pickles of this are safe."""
        with h5py.File(self.path) as file:
            samples = [self._read(file, index) for index in self.indices[list(positions)]]
        return [(values[0], values) for values in samples]

    def _read(self, file: h5py.File, index: int) -> Tensor:
        if "t-coordinate" in file:
            values = np.stack([file[name][index] for name in self.sets], -1)
        else:
            values = file[self.sets[index]][:]
        return torch.from_numpy(values).float().squeeze(-1)


class SweepDataModule(LightningDataModule):
    """Serves (initial values, all values): (batch, *cells) and (batch, times, *cells), in float32.

    A system has its `fields` along a last axis. Samples that failed or missed their tolerance are left out.
    `coordinates` has "t", "x" and any further axes, `parameters` the swept ones of every sample by its index,
    and `indices` the samples of "train", "val" and "test".

    Args:
        path: A sweep's folder or its file, or one of PDEBench's 1D files.
        batch_size: Samples in a batch, on each process.
        split: The shares of the samples for training, validation and testing, in the file's order.
        num_workers: Processes that read for each loader.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        batch_size: int = 32,
        split: Sequence[float] = (0.8, 0.1, 0.1),
        num_workers: int = 0,
    ) -> None:
        super().__init__()
        if len(split) != len(STAGES) or min(split) < 0 or not math.isclose(sum(split), 1):
            raise InputError(f"split: expected three shares that add up to 1, got {brief(split)}")
        self.path, self.batch_size, self.num_workers = (
            _file_in(Path(path).expanduser()),
            batch_size,
            num_workers,
        )
        with h5py.File(self.path) as file:
            try:
                good = self._look_at(file)
            except (KeyError, IndexError, ValueError) as error:
                raise InputError(
                    f"{self.path}: is neither a sweep's file nor one of PDEBench's 1D files"
                ) from error
        if not good.any():
            raise InputError(f"{self.path}: no sample has met its tolerance")
        cuts = np.round(np.cumsum(split[:-1]) * good.sum()).astype(int)
        self.indices = dict(zip(STAGES, np.split(np.flatnonzero(good), cuts), strict=True))

    def _look_at(self, file: h5py.File) -> np.ndarray:
        """Which samples may be served."""
        self.parameters = {name: values[:] for name, values in file.get("parameters", {}).items()}
        if "t-coordinate" not in file:  # PDEBench's sorption has a group for each sample
            self._sets, self.fields = [f"{name}/data" for name in sorted(file)], ("u",)
            self.coordinates = {axis: torch.from_numpy(file[min(file)]["grid"][axis][:]) for axis in "tx"}
            return np.ones(len(file), bool)
        found = [name for name, each in file.items() if getattr(each, "ndim", 0) > 2]
        self.fields = tuple(file.attrs.get("fields", ["u"] if found == ["tensor"] else found))
        self._sets = value_sets(self.fields)
        count, *shape = file[self._sets[0]].shape
        # PDEBench lists one time too many.
        axes = {axis: file[f"{axis}-coordinate"][:n] for axis, n in zip("txyz", shape, strict=False)}
        self.coordinates = {axis: torch.from_numpy(values) for axis, values in axes.items()}
        return usable(file) if "cause" in file else np.ones(count, bool)

    def dataset(self, stage: str) -> Samples:
        return Samples(self.path, self._sets, self.indices[stage])

    def train_dataloader(self) -> DataLoader[Any]:
        return self._loader("train")

    def val_dataloader(self) -> DataLoader[Any]:
        return self._loader("val")

    def test_dataloader(self) -> DataLoader[Any]:
        return self._loader("test")

    def _loader(self, stage: str) -> DataLoader[Any]:
        samples = self.dataset(stage)
        shuffle = stage == "train" and len(samples) > 0
        return DataLoader(samples, self.batch_size, shuffle=shuffle, num_workers=self.num_workers)


def _file_in(path: Path) -> Path:
    file = path / layout.SWEEP_FILE if path.is_dir() else path
    if not file.exists() and file.with_name(layout.OPEN_SWEEP_FILE).exists():
        raise InputError(f"{path}: this sweep is unfinished; continue it with --resume")
    if not h5py.is_hdf5(file):
        raise InputError(f"{file}: {'is not an HDF5 file' if file.exists() else 'no such file'}")
    return file.absolute()
