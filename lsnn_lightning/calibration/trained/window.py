"""The stretch of time on which a block is trained, and the readings in it."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from lsnn_lightning.calibration.measurements import Measurements
from lsnn_lightning.calibration.trained.constants import MARGIN
from lsnn_lightning.equations.law import Law
from lsnn_lightning.mesh.blocks import Block


def with_margins(block: Block, law: Law) -> Block:
    margin = MARGIN * (block.t_end - block.t_start)
    return Block.slab(
        law.lower, law.upper, max(block.t_start - margin, 0.0), min(block.t_end + margin, law.t_end)
    )


class Window:
    """A block with a margin to either side, since readings there tell of its ends.

    By file, `rows` (N,) are the readings in its `slab`, and `held_out` (N,) marks some of those.
    """

    def __init__(
        self, block: Block, law: Law, data: Sequence[Measurements], held_out: Sequence[np.ndarray]
    ) -> None:
        self.slab = slab = with_margins(block, law)
        times = [(each.t / law.scaling.length[-1]).clip(0, law.t_end) for each in data]
        self.rows = [np.flatnonzero((t >= slab.t_start) & (t <= slab.t_end)) for t in times]
        self.held_out = [out[rows] for out, rows in zip(held_out, self.rows, strict=True)]
        # As in a solution, a block has its end, and only the first has its start.
        self._own = [
            (((t > block.t_start) | (block.t_start == 0)) & (t <= block.t_end))[rows]
            for t, rows in zip(times, self.rows, strict=True)
        ]

    @property
    def own_share(self) -> float:
        """Of its readings, those that are not in the margins."""
        return sum(int(own.sum()) for own in self._own) / max(1, sum(map(len, self._own)))

    def of_block(self, by_file: Sequence[Tensor | np.ndarray]) -> list[Tensor]:
        """Of values (N,) for its readings, those that are not in the margins."""
        return [torch.as_tensor(each[own]) for each, own in zip(by_file, self._own, strict=True)]
