"""A flux held at many places and times, each a function of u alone, and Godunov's flux there."""

from functools import cached_property

import torch
from torch import Tensor

from lsnn_lightning.equations.law import Law
from lsnn_lightning.functions.function import widen
from lsnn_lightning.functions.search import evenly

# Extrema are sought among INNER even states across the expected ones and, since u may leave those, at these
# multiples of their span beyond either end. A maximum and a minimum between two neighbours go unseen.
INNER = 17
OUTER = torch.cat([1.6 ** evenly(0, 16, 17), 1.6**16 * 4 ** evenly(1, 7, 7)]) / (INNER - 1)
ZOOM_STATES, ZOOMS = 17, 5  # each narrows a bracket eight times: even a kink's height is then right to 1e-5
BATCH = 2**13  # points searched at once, which keeps the arrays to a few megabytes
FLAT = 1e-13  # of a value: a smaller change is rounding


def probed(law: Law, axis: int, z: Tensor) -> Tensor:
    """The flux (3, ...) at three expected states, by which to tell it from that at other points z."""
    low, high = law.expected_states(axis)
    z = widen(z)
    u = (low + (high - low) * z.new_tensor([0.113, 0.541, 0.937])).view(3, *[1] * (z.ndim - 1))
    return law.flux(u, axis, z).expand(3, *z.shape[:-1])


class FrozenFlux:
    """f(·, z) along one axis at the points z (N, d+1). `reached` are states that u is known to take."""

    def __init__(self, law: Law, axis: int, z: Tensor, reached: tuple[float, float] | None = None) -> None:
        self.law, self.axis, self.z = law, axis, z
        ends = (*law.expected_states(axis), *(reached or ()))
        low, high = min(ends), max(ends)
        beyond = (high - low) * OUTER
        self.states = torch.cat([low - beyond.flip(0), evenly(low, high, INNER), high + beyond])

    def __call__(self, u: Tensor) -> Tensor:
        """f (..., N) at u (..., N)."""
        return self.law.flux(u, self.axis, self.z).expand(*u.shape[:-1], len(self.z))

    @cached_property
    def extrema(self) -> tuple[Tensor, Tensor]:
        """Their states (M, N), and 1 for a maximum or −1 for a minimum. 0 fills up a point with fewer."""
        found = [self._search(z) for z in widen(self.z).split(BATCH)]
        most = max(len(kinds) for _, kinds in found)
        states, kinds = (
            torch.cat([torch.nn.functional.pad(part, (0, 0, 0, most - len(part))) for part in parts], 1)
            for parts in zip(*found, strict=True)
        )
        return states, kinds

    def candidates(self, left: Tensor, right: Tensor) -> Tensor:
        """The states (2 + M, N) among which f is least and greatest between two. Those two come first."""
        between = self.extrema[0].to(left).clamp(left.minimum(right), left.maximum(right))
        return torch.cat([left[None], right[None], between])

    def godunov(self, left: Tensor, right: Tensor) -> Tensor:
        """Godunov's flux, f(left) and f(right), as (3, N)."""
        values = self(self.candidates(left, right))
        return torch.cat([torch.where(left <= right, values.amin(0), values.amax(0))[None], values[:2]])

    def side_state(self, inner: Tensor, outer: Tensor, upper: Tensor | bool) -> Tensor:
        """The state (N,) whose flux is Godunov's on an `upper` or lower side. A tie goes to `inner`."""
        states = self.candidates(inner, outer)
        values = self(states)
        costs = torch.where((inner <= outer) == upper, values, -values)
        return states.gather(0, costs.min(0, keepdim=True).indices)[0]

    def _search(self, z: Tensor) -> tuple[Tensor, Tensor]:
        grid = self.states.to(z)
        values = self.law.flux(grid, self.axis, z[:, None]).expand(len(z), -1)
        change = values.diff()
        direction = torch.where(change.abs() > FLAT * values[:, 1:].abs(), change.sign(), 0)
        # Along a flat stretch the direction before it holds.
        moved = (direction.abs() * torch.arange(change.shape[1], device=z.device)).cummax(1).values.long()
        turns = direction.gather(1, moved)[:, :-1] * direction[:, 1:] < 0
        point, at = turns.nonzero().unbind(1)
        states, kinds = z.new_zeros(2, int(turns.sum(1).max()), len(z))
        if len(point):
            slot, kind = turns.cumsum(1)[point, at] - 1, -direction[point, at + 1]
            states[slot, point] = self._peaks(grid[at], grid[at + 2], kind, z[point])
            kinds[slot, point] = kind
        return states, kinds

    def _peaks(self, lower: Tensor, upper: Tensor, kind: Tensor, z: Tensor) -> Tensor:
        shares = evenly(0, 1, ZOOM_STATES).to(z)
        for _ in range(ZOOMS):
            u = torch.lerp(lower[:, None], upper[:, None], shares)
            heights = (self.law.flux(u, self.axis, z[:, None]) * kind[:, None]).nan_to_num(-torch.inf)
            best, step = u.gather(1, heights.argmax(1, keepdim=True))[:, 0], u[:, 1] - u[:, 0]
            lower, upper = best - step, best + step
        return best
