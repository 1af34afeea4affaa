"""The problem solved on a mesh: which cells a fit uses, and what an instrument would read of their values."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lsnn_lightning.calibration import constants
from lsnn_lightning.calibration.measurements import Measurements
from lsnn_lightning.calibration.model import Model, UnsolvableError, solving
from lsnn_lightning.calibration.quantities import Quantity
from lsnn_lightning.problem.problem import Problem
from lsnn_lightning.solvers.base import OnProgress
from lsnn_lightning.solvers.direct import DirectSolve
from lsnn_lightning.solvers.mesh.constants import ORDERS
from lsnn_lightning.solvers.mesh.repeat import OneLevel, refined


def level_at(
    problem: Problem, parameters: Mapping[str, Any], tolerance: float, progress: OnProgress
) -> OneLevel:
    """The level at which `method: mesh` ends at these values."""
    with solving(problem, parameters) as there:
        level = refined(there.law(scaled=True), tolerance, progress).levels[-1]
    return OneLevel(tolerance, count=level.count, size=level.size, reach=level.reach)


def loose_level(problem: Problem, tolerance: float, progress: OnProgress) -> OneLevel:
    """The one that all starts share, so that their losses compare. It suits the first guess, if any does.

    The estimate needs three levels, so the last is often far better than a loose tolerance.
    """
    fewest = constants.FEWEST_CELLS[problem.dim]
    try:
        with solving(problem, {}) as there:
            level = refined(there.law(scaled=True), tolerance, progress).levels[-1]
    except UnsolvableError:
        return OneLevel(tolerance, count=fewest, size=torch.zeros(len(problem.fields)), reach=None)
    count = round(level.count * min(level.own_error / tolerance, 1) ** (1 / level.order))
    return OneLevel(tolerance, count=max(count, fewest), size=level.size, reach=level.reach)


def extrapolated(fine: np.ndarray, middle: np.ndarray, coarse: np.ndarray) -> np.ndarray:
    """What readings tend to, from those on three meshes that each halve the cells (Richardson).

    The error of the first is (middle − fine) / (2^p − 1), where 2^p is the ratio of the two gaps.
    """
    ratio = float(np.linalg.norm(coarse - middle) / (np.linalg.norm(middle - fine) or 1))
    return fine - (middle - fine) / (np.clip(ratio, *np.exp2(ORDERS)) - 1)


@dataclass(frozen=True)
class MeshModel(Model):
    """One march on a given level. A shock is a steep slope there, so plain samples give means that move
    smoothly with it.
    """

    @classmethod
    def marched(
        cls,
        problem: Problem,
        parameters: Mapping[str, Any],
        level: OneLevel,
        coarser: float,
        progress: OnProgress,
    ) -> "MeshModel":
        """On cells that are so many times `coarser` than the level's."""
        with solving(problem, parameters) as there:
            solve = DirectSolve(there, replace(level, count=int(level.count / coarser)))
            list(solve.blocks(progress))
        return cls(there, solve.solution, level.tolerance_for(solve.law), math.inf)

    @property
    def cells(self) -> list[int]:
        """Along each axis."""
        return list(self.solution.blocks[0].network.shape)

    @cached_property
    def times(self) -> Tensor:
        """Those of the steps that are kept."""
        return (self.solution.blocks[0].network.times * self.solution.scaling.length[-1]).clamp(
            max=self.solution.t_end
        )

    def over_domain(self, quantity: Quantity, t: Tensor) -> Tensor:
        """By the midpoint rule on the cells."""
        centres = [
            lower + (upper - lower) * (torch.arange(count, dtype=t.dtype) + 0.5) / count
            for (lower, upper), count in zip(self.problem.statement.box, self.cells, strict=False)
        ]
        places = [each.flatten() for each in torch.meshgrid(*centres, indexing="ij")]
        batches = t[:, None].split(max(constants.MOST_MESH_SAMPLES // len(places[0]), 1))
        return torch.cat([self.at(quantity, *places, some).mean(1) for some in batches])

    def means(
        self, data: Measurements, axis: int, first: np.ndarray, last: np.ndarray
    ) -> tuple[Tensor, Tensor]:
        """By the midpoint rule, with some samples for each cell or step."""
        lower, upper = self.problem.statement.box[axis]
        marks = [*self.cells, len(self.times)][axis]
        needed = constants.MESH_SAMPLES * marks * float((last - first).max()) / (upper - lower)
        needed = min(needed, constants.MOST_MESH_SAMPLES / len(first))
        width = 2 ** math.ceil(math.log2(max(needed / constants.FRONT_PARTS, 1)))  # so that it seldom changes
        return self.sampled(data, axis, first, last, width)
