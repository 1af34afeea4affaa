"""Progress by block: a bar on a terminal, and a few plain lines anywhere else."""

import shutil
import sys
import time
from collections.abc import Mapping, Sequence
from typing import Any

from tqdm import tqdm

from lsnn_lightning.problem.problem import Problem
from lsnn_lightning.reporting.wording import upper_limit
from lsnn_lightning.training.record import AttemptInfo

LINE_SHARE = 0.05  # of the run between two lines of a log, so that hundreds of blocks make twenty lines
LINE_SECONDS = 30.0  # a log says something at least this often
BAR_SECONDS = 0.1
LONG_SECONDS = 2.0  # a shorter run is not worth a forecast
BAR = "{percentage:3.0f}%|{bar:10}| {desc}"


def terminal_width() -> int | None:
    """None if the output goes to a file or a pipe."""
    return shutil.get_terminal_size().columns if sys.stdout.isatty() else None


def columns_taken(problem: Problem) -> list[str]:
    """The lines that open a run: for each table from a file or with names, which column was taken as what."""
    return [f"{table.key}: {table.columns}" for table in problem.statement.tables() if table.columns]


def seconds_left(marks: Sequence[tuple[float, float]], now: float) -> float | None:
    """A forecast from the clock and the finished part, at the start and after each block.

    It goes by the later half of the blocks, since waves that form or leave change the pace.
    """
    (then, before), (latest, done) = marks[(len(marks) - 1) // 2], marks[-1]
    if not before < done < 1:
        return None
    left = (latest - then) * (1 - done) / (done - before) - (now - latest)
    return left if left > 0 else None


class Progress:
    """One line that says what a run is doing and how long it still needs.

    A terminal has it beside a bar, and rewrites it often. A file or a pipe gets it as a new line, seldom.
    `done` is the finished part of the run, from 0 to 1, and `start` the monotonic clock at its start.
    """

    def __init__(self, done: float, start: float) -> None:
        self._bar = None
        if width := terminal_width():
            # Left to itself, tqdm shows nothing on a terminal that reports no size, as a container's may.
            self._bar = tqdm(
                total=1.0, initial=done, bar_format=BAR, file=sys.stdout, ncols=width - 1, nrows=20
            )
        self._start, self._shown_at = start, time.monotonic()
        self._marks = [(self._shown_at, done)]
        self._shown, self._index = -1.0, 0
        self._doing, self._budget, self._first_step, self._share = "", 0, 0, 0.0

    def start(self, info: AttemptInfo, steps: int, share: float) -> None:
        """`share` is the attempt's part of the run."""
        self._share = share
        again = f", try {info.attempt + 1}" if info.attempt else ""
        self._doing = f"block {info.index + 1}{again}, t = {info.span[1]:.4g}"
        self._budget, self._first_step = info.budget, steps
        self._index = info.index

    def work(self, done: float) -> None:
        """A solver is still at its block."""
        if self._is_due():
            self._marks += [(time.monotonic(), done)] * (done > self._marks[-1][1])
            self._show(f"block {self._index + 1}: solving")

    def step(self, steps: int, loss: float) -> None:
        if self._budget and self._is_due():
            taken = steps - self._first_step
            done = min(1.0, self._marks[-1][1] + self._share * taken / self._budget)
            self._show(f"{self._doing}: step {taken}/{self._budget}, loss {loss:.1e}", done)

    def finish(self, entry: Mapping[str, Any], done: float) -> None:
        """`entry` is the block's in the report."""
        self._marks.append((time.monotonic(), done))
        if self._bar is not None or done >= min(self._shown + LINE_SHARE, 1.0) or self._is_due():
            self._shown = done
            self._show(f"block {entry['block']}, t = {entry['span'][1]:.4g}: {_quality(entry)}")

    def count(self, state: str, done: float) -> None:
        """Work that comes in many small parts, as a sweep's samples do."""
        if done > self._marks[-1][1]:
            self._marks.append((time.monotonic(), done))
        if self._is_due() or done >= min(self._shown + LINE_SHARE, 1.0):
            self._shown = done
            self._show(state)

    def wait(self, reason: str) -> None:
        """The bar says what holds up the end of the run. That is too soon over for a line of a log."""
        if self._bar is not None:
            self._show(reason)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()

    def _is_due(self) -> bool:
        return time.monotonic() - self._shown_at >= (LINE_SECONDS if self._bar is None else BAR_SECONDS)

    def _show(self, state: str, done: float | None = None) -> None:
        self._shown_at = now = time.monotonic()
        marks = self._marks if done is None else [*self._marks, (now, done)]
        clock, done, left = tqdm.format_interval(now - self._start), marks[-1][1], seconds_left(marks, now)
        if left and now - self._start + left > LONG_SECONDS:
            clock += f" ({tqdm.format_interval(left + 1)} left)"
        if self._bar is None:
            print(f"{done:4.0%} {clock} {state}", flush=True)
        else:
            self._bar.n = done
            self._bar.set_description_str(f"{clock} {state}")


def _quality(entry: Mapping[str, Any]) -> str:
    if entry["estimate"] is not None:
        return f"estimate {entry['estimate']:.1e}"
    if entry["bound"] is not None:
        return f"bound {upper_limit(entry['bound'])}"
    errors, steps = entry["errors"], f"{entry['steps']} step{'s' * (entry['steps'] != 1)}"
    if errors and errors["l2"] is not None and not entry["below_resolution"]:
        return f"{steps}, L2 {errors['l2']:.1e}, L1 {errors['l1']:.1e}"
    return f"{steps}, loss {entry['loss']:.1e}"
