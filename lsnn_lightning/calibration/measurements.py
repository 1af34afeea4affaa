"""Reads the entries of `calibrate.data`: what was measured, where and when."""

import io
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from lsnn_lightning.calibration.experiments import Experiment
from lsnn_lightning.calibration.quantities import FLUX, PASSED, Quantity, named_fields, read_measures
from lsnn_lightning.errors import InputError, brief, check_keys, printable
from lsnn_lightning.functions.formula import number
from lsnn_lightning.functions.table_rows import open_rows
from lsnn_lightning.io.clock import Clock
from lsnn_lightning.io.columns import Columns
from lsnn_lightning.io.readings import read_readings
from lsnn_lightning.io.rows import TableRows
from lsnn_lightning.problem.problem import Problem

KEYS = (
    "file",
    "rows",
    "columns",
    "decimal",
    "measures",
    "window",
    "sigma",
    "parameters",
)  # and the coordinates
SLACK = 1e-6  # of the domain: a place or time that was rounded for the file may lie so far outside


@dataclass(frozen=True, eq=False)
class Measurements:
    """One file's readings (N,), in series along the one of their `coordinates` that leaves the fewest.

    That is time for a few sensors, and an axis of space for profiles at a few times. They are sorted by
    series, and then along each.
    """

    name: str
    coordinates: tuple[np.ndarray, ...]  # time last
    values: np.ndarray
    axis: int  # the index of that coordinate
    measures: str  # as a config states it
    quantity: Quantity  # at the first guess
    experiment: Experiment
    window: float
    sigma: float | None
    skipped: int  # rows with a gap
    entry: dict[str, Any]  # as a config states it
    content: bytes  # of a file that reads back as these
    columns: str  # which was taken as what
    repeated: int = 0  # rows that were copies of others

    @property
    def x(self) -> np.ndarray:
        return self.coordinates[0]

    @property
    def t(self) -> np.ndarray:
        return self.coordinates[-1]

    @property
    def field(self) -> str:
        """The first that it reads."""
        return self.quantity.fields[0]

    @property
    def in_time(self) -> bool:
        return self.axis == len(self.coordinates) - 1

    @property
    def along(self) -> np.ndarray:
        return self.coordinates[self.axis]

    @cached_property
    def neighbours(self) -> np.ndarray:
        """Whether each reading but the last is followed by another of its series."""
        return (np.diff(np.delete(self.coordinates, self.axis, 0)) == 0).all(0)

    @property
    def series(self) -> np.ndarray:
        """The number of each reading's series, from 0."""
        return np.r_[0, np.cumsum(~self.neighbours)]

    @cached_property
    def spread(self) -> float:
        return spread_of(self.values)

    @property
    def are_points(self) -> bool:
        """Whether a reading jumps when a shock crosses it."""
        return not self.window and self.quantity.is_pointwise


def spread_of(values: np.ndarray) -> float:
    """The size of the values' variation, or else of the values."""
    size = float(np.abs(values).max())
    return float(values.std()) if np.ptp(values) > 1e-9 * size else size or 1.0


def read_data(given: Any, problem: Problem) -> tuple[Measurements, ...]:
    entries = [given] if isinstance(given, Mapping) else given
    if not isinstance(entries, list | tuple) or not entries:
        raise InputError(f"calibrate.data: expected a list such as [{{file: loops.csv}}], got {brief(given)}")
    data: list[Measurements] = []
    for i, entry in enumerate(entries):
        key = f"calibrate.data[{i}]"
        data.append(_without_copies(key, _read(key, entry, problem), data))
    return tuple(data)


