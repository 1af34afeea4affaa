"""The problem solved at trial values, and what an instrument would read of it."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lsnn_lightning.calibration import constants
from lsnn_lightning.calibration.means import Lines
from lsnn_lightning.calibration.measurements import FLUX, PASSED, Measurements, quantity
from lsnn_lightning.functions.function import Function
from lsnn_lightning.problem.problem import Problem
from lsnn_lightning.runs.gradients import choose_gradients
from lsnn_lightning.solution import Solution
from lsnn_lightning.solvers.base import CannotAdvanceError, SolverSettings
from lsnn_lightning.solvers.direct import DirectSolve


class UnsolvableError(Exception):
    """The problem cannot be solved, or measured, at some trial values."""


@dataclass(frozen=True)
class Model:
    """One solve of the problem at some values of the unknowns, from which the files' readings are taken.

    `bound` is on the solution's L1 error, relative to its size. A `differentiable` one has gradients.
    """

    problem: Problem
    solution: Solution
    tolerance: float
    bound: float
    differentiable: bool = False

    @classmethod
    def solved(
        cls, problem: Problem, parameters: Mapping[str, Any], tolerance: float, differentiable: bool = False
    ) -> "Model":
        try:
            problem = problem.with_parameters(parameters)
            solve = DirectSolve(problem, SolverSettings(tolerance))
            bound = max((block.error and block.error.bound) or 0.0 for block in solve.blocks())
        except CannotAdvanceError as error:
            raise UnsolvableError(error.message(solve.law.scaling)) from None
        except ValueError as error:
            cause = str(error)  # it is saved with the search, and must not tell where the tables lie
            for file in filter(None, (table.describe().get("file") for table in problem.statement.tables())):
                cause = cause.replace(file, Path(file).name)
            raise UnsolvableError(cause) from None
        if differentiable:
            solve.make_differentiable()
            choose_gradients(problem, solve.solution)
        return cls(problem, solve.solution, tolerance, bound, differentiable)

    def read(self, data: Measurements, cell: float = 0.0) -> tuple[Tensor, Tensor]:
        """The readings (N,), and the size of the jumps within each one's stretch.

        A point value is averaged over the share `cell` of the way to its neighbours. It then feels a shock
        that is near, and not only one that crosses it.
        """
        x, t = torch.from_numpy(data.x), torch.from_numpy(data.t)
        try:
            if data.window and data.measures == FLUX:
                passed = self.solution.passed(x, torch.stack([t - data.window, t]))
                values, jumps = (passed[1] - passed[0]) / data.window, torch.zeros_like(t)
            elif data.window:
                values, jumps = self._lines(data, True).means(data.t - data.window, data.t, data.x)
            elif cell and data.are_points:
                values, jumps = self._lines(data, data.in_time).means(*self._cells(data, cell), data.across)
            else:
                values, jumps = self.at(data.measures, x, t), torch.zeros_like(t)
        except ValueError as error:  # an unknown has moved an end of the domain past a reading
            raise UnsolvableError(f"{data.name}: {error}") from None
        if not values.isfinite().all():
            raise UnsolvableError(f"{data.name}: `{data.measures}` is not finite at some readings")
        return values, jumps

    def at(self, measures: str, x: Tensor, t: Tensor) -> Tensor:
        """What a file `measures`, at points."""
        if measures == PASSED:
            return self.solution.passed(x, t)
        return self.of_state(measures, self.solution(x, t), x, t)

    def of_state(self, measures: str, u: Tensor, x: Tensor, t: Tensor) -> Tensor:
        """What a file `measures`, at given values of u."""
        if measures == "u":
            return u
        problem = self.problem
        function: Function = (
            problem.statement.fluxes[0][problem.fields[0]]
            if measures == FLUX
            else quantity(problem, measures)
        )
        given = dict(zip("uxt", torch.broadcast_tensors(u, x, t), strict=True))
        evaluate = function.differentiable if self.differentiable else function
        values = evaluate(*(given[name].flatten().contiguous() for name in function.variables))
        return values.reshape(given["u"].shape)

    def _lines(self, data: Measurements, in_time: bool) -> Lines:
        solution, measures, accuracy = self.solution, data.measures, (self.tolerance, data.spread)
        if in_time:
            return Lines(
                lambda t, x: solution(x, t),
                lambda u, t, x: self.of_state(measures, u, x, t),
                lambda u, t, x: self.of_state(FLUX, u, x, t),
                lambda t, x: solution.passed(x, t),
                *accuracy,
            )
        mass = partial(solution.integral, self.problem.lower[0])
        return Lines(solution, partial(self.of_state, measures), partial(self.of_state, "u"), mass, *accuracy)

    def _cells(self, data: Measurements, cell: float) -> tuple[np.ndarray, np.ndarray]:
        """The ends of each reading's stretch of its series: a share of half the way to the next."""
        problem, along = self.problem, data.along
        lower, upper = (0.0, problem.t_end) if data.in_time else (problem.lower[0], problem.upper[0])
        halves = np.diff(along) * data.neighbours / 2
        before, after = np.r_[0, halves], np.r_[halves, 0]
        alone = ~(np.r_[False, data.neighbours] | np.r_[data.neighbours, False])
        before[alone] = after[alone] = (upper - lower) * min(constants.SCATTERED / len(along), 1 / 4) / 2
        first, last = (
            along + cell * ((along + step).clip(lower, upper) - along) for step in (-before, after)
        )
        return first, last
