"""A problem's keys as functions on a box, and back again as a config's section or as fingerprints."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

from torch import Tensor

from lsnn_lightning.errors import InputError
from lsnn_lightning.functions.callables import PythonFunction
from lsnn_lightning.functions.formula import Formula, number
from lsnn_lightning.functions.function import Function, Ranges
from lsnn_lightning.functions.held import Held, Holding, mapped
from lsnn_lightning.functions.table import Table
from lsnn_lightning.io.layout import INPUTS_FOLDER
from lsnn_lightning.problem.inputs import check_size, read_boundary, read_domain, read_fluxes, read_function
from lsnn_lightning.problem.parameters import Definitions


class Statement:
    """What `Problem` is given, read. `box` has the ends of each axis and then of time."""

    def __init__(
        self,
        flux: Any,
        domain: Any,
        t_end: Any,
        initial: Any,
        boundary: Any = None,
        source: Any = None,
        exact: Any = None,
        parameters: Any = None,
    ) -> None:
        self.definitions = Definitions(parameters)
        named = self.definitions.parameters
        self._extent = Holding({"domain": domain, "t_end": t_end})
        domain, t_end = self._extent.copies.values()
        spans = read_domain(domain, named)
        self.axes, self.t_end = tuple(spans), number("problem.t_end", t_end, named)
        if self.t_end <= 0:
            raise InputError(f"problem.t_end: must be positive, got {self.t_end:g}")
        check_size("problem.t_end", "it is", self.t_end)
        self.box = (*spans.values(), (0.0, self.t_end))
        self._domain = {a: list(map(self._as_stated, domain[a], spans[a])) for a in self.axes}
        self._t_end = self._as_stated(t_end, self.t_end)

        coordinates = (*self.axes, "t")
        self.fluxes = read_fluxes(flux, self.axes, named)
        self.initial = read_function("problem.initial", self.axes, initial, named, (*self.axes, "u"))
        self.ends = read_boundary(boundary, self.axes, named)
        self.source = (
            None if source is None else read_function("problem.source", ("u", *coordinates), source, named)
        )
        self.exact = None if exact is None else read_function("problem.exact", coordinates, exact, named)

    def face(self, axis: int, index: int) -> Ranges:
        return [(span[index], span[index]) if i == axis else span for i, span in enumerate(self.box)]

    def data(self) -> Iterator[tuple[Function, Ranges]]:
        """The initial and the given boundary data, each with the box on which it is needed."""
        yield self.initial, self.box[:-1]
        for axis, pair in enumerate(self.ends):
            for index, end in enumerate(pair):
                if isinstance(end, Function):
                    yield end, self.face(axis, index)

    def tables(self) -> list[Table]:
        given = [*self.fluxes, self.initial, *(end for pair in self.ends for end in pair)]
        return [each for each in (*self.definitions.tables.values(), *given) if isinstance(each, Table)]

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
        spans = dict(zip((*self.axes, "t", "u"), (*self.box, states), strict=True))
        rest = filter(None, (*self.fluxes, self.source, self.exact))
        boxed = [*self.data(), *((f, [spans[name] for name in f.variables]) for f in rest)]
        return [(function, box) for function, box in boxed if isinstance(function, PythonFunction)]

    def varied(self, parameters: Mapping[str, Any], callables: bool = False) -> dict[str, Any]:
        """The section to read again, with some parameters replaced.

        No file is in it. What is known of its callables is kept, unless these `callables` may have changed.
        """
        keys = self._keys(lambda f: f if isinstance(f, PythonFunction) and not callables else f.given())
        if self._extent.held:
            keys |= self._extent.given
        return keys | {"parameters": {**self.definitions.anew(), **parameters}}

    def at(self, values: Mapping[int, Tensor]) -> dict[str, Any]:
        """The section with other tensors in the place of those that it holds, which are given by identity."""
        keys = self._keys(lambda f: f.at(values) if isinstance(f, PythonFunction) else f.given())
        return mapped(keys | {"parameters": self.definitions.anew()}, lambda tensor: values[id(tensor)])

    def _keys(self, describe: Callable[[Function], Any]) -> dict[str, Any]:
        fluxes = [describe(function) for function in self.fluxes]
        ends = [[end if isinstance(end, str) else describe(end) for end in pair] for pair in self.ends]
        optional = {"source": self.source, "exact": self.exact}
        return {
            "flux": fluxes if len(fluxes) > 1 else fluxes[0],
            "domain": {axis: list(ends) for axis, ends in self._domain.items()},
            "t_end": self._t_end,
            "initial": describe(self.initial),
            "boundary": {
                a: "periodic" if "periodic" in pair else pair for a, pair in zip(self.axes, ends, strict=True)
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

    def fingerprints(self, t_end: float, states: list[float]) -> dict[str, str]:
        """By key, a text that changes when its function does, up to `t_end` and over these `states`."""
        spans = dict(
            zip((*self.axes, "t", "u"), (*self.box[:-1], (0.0, t_end), (states[0], states[1])), strict=True)
        )
        prints = {f"problem.domain.{axis}": repr([end + 0.0 for end in spans[axis]]) for axis in self.axes}
        for function in (*self.fluxes, self.initial, self.source, self.exact):
            if function is not None:
                prints[function.key] = function.fingerprint([spans[name] for name in function.variables])
        for axis, pair in enumerate(self.ends):
            for index, end in enumerate(pair):
                face = [*self.face(axis, index)[:-1], spans["t"]]
                key = f"problem.boundary.{self.axes[axis]}[{index}]"
                prints[key] = end if isinstance(end, str) else end.fingerprint(face)
        return prints

    def _as_stated(self, given: Any, value: float) -> str | float:
        """A formula of parameters stays one, so that it follows them when a saved config is varied."""
        named = self.definitions.parameters
        return (
            given if isinstance(given, str) and Formula("problem", (), given, named).symbolic.names else value
        )
