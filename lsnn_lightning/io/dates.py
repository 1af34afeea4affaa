"""Columns of dates and times of day, turned into times on a problem's clock."""

import functools
import itertools
import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from lsnn_lightning.errors import InputError, brief
from lsnn_lightning.io.clock import NEEDS_CLOCK, Clock, seconds_from_start
from lsnn_lightning.io.date_forms import (
    DAY_SECONDS,
    INTERVAL,
    ORDERS,
    PACKED,
    YEAR,
    ZONE,
    as_text,
    is_date,
    parts,
    read_day,
    read_time_of_day,
)

SUMMER_TIME = "If summer time ends here, give each time its offset, as in 01:00-05:00. If not, sort the rows."


def date_columns(row: Sequence[str], first: int) -> list[int]:
    """The column `first`, and those after it that go on with its date, as `7:05` and `PM` do."""
    last = first
    while last + 1 < len(row) and (cell := row[last + 1].strip()):
        signed_number = cell[0] in "+-" and not re.fullmatch(r".(?:\d\d:\d\d|0\d[03]0)", cell)
        if signed_number or cell.isdecimal() or not is_date(" ".join(row[first : last + 2])):
            break
        last += 1
    return list(range(first, last + 1))


def read_times(
    cells: Any,
    clock: Clock | None,
    order: str | None,
    place: Callable[[int], str],
    series: Any = None,
    values: np.ndarray | None = None,
    totals: str | None = None,
) -> np.ndarray | None:
    """The times (N,) of a column of dates (N,), or of a date in several columns (N, k). None for numbers.

    `order` is the table's key `dates`, and `place` names a row for a message. Rows that are equal in `series`
    (N, m), their other coordinates, must follow each other in time, forward or backward. Times of day alone
    begin on the clock's first day, or on its second if all would be before the start. They pass midnight
    where they fall by more than twelve hours.

    Where rows may come in any order, give their `values` (N,). The clock has then jumped back only where it
    returns to a time at which another value was read. `totals` is the table's key.
    """
    if order not in (None, *ORDERS):
        raise InputError(f"`dates` must be {' or '.join(ORDERS)}, got {brief(order)}")
    cells = np.asarray(cells)
    columns = [cells] if cells.ndim == 1 else list(cells.T)
    if not len(cells) or (len(columns) == 1 and not _holds_dates(columns[0], clock)):
        return None
    texts = _joined([[as_text(cell) for cell in column] for column in columns])
    if clock is None:
        raise InputError(f"{place(0)}: {brief(texts[0])} is a date or a time of day, {NEEDS_CLOCK}")

    def refusal(row: int, reason: str) -> InputError:
        return InputError(f"{place(row)}: {brief(texts[row])} {reason}")

    texts = _starts(texts, totals, refusal) if _holds_intervals(texts) else texts
    written = [each for each in map(parts, texts) if each]
    if len(written) < len(texts):
        row = next(row for row, text in enumerate(texts) if not parts(text))
        if not texts[row]:
            raise InputError(f"{place(row)}: the date is missing")
        raise refusal(row, "is not a date or a time of day")
    for name, present in (
        ("date", [w.day for w in written]),
        ("offset from UTC", [w.offset for w in written]),
    ):
        if any(present) and not all(present):
            raise refusal(present.index(""), f"has no {name}, and other rows have one")
    if ZONE.fullmatch(zone := written[0].offset) and clock.start.tzinfo is None:  # it is the clock's own
        for row in (row for row, each in enumerate(written) if each.offset != zone):
            raise refusal(row, f"is no longer in {zone}. Give each time its offset, as in 01:00-05:00.")
        written = [each._replace(offset="") for each in written]
    seconds = seconds_from_start(written, clock, order, refusal)
    for rows in _each_series(series, len(seconds)):
        if not written[0].day:
            seconds[rows[1:]] += DAY_SECONDS * (np.diff(seconds[rows]) < -DAY_SECONDS / 2).cumsum()
            seconds[rows] += DAY_SECONDS * (seconds[rows].max() < 0)
        if written[0].day and not (written[0].offset or totals or values is not None):
            for row in rows[_repeated_hours(seconds[rows], clock)][:1]:
                raise refusal(row, f"comes twice among hourly rows. {SUMMER_TIME.partition(' If not')[0]}")
        steps = np.sign(np.diff(seconds[rows]))
        back = steps == (-1 if steps.sum() >= 0 else 1)
        if values is not None and written[0].day:
            _, firsts, moments = np.unique(seconds[rows], return_index=True, return_inverse=True)
            back &= (values[rows] != values[rows[firsts[moments]]])[1:] & (not written[0].offset)
        if back.any():
            before, row = rows[back.argmax() :][:2]
            if written[0].offset:
                raise refusal(row, f"is out of order, after {texts[before]}. Sort the rows.")
            raise refusal(row, f"makes the clock jump back from {texts[before]}. {SUMMER_TIME}")
    return seconds / clock.seconds


