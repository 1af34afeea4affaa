"""The numbers in a table's columns, with its dates, missing values and totals read as its keys say."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lsnn_lightning.errors import InputError
from lsnn_lightning.io.columns import Columns
from lsnn_lightning.io.dates import read_times, refuse_bare_times
from lsnn_lightning.io.rows import TableRows, is_gap
from lsnn_lightning.io.table_keys import checked, missing_codes
from lsnn_lightning.io.totals import interval_ends, missing_intervals

# What agencies, loggers and well logs write for a missing reading.
USUAL_CODES = (-99, -99.9, -99.99, -999, -999.25, -999.9, -999.99, -9999, -9999.9, -99999)
GAPS = "Say what it counts as with `gaps: zero` or `gaps: join`"


@dataclass(frozen=True)
class Readings:
    """Finite `numbers` (N, C), coordinates and then a value, which come from the rows `index` (N,) of `rows`.

    Totals have become rates. Their last coordinate then ends an interval, and `starts` (N,) begins it.
    """

    rows: TableRows
    index: np.ndarray
    numbers: np.ndarray
    starts: np.ndarray | None = None
    skipped: int = 0  # rows with a gap
    repeated: int = 0  # totals that were listed again

    def place(self, row: int) -> str:
        return self.rows.place(int(self.index[row]))

    @property
    def widths(self) -> np.ndarray | None:
        return None if self.starts is None else self.numbers[:, -2] - self.starts

    def only(self, kept: np.ndarray) -> "Readings":
        starts = None if self.starts is None else self.starts[kept]
        return replace(self, index=self.index[kept], numbers=self.numbers[kept], starts=starts)

    def series(self) -> list["Readings"]:
        """The rows that share all coordinates but the last, each in the order of the file."""
        if self.numbers.shape[1] == 2:
            return [self]
        labels = np.unique(self.numbers[:, :-2], axis=0, return_inverse=True)[1].ravel()
        order = labels.argsort(kind="stable")
        return [self.only(part) for part in np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)]


def read_readings(
    columns: Columns, wanted: Sequence[str], entry: Mapping[str, Any], skip_gaps: bool = False
) -> Readings:
    """The `wanted` columns. With `skip_gaps`, a gap is left out and counted unless the entry has `gaps`."""
    rows, places, entry = columns.rows, columns.places(wanted), checked(entry)
    gaps = entry.get("gaps", "skip" if skip_gaps else None)
    index, repeated = np.arange(len(rows.cells)), 0
    if skip_gaps:  # a row that does not say where or when it was read
        cells = rows.cells[:, places[:-1]]
        index = index[~(np.vectorize(is_gap)(cells) if rows.is_text else ~np.isfinite(cells)).any(1)]
    skipped = len(rows.cells) - len(index)
    if "totals" in entry:  # before the dates are read, since downloads that overlap go back in time
        cells = rows.cells[index][:, [part for place in places for part in columns.parts(place)]]
        firsts = dict(zip(zip(*cells[::-1].T.tolist(), strict=True), index[::-1].tolist(), strict=True))
        index, repeated = np.sort(np.fromiter(firsts.values(), int)), len(index) - len(firsts)
    if not len(index):
        raise InputError(f"{rows.origin}: {'every row has a gap' if skipped else 'has no rows'}")
    used = rows.only(index)
    numbers = _numbers(
        used, [columns.parts(place) for place in places], wanted, entry, skip_gaps or len(wanted) > 2
    )
    readings = Readings(rows, index, numbers)
    absent = np.isnan(numbers[:, -1])
    if absent.all():
        raise InputError(f"{rows.origin}: every row has a gap")
    if absent.any() and gaps in (None, "none"):
        row = int(absent.argmax())
        shown = f" ({used.cells[row, places[-1]]})" if rows.is_text and used.cells[row, places[-1]] else ""
        raise InputError(f"{used.place(row)}: a value is missing{shown}. {GAPS}, or fill it in.")
    if "missing" not in entry and rows.lines:
        _refuse_code(readings)
    if "totals" in entry:
        parts = [_rates(each, wanted[-2], entry["totals"], gaps) for each in readings.series()]
        repeated += sum(part.repeated for part in parts)
        joined = (
            np.concatenate([getattr(p, name) for p in parts]) for name in ("index", "numbers", "starts")
        )
        readings = Readings(rows, *joined)  # type: ignore[arg-type]
    absent = np.isnan(readings.numbers[:, -1])
    if gaps == "zero":
        readings.numbers[absent, -1] = 0
    elif gaps == "join" and absent.any() and ("totals" in entry or len(wanted) > 2 or skip_gaps):
        _join(readings, holds=bool(entry.get("steps")) and "totals" not in entry)
    whole = ~np.isnan(readings.numbers[:, -1])
    return replace(readings.only(whole), skipped=skipped + int((~whole).sum()), repeated=repeated)


def _numbers(
    rows: TableRows, parts: list[list[int]], wanted: Sequence[str], entry: Mapping[str, Any], any_order: bool
) -> np.ndarray:
    """The columns (N, len(wanted)), with NaN for a missing value. Only t may have several `parts`."""
    places, times = [each[0] for each in parts], None
    if (axis := wanted.index("t") if "t" in wanted[:-1] else None) is not None and not rows.gridded:
        others = places[:axis] + places[axis + 1 : -1]
        cells = rows.cells[:, parts[axis] if len(parts[axis]) > 1 else places[axis]]
        series = rows.cells[:, others].astype(str) if others else None
        read = rows.cells[:, places[-1]] if any_order else None
        times = read_times(
            cells, rows.clock, entry.get("dates"), rows.place, series, read, entry.get("totals")
        )
    if times is not None and axis is not None:
        del places[axis]
    mark = entry.get("decimal") or rows.decimal_mark(places)
    coordinates = rows.numbers(places[:-1], mark)
    if rows.clock and rows.lines and not rows.gridded and axis is not None and times is None:
        refuse_bare_times(coordinates[:, axis], rows.place)
    numbers = np.c_[coordinates, rows.numbers(places[-1:], mark, missing_codes(entry), gaps=True)]
    return numbers if times is None or axis is None else np.insert(numbers, axis, times, 1)


def _refuse_code(readings: Readings) -> None:
    """A usual code is far outside the other values if none of those comes halfway to it."""
    values = readings.numbers[:, -1]
    coded = np.isin(values, USUAL_CODES)
    far = coded & (values < 2 * np.nanmin(values[~coded], initial=0))
    if far.any():
        code = f"{values[far.argmax()]:g}"
        raise InputError(
            f"{readings.place(int(far.argmax()))}: {code} lies far outside the other values. "
            f"Add `missing: {code}` if it is the code for a missing value, or else `missing: none`."
        )


def _rates(series: Readings, name: str, totals: str, gaps: str | None) -> Readings:
    """One series of totals as rates over rising intervals, with NaN over those that are missing."""
    count = len(series.index)
    if series.numbers[0, -2] > series.numbers[-1, -2]:
        series = series.only(np.arange(count)[::-1])
    at, values = series.numbers[:, -2:].T
    order = np.lexsort((np.isnan(values), at))
    again = np.r_[False, np.diff(at[order]) == 0]
    differs = again & np.r_[False, np.abs(np.diff(values[order])) > 0]
    if differs.any():
        earlier, row = order[differs.argmax() - 1 :][:2]
        raise InputError(
            f"{series.place(row)}: this {name} is listed twice with different totals, {values[earlier]:.10g} "
            f"and {values[row]:.10g}. Keep one row, or give the times their offsets from UTC."
        )
    series = series.only(np.sort(order[~again]))
    at = series.numbers[:, -2]
    if len(at) < 2:
        raise InputError(f"{series.place(0)}: `totals` needs two rows to tell the length of an interval")
    if (back := np.diff(at) < 0).any():
        row = int(back.argmax()) + 1
        raise InputError(f"{series.place(row)}: {name} = {at[row]:.10g} is out of order. Sort the rows.")
    long, usual = missing_intervals(at) if gaps != "none" else (np.zeros(len(at) - 1, bool), 0.0)
    if long.any() and gaps is None:
        row = int(long.argmax()) + 1
        raise InputError(
            f"{series.place(row)}: an interval is missing before this row: {name} moves on by "
            f"{at[row] - at[row - 1]:.6g}, and mostly by {usual:.6g}. {GAPS}. If the intervals only differ "
            "in length, add `gaps: none`."
        )
    edges, rows, absent = interval_ends(at, long, usual, totals == "from")
    repeated, series = count - len(at), series.only(rows)
    series.numbers[:, -2] = edges[1:]
    series.numbers[:, -1] = np.where(absent, np.nan, series.numbers[:, -1] / np.diff(edges))
    return replace(series, starts=edges[:-1], repeated=repeated)


def _join(readings: Readings, holds: bool) -> None:
    """Fill each gap between two values of its series: along a straight line, unless the first `holds`."""
    for series in replace(readings, index=np.arange(len(readings.index))).series():
        at, values = series.numbers[:, -2:].T
        at = at if series.starts is None else (at + series.starts) / 2
        known = np.flatnonzero(~np.isnan(values))
        known, absent = known[at[known].argsort(kind="stable")], np.isnan(values)
        if len(known):
            filled = np.interp(at[absent], at[known], values[known], np.nan, np.nan)
            held = values[known[np.searchsorted(at[known], at[absent], "right") - 1]]
            readings.numbers[series.index[absent], -1] = np.where(holds & ~np.isnan(filled), held, filled)
