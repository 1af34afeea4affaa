"""The network of moving knots: straight lines between knots whose places and values are cubics in time."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from lsnn_lightning.autodiff import is_tracked
from lsnn_lightning.network.kinks import Pieces
from lsnn_lightning.network.registry import loadable
from lsnn_lightning.network.tracking import Shocks, TrackingNetwork, with_slopes
from lsnn_lightning.solvers.knots import constants, stretch
from lsnn_lightning.solvers.knots.cubics import PLACE, SOURCE, VALUE, cubic, phase, speed
from lsnn_lightning.solvers.knots.tiling import Tiling


@loadable
class KnotNetwork(TrackingNetwork):
    """v(x, t) = c(t) + Σ c_i(t) relu(x − x_i(t)), kept as cells: strips between two paths, for some time.

    `paths` (R, 10 or 14): start, span, and cubics in (t − start) / span, by rising powers, of x, of v and,
        if there is one, of the source. The last two are straight across a cell.
    `sides`, `spans` (C, 2): each cell's left and right path, and since and until when it lives. The cells of
        one time are listed from left to right, and a shock is where two of them differ at their common side.
    `flows` (F, 7): an end (0 lower, 1 upper), since, until, and a cubic in (t − since) / (until − since) of
        the flux there. Unlike `Law.flux`, it is scaled but not shifted.
    `bounds` (B,): a bound on ∫ |v − u| dx throughout each of B equal parts of the block.

    With `held` = (mass, floor) the upper side sets its flux. v is then stretched about the floor, so that at
    each time its mass is exactly that of the start and of what has been supplied since.

    With a `period` the block is a steady state: cells and flows cover only the first, and then repeat.
    """

    sides: Tensor
    spans: Tensor
    flows: Tensor
    bounds: Tensor
    tiling: Tiling
    _made_of: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]  # as `of` takes them

    def __init__(
        self,
        shapes: dict[str, list[int]],
        t_start: float,
        t_end: float,
        period: float,
        periodic: bool,
        held: tuple[float, float] | None = None,
    ) -> None:
        super().__init__()
        self.t_start, self.t_end, self.period, self.periodic = t_start, t_end, period, periodic
        self.held = held
        self.paths = nn.Parameter(torch.empty(shapes["paths"], dtype=torch.float64))
        self.register_buffer("sides", torch.empty(shapes["sides"], dtype=torch.int32))
        for name in ("spans", "flows", "bounds"):
            self.register_buffer(name, torch.empty(shapes[name], dtype=torch.float64))
        self.register_load_state_dict_post_hook(_index_cells)

    @classmethod
    def of(
        cls,
        paths: np.ndarray,
        sides: np.ndarray,
        spans: np.ndarray,
        flows: np.ndarray,
        bounds: np.ndarray,
        t_start: float,
        t_end: float,
        period: float = 0.0,
        periodic: bool = False,
        held: tuple[float, float] | None = None,
    ) -> "KnotNetwork":
        """A network that shares the memory of these arrays."""
        given = {"paths": paths, "sides": sides, "spans": spans, "flows": flows, "bounds": bounds}
        shapes = {name: list(array.shape) for name, array in given.items()}
        network = cls(shapes, float(t_start), float(t_end), float(period), bool(periodic), held)
        for name, array in given.items():
            tensor = getattr(network, name)
            tensor.data = torch.from_numpy(np.ascontiguousarray(array)).to(tensor.dtype)
        _index_cells(network)
        return network

    def twin(self) -> "KnotNetwork":
        """A network on the host that stays as this one was made, even if this is cast, moved or traced."""
        twin = KnotNetwork.of(*self._made_of, self.t_start, self.t_end, self.period, self.periodic, self.held)
        twin.tiling = self.tiling
        return twin.requires_grad_(False)

    def arguments(self) -> dict[str, Any]:
        shapes = {name: list(tensor.shape) for name, tensor in self.state_dict().items()}
        times = {"t_start": self.t_start, "t_end": self.t_end, "period": self.period}
        return {"shapes": shapes, **times, "periodic": self.periodic, "held": self.held}

    @property
    def widths(self) -> tuple[int, ...]:
        """The most knots at one time, with the two ends. A shock counts once."""
        return (self.tiling.most_alive + 1,)

    def forward(self, z: Tensor) -> Tensor:
        if z.is_cpu and not (torch.compiler.is_compiling() or is_tracked(z) or is_tracked(self.paths)):
            x, t = z.reshape(-1, 2).unbind(1)  # with no gradient to keep, C is many times faster
            found = self.tiling.values(*_arrays(self.paths, x, self._first_period(t) if self.period else t))
            return self._stretched(torch.from_numpy(found).to(z.dtype), t).view(z.shape[:-1])
        x, (places, values) = z[..., 0], self.cell(z)
        width = places[1] - places[0]
        wide = width > 0
        share = torch.where(wide, (x - places[0]) / torch.where(wide, width, 1), 0)
        # Rounding can put a point many widths outside a thin cell. Inside, ends included, the slope is kept.
        share = torch.where((share < 0) | (share > 1), share.detach().clamp(0, 1), share)
        return self._stretched(values[0] + share * (values[1] - values[0]), z[..., 1])

    def cell(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """The `corners` of the cell that holds each point (..., 2)."""
        t = self._first_period(z[..., 1])
        return self.corners(self._locate(z[..., 0].detach(), self._alive_at(t)), t)

    def corners(self, cells: Tensor, t: Tensor) -> tuple[Tensor, Tensor]:
        """x and v (2, ...) on the left and right side of some cells (...), at times in their lives."""
        paths = self.paths[self.sides[cells].long().movedim(-1, 0)].movedim(-1, 0)
        s = phase(paths, t)
        return cubic(paths, PLACE, s), cubic(paths, VALUE, s)

    @torch.no_grad()
    def pieces(self, a: Tensor, b: Tensor) -> Pieces:
        """As `Network.pieces`, but only for lines along x: on any other, v is not piecewise linear."""
        a, b = a.flatten(0, -2), b.flatten(0, -2)
        if (a[:, 1] != b[:, 1]).any() or (a[:, 0] >= b[:, 0]).any():
            raise ValueError("a network of moving knots has pieces only along rising x, at one time")
        parts = []
        for line, (first, last, t) in enumerate(
            zip(a[:, 0], b[:, 0], self._first_period(a[:, 1]), strict=True)
        ):
            places, values = self.corners(self._alive(t), t)
            edges = torch.cat([first[None], places[0, 1:].cummax(0).values.clamp(first, last), last[None]])
            ends = torch.stack([edges[:-1], edges[1:]])
            shares = ((ends - places[0]) / (places[1] - places[0])).nan_to_num().clamp(0, 1)
            kept = ends[1] > ends[0]
            span = ((ends - first) / (last - first)).T[kept]
            value = self._stretched(torch.lerp(values[0], values[1], shares).T[kept], a[line, 1])
            parts.append((torch.full((len(span),), line, device=a.device), span, value))
        return Pieces(*map(torch.cat, zip(*parts, strict=True)))

    def bound(self, t: Tensor) -> Tensor:
        part = (t.detach() - self.t_start) * (len(self.bounds) / (self.t_end - self.t_start))
        return self.bounds[(part.ceil().long() - 1).clamp(0, len(self.bounds) - 1)]

    def mass(self, x: Tensor, t: Tensor, clamp: tuple[float, float] | None = None) -> Tensor:
        mass = self._marched_mass(x, t, clamp)
        if self.held is None:
            return mass
        return mass + self._stretch(t) * (mass - self.held[1] * (x - self._ends[0]))

    def missing(self, t: Tensor) -> tuple[Tensor, Tensor]:
        """The mass that the knots lack at some times (N,), and all that they have above the floor."""
        assert self.held is not None
        lower, upper = self._ends
        mass = self._marched_mass(torch.full_like(t, upper), t)
        return self.held[0] + self.gained(t) - mass, mass - self.held[1] * (upper - lower)

    def gained(self, t: Tensor) -> Tensor:
        """What both ends and the source have added, from the block's start until some times (N,)."""
        return self._repeating(self._gained, t)

    @property
    def _ends(self) -> list[float]:
        return self.paths.detach()[self.tiling.outer, PLACE].tolist()

    def _stretch(self, t: Tensor) -> Tensor:
        t = t.detach()
        if torch.compiler.is_compiling():
            *table, per_period = (part.to(t) for part in _stretch_table(self))
            missing, above = stretch.evaluate(table[0], table[1], self._first_period(t))
            missing = missing + self._periods(t) * per_period if self.period else missing
        else:
            times, which = t.flatten().unique(return_inverse=True)
            missing, above = (each[which].view(t.shape) for each in self.missing(times))
        return torch.where(above > missing.abs(), missing / above, 0)

    def _stretched(self, v: Tensor, t: Tensor) -> Tensor:
        if self.held is None:
            return v
        return v + self._stretch(t) * (v - self.held[1])

    def _marched_mass(self, x: Tensor, t: Tensor, clamp: tuple[float, float] | None = None) -> Tensor:
        t = self._first_period(t)
        totals = self.tiling.masses(*_arrays(self.paths, x, self._alive_at(t)), clamp or (-np.inf, np.inf))
        return with_slopes(torch.from_numpy(totals).to(x), x, t)

    def supply(self, x: Tensor, t: Tensor) -> Tensor:
        return self._repeating(partial(self._supply, x), t)

    def _repeating(self, total: Callable[[Tensor], Tensor], t: Tensor) -> Tensor:
        """A sum since the block's start, from the one that is known in the first period."""
        found = total(self._first_period(t))
        if self.period:
            return found + self._periods(t) * total(torch.full_like(t, self.tiling.end))
        return found

    def shocks(self, t: Tensor) -> Shocks:
        time, t = t, self._first_period(t)
        sides = self.sides[self._alive(t)]
        # The first pair lies across the two ends, which meet only if they are periodic.
        pairs = torch.stack([sides[:, 1].roll(1), sides[:, 0]])[:, 0 if self.periodic else 1 :]
        paths = self.paths[pairs].movedim(-1, 0)
        s = phase(paths, t)
        left, right = self._stretched(cubic(paths, VALUE, s), time)
        jumps = (right - left).abs() > constants.LEAST_JUMP
        fields = cubic(paths, PLACE, s)[1], left, right, speed(paths, s)[1]
        return Shocks(*(field[jumps] for field in fields))

    def knots(self, t: float) -> tuple[np.ndarray, np.ndarray]:
        """The places of the inner knots at a time in the first period, and which of them are jumps."""
        sides = self.tiling.sides[self.tiling.alive(min(max(t, self.tiling.first), self.tiling.last))]
        paths = np.moveaxis(self.paths.numpy(force=True)[np.stack([sides[:-1, 1], sides[1:, 0]])], -1, 0)
        left, right = cubic(paths, VALUE, s := phase(paths, t))
        return cubic(paths, PLACE, s)[1], np.abs(right - left) > constants.LEAST_JUMP

    def _supply(self, x: Tensor, t: Tensor) -> Tensor:
        """What has entered at the lower end, and what the source has added left of x, in the first period."""
        totals = self._passed(0, t)
        if self.paths.shape[1] > SOURCE:
            totals += self.tiling.sources(*_arrays(self.paths, x, self._alive_at(t)))
        return with_slopes(torch.from_numpy(totals).to(x), x, t)

    def _gained(self, t: Tensor) -> Tensor:
        x = torch.full_like(t, self._ends[1])
        return self._supply(x, t) - with_slopes(torch.from_numpy(self._passed(1, t)).to(x), x, t)

    def _passed(self, end: int, t: Tensor) -> np.ndarray:
        """What has passed an end in the first period, with its slopes in x and t (N, 3)."""
        flows, times = (np.asarray(each.numpy(force=True), float) for each in (self.flows, t))
        flows = flows[flows[:, 0] == end].T
        since, length = flows[1], flows[2] - flows[1]
        # The integral of a flow's cubic is s times this one.
        means = flows[3:] * length / np.arange(1, 5)[:, None]
        earlier = np.append(0, means.sum(0).cumsum())
        index = np.searchsorted(since[1:], times, "right")
        s = (times - since[index]) / length[index]
        totals = np.zeros((len(times), 3))
        totals[:, 0] = earlier[index] + s * cubic(means[:, index], 0, s)
        totals[:, 2] = cubic(flows[:, index], 3, s)
        return totals

    def _periods(self, t: Tensor) -> Tensor:
        """How many periods have ended before t."""
        return (((t.detach() - self.t_start) / self.period).ceil() - 1).clamp(min=0)

    def _first_period(self, t: Tensor) -> Tensor:
        """The time among the cells' that stands for t, with the same slope."""
        if self.period:
            t = t - self.period * self._periods(t)
        return (fixed := t.detach()).clamp(self.tiling.first, self.tiling.end) + (t - fixed)

    def _alive_at(self, t: Tensor) -> Tensor:
        """The time at which to look for cells: none lives at the very end."""
        return t.detach().double().clamp(self.tiling.first, self.tiling.last)

    def _alive(self, t: Tensor) -> Tensor:
        return torch.from_numpy(self.tiling.alive(float(self._alive_at(t)))).to(self.sides.device)

    def _locate(self, x: Tensor, t: Tensor) -> Tensor:
        if x.is_cpu and not torch.compiler.is_compiling():
            cells = self.tiling.locate(*_arrays(self.paths, x.flatten(), t.flatten()))
            return torch.from_numpy(cells).view(x.shape)
        return self._descend(x, t)

    def _descend(self, x: Tensor, t: Tensor) -> Tensor:
        """The tree's descent in torch, for exports and other devices: the same steps for every point."""
        forks, times = _forks(self.tiling).to(x.device), self.spans.flatten().flip(0)[:, None]
        # A test holds if weight · x ≥ cubic. For a time T that is 0 ≥ T − t. Those come last, in reverse,
        # so that a fork's negative number indexes them.
        by_path = nn.functional.pad(self.paths.detach()[:, :VALUE], (0, 1), value=1.0)
        by_time = torch.cat([times, times.new_tensor([1, 0, -1, 0, 0, 0]).expand(len(times), -1)], 1)
        tests, at = torch.cat([by_path, by_time]), torch.zeros_like(x, dtype=torch.int64)
        for _ in range(_depth(self.tiling)):
            test, low, high = forks[at.clamp(min=0)].long().unbind(-1)
            start, span, c0, c1, c2, c3, weight = tests[test].unbind(-1)
            s = (t - start) / span
            holds = weight * x >= torch.addcmul(c0, s, torch.addcmul(c1, s, torch.addcmul(c2, s, c3)))
            at = torch.where(at < 0, at, torch.where(holds, high, low))
        return -1 - at


