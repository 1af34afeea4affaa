"""Sums over earlier slabs of integrals up to a place, for many places and slabs at once."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import torch
from torch import Tensor

TABLE = 2**20  # pairs of a place and a slab, at one time
THIN = 1e-6  # a density across a thinner gap counts as level, since its slope would drown the others' digits


class DensityPieces(NamedTuple):
    """Straight pieces of a density: the `slab` (G,) of each, its `ends` (2, G) and its `values` (2, G, m).

    They are in double precision. Ends beyond [0, 1] lie on a ring.
    """

    slab: Tensor
    ends: Tensor
    values: Tensor


def summed_before(
    gaps: Callable[[], Iterable[DensityPieces]], x: Tensor, slab: Tensor, fields: int
) -> Tensor:
    """For each x (N,), ∫ (N, m) from 0 to x of the densities of all slabs before its `slab`.

    A gap's integral up to x is 0 before it, a parabola on it, and a constant after it. So each of its ends
    changes three coefficients, for all later slabs and all places to the right. The changes are entered in a
    table of the slabs and places that are asked for, and summed along both its axes. That costs the gaps plus
    the table, where a search in each slab would cost many times the slabs for each place.
    """
    wide = x.double()
    places, column = wide.detach().unique(return_inverse=True)
    slabs, row = slab.unique(return_inverse=True)
    total, most = wide.new_zeros(len(x), fields), 1 + TABLE // len(slabs)
    for first in range(0, len(places), most):
        own = ((first <= column) & (column < first + most)).nonzero()[:, 0]
        table = _coefficients(gaps(), slabs, places[first : first + most], fields)
        constant, linear, square = table[row[own], column[own] - first].unbind(1)
        at = wide[own, None]
        total = total.index_add(0, own, constant + at * (linear + at * square))
    return total.to(x)


def _coefficients(batches: Iterable[DensityPieces], slabs: Tensor, places: Tensor, fields: int) -> Tensor:
    """Of 1, x and x², (slabs, places, 3, m)."""
    table = places.new_zeros(len(slabs) + 1, len(places) + 1, 3, fields)
    for gaps in map(_cut_at_ends, batches):
        (a, b), (left, right) = gaps.ends[..., None], gaps.values
        mean, slope = (left + right) / 2, torch.where(b - a > THIN, (right - left) / (b - a), 0)
        left = mean - slope * (b - a) / 2
        opening = torch.stack([a * (slope * a / 2 - left), left - slope * a, slope / 2], 1)
        closing = -opening
        closing[:, 0] += mean * (b - a)
        rows = torch.bucketize(gaps.slab, slabs, right=True) * table.shape[1]
        for end, change in zip(gaps.ends, (opening, closing), strict=True):
            table.flatten(0, 1).index_add_(0, rows + torch.bucketize(end, places), change)
    return table.cumsum_(0).cumsum_(1)


def _cut_at_ends(gaps: DensityPieces) -> DensityPieces:
    """The same within [0, 1]. A gap that crosses the seam of a ring becomes two."""
    ends, values = gaps.ends - gaps.ends[0].floor(), gaps.values.clone()
    (over,) = (ends[1] > 1).nonzero().T
    (a, b), (left, right) = ends[:, over], values[:, over]
    seam = left.lerp(right, ((1 - a) / (b - a))[:, None])
    ends[1, over], values[1, over] = 1, seam
    return DensityPieces(
        torch.cat([gaps.slab, gaps.slab[over]]),
        torch.cat([ends, torch.stack([0 * b, b - 1])], 1),
        torch.cat([values, torch.stack([seam, right])], 1),
    )
