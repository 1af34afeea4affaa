"""A problem's clock: the date at which t = 0, and the unit of t."""

import datetime as dt
import numbers
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lsnn_lightning.errors import InputError, brief, check_keys
from lsnn_lightning.io.date_forms import (
    DAY_SECONDS,
    EITHER_WAY,
    HALF_DAY,
    ORDERS,
    YEAR,
    ZONE,
    Written,
    as_text,
    is_date,
    parts,
    read_day,
    read_offset,
    read_time_of_day,
)

KEY = "problem.clock"
NEEDS_CLOCK = "so the problem needs a `clock`, as in `clock: {start: 2016-03-04 06:00, unit: s}`"
UNITS = {"s": 1.0, "min": 60.0, "h": 3600.0, "d": float(DAY_SECONDS)}
UNIT_WORDS = {"sec": "s", "second": "s", "minute": "min", "hr": "h", "hour": "h", "day": "d"}
SPREADSHEET_ZERO = dt.date(1899, 12, 30)
FOUR_DECIMALS = 0.075  # in minutes, what a number of days may lose when it is rounded to so many
SERIAL = (
    "These times look like a spreadsheet's numbers for dates or times of day. Format the column as such "
    "before saving it. If they do count from the clock's start, write them in that way too."
)
SOME_DAY = dt.date(2000, 1, 1)  # of a clock that starts at a time of day alone
# Within a formula, only forms that cannot be taken for arithmetic. An offset's sign would be, without a date.
_TIME = rf"\d\d?:\d\d(?::\d\d(?:\.\d+)?)?(?: ?{HALF_DAY}(?!\w))?"
IN_FORMULA = re.compile(
    rf"(?<![\w.:])(?:{YEAR}-\d\d-\d\d(?:[T ]{_TIME}(?:Z|[-+]\d\d:\d\d)?)?|{_TIME})(?![\w.:])",
    re.ASCII | re.IGNORECASE,
)


@dataclass(frozen=True)
class Clock:
    """t counts `unit`s from `start`, evenly: the clock keeps its offset from UTC, and knows no summer time.

    One that is not `dated` was given only a time of day.
    """

    start: dt.datetime
    unit: str
    dated: bool = True

    @property
    def seconds(self) -> float:
        """In one unit."""
        return UNITS[self.unit]

    @property
    def start_of_day(self) -> float:
        """Seconds from midnight to the start."""
        return (self.start - self.start.replace(hour=0, minute=0, second=0, microsecond=0)).total_seconds()

    def describe(self) -> dict[str, str]:
        """As a config states it."""
        return {"start": self.text(0) + self._offset, "unit": self.unit}

    def time(self, key: str, given: Any) -> float:
        """t for a number, a date, or a time of day, which means the first time that the clock shows it."""
        return read_time(key, given, self)

    def reaches(self, t: float) -> bool:
        """Whether the calendar does, whose years go from 1 to 9999."""
        start = self.start.replace(tzinfo=None)
        first, last = ((end - start).total_seconds() for end in (dt.datetime.min, dt.datetime.max))
        return first < t * self.seconds < last

    def are_serial(self, numbers: np.ndarray, t_end: float) -> bool:
        """Whether they are a spreadsheet's days: those of the run since 1900, or else times of day."""
        return self._are_days_of_run(numbers, t_end) or self._are_parts_of_days(np.unique(numbers), t_end)

    def _are_parts_of_days(self, days: np.ndarray, t_end: float) -> bool:
        """As days they fit into the run and fall on whole minutes, and not by being round numbers."""
        minutes = days * 1440
        return (
            self.unit != "d"
            and np.ptp(days) * DAY_SECONDS <= t_end * self.seconds + FOUR_DECIMALS * 120
            and np.abs(minutes - minutes.round()).max() <= FOUR_DECIMALS
            and (np.abs(days - days.round(3)) > 1e-9).sum() > 1
        )

    def _are_days_of_run(self, numbers: np.ndarray, t_end: float) -> bool:
        """Some are in the run, and all within a year of it."""
        first = (self.start.date() - SPREADSHEET_ZERO).days
        last = first + (self.start_of_day + t_end * self.seconds) / DAY_SECONDS
        least, most = numbers.min(), numbers.max()
        return self.dated and 0 < first - 366 < least <= last and first <= most < last + 366

    def dates(self, t: ArrayLike) -> np.ndarray:
        """What the clock shows at these times, as NumPy's dates, to the millisecond."""
        elapsed = np.round(np.asarray(t, float) * self.seconds * 1000).astype("timedelta64[ms]")
        return np.datetime64(self.start.replace(tzinfo=None), "ms") + elapsed

    def texts(self, t: ArrayLike) -> list[str]:
        """The same as text for a file: all in one form, with any offset from UTC."""
        return [text + self._offset for text in self._texts(t)]

    def text(self, t: float) -> str:
        """For a message, as in 2016-03-04 07:05."""
        return self._texts(t)[0]

    def _texts(self, t: ArrayLike) -> list[str]:
        shown = np.ravel(self.dates(t))
        unit: Any = next(
            unit for unit in ("m", "s", "ms") if (shown == shown.astype(f"datetime64[{unit}]")).all()
        )
        texts = np.datetime_as_string(shown, unit).tolist()
        return [text.replace("T", " ") if self.dated else text.partition("T")[2] for text in texts]

    @property
    def _offset(self) -> str:
        return self.start.isoformat()[-6:] if self.start.tzinfo else ""


