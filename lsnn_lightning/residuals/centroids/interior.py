"""The residual of the conservation law itself, at the centroids of cells.

Arrays over a lattice have their axes reversed, (t, z, y, x). Consecutive points then lie on long lines along
x, which the compiled sweep of the network needs to be fast.
"""

import math
from collections.abc import Sequence, Sized

import torch
from torch import Tensor

from lsnn_lightning.equations.law import Law
from lsnn_lightning.kernels import ffi, lib
from lsnn_lightning.kernels.binding import pointer
from lsnn_lightning.mesh.grid import Patch, lattice
from lsnn_lightning.residuals.centroids.constants import TIE_BREAK, UNEVEN_SIDE
from lsnn_lightning.residuals.centroids.parts import Linearised, Part
from lsnn_lightning.residuals.centroids.schemes import Line, Scheme, eno, roe


class Interior(Part):
    """√|K| r at the centroids of a patch of equal cells, where

    r = [v(x, t) − v(x, t − δ)] / δ + Σ_i [F_i(x + h e_i/2, t) − F_i(x − h e_i/2, t)] / h − s(v, x, t).

    δ is `lag` times τ. The paper prints t − τ/2 above and τ below, which would double every wave's speed; a
    lag of 1 or 1/2 corrects the one or the other. The points form one lattice, widened in space by the
    scheme's reach: first the times t − δ that are no centroid's, then the centroids'.
    """

    term = "interior"

    def __init__(self, law: Law, scheme: Scheme, patch: Patch, lag: float, dtype: torch.dtype) -> None:
        self.law, self.scheme, self.shape = law, scheme, patch.shape[::-1]
        self.steps = cell_sides(patch)
        self.root = math.sqrt(math.prod(self.steps))
        self.rate = self.root / (lag * self.steps[-1])

        *space, times = patch.centres()
        wide = [self._widen(centres, axis) for axis, centres in enumerate(space)]
        earlier = (times[:1] if lag == 1 else times) - lag * self.steps[-1]
        self.wide_shape = (len(earlier) + len(times), *map(len, reversed(wide)))
        self.points = _points([*wide, torch.cat([earlier, times])]).to(dtype)
        self.centroids = _points([*space, times]).to(dtype) if law.has_source else None

    def at(self, values: Tensor) -> Linearised:
        return Stencil(self, values)

    def views(self, flat: Tensor) -> tuple[Tensor, Tensor, list[Tensor]]:
        """An array over `points` seen at the centroids, at t − δ, and in lines along each axis."""
        wide, levels = flat.view(self.wide_shape), self.shape[0]
        now, reach, dim = wide[-levels:], self.scheme.reach, self.law.dim
        inner = (slice(reach, -reach),) * dim
        lines = [_first(now[:, *inner[axis + 1 :], :, *inner[:axis]], axis) for axis in range(dim)]
        return now[:, *inner], wide[:levels, *inner], lines

    def faces(self, line: Tensor, axis: int) -> tuple[Tensor, Tensor, list[Tensor]]:
        """F on a line's faces, speeds and weights: ∂F[i] / ∂line[i + k] is weights[k][i] speeds[i + k]."""
        speeds = self.law.scalar.speed(line.detach(), axis)
        flux, weights = self.scheme.faces(Line(self.law, axis, line, self.law.flux(line, axis), speeds))
        return flux, speeds, weights

    def _widen(self, centres: Tensor, axis: int) -> Tensor:
        """Add the centres beyond both ends. Past a side with a given value the network is just evaluated."""
        step, lower, upper = self.steps[axis], self.law.lower[axis], self.law.upper[axis]
        beyond = step * torch.arange(1, self.scheme.reach + 1, dtype=centres.dtype, device=centres.device)
        wide = torch.cat([centres[0] - beyond.flip(0), centres, centres[-1] + beyond])
        if self.law.periodic(axis):
            return lower + (wide - lower) % (upper - lower)
        below, above = (side.data is None or side.sets_flux for side in self.law.sides[axis])
        return wide.clamp(lower + step / 2 if below else -math.inf, upper - step / 2 if above else math.inf)


class CompiledInterior(Interior):
    """Takes the gradient through `kernels/stencil.c`: one call where torch needs some fifty small ones."""

    def __init__(self, law: Law, scheme: Scheme, patch: Patch, lag: float, dtype: torch.dtype) -> None:
        super().__init__(law, scheme, patch, lag, dtype)
        now, earlier, _ = self.views(torch.arange(len(self.points)))
        self._back, self._starts = int((now - earlier).max()), earlier[..., 0].contiguous().numpy()
        self._lattice = c = ffi.new("Lattice *")
        c.reach, c.dim, c.back, c.count = scheme.reach, law.dim, self._back, len(self.points) - self._back
        c.rows, c.row_length, c.starts = self._starts.size, self.shape[-1], pointer(self._starts)
        c.rate, c.tie_break = self.rate, TIE_BREAK
        self._axes = list(c.axes)[: law.dim]
        for axis, along in enumerate(self._axes):
            along.stride, along.scale = now.stride(-1 - axis), self.root / self.steps[axis]

    @staticmethod
    def serves(law: Law, scheme: Scheme, patch: Patch, dtype: torch.dtype) -> bool:
        return (
            scheme.faces in (roe, eno)
            and not law.has_source
            and dtype == torch.float32
            and patch.grid.edges[0].is_cpu
        )

    def add_gradient(self, values: Tensor, out: Tensor) -> float:
        law, c, wide = self.law, self._lattice, values[self._back :]
        kept: list[Sized] = []
        for axis, along in enumerate(self._axes):
            fluxes, speeds = law.flux(wide, axis).contiguous(), law.scalar.speed(wide, axis).contiguous()
            along.fluxes, along.speeds = pair = pointer(fluxes.numpy()), pointer(speeds.numpy())
            kept += pair
        given, seeds = pointer(values.numpy()), pointer(out.numpy())
        if {*map(len, kept), len(given) - self._back, len(seeds) - self._back} != {c.count}:
            raise ValueError("the arrays do not fit the lattice")
        loss = lib.interior_gradient(c, given, seeds)
        if loss < 0:
            raise MemoryError("the residuals of a patch could not be allocated")
        return loss


