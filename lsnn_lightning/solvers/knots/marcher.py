"""A run at one allowance, block after block, with its bound: a coarse solve, or the run itself."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch

from lsnn_lightning.equations.queues import flow_sides
from lsnn_lightning.solvers.knots import constants
from lsnn_lightning.solvers.knots.binding import BULGE, LEFT, RIGHT, Halt, Kernel, Marched, MarchError, X
from lsnn_lightning.solvers.knots.bound import ErrorBudget, Propagation
from lsnn_lightning.solvers.knots.cubics import PLACE, SOURCE, START, VALUE, cubic, phase
from lsnn_lightning.solvers.knots.hidden import Hidden
from lsnn_lightning.solvers.knots.initial_guess import distance, initial_data, with_edges
from lsnn_lightning.solvers.knots.kernel import lib
from lsnn_lightning.solvers.knots.network import KnotNetwork
from lsnn_lightning.solvers.knots.variations import has_gradient
from lsnn_lightning.solvers.leaving import can_leave, first_exit


@dataclass(frozen=True)
class Snapshot:
    """The knots at one time, between two blocks, with all else that the march needs to go on from there."""

    time: float
    knots: np.ndarray
    budget: ErrorBudget
    reached: tuple[float, float]  # the least and greatest value so far
    size: float = 0.0  # the greatest ∫ |v − median v| dx so far
    spread: float = 0.0  # the greatest range of v at one time
    cells: int = 0
    mass: float | None = None  # what it should be, if the upper side sets its flux and the run has begun
    doubts: tuple[float, float] = (0.0, 0.0)  # as `Marched` has them
    waiting: tuple[float, float] = (0.0, 0.0)  # likewise


@dataclass(frozen=True)
class MarchedBlock:
    """A block, with the bound and the solution's size throughout each of some equal parts of it."""

    marched: Marched
    snapshot: Snapshot  # at its end
    bounds: np.ndarray
    sizes: np.ndarray
    period: float = 0.0  # after which the march repeats, in a steady state
    held: tuple[float, float] | None = None  # as `KnotNetwork` takes it

    def network(self, periodic: bool) -> KnotNetwork:
        march = self.marched
        arrays = (march.paths, march.sides, march.spans, march.flows, self.bounds)
        return KnotNetwork.of(*arrays, march.start, self.snapshot.time, self.period, periodic, self.held)

    def knots_at(self, t: float) -> np.ndarray:
        """The columns `X`, `LEFT` and `RIGHT` of the knots just before a time of this block."""
        march = self.marched
        t = march.start + (t - march.start) % self.period if self.period else t
        t = min(max(t, math.nextafter(march.start, math.inf)), march.end)
        paths = march.paths[march.sides[(march.spans[:, 0] < t) & (t <= march.spans[:, 1])]].T
        x, u = (cubic(paths, column, phase(paths, t)) for column in (PLACE, VALUE))
        return np.stack([np.append(x[0], x[1, -1]), np.append(u[0, 0], u[1]), np.append(u[0], u[1, -1])], 1)

    @np.errstate(over="ignore")  # a bound that a source has blown up
    def ratio(self, least_size: float) -> float:
        """The greatest bound over size."""
        return float((self.bounds / np.maximum(self.sizes, least_size)).max())


class Fineness(NamedTuple):
    """A strip may gather the `allowance` times the solution's size, taken as at least `least_size`."""

    allowance: float
    least_size: float

    @property
    def run_error(self) -> float:
        """About what all the strips of a run err by together."""
        return self.allowance**constants.ORDER * self.least_size / constants.EARLY_SIZE


