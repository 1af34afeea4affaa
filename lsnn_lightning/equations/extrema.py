"""The maxima and minima of a flux in u, between which it is monotone."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from lsnn_lightning.autodiff import computed_once
from lsnn_lightning.equations.extent import away_from
from lsnn_lightning.equations.states import States
from lsnn_lightning.errors import InputError
from lsnn_lightning.functions.function import Function
from lsnn_lightning.functions.search import evenly, merged, peaks

FLAT = 1e-13  # of a value: a smaller change is rounding
INNER_POINTS = 2049  # across the range of the data, for a flux of u alone
MAX_EXTREMA = 1000  # Godunov's flux keeps a table of this many squared
SPARE_EXTREMA = 32  # kept on either side of the expected states, where a flux such as sin(u) has no last one
# For a flux at many points. Each round narrows a bracket eight times: a kink's height is then right to 1e-5.
ROUNDS, PARTS = 5, 16


def _turns(values: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Where the rows of `values` (N, S) turn round, as four tensors (K,).

    They hold the row; the last sample before the top and the first after it, which have a flat top between
    them; and 1 for a maximum or −1 for a minimum.
    """
    change = values.diff()
    direction = torch.where(change.abs() > FLAT * values[:, 1:].abs(), change.sign(), 0)
    # Along a flat stretch the direction before it holds.
    moved = (direction.abs() * torch.arange(change.shape[1], device=values.device)).cummax(1).values.long()
    row, at = (direction.gather(1, moved)[:, :-1] * direction[:, 1:] < 0).nonzero().unbind(1)
    return row, moved[row, at], at + 2, -direction[row, at + 1]


class Extrema:
    """Those of a flux of u alone, in the user's units. They are sought when they are first needed.

    The flux is sampled across the `data`, at its landmarks, and in growing steps as far as it is `usable`.
    """

    def __init__(
        self, flux: Function, data: tuple[float, float], states: States, usable: tuple[float, float]
    ) -> None:
        self._flux, self._data, self._states, self._usable = flux, data, states, usable

    def check_count(self) -> None:
        """Refuse a flux with too many."""
        before, after, *_ = self._brackets
        if ((after >= self._states.lower) & (before <= self._states.upper)).sum() > MAX_EXTREMA:
            raise InputError(
                f"{self._flux.key}: more than {MAX_EXTREMA} maxima and minima over the data's range. "
                "Smooth it."
            )

    @computed_once
    def found(self) -> tuple[Tensor, bool]:
        """Their rising values of u (M,), and whether the flux rises before the first of them."""
        before, after, kinds, rises = self._brackets
        if not len(kinds):
            return before, rises
        first, last = int((after < self._states.lower).sum()), int((before <= self._states.upper).sum())
        kept = slice(max(first - SPARE_EXTREMA, 0), last + SPARE_EXTREMA)
        places = peaks(self._flux, before[kept], after[kept], kinds[kept])
        return places.cummax(0).values, bool(kinds[kept][0] > 0)

    @computed_once
    def _brackets(self) -> tuple[Tensor, Tensor, Tensor, bool]:
        """Values of u before and after each, their kinds, and whether the flux ends higher than it begins."""
        (low, high), spread, marks = self._data, self._states.spread, self._states.landmarks(self._flux)
        below, above = away_from(low, -spread, marks), away_from(high, spread, marks)
        u = merged(torch.cat([below, evenly(low, high, INNER_POINTS), above, marks]).clamp(*self._usable))
        values = self._flux(u)
        _, before, after, kinds = _turns(values[None])
        return u[before], u[after], kinds, bool(values[-1] >= values[0])


def extrema_at(flux: Callable[[Tensor, Tensor], Tensor], states: Tensor, z: Tensor) -> Tensor:
    """Those of a flux f(u, z) at each of the points z (N, d+1), which is sampled at the rising `states`.

    The result (2, M, N) holds their values of u, and 1 for a maximum or −1 for a minimum. 0 fills up a point
    with fewer than M.
    """
    point, _, after, kinds = _turns(flux(states, z[:, None]).expand(len(z), -1))
    point = point.contiguous()
    slot = torch.arange(len(point), device=z.device) - torch.searchsorted(point, point)  # among its point's
    found = z.new_zeros(2, int(slot.max()) + 1 if len(point) else 0, len(z))
    if len(point):

        def heights(u: Tensor) -> Tensor:
            return (flux(u, z[point, None]) * kinds[:, None]).nan_to_num(-math.inf)

        tops = peaks(heights, states[after - 2], states[after], torch.ones_like(kinds), ROUNDS, PARTS)
        found[:, slot, point] = torch.stack([tops, kinds])
    return found
