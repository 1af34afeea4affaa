"""The forms in which one date or time of day is written, and what its parts stand for."""

import datetime as dt
import re
from typing import Any, NamedTuple

ORDERS = ("day-first", "month-first")
DAY_SECONDS = 86_400

YEAR = r"(?:1[89]|2[01])\d\d"
MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}\.?"
EITHER_WAY = r"(\d\d?)[-/.] ?(\d\d?)[-/.] ?(\d{4}|\d\d)"
DAY = "|".join(
    [
        r"\d{4}[-/.]\d\d?[-/.]\d\d?",
        EITHER_WAY.replace("(", "(?:"),
        rf"\d\d?(?:st|nd|rd|th|\.)?[-/ ]?{MONTH},?[-/ ]?(?:\d{{4}}|\d\d)",
        rf"{MONTH}[-/ ]\d\d?(?:st|nd|rd|th)?,?[-/ ]\d{{4}}",
        rf"\d{{4}}[-/ ]{MONTH}[-/ ]\d\d?",
        rf"{YEAR}-[01]\d$",  # a month, which starts on its first day
        rf"{YEAR}\d{{4}}(?=[t_ ]+\d\d?:\d\d|t\d\d)",  # alone it may be a number
    ]
)
HALF_DAY = r"[ap]\.? ?m\.?"
TIME = "|".join(
    [
        rf"\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?{HALF_DAY}| uhr)?",
        rf"\d\d? ?{HALF_DAY}",
        r"(?<=\dt)(?:\d\d){1,3}",
        r"(?<=\d )\d\d?h\d\d",  # without a day, 1h30 may be a duration
    ]
)
# Some of these names have several meanings, so none is taken for an offset.
ZONE = re.compile(r"(?:[aecmph]|ak|a[ecw]|nz)[sd]t|[ce]es?t|mes?z|[bij]st", re.IGNORECASE)
OFFSET = rf"{ZONE.pattern}|z|utc|gmt|(?:utc|gmt)?[-+]\d\d?(?::?\d\d)?"
WEEKDAY = r"(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? "
WRITTEN = re.compile(
    rf"(?=.)(?:(?:{WEEKDAY})?({DAY})(?:$|t|_|,? +))?(?:({TIME}) ?({OFFSET})?)?",
    re.ASCII | re.IGNORECASE,
)
INTERVAL = re.compile(rf"((?:(?:{DAY}),? +)?(?:{TIME})) ?(?:-|–|to) ?({TIME})", re.ASCII | re.IGNORECASE)
PACKED = re.compile(rf"({YEAR}[01]\d[0-3]\d)((?:\d\d){{0,3}})(?:\.0*)?", re.ASCII)  # 20200130, 202001300715


class Written(NamedTuple):
    """The parts of a date as text. Any of them may be empty."""

    day: str
    time: str
    offset: str


def is_date(cell: str) -> bool:
    """Whether it is written as a date, a time of day, both, or an interval. No plain number is."""
    return bool(WRITTEN.fullmatch(cell) or INTERVAL.fullmatch(cell))


def parts(text: str) -> Written | None:
    """None if it is not written as a date. A whole number such as 20200130 counts as one."""
    if found := WRITTEN.fullmatch(text):
        return Written(*found.groups(""))
    if found := PACKED.fullmatch(text):
        return Written(found[1], found[2], "")
    return None


def as_text(cell: Any) -> str:
    """Python's, NumPy's and pandas' dates write themselves in the ISO form."""
    return " ".join(str(cell).split())


def read_day(text: str, order: str | None = None, near: int = 2000) -> dt.date | None:
    """None if there is no such day. A year of two digits is the one `near` another."""
    from dateutil import parser

    if found := re.fullmatch(EITHER_WAY, text):  # dateutil would swap a day and a month that do not fit
        day, month = (found[2], found[1]) if order == ORDERS[1] else (found[1], found[2])
        year = int(found[3]) + (len(found[3]) == 2) * 100 * round((near - int(found[3])) / 100)
        text = f"{year:04}-{month}-{day}"
    try:
        if found := re.fullmatch(r"(\d{4})[-/.]?(\d\d?)[-/.]?(\d\d?)?", text):
            return dt.date(int(found[1]), int(found[2]), int(found[3] or 1))
        named = parser.parse(text).date()
        shift = 0 if re.search(r"\d{4}", text) else 100 * round((near - named.year) / 100)
        return named.replace(year=named.year + shift)
    except (ValueError, OverflowError):
        return None


def read_time_of_day(text: str) -> float | None:
    """In seconds; None if there is no such time. 24:00 is the end of its day, as loggers write it."""
    text = text.lower().removesuffix(" uhr").replace("h", ":")
    digits, half = text.rstrip("apm. "), text.lstrip("0123456789:., ")[:1]
    fields = digits.split(":") if ":" in digits else re.findall(r"\d\d?", digits)
    hours, minutes, seconds = (float(each.replace(",", ".")) for each in (*fields, "0", "0")[:3])
    if max(minutes, seconds) >= 60 or (half and hours > 12):
        return None
    seconds += 3600 * (hours % 12 + 12 * (half == "p") if half else hours) + 60 * minutes
    return seconds if seconds <= DAY_SECONDS else None


def read_offset(text: str) -> float | None:
    """In seconds ahead of UTC."""
    if not (found := re.search(r"([-+])(\d\d??):?(\d\d)?$", text)):
        return 0.0
    hours, minutes = int(found[2]), int(found[3] or 0)
    return int(found[1] + "1") * (3600.0 * hours + 60 * minutes) if hours <= 14 and minutes < 60 else None