def _read(key: str, given: Any, problem: Problem) -> Measurements:
    if not isinstance(given, Mapping) or ("file" in given) == ("rows" in given):
        raise InputError(f"{key}: expected `file` or `rows`, as in {{file: loops.csv}}, got {brief(given)}")
    names = (*problem.axes, "t")
    check_keys(key, given, (*KEYS, *names))
    stated = {
        k: number(f"{key}.{k}", given[k]) for k in (*names, "window", "sigma") if given.get(k) is not None
    }
    for name in ("window", "sigma"):
        if stated.get(name, 1) <= 0:
            raise InputError(f"{key}.{name}: must be positive, got {stated[name]:g}")
    experiment = Experiment.read(f"{key}.parameters", given.get("parameters"), problem)
    problem = experiment.problem
    told = read_measures(f"{key}.measures", given["measures"], problem) if "measures" in given else None
    held = dict(stated)
    if told and not told[1].has_place:  # any place will do
        if placed := [name for name in problem.axes if name in stated]:
            raise InputError(
                f"{key}.{placed[0]}: {brief(told[0])} is the same at every place. Leave this out."
            )
        held |= {name: sum(ends) / 2 for name, ends in zip(problem.axes, problem.statement.box, strict=False)}
    if not (listed := tuple(name for name in names if name not in held)):
        which = (
            "`x` or `t` beside the file, not both" if problem.dim == 1 else f"only some of {', '.join(names)}"
        )
        raise InputError(f"{key}: give {which if held == stated else 'the times in the file, not beside it'}")
    try:
        rows = _rows(given, (*listed, "value"), problem.statement.clock)
        headed = _headed_fields(rows, listed, given.get("columns"), problem.fields)
        measures, quantity = told or read_measures("measures", _only(rows, headed, problem.fields), problem)
        field = quantity.fields[0]
        value = field if measures == field and field in headed and problem.fields != ("u",) else "value"
        rows, numbers, skipped, taken = _numbers(rows, given, (*listed, value), field, problem.dim)
        found = dict(zip(listed, numbers.T, strict=False))
        columns = [found[name] if name in found else np.full(len(numbers), held[name]) for name in names]
        points = _inside(rows, columns, stated.get("window", 0.0), problem)
    except InputError as error:
        raise InputError(f"{key}: {error}") from None

    axis = int(np.argmin([np.unique(np.delete(points, i, 0), axis=1).shape[1] for i in range(len(names))]))
    axis, values = axis if quantity.has_place else problem.dim, numbers[:, -1]
    order = np.lexsort((values, points[axis], *np.delete(points, axis, 0)[::-1]))
    entry: dict[str, Any] = {"file": rows.origin} if "file" in given else {"rows": numbers.tolist()}
    entry |= {"measures": measures, **stated}
    if experiment.own:
        entry["parameters"] = experiment.describe()
    if content := rows.raw:
        entry |= {name: given[name] for name in ("columns", "decimal") if given.get(name) is not None}
    else:
        np.save(buffer := io.BytesIO(), numbers)
        content = buffer.getvalue()
    name = printable(Path(rows.origin).name) if "file" in given else key.removeprefix("calibrate.")
    how = (measures, quantity, experiment, stated.get("window", 0.0), stated.get("sigma"))
    coordinates = tuple(each[order] for each in points)
    return Measurements(name, coordinates, values[order], axis, *how, skipped, entry, content, taken)


def _headed_fields(
    rows: TableRows, listed: tuple[str, ...], chosen: Any, fields: tuple[str, ...]
) -> list[str]:
    """The fields that the header names, over the chosen column of values if there is one."""
    columns = Columns(rows, (*listed, *fields), chosen, len(listed) + 1)
    places = columns.usable if chosen is None else columns.places((*listed, "value"))[-1:]
    return named_fields([columns.headings[i] for i in places], fields)


def _only(rows: TableRows, headed: list[str], fields: tuple[str, ...]) -> str:
    """The field of a file that does not say what it measures."""
    if len(fields) == 1 or len(headed) == 1:
        return [*headed, *fields][0]
    if headed:
        raise InputError(
            f"{rows.origin}: has columns for {' and '.join(headed)}. "
            f"List the file once for each, with `measures: {headed[0]}` and so on."
        )
    raise InputError(
        f"{rows.origin}: no column is headed by a field's name ({', '.join(fields)}). "
        f"Say what the values are, as in `measures: {fields[0]}`."
    )


