"""What a flux looks like, in the user's units: where it can be used, its extrema, and how steep it is."""

from dataclasses import dataclass

import torch
from torch import Tensor

from lsnn_lightning.equations.extent import HUGE, away_from, breaks, finite_ends, usable_end
from lsnn_lightning.equations.states import States
from lsnn_lightning.errors import InputError
from lsnn_lightning.functions.function import Function
from lsnn_lightning.functions.search import evenly, peaks

INNER_POINTS = 2049  # across the range of the data
NEGLIGIBLE_JUMP = 1e-3  # of the flux's change over the data: pieces with rounded coefficients nearly meet
MAX_EXTREMA = 1000  # Godunov's flux keeps a table of this many squared
SPARE_EXTREMA = 32  # kept on either side of the expected states, where a flux such as sin(u) has no last one


@dataclass(frozen=True)
class Survey:
    """A flux is used on [lower, upper]. It is monotone between `extrema`, and first `rises` or falls."""

    lower: float
    upper: float
    extrema: tuple[float, ...]
    rises: bool
    top_speed: float  # the largest |f'| over the expected states


def survey(flux: Function, data: tuple[float, float], states: States) -> Survey:
    """Survey a flux, and refuse one that is not finite and continuous over the range of the `data`."""
    low, high = finite_ends(flux, data, states.spread)
    inner, marks = evenly(low, high, INNER_POINTS), states.landmarks(flux)
    _check_finite(flux, torch.cat([inner, marks, inner.new_zeros(1)]).clamp(low, high), data)
    negligible = NEGLIGIBLE_JUMP * float(torch.stack(flux(inner).aminmax()).diff())
    for place in breaks(flux, inner, negligible):
        raise InputError(f"{flux.key}: jumps or is not finite near u = {place:.6g}. It must be continuous.")

    below, above = away_from(low, -states.spread, marks), away_from(high, states.spread, marks)
    lower = low if low > data[0] else usable_end(flux, below, negligible)
    upper = high if high < data[1] else usable_end(flux, above, negligible)
    if lower == upper:
        raise InputError(f"{flux.key}: finite at u = {lower:.6g} alone, so its waves have no speed")
    extrema, rises = _extrema(
        flux, torch.cat([below, inner, above, marks]).clamp(lower, upper).unique(), states
    )
    return Survey(lower, upper, extrema, rises, _top_speed(flux, states, lower, upper))


def _check_finite(flux: Function, points: Tensor, data: tuple[float, float]) -> None:
    bad = points[~(flux(points).abs() < HUGE)]
    if len(bad):
        raise InputError(
            f"{flux.key}: not finite at u = {float(bad[0]):.6g}, "
            f"and the data run from {data[0]:.6g} to {data[1]:.6g}"
        )


def _extrema(flux: Function, samples: Tensor, states: States) -> tuple[tuple[float, ...], bool]:
    """The extrema in rising order, and whether the flux rises before the first of them."""
    values = flux(samples)
    change = values.diff()
    moving = (change.abs() > 1e-14 * values[1:].abs()).nonzero()[:, 0]  # the rest is flat but for rounding
    direction = change[moving].sign()
    flips = (direction[1:] != direction[:-1]).nonzero()[:, 0]
    if len(flips) == 0:
        return (), bool(values[-1] >= values[0])
    before, after = samples[moving[flips]], samples[moving[flips + 1] + 1]
    first, last = int((after < states.lower).sum()), int((before <= states.upper).sum())
    if last - first > MAX_EXTREMA:
        raise InputError(
            f"{flux.key}: more than {MAX_EXTREMA} maxima and minima over the data's range. Smooth it."
        )
    kept = slice(max(first - SPARE_EXTREMA, 0), last + SPARE_EXTREMA)
    signs = direction[flips][kept]
    return tuple(peaks(flux, before[kept], after[kept], signs).cummax(0).values.tolist()), bool(signs[0] > 0)


def _top_speed(flux: Function, states: States, lower: float, upper: float) -> float:
    """The steepest chord, which stays finite where the slope does not, as that of sqrt(u) at 0."""
    start, stop = max(states.lower, lower), min(states.upper, upper)
    if stop - start < states.spread / 1000:
        start, stop = max(start - states.spread, lower), min(stop + states.spread, upper)
    points = evenly(start, stop, 257).unique()
    return float((flux(points).diff() / points.diff()).abs().max())
