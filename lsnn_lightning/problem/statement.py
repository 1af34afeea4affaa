"""A problem's keys as functions on a box, and back again as a config's section or as fingerprints."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

from torch import Tensor

from lsnn_lightning.equations.coupled import Spans
from lsnn_lightning.equations.sides import Flow, Periodic, Side, UnknownSide
from lsnn_lightning.functions.callables import PythonFunction
from lsnn_lightning.functions.expression import Node, constant, variable
from lsnn_lightning.functions.formula import Formula
from lsnn_lightning.functions.function import Function, Ranges
from lsnn_lightning.functions.held import Held, Holding, mapped
from lsnn_lightning.functions.table import Table
from lsnn_lightning.io.clock import dated_as_text, is_dated, read_clock
from lsnn_lightning.io.layout import INPUTS_FOLDER
from lsnn_lightning.problem.boundary import periodic_axes, read_boundary
from lsnn_lightning.problem.inputs import read_domain, read_function, read_t_end
from lsnn_lightning.problem.names import by_field, read_fields
from lsnn_lightning.problem.parameters import Definitions
from lsnn_lightning.problem.terms import read_fluxes, read_term
from lsnn_lightning.problem.unknown import read_span, says_unknown

ByField = dict[str, Function]


class Statement:
    """The `keys` that a `Problem` is given, read into functions in the user's units.

    `box` has the ends of each axis and then of time. `sides` has the lower and the upper side of each axis.
    Functions are by field, and the `fluxes` by axis before that. `variables` stand for the fields in them.

    A field whose initial values are unknown is not in `initial`, but in `unknown_initial`, with the rough
    range that the user gave, if any. `measured` has the ranges of any readings; no config states it.
    """

    def __init__(self, keys: Mapping[str, Any]) -> None:
        self.fields = read_fields(keys.get("fields"))
        self.clock = read_clock(keys.get("clock"))
        self.definitions = Definitions(keys.get("parameters"), self.fields, self.clock)
        named = self.definitions.parameters
        self._extent = Holding({key: keys[key] for key in ("domain", "t_end")})
        domain, t_end = self._extent.copies.values()
        spans = read_domain(domain, named)
        self.axes, self.t_end = tuple(spans), read_t_end(t_end, named)
        self.box = (*spans.values(), (0.0, self.t_end))
        self._domain = {a: list(map(self._as_stated, domain[a], spans[a])) for a in self.axes}
        self._t_end = (
            dated_as_text(t_end) if is_dated(t_end, self.clock) else self._as_stated(t_end, self.t_end)
        )
        rings = periodic_axes(keys.get("boundary"), self.axes, named)
        self.definitions.close_rings({axis: spans[axis] for axis in rings})

        fields, axes, coordinates = self.fields, self.axes, (*self.axes, "t")
        self.variables, system = named.variables, len(fields) > 1

        def read(key: str, reader: Callable[[str, str, Any], Any], needed: bool = False) -> dict[str, Any]:
            entries = by_field(f"problem.{key}", keys.get(key), fields, needed)
            return {name: reader(place, name, given) for name, (place, given) in entries.items()}

        def source(key: str, name: str, given: Any) -> Function:
            if system or isinstance(given, Mapping):
                return read_term(key, None, coordinates, given, named, "source", system)
            return read_function(key, ("u", *coordinates), given, named)

        fluxes = read("flux", lambda key, name, given: read_fluxes(key, name, given, axes, named), True)
        self.fluxes = tuple({name: fluxes[name][axis] for name in fields} for axis in range(len(axes)))
        self.initial: ByField = {}
        self.unknown_initial: dict[str, tuple[float, float] | None] = {}
        self.measured: Spans = keys.get("measured", {})
        initial = keys.get("initial")
        initial = dict.fromkeys(fields, initial) if says_unknown(initial, named) else initial
        for name, (key, given) in by_field("problem.initial", initial, fields, needed=True).items():
            if says_unknown(given, named):
                self.unknown_initial[name] = read_span(key, given, named)
            else:
                self.initial[name] = read_function(key, axes, given, named, (*axes, name))
        self.sides = read_boundary(keys.get("boundary"), axes, named)
        self.sources: ByField = read("source", source)
        self.diffusions: ByField = read(
            "diffusion",
            lambda key, name, given: read_term(key, name, coordinates, given, named, "diffusion", system),
        )
        self.storages: ByField = read(
            "storage", lambda key, name, given: read_term(key, name, axes, given, named, "storage")
        )
        self.exact: ByField = read(
            "exact",
            lambda key, _, given: read_function(key, coordinates, given, named),
            needed=keys.get("exact") is not None,
        )

    def initial_key(self, field: str) -> str:
        return "problem.initial" + f".{field}" * (len(self.fields) > 1)

    def unknown_keys(self) -> list[str]:
        """Those of the data that are `unknown`."""
        sides = (side.key for side in self.all_sides() if side.unknown)
        return [*map(self.initial_key, self.unknown_initial), *sides]

    def face(self, side: Side) -> Ranges:
        return [(span[side.end],) * 2 if i == side.axis else span for i, span in enumerate(self.box)]

    def all_sides(self) -> Iterator[Side]:
        return (side for pair in self.sides for side in pair)

    def box_of(self, function: Function, states: Spans, box: Ranges | None = None) -> Ranges:
        """The range of each of a function's variables: the fields' `states`, and the box or a part of it."""
        spans = {**states, **dict(zip((*self.axes, "t"), box or self.box, strict=True))}
        return [spans[name] for name in function.variables]

    def data(self) -> Iterator[tuple[Function, Ranges, str | None]]:
        """The initial and the boundary data, each with its part of the box, and the field whose state it is.

        A flow is the state of none.
        """
        yield from ((function, self.box, name) for name, function in self.initial.items())
        for side in self.all_sides():
            for name, function in side.functions.items():
                yield function, self.face(side), None if side.feeds(name) else name

    def terms(self) -> list[Function]:
        """The fluxes, sources, diffusions and storages."""
        terms = (*self.fluxes, self.sources, self.diffusions, self.storages)
        return [function for each in terms for function in each.values()]

    def acting_diffusions(self) -> ByField:
        """Less those that are 0, so that the methods which take no diffusion take such a law."""
        return {name: f for name, f in self.diffusions.items() if not _is(f, constant(0.0))}

    def acting_storages(self) -> ByField:
        """Less those that are their field itself."""
        own = dict(zip(self.fields, self.variables, strict=True))
        return {name: f for name, f in self.storages.items() if not _is(f, variable(own[name]))}

    def tables(self) -> list[Table]:
        return [*self.definitions.tables.values(), *(f for f in self.functions() if isinstance(f, Table))]

    def section(self, describe: Callable[[Function], Any]) -> dict[str, Any]:
        parameters = {"parameters": self.definitions.describe(describe)} if self.definitions else {}
        return parameters | self._keys(describe)

    def functions(self) -> list[Function]:
        """Those on which the solution depends."""
        fluxes = [function for along in self.fluxes for function in along.values()]
        return [*fluxes, *(function for function, *_ in self.data()), *self.terms()[len(fluxes) :]]

    def held(self) -> list[Held]:
        """All the tensors in it."""
        functions = [*self.functions(), *self.exact.values()]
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

    def callables(self, states: Spans) -> list[tuple[PythonFunction, Ranges]]:
        """Each with the box on which it is needed, for these `states`."""
        return [
            (function, box) for function, box in self.boxed(states) if isinstance(function, PythonFunction)
        ]

    def boxed(self, states: Spans) -> list[tuple[Function, Ranges]]:
        """Every function, with the range of each of its variables."""
        data = [(function, self.box_of(function, states, box)) for function, box, _ in self.data()]
        return data + [(each, self.box_of(each, states)) for each in (*self.terms(), *self.exact.values())]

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
        return keys | {"parameters": {**self.definitions.anew(), **parameters}, "measured": self.measured}

    def at(self, values: Mapping[int, Tensor]) -> dict[str, Any]:
        """The section with other tensors in the place of those that it holds, which are given by identity."""
        keys = self._keys(lambda f: f.at(values) if isinstance(f, PythonFunction) else f.given())
        keys |= {"parameters": self.definitions.anew()}
        return mapped(keys, lambda tensor: values[id(tensor)])

    def _keys(self, describe: Callable[[Function], Any]) -> dict[str, Any]:
        def entry(by_field: Mapping[str, Any]) -> Any:
            return dict(by_field) if len(self.fields) > 1 else by_field[self.fields[0]]

        def described(functions: Mapping[str, Function]) -> Any:
            return entry({name: describe(function) for name, function in functions.items()})

        def of_side(side: Side) -> Any:
            given = {name: describe(function) for name, function in side.functions.items()}
            given |= {name: {Flow.name: given[name]} for name in filter(side.feeds, given)}
            if not isinstance(side, UnknownSide):
                given |= {name: UnknownSide.name for name in self.fields if name in side.unknown}
            alone = len(self.fields) == 1 and self.fields[0].lower() != Flow.name
            return (entry(given) if alone else given) if given else side.name

        def initially(name: str) -> Any:
            if name in self.initial:
                return describe(self.initial[name])
            return (
                {UnknownSide.name: list(span)} if (span := self.unknown_initial[name]) else UnknownSide.name
            )

        fluxes = {name: [describe(along[name]) for along in self.fluxes] for name in self.fields}
        optional = {
            "source": self.sources,
            "diffusion": self.diffusions,
            "storage": self.storages,
            "exact": self.exact,
        }
        return {
            **({} if self.fields == ("u",) else {"fields": list(self.fields)}),
            "flux": entry({name: each if len(each) > 1 else each[0] for name, each in fluxes.items()}),
            "domain": {axis: list(ends) for axis, ends in self._domain.items()},
            **({"clock": self.clock.describe()} if self.clock else {}),
            "t_end": self._t_end,
            "initial": entry({name: initially(name) for name in self.fields}),
            "boundary": {
                axis: Periodic.name if isinstance(pair[0], Periodic) else [*map(of_side, pair)]
                for axis, pair in zip(self.axes, self.sides, strict=True)
            },
            **{key: described(functions) for key, functions in optional.items() if functions},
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
        """By key, a text that changes when its function does, up to `t_end` and over these `states`.

        Those are the lower and the upper end for each field in turn.
        """
        spans = dict(zip(self.variables, zip(states[::2], states[1::2], strict=True), strict=True))
        prints = {} if self.fields == ("u",) else {"problem.fields": " ".join(self.fields)}
        prints |= {"problem.clock": " ".join(self.clock.describe().values())} if self.clock else {}
        for axis, ends in zip(self.axes, self.box, strict=False):
            prints[f"problem.domain.{axis}"] = repr([end + 0.0 for end in ends])

        def of(function: Function, box: Ranges) -> str:
            return function.fingerprint(self.box_of(function, spans, [*box[:-1], (0.0, t_end)]))

        for each in (*self.fluxes, self.initial, self.sources, self.diffusions, self.storages, self.exact):
            prints |= {function.key: of(function, self.box) for function in each.values()}
        for side in self.all_sides():
            given = (f.key.removeprefix(side.key) + of(f, self.face(side)) for f in side.functions.values())
            prints[side.key] = " ".join([*(list(given) or [side.name]), *sorted(side.unknown)])
        unknown = self.unknown_initial.items()
        return prints | {self.initial_key(name): f"{UnknownSide.name} {span}" for name, span in unknown}

    def _as_stated(self, given: Any, value: float) -> str | float:
        """A formula of parameters stays one, so that it follows them when a saved config is varied."""
        named = self.definitions.parameters
        return (
            given if isinstance(given, str) and Formula("problem", (), given, named).symbolic.names else value
        )


def _is(function: Function, leaf: Node) -> bool:
    """Whether it is just that number or variable. One that holds a tensor is more, as its gradient shows."""
    if not isinstance(function, Formula) or function.held():
        return False
    return (function.tree.op, function.tree.name, function.tree.value) == (leaf.op, leaf.name, leaf.value)
