"""What a source adds to the change of the potential: the field Σ of `adjoint.py`, on some levels of time."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from lsnn_lightning.solvers.knots import constants
from lsnn_lightning.solvers.knots.network import KnotNetwork
from lsnn_lightning.solvers.knots.rays import INSET, Rays, inside
from lsnn_lightning.solvers.knots.variations import Variation

# The rays of one level from left to right, their laps and places, and s_u between each two.
Gaps = tuple[Tensor, Tensor, np.ndarray, Tensor]


class SourceTerm:
    """The field Σ(x, t) = ∫ (δs + s_u δu) dx from the lower end, which a ray gathers on its way.

    The first term, the change of the source itself, is summed on a grid in each step of time. The second is
    the source's answer to the change of the solution. It equals ∫ s_u dM, so it needs M everywhere: that is
    carried forward in time on a bundle of rays that fills the solution (`seeds`, `feed_back`).
    """

    def __init__(
        self, source: Variation, networks: Sequence[KnotNetwork], levels: np.ndarray, count: int
    ) -> None:
        self.source, self.networks, self.levels, self.kernel = source, networks, levels, source.kernel
        edges, (length, duration) = self.kernel.edges, self.kernel.law.scaling.length
        self.lower, self.width, self.count = edges[0], edges[-1] - edges[0], count
        self.steps = np.diff(levels) * duration
        marks = self.kernel.to_unit("x", np.concatenate([region.places for region in self.kernel.regions]))
        marks = np.append(marks, self.kernel.law.knots[0])
        sides = np.concatenate([edges[1:] - INSET / 2, edges[:-1] + INSET / 2])
        even = np.linspace(edges[0], edges[-1], count + 1)
        self.grid = np.union1d(inside(self.kernel, np.append(even, marks)), sides)
        self.direct: Tensor | None = None  # (steps, nodes): what each step adds left of each of its `nodes`
        self.at_switches: Tensor | None = None  # and what the moved beginning of that step does
        self.moved: list[tuple[float, Tensor]] = []  # a jump in x that moves, and what each step adds there
        self.fed: list[tuple[np.ndarray, Tensor]] = []  # at each level: places, and ∫ s_u dM up to them
        if not source.changes:
            return
        t = (levels[1:] + levels[:-1])[:, None] / 2
        rows = [
            self._nodes(time) if source.stated.function.depends_on("u") else self.grid for time in t[:, 0]
        ]
        self.nodes = np.stack([np.pad(row, (0, max(map(len, rows)) - len(row)), "edge") for row in rows])
        x = (self.nodes[:, 1:] + self.nodes[:, :-1]) / 2
        widths = torch.from_numpy(np.diff(self.nodes) * length)
        masses = source.change(u=values_at(networks, x, t), x=x, t=t) * widths
        if source.moves("x"):
            near = [
                {"u": values_at(networks, z, t), "x": z, "t": t}
                for z in (edges[1:-1] - constants.BESIDE, edges[1:-1] + constants.BESIDE)
            ]
            shift, found = source.shift("x", **near[0] | {"x": edges[1:-1]})
            falls = source.values(**near[0]) - source.values(**near[1])
            jumps = falls * shift * torch.from_numpy(self.steps[:, None])
            self.moved = [(edges[1 + i], jumps[:, i]) for i in found.any(0).nonzero()[:, 0].tolist()]
        self.direct = running(masses) * torch.from_numpy(self.steps[:, None])
        if source.moves("t"):
            point = {"u": values_at(networks, x, levels[:-1, None]), "x": x}
            near = constants.BESIDE * levels[-1]
            before, after = (source.values(**point, t=levels[:-1, None] + k * near) for k in (-1, 1))
            delay = source.shift("t", **point, t=levels[:-1, None])[0]
            self.at_switches = running((before - after) * delay * widths)

    def along(self, places: np.ndarray, until: np.ndarray) -> Tensor:
        """∫ Σ dt along some paths (N, levels), from the start `until` some times."""
        shares = ((until[:, None] - self.levels[:-1]) / np.diff(self.levels)).clip(0, 1)
        total = self._direct(places, shares).sum(1)
        whole = (shares == 1) * self.steps / 2  # a part of a step has only its first level
        weights = np.pad(shares * self.steps - whole, ((0, 0), (0, 1))) + np.pad(whole, ((0, 0), (1, 0)))
        for (x, sums), own, weight in zip(self.fed, places.T, weights.T, strict=False):
            total = total + self._at(x, sums, own) * torch.from_numpy(weight.copy())
        return total

    def seeds(self) -> tuple[np.ndarray, np.ndarray]:
        """Points whose rays fill the solution: at the end, and wherever characteristics end before that."""
        x = [self._nodes(self.levels[-1])]
        t = [np.full(len(x[0]), self.levels[-1])]
        for level in self.levels:
            places, jumps = self._knots(level)
            shocks = places[jumps]
            beside = shocks - constants.BESIDE, shocks + constants.BESIDE
            x.append(np.concatenate([self.grid[[0, -1]], *beside]))
            t.append(np.full(len(x[-1]), level))
        return inside(self.kernel, np.concatenate(x)), np.concatenate(t)

    def feed_back(
        self,
        rays: Rays,
        gaps: list[Gaps],
        change: Tensor,
        gains: list[tuple[np.ndarray, np.ndarray, Tensor]],
        total: Tensor,
    ) -> None:
        """Carry M on the rays from the `seeds` up the levels by Heun's rule. `total` is its rise a lap."""
        count = len(self.steps)
        added = self._direct(rays.places, np.ones((len(change), count))).T.flatten()
        for ray, t, gain in gains:
            step = (np.searchsorted(self.levels, t) - 1).clip(0, count - 1)
            added = added.index_add(0, torch.from_numpy(step * len(change) + ray), gain)
        upper = self._direct(np.full((1, count + 1), self.grid[-1]), np.ones((1, count)))[0].unbind()

        def sums(level: int, change: Tensor, total: Tensor) -> Tensor:
            order, laps, _, rates = gaps[level]
            return running(rates * (change[order] - laps * total).diff())

        def spread(level: int, sums: Tensor) -> Tensor:
            order, laps = gaps[level][:2]
            return torch.zeros_like(change).index_copy(0, order, sums + laps * sums[-1])

        self.fed = [(gaps[0][2], sums(0, change, total))]
        for level, (step, gain) in enumerate(zip(self.steps, added.view(count, -1), strict=True), 1):
            before = self.fed[-1][1]
            rate, total = spread(level - 1, before), total + upper[level - 1]
            guess = sums(level, change + gain + step * rate, total + step * before[-1])
            change = change + gain + step / 2 * (rate + spread(level, guess))
            total = total + step / 2 * (before[-1] + guess[-1])
            self.fed.append((gaps[level][2], sums(level, change, total)))

    def gaps(self, rays: Rays, until: np.ndarray) -> list[Gaps]:
        """Those of each level, for the rays from the `seeds`."""
        laps, places = self._wrapped(rays.places.T)
        alive = [np.flatnonzero(until >= t) for t in self.levels]
        orders = [own[x[own].argsort(kind="stable")] for own, x in zip(alive, places, strict=True)]
        level = np.repeat(np.arange(len(orders)), list(map(len, orders)))
        x, t = places[level, np.concatenate(orders)], self.levels[level]
        u = values_at(self.networks, inside(self.kernel, x), t)
        later = np.minimum(t[1:] + constants.BESIDE * self.levels[-1], self.levels[-1])
        rates = self.source.secant(u[:-1], u[1:], x=(x[1:] + x[:-1]) / 2, t=later)
        parts = torch.cat([rates, rates[:1]]).split(list(map(len, orders)))  # each ends with one too many
        return [
            (torch.from_numpy(order), torch.from_numpy(laps[i, order]), places[i, order], part[:-1])
            for i, (order, part) in enumerate(zip(orders, parts, strict=True))
        ]

    def _knots(self, t: float) -> tuple[np.ndarray, np.ndarray]:
        starts = [network.t_start for network in self.networks]
        return self.networks[max(int(np.searchsorted(starts, t)) - 1, 0)].knots(t)

    def _nodes(self, t: float) -> np.ndarray:
        """The grid, the jumps at this time, and as many of the knots, which crowd where v bends."""
        places, jumps = self._knots(t)
        some = places[:: len(places) // self.count + 1]
        return np.union1d(self.grid, np.append(some, places[jumps]).clip(self.grid[0], self.grid[-1]))

    def _direct(self, places: np.ndarray, shares: np.ndarray) -> Tensor:
        """What δs adds on each step (N, steps) of some paths, which take these shares of them."""
        added = torch.zeros(shares.shape, dtype=torch.float64)
        if self.direct is not None:
            middles = (places[:, 1:] + places[:, :-1]) / 2
            added = self._at(self.nodes, self.direct, middles) * torch.from_numpy(shares)
        for edge, jump in self.moved:
            laps = self._wrapped(places[:, 1:])[0]
            low, high = np.sort([places[:, :-1], places[:, 1:]], 0) - laps * self.width
            beyond = ((high - edge) / np.maximum(high - low, 1e-300)).clip(0, 1)
            added = added + jump * torch.from_numpy((beyond + laps) * shares)
        if self.at_switches is not None:
            switched = self._at(self.nodes, self.at_switches, places[:, :-1])
            added = added + switched * torch.from_numpy(shares > 0)
        return added

    def _at(self, grid: np.ndarray, sums: Tensor, places: np.ndarray) -> Tensor:
        """Sums on a grid (K,) at places (N,), or on one (steps, K) at places (N, steps)."""
        laps, x = self._wrapped(places)
        rows = (np.arange(len(sums)),) if sums.ndim > 1 else ()
        ranks = torch.searchsorted(torch.from_numpy(grid), torch.from_numpy(x.T.copy()), right=True)
        i = (ranks.numpy().T - 1).clip(0, grid.shape[-1] - 2)
        share = ((x - grid[*rows, i]) / np.maximum(grid[*rows, i + 1] - grid[*rows, i], 1e-300)).clip(0, 1)
        inner = torch.lerp(sums[*rows, i], sums[*rows, i + 1], torch.from_numpy(share))
        return inner + torch.from_numpy(laps) * sums[..., -1]

    def _wrapped(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        laps = np.floor((places - self.lower) / self.width) * self.kernel.law.periodic(0)
        return laps, places - laps * self.width


def running(parts: Tensor) -> Tensor:
    """Sums along the last axis, from zero on."""
    return torch.nn.functional.pad(parts.cumsum(-1), (1, 0))


def values_at(networks: Sequence[KnotNetwork], x: np.ndarray, t: np.ndarray) -> np.ndarray:
    return _by_block(networks, x, t, lambda network, z: network(z))


def cells_at(networks: Sequence[KnotNetwork], x: np.ndarray, t: np.ndarray) -> np.ndarray:
    """The left and right end (2, N) of the cell that holds each point (N,)."""
    return _by_block(networks, x, t, lambda network, z: network.cell(z)[0].T, 2).T


def _by_block(
    networks: Sequence[KnotNetwork],
    x: np.ndarray,
    t: np.ndarray,
    read: Callable[[KnotNetwork, Tensor], Tensor],
    *shape: int,
) -> np.ndarray:
    z = np.stack(np.broadcast_arrays(x, t), -1)
    owners = (np.searchsorted([network.t_start for network in networks], z[..., 1]) - 1).clip(0)
    found = np.empty((*z.shape[:-1], *shape))
    for index in np.unique(owners):
        found[owners == index] = read(networks[index], torch.from_numpy(z[owners == index])).numpy(force=True)
    return found
