"""Times in pictures: values of t or, where a run has a clock, what that shows."""

import datetime as dt
import math

import numpy as np
from matplotlib.axis import Axis
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter, date2num

from lsnn_lightning.io.clock import Clock
from lsnn_lightning.io.date_forms import DAY_SECONDS
from lsnn_lightning.solution import Solution

# For ticks that are years, months, days, hours, minutes and seconds apart; and where the unit above begins.
TICKS = ["%Y", "%b", "%d %b", "%H:%M", "%H:%M", "%H:%M:%S"]
FIRST_TICKS = ["%Y", "%b %Y", "%d %b", "%d %b", "%H:%M", "%H:%M:%S"]


def _tells(clock: Clock, length: float) -> bool:
    """Whether it says more than t over so long. One with no date comes round again after a day."""
    return 60 <= length * clock.seconds <= (math.inf if clock.dated else DAY_SECONDS)


def time_label(solution: Solution, t: float, digits: int = 4) -> str:
    """For a title or a legend. The longer the run, the more it has of the date, and the less of the time."""
    clock = solution.clock
    if not (clock and _tells(clock, solution.t_end)):
        return f"t = {t:.{digits}g}"
    length = solution.t_end * clock.seconds
    shown = (clock.dates(t) + np.timedelta64(500, "ms")).item()
    if length < DAY_SECONDS or not clock.dated:
        return f"{shown:%H:%M:%S}".removesuffix(":00")
    return f"{shown:%Y-%m-%d}" if length > 365 * DAY_SECONDS else f"{shown:%d %b %H:%M}"


def show_clock(axis: Axis, clock: Clock | None) -> None:
    """Put round times of a clock on an axis of t whose limits are set."""
    low, high = axis.get_view_interval()
    if not (clock and _tells(clock, high - low)):
        return
    first, last = (each.replace(tzinfo=dt.UTC) for each in clock.dates([low, high]).tolist())
    locator = AutoDateLocator(dt.UTC, minticks=3, maxticks=8)
    days = np.asarray(locator.tick_values(first, last))  # type: ignore[arg-type]
    t = low + np.round((days - date2num(first)) * DAY_SECONDS, 3) / clock.seconds
    inside = (low <= t) & (t <= high)
    formats = (TICKS, FIRST_TICKS) if clock.dated else (["%H:%M"] * 5 + TICKS[-1:],) * 2
    formatter = ConciseDateFormatter(locator, dt.UTC, formats[0], zero_formats=formats[1])
    axis.set_ticks(t[inside], formatter.format_ticks(days[inside].tolist()))
    axis.set_label_text(f"time, from {clock.describe()['start']}")
