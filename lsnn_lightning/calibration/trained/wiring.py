"""One calibration that trains: a run of `MeasuredPlan`, which ends by joining what its blocks have found."""

import json
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np
from lightning.pytorch import Callback, LightningModule, Trainer

from lsnn_lightning.calibration.assessment import assess, assessment_lines
from lsnn_lightning.calibration.checkpoint import describe, read_state, save_state
from lsnn_lightning.calibration.field_picture import field_picture
from lsnn_lightning.calibration.monitor import MOST_CURVES
from lsnn_lightning.calibration.study import Study
from lsnn_lightning.calibration.summary import closing_lines
from lsnn_lightning.calibration.trained.findings import BlockResult, TrainedFit
from lsnn_lightning.calibration.trained.laws import WithUnknowns
from lsnn_lightning.calibration.trained.plan import MeasuredPlan
from lsnn_lightning.errors import InputError
from lsnn_lightning.io.layout import CALIBRATION_PICTURE_FILE
from lsnn_lightning.io.terminal import show
from lsnn_lightning.problem.problem import Problem
from lsnn_lightning.reference.choice import exact_reference
from lsnn_lightning.reporting.audit import Audit
from lsnn_lightning.reporting.board import Board
from lsnn_lightning.reporting.callbacks import Reporter
from lsnn_lightning.reporting.console import Console
from lsnn_lightning.reporting.figures import save
from lsnn_lightning.reporting.grading import Member
from lsnn_lightning.reporting.meter import ErrorMeter
from lsnn_lightning.reporting.report import Report, unsettled
from lsnn_lightning.runs.checkpoints import Checkpointer
from lsnn_lightning.runs.ending import Ending, Status
from lsnn_lightning.runs.folder import RunFolder
from lsnn_lightning.runs.spec import RunSpec, portable
from lsnn_lightning.runs.wiring import ending_of, fit
from lsnn_lightning.solution import Solution
from lsnn_lightning.training.agreement import SameInput
from lsnn_lightning.training.data import BlockDataModule
from lsnn_lightning.training.interruption import Interruption
from lsnn_lightning.training.launch import one_of_many
from lsnn_lightning.training.lifetime import running
from lsnn_lightning.training.logs import log_at
from lsnn_lightning.training.module import BlockModule
from lsnn_lightning.training.orchestrator import BlockOrchestrator
from lsnn_lightning.training.record import BlockRecord
from lsnn_lightning.training.stock_callbacks import check_callbacks, place_checkpoints
from lsnn_lightning.training.trainer import build_trainer, is_followed, quiet_lightning


class MeasuredOrchestrator(BlockOrchestrator):
    """Also keeps each block's result. It is saved with its block, so no checkpoint grows with the run."""

    results: list[BlockResult]
    plan: MeasuredPlan

    def restore(self, blocks: Sequence[dict[str, Any]], open_block: dict[str, Any] | None = None) -> None:
        super().restore(blocks, open_block)
        self.results = [block["plan"]["known"]["result"] for block in blocks]

    def end_block(self, trainer: Trainer, record: BlockRecord) -> None:
        self.results.append(self.plan.state_dict()["known"]["result"])
        super().end_block(trainer, record)


class FittedAudit(Audit):
    """Measures nothing until it has the fitted problem, and then only against an `exact` solution."""

    fitted = False

    def _begin(self, solution: Solution, last: bool) -> ErrorMeter | None:
        if not (self.fitted and self.problem.has_exact):
            return None
        self.members = [Member({}, self.problem, exact_reference(self.problem))]
        return ErrorMeter(self.problem, self.reference, self.centroids)


