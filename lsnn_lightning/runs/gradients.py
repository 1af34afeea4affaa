"""Where a finished run's solution gets its gradients by the law's tensors, and which it refuses by name."""

from torch import Tensor

from lsnn_lightning.problem.problem import Problem
from lsnn_lightning.runs.differences import BY_METHOD, Differences
from lsnn_lightning.solution import Solution
from lsnn_lightning.solvers.no_rays import NoRays
from lsnn_lightning.training.methods import DEFAULT_METHOD

# Numbers in the law's tensors. For so few, differences cost about as much as the rays do on their mesh, and
# err less. For the most, they cost some hundreds of solves, which is worth it where rays would be wrong.
FEW, MOST = 8, 100
ADVICE = "Detach them, freeze their module with requires_grad_(False), or solve under torch.no_grad()."
BY_DOMAIN = "problem.domain: there is no gradient by a tensor that moves an end. Rescale x to keep the ends."


def choose_gradients(problem: Problem, solution: Solution) -> None:
    """Put differences in the place of the rays, where those are coarse, wrong or none, and tensors small."""
    if (rays := solution.sensitivity) is None:
        return
    held = list({id(each.given): each for each in rays.held}.values())
    limit = MOST if rays.obstacle else FEW * rays.is_coarse
    can_vary = all(each.copy is not each.given for each in rays.held)
    if can_vary and sum(each.copy.numel() for each in held) <= limit:
        kind = BY_METHOD[rays.method] if isinstance(rays, NoRays) else Differences
        solution.sensitivity = kind(problem, solution, rays.tolerance, held)
    elif rays.obstacle:
        limited = f"take at most {MOST} numbers in all tensors"
        cause = (
            limited if can_vary else "cannot change a tensor that is hidden from Python, as in TorchScript"
        )
        rays.obstacle += f", so gradients are by differences, and those {cause}."


def missing_gradients(problem: Problem, method: str, solution: Solution) -> tuple[str, list[Tensor]] | None:
    """The reason and the tensors, if there are any."""
    stated = problem.statement
    by_domain = [each.given for each in stated.held_by_domain() if each.copy.requires_grad]
    if solution.sensitivity or len(by_domain) == len(stated.tracked()):
        return (BY_DOMAIN, by_domain) if by_domain else None
    if method not in (DEFAULT_METHOD, "knots", "trained_knots", "level_sets"):
        cause = f"solver.method: `{method}` gives no gradient by the law's tensors, as `knots` and `mesh` do."
    elif problem.dim > 1:
        cause = f"solver.method: in {problem.dim}D only `mesh` gives gradients by the law's tensors."
    else:
        cause = (
            "resume: the run began without gradients by the law's tensors, and has skipped what they need."
        )
    return f"{cause} {ADVICE}", stated.tracked()
