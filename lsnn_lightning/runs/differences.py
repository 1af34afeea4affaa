"""Gradients by central differences of whole solves, two for each number in the law's tensors.

They hold for any law, where the rays of `solvers/knots/adjoint.py` need one that is smooth enough, and they
are all that the mesh and the trained knots have. The solves wait until a gradient is asked for, and then
serve every figure.
"""

import copy
import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, NoReturn

import torch
from torch import Tensor

from lsnn_lightning.autodiff import plain_torch, shaped_like
from lsnn_lightning.errors import GradientError, InputError
from lsnn_lightning.functions.held import Held
from lsnn_lightning.network.tracking import Sensitivity
from lsnn_lightning.problem.problem import Problem
from lsnn_lightning.solution import Solution
from lsnn_lightning.solvers.base import BlockSolver, CannotAdvanceError, Start
from lsnn_lightning.solvers.direct import DirectSolve
from lsnn_lightning.solvers.knots.solver import Knots
from lsnn_lightning.solvers.mesh.repeat import Lattice, RepeatedMarch, refined
from lsnn_lightning.solvers.mesh.solver import Mesh
from lsnn_lightning.solvers.trained_knots.repeat import RepeatedSlabs
from lsnn_lightning.solvers.trained_knots.solver import TrainedKnots

LOOSEST = 1e-4  # tolerance of these solves: beyond it their error is no longer small beside a step's change
# What a step should change the solution by, relative to its size and to the root of the tolerance. A longer
# one blurs the kink that a figure has where a shock passes its point, and a shorter shows the solver's error.
CHANGE = 0.1
SLAB_CHANGE = 0.2  # likewise for the trained knots, but relative to the cube root
LEAST_SIZE, LEAST_CHANGE = 1e-3, 1e-13  # of the unit of u: the size of a flat solution, and its rounding
FIRST_STEP, LONGEST_STEP = 1e-3, 0.03  # of the number
STEP_FROM_ZERO = 1e-9  # which has no scale. A step that is too short costs one solve; one too long may stall
STEP_TRIES, STEP_SLACK, LONGEST_LEAP = 12, 3.0, 1e4  # a step is kept once it is within the slack of its aim
AGREEMENT = 0.01  # of a slope: so near are those before and after, if the figure is smooth over the step
CLOSER = 0.1  # of their gap, if a shorter step has left the kink out. Slopes of 0 never agree any better
CELLS, TIMES = 64, 16  # on which the change is measured
POINTS = 4096  # or else at about so many, at each of those times
KEPT_BYTES = 5e8  # of the solutions that are kept. With more, each gradient solves again


class _UnsolvedError(GradientError):
    """The law has no solution with one of its numbers moved."""


class Pair(NamedTuple):
    """The steps `back` and `on` of the number at a `place` in a tensor. One is 0 if it has no solution."""

    held: Held
    place: int
    back: float
    on: float


@dataclass
class _Solves:
    """What has been worked out, which the fields of a system share. `kept` is by tensor, place and step."""

    lock: Any = field(default_factory=threading.RLock)
    solver: BlockSolver | None = None
    pairs: list[Pair] = field(default_factory=list)
    kept: dict[tuple[Held, int, float] | None, Solution] = field(default_factory=dict)


