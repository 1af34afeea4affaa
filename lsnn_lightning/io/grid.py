"""Gives coordinates to a file that has only values, from the key `grid`."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from lsnn_lightning.errors import InputError, brief
from lsnn_lightning.io.columns import Columns
from lsnn_lightning.io.rows import TableRows
from lsnn_lightning.io.table_keys import missing_codes


def grid_axes(
    given: Any, variables: Sequence[str], number: Callable[[str, Any], float]
) -> dict[str, tuple[float, float]]:
    """The first and last value of each axis, in the order given. `number` reads one end of a named axis."""
    names = {name.lower(): name for name in variables}
    if not isinstance(given, Mapping) or sorted(str(name).lower() for name in given) != sorted(names):
        example = ", ".join(f"{name}: [first, last]" for name in variables)
        raise InputError(f"`grid` must be {{{example}}} for this table, got {brief(given)}")
    axes = {}
    for key, ends in given.items():
        name = names[key.lower()]
        if not isinstance(ends, list | tuple) or len(ends) != 2:
            raise InputError(f"`grid` needs [first, last] for {name}, got {brief(ends)}")
        first, last = axes[name] = number(name, ends[0]), number(name, ends[1])
        if first == last:
            raise InputError(f"`grid` needs two different ends for {name}, got {brief(ends)}")
    return axes


def on_grid(
    rows: TableRows, axes: dict[str, tuple[float, float]], wanted: Sequence[str], entry: Mapping[str, Any]
) -> TableRows:
    """One row for each value, with the `wanted` columns: its coordinates, and the value or NaN for a gap."""
    values, heading = rows.cells, ""
    if values.ndim == 2:
        headed = rows.under_numbers()
        rows = headed if headed and len(axes) > 1 and headed.has_decimal_column() else rows
        columns = Columns(rows, wanted, entry.get("columns"), 1, remarks=len(axes) == 1)
        places = list(map(columns.find, columns.chosen)) if columns.chosen else columns.usable
        values = rows.numbers(places, entry.get("decimal"), missing_codes(entry), gaps=True)
        heading = columns.headings[places[0]].text if len(places) == 1 else ""
    shape = tuple(size for size in values.shape if size > 1)
    if len(shape) != len(axes):
        choose = " Choose a column of values with `columns`, or leave `grid` out." if len(axes) == 1 else ""
        if choose and rows.delimiter == "," and values.shape[1:] == (2,):
            choose += ' If the commas are decimal marks, add `decimal: ","`.'
        raise InputError(
            f"{rows.origin}: `grid` has {len(axes)} {'axis' if len(axes) == 1 else 'axes'}, "
            f"but there are {' × '.join(map(str, values.shape))} values.{choose * (len(shape) > 1)}"
        )
    spaced = [np.linspace(*ends, size) for ends, size in zip(axes.values(), shape, strict=True)]
    points = dict(zip(axes, np.meshgrid(*spaced, indexing="ij"), strict=True))
    cells = np.stack([*(points[name].ravel() for name in wanted[:-1]), values.ravel()], 1)
    lines = rows.lines and np.repeat(rows.lines, math.prod(values.shape[1:])).tolist()
    return replace(rows, cells=cells, headers=((*wanted[:-1], heading),), lines=lines, gridded=True)
