"""Makes a table from a file or from arrays: picks its columns and puts its rows in order."""

import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from lsnn_lightning.errors import InputError, brief, check_keys
from lsnn_lightning.functions.table import Origin, Table
from lsnn_lightning.io.columns import COORDINATES, Columns
from lsnn_lightning.io.delimited import read_delimited
from lsnn_lightning.io.rows import ARRAYS, TableRows, check_array, read_npy

FILE_KEYS = ("file", "columns", "decimal")
TABLE_KEYS = (*FILE_KEYS, "rows")
MAX_QUOTED = 20_000  # numbers given as lists that a config or a report repeats


def read_table(key: str, variables: tuple[str, ...], columns: tuple[str, ...], given: Any) -> Table:
    """A table with the named `columns`: its coordinates, which are among the `variables`, then its value.

    Any other coordinate is the variable u, under the name of its field. Data on a side that have only two
    columns are the same all over it. An entry `of` is kept, but it is for the caller to follow.
    """
    if isinstance(given, os.PathLike):
        given = {"file": given}
    if isinstance(given, Mapping):
        known = ("rows",) if "rows" in given and "file" not in given else FILE_KEYS
        check_keys(key, [name for name in given if name != "of" or given[name] != columns[0]], known)
    elif "t" in columns and len(given) == 2:  # two columns, or two rows: too few for a grid
        columns = columns[-2:]
    try:
        if isinstance(given, Mapping) and "rows" not in given:
            rows, entry = rows_from_file(given)
        else:
            rows, entry = rows_from_arrays(given["rows"] if isinstance(given, Mapping) else given, columns)
        entry |= {"of": given["of"]} if isinstance(given, Mapping) and "of" in given else {}
        height, width = rows.cells.shape
        if not rows.lines and height == len(columns) < width and "columns" not in entry:
            rows = TableRows(rows.origin, rows.cells.T)  # as np.array([x, u]) gives
        try:
            return _arranged(key, variables, columns, rows, entry)
        except InputError:  # a first row of 0, 1 is data if it fits among the others, and else a header
            if not ((headed := rows.under_numbers()) and headed.has_decimal_column()):
                raise
            return _arranged(key, variables, columns, headed, entry)
    except InputError as error:
        raise InputError(f"{key}: {error}") from None


def _arranged(
    key: str, variables: tuple[str, ...], wanted: tuple[str, ...], rows: TableRows, entry: dict[str, Any]
) -> Table:
    columns = Columns(rows, wanted, entry.get("columns"), 2 if "t" in wanted else len(wanted))
    if "t" in wanted and columns.count == 2 < len(wanted):
        wanted = wanted[-2:]
    places, of_field = columns.places(wanted), wanted[0] not in COORDINATES
    numbers = rows.numbers(places, entry.get("decimal"))
    if len(wanted) == 2:
        order = _order_line(rows, numbers, wanted[0], jumps=not of_field)
        knots, values = [numbers[order, 0]], numbers[order, 1]
        ends = (rows.place(order[0]), rows.place(order[-1]))
    else:
        knots, values = _arrange_grid(rows, numbers, wanted)
        ends = (rows.origin, rows.origin)
    axes = {name if name in variables else "u": axis for name, axis in zip(wanted[:-1], knots, strict=True)}
    origin = Origin(entry, ends, rows.raw, columns.account(wanted, places), columns.headings[places[0]].name)
    return Table(key, variables, axes, values, origin, extends=of_field)


def rows_from_file(given: Mapping[str, Any]) -> tuple[TableRows, dict[str, Any]]:
    if not isinstance(given.get("file"), str | os.PathLike):
        raise InputError(f"expected {{file: PATH}}, got {brief(given)}")
    if given.get("decimal") not in (None, ".", ","):
        raise InputError(f'`decimal` must be "." or ",", got {brief(given["decimal"])}')
    if not isinstance(given.get("columns", []), list | tuple):
        raise InputError(f"`columns` must be a list, as in [1, 3], got {brief(given['columns'])}")
    path = Path(os.path.expanduser(given["file"])).absolute()
    rows = read_npy(path) if path.suffix.lower() == ".npy" else read_delimited(path)
    return rows, {**given, "file": str(path)}


