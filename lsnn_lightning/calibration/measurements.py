"""Reads the entries of `calibrate.data`: what was measured, where and when."""

import io
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from lsnn_lightning.errors import InputError, brief, check_keys, printable
from lsnn_lightning.functions.formula import Formula, number
from lsnn_lightning.functions.table_input import rows_from_arrays, rows_from_file
from lsnn_lightning.io.columns import Columns
from lsnn_lightning.io.rows import FAILED_NUMBER, MISSING, TableRows
from lsnn_lightning.problem.problem import Problem

KEYS = ("file", "rows", "columns", "decimal", "x", "t", "measures", "window", "sigma")
FLUX, PASSED = "flux", "passed"
VARIABLES = ("u", "x", "t")
SLACK = 1e-6  # of the domain: a place or time that was rounded for the file may lie so far outside


@dataclass(frozen=True, eq=False)
class Measurements:
    """One file's readings (N,), sorted along their series: by x and then t, or else the other way round."""

    name: str
    x: np.ndarray
    t: np.ndarray
    values: np.ndarray
    in_time: bool  # they are series in time at a few places, and not profiles at a few times
    measures: str
    window: float
    sigma: float | None
    skipped: int  # rows with a gap
    entry: dict[str, Any]  # as a config states it
    content: bytes  # of a file that reads back as these
    columns: str  # which was taken as what
    repeated: int = 0  # rows that were copies of others

    @property
    def along(self) -> np.ndarray:
        return self.t if self.in_time else self.x

    @property
    def across(self) -> np.ndarray:
        return self.x if self.in_time else self.t

    @property
    def neighbours(self) -> np.ndarray:
        """Whether each reading but the last is followed by another of its series."""
        return np.diff(self.across) == 0

    @cached_property
    def spread(self) -> float:
        """The size of the values' variation, or else of the values."""
        size = float(np.abs(self.values).max())
        return float(self.values.std()) if np.ptp(self.values) > 1e-9 * size else size or 1.0

    @property
    def are_points(self) -> bool:
        """Whether a reading jumps when a shock crosses it."""
        return not self.window and self.measures != PASSED


def read_data(given: Any, problem: Problem) -> tuple[Measurements, ...]:
    entries = [given] if isinstance(given, Mapping) else given
    if not isinstance(entries, list | tuple) or not entries:
        raise InputError(f"calibrate.data: expected a list such as [{{file: loops.csv}}], got {brief(given)}")
    data: list[Measurements] = []
    for i, entry in enumerate(entries):
        key = f"calibrate.data[{i}]"
        data.append(_without_copies(key, _read(key, entry, problem), data))
    return tuple(data)


def quantity(problem: Problem, measures: str, key: str = "calibrate.data") -> Formula:
    """A `measures:` formula at the problem's parameters."""
    return Formula(key, VARIABLES, measures, problem.statement.definitions.parameters)


def _read(key: str, given: Any, problem: Problem) -> Measurements:
    if not isinstance(given, Mapping) or ("file" in given) == ("rows" in given):
        raise InputError(f"{key}: expected `file` or `rows`, as in {{file: loops.csv}}, got {brief(given)}")
    check_keys(key, given, KEYS)
    stated = {
        k: number(f"{key}.{k}", given[k]) for k in ("x", "t", "window", "sigma") if given.get(k) is not None
    }
    for name in ("window", "sigma"):
        if stated.get(name, 1) <= 0:
            raise InputError(f"{key}.{name}: must be positive, got {stated[name]:g}")
    if "x" in stated and "t" in stated:
        raise InputError(f"{key}: give `x` or `t` beside the file, not both")
    measures = _measures(f"{key}.measures", given.get("measures", "u"), problem)
    columns = (*(name for name in "xt" if name not in stated), "value")
    try:
        rows, numbers, skipped, taken = _numbers(given, columns)
        found = dict(zip(columns, numbers.T, strict=True))
        x, t = (found[name] if name in found else np.full(len(numbers), stated[name]) for name in "xt")
        x, t = _inside(rows, x, t, stated.get("window", 0.0), problem)
    except InputError as error:
        raise InputError(f"{key}: {error}") from None

    in_time = len(np.unique(x)) < len(np.unique(t))
    values = found["value"]
    order = np.lexsort((values, t, x) if in_time else (values, x, t))
    entry: dict[str, Any] = {"file": rows.origin} if "file" in given else {"rows": numbers.tolist()}
    entry |= {"measures": measures, **stated}
    if content := rows.raw:
        entry |= {name: given[name] for name in ("columns", "decimal") if given.get(name) is not None}
    else:
        np.save(buffer := io.BytesIO(), numbers)
        content = buffer.getvalue()
    name = printable(Path(rows.origin).name) if "file" in given else key.removeprefix("calibrate.")
    how = (measures, stated.get("window", 0.0), stated.get("sigma"))
    return Measurements(
        name, x[order], t[order], values[order], in_time, *how, skipped, entry, content, taken
    )


