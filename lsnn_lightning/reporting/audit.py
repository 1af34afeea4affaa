"""When blocks are measured, and against what, so that measuring costs less than solving did."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from lsnn_lightning.equations.discontinuities import uncovered_jump
from lsnn_lightning.equations.law import Law
from lsnn_lightning.mesh.sampling import sobol
from lsnn_lightning.problem.problem import Problem
from lsnn_lightning.reference.base import Reference
from lsnn_lightning.reference.choice import exact_reference
from lsnn_lightning.reference.weno import Weno, affordable_cells, default_cells, marching_seconds
from lsnn_lightning.reporting.grader import Grader, heed_signals
from lsnn_lightning.reporting.grading import DRAWS, Member, described
from lsnn_lightning.reporting.meter import ErrorMeter, Errors, PooledMeter
from lsnn_lightning.reporting.metrics import error_sums, norms, relative, scale_of
from lsnn_lightning.reporting.views import trace_times
from lsnn_lightning.solution import Solution
from lsnn_lightning.training.module import BlockModule
from lsnn_lightning.training.record import BlockRecord

SHARE = 1 / 3  # of the solver's time, which a mesh is planned to take
LEAST_SECONDS = {1: 0.4, 2: 2.0, 3: 2.0}  # by dimension: any less buys no mesh worth having
OVERRUN = 3  # times its budget: a mesh that is still marching then is given up
CURVE_POINTS = 2048  # at each of `DRAWS` times of a block in training
MEASURES = {False: "points off the solver's mesh", True: "the centroids of each block's cells"}


class _OverrunError(Exception):
    """The mesh has taken far longer than was planned."""


class Audit:
    """Measures a run's blocks in order, each as soon as that can be afforded.

    An exact reference always can. A mesh waits until the solver has spent enough to pay for the finest one,
    or else until the run ends, when it gets as many cells as the solver's time pays for.
    """

    centroids = False  # the paper's measure

    def __init__(self, problem: Problem, interrupted: Callable[[], object]) -> None:
        self.problem, self.interrupted = problem, interrupted
        self.members = [Member({}, problem, None)]  # with their references, once measuring has begun
        self.meter: ErrorMeter | None = None
        self.announce: Callable[[float], None] = lambda seconds: None  # told what the last mesh may take
        self.measured = 0  # blocks
        self._failed = False
        self._finest_seconds: float | None = None
        self._allowed = self._spent = 0.0  # seconds, by the mesh

    @property
    def reference(self) -> Reference | None:
        """That of the first member, if every member has one."""
        return self.members[0].reference if all(each.reference for each in self.members) else None

    def catch_up(
        self, records: Sequence[BlockRecord], solution: Solution, last: bool
    ) -> Iterator[tuple[int, Errors]]:
        """The index and errors of each block that is measured now. `last` says that no more will come."""
        if self._failed or self.measured == len(records):
            return
        self._allowed = max(LEAST_SECONDS[self.problem.dim], SHARE * sum(each.seconds for each in records))
        # A meter that fails, or is interrupted, is dropped: its totals would leave part of a block out.
        self._failed = True
        meter, self.meter = self.meter or self._begin(solution, last), None
        while meter and self.measured < len(records):
            yield self.measured, self._measure(meter, records[self.measured], solution)
            self.measured += 1
            if self.measured < len(records):
                heed_signals(self.interrupted)
        self.meter, self._failed = meter, False

    def describe(self) -> dict[str, Any] | None:
        """The report's `reference`."""
        if not (self.meter and self.reference):
            return None
        resolution = self.meter.whole_run().resolution
        return described(self.members) | {"measure": MEASURES[self.centroids], "resolution": resolution}

    def for_picture(self, solution: Solution) -> tuple[Solution, Reference | None, Law]:
        """The first member's solution, reference and unscaled law.

        The reference is left out if it has failed, or is a mesh that would keep a signal waiting.
        """
        first, reference = self.members[0], self.reference if self.meter else None
        if reference and reference.cell and self.interrupted():
            reference = None
        return solution.at(**first.values), reference, first.problem.law(scaled=False)

    def while_training(self, module: BlockModule) -> dict[str, float]:
        """Errors of the block at hand, by their tags."""
        return {}

    def _measure(self, meter: ErrorMeter, record: BlockRecord, solution: Solution) -> Errors:
        try:
            return meter.measure(record, solution.at_points)
        except _OverrunError:  # as if it had been known to be too dear
            self.members[0].reference = None
            meter.compare_with(None)
            return self._measure(meter, record, solution)

    def _begin(self, solution: Solution, last: bool) -> ErrorMeter | None:
        """None while the reference has to wait."""
        if self._finest_seconds is None:  # or else it is known to be a mesh
            self.members[0].reference = exact_reference(self.problem)
        if self.reference is None:
            heed_signals(self.interrupted)
            law = self.problem.law(scaled=True)
            if uncovered_jump(law):
                cells = None
            elif last:
                self.announce(self._allowed)
                cells = affordable_cells(law, self._allowed * self.problem.t_end / solution.t_end)
            else:
                cells = default_cells(law)
                self._finest_seconds = self._finest_seconds or marching_seconds(law, cells)
                if self._finest_seconds > self._allowed:
                    return None
            if cells:
                keep = trace_times(solution.t_end if last else self.problem.t_end)
                self.members[0].reference = Weno(law, cells, keep, self._watch)
        return ErrorMeter(self.problem, self.reference, self.centroids, solution)

    def _watch(self, seconds: float) -> None:
        heed_signals(self.interrupted)
        if self.meter:  # none is kept while it measures, so this march is for a picture
            return
        self._spent += seconds
        if self._spent > OVERRUN * self._allowed:
            raise _OverrunError


