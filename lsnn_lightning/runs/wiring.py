"""Wiring: the Trainer and its callbacks for one run, from an empty or a stopped folder to a finished run."""

import shlex
import signal
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from lightning.pytorch import LightningDataModule, LightningModule, Trainer
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from lsnn_lightning.equations.law import Law
from lsnn_lightning.errors import InputError
from lsnn_lightning.processes import ProcessGroup, naming_losses
from lsnn_lightning.reporting.board import Board
from lsnn_lightning.reporting.monitors import monitors
from lsnn_lightning.reporting.report import Report, read_findings, unsettled
from lsnn_lightning.runs.checkpoints import Checkpointer
from lsnn_lightning.runs.ending import Ending, Status, shortfall
from lsnn_lightning.runs.folder import RunFolder
from lsnn_lightning.runs.gradients import choose_gradients
from lsnn_lightning.runs.spec import RunSpec, portable
from lsnn_lightning.solution import Solution
from lsnn_lightning.solution.kept_law import KeptLaw
from lsnn_lightning.solvers.adaptive import solver_for
from lsnn_lightning.training.adapter import SolverAdapter, SolverModule
from lsnn_lightning.training.agreement import SameInput
from lsnn_lightning.training.data import BlockDataModule
from lsnn_lightning.training.interruption import Interruption
from lsnn_lightning.training.launch import one_of_many
from lsnn_lightning.training.lifetime import running
from lsnn_lightning.training.module import BlockModule
from lsnn_lightning.training.orchestrator import BlockOrchestrator
from lsnn_lightning.training.plan import Plan
from lsnn_lightning.training.run import BlockRun
from lsnn_lightning.training.stock_callbacks import check_callbacks, monitors_errors, place_checkpoints
from lsnn_lightning.training.trainer import build_trainer, is_followed, quiet_lightning

if TYPE_CHECKING:
    from lsnn_lightning.reporting.grader import Grader


def run(
    spec: RunSpec,
    choose_folder: Callable[[], RunFolder] | None,
    resume: bool = False,
    findings: Report | None = None,
) -> Ending:
    """Solve. Every process of a run calls this; only the first chooses a folder and writes to it.

    A calibration passes its `findings` for the report. A later sitting in its folder keeps them.
    """
    problem, trial = spec.problem, spec.trainer.get("fast_dev_run")
    if findings is None:
        problem.refuse_unknown("Give it, or train on readings with `lsnn calibrate` and `method: sampled`.")
    law, choose_folder = spec.solver.law(problem), None if trial else choose_folder
    # A method refuses what it cannot solve here, before anything is written.
    make, name = spec.solver.method.plan, spec.solver.name
    first_plan = make and make(law, spec.solver.settings, spec.seed, ProcessGroup())
    name = name if make else solver_for(law, spec.solver.settings).name
    given, same_input = spec.solver, SameInput(spec.by_key)
    kept: dict[str, Any] = {}

    def nothing(law: Law) -> Solution:
        values = {name: problem.statement.definitions.parameters.numbers[name] for name in law.ranges}
        return Solution(law.scaling, problem.lower, problem.upper, law.ranges, values, problem.clock)

    def resumed(processes: ProcessGroup) -> tuple[Any, Law]:
        # A resumed run keeps its settings, which only the first process has read, and its units, which a
        # later end time might change.
        solver, begun = given.with_keys(processes.gather(kept)[0]), chain.solution
        same = solver is given and begun.scaling == law.scaling
        own = law if same else solver.law(problem, begun.scaling if begun.blocks else None)
        chain.solution = begun if begun.blocks else nothing(own)
        chain.solution.kept_law = KeptLaw.of(own)
        return solver.settings, own

    def make_plan(processes: ProcessGroup) -> Plan:
        assert make is not None
        settings, own = resumed(processes)
        return make(own, settings, spec.seed, processes)

    chain: BlockRun
    if make:
        chain, module, data = BlockOrchestrator(make_plan, nothing(law)), BlockModule(), BlockDataModule()
    else:
        chain = SolverAdapter(resumed, nothing(law))
        module, data = SolverModule(chain), None
    chain.solver_name, interruption = name, Interruption()
    with quiet_lightning(), ExitStack() as stack:
        trainer = build_trainer(spec.trainer, first_plan.budget if first_plan else 0)
        events = choose_folder is not None and spec.trainer.get("logger") is not False
        logged, module.followed = events or bool(trainer.loggers), is_followed(spec.trainer)
        check_callbacks(trainer, logged)
        folder = choose_folder() if choose_folder and trainer.is_global_zero else None
        if folder:
            stack.enter_context(folder.claimed(resume, one_of_many(trainer)))
            findings = findings or _earlier_findings(folder)
            kept |= spec.check_continues(folder)
            spec = replace(spec, solver=given.with_keys(kept))
            place_checkpoints(trainer, folder.lightning_checkpoints)
        if events:
            trainer.loggers = [*trainer.loggers, Board(folder.path if folder else None)]
        grader = _grader_for(spec, chain, interruption)
        trainer.callbacks[:0] = [  # type: ignore[attr-defined]
            same_input,
            chain,
            Checkpointer(chain, folder, problem.t_end, spec.save),
            interruption,
            *filter(None, [grader]),
            *monitors(
                chain,
                problem,
                folder.path if folder else None,
                {
                    "seed": spec.seed,
                    "solver": portable(spec.solver) if folder else spec.solver.to_dict(),
                    "problem": problem.portable()[0] if folder else problem.to_dict(),
                },
                grader=grader,
                findings=findings,
                centroids=given.method.centroid_errors and not given.on_faces,
                verbose=spec.trainer.get("enable_progress_bar") is not False,
                logged=logged or monitors_errors(trainer),
                interrupted=interruption.pending,
            ),
        ]
        stack.enter_context(running(trainer))
        fit(trainer, module, data)
    status, message = ending_of(chain, interruption, grader)
    if status in (Status.SOLVED, Status.SHORT) and (doubt := unsettled(findings)):
        status, message = Status.SHORT, "; also ".join(filter(None, [doubt, message]))
    if trial and not (chain.failure or interruption.pending()):
        status, message = (
            Status.SOLVED,
            f"fast_dev_run: {chain.steps} step(s) ran, and nothing was saved",
        )
    choose_gradients(problem, chain.solution)
    resumable = choose_folder is not None and not (status in (Status.SOLVED, Status.SHORT) or chain.failure)
    path = folder.path if folder else None
    return Ending(status, message, chain.solution, path, resumable, first=trainer.is_global_zero)


