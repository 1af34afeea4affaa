"""A config's `calibrate:` section, read and checked against its problem."""

import json
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import torch

from lsnn_lightning.calibration import constants
from lsnn_lightning.calibration.data_files import read_data
from lsnn_lightning.calibration.experiments import Experiment
from lsnn_lightning.calibration.measurements import Measurements
from lsnn_lightning.calibration.model import UnsolvableError, solving
from lsnn_lightning.calibration.slab_model import stalls
from lsnn_lightning.calibration.trained.readings import check_readable
from lsnn_lightning.calibration.trained.states import field_ranges
from lsnn_lightning.calibration.unknowns import Unknowns
from lsnn_lightning.errors import InputError, brief, check_keys, suggest
from lsnn_lightning.functions.function import digest
from lsnn_lightning.io.layout import MEASUREMENTS_FOLDER
from lsnn_lightning.problem.problem import Problem
from lsnn_lightning.solvers.adaptive import default_solver, solver_for
from lsnn_lightning.solvers.base import BlockSolver
from lsnn_lightning.solvers.direct import DirectSolve
from lsnn_lightning.solvers.knots.solver import Knots
from lsnn_lightning.solvers.mesh.solver import Mesh
from lsnn_lightning.solvers.trained_knots.solver import TrainedKnots
from lsnn_lightning.training.methods import DEFAULT_METHOD, Solver

KEYS = ("unknowns", "data", "starts", "optimizer")
MOST_STARTS = 10_000
SOLVERS = (Knots.name, TrainedKnots.name, Mesh.name)  # each takes the laws of those before it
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
    method: str
    hands_over: bool = False  # to the mesh, at values where the trained knots stall

    @cached_property
    def experiments(self) -> list[Experiment]:
        return _experiments(self.data)

    @property
    def on_mesh(self) -> bool:
        return self.method == Mesh.name

    @property
    def trains(self) -> bool:
        """A network, with no search and no solves."""
        return self.method == TRAINED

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
        if solver.name not in (DEFAULT_METHOD, *SOLVERS, TRAINED):
            raise InputError(
                f"solver.method: a calibration solves with `{DEFAULT_METHOD}`, `{Knots.name}`, "
                f"`{TrainedKnots.name}` or `{Mesh.name}`, or trains with `{TRAINED}`, not {solver.name}"
            )
        data = read_data(given.get("data"), problem)  # first, since `measures` may be what uses an unknown
        unknowns = Unknowns(
            given.get("unknowns"), problem, [each.experiment for each in data], needed=not trains
        )

        readings = sum(len(each.values) for each in data)
        needed = unknowns.count - len(unknowns.roughness(unknowns.guess))
        if readings < needed:
            raise InputError(f"calibrate.data: {readings} value(s) cannot settle {unknowns.count} unknowns")
        if trains:
            _check_training(given, solver)
            for i, each in enumerate(data):
                check_readable(f"calibrate.data[{i}]", each)
            return cls(problem.with_readings(field_ranges(problem, data)), unknowns, data, 1, "", 0, TRAINED)
        method = max((_method(each.problem, solver) for each in _experiments(data)), key=SOLVERS.index)
        is_fed = any(side.feeds(name) for side in problem.statement.all_sides() for name in problem.fields)
        by_knots, has_rays = method == Knots.name, method == Knots.name and not is_fed
        starts, optimizer = given.get("starts"), given.get("optimizer")
        if starts is None:  # the others would differ only in the numbers
            starts = 1 if unknowns.in_table.any() else constants.STARTS if by_knots else constants.DEAR_STARTS
        if type(starts) is not int or not 1 <= starts <= MOST_STARTS:
            raise InputError(f"calibrate.starts: expected 1 to {MOST_STARTS:,}, got {brief(starts)}")
        if optimizer is None:
            many = has_rays and unknowns.count > constants.FEW
            optimizer = "lbfgs" if many and _rays_follow(unknowns, data) else "levenberg"
        if not isinstance(optimizer, str) or optimizer not in constants.STAGE_STEPS:
            hint = suggest(optimizer, constants.STAGE_STEPS)
            raise InputError(f"calibrate.optimizer: there is no {brief(optimizer)}. {hint}")
        if not has_rays and optimizer == "lbfgs":
            cause = "has a flow side" if by_knots else f"is solved by `{method}`"
            raise InputError(
                f"calibrate.optimizer: this problem {cause}, where one gradient for `lbfgs` "
                "takes more solves than a whole Jacobian. Use `levenberg`."
            )
        default = {
            Knots.name: constants.DEFAULT_TOLERANCE,
            TrainedKnots.name: constants.SLAB_TOLERANCE,
            Mesh.name: constants.MESH_TOLERANCE[problem.dim],
        }[method]
        tolerance = solver.settings.tolerance or default
        return cls(
            problem, unknowns, data, starts, optimizer, tolerance, method, solver.name == DEFAULT_METHOD
        )

    def to_dict(self) -> dict[str, Any]:
        """The section with its defaults filled in."""
        unknowns = {unknown.name: unknown.describe() for unknown in self.unknowns.each}
        data = [each.entry for each in self.data]
        search = () if self.trains else (self.starts, self.optimizer)
        return dict(zip(KEYS, (unknowns, data, *search), strict=False))

    def portable(self) -> tuple[dict[str, Any], dict[str, bytes]]:
        """The section with relative paths to its data, and those files' contents by path."""
        files: dict[str, bytes] = {}

        def kept(file: str, content: bytes) -> dict[str, str]:
            name = Path(file).name.lower()
            while files.setdefault(f"{MEASUREMENTS_FOLDER}/{name}", content) != content:
                name = f"other-{name}"
            return {"file": f"{MEASUREMENTS_FOLDER}/{name}"}

        def table(function: Any) -> dict[str, Any]:
            entry, content = function.as_file()
            return entry | kept(entry["file"], content)

        entries = []
        for each in self.data:
            entry = kept(*each.saved)
            rest = {key: value for key, value in each.entry.items() if key not in ("file", "rows")}
            own = {"parameters": each.experiment.describe(table)} if each.experiment.own else {}
            entries.append(entry | rest | own)
        return self.to_dict() | {"data": entries}, files

    def identity(self) -> dict[str, str]:
        """By key, a text that must stay the same for the calibration to be resumed."""
        section, stated = self.to_dict(), self.problem.identity()
        section["data"] = [
            [
                each.measures,
                each.entry.get("window", 0.0),
                each.sigma,
                digest(*(a.tobytes() for a in (*each.coordinates, each.values))),
                *each.experiment.own,
                *[(each.summed, digest(each.window.tobytes()))]
                * ("window" not in each.entry and each.has_windows),
            ]
            for each in self.data
        ]
        section["unknowns"] = list(section["unknowns"].items())  # their order is that of a position
        parts = {
            **stated.get("parameters", {}),
            **stated["keys"],
            "problem.t_end": stated["t_end"],
            **({} if self.method in (Knots.name, TRAINED) else {"solver.method": self.method}),
            "solver.tolerance": self.tolerance,
            **{f"calibrate.{key}": value for key, value in section.items()},
        }
        return {key: json.dumps(value) for key, value in parts.items()}


