"""The cells of one round, drawn where the network, the data and the residual ask for them."""

import dataclasses
import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from lsnn_lightning.equations.law import Law
from lsnn_lightning.equations.queues import has_queue
from lsnn_lightning.mesh.blocks import Box
from lsnn_lightning.mesh.sample import Sample
from lsnn_lightning.mesh.sampling import Guide, Points, draw_points, sobol, thinned
from lsnn_lightning.processes import ProcessGroup
from lsnn_lightning.residuals.sampled import constants
from lsnn_lightning.residuals.sampled.parts import balance, blurred, damping, unknown_at_start
from lsnn_lightning.residuals.sampled.queues import waiting_at
from lsnn_lightning.residuals.sampled.terms import FieldFunction, SampledTerms, fields
from lsnn_lightning.residuals.sampled.waves import WaveRates, natural_sides

CHUNK = 1024  # lines followed at once: a CPU then keeps their activations in its cache


def whole_box(law: Law, box: Box, device: torch.device | None = None) -> Tensor:
    """The corners (2, D) of a space-time box, with the varied parameters' axes before time."""
    corners = [[*corner[:-1], *[end] * len(law.ranges), corner[-1]] for end, corner in enumerate(box)]
    return torch.tensor(corners, dtype=torch.float64, device=device)


@torch.no_grad()
def draw_sample(
    law: Law,
    box: Tensor,
    network: FieldFunction,
    before: FieldFunction | None,
    count: int,
    width: float,
    seed: int,
    processes: ProcessGroup | None = None,
    ahead: float = 0.0,
) -> Sample:
    """About `count` cells in the box (2, D) for fronts of a `width`. The processes share the work.

    `before` has the values up to the box's start, if any are known. The width has `ahead` still to fall, in
    later rounds. The same arguments give the same cells.
    """
    processes, space, time = processes or ProcessGroup(), range(law.dim), box.shape[1] - 1
    terms = SampledTerms(law, box, width)
    sides, free_start = natural_sides(terms), len(unknown_at_start(terms, before)) == terms.count
    earlier = network if before is None or free_start else before

    def points(guide: Guide, count: float, side: tuple[int, int] | None = None, more: int = 0) -> Points:
        corners, total = box.clone(), math.ceil(count)
        if side:
            corners[:, side[0]] = box[side[1], side[0]]
        along = space if not side or side[0] == time else [i for i in (*space, time) if i != side[0]]
        spread = sobol(total, box[0], seed + more)
        own = spread if side else spread.tensor_split(processes.world)[processes.rank]
        decays = terms.duration * float(terms.decay.max())
        own, stretch = (own, 1.0) if side or free_start else _early(own, decays)
        chunks = own.split(CHUNK if own.is_cpu else total)
        drawn = _joined([draw_points(guide, corners, along, width, some, total) for some in chunks])
        return dataclasses.replace(drawn, share=drawn.share * stretch)

    def everywhere(z: Tensor) -> Tensor:
        v = fields(network, z)
        return torch.cat([v / terms.spreads, *_features(terms, network, v, z, sides)], -1)

    def on_side(axis: int, end: int) -> Guide:
        def guide(z: Tensor) -> Tensor:
            v = fields(network, z)
            given = law.sides[axis][end].given(z, terms.as_given(v))
            if given is None:
                return v / terms.spreads
            return torch.cat(
                [v / terms.spreads, terms.by_field(given) / terms.data_units(law.sides[axis][end])], -1
            )

        return guide

    def history(z: Tensor) -> Tensor:
        past = z[:, -1] < box[0, -1]
        values = fields(network, z)
        return fields(earlier, z).where(past[:, None], values) if past.any() else values

    first = blurred(terms, earlier)
    on_sides = {
        (time, 0): points(lambda z: first(z) / terms.spreads, constants.AT_START * count, (time, 0), 1)
    }
    for more, side in enumerate(((axis, end) for axis in space for end in (0, 1)), 2):
        on_sides[side] = points(on_side(*side), constants.ON_SIDE * count, side, more)

    # Some looks fall on the sides, where a queue begins as a thin layer.
    looks = box[0].lerp(box[1], (1.1 * sobol(constants.LOOKS, box[0], seed) - 0.05).clamp(0, 1))
    fastest, spread = WaveRates(terms, fields(network, looks).nan_to_num(0, 0, 0)).crossing_rates()
    fastest = max(fastest, float(terms.decay.max()))
    rate = constants.VISCOSITY * width * max(spread, constants.LEAST_SPREAD * fastest)
    queued = {(side.axis, side.end): side for side in law.all_sides() if has_queue(law, side)}
    sample = Sample(
        edges=tuple(box.T.contiguous()),
        inside=points(everywhere, constants.CANDIDATES * count),
        on_sides=on_sides,
        sides=tuple((constants.CELL * width * sides).tolist()),
        width=width,
        viscosity=tuple((rate * sides[: law.dim] ** 2).tolist()),
        source=_source_factor(terms, ahead),
        beside={key: fields(network, on.z) for key, on in on_sides.items() if key[0] != time},
        waiting={key: waiting_at(law, side, on_sides[key].z, history) for key, side in queued.items()},
    )
    rows, own = balance(terms, sample), sample.inside
    priority = (rows.residual(fields(network, rows.z)) * rows.roots).abs().sum(1)
    table = torch.cat([own.z, torch.stack([own.share, own.steepness, priority], 1)], 1)
    whole = table.new_zeros(constants.CANDIDATES * count, table.shape[1])
    whole.tensor_split(processes.world)[processes.rank].copy_(table)
    z, share, steepness, priority = processes.sum(whole).split([box.shape[1], 1, 1, 1], 1)
    kept = thinned(Points(z, share[:, 0], steepness[:, 0]), priority[:, 0], count)
    return dataclasses.replace(sample, inside=kept)


