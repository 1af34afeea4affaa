"""Least-squares ReLU networks for scalar conservation laws, on PyTorch Lightning."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from lsnn_lightning.api import Calibration, calibrate, load, solve
    from lsnn_lightning.errors import GradientError, InputError
    from lsnn_lightning.problem.problem import Problem
    from lsnn_lightning.reporting.grading import Grade, grade
    from lsnn_lightning.runs.ending import CalibrationWarning, RunStoppedError, ToleranceWarning
    from lsnn_lightning.solution import Solution
    from lsnn_lightning.training.data import BlockDataModule
    from lsnn_lightning.training.module import BlockModule
    from lsnn_lightning.training.orchestrator import BlockOrchestrator
    from lsnn_lightning.training.residual_loss import ResidualLoss

__all__ = [
    "BlockDataModule",
    "BlockModule",
    "BlockOrchestrator",
    "Calibration",
    "CalibrationWarning",
    "Grade",
    "GradientError",
    "InputError",
    "Problem",
    "ResidualLoss",
    "RunStoppedError",
    "Solution",
    "ToleranceWarning",
    "calibrate",
    "grade",
    "load",
    "solve",
]

# Imported on first use: torch takes seconds, which `lsnn --help` should not wait for.
_HOMES = {
    "BlockDataModule": "training.data",
    "BlockModule": "training.module",
    "BlockOrchestrator": "training.orchestrator",
    "Calibration": "api",
    "CalibrationWarning": "runs.ending",
    "Grade": "reporting.grading",
    "GradientError": "errors",
    "InputError": "errors",
    "Problem": "problem.problem",
    "ResidualLoss": "training.residual_loss",
    "RunStoppedError": "runs.ending",
    "Solution": "solution",
    "ToleranceWarning": "runs.ending",
    "calibrate": "api",
    "grade": "reporting.grading",
    "load": "api",
    "solve": "api",
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("lsnn-lightning")
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
