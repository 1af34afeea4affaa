"""The values that a solution is expected to take, which set the scale of u."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from lsnn_lightning.equations.extent import finite_ends
from lsnn_lightning.functions.function import Function, Ranges
from lsnn_lightning.functions.search import (
    doubles,
    evenly,
    finite_values,
    samples_along,
    scatter,
    strongest_point,
    value_range,
)

ROUNDING = 1e-13  # data that vary by less than this share of their size are constant
DOMINANT = 2.0  # a source sets the scale if it moves u this many times as far as the data vary
TOUCHING = 0.05  # of its first push: the most that the sample nearest to a double zero of a source shows
NEARBY = 8  # spreads of u in which landmarks are sought: further out a sine has millions


@dataclass(frozen=True)
class States:
    """The values that u is expected to take, lower ≤ u ≤ upper, and the size `spread` of its changes."""

    lower: float
    upper: float
    spread: float

    def span(self, usable: tuple[float, float]) -> tuple[float, float]:
        """These values, or some around them if they are all one, as far as they are `usable`."""
        margin = self.spread if self.upper - self.lower < self.spread / 2 else 0.0
        return max(self.lower - margin, usable[0]), min(self.upper + margin, usable[1])

    @property
    def nearby(self) -> tuple[float, float]:
        """The values among which a function's landmarks in u are sought."""
        return self.lower - NEARBY * self.spread, self.upper + NEARBY * self.spread

    def landmarks(self, function: Function) -> Tensor:
        return function.critical_points("u", *self.nearby)

    @property
    def step(self) -> float:
        """The step of a central difference in u that balances truncation against rounding."""
        return 2e-6 * self.spread * (1 + abs(self.lower) / self.spread) ** (1 / 3)


def expected_states(
    data: tuple[float, float],
    fluxes: Sequence[Function],
    source: Function | None,
    box: Ranges,
    closed: bool,
    gain: float = 1.0,
) -> States:
    """The range of the `data` or, if that is much less, how far the source moves them in a space-time box.

    `closed` says that nothing leaves the box. u moves by `gain` times what the source adds.
    """
    low, high = data
    rounding = ROUNDING * max(abs(low), abs(high))
    if source is not None:
        safe = finite_source_range(source, box, data, high - low or abs(low) or 1.0)
        fall, rise = _drift(source, fluxes, sum(safe) / 2, box, closed, gain)
        if max(rise, -fall) > max(DOMINANT * (high - low), rounding):
            return States(low + fall, high + rise, high - low + rise - fall)
    return States(low, high, high - low if high - low > rounding else abs(low) or 1.0)


def finite_source_range(
    source: Function, box: Ranges, data: tuple[float, float], spread: float
) -> tuple[float, float]:
    """The range of the data, less a sliver at an end such as 0 for u·log(u). The source is finite on it."""
    places = scatter(box, 64)
    ends = finite_ends(lambda u: source(*torch.broadcast_tensors(u[:, None], *places)).sum(1), data, spread)
    for span in (ends, *((end, end) for end in ends)):
        finite_values(source, scatter([span, *box]))
    return ends


def _drift(
    source: Function, fluxes: Sequence[Function], start: float, box: Ranges, closed: bool, gain: float
) -> tuple[float, float]:
    """Roughly how far below (≤ 0) and above (≥ 0) a constant state the source takes u.

    Tolerances are relative to this, so it errs on the small side. It is what the source would add at full
    strength all the time, cut down until the source still pushes that way, adds up to that much in time, and
    is not outdone by what the flux carries off.
    """
    t_end, at_start = gain * box[-1][1], [(start, start), *box]
    least, greatest = value_range(source, at_start)
    fall, rise = min(least, 0.0) * t_end, max(greatest, 0.0) * t_end
    drift = rise if rise > -fall else fall
    if drift == 0:
        return 0.0, 0.0
    # The strongest point is among the places, or a narrow source would slip between them.
    strongest = doubles(strongest_point(source, at_start))
    places = torch.cat([strongest[None], torch.stack(scatter(at_start, 256), 1)])

    shares = 2 ** evenly(-60, 0, 241)
    change = drift * shares
    push = source(*torch.broadcast_tensors(start + change[:, None], *places.T[1:])) * math.copysign(1, drift)
    too_far = (push[0] > 0).any() & ~(push > 0).any(1)
    # A push such as −u² only touches zero, between two samples, and u stops there too.
    weakest = push.amax(1).cummin(0).values
    too_far |= (weakest < TOUCHING * weakest[0]) & (push.amax(1) > weakest)
    *across, in_time = (_largest_integral(source, places[:32], i, at_start) for i in range(1, len(at_start)))
    too_far |= change.abs() > (1.01 * gain * in_time or math.inf)
    kept = abs(float(source(*scatter(at_start, 4096)).mean())) * t_end if closed else 0.0
    for flux, supplied in zip(fluxes, across, strict=True):
        carried = (flux(doubles([start])) - flux(start + change)).abs()
        too_far |= (carried > (supplied or math.inf)) & (change.abs() > kept)
    share = float(shares[max(int((~too_far).cumprod(0).sum()) - 1, 0)])
    return share * fall, share * rise


def _largest_integral(source: Function, places: Tensor, axis: int, box: Ranges) -> float:
    """The largest |∫ s| over any stretch of the lines along one axis through some `places` (N, variables)."""
    marks = samples_along(source, source.variables[axis], *box[axis], varying=2)
    uneven = scatter([box[axis]], 2048)[0]  # even steps could keep time with a source that oscillates
    edges = torch.cat([marks, uneven, places[:1, axis]]).unique()
    lines = [(edges[1:] + edges[:-1]) / 2 if i == axis else places[:, i, None] for i in range(len(box))]
    sums = (source(*torch.broadcast_tensors(*lines)).nan_to_num() * edges.diff()).cumsum(1)
    return float((sums.amax(1).clamp(min=0) - sums.amin(1).clamp(max=0)).max())
