"""The problem solved by the trained knots, and what an instrument would read of their slabs."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from lsnn_lightning.calibration import constants
from lsnn_lightning.calibration.measurements import Measurements
from lsnn_lightning.calibration.model import Model, UnsolvableError, solving
from lsnn_lightning.problem.problem import Problem
from lsnn_lightning.solvers.base import CannotAdvanceError, GaveUpError, OnProgress, SolverSettings
from lsnn_lightning.solvers.direct import DirectSolve
from lsnn_lightning.solvers.trained_knots.solver import TrainedKnots


def stalls(problem: Problem) -> bool:
    """Whether the trained knots fail at a loose tolerance where the mesh may not."""
    try:
        solve = DirectSolve(problem, TrainedKnots(constants.LOOSE_SLAB_TOLERANCE))
        return any(block.outlook and block.advice for block in list(solve.blocks()))
    except (CannotAdvanceError, ValueError) as error:
        return isinstance(error, GaveUpError)


@dataclass(frozen=True)
class SlabModel(Model):
    """One whole solve, with its refinement, which adds little to the last march. `bound` is its estimate."""

    @classmethod
    def refined(
        cls, problem: Problem, parameters: Mapping[str, Any], solver: SolverSettings, progress: OnProgress
    ) -> "SlabModel":
        """Settings that name no solver let the mesh take over where the trained knots stall."""
        assert solver.tolerance
        with solving(problem, parameters) as there:
            solve = DirectSolve(there, solver)
            error = max(block.error.value if block.error else math.inf for block in solve.blocks(progress))
        return cls(there, solve.solution, solver.tolerance, error)

    def for_comparison(self, progress: OnProgress) -> "SlabModel":
        """A finer solve, whose distance shows this one's error; or else a coarser, which overstates it."""
        finer = TrainedKnots(self.tolerance / constants.FINER_SLABS)
        with suppress(UnsolvableError):
            if (model := self.refined(self.problem, {}, finer, progress)).bound <= self.tolerance / 2:
                return model
        coarser = SolverSettings(max(self.tolerance, min(self.bound, 1)) * constants.FINER_SLABS)
        return self.refined(self.problem, {}, coarser, progress)

    def means(
        self, data: Measurements, axis: int, first: np.ndarray, last: np.ndarray
    ) -> tuple[Tensor, Tensor]:
        """A thin layer counts among the jumps, since the readings cannot tell it from a shock."""
        means, jumps = super().means(data, axis, first, last)
        return means, jumps.maximum(self.sampled(data, axis, first, last, constants.FRONT_SAMPLES)[1])
