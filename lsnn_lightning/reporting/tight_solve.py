"""The default 1D solver at a tight tolerance, as the reference for another method's run."""

import time
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from lsnn_lightning.errors import InputError
from lsnn_lightning.problem.problem import Problem
from lsnn_lightning.processes import ProcessGroup
from lsnn_lightning.reference.base import Reference
from lsnn_lightning.solution import Solution
from lsnn_lightning.solvers.plan import Accepted, CannotAdvanceError, Outcome, Reason
from lsnn_lightning.training.methods import Solver

# The second is a thousand times below a dense network's errors. The first costs about a hundredth as much,
# and is still far finer than any mesh that the same time buys.
TOLERANCES = (1e-4, 1e-6)
KIND = "knots"


class _OutOfTimeError(Exception):
    """The solve has spent what it was allowed."""


class TightSolve(Reference):
    """A solution of the default solver that met its `tolerance`."""

    def __init__(self, solution: Solution, tolerance: float) -> None:
        self.solution, self.tolerance = solution, tolerance

    @torch.no_grad()
    def __call__(self, x: Tensor, t: float) -> Tensor:
        return self.solution(x[:, 0], t)

    def describe(self) -> dict[str, Any]:
        description = f"the default solver with tolerance {self.tolerance:g}"
        return {"kind": KIND, "name": "moving knots", "description": description, "tolerance": self.tolerance}


def tight_solve(
    problem: Problem, seconds: float, heed: Callable[[], None] = lambda: None
) -> TightSolve | None:
    """The tightest solve that so many CPU seconds pay for. None if the solver refuses or cannot finish any.

    `heed` is called after every block and trial block, and may end the solve by raising.
    """
    deadline, best = time.thread_time() + seconds, None

    def watch() -> None:
        heed()
        if time.thread_time() > deadline:
            raise _OutOfTimeError

    for tolerance in TOLERANCES:
        try:
            solution = _solve(problem, tolerance, watch)
        except (InputError, CannotAdvanceError, _OutOfTimeError):
            break
        if solution is None:
            break
        best = TightSolve(solution, tolerance)
    return best


def _solve(problem: Problem, tolerance: float, watch: Callable[[], None]) -> Solution | None:
    """None if it misses the tolerance. The blocks come solved from the plan, so no Trainer is needed."""
    solver = Solver.from_dict({"tolerance": tolerance})
    law = problem.law(solver.method.scaled)
    plan = solver.method.plan(law, solver.settings, 0, ProcessGroup())
    plan.watch = watch
    solution = Solution(law.scaling, problem.lower, problem.upper)
    accepted: list[Accepted] = []
    while attempt := plan.propose(accepted):
        verdict = plan.review(attempt, Outcome(0.0, {}, 0, Reason.BUDGET))
        if verdict.failure or (verdict.accepted and not verdict.accepted.within_tolerance):
            return None
        if block := verdict.accepted:
            accepted.append(block)
            solution.append(block.network.requires_grad_(False), block.block.boxes, plan.clamp)
        watch()
    return solution
