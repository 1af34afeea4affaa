"""Which callbacks report on a run. One that nobody watches measures nothing, and imports little."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from lightning.pytorch import Callback

from lsnn_lightning.problem.problem import Problem
from lsnn_lightning.training.run import BlockRun

if TYPE_CHECKING:
    from lsnn_lightning.reporting.grader import Grader


def monitors(
    run: BlockRun,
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

    `settings` are logged as hyper-parameters, and their `problem` goes into the report, as do the
    `findings` of a calibration.
    A trained run has a `grader`, and `centroids` chooses the paper's measure of its error.
    Without a `folder` nothing is written, and without `verbose` nothing is printed. `logged` says that a
    logger or a callback reads the errors. Measuring is given up once `interrupted()`.
    """
    if not (folder or verbose or logged):
        return []
    from lsnn_lightning.reporting.audit import Audit, TrainedAudit
    from lsnn_lightning.reporting.callbacks import Reporter
    from lsnn_lightning.reporting.console import Console

    audit = TrainedAudit(grader, centroids) if grader else Audit(problem, interrupted)
    reporter = Reporter(run, audit, folder, settings, grader, findings)
    return [reporter, Console(reporter)] if verbose else [reporter]
