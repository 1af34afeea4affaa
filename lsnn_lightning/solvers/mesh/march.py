"""One level's march through the whole run."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from lsnn_lightning.solvers.base import CannotAdvanceError
from lsnn_lightning.solvers.features import INSET
from lsnn_lightning.solvers.leaving import STRAY, can_leave, first_exit
from lsnn_lightning.solvers.mesh import constants
from lsnn_lightning.solvers.mesh.cells import MeshCells
from lsnn_lightning.solvers.mesh.history import Kept
from lsnn_lightning.solvers.mesh.implicit import Implicit
from lsnn_lightning.solvers.mesh.sides import MeshSide
from lsnn_lightning.solvers.mesh.terms import Terms, functions
from lsnn_lightning.solvers.mesh.transport import Transport


class State(NamedTuple):
    """The mesh between two steps. `waiting` has each axis's queues, and the last two are as in `Kept`."""

    stored: Tensor
    u: Tensor
    waiting: tuple[Tensor, ...]
    passed: Tensor
    entered: Tensor


class _RejectedError(Exception):
    """A step is to be taken again: at this share of its length, or with no slopes round the `wrong` cells."""

    def __init__(self, share: float, wrong: Tensor | None = None) -> None:
        self.share, self.wrong = share, wrong


class MeshMarch:
    """A step is half of diffusion and sources, transport along each axis, and the other half (Strang).

    The axes take turns to go first. A step is as long as three things allow: no wave crosses a cell;
    diffusion and sources change only a share of the solution; and no function of time moves far. All three
    shrink with the cells, so that two levels differ by every error there is. None shrinks with h², or with a
    rate of decay.

    `reach` (m,) is how far each field has moved or spread, in L1. A coarser level's tells it from the start.
    """

    def __init__(self, cells: MeshCells, reach: Tensor | None) -> None:
        self.cells, self.law = cells, (law := cells.law)
        self.terms = terms = Terms(law, cells.device)
        terms.settle(cells.centres)
        sides = [tuple(MeshSide(side, terms, cells) for side in pair) for pair in law.sides]
        self.sweeps = [
            Transport(terms, cells, pair) for axis, pair in enumerate(sides) if self._carries(axis)
        ]
        self.implicit = Implicit(terms, cells, sides) if law.has_source or law.has_diffusion else None
        self.reach = 0.01 * cells.volumes.sum().expand(terms.count) if reach is None else reach
        self.t, self.steps, self._instant = 0.0, 0, INSET * law.t_end
        # By axis: the last u that was looked at, what `_look` gave, and the stop that lay ahead.
        self._seen: dict[int, tuple[Tensor, Tensor, float, float]] = {}
        walls = [side for pair in sides for side in pair if side.side.closed and side.side.sets_flux]
        self._walls = walls if terms.count == 1 and not law.has_diffusion else []
        self._rejections, self._counted_since = 0, 0.0
        self._wrong: Tensor | None = None  # the cells for which the last step was rejected, if any
        self._zero = sides[0][0].zero
        self._can_leave = terms.count == 1 and can_leave(law)

    def run(self, moments: Sequence[float], repeated: bool = False) -> Iterator[Kept]:
        """The state at the start and after each step, up to the last of some times at which steps end.

        If `repeated`, those are all the steps of an earlier march, and are divided only where they must be.
        Raises `CannotAdvanceError` where no step can be taken.
        """
        cells, state, end = self.cells, self._start(), moments[-1]
        self._positive = [field for field, values in enumerate(state.u) if values.min() > 0]
        self._first, longest = state.u, constants.CHANGE * end / cells.count
        wanted, self._courant = longest, 1.0 if repeated else constants.COURANT
        stops = [] if repeated else cells.features.stops(cells.count)
        yield self._kept(state)
        for stop in sorted({*(each for each in stops if each < end), *moments}):
            self._stop = stop
            while self.t < stop:
                state, wanted = self._advance(state, end if repeated else min(wanted, longest))
                yield self._kept(state)

    def _advance(self, state: State, wanted: float) -> tuple[State, float]:
        """The next state, and the length that the step after it may have."""
        flat = None
        while True:
            try:
                crossings = max((self._look(sweep, state.u, self.t)[1] for sweep in self.sweeps), default=0)
            except _RejectedError as rejected:
                raise self._failure(state.u, rejected.wrong) from None
            dt = min(wanted, self._courant / crossings if crossings else math.inf)
            if dt < constants.SHORTEST * self.law.t_end or self._rejections > constants.MOST_REJECTIONS:
                raise self._failure(state.u, self._wrong)
            count = math.ceil((self._stop - self.t) / dt * (1 - 1e-9))
            dt = (self._stop - self.t) / count
            try:
                after, share = self._step(state, dt, flat)
                break
            except _RejectedError as rejected:
                self._wrong, self._seen = (wrong := rejected.wrong), {}
                if wrong is not None and (flat is None or (wrong & ~flat).any()):
                    flat = _widened(wrong) if flat is None else flat | _widened(wrong)
                else:
                    wanted, self._rejections = dt * rejected.share, self._rejections + 1
        self.t, self.steps = self._stop if count == 1 else self.t + dt, self.steps + 1
        if self.t > self._counted_since + constants.STALL * self.law.t_end:
            self._rejections, self._counted_since = 0, self.t
        self._check(state.u, after.u, dt)
        return after, min(dt * share, constants.GROWTH * wanted)

    def _step(self, before: State, dt: float, flat: Tensor | None) -> tuple[State, float]:
        """Also the factor by which the step could have been longer."""
        t, share, sweeps = self.t, math.inf, self.sweeps[:: -1 if self.steps % 2 else 1]
        if self.implicit:
            self.implicit.growth = 0.0
            for sweep in sweeps:
                sweep.share_flows(before.u)
        state = half = self._relaxed(before, t, dt / 2)
        for sweep in sweeps:
            state = self._carried(state, sweep, dt, flat)
        if self.implicit:
            if sweeps and not (finite := state.u.isfinite().all(0)).all():
                raise _RejectedError(0.25, ~finite)
            carried, state = state.u - half.u, self._relaxed(state, t + dt / 2, dt / 2)
            share = self._room(state.u - before.u, carried, state.u, dt)
        for sweep in sweeps:
            self._check_length(self._look(sweep, state.u, t + dt)[1] * dt)
        return state, share

    def _relaxed(self, state: State, t: float, dt: float) -> State:
        if self.implicit is None:
            return state
        stored, u, diffused = self.implicit.step(state.stored, state.u, t, dt)
        gained = self.cells.total(stored - state.stored)
        if not gained.isfinite().all():
            raise _RejectedError(0.25)
        passed = state.passed + diffused if self.law.dim == 1 else state.passed
        return State(stored, u, state.waiting, passed, state.entered + gained)

    def _carried(self, state: State, sweep: Transport, dt: float, flat: Tensor | None) -> State:
        padded, crossings = self._look(sweep, state.u, self.t)
        self._check_length(crossings * dt)
        waiting = list(state.waiting)
        flux, waiting[sweep.axis] = sweep.flux(padded, self.t, dt, flat, waiting[sweep.axis])
        stored = torch.addcdiv(state.stored, flux.diff(dim=sweep.dim), sweep.widths, value=-dt)
        u = self.terms.holding(stored, state.u, self.cells.centres)
        if self.terms.count > 1:
            self._check_signs(state.u, u, flat)
        passed = state.passed.add(flux, alpha=dt) if self.law.dim == 1 else state.passed
        entered = state.entered.addmv(flux.flatten(1), sweep.inward, alpha=dt)
        return State(stored, u, tuple(waiting), passed, entered)

    def _room(self, total: Tensor, carried: Tensor, after: Tensor, dt: float) -> float:
        """Diffusion and sources that only undo what is carried in, as when steady, ask for no short step."""
        assert self.implicit is not None
        cells, allowed = self.cells, constants.CHANGE / self.cells.count
        change = cells.total((total - carried).abs_()).minimum(cells.total(total.abs()))
        reach = self.reach.maximum(cells.total((after - self._first).abs()))
        used = max(float((change / reach).max()) / allowed, self.implicit.growth * dt / (2 * allowed**0.5))
        if not used <= constants.GROWTH:
            raise _RejectedError(max(0.1, 1 / used) if math.isfinite(used) else 0.25)
        self.reach = reach
        return 1 / max(used, 1e-9)

    def _look(self, sweep: Transport, u: Tensor, t: float) -> tuple[Tensor, float]:
        """u with its outer states, and the cells that its waves cross in unit time."""
        seen, inside = self._seen.get(sweep.axis), self._instant
        if seen is None or seen[0] is not u or seen[3] != self._stop:
            now = min(t + inside, self._stop - inside)
            padded = sweep.padded(u, now)
            if sweep.waves.convex and self.steps % constants.CONVEXITY_STEPS == 0:
                sweep.waves.check_convexity(padded)
            crossings, wrong = sweep.waves.look(padded, (now, self._stop - inside))
            if wrong is not None:
                raise _RejectedError(0.5, wrong)
            seen = self._seen[sweep.axis] = u, padded, crossings, self._stop
        return seen[1:3]

    def _check_length(self, crossed: float) -> None:
        """A wall, a jump or a collision makes waves that no cell held when the step's length was chosen."""
        if crossed > 1:
            raise _RejectedError(max(0.25, constants.COURANT / crossed))

    def _check_signs(self, before: Tensor, after: Tensor, flat: Tensor | None) -> None:
        """A field that has been positive everywhere, such as a depth, must not lose that by a slope."""
        below = [field for field, least in enumerate(after.flatten(1).amin(1).tolist()) if not least > 0]
        if lost := [field for field in below if field in self._positive and before[field].min() > 0]:
            wrong = ~(after[lost] > 0).all(0)
            if flat is None or (wrong & ~flat).any():
                raise _RejectedError(1, wrong)

    def _check(self, before: Tensor, u: Tensor, dt: float) -> None:
        """Stop where the solution blows up, is heaped on a wall, or leaves the values that its law has."""
        if self.implicit and self.implicit.growth > 0 and float(u.abs().max()) > constants.HUGE:
            raise self._failure(u, None)
        for side in self._walls if self.steps % constants.WALL_STEPS == 1 else ():
            if float(side.blocked(u, self.t).max()) > constants.BLOCKED:
                cause = "where the flux has no zero at which it could pile up. No state can stand there"
                raise CannotAdvanceError(f"mass reaches the wall {side.side.key}, {cause}", self.t)
        if self._can_leave and self._exit(u, self.t):
            between = (self._exit(before.lerp(u, i / 16), self.t - dt * (1 - i / 16)) for i in range(1, 17))
            raise next(filter(None, between))

    def _exit(self, u: Tensor, t: float) -> CannotAdvanceError | None:
        z = self.cells.centres.flatten(0, -2).clone()
        z[:, -1] = t
        return first_exit(self.law, u.flatten(), z, STRAY)

    def _failure(self, u: Tensor, wrong: Tensor | None) -> CannotAdvanceError:
        index = (u.abs().amax(0) if wrong is None else wrong.int()).argmax()
        place = self.law.scaling.from_unit(self.cells.centres.flatten(0, -2)[index])[:-1].tolist()
        where = ", ".join(f"{name} = {value:.6g}" for name, value in zip("xyz", place, strict=False))
        what = (
            "blows up"
            if wrong is None
            else "leaves the states at which the law is finite and its waves are real"
        )
        return CannotAdvanceError(f"the solution {what}, near {where}", self.t)

    def _start(self) -> State:
        terms, cells, z = self.terms, self.cells, self.cells.nodes()
        given = terms.by_field(self.law.initial(z[..., :-1]))
        stored = cells.means(terms.storage(given, z))
        u = terms.holding(stored, cells.means(given) if self.law.has_storage else stored, cells.centres)
        waiting = tuple(torch.stack([0 * u.narrow(axis + 1, 0, 1)] * 2) for axis in range(self.law.dim))
        passed = u.new_zeros(terms.count, (cells.shape[0] + 1) * (self.law.dim == 1))
        return State(stored, u, waiting, passed, u.new_zeros(terms.count))

    def _kept(self, state: State) -> Kept:
        """Without storage or a source, what has passed each face follows from the first and from the mass."""
        faces = None if self.law.has_storage or self.law.has_source else 1
        passed, waiting = state.passed[:, :faces] - self._zero * self.t, state.waiting[0].flatten(1)[:, 0]
        return Kept(self.t, state.u, passed, state.entered, waiting.clone())

    def _carries(self, axis: int) -> bool:
        """Whether anything is carried along an axis. In 1D the sweep also counts what passes."""
        law = self.law
        given = functions(law.fluxes[axis])
        moves = any(each.depends_on(name) for each in given for name in (*law.variables, "xyz"[axis]))
        return law.dim == 1 or (self.cells.shape[axis] > 1 and (moves or law.side_sets_flux))


def _widened(cells: Tensor) -> Tensor:
    """Those cells and their neighbours, whose slopes reach them."""
    for axis in range(cells.ndim):
        cells = cells | cells.roll(1, axis) | cells.roll(-1, axis)
    return cells
