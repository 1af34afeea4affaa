"""All that a sweep is asked for, and the solve of one of its samples."""

import math
import warnings
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch

from lsnn_lightning.errors import InputError, suggest
from lsnn_lightning.problem.problem import Problem
from lsnn_lightning.solvers.adaptive import solver_for
from lsnn_lightning.solvers.base import CannotAdvanceError, ErrorBound, SolvedBlock
from lsnn_lightning.solvers.direct import DirectSolve
from lsnn_lightning.sweeps.design import Design
from lsnn_lightning.sweeps.means import cell_means
from lsnn_lightning.training.methods import Solver

MOST_VALUES = 2**28  # of one sample, which a process holds at once: 1 GB


@dataclass(frozen=True)
class SolvedSample:
    """`values` are (times, *cells, fields). `cause` says why it is not to be used, and is empty if it is."""

    values: np.ndarray
    error: float = math.inf
    bounded: bool = False  # the error is a bound, and no estimate
    solver: str = ""
    cause: str = ""


@dataclass(frozen=True)
class Job:
    problem: Problem
    solver: Solver
    design: Design
    seed: int

    def __post_init__(self) -> None:
        """Refuse what would spoil every sample. Values that spoil only some are left to those."""
        if self.solver.trains:
            raise InputError(
                f"solver.method: `{self.solver.name}` has no bound or estimate of its own, and a sweep gives "
                "each sample one. Leave the method out."
            )
        self.problem.refuse_unknown("A sweep draws its data, as a formula in the swept parameters.")
        stated = list(self.problem.statement.definitions)
        for name, spread in self.design.parameters.items():
            key = f"sweep.parameters.{name}"
            if name not in stated:
                hint = suggest(name, stated) if stated else "Give it a value there."
                raise InputError(f"{key}: is not among problem.parameters. {hint}")
            if name in self.problem.statement.definitions.tables:
                raise InputError(
                    f"{key}: is a table, which each draw would replace. Sweep a factor beside it."
                )
            if not self.problem.uses(name):
                raise InputError(f"{key}: no formula uses this name, so it would change nothing")
            if any(self._moves_the_box({name: value}) for value in (min(spread.values), max(spread.values))):
                raise InputError(f"{key}: changes the domain or t_end, but all samples share one grid")
        if math.prod(self.shape) > MOST_VALUES:
            raise InputError(f"sweep.grid: one sample would hold more than {MOST_VALUES:,} values")
        solver_for(self.problem.law(scaled=True), self.solver.settings)

    def _moves_the_box(self, values: Mapping[str, float]) -> bool:
        with suppress(InputError):
            return self.problem.with_parameters(values).statement.box != self.problem.statement.box
        return False

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.design.grid.values(), len(self.problem.fields))

    @cached_property
    def times(self) -> np.ndarray:
        return np.linspace(0, self.problem.t_end, self.design.grid["t"])

    @cached_property
    def edges(self) -> dict[str, np.ndarray]:
        ends = zip(self.problem.axes, self.problem.lower, self.problem.upper, strict=True)
        return {axis: np.linspace(lower, upper, self.design.grid[axis] + 1) for axis, lower, upper in ends}

    def config(self, problem: dict[str, Any]) -> dict[str, Any]:
        sections = {"problem": problem, "solver": self.solver.to_dict(), "sweep": self.design.to_dict()}
        return {"seed_everything": self.seed} | sections

    def failed(self, cause: str) -> SolvedSample:
        return SolvedSample(np.full(self.shape, np.nan, np.float32), cause=cause)

    def sample(self, parameters: Mapping[str, float]) -> SolvedSample:
        """Whatever goes wrong is this sample's `cause`, and stops no other."""
        try:
            with torch.no_grad(), warnings.catch_warnings(action="ignore"):
                return self._solved(self.problem.with_parameters(parameters))
        except InputError as error:
            return self.failed(str(error))
        except Exception as error:
            return self.failed(f"{type(error).__name__}: {error}")

    def _solved(self, problem: Problem) -> SolvedSample:
        solve, stop = DirectSolve(problem, self.solver.settings), ""
        blocks: list[SolvedBlock] = []
        try:
            for block in solve.blocks():
                blocks.append(block)
        except CannotAdvanceError as error:
            stop = error.message(solve.law.scaling)
        sample = replace(self.failed(stop), solver=solve.solver.name)
        tolerance, rounding = solve.solver.tolerance_for(solve.law) or 1.0, 0.0
        for some, means in cell_means(solve.solution, self.times, list(self.edges.values()), tolerance):
            sample.values[some] = means
            lost = abs(sample.values[some] - means).reshape(-1, self.shape[-1]).mean(0)
            rounding = float(np.max([rounding, *lost / solve.law.scaling.amplitudes]))
        if stop:
            return sample
        if not rounding <= tolerance:
            return replace(
                sample, cause="its values do not keep the tolerance in float32; shift or scale them"
            )
        worst = max(block.error.value if block.error else math.inf for block in blocks)
        advice = next((block.advice for block in reversed(blocks) if block.advice), "")
        return replace(
            sample,
            error=worst,
            bounded=math.isfinite(worst) and all(isinstance(block.error, ErrorBound) for block in blocks),
            cause=advice and f"short of the tolerance of {tolerance:g}, at {worst:.1e}. {advice}",
        )
