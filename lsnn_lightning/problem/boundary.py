"""Reads a problem's `boundary`."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from lsnn_lightning.equations.sides import Flow, GivenValue, Outflow, Periodic, Side, UnknownSide
from lsnn_lightning.errors import InputError, brief, check_keys, suggest
from lsnn_lightning.functions.formula import Formula
from lsnn_lightning.functions.function import Function
from lsnn_lightning.functions.parameters import Parameters
from lsnn_lightning.io.config_text import is_table
from lsnn_lightning.problem.inputs import KINDS, argument_names, read_function
from lsnn_lightning.problem.names import by_field
from lsnn_lightning.problem.unknown import is_unknown

WORDS = (*KINDS, UnknownSide.name)
# What other codes call their boundaries, and what to write here.
OTHER_KINDS = {
    "inflow|inlet|dirichlet|fixed": "Give the value that enters, as a number, a formula or a table.",
    r"neumann|extrap\w*|open|free|outlet|transmissive|zero.?gradient": "For a zero gradient write `outflow`.",
    r"closed|reflect\w*|no.?flux|solid": "For an end that nothing passes write `wall`.",
}


def read_boundary(given: Any, axes: tuple[str, ...], parameters: Parameters) -> tuple[tuple[Side, ...], ...]:
    """The two sides of each axis."""
    pairs = _pairs(given, axes, parameters)
    return tuple(_read_pair(axis, axes, pairs[axis], parameters) for axis in axes)


def periodic_axes(given: Any, axes: tuple[str, ...], parameters: Parameters) -> list[str]:
    """They are needed to read any table, also one on a side."""
    pairs = _pairs(given, axes, parameters)
    return [axis for axis in axes if _kind(f"problem.boundary.{axis}[0]", pairs[axis][0]) is Periodic]


def _pairs(given: Any, axes: tuple[str, ...], parameters: Parameters) -> dict[str, Sequence[Any]]:
    """What is given for the ends of each axis. One entry stands for both ends, and one word for all axes."""
    if given is None:
        given = {}
    elif isinstance(given, str):
        if _kind("problem.boundary", given) is None and not is_unknown(given, parameters):
            raise InputError(f"problem.boundary: unknown kind {brief(given)}. {suggest(given, WORDS)}")
        given = dict.fromkeys(axes, given)
    if not isinstance(given, Mapping):
        raise InputError(
            f"problem.boundary: expected ends by axis, as in {{x: [1, outflow]}}, got {brief(given)}"
        )
    check_keys("problem.boundary", given, axes)
    return {axis: _pair(axis, given.get(axis, Outflow.name), parameters.fields) for axis in axes}


def _pair(axis: str, given: Any, fields: tuple[str, ...]) -> Sequence[Any]:
    pair = given if isinstance(given, list | tuple) else (given, given)
    if len(pair) != 2 or (
        isinstance(given, Mapping) and not (is_table(given) or _flow_key(given) or given.keys() & {*fields})
    ):
        raise InputError(
            f"problem.boundary.{axis}: expected `periodic` or [lower end, upper end], got {brief(given)}"
        )
    return pair


def _kind(key: str, given: Any) -> type[Side] | None:
    """The kind of side that a word names, if it is such a word."""
    word = given.strip().lower() if isinstance(given, str) else ""
    for kinds, advice in OTHER_KINDS.items():
        if re.fullmatch(kinds, word):
            raise InputError(f"{key}: there is no kind {brief(given)}. {advice}")
    return KINDS.get(word)


def _read_pair(axis: str, axes: tuple[str, ...], pair: Sequence[Any], named: Parameters) -> tuple[Side, Side]:
    key = f"problem.boundary.{axis}"
    lower, upper = (_read_side(f"{key}[{end}]", axes, axis, end, pair[end], named) for end in (0, 1))
    if isinstance(lower, Periodic) != isinstance(upper, Periodic):
        raise InputError(f"{key}: only one end is periodic. Write `{axis}: periodic` for both.")
    return lower, upper


def _read_side(key: str, axes: tuple[str, ...], axis: str, end: int, given: Any, named: Parameters) -> Side:
    index, fields = axes.index(axis), named.fields
    if kind := _kind(key, given):
        return kind(index, end, fields)
    if is_unknown(given, named):
        given = dict.fromkeys(fields, given)
    if len(fields) > 1 and isinstance(given, str) and (hint := suggest(given, WORDS)).startswith("Did"):
        raise InputError(f"{key}: unknown kind {brief(given)}. {hint}")
    values, flows = _entries(key, given, fields)
    unknown = frozenset(name for name, (_, entry) in (values | flows).items() if is_unknown(entry, named))
    if len(unknown) == len(fields):
        return UnknownSide(index, end, fields, unknown=unknown)
    values, flows = ({name: each[name] for name in each.keys() - unknown} for each in (values, flows))
    along, functions = (*(other for other in axes if other != axis), "t"), {}
    for name in filter((values | flows).__contains__, fields):
        place, entry = (values | flows)[name]
        columns = (*along, Flow.name if name in flows else name)
        functions[name] = _read_datum(place, (*axes, "t"), entry, named, columns)
    if flows:
        return Flow(index, end, fields, functions, unknown=unknown, fed=frozenset(flows))
    return (GivenValue if functions else Outflow)(index, end, fields, functions, unknown=unknown)


def _entries(key: str, given: Any, fields: tuple[str, ...]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The values and the flows, each as `by_field` gives them.

    A flow is `{flow: {h: q}}` or `{h: {flow: q}}`. Where a field is called flow, it is only the second.
    """
    values, flows = {}, {}
    if given is None or (isinstance(given, Mapping) and not given):
        raise InputError(f"{key}: expected a value, {{flow: ...}}, outflow or wall, got {brief(given)}")
    if (word := _flow_key(given)) and word not in fields:
        if not (flows := by_field(f"{key}.flow", given[word], fields)):
            raise InputError(f"{key}.flow: missing. Give what enters in unit time.")
        given = {name: entry for name, entry in given.items() if name != word}
    elif isinstance(given, Mapping) and not is_table(given):
        for name in given.keys() - {*fields}:
            if str(name).lower() in ("flux", "rate", "inflow", "flows"):
                raise InputError(f"{key}.{name}: unknown key. For what enters in unit time write `flow`.")
    for name, (place, entry) in by_field(key, given, fields).items():
        if name in flows:
            raise InputError(f"{key}: {name} has both a value and a flow. Give one of them.")
        if word := _flow_key(entry):
            check_keys(place, entry, [word])
            flows[name] = f"{place}.flow", entry[word]
        elif (kind := _kind(place, entry)) is None:
            values[name] = place, entry
        elif kind is not Outflow:
            raise InputError(
                f"{place}: `{kind.name}` is for a whole side. To shut one field in, write {{flow: 0}}."
            )
    return values, flows


def _flow_key(given: Any) -> str | None:
    keys = given if isinstance(given, Mapping) else ()
    return next((key for key in keys if str(key).lower() == Flow.name), None)


def _read_datum(
    key: str, coordinates: tuple[str, ...], given: Any, parameters: Parameters, columns: tuple[str, ...]
) -> Function:
    """A function of the coordinates. In a system, one that names a field takes all the fields first."""
    fields = parameters.fields
    if isinstance(given, Function):
        return given
    if len(fields) > 1 and (isinstance(given, str) or {*argument_names(given)} & {*fields}):
        function = read_function(key, (*fields, *coordinates), given, parameters, columns)
        if not isinstance(function, Formula) or not function.symbolic.names.isdisjoint(fields):
            return function
    return read_function(key, coordinates, given, parameters, columns)
