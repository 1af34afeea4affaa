"""A model's errors against the best reference, which training never sees."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from lsnn_lightning.equations.scaling import ParameterRanges
from lsnn_lightning.errors import InputError
from lsnn_lightning.mesh.sampling import sobol
from lsnn_lightning.models import AnyModel
from lsnn_lightning.problem.problem import Problem, check_problem
from lsnn_lightning.reference.base import Heed, Reference, unheeded
from lsnn_lightning.reference.choice import best_reference
from lsnn_lightning.reporting.entropy import entropy_defect
from lsnn_lightning.reporting.mass import MassBalance, RecordedBalance
from lsnn_lightning.reporting.metrics import NEGLIGIBLE, Sampler, scale_of, side_by_side
from lsnn_lightning.reporting.quadrature import sample, time_levels
from lsnn_lightning.solution import Solution

DRAWS = 8  # of varied parameters
LEVELS = 32  # times at which a run is graded
MASS_TIMES = 4
# A reference errs by up to so many times its distance from the one of half the resolution, at a jump.
GAPS = 2.0


@dataclass(frozen=True)
class Grade:
    """What `grade` found. With no reference, the figures that need one are NaN.

    A system has the worst field's figures, and each field's own in `fields`.

    Attributes:
        l1, l2: ‖v − u‖ / ‖u‖ over space and time, for the model v and the reference u.
        uncertainty: The reference's own error, in the measure of `l1`.
        error: What `solver.tolerance` limits: ∫ |v − u| dx, averaged over time, over the solution's size.
        mass: The greatest imbalance of mass, over the largest mass.
        entropy: The entropy that is made where it may only be lost, over the model's size. NaN for a system.
        reference: What u is.
        fields: For a system, the grade of each field by its name.
    """

    l1: float
    l2: float
    uncertainty: float
    error: float
    mass: float
    entropy: float
    reference: str
    fields: dict[str, "Grade"] = field(default_factory=dict, repr=False)


@dataclass
class Member:
    """A problem at some `values` of its varied parameters, with its reference.

    A run for a range of parameters is measured at several such members. Any other run has just one.
    """

    values: dict[str, float]
    problem: Problem
    reference: Reference | None

    def sampler(self, solution: Solution) -> Sampler:
        return lambda z: solution(*z.unbind(-1), **self.values)


@dataclass(frozen=True)
class Distance:
    """For each field (m,): means over time of integrals over space, summed over the members."""

    gap: Tensor  # |v − u|
    doubt: Tensor  # the reference's own error
    norm: Tensor  # |u|
    size: Tensor  # the greatest, not the mean, of |u − median u|
    l2: Tensor  # relative already


@torch.no_grad()
def grade(model: Callable[..., Any], problem: Problem) -> Grade:
    """Grade a solution, or any model from points (n, d + 1), time last, to values (n,) or (n, fields).

    A solution for a range of parameters is graded at eight fixed draws, pooled.
    """
    check_problem(problem)
    problem = problem.frozen().with_readings({})
    names = problem.law(scaled=False).fields
    solution, given = model if isinstance(model, Solution) else None, AnyModel(model, len(names))
    if solution and not (
        (solution.lower, solution.upper) == (problem.lower, problem.upper)
        and solution.t_end >= problem.t_end * (1 - 1e-12)
    ):
        raise InputError(f"model: {solution} does not have the problem's domain, or ends before it")
    if solution and len(names) > 1 and solution.fields != names:
        raise InputError(f"model: {solution} does not have the problem's fields, {', '.join(names)}")
    found = members(problem, solution.ranges if solution else {})
    samplers = [member.sampler(solution) if solution and solution.ranges else given for member in found]
    pairs = [(member.problem, sampler) for member, sampler in zip(found, samplers, strict=True)]
    mass = torch.stack([_mass_defects(*pair, solution) for pair in pairs]).amax(0)
    entropy = max(entropy_defect(each.law(scaled=False), sampler) for each, sampler in pairs)
    errors, against = mass.new_full((4, len(names)), math.nan), "none"
    if apart := distance(found, samplers):
        errors = torch.stack(
            [apart.gap / apart.norm, apart.l2, apart.doubt / apart.norm, apart.gap / apart.size]
        )
        against = described(found)["description"]
    figures = torch.cat([errors, mass[None], torch.full_like(mass[None], entropy)])

    def graded(own: Tensor) -> Grade:
        l1, l2, uncertainty, error, mass, entropy = own.tolist()
        return Grade(l1, l2, uncertainty, error, mass, entropy, against)

    by_field = dict(zip(names, map(graded, figures.T), strict=True))
    return replace(graded(figures.amax(1)), fields=by_field if len(names) > 1 else {})


def _mass_defects(problem: Problem, sampler: Sampler, solution: Solution | None) -> Tensor:
    """Each field's greatest (m,). The values of cells do not tell what their faces passed, but records do."""
    law, scale = problem.law(scaled=False), scale_of(problem)
    balance, times = (
        MassBalance(law, law.upper, scale),
        [law.t_end * (i + 1) / MASS_TIMES for i in range(MASS_TIMES)],
    )
    if solution and any(block.is_refined for block in solution.blocks):
        balance = RecordedBalance(solution, law, law.upper, scale)
        times = [block.t_end for block in solution.blocks]
    worst = torch.zeros_like(scale)
    for t in times:
        balance.advance(sampler, t)
        worst = worst.maximum(balance.errors)
    return worst


