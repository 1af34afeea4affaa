"""The loss of a block that is trained on the law and on readings."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from lsnn_lightning.calibration.trained import constants
from lsnn_lightning.calibration.trained.laws import Laws, Version, WithUnknowns
from lsnn_lightning.calibration.trained.readings import Gauge
from lsnn_lightning.calibration.trained.states import is_field
from lsnn_lightning.mesh.cells import Cells
from lsnn_lightning.mesh.sample import Sample
from lsnn_lightning.network.base import Network
from lsnn_lightning.processes import ProcessGroup
from lsnn_lightning.residuals.base import Functional, Rows, StencilSlopes
from lsnn_lightning.residuals.sampled.functional import law_parts, mass_weights
from lsnn_lightning.residuals.sampled.parts import Stencils
from lsnn_lightning.residuals.sampled.sides import Residual
from lsnn_lightning.residuals.sampled.terms import FieldFunction, SampledTerms, fields

READINGS, UNKNOWNS, VARIATION = "readings", "unknowns", "variation"  # terms of the loss


@dataclass(frozen=True)
class WeighedSample(Sample):
    """A round's cells, with what else is taken from the network when they are drawn.

    The law is linearised at the position `anchor`, to which the weight `pull` holds the unknowns. By file,
    `factors` (N,) are those of the readings' rows. A reading that is one sigma off gives a row of `noise`.
    """

    anchor: tuple[float, ...]
    pull: float
    factors: tuple[Tensor, ...]
    noise: float

    @property
    def readings(self) -> int:
        return sum(map(len, self.factors))


@dataclass(frozen=True)
class VariedRows:
    """Rows (N, C) of the values at the points z (N, S, D): the `roots` (N, C) times a residual.

    There is one of `residuals` at the anchor, and then one for each unknown, unless none of them matters.
    """

    term: str
    z: Tensor
    residuals: Sequence[Residual]
    roots: Tensor
    mass: list[Tensor] | None = None

    def at(self, v: Tensor, shares: Tensor) -> tuple[Tensor, Tensor]:
        """The rows, and their changes (N, C, K) over each unknown's step."""
        first, *others = (residual(v) * self.roots for residual in self.residuals)
        if not others:
            return first, first.new_zeros(*first.shape, len(shares))
        changes = torch.stack(others, -1) - first[..., None]
        return first + changes @ shares, changes


@dataclass(frozen=True)
class SlopesWithUnknowns(StencilSlopes):
    """With the derivative (R, K) of the rows by the position, which stands first among the weights."""

    by_position: Tensor

    def jacobian(self, network: Network, rows: int) -> Tensor:
        if self.points.numel():
            jacobian = super().jacobian(network, rows)
        else:
            jacobian = self.value.new_zeros(rows, sum(each.numel() for each in network.parameters()))
        jacobian[:, : self.by_position.shape[1]] = self.by_position
        return jacobian


