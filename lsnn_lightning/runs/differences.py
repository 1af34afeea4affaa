"""Gradients by central differences of whole solves, two for each number in the law's tensors.

They hold for any law, where the rays of `solvers/knots/adjoint.py` need one that is smooth enough. The solves
wait until a gradient is asked for, and then serve every figure of the solution.
"""

import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lsnn_lightning.autodiff import plain_torch, shaped_like
from lsnn_lightning.errors import GradientError, InputError
from lsnn_lightning.functions.held import Held
from lsnn_lightning.network.tracking import Sensitivity
from lsnn_lightning.problem.problem import Problem
from lsnn_lightning.solution import Solution
from lsnn_lightning.solvers.base import CannotAdvanceError, SolverSettings
from lsnn_lightning.solvers.direct import DirectSolve

LOOSEST = 1e-4  # tolerance of these solves: beyond it their error is no longer small beside a step's change
# What a step should change the solution by, relative to its size and to the root of the tolerance. A longer
# one blurs the kink that a figure has where a shock passes its point, and a shorter shows the solver's error.
CHANGE = 0.1
LEAST_SIZE, LEAST_CHANGE = 1e-3, 1e-13  # of the unit of u: the size of a flat solution, and its rounding
FIRST_STEP, LONGEST_STEP = 1e-3, 0.03  # of the number
STEP_FROM_ZERO = 1e-9  # which has no scale. A step that is too short costs one solve; one too long may stall
STEP_TRIES, STEP_SLACK, LONGEST_LEAP = 12, 3.0, 1e4  # a step is kept once it is within the slack of its aim
CELLS, TIMES = 64, 16  # on which the change is measured


class Pair(NamedTuple):
    """The solutions with one number less by `back` and more by `on`. Either is 0 if that has no solution."""

    behind: Solution
    ahead: Solution
    back: float
    on: float


