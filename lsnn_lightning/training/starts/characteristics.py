"""`start: characteristics`: a 1D block's initial guess, whose kinks travel with the waves."""

import torch
from torch import Tensor

from lsnn_lightning.equations.law import Law
from lsnn_lightning.mesh.blocks import Block
from lsnn_lightning.network.relu import ReLUNetwork
from lsnn_lightning.residuals.faces.profile import Profile
from lsnn_lightning.training.starts.constants import SIDE_SAMPLES
from lsnn_lightning.training.starts.ramps import Ramps, carried, fit_ramps


@torch.no_grad()
def start_on_characteristics(
    network: ReLUNetwork,
    law: Law,
    block: Block,
    profile: Profile,
    thinnest: float,
    generator: torch.Generator,
) -> None:
    """Make the network a sum of moving ramps, none narrower than `thinnest`, that begins as the profile.

    Each ramp takes two neurons of the first layer. The others lie along characteristics from random places.
    In each deeper layer one neuron passes the sum on, and the others break at random levels of it. Those
    spare neurons have no outgoing weight until training gives them one. The source is left to training.
    """
    first, *deeper = network.linears
    duration, length = block.t_end - block.t_start, law.upper[0] - law.lower[0]
    ramps = _ramps(law, _with_sides(law, block, profile).filled(), duration, first.out_features // 2)
    width = ramps.width.clamp(min=thinnest)
    slopes = ramps.rise / width

    spare = _spread(first.out_features - 2 * len(slopes), generator) * length + law.lower[0]
    states = profile.u[torch.bucketize(spare, profile.x).clamp(max=len(profile.x) - 1)]
    places = torch.cat([ramps.centre - width / 2, ramps.centre + width / 2, spare])
    speeds = torch.cat([ramps.speed, ramps.speed, law.scalar.speed(states, 0)])
    outgoing = torch.cat([slopes, -slopes, torch.zeros_like(spare)])
    # Like norms in and out: an optimiser then moves a steep ramp's two weights by like parts.
    norms = outgoing.abs().sqrt().clamp(min=1)
    first.weight.copy_(torch.stack([norms, -norms * speeds], 1))
    first.bias.copy_(norms * (speeds * block.t_start - places))

    least, greatest = float(profile.u.min()), float(profile.u.max())
    least, greatest = min(least, law.scalar.bounds[0]), max(greatest, law.scalar.bounds[1])
    size = greatest - least or 1.0
    weights, base = outgoing / norms, ramps.base  # v = base + weights · the layer's inputs
    for linear in deeper[:-1]:
        shares = torch.cat([weights.new_tensor([-1]), _spread(linear.out_features - 1, generator)])
        levels = least + size * shares
        linear.weight.copy_(weights.expand_as(linear.weight))
        linear.bias.copy_(base - levels)
        weights, base = (torch.arange(len(levels)) == 0).double(), float(levels[0])
    deeper[-1].weight.copy_(weights[None])
    deeper[-1].bias.fill_(base)


def _spread(count: int, generator: torch.Generator) -> Tensor:
    """One random number from each of `count` equal parts of (0, 1)."""
    return (torch.arange(count) + torch.rand(count, dtype=torch.float64, generator=generator)) / max(count, 1)


def _ramps(law: Law, profile: Profile, duration: float, most: int) -> Ramps:
    moves = law.scalar.speed(profile.u, 0) * duration
    x, u, ends = profile.x, profile.u, carried(profile, moves).x
    # What stays outside the domain needs no ramp. Ramps drift from their waves by less than the reach.
    reach = moves.abs().max() if law.periodic(0) else 0.0
    inside = (x.maximum(ends)[1:] > law.lower[0] - reach) & (x.minimum(ends)[:-1] < law.upper[0] + reach)
    first, last = inside.nonzero()[[0, -1], 0].tolist()
    kept = slice(first, last + 2)
    return fit_ramps(Profile(x[kept], u[kept]), Profile(ends[kept], u[kept]), duration, most)


def _with_sides(law: Law, block: Block, profile: Profile) -> Profile:
    """The profile, continued past both ends by what will enter during the block."""
    x, u, duration = profile.x, profile.u, block.t_end - block.t_start
    if law.periodic(0):
        length = law.upper[0] - law.lower[0]
        laps = int(law.scalar.speed(u, 0).abs().max() * duration / length) + 1
        return Profile(
            torch.cat([x + lap * length for lap in range(-laps, laps + 1)]), u.repeat(2 * laps + 1)
        )
    waits = torch.linspace(0, duration, SIDE_SAMPLES, dtype=torch.float64)
    for end, side in enumerate(law.sides[0]):
        if side.data:
            place, inward = (law.upper[0], -1) if end else (law.lower[0], 1)
            given = side.data(torch.stack([torch.full_like(waits, place), block.t_start + waits], 1))
            depth = ((inward * law.scalar.speed(given, 0)).clamp(min=0) * waits).cummax(0).values
            if end:
                x, u = torch.cat([x, place + depth]), torch.cat([u, given])
            else:
                x, u = torch.cat([place - depth.flip(0), x]), torch.cat([given.flip(0), u])
    return Profile(x, u)
