"""What the flux carries along one axis in a step: the MUSCL-Hancock scheme."""

import torch
from torch import Tensor

from lsnn_lightning.equations.queues import has_queue
from lsnn_lightning.solvers.mesh.cells import MeshCells
from lsnn_lightning.solvers.mesh.sides import MeshSide
from lsnn_lightning.solvers.mesh.terms import Terms, solved
from lsnn_lightning.solvers.mesh.waves import ScalarWaves, SystemWaves


def half_rise(behind: Tensor, ahead: Tensor, sharp: bool = True) -> Tensor:
    """From a cell's centre to its upper face, given the differences to its two neighbours.

    No face's value passes a neighbour's. The `sharp` limiter is van Leer's monotonised central one. The
    other is minmod, which smears more, but keeps no shock that should split at an inflection of the flux.
    """
    most, least = behind.minimum(ahead).clamp_(min=0), behind.maximum(ahead).clamp_(max=0)
    return (behind + ahead).mul_(0.25).clamp_(least, most) if sharp else most.add_(least).mul_(0.5)


class Transport:
    """Each cell gets a limited slope. Its two faces' values advance half a step by the cell's own flux, and
    a numerical flux between them and their neighbours' then takes the whole step. That is of second order.

    `waiting` (2, ...) is what the two sides have offered and the cells could not yet take.
    """

    def __init__(self, terms: Terms, cells: MeshCells, sides: tuple[MeshSide, ...]) -> None:
        self.terms, self.law, self.cells, self.sides = terms, terms.law, cells, sides
        self.axis = axis = sides[0].side.axis
        self.dim, self.count, self.widths = axis + 1, cells.shape[axis], cells.widths[axis]
        self.waves = (ScalarWaves if terms.count == 1 else SystemWaves)(terms, cells, axis)
        self._is_fed = any(side.side.feeds(name) for side in sides for name in self.law.fields)
        ends = torch.zeros_like(cells.edges[axis])
        ends[0], ends[-1] = 1, -1
        # The area of each face on a side, with the sign of what a flux along the axis brings in there.
        self.inward = ((cells.volumes / self.widths).narrow(axis, 0, 1) * cells.along(axis, ends)).flatten()
        self._signs = cells.volumes.new_tensor([-1, 1]).view(2, *[1] * self.law.dim)

    def share_flows(self, u: Tensor) -> None:
        """At the start of a step: how much of each side's flow transport will bring."""
        for side in self.sides:
            if side.feeds is not None:
                z = side.inner(self.waves.z[side.side.end][None])[0]
                side.carried = self.terms.flux(side.inner(u), self.axis, z)

    def padded(self, u: Tensor, t: float) -> Tensor:
        before, after = self._outer(u, u, t)
        return torch.cat([before, u, after], self.dim)

    def flux(
        self, padded: Tensor, t: float, dt: float, flat: Tensor | None, waiting: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The mean flux through each face from t to t + dt, and what then waits. `flat` cells stay flat."""
        terms, dim, count, waves, middle = self.terms, self.dim, self.count, self.waves, t + dt / 2
        terms.charge(padded)
        steps, u = padded.diff(dim=dim), padded.narrow(dim, 1, count)
        rise = half_rise(steps.narrow(dim, 0, count), steps.narrow(dim, 1, count), waves.convex)
        if flat is not None:
            rise.masked_fill_(flat, 0)
        faces = torch.addcmul(u[:, None], rise[:, None], self._signs)
        if waves.timed:
            waves.z[..., -1] = middle
        f = terms.flux(faces, self.axis, waves.z)
        gain = solved(
            terms.stored_slope(u, self.cells.centres), (f[:, 0] - f[:, 1]).mul_(dt / 2 / self.widths)
        )
        if flat is not None:
            gain.masked_fill_(flat, 0)
        lows, highs = faces.add_(gain[:, None]).unbind(1)
        before, after = self._outer(lows, highs, middle)
        flux = waves.flux(torch.cat([before, highs], dim), torch.cat([lows, after], dim), middle)
        waiting = waiting.clone() if self._is_fed else waiting
        for side, beside, queue in zip(self.sides, (lows, highs), waiting, strict=True):
            if side.side.sets_flux:
                face = side.inner(flux)
                face.copy_(self._passing(side, face, side.inner(beside), middle, dt, queue))
        return flux, waiting

    def _outer(self, lows: Tensor, highs: Tensor, t: float) -> tuple[Tensor, Tensor]:
        """The states beyond the two sides, from those at the cells' lower and upper faces."""
        lower, upper = self.sides
        first, last = lower.inner(lows), upper.inner(highs)
        return (
            (last, first) if self.law.periodic(self.axis) else (lower.outer(first, t), upper.outer(last, t))
        )

    def _passing(
        self, side: MeshSide, offered: Tensor, inner: Tensor, t: float, dt: float, queue: Tensor
    ) -> Tensor:
        """Of the flow of a field that does not diffuse, some may have to wait."""
        if not has_queue(self.law, side.side):
            passing = side.passing(offered, inner, t)
            return passing if side.feeds is None else torch.where(side.feeds, side.carried, passing)
        outward = side.side.outward
        wanted = side.offer(offered, inner, t, dt) - outward * queue / dt
        passing = wanted.clamp(*side.possible(inner, t))
        queue.copy_(outward * (passing - wanted) * dt)
        return passing
