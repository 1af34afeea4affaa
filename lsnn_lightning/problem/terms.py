"""Reads the terms of a law, and finds out which variables each takes."""

import contextlib
import functools
import inspect
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

from lsnn_lightning.errors import InputError, brief
from lsnn_lightning.functions.callables import PythonFunction, takes_one_argument
from lsnn_lightning.functions.formula import Formula
from lsnn_lightning.functions.function import Function
from lsnn_lightning.functions.parameters import Parameters
from lsnn_lightning.functions.table import Table
from lsnn_lightning.problem.inputs import argument_names, read_function, read_variable


def read_fluxes(
    key: str, field: str, given: Any, axes: tuple[str, ...], parameters: Parameters
) -> tuple[Function, ...]:
    """A field's flux along each axis. It takes the coordinates only if it depends on any of them."""
    parts = list(given) if isinstance(given, list | tuple) else [given]
    if (
        len(axes) == 1
        and len(parts) > 1
        and all(isinstance(p, list | tuple) or getattr(p, "ndim", 0) for p in parts)
    ):
        parts = [given]  # the rows or columns of one table
    if len(parts) != len(axes):
        raise InputError(f"{key}: expected one flux for each axis ({', '.join(axes)}), got {len(parts)}")
    keyed = zip([f"{key}[{i}]" for i in range(len(axes))] if len(axes) > 1 else [key], parts, strict=True)
    if len(parameters.fields) > 1:
        return tuple(read_term(key, field, (*axes, "t"), part, parameters, "f") for key, part in keyed)
    return tuple(_read_flux(key, axes, part, parameters) for key, part in keyed)


def _read_flux(key: str, axes: tuple[str, ...], given: Any, parameters: Parameters) -> Function:
    """That of a single field. A callable of one argument is f(u), whatever it calls that argument."""
    if isinstance(given, Function):
        return given
    if isinstance(given, np.vectorize) and not takes_one_argument(given.pyfunc):
        given = given.pyfunc  # the wrapper hides the arguments' names
    if isinstance(given, str) or (callable(given) and not takes_one_argument(given)):
        flux = read_function(key, ("u", *axes, "t"), given, parameters, (*parameters.fields, "f"))
        if not isinstance(flux, Formula) or not flux.symbolic.names.isdisjoint([*axes, "t"]):
            return flux
    return read_function(key, ("u",), given, parameters, (*parameters.fields, "f"))


def read_term(
    key: str,
    field: str | None,
    coordinates: tuple[str, ...],
    given: Any,
    parameters: Parameters,
    value: str,
    narrow: bool = True,
) -> Function:
    """A function of the fields alone, or of them and all the `coordinates` if it depends on any of those.

    A callable that names no coordinate is given the fields, if it can take them. A table is of the variable
    that its entry `of` names, or else of `field`, and its second column is called `value`.
    Unless it is to be `narrow`, the function has all the variables, and ignores those that it does not use.
    """
    if isinstance(given, Function):
        return given
    everything = (*parameters.variables, *coordinates)
    states = parameters.variables if narrow else everything
    if callable(given):
        given = given.pyfunc if isinstance(given, np.vectorize) else given
        named = {*argument_names(given)} & {*parameters.fields, *coordinates}
        # A spline or a module calls its one argument x, whatever the user means by it.
        if named.isdisjoint(coordinates) or (named == {"x"} and not _is_users_own(given)):
            with contextlib.suppress(InputError):
                function = read_function(key, parameters.variables, given, parameters)
                assert isinstance(function, PythonFunction)
                return function.taking(states, parameters.written(states))
        return read_function(key, everything, given, parameters)
    if isinstance(given, list | tuple) and all(isinstance(each, str | numbers.Real) for each in given):
        raise InputError(f"{key}: expected one number, formula or table, got {brief(given)}")
    of = field
    if isinstance(given, Mapping) and ("of" in given or not field):
        of = read_variable(f"{key}.of", given.get("of"), parameters.written(everything))
        given = {**given, "of": of}
    variables = everything if isinstance(given, str) or of in coordinates else states
    function = read_function(key, variables, given, parameters, (of, value) if of else ())
    if isinstance(function, Table) and "of" not in function.describe():
        if (heading := function.first_heading) in coordinates:
            raise InputError(f"{key}: say what the first column is, with `of: {heading}` or `of: {field}`")
    elif isinstance(function, Formula) and function.symbolic.names.isdisjoint(coordinates):
        return read_function(key, states, given, parameters)
    return function


def _is_users_own(given: Any) -> bool:
    return inspect.isroutine(given) or isinstance(given, functools.partial)