class Conclusion(Callback):
    """Logs the unknowns and the law's weight. At the end, it tells the `reporter` of the fit."""

    def __init__(
        self,
        spec: RunSpec,
        study: Study,
        run: MeasuredOrchestrator,
        reporter: Reporter,
        folder: RunFolder | None,
    ) -> None:
        self.spec, self.study, self.run, self.reporter, self.folder = spec, study, run, reporter, folder
        self.problem: Problem | None = None

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        assert isinstance(pl_module, BlockModule) and isinstance(pl_module.network, WithUnknowns)
        if pl_module.curves_are_due:
            unknowns = self.study.unknowns
            values = unknowns.values(pl_module.network.position.detach().cpu()).tolist()
            curves = {f"unknowns/{a}": b for a, b in zip(unknowns.labels[:MOST_CURVES], values, strict=False)}
            log_at(trainer, curves | {"train/law_weight": self.run.plan.level.weight}, pl_module.logged_step)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        run, reporter = self.run, self.reporter
        if self.problem or not run.finished:
            return
        found = TrainedFit(self.study, run.plan.laws, run.results)
        folds = [np.where(out, 0, -1) for out in run.plan.held_out]
        judged = assess(found.problem, run.solution, self.study.data, folds, found.predicted)
        self.problem, reporter.findings = found.problem, (report := found.report())
        report["calibration"] |= judged.report | {"notes": [*report["calibration"]["notes"], *judged.notes]}
        audit = reporter.audit
        assert isinstance(audit, FittedAudit)
        audit.problem, audit.members, audit.fitted = found.problem, [Member({}, found.problem, None)], True
        if self.folder:
            replace(self.spec, problem=found.problem).save(self.folder)
            reporter.settings = {**reporter.settings, "problem": found.problem.portable()[0]}
            with reporter.guard("draw the readings"):
                save(field_picture(judged, report), self.folder.path / CALIBRATION_PICTURE_FILE)

    on_fit_end = on_train_end  # which Lightning leaves out if a limit allows no training


def train(
    spec: RunSpec, study: Study, choose_folder: Callable[[], RunFolder] | None, resume: bool
) -> tuple[Ending, Problem | None, Report | None]:
    """How it ended; and unless it was stopped, the fitted problem and its part of the report."""
    spec = replace(spec, problem=study.problem)
    problem, law, settings = spec.problem, spec.solver.law(spec.problem), spec.solver.settings
    budget = MeasuredPlan(study, law, settings, spec.seed).budget  # refuses before anything is written
    chain = MeasuredOrchestrator(
        lambda processes: MeasuredPlan(study, law, settings, spec.seed, processes),
        Solution(law.scaling, problem.lower, problem.upper, clock=problem.clock),
    )
    chain.solver_name, module, interruption = spec.solver.name, BlockModule(), Interruption()
    identity = study.identity() | {key: json.dumps(value) for key, value in spec.by_key().items()}
    choose_folder = None if spec.trainer.get("fast_dev_run") else choose_folder

    def save_input(folder: RunFolder) -> None:
        save_state(folder, identity, {})
        describe(folder, spec, study)
        spec.save(folder)

    with quiet_lightning(), ExitStack() as stack:
        trainer = build_trainer(spec.trainer, budget)
        events = choose_folder is not None and spec.trainer.get("logger") is not False
        check_callbacks(trainer, events or bool(trainer.loggers))
        module.followed = is_followed(spec.trainer)
        folder = choose_folder() if choose_folder and trainer.is_global_zero else None
        path = folder.path if folder else None
        if folder:
            stack.enter_context(folder.claimed(resume, one_of_many(trainer)))
            read_state(folder, identity)
            if (solved := folder.solved_problem()) and solved["t_end"] > problem.t_end:
                raise InputError(
                    f"out: the run in {folder.path} has since been extended; choose a new folder"
                )
            place_checkpoints(trainer, folder.lightning_checkpoints)
        if events:
            trainer.loggers = [*trainer.loggers, Board(path)]
        stated = {"seed": spec.seed, "solver": portable(spec.solver), "problem": problem.portable()[0]}
        reporter = Reporter(chain, FittedAudit(problem, interruption.pending), path, stated)
        conclusion = Conclusion(spec, study, chain, reporter, folder)
        verbose = trainer.is_global_zero and spec.trainer.get("enable_progress_bar") is not False
        trainer.callbacks[:0] = [  # type: ignore[attr-defined]
            SameInput(lambda: identity),
            chain,
            Checkpointer(chain, folder, problem.t_end, save_input),
            interruption,
            conclusion,
            reporter,
            *[Console(reporter)] * verbose,
        ]
        if verbose:
            show(
                [f"calibrate.data[{i}]: {each.columns}" for i, each in enumerate(study.data) if each.columns]
            )
        stack.enter_context(running(trainer))
        fit(trainer, module, BlockDataModule())
    (status, message), report = ending_of(chain, interruption, None), reporter.findings
    resumable, first = choose_folder is not None and not chain.failure, trainer.is_global_zero
    ending = Ending(status, message, chain.solution, path, resumable, first=first)
    if report is None or status not in (Status.SOLVED, Status.SHORT):
        return ending, None, None
    if verbose:
        show(["", *closing_lines(report), "", *assessment_lines(report)])
    if doubt := unsettled(report):
        ending = replace(ending, status=Status.SHORT, message=doubt)
    return replace(ending, resumable=False, notes=report["calibration"]["notes"]), conclusion.problem, report
