"""The rows of a table's entry, whether they come from a file or from arrays."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from lsnn_lightning.errors import InputError, brief
from lsnn_lightning.functions.formula import number
from lsnn_lightning.io import workbook
from lsnn_lightning.io.clock import Clock, dated_as_text, is_dated, read_time
from lsnn_lightning.io.delimited import Expected, read_delimited, rows_of_lines
from lsnn_lightning.io.grid import grid_axes, on_grid
from lsnn_lightning.io.rows import ARRAYS, MAX_NUMBERS, MAX_TEXT_BYTES, TableRows, check_array, read_npy
from lsnn_lightning.io.table_keys import checked, missing_codes
from lsnn_lightning.io.text import read_bytes

MAX_QUOTED = 20_000  # numbers given as lists that a config or a report repeats


def open_rows(
    given: Mapping[str, Any], wanted: tuple[str, ...], clock: Clock | None
) -> tuple[TableRows, dict[str, Any]]:
    """The rows of an entry with `file` or `rows`, and the entry as a config states it.

    The values of a `grid` come back as rows with the `wanted` columns.
    """

    def end(name: str, value: Any) -> float:
        dated = name == "t" and is_dated(value, clock)
        return read_time("grid.t", value, clock) if dated else number(f"grid.{name}", value)

    entry = checked(given)
    axes = grid_axes(entry["grid"], wanted[:-1], end) if "grid" in entry else {}
    if axes:
        entry["grid"] = {name: list(map(dated_as_text, ends)) for name, ends in entry["grid"].items()}
    if "rows" not in given:
        rows = _rows_from_file(entry, len(axes))
        entry["file"] = rows.origin
    elif stray := [key for key in ("sheet", "lines") if key in entry]:
        raise InputError(f"`{stray[0]}` goes with `file`, not with `rows`")
    elif axes:
        rows = TableRows(ARRAYS, _as_array(entry.pop("rows", None)))
        entry = {"arrays": list(rows.cells.shape)} | entry
    else:
        rows, stated = rows_from_arrays(entry.pop("rows", None), wanted)
        entry = stated | entry
    return replace(on_grid(rows, axes, wanted, entry) if axes else rows, clock=clock), entry


def _rows_from_file(entry: Mapping[str, Any], axes: int) -> TableRows:
    if not isinstance(entry.get("file"), str | os.PathLike):
        raise InputError(f"expected {{file: PATH}}, got {brief(entry)}")
    path = Path(os.path.expanduser(entry["file"])).absolute()
    suffix = path.suffix.lower()
    expected = Expected(entry.get("lines"), axes, entry.get("decimal"), missing_codes(entry))
    if suffix in workbook.SUFFIXES:
        raw = read_bytes(path, MAX_TEXT_BYTES)
        lines = workbook.sheet_lines(path, raw, entry.get("sheet"), expected.decimal)
        return rows_of_lines(path, raw, lines, expected, "\t")
    if "sheet" in entry:
        raise InputError(f"{path}: `sheet` is for a workbook, whose name ends in .xlsx")
    if suffix == ".npy" and "lines" in entry:
        raise InputError(f"{path}: `lines` is for text or a workbook")
    return read_npy(path, gridded=axes > 0) if suffix == ".npy" else read_delimited(path, expected)


def _as_array(given: Any, dated: bool = False) -> np.ndarray:
    """Real numbers or, if there may be dates among them, text."""
    try:
        array = np.asarray(given.detach().cpu() if hasattr(given, "detach") else given)
    except (ValueError, TypeError, RuntimeError):
        raise InputError(f"{ARRAYS}: rows or columns differ in length") from None
    if dated and array.dtype.kind in "OUM" and array.ndim and array.size <= MAX_NUMBERS:
        return _as_text(array)
    check_array(ARRAYS, array)
    return np.ma.filled(given.astype(float), np.nan) if np.ma.isMaskedArray(given) else array


def _as_text(array: np.ndarray) -> np.ndarray:
    return array.astype(str).astype(object)


def rows_from_arrays(given: Any, columns: tuple[str, ...]) -> tuple[TableRows, dict[str, Any]]:
    """A tuple holds columns, or a grid's axes and its values; a list or an array holds rows."""
    wanted = f"arrays ({', '.join(columns)}) or rows of those"
    if isinstance(given, list | tuple) and len(given) == len(columns):
        parts = [_as_array(part, "t" in columns) for part in given]
        *axes, values = parts
        if values.ndim > 1 and [axis.shape for axis in axes] == [(n,) for n in values.shape]:
            parts = [*np.meshgrid(*axes, indexing="ij"), values]
        if values.ndim == 0:
            raise InputError(f"expected a number, a formula or a table, got {brief(given)}")
        if len({part.shape for part in parts}) > 1:
            raise InputError(f"expected {wanted}, got shapes {', '.join(str(part.shape) for part in parts)}")
        cells = np.stack([part.ravel() for part in parts], 1)
        cells = _as_text(cells) if cells.dtype == object else cells
        if isinstance(given, list) and cells.shape[0] == len(columns) and not hasattr(given[0], "ndim"):
            cells = cells.T
    else:
        cells = _as_array(given, "t" in columns)
        if cells.ndim != 2:
            raise InputError(f"expected {wanted}, got shape {cells.shape}")
    names = (tuple(map(str, given.columns)),) if hasattr(given, "columns") else ()  # a data frame's
    quoted = isinstance(given, list) and isinstance(given[0], list) and cells.size <= MAX_QUOTED
    entry: dict[str, Any] = {"rows": cells.tolist()} if quoted else {"arrays": list(cells.shape)}
    return TableRows(ARRAYS, cells, names), entry