class Differences(Sensitivity):
    """A solution's gradients from its figures a step h back and on, for each number that is `held`.

    The step h must change the solution by far more than the solver's error, and yet move no shock far. So it
    is found by trial for each number, and the solutions are kept.
    """

    has_jumps = True  # of its values, at shocks
    loosest = LOOSEST  # tolerance that sets the length of a step
    longest = LONGEST_STEP  # of the number, unless the change is then within `clear` times the solver's error
    clear = 1.0
    shorter: tuple[float, ...] = (1 / 16,) * 3  # each further step, as a share of the last
    skew = 0.7  # the step back over that on. Equal ones would agree for a shock in a short window's middle

    def __init__(self, problem: Problem, solution: Solution, tolerance: float, held: list[Held]) -> None:
        self.held, self._stated, self._scaling = held, problem.statement, solution.scaling
        self._t_end, self.tolerance = solution.t_end, tolerance
        self._solved_for, self._fields = self._fingerprints(), solution.fields
        self._room = KEPT_BYTES / sum(each.nbytes for each in solution.buffers())
        self._solves, self._flow_sides = _Solves(), len(solution.blocks[-1].queues)

    def of_field(self, name: str) -> "Differences":
        view = copy.copy(self)
        view._fields = (name,)
        return view

    def values(self, *points: Tensor) -> Tensor:
        z = self._in_users_units(*points)
        each = [self._figure(name, lambda solution: solution(*z), z, self.has_jumps) for name in self._fields]
        return torch.stack(each, 1).squeeze(1)

    def integral(self, a: Tensor, b: Tensor, t: Tensor) -> Tensor:
        z = self._in_users_units(a, b, t)
        return self._figure(self._fields[0], lambda solution: solution.integral(*z), z)

    def passed(self, x: Tensor, t: Tensor) -> Tensor:
        z = self._in_users_units(x, t)
        return self._figure(self._fields[0], lambda solution: solution.passed(*z), z)

    def flux(self, x: Tensor, t: Tensor) -> Tensor:
        z = self._in_users_units(x, t)
        return self._figure(self._fields[0], lambda solution: solution.flux(*z), z, self.has_jumps)

    def waiting(self, t: Tensor) -> Tensor:
        z = self._in_users_units(t)

        def at(side: int) -> Tensor:
            return self._figure(self._fields[0], lambda solution: solution.waiting(*z)[:, side], z)

        return torch.stack([at(side) for side in range(self._flow_sides)], 1)

    def shifts(self, x: Tensor, t: Tensor) -> Tensor:
        x, t = z = self._in_users_units(x, t)

        def nearest(solution: Solution) -> Tensor:
            places = torch.cat([solution.shocks(t[0]).place, x.new_tensor([torch.inf])])
            return places[(places - x[:, None]).abs().argmin(1)]

        return self._figure(self._fields[0], nearest, z, jumps=True)

    def _in_users_units(self, *points: Tensor) -> list[Tensor]:
        """Places along x, or one along each axis, and then a time."""
        origin, length, box = self._scaling.origin, self._scaling.length, self._stated.box
        axes = [i % (len(box) - 1) for i in range(len(points) - 1)]
        places = [(origin[i] + length[i] * x).clamp(*box[i]) for i, x in zip(axes, points, strict=False)]
        return [*places, (length[-1] * points[-1]).clamp(0, self._t_end)]

    def _figure(
        self, name: str, read: Callable[[Solution], Tensor], points: list[Tensor], jumps: bool = False
    ) -> Tensor:
        copies = [each.copy for each in self.held]

        def gradients(weights: Tensor) -> list[Tensor]:
            pairs, here = self._stepped(), read(self._at()[name])
            sums = [self._slopes(lambda at: read(at[name]), here, pair, jumps) @ weights for pair in pairs]
            return list(map(Tensor.to, shaped_like(torch.stack(sums), copies), copies))

        return _Deferred.apply(gradients, len(points[0]), *copies)

    def _slopes(self, read: Callable[[Solution], Tensor], here: Tensor, pair: Pair, jumps: bool) -> Tensor:
        """Those of some figures (N,) by one number.

        Where a figure's slopes before and after differ, a shock or a kink has passed its point within the
        step. It then takes shorter steps until they agree, and keeps any that brings them much closer. A
        figure that `jumps` has the slope of the other side instead, unless they do agree.
        """

        def sides(pair: Pair) -> tuple[Tensor, Tensor, Tensor]:
            """The slopes before and after, and that of the parabola through all three points."""
            held, index, back, on = pair
            before, after = ((read(self._at(held, index, step)) - here) / step for step in (-back, on))
            return before, after, (before * on + after * back) / (back + on)

        if not (pair.back and pair.on):
            return (read(self._at(pair.held, pair.place, step := pair.on or -pair.back)) - here) / step
        before, after, slopes = sides(pair)
        gap = (after - before).abs()
        is_open = gap > AGREEMENT * slopes.abs() + LEAST_CHANGE * here.abs().max() / pair.on
        if jumps:
            gentler = torch.where(before.abs() < after.abs(), before, after)
            slopes = torch.where((slopes - gentler).abs() < gentler.abs(), slopes, gentler)
        for share in self.shorter:
            if not is_open.any():
                break
            pair = pair._replace(
                back=self._taken(pair.held, pair.place, -share * pair.back),
                on=self._taken(pair.held, pair.place, share * pair.on),
            )
            if not (pair.back and pair.on):
                break
            before, after, closer = sides(pair)
            # The solver's error grows as the step shrinks, and would else pass for a slope now and then.
            left = (after - before).abs()
            agrees = left <= gap.minimum(AGREEMENT * closer.abs())
            is_better = is_open & (agrees if jumps else agrees | (left <= CLOSER * gap))
            slopes, gap = torch.where(is_better, closer, slopes), torch.where(is_better, left, gap)
            is_open = is_open & ~agrees
        return slopes

    def _stepped(self) -> list[Pair]:
        with self._solves.lock, plain_torch():
            if not self._solves.pairs:
                self._check_unchanged()
                here = self._samples(self._at())
                numbers = ((each, index) for each in self.held for index in range(each.copy.numel()))
                self._solves.pairs = [self._pair(here, *number) for number in numbers]
            return self._solves.pairs

    def _pair(self, here: Tensor, held: Held, index: int) -> Pair:
        """The step is fitted to its effect, since a number's size need not say what a small change is."""
        own, error = abs(held.copy.detach().flatten()[index].item()), min(self.tolerance, LOOSEST)
        sizes = (here - here.median(1, keepdim=True).values).abs().mean(1).clamp(min=LEAST_SIZE)
        wanted = self._change()

        step = max(FIRST_STEP, wanted) * own or STEP_FROM_ZERO
        for _ in range(STEP_TRIES):
            on = self._taken(held, index, tried := step)
            back = 0.0 if on else self._taken(held, index, -step)
            changes = (self._samples(self._at(held, index, on or -back)) - here).abs().mean(1)
            if not (on or back):
                step /= STEP_SLACK**2
            elif changes.max() > LEAST_CHANGE:
                # Past a small share of the number, a step grows only until it stands out from the error.
                change = float((changes / sizes).max())
                longest = max(self.longest * own / step, self.clear * error / change)
                step *= min(wanted / change, longest, LONGEST_LEAP)
            elif FIRST_STEP * own < STEP_FROM_ZERO:
                step = min(step * LONGEST_LEAP, FIRST_STEP)
            if (on or back) and 1 / STEP_SLACK < step / tried < STEP_SLACK:
                break
        if not (on or back):
            raise GradientError(f"problem: has no solution on either side of {own:g}, and so no gradient")
        return Pair(held, index, self._taken(held, index, -self.skew * tried) if on else back, on)

    def _taken(self, held: Held, index: int, step: float) -> float:
        """A step's length in the tensor's precision, or 0 if it has no solution."""
        number = held.copy.detach().flatten()[index]
        try:
            self._at(held, index, step := (number + step).item() - number.item())
        except _UnsolvedError:
            return 0.0
        return abs(step)

    def _at(self, held: Held | None = None, index: int = 0, step: float = 0.0) -> Solution:
        """The solution with one number moved by a step, and the run's values for the others."""
        solves, key = self._solves, (held, index, step) if held and step else None
        with solves.lock, plain_torch():
            if key in solves.kept:
                return solves.kept[key]
            if solves.pairs:  # a later gradient needs it
                self._check_unchanged()
            try:
                solves.solver = solves.solver or self._solver()
                solve = DirectSolve(self._problem(held, index, step), solves.solver)
                list(solve.blocks())
            except (InputError, CannotAdvanceError) as error:
                cause = error.args[0]
                raise _UnsolvedError(f"problem: a solve for its gradients has failed: {cause}") from error
            if len(solves.kept) >= max(self._room, 2):
                solves.kept.popitem()  # the latest, since they are asked for in the same order each time
            return solves.kept.setdefault(key, solve.solution)

    def _problem(self, held: Held | None = None, index: int = 0, step: float = 0.0) -> Problem:
        stated = self._stated
        fixed = {id(each.given): each.copy.detach() for each in stated.held()}
        if held:
            values = fixed[id(held.given)] = held.copy.detach().clone(memory_format=torch.contiguous_format)
            values.view(-1)[index] += step
        box = {"domain": dict(zip(stated.axes, stated.box, strict=False)), "t_end": self._t_end}
        return Problem(**stated.at(fixed) | box)

    def _change(self) -> float:
        """What a step should change the solution by, relative to its size."""
        return CHANGE * min(self.tolerance, self.loosest) ** 0.5

    def _solver(self) -> BlockSolver:
        return Knots(min(self.tolerance, LOOSEST))

    def _samples(self, solution: Solution) -> Tensor:
        """(fields, N), each in its unit. Means over cells feel a shock move."""
        edges = torch.linspace(*self._stated.box[0], CELLS + 1, dtype=torch.float64)
        times = torch.linspace(0, self._t_end, TIMES + 1, dtype=torch.float64)[:, None]
        masses = torch.stack(
            [solution[name].integral(edges[:-1], edges[1:], times) for name in solution.fields]
        )
        return (masses / edges.diff()).flatten(1) / edges.new_tensor(self._scaling.amplitudes)[:, None]

    def _check_unchanged(self) -> None:
        for key, now in self._fingerprints().items():
            if now != self._solved_for[key]:
                raise GradientError(f"{key}: has changed since the solve. Solve again for its gradients.")

    def _fingerprints(self) -> dict[str, str]:
        units = zip(self._scaling.offsets, self._scaling.amplitudes, strict=True)
        states = [end for offset, amplitude in units for end in (offset, offset + amplitude)]
        return self._stated.fingerprints(self._t_end, states)


