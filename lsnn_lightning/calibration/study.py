"""A config's `calibrate:` section, read and checked against its problem."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from lsnn_lightning.calibration import constants
from lsnn_lightning.calibration.measurements import Measurements, read_data
from lsnn_lightning.calibration.trained.states import field_ranges
from lsnn_lightning.calibration.unknowns import Unknowns
from lsnn_lightning.errors import InputError, brief, check_keys, suggest
from lsnn_lightning.functions.function import digest
from lsnn_lightning.io.layout import MEASUREMENTS_FOLDER
from lsnn_lightning.problem.problem import Problem
from lsnn_lightning.solvers.adaptive import solver_for
from lsnn_lightning.solvers.knots.solver import Knots
from lsnn_lightning.solvers.mesh.solver import Mesh
from lsnn_lightning.training.methods import DEFAULT_METHOD, Solver

KEYS = ("unknowns", "data", "starts", "optimizer")
MOST_STARTS = 10_000
TRAINED = "sampled"  # the method that trains on readings


@dataclass(frozen=True)
class Study:
    """What is fitted to what. `problem` is at the first guess, and `tolerance` is that of the last solves."""

    problem: Problem
    unknowns: Unknowns
    data: tuple[Measurements, ...]
    starts: int
    optimizer: str
    tolerance: float
    on_mesh: bool  # or else the knots solve it
    trains: bool = False  # a network, with no search and no solves

    @classmethod
    def from_dict(cls, given: Any, problem: Problem, solver: Solver) -> "Study":
        if not isinstance(given, Mapping):
            found = "missing" if given is None else f"cannot be {brief(given)}"
            raise InputError(
                f"calibrate: {found}. It needs `unknowns` and `data`; `lsnn examples fit_road` shows both."
            )
        check_keys("calibrate", given, KEYS)
        if not (trains := solver.name == TRAINED):
            problem.refuse_unknown("Set `solver.method: sampled`, which trains a network on the readings.")
        if solver.name not in (DEFAULT_METHOD, Knots.name, Mesh.name, TRAINED):
            raise InputError(
                f"solver.method: a calibration solves with `{DEFAULT_METHOD}`, `{Knots.name}` or "
                f"`{Mesh.name}`, or trains with `{TRAINED}`, not {solver.name}"
            )
        data = read_data(given.get("data"), problem)  # first, since `measures` may be what uses an unknown
        unknowns = Unknowns(given.get("unknowns"), problem, needed=not trains)

        readings = sum(len(each.values) for each in data)
        needed = unknowns.count - len(unknowns.roughness(unknowns.guess))
        if readings < needed:
            raise InputError(f"calibrate.data: {readings} value(s) cannot settle {unknowns.count} unknowns")
        if trains:
            _check_training(given, solver)
            return cls(
                problem.with_readings(field_ranges(problem, data)), unknowns, data, 1, "", 0, False, True
            )
        on_mesh = _needs_mesh(problem, solver)
        starts, optimizer = given.get("starts"), given.get("optimizer")
        if starts is None:  # the others would differ only in the numbers
            starts = 1 if unknowns.in_table.any() else constants.MESH_STARTS if on_mesh else constants.STARTS
        if type(starts) is not int or not 1 <= starts <= MOST_STARTS:
            raise InputError(f"calibrate.starts: expected 1 to {MOST_STARTS:,}, got {brief(starts)}")
        if optimizer is None:
            optimizer = "levenberg" if on_mesh or unknowns.count <= constants.FEW else "lbfgs"
        if not isinstance(optimizer, str) or optimizer not in constants.STAGE_STEPS:
            hint = suggest(optimizer, constants.STAGE_STEPS)
            raise InputError(f"calibrate.optimizer: there is no {brief(optimizer)}. {hint}")
        if on_mesh and optimizer == "lbfgs":
            raise InputError(
                "calibrate.optimizer: this problem is solved on a mesh, where one gradient for `lbfgs` takes "
                "more solves than a whole Jacobian. Use `levenberg`."
            )
        default = constants.MESH_TOLERANCE[problem.dim] if on_mesh else constants.DEFAULT_TOLERANCE
        return cls(problem, unknowns, data, starts, optimizer, solver.settings.tolerance or default, on_mesh)

    def to_dict(self) -> dict[str, Any]:
        """The section with its defaults filled in."""
        unknowns = {unknown.name: unknown.describe() for unknown in self.unknowns.each}
        data = [each.entry for each in self.data]
        search = () if self.trains else (self.starts, self.optimizer)
        return dict(zip(KEYS, (unknowns, data, *search), strict=False))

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
                each.label,
                each.window,
                each.sigma,
                digest(*(a.tobytes() for a in (*each.coordinates, each.values))),
            ]
            for each in self.data
        ]
        section["unknowns"] = list(section["unknowns"].items())  # their order is that of a position
        parts = {
            **stated.get("parameters", {}),
            **stated["keys"],
            "problem.t_end": stated["t_end"],
            **({"solver.method": Mesh.name} if self.on_mesh else {}),
            "solver.tolerance": self.tolerance,
            **{f"calibrate.{key}": value for key, value in section.items()},
        }
        return {key: json.dumps(value) for key, value in parts.items()}


def _check_training(given: Mapping[str, Any], solver: Solver) -> None:
    for key, instead in (("starts", "try another seed"), ("optimizer", "set solver.optimizer")):
        if given.get(key) is not None:
            raise InputError(f"calibrate.{key}: `{TRAINED}` trains the unknowns with its network; {instead}")
    for key in ("vary", "start"):
        if isinstance(getattr(solver.settings, key), dict):
            raise InputError(f"solver.{key}: must be left out when a network is trained on readings")


def _needs_mesh(problem: Problem, solver: Solver) -> bool:
    """Also refuses a bad flux or source at the first guess, before there is a folder."""
    law, stated = problem.law(scaled=True), problem.statement
    if solver.name == Mesh.name:
        return True
    try:
        refused = Knots().refusal(law)
    except InputError:  # the first guess has no solution, but another start may
        refused = None
    if solver.name == Knots.name and refused:
        solver_for(law, solver.settings)
    # A diffusion that is 0 at the first guess is no part of its law, but will be of the next.
    return solver.name == DEFAULT_METHOD and bool(refused or stated.diffusions or stated.storages)