def interior_for(law: Law, scheme: Scheme, patch: Patch, lag: float, dtype: torch.dtype) -> Interior:
    """The fastest `Interior` that serves this patch, for a flux of u alone and no side that sets its flux."""
    kind = CompiledInterior if CompiledInterior.serves(law, scheme, patch, dtype) else Interior
    return kind(law, scheme, patch, lag, dtype)


class Stencil(Linearised):
    """An `Interior` at given values."""

    def __init__(self, part: Interior, values: Tensor) -> None:
        law, self.part = part.law, part
        self.now, earlier, lines = part.views(values)
        residuals = (self.now - earlier).mul_(part.rate)

        self.axes: list[tuple[Tensor, list[Tensor], float]] = []
        for axis, line in enumerate(lines):
            (flux, speeds, weights), scale = part.faces(line, axis), part.root / part.steps[axis]
            _first(residuals, axis).add_(flux.diff(dim=0), alpha=scale)
            self.axes.append((speeds, weights, scale))

        self.residuals = residuals.view(-1)
        if part.centroids is not None:
            self.residuals.sub_(law.source(self.now.flatten(), part.centroids), alpha=part.root)

    def pull_back(self, out: Tensor) -> None:
        now, earlier, lines = self.part.views(out)
        residuals = self.residuals.view(self.part.shape)
        now.add_(residuals, alpha=self.part.rate)
        earlier.sub_(residuals, alpha=self.part.rate)
        if self.part.centroids is not None:
            now.addcmul_(residuals, self._source_slopes())

        for axis, (line, (speeds, weights, scale)) in enumerate(zip(lines, self.axes, strict=True)):
            cells = _first(residuals, axis)
            by_face = torch.cat([-cells[:1], cells[:-1] - cells[1:], cells[-1:]])
            by_flux = torch.zeros_like(speeds)
            for k, weight in enumerate(weights):
                by_flux[k : k + weight.shape[0]].addcmul_(by_face, weight)
            line.addcmul_(by_flux, speeds, value=scale)

    def entries(self) -> tuple[Tensor, Tensor, Tensor]:
        part, device = self.part, self.residuals.device
        now, earlier, lines = part.views(torch.arange(len(part.points), device=device))
        cells = torch.arange(len(self.residuals), device=device).view(part.shape)
        rate = torch.full_like(self.now, part.rate)
        own = rate if part.centroids is None else rate + self._source_slopes()
        entries = [(cells, now, own), (cells, earlier, -rate)]

        for axis, (line, (speeds, weights, scale)) in enumerate(zip(lines, self.axes, strict=True)):
            rows, n = _first(cells, axis), part.shape[-1 - axis]
            for k, weight in enumerate(weights):
                columns, slopes = line[k : k + n + 1], scale * weight * speeds[k : k + n + 1]
                entries += [(rows, columns[1:], slopes[1:]), (rows, columns[:-1], -slopes[:-1])]

        row, column, value = (
            torch.cat([each.flatten() for each in field]) for field in zip(*entries, strict=True)
        )
        used = value.nonzero()[:, 0]  # upwinding leaves half of them zero
        return row[used], column[used], value[used]

    def _source_slopes(self) -> Tensor:
        part = self.part
        assert part.centroids is not None
        slopes = part.law.scalar.source_slope(self.now.detach().flatten(), part.centroids)
        return -part.root * slopes.view(part.shape)


def cell_sides(patch: Patch) -> list[float]:
    """The cells' side along each axis. Centroid residuals need these to be the same throughout a grid."""
    sides = []
    for axis, edges in enumerate(patch.grid.edges):
        side = float(edges[-1] - edges[0]) / (len(edges) - 1)
        if float((patch.edges(axis).diff() - side).abs().max()) > UNEVEN_SIDE * side:
            raise ValueError("centroid residuals need a grid of equal cells")
        sides.append(side)
    return sides


def _first(array: Tensor, axis: int) -> Tensor:
    """The lattice array with that axis of space in front."""
    return array.transpose(0, -1 - axis)


def _points(coordinates: Sequence[Tensor]) -> Tensor:
    """All combinations (N, D) of one coordinate from each axis; x runs fastest."""
    return lattice(coordinates[::-1]).flip(1)
