"""`method: adaptive`, the default: which solver a law gets, and what work it has before the mesh steps in."""

from dataclasses import replace

from lsnn_lightning.equations.law import Law
from lsnn_lightning.errors import InputError
from lsnn_lightning.solvers.base import BlockSolver, SolverSettings, Start
from lsnn_lightning.solvers.features import LawFeatures
from lsnn_lightning.solvers.handover import Choice, Fallback, Solve
from lsnn_lightning.solvers.knots.solver import Knots
from lsnn_lightning.solvers.level_sets.solver import LevelSets
from lsnn_lightning.solvers.mesh import constants as mesh
from lsnn_lightning.solvers.mesh.solver import Mesh
from lsnn_lightning.solvers.trained_knots.solver import TrainedKnots

SOLVERS: dict[str, type[BlockSolver]] = {each.name: each for each in (Knots, TrainedKnots, LevelSets, Mesh)}
FRONT_CELLS = 4  # n cells along an axis leave an error of about this over n, where the solution has fronts
LEAST_WORK = 1e8  # values that the first choice may always work out: twice what the KPP wave takes
LAST_RESORT = 1 / 8  # of the mesh's usual work, after the trained knots, for a tolerance beyond its reach


def default_solver(law: Law, tolerance: float | None = None) -> BlockSolver:
    """The first to take the law: the knots or the trained knots in 1D, else the level sets, then the mesh."""
    if law.dim == 1:
        return next(each(tolerance) for each in (Knots, TrainedKnots, Mesh) if not each().refusal(law))
    return LevelSets(tolerance) if LevelSets().suits(law) else Mesh(tolerance)


def solver_for(law: Law, settings: SolverSettings) -> BlockSolver:
    """The solver that the settings are, or else the default. Raises `InputError` if it refuses the law."""
    if not isinstance(settings, BlockSolver):
        settings = default_solver(law, settings.tolerance)
    if reason := (settings.refusal(law) or "").rstrip("."):
        other = default_solver(law)
        instead = "" if other.refusal(law) else f" `{other.name}` takes it."
        raise InputError(f"solver.method: `{settings.name}` does not take this problem: {reason}.{instead}")
    return settings


def solve_for(law: Law, settings: SolverSettings, start: Start) -> Solve:
    """The rest of a run. A solver that is named, or that has begun the run, is the one that goes on."""
    if isinstance(settings, BlockSolver):
        return Solve(law, solver_for(law, settings), start)
    choice = Choice.saved_in(start.state)
    if choice is None and (start.blocks or start.state):  # from a release that had no other solvers
        return Solve(law, solver_for(law, (Knots if law.dim == 1 else LevelSets)(settings.tolerance)), start)
    solver = solver_for(law, SOLVERS[choice.solver](choice.tolerance) if choice else settings)
    choice = choice or Choice(solver.name, solver.tolerance_for(law))
    if isinstance(solver, Mesh):
        work = _fallback(law, choice)[0].work if choice.handover else None
        return Solve(law, solver, replace(start, work=work), choice)
    fallback, budget = _fallback(law, choice)
    return Solve(law, solver, replace(start, work=budget), choice, None if choice.handover else fallback)


def _fallback(law: Law, choice: Choice) -> tuple[Fallback, float | None]:
    """The mesh in reserve, and the budget of the first choice, if that is to be less than its own limits.

    Fronts take about n = `FRONT_CELLS` / tolerance cells along each axis on which anything depends, and n
    steps in unit time. If the mesh can afford that many values, the first choice gets as many, and any miss
    is handed over. If it cannot, the first choice is left to its own limits, and the mesh is asked only to
    better an answer that misses even the mesh's default tolerance.

    The mesh gets more than its usual work only for a tolerance below the default of the first choice. After
    the trained knots it never does: fronts of a system cost it many times that count, so it is held to a
    `LAST_RESORT` unless the count fits well within its work.
    """
    tolerance, default = choice.tolerance, (Knots if law.dim == 1 else LevelSets)().tolerance_for(law)
    assert tolerance is not None and default is not None
    axes = sum(map(LawFeatures(law).varies, range(law.dim))) if law.dim > 1 else 1
    needed, usual = max(law.t_end, 1) * (FRONT_CELLS / tolerance) ** (axes + 1), mesh.MOST_WORK[law.dim]
    work = usual * min(max(1, default / tolerance), mesh.TIGHTER_WORK)
    if law.dim == 1 and Knots().refusal(law):
        work = usual = usual * (1 if needed <= LAST_RESORT * usual else LAST_RESORT)
    if needed > work:
        return Fallback(Mesh(tolerance), usual, mesh.DEFAULT_TOLERANCE[law.dim]), None
    return Fallback(Mesh(tolerance), work, tolerance), max(needed, LEAST_WORK)
