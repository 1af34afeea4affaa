"""One calibration: the search under a Trainer, the standard errors, and a run at the fitted values."""

import warnings
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from lsnn_lightning.calibration.checkpoint import CalibrationCheckpointer
from lsnn_lightning.calibration.data import MeasurementDataModule
from lsnn_lightning.calibration.module import CalibrationModule
from lsnn_lightning.calibration.monitor import CalibrationMonitor
from lsnn_lightning.calibration.study import Study
from lsnn_lightning.calibration.summary import closing_lines, summary
from lsnn_lightning.calibration.uncertainty import Estimate, estimate
from lsnn_lightning.errors import InputError
from lsnn_lightning.io.layout import CALIBRATION_PICTURE_FILE, EVENTS_FOLDER, REPORT_FILE
from lsnn_lightning.io.terminal import show
from lsnn_lightning.problem.problem import Problem
from lsnn_lightning.reporting.report import Report, build_report, read_findings, write_report
from lsnn_lightning.runs.ending import Ending, Status
from lsnn_lightning.runs.folder import RunFolder
from lsnn_lightning.runs.spec import RunSpec
from lsnn_lightning.runs.wiring import fit, run
from lsnn_lightning.solution import Solution
from lsnn_lightning.solvers.knots.solver import Knots
from lsnn_lightning.training.agreement import SameInput
from lsnn_lightning.training.interruption import Interruption
from lsnn_lightning.training.launch import one_of_many
from lsnn_lightning.training.lifetime import running
from lsnn_lightning.training.methods import Solver
from lsnn_lightning.training.stock_callbacks import place_checkpoints
from lsnn_lightning.training.threads import Threads
from lsnn_lightning.training.trainer import STEP_OPTIONS, build_trainer, quiet_lightning

# What the last run shares with the search, which keeps limits, loggers and callbacks to itself.
PLACEMENT = ("accelerator", "strategy", "devices", "num_nodes", "plugins")


@dataclass(frozen=True)
class Calibrated:
    """How it ended. Unless it was stopped, it has the fitted problem and its part of the report."""

    ending: Ending
    problem: Problem | None = None
    report: Report | None = None


def calibrate(
    spec: RunSpec, study: Study, choose_folder: Callable[[], RunFolder] | None, resume: bool = False
) -> Calibrated:
    """Every process calls this; only the first chooses a folder, writes to it and prints."""
    if study.trains:
        from lsnn_lightning.calibration.trained.wiring import train  # its reports are slow to import

        return Calibrated(*train(spec, study, choose_folder, resume))
    for name in STEP_OPTIONS:
        if spec.trainer.get(name):
            raise InputError(
                f"trainer.{name}: acts on the training of a network, which this calibration has not"
            )
    module, interruption = CalibrationModule(study, spec.seed), Interruption()
    module.misfit.interrupted = interruption.pending
    unlogged = {"logger": False} if spec.trainer.get("logger") is False else {}
    with quiet_lightning(), ExitStack() as stack:
        warnings.filterwarnings("ignore", message=".*configure_optimizers` returned `None`")
        threads = Threads()
        threads.choose(0, 1)
        stack.callback(threads.restore)
        trainer = build_trainer(spec.trainer)
        first = trainer.is_global_zero
        verbose = first and spec.trainer.get("enable_progress_bar") is not False
        folder = choose_folder() if choose_folder and first else None
        if folder:
            stack.enter_context(folder.claimed(resume, one_of_many(trainer)))
            place_checkpoints(trainer, folder.lightning_checkpoints)
        checkpointer = CalibrationCheckpointer(module, spec, folder)
        trainer.callbacks[:0] = [  # type: ignore[attr-defined]
            SameInput(lambda: checkpointer.identity),
            checkpointer,
            interruption,
            CalibrationMonitor(
                module,
                folder.path / EVENTS_FOLDER / "calibration" if folder and not unlogged else None,
                verbose,
            ),
        ]
        stack.enter_context(running(trainer))
        fit(trainer, module, MeasurementDataModule(study.data))
        if stopped := _stopped(module, interruption, folder):
            if folder and not (folder.path / REPORT_FILE).exists():
                _report_unfinished(folder.path, study)
            return Calibrated(stopped)
        found = estimate(module.misfit, module.searches)
        report = summary(module, found)
        problem = study.problem.with_parameters(study.unknowns.parameters(found.position))
        target = None if folder is None or _was_extended(folder, problem) else folder
        if target:
            target.drop_run()

    if verbose:
        show(["", *closing_lines(report)])
    fitted = replace(
        spec,
        problem=problem,
        solver=_last_solver(spec.solver, study),
        trainer=_placement(spec.trainer) | unlogged | {"enable_progress_bar": False},
        trainer_config=_placement(spec.trainer_config) | unlogged,
    )
    ending = run(fitted, (lambda: target) if target else None, resume=True, findings=report)
    ending = replace(ending, folder=folder.path if folder else None)
    if ending.status not in (Status.SOLVED, Status.SHORT):
        return Calibrated(ending)
    if target:
        _draw(target.path, study, found, report)
    return Calibrated(replace(ending, notes=report["calibration"]["notes"]), problem, report)


def _last_solver(given: Solver, study: Study) -> Solver:
    """That of the run at the fitted values, which has the fit's tolerance."""
    if study.method == Knots.name:
        return given
    return Solver.from_dict(
        {"method": study.method if study.on_mesh else given.name, "tolerance": study.tolerance}
    )


def _was_extended(folder: RunFolder, problem: Problem) -> bool:
    """Whether the run at the fitted values has since been taken to a later time. It then stays as it is."""
    solved = folder.identity_file.exists() and read_findings(folder.path) and folder.solved_problem()
    return bool(solved and solved["t_end"] > problem.t_end)


def _placement(options: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in options.items() if name in PLACEMENT}


def _stopped(
    module: CalibrationModule, interruption: Interruption, folder: RunFolder | None
) -> Ending | None:
    """The ending of a search that gave no values."""
    reached, resumable = f"after {len(module.history)} step(s) of the calibration", folder is not None
    if number := interruption.pending():
        status, message = Status(128 + number), f"stopped by {number.name} {reached}"
    elif not module.finished:
        status, message = Status.STOPPED, f"stopped by a limit or a callback of the Trainer {reached}"
    elif module.best.failure or not module.best.final:
        cause = module.best.failure or "a solve at solver.tolerance fails"
        status, message, resumable = Status.STOPPED, f"no start could be solved: {cause}", False
    else:
        return None
    problem = module.study.problem
    nothing = Solution(problem.law(True).scaling, problem.lower, problem.upper, clock=problem.clock)
    return Ending(
        status,
        message,
        nothing,
        folder.path if folder else None,
        resumable,
        first=module.trainer.is_global_zero,
    )


def _report_unfinished(folder: Path, study: Study) -> None:
    """For scripts, which under a launcher read `status` in place of the exit status."""
    problem, tolerance = study.problem.portable()[0], study.tolerance
    report = build_report(
        problem,
        [],
        solver=None,
        trained=False,
        finished=False,
        tolerance=tolerance,
        errors=None,
        reference=None,
        notes=[],
    )
    write_report(report, folder)


def _draw(folder: Path, study: Study, found: Estimate, report: Report) -> None:
    from lsnn_lightning.calibration.picture import picture  # Matplotlib is slow to import
    from lsnn_lightning.reporting.figures import save

    save(picture(study, found, report), folder / CALIBRATION_PICTURE_FILE)
