"""The interior residual where the flux varies in place or time, or a side sets the flux through it."""

from collections.abc import Sequence

import torch
from torch import Tensor

from lsnn_lightning.equations.faces import FaceFlux
from lsnn_lightning.equations.law import Law
from lsnn_lightning.equations.sides import Side
from lsnn_lightning.mesh.grid import Patch, lattice
from lsnn_lightning.residuals.centroids.constants import ON_SIDE
from lsnn_lightning.residuals.centroids.entrance import Entrance
from lsnn_lightning.residuals.centroids.interior import Interior
from lsnn_lightning.residuals.centroids.schemes import Line, Scheme, godunov


class VaryingInterior(Interior):
    """Not in the paper. Each face has one flux, which both its cells use, so r stays in conservation form.

    It is the scheme's, with f frozen at the face's centroid. At a jump in f it is that of demand and supply
    under every scheme, and at a wall or a flow it is the side's own.
    """

    def __init__(
        self,
        law: Law,
        scheme: Scheme,
        patch: Patch,
        lag: float,
        dtype: torch.dtype,
        entrances: Sequence[Entrance] = (),
    ) -> None:
        super().__init__(law, scheme, patch, lag, dtype)
        self._entrances, self._times = {each.side: each for each in entrances}, patch.centres()[-1]
        self._fluxes: list[FaceFlux] = []
        self._walls: list[list[Side]] = []  # by axis, the sides of this patch that set their flux
        for axis in range(law.dim):
            coordinates, edges = list(patch.centres()), patch.edges(axis)
            coordinates[axis] = edges
            if law.flux_varies:  # in the order of a line's values
                z = lattice(coordinates[::-1]).flip(1).view(*map(len, coordinates[::-1]), -1)
                z = z.transpose(0, -2 - axis).flatten(0, -2)
                self._fluxes.append(FaceFlux(law, axis, z, self.steps[axis]))
            gaps = (edges[[0, -1]] - edges.new_tensor(law.spans[axis])).abs() / self.steps[axis]
            self._walls.append(
                [side for side in law.sides[axis] if side.sets_flux and gaps[side.end] < ON_SIDE]
            )

    def faces(self, line: Tensor, axis: int) -> tuple[Tensor, Tensor, list[Tensor]]:
        flux, speeds, weights = self._frozen(line, axis) if self._fluxes else super().faces(line, axis)
        for side in self._walls[axis]:
            closed = torch.zeros_like(flux, dtype=torch.bool)
            closed[-side.end] = True
            weights = [weight.masked_fill(closed, 0) for weight in weights]
            if side not in self._entrances:
                flux = side.flux(flux, None, self.law.scalar.zero_flux(axis)).where(closed, flux)
                continue
            passing, slopes = (each.to(flux) for each in self._entrances[side].at(self._times))
            reach = self.scheme.reach
            inner = -1 - reach if side.end else reach
            flux = (passing + slopes * (line[inner] - line[inner].detach())).where(closed, flux)
            weights[reach - side.end][-side.end] = (slopes / speeds[inner]).where(slopes != 0, 0)
        return flux, speeds, weights

    def _frozen(self, line: Tensor, axis: int) -> tuple[Tensor, Tensor, list[Tensor]]:
        """A centroid has another speed for each face, so the weights take the speeds in."""
        law, faces, reach = self.law, self._fluxes[axis], self.scheme.reach
        count = len(line) - 2 * reach + 1
        stencils = torch.stack([line[k : k + count] for k in range(2 * reach)])
        values, z = stencils.detach().flatten(1), faces.z
        speeds = law.scalar.speed(values, axis, z)
        if self.scheme.faces is godunov:
            flux, slopes = _upwind(faces.frozen.fluxes(*values), speeds)
        else:
            (flux,), weights = self.scheme.faces(Line(law, axis, values, law.flux(values, axis, z), speeds))
            slopes = torch.cat(weights) * speeds
        if faces.jumps is not None:
            at, pair = faces.at_jumps, values[reach - 1 : reach + 1, faces.at_jumps]
            flux[at], beside = _upwind(faces.jumps(*pair), law.scalar.speed(pair, axis, faces.jumps.z))
            slopes[:, at] = torch.nn.functional.pad(beside, (0, 0, reach - 1, reach - 1))
        flux, slopes = flux.view_as(stencils[0]), slopes.view_as(stencils)
        if stencils.requires_grad:
            flux = flux + (slopes * (stencils - stencils.detach())).sum(0)
        return flux, torch.ones_like(line), list(slopes)


def _upwind(fluxes: Tensor, speeds: Tensor) -> tuple[Tensor, Tensor]:
    """A monotone flux F and its slopes (2, N), from F, f(left) and f(right) (3, N) and the two speeds."""
    inward = torch.stack([speeds[0].clamp(min=0), speeds[1].clamp(max=0)])
    return fluxes[0], inward * (fluxes[1:] == fluxes[0])
