"""A solution's means over the cells of a grid. Places and times are in the solver's units."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from scipy.stats import qmc
from torch import Tensor

from lsnn_lightning.network.tracking import Conservative
from lsnn_lightning.solution import Solution
from lsnn_lightning.solution.blocks import CHUNK, FinishedBlock
from lsnn_lightning.solvers.base import SAME_TIME

MASSES = 2**18  # asked of a block at once
# A front that cuts a part is placed to 1/128 of that part's width by so many points, and with parts no wider
# than the tolerance over `PARTS`, the quadrature adds a few hundredths of the tolerance.
FRONT_POINTS = 64
PARTS = 2.5


@torch.no_grad()
def cell_means(
    solution: Solution, times: np.ndarray, edges: Sequence[np.ndarray], tolerance: float
) -> Iterator[tuple[slice, np.ndarray]]:
    """The means (times, *cells, fields) at some of the rising `times`, until the solution ends.

    These arguments and results are in the user's units.
    """
    origin, length = solution.scaling.origin, solution.scaling.length
    *lines, t = (torch.from_numpy((z - origin[i]) / length[i]) for i, z in enumerate([*edges, times]))
    start, step = 0, max(1, MASSES // math.prod(map(len, lines)))
    for block, end in zip(solution.blocks, solution.reach[-1], strict=True):
        stop = int((t <= end * (1 + SAME_TIME)).sum())
        for first in range(start, stop, step):
            some = slice(first, min(first + step, stop))
            means = _of_block(block, lines, t[some].minimum(end), tolerance)
            yield some, solution.scaling.value_from_unit(means).numpy()
        start = stop


def _of_block(block: FinishedBlock, lines: Sequence[Tensor], times: Tensor, tolerance: float) -> Tensor:
    if len(lines) == 1 and isinstance(block.network, Conservative):
        (x,) = lines
        masses = block.network.mass(x.repeat(len(times)), times.repeat_interleave(len(x)), block.clamp)
        return masses.reshape(len(times), len(x), -1).diff(dim=1) / x.diff()[:, None]
    if block.is_mesh:  # it is a plane in each part that a cell shares with one of its own, so this is exact
        parts = [torch.cat(pair).unique() for pair in zip(lines, block.network.by_axis(), strict=True)]
        values = (_on_lattice(block, _middles(parts), t) for t in times)
    else:
        counts = [(len(x) - 1) * math.ceil(PARTS / tolerance / (len(x) - 1)) for x in lines]
        parts = [
            torch.linspace(x[0], x[-1], n + 1, dtype=x.dtype) for x, n in zip(lines, counts, strict=True)
        ]
        values = (_across_fronts(block, parts, t, tolerance) for t in times)
    return torch.stack([_pooled(each, parts, lines) for each in values])


def _across_fronts(block: FinishedBlock, parts: Sequence[Tensor], t: Tensor, tolerance: float) -> Tensor:
    """The means over equal parts, by their middles and corners, and by many points where those disagree."""
    middle, corners = _on_lattice(block, _middles(parts), t), _on_lattice(block, parts, t)
    for axis, line in enumerate(parts):
        corners = (corners.narrow(axis, 0, len(line) - 1) + corners.narrow(axis, 1, len(line) - 1)) / 2
    means = (2 * middle + corners) / 3  # exact for a quadratic
    rough = ((middle - corners).abs() > tolerance / 10 * (middle.max() - middle.min())).any(-1)
    lower = torch.stack([line[i] for line, i in zip(parts, rough.nonzero().T, strict=True)], -1)
    shares = qmc.Sobol(len(parts), scramble=False).random(FRONT_POINTS) + 0.5 / FRONT_POINTS
    offsets = torch.from_numpy(shares) * torch.stack([line[1] - line[0] for line in parts])
    if len(lower):
        means[rough] = _at(block, lower[:, None] + offsets, t).mean(1)
    return means


def _middles(lines: Sequence[Tensor]) -> list[Tensor]:
    return [(line[1:] + line[:-1]) / 2 for line in lines]


def _on_lattice(block: FinishedBlock, lines: Sequence[Tensor], t: Tensor) -> Tensor:
    return _at(block, torch.stack(torch.meshgrid(*lines, indexing="ij"), -1), t)


def _at(block: FinishedBlock, places: Tensor, t: Tensor) -> Tensor:
    """Values (..., fields) at places (..., d)."""
    chunks = places.flatten(0, -2).split(CHUNK)
    values = torch.cat([block(torch.cat([x, t.expand(len(x), 1)], 1)) for x in chunks])
    return values.view(*places.shape[:-1], -1)


def _pooled(means: Tensor, parts: Sequence[Tensor], cells: Sequence[Tensor]) -> Tensor:
    """From the means over parts to those over the cells that they make up."""
    for axis, (fine, middles, coarse) in enumerate(zip(parts, _middles(parts), cells, strict=True)):
        owners = torch.bucketize(middles, coarse[1:-1].contiguous())
        weighted = means.movedim(axis, -1) * (fine.diff() / coarse.diff()[owners])
        sums = weighted.new_zeros(*weighted.shape[:-1], len(coarse) - 1).index_add_(-1, owners, weighted)
        means = sums.movedim(-1, axis)
    return means
