"""Reads the values of a problem's keys, as a config or a Python caller gives them."""

import inspect
import math
import numbers
import os
import re
from collections.abc import Mapping
from typing import Any

from torch import Tensor, nn

from lsnn_lightning.equations.sides import Outflow, Periodic, Side, Wall
from lsnn_lightning.errors import InputError, brief, check_keys
from lsnn_lightning.functions.callables import PythonFunction
from lsnn_lightning.functions.formula import Formula, HeldNumber, number
from lsnn_lightning.functions.function import Function
from lsnn_lightning.functions.held_table import table_of
from lsnn_lightning.functions.modules import ModuleFunction
from lsnn_lightning.functions.parameters import Parameters
from lsnn_lightning.io.clock import is_dated, read_time
from lsnn_lightning.io.plain import plain_entry

AXES = ("x", "y", "z")
FILE_NAME = re.compile(r".{1,500}\.(?:csv|tsv|txt|dat|npy|xlsx?)", re.IGNORECASE)
KINDS: dict[str, type[Side]] = {kind.name: kind for kind in (Periodic, Outflow, Wall)}  # that a word states

# A side shorter than this share of its distance from zero holds too few float64 values to mesh.
THINNEST_SIDE = 1e-11
LARGEST_SIZE = 1e60  # scaling multiplies a few sizes, which must neither overflow nor vanish


def read_function(
    key: str, variables: tuple[str, ...], given: Any, parameters: Parameters, columns: tuple[str, ...] = ()
) -> Function:
    """A number, a formula, a callable or, if its `columns` are named, a table."""
    if isinstance(given, Function):
        return given
    if isinstance(given, str):
        if columns and FILE_NAME.fullmatch(given):
            raise InputError(f"{key}: to read a table, write {{file: {given}}}")
        return Formula(key, variables, given, parameters)
    if isinstance(given, nn.Module):
        return ModuleFunction(key, variables, given, parameters.written(variables))
    if callable(given):
        return PythonFunction(key, variables, given, parameters.written(variables))
    if isinstance(given, Tensor) and given.numel() == 1:
        return HeldNumber(key, variables, given)
    if isinstance(given, numbers.Real) or getattr(given, "ndim", None) == 0:
        return Formula(key, variables, number(key, given), Parameters(fields=parameters.fields))
    if columns and (isinstance(given, Mapping | os.PathLike | list | tuple) or hasattr(given, "ndim")):
        if columns[-1] in columns[:-1]:  # a field called f
            columns = (*columns[:-1], "value")
        return table_of(key, variables, columns, plain_entry(given), parameters.clock).joined(
            parameters.rings
        )
    kinds = "a number, a formula or {file: ...}" if columns else "a number or a formula"
    raise InputError(f"{key}: expected {kinds}, got {brief(given)}")


def check_size(key: str, subject: str, size: float) -> None:
    if size != 0 and not 1 / LARGEST_SIZE <= size <= LARGEST_SIZE:
        allowed = f"{1 / LARGEST_SIZE:g} to {LARGEST_SIZE:g}"
        raise InputError(f"{key}: {subject} of size {size:.3g}, outside {allowed}. Change the units.")


def read_domain(given: Any, parameters: Parameters) -> dict[str, tuple[float, float]]:
    """The lower and upper end by axis, in the order x, y, z."""
    if not isinstance(given, Mapping) or not given:
        raise InputError(
            f"problem.domain: expected the ends of each axis, as in {{x: [0, 1]}}, got {brief(given)}"
        )
    check_keys("problem.domain", given, AXES)
    domain = {}
    for axis in AXES[: len(given)]:
        key = f"problem.domain.{axis}"
        if axis not in given:
            raise InputError(f"{key}: missing. The axes are x; x and y; or x, y and z.")
        ends = given[axis].tolist() if hasattr(given[axis], "tolist") else given[axis]
        if not isinstance(ends, list | tuple) or len(ends) != 2:
            raise InputError(f"{key}: expected [lower, upper], got {brief(ends)}")
        lower, upper = (number(key, end, parameters) for end in ends)
        if not lower < upper:
            raise InputError(f"{key}: the lower end, {lower:.12g}, must be less than the upper, {upper:.12g}")
        if not THINNEST_SIDE * max(abs(lower), abs(upper)) < upper - lower < math.inf:
            raise InputError(
                f"{key}: [{lower!r}, {upper!r}] is beyond double precision. Shift or rescale {axis}."
            )
        check_size(key, "the side is", upper - lower)
        domain[axis] = (lower, upper)
    return domain


def read_t_end(given: Any, parameters: Parameters) -> float:
    """A number or a formula of parameters; with a clock, also a date or a time of day."""
    key, clock = "problem.t_end", parameters.clock
    dated = is_dated(given, clock)
    t_end = read_time(key, given, clock) if dated else number(key, given, parameters)
    if t_end <= 0:
        if clock and dated:
            raise InputError(f"{key}: must be after the clock's start, {clock.text(0)}, got {given}")
        raise InputError(f"{key}: must be positive, got {t_end:g}")
    if clock and not clock.reaches(t_end):
        raise InputError(f"{key}: {t_end:g} {clock.unit} from the clock's start is after the year 9999")
    check_size(key, "it is", t_end)
    return t_end


def read_variable(key: str, given: Any, variables: tuple[str, ...]) -> str:
    """The variable that a table is `of`. Only the name of a field minds its letter case."""
    name = given.strip() if isinstance(given, str) else given
    name = name.lower() if isinstance(name, str) and name not in variables else name
    if name not in variables:
        found = "missing" if name is None else f"cannot be {brief(name)}"
        raise InputError(f"{key}: {found}. Say what the first column is: one of {', '.join(variables)}.")
    return name


def argument_names(given: Any) -> list[str]:
    """Those of a callable, as far as it tells them."""
    try:
        return list(inspect.signature(getattr(given, "forward", getattr(given, "pyfunc", given))).parameters)
    except (TypeError, ValueError):
        return []
