"""A block of the mesh's solution, as a function of space and time."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from lsnn_lightning.network.registry import loadable
from lsnn_lightning.network.tracking import FiniteVolumes
from lsnn_lightning.solvers.mesh.cells import MeshCells
from lsnn_lightning.solvers.mesh.history import Kept, dtype_for
from lsnn_lightning.solvers.mesh.transport import half_rise


@loadable
class MeshValues(nn.Module, FiniteVolumes):
    """In each cell, its mean and a limited slope along each axis. Between two `times`, a straight line.

    So a cell's integral is exactly its mean, and no value, even in a corner, passes the neighbours' means.
    `u` is (times, m, *shape). In 1D `supplied` (times, m, faces) is what has entered left of each face, or of
    the first alone where that holds for all.
    """

    supplied: Tensor
    edges: Tensor

    def __init__(self, steps: int, fields: int, shape: list[int], periodic: list[bool], faces: int) -> None:
        super().__init__()
        self.shape, self.periodic = list(shape), list(periodic)
        self.register_buffer("times", torch.empty(steps, dtype=torch.float64))
        self.register_buffer("edges", torch.empty(sum(shape) + len(shape), dtype=torch.float64))
        self.register_buffer("supplied", torch.empty(steps, fields, faces, dtype=torch.float64))
        self.register_buffer("entered", torch.empty(steps, fields, dtype=torch.float64))
        self.register_buffer("u", torch.empty(steps, fields, *shape, dtype=dtype_for(shape)))

    @classmethod
    def of(cls, steps: Sequence[Kept], cells: MeshCells) -> "MeshValues":
        (fields, *shape), (times, u, passed, entered, _) = steps[0].u.shape, zip(*steps, strict=True)
        periodic = [cells.law.periodic(axis) for axis in range(len(shape))]
        values = cls(len(steps), fields, shape, periodic, passed[0].shape[1])
        values.times.copy_(values.times.new_tensor(times))
        values.edges.copy_(torch.cat(cells.edges))
        torch.stack(u, out=values.u)
        torch.stack(entered, out=values.entered).sub_(entered[0])
        supplied = torch.stack(passed, out=values.supplied)
        if supplied.shape[2] > 1:
            supplied[..., 1:] += (values.u * values.edges.diff()).cumsum(2)
        supplied -= supplied[0].clone()
        return values

    def arguments(self) -> dict[str, Any]:
        steps, fields, faces = self.supplied.shape
        return {
            "steps": steps,
            "fields": fields,
            "shape": self.shape,
            "periodic": self.periodic,
            "faces": faces,
        }

    def forward(self, z: Tensor) -> Tensor:
        *places, t = z.double().unbind(-1)
        cells, offsets, _ = zip(*(self._cell(axis, x) for axis, x in enumerate(places)), strict=True)
        steps, share = self._steps(t)
        mean, rises = self._profile(steps, cells)
        values = mean + sum(rise * offset[:, None] for rise, offset in zip(rises, offsets, strict=True))
        return values[0].lerp(values[1], share).to(z)

    def by_axis(self) -> Sequence[Tensor]:
        """The faces along each axis."""
        return self.edges.split([count + 1 for count in self.shape])

    def on_lattice(self, step: int, lines: Sequence[Tensor]) -> Tensor:
        """Nearly the same values (m, ...) at one kept step, at far less cost: each axis is taken in turn."""
        u = self.u[step]
        for axis, line in enumerate(lines):
            (cell, offset, _), dim = self._cell(axis, line), axis + 1
            ends = [u.narrow(dim, end, 1) for end in ((-1, 0) if self.periodic[axis] else (0, -1))]
            steps, count = u.diff(dim=dim, prepend=ends[0], append=ends[1]), u.shape[dim]
            rise = half_rise(steps.narrow(dim, 0, count), steps.narrow(dim, 1, count))
            offset = offset.to(u).view(-1, *[1] * (len(lines) - dim))
            u = u.index_select(dim, cell).addcmul_(rise.index_select(dim, cell), offset)
        return u

    def mass(self, x: Tensor, t: Tensor, clamp: tuple[float, float] | None = None) -> Tensor:
        (cell, offset, width), (steps, share) = self._cell(0, x), self._steps(t)
        mean, (rise,) = self._profile(steps, [cell])
        offset, width = offset[:, None], width[:, None]
        used, index = steps.unique(return_inverse=True)
        upto = (self.u[used] * self.edges.diff()).cumsum(2)[index, :, cell]
        masses = upto + width * (mean * (offset - 1) / 2 + rise * (offset**2 - 1) / 4)
        return masses[0].lerp(masses[1], share)

    def supply(self, x: Tensor, t: Tensor) -> Tensor:
        (cell, offset, _), (steps, share) = self._cell(0, x), self._steps(t)
        last = self.supplied.shape[2] - 1
        lower, upper = (self.supplied[steps, :, (cell + end).clamp(max=last)] for end in (0, 1))
        supplied = lower.lerp(upper, (offset[:, None] + 1) / 2)
        return supplied[0].lerp(supplied[1], share)

    def _cell(self, axis: int, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The cell of each place, where in it that lies from −1 to 1, and the cell's width."""
        edges = self.by_axis()[axis]
        cell = (torch.bucketize(x.detach().contiguous(), edges, right=True) - 1).clamp(
            0, self.shape[axis] - 1
        )
        width = edges[cell + 1] - edges[cell]
        return cell, 2 * (x - edges[cell]) / width - 1, width

    def _steps(self, t: Tensor) -> tuple[Tensor, Tensor]:
        """The kept steps (2, N) before and after each time, and the share (N, 1) of the way between them."""
        after = torch.bucketize(t.detach().contiguous(), self.times).clamp(1, len(self.times) - 1)
        share = (t - self.times[after - 1]) / (self.times[after] - self.times[after - 1])
        return torch.stack([after - 1, after]), share[:, None]

    def _within(self, axis: int, cell: Tensor) -> Tensor:
        """An index beyond the mesh wraps round, or else is that of the last cell."""
        count = self.shape[axis]
        return cell % count if self.periodic[axis] else cell.clamp(0, count - 1)

    def _profile(self, steps: Tensor, cells: Sequence[Tensor]) -> tuple[Tensor, list[Tensor]]:
        """The means (2, N, m), and for each axis the rise from there to the upper face."""
        by_cell = self.u.movedim(1, -1)
        mean, rises = by_cell[(steps, *cells)].double(), []
        least = most = mean
        for axis in range(len(self.shape)):
            beside = [self._within(axis, cells[axis] + shift) for shift in (-1, 1)]
            before, after = (by_cell[(steps, *cells[:axis], each, *cells[axis + 1 :])] for each in beside)
            rises.append(half_rise(mean - before, after - mean))
            least, most = least.minimum(before.minimum(after)), most.maximum(before.maximum(after))
        if len(rises) == 1:
            return mean, rises
        # The neighbours across the highest and the lowest corner count too, or in 3D a plane would be cut.
        fields = torch.arange(mean.shape[-1], device=mean.device)
        for way in (-1, 1):
            across = [
                self._within(i, cells[i][:, None] + way * rise.sign().long()) for i, rise in enumerate(rises)
            ]
            diagonal = by_cell[(steps[..., None], *across, fields)]
            least, most = least.minimum(diagonal), most.maximum(diagonal)
        corner = torch.stack(rises).abs().sum(0).clamp(min=1e-300)
        share = ((most - mean).minimum(mean - least) / corner).clamp(max=1)
        return mean, [share * rise for rise in rises]
