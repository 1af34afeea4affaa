"""A problem's keys as functions on a box, and back again as a config's section or as fingerprints."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

from torch import Tensor

from lsnn_lightning.equations.sides import Periodic, Side
from lsnn_lightning.errors import InputError
from lsnn_lightning.functions.callables import PythonFunction
from lsnn_lightning.functions.formula import Formula, number
from lsnn_lightning.functions.function import Function, Ranges
from lsnn_lightning.functions.held import Held, Holding, mapped
from lsnn_lightning.functions.table import Table
from lsnn_lightning.io.layout import INPUTS_FOLDER
from lsnn_lightning.problem.inputs import (
    FIELD,
    check_size,
    read_boundary,
    read_domain,
    read_fluxes,
    read_function,
)
from lsnn_lightning.problem.parameters import Definitions


class Statement:
    """The `keys` that a `Problem` is given, read into functions in the user's units.

    `box` has the ends of each axis and then of time. `sides` has the lower and the upper side of each axis.
    """

    def __init__(self, keys: Mapping[str, Any]) -> None:
        self.definitions = Definitions(keys.get("parameters"))
        named = self.definitions.parameters
        self._extent = Holding({key: keys[key] for key in ("domain", "t_end")})
        domain, t_end = self._extent.copies.values()
        spans = read_domain(domain, named)
        self.axes, self.t_end = tuple(spans), number("problem.t_end", t_end, named)
        if self.t_end <= 0:
            raise InputError(f"problem.t_end: must be positive, got {self.t_end:g}")
        check_size("problem.t_end", "it is", self.t_end)
        self.box = (*spans.values(), (0.0, self.t_end))
        self._domain = {a: list(map(self._as_stated, domain[a], spans[a])) for a in self.axes}
        self._t_end = self._as_stated(t_end, self.t_end)

        self.fields, coordinates = (FIELD,), (*self.axes, "t")
        self.fluxes = read_fluxes(keys["flux"], self.axes, named)
        self.initial = read_function("problem.initial", self.axes, keys["initial"], named, (*self.axes, "u"))
        self.sides = read_boundary(keys.get("boundary"), self.axes, named)
        self.source, self.exact = (
            None if keys.get(key) is None else read_function(f"problem.{key}", variables, keys[key], named)
            for key, variables in (("source", (FIELD, *coordinates)), ("exact", coordinates))
        )

    def face(self, side: Side) -> Ranges:
        return [(span[side.end],) * 2 if i == side.axis else span for i, span in enumerate(self.box)]

    def all_sides(self) -> Iterator[Side]:
        return (side for pair in self.sides for side in pair)

    def box_of(self, function: Function, states: tuple[float, float]) -> Ranges:
        """The range of each of a function's variables, with the field's among these `states`."""
        spans = dict(zip((*self.axes, "t", FIELD), (*self.box, states), strict=True))
        return [spans[name] for name in function.variables]

    def data(self) -> Iterator[tuple[Function, Ranges]]:
        """The initial and the given boundary data, each with the box on which it is needed."""
        yield self.initial, self.box[:-1]
        for side in self.all_sides():
            yield from ((function, self.face(side)) for function in side.functions.values())

    def terms(self) -> list[Function]:
        """The fluxes, and the source if there is one."""
        return [*self.fluxes, *filter(None, [self.source])]

    def tables(self) -> list[Table]:
        return [*self.definitions.tables.values(), *(f for f in self.functions() if isinstance(f, Table))]

    def section(self, describe: Callable[[Function], Any]) -> dict[str, Any]:
        parameters = {"parameters": self.definitions.describe(describe)} if self.definitions else {}
        return parameters | self._keys(describe)

    def functions(self) -> list[Function]:
        """Those on which the solution depends."""
        return [*self.fluxes, *(function for function, _ in self.data()), *filter(None, [self.source])]

    def held(self) -> list[Held]:
        """All the tensors in it."""
        functions = [*self.functions(), *filter(None, [self.exact])]
        return [*self.definitions.held(), *self._extent.held, *(each for f in functions for each in f.held())]

    def tracked(self) -> list[Tensor]:
        """The tensors on which the solution depends, and by which a derivative may be asked for."""
        held = [*self.held_by_domain(), *(each for function in self.functions() for each in function.held())]
        return [each.given for each in held if each.copy.requires_grad]

    def held_by_domain(self) -> list[Held]:
        ends = [end for pair in self._domain.values() for end in pair if isinstance(end, str)]
        formulas = [Formula("problem.domain", (), end, self.definitions.parameters) for end in ends]
        given = [each for each in self._extent.held if each.copy is not self._extent.copies["t_end"]]
        return given + [each for formula in formulas for each in formula.held()]

    def callables(self, states: tuple[float, float]) -> list[tuple[PythonFunction, Ranges]]:
        """Each with the box on which it is needed, for these `states`."""
        rest = filter(None, (*self.terms(), self.exact))
        boxed = [*self.data(), *((function, self.box_of(function, states)) for function in rest)]
        return [(function, box) for function, box in boxed if isinstance(function, PythonFunction)]

    def varied(self, parameters: Mapping[str, Any], callables: bool = False) -> dict[str, Any]:
        """The section to read again, with some parameters replaced.

        No file is in it. A function stays the same object, with all that is known of it, if it cannot have
        changed: a formula that holds no tensor and names none of these parameters, or a callable unless the
        `callables` are to be read anew.
        """
        # A parameter that is not a number has been written out in the formulas, and left no name there.
        only_numbers = parameters.keys() <= self.definitions.parameters.numbers.keys()

        def unchanged(function: Function) -> bool:
            if isinstance(function, Formula):
                return only_numbers and not function.held() and function.symbolic.names.isdisjoint(parameters)
            return isinstance(function, PythonFunction) and not callables

        keys = self._keys(lambda function: function if unchanged(function) else function.given())
        if self._extent.held:
            keys |= self._extent.given
        return keys | {"parameters": {**self.definitions.anew(), **parameters}}

    def at(self, values: Mapping[int, Tensor]) -> dict[str, Any]:
        """The section with other tensors in the place of those that it holds, which are given by identity."""
        keys = self._keys(lambda f: f.at(values) if isinstance(f, PythonFunction) else f.given())
        return mapped(keys | {"parameters": self.definitions.anew()}, lambda tensor: values[id(tensor)])

    def _keys(self, describe: Callable[[Function], Any]) -> dict[str, Any]:
        fluxes = [describe(function) for function in self.fluxes]
        sides = [
            [describe(side.functions[FIELD]) if side.functions else side.name for side in pair]
            for pair in self.sides
        ]
        optional = {"source": self.source, "exact": self.exact}
        return {
            "flux": fluxes if len(fluxes) > 1 else fluxes[0],
            "domain": {axis: list(ends) for axis, ends in self._domain.items()},
            "t_end": self._t_end,
            "initial": describe(self.initial),
            "boundary": {
                axis: Periodic.name if isinstance(self.sides[i][0], Periodic) else sides[i]
                for i, axis in enumerate(self.axes)
            },
            **{key: describe(function) for key, function in optional.items() if function is not None},
        }

    def portable(self) -> tuple[dict[str, Any], dict[str, bytes]]:
        """A `problem:` section with relative paths to its tables, and those files' contents by path."""
        files: dict[str, bytes] = {}

        def describe(function: Function) -> Any:
            if not isinstance(function, Table):
                return function.describe()
            entry, content = function.as_file()
            name = entry["file"]
            while any(
                p.lower() == f"{INPUTS_FOLDER}/{name}".lower() and c != content for p, c in files.items()
            ):
                name = f"other-{name}"
            files[f"{INPUTS_FOLDER}/{name}"] = content
            return {**entry, "file": f"{INPUTS_FOLDER}/{name}"}

        return self.section(describe), files

    def fingerprints(self, t_end: float, states: Sequence[float]) -> dict[str, str]:
        """By key, a text that changes when its function does, up to `t_end` and over these `states`."""
        box = (*self.box[:-1], (0.0, t_end), (states[0], states[1]))
        spans = dict(zip((*self.axes, "t", FIELD), box, strict=True))
        prints = {f"problem.domain.{axis}": repr([end + 0.0 for end in spans[axis]]) for axis in self.axes}
        for function in filter(None, (*self.fluxes, self.initial, self.source, self.exact)):
            prints[function.key] = function.fingerprint([spans[name] for name in function.variables])
        for side in self.all_sides():
            face, given = [*self.face(side)[:-1], (0.0, t_end)], side.functions.get(FIELD)
            prints[side.key] = given.fingerprint(face) if given else side.name
        return prints

    def _as_stated(self, given: Any, value: float) -> str | float:
        """A formula of parameters stays one, so that it follows them when a saved config is varied."""
        named = self.definitions.parameters
        return (
            given if isinstance(given, str) and Formula("problem", (), given, named).symbolic.names else value
        )
