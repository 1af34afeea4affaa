"""The rows on a block's edges: where it meets the block before, and on the domain's two sides."""

import math
from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor

from lsnn_lightning.equations.law import Law
from lsnn_lightning.equations.sides import GivenValue, Outflow, Periodic
from lsnn_lightning.mesh.grid import Patch, lattice
from lsnn_lightning.network.base import Network
from lsnn_lightning.residuals.base import Rows, Slopes
from lsnn_lightning.residuals.centroids.interior import cell_sides
from lsnn_lightning.residuals.faces.constants import EQUAL_ON_SIDE, INTERFACE_PARTS, SIDE_WEIGHT
from lsnn_lightning.residuals.faces.gauss import GaussNodes, add_up, merged
from lsnn_lightning.residuals.faces.profile import Profile

KNOWN_SIDES = (Periodic, Outflow, GivenValue)  # the kinds for which `FaceSide` has rows


class FaceInterface:
    """The rows "interface": √(α / |E|) ∫ (v − w) over parts E of the bottom faces of a patch."""

    def __init__(self, profile: Profile, patch: Patch, alpha: float) -> None:
        x, t = patch.edges(0), patch.edges(1)[:1]
        self.count = INTERFACE_PARTS * patch.shape[0]
        x = torch.lerp(x[0], x[-1], torch.linspace(0, 1, self.count + 1, dtype=x.dtype, device=x.device))
        self.a, self.b = lattice([x[:-1], t]), lattice([x[1:], t])
        self.scale = math.sqrt(alpha * INTERFACE_PARTS / cell_sides(patch)[0])
        self.target = self.scale * profile.integrals(x)

    def rows(self, network: Network) -> Iterator[Rows]:
        nodes = GaussNodes(network.pieces(self.a, self.b), self.a, self.b)
        face, weight = nodes.pieces.line, self.scale * nodes.weights

        def slopes() -> Slopes:
            return Slopes(nodes.points.mean(1), face, torch.arange(len(face), device=face.device), 2 * weight)

        masses = add_up(face, weight * nodes.values(network).sum(1), self.count)
        yield Rows("interface", masses - self.target, slopes)


class FaceSide:
    """The rows "boundary" of a patch's faces on the lower (0) or upper (1) side of the domain.

    Each compares v on the side with another value. Against a given value, or the far end of a periodic axis,
    the flux f(v) must be the Godunov flux between the two, so that the other value acts only where waves
    enter. At an outflow the other value is v a cell inside, and the two fluxes must agree where the wave
    between them enters: that is a zero gradient which lets shocks leave untouched.
    """

    def __init__(self, law: Law, patch: Patch, end: int) -> None:
        self.law, self.side = law, law.sides[0][end]
        self.is_open = isinstance(self.side, Outflow)  # its rows ask for no slope, and count no mass
        (h, tau), x, t = cell_sides(patch), patch.edges(0)[[-end]], patch.edges(1)
        self.scale, self.count = math.sqrt(SIDE_WEIGHT / tau), patch.shape[1]
        cuts = torch.cat([t, law.knots[1].to(t).clamp(t[0], t[-1])]).unique()  # the data may jump there
        self.a, self.b = lattice([x, cuts[:-1]]), lattice([x, cuts[1:]])
        self.faces = torch.bucketize(cuts[:-1], t, right=True) - 1
        depth = law.upper[0] - law.lower[0] if law.periodic(0) else h
        self.shift = x.new_tensor([-self.side.outward * depth, 0])

    def rows(self, network: Network) -> Iterator[Rows]:
        a, b, faces, given = self.a, self.b, self.faces, self.side.data
        if not given:  # cut the lines where the other value breaks, and then again where v does
            outer = network.pieces(a + self.shift, b + self.shift)
            (a, b), faces = outer.ends(a, b).unbind(1), faces[outer.line]
        nodes = GaussNodes(network.pieces(a, b), a, b)
        v, points = nodes.values(network), nodes.points
        other = given(points.flatten(0, 1)).view_as(v) if given else network(points + self.shift)
        state, face = self._state(v, other), faces[nodes.pieces.line]
        weight = self.side.outward * self.scale * nodes.weights
        flux = self.law.flux(torch.stack([state, v]), 0)
        values = add_up(face, weight * (flux[0] - flux[1]).sum(1), self.count)
        yield Rows("boundary", values, partial(self._slopes, points, face, weight, v, other, state))

    def _state(self, v: Tensor, other: Tensor) -> Tensor:
        """The value whose flux should pass the side."""
        if not self.is_open:
            return self.law.scalar.godunov(0).side_state(v, other, bool(self.side.end))
        flux = self.law.flux(torch.stack([other, v]), 0)
        return torch.where(self.side.outward * (flux[0] - flux[1]) * (other - v) < 0, other, v)

    @torch.no_grad()
    def _slopes(
        self, points: Tensor, face: Tensor, weight: Tensor, v: Tensor, other: Tensor, state: Tensor
    ) -> Slopes:
        own, others = self.law.scalar.speed(torch.stack([v, other]), 0)
        equal, entering = (v - other).abs() < EQUAL_ON_SIDE, self.side.outward * own < 0
        value = -weight[:, None] * own * torch.where(equal, entering, state != v)
        if not self.side.data:
            by_other = weight[:, None] * others * torch.where(equal, entering, state == other)
            points, value = torch.cat([points, points + self.shift]), torch.cat([value, by_other])
            face = face.repeat(2)
        points, piece, value = merged(points, value)
        return Slopes(points, face[piece], torch.arange(len(piece), device=piece.device), value)
