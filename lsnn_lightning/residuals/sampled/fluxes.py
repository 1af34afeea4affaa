"""The viscous flux between the points of small cells."""

from collections.abc import Sequence

import torch
from torch import Tensor

from lsnn_lightning.equations.faces import NOISE
from lsnn_lightning.equations.interfaces import JumpFlux
from lsnn_lightning.functions.search import narrowed
from lsnn_lightning.residuals.sampled.constants import JUMP, JUMP_REACH, LAYER
from lsnn_lightning.residuals.sampled.terms import PointTerm, SampledTerms

ZOOMS, PARTS = 8, 4  # of narrowing down a jump, to 1e-6 of the stretch that is searched
TINY = 1e-300  # keeps 0 / 0 from a mean of two coefficients that both vanish


class NearestJumps:
    """Where some terms jump along an axis, within `reach` of the centroids z (N, D) of cells.

    A cell has at most one jump, the greatest. `rows` (J,) are the cells that have one, and `around` (2, J, D)
    the points on either side of it. It is found from the terms' values, so callables and slanted edges count.
    """

    def __init__(
        self, terms: SampledTerms, changing: Sequence[PointTerm], axis: int, z: Tensor, reach: float
    ) -> None:
        self.axis, unit = axis, torch.eye(z.shape[1]).to(z)[axis]

        def probes(rows: Tensor, shifts: Tensor) -> Tensor:
            points = z[rows, None] + shifts[..., None] * unit
            return torch.cat([terms.probed(term, points) for term in changing], -1).movedim(-1, 0)

        far = z.new_full((len(z) if changing else 0,), reach)
        steepest = narrowed(probes, -far, far, 1, 2 * JUMP_REACH)
        least = (steepest.rise / 3).clamp(min=NOISE)
        self.rows, before, after, _ = narrowed(probes, steepest.before, steepest.after, ZOOMS, PARTS, least)
        # A step further out, for a value of its own at the very place, as that of sign(x).
        self.around = z[self.rows] + torch.stack([2 * before - after, 2 * after - before])[..., None] * unit

    def split(self, points: Tensor) -> tuple[list[Tensor], Tensor]:
        """A point (N, D) of each cell, kept before and kept after its jump; and how far (N, 1) past it lies.

        A cell with no jump has its own point twice. Where none has one, the list has the points only once.
        """
        x, rows, past = points[:, self.axis], self.rows, points[:, self.axis, None].clone()
        if not len(rows):
            return [points], past
        (first, last), before, after = self.around[..., self.axis], points.clone(), points.clone()
        before[rows, self.axis], after[rows, self.axis] = x[rows].minimum(first), x[rows].maximum(last)
        past[rows, 0] = x[rows] - first
        return [before, after], past