def _without_copies(key: str, data: Measurements, earlier: Sequence[Measurements]) -> Measurements:
    """A copy of a reading tells nothing new, but would shrink the standard errors.

    Measurements that were really made again differ somewhere. So readings are copies if, wherever a place and
    time is given twice, the value is the same.
    """
    again = (np.diff(data.x) == 0) & (np.diff(data.t) == 0)
    copies = np.r_[False, again & (np.diff(data.values)[again] == 0).all()]
    for index, other in enumerate(earlier):
        if (other.measures, other.window) != (data.measures, data.window):
            continue
        shared = np.isin(data.x + 1j * data.t, other.x + 1j * other.t)
        if shared.any() and _readings(data, shared) <= _readings(other):
            copies |= shared
        if copies.all():
            raise InputError(
                f"{key}: {data.name} only repeats readings of calibrate.data[{index}], {other.name}, "
                "which would count twice. List them once."
            )
    x, t, values = (column[~copies] for column in (data.x, data.t, data.values))
    return replace(data, x=x, t=t, values=values, repeated=int(copies.sum()))


def _readings(data: Measurements, rows: np.ndarray | slice = np.s_[:]) -> set[tuple[float, float, float]]:
    return set(zip(data.x[rows].tolist(), data.t[rows].tolist(), data.values[rows].tolist(), strict=True))


def _measures(key: str, given: Any, problem: Problem) -> str:
    if not isinstance(given, str):
        raise InputError(f"{key}: expected u, {FLUX}, {PASSED} or a formula, got {brief(given)}")
    if (word := given.strip().lower()) in ("u", FLUX, PASSED):
        return word
    try:
        formula = quantity(problem, given, key)
    except InputError as error:
        raise InputError(f"{error} A file measures u, {FLUX}, {PASSED} or a formula in u.") from None
    if not formula.depends_on("u"):
        raise InputError(f"{key}: {brief(given)} does not depend on u")
    return given


def _rows(given: Mapping[str, Any], wanted: tuple[str, ...]) -> TableRows:
    """Readings have no order by which a header of numbers could be told from one of them."""
    rows, _ = rows_from_file(given) if "file" in given else rows_from_arrays(given["rows"], wanted)
    if not (headed := rows.under_numbers()):
        return rows
    (first,) = headed.headers
    if len(first) > 2 and headed.has_decimal_column():
        return headed
    raise InputError(
        f"{rows.place(0)}: {', '.join(first)} may be a reading, or a header that numbers the columns. "
        f"Put names, such as {','.join(wanted)}, above the one or in place of the other."
    )


def _numbers(given: Mapping[str, Any], wanted: tuple[str, ...]) -> tuple[TableRows, np.ndarray, int, str]:
    """The rows that have no gap, their wanted columns, the count of the others, and which is which."""
    rows = _rows(given, wanted)
    columns = Columns(rows, wanted, given.get("columns"), len(wanted))
    if columns.count == 2 < len(wanted):
        raise InputError(
            f"{rows.origin}: has two columns. For t and a value, give the place beside `file`, as in `x: 0`; "
            "for x and a value, give `t`."
        )
    places = columns.places(wanted)
    stated = {"f": FLUX, PASSED: PASSED}.get((heading := columns.headings[places[-1]]).name)
    if stated and heading.spelt_out and "measures" not in given:
        raise InputError(
            f"{rows.origin}: the values are headed {brief(heading.text)}, but would be taken for u. "
            f"Add `measures: {stated}` beside `file`, or `measures: u` if that is meant."
        )
    cells = rows.cells[:, places]
    whole = ~(np.vectorize(_is_gap)(cells) if rows.lines else ~np.isfinite(cells)).any(1)
    if not whole.any():
        raise InputError(f"{rows.origin}: every row has a gap")
    lines = rows.lines and np.array(rows.lines)[whole].tolist()
    rows = replace(rows, cells=rows.cells[whole], lines=lines)
    numbers = rows.numbers(places, given.get("decimal"))
    return rows, numbers, int((~whole).sum()), columns.account(wanted, places)


def _is_gap(cell: str) -> bool:
    return cell.lower() in MISSING or FAILED_NUMBER.fullmatch(cell) is not None


def _inside(
    rows: TableRows, x: np.ndarray, t: np.ndarray, window: float, problem: Problem
) -> tuple[np.ndarray, np.ndarray]:
    """The places and times, which must lie in the domain."""
    (lower,), (upper,), t_end = problem.lower, problem.upper, problem.t_end
    slack, moment = SLACK * (upper - lower), SLACK * t_end
    faults = (
        ("x", x, (x < lower - slack) | (x > upper + slack), f"outside the domain, [{lower:g}, {upper:g}]"),
        ("t", t, t > t_end + moment, f"after problem.t_end, {t_end:g}"),
        ("t", t, t < -moment, "before the start, t = 0"),
        ("t", t, t < window - moment, f"the end of a window of {window:g}, which would begin before t = 0"),
    )
    for name, column, faulty, reason in faults:
        if faulty.any():
            row, count = int(faulty.argmax()), int(faulty.sum())
            others = f" ({count} rows are)" if count > 1 else ""
            raise InputError(f"{rows.place(row)}: {name} = {column[row]:.10g} is {reason}{others}")
    return x.clip(lower, upper), t.clip(window, t_end)
