"""How far a field trained on readings can be trusted: the held-out error, and what nothing reaches."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from lsnn_lightning.calibration.interpolation import interpolations
from lsnn_lightning.calibration.measurements import Measurements
from lsnn_lightning.calibration.reach import WaveField
from lsnn_lightning.io.terminal import aligned
from lsnn_lightning.problem.problem import Problem
from lsnn_lightning.reporting.report import Report
from lsnn_lightning.solution import Solution

MUCH = 0.05  # of space and time: if more is unreached, that is a warning
COLUMNS = ("file", "held out", "model", "interpolation", "the law helps")
NO_TOLERANCE = "No tolerance applies to a field that is trained on readings; the held-out ones judge it."


@dataclass(frozen=True)
class HeldOut:
    """The `rows` (M,) of a file that were held out, and what the model and the other readings gave there.

    `interpolated` is by the `method` that came nearest. Both are None if no reading of the kind was left.
    """

    data: Measurements
    rows: np.ndarray
    predicted: np.ndarray
    interpolated: np.ndarray | None
    method: str | None

    @property
    def values(self) -> np.ndarray:
        return self.data.values[self.rows]

    def entry(self) -> dict[str, Any]:
        """The mean absolute error decides, since one reading across a shock would rule the squares."""
        model = _errors(self.predicted - self.values)
        plain = None if self.interpolated is None else _errors(self.interpolated - self.values)
        return {
            "file": self.data.name,
            "measures": self.data.measures,
            "readings": len(self.rows),
            "model": model,
            "interpolation": plain and plain | {"method": self.method},
            "law_helps": plain and model["mean"] < plain["mean"],
        }


@dataclass(frozen=True)
class Assessment:
    """A trained field against its readings. `unreached` marks equal cells of space and time, time last."""

    problem: Problem
    solution: Solution
    data: Sequence[Measurements]
    held_out: Sequence[HeldOut]
    unreached: np.ndarray

    @property
    def report(self) -> Report:
        """Its keys under `calibration` in report.json."""
        read = {name for each in self.data for name in _fields_read(self.problem, each)}
        return {
            "held_out": [each.entry() for each in self.held_out],
            "unreached": float(self.unreached.mean()),
            "unread": [name for name in self.problem.statement.unknown_initial if name not in read],
            "remark": NO_TOLERANCE,
        }

    @property
    def notes(self) -> list[str]:
        """Reasons to doubt the field."""
        said = [
            f"{each['file']}: the law does not help. On held-out readings the model is off by "
            f"{each['model']['mean']:.3g}, and plain interpolation by {each['interpolation']['mean']:.3g}. "
            "Check the law and its limits, or interpolate."
            for each in self.report["held_out"]
            if each["law_helps"] is False
        ]
        if not self.held_out:
            said.append("the readings are too few for any to be held out, so nothing has checked the field")
        if (share := self.unreached.mean()) > MUCH:
            said.append(
                f"{share:.0%} of space and time is out of the readings' reach, so the field is a guess "
                "there. The picture has it hatched."
            )
        return said


def assess(
    problem: Problem,
    solution: Solution,
    data: Sequence[Measurements],
    folds: Sequence[np.ndarray],
    predicted: Sequence[np.ndarray],
) -> Assessment:
    """Of the `solution` to a `problem` at its fitted values.

    For each file, `folds` (N,) has the number of the trial in which a reading was held out, or −1, and
    `predicted` (N,) what the network of that trial gave for it. Interpolation gets the readings that this
    network had of the same quantity, from all files.
    """
    law, (lower, upper) = problem.law(scaled=True), np.transpose(problem.statement.box)
    points = [(np.transpose(each.coordinates) - lower) / (upper - lower) for each in data]
    periodic, held_out = [*map(law.periodic, range(law.dim)), False], []
    for own, own_points, own_folds, model in zip(data, points, folds, predicted, strict=True):
        if not len(rows := np.flatnonzero(own_folds >= 0)):
            continue
        alike = [
            i for i, other in enumerate(data) if (other.measures, other.summed) == (own.measures, own.summed)
        ]
        z, values, fold = (
            np.concatenate([each[i] for i in alike]) for each in (points, [f.values for f in data], folds)
        )
        found: dict[str, np.ndarray] = {}
        for number in np.unique(own_folds[rows]) if np.ptp(fold) else ():
            kept, now = fold != number, own_folds[rows] == number
            for name, each in interpolations(z[kept], values[kept], own_points[rows[now]], periodic).items():
                found.setdefault(name, np.empty(len(rows)))[now] = each
        gaps = {name: np.abs(each - own.values[rows]).mean() for name, each in found.items()}
        best = min(gaps, key=gaps.__getitem__, default=None)
        held_out.append(HeldOut(own, rows, model[rows], found[best] if best else None, best))
    readings = [(z, _fields_read(problem, each)) for z, each in zip(points, data, strict=True)]
    return Assessment(problem, solution, data, held_out, WaveField(law, solution).unreached(readings))


def assessment_lines(report: Report) -> list[str]:
    """For the terminal, below the table of values."""
    found, rows = report["calibration"], []
    for each in found["held_out"]:
        errors = (f"{e['mean']:.3g}" if e else "-" for e in (each["model"], each["interpolation"]))
        helps = {True: "yes", False: "no", None: "-"}[each["law_helps"]]
        rows.append((each["file"], str(each["readings"]), *errors, helps))
    table = ["Mean absolute error on held-out readings:", *aligned(COLUMNS, rows, COLUMNS[::4])]
    reach = "Along the characteristics, the readings and any known data reach all of space and time."
    if share := found["unreached"]:
        reach = (
            f"Along the characteristics, {percent(share)} of space and time is out of the readings' reach."
        )
    unread = [
        f"{name} is never read. The law ties its changes to the readings, but may leave its level open."
        for name in found["unread"]
    ]
    return [*([*table, ""] if rows else []), reach, *unread, found["remark"]]


def percent(share: float) -> str:
    return "under 0.1%" if share < 0.001 else f"{share:.{1 if share < 0.1 else 0}%}"


def _errors(gaps: np.ndarray) -> dict[str, Any]:
    return {"mean": float(np.abs(gaps).mean()), "rms": float(np.sqrt(np.square(gaps).mean()))}


def _fields_read(problem: Problem, data: Measurements) -> list[str]:
    """Those on which a file's values depend."""
    stated = problem.statement
    functions = [data.quantity.formula, *(stated.fluxes[0][field] for field in data.quantity.carried)]
    names = zip(problem.fields, stated.variables, strict=True)
    used = [name for name, variable in names if any(each.depends_on(variable) for each in functions)]
    return [*(field for field in data.quantity.carried if field in stated.diffusions), *used]
