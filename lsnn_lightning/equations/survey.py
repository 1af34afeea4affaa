"""What a flux looks like, in the user's units: where it can be used, its extrema, and how steep it is."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from lsnn_lightning.equations.extent import HUGE, away_from, breaks, finite_ends, usable_end
from lsnn_lightning.equations.extrema import INNER_POINTS, Extrema
from lsnn_lightning.equations.states import States
from lsnn_lightning.errors import InputError
from lsnn_lightning.functions.function import Function
from lsnn_lightning.functions.search import evenly, merged

NEGLIGIBLE_JUMP = 1e-3  # of the flux's change over the data: pieces with rounded coefficients nearly meet


@dataclass(frozen=True)
class Survey:
    """What a search of a flux along u has found.

    The flux is `usable` between two values, which may be infinite: it is finite there, with no pole or jump.
    `top_speed` is the largest |∂f/∂u| over the expected states. Only a flux of u alone has `extrema`.
    """

    usable: tuple[float, float]
    top_speed: float
    extrema: Extrema | None = None


def joint_survey(surveys: Sequence[Survey]) -> Survey:
    """What holds for all of some fluxes, such as one flux at several places."""
    if len(surveys) == 1:
        return surveys[0]
    lower, upper = zip(*(each.usable for each in surveys), strict=True)
    return Survey((max(lower), min(upper)), max(each.top_speed for each in surveys))


def survey(flux: Function, data: tuple[float, float], states: States) -> Survey:
    """Survey a flux, and refuse one that is not finite and continuous over the range of the `data`."""
    if flux.is_polynomial and flux(evenly(*data, 3)).abs().max() < HUGE:  # no end, pole or jump to seek
        whole = (-math.inf, math.inf)
        return Survey(whole, _top_speed(flux, states, *whole), Extrema(flux, data, states, whole))
    (low, high), name = finite_ends(flux, data, states.spread), flux.written[0]
    inner, marks = evenly(low, high, INNER_POINTS), states.landmarks(flux)
    check_finite(flux, torch.cat([inner, marks, inner.new_zeros(1)]).clamp(low, high), data)
    negligible = NEGLIGIBLE_JUMP * float(torch.stack(flux(inner).aminmax()).diff())
    for place in breaks(flux, inner, negligible):
        raise InputError(
            f"{flux.key}: jumps or is not finite near {name} = {place:.6g}. It must be continuous: "
            "give a jump as a short, steep piece."
        )

    below, above = away_from(low, -states.spread, marks), away_from(high, states.spread, marks)
    lower = low if low > data[0] else usable_end(flux, below, negligible)
    upper = high if high < data[1] else usable_end(flux, above, negligible)
    if lower == upper:
        raise InputError(f"{flux.key}: finite at {name} = {lower:.6g} alone, so its waves have no speed")
    extrema = Extrema(flux, (low, high), states, (lower, upper))
    extrema.check_count()
    return Survey((lower, upper), _top_speed(flux, states, lower, upper), extrema)


def check_finite(flux: Function, points: Tensor, data: tuple[float, float]) -> None:
    bad = points[~(flux(points).abs() < HUGE)]
    if len(bad):
        raise InputError(
            f"{flux.key}: not finite at {flux.written[0]} = {float(bad[0]):.6g}, "
            f"and the data run from {data[0]:.6g} to {data[1]:.6g}"
        )


def _top_speed(flux: Function, states: States, lower: float, upper: float) -> float:
    """The steepest chord, which stays finite where the slope does not, as that of sqrt(u) at 0."""
    start, stop = max(states.lower, lower), min(states.upper, upper)
    if stop - start < states.spread / 1000:
        start, stop = max(start - states.spread, lower), min(stop + states.spread, upper)
    points = merged(evenly(start, stop, 257))
    return float((flux(points).diff() / points.diff()).abs().max())
