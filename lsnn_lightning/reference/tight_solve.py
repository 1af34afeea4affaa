"""The moving knots at a tight tolerance, as the reference for another method's run."""

import itertools
import math
from typing import Any

import torch
from torch import Tensor

from lsnn_lightning.errors import InputError
from lsnn_lightning.problem.problem import Problem
from lsnn_lightning.reference.base import Heed, Reference, unheeded
from lsnn_lightning.solution import Solution
from lsnn_lightning.solvers.base import CannotAdvanceError, OnProgress
from lsnn_lightning.solvers.direct import DirectSolve
from lsnn_lightning.solvers.knots.solver import Knots

# The second is a hundred times below a dense network's errors. The first costs about a hundredth as much,
# and is still far finer than a mesh of the same cost.
TOLERANCES = (1e-4, 1e-6)
FEW_CELLS = 2000  # at the first tolerance: the second then takes about a second
MOST_MARCHES = 500  # blocks and trial blocks; the examples take under a tenth of this


class _OutOfWorkError(Exception):
    """The solve has spent what it was allowed."""


class TightSolve(Reference):
    """A solution of the moving knots that met its `tolerance`."""

    def __init__(self, solution: Solution, tolerance: float) -> None:
        self.solution, self.tolerance = solution, tolerance

    @torch.no_grad()
    def __call__(self, x: Tensor, t: float) -> Tensor:
        return self.solution(x[:, 0], t)

    def bound(self, t: float) -> float:
        return float(self.solution.bound(t))

    def describe(self) -> dict[str, Any]:
        description = f"the moving knots with tolerance {self.tolerance:g}"
        return {
            "kind": Knots.name,
            "name": "moving knots",
            "description": description,
            "tolerance": self.tolerance,
        }


def tight_solve(problem: Problem, heed: Heed = unheeded, share: float = 1.0) -> TightSolve | None:
    """The tightest solve that a `share` of the usual work pays for. None if the knots cannot finish any.

    Work is counted and never timed, so that a run's grade repeats. `heed` is called after every block and
    trial block, and may end the solve by raising.
    """
    best, marches = None, itertools.count()

    def watch(done: float, state: object = None) -> None:
        heed()
        if next(marches) > MOST_MARCHES:
            raise _OutOfWorkError

    for tolerance in TOLERANCES:
        try:
            solution, cells = _solve(problem, tolerance, watch)
        except (InputError, CannotAdvanceError, _OutOfWorkError):
            break
        if solution is None:
            break
        best = TightSolve(solution, tolerance)
        if cells > share * FEW_CELLS:
            break
    return best


def _solve(problem: Problem, tolerance: float, watch: OnProgress) -> tuple[Solution | None, int]:
    """It, or None if it misses the tolerance, and its cells."""
    solve, cells = DirectSolve(problem, Knots(tolerance)), 0
    for block in solve.blocks(watch):
        if block.advice:
            return None, 0
        cells += math.prod(block.shape)
        watch(0.0)
    return solve.solution, cells
