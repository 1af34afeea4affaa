"""Each cell's balance of mass and of Kruzhkov's half entropies, from integrals over its faces."""

import math
from collections.abc import Iterator
from functools import cache, partial

import torch
from torch import Tensor

from lsnn_lightning.equations.law import Law
from lsnn_lightning.mesh.grid import Patch, lattice
from lsnn_lightning.network.base import Network
from lsnn_lightning.residuals.base import Rows, Slopes
from lsnn_lightning.residuals.centroids.interior import cell_sides
from lsnn_lightning.residuals.faces.constants import ENTROPY_ROUNDING, LEVELS
from lsnn_lightning.residuals.faces.gauss import NODES, GaussNodes, add_up, merged


class FaceBalances:
    """The rows "balance" and "entropy" of a patch's cells, each over the root of a cell's area.

    With F = (f, identity), a cell's balance is R = ∮ F(v)·n − ∫ s. The balance of the part of v above a
    level k is E = ∮ [v > k] (F(v) − F(k))·n − ∫ [v > k] s, and that of the part below is E − R. Neither is
    positive for an entropy solution. The smaller of the two is the row, where positive: it is zero in cells
    that do not cross k, and so does not count R again. The levels are even over the range `states`. If the
    law keeps to that range, the rows at its two ends are those of the parts beyond it.
    """

    def __init__(self, law: Law, patch: Patch, states: tuple[float, float]) -> None:
        self.law, self.count = law, patch.count
        (x, t), (h, tau) = map(patch.edges, (0, 1)), cell_sides(patch)
        self.scale = 1 / math.sqrt(h * tau)
        self.lowest, self.step = states[0], (states[1] - states[0]) / (LEVELS - 1)
        cells = torch.arange(self.count, device=x.device).view(patch.shape)
        around = torch.nn.functional.pad(cells, (1, 1, 1, 1), value=self.count)  # one more takes the outside

        # Each line has its ends, the cells behind and before it, and its weight in the one behind.
        groups = [
            (lattice([x, t[:-1]]), lattice([x, t[1:]]), around[:-1, 1:-1], around[1:, 1:-1], 1.0),
            (lattice([x[:-1], t]), lattice([x[1:], t]), around[1:-1, :-1], around[1:-1, 1:], 1.0),
        ]
        for node in NODES if law.has_source else ():
            times, nowhere = t[:-1] + node * tau, torch.full_like(cells, self.count)
            groups.append((lattice([x[:-1], times]), lattice([x[1:], times]), cells, nowhere, -tau / 2))
        a, b, behind, before, weights = zip(*groups, strict=True)
        self.a, self.b, sizes = torch.cat(a), torch.cat(b), cells.new_tensor([len(each) for each in a])
        self.cells = torch.stack(
            [torch.cat([each.flatten() for each in side]) for side in (behind, before)], 1
        )
        self.weights = self.scale * x.new_tensor(weights).repeat_interleave(sizes)
        self.firsts = sizes[:2].cumsum(0)  # of the lines along x, and of those inside cells

        k = self.lowest + self.step * torch.arange(LEVELS).to(x)
        kinds = torch.bucketize(torch.arange(len(self.a), device=x.device), self.firsts, right=True)
        self.at_levels = torch.stack([law.flux(k, 0), k, torch.zeros_like(k)])[kinds]

    def rows(self, network: Network) -> Iterator[Rows]:
        pieces, band = network.pieces(self.a, self.b).cut_at_levels(self.lowest, self.step, LEVELS)
        nodes = GaussNodes(pieces, self.a, self.b)
        v, weight = nodes.values(network), nodes.weights * self.weights[pieces.line]
        slot, slots = pieces.line * (LEVELS + 1) + band, len(self.a) * (LEVELS + 1)
        lines = _from_above(add_up(slot, weight * self._integrand(nodes, v).sum(1), slots))
        at_levels = _from_above(add_up(slot, 2 * weight, slots))[:, 1:] * self.at_levels
        lines = lines - torch.nn.functional.pad(at_levels, (1, 0))
        sums = add_up(self.cells.T.flatten(), torch.cat([lines, -lines]), self.count + 1)[:-1]

        balance, above = sums[:, 0], sums[:, 1:]
        use_above = (balance <= 0)[:, None].repeat(1, LEVELS)
        if self.law.scalar.keeps_range:
            use_above[:, 0], use_above[:, -1] = False, True
        entropy = torch.where(use_above, above, above - balance[:, None])
        active = entropy > ENTROPY_ROUNDING
        slopes = cache(partial(self._slopes, nodes, v.detach(), weight, band))
        yield Rows("balance", balance, lambda: slopes()[0])
        yield Rows("entropy", entropy[active], lambda: _of_entropy(*slopes(), active, use_above))

    def _integrand(self, nodes: GaussNodes, v: Tensor, slope: bool = False) -> Tensor:
        """f(v), v or s(v) at the nodes (N, 2), as their lines lie; or the derivative of that by v."""
        law, cuts = self.law, torch.searchsorted(nodes.pieces.line, self.firsts).tolist()
        across, along, inside = v.tensor_split(cuts)
        parts = (
            [law.scalar.speed(across, 0), torch.ones_like(along)] if slope else [law.flux(across, 0), along]
        )
        if law.has_source:
            source = law.scalar.source_slope if slope else law.source
            parts.append(source(inside.flatten(), nodes.points[cuts[1] :].flatten(0, 1)).view_as(inside))
        return torch.cat(parts)

    def _slopes(self, nodes: GaussNodes, v: Tensor, weight: Tensor, band: Tensor) -> tuple[Slopes, Tensor]:
        """The balances' slopes, and the band of levels that each entry lies in."""
        points, piece, value = merged(nodes.points, weight[:, None] * self._integrand(nodes, v, slope=True))
        cells = self.cells[nodes.pieces.line[piece]]
        column, before = (cells < self.count).nonzero(as_tuple=True)
        value = value[column] * (1 - 2 * before)
        return Slopes(points, cells[column, before], column, value), band[piece[column]]


def _of_entropy(slopes: Slopes, band: Tensor, active: Tensor, use_above: Tensor) -> Slopes:
    """Those entries of a cell's balance that lie on the row's side of its level."""
    cell, levels = slopes.row, torch.arange(LEVELS, device=band.device)
    entry, level = (active[cell] & ((band[:, None] > levels) == use_above[cell])).nonzero(as_tuple=True)
    cell, value = cell[entry], slopes.value[entry]
    row = (active.flatten().cumsum(0) - 1).view_as(active)[cell, level]
    return Slopes(slopes.points, row, slopes.column[entry], value.where(use_above[cell, level], -value))


def _from_above(by_band: Tensor) -> Tensor:
    """For each line and band (L, LEVELS + 1), the sum over that band and all above."""
    return by_band.view(-1, LEVELS + 1).flip(1).cumsum(1).flip(1)
