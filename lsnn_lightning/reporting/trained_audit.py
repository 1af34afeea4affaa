"""How a trained run is measured: against the grader's references, after each block and while it trains."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from lsnn_lightning.equations.law import Law
from lsnn_lightning.mesh.sampling import sobol
from lsnn_lightning.reference.base import Reference
from lsnn_lightning.reporting.audit import Audit
from lsnn_lightning.reporting.grader import Grader
from lsnn_lightning.reporting.grading import DRAWS, Member, described
from lsnn_lightning.reporting.meter import ErrorMeter, Errors
from lsnn_lightning.reporting.metrics import Sampler, error_sums, norms, relative, scale_of
from lsnn_lightning.solution import Solution
from lsnn_lightning.training.module import BlockModule
from lsnn_lightning.training.record import BlockRecord

CURVE_POINTS = 2048  # at each of `DRAWS` times of a block


class PooledMeter(ErrorMeter):
    """For a range of parameters: the members' errors as those of one solution, and their worst mass."""

    def __init__(self, members: Sequence[Member], solution: Solution) -> None:
        super().__init__(members[0].problem, None)
        self.meters = [(ErrorMeter(each.problem, each.reference), each.field(solution)) for each in members]

    def measure(self, record: BlockRecord, field: Sampler) -> Errors:
        self._mass = max(meter.measure(record, own).mass for meter, own in self.meters)
        return self._pooled([meter.block for meter, _ in self.meters])

    def whole_run(self) -> Errors:
        return self._pooled([meter.run for meter, _ in self.meters])

    def _pooled(self, sums: list[Tensor]) -> Errors:
        if not all(map(len, sums)):  # a member has no reference
            return Errors(torch.nan, torch.nan, self._mass)
        error, size = norms(torch.stack([each[0] for each in sums]).sum(0))
        l2, l1 = relative(error, size, self.scale).tolist()
        return Errors(l2, l1, self._mass)


class TrainedAudit(Audit):
    """Measures against the references of the `Grader`, which needs them anyway, so no block has to wait."""

    def __init__(self, grader: Grader, centroids: bool) -> None:
        super().__init__(grader.problem, grader.interrupted)
        self.grader, self.centroids, self._scale = grader, centroids, scale_of(grader.problem)
        self._probes: tuple[Any, Tensor, Tensor] | None = None  # a block's boxes, points and true values

    def shown(self, solution: Solution) -> tuple[Solution, Law]:
        if not solution.ranges:
            return super().shown(solution)
        first = self.grader.members[0]
        return solution.at(**first.values), first.problem.law(scaled=False)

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
        members, dim, points, wanted = self.grader.members, self.problem.dim, [], []
        boxes = module.frame.from_unit(torch.tensor(module.frame.boxes, dtype=torch.float64))
        for member in members:
            assert member.reference
            member.reference.hold(float(boxes[:, 0, -1].min()))
        for lower, upper in boxes:
            for level in range(DRAWS):
                member, z = (
                    members[level % len(members)],
                    lower.lerp(upper, sobol(CURVE_POINTS, lower, level)),
                )
                t = float(lower[-1].lerp(upper[-1], (level + 0.5) / DRAWS))
                z[:, dim:] = z.new_tensor([*member.values.values(), t])
                assert member.reference
                points.append(z)
                wanted.append(member.reference(z[:, :dim], t))
        return torch.cat(points), torch.cat(wanted)

    def _about(self, reference: Reference) -> dict[str, Any]:
        return described(self.grader.members)

    def _begin(self, records: Sequence[BlockRecord], solution: Solution, last: bool) -> ErrorMeter:
        members = self.grader.members
        self.reference = members[0].reference if all(member.reference for member in members) else None
        if solution.ranges:
            return PooledMeter(members, solution)
        return ErrorMeter(self.problem, self.reference, self.centroids)