class Differences(Sensitivity):
    """A solution's gradients as (figure at θ + h − figure at θ − h) / 2h, for each number θ that is `held`.

    The step h must change the solution by far more than the solver's error, and yet move no shock far. So it
    is found by trial for each number, and the pair of solutions is kept.
    """

    def __init__(self, problem: Problem, solution: Solution, tolerance: float, held: list[Held]) -> None:
        self.held, self._stated, self._scaling = held, problem.statement, solution.scaling
        self._t_end, self.tolerance = solution.t_end, min(tolerance, LOOSEST)
        self._solved_for = self._fingerprints()
        self._lock = threading.Lock()
        self._solutions: tuple[Solution, list[Pair]] | None = None

    def values(self, x: Tensor, t: Tensor) -> Tensor:
        x, t = self._in_users_units(x, t)
        return self._figure(lambda solution: solution(x, t), len(t), jumps=True)

    def integral(self, a: Tensor, b: Tensor, t: Tensor) -> Tensor:
        a, b, t = self._in_users_units(a, b, t)
        return self._figure(lambda solution: solution.integral(a, b, t), len(t))

    def passed(self, x: Tensor, t: Tensor) -> Tensor:
        x, t = self._in_users_units(x, t)
        return self._figure(lambda solution: solution.passed(x, t), len(t))

    def shifts(self, x: Tensor, t: Tensor) -> Tensor:
        x, t = self._in_users_units(x, t)

        def nearest(solution: Solution) -> Tensor:
            places = torch.cat([solution.shocks(t[0]).place, x.new_tensor([torch.inf])])
            return places[(places - x[:, None]).abs().argmin(1)]

        return self._figure(nearest, len(t), jumps=True)

    def _in_users_units(self, *points: Tensor) -> list[Tensor]:
        (lower, upper), (length, duration) = self._stated.box[0], self._scaling.length
        places = [(self._scaling.origin[0] + length * x).clamp(lower, upper) for x in points[:-1]]
        return [*places, (duration * points[-1]).clamp(0, self._t_end)]

    def _figure(self, read: Callable[[Solution], Tensor], count: int, jumps: bool = False) -> Tensor:
        """One that `jumps` within a step, as a shock passes its point, has the slope of the other side."""

        copies = [each.copy for each in self.held]

        def gradients(weights: Tensor) -> list[Tensor]:
            centre, pairs = self._solved()
            here, sums = read(centre), []
            for behind, ahead, back, on in pairs:
                before, after = here - read(behind), read(ahead) - here
                slopes = (before + after) / (back + on)
                if jumps and back and on:
                    gentler = torch.where(before.abs() < after.abs(), before / back, after / on)
                    slopes = torch.where((slopes - gentler).abs() < gentler.abs(), slopes, gentler)
                sums.append(slopes @ weights)
            return list(map(Tensor.to, shaped_like(torch.stack(sums), copies), copies))

        return _Deferred.apply(gradients, count, *copies)

    def _solved(self) -> tuple[Solution, list[Pair]]:
        with self._lock, plain_torch():
            if self._solutions is None:
                for key, now in self._fingerprints().items():
                    if now != self._solved_for[key]:
                        raise GradientError(
                            f"{key}: has changed since the solve. Solve again for its gradients."
                        )
                centre = self._solve(self.held[0], self.held[0].copy.detach())
                numbers = ((each, index) for each in self.held for index in range(each.copy.numel()))
                self._solutions = centre, [self._pair(centre, *number) for number in numbers]
            return self._solutions

    def _pair(self, centre: Solution, held: Held, index: int) -> Pair:
        """The step is fitted to its effect, since a number's size need not say what a small change is."""
        numbers, here, unit = held.copy.detach(), self._means(centre), self._scaling.amplitude
        size = max(float((here - here.median()).abs().mean()), LEAST_SIZE * unit)
        own, wanted = abs(numbers.flatten()[index].item()), CHANGE * self.tolerance**0.5 * size

        def moved(step: float) -> tuple[Solution, float]:
            values = numbers.clone(memory_format=torch.contiguous_format)
            values.view(-1)[index] += step
            try:
                return self._solve(held, values), abs((values - numbers).sum().item())
            except GradientError:
                return centre, 0.0

        step = FIRST_STEP * own or STEP_FROM_ZERO
        for _ in range(STEP_TRIES):
            ahead, on = moved(tried := step)
            behind, back = (centre, 0.0) if on else moved(-step)
            change = float((self._means(ahead if on else behind) - here).abs().mean())
            if not (on or back):
                step /= STEP_SLACK**2
            elif change > LEAST_CHANGE * unit:
                # Past a small share of the number, a step grows only until it stands out from the error.
                longest = max(LONGEST_STEP * own / step, self.tolerance * size / change)
                step *= min(wanted / change, longest, LONGEST_LEAP)
            elif FIRST_STEP * own < STEP_FROM_ZERO:
                step = min(step * LONGEST_LEAP, FIRST_STEP)
            if (on or back) and 1 / STEP_SLACK < step / tried < STEP_SLACK:
                break
        if not (on or back):
            raise GradientError(f"problem: has no solution on either side of {own:g}, and so no gradient")
        if on:
            behind, back = moved(-tried)
        return Pair(behind, ahead, back, on)

    def _solve(self, held: Held, values: Tensor) -> Solution:
        """With these values for one tensor, and those of the run for the others."""
        fixed = {id(each.given): each.copy.detach() for each in self._stated.held()}
        fixed[id(held.given)] = values
        box = {"domain": {"x": self._stated.box[0]}, "t_end": self._t_end}
        try:
            solve = DirectSolve(Problem(**self._stated.at(fixed) | box), SolverSettings(self.tolerance))
            list(solve.blocks())
        except (InputError, CannotAdvanceError) as error:
            raise GradientError(f"problem: a solve for its gradients has failed: {error.args[0]}") from error
        return solve.solution

    def _means(self, solution: Solution) -> Tensor:
        edges = torch.linspace(*self._stated.box[0], CELLS + 1, dtype=torch.float64)
        times = torch.linspace(0, self._t_end, TIMES + 1, dtype=torch.float64)[:, None]
        return solution.integral(edges[:-1], edges[1:], times) / edges.diff()

    def _fingerprints(self) -> dict[str, str]:
        states = [self._scaling.offset, self._scaling.offset + self._scaling.amplitude]
        return self._stated.fingerprints(self._t_end, states)


class _Deferred(torch.autograd.Function):
    """Zeros whose gradients a function gives."""

    @staticmethod
    def forward(ctx: Any, gradients: Callable[[Tensor], list[Tensor]], count: int, *leaves: Tensor) -> Tensor:
        ctx.gradients = gradients
        return torch.zeros(count, dtype=torch.float64)

    @staticmethod
    def backward(ctx: Any, weights: Tensor) -> tuple[Tensor | None, ...]:  # type: ignore[override]
        return None, None, *ctx.gradients(weights)
