"""The numerical flux of a scalar law through a side of its box, and through the faces of equal cells."""

from collections.abc import Sequence

import torch
from torch import Tensor

from lsnn_lightning.equations.godunov import OUTER, Godunov
from lsnn_lightning.equations.interfaces import JumpFlux
from lsnn_lightning.equations.law import Law
from lsnn_lightning.equations.sides import Side
from lsnn_lightning.functions.function import widen
from lsnn_lightning.functions.search import narrowed

INSIDE = 1e-9  # of an axis: a face on a side takes the flux from just inside it
CLOSER = 32  # parts of the way between two centres: a change that is mostly in one of them is a jump
NOISE = 1e-6  # of the flux, which a callable may work out in single precision


def just_inside(law: Law, axis: int, z: Tensor) -> Tensor:
    """Points (N, d+1) on a side, moved into the box, since the flux may jump at the very side."""
    lower, upper = law.spans[axis]
    z = z.clone() if z.is_mps else z.to(torch.float64, copy=True)  # single precision cannot say "just inside"
    z[:, axis].clamp_(lower + INSIDE * (upper - lower), upper - INSIDE * (upper - lower))
    return z


class SideFlux:
    """What passes a side of any kind at fixed points z (N, d+1), by Godunov's flux and the side's rules."""

    def __init__(self, law: Law, side: Side, z: Tensor) -> None:
        self.side, self.given, self._zero = side, side.given(z), law.scalar.zero_flux(side.axis)
        self.godunov = law.scalar.godunov(side.axis, just_inside(law, side.axis, z))

    def __call__(self, inner: Tensor) -> Tensor:
        """The flux (N,) along the axis, from the values (N,) just inside."""
        return self.passing(self.godunov(self.state(inner)))

    def state(self, inner: Tensor) -> Tensor:
        """Godunov's state (N,) between the values just inside and the side's outer ones."""
        outer = self.side.outer(inner, self.given)
        return inner if outer is inner else self.godunov.side_state(inner, outer, bool(self.side.end))

    def passing(self, offered: Tensor) -> Tensor:
        """What the side lets through of a flux (N,)."""
        return self.side.flux(offered, self.given, self._zero)


class FaceFlux:
    """A monotone flux through the faces z (N, d+1) across one axis, between cells of a `width`.

    It is Godunov's, with f frozen at the face. Where f jumps between the two cells' centres, the jump is
    taken to lie on the face, and `JumpFlux` decides. What a side lets through is the caller's.
    """

    def __init__(self, law: Law, axis: int, z: Tensor, width: float, reached: Sequence[float] = ()) -> None:
        self.law, self.axis, self.width, self.reached = law, axis, width, reached
        self._faces = z = z if z.is_mps else z.double()  # single precision cannot say "just inside"
        self._around = self._along(z, z.new_tensor([[-0.5], [0], [0.5]]))
        self.z = self._around[1]
        self.frozen = Godunov(law.scalar.fluxes[axis], self.z, reached)
        self._probes = law.scalar.probed(axis, self._around)
        self._shape: Tensor | None = None  # of the flux at each face, when its extrema were sought
        self._find_jumps()

    def __call__(self, left: Tensor, right: Tensor) -> Tensor:
        """The flux (N,) between the states on either side."""
        flux = self.frozen.fluxes(left, right)[0]
        if self.jumps is not None:
            flux[self.at_jumps] = self.jumps(left[self.at_jumps], right[self.at_jumps])[0]
        return flux

    def move_to(self, t: float) -> None:
        """Put every face at the time t. Only what has changed is sought again."""
        if self._shape is None:
            self._shape = self._sampled_shape()
        self._faces = self._faces.clone()
        self._faces[:, -1] = self._around[..., -1] = t
        shape, probes = self._sampled_shape(), self.law.scalar.probed(self.axis, self._around)
        if torch.equal(shape, self._shape) and torch.equal(probes, self._probes):
            return
        # A factor, such as a pump's rate or a wind's speed, leaves the extrema where they are.
        factor = (shape.sum(0) / self._shape.sum(0)).nan_to_num(0, 0, 0)
        if not torch.allclose(shape, factor * self._shape, rtol=NOISE, atol=0):
            self.frozen, self._shape = Godunov(self.frozen.flux, self.z, self.reached), shape
        self._probes = probes
        self._find_jumps()

    def _sampled_shape(self) -> Tensor:
        some = self.frozen.states[len(OUTER) // 3 : -len(OUTER) // 3 : 8]
        return self.frozen(some[:, None].to(widen(self._faces))).diff(dim=0).nan_to_num(0, 0, 0)

    def _along(self, z: Tensor, shifts: Tensor) -> Tensor:
        """The points (S, N, d+1) `shifts` (S, N) cells along the axis from z, wrapped or kept in the box."""
        lower, upper = self.law.lower[self.axis], self.law.upper[self.axis]
        x, margin = z[:, self.axis] + self.width * shifts, INSIDE * (upper - lower)
        if self.law.periodic(self.axis):  # with the margin, both ends are the same face whatever the rounding
            x = lower + (x - lower + margin) % (upper - lower) - margin
        points = z.repeat(len(shifts), 1, 1)
        points[..., self.axis] = x.clamp(lower + margin, upper - margin)
        return points

    def _find_jumps(self) -> None:
        first, second = self._probes.diff(dim=1).abs().sum(0)
        change = (self._probes[:, 2] - self._probes[:, 0]).abs().sum(0)
        lopsided = (first - second).abs() > (first + second) / 2
        faces = (lopsided & (change > NOISE * self._probes[:, 1].abs().sum(0))).nonzero()[:, 0]
        z, half = self._faces[faces], self._faces.new_full((len(faces),), 0.5)

        def probes(rows: Tensor, shifts: Tensor) -> Tensor:
            return self.law.scalar.probed(self.axis, self._along(z[rows], shifts.T)).mT

        faces = faces[narrowed(probes, -half, half, 1, CLOSER, change[faces] / 2).rows.to(faces.device)]
        self.at_jumps, self.jumps = faces.to(self._faces.device), None
        if len(faces):
            self.jumps = JumpFlux(self.law, self.axis, self._around[::2, faces], self.reached)
