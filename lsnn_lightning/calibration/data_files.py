"""Reads the entries of `calibrate.data`."""

import io
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from lsnn_lightning.calibration.experiments import Experiment
from lsnn_lightning.calibration.measurements import Measurements
from lsnn_lightning.calibration.quantities import FLUX, PASSED, Quantity, named_fields, read_measures
from lsnn_lightning.errors import InputError, brief, check_keys, printable
from lsnn_lightning.functions.formula import number
from lsnn_lightning.functions.parameters import Parameters
from lsnn_lightning.functions.table_rows import open_rows
from lsnn_lightning.io.clock import SERIAL, Clock, quoted_time
from lsnn_lightning.io.columns import Columns
from lsnn_lightning.io.date_forms import as_text, is_date
from lsnn_lightning.io.plain import plain_entry
from lsnn_lightning.io.readings import Readings, read_readings
from lsnn_lightning.io.rows import TableRows
from lsnn_lightning.io.table_keys import FILE_KEYS, TABLE_KEYS, checked
from lsnn_lightning.problem.problem import Problem

KEYS = (*TABLE_KEYS, "measures", "window", "sigma", "parameters")  # and the coordinates
SLACK = 1e-6  # of the domain: a place or time that was rounded for the file may lie so far outside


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
    clocked = Parameters(clock=problem.clock)  # so that t may be a date
    stated = {
        name: number(f"{key}.{name}", given[name], clocked if name == "t" else None)
        for name in (*names, "window", "sigma")
        if given.get(name) is not None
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
        table = checked({name: given[name] for name in FILE_KEYS if name in given})
        _check_intervals(table, stated, told[1] if told else None)
        rows = _rows(given, (*listed, "value"), problem.clock)
        headed = _headed_fields(rows, listed, given.get("columns"), problem.fields)
        measures, quantity = told or read_measures("measures", _only(rows, headed, problem.fields), problem)
        field = quantity.fields[0]
        value = field if measures == field and field in headed and problem.fields != ("u",) else "value"
        columns = _columns(rows, given, wanted := (*listed, value), field, problem.dim)
        readings = read_readings(columns, wanted, table, skip_gaps=True)
        numbers, summed = readings.numbers, "totals" in table
        found = dict(zip(listed, numbers.T, strict=False))
        undated = "t" in found and not any(is_date(as_text(cell)) for cell in rows.cells[readings.index[0]])
        if undated and problem.clock and problem.clock.are_serial(found["t"], problem.t_end):
            raise InputError(f"{readings.place(0)}: t = {found['t'][0]:.10g}. {SERIAL}")
        points = np.array(
            [found[name] if name in found else np.full(len(numbers), held[name]) for name in names]
        )
        widths = readings.widths
        window = np.full(len(numbers), stated.get("window", 0.0)) if widths is None else widths
        points = _inside(readings, points, window, problem)
        if table.get("steps") and not summed:
            with_gaps = read_readings(columns, wanted, table | {"gaps": "zero"}, skip_gaps=True)
            points[-1], window = _steps(readings, with_gaps, problem.t_end)
    except InputError as error:
        raise InputError(f"{key}: {error}") from None

    axis = int(np.argmin([np.unique(np.delete(points, i, 0), axis=1).shape[1] for i in range(len(names))]))
    values = numbers[:, -1] * (window if summed else 1)  # totals stay in the units of the file and its sigma
    axis = axis if quantity.has_place else problem.dim
    order = np.lexsort((values, points[axis], *np.delete(points, axis, 0)[::-1]))
    keys, file, content = _saved(rows, readings, table, wanted)
    source = (
        {"file": rows.origin} if "file" in given else {"rows": (rows.cells if keys else numbers).tolist()}
    )
    own = {"parameters": experiment.describe()} if experiment.own else {}
    return Measurements(
        name=printable(Path(rows.origin).name) if "file" in given else key.removeprefix("calibrate."),
        coordinates=tuple(each[order] for each in points),
        values=values[order],
        axis=axis,
        measures=measures,
        quantity=quantity,
        experiment=experiment,
        window=window[order],
        summed=summed,
        sigma=stated.get("sigma"),
        skipped=readings.skipped,
        entry=source | {"measures": measures} | stated | own | keys,
        saved=(file, content),
        columns=columns.account(wanted, columns.places(wanted)),
        repeated=readings.repeated,
    )


def _check_intervals(table: Mapping[str, Any], stated: Mapping[str, float], told: Quantity | None) -> None:
    """`totals` and `steps` give each reading an interval of time."""
    if not (key := next((name for name in ("totals", "steps") if table.get(name)), None)):
        return
    if clash := next((name for name in ("t", "window") if name in stated), None):
        raise InputError(f"`{key}` takes each reading's interval from the file's times. Leave out `{clash}`.")
    if key == "totals" and (told is None or told.has(PASSED)):
        raise InputError(
            "`totals` are sums over their own intervals, so say of what rate. For counts or volumes that "
            "is `measures: flux`, times any factor. A running total is `passed`, without `totals`."
        )


def _steps(readings: Readings, with_gaps: Readings, t_end: float) -> tuple[np.ndarray, np.ndarray]:
    """The end and the length of the time for which each value holds: until the next row, even a gap.

    The last holds as long as the one before it, or until `t_end`.
    """
    ends = np.empty(len(readings.rows.cells))
    for series in with_gaps.series():
        times, rank = np.unique(series.numbers[:, -2], return_inverse=True)
        ends[series.index] = np.r_[times[1:], 2 * times[-1] - times[-2:][0]][rank]
    ends, moment = ends[readings.index].clip(SLACK * t_end, t_end), SLACK * t_end
    return ends, (ends - readings.numbers[:, -2].clip(0)).clip(moment)


def _saved(
    rows: TableRows, readings: Readings, table: Mapping[str, Any], wanted: tuple[str, ...]
) -> tuple[dict[str, Any], str, bytes]:
    """The table's keys, a file's name and its content, which read back as these readings."""
    keys = plain_entry({name: value for name, value in table.items() if name != "file"})
    name = Path(table.get("file", "rows.npy"))
    if rows.raw:
        return keys, name.name, rows.raw
    if "totals" in keys or keys.get("steps"):  # even a row with a gap marks an interval
        named = [wanted] * (rows.gridded or (rows.cells.shape[1] == len(wanted) and "columns" not in keys))
        lines = (
            ",".join(map(str, row)) + "\n" for row in (*(rows.headers[:1] or named), *rows.cells.tolist())
        )
        keys = {
            key: value for key, value in keys.items() if not (rows.gridded and key in ("grid", "columns"))
        }
        return keys, f"{name.stem}.csv", "".join(lines).encode()
    np.save(buffer := io.BytesIO(), readings.numbers)
    return {}, name.name, buffer.getvalue()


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
        if (other.measures, other.summed, other.experiment) != (data.measures, data.summed, data.experiment):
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
    kept = {"coordinates": coordinates, "values": data.values[~copies], "window": data.window[~copies]}
    return replace(data, **kept, repeated=data.repeated + int(copies.sum()))  # type: ignore[arg-type]


def _readings(data: Measurements) -> list[tuple[float, ...]]:
    return list(
        zip(*(column.tolist() for column in (*data.coordinates, data.window, data.values)), strict=True)
    )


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


def _columns(
    rows: TableRows, given: Mapping[str, Any], wanted: tuple[str, ...], field: str, dim: int
) -> Columns:
    """Refuses too few, and values whose heading says that they are not the field."""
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
    return columns


def _inside(readings: Readings, columns: np.ndarray, window: np.ndarray, problem: Problem) -> np.ndarray:
    """The places and times (d + 1, N), which must lie in the domain."""
    (*places, t), t_end, faults = columns, problem.t_end, []
    for name, x, lower, upper in zip(problem.axes, places, problem.lower, problem.upper, strict=True):
        slack, reason = SLACK * (upper - lower), f"outside the domain, [{lower:g}, {upper:g}]"
        faults.append((name, x, (x < lower - slack) | (x > upper + slack), reason))
    moment, clock = SLACK * t_end, problem.clock

    def shown(time: float) -> str:
        return quoted_time(time, clock)

    ends = "" if readings.starts is None else "the end of an interval, and "
    faults += [
        ("t", t, t > t_end + moment, f"{ends}after problem.t_end, {shown(t_end)}"),
        ("t", t, t < -moment, f"{ends}before the start, t = {shown(0)}"),
        ("t", t, t < window - moment, "the end of a window of {:g}, which would begin before t = 0"),
    ]
    for name, column, faulty, reason in faults:
        if faulty.any():
            row, count = int(faulty.argmax()), int(faulty.sum())
            others = (
                f" ({count} rows are; `lines: [first, last]` takes a part of a file)" if count > 1 else ""
            )
            at = shown(column[row]) if name == "t" else f"{column[row]:.10g}"
            raise InputError(f"{readings.place(row)}: {name} = {at} is {reason.format(window[row])}{others}")
    return np.vstack([np.clip(places, np.c_[problem.lower,], np.c_[problem.upper,]), t.clip(window, t_end)])
