"""The problem solved at trial values, and what an instrument would read of it."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lsnn_lightning.calibration import constants
from lsnn_lightning.calibration.means import Lines
from lsnn_lightning.calibration.measurements import Measurements, spread_of
from lsnn_lightning.calibration.quantities import FLUX, PASSED, Crossing, Quantity
from lsnn_lightning.functions.formula import Formula
from lsnn_lightning.functions.function import Function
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
    _quantities: dict[str, Quantity] = field(default_factory=dict, init=False, compare=False)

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
        *places, t, window, factor = map(torch.from_numpy, (*data.coordinates, data.window, data.factor))
        try:
            quantity = self.quantity(data)
            if data.has_windows and (flow := quantity.scaled) and flow.kind == FLUX:
                passed = self.solution[flow.field].passed(places[0], torch.stack([t - window, t]))
                flux = dict.fromkeys(quantity.terms, (passed[1] - passed[0]) / window)
                values, jumps = self._evaluated(quantity.formula, {"t": t} | flux), torch.zeros_like(t)
            elif data.has_windows:
                values, jumps = self.means(data, len(places), data.t - data.window, data.t)
            elif cell and data.are_points:
                values, jumps = self.means(data, data.axis, *self._cells(data, cell))
            else:
                values, jumps = self.at(quantity, *places, t), torch.zeros_like(t)
        except ValueError as error:  # an unknown has moved an end of the domain past a reading
            raise UnsolvableError(f"{data.name}: {error}") from None
        if not values.isfinite().all():
            raise UnsolvableError(f"{data.name}: `{data.measures}` is not finite at some readings")
        return values * factor, jumps * factor

    def quantity(self, data: Measurements) -> Quantity:
        """What a file measures, at this problem's parameters."""
        if data.measures not in self._quantities:
            self._quantities[data.measures] = Quantity.of(self.problem, data.measures)
        return self._quantities[data.measures]

    def at(self, quantity: Quantity, *points: Tensor, u: Tensor | None = None) -> Tensor:
        """A quantity at points, where the solution is u (..., fields) or (...).

        Where it is 0/0 it takes its limit from greater states: `flux/u` on an empty road is the free speed.
        """
        if quantity.is_pointwise and u is None:
            u = self.solution(*points)
        values = self._formula_at(quantity, u, points)
        if u is not None and (undefined := values.isnan()).any():
            nudge = constants.NUDGE * undefined[..., None] * u.new_tensor(self.solution.scaling.amplitudes)
            values = self._formula_at(quantity, u + nudge.view_as(u), points)
        return values

    def _formula_at(self, quantity: Quantity, u: Tensor | None, points: Sequence[Tensor]) -> Tensor:
        given = self._variables(u, points)
        for name, term in quantity.terms.items():
            if not isinstance(term, Crossing):
                times, index = given["t"].unique(return_inverse=True)
                given[name] = self.over_domain(term, times)[index]
            elif term.kind == PASSED:
                given[name] = self.solution[term.field].passed(given["x"], given["t"])
            elif term.field in self.problem.statement.diffusions:
                given[name] = self.solution[term.field].flux(given["x"], given["t"])
            else:  # that of the state itself, so that flux/u keeps its meaning where u is nearly 0
                given[name] = self._transport(term.field, given)
        return self._evaluated(quantity.formula, given)

    def _variables(self, u: Tensor | None, points: Sequence[Tensor]) -> dict[str, Tensor]:
        """The coordinates, and the fields if they are given, by their names in formulas and of one shape."""
        stated = self.problem.statement
        fields = [] if u is None else u.unbind(-1) if len(stated.fields) > 1 else [u]
        names = (*stated.axes, "t", *stated.variables)
        return dict(zip(names, torch.broadcast_tensors(*points, *fields), strict=False))

    def _evaluated(self, function: Function, given: Mapping[str, Tensor]) -> Tensor:
        """Variables that it does not depend on need not be given."""
        if isinstance(function, Formula) and function.symbolic.name == function.tree.name in given:
            return given[function.tree.name]
        evaluate, t = function.differentiable if self.differentiable else function, given["t"]
        columns = (given.get(name, t).flatten().contiguous() for name in function.variables)
        return evaluate(*columns).reshape(t.shape)

    def _transport(self, field: str, given: Mapping[str, Tensor]) -> Tensor:
        return self._evaluated(self.problem.statement.fluxes[0][field], given)

    def over_domain(self, quantity: Quantity, t: Tensor) -> Tensor:
        """The mean of a quantity at the times t (N,). Its accuracy is a share of its own variation."""
        (lower,), (upper,) = self.problem.lower, self.problem.upper
        x = torch.linspace(lower, upper, constants.SIZING_SAMPLES, dtype=torch.float64)
        times = torch.linspace(0, self.solution.t_end, constants.SIZING_SAMPLES, dtype=torch.float64)[:, None]
        with torch.no_grad():
            spread = spread_of(self.at(quantity, x, times).nan_to_num(0, 0, 0).numpy())
        lines, batches = self._lines(quantity, 0, spread), t.split(constants.TIMES_AT_ONCE)
        return torch.cat(
            [
                lines.means(np.full(len(some), lower), np.full(len(some), upper), some.numpy())[0]
                for some in batches
            ]
        )

    def means(
        self, data: Measurements, axis: int, first: np.ndarray, last: np.ndarray
    ) -> tuple[Tensor, Tensor]:
        """Of what a file measures, over stretches of one coordinate; and the size of their jumps."""
        spread = spread_of(data.values / data.factor)
        return self._lines(self.quantity(data), axis, spread).means(first, last, data.coordinates[1 - axis])

    def _lines(self, quantity: Quantity, axis: int, spread: float) -> Lines:
        solution, field = self.solution, (quantity.fields or self.solution.fields)[0]
        own, index = solution[field], solution.fields.index(field)
        if axis:
            return Lines(
                lambda t, x: solution(x, t),
                lambda u, t, x: self.at(quantity, x, t, u=u),
                lambda u, t, x: self._transport(field, self._variables(u, (x, t))),
                lambda t, x: own.passed(x, t),
                self.tolerance,
                spread,
            )
        return Lines(
            solution,
            lambda u, x, t: self.at(quantity, x, t, u=u),
            lambda u, x, t: u.view(*x.shape, -1)[..., index],
            partial(own.integral, self.problem.lower[0]),
            self.tolerance,
            spread,
            own.scaling.amplitude,
        )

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
        values = self.at(self.quantity(data), *map(torch.from_numpy, points)).view(-1, count)
        rises = (values[:, width:] - values[:, :-width]).abs().amax(1)
        return values.mean(1), rises * (2 * rises > values.amax(1) - values.amin(1))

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