def _index_cells(network: KnotNetwork, *_: Any) -> None:
    """Keep the cells as arrays too: in a module that torch is tracing, tensors hold no numbers."""
    sides, spans = network.sides.cpu().numpy(), network.spans.cpu().numpy()
    # The kernel trusts these, and they may come from a file.
    shaped = network.paths.shape[1:] in ((SOURCE,), (SOURCE + 4,))
    paired = shaped and sides.shape == spans.shape == (len(sides), 2)
    if not (paired and 0 <= sides.min() <= sides.max() < len(network.paths) and np.less(*spans.T).all()):
        raise ValueError("the network's cells are damaged")
    network.tiling = Tiling(sides, spans)
    paths, flows, bounds = (each.numpy(force=True) for each in (network.paths, network.flows, network.bounds))
    network._made_of = (paths, sides, spans, flows, bounds)


def _untraced(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """What `torch.compiler.assume_constant_result` does, without its second of imports."""
    vars(function)["_dynamo_marked_constant"] = True
    return function


@_untraced
def _forks(tiling: Tiling) -> Tensor:
    return torch.from_numpy(tiling.tree[0])


@_untraced
def _depth(tiling: Tiling) -> int:
    return tiling.tree[1]


@_untraced
def _stretch_table(network: KnotNetwork) -> tuple[Tensor, ...]:
    """`missing` in the first period as coefficients and edges, and what each later period adds to it."""

    def arrays() -> tuple[np.ndarray, ...]:
        twin = network.twin()
        times = np.append(twin.tiling.spans, twin.flows.numpy()[:, 1:3])
        edges = np.unique(times.clip(twin.tiling.first, twin.tiling.end))
        gained = twin._gained(torch.from_numpy(edges[-1:]))
        return stretch.tabulate(twin.missing, edges), edges, gained.numpy().reshape(())

    with ThreadPoolExecutor(1) as elsewhere:  # torch traces this thread alone
        return tuple(map(torch.from_numpy, elsewhere.submit(arrays).result()))


def _arrays(paths: Tensor, x: Tensor, t: Tensor) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    first, second, third = (np.ascontiguousarray(each.numpy(force=True), float) for each in (paths, x, t))
    return first, second, third
