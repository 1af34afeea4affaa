"""Reads a problem's `parameters`."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

from torch import Tensor

from lsnn_lightning.errors import InputError, brief
from lsnn_lightning.functions.expression import Node, variable
from lsnn_lightning.functions.formula import Formula, number
from lsnn_lightning.functions.function import Function
from lsnn_lightning.functions.held import Held
from lsnn_lightning.functions.held_table import table_of
from lsnn_lightning.functions.parameters import Parameters
from lsnn_lightning.functions.table import Table
from lsnn_lightning.io.clock import Clock, dated_as_text
from lsnn_lightning.io.headings import OTHER_NAMES
from lsnn_lightning.io.plain import plain_entry
from lsnn_lightning.problem.inputs import AXES, FILE_NAME, read_variable
from lsnn_lightning.problem.names import check_name

COORDINATES = (*AXES, "t")
KEY = "problem.parameters"


class Definitions(Mapping[str, Node]):
    """Each parameter's tree. It is read when it is first named, so their order does not matter."""

    def __init__(self, given: Any, fields: tuple[str, ...], clock: Clock | None = None) -> None:
        if not isinstance(given, Mapping | None):
            raise InputError(f"{KEY}: expected values by name, as in {{vmax: 30}}, got {brief(given)}")
        self.given = {name: dated_as_text(each) for name, each in (given or {}).items()}
        self.parameters = Parameters(self, fields=fields, clock=clock)
        self.tables: dict[str, Table] = {}
        self._trees: dict[str, Node] = {}
        self._reading: list[str] = []
        for name in self.given:
            check_name(KEY, name, fields)
        for name in self.given:
            self[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.given)

    def __len__(self) -> int:
        return len(self.given)

    def __contains__(self, name: object) -> bool:
        return name in self.given

    def __getitem__(self, name: str) -> Node:
        if name in self._reading:
            circle = " → ".join([*self._reading[self._reading.index(name) :], name])
            raise InputError(f"{KEY}.{name}: is defined in a circle: {circle}")
        if name not in self._trees:
            self._reading.append(name)
            self._trees[name] = self._read(name, self.given[name])
            self._reading.pop()
        return self._trees[name]

    def close_rings(self, rings: Mapping[str, tuple[float, float]]) -> None:
        """Take note of the periodic axes, whose ends are known only once the numbers have been read."""
        self.parameters.rings = rings
        joined = {name: table.joined(rings) for name, table in self.tables.items()}
        if joined != self.tables:
            self.given, self.tables = self.given | joined, joined
            self._trees = {
                name: self._trees[name] for name in self.parameters.numbers
            }  # the rest may use them

    def held(self) -> list[Held]:
        return [
            *self.parameters.tensors.values(),
            *(each for table in self.tables.values() for each in table.held()),
        ]

    def anew(self) -> dict[str, Any]:
        """The section to read again, for the present values of its tensors. No file is in it."""
        tables = {
            name: table.given() | {"of": self._of(table)} if table.held() else table
            for name, table in self.tables.items()
        }
        return self.given | tables

    def describe(self, describe: Callable[[Function], Any]) -> dict[str, Any]:
        """The section as a config states it, with each table as `describe` gives it."""
        tables = {name: {**describe(table), "of": self._of(table)} for name, table in self.tables.items()}
        texts = {name: text for name, text in self.given.items() if isinstance(text, str)}
        return {name: (self.parameters.numbers | texts | tables)[name] for name in self.given}

    def fingerprints(self, t_end: float) -> dict[str, str]:
        """By key, a text that changes when the parameter's own definition does, up to `t_end`."""
        stated = self.describe(lambda table: {"rows": table.fingerprint([(0.0, t_end)])})
        return {f"{KEY}.{name}": "".join(str(value).split()) for name, value in stated.items()}

    def _of(self, table: Table) -> str:
        return self.parameters.written(table.variables)[0]

    def _read(self, name: str, given: Any) -> Node:
        key = f"{KEY}.{name}"
        if isinstance(given, Mapping | Table):
            table = self.tables[name] = (
                given if isinstance(given, Table) else _table(key, given, self.parameters)
            )
            return Node("call", [variable(self._of(table))], function=table)
        if isinstance(given, str):
            if FILE_NAME.fullmatch(given):
                raise InputError(f"{key}: to read a table, write {{file: {given}, of: x}}")
            formula = Formula(key, (*self.parameters.variables, *COORDINATES), given, self.parameters)
            if (tree := formula.symbolic).names.isdisjoint(formula.written):
                number(key, given, self.parameters)  # refuses one that is not finite
            if tree.names:
                return tree
        elif isinstance(given, Tensor) and given.numel() == 1:
            self.parameters.tensors[name] = Held.of(given)
            given = self.parameters.tensors[name].copy.item()
        elif isinstance(given, list | tuple) or callable(given) or getattr(given, "ndim", 0) > 0:
            expected = "a number, a formula, or a table such as {file: lanes.csv, of: x}"
            raise InputError(f"{key}: expected {expected}, got {brief(given)}")
        self.parameters.numbers[name] = number(key, given, self.parameters)
        return variable(name)


def _table(key: str, given: Mapping[str, Any], parameters: Parameters) -> Table:
    entry, variables = plain_entry(given), (*parameters.variables, *COORDINATES)
    name = read_variable(f"{key}.of", entry.pop("of", None), written := parameters.written(variables))
    column = key.rpartition(".")[2].lower()  # as a header's names are read
    column = OTHER_NAMES.get(column, column)
    column = "value" if column in ("u", name.lower(), *COORDINATES) else column
    return table_of(key, (variables[written.index(name)],), (name, column), entry, parameters.clock)
