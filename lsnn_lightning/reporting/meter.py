"""The errors of each finished block, and of the run so far."""

import math
from collections.abc import Iterator, Sequence
from functools import partial, reduce
from typing import NamedTuple

import torch
from torch import Tensor

from lsnn_lightning.problem.problem import Problem
from lsnn_lightning.reference.base import Reference
from lsnn_lightning.reporting.contradiction import contradiction, least_error
from lsnn_lightning.reporting.grading import Member
from lsnn_lightning.reporting.mass import MassBalance, RecordedBalance
from lsnn_lightning.reporting.metrics import Sampler, error_sums, norms, relative, scale_of, side_by_side
from lsnn_lightning.reporting.quadrature import LEVELS, sample, time_levels
from lsnn_lightning.solution import Solution
from lsnn_lightning.training.record import BlockRecord

# A block in which the waves have left or died away would divide noise by nearly nothing. Its size counts as
# no less than this part of the largest block's so far.
FADED = 0.01
# A distance from the reference may be mostly the reference's own error if it is less than this many times
# the reference's resolution. It must be, if it is more than this many times the bound.
CLEAR = 2.0
CELLS_PER_LEVEL = 8


class Errors(NamedTuple):
    """Relative errors, NaN if unknown. `mass` is the imbalance from t = 0 to the end of the block or run.

    `resolution` holds the same `l2` and `l1` between the reference and its coarser self. If the errors are
    `below_resolution`, they measure the reference more than the solution.

    For a system each is the worst field's, and `fields` has the `l2`, `l1` and `mass` of each by its name.
    """

    l2: float
    l1: float
    mass: float
    resolution: dict[str, float] | None = None
    below_resolution: bool = False
    fields: dict[str, dict[str, float]] | None = None