class MeshDifferences(Differences):
    """Those of marches on the cells and steps of the run's last level, so that their errors cancel.

    The run is refined once more to find that level, since it may have been resumed or handed over.
    """

    has_jumps = False  # a shock is a steep slope, whose motion its values feel
    loosest = 1e-2  # a step then moves a shock by some cells, which evens out the ripples that it sheds
    shorter, skew = (), 1.0

    def shifts(self, x: Tensor, t: Tensor) -> NoReturn:
        raise GradientError("shocks: the mesh solver has finished this run, and does not track their places.")

    def _solver(self) -> BlockSolver:
        refinement = refined(self._problem().law(scaled=True), self.tolerance, lambda done, state=None: None)
        return RepeatedMarch(lattice=Lattice.of(refinement))

    def _samples(self, solution: Solution) -> Tensor:
        box = self._stated.box[:-1]
        count = round(POINTS ** (1 / len(box)))
        lines = [torch.linspace(*ends, count, dtype=torch.float64) for ends in box]
        times = torch.linspace(0, self._t_end, TIMES + 1, dtype=torch.float64)
        values = solution(*torch.meshgrid(*lines, times, indexing="ij")).reshape(-1, len(solution.fields))
        return (values / values.new_tensor(self._scaling.amplitudes)).T


