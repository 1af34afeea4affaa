"""Points that crowd where a function is steep, however thin the place."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

Guide = Callable[[Tensor], Tensor]  # some functions (..., K) of points (..., D), of about unit size

FIRST_PARTS, PARTS = 16, 4  # into which a line is cut, and then each chosen part again
HALO = (
    0.3  # of a part's chance goes to its neighbours, so that a front's surroundings are seen at every scale
)


@dataclass(frozen=True)
class Points:
    """Points z (N, D) in a box. Σ share · f(z) estimates the mean of f over it.

    `steepness` is 1 plus the guide's slope, with the box's sides as units of length.
    """

    z: Tensor
    share: Tensor
    steepness: Tensor

    def __len__(self) -> int:
        return len(self.z)

    def __getitem__(self, index: slice | Tensor) -> "Points":
        return Points(self.z[index], self.share[index], self.steepness[index])

    def to(self, device: torch.device) -> "Points":
        return Points(self.z.to(device), self.share.to(device), self.steepness.to(device))


def sobol(count: int, like: Tensor, seed: int) -> Tensor:
    """Evenly spread points (count, D) of the unit cube, for a corner `like` (D,). No global state is used."""
    return SobolEngine(len(like), scramble=True, seed=seed).draw(count, dtype=torch.float64).to(like)


def draw_points(
    guide: Guide, box: Tensor, axes: Sequence[int], width: float, spread: Tensor, count: int
) -> Points:
    """Move the points `spread` (N, D) of the unit cube into the box (2, D), to where the guide is steep.

    Each slides along one of `axes`. Its line is cut into parts, one is chosen with a chance in proportion to
    its length plus the guide's change across it, and that is cut again, down to `width` of the line. A shock
    is thus found by its jump, at a cost that grows only with log(1 / width). `spread` is a slice of `count`.
    """
    size, along = box[1] - box[0], torch.eye(box.shape[1]).to(box)[list(axes)]
    # The last digits of the coordinates are as good as random, and are the same in any slice.
    own = (spread.sum(1) * 2**12).long() % len(axes)
    quantile, step = (spread * along[own]).sum(1, keepdim=True), along[own] * size
    start, density = box[0] + size * spread - step * quantile, torch.ones_like(quantile)
    length, parts = 1.0, FIRST_PARTS
    while parts > 1:
        step, length = step / parts, length / parts
        cuts = torch.addcmul(start[:, None], step[:, None], torch.arange(parts + 1).to(box)[:, None])
        chances = _change(guide(cuts).diff(dim=1)) + length
        padded = torch.cat([chances[:, :1], chances, chances[:, -1:]], 1)
        chances = chances.lerp((padded[:, 2:] + padded[:, :-2]) / 2, HALO) / chances.sum(1, keepdim=True)
        upto = chances.cumsum(1)
        part = (upto[:, :-1] < quantile).sum(1, keepdim=True)
        chance = chances.gather(1, part)
        quantile = (1 - (upto.gather(1, part) - quantile) / chance).clamp(0, 1)
        start, density = start + step * part, density * chance * parts
        parts = min(PARTS, math.ceil(length / width - 0.01))
    z, reach = start + step * quantile, along * size * length / 2
    slopes = 1 + _change(guide(z[:, None] + reach) - guide(z[:, None] - reach)) / length
    # Each axis answers for a place as far as it is steep along that axis, which a parallel front is not.
    share = slopes.gather(1, own[:, None])[:, 0] / slopes.mean(1) / density[:, 0] / count
    return Points(z, share, slopes.mean(1))


def thinned(points: Points, priority: Tensor, count: int) -> Points:
    """About `count` of the points: half evenly, and half in proportion to `priority` (N,)."""
    priority = priority.cpu().nan_to_num(0, 0, 0) + torch.finfo(priority.dtype).tiny
    expected = count * (1 / len(points) + priority / priority.sum()) / 2
    # Shuffled, since a regular stride through Sobol's sequence keeps to a part of the box.
    order = torch.randperm(len(points), generator=torch.Generator().manual_seed(0))
    expected = expected[order].clamp(max=1)
    kept = (expected.cumsum(0) + 0.5).floor().diff(prepend=expected.new_zeros(1)) > 0
    chosen = points[order[kept].to(points.z.device)]
    return dataclasses.replace(chosen, share=chosen.share / expected[kept].to(chosen.share))


def _change(differences: Tensor) -> Tensor:
    """A guide that is not finite shows no way, and leaves it to the loss to say so."""
    return differences.abs().sum(-1).nan_to_num(0, 0, 0)
