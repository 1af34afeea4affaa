"""The cells of one round, drawn where the network, the data and the residual ask for them."""

import dataclasses
import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from lsnn_lightning.equations.law import Law
from lsnn_lightning.mesh.blocks import Box
from lsnn_lightning.mesh.sample import Sample
from lsnn_lightning.mesh.sampling import Guide, Points, draw_points, sobol, thinned
from lsnn_lightning.processes import ProcessGroup
from lsnn_lightning.residuals.sampled import constants
from lsnn_lightning.residuals.sampled.parts import FieldFunction, balance, blurred, fields

PLACES, STATES = 64, 65  # at which the waves' speeds are taken
LOOKS = 2048  # points at which the range of a network's values is taken
CHUNK = 1024  # lines followed at once: a CPU then keeps their activations in its cache


def whole_box(law: Law, box: Box, device: torch.device | None = None) -> Tensor:
    """The corners (2, D) of a space-time box, with the varied parameters' axes before time."""
    corners = [[*corner[:-1], *[end] * len(law.ranges), corner[-1]] for end, corner in enumerate(box)]
    return torch.tensor(corners, dtype=torch.float64, device=device)


def crossing_rates(law: Law, box: Tensor, states: Sequence[float]) -> tuple[float, float]:
    """The greatest speed and difference of speeds between two states, in sides per unit time."""
    z, u = _places_and_states(box, states)
    # Chords stay finite where the slope does not, as that of √u at 0.
    chords = [law.flux(u, axis, z).diff(dim=0) / u.diff(dim=0) for axis in range(law.dim)]
    rates = (torch.stack(chords).flatten(1) / (box[1] - box[0])[: law.dim, None]).nan_to_num(0, 0, 0)
    return float(rates.abs().max()), float((rates.amax(1) - rates.amin(1)).max())


def natural_sides(law: Law, box: Tensor) -> Tensor:
    """The box's sides (D,), with the time in which the fastest wave crosses it in place of its duration."""
    sides, rate = box[1] - box[0], crossing_rates(law, box, law.scalar.expected_states())[0]
    sides[-1] = 1 / max(rate, constants.LEAST_DURATION / float(sides[-1]))
    return sides


