"""Gradients of a solution by its law's tensors and modules, the motion of shocks included.

A point value has no derivative across a shock, but the potential N has one: N_x = u, and N_t = −f plus the
source to the left. Its change M obeys

    M_t + f_u M_x = −δf + Σ,    Σ = ∫ (δs + s_u δu) dx from the lower end.

So M at a point is its value at the foot of the characteristic that ends there, plus an integral along that
ray. Everything is linear in the changes of the law's parts, so autograd takes it from there, at a cost that
does not depend on the number of unknowns.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from lsnn_lightning.errors import GradientError
from lsnn_lightning.network.tracking import Sensitivity
from lsnn_lightning.solvers.knots import constants
from lsnn_lightning.solvers.knots.marcher import Marcher
from lsnn_lightning.solvers.knots.network import KnotNetwork
from lsnn_lightning.solvers.knots.ray_times import RayTimes
from lsnn_lightning.solvers.knots.rays import EDGE, INSET, LAP, PLACE, VALUE, Met, Rays, inside, trace
from lsnn_lightning.solvers.knots.source_term import Gaps, SourceTerm, cells_at, running, values_at
from lsnn_lightning.solvers.knots.variations import Variation

GAUSS = 0.5 + np.array([-1, 1]) * 12**-0.5


class Adjoint(Sensitivity):
    """The derivatives of a marched solution's figures by the tensors of its law.

    Each figure is a difference of the potential's change M: over x for an integral, over t for what has
    passed, across a short stretch for a point value, and across a jump for a shock's place. To find M at a
    point, the kernel traces the characteristic that ends there backward, through the finished solution, and
    notes what this *ray* meets. Each note names a change of the flux or of the data at some point, as a zero
    that autograd can follow (`Variation`), and M is the weighted sum of those. Nothing is solved again.
    """

    def __init__(self, marcher: Marcher, networks: Sequence[KnotNetwork], tolerance: float) -> None:
        self.kernel = marcher.kernel
        self.networks = [each.twin() for each in networks]
        law = marcher.kernel.law
        self.flux_term = Variation(self.kernel, law.scalar.stated_flux(0))
        self.initial = Variation(self.kernel, law.initial.stated)
        self.sides = [
            Variation(self.kernel, side.data.stated) if side.data else None for side in law.sides[0]
        ]
        self.source = Variation(self.kernel, law.scalar.stated_source) if law.scalar.stated_source else None
        parts = filter(None, [self.flux_term, self.initial, *self.sides, self.source])
        self.held = list(dict.fromkeys(each for part in parts for each in part.held))
        self.corners = self.kernel.to_unit("x", marcher.data.corners[0])
        (self.length, self.duration), self.amplitude = law.scaling.length, law.scaling.amplitude
        # The midpoint rule on this many steps errs about as much as the solve.
        self.steps = int(np.clip(constants.RAY_STEPS * tolerance**-0.5, *constants.RAY_STEPS_RANGE))
        levels, self.tolerance = RayTimes(self.kernel, self.networks, self.source, self.steps), tolerance
        self.levels, self.obstacle, self.is_coarse = levels.times, levels.obstacle, levels.are_coarse
        self._filling: tuple[Rays, list[Gaps]] | None = None  # the same for every query

    def integral(self, a: Tensor, b: Tensor, t: Tensor) -> Tensor:
        points, which = torch.stack([torch.cat([a, b]), t.repeat(2)]).unique(dim=1, return_inverse=True)
        return self._potential(*self._arrays(*points))[0][which].view(2, -1).diff(dim=0)[0]

    def passed(self, x: Tensor, t: Tensor) -> Tensor:
        places, times = self._arrays(x, t)
        changes, source_term = self._potential(np.tile(places, 2), np.concatenate([times, 0 * times]))
        change = changes[len(x) :] - changes[: len(x)]
        if source_term is None:
            return change
        standing = inside(self.kernel, places)[:, None].repeat(len(self.levels), 1)
        return change + source_term.along(standing, times)

    def values(self, *points: Tensor) -> Tensor:
        """M_x, over a stretch inside each point's own cell, which no jump or kink of the solution crosses."""
        (places, times), margin = self._arrays(*points), constants.BESIDE_JUMP
        places = inside(self.kernel, places.clip(max=self.kernel.edges[-1] - 4 * margin))
        left, right = cells_at(self.networks, places, times)
        ends = left + margin, np.maximum(right - margin, left + 3 * margin)
        reach = (constants.POINT_SHARE * (right - left)).clip(margin, constants.POINT_REACH)
        stretch = (places.clip(*ends) + reach * np.array([[-1], [1]])).clip(*ends)
        low, high = self._potential(stretch.ravel(), np.tile(times, 2))[0].view(2, -1)
        return (high - low) / torch.from_numpy((stretch[1] - stretch[0]) * self.length)

    def flux(self, x: Tensor, t: Tensor) -> Tensor:
        """δf + f′ δv. Both are means round v, which may lie on a kink of f, as at a road's capacity."""
        places, times = self._arrays(x, t)
        point = {"x": inside(self.kernel, places), "t": times}
        v = values_at(self.networks, point["x"], times)
        around = v + constants.LEAST_CHORD * np.array([[-1], [1]])
        change = self.flux_term.change(u=around, **point).mean(0)
        return change + self.flux_term.secant(v, v, **point) * self.values(x, t)

    def shifts(self, x: Tensor, t: Tensor) -> Tensor:
        """N is continuous at a jump, so one from u to u′ moves by (M′ − M) / (u − u′)."""
        places, times = self._arrays(x, t)
        sides = (places + constants.BESIDE_JUMP * np.array([[-1], [1]])).clip(*self.kernel.edges[[0, -1]])
        left, right = self._potential(sides.ravel(), np.tile(times, 2))[0].view(2, -1)
        before, after = values_at(self.networks, inside(self.kernel, sides), times)
        fall = (before - after) * self.amplitude
        clear = np.abs(fall) > constants.LEAST_CHORD * self.amplitude
        return (right - left) * torch.from_numpy(np.divide(1, fall, np.zeros_like(fall), where=clear))

    def _arrays(self, x: Tensor, t: Tensor) -> tuple[np.ndarray, np.ndarray]:
        places, times = (each.numpy(force=True).astype(float) for each in (x, t))
        return places.clip(*self.kernel.edges[[0, -1]]), times.clip(0, self.levels[-1])

    def _potential(self, x: np.ndarray, t: np.ndarray) -> tuple[Tensor, SourceTerm | None]:
        """M at these points, and the field Σ if there is a source."""
        if self.obstacle:
            raise GradientError(self.obstacle)
        if self.source is None:
            return self._solved(x, t, None), None
        source_term = SourceTerm(self.source, self.networks, self.levels, self.steps)
        if self.source.stated.function.depends_on("u"):
            if self._filling is None:
                rays = trace(self.kernel, self.networks, *(seeds := source_term.seeds()), self.levels, True)
                self._filling = rays, source_term.gaps(rays, seeds[1])
            rays, gaps = self._filling
            gains = self._gains(rays)
            ray, *point, share = rays.met(Met.BRANCH)
            if len(ray):  # without what the source makes of the difference on the way there
                points, which = np.unique(point, axis=1, return_inverse=True)
                beside = self._solved(points[0], points[1], source_term) + self._on_edge(*points)
                gains.append((ray, point[1], beside[which] * torch.from_numpy(share)))
            total = self._initial_masses(self.kernel.edges[-1:])
            source_term.feed_back(rays, gaps, self._at_feet(rays), gains, total)
        return self._solved(x, t, source_term), source_term

    def _solved(self, x: np.ndarray, t: np.ndarray, source_term: SourceTerm | None) -> Tensor:
        """Rays lead to branches, and the rays from those to earlier ones: a triangular system for their M."""
        known: dict[tuple[float, ...], int] = {}
        changes: list[Tensor] = []
        count, links = len(x), []
        while len(x):
            rays = trace(self.kernel, self.networks, x, t, self.levels, source_term is not None)
            change, first, seen = self._at_feet(rays), sum(map(len, changes)), len(known)
            for ray, _, gain in self._gains(rays):
                change = change.index_add(0, torch.from_numpy(ray), gain)
            changes.append(change if source_term is None else change + source_term.along(rays.places, t))
            for index, *point, share in zip(*rays.met(Met.BRANCH), strict=True):
                links.append((first + index, known.setdefault(tuple(point), len(known)), share))
            x, t, _ = np.reshape(list(known)[seen:], (-1, 3)).T.copy()
        if not links:
            return changes[0]
        rows, columns, shares = zip(*links, strict=True)
        shape = (count + len(known), len(known))
        matrix = torch.zeros(shape, dtype=torch.float64).index_put(
            (torch.tensor(rows), torch.tensor(columns)), torch.tensor(shares), accumulate=True
        )
        own = torch.cat(changes[1:]) + self._on_edge(*np.transpose(list(known)))
        return changes[0] + matrix[:count] @ torch.linalg.solve(torch.eye(len(known)) - matrix[count:], own)

    def _on_edge(self, x: np.ndarray, t: np.ndarray, u: np.ndarray) -> Tensor:
        """What the potential on an edge gains over that beside it, as the edge moves."""
        shift = _first_shift([self.flux_term, self.source], "x", u=u, x=x, t=t)
        return shift * torch.from_numpy(self.kernel.from_unit("u", u))

    def _gains(self, rays: Rays) -> list[tuple[np.ndarray, np.ndarray, Tensor]]:
        """What rays gain on their way, apart from the source: which, when, and how much."""
        ray, x, t, u, weight = rays.met(Met.ALONG)
        gains = [(ray, t, self.flux_term.change(u=u, x=x, t=t) * torch.from_numpy(-self.duration * weight))]

        ray, x, t, u, weight = rays.met(Met.INFLOW)
        for side, own in zip(self.sides, (x == self.kernel.edges[0], x != self.kernel.edges[0]), strict=True):
            if side and side.changes:
                gain = side.change(x=x[own], t=t[own]) * torch.from_numpy(-self.length * weight[own])
                gains.append((ray[own], t[own], gain))

        ray, x, t, u, weight = rays.met(Met.HELD)
        if len(ray):
            gains.append((ray, t, self._held_values(x, t) * torch.from_numpy(-self.length * weight)))

        ray, x, t, u, weight = rays.met(Met.CROSSING)
        gains.append((ray, t, self._on_edge(x, t, u) * torch.from_numpy(weight)))

        ray, x, t, u, weight = rays.met(Met.SWITCH)
        around = np.stack([x, x - 4 * INSET, x + 4 * INSET])
        shift = _first_shift([self.flux_term, *self.sides], "t", u=u, x=around, t=t)
        factor = -self.length * self.amplitude / self.duration
        gains.append((ray, t, shift * torch.from_numpy(factor * weight)))
        return gains

    def _held_values(self, x: np.ndarray, t: np.ndarray) -> Tensor:
        """δu at an outflow side where waves have entered since the start, and only the source acts."""
        ends, levels = inside(self.kernel, self.kernel.edges[[0, -1]]), self.levels
        changes = self.initial.change(x=ends).expand(len(levels), 2)
        earlier, later = changes[:-1], changes[1:]  # at the two ends of each step
        if self.source:
            middles = (levels[1:] + levels[:-1])[:, None] / 2
            steps = torch.from_numpy(np.diff(levels)[:, None])
            point = {"u": values_at(self.networks, ends, middles), "x": ends, "t": middles}
            growth = self.duration * steps * self.source.secant(point["u"], point["u"], x=ends, t=middles)
            decay = torch.exp(growth / 2 - growth.cumsum(0))
            gains = self.duration * steps * self.source.change(**point) * decay
            point = point | {"t": levels[:-1, None]}
            near = constants.BESIDE * levels[-1]
            grown = running(growth.T).T.exp()
            before, after = (self.source.values(**point | {"t": point["t"] + k * near}) for k in (-1, 1))
            switched = ((before - after) * self.source.shift("t", **point)[0] / grown[:-1]).cumsum(0)
            changes = changes + running(gains.T).T
            earlier, later = (changes[:-1] + switched) * grown[:-1], (changes[1:] + switched) * grown[1:]
        level = (np.searchsorted(levels, t) - 1).clip(0, len(levels) - 2)
        end, share = (x != self.kernel.edges[0]).astype(int), (t - levels[level]) / np.diff(levels)[level]
        return torch.lerp(earlier[level, end], later[level, end], torch.from_numpy(share))

    def _at_feet(self, rays: Rays) -> Tensor:
        """M at t = 0. A ray that starts on a jump, as a fan's do, moves with it."""
        x, on_edge, lap = rays.feet[:, PLACE], rays.feet[:, EDGE] >= 0, torch.from_numpy(rays.feet[:, LAP])
        masses = self._initial_masses(np.append(x, self.kernel.edges[-1]))
        change = masses[:-1] + lap * masses[-1]
        left, right = (self.initial.values(x=x + k * constants.AT_FOOT) for k in (-1, 1))
        own = torch.from_numpy(self.kernel.from_unit("u", rays.feet[:, VALUE])).nan_to_num(float("inf"))
        between = own.clamp(left.minimum(right), left.maximum(right))
        own = torch.where(torch.from_numpy(on_edge), left, between)
        change = change + (left - own) * self.initial.shift("x", x=x)[0]
        point = {"u": np.zeros_like(x), "x": x, "t": np.zeros_like(x)}
        shift = _first_shift([self.flux_term, self.source], "x", **point)
        return change + left * torch.from_numpy(on_edge) * shift

    def _initial_masses(self, x: np.ndarray) -> Tensor:
        """∫ δu dx at t = 0 up to each place, with the jumps that lie clearly left of it."""
        even = np.linspace(self.kernel.edges[0], self.kernel.edges[-1], self.steps + 1)
        grid, which = np.unique(
            np.concatenate([x, self.corners, self.kernel.law.knots[0], even]), return_inverse=True
        )
        means = self.initial.change(x=grid[:-1, None] + np.diff(grid)[:, None] * GAUSS).mean(1)
        masses = running(means * torch.from_numpy(self.length * np.diff(grid)))[which[: len(x)]]
        if not self.initial.moves("x"):
            return masses
        corners = self.corners[1:-1]
        left, right = (self.initial.values(x=corners + k * constants.AT_FOOT) for k in (-1, 1))
        moved = running((left - right) * self.initial.shift("x", x=corners)[0])
        return masses + moved[np.searchsorted(corners, x - constants.AT_FOOT)]


def _first_shift(parts: Sequence[Variation | None], name: str, **point: np.ndarray) -> Tensor:
    """The shift (N,) of the first part with a jump at each point. x may hold several places (K, N)."""
    shift = torch.zeros(len(point["t"]), dtype=torch.float64)
    for part in reversed(parts):
        if part and part.moves(name) and len(shift):
            shifts, jumps = (each.view(-1, len(shift)) for each in part.shift(name, **point))
            for own, found in zip(shifts, jumps, strict=True):
                shift = torch.where(found, own, shift)
    return shift
