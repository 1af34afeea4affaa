"""Makes a table from a file or from arrays: picks its columns and puts its rows in order."""

import math
import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from lsnn_lightning.errors import InputError, check_keys
from lsnn_lightning.functions.table import Origin, Table
from lsnn_lightning.functions.table_rows import open_rows
from lsnn_lightning.io.clock import Clock
from lsnn_lightning.io.columns import COORDINATES, Columns
from lsnn_lightning.io.readings import Readings, read_readings
from lsnn_lightning.io.rows import TableRows
from lsnn_lightning.io.table_keys import FILE_KEYS, ROW_KEYS


def read_table(
    key: str, variables: tuple[str, ...], columns: tuple[str, ...], given: Any, clock: Clock | None = None
) -> Table:
    """A table with the named `columns`: its coordinates, which are among the `variables`, then its value.

    Any other coordinate is the variable u, under the name of its field. Data on a side that have only two
    columns are the same all over it. An entry `of` is kept, but it is for the caller to follow.
    """
    if not isinstance(given, Mapping):
        if not isinstance(given, os.PathLike) and "t" in columns and len(given) == 2:
            columns = columns[-2:]  # two columns, or two rows: too few for a grid
        given = {"file" if isinstance(given, os.PathLike) else "rows": given}
    known = ("rows", *ROW_KEYS) if "rows" in given and "file" not in given else FILE_KEYS
    check_keys(key, [name for name in given if name != "of" or given[name] != columns[0]], known)
    if "t" in columns and isinstance(given.get("grid"), Mapping) and len(given["grid"]) == 1:
        columns = columns[-2:]
    try:
        rows, entry = open_rows(given, columns, clock)
        height, width = rows.cells.shape
        if not rows.lines and height == len(columns) < width and "columns" not in entry:
            rows = replace(rows, cells=rows.cells.T, headers=())  # as np.array([x, u]) gives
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
    stepped = "totals" in entry or bool(entry.get("steps"))
    if stepped and of_field:
        raise InputError(f"`totals` and `steps` make jumps, which a table of {wanted[0]} cannot have")
    readings = read_readings(columns, wanted, entry)
    if len(wanted) == 2:
        order = _order_line(readings, wanted[0], jumps=not of_field)
        knots, values = [readings.numbers[order, 0]], readings.numbers[order, 1]
        ends = (readings.place(order[0]), readings.place(order[-1]))
    else:
        knots, values = _arrange_grid(readings, wanted)
        ends = (rows.origin, rows.origin)
    if stepped:
        knots[-1], values = _as_steps(knots[-1], values, readings.starts)
    axes = {name if name in variables else "u": axis for name, axis in zip(wanted[:-1], knots, strict=True)}
    saved = _saved_steps(entry, rows) if stepped and not rows.raw and len(wanted) > 2 else None
    account, first = columns.account(wanted, places), columns.headings[places[0]].name
    origin = Origin(entry, ends, rows.raw, account, first, saved, rows.clock)
    return Table(key, variables, axes, values, origin, extends=of_field)


def _as_steps(at: np.ndarray, values: np.ndarray, starts: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """The knots and values (..., 2 n) that hold each of the values (..., n) over its interval.

    The intervals of totals end `at` these places. Others start there, the last as long as its neighbour.
    """
    if starts is None:
        last = np.r_[np.diff(at) > 0, True]  # of two rows that make a jump, the first holds nowhere
        at, values = at[last], values[..., last]
        edges = np.r_[at, 2 * at[-1] - at[-2]]
    else:
        edges = np.r_[starts.min(), at]
    return edges.repeat(2)[1:-1], values.repeat(2, -1)


def _saved_steps(entry: dict[str, Any], rows: TableRows) -> tuple[dict[str, Any], bytes]:
    """The keys and the text for a grid with jumps, which no rows can state without those keys."""
    text = "".join(",".join(map(str, row)) + "\n" for row in (*rows.headers[:1], *rows.cells.tolist()))
    keys = {"columns", *ROW_KEYS} - ({"columns", "grid"} if rows.gridded else set())
    return {key: value for key, value in entry.items() if key in keys}, text.encode()


def _order_line(readings: Readings, name: str, jumps: bool) -> np.ndarray:
    """The rows to use, in rising order of the coordinate."""
    rows, numbers = readings.rows, readings.numbers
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
            advice = rows.advice(int(readings.index[order[at]]), ends=False)
            raise InputError(f"{readings.place(order[at])}: {name} = {x[at]:.10g} {reason}{advice}")
    # The outer half of a jump at either end lies outside the table.
    return order[int(steps[0] == 0) : len(order) - int(steps[-1] == 0)][::direction]


def _arrange_grid(readings: Readings, columns: tuple[str, ...]) -> tuple[list[np.ndarray], np.ndarray]:
    """The axes and values of rows that hold each point of a grid once, in any order."""
    rows, numbers = readings.rows, readings.numbers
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
        raise InputError(f"{readings.place(repeats.min())}: this point of the grid is given twice")
    return list(knots), numbers[order, -1].reshape(shape)
