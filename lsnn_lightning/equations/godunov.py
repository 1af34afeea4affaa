"""The state that the entropy solution of a scalar Riemann problem holds at the jump, and its flux."""

from collections.abc import Sequence
from functools import cached_property, lru_cache

import torch
from torch import Tensor

from lsnn_lightning.autodiff import plain_torch
from lsnn_lightning.equations.extrema import extrema_at
from lsnn_lightning.equations.flux import Flux
from lsnn_lightning.functions.function import widen
from lsnn_lightning.functions.search import evenly

# The extrema of a flux that varies are sought among INNER even states across the expected ones and, since u
# may leave those, at these multiples of their span beyond either end. A maximum and a minimum between two
# neighbours go unseen.
INNER = 17
OUTER = torch.cat([1.6 ** evenly(0, 16, 17), 1.6**16 * 4 ** evenly(1, 7, 7)]) / (INNER - 1)
BATCH = 2**13  # points searched at once, which keeps the arrays to a few megabytes


class Godunov:
    """The exact Riemann solver along one axis. Godunov's flux is f(u*), where

        u* is the u between left and right at which f is least if left ≤ right, and greatest if not.

    f is monotone between its extrema, so the candidates for u* are left, right and the extrema between them.
    A flux of u alone has one list of extrema, and its states may have any shape. A flux that varies is frozen
    at the points z (N, d+1), where each has extrema of its own, and its states are (N,). `reached` are states
    that u is known to take, beside the expected ones.
    """

    def __init__(self, flux: Flux, z: Tensor | None, reached: Sequence[float] = ()) -> None:
        self.flux, self.z, self._reached = flux, z, reached

    def __call__(self, u: Tensor) -> Tensor:
        """f at u (..., N)."""
        return self.flux.value(u, self.z)

    @cached_property
    def states(self) -> Tensor:
        """Rising states (S,) at which to sample the flux: INNER across those that u takes, and more."""
        ends = (*self.flux.expected_states, *self._reached)
        low, high = min(ends), max(ends)
        beyond = (high - low) * OUTER
        return torch.cat([low - beyond.flip(0), evenly(low, high, INNER), high + beyond])

    @cached_property
    def extrema(self) -> Tensor:
        """Those at each point (2, M, N), as `extrema_at` gives them."""
        assert self.z is not None
        found = [extrema_at(self.flux.value, self.states.to(z), z) for z in widen(self.z).split(BATCH)]
        most = max(part.shape[1] for part in found)
        return torch.cat(
            [torch.nn.functional.pad(part, (0, 0, 0, most - part.shape[1])) for part in found], 2
        )

    def fluxes(self, left: Tensor, right: Tensor) -> Tensor:
        """Godunov's flux, f(left) and f(right), as (3, ..., N)."""
        inner = self._between(left, right) if self.flux.varies else [self.state(left, right)]
        values = self(torch.stack([left, right, *inner]))
        return torch.cat([torch.where(left <= right, values.amin(0), values.amax(0))[None], values[:2]])

    def side_state(self, inner: Tensor, outer: Tensor, upper: Tensor | bool) -> Tensor:
        """u* on an `upper` or a lower side of the box. Under a flux that varies, a tie goes to `inner`."""
        if self.flux.varies:
            sign = torch.where((inner <= outer) == upper, 1, -1)
            return self._least([inner, outer, *self._between(inner, outer)], sign)
        if isinstance(upper, Tensor):
            return self.state(inner.where(upper, outer), outer.where(upper, inner))
        return self.state(inner, outer) if upper else self.state(outer, inner)

    def state(self, left: Tensor, right: Tensor) -> Tensor:
        """u* for a flux of u alone.

        Two states on one monotone piece are told apart by its direction, and not by their fluxes. The upwind
        one is then picked even where they are equal, or differ by rounding, which a gradient needs. With no
        extremum or with one, as most fluxes have, that alone settles it in a few operations.
        """
        places, rises, extrema, best = _pieces(self.flux, left.device, left.dtype)
        if not places:
            return (left if rises else right).clone()
        if len(places) == 1:
            # Each side offers its state if its waves run towards the jump, and otherwise the extremum.
            low, high = (None, places[0]) if rises else (places[0], None)
            left, right = left.clamp(low, high), right.clamp(high, low)
            f_left, f_right = self(torch.stack([left, right]).detach())
            from_left = f_left < f_right if rises else f_left > f_right
            return torch.where(from_left | (right == places[0]), left, right)
        i, j = torch.bucketize(torch.stack([left, right]).detach(), extrema)
        first = torch.where((i == j) & ((i & 1) == rises), right, left)
        return self._least([first, right, best.take(i * len(best) + j)], (j - i).sign())

    def _between(self, left: Tensor, right: Tensor) -> Tensor:
        """Each point's extrema (M, ..., N), moved to the nearer of two states if not between them."""
        extrema = self.extrema[0].to(left)
        extrema = extrema.view(len(extrema), *[1] * (left.ndim - 1), extrema.shape[1])
        return extrema.clamp(left.minimum(right), left.maximum(right))

    def _least(self, candidates: list[Tensor], sign: Tensor) -> Tensor:
        """The first of the candidates at which sign · f is least."""
        state, (least, *costs) = candidates[0], self(torch.stack(candidates).detach()) * sign
        for other, cost in zip(candidates[1:], costs, strict=True):
            state, least = other.where(cost < least, state), cost.minimum(least)
        return state


@lru_cache(16)
@plain_torch()
def _pieces(flux: Flux, device: torch.device, dtype: torch.dtype) -> tuple[list[float], bool, Tensor, Tensor]:
    """The monotone pieces of a flux of u alone.

    It gives the extrema between them as a list, whether the first piece rises, the extrema as a tensor (M,),
    and a table (M + 1, M + 1). For states on the pieces i and j, that has the extremum between them at which
    sign(j − i) · f is least.
    """
    if flux.extrema is None:
        raise ValueError("a flux that varies in place or time has no one Godunov state")
    places, rises = flux.extrema.found
    extrema = flux.scaling.value_to_unit(places)
    heights, best = flux.value(extrema), extrema.new_zeros(len(places) + 1, len(places) + 1)
    for i in range(len(places)):
        best[i, i + 1 :] = extrema[i + heights[i:].cummin(0).indices]
        best[i + 1 :, i] = extrema[i + heights[i:].cummax(0).indices]
    return extrema.tolist(), rises, extrema.to(dtype).to(device), best.to(dtype).to(device)