def _earlier_findings(folder: RunFolder) -> Report | None:
    """Of the calibration in a folder, if it has one. Until that has its values, no run may take its place."""
    if not folder.calibration_file.exists():
        return None
    if folder.identity_file.exists() and (findings := read_findings(folder.path)):
        return findings
    command = shlex.join(["lsnn", "calibrate", "--out", str(folder.path), "--resume"])
    raise InputError(f"out: {folder.path} holds an unfinished calibration; finish it with `{command}`")


def _grader_for(spec: RunSpec, run: BlockRun, interruption: Interruption) -> "Grader | None":
    if not spec.solver.trains:
        return None
    from lsnn_lightning.reporting.grader import Grader  # references are slow to import

    return Grader(run, spec.problem, spec.solver.settings.tolerance, interruption.pending)


def fit(trainer: Trainer, module: LightningModule, data: LightningDataModule | None) -> None:
    """`Trainer.fit`, with its failures as the rest of the package raises them."""
    handler = signal.getsignal(signal.SIGINT)
    try:
        with naming_losses(trainer.global_rank, trainer.world_size):  # in Lightning's own exchanges too
            trainer.fit(module, datamodule=data, weights_only=True)
    except MisconfigurationException as error:  # from callbacks that the user added
        raise InputError(f"trainer: {error}") from error
    except SystemExit as error:
        if not isinstance(error.__context__, KeyboardInterrupt):
            raise
        # Lightning turns this into exit status 1, and may leave Ctrl-C switched off.
        signal.signal(signal.SIGINT, handler)
        raise KeyboardInterrupt from None


def ending_of(run: BlockRun, interruption: Interruption, grader: "Grader | None") -> tuple[Status, str]:
    reached = f"solved up to t = {run.solution.t_end:g}" if run.records else "no block is finished"
    if run.failure:
        return Status.STOPPED, f"{run.failure}; {reached}"
    # Even if the last block was finished: the report is not, and a script must not go on to its next run.
    if number := interruption.pending():
        return Status(128 + number), f"stopped by {number.name}; {reached}"
    if run.finished:
        missed = shortfall(run.records, run.tolerance)
        missed = missed or (grader.shortfall if grader else "")
        return (Status.SHORT if missed else Status.SOLVED), missed
    return Status.STOPPED, f"stopped by a limit or a callback of the Trainer; {reached}"
