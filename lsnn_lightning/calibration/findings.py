"""What a user must be told of a fit, in words."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from torch import Tensor

from lsnn_lightning.calibration import constants
from lsnn_lightning.calibration.measurements import Measurements
from lsnn_lightning.calibration.search import LocalSearch
from lsnn_lightning.calibration.study import Study
from lsnn_lightning.calibration.uncertainty import Estimate, FileFit
from lsnn_lightning.calibration.unknowns import Unknowns

NAMED = 6  # unknowns in one message


def shortcoming(study: Study, found: Estimate, final: LocalSearch) -> str:
    """Why the values are no answer, and what to change; empty if they are one."""
    labels = np.array(study.unknowns.labels)
    unsettled = np.isnan(found.errors)
    if not unsettled.any():
        unfinished = "the fit was still improving at its last step. Start again from these values."
        return "" if final.converged else unfinished
    names = listed(labels[unsettled].tolist())
    if found.unsupported.any():
        missed = [
            f"{fit.explained:.0%} of the variance of {fit.data.name}" for fit in found.files if fit.missed
        ]
        return (
            f"the fit has not settled {names}: it explains only {listed(missed)}. Try another first guess, "
            "narrower limits or more `starts`, and check the model and `measures`. If the values are only "
            "noise about a level, give their `sigma`."
        )
    if found.rival is not None:
        there = listed(
            [f"{a} = {b:.4g}" for a, b in zip(labels[unsettled], found.rival[unsettled], strict=True)]
        )
        return f"the data cannot settle {names}: they are fitted as well by {there}. Narrow the limits."
    if (unsettled & study.unknowns.in_table).any():
        advice = "Hold a row with `fixed`, raise `smoothness`, or measure something else too."
    elif unsettled.sum() > 1:
        advice = "Take one of them out of the unknowns, or measure something else too."
    else:
        advice = "Try another first guess, or measure where it has an effect."
    return f"the data cannot settle {names}: other values fit as well. {advice}"


def notes(study: Study, found: Estimate, searches: Sequence[LocalSearch]) -> list[str]:
    """Reasons to doubt the values or their standard errors."""
    said = [
        *on_limits(study.unknowns, found.position),
        *(note for fit in found.files for note in _of_file(fit, study.tolerance)),
    ]
    if not found.unsupported.any():
        said += [
            f"{fit.data.name}: the fit explains only {fit.explained:.0%} of this file's variance"
            for fit in found.files
            if fit.missed
        ]
    if searches[0].failure:
        said.append(
            f"the first guess could not be solved, so only the other starts count: {searches[0].failure}"
        )
    return said


def on_limits(unknowns: Unknowns, position: Tensor) -> Iterator[str]:
    values = unknowns.values(position)
    for end, side in enumerate(("least", "greatest")):
        resting = np.flatnonzero(np.abs(position.numpy() - end) <= constants.AT_LIMIT)
        if len(resting):
            names = listed([f"{unknowns.labels[i]} = {values[i]:.6g}" for i in resting])
            yield (
                f"{names} {'rests on its' if len(resting) == 1 else 'rest on their'} {side} limit. "
                "The best fit may lie beyond, and the standard errors take no account of that."
            )


def on_rows(data: Measurements) -> Iterator[str]:
    rows = len(data.values) + data.skipped + data.repeated
    if data.skipped:
        yield f"{data.name}: skipped {data.skipped} of {rows} rows, which have gaps"
    if data.repeated:
        yield f"{data.name}: left out {data.repeated} of {rows} rows, which repeat other readings exactly"


def _of_file(fit: FileFit, tolerance: float) -> Iterator[str]:
    data, misfit, count = fit.data, fit.misfit, len(fit.residuals)
    yield from on_rows(data)
    if data.sigma and misfit > data.sigma * constants.FAR_ABOVE and not fit.within_sigma:
        yield (
            f"{data.name}: the misfit, {misfit:.3g}, is {misfit / data.sigma:.3g} times sigma. The model is "
            "wrong, sigma is too small, or the fit is in a local minimum, which more `starts` would show."
        )
    noise = max(misfit, data.sigma or 0.0, constants.FINEST_TOLERANCE * data.spread * constants.FINER)
    chance = constants.PATTERN_SIGMAS / math.sqrt(count)
    if fit.solver_error > constants.SOLVER_SHARE * noise:
        yield (
            f"{data.name}: the solver's own error here, about {fit.solver_error:.2g}, is not small beside "
            f"the misfit, {misfit:.2g}. A solver.tolerance below {tolerance:g} would sharpen the values."
        )
    elif fit.pattern > max(constants.PATTERN, chance) and misfit > max(
        constants.NEGLIGIBLE * (data.sigma or 0.0), tolerance * data.spread
    ):
        yield (
            f"{data.name}: the residuals are patterned (neighbours correlate by {fit.pattern:.2f}). The "
            "standard errors allow for correlated noise, but not for a model that misses something."
        )


def listed(words: list[str]) -> str:
    if len(words) > NAMED:
        words = [*words[: NAMED - 1], f"{len(words) - NAMED + 1} more"]
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))