def members(problem: Problem, ranges: ParameterRanges, heed: Heed = unheeded) -> list[Member]:
    """The problem itself, or those at the draws of its `ranges`."""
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


def described(found: Sequence[Member]) -> dict[str, Any]:
    """What the members' references are, for a report."""
    abouts = [member.reference.describe() for member in found if member.reference]
    if len(found) == 1:
        return abouts[0]
    kinds = " or ".join(dict.fromkeys(about["description"] for about in abouts))
    return abouts[0] | {"description": f"{kinds}, for {len(found)} draws of {', '.join(found[0].values)}"}


@torch.no_grad()
def distance(found: Sequence[Member], samplers: Sequence[Sampler]) -> Distance | None:
    """Of each member's model from its reference, at points off any mesh. None if a reference is lacking."""
    sums = []
    for member, sampler in zip(found, samplers, strict=True):
        if member.reference is None:
            return None
        sums.append(_integrals(member.problem, member.reference, sampler))
    gap, doubt, norm, squared_gap, squared_norm, size = torch.stack(sums).sum(0)
    return Distance(gap, doubt, norm, size, (squared_gap / squared_norm).sqrt())


def _integrals(problem: Problem, reference: Reference, sampler: Sampler) -> Tensor:
    """(6, m): the means over time of ∫ |v − u|, the doubt, ∫ |u|, ∫ |v − u|² and ∫ u², and the size."""
    references, scale = [reference, *filter(None, [reference.coarser()])], scale_of(problem)
    means, size = scale.new_zeros(5, len(scale)), torch.zeros_like(scale)
    for level, (t, duration) in enumerate(time_levels((0, problem.t_end), problem.t_end, levels=LEVELS)):
        columns = partial(side_by_side, sampler, references, t)
        values, volumes = sample(columns, problem.lower, problem.upper, level)
        v, u, coarser = values[:, 0], values[:, 1], values[:, -1]
        doubt = GAPS * (coarser - u).abs() + reference.bound(t) / volumes.sum()
        integrands = torch.stack([(v - u).abs(), doubt, u.abs(), (v - u) ** 2, u**2])
        means = means + volumes @ integrands * (duration / problem.t_end)
        ordered, order = u.sort(0)
        median = ordered.gather(0, (volumes[order].cumsum(0) < volumes.sum() / 2).sum(0, keepdim=True))
        size = size.maximum(volumes @ (u - median).abs())
    gap, doubt, norm, squared_gap, squared_norm = means
    # A field that is zero borrows its norm from the data. One that is constant borrows its size from the
    # other fields, in the solver's units, or else has that unit.
    volume = volumes.sum()
    real = norm > NEGLIGIBLE * scale * volume
    norm, squared_norm = norm.where(real, scale * volume), squared_norm.where(real, scale**2 * volume)
    unit = scale.new_tensor(problem.law(scaled=True).scaling.amplitudes) * volume
    varies = size > NEGLIGIBLE * unit
    size = size.where(varies, unit * ((size / unit).max() if varies.any() else 1))
    return torch.stack([gap, doubt, norm, squared_gap, squared_norm, size])
