"""Which callbacks report on a run. One that nobody watches measures nothing, and imports little."""

import math
import sys
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from lightning.pytorch import Callback, LightningModule, Trainer
from tqdm import tqdm

from lsnn_lightning.errors import printable
from lsnn_lightning.problem.problem import Problem
from lsnn_lightning.solution import Solution
from lsnn_lightning.training.orchestrator import BlockOrchestrator

if TYPE_CHECKING:
    from lsnn_lightning.reporting.grader import Grader

LOOKS = {1: (257, 17), 2: (65, 17), 3: (17, 17)}  # points along each axis, and times, for the extremes of u


def monitors(
    run: BlockOrchestrator,
    problem: Problem,
    folder: Path | None,
    settings: Mapping[str, Any],
    *,
    grader: "Grader | None",
    findings: dict[str, Any] | None,
    centroids: bool,
    verbose: bool,
    logged: bool,
    interrupted: Callable[[], object],
) -> list[Callback]:
    """The callbacks of a run, to be placed after those that save it.

    `settings` are logged as hyper-parameters, and their `problem` goes into the report, as do the `findings`
    of a calibration. A trained run has a `grader`, and `centroids` chooses the paper's measure of its error.
    Without a `folder` nothing is written, and without `verbose` nothing is printed. `logged` says that a
    logger or a callback reads the errors. Measuring is given up once `interrupted()`.
    """
    if not (folder or verbose or logged):
        return [FluxWatch(run, problem)]
    from lsnn_lightning.reporting.audit import Audit
    from lsnn_lightning.reporting.callbacks import Reporter
    from lsnn_lightning.reporting.console import Console
    from lsnn_lightning.reporting.trained_audit import TrainedAudit

    audit = TrainedAudit(grader, centroids) if grader else Audit(problem, interrupted)
    reporter = Reporter(run, audit, folder, settings, grader, findings)
    return [reporter, Console(reporter)] if verbose else [reporter]


class FluxWatch(Callback):
    """The one warning that even a silent run gives."""

    def __init__(self, run: BlockOrchestrator, problem: Problem) -> None:
        self.run, self.problem = run, problem

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.is_global_zero and (text := beyond_flux(self.problem, self.run.solution)):
            warn(text)


def beyond_flux(problem: Problem, solution: Solution) -> str:
    """A warning if the solution has gone past the flux's end. Free where that cannot happen."""
    if solution.ranges or not (solution.blocks and problem.beyond_flux(-math.inf, math.inf)):
        return ""
    points, levels = LOOKS[problem.dim]
    axes = [np.linspace(a, b, points) for a, b in zip(solution.lower, solution.covered, strict=False)]
    times = np.union1d(np.linspace(0, solution.t_end, levels), [block.t_end for block in solution.blocks])
    values = solution(*np.meshgrid(*axes, times, sparse=True))
    return problem.beyond_flux(float(values.min()), float(values.max()))


def warn(text: str) -> None:
    tqdm.write(f"warning: {printable(text)}", file=sys.stderr)  # above a progress bar, if there is one
