"""The problem solved at trial values, and what an instrument would read of it."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lsnn_lightning.calibration import constants
from lsnn_lightning.calibration.means import Lines
from lsnn_lightning.calibration.measurements import Measurements
from lsnn_lightning.calibration.quantities import FLUX, PASSED, quantity
from lsnn_lightning.problem.problem import Problem
from lsnn_lightning.runs.gradients import choose_gradients
from lsnn_lightning.solution import Solution
from lsnn_lightning.solvers.base import CannotAdvanceError
from lsnn_lightning.solvers.direct import DirectSolve
from lsnn_lightning.solvers.knots.solver import Knots


class UnsolvableError(Exception):
    """The problem cannot be solved, or measured, at some trial values."""


@contextmanager
def solving(problem: Problem, parameters: Mapping[str, Any]) -> Iterator[Problem]:
    """The problem at these values. Whatever keeps it from being solved becomes an `UnsolvableError`."""
    try:
        problem = problem.with_parameters(parameters)
        yield problem
    except CannotAdvanceError as error:
        raise UnsolvableError(error.message(problem.law(scaled=True).scaling)) from None
    except ValueError as error:
        cause = str(error)  # it is saved with the search, and must not tell where the tables lie
        for file in filter(None, (table.describe().get("file") for table in problem.statement.tables())):
            cause = cause.replace(file, Path(file).name)
        raise UnsolvableError(cause) from None


@dataclass(frozen=True)
class Model:
    """One solve by the knots at some values of the unknowns, from which the files' readings are taken.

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
        with solving(problem, parameters) as there:
            solve = DirectSolve(there, Knots(tolerance))
            bound = max((block.error and block.error.bound) or 0.0 for block in solve.blocks())
        if differentiable:
            solve.make_differentiable()
            choose_gradients(there, solve.solution)
        return cls(there, solve.solution, tolerance, bound, differentiable)

    def read(self, data: Measurements, cell: float = 0.0) -> tuple[Tensor, Tensor]:
        """The readings (N,), and the size of the jumps within each one's stretch.

        A point value is averaged over the share `cell` of the way to its neighbours. It then feels a shock
        that is near, and not only one that crosses it.
        """
        *places, t = map(torch.from_numpy, data.coordinates)
        try:
            if data.window and data.measures == FLUX:
                passed = self.solution[data.field].passed(places[0], torch.stack([t - data.window, t]))
                values, jumps = (passed[1] - passed[0]) / data.window, torch.zeros_like(t)
            elif data.window:
                values, jumps = self.means(data, len(places), data.t - data.window, data.t)
            elif cell and data.are_points:
                values, jumps = self.means(data, data.axis, *self._cells(data, cell))
            else:
                values, jumps = self.at(data, *places, t), torch.zeros_like(t)
        except ValueError as error:  # an unknown has moved an end of the domain past a reading
            raise UnsolvableError(f"{data.name}: {error}") from None
        if not values.isfinite().all():
            raise UnsolvableError(f"{data.name}: `{data.label}` is not finite at some readings")
        return values, jumps

    def at(self, data: Measurements, *points: Tensor) -> Tensor:
        """What a file measures, at points."""
        if data.measures == PASSED:
            return self.solution[data.field].passed(*points)
        return self.of_state(data.measures, self.solution(*points), *points, field=data.field)

    def of_state(self, measures: str, u: Tensor, *points: Tensor, field: str = "") -> Tensor:
        """A field, a formula, or a `field`'s flux along x, at given values u (..., fields) or (...)."""
        problem = self.problem
        fields = u.unbind(-1) if len(problem.fields) > 1 else [u]
        if measures in problem.fields and measures != FLUX:
            return fields[problem.fields.index(measures)]
        stated = problem.statement
        function = (
            stated.fluxes[0][field or problem.fields[0]] if measures == FLUX else quantity(problem, measures)
        )
        names = (*stated.variables, *problem.axes, "t")
        given = dict(zip(names, torch.broadcast_tensors(*fields, *points), strict=True))
        evaluate = function.differentiable if self.differentiable else function
        values = evaluate(*(given[name].flatten().contiguous() for name in function.variables))
        return values.reshape(given["t"].shape)

    def means(
        self, data: Measurements, axis: int, first: np.ndarray, last: np.ndarray
    ) -> tuple[Tensor, Tensor]:
        """Of what a file measures, over stretches of one coordinate; and the size of their jumps."""
        solution, measures, accuracy = self.solution, data.measures, (self.tolerance, data.spread)
        own, of_state = solution[data.field], partial(self.of_state, field=data.field)
        if axis:
            lines = Lines(
                lambda t, x: solution(x, t),
                lambda u, t, x: of_state(measures, u, x, t),
                lambda u, t, x: of_state(FLUX, u, x, t),
                lambda t, x: own.passed(x, t),
                *accuracy,
            )
        else:
            mass, index = partial(own.integral, self.problem.lower[0]), solution.fields.index(data.field)
            lines = Lines(
                solution,
                partial(of_state, measures),
                lambda u, x, t: u.view(*x.shape, -1)[..., index],
                mass,
                *accuracy,
            )
        return lines.means(first, last, data.coordinates[1 - axis])

    def sampled(
        self, data: Measurements, axis: int, first: np.ndarray, last: np.ndarray, width: int
    ) -> tuple[Tensor, Tensor]:
        """As `means`, by the midpoint rule with `width` samples in each of a stretch's `FRONT_PARTS`.

        A rise counts as a jump if it makes most of a stretch's range within one part. Readings so far apart
        cannot tell such a front from a shock.
        """
        shares = (np.arange(count := width * constants.FRONT_PARTS) + 0.5) / count
        points = [each.repeat(count) for each in data.coordinates]
        points[axis] = (first[:, None] + (last - first)[:, None] * shares).ravel()
        values = self.at(data, *map(torch.from_numpy, points)).view(-1, count)
        rises = (values[:, width:] - values[:, :-width]).abs().amax(1)
        return values.mean(1), rises * (2 * rises > values.amax(1) - values.amin(1))

    def rate(self, data: Measurements, x: Tensor, t: Tensor, around: Tensor) -> Tensor:
        """The whole flux: the slope of a parabola through what has passed at the times `around` (3, N)."""
        means = self.solution[data.field].passed(x, around).diff(dim=0) / around.diff(dim=0)
        middles = around[:-1].lerp(around[1:], 0.5)
        return means[0].lerp(means[1], (t - middles[0]) / (middles[1] - middles[0]))

    def _cells(self, data: Measurements, cell: float) -> tuple[np.ndarray, np.ndarray]:
        """The ends of each reading's stretch of its series: a share of half the way to the next."""
        (lower, upper), along = self.problem.statement.box[data.axis], data.along
        halves = np.diff(along) * data.neighbours / 2
        before, after = np.r_[0, halves], np.r_[halves, 0]
        alone = ~(np.r_[False, data.neighbours] | np.r_[data.neighbours, False])
        before[alone] = after[alone] = (upper - lower) * min(constants.SCATTERED / len(along), 1 / 4) / 2
        first, last = (
            along + cell * ((along + step).clip(lower, upper) - along) for step in (-before, after)
        )
        return first, last
