"""A plan that takes its own steps, run with no Trainer, which would take longer than a small solve."""

from collections.abc import Iterator

from lsnn_lightning.solution import Solution
from lsnn_lightning.solvers.plan import Accepted, CannotAdvanceError, Outcome, Plan, Reason


def blocks_of(plan: Plan, solution: Solution) -> Iterator[Accepted | None]:
    """After each attempt its block, which has joined the solution, or None if it is to be tried again."""
    accepted: list[Accepted] = []
    while attempt := plan.propose(accepted):
        verdict = plan.review(attempt, Outcome(0.0, {}, 0, Reason.BUDGET))
        if verdict.failure:
            raise CannotAdvanceError(verdict.failure, attempt.block.boxes[0][0][-1])
        if block := verdict.accepted:
            accepted.append(block)
            solution.append(block.network.requires_grad_(False), block.block.boxes, plan.clamp)
        yield block
