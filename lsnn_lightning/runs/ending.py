"""How a run ended, for people and for scripts."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from pathlib import Path

from lsnn_lightning.reporting.wording import upper_limit
from lsnn_lightning.solution import Solution
from lsnn_lightning.training.record import BlockRecord

SPANS_SHOWN = 4  # stretches of time named in the message about a missed tolerance


class Status(IntEnum):
    """The exit status of `lsnn fit`. Bad input, which never gets as far as a run, is 2."""

    SOLVED = 0
    STOPPED = 1
    SHORT = 3
    INTERRUPTED = 130
    TERMINATED = 143


@dataclass(frozen=True)
class Ending:
    """`message` says what went wrong and what to change, and is empty for a solved run.

    A `resumable` run was stopped from outside, and its folder holds what is needed to continue.
    """

    status: Status
    message: str
    solution: Solution
    folder: Path | None
    resumable: bool
    notes: Sequence[str] = ()  # reasons for doubt that do not change the status
    first: bool = True  # of the run's processes, which alone knows how it ended


class RunStoppedError(RuntimeError):
    """A run ended before its last time. `solution` holds the blocks that it finished."""

    def __init__(self, message: str, solution: Solution) -> None:
        super().__init__(message)
        self.solution = solution


class CalibrationWarning(UserWarning):
    """Fitted values are not settled by the data, or there is reason to doubt them."""


class ToleranceWarning(UserWarning):
    """A run reached its last time, but is short of the tolerance."""


def shortfall(records: Sequence[BlockRecord], tolerance: float | None = None) -> str:
    """Where blocks missed the tolerance and what to change; empty if none did."""
    missed = [record for record in records if not record.within_tolerance]
    if not missed:
        return ""
    if missed[-1].bound is not None:
        return _short_of_figure([record for record in missed if record.bound is not None], tolerance)
    by_solver = not missed[-1].steps or missed[-1].first_loss is not None  # the trained knots take steps too
    if missed[-1].estimate is not None and by_solver:
        return _short_of_figure([record for record in missed if record.estimate is not None], tolerance)
    spans: list[tuple[float, float]] = []
    for start, end in (record.span for record in missed):
        spans.append((spans.pop()[0] if spans and start <= spans[-1][1] else start, end))
    where = ", ".join(f"{start:.4g} < t < {end:.4g}" for start, end in spans[:SPANS_SHOWN])
    more = " and later" if len(spans) > SPANS_SHOWN else ""
    worst = max(missed, key=lambda record: record.estimate or 0.0)
    figure = (
        f" The worst is block {worst.index + 1}, estimated at {worst.estimate:.2g}." if worst.estimate else ""
    )
    count = f"{len(missed)} of {len(records)} blocks"
    return f"short of the tolerance in {count}, at {where}{more}.{figure} {worst.advice}".rstrip()


def _short_of_figure(missed: Sequence[BlockRecord], tolerance: float | None) -> str:
    """A solver's bound or estimate covers the run up to its time, so one figure is given, and no list."""
    last, start, bound = missed[-1], missed[0].span[0], max(record.bound or 0.0 for record in missed)
    if last.estimate is not None:
        reached = f"the error is estimated at {last.estimate:.1e}"
    else:
        reached = (
            f"the bound reached {upper_limit(bound)}" if math.isfinite(bound) else "the error has no bound"
        )
    asked = f" of {tolerance:g}" if tolerance else ""
    since = f" after t = {start:.4g}" if start > 0 else ""
    return f"short of the tolerance{asked}{since}: {reached}. {last.advice}".rstrip()
