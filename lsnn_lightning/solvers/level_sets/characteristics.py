"""The paths x′ = f_u, k′ = s − div_x f along which level functions keep their values."""

from functools import cache, partial

import numpy as np
import torch
from torch import Tensor

from lsnn_lightning.equations.law import Law
from lsnn_lightning.solvers.base import RefusalError
from lsnn_lightning.solvers.level_sets import constants
from lsnn_lightning.solvers.level_sets.faces import Face, whole_box
from lsnn_lightning.solvers.level_sets.features import thinned
from lsnn_lightning.solvers.level_sets.tree import Tree, Watch, grow, spread, watched


class Characteristics:
    """The paths of all levels under one law: how to follow them, and what short cuts the law allows.

    A level's speed is the chord of f over the states nearest to it. Pooled levels, each weighed by those
    states, then have the Rankine-Hugoniot speed exactly.

    Levels are `moving` if k′ is not zero, the paths are `even` if they are alike in all places, and the flux
    `bends` if levels differ in speed. If it does not, and k′ is linear in k, the law is `linear`.
    `diverging` has the axes along which the flux changes at a fixed u, unless those changes cancel.
    """

    def __init__(self, law: Law) -> None:
        self.law, self._box, names = law, whole_box(law), [*"xyz"[: law.dim], "t"]
        stated = [*map(law.scalar.stated_flux, range(law.dim)), *filter(None, [law.scalar.stated_source])]
        used = [[a for a, name in enumerate(names) if each.function.depends_on(name)] for each in stated]
        self.even = not any(axis < law.dim for axes in used for axis in axes)
        self.steady = not any(law.dim in axes for axes in used)
        self._switch = 0.0  # the greatest jump of the source in place
        self._strength = 0.0  # the source's mean size, with what is too narrow for scattered points
        self.diverging = [axis for axis in range(law.dim) if axis in used[axis]]
        marks = [
            self._search(term, axes, state)
            for term, axes in enumerate(used)
            if axes
            for state in constants.SEARCH_STATES
        ]
        scattered = self._box[0] + spread(constants.PROBES, law.dim + 1) * np.ptp(self._box, axis=0)
        self._marks = points = np.concatenate([scattered, *marks])
        self.probes = thinned(points[:, :-1], constants.MARKS)

        z, states = torch.from_numpy(points)[:, None], torch.linspace(0, 1, 65, dtype=torch.float64)
        if self.diverging and self._divergence(states.expand(len(z), -1), z).abs().max() < constants.NOISE:
            self.diverging = []
        self.moving = law.has_source or bool(self.diverging)
        states = 9 * states - 4 if self.moving else states
        edges = torch.stack([states[:-1], states[1:]])[:, None].expand(-1, len(z), -1)
        rates = self._rates(z.expand(-1, edges.shape[2], -1), edges.mean(0), edges - edges.mean(0))
        self.bends = bool(rates[..., :-1].diff(dim=1).abs().max() > constants.NOISE)
        self.linear = not self.bends and bool(rates[..., -1].diff(2, dim=1).abs().max() < constants.NOISE)
        growth = float(rates[: len(scattered), len(states) // 2, -1].abs().mean())
        # About how much mass the levels' motion moves.
        self.supply = max(self._strength, growth) * float(np.ptp(self._box, axis=0).prod())
        knots = law.knots[-1].numpy() if not self.steady else np.empty(0)
        inside = (knots > constants.INSIDE * law.t_end) & (knots < (1 - constants.INSIDE) * law.t_end)
        self.stops = np.append(knots[inside], law.t_end)

    def is_barrier(self, k: float, way: int) -> bool:
        """Whether no path passes the state k upward, or downward if `way` is −1. Then no solution does."""
        dense = self._box[0] + spread(constants.CHUNK, self.law.dim + 1) * np.ptp(self._box, axis=0)
        z = torch.from_numpy(np.concatenate([dense, self._marks]))
        rise = way * self._growth(torch.full_like(z[:, 0], k), z) * self.law.t_end
        return bool((rise <= constants.NOISE).all())

    def follow(
        self,
        x: np.ndarray,
        k: np.ndarray,
        reach: np.ndarray,
        since: np.ndarray | float,
        until: np.ndarray | float,
    ) -> np.ndarray:
        """How far (N, d + 1) paths go in place and level, from x (N, d) and k (N,) between two times.

        Their chords `reach` (2, N) below and above k.
        """
        arrays = np.column_stack([x, k, *np.broadcast_arrays(since, until, k)[:2], *reach])
        parts = [self._runge_kutta(part) for part in torch.from_numpy(arrays).split(constants.CHUNK)]
        return torch.cat(parts).nan_to_num_(0, constants.HUGE, -constants.HUGE).numpy()

    def chords(self, levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The levels (paths,) whose paths must be followed, and how far their chords reach (2, paths)."""
        if self.linear:
            k = levels[[0, -1]] if self.moving else np.array([0.5])
            return k, np.outer([-0.25, 0.25], np.ones_like(k))
        halves = np.diff(levels) / 2
        return levels, np.stack([np.append(0, -halves), np.append(halves, 0)])

    def flux_steps(self, levels: np.ndarray, axis: int, z: np.ndarray) -> np.ndarray:
        """The change (N, K) of one flux at the points z, over the states that each level stands for."""
        ends = torch.from_numpy(np.concatenate([levels[:1], (levels[1:] + levels[:-1]) / 2, levels[-1:]]))
        fluxes = self.law.flux(ends.expand(len(z), -1), axis, torch.from_numpy(z)[:, None])
        return fluxes.diff().contiguous().numpy()

    def ways_back(self, levels: np.ndarray, start: float, times: np.ndarray, x: np.ndarray) -> np.ndarray:
        """The ways (N, T, paths, d + 1) back to the time `start`, from places x (N, d) at some times."""
        k, reach = self.chords(levels)
        place, time, level = np.indices((len(x), len(times), len(k))).reshape(3, -1)
        ways = self.follow(x[place], k[level], reach[:, level], times[time], start)
        return ways.reshape(len(x), len(times), len(k), -1)

    def drift(
        self,
        levels: np.ndarray,
        start: float,
        end: float,
        terms: int,
        variation: float,
        budget: float,
        watch: Watch,
    ) -> Tree:
        """The ways back for a `Carrier`. Their errors move a solution of this `variation` by `budget`."""
        box, dim = np.ascontiguousarray(self._box[:, :-1]), self.law.dim
        shares, inverse = _interpolation(terms)
        ways = partial(self.ways_back, levels, start, start + (end - start) * shares)
        if self.even:
            tree = Tree(box, np.array([-1], np.int32), ways(box[:1]).reshape(1, 1, -1).repeat(5**dim, 1))
        else:
            weights = np.append(np.full(dim, variation / np.ptp(box, axis=0).prod()), 1.0)
            points = constants.SUBSTEPS * constants.SOURCE_POINTS
            noise = np.eye(dim + 1)[-1] * self._switch * (end - start) / points  # of a source that jumps

            def judge(low: np.ndarray, high: np.ndarray, misfit: np.ndarray, volume: float) -> np.ndarray:
                errors = (misfit.reshape(len(misfit), terms, -1, dim + 1) - 2 * noise).clip(0) @ weights
                return volume * errors.mean(2).max(1)

            at_once = 1 + constants.CHUNK // (terms * len(self.chords(levels)[0]))
            oracle = watched(lambda x: ways(x).reshape(len(x), -1), watch, at_once)
            tree = grow(box, oracle, judge, budget, self.probes)
        values = inverse @ tree.values.reshape(*tree.values.shape[:2], terms, -1)
        return Tree(box, tree.child, values.reshape(tree.values.shape))

    def waver(self, levels: np.ndarray, start: float, end: float, x: np.ndarray) -> np.ndarray:
        """By how much (d + 1,) a polynomial in time misses the ways back from x, between its nodes."""
        shares, inverse = _interpolation(self.terms)
        between = shares - np.diff(shares, prepend=0) / 2
        times = start + (end - start) * np.append(shares, between)
        ways = self.ways_back(thinned(levels, 5), start, times, x)
        weights = between[:, None] ** np.arange(1, self.terms + 1) @ inverse
        guess = np.einsum("ij,njpa->nipa", weights, ways[:, : self.terms])
        return np.abs(guess - ways[:, self.terms :]).mean((0, 2)).max(0)

    @property
    def straight(self) -> bool:
        return self.even and self.steady and not self.moving

    @property
    def terms(self) -> int:
        return 1 if self.straight else constants.TERMS

    def _runge_kutta(self, rows: Tensor) -> Tensor:
        dim = self.law.dim
        state, (since, until), reach = rows[:, : dim + 1], rows[:, dim + 1 : dim + 3].T, rows[:, dim + 3 :].T
        if self.straight:
            z = torch.cat([state[:, :dim], since[:, None]], 1)
            return self._rates(z, state[:, dim], reach) * (until - since)[:, None]
        h = (until - since) / constants.SUBSTEPS
        for i in range(constants.SUBSTEPS):
            state = self._substep(state, since + i * h, h, reach)
        return state - rows[:, : dim + 1]

    def _substep(self, state: Tensor, t: Tensor, h: Tensor, reach: Tensor) -> Tensor:
        def change(state: Tensor, share: float) -> Tensor:
            z = torch.cat([state[:, :-1], (t + share * h)[:, None]], 1)
            return self._rates(z, state[:, -1], reach) * h[:, None]

        a = change(state, constants.INSIDE)  # just inside, since the law may jump at either time
        b = change(state + a / 2, 0.5)
        c = change(state + b / 2, 0.5)
        d = change(state + c, 1 - constants.INSIDE)
        way = (a + 2 * (b + c) + d) / 6
        if self._switch:  # four points would make the ends of paths jump where the source does
            shares = (torch.arange(constants.SOURCE_POINTS)[:, None] + 0.5) / constants.SOURCE_POINTS
            along = state + shares[..., None] * way
            z = torch.cat([along[..., :-1], (t + shares * h)[..., None]], -1)
            way[:, -1] = self._growth(along[..., -1], self._wrapped(z)).mean(0) * h
        return state + way

    def _rates(self, z: Tensor, k: Tensor, reach: Tensor) -> Tensor:
        """Speeds go on past a side by an odd reflection, since a kink there would cost the drift its tree."""
        z, ends = self._wrapped(z), k + reach
        speeds = self._speeds(z, ends)
        if not self.even:
            edge = z.clamp(*torch.from_numpy(self._box))
            if (out := (edge != z)[..., :-1].any(-1)).any():
                speeds[out] = 2 * speeds[out] - self._speeds(2 * edge[out] - z[out], ends[:, out])
        return torch.cat([speeds, self._growth(k, z)[..., None]], -1)

    def _speeds(self, z: Tensor, ends: Tensor) -> Tensor:
        changes = [self.law.flux(ends, axis, z).diff(dim=0)[0] for axis in range(self.law.dim)]
        return torch.stack(changes, -1) / (ends[1] - ends[0])[..., None]

    def _growth(self, k: Tensor, z: Tensor) -> Tensor:
        growth = self.law.source(k, z)
        return growth - self._divergence(k, z) if self.diverging else growth

    def _wrapped(self, z: Tensor) -> Tensor:
        for axis in filter(self.law.periodic, range(0 if self.even else self.law.dim)):
            (lower, upper), z = self._box[:, axis], z.clone()
            z[..., axis] = lower + (z[..., axis] - lower) % (upper - lower)
        return z

    def _divergence(self, k: Tensor, z: Tensor) -> Tensor:
        total = torch.zeros_like(k)
        for axis in self.diverging:
            pair, (lower, upper) = torch.stack([z, z]), self._box[:, axis]
            pair[..., axis] = z[..., axis].clamp(lower + constants.DIFFERENCE, upper - constants.DIFFERENCE)
            pair[0, ..., axis] -= constants.DIFFERENCE
            pair[1, ..., axis] += constants.DIFFERENCE
            behind, ahead = self.law.flux(k.expand(2, *k.shape), axis, pair)
            total += (ahead - behind) / (2 * constants.DIFFERENCE)
        return total

    def _search(self, term: int, axes: list[int], state: float) -> np.ndarray:
        """Points that mark the small features of a flux, or of the source after those, at one state."""
        law, scaling = self.law, self.law.scaling
        factor, stated = scaling.length[-1] / scaling.amplitude, law.scalar.stated_source
        if term < law.dim:
            factor, stated = factor / scaling.length[term], law.scalar.stated_flux(term)

        def function(z: Tensor) -> Tensor:
            u = torch.full_like(z[:, 0], state)
            return law.flux(u, term, z) if term < law.dim else law.source(u, z)

        face = Face(law, axes, self._box.mean(0), function, stated, factor, state=state)
        found = face.searched()
        if term == law.dim:
            self._strength = max(self._strength, float(np.abs(found.means) @ found.volumes))
        sideways = np.array(axes)[found.across] < law.dim
        self._switch = float((found.high - found.low)[sideways].max(initial=self._switch))
        if term < law.dim and stated and sideways.any():
            z = face.embedded(face.from_unit(found.crossings[sideways][:1]))[0]
            z = z * scaling.length + scaling.origin
            place = ", ".join(f"{'xyz'[axis]} = {z[axis]:.4g}" for axis in axes if axis < law.dim)
            raise RefusalError(
                f"{stated.function.key}: jumps at {place}, and level sets need a continuous flux"
            )
        return face.embedded(face.from_unit(found.probes))


@cache
def _interpolation(terms: int) -> tuple[np.ndarray, np.ndarray]:
    """Chebyshev's shares of a span but 0, and the matrix from values there to the factors of s, s², ..."""
    shares = np.sin(np.pi / 2 * np.arange(1, terms + 1) / terms) ** 2
    return shares, np.linalg.inv(shares[:, None] ** np.arange(1, terms + 1))
