"""The best reference that a problem allows."""

import math
from typing import Any

from torch import Tensor

from lsnn_lightning.problem.problem import Problem
from lsnn_lightning.reference.base import Heed, Reference, at_time, unheeded
from lsnn_lightning.reference.mesh import GRADING_WORK, mesh_reference
from lsnn_lightning.reference.riemann import as_riemann
from lsnn_lightning.reference.tight_solve import tight_solve
from lsnn_lightning.reference.trained_knots import trained_knots_reference


class GivenExact(Reference):
    """The problem's own `exact`."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    def __call__(self, x: Tensor, t: float) -> Tensor:
        return self.problem.exact_values(at_time(x, t))

    def describe(self) -> dict[str, Any]:
        return {"kind": "exact", "name": "exact", "description": "the given exact solution"}


def exact_reference(problem: Problem) -> Reference | None:
    """The problem's `exact`, else its exact Riemann solution, if it has one."""
    if problem.has_exact:
        return GivenExact(problem)
    return None if problem.unknown_keys else as_riemann(problem.law(scaled=True))


def best_reference(problem: Problem, heed: Heed = unheeded, share: float = 1.0) -> Reference | None:
    """Exact, else the moving or the trained knots, else a mesh. Work is counted: a `share` of the usual."""
    if problem.unknown_keys:
        return exact_reference(problem)
    return (
        exact_reference(problem)
        or tight_solve(problem, heed, share)
        or trained_knots_reference(problem.law(scaled=True), heed, share)
        or mesh_reference(problem.law(scaled=True), share * GRADING_WORK[problem.dim], heed)
    )


def reference_for(problem: Problem, cells: int = 1000) -> Reference:
    """Exact, else a mesh with so many `cells` along the longest axis, whatever that costs."""
    if not problem.has_exact:
        problem.refuse_unknown("Only `exact` can be its reference.")
    found = exact_reference(problem) or mesh_reference(problem.law(scaled=True), math.inf, cells=cells)
    if found is None:
        raise ValueError("this problem has no exact solution, and the mesh solver cannot solve it")
    return found
