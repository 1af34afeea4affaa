"""The rows of a side of the box, of any kind."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from lsnn_lightning.equations.faces import SideFlux
from lsnn_lightning.equations.queues import has_queue
from lsnn_lightning.equations.sides import Outflow, Side
from lsnn_lightning.mesh.sample import Sample
from lsnn_lightning.residuals.sampled.constants import EDGE_WEIGHT, GUIDING_WIDTH, STANDING
from lsnn_lightning.residuals.sampled.fluxes import ViscousFlux
from lsnn_lightning.residuals.sampled.parts import Stencils, damping
from lsnn_lightning.residuals.sampled.queues import QueuedFlux
from lsnn_lightning.residuals.sampled.terms import SampledTerms
from lsnn_lightning.residuals.sampled.waves import entering

Residual = Callable[[Tensor], Tensor]


class SideRows:
    """The viscous flux through a side must be what the side lets through of an upwind flux.

    That holds for a side of any kind, since the upwind flux is taken between the network's state and the
    side's outer one. Only where the axis is periodic, the gradient is to be zero, or a field that diffuses is
    held at a value, do the rows say that instead. Each row has three points, of which the middle one is on
    the side.
    """

    def __init__(self, terms: SampledTerms, sample: Sample, side: Side) -> None:
        self.terms, self.law, self.sample, self.side, axis = terms, terms.law, sample, side, side.axis
        self.axis, self.inward, self.points = axis, -side.outward, sample.on_sides[axis, side.end]
        self.length = sample.upper[axis] - sample.lower[axis]
        self.flux = ViscousFlux(terms, axis, self.points.z, sample.sides[axis], sample.viscosity[axis])
        self.z = self.flux.stencil()
        self.factor = terms.duration / self.length
        self.holds = tuple(name in self.law.diffusions and side.holds(name) for name in self.law.fields)

    def __iter__(self) -> Iterator[Stencils]:
        if self.law.periodic(self.axis):
            yield self._periodic()
        elif isinstance(self.side, Outflow):
            yield self._level()
        else:
            if any(self.holds):
                yield self._held()
            if not all(self.holds):
                yield from self._one_field() if self.terms.count == 1 else [self._system()]

    def _flux_rows(self, z: Tensor, residual: Residual, defect: bool) -> Stencils:
        """Of a flux, which over a block adds up to an amount."""
        factor, weight = self.factor / self.terms.amounts, EDGE_WEIGHT * damping(self.terms)
        return Stencils("boundary", self.points, z, lambda v: factor * residual(v), weight, defect)

    def _value_rows(self, z: Tensor, residual: Residual, factor: Tensor | float) -> Stencils:
        factor = factor / self.terms.spreads
        return Stencils("boundary", self.points, z, lambda v: factor * residual(v), defect=False)

    def _periodic(self) -> Stencils:
        """One end makes the fluxes agree, and the other the values."""
        flux, across = self.flux, self.points.z + self.inward * self.length * self.flux.unit
        other = ViscousFlux(self.terms, self.axis, across, flux.h, flux.viscosity)
        both = torch.cat([self.z, other.stencil()], 1)
        if self.side.end:  # a difference is carried in by the waves, or spreads by diffusion
            factor = 1.0 if self.law.has_diffusion else self.factor
            return self._value_rows(both[:, 1::3], lambda v: v[:, 0] - v[:, 1], factor)
        return self._flux_rows(
            both, lambda v: flux.through(*v[:, :3].unbind(1)) - other.through(*v[:, 3:].unbind(1)), True
        )

    def _level(self) -> Stencils:
        """No slope, as strictly as waves or diffusion would carry one in."""
        terms, flux, z, inner = self.terms, self.flux, self.z, self.sample.beside[self.axis, self.side.end]
        speeds = None if terms.count == 1 else self.inward * self._entering(inner, inner)

        def slope(v: Tensor) -> Tensor:
            rise, viscosity = v[:, 2] - v[:, 0], flux.coefficient(v[:, 1], 0)
            if speeds is not None:
                return (_times(speeds, rise) * terms.duration + viscosity * rise) / flux.h
            speed = (self.inward * self.law.scalar.speed(v[:, 1].detach(), self.axis, z[:, 1:2])).clamp(min=0)
            return (speed * terms.duration + viscosity) * rise / flux.h

        return self._flux_rows(z, slope, False)

    def _held(self) -> Stencils:
        holds = self.z.new_tensor(self.holds)
        return self._value_rows(self.z[:, 1:2], lambda v: v[:, 0] - self._outer(v[:, 0])[0], holds)

    def _system(self) -> Stencils:
        """Osher's flux. Which waves enter is taken from the states that the round begins with."""
        flux, inner = self.flux, self.sample.beside[self.axis, self.side.end]
        waves = self._entering(inner, self._outer(inner)[0])
        free = self.inward * (1 - self.z.new_tensor(self.holds))

        def mismatch(v: Tensor) -> Tensor:
            outer, given = self._outer(v[:, 1])
            offered = flux.transport(v[:, 1], 0) + _times(waves, outer - v[:, 1])
            return free * (flux.through(*v.unbind(1)) - self.side.flux(offered, given, 0.0))

        return self._flux_rows(self.z, mismatch, True)

    def _one_field(self) -> Iterator[Stencils]:
        """Godunov's flux, which is exact for any f."""
        law, side, flux, z = self.law, self.side, self.flux, self.points.z
        queued = has_queue(law, side)
        waiting = self.sample.waiting[self.axis, side.end] if queued else None
        kept = law.kept(
            lambda: SideFlux(law, side, z) if waiting is None else QueuedFlux(law, side, z, waiting)
        )

        def state(v: Tensor, find: Residual) -> Tensor:
            """That (N, 1) on the side. Where waves leave it is v itself, for autograd too."""
            found = find(v[:, 0])[:, None]
            return torch.where(found == v, v, found)

        def mismatch(v: Tensor) -> Tensor:
            through = kept()
            if queued:
                passing = through(v[:, 1, 0])
            else:
                passing = through.passing(flux.transport(state(v[:, 1], through.state), 0)[:, 0])
            return self.inward * (flux.through(*v.unbind(1)) - passing[:, None])

        yield self._flux_rows(self.z, mismatch, True)
        # An empty road has the flux of a jam. This leads to the one whose waves enter, while fronts are wide
        # and their width is the viscosity's doing.
        real = float(self.terms.diffusivity[self.axis, 0]) / (flux.viscosity or 1.0)
        if fading := self.sample.width / GUIDING_WIDTH * max(0.0, 1 - real):

            def wanted(inner: Tensor) -> Tensor:
                return _standing(kept(), inner) if side.sets_flux else kept().state(inner)

            yield self._value_rows(
                self.z[:, 1:2], lambda v: fading * (v[:, 0] - state(v[:, 0], wanted)), self.factor
            )

    def _outer(self, inner: Tensor) -> tuple[Tensor, Tensor | None]:
        return self.terms.outer(self.side, inner, self.points.z)

    def _entering(self, inner: Tensor, outer: Tensor) -> Tensor:
        return entering(self.terms, self.axis, self.inward, inner, outer, self.points.z)


def _times(matrix: Tensor, vector: Tensor) -> Tensor:
    return (matrix * vector[:, None]).sum(2)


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
