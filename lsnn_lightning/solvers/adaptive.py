"""`method: adaptive`, the default: which solver a law gets."""

from lsnn_lightning.equations.law import Law
from lsnn_lightning.errors import InputError
from lsnn_lightning.solvers.base import BlockSolver, SolverSettings
from lsnn_lightning.solvers.knots.solver import Knots
from lsnn_lightning.solvers.level_sets.solver import LevelSets


def default_solver(law: Law, tolerance: float | None = None) -> BlockSolver:
    return (Knots if law.dim == 1 else LevelSets)(tolerance)


def solver_for(law: Law, settings: SolverSettings) -> BlockSolver:
    """The solver that the settings are, or else the default. Raises `InputError` if it refuses the law."""
    default = default_solver(law, settings.tolerance)
    solver = settings if isinstance(settings, BlockSolver) else default
    if reason := (solver.refusal(law) or "").rstrip("."):
        other = "" if default.refusal(law) else f" `{default.name}` takes it."
        raise InputError(f"solver.method: `{solver.name}` does not take this problem: {reason}.{other}")
    return solver