def read_clock(given: Any) -> Clock | None:
    """The clock of a problem's key."""
    if given is None or isinstance(given, Clock):
        return given
    if not isinstance(given, Mapping):
        raise InputError(f"{KEY}: expected {{start: 2016-03-04 06:00, unit: s}}, got {brief(given)}")
    check_keys(KEY, given, ("start", "unit"))
    word = str(given.get("unit")).strip().lower()
    word = word if word in UNITS else word.removesuffix("s")
    if (unit := UNIT_WORDS.get(word, word)) not in UNITS:
        found = "missing" if given.get("unit") is None else f"cannot be {brief(given['unit'])}"
        raise InputError(f"{KEY}.unit: {found}. Give the unit of t: one of {', '.join(UNITS)}.")
    key, text = f"{KEY}.start", as_text(given.get("start"))
    if not (written := parts(text)):
        found = "missing" if given.get("start") is None else f"cannot be {brief(given['start'])}"
        raise InputError(f"{key}: {found}. Give the date at which t = 0, as in 2016-03-04 06:00.")
    # It is read on a clock that starts at some midnight, with the same offset.
    offset = dt.timedelta(seconds=read_offset(written.offset) or 0)
    midnight = dt.datetime.combine(SOME_DAY, dt.time(), dt.timezone(offset) if written.offset else None)
    (seconds,) = seconds_from_start([written], Clock(midnight, "s"), None, _refusal(key, text))
    return Clock(midnight + dt.timedelta(seconds=round(seconds, 3)), unit, bool(written.day))


def dated_as_text(given: Any) -> Any:
    """One of Python's or NumPy's dates or times as a config writes it, and anything else as it is."""
    return as_text(given) if isinstance(given, dt.date | dt.time | np.datetime64) else given


def is_dated(given: Any, clock: Clock | None) -> bool:
    """Whether a key's or an option's value is a date or a time of day, and so no number or formula.

    With a clock, so is a whole number such as 20200130. A day needs its whole year, as 1/24/60 is a quotient.
    """
    given = dated_as_text(given)
    if not isinstance(given, str | numbers.Integral) or not (written := parts(as_text(given))):
        return False
    if not is_date(as_text(given)):
        return bool(clock and read_day(written.day))
    return bool(written.time or (re.search(YEAR, written.day) and len(written.day) > len("2020-01")))


