"""Rules for integrating functions with shocks, on points that belong to no solver's mesh."""

import math
from collections.abc import Callable, Sequence
from functools import cache

import numpy as np
import torch
from torch import Tensor

from lsnn_lightning.mesh.sampling import sobol

LINE_CELLS = 512
# The steepest cells of a line are split, and then the steepest of all again if a jump is still unresolved.
# A few shocks are thus placed to 1e-7 of the line: the default solver's are about ten times as wide.
STEEPEST, PARTS, ROUNDS = 16, 128, 2
RESOLVED = 0.02  # of the values' range: a change between neighbours that is no jump
BOX_POINTS = 2**14
LEVELS = 64  # time levels over a whole run; each block has at least one


def sample(
    function: Callable[[Tensor], Tensor], lower: Sequence[float], upper: Sequence[float], shift: int = 0
) -> tuple[Tensor, Tensor]:
    """Values (N, K) or (N, K, fields) of a function of points (N, D) in a box, and weights (N,) to integrate.

    A line gets the midpoint rule, refined where the values change most. A box gets Sobol points, which differ
    with `shift` so that the errors of several calls average out.
    """
    corner = torch.tensor(lower, dtype=torch.float64)
    sides = torch.tensor(upper, dtype=torch.float64) - corner
    if len(sides) == 1:
        values, widths = _along_line(lambda s: function(corner + sides * s[:, None]))
        return values, sides * widths
    offset = shift * torch.tensor([2.0, 3.0, 5.0], dtype=torch.float64)[: len(sides)].sqrt()
    values = function(corner + sides * (_sobol(len(sides)) + offset).frac())
    return values, (sides.prod() / BOX_POINTS).expand(BOX_POINTS)


def _along_line(function: Callable[[Tensor], Tensor]) -> tuple[Tensor, Tensor]:
    """Values at the centres of cells that fill (0, 1), and their widths (N,)."""

    def at(centres: np.ndarray) -> np.ndarray:
        return function(torch.from_numpy(centres)).numpy()

    centres, widths = (np.arange(LINE_CELLS) + 0.5) / LINE_CELLS, np.full(LINE_CELLS, 1 / LINE_CELLS)
    values, offsets = at(centres), (np.arange(PARTS) + 0.5) / PARTS - 0.5
    for done in range(ROUNDS):
        by_field = np.atleast_3d(values)  # each of which counts in its own range
        ranges = np.ptp(by_field, axis=(0, 1))
        changes = np.abs(np.diff(by_field, axis=0)).sum(1) @ (1 / np.where(ranges > 0, ranges, 1))
        if done and changes.max() <= RESOLVED:
            break
        changes = np.concatenate([[np.inf], changes, [np.inf]])  # the two end cells may hide a jump
        split = np.sort(np.argpartition(changes[:-1] + changes[1:], -STEEPEST)[-STEEPEST:])
        fine = (centres[split, None] + widths[split, None] * offsets).ravel()
        counts = np.ones(len(centres), dtype=int)
        counts[split] = PARTS
        centres, widths, values, new = (
            np.repeat(each, counts, axis=0) for each in (centres, widths / counts, values, counts > 1)
        )
        centres[new], values[new] = fine, at(fine)
    return torch.from_numpy(values), torch.from_numpy(widths)


def time_levels(
    span: tuple[float, float], t_end: float, fewest: int = 1, levels: float = LEVELS
) -> list[tuple[float, float]]:
    """Gauss's times and weights on a span, as many as its share of a run that ends at `t_end` deserves."""
    start, half = span[0], (span[1] - span[0]) / 2
    nodes, weights = _gauss(max(fewest, math.ceil(levels * 2 * half / t_end)))
    return [(float(start + half * (1 + s)), float(half * w)) for s, w in zip(nodes, weights, strict=True)]


_gauss = cache(np.polynomial.legendre.leggauss)
_sobol = cache(lambda dim: sobol(BOX_POINTS, torch.zeros(dim, dtype=torch.float64), 0))