class SlabDifferences(Differences):
    """Those of marches by the trained knots, all as fine as the last one that this law needs.

    Each march chooses its own knots and slabs, so that two differ by a good part of their error, however near
    their laws are. A step must therefore be longer than for the knots, whose error is far below their bound.
    """

    longest, clear = 0.1, 30.0
    shorter, skew = (), 1.0

    def _change(self) -> float:
        """The noise falls as error / change, and a central difference errs as change²."""
        return SLAB_CHANGE * min(self.tolerance, LOOSEST) ** (1 / 3)

    def shifts(self, x: Tensor, t: Tensor) -> NoReturn:
        raise GradientError(
            "shocks: the trained knots have finished this run, and do not track their places."
        )

    def _solver(self) -> BlockSolver:
        solver, law = TrainedKnots(min(self.tolerance, LOOSEST)), self._problem().law(scaled=True)
        level = solver.refinement(law, Start(), lambda done, state=None: None).level
        return RepeatedSlabs(solver.tolerance, fineness=level.fineness) if level else solver


BY_METHOD = {Knots.name: Differences, Mesh.name: MeshDifferences, TrainedKnots.name: SlabDifferences}


class _Deferred(torch.autograd.Function):
    """Zeros whose gradients a function gives."""

    @staticmethod
    def forward(ctx: Any, gradients: Callable[[Tensor], list[Tensor]], count: int, *leaves: Tensor) -> Tensor:
        ctx.gradients = gradients
        return torch.zeros(count, dtype=torch.float64)

    @staticmethod
    def backward(ctx: Any, weights: Tensor) -> tuple[Tensor | None, ...]:  # type: ignore[override]
        return None, None, *ctx.gradients(weights)