class Marcher:
    """Marches the knots of one law through time, block after block, and keeps the bound on their error.

    The C kernel moves the knots, and reports the L1 error that it has added in each short part (a *bin*) of
    a block. By L1 contraction an error does not grow after it is made, unless a source amplifies it. So the
    bound at a time is the sum of the initial fit's error and of all that has been added since, each weighed
    by what the source has made of it, less what the flow has swept out of the domain.

    It holds no state of a run: each block starts from a `Snapshot` and ends in one. So one marcher serves
    the coarse solves and the run itself, and a run resumes from a saved snapshot.
    """

    def __init__(self, kernel: Kernel) -> None:
        self.kernel, self.propagation, self.hidden = kernel, Propagation(kernel), Hidden(kernel)
        tree, scaling = kernel.law.initial.stated.tree(), kernel.law.scaling
        units = scaling.length[0], scaling.offset, scaling.amplitude
        self.data = initial_data(tree, kernel.examiner.axes["x"], *units)
        # Rays would have to go through every period of a steady state, so such a law gets none.
        self.differentiable = has_gradient(kernel.law) and not flow_sides(kernel.law)

    def start(self, fineness: Fineness) -> Snapshot:
        x, left, right, error = self.data.fit(fineness.allowance * max(self.data.size, fineness.least_size))
        knots = with_edges(self.kernel, self.kernel.to_unit("x", x), left, right)
        return self.snapshot(0.0, knots, error + self.hidden.initial)

    def snapshot(self, time: float, knots: np.ndarray, error: float) -> Snapshot:
        values = knots[:, [LEFT, RIGHT]]
        return Snapshot(time, knots, ErrorBudget.of(time, error), (float(values.min()), float(values.max())))

    def blocks(
        self,
        snapshot: Snapshot | None,
        fineness: Fineness,
        stops: list[float],
        watch: Callable[[], None] | None = None,
    ) -> Iterator[MarchedBlock]:
        """The blocks from a snapshot, or from the data, to the last of some times. A block ends at each."""
        snapshot = snapshot or self.start(fineness)
        for stop in stops:
            while snapshot.time < stop:
                yield (block := self.block(snapshot, fineness, stop, watch))
                snapshot = block.snapshot

    def block(
        self, snapshot: Snapshot, fineness: Fineness, stop: float, watch: Callable[[], None] | None = None
    ) -> MarchedBlock:
        """The next block. If it ends where it began under a law that stays so, it repeats until `stop`."""
        (low, high), least = snapshot.reached, fineness.least_size
        if self.propagation.rates(np.array([snapshot.time, stop]), snapshot.reached)[0] > 0:
            least *= max(1, high - low)  # a blow-up outgrows it, but a tall, thin queue does not
        leak = fineness.run_error * constants.LEAK / self.kernel.law.t_end
        so_far = max(snapshot.size, least), snapshot.reached, snapshot.doubts, snapshot.waiting
        scale = (fineness.allowance, *so_far, leak)
        marched = self.kernel.march(snapshot.knots, snapshot.time, stop, *scale, watch=watch)
        self._check_range(marched, fineness.allowance)
        count = math.ceil((stop - marched.start) / (marched.end - marched.start))
        if not self.differentiable and self._is_steady(snapshot, marched, stop, count):
            end = marched.start + (stop - marched.start) / count
            once = self.kernel.march(snapshot.knots, snapshot.time, end, *scale, whole=True, watch=watch)
            if once.end == end and _queues_last(once):
                return self._held(snapshot, self._repeated(snapshot, once, count, stop))
        return self._held(snapshot, self._booked(snapshot, marched))

    def _check_range(self, marched: Marched, allowance: float) -> None:
        """A value errs by less than the root of the allowance, and far less on a characteristic."""
        law = self.kernel.law
        if not can_leave(law):
            return
        low, high = self.kernel.to_unit("u", [end.u for end in law.scalar.ends])
        slack = allowance * min(1, high - low)
        start, reach = marched.paths[:, VALUE], np.abs(marched.paths[:, VALUE + 1 : SOURCE]).sum(1)
        near = ((start - reach < low - slack) | (start + reach > high + slack))[marched.sides]
        paths, spans = marched.paths[marched.sides[near]].T[..., None], marched.spans[near.nonzero()[0]]
        t = spans[:, :1] + np.diff(spans) * np.linspace(0, 1, constants.PATH_LOOKS)
        x, u = (cubic(paths, column, phase(paths, t)).ravel() for column in (PLACE, VALUE))
        z = torch.from_numpy(np.stack([x.clip(law.lower[0], law.upper[0]), t.ravel()], 1))
        if error := first_exit(law, torch.from_numpy(u), z, slack, sure=allowance**0.5):
            raise MarchError(Halt.NOT_FINITE, 0.0, 0.0, error.time, error.failure)

    def _held(self, before: Snapshot, block: MarchedBlock) -> MarchedBlock:
        """With a wall or a flow at the upper end, the mass that the march has lost is put back, at a charge.

        What passes the lower end is exact in any case, and a source that depends on u has no mass to keep.
        """
        law, march = self.kernel.law, block.marched
        if not law.sides[0][1].sets_flux or "u" in self.kernel.examiner.source.names:
            return block
        knots = before.knots
        own = np.diff(knots[:, X]) @ (knots[:-1, RIGHT] + knots[1:, LEFT]) / 2
        mass = float(own if before.mass is None else before.mass)
        block = replace(block, held=(mass, float(march.reached[0])))
        network = block.network(False)
        t = torch.from_numpy(np.linspace(march.start, block.snapshot.time, len(block.bounds) + 1))
        missing = network.missing(t)[0].detach().abs().numpy()
        between = march.charges.sum() if block.period else march.charges
        supplied = network.gained(t[-1:]).item()
        bounds = block.bounds + np.maximum(missing[:-1], missing[1:]) + between
        return replace(block, snapshot=replace(block.snapshot, mass=mass + supplied), bounds=bounds)

    def _booked(self, snapshot: Snapshot, marched: Marched) -> MarchedBlock:
        """The block with its bound: the budget takes in what the march has charged, and what is hidden."""
        edges = np.linspace(marched.start, marched.end, len(marched.charges) + 1)
        charges = marched.charges + self.hidden.charges(edges, marched.reached)
        charges += self.rounding(marched) * _risen(marched, edges)
        rates, stay = self.propagation.rates(edges, marched.reached), self.propagation.stay(marched.reached)
        bounds, budget = snapshot.budget.after(edges, charges, rates, stay)
        times, sizes, spreads = marched.sizes.T
        sizes = np.maximum.accumulate(np.maximum(sizes, snapshot.size))
        spread, cells = max(snapshot.spread, float(spreads.max())), snapshot.cells + len(marched.spans)
        so_far = marched.reached, float(sizes[-1]), spread, cells
        after = Snapshot(
            marched.end, marched.knots, budget, *so_far, doubts=marched.doubts, waiting=marched.waiting
        )
        sizes = sizes[np.searchsorted(times, edges[:-1], "right") - 1]
        return MarchedBlock(marched, after, bounds + marched.standing, sizes)

    def rounding(self, marched: Marched) -> float:
        """What the last digits of places, times and values can add."""
        scaling, values = self.kernel.law.scaling, marched.knots[:, [LEFT, RIGHT]].ravel()
        variation = max(np.abs(np.diff(values)).sum(), marched.reached[1] - marched.reached[0])
        far = abs(scaling.origin[0]) / scaling.length[0] + abs(scaling.offset) / scaling.amplitude
        return constants.ROUNDING * (1 + far + marched.end) * float(variation)

    def _is_steady(self, snapshot: Snapshot, marched: Marched, stop: float, count: int) -> bool:
        """Whether the jump back is about the block's own error, and the blocks to be saved outweigh it."""
        if count <= constants.REPEATS or marched.drift > constants.ROUNDING or not _queues_last(marched):
            return False
        if np.ptp(marched.reached) > lib.RANGE_GROWTH * max(1, np.ptp(snapshot.reached)):
            return False  # new states have cut the block short, before they could spread
        jump, added = _jump(snapshot, marched), marched.charges.sum()
        if jump > constants.STEADY * (added + 2 * marched.standing.max()):
            return False
        if count <= constants.REPEATS * jump / (constants.STEADY * added + 1e-300):
            return False
        kernel = self.kernel
        later = kernel.examiner.axes["t"].between(*kernel.from_unit("t", [marched.start, stop]))
        changing = [program.tree for program in kernel.programs if "t" in program.tree.names]
        return self.propagation.rates(np.array([marched.start, stop]), marched.reached)[0] <= 0 and not any(
            len(kernel.examiner.breaks(later, tree)) or "t" in later.branch(tree).names for tree in changing
        )

    def _repeated(self, snapshot: Snapshot, once: Marched, count: int, stop: float) -> MarchedBlock:
        """Each period adds its own errors and its jump back to the start. Earlier ones decay or leave."""
        jump_back = ErrorBudget.of(snapshot.time, _jump(snapshot, once))
        own = self._booked(replace(snapshot, budget=jump_back), once)
        period, stay = once.end - once.start, self.propagation.stay(once.reached)
        rate = float(self.propagation.rates(np.array([once.start, stop]), once.reached)[0])
        alive = min(np.ceil(stay / period), -1 / math.expm1(rate * period) if rate < 0 else math.inf)
        edges = np.linspace(0, count, constants.FEWEST_BINS + 1)
        earlier = snapshot.budget.total * np.exp(rate * period * edges[:-1]) * (period * edges[:-1] <= stay)
        periods = np.minimum(np.ceil(edges[1:]) - 1, alive)  # whose errors still count in each bin
        queues, waiting, ripples = zip(
            *(_repeated_queue(each, count, stop) for each in once.queues), strict=True
        )
        bounds = earlier + own.bounds.max() + own.snapshot.budget.total * periods + sum(ripples)
        budget, once = ErrorBudget.of(stop, float(bounds[-1])), replace(once, queues=list(queues))
        after = replace(own.snapshot, time=stop, budget=budget, waiting=waiting)
        sizes = np.where(edges[:-1] < 1, own.sizes[0], own.sizes[-1])
        return MarchedBlock(once, after, bounds, sizes, period)


