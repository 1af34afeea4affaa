"""A config's `calibrate:` section, read and checked against its problem."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from lsnn_lightning.calibration import constants
from lsnn_lightning.calibration.measurements import Measurements, read_data
from lsnn_lightning.calibration.unknowns import Unknowns
from lsnn_lightning.errors import InputError, brief, check_keys, suggest
from lsnn_lightning.functions.function import digest
from lsnn_lightning.io.layout import MEASUREMENTS_FOLDER
from lsnn_lightning.problem.problem import Problem
from lsnn_lightning.training.methods import DEFAULT_METHOD, Solver

KEYS = ("unknowns", "data", "starts", "optimizer")
MOST_STARTS = 10_000


@dataclass(frozen=True)
class Study:
    """What is fitted to what. `problem` is at the first guess, and `tolerance` is that of the last solves."""

    problem: Problem
    unknowns: Unknowns
    data: tuple[Measurements, ...]
    starts: int
    optimizer: str
    tolerance: float

    @classmethod
    def from_dict(cls, given: Any, problem: Problem, solver: Solver) -> "Study":
        if not isinstance(given, Mapping):
            found = "missing" if given is None else f"cannot be {brief(given)}"
            raise InputError(
                f"calibrate: {found}. It needs `unknowns` and `data`; `lsnn examples fit_road` shows both."
            )
        check_keys("calibrate", given, KEYS)
        if problem.dim != 1:
            raise InputError(f"calibrate: needs one dimension of space, and the problem has {problem.dim}")
        if solver.name not in (DEFAULT_METHOD, "knots"):
            raise InputError(
                f"solver.method: a calibration solves with `{DEFAULT_METHOD}`, not {solver.name}"
            )
        data = read_data(given.get("data"), problem)  # first, since `measures` may be what uses an unknown
        unknowns = Unknowns(given.get("unknowns"), problem)

        readings = sum(len(each.values) for each in data)
        needed = unknowns.count - len(unknowns.roughness(unknowns.guess))
        if readings < needed:
            raise InputError(f"calibrate.data: {readings} value(s) cannot settle {unknowns.count} unknowns")
        starts, optimizer = given.get("starts"), given.get("optimizer")
        if starts is None:  # the others would differ only in the numbers
            starts = 1 if unknowns.in_table.any() else constants.STARTS
        if type(starts) is not int or not 1 <= starts <= MOST_STARTS:
            raise InputError(f"calibrate.starts: expected 1 to {MOST_STARTS:,}, got {brief(starts)}")
        if optimizer is None:
            optimizer = "levenberg" if unknowns.count <= constants.FEW else "lbfgs"
        if not isinstance(optimizer, str) or optimizer not in constants.STAGE_STEPS:
            hint = suggest(optimizer, constants.STAGE_STEPS)
            raise InputError(f"calibrate.optimizer: there is no {brief(optimizer)}. {hint}")
        tolerance = solver.settings.tolerance or constants.DEFAULT_TOLERANCE
        problem.law(scaled=True)  # refuses a bad flux or source at the first guess, before there is a folder
        return cls(problem, unknowns, data, starts, optimizer, tolerance)

    def to_dict(self) -> dict[str, Any]:
        """The section with its defaults filled in."""
        unknowns = {unknown.name: unknown.describe() for unknown in self.unknowns.each}
        data = [each.entry for each in self.data]
        return dict(zip(KEYS, (unknowns, data, self.starts, self.optimizer), strict=True))

    def portable(self) -> tuple[dict[str, Any], dict[str, bytes]]:
        """The section with relative paths to its data, and those files' contents by path."""
        files: dict[str, bytes] = {}
        entries = []
        for each in self.data:
            name = Path(each.entry.get("file", "rows.npy")).name.lower()
            while files.setdefault(f"{MEASUREMENTS_FOLDER}/{name}", each.content) != each.content:
                name = f"other-{name}"
            rest = {key: value for key, value in each.entry.items() if key not in ("file", "rows")}
            entries.append({"file": f"{MEASUREMENTS_FOLDER}/{name}", **rest})
        return self.to_dict() | {"data": entries}, files

    def identity(self) -> dict[str, str]:
        """By key, a text that must stay the same for the calibration to be resumed."""
        section, stated = self.to_dict(), self.problem.identity()
        section["data"] = [
            [
                each.measures,
                each.window,
                each.sigma,
                digest(*(a.tobytes() for a in (each.x, each.t, each.values))),
            ]
            for each in self.data
        ]
        section["unknowns"] = list(section["unknowns"].items())  # their order is that of a position
        parts = {
            **stated.get("parameters", {}),
            **stated["keys"],
            "problem.t_end": stated["t_end"],
            "solver.tolerance": self.tolerance,
            **{f"calibrate.{key}": value for key, value in section.items()},
        }
        return {key: json.dumps(value) for key, value in parts.items()}
