"""The kinds of row: a cell's balance, a block's first values, and one or two for each kind of side.

Each is a mean over the block in units of u, so that the loss does not depend on those of x and t.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from lsnn_lightning.equations.faces import SideFlux
from lsnn_lightning.equations.law import Law
from lsnn_lightning.equations.sides import Outflow
from lsnn_lightning.mesh.sample import Sample
from lsnn_lightning.mesh.sampling import Points
from lsnn_lightning.residuals.sampled.constants import BLUR, BLUR_POINTS, EDGE_WEIGHT, GUIDING_WIDTH
from lsnn_lightning.residuals.sampled.fluxes import ViscousFlux

FieldFunction = Callable[[Tensor], Tensor]  # values (...) or (..., F) at points (..., D)
STANDING = 0.02  # of the flux against a wall: a state that lets less through counts as standing


@dataclass(frozen=True)
class Stencils:
    """Rows (N, F) that are the function `residual` of the values (N, S, F) at the points z (N, S, D).

    A `defect` is mass that comes from nowhere, and counts in the rows of mass too.
    """

    term: str
    points: Points
    z: Tensor
    residual: Callable[[Tensor], Tensor]
    weight: float = EDGE_WEIGHT
    defect: bool = True

    @property
    def roots(self) -> Tensor:
        """The rows' factors (N, 1). Over the steepness, a shock costs its error in speed at any width."""
        return (self.weight * self.points.share / self.points.steepness).sqrt()[:, None]


def fields(field: FieldFunction, z: Tensor) -> Tensor:
    """The values (..., F), also of one field."""
    values = field(z)
    return values if values.ndim == z.ndim else values[..., None]


def balance(law: Law, sample: Sample) -> Stencils:
    """T (v_t + div(f − ε ∇v) − s), by centred differences across a cell, for a block of duration T."""
    z, dim, duration = sample.inside.z, law.dim, sample.upper[-1] - sample.lower[-1]
    fluxes = [ViscousFlux(law, axis, z, sample.sides[axis], sample.viscosity[axis]) for axis in range(dim)]
    halves = (torch.diag(z.new_tensor(sample.sides)) / 2)[[*range(dim), -1]]

    def residual(v: Tensor) -> Tensor:
        centre, below, above = v[:, 0], v[:, 1 : dim + 2].unbind(1), v[:, dim + 2 :].unbind(1)
        total = (above[-1] - below[-1]) / sample.sides[-1]
        for axis, flux in enumerate(fluxes):
            total = total + flux.divergence(below[axis], centre, above[axis])
        return duration * (
            total - sample.source * law.source(centre, z[:, None]) if law.has_source else total
        )

    return Stencils(
        "interior", sample.inside, z[:, None] + torch.cat([0 * halves[:1], -halves, halves]), residual, 1
    )


def blurred(law: Law, before: FieldFunction, box: Tensor, width: float) -> FieldFunction:
    """`before` at the start of the box (2, D), with its jumps as wide as the fronts in training."""
    shares = torch.quasirandom.SobolEngine(law.dim).draw(BLUR_POINTS, dtype=torch.float64) + 0.5 / BLUR_POINTS
    offsets = torch.nn.functional.pad(torch.special.ndtri(shares), (0, box.shape[1] - law.dim)).to(box)
    offsets *= BLUR * width * (box[1] - box[0])
    return lambda z: fields(before, (z[..., None, :] + offsets).clamp(box[0], box[1])).mean(-2)


def interface(sample: Sample, first: FieldFunction) -> Stencils:
    """v − w, with w the initial data or the block before."""
    points = sample.on_sides[len(sample.sides) - 1, 0]
    wanted = first(points.z)
    return Stencils("interface", points, points.z[:, None], lambda v: v[:, 0] - wanted)


def side(law: Law, sample: Sample, axis: int, end: int) -> Iterator[Stencils]:
    """The rows of the lower (0) or upper (1) side of an axis.

    The viscous flux through a side must be what the side lets through of Godunov's flux, for a side of any
    kind. Only where the axis is periodic, or the gradient is to be zero, do the rows say that instead.
    """
    points, own, h = sample.on_sides[axis, end], law.sides[axis][end], sample.sides[axis]
    length, duration = (sample.upper[i] - sample.lower[i] for i in (axis, -1))
    inward, factor = 1 - 2 * end, duration / length
    flux = ViscousFlux(law, axis, points.z, h, sample.viscosity[axis])
    z = torch.cat(list(flux.points.values()), 1)

    def rows(z: Tensor, residual: Callable[[Tensor], Tensor], defect: bool) -> Stencils:
        return Stencils("boundary", points, z, lambda v: factor * residual(v), defect=defect)

    if law.periodic(axis):  # one end makes the fluxes agree, and the other the values
        other = ViscousFlux(law, axis, points.z + inward * length * flux.unit, h, flux.viscosity)
        both = torch.cat([z, *other.points.values()], 1)
        if end:
            yield rows(both[:, 1::3], lambda v: v[:, 0] - v[:, 1], False)
        else:
            yield rows(
                both, lambda v: flux.through(*v[:, :3].unbind(1)) - other.through(*v[:, 3:].unbind(1)), True
            )
    elif isinstance(own, Outflow):  # no slope, as strictly as waves would carry one in

        def slope(v: Tensor) -> Tensor:
            entering = (inward * law.scalar.speed(v[:, 1].detach(), axis, z[:, 1:2])).clamp(min=0)
            return (entering * duration + flux.viscosity) * (v[:, 2] - v[:, 0]) / h

        yield rows(z, slope, False)
    else:
        through = SideFlux(law, own, points.z)

        def state(v: Tensor, find: Callable[[Tensor], Tensor]) -> Tensor:
            """That (N, F) on the side. Where waves leave it is v itself, for autograd too."""
            found = _by_column(find, v)
            return torch.where(found == v, v, found)

        def mismatch(v: Tensor) -> Tensor:
            offered = flux.transport(state(v[:, 1], through.state), 0)
            return inward * (flux.through(*v.unbind(1)) - _by_column(through.passing, offered))

        yield rows(z, mismatch, True)
        # An empty road has the flux of a jam. This leads to the one whose waves enter, in wide rounds.
        fading = sample.width / GUIDING_WIDTH
        wanted = partial(_standing, through) if own.sets_flux else through.state
        yield rows(z[:, 1:2], lambda v: fading * (v[:, 0] - state(v[:, 0], wanted)), False)


def _by_column(function: Callable[[Tensor], Tensor], values: Tensor) -> Tensor:
    return torch.stack([function(column) for column in values.unbind(1)], 1)


@torch.no_grad()
def _standing(through: SideFlux, inner: Tensor) -> Tensor:
    """Roughly the first state whose flux the side lets through, as mass piles up against it or drains."""
    flux, normal = through.godunov, through.side.outward
    passing, states = through(inner), flux.states.to(inner)
    outward = (flux(inner) - passing) * normal
    near, far = inner, torch.where(outward > 0, states[-1], states[0])
    for shares in (2 ** torch.linspace(-30, 0, 61), torch.linspace(0, 1, 17)):
        u = near.lerp(far, shares.to(inner)[:, None])
        stands = (flux(u) - passing) * normal * outward.sign() <= STANDING * outward.abs()
        first = stands.int().argmax(0, keepdim=True)  # 0 where there is none, which leaves the value inside
        near, far = u.gather(0, (first - 1).clamp(min=0))[0], u.gather(0, first)[0]
    return far.where(stands.any(0), inner)