def _as_array(given: Any) -> np.ndarray:
    try:
        array = np.asarray(given.detach().cpu() if hasattr(given, "detach") else given)
    except (ValueError, TypeError, RuntimeError):
        raise InputError(f"{ARRAYS}: rows or columns differ in length") from None
    check_array(ARRAYS, array)
    return np.ma.filled(given.astype(float), np.nan) if np.ma.isMaskedArray(given) else array


def rows_from_arrays(given: Any, columns: tuple[str, ...]) -> tuple[TableRows, dict[str, Any]]:
    """A tuple holds columns, or a grid's axes and its values; a list or an array holds rows."""
    wanted = f"arrays ({', '.join(columns)}) or rows of those"
    if isinstance(given, list | tuple) and len(given) == len(columns):
        parts = [_as_array(part) for part in given]
        *axes, values = parts
        if values.ndim > 1 and [axis.shape for axis in axes] == [(n,) for n in values.shape]:
            parts = [*np.meshgrid(*axes, indexing="ij"), values]
        if values.ndim == 0:
            raise InputError(f"expected a number, a formula or a table, got {brief(given)}")
        if len({part.shape for part in parts}) > 1:
            raise InputError(f"expected {wanted}, got shapes {', '.join(str(part.shape) for part in parts)}")
        cells = np.stack([part.ravel() for part in parts], 1)
        if isinstance(given, list) and cells.shape[0] == len(columns) and not hasattr(given[0], "ndim"):
            cells = cells.T
    else:
        cells = _as_array(given)
        if cells.ndim != 2:
            raise InputError(f"expected {wanted}, got shape {cells.shape}")
    names = (tuple(map(str, given.columns)),) if hasattr(given, "columns") else ()  # a data frame's
    quoted = isinstance(given, list) and isinstance(given[0], list) and cells.size <= MAX_QUOTED
    entry: dict[str, Any] = {"rows": cells.tolist()} if quoted else {"arrays": list(cells.shape)}
    return TableRows(ARRAYS, cells, names), entry


def _order_line(rows: TableRows, numbers: np.ndarray, name: str, jumps: bool) -> np.ndarray:
    """The rows to use, in rising order of the coordinate."""
    if len(numbers) < 2 or numbers[:, 0].min() == numbers[:, 0].max():
        raise InputError(f"{rows.origin}: a table needs at least two different values of {name}")
    order = np.flatnonzero(np.r_[True, (numbers[1:] != numbers[:-1]).any(1)])  # less repeated rows
    x = numbers[order, 0]
    steps = (x[1:] > x[:-1]).astype(int) - (x[1:] < x[:-1])
    direction = 1 if steps.sum() >= 0 else -1
    faults = {
        f"is out of order. Sort the rows by {name}.": steps == -direction,
        "is given three times. A jump takes two rows.": np.r_[False, (steps[1:] == 0) & (steps[:-1] == 0)],
        "is given twice, but a flux cannot jump, nor can any table of a field": (steps == 0) & (not jumps),
    }
    for reason, faulty in faults.items():
        if faulty.any():
            at = int(faulty.argmax()) + 1
            raise InputError(f"{rows.place(order[at])}: {name} = {x[at]:.10g} {reason}")
    # The outer half of a jump at either end lies outside the table.
    return order[int(steps[0] == 0) : len(order) - int(steps[-1] == 0)][::direction]


def _arrange_grid(
    rows: TableRows, numbers: np.ndarray, columns: tuple[str, ...]
) -> tuple[list[np.ndarray], np.ndarray]:
    """The axes and values of rows that hold each point of a grid once, in any order."""
    knots, places = zip(*(np.unique(column, return_inverse=True) for column in numbers.T[:-1]), strict=True)
    shape = tuple(len(axis) for axis in knots)
    if min(shape) < 2 or math.prod(shape) > len(numbers):
        raise InputError(
            f"{rows.origin}: {len(numbers):,} rows do not fill a grid of their {' × '.join(map(str, shape))} "
            f"values of {', '.join(columns[:-1])}, with at least two of each. Resample the data on a grid."
        )
    flat = np.asarray(np.ravel_multi_index(places, shape))
    order = flat.argsort(kind="stable")
    repeats = order[1:][np.diff(flat[order]) == 0]
    if len(repeats):
        raise InputError(f"{rows.place(repeats.min())}: this point of the grid is given twice")
    return list(knots), numbers[order, -1].reshape(shape)