def read_time(key: str, given: Any, clock: Clock | None) -> float:
    """t for a number, a date, or a time of day, which means the first time that the clock shows it."""
    text = as_text(given)
    if not (is_dated(given, clock) and (written := parts(text))):
        try:
            return float(text if isinstance(given, bool) else given)
        except (TypeError, ValueError, OverflowError):
            kinds = "a number, a date or a time of day" if clock else "a number"
            raise InputError(f"{key}: expected {kinds}, got {brief(given)}") from None
    if clock is None:
        raise InputError(f"{key}: {text} is a date or a time of day, {NEEDS_CLOCK}")
    (seconds,) = seconds_from_start([written], clock, None, _refusal(key, text))
    return float(seconds + DAY_SECONDS * (seconds < 0 and not written.day)) / clock.seconds


def quoted_time(t: float, clock: Clock | None) -> str:
    """For a message: the number, and beside it what any clock shows."""
    return f"{t:.10g} ({clock.text(t)})" if clock and clock.reaches(t) else f"{t:.10g}"


def on_clock(key: str, formula: str, clock: Clock | None) -> str:
    """The formula with a number for each date or time of day in it, as in `where(t < 07:30, 1, 0)`."""
    if clock and is_date(formula) and is_dated(formula, clock):
        return repr(clock.time(key, formula))

    def number(found: re.Match[str]) -> str:  # without a clock, 2016-12-12 is a difference
        return f"({read_time(key, found[0], clock)!r})" if clock or ":" in found[0] else found[0]

    return IN_FORMULA.sub(number, formula)


def seconds_from_start(
    written: Sequence[Written], clock: Clock, order: str | None, refusal: Callable[[int, str], InputError]
) -> np.ndarray:
    """With no day it is the clock's first, and with no offset from UTC the clock's own.

    Each different text is read once, and a year of rows has only a few hundred.
    """
    days, times, offsets = zip(*written, strict=True)
    start, own = clock.start, clock.start.utcoffset()
    if days[0] and not clock.dated:
        raise refusal(0, "has a date, so `problem.clock.start` needs one too")
    for name in filter(ZONE.fullmatch, dict.fromkeys(offsets)):
        raise refusal(
            offsets.index(name), "names a time zone. Give its offset from UTC instead, as in -05:00"
        )
    if offsets[0] and not days[0]:  # 07:00-08:00 is likelier an interval
        raise refusal(0, "has an offset from UTC, which needs a date before the time")
    if offsets[0] and own is None:
        example = f"{clock.text(0)}{'Z' if read_offset(offsets[0]) == 0 else offsets[0]}"
        raise refusal(0, f"has an offset from UTC, so `problem.clock.start` needs one too, as in {example}")
    order = order or _order(days, refusal)

    def read(texts: Sequence[str], reader: Callable[[str], float | None], kind: str) -> np.ndarray:
        values = {text: reader(text) if text else 0.0 for text in dict.fromkeys(texts)}
        for text, value in values.items():
            if value is None:
                raise refusal(texts.index(text), f"has no such {kind}")
        return np.array([values[text] for text in texts], float)

    def since_first_day(text: str) -> float | None:
        day = read_day(text, order, start.year)
        return None if day is None else (day - start.date()).days * DAY_SECONDS

    seconds = read(days, since_first_day, "day" + f", if dates are {order}" * bool(order))
    seconds += read(times, read_time_of_day, "time of day") - clock.start_of_day
    if own is not None and offsets[0]:
        seconds += own.total_seconds() - read(offsets, read_offset, "offset from UTC")
    return seconds


def _order(days: Sequence[str], refusal: Callable[[int, str], InputError]) -> str | None:
    """That shown by the first day that can be read in only one way."""
    doubtful = None
    for text in dict.fromkeys(days):
        if found := re.fullmatch(EITHER_WAY, text):
            first, second = int(found[1]), int(found[2])
            if max(first, second) > 12:
                return ORDERS[second > first]
            doubtful = doubtful or (text if first != second else None)
    if doubtful:
        advice = "Write the year first, or add `dates: day-first` or `dates: month-first` beside a `file`."
        raise refusal(
            days.index(doubtful), f"is ambiguous: its day and month could be either way round. {advice}"
        )
    return None


def _refusal(key: str, text: str) -> Callable[[int, str], InputError]:
    return lambda _, reason: InputError(f"{key}: {brief(text)} {reason}")
