"""Wiring: the Trainer and its callbacks for one run, from an empty or a stopped folder to a finished run."""

import signal
import warnings
from collections.abc import Callable
from contextlib import ExitStack

from lightning.pytorch import LightningDataModule, LightningModule, Trainer
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from lsnn_lightning.errors import InputError
from lsnn_lightning.processes import ProcessGroup
from lsnn_lightning.reporting.board import Board
from lsnn_lightning.reporting.monitors import monitors
from lsnn_lightning.runs.checkpoints import Checkpointer
from lsnn_lightning.runs.ending import Ending, Status, shortfall
from lsnn_lightning.runs.folder import RunFolder
from lsnn_lightning.runs.spec import RunSpec
from lsnn_lightning.solution import Solution
from lsnn_lightning.solvers.plan import Plan
from lsnn_lightning.training.data import BlockDataModule
from lsnn_lightning.training.interruption import Interruption
from lsnn_lightning.training.launch import stay_on_loopback, tied_to_launcher
from lsnn_lightning.training.module import BlockModule
from lsnn_lightning.training.orchestrator import BlockOrchestrator
from lsnn_lightning.training.stock_callbacks import adapt_callbacks, check_callbacks, monitors_errors
from lsnn_lightning.training.trainer import build_trainer, quiet_lightning

SLOW = (
    "this install lacks the compiled {}, so the run may be several times slower. "
    "Install the package again, with a C compiler in CC if none is found"
)


def run(spec: RunSpec, choose_folder: Callable[[], RunFolder] | None, resume: bool = False) -> Ending:
    """Solve. Every process of a run calls this; only the first chooses a folder and writes to it."""
    problem, solver = spec.problem, spec.solver
    law = problem.law(solver.method.scaled)
    # A plan refuses what it cannot solve as it is made: here, before anything is written.
    missing = solver.method.plan(law, solver.settings, spec.seed, ProcessGroup()).missing_kernels

    def make_plan(processes: ProcessGroup) -> Plan:
        # A resumed run keeps its units, which a later end time might change.
        scaling = orchestrator.solution.scaling
        kept = law if scaling == law.scaling else problem.law(solver.method.scaled, scaling)
        return solver.method.plan(kept, solver.settings, spec.seed, processes)

    orchestrator = BlockOrchestrator(make_plan, Solution(law.scaling, problem.lower, problem.upper))
    interruption, module = Interruption(), BlockModule()
    with quiet_lightning(), ExitStack() as stack:
        trainer = build_trainer(spec.trainer)
        events = choose_folder is not None and spec.trainer.get("logger") is not False
        logged, module.followed = events or bool(trainer.loggers), bool(spec.trainer.get("callbacks"))
        if module.followed:
            check_callbacks(trainer, logged)
        folder = choose_folder() if choose_folder and trainer.is_global_zero else None
        if folder:
            stack.enter_context(folder.claimed(resume))
            spec.check_continues(folder)
        if events:
            trainer.loggers = [*trainer.loggers, Board(folder.path if folder else None)]
        if missing and trainer.is_global_zero and trainer.strategy.root_device.type == "cpu":
            warnings.warn(SLOW.format(" and ".join(missing)), RuntimeWarning, stacklevel=3)
        trainer.callbacks[:0] = [  # type: ignore[attr-defined]
            orchestrator,
            Checkpointer(orchestrator, folder, problem.t_end, spec.save),
            interruption,
            *adapt_callbacks(trainer, folder.lightning_checkpoints if folder else None),
            *monitors(
                orchestrator,
                problem,
                folder.path if folder else None,
                {"seed": spec.seed, "solver": solver.to_dict()},
                centroids=solver.method.centroid_errors,
                verbose=spec.trainer.get("enable_progress_bar") is not False,
                logged=logged or monitors_errors(trainer),
                interrupted=interruption.pending,
            ),
        ]
        stay_on_loopback(trainer)
        stack.enter_context(tied_to_launcher(trainer))
        fit(trainer, module, BlockDataModule())
    status, message = _judge(orchestrator, interruption)
    orchestrator.plan.make_differentiable(orchestrator.solution)
    resumable = choose_folder is not None and not (
        status in (Status.SOLVED, Status.SHORT) or orchestrator.failure
    )
    return Ending(status, message, orchestrator.solution, folder.path if folder else None, resumable)


def fit(trainer: Trainer, module: LightningModule, data: LightningDataModule) -> None:
    """`Trainer.fit`, with its failures as the rest of the package raises them."""
    handler = signal.getsignal(signal.SIGINT)
    try:
        trainer.fit(module, datamodule=data)
    except MisconfigurationException as error:  # from callbacks that the user added
        raise InputError(f"trainer: {error}") from error
    except SystemExit as error:
        if not isinstance(error.__context__, KeyboardInterrupt):
            raise
        # Lightning turns this into exit status 1, and may leave Ctrl-C switched off.
        signal.signal(signal.SIGINT, handler)
        raise KeyboardInterrupt from None


def _judge(run: BlockOrchestrator, interruption: Interruption) -> tuple[Status, str]:
    reached = f"solved up to t = {run.solution.t_end:g}" if run.records else "no block is finished"
    if run.failure:
        return Status.STOPPED, f"{run.failure}; {reached}"
    # Even if the last block was finished: the report is not, and a script must not go on to its next run.
    if number := interruption.pending():
        return Status(128 + number), f"stopped by {number.name}; {reached}"
    if run.finished:
        missed = shortfall(run.records, getattr(run.plan, "tolerance", None))
        return (Status.SHORT if missed else Status.SOLVED), missed
    return Status.STOPPED, f"stopped by a limit or a callback of the Trainer; {reached}"