@torch.no_grad()
def draw_sample(
    law: Law,
    box: Tensor,
    network: FieldFunction,
    before: FieldFunction,
    count: int,
    width: float,
    seed: int,
    processes: ProcessGroup | None = None,
    ahead: float = 0.0,
) -> Sample:
    """About `count` cells in the box (2, D) for fronts of a `width`. The processes share the work.

    `before` has the values at the box's start. The width has `ahead` still to fall, in later rounds. The same
    arguments give the same cells.
    """
    processes, space, time = processes or ProcessGroup(), range(law.dim), box.shape[1] - 1
    sides, duration = natural_sides(law, box), float(box[1, -1] - box[0, -1])

    def points(guide: Guide, count: float, side: tuple[int, int] | None = None, more: int = 0) -> Points:
        corners, total = box.clone(), math.ceil(count)
        if side:
            corners[:, side[0]] = box[side[1], side[0]]
        along = space if not side or side[0] == time else [i for i in (*space, time) if i != side[0]]
        spread = sobol(total, box[0], seed + more)
        own = spread if side else spread.tensor_split(processes.world)[processes.rank]
        own, stretch = (own, 1.0) if side else _early(own)
        chunks = own.split(CHUNK if own.is_cpu else total)
        drawn = _joined([draw_points(guide, corners, along, width, some, total) for some in chunks])
        return dataclasses.replace(drawn, share=drawn.share * stretch)

    def everywhere(z: Tensor) -> Tensor:
        v = fields(network, z)
        return torch.cat([v, *_features(law, v, z, sides, duration)], -1)

    def on_side(axis: int, end: int) -> Guide:
        given = law.sides[axis][end].data
        return lambda z: torch.cat([fields(each, z) for each in (network, given) if each], -1)

    on_sides = {(time, 0): points(blurred(law, before, box, width), constants.AT_START * count, (time, 0), 1)}
    for more, side in enumerate(((axis, end) for axis in space for end in (0, 1)), 2):
        on_sides[side] = points(on_side(*side), constants.ON_SIDE * count, side, more)

    # Some looks fall on the sides, where a queue begins as a thin layer.
    reached = network(box[0].lerp(box[1], (1.1 * sobol(LOOKS, box[0], seed) - 0.05).clamp(0, 1)))
    expected = box.new_tensor(law.scalar.expected_states())
    states = torch.cat([reached.flatten().nan_to_num(0, 0, 0), expected]).aminmax()
    fastest, spread = crossing_rates(law, box, [float(state) for state in states])
    rate = constants.VISCOSITY * width * max(spread, constants.LEAST_SPREAD * fastest)
    sample = Sample(
        edges=tuple(box.T.contiguous()),
        inside=points(everywhere, constants.CANDIDATES * count),
        on_sides=on_sides,
        sides=tuple((constants.CELL * width * sides).tolist()),
        width=width,
        viscosity=tuple((rate * sides[: law.dim] ** 2).tolist()),
        source=_source_factor(law, box, ahead),
    )
    rows, own = balance(law, sample), sample.inside
    priority = (rows.residual(fields(network, rows.z)) * rows.roots).abs().sum(1)
    table = torch.cat([own.z, torch.stack([own.share, own.steepness, priority], 1)], 1)
    whole = table.new_zeros(constants.CANDIDATES * count, table.shape[1])
    whole.tensor_split(processes.world)[processes.rank].copy_(table)
    z, share, steepness, priority = processes.sum(whole).split([box.shape[1], 1, 1, 1], 1)
    kept = thinned(Points(z, share[:, 0], steepness[:, 0]), priority[:, 0], count)
    return dataclasses.replace(sample, inside=kept)


def _early(spread: Tensor) -> tuple[Tensor, Tensor]:
    """Points (N, D) of the unit cube with more early times among them, and the factors (N,) on their shares.

    A jump in the data opens within a time as short as its width. What no cell sees then stays wrong.
    """
    s = spread[:, -1]
    return torch.cat([spread[:, :-1], (s**2 * (2 - s))[:, None]], 1), s * (4 - 3 * s)


def _source_factor(law: Law, box: Tensor, ahead: float) -> float:
    """A stiff source is weakened while fronts are wide, or it would hold the network in its first state."""
    if not law.has_source:
        return 1.0
    z, u = _places_and_states(box, law.scalar.expected_states())
    slope = (law.source(u, z).diff(dim=0) / u.diff(dim=0)).nan_to_num(0, 0, 0).max()
    growth = slope * (box[1, -1] - box[0, -1])
    return 1 / max(1.0, float(growth) * ahead / constants.GROWTH)


def _places_and_states(box: Tensor, states: Sequence[float]) -> tuple[Tensor, Tensor]:
    """Points (PLACES, D), and values (STATES, PLACES) from one state to the other."""
    u = torch.linspace(states[0], states[1], STATES, dtype=box.dtype).to(box)
    return box[0].lerp(box[1], sobol(PLACES, box[0], 0)), u[:, None].expand(-1, PLACES)


def _features(law: Law, v: Tensor, z: Tensor, sides: Tensor, duration: float) -> Iterator[Tensor]:
    """The flux and the source, whose narrow features the network does not show until it has met them."""
    for axis in range(law.dim):
        if law.flux_depends_on(axis, axis):
            yield law.scalar.probed(axis, z)[1, ..., None] * (duration / sides[axis])
    if law.has_source:
        yield law.source(v, z[..., None, :]) * (constants.SOURCE_GUIDE * duration)


def _joined(parts: Sequence[Points]) -> Points:
    return Points(
        *(torch.cat([getattr(part, field.name) for part in parts]) for field in dataclasses.fields(Points))
    )
