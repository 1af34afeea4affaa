"""The cells of the block at hand, as Lightning data."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from lightning.pytorch import LightningDataModule

from lsnn_lightning.errors import InputError
from lsnn_lightning.mesh.cells import Cells
from lsnn_lightning.mesh.grid import Grid
from lsnn_lightning.processes import ProcessGroup
from lsnn_lightning.training.launch import process_group
from lsnn_lightning.training.module import BlockModule

ENDLESS = 2**31 - 1


class BlockDataModule(LightningDataModule):
    """Serves this process's share of the grids' cells, with their centroids, faces and boundary edges.

    Training is full-batch, so every batch of a round is the same `Cells`, built once and already on the
    device. No sampler is involved: it would pad and shuffle. `grids` may be replaced between epochs.

    Validation gets other cells of the same boxes, and prediction these. Testing needs a `reference`, which is
    called as a solution is, with tensors on the CPU.
    """

    def __init__(self, grids: Sequence[Grid] = (), reference: Callable[..., Any] | None = None) -> None:
        super().__init__()
        self.grids, self.reference = tuple(grids), reference

    def __iter__(self) -> Iterator[Cells]:
        """One batch for each step of the attempt at hand."""
        first, module = self._cells(self.grids), self._module
        while module is None or module.outcome is None:
            yield module.next_cells(first) if module else first

    def __len__(self) -> int:
        """With a length, Lightning fetches no batch ahead of its step."""
        attempt = self._module and self._module.attempt
        return max(attempt.budget, 1) if attempt else ENDLESS

    @property
    def _module(self) -> BlockModule | None:
        module = self.trainer and self.trainer.lightning_module
        return module if isinstance(module, BlockModule) else None

    def train_dataloader(self) -> "BlockDataModule":
        return self

    def val_dataloader(self) -> "OneBatch":
        return OneBatch(lambda: self._cells([grid.staggered() for grid in self.grids]))

    def test_dataloader(self) -> "OneBatch":
        if self.reference is None:
            raise InputError(
                "reference: errors need one, as in BlockDataModule(grids, reference=lambda x, t: ...)"
            )
        return OneBatch(lambda: self.reference)

    def predict_dataloader(self) -> "OneBatch":
        return OneBatch(lambda: self._cells(self.grids))

    def transfer_batch_to_device(self, batch: Any, device: torch.device, dataloader_idx: int) -> Any:
        return batch

    def _cells(self, grids: Sequence[Grid]) -> Cells:
        processes = process_group(self.trainer) if self.trainer else ProcessGroup()
        dtype = torch.float64 if self.trainer and self.trainer.precision == "64-true" else None
        return Cells(tuple(grids), processes.rank, processes.world, dtype).to(processes.device)


class OneBatch:
    """Makes its batch anew for each pass, since the block may have changed."""

    def __init__(self, make: Callable[[], object]) -> None:
        self.make = make

    def __len__(self) -> int:
        return 1

    def __iter__(self) -> Iterator[object]:
        with torch.inference_mode(False):  # a flux's slope may need autograd
            return iter([self.make()])
