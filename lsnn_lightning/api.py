"""`solve`, `calibrate`, `sweep` and `load`."""

import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from torch import nn

from lsnn_lightning.autodiff import plain_torch, uncompiled
from lsnn_lightning.errors import InputError, brief
from lsnn_lightning.imports import allowing
from lsnn_lightning.io.plain import plain, plain_entry
from lsnn_lightning.problem.problem import Problem, check_problem
from lsnn_lightning.runs.ending import CalibrationWarning, Ending, RunStoppedError, Status, ToleranceWarning
from lsnn_lightning.runs.folder import RunFolder, read_solution
from lsnn_lightning.runs.gradients import missing_gradients
from lsnn_lightning.runs.spec import RunSpec, check_seed
from lsnn_lightning.solution import Solution
from lsnn_lightning.training.methods import Solver

if TYPE_CHECKING:
    from lsnn_lightning.sweeps.run import Sweep


@uncompiled
def solve(
    problem: Problem,
    *,
    tolerance: float | None = None,
    solver: Mapping[str, Any] | None = None,
    seed: int = 0,
    out: str | os.PathLike[str] | None = None,
    resume: bool = False,
    trainer: Mapping[str, Any] | None = None,
    allow_import: Sequence[str] = (),
) -> Solution:
    """Solve a problem. Warns with `ToleranceWarning` if the result is short of the tolerance.

    Args:
        problem: The equation and its data.
        tolerance: Short for `solver={"tolerance": ...}`.
        solver: A config's `solver:` section, such as `{"method": "sampled", "steps": 1000}`.
        seed: The same seed gives the same solution on the same machine.
        out: A new folder for the solution, report, pictures and checkpoints. Without it nothing is written.
        resume: Continue the run in `out`.
        trainer: Options of Lightning's Trainer. `{"enable_progress_bar": False}` prints nothing.
        allow_import: Modules whose classes a `class_path` in `solver` may name, or that register a method.

    Raises:
        InputError: Before any training, for input that cannot be used.
        RunStoppedError: The loss or the solution blew up, or a limit of the Trainer was reached.
    """
    # Lightning takes seconds to import, and `load` does without it.
    from lsnn_lightning.runs.wiring import run

    with plain_torch(), allowing(allow_import, _own_network(solver)):
        spec = _spec(problem, tolerance, solver, seed, out, resume, trainer)
        ending = run(spec, None if out is None else lambda: RunFolder(out), resume)
    if torch.is_grad_enabled() or ending.solution.sensitivity:
        ending.solution.refusal = missing_gradients(spec.problem, spec.solver.name, ending.solution)
    _raise_if_stopped(ending)
    if ending.status == Status.SHORT:
        warnings.warn(ending.message, ToleranceWarning, stacklevel=3)
    return ending.solution


@dataclass(frozen=True)
class Calibration:
    """What `calibrate` found. A table's values and errors are lists, and an error is None if not settled.

    `problem` and `solution` are at the fitted values. `report` is the `calibration` of a run's report.json.
    """

    values: dict[str, Any]
    standard_errors: dict[str, Any]
    problem: Problem = field(repr=False)
    solution: Solution = field(repr=False)
    report: dict[str, Any] = field(repr=False)


@uncompiled
def calibrate(
    problem: Problem,
    unknowns: Mapping[str, Any] | None = None,
    data: Sequence[Mapping[str, Any]] | Mapping[str, Any] | None = None,
    *,
    starts: int | None = None,
    optimizer: str | None = None,
    tolerance: float | None = None,
    solver: Mapping[str, Any] | None = None,
    seed: int = 0,
    out: str | os.PathLike[str] | None = None,
    resume: bool = False,
    trainer: Mapping[str, Any] | None = None,
    allow_import: Sequence[str] = (),
) -> Calibration:
    """Fit some of a problem's parameters to measurements. Each doubt is a `CalibrationWarning`.

    The arguments from `tolerance` on, and the errors raised, are those of `solve`. With
    `solver={"method": "sampled"}` a network is trained on the law and the readings together. Initial values
    and sides may then be "unknown", and `unknowns` may be left out.

    Args:
        problem: Its `parameters` are the first guess.
        unknowns: The limits by name, as in `{"vmax": [5, 60]}`.
        data: Entries as in a config, such as `{"file": "loops.csv", "measures": "flux", "window": 60}`. In
            place of `file`, `rows` takes an array of rows or a tuple of columns `(x, t, values)`.
        starts: How many searches are made, the first from the first guess.
        optimizer: "levenberg" or "lbfgs". If left out, it goes by the number of unknowns.
    """
    from lsnn_lightning.calibration import wiring
    from lsnn_lightning.calibration.study import Study

    with plain_torch(), allowing(allow_import, _own_network(solver)):
        spec = _spec(problem, tolerance, solver, seed, out, resume, trainer)
        section = plain({"unknowns": unknowns, "starts": starts, "optimizer": optimizer})
        study = Study.from_dict(section | {"data": plain_entry(data)}, spec.problem, spec.solver)
        result = wiring.calibrate(spec, study, None if out is None else lambda: RunFolder(out), resume)
    _raise_if_stopped(ending := result.ending)
    assert result.problem and result.report
    for message in filter(None, [*ending.notes, ending.message]):
        warnings.warn(message, CalibrationWarning, stacklevel=3)
    found = result.report["parameters"]
    values, errors = ({name: found[name][key] for name in found} for key in ("value", "standard_error"))
    return Calibration(values, errors, result.problem, ending.solution, result.report["calibration"])


