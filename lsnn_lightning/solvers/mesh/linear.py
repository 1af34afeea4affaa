"""The linear systems of an implicit stage: B x − a div(D ∇x) = r, with a matrix B (m, m) in each cell."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from lsnn_lightning.solvers.mesh import constants
from lsnn_lightning.solvers.mesh.cells import MeshCells
from lsnn_lightning.solvers.mesh.terms import Terms, inverse, times


class Laplacian:
    """x ↦ div(D ∇x), where x is 0 on any side that is not periodic.

    `conductances` are D over the distance between two centres, for each axis at each face. Those on a side
    are 0 unless it holds the field's value.
    """

    def __init__(self, terms: Terms, cells: MeshCells, conductances: Sequence[Tensor]) -> None:
        self.terms, self.cells, self.conductances = terms, cells, conductances

    def fluxes(self, x: Tensor) -> list[Tensor]:
        """−D ∇x at the faces across each axis."""
        fluxes = []
        for axis, conductance in enumerate(self.conductances):
            first, last = x.narrow(axis + 1, 0, 1), x.narrow(axis + 1, -1, 1)
            before, after = (last, first) if self.terms.law.periodic(axis) else (torch.zeros_like(first),) * 2
            fluxes.append(x.diff(dim=axis + 1, prepend=before, append=after).mul_(conductance).neg_())
        return fluxes

    def gain(self, fluxes: Sequence[Tensor]) -> Tensor:
        """−div of those."""
        losses = (each.diff(dim=axis + 1).div_(self.cells.widths[axis]) for axis, each in enumerate(fluxes))
        return -sum(losses)  # type: ignore[return-value]

    def solve(self, blocks: Tensor, a: float, right: Tensor) -> Tensor:
        """x, or NaN if it was not found."""
        links = [
            [a * each.narrow(axis + 1, end, count) / self.cells.widths[axis] for end in (0, 1)]
            for axis, (each, count) in enumerate(zip(self.conductances, self.cells.shape, strict=True))
        ]
        eye = self.terms.eye.view(*self.terms.eye.shape, *[1] * len(links))
        diagonal = blocks + eye * sum(lower + upper for lower, upper in links)
        if len(links) == 1:
            return self._banded(diagonal, links[0][0], links[0][1], right)
        return self._iterated(blocks, inverse(diagonal), a, right)

    def _banded(self, diagonal: Tensor, lower: Tensor, upper: Tensor, right: Tensor) -> Tensor:
        """In 1D, by LAPACK on the host. A ring is folded flat, so that its ends are neighbours too."""
        from scipy.linalg import solve_banded  # slow to import, and most runs do without

        (count, cells), ring = right.shape, self.terms.law.periodic(0)
        place = np.arange(cells)
        place = np.minimum(2 * place, 2 * (cells - place) - 1) if ring else place
        index, reach = place * count + np.arange(count)[:, None], count * (1 + ring)
        bands = np.zeros((2 * reach + 1, index.size))
        bands[reach + index[:, None] - index, index] = diagonal.numpy(force=True)
        for shift, links in ((1, lower), (-1, upper)):
            kept = np.s_[:, :] if ring else np.s_[:, 1:] if shift == 1 else np.s_[:, :-1]
            others = np.roll(index, shift, 1)[kept]
            bands[reach + index[kept] - others, others] -= links.numpy(force=True)[kept]
        ordered = np.empty(index.size)
        ordered[index] = right.numpy(force=True)
        try:
            found = solve_banded((reach, reach), bands, ordered, True, True, check_finite=False)
        except np.linalg.LinAlgError:
            return torch.full_like(right, torch.nan)
        return torch.from_numpy(found[index]).to(right)

    def _iterated(self, blocks: Tensor, own: Tensor, a: float, right: Tensor) -> Tensor:
        """In 2D and 3D, by BiCGStab, with each cell's rows scaled by the inverse of its `own` block."""

        def applied(x: Tensor) -> Tensor:
            self.terms.charge(x, 0.3)
            return times(own, times(blocks, x).sub_(self.gain(self.fluxes(x)), alpha=a))

        def dot(one: Tensor, other: Tensor) -> float:
            return float(one.flatten() @ other.flatten())

        x, rest = torch.zeros_like(right), times(own, right)
        first = direction = rest
        product = dot(rest, rest)
        enough = constants.KRYLOV**2 * product
        for _ in range(10 * sum(self.cells.shape)):
            if not dot(rest, rest) > enough:
                return x
            image = applied(direction)
            length = product / (dot(first, image) or 1e-300)
            rest = rest.sub(image, alpha=length)
            second = applied(rest)
            weight = dot(second, rest) / (dot(second, second) or 1e-300)
            x.add_(direction, alpha=length).add_(rest, alpha=weight)
            rest = rest.sub(second, alpha=weight)
            product, before = dot(first, rest), product
            share = product * length / (before * weight or 1e-300)
            direction = rest.add(direction.sub(image, alpha=weight), alpha=share)
        return torch.full_like(right, torch.nan)
