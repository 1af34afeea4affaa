"""One law for a range of parameters, which become further coordinates of its points."""

import copy
import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from lsnn_lightning.equations.law import Law
from lsnn_lightning.equations.scaling import Scaling
from lsnn_lightning.equations.states import States
from lsnn_lightning.equations.survey import survey
from lsnn_lightning.equations.units import ParameterRanges, Units
from lsnn_lightning.equations.varying import varies
from lsnn_lightning.errors import InputError, suggest
from lsnn_lightning.functions.expression import Node, compile_tree
from lsnn_lightning.functions.formula import Formula
from lsnn_lightning.functions.function import Function, Ranges
from lsnn_lightning.functions.parameters import Parameters
from lsnn_lightning.functions.search import scatter
from lsnn_lightning.problem.analysis import Analysis
from lsnn_lightning.problem.statement import Statement

KEY = "solver.vary"
INNER_MEMBERS = 8  # examined beside those at the corners of the ranges


class Freed(Function):
    """A function of `variables`, which are those of `function` and the varied parameters."""

    def __init__(self, function: Function, variables: tuple[str, ...]) -> None:
        super().__init__(function.key, variables)
        self.function, self._tree = function, None
        if isinstance(function, Formula):
            fixed = {
                name: value for name, value in function.parameters.numbers.items() if name not in variables
            }
            self._tree = Parameters(numbers=fixed).folded(function.symbolic)
            self._compiled = compile_tree(self._tree, variables)

    def __call__(self, *values: Tensor) -> Tensor:
        if self._tree is not None and self._tree.names:
            return self._compiled(values)
        return self.function(*self._own(values))

    def depends_on(self, name: str) -> bool:
        if self._tree is not None:
            return name in self._tree.names
        return name in self.function.variables and self.function.depends_on(name)

    def describe(self) -> Any:
        return self.function.describe()

    def fingerprint(self, box: Ranges) -> str:
        return self.function.fingerprint(self._own(box))

    def as_tree(self, box: Ranges) -> Node:
        return self._tree or self.function.as_tree(self._own(box))

    def _own(self, by_variable: Sequence[Any]) -> list[Any]:
        return [by_variable[self.variables.index(name)] for name in self.function.variables]


class Family(Analysis):
    """What holds for all members, as far as those at the ranges' corners and some between them show."""

    def __init__(self, stated: Statement, ranges: ParameterRanges) -> None:
        _check_names(stated, ranges)
        inner = torch.stack(scatter(list(ranges.values()), INNER_MEMBERS), 1).tolist()
        members = [
            _member(stated, dict(zip(ranges, values, strict=True)))
            for values in (*itertools.product(*ranges.values()), *inner)
        ]
        self.members, self._ranges, self._box = members, dict(ranges), stated.box
        self._bounds = (min(m._bounds[0] for m in members), max(m._bounds[1] for m in members))
        lower, upper = min(m.states.lower for m in members), max(m.states.upper for m in members)
        self.states = States(lower, upper, upper - lower or max(m.states.spread for m in members))

        self._stated = wide = copy.copy(stated)
        wide.axes, wide.box = (*stated.axes, *ranges), (*stated.box[:-1], *ranges.values(), stated.box[-1])
        coordinates = (*wide.axes, "t")
        wide.initial = Freed(stated.initial, wide.axes)
        wide.source = stated.source and Freed(stated.source, ("u", *coordinates))
        ends: Any = [
            [end if isinstance(end, str) else Freed(end, coordinates) for end in pair] for pair in stated.ends
        ]
        wide.ends = ends + [["outflow", "outflow"]] * len(ranges)
        fluxes: list[Function] = []
        self._surveys = []
        for axis, flux in enumerate(stated.fluxes):
            freed, found = Freed(flux, ("u", *coordinates)), [m._surveys[axis] for m in members]
            if varies(flux) or any(map(freed.depends_on, ranges)):
                lower, upper = max(each.lower for each in found), min(each.upper for each in found)
                fluxes.append(freed)
                self._surveys.append(
                    dataclasses.replace(max(found, key=lambda s: s.top_speed), lower=lower, upper=upper)
                )
            else:
                fluxes.append(flux)
                self._surveys.append(survey(flux, self._bounds, self.states))
        wide.fluxes = tuple(fluxes)

    def law(self, scaled: bool, scaling: Scaling | None) -> Law:
        *space, (_, t_end) = self._box
        if scaling is None and scaled:
            speeds = [found.top_speed for found in self._surveys]
            scaling = Scaling.unit(space, t_end, speeds, {"u": (self._bounds[0], self.states.spread)})
        scaling, dim = scaling or Scaling.identity(len(space)), len(space)
        wide = super().law(scaled, Units(scaling, self._ranges).of_points)
        return dataclasses.replace(
            wide,
            lower=wide.lower[:dim],
            upper=wide.upper[:dim],
            scaling=scaling,
            sides=wide.sides[:dim],
            knots=(*wide.knots[:dim], wide.knots[-1]),
            ranges=self._ranges,
            members=tuple(member.law(False, None) for member in self.members),
        )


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


def _member(stated: Statement, values: dict[str, float]) -> Analysis:
    try:
        member = Statement(**stated.varied(values))
        if member.box != stated.box:
            raise InputError("the domain or t_end changes, and one network needs one box")
        return Analysis(member)
    except InputError as error:
        at = ", ".join(f"{name} = {value:.6g}" for name, value in values.items())
        raise InputError(f"{KEY}: at {at}: {error}") from error
