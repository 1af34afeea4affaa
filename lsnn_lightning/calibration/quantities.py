"""What a file of readings `measures`: a field, a formula in the fields, a flux or what has passed."""

import re
from collections.abc import Sequence
from typing import Any

from lsnn_lightning.errors import InputError, brief, suggest
from lsnn_lightning.functions.formula import Formula
from lsnn_lightning.io.headings import Heading
from lsnn_lightning.problem.problem import Problem

FLUX, PASSED = "flux", "passed"
OF_FIELD = re.compile(rf"({FLUX}|{PASSED})\s*(?:\(\s*(\w+)\s*\))?", re.IGNORECASE)


def quantity(problem: Problem, measures: str, key: str = "calibrate.data") -> Formula:
    """A `measures:` formula at the problem's parameters."""
    stated = problem.statement
    return Formula(key, (*stated.variables, *problem.axes, "t"), measures, stated.definitions.parameters)


def read_measures(key: str, given: Any, problem: Problem) -> tuple[str, str]:
    """A field, `FLUX`, `PASSED` or a formula; and the field that it belongs to, or the first in a formula."""
    fields = problem.fields
    flows = [FLUX, PASSED] if len(fields) == 1 else [f"{FLUX}({fields[0]})", f"{PASSED}({fields[0]})"]
    choices = f"{', '.join([*fields, *flows * (problem.dim == 1)])} or a formula"
    if not isinstance(given, str):
        raise InputError(f"{key}: expected {choices}, got {brief(given)}")
    name = "u" if fields == ("u",) and given.strip() == "U" else given.strip()
    if name in fields:  # a field that is called flux is told from the flux as a formula
        return f"({name})" if name in (FLUX, PASSED) else name, name
    if flow := OF_FIELD.fullmatch(name):
        kind, field = flow[1].lower(), flow[2] or fields[0]
        if problem.dim > 1:
            raise InputError(
                f"{key}: `{kind}` needs one dimension of space, and the problem has {problem.dim}. "
                f"A file here measures {choices}."
            )
        if len(fields) > 1 and not flow[2]:
            raise InputError(f"{key}: say of which field, as in `{kind}({field})`")
        if field not in fields:
            raise InputError(f"{key}: {brief(field)} is not a field. {suggest(field, fields)}")
        return kind, field
    try:
        formula = quantity(problem, given, key)
    except InputError as error:
        raise InputError(f"{error} A file measures {choices} in {', '.join(fields)}.") from None
    pairs = zip(fields, problem.statement.variables, strict=True)
    if not (used := [field for field, variable in pairs if formula.depends_on(variable)]):
        raise InputError(f"{key}: {brief(given)} does not depend on {' or '.join(fields)}")
    return given, used[0]


def named_fields(headings: Sequence[Heading], fields: Sequence[str]) -> list[str]:
    """Those that head a column."""
    return [field for field in fields if any(field in (each.bare, each.name) for each in headings)]
