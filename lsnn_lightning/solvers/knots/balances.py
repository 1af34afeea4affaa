"""The finite-volume loss of a block of moving knots, which a run reports."""

import numpy as np
import torch
from torch import Tensor

from lsnn_lightning.equations.law import Law
from lsnn_lightning.solvers.knots import constants
from lsnn_lightning.solvers.knots.cubics import PLACE, SOURCE, START, VALUE, cubic, phase, speed
from lsnn_lightning.solvers.knots.network import KnotNetwork

# Gauss's rule with three points on [0, 1]. It is exact for v · dx/dt along a path, which is of degree 5.
GAUSS_NODES = (0.5 - 0.15**0.5, 0.5, 0.5 + 0.15**0.5)
GAUSS_WEIGHTS = (5 / 18, 8 / 18, 5 / 18)
ACROSS = (0.5 - 12**-0.5, 0.5 + 12**-0.5)  # Gauss's two points, for the source across a strip


def loss(law: Law, network: KnotNetwork) -> dict[str, float]:
    return {"balance": float(balances(law, network).square().sum())}


@torch.no_grad()
def balances(law: Law, network: KnotNetwork) -> Tensor:
    """For each cell between two paths, the integral of v_t + f(v)_x − s over it:

        [∫ v dx] from since to until  +  ∫ [f(v) − v dx/dt] from left to right dt  −  ∫∫ s dx dt

    Each step of a shock is a further cell, of no width. Its balance is the Rankine-Hugoniot condition.
    """
    parts = []
    for sides, spans in ((network.sides, network.spans), map(torch.from_numpy, _shock_cells(network))):
        for some, lives in zip(
            sides.split(constants.CELLS_AT_ONCE), spans.split(constants.CELLS_AT_ONCE), strict=True
        ):
            paths = network.paths.index_select(0, some.T.flatten())[:, :SOURCE].T.contiguous()
            parts.append(_balances(law, paths.view(SOURCE, 2, 1, len(some)), *lives.T))
    return torch.cat(parts)


def _balances(law: Law, paths: Tensor, since: Tensor, until: Tensor) -> Tensor:
    """Quantities are (2, T, N): by side, time and cell. The times are a cell's two ends, then Gauss's."""
    life = until - since
    t = since + life * life.new_tensor((0, 1, *GAUSS_NODES))[:, None]
    s = phase(paths, t)
    x, v = cubic(paths, PLACE, s), cubic(paths, VALUE, s)
    mass = (x[1, :2] - x[0, :2]) * (v[0, :2] + v[1, :2]) / 2
    x, v, t = x[:, 2:], v[:, 2:], t[2:]
    crossing = _flux(law, v, x, t) - v * speed(paths, s[:, 2:])
    lost = crossing[1] - crossing[0]
    if law.has_source:
        shares = t.new_tensor(ACROSS)[:, None, None]
        z = torch.stack(torch.broadcast_tensors(torch.lerp(x[0], x[1], shares), t), -1)
        lost = lost - (x[1] - x[0]) * law.source(torch.lerp(v[0], v[1], shares), z).mean(0)
    return mass[1] - mass[0] + life * (life.new_tensor(GAUSS_WEIGHTS) @ lost)


def _flux(law: Law, v: Tensor, x: Tensor, t: Tensor) -> Tensor:
    if not law.flux_varies:
        return law.flux(v, 0)
    # Each side of a cell is taken from within, since it may lie on a jump of the flux.
    inward = x.new_tensor([constants.WITHIN_CELL, -constants.WITHIN_CELL])[:, None, None]
    return law.flux(v, 0, torch.stack(torch.broadcast_tensors(x + inward, t), -1))


def _shock_cells(network: KnotNetwork) -> tuple[np.ndarray, np.ndarray]:
    """Sides and spans (S, 2) of the shocks: two paths that coincide, each with cells on one side only."""
    paths, tiling = network.paths.numpy(force=True), network.tiling
    until = np.full((2, len(paths)), -np.inf)  # of each path, as a cell's left and as a cell's right side
    for side in range(2):
        np.maximum.at(until[side], tiling.sides[:, side], tiling.spans[:, 1])
    lone = np.flatnonzero(until[0] != until[1])
    faces_right = until[0, lone] > until[1, lone]
    order = np.lexsort((faces_right, *paths[lone][:, [PLACE + 1, PLACE, START]].T))
    lone, faces_right = lone[order], faces_right[order]
    same = (paths[lone[:-1], :VALUE] == paths[lone[1:], :VALUE]).all(1)
    first = np.flatnonzero(same & faces_right[1:] & ~faces_right[:-1])
    left, right = lone[first], lone[first + 1]
    return np.stack([left, right], 1), np.stack([paths[left, START], until[1, left]], 1)
