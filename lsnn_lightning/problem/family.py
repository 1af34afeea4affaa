"""One law for a range of parameters, which become further coordinates of its points."""

import copy
import itertools
from collections.abc import Mapping
from dataclasses import replace

import torch

from lsnn_lightning.equations.law import Law
from lsnn_lightning.equations.scaling import ParameterRanges, Scaling
from lsnn_lightning.equations.varying import Rebound
from lsnn_lightning.errors import InputError, suggest
from lsnn_lightning.functions.formula import Formula
from lsnn_lightning.functions.function import Function
from lsnn_lightning.functions.parameters import Parameters
from lsnn_lightning.functions.search import scatter
from lsnn_lightning.problem.analysis import Analysis
from lsnn_lightning.problem.reading import Reading
from lsnn_lightning.problem.statement import Statement

KEY = "solver.vary"
INNER_MEMBERS = 8  # examined beside those at the corners of the ranges


def _freed(function: Function, variables: tuple[str, ...], ranges: ParameterRanges) -> Function:
    """The function with the varied parameters among its `variables`. Only a formula can use them."""
    if not isinstance(function, Formula):
        return Rebound(function.key, function, variables)
    named = function.parameters
    fixed = {name: value for name, value in named.numbers.items() if name not in ranges}
    return Formula(function.key, variables, function.symbolic, Parameters(numbers=fixed, fields=named.fields))


def _widened(stated: Statement, ranges: ParameterRanges) -> Statement:
    """The statement with the varied parameters as further axes, after those of space."""
    wide = copy.copy(stated)
    wide.axes, wide.box = (*stated.axes, *ranges), (*stated.box[:-1], *ranges.values(), stated.box[-1])

    def freed(functions: Mapping[str, Function], time: tuple[str, ...] = ("t",)) -> dict[str, Function]:
        """A function of the fields alone stays one, unless it uses those parameters."""
        found = {}
        for name, function in functions.items():
            states = tuple(each for each in function.variables if each in stated.variables)
            free = _freed(function, (*states, *wide.axes, *time), ranges)
            found[name] = (
                free if function.variables != states or any(map(free.depends_on, ranges)) else function
            )
        return found

    wide.initial, wide.storages = freed(stated.initial, ()), freed(stated.storages, ())
    wide.sources, wide.diffusions = freed(stated.sources), freed(stated.diffusions)
    wide.fluxes = tuple(map(freed, stated.fluxes))
    wide.sides = tuple(
        tuple(replace(side, functions=freed(side.functions)) for side in pair) for pair in stated.sides
    )
    return wide


class Family:
    """What holds for all members, as far as those at the ranges' corners and some between them show."""

    def __init__(self, stated: Statement, ranges: ParameterRanges) -> None:
        _check_names(stated, ranges)
        inner = torch.stack(scatter(list(ranges.values()), INNER_MEMBERS), 1).tolist()
        self.members = [
            _member(stated, dict(zip(ranges, values, strict=True)))
            for values in (*itertools.product(*ranges.values()), *inner)
        ]
        # An inner member lends its walls' mirrors, since at a corner a term may vanish.
        self._analysis = copy.copy(self.members[-1])
        self._analysis.widen(_widened(stated, ranges), self.members)

    def law(self, scaled: bool, scaling: Scaling | None, ranges: ParameterRanges | None = None) -> Law:
        members = tuple(member.law(False, None) for member in self.members)
        return replace(self._analysis.law(scaled, scaling, ranges), members=members)


def _check_names(stated: Statement, ranges: ParameterRanges) -> None:
    parameters = stated.definitions.parameters
    for name in ranges:
        if name not in stated.definitions:
            hint = suggest(name, stated.definitions) if stated.definitions else "The problem has none."
            raise InputError(f"{KEY}.{name}: is not among problem.parameters. {hint}")
        if name not in parameters.numbers:
            raise InputError(f"{KEY}.{name}: is a table or a formula; only a number can be varied")
        if name in stated.variables:
            raise InputError(f"{KEY}.{name}: cannot be varied under this name. Choose another, such as u0.")
        if name not in parameters.named:
            raise InputError(f"{KEY}.{name}: no formula uses this parameter")


def _member(stated: Statement, values: dict[str, float]) -> Analysis:
    try:
        member = Reading(stated.varied(values))
        if member.stated.box != stated.box:
            raise InputError("the domain or t_end changes, and one network needs one box")
        return member.analysis
    except InputError as error:
        at = ", ".join(f"{name} = {value:.6g}" for name, value in values.items())
        raise InputError(f"{KEY}: at {at}: {error}") from error
