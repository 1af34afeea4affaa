"""When blocks are measured, and against what."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from lsnn_lightning.equations.law import Law
from lsnn_lightning.mesh.sampling import sobol
from lsnn_lightning.problem.problem import Problem
from lsnn_lightning.reference.base import Reference
from lsnn_lightning.reference.choice import exact_reference
from lsnn_lightning.reference.mesh import CHECKING_WORK, mesh_reference
from lsnn_lightning.reporting.grader import Grader, heed_signals
from lsnn_lightning.reporting.grading import DRAWS, Member, described
from lsnn_lightning.reporting.meter import ErrorMeter, Errors, PooledMeter
from lsnn_lightning.reporting.metrics import error_sums, in_columns, norms, relative, scale_of
from lsnn_lightning.reporting.scalars import by_field_tags
from lsnn_lightning.solution import Solution
from lsnn_lightning.training.module import BlockModule
from lsnn_lightning.training.record import BlockRecord

CURVE_POINTS = 2048  # at each of `DRAWS` times of a block in training
MEASURES = {False: "points off the solver's mesh", True: "the centroids of each block's cells"}


class Audit:
    """Measures a run's blocks in order: each at once if the reference is exact, and otherwise all at the end.

    They are then compared with a mesh that a fixed amount of work pays for, unless the mesh solver or the
    trained knots made any of them. Their own estimates come from finer marches than that.
    """

    centroids = False  # the paper's measure

    def __init__(self, problem: Problem, interrupted: Callable[[], object]) -> None:
        self.problem, self.interrupted = problem, interrupted
        self.members = [Member({}, problem, None)]  # with their references, once measuring has begun
        self.meter: ErrorMeter | None = None
        self.announce: Callable[[], None] = lambda: None  # told that a mesh is about to be marched
        self.measured = 0  # blocks
        self._failed = self._needs_mesh = False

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
        # A meter that fails, or is interrupted, is dropped: its totals would leave part of a block out.
        self._failed = True
        meter, self.meter = self.meter or self._begin(solution, last), None
        while meter and self.measured < len(records):
            yield self.measured, meter.measure(records[self.measured], solution.at_points)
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
        """The first member's solution, its reference unless that has failed, and its unscaled law."""
        first, reference = self.members[0], self.reference if self.meter else None
        return solution.at(**first.values), reference, first.problem.law(scaled=False)

    def while_training(self, module: BlockModule) -> dict[str, float]:
        """Errors of the block at hand, by their tags."""
        return {}

    def _begin(self, solution: Solution, last: bool) -> ErrorMeter | None:
        """None while the reference has to wait."""
        member, heed = self.members[0], partial(heed_signals, self.interrupted)
        if not self._needs_mesh:
            member.reference = exact_reference(self.problem)
        self._needs_mesh = member.reference is None
        if self._needs_mesh and not last:
            return None
        if self._needs_mesh and not any(block.is_refined for block in solution.blocks):
            heed()
            self.announce()
            law = self.problem.law(scaled=True)
            member.reference = mesh_reference(law, CHECKING_WORK[law.dim], heed, solution.t_end)
        return ErrorMeter(self.problem, member.reference, self.centroids, solution)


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
        found = in_columns(module(z.to(module.device))).cpu()
        error, size = norms(error_sums(found, wanted, torch.ones_like(wanted[:, 0])))
        l2, l1 = relative(error, size, self._scale).tolist()
        names = self.problem.law(scaled=False).fields
        by_field = {name: {"l2": l2[i], "l1": l1[i]} for i, name in enumerate(names) if len(names) > 1}
        return {"error/l2": max(l2), "error/l1": max(l1), **by_field_tags("error", by_field)}

    def _placed(self, module: BlockModule) -> tuple[Tensor, Tensor]:
        """Points (N, D) at some times of each box, which go to the members in turn, and the true values."""
        members, dim, points, wanted = self.grader.members, self.problem.dim, [], []
        references = [member.reference for member in members if member.reference]
        boxes = module.frame.from_unit(torch.tensor(module.frame.boxes, dtype=torch.float64))
        for (lower, upper), level in itertools.product(boxes, range(DRAWS)):
            turn, z = level % len(members), lower.lerp(upper, sobol(CURVE_POINTS, lower, level))
            t = float(lower[-1].lerp(upper[-1], (level + 0.5) / DRAWS))
            z[:, dim:] = z.new_tensor([*members[turn].values.values(), t])
            points.append(z)
            wanted.append(in_columns(references[turn](z[:, :dim], t)))
        return torch.cat(points), torch.cat(wanted)

    def _begin(self, solution: Solution, last: bool) -> ErrorMeter:
        self.members = self.grader.members
        if solution.ranges:
            return PooledMeter(self.members, solution)
        return ErrorMeter(self.problem, self.reference, self.centroids)
