"""The finite-volume loss of a block of level sets, which a run reports."""

import torch
from torch import nn

from lsnn_lightning.equations.law import Law
from lsnn_lightning.mesh.cells import Cells
from lsnn_lightning.mesh.grid import Grid, lattice
from lsnn_lightning.solvers.level_sets import constants


@torch.no_grad()
def loss(law: Law, grid: Grid, network: nn.Module) -> dict[str, float]:
    """Over the cells of an even grid, the sum of the squares of the outflow of (f(v), v), less the source.

    The faces have the midpoint rule, whose own error at a shock is part of the figure.
    """
    like, count = next(network.parameters()), constants.FACE_POINTS[law.dim]
    centroids = Cells((grid,)).centroids().to(like)[:, None]
    widths = torch.stack([edges[1] - edges[0] for edges in grid.edges]).to(like)
    shares = (torch.arange(count).to(like) + 0.5) / count - 0.5
    total = torch.zeros_like(centroids[:, 0, 0])
    for axis in range(law.dim + 1):
        for end in (-0.5, 0.5):
            lines = [shares.new_tensor([end]) if each == axis else shares for each in range(law.dim + 1)]
            z = centroids + lattice(lines) * widths
            v = network(z)
            total += 2 * end * (v if axis == law.dim else law.flux(v, axis, z)).mean(1) / widths[axis]
    if law.has_source:
        z = centroids + lattice([shares] * (law.dim + 1)) * widths
        total -= law.source(network(z), z).mean(1)
    return {"balance": float((total * widths.prod()).square().sum())}
