"""The paper's least-squares functional, with every integral taken at centroids."""

import math
from collections.abc import Iterable, Iterator, Sequence
from functools import partial

import torch
from torch import Tensor

from lsnn_lightning.devices import chunk_size
from lsnn_lightning.equations.law import Law
from lsnn_lightning.equations.queues import flow_sides
from lsnn_lightning.equations.sides import GivenValue, Outflow, Periodic, Wall
from lsnn_lightning.mesh.blocks import Block
from lsnn_lightning.mesh.cells import Cells
from lsnn_lightning.mesh.grid import Patch
from lsnn_lightning.network.base import Network, values_at
from lsnn_lightning.network.sweep import NetworkSweep, sweep_for
from lsnn_lightning.residuals.base import Functional, Rows, Slopes
from lsnn_lightning.residuals.centroids.constants import CHUNK_CELLS, KEPT_CELLS, ON_SIDE
from lsnn_lightning.residuals.centroids.entrance import Entrance
from lsnn_lightning.residuals.centroids.interior import Interior, cell_sides, interior_for
from lsnn_lightning.residuals.centroids.parts import Inflow, Interface, Linearised, Part
from lsnn_lightning.residuals.centroids.schemes import Scheme
from lsnn_lightning.residuals.centroids.varying import VaryingInterior

TERMS = (Interior.term, Inflow.term, Interface.term)
# The stencils' derivatives are written out by hand, for these kinds of side, and for a flow on a line.
KNOWN_SIDES = (Periodic, Outflow, Wall, GivenValue)


class Chunk:
    """A patch's parts, with their points joined (D, N) so that one pass of the network serves them all."""

    def __init__(self, parts: list[Part]) -> None:
        self.parts, self.sizes = parts, [len(part.points) for part in parts]
        self.points = torch.cat([part.points.T for part in parts], 1).contiguous()


class CentroidFunctional(Functional):
    """L = Σ_K |K| r² + Σ_{E on the inflow boundary} |E| (v − g)² + α Σ_{E on the interface} |E| (v − w)²

    over this process's cells of one block. w is the initial data at t = 0, and elsewhere the frozen network
    `previous`. The grids must have equal cells, and `dtype` must be that of the networks.
    `lag` is the span of r's time difference, in cells. `waiting` is what waits outside the two ends of a
    line when the block starts.
    """

    needs_autograd = False

    def __init__(
        self,
        cells: Cells,
        law: Law,
        scheme: Scheme,
        alpha: float,
        previous: Network | None = None,
        dtype: torch.dtype = torch.float32,
        chunk_cells: int = CHUNK_CELLS,
        lag: float = 1.0,
        waiting: Sequence[float] = (0.0, 0.0),
    ) -> None:
        dtype = cells.dtype or dtype
        self.law, self.scheme, self.alpha, self.previous, self.dtype = law, scheme, alpha, previous, dtype
        self.lag = lag
        self.block = Block(tuple((grid.lower, grid.upper) for grid in cells.grids))
        self.zero = cells.grids[0].edges[0].new_zeros((), dtype=dtype)
        self._entrances = [Entrance(law, side, cells.grids[0], waiting[side.end]) for side in flow_sides(law)]
        self.patches = cells.patches(chunk_size(chunk_cells, self.zero.device))
        keep = cells.count <= chunk_size(KEPT_CELLS, self.zero.device)
        self._kept = list(map(self._chunk, self.patches)) if keep else None
        self._sweep: tuple[Network, NetworkSweep] | None = None

    def rows(self, network: Network) -> Iterator[Rows]:
        for chunk in self._chunks(network):
            for part in chunk.parts:
                linearised = part.at(network(part.points))
                yield Rows(part.term, linearised.residuals, partial(_slopes, part, linearised))

    def terms(self, network: Network) -> dict[str, Tensor]:
        return dict.fromkeys(TERMS, self.zero) | super().terms(network)

    @torch.no_grad()
    def gradient(self, network: Network) -> tuple[Tensor, Tensor]:
        if self._sweep is None or self._sweep[0] is not network:
            self._sweep = network, sweep_for(network)
        sweep = self._sweep[1]

        loss, half = self.zero, None
        for chunk in self._chunks(network):
            values = sweep.forward(chunk.points)
            seeds = torch.zeros_like(values)
            pieces = values.split_with_sizes(chunk.sizes), seeds.split_with_sizes(chunk.sizes)
            for part, own_values, own_seeds in zip(chunk.parts, *pieces, strict=True):
                loss = loss + part.add_gradient(own_values, own_seeds)
            half = sweep.backward(seeds) if half is None else half.add_(sweep.backward(seeds))
        if half is None:  # more processes than rows of cells
            half = self.zero.new_zeros(sum(parameter.numel() for parameter in network.parameters()))
        return loss, half.add_(half)

    def _chunks(self, network: Network) -> Iterable[Chunk]:
        for entrance in self._entrances:
            entrance.follow(network)
        return map(self._chunk, self.patches) if self._kept is None else self._kept

    @torch.no_grad()
    def _chunk(self, patch: Patch) -> Chunk:
        law, sides = self.law, cell_sides(patch)
        given_to = law, self.scheme, patch, self.lag, self.dtype
        varies = law.flux_varies or law.side_sets_flux
        parts: list[Part] = [
            VaryingInterior(*given_to, self._entrances) if varies else interior_for(*given_to)
        ]
        lower, upper = (*law.lower, 0.0), (*law.upper, math.inf)
        for axis, side in enumerate(sides):
            area = math.prod(sides) / side
            given: dict[int, Tensor] = {}
            for end in (0, 1):
                if not patch.touches(axis, end):
                    continue
                points = patch.boundary(axis, end)
                outermost = abs(float(points[0, axis]) - (upper if end else lower)[axis]) < ON_SIDE * side
                if not outermost:
                    parts += [] if end else self._seam(points, axis, side, area)
                elif axis == law.dim:
                    initial = law.initial(points[:, :-1]).to(self.dtype)
                    parts.append(Interface(points.to(self.dtype), initial, self.alpha * area))
                elif isinstance(own := law.sides[axis][end], GivenValue) and not own.sets_flux:
                    given[end] = points.to(self.dtype)
            if given:
                parts.append(Inflow(law, axis, given, area))
        return Chunk(parts)

    def _seam(self, points: Tensor, axis: int, side: float, area: float) -> list[Part]:
        """Rows for those faces on a grid's lower side that have an earlier block behind them."""
        behind = points.clone()
        behind[:, axis] -= side / 2
        points = points[~self.block.contains(behind)].to(self.dtype)
        if not len(points):
            return []
        if self.previous is None:
            raise ValueError("a block that starts inside the domain needs the network of the block before")
        return [Interface(points, values_at(self.previous, points), self.alpha * area)]


@torch.no_grad()
def _slopes(part: Part, linearised: Linearised) -> Slopes:
    return Slopes(part.points, *linearised.entries())