def _experiments(data: Sequence[Measurements]) -> list[Experiment]:
    return list(dict.fromkeys(each.experiment for each in data))


def _check_training(given: Mapping[str, Any], solver: Solver) -> None:
    for key, instead in (("starts", "try another seed"), ("optimizer", "set solver.optimizer")):
        if given.get(key) is not None:
            raise InputError(f"calibrate.{key}: `{TRAINED}` trains the unknowns with its network; {instead}")
    for key in ("vary", "start"):
        if isinstance(getattr(solver.settings, key), dict):
            raise InputError(f"solver.{key}: must be left out when a network is trained on readings")


@torch.enable_grad()
def _rays_follow(unknowns: Unknowns, data: Sequence[Measurements]) -> bool:
    """Whether a gradient at the first guess needs no differences, as it does under a source that jumps."""
    parameters = unknowns.parameters(unknowns.guess.clone().requires_grad_())
    for each in _experiments(data):
        with suppress(UnsolvableError), solving(each.problem, each.shared(parameters)) as there:
            solve = DirectSolve(there, Knots(constants.LOOSE_TOLERANCE))
            list(solve.blocks())
            solve.make_differentiable()
            if (rays := solve.solution.sensitivity) and rays.obstacle:
                return False
    return True


def _method(problem: Problem, solver: Solver) -> str:
    """The one named, or else the default's at the first guess, or the mesh if that stalls there.

    Also refuses a bad flux or source at the first guess, before there is a folder.
    """
    law, stated, is_named = problem.law(scaled=True), problem.statement, solver.name != DEFAULT_METHOD
    if solver.name == Mesh.name or (problem.dim > 1 and not is_named):
        return Mesh.name
    try:
        first = solver.settings if isinstance(solver.settings, BlockSolver) else default_solver(law)
        method, refused = first.name, is_named and first.refusal(law)
    except InputError:  # the first guess has no solution, but another start may
        method, refused = solver.name if is_named else Knots.name, None
    if refused:
        solver_for(law, solver.settings)
    if is_named:
        return method
    # A diffusion that is 0 at the first guess is no part of its law, but will be of the next.
    if method == Knots.name and (stated.diffusions or stated.storages):
        method = TrainedKnots.name
    return Mesh.name if method == TrainedKnots.name and stalls(problem) else method
