"""A model's errors against the best reference, which training never sees."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from lsnn_lightning.equations.discontinuities import uncovered_jump
from lsnn_lightning.equations.scaling import ParameterRanges
from lsnn_lightning.errors import InputError
from lsnn_lightning.mesh.sampling import sobol
from lsnn_lightning.models import AnyModel
from lsnn_lightning.problem.problem import Problem, check_problem
from lsnn_lightning.reference.base import Reference
from lsnn_lightning.reference.choice import exact_reference
from lsnn_lightning.reference.weno import Weno, default_cells
from lsnn_lightning.reporting.entropy import entropy_defect
from lsnn_lightning.reporting.mass import MassBalance
from lsnn_lightning.reporting.metrics import NEGLIGIBLE, Sampler, scale_of, side_by_side
from lsnn_lightning.reporting.quadrature import sample, time_levels
from lsnn_lightning.reporting.tight_solve import tight_solve
from lsnn_lightning.reporting.views import trace_times
from lsnn_lightning.solution import Solution

DRAWS = 8  # of varied parameters
LEVELS = 32  # times at which a run is graded
MASS_TIMES = 4
# A reference errs by up to so many times its distance from the one of half the resolution, at a jump.
GAPS = 2.0


@dataclass(frozen=True)
class Grade:
    """What `grade` found. With no reference, the figures that need one are NaN.

    Attributes:
        l1, l2: ‖v − u‖ / ‖u‖ over space and time, for the model v and the reference u.
        uncertainty: The reference's own error, in the measure of `l1`.
        error: What `solver.tolerance` limits: ∫ |v − u| dx, averaged over time, over the solution's size.
        mass: The greatest imbalance of mass, over the largest ∫ |v| dx.
        entropy: The entropy that is made where it may only be lost, over the model's size.
        reference: What u is.
    """

    l1: float
    l2: float
    uncertainty: float
    error: float
    mass: float
    entropy: float
    reference: str


@dataclass
class Member:
    """A problem at some `values` of its varied parameters, with its reference.

    A run for a range of parameters is measured at several such members. Any other run has just one.
    """

    values: dict[str, float]
    problem: Problem
    reference: Reference | None

    def field(self, solution: Solution) -> Sampler:
        return lambda z: solution(*z.unbind(-1), **self.values)


@dataclass(frozen=True)
class Distance:
    """Means over time of integrals over space, summed over the members."""

    gap: float  # |v − u|
    doubt: float  # the reference's own error
    norm: float  # |u|
    size: float  # the greatest, not the mean, of |u − median u|
    l2: float  # relative already


@torch.no_grad()
def grade(model: Callable[..., Any], problem: Problem) -> Grade:
    """Grade a solution, or any model from points (n, d + 1), time last, to values (n,) or (n, 1).

    A solution for a range of parameters is graded at eight fixed draws, pooled.
    """
    check_problem(problem)
    problem = problem.frozen()
    solution, given = model if isinstance(model, Solution) else None, AnyModel(model)
    if solution and not (
        (solution.lower, solution.upper) == (problem.lower, problem.upper)
        and solution.t_end >= problem.t_end * (1 - 1e-12)
    ):
        raise InputError(f"model: {solution} does not have the problem's domain, or ends before it")
    found = members(problem, solution.ranges if solution else {})
    fields = [member.field(solution) if solution and solution.ranges else given for member in found]
    mass = entropy = 0.0
    for member, field in zip(found, fields, strict=True):
        law = member.problem.law(scaled=False)
        balance = MassBalance(law, law.upper, scale_of(member.problem))
        defects = [balance.advance(field, law.t_end * (i + 1) / MASS_TIMES) for i in range(MASS_TIMES)]
        mass, entropy = max(*defects, mass), max(entropy_defect(law, field), entropy)
    if (apart := distance(found, fields)) is None:
        return Grade(math.nan, math.nan, math.nan, math.nan, mass, entropy, "none")
    relative = (apart.gap / apart.norm, apart.l2, apart.doubt / apart.norm, apart.gap / apart.size)
    return Grade(*relative, mass, entropy, described(found)["description"])


def members(
    problem: Problem, ranges: ParameterRanges, heed: Callable[[], None] = lambda: None
) -> list[Member]:
    """The problem itself, or those at the draws of its `ranges`. `heed` may end the work by raising."""
    if not ranges:
        return [Member({}, problem, best_reference(problem, heed))]
    lower, upper = torch.tensor(list(ranges.values()), dtype=torch.float64).T
    draws = [
        dict(zip(ranges, row, strict=True)) for row in lower.lerp(upper, sobol(DRAWS, lower, 0)).tolist()
    ]
    problems = map(problem.with_parameters, draws)
    return [
        Member(draw, each, best_reference(each, heed, 1 / DRAWS))
        for draw, each in zip(draws, problems, strict=True)
    ]


def best_reference(problem: Problem, heed: Callable[[], None], share: float = 1.0) -> Reference | None:
    """Exact, else the default solver in 1D, else a mesh. Work is counted: a `share` of the usual."""
    if found := exact_reference(problem) or (problem.dim == 1 and tight_solve(problem, heed, share)):
        return found
    law = problem.law(scaled=True)
    if uncovered_jump(law):
        return None
    mesh = Weno(law, default_cells(law, share), trace_times(problem.t_end), lambda seconds: heed())
    return mesh if mesh.sees_the_data() else None


def described(found: Sequence[Member]) -> dict[str, Any]:
    """What the members' references are, for a report."""
    abouts = [member.reference.describe() for member in found if member.reference]
    if len(found) == 1:
        return abouts[0]
    kinds = " or ".join(dict.fromkeys(about["description"] for about in abouts))
    return abouts[0] | {"description": f"{kinds}, for {len(found)} draws of {', '.join(found[0].values)}"}


