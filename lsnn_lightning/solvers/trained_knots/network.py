"""The trained network: in each slab, straight lines between knots that move steadily."""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from lsnn_lightning.network.registry import loadable
from lsnn_lightning.network.tracking import TrainedSlabs
from lsnn_lightning.solvers.trained_knots.march import END, FIRST_LOSS, KNOTS, LAST_LOSS, START, STEPS, Slabs
from lsnn_lightning.solvers.trained_knots.sums import DensityPieces, summed_before

PLACE, CELL, VALUES = 0, 1, 2  # the columns of a knot
SOURCE_MOMENTS = 4  # in each slab, at which the knots' places are taken to add up a source
BATCH = 2**16  # rows of knots


class Located(NamedTuple):
    """For N points: the `slab`, the `share` of the way through it, and the `row` of the knot to the left.

    `along` is how far the point lies toward the next knot, from 0 to 1, and `gap` the distance of the two.
    On a ring the point was moved by so many `laps` to lie among the slab's knots.
    """

    slab: Tensor
    share: Tensor
    row: Tensor
    along: Tensor
    gap: Tensor
    laps: Tensor


@loadable
class TrainedKnotNetwork(nn.Module, TrainedSlabs):
    """v(x, t) = c(t) + Σ c_i(t) relu(x − x_i(t)), with vectors c for a system, kept as its knots' values.

    `times` (K + 1,) part it into slabs, and slab k has the rows from `firsts[k]` to before `firsts[k + 1]`.
    `knots` (R, 2, 2 + m) has, at the slab's start and end, a knot's place, its cell's width and its values.
        In between, the place and the cell's mass change steadily, so the network conserves at every time.
        Two knots at one place are a jump. On a `ring` with no such place, the last knot is the first again.
    `stored` (R, 2, m): the storage S likewise, if the law has one.
    `added` (R, m): what the source puts into each cell during the slab, if there is one.
    `crossed` (K, 2, m): what passes the face before the first knot during the slab, and that after the last.
    `TrainedSlabs` describes `descents`.
    """

    is_trained = False  # in the sense of `Network`: its second derivatives are not the solution's

    firsts: Tensor
    stored: Tensor
    added: Tensor
    crossed: Tensor

    def __init__(self, shapes: dict[str, list[int]], ring: bool, most_knots: int) -> None:
        super().__init__()
        self.ring, self.most_knots = ring, most_knots
        self.knots = nn.Parameter(torch.empty(shapes["knots"], dtype=torch.float64))
        self.register_buffer("firsts", torch.empty(shapes["firsts"], dtype=torch.int64))
        for name in ("times", "stored", "added", "crossed", "descents"):
            self.register_buffer(name, torch.empty(shapes[name], dtype=torch.float64))

    @classmethod
    def of(cls, slabs: Slabs, ring: bool, start: float = 0.0) -> "TrainedKnotNetwork":
        """It shares their memory, unless the first slab has to be cut short to begin at `start`."""
        records = torch.from_numpy(slabs.slabs)
        counts = records[:, KNOTS].long()
        given = {
            name: torch.from_numpy(getattr(slabs, name)) for name in ("knots", "stored", "added", "crossed")
        }
        given["times"] = torch.cat([records[:1, START], records[:, END]])
        given["descents"] = records[:, [STEPS, FIRST_LOSS, LAST_LOSS]]
        given["firsts"] = torch.cat([counts.new_zeros(1), counts.cumsum(0)])
        network = cls({name: list(each.shape) for name, each in given.items()}, ring, int(counts.max()))
        cut = bool(start > given["times"][0])
        network.load_state_dict(given, assign=not cut)
        network.requires_grad_(False)
        if cut:
            network._begin_at(start)
        return network

    def _begin_at(self, start: float) -> None:
        """Drop the first slab's part before this time. The values after it stay as they are."""
        rows = torch.arange(int(self.firsts[1]))
        share = ((start - self.times[0]) / (self.times[1] - self.times[0])).expand(len(rows))
        for values in (self.knots[..., VALUES:], self.stored):
            values[rows, 0] = self._values(values, rows, share)
        self.knots[rows, 0, :VALUES] = _between(self.knots[rows, :, :VALUES], share[:, None])
        self.added[rows] *= 1 - share[0]
        self.crossed[0] *= 1 - share[0]
        self.times[0] = start

    def arguments(self) -> dict[str, Any]:
        shapes = {name: list(tensor.shape) for name, tensor in self.state_dict().items()}
        return {"shapes": shapes, "ring": self.ring, "most_knots": self.most_knots}

    def forward(self, z: Tensor) -> Tensor:
        x, t = z.to(self.knots.dtype).unbind(-1)
        found = self._find(x, *self._slab(t))
        left, right = (self._values(self.knots[..., VALUES:], found.row + i, found.share) for i in (0, 1))
        return left.lerp(right, found.along[:, None]).to(z)

    def mass(self, x: Tensor, t: Tensor, clamp: tuple[float, float] | None = None) -> Tensor:
        when, values = self._slab(t), self.knots[..., VALUES:]
        return self._upto(values, self._find(x, *when)) - self._upto(values, self._find(0 * x, *when))

    def supply(self, x: Tensor, t: Tensor) -> Tensor:
        """With a storage, less what is stored beyond v itself, so that `passed` is the law's own flux."""
        slab, share = self._slab(t)
        every = torch.arange(len(self.crossed), device=x.device)
        whole = self._entered(every, torch.ones_like(self.times[1:]))
        supplied = (whole.cumsum(0) - whole)[slab] + self._entered(slab, share)
        if self.added.numel():
            supplied = supplied + self._added(x, slab, share)
        if self.stored.numel():
            beyond = self.stored - self.knots[..., VALUES:]
            for sign, when in ((-1, (slab, share)), (1, (0 * slab, 0 * share))):
                ends = [self._upto(beyond, self._find(each, *when)) for each in (0 * x, x)]
                supplied = supplied + sign * (ends[1] - ends[0])
        return supplied

    def ledger(self) -> tuple[Tensor, Tensor, Tensor]:
        every = torch.arange(len(self.crossed), device=self.times.device)
        slab, share = torch.cat([every[:1], every]), torch.ones_like(self.times)
        share[0] = 0
        lower, upper = (self._find(torch.full_like(share, end), slab, share) for end in (0, 1))

        def total(values: Tensor) -> Tensor:
            return self._upto(values, upper) - self._upto(values, lower)

        supplied = (self.crossed[:, 0] - self.crossed[:, 1]).sum(0)
        if self.added.numel():
            supplied = supplied + total(self._source())[1:].sum(0)
        return total(self._held()), total(self._held().abs()), supplied

    def _held(self) -> Tensor:
        """(R, 2, m): what the law conserves, which is the storage if it has one."""
        return self.stored if self.stored.numel() else self.knots[..., VALUES:]

    def _source(self) -> Tensor:
        """(R, 2, m): what the source adds in a slab, per length."""
        return self.added[:, None] / self.knots[:, :, CELL, None]

    def _slab(self, t: Tensor) -> tuple[Tensor, Tensor]:
        """The slab of each time, and the share of the way through it."""
        slab = torch.bucketize(t.detach().contiguous(), self.times[1:-1])
        start, end = self.times[slab], self.times[slab + 1]
        share = ((t - start) / (end - start)).nan_to_num(0, 0, 0)  # single precision may lose a slab
        return slab, share + (share.clamp(0, 1) - share).detach()

    def _places(self, rows: Tensor, share: Tensor) -> Tensor:
        return _between(self.knots[:, :, PLACE][rows], share)

    def _find(self, x: Tensor, slab: Tensor, share: Tensor) -> Located:
        """By bisection, with the same steps for every point."""
        low, high, fixed = self.firsts[slab], self.firsts[slab + 1] - 1, share.detach()
        laps = torch.zeros_like(x)
        if self.ring:
            start = self._places(low, fixed).detach()
            laps = (x.detach() - start).floor() * ((x < start) | (x > start + 1))
            x = x - laps
        for _ in range(self.most_knots.bit_length()):
            middle = (low + high) // 2
            beyond = self._places(middle, fixed) <= x
            low, high = torch.where(beyond, middle, low), torch.where(beyond, high, middle)
        left = self._places(low, share)
        gap = self._places(low + 1, share) - left
        along = (x - left) / torch.where(gap > 0, gap, 1)
        return Located(slab, share, low, along + (along.clamp(0, 1) - along).detach(), gap, laps)

    def _values(self, values: Tensor, rows: Tensor, share: Tensor) -> Tensor:
        """Those (N, m) of some knots, from `values` (R, 2, m) at the slab's start and end."""
        before, after = self.knots[:, :, CELL][rows].unbind(-1)
        weight = share * after / before.lerp(after, share)
        return _between(values[rows], weight[:, None])

    def _upto(self, values: Tensor, found: Located) -> Tensor:
        """∫ (N, m) of the lines through `values` (R, 2, m), from the face before the slab's first knot."""
        first, last, row, share = (
            self.firsts[found.slab],
            self.firsts[found.slab + 1] - 1,
            found.row,
            found.share,
        )
        masses = (values * self.knots[:, :, CELL, None]).double()  # their sum runs over all slabs
        earlier = masses.cumsum(0) - masses
        whole = earlier[row] - earlier[first] + found.laps[:, None, None] * (earlier[last] - earlier[first])
        left, right = (self._values(values, row + i, share) for i in (0, 1))
        cell = _between(self.knots[:, :, CELL][row], share)
        along, gap = found.along[:, None], found.gap[:, None]
        own = (cell[:, None] - gap / 2) * left + along * gap * left.lerp(right, along / 2)
        return _between(whole.to(share), share[:, None]) + own

    def _entered(self, slab: Tensor, share: Tensor) -> Tensor:
        """What has passed the lower end (N, m) in a share of a slab. On a ring the first face leaves it."""
        entered = share[:, None] * self.crossed[slab, 0]
        if not self.ring:
            return entered
        stored, zero = self._held(), 0 * share
        before, after = (self._upto(stored, self._find(zero, slab, each)) for each in (zero, share))
        return entered + before - after

    def _added(self, x: Tensor, slab: Tensor, share: Tensor) -> Tensor:
        """What the source has added (N, m) from each slab's first face to x, until a share of a `slab`."""
        last = int(slab.max())
        total = self._added_in(x, slab, share)
        total = total + summed_before(partial(self._source_gaps, last), x, slab, total.shape[1])
        if not self.ring:
            return total
        every, zero = torch.arange(last + 1, device=x.device), x.new_zeros(last + 1)
        seam = self._added_in(zero, every, zero + 1)
        return total + (seam.cumsum(0) - seam)[slab]

    def _source_gaps(self, slabs: int) -> Iterator[DensityPieces]:
        """What the source adds per length in the first so many slabs, in parts for each of the moments."""
        for rows in torch.arange(int(self.firsts[slabs]), device=self.firsts.device).split(BATCH):
            slab = torch.bucketize(rows, self.firsts, right=True) - 1
            inner = rows + 1 < self.firsts[slab + 1]
            pairs = torch.stack([rows[inner], rows[inner] + 1])
            start, end = self.knots[:, :, :VALUES][pairs].double().unbind(2)
            added = self.added[pairs].double() / SOURCE_MOMENTS
            for moment in range(SOURCE_MOMENTS):
                places, cells = start.lerp(end, (moment + 0.5) / SOURCE_MOMENTS).unbind(-1)
                yield DensityPieces(slab[inner], places, added / cells[..., None])

    def _added_in(self, x: Tensor, slab: Tensor, share: Tensor) -> Tensor:
        """What the source has added within one slab, from its first face, by the midpoint rule in time."""
        density = self._source()
        moments = (share * (i + 0.5) / SOURCE_MOMENTS for i in range(SOURCE_MOMENTS))
        return (
            sum(self._upto(density, self._find(x, slab, each)) for each in moments)
            * share[:, None]
            / SOURCE_MOMENTS
        )


def _between(ends: Tensor, share: Tensor) -> Tensor:
    """A share of the way from a slab's start to its end, which are along the second axis."""
    return ends[:, 0].lerp(ends[:, 1], share)