class TrainedAudit(Audit):
    """Measures against the references of the `Grader`, which needs them anyway, so no block has to wait."""

    def __init__(self, grader: Grader, centroids: bool) -> None:
        super().__init__(grader.problem, grader.interrupted)
        self.grader, self.centroids, self._scale = grader, centroids, scale_of(grader.problem)
        self._probes: tuple[Any, Tensor, Tensor] | None = None  # a block's boxes, points and true values

    @torch.no_grad()
    def while_training(self, module: BlockModule) -> dict[str, float]:
        """`error/l2` and `error/l1` of the block at hand, at fixed points."""
        if self._failed or not all(member.reference for member in self.grader.members):
            return {}
        if self._probes is None or self._probes[0] != module.frame.boxes:
            self._failed = True  # unless the reference can be evaluated
            self._probes, self._failed = (module.frame.boxes, *self._placed(module)), False
        _, z, wanted = self._probes
        error, size = norms(error_sums(module(z.to(module.device)).cpu(), wanted, torch.ones_like(wanted)))
        return dict(zip(("error/l2", "error/l1"), relative(error, size, self._scale).tolist(), strict=True))

    def _placed(self, module: BlockModule) -> tuple[Tensor, Tensor]:
        """Points (N, D) at some times of each box, which go to the members in turn, and the true values."""
        members, dim, points, wanted = self.grader.members, self.problem.dim, [], []
        references = [member.reference for member in members if member.reference]
        boxes = module.frame.from_unit(torch.tensor(module.frame.boxes, dtype=torch.float64))
        for reference in references:
            reference.hold(float(boxes[:, 0, -1].min()))
        for (lower, upper), level in itertools.product(boxes, range(DRAWS)):
            turn, z = level % len(members), lower.lerp(upper, sobol(CURVE_POINTS, lower, level))
            t = float(lower[-1].lerp(upper[-1], (level + 0.5) / DRAWS))
            z[:, dim:] = z.new_tensor([*members[turn].values.values(), t])
            points.append(z)
            wanted.append(references[turn](z[:, :dim], t))
        return torch.cat(points), torch.cat(wanted)

    def _begin(self, solution: Solution, last: bool) -> ErrorMeter:
        self.members = self.grader.members
        if solution.ranges:
            return PooledMeter(self.members, solution)
        return ErrorMeter(self.problem, self.reference, self.centroids)
