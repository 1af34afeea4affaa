"""What passes a place where a scalar law's flux jumps. Every method takes its rule from here."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from lsnn_lightning.equations.godunov import INNER, OUTER, Godunov
from lsnn_lightning.equations.law import Law
from lsnn_lightning.functions.function import widen
from lsnn_lightning.functions.search import peaks

# Of the states' span. An extremum nearer than this to their ends, as Buckley-Leverett's, is not among them.
AT_END = 0.05
LEVEL = 1e-4  # of a hump's height: ten times the error with which that of a kink is found
ROUNDS = 8  # of narrowing down a crossing of two graphs, to 1e-11 of the span


class Humps(NamedTuple):
    """The stretches round the data on which the two fluxes rise and then fall. States are (2, J)."""

    lower: Tensor  # infinite if the flux falls on for ever
    top: Tensor  # NaN for a flux that is monotone there
    upper: Tensor
    closed: Tensor  # (J,): whether no state can leave them


class JumpFlux:
    """The flux through J jumps, between the points z (2, J, d+1) before and after them.

    G(a, b) is Godunov's flux, and a and b are the states on the left and on the right. `sign` (J,) gives
    each jump's rule:

         1  two humps with their tops at θ: min(G_left(a, θ_left), G_right(θ_right, b)), the lesser of
            demand and supply. A monotone flux has its top infinitely far off, so the upwind value passes.
        −1  two valleys, which mirror this.
         0  any other shapes: G_left(a, c) = G_right(c, b) at a common state c, which is the limit of a
            vanishing viscosity. Humps give the same unless their graphs cross between their tops.

    Each is monotone in a and b, so solutions never drift apart in L1. A flux that is `flat` (2, J) in u
    passes its one value. No rule is known to be right where waves are `parting` at every state.
    """

    def __init__(self, law: Law, axis: int, z: Tensor, reached: Sequence[float] = ()) -> None:
        self.z, self._flux = z, Godunov(law.scalar.fluxes[axis], z.flatten(0, 1), reached)
        states, kinds = (torch.nn.functional.pad(part, (0, 0, 0, 1)) for part in self._flux.extrema)
        self._extrema = states.view(len(states), 2, -1), kinds.view(len(states), 2, -1)
        self._data, self._grid = law.scalar.bounds, self._flux.states.to(states)
        values = self._heights(self._grid[:, None, None].expand(-1, 2, z.shape[1])).nan_to_num()
        self._inner = values[len(OUTER) : len(OUTER) + INNER]
        self.flat, rise = (values == values[0]).all(0), self._inner[-1] - self._inner[0]
        way = rise.sign() * (self._extrema[1] == 0).all(0)  # of a flux that is monotone
        self.parting = (way[0] < 0) & (way[1] > 0)

        # The side that gives must have a greatest offer, or it would give what it does not have.
        humps, valleys = self._humps(1, way[0] >= 0), self._humps(-1, way[1] <= 0)
        # If both fit, the one that has fewer ends counts. A positive flux is rather part of a hump.
        ends = [(each.lower.isfinite() | each.upper.isfinite()).sum(0) for each in (humps, valleys)]
        positive = self._inner.sum((0, 1)) >= -LEVEL * self._inner.abs().sum((0, 1))  # rounding breaks no tie
        better = torch.where(ends[0] == ends[1], positive, ends[0] < ends[1])
        up = humps.closed & (better | ~valleys.closed)
        self.humps = Humps(*(one.where(up, other) for one, other in zip(humps, valleys, strict=True)))
        self.sign = torch.where(up, 1.0, -1.0) * self.humps.closed
        climbs = self.humps.lower.isfinite() | (self.humps.upper.isinf() & ((rise >= 0) == up))
        far = torch.where(climbs, self._grid[-1], self._grid[0])
        self._via = self.humps.top.where(self.humps.top.isfinite(), far)[None]
        if (common := self.sign == 0).any():
            self._via = self._landmarks()[:, None].where(common, self._via)

    def __call__(self, left: Tensor, right: Tensor) -> Tensor:
        """The flux, f(left) before the jump and f(right) after it, as (3, J).

        G_left(a, c) falls with c and G_right(c, b) rises, so the lesser is greatest where they meet. Unless
        that is where the graphs cross, one of them is level up to the next of a, b and the landmarks.
        """
        via, sign, flat = self._via.to(left), self.sign.to(left), self.flat.to(left.device)
        if len(via) > 1:
            via = torch.cat([via, torch.stack([left, right])[:, None].where(sign == 0, via[0])])
        a, b, sign = left.expand(len(via), -1), right.expand(len(via), -1), sign.where(sign != 0, 1)
        found = self._flux.fluxes(torch.cat([a, via[:, 1]], 1), torch.cat([via[:, 0], b], 1))
        found = found.view(3, len(via), 2, -1)
        before, after = found[1, 0, 0], found[2, 0, 1]
        flux = sign * (sign * found[0]).nan_to_num(torch.inf).amin(1).amax(0)
        return torch.stack([before.where(flat[0], after.where(flat[1], flux)), before, after])

    def _heights(self, u: Tensor) -> Tensor:
        """What passes at the states (..., 2, J)."""
        flux = self._flux.flux
        return flux.value(u.flatten(-2), widen(self.z.flatten(0, 1))).view(u.shape) - flux.zero

    def _humps(self, sign: int, bounded: Tensor) -> Humps:
        """Those of sign · f. A hump may end in a dip past the data, if no queue can lead beyond that.

        So it is where the dip passes nothing, as at a jam density, or just what the other side's does.
        """
        (low, high), (states, kinds), zero = self._data, self._extrema, self._flux.flux.scaling.value_to_unit
        least, greatest = self._flux.flux.expected_states
        slack = AT_END * (high - low or greatest - least)
        # Level data that lie on a dip belong to the hump that is nearer to u = 0.
        inside = low - slack if low == high and low - slack > zero(states.new_zeros(())) else low + slack
        dips = kinds == -sign
        lower = states.where(dips & (states <= inside), -torch.inf).amax(0)
        upper = states.where(dips & (states > inside), torch.inf).amin(0)
        tops = (kinds == sign) & (states > lower) & (states < upper)
        top = states.where(tops, 0).sum(0).where(tops.any(0), torch.nan)

        marks = torch.stack([lower, upper, top])
        heights = self._heights(marks.nan_to_num(inside, inside, inside))
        rounding = LEVEL * torch.cat([heights[2:], self._inner]).abs().amax((0, 1))
        ends, floors = marks[:2].isfinite(), heights[:2]
        shared = ends.all(1) & ((floors[:, 0] - floors[:, 1]).abs() <= rounding)
        held = (~ends | (floors.abs() <= rounding) | shared[:, None]).all(0).all(0)
        # Of two jam densities the greater must hold the data, which may lie on either side.
        whole = torch.where(ends[1].all(0), upper.amax(0), upper.amin(0)) >= high - slack
        return Humps(lower, top, upper, held & whole & bounded)

    def _landmarks(self) -> Tensor:
        """States (K, J): the extrema, where the left graph falls through the right one, and two far off."""
        extrema = self._extrema[0].flatten(0, 1)
        u = torch.cat([self._grid[:, None].expand(-1, extrema.shape[1]), extrema]).sort(0).values

        def gaps(u: Tensor) -> Tensor:
            return -self._heights(torch.stack([u, u], -2)).diff(dim=-2)[..., 0, :]

        gap = gaps(u)
        known, falls = gap.isfinite(), (gap[:-1] > 0) & (gap[1:] <= 0)
        far = torch.stack([u.where(known, torch.inf).amin(0), u.where(known, -torch.inf).amax(0)])
        at = falls.int().argsort(dim=0, descending=True, stable=True)[: max(int(falls.sum(0).max()), 1)]

        def nearness(points: Tensor) -> Tensor:
            return -gaps(points.T.reshape(-1, *at.shape)).abs().flatten(1).T

        lower, upper = u.gather(0, at).flatten(), u.gather(0, at + 1).flatten()
        crossings = peaks(nearness, lower, upper, torch.ones_like(lower), ROUNDS).view(at.shape)
        return torch.cat([extrema, crossings, far]).clamp(far[0], far[1])
