"""The least-squares functional of sampled cells."""

import math
from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor

from lsnn_lightning.equations.law import Law
from lsnn_lightning.equations.sides import UnknownSide
from lsnn_lightning.mesh.cells import Cells
from lsnn_lightning.mesh.sample import Sample
from lsnn_lightning.processes import ProcessGroup
from lsnn_lightning.residuals.base import Functional, Rows, StencilSlopes
from lsnn_lightning.residuals.sampled.constants import MASS_MODES, MASS_TIMES, MASS_WEIGHT
from lsnn_lightning.residuals.sampled.parts import (
    Stencils,
    balance,
    blurred,
    damping,
    interface,
    unknown_at_start,
)
from lsnn_lightning.residuals.sampled.sides import SideRows
from lsnn_lightning.residuals.sampled.terms import FieldFunction, SampledTerms, fields


class SampledFunctional(Functional):
    """One process's share of the loss of a slab that starts from the values `before`.

    It has the rows of `parts.py` and `sides.py` for each field, and rows of mass: the defects, summed up to a
    few times against the longest waves in space. Small residuals of one sign, which would put a shock out of
    place, add up in those.

    Rows that would rest on unknown data are left out, as are those of the start if `before` is None. The rows
    of mass then count from the network's own first values, and from what it lets through such a side.
    """

    needs_autograd = False

    @torch.no_grad()
    def __init__(self, cells: Cells, law: Law, before: FieldFunction | None) -> None:
        (sample,) = cells.shares()
        assert isinstance(sample, Sample)
        box = torch.stack(sample.edges, 1)
        self._processes = ProcessGroup(cells.rank, cells.world, box.device)
        terms = SampledTerms(law, box, sample.width)
        parts = law_parts(terms, sample, before)
        self.parts = []
        for part in parts:
            roots = part.roots.expand(-1, terms.count)
            self.parts.append((part, roots, mass_weights(terms, part, roots) if part.defect else None))
        self._z = torch.cat([part.z.flatten(0, 1) for part in parts])

    def total(self, share: Tensor) -> Tensor:
        return self._processes.sum(share)

    def rows(self, network: FieldFunction) -> Iterator[Rows]:
        values = fields(network, self._z).split([part.z.shape[:2].numel() for part, *_ in self.parts])
        for (part, roots, mass), v in zip(self.parts, values, strict=True):
            v = v.view(*part.z.shape[:2], v.shape[-1])
            for field, row in enumerate((part.residual(v) * roots).unbind(1)):
                yield Rows(
                    part.term, row, partial(_slopes, part, roots, v, field), mass[field] if mass else None
                )


def law_parts(terms: SampledTerms, sample: Sample, before: FieldFunction | None) -> list[Stencils]:
    """The rows of the cells, of the start and of the sides, as far as their data are known."""
    law = terms.law
    parts = [balance(terms, sample)]
    if before is not None:
        start = interface(terms, sample, blurred(terms, before))
        parts += start.without(unknown_at_start(terms, before), law.fields)
    for side in (side for side in law.all_sides() if not isinstance(side, UnknownSide)):
        for rows in SideRows(terms, sample, side):
            parts += rows.without(side.unknown, law.fields)
    return parts


@torch.enable_grad()
def _slopes(part: Stencils, roots: Tensor, values: Tensor, field: int) -> StencilSlopes:
    values = values.detach().requires_grad_()
    (slopes,) = torch.autograd.grad(part.residual(values)[:, field], values, roots[:, field])
    return StencilSlopes(part.z, slopes)


def mass_weights(terms: SampledTerms, part: Stencils, roots: Tensor) -> list[Tensor]:
    """By field, the weights (N, F · M) of a part's rows in the rows of mass. Each field has M of those.

    Diffusion damps an error in the shape of any wave, but one in the total only through a side that holds.
    """
    law, box = terms.law, terms.box
    *place, time = ((part.points.z - box[0]) / (box[1] - box[0]))[..., None].unbind(1)
    tests = (torch.arange(1, MASS_TIMES + 1).to(box) - MASS_TIMES * time).clamp(0, 1)
    order = torch.arange(MASS_MODES[min(len(place), len(MASS_MODES)) - 1]).to(box)
    is_total = torch.ones(MASS_TIMES, dtype=torch.bool, device=box.device)
    for axis, x in enumerate(place):
        periodic = axis < law.dim and law.periodic(axis)
        phase = 2 * (order / 2).ceil() * x - order % 2 / 2 if periodic else order * x
        tests = (tests[:, :, None] * (torch.cos(math.pi * phase) / (1 + order))[:, None]).flatten(1)
        is_total = (is_total[:, None] & ((order == 0) | (axis >= law.dim))).flatten()
    weights, size, by_field = MASS_WEIGHT * tests * part.points.share[:, None], tests.shape[1], []
    for field, (name, left) in enumerate(zip(law.fields, damping(terms).sqrt(), strict=True)):
        kept = is_total & (not any(side.holds(name) or name in side.unknown for side in law.all_sides()))
        own = weights * left.where(~kept, 1.0) / roots[:, field, None]
        by_field.append(torch.nn.functional.pad(own, (field * size, (terms.count - 1 - field) * size)))
    return by_field
