"""The cells of one level, and means over them that miss no narrow feature."""

import itertools
import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from lsnn_lightning.devices import add_at
from lsnn_lightning.functions.search import evenly
from lsnn_lightning.solvers.features import INSET, LawFeatures
from lsnn_lightning.solvers.mesh import constants


class MeshCells:
    """Boxes between the `edges` of each axis, about `count` along the longest, unless they are `given`.

    Cells are equal between the places at which a flux, a diffusion or a storage jumps, and those are faces.
    Arrays over the cells are (m, *shape), so that the axis i of space is the axis i + 1 of an array.
    They are on the `device` if there are enough of them to gain by it.
    """

    def __init__(
        self, features: LawFeatures, count: int, device: torch.device, given: Sequence[Tensor | None] = ()
    ) -> None:
        self.features, self.law, self.count = features, features.law, count
        chosen = enumerate(given or [None] * self.law.dim)
        lines = [self._edges(axis) if each is None else each for axis, each in chosen]
        self.shape = tuple(len(edges) - 1 for edges in lines)
        is_large = math.prod(self.shape) * len(self.law.fields) >= constants.DEVICE_VALUES
        self.device = device if is_large else torch.device("cpu")
        self.edges = [edges.to(self.device) for edges in lines]
        self.middles = [edges[:-1].lerp(edges[1:], 0.5) for edges in self.edges]
        self.widths = [self.along(axis, edges.diff()) for axis, edges in enumerate(self.edges)]
        self.volumes: Tensor = math.prod(self.widths)  # type: ignore[assignment]
        self.centres = points(self.middles)
        self._rules = [self._rule(axis) for axis in range(self.law.dim)]

    def along(self, axis: int, values: Tensor) -> Tensor:
        """Values for one axis, as they broadcast over the others."""
        return values.view([-1 if each == axis else 1 for each in range(self.law.dim)])

    def across(self, axis: int, places: Tensor) -> Tensor:
        """Points at these places along an axis, and at the cells' centres along the others."""
        return points([places if each == axis else middles for each, middles in enumerate(self.middles)])

    def inside_faces(self, axis: int) -> Tensor:
        """Points (2, *shape, d + 1) just inside each cell's lower and upper face."""
        edges = self.edges[axis]
        inset = INSET * float(edges[-1] - edges[0])
        return torch.stack([self.across(axis, edges[:-1] + inset), self.across(axis, edges[1:] - inset)])

    def total(self, u: Tensor) -> Tensor:
        """∫ u dx (m,)."""
        return (u * self.volumes).flatten(1).sum(1)

    def nodes(self, side: tuple[int, int] | None = None) -> Tensor:
        """The points of the quadrature, in the whole box or on the side (axis, end)."""
        lines = [nodes for nodes, _, _ in self._rules]
        if side:
            lines[side[0]] = self.edges[side[0]][-side[1]].view(1)
        return points(lines)

    def means(self, values: Tensor, side: tuple[int, int] | None = None) -> Tensor:
        """Over each cell or face, of values (m, ...) at those `nodes`."""
        for axis, (_, weights, owners) in enumerate(self._rules):
            if not side or axis != side[0]:
                shape = [*values.shape[: axis + 1], self.shape[axis], *values.shape[axis + 2 :]]
                values = add_at(values.new_zeros(shape), owners, values * self.along(axis, weights), axis + 1)
        return values

    def nodes_in(self, chosen: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The nodes (K, d + 1) of the `chosen` cells (*shape), their weights, and their cells' indices."""
        owners = torch.arange(chosen.numel(), device=self.device).view(self.shape)
        for axis, (_, _, own) in enumerate(self._rules):
            owners = owners.index_select(axis, own)
        weights: Tensor = math.prod(self.along(axis, rule[1]) for axis, rule in enumerate(self._rules))  # type: ignore[assignment]
        kept = chosen.flatten()[owners]
        return self.nodes()[kept], weights[kept], owners[kept]

    def _edges(self, axis: int) -> Tensor:
        law, (lower, upper) = self.law, self.law.spans[axis]
        if not self.features.varies(axis):
            return evenly(lower, upper, 2)
        width = max(b - a for a, b in law.spans[:-1]) / self.count
        cuts = self.features.faces(axis, round((upper - lower) / width))
        runs = [evenly(a, b, max(1, round((b - a) / width)) + 1)[1:] for a, b in itertools.pairwise(cuts)]
        return torch.cat([evenly(lower, upper, 2)[:1], *runs])

    def _rule(self, axis: int) -> tuple[Tensor, Tensor, Tensor]:
        """Gauss's nodes along an axis, the share of its cell that each stands for, and that cell."""
        edges = self.edges[axis].cpu()
        cuts = torch.cat([edges, self.features.parts(axis, float(edges.diff().max()))]).unique()
        rule = np.polynomial.legendre.leggauss(constants.GAUSS_POINTS[self.law.dim])
        shares, weights = (torch.from_numpy(each) / 2 for each in rule)
        middles, widths = cuts[:-1].lerp(cuts[1:], 0.5)[:, None], cuts.diff()[:, None]
        owners = (torch.bucketize(cuts[:-1], edges, right=True) - 1)[:, None].expand(-1, len(shares))
        parts = middles + widths * shares, widths * weights / edges.diff()[owners], owners
        nodes, weights, owners = (each.flatten().to(self.device) for each in parts)
        return nodes, weights, owners


def points(lines: Sequence[Tensor]) -> Tensor:
    """The lattice (..., d + 1) of these places along each axis, at the time 0. A coordinate is contiguous."""
    columns = torch.meshgrid(*lines, indexing="ij")
    return torch.stack([*columns, torch.zeros_like(columns[0])]).movedim(0, -1)