class ViscousFlux:
    """f(v) − K ∂v/∂x along one axis, in cells of side h round the centroids z (N, D).

    K is the law's diffusion D, or ε ∂S/∂u where that is more: the viscosity ε acts on what is stored. So
    real diffusion takes over once fronts have narrowed to their true width, and none is added to it. Values
    are (N, F), at a centroid or half a cell to either side of it.

    A jump of f in x is spread over a few cells. For one field, viscosity then gives the rule of `JumpFlux`,
    unless two humps cross between their tops θ. There it acts on v − θ.

    A jump of K makes a kink in v, which is spread much wider. That costs little, since the harmonic mean of
    the two sides' K keeps the resistance of the whole stretch.
    """

    def __init__(self, terms: SampledTerms, axis: int, z: Tensor, h: float, viscosity: float) -> None:
        self.terms, self.law, self.axis, self.h, self.viscosity = terms, terms.law, axis, h, viscosity
        self.unit, self._centroids = torch.eye(z.shape[1]).to(z)[axis], z
        # By the number of half cells from the centroids: the points, and the share of those after a jump.
        self._for_flux: dict[int, tuple[list[Tensor], Tensor]] = {}
        self._for_coefficient: dict[float, tuple[list[Tensor], Tensor]] = {}
        self._shifts: dict[int, Tensor | float] = dict.fromkeys((-1, 0, 1), 0.0)
        self._spread_flux()
        if self.law.has_diffusion or self.law.has_storage:
            self._spread_coefficient()

    def stencil(self) -> Tensor:
        """The points (N, 3, D) below, at and above the centroids."""
        return torch.stack([self._points(half) for half in (-1, 0, 1)], 1)

    def transport(self, v: Tensor, half: int) -> Tensor:
        """f at so many half cells from the centroids."""
        points, share = self._for_flux[half]
        before, *after = (self.terms.fluxes[self.axis](v, z) for z in points)
        return before.lerp(after[0], share) if after else before

    def coefficient(self, v: Tensor, half: float) -> Tensor | float:
        """K at the centroids, or a quarter of a cell from them."""
        if not self._for_coefficient:
            return self.viscosity
        terms, (points, share) = self.terms, self._for_coefficient[half]
        before, *after = (
            terms.diffusions[self.axis](v, z).maximum(self.viscosity * terms.capacity(v, z)) for z in points
        )
        return before * after[0] / after[0].lerp(before, share).clamp(min=TINY) if after else before

    def through(self, below: Tensor, centre: Tensor, above: Tensor) -> Tensor:
        """The flux at the centroids."""
        rise = above - below - (self._shifts[1] - self._shifts[-1])
        return self.transport(centre, 0) - self.coefficient(centre, 0) / self.h * rise

    def divergence(self, below: Tensor, centre: Tensor, above: Tensor) -> Tensor:
        """What leaves the cells along this axis, over their volume."""
        shifts = self._shifts
        if self._for_coefficient:
            lower, upper = (
                self.coefficient((v + centre) / 2, half / 2) * (v - centre - (shifts[half] - shifts[0]))
                for v, half in ((below, -1), (above, 1))
            )
            diffused = 4 / self.h**2 * (lower + upper)
        else:
            bend = above + below - 2 * centre - (shifts[1] + shifts[-1] - 2 * shifts[0])
            diffused = 4 * self.viscosity / self.h**2 * bend
        return (self.transport(above, 1) - self.transport(below, -1)) / self.h - diffused

    def _points(self, half: float) -> Tensor:
        return self._centroids + half * self.h / 2 * self.unit

    def _spread_flux(self) -> None:
        law, axis, z = self.law, self.axis, self._centroids
        changing = [self.terms.fluxes[axis]] if law.flux_depends_on(axis, axis) else []
        jumps, rise = NearestJumps(self.terms, changing, axis, z, JUMP_REACH * JUMP * self.h), None
        if len(jumps.rows) and self.terms.count == 1 and not law.has_diffusion:
            rise = torch.zeros_like(z[:, :1])
            rise[jumps.rows, 0] = self._offsets(jumps.around)
        for half in self._shifts:
            points, past = jumps.split(self._points(half))
            share = (2 * past / (JUMP * self.h)).sigmoid()
            self._for_flux[half], self._shifts[half] = (points, share), 0.0 if rise is None else rise * share

    def _spread_coefficient(self) -> None:
        terms, axis = self.terms, self.axis
        reach = LAYER * terms.width**0.5 * float(terms.lengths[axis])
        jumps = NearestJumps(terms, terms.coefficients_along(axis), axis, self._centroids, reach + self.h)
        for half in (-0.5, 0, 0.5):
            points, past = jumps.split(self._points(half))
            s = (past / reach + 1).clamp(0, 2) / 2
            self._for_coefficient[half] = points, s * s * (3 - 2 * s)

    def _offsets(self, ends: Tensor) -> Tensor:
        """θ after less θ before the jumps between `ends` (2, J, D), where the graphs cross."""
        jump, frozen = (
            JumpFlux(self.law, self.axis, ends),
            self.law.scalar.godunov(self.axis, ends.flatten(0, 1)),
        )
        tops = jump.humps.top.nan_to_num().to(ends)
        own, other = (frozen(each.flatten()).view(2, -1) for each in (tops, tops.flip(0)))
        crossing = (jump.sign * (own - other.flip(0)) > 0).all(0) & jump.humps.top.isfinite().all(0)
        rise = tops[1] - tops[0]
        return rise * (crossing & (jump.sign * rise > 0))
