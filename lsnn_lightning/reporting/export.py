"""A solution's values on a regular grid or at a gauge, in files that other tools open."""

import itertools
import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from lsnn_lightning.errors import InputError
from lsnn_lightning.io.clock import quoted_time
from lsnn_lightning.io.storage import check_absent
from lsnn_lightning.reporting.formats import WRITERS, Axes, batches, write_table, written_for
from lsnn_lightning.solution import Solution

POINTS = {1: 401, 2: 129, 3: 49}  # along each axis by default, by dimension
CELLS = POINTS[1] - 1  # for means
TIMES = {1: 101, 2: 21, 3: 11}
FLOWS = ("flux", "passed")  # the figures of a gauge, beside the values
GAUGE_ROWS = 1000  # a gauge's default times have at least so many intervals
INTERVALS = (1, 10, 60, 300, 900, 3600, 86400)  # in seconds, at which counters and loggers record
MAX_NUMBERS = 2**28  # values and coordinates together: 2 GB in float64, which is all that an export holds


def export(
    solution: Solution,
    path: str | Path,
    points: int | Sequence[int] | None = None,
    times: int | Sequence[float] | None = None,
    means: bool = False,
    overwrite: bool = False,
) -> Path:
    """Write each field u[t, x, ...] under its name, in the format that the suffix names.

    `points` counts the points from end to end, along every axis or along each. `times` is a number of evenly
    spaced times from 0 to the end, or the times themselves. With `means`, in one dimension, `points` counts
    equal cells instead: x holds their centres, and u the exact mean over each.
    """
    path = Path(path)
    if (write := WRITERS.get(path.suffix.lower())) is None:
        raise InputError(f"{path}: the suffix must be one of {', '.join(WRITERS)}")
    if means and len(solution.axes) > 1:
        raise InputError(f"means: are exact only in one dimension, and this run has {len(solution.axes)}")
    if not overwrite:
        check_absent(written_for(path))
    try:
        axes = _grid(solution, points, times, means)
        write(path, axes, {name: _values(solution[name], axes, means) for name in solution.fields})
    except MemoryError:
        raise InputError("points: the grid does not fit in memory; ask for fewer points or times") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be written ({error.strerror or error})") from error
    return path


def export_gauge(
    solution: Solution,
    path: str | Path,
    x: float,
    times: int | Sequence[float] | None = None,
    overwrite: bool = False,
) -> Path:
    """Write what a gauge at x reads against time: the fields, and each one's flux and what has passed."""
    path, (lower, upper) = Path(path), solution.spans["x"]
    if path.suffix.lower() != ".csv":
        raise InputError(f"{path}: a gauge is written as a table, so the suffix must be .csv")
    if len(solution.axes) > 1:
        raise InputError(f"gauge: needs one dimension of space, and this run has {len(solution.axes)}")
    if not lower <= x <= upper:
        raise InputError(f"gauge: {x:.10g} is outside the run, which covers {lower:.10g} ≤ x ≤ {upper:.10g}")
    if not overwrite:
        check_absent([path])
    if isinstance(times, int) and times * (2 + 3 * len(solution.fields)) > MAX_NUMBERS:
        raise InputError(f"times: the table would hold more than {MAX_NUMBERS:,} numbers; ask for fewer")
    t = _times(solution, _gauge_times(solution) if times is None else times)
    columns = [(name, solution[name]) for name in solution.fields]
    is_plain = len(columns) == 1 and solution.fields[0] not in FLOWS
    for figure, name in itertools.product(FLOWS, solution.fields):
        columns.append((figure if is_plain else f"{figure}({name})", getattr(solution[name], figure)))
    try:
        numbers = [np.concatenate([read(x, t[part]) for part, _ in batches(t.shape)]) for _, read in columns]
        table = [("t", t), *zip((name for name, _ in columns), numbers, strict=True)]
        write_table(path, table + ([("date", solution.clock.texts(t))] if solution.clock else []))
    except ValueError as error:  # the method or the release that made the run kept too little
        raise InputError(f"gauge: {error}") from error
    except OSError as error:
        raise InputError(f"{path}: cannot be written ({error.strerror or error})") from error
    return path


def _gauge_times(solution: Solution) -> int | list[float]:
    """With a clock, at the longest round interval that gives enough rows, and at the end."""
    if solution.clock is None:
        return GAUGE_ROWS + 1
    seconds = solution.t_end * solution.clock.seconds
    if not (fitting := [each for each in INTERVALS if each * GAUGE_ROWS <= seconds]):
        return GAUGE_ROWS + 1
    rounds = np.arange(0, seconds - fitting[-1] * 1e-6, fitting[-1]) / solution.clock.seconds
    return [*rounds.tolist(), solution.t_end]


def _times(solution: Solution, times: int | Sequence[float]) -> np.ndarray:
    if (times if isinstance(times, int) else len(times)) < 1:
        raise InputError("times: at least one is needed")
    if isinstance(times, int):
        return np.linspace(0 if times > 1 else solution.t_end, solution.t_end, times)
    return np.array(covered(solution, times))


def _grid(
    solution: Solution, points: int | Sequence[int] | None, times: int | Sequence[float] | None, means: bool
) -> Axes:
    dim, least = len(solution.axes), 1 if means else 2
    counts = np.atleast_1d((CELLS if means else POINTS[dim]) if points is None else points).tolist()
    counts = counts * dim if len(counts) == 1 else counts
    if len(counts) != dim or min(counts) < least:
        raise InputError(
            f"points: give one count, or one for each of {', '.join(solution.axes)}, of at least {least}"
        )
    times = TIMES[dim] if times is None else times
    levels = times if isinstance(times, int) else len(times)
    if len(solution.fields) * levels * math.prod(counts) + levels + sum(counts) > MAX_NUMBERS:
        raise InputError(
            f"points: the grid would hold more than {MAX_NUMBERS:,} numbers, with its coordinates; "
            "ask for fewer points or times"
        )
    axes = {"t": _times(solution, times)}
    for (name, (a, b)), count in zip(solution.spans.items(), counts, strict=False):
        half = (b - a) / count / 2 if means else 0.0
        axes[name] = np.linspace(a + half, b - half, count)
    return axes


def _values(solution: Solution, axes: Axes, means: bool) -> np.ndarray:
    """u[t, x, ...], a batch at a time: one call on the whole grid would take ten times its memory."""
    u = np.empty([len(axis) for axis in axes.values()])
    lower, upper = solution.spans["x"]
    for part, index in batches(u.shape):
        t, *space = (axis[i] for axis, i in zip(axes.values(), index, strict=True))
        if means:
            a, b = (lower + (upper - lower) * (index[1] + side) / u.shape[1] for side in (0, 1))
            u.ravel()[part] = solution.integral(a, b, t) / (b - a)
        else:
            u.ravel()[part] = solution(*space, t)
    return u


def covered(solution: Solution, times: Sequence[float]) -> list[float]:
    """The times in rising order, if the solution covers them."""
    for t in times:
        if not 0 <= t <= solution.t_end * (1 + 1e-12):
            given, start, end = (quoted_time(each, solution.clock) for each in (t, 0, solution.t_end))
            raise InputError(f"times: {given} is outside the run, which covers {start} to {end}")
    return sorted({float(t) for t in times})