class ErrorMeter:
    """Measures blocks in order; without a reference, only their mass.

    A block's error is ‖v − u‖ / ‖u‖ over its space-time, for each field v and its reference u. The reference
    at half its resolution is measured in the same way, which shows how much of that error is its own.

    `centroids` chooses the paper's measure: the centroids of their cells. The `solution` is asked for its
    bound and its records of mass, in the blocks that have them.
    """

    def __init__(
        self,
        problem: Problem,
        reference: Reference | None,
        centroids: bool = False,
        solution: Solution | None = None,
    ) -> None:
        self.law, self.centroids, self.solution = problem.law(scaled=False), centroids, solution
        self.scale = scale_of(problem)
        self.contradiction = ""  # the first time that the reference is further off than the bound allows
        self._balance: MassBalance | None = None
        self._mass = torch.zeros_like(self.scale)
        self._allowed = 0.0  # the bound, integrated over the run so far
        self._levels = 0
        self._trusted = True  # until the reference is found unfit to contradict the bound
        self.references = [each for each in (reference, reference and reference.coarser()) if each]
        # The `error_sums` of the solution and of the coarser reference, over the last block and the run.
        self.block, self.run = self.scale.new_zeros(2, len(self.references), 3, 2, len(self.scale))
        self._largest = torch.zeros((), dtype=torch.float64)  # of the blocks' sizes

    @torch.no_grad()
    def measure(self, record: BlockRecord, field: Sampler) -> Errors:
        solution = self.solution if record.bound is not None and math.isfinite(record.bound) else None
        self.block, allowed = torch.zeros_like(self.run), 0.0
        for t, duration, values, volumes in self._samples(record, field) if self.references else ():
            found, wanted, *coarser = values.unbind(1)
            self.block += torch.stack(
                [error_sums(each, wanted, duration * volumes) for each in (found, *coarser)]
            )
            bound = float(solution.bound(t)) if solution else math.inf
            allowed += duration * bound
            if solution and not self.contradiction:
                error = least_error(values[..., 0], volumes, self.references[0])
                if error > bound and self._can_judge():
                    self.contradiction = contradiction(self.references[0], t, error, bound)
        self.run, self._allowed = self.run + self.block, self._allowed + allowed
        self._largest = self._largest.maximum(norms(self.block)[1])
        balance = self._balanced(record)
        balance.advance(field, record.span[1])
        self._mass = balance.errors
        return self._errors(self.block, allowed, FADED * self._largest)

    def whole_run(self) -> Errors:
        return self._errors(self.run, self._allowed)

    def _can_judge(self) -> bool:
        self._trusted = self._trusted and self.references[0].can_judge()
        return self._trusted

    def _errors(self, sums: Tensor, allowed: float = math.inf, least: Tensor | float = 0.0) -> Errors:
        """`allowed` is the bound, integrated over the same time. The size counts as no less than `least`."""
        error, size = norms(sums)
        ratios = relative(error, size.clamp(min=least), self.scale)
        found, *coarser = ratios if len(ratios) else [self.scale.new_full((2, len(self.scale)), math.nan)]
        figures, names = torch.cat([found, self._mass[None]]), self.law.fields
        by_field = {
            name: dict(zip(("l2", "l1", "mass"), own, strict=True))
            for name, own in zip(names, figures.T.tolist(), strict=True)
        }
        l2, l1, mass = figures.amax(1).tolist()
        errors = Errors(l2, l1, mass, fields=by_field if len(names) > 1 else None)
        if not coarser:
            return errors
        own = dict(zip(("l2", "l1"), coarser[0].amax(1).tolist(), strict=True))
        beyond_bound = float(sums[0, 0, 1].max()) > CLEAR * allowed and not self.contradiction
        return errors._replace(resolution=own, below_resolution=l1 < CLEAR * own["l1"] or beyond_bound)

    def _balanced(self, record: BlockRecord) -> MassBalance:
        *upper, _ = map(max, zip(*(corner for _, corner in record.boxes), strict=True))
        # Nested blocks widen the solved region, whose balance is then drawn up again from t = 0.
        if self._balance is None or self._balance.upper != tuple(upper):
            kind = partial(RecordedBalance, self.solution) if self.solution else MassBalance
            self._balance = kind(self.law, tuple(upper), self.scale)
        return self._balance

    def _samples(self, record: BlockRecord, field: Sampler) -> Iterator[tuple[float, float, Tensor, Tensor]]:
        """Times with their weights. At each, the solution beside the references (N, K, m), and volumes."""
        columns = partial(side_by_side, field, self.references)
        # A coarse line of cells tells one digit at most, which a few times give as well as many.
        cell, length = self.references[0].cell, self.law.upper[0] - self.law.lower[0]
        levels = min(LEVELS, length / cell / CELLS_PER_LEVEL) if cell and self.law.dim == 1 else LEVELS
        for (lower, upper), shape in zip(record.boxes, record.shapes, strict=True):
            if self.centroids:
                spans = list(zip(lower, upper, shape, strict=True))
                *axes, times = (
                    torch.linspace(a, b, 2 * n + 1, dtype=torch.float64)[1::2] for a, b, n in spans
                )
                x = torch.cartesian_prod(*axes).reshape(-1, len(axes))
                *sides, duration = ((b - a) / n for a, b, n in spans)
                for t in times.tolist():
                    yield t, duration, columns(t, x), x.new_full((len(x),), math.prod(sides))
            else:
                for t, duration in time_levels((lower[-1], upper[-1]), self.law.t_end, levels=levels):
                    self._levels += 1
                    yield t, duration, *sample(partial(columns, t), lower[:-1], upper[:-1], self._levels)


class PooledMeter(ErrorMeter):
    """For a range of parameters: the members' errors as those of one solution, and their worst mass.

    A member without a reference has no row of sums, which leaves their total without one.
    """

    def __init__(self, members: Sequence[Member], solution: Solution) -> None:
        super().__init__(members[0].problem, None)
        self.meters = [(ErrorMeter(each.problem, each.reference), each.sampler(solution)) for each in members]

    def measure(self, record: BlockRecord, field: Sampler) -> Errors:
        for meter, own in self.meters:
            meter.measure(record, own)
        self._mass = reduce(torch.maximum, [meter._mass for meter, _ in self.meters])
        block = reduce(torch.add, [meter.block[:1] for meter, _ in self.meters])
        self.run = reduce(torch.add, [meter.run[:1] for meter, _ in self.meters])
        return self._errors(block)
