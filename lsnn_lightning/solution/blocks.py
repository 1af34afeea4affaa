"""A solution's finished blocks, and which of them answers at a point. All is in the solver's units.

`reach` (d + 1, blocks) is the far corner of what is solved after each block, time last. After each block the
blocks so far fill a box, as slabs and nested blocks both do. So a point belongs to the first block after
which that box holds it.
"""

from collections.abc import Iterable, Sequence
from functools import reduce
from typing import Any

import torch
from torch import Tensor, nn

from lsnn_lightning.equations.scaling import Scaling
from lsnn_lightning.mesh.blocks import Box
from lsnn_lightning.network.base import values_at
from lsnn_lightning.network.tracking import FiniteVolumes, TrainedSlabs

CHUNK = 16_384  # points in one network call: the activations then stay in the cache


class FinishedBlock(nn.Module):
    """The solution on some boxes of space-time, from `t_start` to `t_end` in the user's units.

    `network` is any module from points (n, D) to values (n, fields), or (n,) for one field. It need not have
    parameters: a mesh keeps its values in buffers. The block gives (n,) for one field, so that scalar code
    has no axis to strip, and holds the values to the range `clamp`.

    In the view of one field of a system, `network` is still the system's, and `column` is that field's place.

    `queues` has a table of `equations/queues.py` for each flow side of a line.
    """

    def __init__(
        self,
        network: nn.Module,
        boxes: Sequence[Box],
        scaling: Scaling,
        clamp: tuple[float, float] | None,
        column: int | None,
        queues: Sequence[Tensor] = (),
    ) -> None:
        super().__init__()
        self.network: Any = network
        self.boxes = tuple((tuple(map(float, lower)), tuple(map(float, upper))) for lower, upper in boxes)
        self.clamp, self.column = clamp and (float(clamp[0]), float(clamp[1])), column
        self.queues = list(queues)
        times = [corner[-1] * scaling.length[-1] + scaling.origin[-1] for box in self.boxes for corner in box]
        self.t_start, self.t_end = min(times), max(times)

    @property
    def is_mesh(self) -> bool:
        """Whether the mesh solver made it. Its `network` is then no network, but the means over cells."""
        return isinstance(self.network, FiniteVolumes)

    @property
    def is_refined(self) -> bool:
        """Whether it is part of the finest of several whole marches, as of the mesh or the trained knots.

        It then has an estimate and no bound, tracks no shocks, and ends only where its saved part does.
        """
        return isinstance(self.network, FiniteVolumes | TrainedSlabs)

    def forward(self, z: Tensor) -> Tensor:
        values = self.own(values_at(self.network, z))
        return values if self.clamp is None else values.clamp(*self.clamp)

    def own(self, given: Tensor, axes: int = 1) -> Tensor:
        """The block's part of what the network gives. Any axis of fields comes after so many `axes`."""
        if given.ndim == axes:
            return given
        if self.column is not None:
            return given[..., self.column]
        return given[..., 0] if given.shape[-1] == 1 else given  # ONNX cannot squeeze a longer axis


def by_own_block(blocks: Sequence[FinishedBlock], reach: Tensor, z: Tensor) -> Tensor:
    """Values (n,) or (n, fields) at the points z (n, D), of which there is at least one."""
    if len(blocks) == 1 and len(z) <= CHUNK:  # a small call would spend a third of its time on sorting
        return blocks[0](z)
    owners, order = _owners(reach, z).sort(stable=True)
    present, counts = owners.unique_consecutive(return_counts=True)
    groups = zip(present.tolist(), z[order].split(counts.tolist()), strict=True)
    values = torch.cat([blocks[i](chunk) for i, points in groups for chunk in points.split(CHUNK)])
    return torch.empty_like(values).index_copy(0, order, values)


def by_every_block(blocks: Iterable[nn.Module], reach: Tensor, z: Tensor) -> Tensor:
    """The same values with no shape that depends on the data, as tracing needs."""
    owners, values = _owners(reach, z), z.new_zeros(())
    for index, block in enumerate(blocks):
        values = chosen(owners == index, block(z), values)
    return values


def chosen(points: Tensor, values: Tensor, others: Tensor | float) -> Tensor:
    """`values` (n,) or (n, fields) at the `points` (n,) that are True, and `others` at the rest."""
    return torch.where(points[:, None] if values.ndim > 1 else points, values, others)


def _owners(reach: Tensor, z: Tensor) -> Tensor:
    """The index (n,) of the block that holds each point. Any varied parameters stand before time in z."""
    z = torch.cat([z[:, : len(reach) - 1], z[:, -1:]], 1) if z.shape[1] > len(reach) else z
    # A point that lies a rounding past the far corner belongs to the block beside it.
    held = torch.minimum(z.detach(), reach[:, -1]).unbind(1)
    firsts = [torch.bucketize(each.contiguous(), ends) for each, ends in zip(held, reach, strict=True)]
    return reduce(torch.maximum, firsts)
