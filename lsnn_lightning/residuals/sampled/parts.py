"""Rows on a few points each, and two kinds of them: a cell's balance, and a block's first values.

Each is a mean over the block in units of u, so that the loss does not depend on those of x, t and S.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from lsnn_lightning.mesh.sample import Sample
from lsnn_lightning.mesh.sampling import Points, sobol
from lsnn_lightning.residuals.sampled.constants import BLUR, BLUR_POINTS, DIFFUSIVE_BLUR, EDGE_WEIGHT, LOOKS
from lsnn_lightning.residuals.sampled.fluxes import ViscousFlux
from lsnn_lightning.residuals.sampled.terms import FieldFunction, SampledTerms, fields


@dataclass(frozen=True)
class Stencils:
    """Rows (N, F) that are the function `residual` of the values (N, S, F) at the points z (N, S, D).

    The `weight` of their squares is one number, or one for each field. A `defect` is mass that comes from
    nowhere, and counts in the rows of mass too.
    """

    term: str
    points: Points
    z: Tensor
    residual: Callable[[Tensor], Tensor]
    weight: Tensor | float = EDGE_WEIGHT
    defect: bool = True

    @property
    def roots(self) -> Tensor:
        """The rows' factors (N, 1 or F). Over the steepness, a shock costs its speed's error at any width."""
        return (self.weight * self.points.share[:, None] / self.points.steepness[:, None]).sqrt()

    def without(self, unknown: Collection[str], fields: tuple[str, ...]) -> list["Stencils"]:
        """These rows, but 0 for the fields whose data are `unknown`. If all are, there are no rows."""
        if not unknown or len(unknown) == len(fields):
            return [] if unknown else [self]
        known = self.z.new_tensor([name not in unknown for name in fields])
        return [replace(self, residual=lambda v: self.residual(v) * known)]


def unknown_at_start(terms: SampledTerms, before: FieldFunction | None) -> Collection[str]:
    """The fields of which nothing is known at the block's start. With nothing `before` it, that is all."""
    if before is None:
        return terms.law.fields
    return terms.law.unknown_initial if terms.box[0, -1] == 0 else ()


def damping(terms: SampledTerms) -> Tensor:
    """The weight (F,) of a balance: about the part of the block for which diffusion lets a defect last."""
    return 1 / (1 + terms.duration * terms.decay)


def balance(terms: SampledTerms, sample: Sample) -> Stencils:
    """T (S(v)_t + div(f − K ∇v) − s), by centred differences across a cell, for a block of duration T."""
    z, dim, factor = sample.inside.z, terms.law.dim, terms.duration / terms.amounts
    fluxes = [ViscousFlux(terms, axis, z, sample.sides[axis], sample.viscosity[axis]) for axis in range(dim)]
    halves = (torch.diag(z.new_tensor(sample.sides)) / 2)[[*range(dim), -1]]

    def residual(v: Tensor) -> Tensor:
        centre, below, above = v[:, 0], v[:, 1 : dim + 2].unbind(1), v[:, dim + 2 :].unbind(1)
        total = (terms.storage(above[-1], z) - terms.storage(below[-1], z)) / sample.sides[-1]
        for axis, flux in enumerate(fluxes):
            total = total + flux.divergence(below[axis], centre, above[axis])
        return factor * (total - sample.source * terms.source(centre, z) if terms.law.has_source else total)

    stencil = z[:, None] + torch.cat([0 * halves[:1], -halves, halves])
    return Stencils("interior", sample.inside, stencil, residual, damping(terms))


def blurred(terms: SampledTerms, before: FieldFunction) -> FieldFunction:
    """`before` at the start of the box, with its jumps as wide as the fronts in training.

    Diffusion would open such a jump within a time of its width squared, which no cell sees. So a field that
    diffuses is blurred by the root of the width, in proportion to its greatest jump. Smooth data stay sharp.
    """
    dim, box = terms.law.dim, terms.box
    shares = torch.quasirandom.SobolEngine(dim).draw(BLUR_POINTS, dtype=torch.float64) + 0.5 / BLUR_POINTS
    normal = torch.nn.functional.pad(torch.special.ndtri(shares), (0, box.shape[1] - dim)).to(box)

    def blur(z: Tensor, deviation: float) -> Tensor:
        offsets = normal * (deviation * (box[1] - box[0]))
        return fields(before, (z[..., None, :] + offsets).clamp(box[0], box[1])).mean(-2)

    least, most = BLUR * terms.width, DIFFUSIVE_BLUR * terms.width**0.5
    if not terms.law.has_diffusion:
        return partial(blur, deviation=least)
    looks = box[0].lerp(box[1], sobol(LOOKS, box[0], 0))
    looks[:, -1] = box[0, -1]
    jumps = 2 * (blur(looks, most) - fields(before, looks)).abs().amax(0) / terms.spreads
    deviations = (most * jumps.clamp(max=1) * (1 - damping(terms))).clamp(min=least).tolist()
    return lambda z: torch.stack([blur(z, each)[..., field] for field, each in enumerate(deviations)], -1)


def interface(terms: SampledTerms, sample: Sample, first: FieldFunction) -> Stencils:
    """S(v) − S(w), with w the initial data or the block before."""
    points = sample.on_sides[len(sample.sides) - 1, 0]
    wanted = terms.law.kept(lambda: terms.storage(first(points.z), points.z))

    def residual(v: Tensor) -> Tensor:
        return (terms.storage(v[:, 0], points.z) - wanted()) / terms.amounts

    return Stencils("interface", points, points.z[:, None], residual)
