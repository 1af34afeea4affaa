"""The measurements, as Lightning data."""

from collections.abc import Iterator, Sequence

import torch
from lightning.pytorch import LightningDataModule

from lsnn_lightning.calibration.measurements import Measurements

DataFiles = tuple[Measurements, ...]


class MeasurementDataModule(LightningDataModule):
    """An epoch is one batch of all the files, since a solve gives every reading at once."""

    def __init__(self, data: Sequence[Measurements]) -> None:
        super().__init__()
        self.data = tuple(data)

    def __iter__(self) -> Iterator[DataFiles]:
        return iter([self.data])

    def __len__(self) -> int:
        return 1

    def train_dataloader(self) -> "MeasurementDataModule":
        return self

    def transfer_batch_to_device(
        self, batch: DataFiles, device: torch.device, dataloader_idx: int
    ) -> DataFiles:
        return batch