@uncompiled
def sweep(
    problem: Problem,
    sweep: Mapping[str, Any],
    *,
    out: str | os.PathLike[str],
    tolerance: float | None = None,
    solver: Mapping[str, Any] | None = None,
    seed: int = 0,
    resume: bool = False,
    workers: int | None = None,
    quiet: bool = False,
) -> "Sweep":
    """Solve a problem at many draws of its parameters. Warns with `ToleranceWarning` if some samples fail.

    Args:
        problem: It gives each swept parameter some value, which the draws replace.
        sweep: A config's `sweep:` section, such as `{"samples": 100, "parameters": {"a": [0.5, 2]}}`.
        out: A new folder for the data set, `data.hdf5`.
        tolerance: For each sample; short for `solver={"tolerance": ...}`.
        solver: A config's `solver:` section, with a method that knows its error.
        seed: A sample depends only on this and its index.
        resume: Finish the sweep in `out`, or extend it to more samples.
        workers: Processes that solve. If left out, one for each core.
        quiet: Print nothing.
    """
    from lsnn_lightning.sweeps.design import Design
    from lsnn_lightning.sweeps.job import Job
    from lsnn_lightning.sweeps.run import run

    with plain_torch():
        spec = _spec(problem, tolerance, solver, seed, out, resume, None)
        job = Job(spec.problem, spec.solver, Design.from_dict(sweep, problem.axes, problem.clock), spec.seed)
        result, _ = run(job, Path(out).expanduser(), resume, workers, quiet)
    if result.failures:
        warnings.warn("\n".join(result.complaint()), ToleranceWarning, stacklevel=3)
    return result


def load(
    path: str | os.PathLike[str], *, allow_import: Sequence[str] = (), network: nn.Module | None = None
) -> Solution:
    """The solution in a run's folder, finished or not, or in a file from `Solution.save`.

    No code is run but what the caller allows. A run on a network of the user's own needs one of these:

    Args:
        allow_import: Modules whose classes its `class_path` may name.
        network: If it was given a module from Python, one like it. Each block fills a copy with its weights.
    """
    with allowing(allow_import, network):
        return read_solution(Path(path).expanduser())


def _own_network(solver: Mapping[str, Any] | None) -> nn.Module | None:
    network = solver.get("network") if isinstance(solver, Mapping) else None
    return network if isinstance(network, nn.Module) else None


def _spec(
    problem: Problem,
    tolerance: float | None,
    solver: Mapping[str, Any] | None,
    seed: int,
    out: object,
    resume: bool,
    trainer: Mapping[str, Any] | None,
) -> RunSpec:
    check_problem(problem)
    if resume and out is None:
        raise InputError("resume: needs `out`, the folder of the run to continue")
    for name, section in (("solver", solver), ("trainer", trainer)):
        if not isinstance(section, Mapping | None):
            raise InputError(f"{name}: expected a dict of options, got {brief(section)}")
    check_seed("seed", seed := plain(seed))
    if tolerance is not None:
        solver = {**(solver or {}), "tolerance": tolerance}
    return RunSpec(problem.frozen(), Solver.from_dict(solver), seed, plain(trainer or {}))


def _raise_if_stopped(ending: Ending) -> None:
    message = ending.message + ("; the same call with resume=True continues" if ending.resumable else "")
    match ending.status:
        case Status.STOPPED:
            raise RunStoppedError(message, ending.solution)
        case Status.INTERRUPTED:
            raise KeyboardInterrupt(message)
        case Status.TERMINATED:
            raise SystemExit(int(ending.status))
