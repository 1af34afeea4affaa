"""The viscous flux between the points of small cells."""

import torch
from torch import Tensor

from lsnn_lightning.equations.faces import NOISE
from lsnn_lightning.functions.search import narrowed
from lsnn_lightning.residuals.sampled.constants import JUMP, JUMP_REACH
from lsnn_lightning.residuals.sampled.terms import Term, Terms

ZOOMS, PARTS = 8, 4  # of narrowing down a jump, to 2e-5 of a cell
TINY = 1e-300  # keeps 0 / 0 from a mean of two coefficients that both vanish


class ViscousFlux:
    """f(v) − K ∂v/∂x along one axis, in cells of side h round the centroids z (N, D).

    K is the law's diffusion D, or the viscosity ε times the storage's capacity where that is more. So real
    diffusion takes over once fronts have narrowed to their true width, and none is added to it.

    Values are (N, F), at a centroid or half a cell to either side of it. A jump of f or K in x is spread over
    a few cells. For one field, viscosity then lets demand and supply decide what passes, unless the two
    sides' graphs cross between their extrema θ. There it acts on v − θ.
    """

    def __init__(self, terms: Terms, axis: int, z: Tensor, h: float, viscosity: float) -> None:
        self.terms, self.law, self.axis, self.h, self.viscosity = terms, terms.law, axis, h, viscosity
        self.unit, self._constant = torch.eye(z.shape[1]).to(z)[axis], True
        halves: tuple[float, ...] = (-1, 0, 1)
        if self.law.has_diffusion or self.law.has_storage:  # K is then needed between the values
            halves, self._constant = (*halves, -0.5, 0.5), False
        # By the number of half cells from the centroids: the points, or those before and after a jump.
        self._centroids, self._points = z, {half: [z + half * h / 2 * self.unit] for half in halves}
        self._stencil = [self._points[half][0] for half in (-1, 0, 1)]
        self._shares: dict[float, Tensor] = {}  # of the points after a jump
        self._shifts: dict[float, Tensor | float] = dict.fromkeys(halves, 0.0)
        if changing := terms.changing_along(axis):
            self._spread_jumps(*self._nearest_jumps(changing))
        self._least = {
            half: [viscosity * terms.capacity(z) for z in points] for half, points in self._points.items()
        }

    def stencil(self) -> Tensor:
        """The points (N, 3, D) below, at and above the centroids."""
        return torch.stack(self._stencil, 1)

    def transport(self, v: Tensor, half: int) -> Tensor:
        """f at so many half cells from the centroids."""
        before, *after = (self.terms.fluxes[self.axis](v, z) for z in self._points[half])
        return before.lerp(after[0], self._shares[half]) if after else before

    def coefficient(self, v: Tensor, half: float) -> Tensor | float:
        """K there. Across a jump it is the harmonic mean, as for resistances in series."""
        if self._constant:
            return self.viscosity
        diffusion, places = (
            self.terms.diffusions[self.axis],
            zip(self._points[half], self._least[half], strict=True),
        )
        before, *after = (diffusion(v, z).clamp(min=least) for z, least in places)
        if not after:
            return before
        return before * after[0] / after[0].lerp(before, self._shares[half]).clamp(min=TINY)

    def through(self, below: Tensor, centre: Tensor, above: Tensor) -> Tensor:
        """The flux at the centroids."""
        rise = above - below - (self._shifts[1] - self._shifts[-1])
        return self.transport(centre, 0) - self.coefficient(centre, 0) / self.h * rise

    def divergence(self, below: Tensor, centre: Tensor, above: Tensor) -> Tensor:
        """What leaves the cells along this axis, over their volume."""
        shifts = self._shifts
        if self._constant:
            bend = above + below - 2 * centre - (shifts[1] + shifts[-1] - 2 * shifts[0])
            diffused = 4 * self.viscosity / self.h**2 * bend
        else:
            lower, upper = (
                self.coefficient((v + centre) / 2, half / 2) * (v - centre - (shifts[half] - shifts[0]))
                for v, half in ((below, -1), (above, 1))
            )
            diffused = 4 / self.h**2 * (lower + upper)
        return (self.transport(above, 1) - self.transport(below, -1)) / self.h - diffused

    def _spread_jumps(self, rows: Tensor, around: Tensor) -> None:
        if not len(rows):
            return
        first, last, rise = around.new_zeros(3, len(self._centroids))
        first[rows], last[rows] = around[..., self.axis]
        if (
            self.terms.count == 1
            and self.law.flux_depends_on(self.axis, self.axis)
            and not self.law.has_diffusion
        ):
            rise[rows] = self._offsets(around)
        for half, (points,) in self._points.items():
            x, before, after = points[:, self.axis], points.clone(), points.clone()
            before[rows, self.axis] = x.minimum(first)[rows]
            after[rows, self.axis] = x.maximum(last)[rows]
            self._shares[half] = share = (2 * (x - first) / (JUMP * self.h)).sigmoid()[:, None]
            self._points[half], self._shifts[half] = [before, after], rise[:, None] * share

    def _offsets(self, ends: Tensor) -> Tensor:
        """θ after less θ before the jumps between `ends` (2, J, D), where the graphs cross."""
        frozen = self.law.scalar.godunov(self.axis, ends.flatten(0, 1))
        states, kinds = frozen.extrema
        if len(states) != 1:
            return ends.new_zeros(ends.shape[1])
        states, kinds = states.view(2, -1), kinds.view(2, -1)
        own, other = (frozen(each.flatten()).view(2, -1) for each in (states, states.flip(0)))
        crossing = (kinds * (own - other.flip(0)) > 0).all(0) & (kinds.prod(0) > 0)
        rise = states[1] - states[0]
        return rise * (crossing & (kinds[0] * rise > 0))

    def _nearest_jumps(self, changing: list[Term]) -> tuple[Tensor, Tensor]:
        """The cells (J,) near which a term jumps, and points (2, J, D) on either side of each jump."""
        z = self._centroids

        def probes(rows: Tensor, shifts: Tensor) -> Tensor:
            points = z[rows, None] + shifts[..., None] * self.unit
            return torch.cat([self.terms.probed(term, points) for term in changing], -1).movedim(-1, 0)

        reach = z.new_full((len(z),), JUMP_REACH * JUMP * self.h)
        steepest = narrowed(probes, -reach, reach, 1, 2 * JUMP_REACH)
        least = (steepest.rise / 3).clamp(min=NOISE)
        rows, before, after, _ = narrowed(probes, steepest.before, steepest.after, ZOOMS, PARTS, least)
        # A step further out, for a value of its own at the very place, as that of sign(x).
        return rows, z[rows] + torch.stack([2 * before - after, 2 * after - before])[..., None] * self.unit
