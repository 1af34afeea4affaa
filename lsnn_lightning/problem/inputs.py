"""Reads the values of a problem's keys, as a config or a Python caller gives them."""

import math
import numbers
import os
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from torch import Tensor, nn

from lsnn_lightning.equations.sides import GivenValue, Outflow, Periodic, Side, Wall
from lsnn_lightning.errors import InputError, brief, check_keys, suggest
from lsnn_lightning.functions.callables import PythonFunction, takes_one_argument
from lsnn_lightning.functions.formula import Formula, HeldNumber, number
from lsnn_lightning.functions.function import Function
from lsnn_lightning.functions.held_table import table_of
from lsnn_lightning.functions.modules import ModuleFunction
from lsnn_lightning.functions.parameters import Parameters
from lsnn_lightning.io.plain import plain_entry

AXES = ("x", "y", "z")
FIELD = "u"  # the name of the one field
FILE_NAME = re.compile(r".{1,500}\.(?:csv|tsv|txt|dat|npy|xlsx?)", re.IGNORECASE)
KINDS: dict[str, type[Side]] = {kind.name: kind for kind in (Periodic, Outflow, Wall)}  # that a word states
# What other codes call their boundaries, and what to write here.
OTHER_KINDS = {
    "inflow|inlet|dirichlet|fixed": "Give the value that enters, as a number, a formula or a table.",
    r"neumann|extrap\w*|open|free|outlet|transmissive|zero.?gradient": "For a zero gradient write `outflow`.",
    r"closed|reflect\w*|no.?flux|solid": "For an end that nothing passes write `wall`.",
}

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
        return ModuleFunction(key, variables, given)
    if callable(given):
        return PythonFunction(key, variables, given)
    if isinstance(given, Tensor) and given.numel() == 1:
        return HeldNumber(key, variables, given)
    if isinstance(given, numbers.Real) or getattr(given, "ndim", None) == 0:
        return Formula(key, variables, number(key, given))
    if columns and (isinstance(given, Mapping | os.PathLike | list | tuple) or hasattr(given, "ndim")):
        return table_of(key, variables, columns, plain_entry(given))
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


def read_fluxes(given: Any, axes: tuple[str, ...], parameters: Parameters) -> tuple[Function, ...]:
    """One function for each axis: of u alone, or of u and all coordinates if it depends on any of those."""
    parts = list(given) if isinstance(given, list | tuple) else [given]
    if (
        len(axes) == 1
        and len(parts) > 1
        and all(isinstance(p, list | tuple) or getattr(p, "ndim", 0) for p in parts)
    ):
        parts = [given]  # the rows or columns of one table
    if len(parts) != len(axes):
        raise InputError(
            f"problem.flux: expected one flux for each axis ({', '.join(axes)}), got {len(parts)}"
        )
    keys = [f"problem.flux[{i}]" for i in range(len(axes))] if len(axes) > 1 else ["problem.flux"]
    return tuple(_read_flux(key, axes, part, parameters) for key, part in zip(keys, parts, strict=True))


def _read_flux(key: str, axes: tuple[str, ...], given: Any, parameters: Parameters) -> Function:
    if isinstance(given, Function):
        return given
    if isinstance(given, np.vectorize) and not takes_one_argument(given.pyfunc):
        given = given.pyfunc  # the wrapper hides the arguments' names
    if isinstance(given, str) or (callable(given) and not takes_one_argument(given)):
        flux = read_function(key, ("u", *axes, "t"), given, parameters, ("u", "f"))
        if not isinstance(flux, Formula) or not flux.symbolic.names.isdisjoint([*axes, "t"]):
            return flux
    return read_function(key, ("u",), given, parameters, ("u", "f"))


def read_boundary(given: Any, axes: tuple[str, ...], parameters: Parameters) -> tuple[tuple[Side, ...], ...]:
    """The two sides of each axis. One entry stands for both sides, and one word for all axes."""
    if given is None:
        given = {}
    elif isinstance(given, str):
        if _kind("problem.boundary", given) is None:
            raise InputError(f"problem.boundary: unknown kind {brief(given)}. {suggest(given, KINDS)}")
        given = dict.fromkeys(axes, given)
    if not isinstance(given, Mapping):
        raise InputError(
            f"problem.boundary: expected ends by axis, as in {{x: [1, outflow]}}, got {brief(given)}"
        )
    check_keys("problem.boundary", given, axes)
    return tuple(_read_sides(axis, axes, given.get(axis, Outflow.name), parameters) for axis in axes)


def _kind(key: str, given: Any) -> type[Side] | None:
    """The kind of side that a word names, if it is such a word."""
    word = given.strip().lower() if isinstance(given, str) else ""
    for kinds, advice in OTHER_KINDS.items():
        if re.fullmatch(kinds, word):
            raise InputError(f"{key}: there is no kind {brief(given)}. {advice}")
    return KINDS.get(word)


def _read_sides(axis: str, axes: tuple[str, ...], given: Any, parameters: Parameters) -> tuple[Side, Side]:
    key = f"problem.boundary.{axis}"
    pair = given if isinstance(given, list | tuple) else (given, given)
    if len(pair) != 2 or (isinstance(given, Mapping) and not {"file", "rows"} & set(given)):
        raise InputError(f"{key}: expected `periodic` or [lower end, upper end], got {brief(given)}")
    index, columns = axes.index(axis), (*(other for other in axes if other != axis), "t", FIELD)

    def read(end: int) -> Side:
        if kind := _kind(f"{key}[{end}]", pair[end]):
            return kind(index, end)
        function = read_function(f"{key}[{end}]", (*axes, "t"), pair[end], parameters, columns)
        return GivenValue(index, end, {FIELD: function})

    lower, upper = read(0), read(1)
    if isinstance(lower, Periodic) != isinstance(upper, Periodic):
        raise InputError(f"{key}: only one end is periodic. Write `{axis}: periodic` for both.")
    return lower, upper
