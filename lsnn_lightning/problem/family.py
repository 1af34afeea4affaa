"""One law for a range of parameters, which become further coordinates of its points."""

import copy
import itertools
from dataclasses import replace

import torch

from lsnn_lightning.equations.law import Law
from lsnn_lightning.equations.scaling import ParameterRanges, Scaling
from lsnn_lightning.equations.sides import Side
from lsnn_lightning.equations.states import States
from lsnn_lightning.equations.survey import joint_survey, survey
from lsnn_lightning.equations.varying import Rebound, varies
from lsnn_lightning.errors import InputError, suggest
from lsnn_lightning.functions.formula import Formula
from lsnn_lightning.functions.function import Function
from lsnn_lightning.functions.parameters import Parameters
from lsnn_lightning.functions.search import scatter
from lsnn_lightning.problem.analysis import ScalarAnalysis
from lsnn_lightning.problem.reading import Reading
from lsnn_lightning.problem.statement import Statement

KEY = "solver.vary"
INNER_MEMBERS = 8  # examined beside those at the corners of the ranges


def _freed(function: Function, variables: tuple[str, ...]) -> Function:
    """The function with the varied parameters among its `variables`. Only a formula can use them."""
    if not isinstance(function, Formula):
        return Rebound(function.key, function, variables)
    fixed = {name: value for name, value in function.parameters.numbers.items() if name not in variables}
    return Formula(function.key, variables, function.symbolic, Parameters(numbers=fixed))


class Family(ScalarAnalysis):
    """What holds for all members, as far as those at the ranges' corners and some between them show.

    Its statement has the varied parameters as further axes, after those of space.
    """

    def __init__(self, stated: Statement, ranges: ParameterRanges) -> None:
        _check_names(stated, ranges)
        inner = torch.stack(scatter(list(ranges.values()), INNER_MEMBERS), 1).tolist()
        members = [
            _member(stated, dict(zip(ranges, values, strict=True)))
            for values in (*itertools.product(*ranges.values()), *inner)
        ]
        self.members, self.data = members, (min(m.data[0] for m in members), max(m.data[1] for m in members))
        lower, upper = min(m.states.lower for m in members), max(m.states.upper for m in members)
        self.states = States(lower, upper, upper - lower or max(m.states.spread for m in members))

        self.stated = wide = copy.copy(stated)
        wide.axes, wide.box = (*stated.axes, *ranges), (*stated.box[:-1], *ranges.values(), stated.box[-1])
        coordinates = (*wide.axes, "t")
        wide.initial = _freed(stated.initial, wide.axes)
        wide.source = stated.source and _freed(stated.source, ("u", *coordinates))

        def freed(side: Side) -> Side:
            return replace(
                side, functions={name: _freed(f, coordinates) for name, f in side.functions.items()}
            )

        wide.sides = tuple(tuple(map(freed, pair)) for pair in stated.sides)
        fluxes, self.surveys = list(stated.fluxes), []
        for axis, flux in enumerate(stated.fluxes):
            free = _freed(flux, ("u", *coordinates))
            if varies(flux) or any(map(free.depends_on, ranges)):
                fluxes[axis] = free
                self.surveys.append(joint_survey([member.surveys[axis] for member in members]))
            else:
                self.surveys.append(survey(flux, self.data, self.states))
        wide.fluxes = tuple(fluxes)

    def law(self, scaled: bool, scaling: Scaling | None, ranges: ParameterRanges | None = None) -> Law:
        members = tuple(member.law(False, None) for member in self.members)
        return replace(super().law(scaled, scaling, ranges), members=members)


def _check_names(stated: Statement, ranges: ParameterRanges) -> None:
    parameters = stated.definitions.parameters
    for name in ranges:
        if name not in stated.definitions:
            hint = suggest(name, stated.definitions) if stated.definitions else "The problem has none."
            raise InputError(f"{KEY}.{name}: is not among problem.parameters. {hint}")
        if name not in parameters.numbers:
            raise InputError(f"{KEY}.{name}: is a table or a formula; only a number can be varied")
        if name not in parameters.named:
            raise InputError(f"{KEY}.{name}: no formula uses this parameter")


def _member(stated: Statement, values: dict[str, float]) -> ScalarAnalysis:
    try:
        member = Reading(stated.varied(values))
        if member.stated.box != stated.box:
            raise InputError("the domain or t_end changes, and one network needs one box")
        return member.analysis
    except InputError as error:
        at = ", ".join(f"{name} = {value:.6g}" for name, value in values.items())
        raise InputError(f"{KEY}: at {at}: {error}") from error
