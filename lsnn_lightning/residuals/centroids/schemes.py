"""Numerical fluxes at the faces between centroids, along one axis of a lattice.

Each is a combination of the f_j = f(v_j) near the face with piecewise constant weights. Returning those
weights too gives the derivative ∂F/∂v_j = weight_j f'(v_j) without autograd. Choices are made with masks of
0.0 and 1.0, which torch computes and applies several times faster than booleans.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from lsnn_lightning.equations.law import Law
from lsnn_lightning.residuals.centroids.constants import TIE_BREAK


@dataclass(frozen=True)
class Line:
    """Centroid values v, f(v) and f'(v), with the flux's own axis first.

    They cover n cells, and the scheme's reach on both sides.
    """

    law: Law
    axis: int
    values: Tensor
    fluxes: Tensor
    speeds: Tensor


@dataclass(frozen=True)
class Scheme:
    """`faces(line)` gives F (n + 1, ...) and 2 `reach` weights; weights[k][i] is ∂F[i] / ∂f[i + k]."""

    reach: int
    faces: Callable[[Line], tuple[Tensor, list[Tensor]]]


def roe(line: Line) -> tuple[Tensor, list[Tensor]]:
    """f_j if the Roe speed is at least 0, else f_{j+1}. First order."""
    left, right = line.fluxes[:-1], line.fluxes[1:]
    rightward = _rightward(line.values.diff(dim=0), right - left, line.speeds[:-1])
    return right.lerp(left, rightward), [rightward, 1 - rightward]


def eno(line: Line) -> tuple[Tensor, list[Tensor]]:
    """The upwind f, carried to the face along the smaller of its two differences. Second order."""
    rises = line.fluxes.diff(dim=0)
    before, across, after = rises[:-2], rises[1:-1], rises[2:]
    rightward = _rightward(line.values[1:-1].diff(dim=0), across, line.speeds[1:-2])

    sizes = rises.detach().abs()
    backward = torch.lt(sizes[:-1], sizes[1:], out=torch.empty_like(sizes[1:]))
    far_left = rightward * backward[:-1]
    far_right = (1 - rightward) * (1 - backward[1:])
    # The central flux, plus half a second difference where the stencil leans to one side.
    flux = line.fluxes[1:-2].add(across, alpha=0.5)
    flux = flux.addcmul(far_left, before - across, value=0.5).addcmul(far_right, across - after, value=0.5)

    first, last = far_left * -0.5, far_right * -0.5
    second = (last + 0.5).sub_(first, alpha=2)
    return flux, [first, second, (first + 0.5).sub_(last, alpha=2), last]


def godunov(line: Line) -> tuple[Tensor, list[Tensor]]:
    """f at the face in the exact solution of the Riemann problem. First order, and satisfies entropy.

    Not in the paper, whose two fluxes both let an expansion shock stand.
    """
    left, right = line.values[:-1].detach(), line.values[1:].detach()
    state = line.law.scalar.godunov(line.axis).state(left, right)
    is_left = (state == left) & ((state != right) | (line.speeds[:-1] >= 0))
    is_right = (state == right) & ~is_left
    at_extremum = line.law.flux(state, line.axis)
    flux = torch.where(is_left, line.fluxes[:-1], torch.where(is_right, line.fluxes[1:], at_extremum))
    return flux, [is_left.to(flux.dtype), is_right.to(flux.dtype)]


def _rightward(jumps: Tensor, rises: Tensor, speeds: Tensor) -> Tensor:
    """1.0 where the Roe speed, rises / jumps or else `speeds`, is at least 0. Nothing is divided."""
    return (speeds * TIE_BREAK).addcmul_(jumps.detach().sign(), rises.detach()).ge_(0)


SCHEMES = {"roe": Scheme(1, roe), "eno": Scheme(2, eno), "godunov": Scheme(1, godunov)}