@torch.no_grad()
def distance(found: Sequence[Member], fields: Sequence[Sampler]) -> Distance | None:
    """Of each member's field from its reference, at points off any mesh. None if a reference is lacking."""
    totals = torch.zeros(6, dtype=torch.float64)
    for member, field in zip(found, fields, strict=True):
        if member.reference is None:
            return None
        try:
            totals += _integrals(member.problem, member.reference, field)
        except FloatingPointError:  # the mesh has run away
            return None
    gap, doubt, norm, squared_gap, squared_norm, size = totals.tolist()
    return Distance(gap, doubt, norm, size, math.sqrt(squared_gap / squared_norm))


def _integrals(problem: Problem, reference: Reference, field: Sampler) -> Tensor:
    references = [reference, *filter(None, [reference.coarser()])]
    means, size = torch.zeros(5, dtype=torch.float64), 0.0
    for level, (t, duration) in enumerate(time_levels((0, problem.t_end), problem.t_end, levels=LEVELS)):
        columns = partial(side_by_side, field, references, t)
        values, volumes = sample(columns, problem.lower, problem.upper, level)
        v, u, coarser = values[:, 0], values[:, 1], values[:, -1]
        doubt = GAPS * (coarser - u).abs() + reference.bound(t) / volumes.sum()
        integrands = torch.stack([(v - u).abs(), doubt, u.abs(), (v - u) ** 2, u**2])
        means = means + integrands @ volumes * (duration / problem.t_end)
        ordered, order = u.sort()
        median = ordered[torch.searchsorted(volumes[order].cumsum(0), volumes.sum() / 2)]
        size = max(size, float(volumes @ (u - median).abs()))
    gap, doubt, norm, squared_gap, squared_norm = means.tolist()
    # A solution that is zero, or constant, borrows its size from the data.
    scale, volume = scale_of(problem), float(volumes.sum())
    if norm <= NEGLIGIBLE * scale * volume:
        norm, squared_norm = scale * volume, scale**2 * volume
    spread = problem.law(scaled=True).scaling.amplitude * volume
    return volumes.new_tensor(
        [gap, doubt, norm, squared_gap, squared_norm, size if size > NEGLIGIBLE * spread else spread]
    )
