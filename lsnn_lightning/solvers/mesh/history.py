"""The steps of a march that are kept."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from lsnn_lightning.equations.law import Law
from lsnn_lightning.equations.queues import queues_of_march
from lsnn_lightning.functions.search import doubles
from lsnn_lightning.solvers.mesh import constants
from lsnn_lightning.solvers.mesh.cells import MeshCells


class Kept(NamedTuple):
    """The cells' values (m, *shape) at a time, and what has moved by then.

    In 1D `passed` (m, faces) has crossed each face, or the first alone. `entered` (m,) is what the sides and
    the source have put into the box. On a line, `waiting` (2,) is what waits outside the two ends.
    """

    t: float
    u: Tensor
    passed: Tensor
    entered: Tensor
    waiting: Tensor


def queues_of(law: Law, steps: Sequence[Kept]) -> list[Tensor]:
    times, waiting = doubles([step.t for step in steps]), torch.stack([step.waiting for step in steps])
    return queues_of_march(law, times, waiting.double())


def dtype_for(shape: Sequence[int]) -> torch.dtype:
    """In which a mesh's steps are kept. A large one's error is far above single precision's rounding."""
    return torch.float64 if math.prod(shape) <= constants.DOUBLE_CELLS else torch.float32


class KeptSteps:
    """Drops each step that a straight line in time between two others gives to within an `allowance`.

    That is an L1 distance for each field. `error` is the greatest that dropping has caused.
    """

    def __init__(self, cells: MeshCells, allowance: Tensor, first: Kept) -> None:
        self.cells, self.allowance, self.error = cells, allowance, torch.zeros_like(allowance)
        self.steps: list[Kept] = []
        self.times = [first.t]  # of all, kept or not
        self.bytes, self._open, self._distance = 0, [first], self.error
        self._keep()

    def add(self, step: Kept, surely: bool) -> None:
        self._open.append(step)
        self.times.append(step.t)
        if len(self._open) > 2:
            first, middle = self._open[0], self._open[len(self._open) // 2]
            share = (middle.t - first.t) / (step.t - first.t)
            distance = self.cells.total(first.u.lerp(step.u, share).sub_(middle.u).abs_())
            if step.passed.numel():  # a rate may change while the values stay
                distance = distance.maximum(
                    (first.passed.lerp(step.passed, share) - middle.passed)[:, 0].abs()
                )
            if len(self._open) <= constants.MOST_SKIPPED and (distance <= self.allowance).all():
                self._distance = distance
            else:
                self._open.pop()
                self._keep()
                self._open.append(step)
        if surely:
            self._keep()

    def _keep(self) -> None:
        """The last open step."""
        t, u, *sums = last = self._open[-1]
        self.steps.append(Kept(t, u.to("cpu", dtype_for(self.cells.shape)), *(each.cpu() for each in sums)))
        self.bytes += self.steps[-1].u.nbytes + last.passed.nbytes
        self.error, self._open = self.error.maximum(self._distance), [last]
