"""What a file of readings `measures`: a formula in the fields, their flux, what has passed, and means."""

import ast
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from lsnn_lightning.errors import InputError, brief, suggest
from lsnn_lightning.functions.expression import Node, variable
from lsnn_lightning.functions.formula import Formula, Reader
from lsnn_lightning.io.headings import Heading
from lsnn_lightning.problem.problem import Problem
from lsnn_lightning.problem.statement import Statement

FLUX, PASSED, MEAN = "flux", "passed", "mean"


@dataclass(frozen=True)
class Crossing:
    """A field's `FLUX` along x, or what has `PASSED` of it."""

    kind: str
    field: str


class Quantity:
    """A `measures:` formula at the parameters of one problem.

    The variables of its `formula` are the fields, the coordinates, and then its `terms`: each use of `flux`,
    `passed` or `mean(…)`. The term of a mean is the quantity whose mean over the domain it is.
    """

    def __init__(self, key: str, stated: Statement, tree: Node, terms: "Mapping[str, Crossing | Quantity]"):
        self._stated, self._tree = stated, tree
        self.terms = {name: term for name, term in terms.items() if name in tree.names}
        variables = (*stated.variables, *stated.axes, "t", *self.terms)
        self.formula = Formula(key, variables, tree, stated.definitions.parameters)

    @classmethod
    def of(cls, problem: Problem, measures: str, key: str = "calibrate.data") -> "Quantity":
        reader = _MeasuresReader(key, problem.statement, measures)
        return cls(key, problem.statement, reader.parse(measures), reader.terms)

    @property
    def field(self) -> str | None:
        """The field, if it is just that."""
        return self._tree.name if self._tree.name in self._stated.fields else None

    @property
    def crossing(self) -> Crossing | None:
        """Likewise for a flux, or what has passed."""
        term = self.terms.get(self._tree.name)
        return term if isinstance(term, Crossing) else None

    @property
    def scaled(self) -> Crossing | None:
        """The one of those that it is in other units, as `3600*flux` and `passed*area + tare` are."""
        tree = self.formula.tree
        term = self.terms.get(min(tree.names)) if len(tree.names) == 1 and tree.degree == 1 else None
        return term if isinstance(term, Crossing) else None

    @cached_property
    def fields(self) -> list[str]:
        """Those that it names, also within its terms."""
        return list(dict.fromkeys(self._fields()))

    @property
    def carried(self) -> list[str]:
        """The fields whose flux, or what has passed of them, is among its terms."""
        return [term.field for term in self.terms.values() if isinstance(term, Crossing)]

    @cached_property
    def is_pointwise(self) -> bool:
        """Whether it needs the state at its own place and time, and so jumps when a shock crosses that."""
        return self.has(FLUX) or not self._tree.names.isdisjoint(self._stated.fields)

    @property
    def is_total(self) -> bool:
        """Whether it is a running total."""
        return self.has(PASSED) and not self.is_pointwise

    @property
    def has_place(self) -> bool:
        """False if it is the same all over the domain, as a mean is."""
        return self.is_pointwise or self.has(PASSED) or not self._tree.names.isdisjoint(self._stated.axes)

    def has(self, kind: str) -> bool:
        return any(isinstance(term, Crossing) and term.kind == kind for term in self.terms.values())

    def _fields(self) -> Iterator[str]:
        yield from (name for name in self._stated.fields if name in self._tree.names)
        for term in self.terms.values():
            yield from [term.field] if isinstance(term, Crossing) else term.fields


class _MeasuresReader(Reader):
    """Makes a variable of each term, under a name that no user can give.

    A field or a parameter that is called flux keeps its name, and `flux(u)` is then the flux.
    """

    def __init__(self, key: str, stated: Statement, whole: str) -> None:
        super().__init__(key, (*stated.fields, *stated.axes, "t"), stated.definitions.parameters)
        self.stated, self.whole = stated, whole.strip()
        self.terms: dict[str, Crossing | Quantity] = {}

    def convert(self, syntax: ast.expr, depth: int) -> Node:
        match syntax:
            case ast.Name(name) if name.lower() in (FLUX, PASSED) and not self._is_taken(name):
                return self._crossing(name.lower(), None)
            case ast.Call(ast.Name(name), args, []) if name.lower() in (FLUX, PASSED):
                if len(args) > 1 or not all(isinstance(each, ast.Name) for each in args):
                    raise self.error(f"`{name}` takes one field, as in `{name}({self.stated.fields[0]})`.")
                return self._crossing(name.lower(), self.meant(args[0]) if args else None)  # type: ignore[arg-type]
            case ast.Call(ast.Name(name), args, []) if name.lower() == MEAN:
                if len(args) != 1:
                    raise self.error(f"{MEAN} takes one formula, and gives its mean over the domain.")
                inner = Quantity(self.key, self.stated, self.read(args[0], depth), self.terms)
                self.terms[name := f"{MEAN}({len(self.terms)})"] = inner
                return variable(name)
        return super().convert(syntax, depth)

    def _is_taken(self, name: str) -> bool:
        """A parameter alone is nothing to measure, so there the word has its usual meaning."""
        return name in self.stated.fields or (name in self.parameters.trees and name != self.whole)

    def _crossing(self, kind: str, field: str | None) -> Node:
        fields, dim = self.stated.fields, len(self.stated.axes)
        if dim > 1:
            raise self.error(f"`{kind}` needs one dimension of space, and the problem has {dim}.")
        if len(fields) > 1 and not field:
            raise self.error(f"say of which field, as in `{kind}({fields[0]})`.")
        if (field := field or fields[0]) not in fields:
            raise self.error(f"{brief(field)} is not a field. {suggest(field, fields)}")
        self.terms[name := f"{kind}({field})"] = Crossing(kind, field)
        return variable(name)


def read_measures(key: str, given: Any, problem: Problem) -> tuple[str, Quantity]:
    """The text, in one spelling if it is just a field or a `Crossing`, and what it states."""
    fields = problem.fields
    flows = [FLUX, PASSED] if len(fields) == 1 else [f"{FLUX}({fields[0]})", f"{PASSED}({fields[0]})"]
    choices = ", ".join([*fields, *flows * (problem.dim == 1)])
    choices += f" or a formula in these, which may take a `{MEAN}(...)` over the domain"
    if not isinstance(given, str):
        raise InputError(f"{key}: expected {choices}, got {brief(given)}")
    text = "u" if fields == ("u",) and given.strip() == "U" else given
    try:
        quantity = Quantity.of(problem, text, key)
    except InputError as error:
        raise InputError(f"{error} A file measures {choices}.") from None
    if not quantity.fields:
        raise InputError(f"{key}: {brief(given)} does not depend on {' or '.join(fields)}")
    if flow := quantity.crossing:
        text = flow.kind if len(fields) == 1 and flow.kind not in fields else f"{flow.kind}({flow.field})"
    return quantity.field or text, quantity


def named_fields(headings: Sequence[Heading], fields: Sequence[str]) -> list[str]:
    """Those that head a column."""
    return [field for field in fields if any(field in (each.bare, each.name) for each in headings)]