def _queues_last(marched: Marched) -> bool:
    """Whether each queue is either absent, or is there throughout and has not shrunk, and so can repeat."""
    return all(
        (table[0, 0], table[-1, 1]) == (marched.start, marched.end)
        and table[:, 2].all()
        and table[:, 3:].sum() >= 0
        and np.array_equal(table[1:, 0], table[:-1, 1])
        for table in marched.queues
        if len(table)
    )


def _repeated_queue(table: np.ndarray, count: int, stop: float) -> tuple[np.ndarray, float, float]:
    """A table that grows steadily through all the periods, its last amount, and how far it may be off."""
    if not len(table):
        return table, 0.0, 0.0
    (start, _, first), growth = table[0, :3], table[:, 3:].sum()
    straight = first + growth * (table[:, 0] - start) / (table[-1, 1] - start)
    ripple = np.abs(table[:, 2] - straight).max() + np.abs(table[:, 4:]).sum(1).max()
    return np.array([[start, stop, first, count * growth, 0, 0]]), first + count * growth, ripple


def _risen(marched: Marched, edges: np.ndarray) -> np.ndarray:
    """The share of the greatest value that each bin adds, since a queue is not rounded before it forms."""
    heights, bins = np.ones(len(edges) - 1), np.searchsorted(edges[1:-1], marched.paths[:, START])
    np.maximum.at(heights, bins, np.abs(marched.paths[:, VALUE]))
    return np.diff(np.maximum.accumulate(heights), prepend=0) / heights.max()


def _jump(snapshot: Snapshot, marched: Marched) -> float:
    """What going back from the end of a block to its start adds to the error."""
    bulges = np.abs(snapshot.knots[:, BULGE]).sum() + np.abs(marched.knots[:, BULGE]).sum()
    return distance(snapshot.knots, marched.knots) + 2 * float(bulges) / 3
