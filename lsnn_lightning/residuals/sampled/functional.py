"""The least-squares functional of sampled cells."""

import math
from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor

from lsnn_lightning.equations.law import Law
from lsnn_lightning.mesh.cells import Cells
from lsnn_lightning.mesh.sample import Sample
from lsnn_lightning.processes import ProcessGroup
from lsnn_lightning.residuals.base import Functional, Rows, StencilSlopes
from lsnn_lightning.residuals.sampled.constants import MASS_MODES, MASS_TIMES, MASS_WEIGHT
from lsnn_lightning.residuals.sampled.parts import (
    FieldFunction,
    Stencils,
    balance,
    blurred,
    fields,
    interface,
    side,
)


class SampledFunctional(Functional):
    """One process's share of the loss of a slab that starts from the values `before`.

    It has the rows of `parts.py` for each field, and rows of mass: the defects, summed up to a few times
    against the longest waves in space. Small residuals of one sign, which would put a shock out of place,
    add up in those.
    """

    needs_autograd = False

    @torch.no_grad()
    def __init__(self, cells: Cells, law: Law, before: FieldFunction) -> None:
        (sample,) = cells.shares()
        assert isinstance(sample, Sample)
        box = torch.stack(sample.edges, 1)
        self._processes = ProcessGroup(cells.rank, cells.world, box.device)
        parts = [balance(law, sample), interface(sample, blurred(law, before, box, sample.width))]
        parts += [rows for axis in range(law.dim) for end in (0, 1) for rows in side(law, sample, axis, end)]
        self.parts = [(part, part.roots, _mass(law, box, part) if part.defect else None) for part in parts]
        self._z = torch.cat([part.z.flatten(0, 1) for part in parts])

    def total(self, share: Tensor) -> Tensor:
        return self._processes.sum(share)

    def rows(self, network: FieldFunction) -> Iterator[Rows]:
        values = fields(network, self._z).split([part.z.shape[:2].numel() for part, *_ in self.parts])
        for (part, roots, mass), v in zip(self.parts, values, strict=True):
            count = v.shape[-1]
            v = v.view(*part.z.shape[:2], count)
            for field, row in enumerate((part.residual(v) * roots).unbind(1)):
                own = mass  # each field has its own rows of mass
                if mass is not None and count > 1:
                    own = torch.nn.functional.pad(
                        mass, [n * mass.shape[1] for n in (field, count - 1 - field)]
                    )
                yield Rows(part.term, row, partial(_slopes, part, roots, v, field), own)


@torch.enable_grad()
def _slopes(part: Stencils, roots: Tensor, values: Tensor, field: int) -> StencilSlopes:
    values = values.detach().requires_grad_()
    (slopes,) = torch.autograd.grad(part.residual(values)[:, field], values, roots[:, 0])
    return StencilSlopes(part.z, slopes)


def _mass(law: Law, box: Tensor, part: Stencils) -> Tensor:
    """The weights (N, M) of a part's rows in the rows of mass."""
    *place, time = ((part.points.z - box[0]) / (box[1] - box[0]))[..., None].unbind(1)
    tests = (torch.arange(1, MASS_TIMES + 1).to(box) - MASS_TIMES * time).clamp(0, 1)
    order = torch.arange(MASS_MODES[min(len(place), len(MASS_MODES)) - 1]).to(box)
    for axis, x in enumerate(place):
        periodic = axis < law.dim and law.periodic(axis)
        phase = 2 * (order / 2).ceil() * x - order % 2 / 2 if periodic else order * x
        tests = (tests[:, :, None] * (torch.cos(math.pi * phase) / (1 + order))[:, None]).flatten(1)
    return MASS_WEIGHT * tests * part.points.share[:, None] / part.roots