def _repeated_hours(seconds: np.ndarray, clock: Clock) -> np.ndarray:
    """The rows of an hourly record that repeat an hour of a Sunday's night, when clocks are put back."""
    steps = np.abs(np.diff(seconds))
    rows = np.flatnonzero((steps[:-2] == 3600) & (steps[1:-1] == 0) & (steps[2:] == 3600)) + 2
    shown = clock.dates(seconds[rows] / clock.seconds).tolist()
    return rows[[each.isoweekday() == 7 and each.hour <= 4 for each in shown]] if shown else rows


def refuse_bare_times(numbers: np.ndarray, place: Callable[[int], str]) -> None:
    """Refuse 730, 745, 800 or 7.30, 7.45, 8.00: they are evenly spaced only as hours and minutes."""
    times, rows = np.unique(numbers, return_index=True)
    for packed in (times, (100 * times).round(6)):
        hours, minutes = np.divmod(packed, 100)
        if (packed % 1).any() or minutes.max() >= 60 or not 0 <= hours[0] < hours[-1] - 1 < 24:
            continue
        step = np.median(np.diff(60 * hours + minutes))
        if step <= 20 and len(at := np.flatnonzero(np.diff(packed) == 40 + step)) > 1:
            raise InputError(
                f"{place(rows[at[0] + 1])}: t goes from {times[at[0]]:g} to {times[at[0] + 1]:g}, as if "
                "these were times of day. Write them with a colon, as in 07:45. If they do count from the "
                "clock's start, write what it shows at each."
            )


def _holds_intervals(texts: list[str]) -> bool:
    """After a date, -07:15 may be an offset from UTC. That seldom changes, and an interval's end does."""
    if not (first := INTERVAL.fullmatch(texts[0])):
        return False
    if not ((written := parts(texts[0])) and written.day):
        return True
    rows = list(dict.fromkeys(texts))  # sensors may share each time
    if len(rows) == 2:
        return f" {first[2]}-" in rows[1]
    return 2 * sum(a[-5:] != b[-5:] for a, b in itertools.pairwise(rows)) >= len(rows)


def _starts(texts: list[str], totals: str | None, refusal: Callable[[int, str], InputError]) -> list[str]:
    """Those of intervals such as 07:00-07:15, which must say no more than their starts do."""
    if totals != "from":
        raise refusal(0, "is an interval. Add `totals: from` for totals, or else give one time.")
    starts, spans, read = [], [], functools.cache(read_time_of_day)
    for row, text in enumerate(texts):
        if not ((found := INTERVAL.fullmatch(text)) and (start := parts(found[1]))):
            raise refusal(row, "is no interval, as the first row is")
        starts.append(found[1])
        spans.append((read(start.time), read(found[2])))
    begins, ends = np.array(spans, float).T
    lengths, steps = (ends - begins) % DAY_SECONDS, np.diff(np.unique(begins))
    if (odd := lengths != (steps.min() if len(steps) else lengths[0])).any():
        raise refusal(int(odd.argmax()), "is not as long as the step between rows. Give the starts alone.")
    return starts


def _holds_dates(column: np.ndarray, clock: Clock | None) -> bool:
    """If its first cell is a date. With a clock, also if all are whole numbers that are dates."""
    first = next(filter(None, map(as_text, column)), "")
    if is_date(first):
        return True
    if clock is None or not PACKED.fullmatch(first):
        return False
    found = [PACKED.fullmatch(as_text(cell)) for cell in column]
    return all(found) and all(read_day(day) for day in {each[1] for each in found if each})


def _joined(columns: list[list[str]]) -> list[str]:
    """One text for each row. The day is in one column or in three, and the rest is the time of day.

    Two columns may also be a year and a month.
    """
    if len(columns) == 1:
        return columns[0]
    columns = [[cell.removesuffix(".0") if ":" not in cell else cell for cell in each] for each in columns]
    if len(columns) == 2 and re.fullmatch(YEAR, columns[0][0]):
        return [f"{year}-{month:0>2}" for year, month in zip(*columns, strict=True)]
    if (first := parts(columns[0][0])) and not first.day and (last := parts(columns[-1][0])) and last.day:
        columns = [columns[-1], *columns[:-1]]
    if len(columns) >= 3 and not parts(columns[0][0]):
        days, rest = list(map("-".join, zip(*columns[:3], strict=True))), columns[3:]
    else:  # a workbook's date has a time of day too
        days, rest = [re.sub(r"[T ]00:00(:00)?$", "", day) for day in columns[0]], columns[1:]
    if rest and all(cell.isdecimal() for each in rest for cell in each):
        if len(rest) == 1 and max(map(len, rest[0])) > 2:  # 715 for 07:15
            rest = [[f"{cell[:-2] or 0}:{cell[-2:]:0>2}" for cell in rest[0]]]
        else:
            rest = [
                [
                    ":".join(f"{cell:0>2}" for cell in (*row, "0")[: max(len(row), 2)])
                    for row in zip(*rest, strict=True)
                ]
            ]
    return [" ".join(row).strip() for row in zip(days, *rest, strict=True)]


def _each_series(series: Any, count: int) -> list[np.ndarray]:
    """The rows of each."""
    if series is None or not np.size(series):
        return [np.arange(count)]
    labels = np.unique(np.reshape(series, (count, -1)), axis=0, return_inverse=True)[1].ravel()
    return np.split(labels.argsort(kind="stable"), np.bincount(labels).cumsum()[:-1])