def _without_copies(key: str, data: Measurements, earlier: Sequence[Measurements]) -> Measurements:
    """A copy of a reading tells nothing new, but would shrink the standard errors.

    Measurements that were really made again differ somewhere. So readings are copies if, wherever a place and
    time is given twice, the value is the same.
    """
    again = (np.diff(data.coordinates) == 0).all(0)
    copies = np.r_[False, again & (np.diff(data.values)[again] == 0).all()]
    for index, other in enumerate(earlier):
        if (other.measures, other.window, other.experiment) != (data.measures, data.window, data.experiment):
            continue
        own, theirs = _readings(data), set(_readings(other))
        points = {reading[:-1] for reading in theirs}
        shared = np.array([reading[:-1] in points for reading in own])
        if theirs.issuperset(itertools.compress(own, shared)):
            copies |= shared
        if copies.all():
            raise InputError(
                f"{key}: {data.name} only repeats readings of calibrate.data[{index}], {other.name}, "
                "which would count twice. List them once."
            )
    coordinates = tuple(column[~copies] for column in data.coordinates)
    return replace(data, coordinates=coordinates, values=data.values[~copies], repeated=int(copies.sum()))


def _readings(data: Measurements) -> list[tuple[float, ...]]:
    return list(zip(*(column.tolist() for column in (*data.coordinates, data.values)), strict=True))


def _rows(given: Mapping[str, Any], wanted: tuple[str, ...], clock: Clock | None) -> TableRows:
    """Readings have no order by which a header of numbers could be told from one of them."""
    rows, _ = open_rows(given, wanted, clock)
    if not (headed := rows.under_numbers()):
        return rows
    (first,) = headed.headers
    if len(first) > 2 and headed.has_decimal_column():
        return headed
    raise InputError(
        f"{rows.place(0)}: {', '.join(first)} may be a reading, or a header that numbers the columns. "
        f"Put names, such as {','.join(wanted)}, above the one or in place of the other."
    )


def _numbers(
    rows: TableRows, given: Mapping[str, Any], wanted: tuple[str, ...], field: str, dim: int
) -> tuple[TableRows, np.ndarray, int, str]:
    """The rows that have no gap, their wanted columns, the count of the others, and which is which."""
    columns = Columns(rows, wanted, given.get("columns"), len(wanted))
    if dim > 1 and columns.count < len(wanted):
        raise InputError(
            f"{rows.origin}: has {columns.count} column(s), and needs {', '.join(wanted)}. Give a coordinate "
            f"that is the same in all rows beside `file`, as in `{wanted[-2]}: 0`."
        )
    if columns.count == 2 < len(wanted):
        raise InputError(
            f"{rows.origin}: has two columns. For t and a value, give the place beside `file`, as in `x: 0`; "
            "for x and a value, give `t`."
        )
    places = columns.places(wanted)
    stated = {"f": FLUX, PASSED: PASSED}.get((heading := columns.headings[places[-1]]).name)
    if stated and heading.spelt_out and "measures" not in given and heading.bare != field.lower():
        raise InputError(
            f"{rows.origin}: the values are headed {brief(heading.text)}, but would be taken for {field}. "
            f"Add `measures: {stated}` beside `file`, or `measures: {field}` if that is meant."
        )
    readings = read_readings(columns, wanted, given, skip_gaps=True)
    return rows.only(readings.index), readings.numbers, readings.skipped, columns.account(wanted, places)


def _inside(rows: TableRows, columns: list[np.ndarray], window: float, problem: Problem) -> np.ndarray:
    """The places and times (d + 1, N), which must lie in the domain."""
    (*places, t), t_end, faults = columns, problem.t_end, []
    for name, x, lower, upper in zip(problem.axes, places, problem.lower, problem.upper, strict=True):
        slack, reason = SLACK * (upper - lower), f"outside the domain, [{lower:g}, {upper:g}]"
        faults.append((name, x, (x < lower - slack) | (x > upper + slack), reason))
    moment = SLACK * t_end
    faults += [
        ("t", t, t > t_end + moment, f"after problem.t_end, {t_end:g}"),
        ("t", t, t < -moment, "before the start, t = 0"),
        ("t", t, t < window - moment, f"the end of a window of {window:g}, which would begin before t = 0"),
    ]
    for name, column, faulty, reason in faults:
        if faulty.any():
            row, count = int(faulty.argmax()), int(faulty.sum())
            others = f" ({count} rows are)" if count > 1 else ""
            raise InputError(f"{rows.place(row)}: {name} = {column[row]:.10g} is {reason}{others}")
    return np.clip(columns, np.c_[[*problem.lower, window]], np.c_[[*problem.upper, t_end]])
