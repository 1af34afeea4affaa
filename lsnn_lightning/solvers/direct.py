"""A solve with no Trainer, which would take longer than a small one: for calibrations and references."""

from collections.abc import Iterator
from typing import Any

from lsnn_lightning.mesh.blocks import Block
from lsnn_lightning.problem.problem import Problem
from lsnn_lightning.solution import Solution
from lsnn_lightning.solution.kept_law import KeptLaw
from lsnn_lightning.solvers.adaptive import solve_for
from lsnn_lightning.solvers.base import BlockSolver, OnProgress, SolvedBlock, SolverSettings, Start


def _unwatched(done: float, state: dict[str, Any] | None = None) -> None:
    pass


class DirectSolve:
    """A problem with the solver that its settings choose. Each block joins `solution` as it is solved."""

    def __init__(self, problem: Problem, settings: SolverSettings) -> None:
        self.law = problem.law(scaled=True)
        self._solve = solve_for(self.law, settings, Start())
        self.solution = Solution(self.law.scaling, problem.lower, problem.upper, clock=problem.clock)
        self.solution.kept_law = KeptLaw.of(self.law)

    @property
    def solver(self) -> BlockSolver:
        """After a hand-over, the one whose answer was kept."""
        return self._solve.solver

    @property
    def handover(self) -> str:
        return self._solve.handover

    def blocks(self, progress: OnProgress = _unwatched) -> Iterator[SolvedBlock]:
        law = self.law
        for block in self._solve.blocks(progress):
            boxes = Block.slab(law.lower, law.upper, *block.span).boxes
            self.solution.append(block.values.requires_grad_(False), boxes, block.clamp, queues=block.queues)
            yield block

    def make_differentiable(self) -> None:
        """Let autograd reach the law's tensors and modules from the finished solution, if the solver can."""
        values = [block.network for block in self.solution.blocks]
        self.solution.sensitivity = self.solver.sensitivity(self.law, values)
