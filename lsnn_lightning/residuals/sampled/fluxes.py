"""The viscous flux between the points of small cells."""

import torch
from torch import Tensor

from lsnn_lightning.equations.faces import NOISE
from lsnn_lightning.equations.law import Law
from lsnn_lightning.functions.search import narrowed
from lsnn_lightning.residuals.sampled.constants import JUMP, JUMP_REACH

ZOOMS, PARTS = 8, 4  # of narrowing down a jump, to 2e-5 of a cell


class ViscousFlux:
    """f(v) − ε ∂v/∂x along one axis, in cells of side h round the centroids z (N, D).

    Values are (N, F), at a centroid or half a cell to either side of it. A jump of f in x is spread over a
    few cells. Viscosity then lets demand and supply decide what passes, unless the two sides' graphs cross
    between their extrema θ. There it acts on v − θ.
    """

    def __init__(self, law: Law, axis: int, z: Tensor, h: float, viscosity: float) -> None:
        self.law, self.axis, self.h, self.viscosity = law, axis, h, viscosity
        self.unit = torch.eye(z.shape[1]).to(z)[axis]
        self.points = {half: (z + half * h / 2 * self.unit)[:, None] for half in (-1, 0, 1)}
        self._blends: dict[int, tuple[Tensor, Tensor, Tensor]] = {}
        self._shifts: dict[int, Tensor | float] = dict.fromkeys(self.points, 0.0)
        if law.flux_depends_on(axis, axis):
            self._spread_jumps(z)

    def transport(self, v: Tensor, half: int) -> Tensor:
        """f at so many half cells from the centroids."""
        if not self._blends:
            return self.law.flux(v, self.axis, self.points[half])
        before, after, share = self._blends[half]
        return self.law.flux(v, self.axis, before).lerp(self.law.flux(v, self.axis, after), share)

    def through(self, below: Tensor, centre: Tensor, above: Tensor) -> Tensor:
        """The flux at the centroids."""
        rise = above - below - (self._shifts[1] - self._shifts[-1])
        return self.transport(centre, 0) - self.viscosity / self.h * rise

    def divergence(self, below: Tensor, centre: Tensor, above: Tensor) -> Tensor:
        """What leaves the cells along this axis, over their volume."""
        shifts = self._shifts
        bend = above + below - 2 * centre - (shifts[1] + shifts[-1] - 2 * shifts[0])
        outflow = self.transport(above, 1) - self.transport(below, -1)
        return outflow / self.h - 4 * self.viscosity / self.h**2 * bend

    def _spread_jumps(self, z: Tensor) -> None:
        rows, around = self._nearest_jumps(z)
        if not len(rows):
            return
        first, last, rise = z.new_zeros(3, len(z), 1)
        first[rows], last[rows] = around[..., self.axis, None]
        rise[rows, 0] = self._offsets(around)
        for half, points in self.points.items():
            x, before, after = points[..., self.axis], points.clone(), points.clone()
            before[rows, :, self.axis] = x.minimum(first)[rows]
            after[rows, :, self.axis] = x.maximum(last)[rows]
            share = (2 * (x - first) / (JUMP * self.h)).sigmoid()
            self._blends[half], self._shifts[half] = (before, after, share), rise * share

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

    def _nearest_jumps(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """The cells (J,) near which the flux jumps, and points (2, J, D) on either side of each jump."""

        def probes(rows: Tensor, shifts: Tensor) -> Tensor:
            return self.law.scalar.probed(self.axis, z[rows, None] + shifts[..., None] * self.unit)

        reach = z.new_full((len(z),), JUMP_REACH * JUMP * self.h)
        steepest = narrowed(probes, -reach, reach, 1, 2 * JUMP_REACH)
        least = (steepest.rise / 3).clamp(min=NOISE)
        rows, before, after, _ = narrowed(probes, steepest.before, steepest.after, ZOOMS, PARTS, least)
        # A step further out, for a value of its own at the very place, as that of sign(x).
        return rows, z[rows] + torch.stack([2 * before - after, 2 * after - before])[..., None] * self.unit
