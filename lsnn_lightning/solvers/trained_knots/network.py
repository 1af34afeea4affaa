"""The trained network: in each slab, straight lines between knots that move steadily."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from lsnn_lightning.network.registry import loadable
from lsnn_lightning.network.tracking import Conservative
from lsnn_lightning.solvers.trained_knots.march import END, KNOTS, START, Slabs

PLACE, CELL, VALUES = 0, 1, 2  # the columns of a knot
SOURCE_MOMENTS = 4  # in each slab, at which the knots' places are taken to add up a source
BATCH = 2**16  # pairs of a place and a slab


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
class TrainedKnotNetwork(nn.Module, Conservative):
    """v(x, t) = c(t) + Σ c_i(t) relu(x − x_i(t)), with vectors c for a system, kept as its knots' values.

    `times` (K + 1,) part it into slabs, and slab k has the rows from `firsts[k]` to before `firsts[k + 1]`.
    `knots` (R, 2, 2 + m) has, at the slab's start and end, a knot's place, its cell's width and its values.
        In between, the place and the cell's mass change steadily, so the network conserves at every time.
        Two knots at one place are a jump. On a `ring` with no such place, the last knot is the first again.
    `stored` (R, 2, m): the storage S likewise, if the law has one.
    `added` (R, m): what the source puts into each cell during the slab, if there is one.
    `crossed` (K, 2, m): what passes the face before the first knot during the slab, and that after the last.
    """

    is_trained = False  # in the sense of `Network`: its second derivatives are not the solution's

    times: Tensor
    firsts: Tensor
    stored: Tensor
    added: Tensor
    crossed: Tensor

    def __init__(self, shapes: dict[str, list[int]], ring: bool, most_knots: int) -> None:
        super().__init__()
        self.ring, self.most_knots = ring, most_knots
        self.knots = nn.Parameter(torch.empty(shapes["knots"], dtype=torch.float64))
        self.register_buffer("firsts", torch.empty(shapes["firsts"], dtype=torch.int64))
        for name in ("times", "stored", "added", "crossed"):
            self.register_buffer(name, torch.empty(shapes[name], dtype=torch.float64))

    @classmethod
    def of(cls, slabs: Slabs, ring: bool) -> "TrainedKnotNetwork":
        records = torch.from_numpy(slabs.slabs)
        counts = records[:, KNOTS].long()
        given = {
            name: torch.from_numpy(getattr(slabs, name)) for name in ("knots", "stored", "added", "crossed")
        }
        given["times"] = torch.cat([records[:1, START], records[:, END]])
        given["firsts"] = torch.cat([counts.new_zeros(1), counts.cumsum(0)])
        network = cls({name: list(each.shape) for name, each in given.items()}, ring, int(counts.max()))
        network.load_state_dict(given, assign=True)
        return network.requires_grad_(False)

    def arguments(self) -> dict[str, Any]:
        shapes = {name: list(tensor.shape) for name, tensor in self.state_dict().items()}
        return {"shapes": shapes, "ring": self.ring, "most_knots": self.most_knots}

    @property
    def widths(self) -> tuple[int, ...]:
        """The most knots at one time."""
        return (self.most_knots,)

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
        masses = values * self.knots[:, :, CELL, None]
        earlier = masses.cumsum(0) - masses
        whole = earlier[row] - earlier[first] + found.laps[:, None, None] * (earlier[last] - earlier[first])
        left, right = (self._values(values, row + i, share) for i in (0, 1))
        cell = _between(self.knots[:, :, CELL][row], share)
        along, gap = found.along[:, None], found.gap[:, None]
        own = (cell[:, None] - gap / 2) * left + along * gap * left.lerp(right, along / 2)
        return _between(whole, share[:, None]) + own

    def _entered(self, slab: Tensor, share: Tensor) -> Tensor:
        """What has passed the lower end (N, m) in a share of a slab. On a ring the first face leaves it."""
        entered = share[:, None] * self.crossed[slab, 0]
        if not self.ring:
            return entered
        stored, zero = self.stored if self.stored.numel() else self.knots[..., VALUES:], 0 * share
        before, after = (self._upto(stored, self._find(zero, slab, each)) for each in (zero, share))
        return entered + before - after

    def _added(self, x: Tensor, slab: Tensor, share: Tensor) -> Tensor:
        """What the source has added (N, m) from each slab's first face to x, until a share of a `slab`."""
        places, which = x.detach().unique(return_inverse=True)
        count, total = int(slab.max()) + 1, self._added_in(x, slab, share)
        every = torch.arange(count, device=x.device)
        for some in torch.arange(len(places), device=x.device).split(1 + BATCH // count):
            pairs = places[some].repeat_interleave(count), every.repeat(len(some))
            whole = self._added_in(*pairs, torch.ones_like(pairs[0])).view(len(some), count, -1)
            own = ((some[0] <= which) & (which <= some[-1])).nonzero()[:, 0]
            total = total.index_add(0, own, (whole.cumsum(1) - whole)[which[own] - some[0], slab[own]])
        return total

    def _added_in(self, x: Tensor, slab: Tensor, share: Tensor) -> Tensor:
        """The same within that slab alone, by the midpoint rule in time."""
        density = self.added[:, None] / self.knots[:, :, CELL, None]
        moments = (share * (i + 0.5) / SOURCE_MOMENTS for i in range(SOURCE_MOMENTS))
        return (
            sum(self._upto(density, self._find(x, slab, each)) for each in moments)
            * share[:, None]
            / SOURCE_MOMENTS
        )


def _between(ends: Tensor, share: Tensor) -> Tensor:
    """A share of the way from a slab's start to its end, which are along the second axis."""
    return ends[:, 0].lerp(ends[:, 1], share)