class MeasuredFunctional(Functional):
    """One process's share of the law's loss times the `level`'s weight, plus the misfits' mean square.

    The weight is less by as much as fronts are still wider than the level's. The widened law is only that
    true, and if it counted in full it would set the unknowns to suit its own viscosity, in a valley too
    narrow to leave. `lasting` is a further factor, for a block that outlasts its waves.

    The law's rows are those of `SampledFunctional`. `before` gives a later block its first values, but only
    as a hint, since they were themselves inferred. A few rows on the position alone keep it within its
    limits, near its anchor where nothing else decides, and its tables smooth. Each of so many `blocks` has
    its share of that last penalty.
    """

    needs_autograd = False

    @torch.no_grad()
    def __init__(
        self,
        cells: Cells,
        laws: Laws,
        gauges: Sequence[Gauge],
        before: FieldFunction,
        level: constants.Trust,
        lasting: float,
        blocks: int,
    ) -> None:
        (sample,) = cells.shares()
        assert isinstance(sample, WeighedSample)
        box, anchor = torch.stack(sample.edges, 1), torch.tensor(sample.anchor, dtype=torch.float64)
        self.laws, self.sample, self._processes = (
            laws,
            sample,
            ProcessGroup(cells.rank, cells.world, box.device),
        )
        steps, others = laws.beside(anchor)
        versions = [laws.at(anchor), *others]
        terms = [SampledTerms(version.law, box, sample.width) for version in versions]
        weight = level.weight * lasting * min(1.0, level.width / sample.width)
        self.parts = [*self._of_law(terms, before, weight)]
        self.parts += self._of_slopes(terms[0], cells, level.variation)
        for gauge, factors in zip(gauges, sample.factors, strict=True):
            own = slice(cells.rank, None, cells.world)
            self.parts.append(self._of_gauge(gauge[own], versions, terms, factors[own].to(box)))
        self._z = torch.cat([part.z.flatten(0, 1) for part in self.parts])
        self._anchor, self._steps = anchor.to(box), steps.to(box)
        # The roughness is linear in the position.
        rough = torch.stack([*map(laws.unknowns.roughness, (anchor, *(anchor + torch.eye(len(anchor)))))], 1)
        rough = rough.to(box) * (sample.noise / math.sqrt(blocks))
        self._rough, self._roughening = rough[:, 0], rough[:, 1:] - rough[:, :1]

    def total(self, share: Tensor) -> Tensor:
        return self._processes.sum(share)

    def rows(self, network: Network) -> Iterator[Rows]:
        assert isinstance(network, WithUnknowns)
        shares, rates = self.laws.shares(network.position - self._anchor, self._steps)
        values = fields(network, self._z).split([part.z.shape[:2].numel() for part in self.parts])
        for part, v in zip(self.parts, values, strict=True):
            v = v.view(*part.z.shape[:2], v.shape[-1])
            rows, changes = part.at(v, shares)
            for column, row in enumerate(rows.unbind(1)):
                slopes = partial(_slopes, part, v, shares.detach(), column, changes[:, column] * rates)
                yield Rows(part.term, row, slopes, part.mass[column] if part.mass else None)
        yield self._of_position(network.position)

    def _of_position(self, position: Tensor) -> Rows:
        moved, outside, pull = position - self._anchor, position - position.clamp(0, 1), self.sample.pull
        rows = torch.cat(
            [pull * moved, constants.BEYOND * pull * outside, self._rough + self._roughening @ moved]
        )
        unit = torch.eye(len(position)).to(position) * pull
        slopes = torch.cat([unit, constants.BEYOND * unit * (outside != 0), self._roughening])
        own = slice(None if self._processes.rank == 0 else 0)
        nowhere = rows.new_zeros(len(rows), 0, 0)
        return Rows(UNKNOWNS, rows[own], lambda: SlopesWithUnknowns(nowhere, nowhere, slopes[own]))

    def _of_law(
        self, terms: list[SampledTerms], before: FieldFunction, weight: float
    ) -> Iterator[VariedRows]:
        def kind(part: Stencils) -> tuple[object, ...]:
            return part.term, id(part.points), part.z.shape, part.defect

        later = bool(terms[0].box[0, -1] > 0)
        first, *others = (
            {kind(part): part for part in law_parts(each, self.sample, before if later else _initial(each))}
            for each in terms
        )
        for key, part in first.items():
            roots, residuals = part.roots.expand(-1, terms[0].count), [part.residual]
            if later and part.term == "interface":
                fall = (
                    1
                    + terms[0].law.has_unknown_data * (self.sample.readings / constants.ENOUGH_READINGS) ** 2
                )
                hint = replace(part, weight=constants.INHERITED * min(weight, 1.0) / fall)
                yield VariedRows(part.term, part.z, residuals, hint.roots.expand_as(roots))
                continue
            residuals += [other.get(key, part).residual for other in others]
            mass = mass_weights(terms[0], part, roots) if part.defect else None
            yield VariedRows(part.term, part.z, residuals, roots * math.sqrt(weight), mass)

    def _of_slopes(self, terms: SampledTerms, cells: Cells, variation: float) -> Iterator[VariedRows]:
        """The variation across space, as a prior that counts like a few readings.

        Slow waves would carry no sensor's signal as far as the next one, and so could never be contradicted.
        But they make a field that is rough in space, which this rules out.
        """
        sample, (whole,) = self.sample, cells.grids
        assert isinstance(whole, Sample)
        some = whole.inside[:: constants.SPARSER][cells.rank :: cells.world]
        early = sample.pull**2 * min(variation / max(1, sample.readings), constants.MOST_VARIATION)
        weight = constants.SPARSER * max(early, variation * sample.noise**2)
        for axis, side in enumerate(sample.sides[:-1]):
            half = torch.eye(len(sample.sides)).to(some.z)[axis] * side / 2
            rise = partial(_rise, terms.lengths[axis] / side / terms.spreads)
            part = Stencils(VARIATION, some, some.z[:, None] + torch.stack([-half, half]), rise, weight)
            yield VariedRows(part.term, part.z, [rise], part.roots)

    def _of_gauge(
        self, gauge: Gauge, versions: list[Version], terms: list[SampledTerms], factors: Tensor
    ) -> VariedRows:
        count = 1 if is_field(gauge.data) else len(versions)
        readers = [gauge.reader(*pair, self.sample) for pair in zip(versions[:count], terms, strict=False)]
        misfits = [partial(_misfit, read, gauge.values) for _, read in readers]
        return VariedRows(READINGS, readers[0][0], misfits, factors[:, None])


def _initial(terms: SampledTerms) -> FieldFunction:
    return lambda z: terms.law.initial(z[..., :-1])


def _rise(factor: Tensor, v: Tensor) -> Tensor:
    return (v[:, 1] - v[:, 0]) * factor


def _misfit(read: Residual, wanted: Tensor, v: Tensor) -> Tensor:
    return (read(v) - wanted)[:, None]


@torch.enable_grad()
def _slopes(part: VariedRows, v: Tensor, shares: Tensor, column: int, by_position: Tensor) -> StencilSlopes:
    v = v.detach().requires_grad_()
    (slopes,) = torch.autograd.grad(part.at(v, shares)[0][:, column].sum(), v)
    return SlopesWithUnknowns(part.z, slopes, by_position)
