"""The states that the readings show, from which the law takes its units."""

from collections.abc import Sequence

import numpy as np
import torch

from lsnn_lightning.calibration.measurements import Measurements
from lsnn_lightning.calibration.quantities import Crossing
from lsnn_lightning.calibration.trained.constants import TAILS
from lsnn_lightning.functions.search import doubles, evenly
from lsnn_lightning.problem.problem import Problem
from lsnn_lightning.problem.unknown import Span

SIZES = 2 ** evenly(-60, 60, 7681)  # among which a state is sought, a hundredth apart


def is_field(data: Measurements) -> bool:
    """Whether it reads a field itself."""
    return data.quantity.field is not None and not data.summed


def field_ranges(problem: Problem, data: Sequence[Measurements]) -> dict[str, Span]:
    """By field, about the least and the greatest of its readings.

    A field with no readings, no initial values and no stated range gets the states that would explain a file
    of something else, at the first guess: the densities of some speeds, say.
    """
    stated, ranges = problem.statement, {}
    for name in problem.fields:
        if own := [each.values for each in data if is_field(each) and each.field == name]:
            ranges[name] = _span(np.concatenate(own))
    for each in (each for each in data if not is_field(each) and each.t.any()):
        quantity = each.quantity
        fluxes = {
            name: stated.fluxes[0][term.field]
            for name, term in quantity.terms.items()
            if isinstance(term, Crossing)
        }
        functions = [quantity.formula, *fluxes.values()]
        named = dict(zip(problem.fields, stated.variables, strict=True))
        missing = [
            name for name in named if any(f.depends_on(named[name]) for f in functions) and name not in ranges
        ]
        if len(missing) != 1 or stated.unknown_initial.get(missing[0], True) is not None:
            continue
        usual = {named[name]: sum(ends) / 2 for name, ends in ranges.items()}
        usual |= dict(zip((*problem.axes, "t"), (c[len(c) // 2] for c in each.coordinates), strict=True))
        states = torch.cat([-SIZES.flip(0), SIZES])
        given = {name: torch.full_like(states, usual.get(name, 0.0)) for name in quantity.formula.variables}
        given[named[missing[0]]] = states
        values = each.values / each.factor
        if quantity.is_total:  # its mean rate is the formula's value at t = 1, less that at the start
            start = float(quantity.formula(*(0 * states[:1] for _ in quantity.formula.variables)))
            values = start + (values - start)[each.t > 0] / each.t[each.t > 0]
        given |= {name: flux(*map(given.__getitem__, flux.variables)) for name, flux in fluxes.items()}
        wanted = torch.linspace(*_span(values), 9, dtype=torch.float64)
        if len(found := _roots(states, quantity.formula(*given.values()) - wanted[:, None])):
            ranges[missing[0]] = float(found.min()), float(found.max())
    return ranges


def _span(values: np.ndarray) -> Span:
    low, high = np.quantile(values, [TAILS, 1 - TAILS]).tolist()
    return low, high


def _roots(states: torch.Tensor, misses: torch.Tensor) -> torch.Tensor:
    """For each row (K, N) that has one, its least positive root among the states (N,), or else its least."""
    crossing = misses[:, 1:] * misses[:, :-1] <= 0
    ranks = states[1:].abs().log() + doubles([1e3]) * (states[1:] < 0)
    return states[1:][ranks.where(crossing, torch.inf).argmin(1)][crossing.any(1)]
