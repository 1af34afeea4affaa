"""Where and when a flux jumps, found from its values so that callables and slanted edges count too."""

from functools import lru_cache

import torch
from torch import Tensor

from lsnn_lightning.equations.faces import INSIDE, NOISE
from lsnn_lightning.equations.interfaces import JumpFlux
from lsnn_lightning.equations.law import Law
from lsnn_lightning.equations.varying import scattered_along
from lsnn_lightning.functions.search import evenly, narrowed

SAMPLES = 1024  # even steps along a line, which the law's knots cut further
LINES = 32  # scattered, and up to twice as many again between the knots of each other coordinate
MOST_KNOTS = 4096  # on a line; more are thinned, as a measured series has no jump at most of its rows
PARTS, ROUNDS = 16, 8  # of narrowing a step down, to 2e-13 of the line
MOMENT = 1e-5  # of the run: a jump that is not in the same place this much sooner or later moves


def between_knots(law: Law, coordinate: int, most: int) -> Tensor:
    """A place in each stretch between knots, or in so many of them."""
    edges = torch.cat([law.knots[coordinate], evenly(*law.spans[coordinate], 2)]).unique()
    return torch.lerp(edges[:-1], edges[1:], 0.5)[:: 1 + (len(edges) - 1) // most]


def sample_points(law: Law, count: int, most: int) -> Tensor:
    """Points (N, d+1): `count` scattered, and up to `most` between the knots of each coordinate."""
    return scattered_along(law.spans, count, {i: between_knots(law, i, most) for i in range(law.dim + 1)})


def differs(law: Law, axis: int, z: Tensor) -> Tensor:
    """Whether (...) the flux differs by more than rounding between the points z (2, ..., d+1)."""
    before, after = law.scalar.probed(axis, z).unbind(1)
    return (after - before).abs().sum(0) > NOISE * (after.abs() + before.abs()).sum(0)


@lru_cache(8)
def flux_jumps(law: Law, axis: int, coordinate: int) -> Tensor:
    """Points (2, J, d+1) just before and after the jumps of one flux, on some lines along a coordinate."""
    if not law.flux_depends_on(axis, coordinate):
        return torch.empty(2, 0, law.dim + 1, dtype=torch.float64)
    lines = sample_points(law, LINES, 2 * LINES)
    if sum(law.flux_depends_on(axis, each) for each in range(law.dim + 1)) == 1:
        lines = lines[:1]
    lower, upper = law.spans[coordinate]
    margin = INSIDE * (upper - lower)
    even = evenly(lower + margin, upper - margin, SAMPLES + 1)
    places = torch.cat([even, between_knots(law, coordinate, MOST_KNOTS).clamp(even[0], even[-1])]).unique()

    def along(lines: Tensor, places: Tensor) -> Tensor:
        z = lines[:, None].repeat(1, places.shape[-1], 1)
        z[..., coordinate] = places
        return law.scalar.probed(axis, z)

    change = along(lines, places).diff().abs().sum(0)
    slopes = torch.nn.functional.pad(change / places.diff(), (2, 2), value=torch.inf).unfold(1, 5, 1)
    line, step = (slopes[..., 2] > 2 * slopes.amin(-1)).nonzero().unbind(1)
    lines, least = lines[line], change[line, step] / 3
    found = narrowed(
        lambda rows, x: along(lines[rows], x), places[step], places[step + 1], ROUNDS, PARTS, least
    )
    ends = lines[found.rows].repeat(2, 1, 1)
    # Wider, for a value of its own at the very place, as that of sign(x).
    ends[..., coordinate] = torch.stack([found.before - margin / 2, found.after + margin / 2])
    return ends[:, differs(law, axis, ends)]


def jump_places(law: Law, axis: int, coordinate: int) -> Tensor:
    """The distinct rising values (K,) of the coordinate at those jumps."""
    lower, upper = law.spans[coordinate]
    places = flux_jumps(law, axis, coordinate)[..., coordinate].mean(0).sort().values
    return places[places.diff(prepend=places[:1] - torch.inf) > INSIDE * (upper - lower)]


def uncovered_jump(law: Law) -> str:
    """A message that names a jump which `FaceFlux` does not cover, if there is one."""
    for axis in range(law.dim):
        z = flux_jumps(law, axis, axis)
        if not z.shape[1]:
            continue
        rule, around = JumpFlux(law, axis, z), z[:, None].repeat(1, 2, 1, 1)
        around[..., -1] += MOMENT * law.t_end * z.new_tensor([[-1], [1]])
        faults = {
            "moves. A jump must stay in its place": ~differs(law, axis, around).any(0),
            "sends waves away on both sides, so nothing decides what passes it": rule.parting,
        }
        for reason, faulty in faults.items():
            if faulty.any():
                place = float(z[:, faulty, axis][:, 0].mean())
                x = law.scaling.origin[axis] + law.scaling.length[axis] * round(place, 9)
                key = law.scalar.stated_flux(axis).function.key
                return f"{key}: the jump at {'xyz'[axis]} = {x:.6g} {reason}."
    return ""