def _early(spread: Tensor, decays: float) -> tuple[Tensor, Tensor]:
    """Points (N, D) of the unit cube with more early times among them, and the factors (N,) on their shares.

    A jump in the data opens within a time as short as its width. What no cell sees then stays wrong.
    If diffusion damps the data many times over in the block, which `decays` counts, the times are also spread
    geometrically, so that those first moments keep their cells.
    """
    s = spread[:, -1]
    t, stretch = s**2 * (2 - s), s * (4 - 3 * s)
    if rate := math.log1p(decays):
        t, stretch = (rate * t).expm1() / decays, stretch * rate * (rate * t).exp() / decays
    return torch.cat([spread[:, :-1], t[:, None]], 1), stretch


def _source_factor(terms: SampledTerms, ahead: float) -> float:
    """A stiff source is weakened while fronts are wide, or it would hold the network in its first state."""
    if not terms.law.has_source:
        return 1.0
    return 1 / max(1.0, WaveRates(terms).growth() * terms.duration * ahead / constants.GROWTH)


def _features(
    terms: SampledTerms, network: FieldFunction, v: Tensor, z: Tensor, sides: Tensor
) -> Iterator[Tensor]:
    """The law's own terms, whose narrow features the network does not show until it has met them.

    Layers of diffusion bend the solution, and training may turn that bend into a kink too thin for the cells,
    in which mass vanishes. It shows as a jump of the diffusive flux, so there that flux is a feature too.
    """
    for axis, flux in enumerate(terms.fluxes):
        if terms.law.flux_depends_on(axis, axis):
            yield terms.probed(flux, z)[1] * (terms.duration / sides[axis] / terms.amounts)
        layers = terms.coefficients_along(axis)
        yield from (terms.probed(term, z)[1] for term in layers)
        if layers and terms.law.has_diffusion:
            step = torch.diag(constants.CELL * terms.width * sides)[axis]
            diffused = terms.diffusions[axis](v, z) * (fields(network, z + step) - v) / step[axis]
            yield diffused * (terms.duration * damping(terms) / sides[axis] / terms.amounts)
    if terms.law.has_source:
        yield terms.source(v, z) * (constants.SOURCE_GUIDE * terms.duration / terms.amounts)


def _joined(parts: Sequence[Points]) -> Points:
    return Points(
        *(torch.cat([getattr(part, field.name) for part in parts]) for field in dataclasses.fields(Points))
    )
