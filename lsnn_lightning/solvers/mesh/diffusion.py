"""What diffuses through the faces."""

import torch
from torch import Tensor

from lsnn_lightning.solvers.mesh.cells import MeshCells
from lsnn_lightning.solvers.mesh.linear import Laplacian
from lsnn_lightning.solvers.mesh.sides import MeshSide
from lsnn_lightning.solvers.mesh.terms import Terms, functions


class Diffusion:
    """The flux −D ∇u between the centres of two cells, and between a cell and a side that holds its value.

    The two half cells are resistances in series, each with the D of its own side of the face, so a jump of D
    there is exact. Each D is a mean over the states between the two cells', by Simpson's rule. A front thus
    also moves into states at which D vanishes.
    """

    def __init__(self, terms: Terms, cells: MeshCells, sides: list[tuple[MeshSide, ...]]) -> None:
        self.terms, self.cells, self.sides, law = terms, cells, sides, terms.law
        given = functions(law.diffusions)
        self.of_state = any(each.depends_on(name) for each in given for name in law.variables)
        self._fixed = not (self.of_state or any(each.depends_on("t") for each in given))
        self._z = [cells.inside_faces(axis) for axis in range(law.dim)]
        self._laplacian: Laplacian | None = None

    def linearised(self, u: Tensor, t: float) -> tuple[list[Tensor], Laplacian]:
        """The fluxes across each axis, and how they change with u while D stays as it is."""
        if self._laplacian is None or not self._fixed:
            conductances = [self._conductances(u, axis, t) for axis in range(len(self.sides))]
            self._laplacian = Laplacian(self.terms, self.cells, conductances)
        fluxes = self._laplacian.fluxes(u)
        for pair, flux, conductance in zip(self.sides, fluxes, self._laplacian.conductances, strict=True):
            for side in pair:
                if side.holds is not None:
                    value = self._on_side(side, u, t)
                    side.inner(flux).addcmul_(side.inner(conductance), value, value=-side.side.outward)
                if side.feeds is not None:
                    face = side.inner(flux)
                    flow = side.passing(face, side.inner(u), t) - side.carried
                    face.copy_(flow.where(side.feeds, face))
        return fluxes, self._laplacian

    def _on_side(self, side: MeshSide, u: Tensor, t: float) -> Tensor:
        """The state on the side itself, which at a wall is half way to its mirror image."""
        if self.terms.law.periodic(side.side.axis):
            return u.narrow(side.dim, side.side.end - 1, 1)
        outer = side.outer(inner := side.inner(u), t)
        return outer.lerp(inner, 0.5) if side.side.closed else outer

    def _conductances(self, u: Tensor, axis: int, t: float) -> Tensor:
        dim, count, z = axis + 1, self.cells.shape[axis], self._z[axis]
        first, last = (self._on_side(side, u, t) for side in self.sides[axis])
        padded = torch.cat([first, u, last], dim)
        neighbours = torch.stack([padded.narrow(dim, 0, count), padded.narrow(dim, 2, count)], 1)
        own = u[:, None].expand_as(neighbours)
        z[..., -1] = t
        values = self.terms.diffusion(torch.stack([own, own.lerp(neighbours, 0.5), neighbours], 1), axis, z)
        self.terms.charge(u)
        mean = (values.sum(1) + 3 * values[:, 1]).clamp_(min=0) / 6
        lows, highs = (self.cells.widths[axis] / 2 / mean).unbind(1)
        lower, upper = self.sides[axis]
        if self.terms.law.periodic(axis):
            before, after = upper.inner(highs), lower.inner(lows)
        else:
            shut = torch.full_like(lower.inner(lows), torch.inf)
            before, after = (
                shut if side.holds is None else shut.masked_fill(side.holds, 0) for side in (lower, upper)
            )
        return 1 / (torch.cat([before, highs], dim) + torch.cat([lows, after], dim))
