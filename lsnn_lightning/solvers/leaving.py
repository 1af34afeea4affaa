"""Whether a solution has left the values for which its law is stated. Past those, no solver may go on."""

import math

import torch
from torch import Tensor, nn

from lsnn_lightning.equations.law import Law
from lsnn_lightning.functions.search import scatter
from lsnn_lightning.mesh.blocks import Block
from lsnn_lightning.network.base import values_at
from lsnn_lightning.residuals.sampled.drawing import whole_box
from lsnn_lightning.solvers.base import CannotAdvanceError

LOOKS = 2**14  # points of a block
STRAY = 0.01  # of the spread of u: so far past an end may be the error of a network
CELL = 0.02  # of the domain: some of the points lie this near to a wall or a jump of the flux
STILL = 1e-6  # of the spread of u in the whole run: a smaller push is rounding
REACH, REACH_STATES = 14, 2**16  # powers of ten round the unit of u, in which states 0.1% apart are looked at
HELD = 1e-3  # of a flow: between two of those states, a flux that falls to this share touches zero


def can_leave(law: Law) -> bool:
    return not law.scalar.keeps_range and any(math.isfinite(end.u) for end in law.scalar.ends)


def first_exit(
    law: Law, u: Tensor, z: Tensor, slack: float, sure: float = math.inf
) -> CannotAdvanceError | None:
    """The earliest of some values (N,) at points (N, d + 1) past an end by more than an error.

    That is by `slack` where the law itself drives u on beyond that end, and anywhere by `sure`.
    """
    found, names = [], [*"xyz"[: law.dim], *law.ranges]
    for way, end in zip((-1, 1), law.scalar.ends, strict=True):
        level = (end.u - law.scaling.offset) / law.scaling.amplitude
        beyond = way * (u - level)
        past, beyond = z[beyond > slack], beyond[beyond > slack]
        if len(past):
            driven = way * _growth(law, torch.full_like(beyond, level), past) * law.t_end > STILL
            past = past[driven | (beyond > sure)]
        if len(past):
            point = past[past[:, -1].argmin()]
            place = law.units.from_unit(point)[:-1].tolist()
            where = ", ".join(f"{name} = {value:.6g}" for name, value in zip(names, place, strict=True))
            shown = round(end.u / law.scaling.amplitude, 9) * law.scaling.amplitude + 0.0
            state = f"{law.fields[0]} = {shown:.6g}"
            failure = f"the solution passes {state}, where {end.key} ends or breaks, near {where}"
            found.append(CannotAdvanceError(failure, float(point[-1])))
    return min(found, key=lambda error: error.time, default=None)


@torch.no_grad()
def exit_in(law: Law, block: Block, network: nn.Module) -> CannotAdvanceError | None:
    """The same for a finished block, at scattered points."""
    if not can_leave(law):
        return None
    boxes = (whole_box(law, box).T.tolist() for box in block.boxes)
    z = torch.cat([torch.stack(scatter(box, LOOKS), 1) for box in boxes])
    u = values_at(network, z.to(next(network.parameters()).device)).to(z).flatten()
    low, high = law.scalar.expected_states()
    return first_exit(law, u, z, STRAY * (high - low))


def can_stand(law: Law, axis: int, outward: int, u: float, z: Tensor) -> bool:
    """Whether some state lets nothing pass the point z (d + 1,), where u meets an obstacle `outward` of it.

    Mass that flows toward the obstacle piles up, and otherwise drains away. So the flux must come to zero
    above u, or else below it, before the law's values end. It may only touch zero, or tend to it.
    """
    zero, scaling = law.scalar.zero_flux(axis), law.scaling
    flow = float(law.flux(z.new_tensor(u), axis, z)) - zero
    way = 1 if outward * flow > 0 else -1
    end = (law.scalar.ends[way > 0].u - scaling.offset) / scaling.amplitude
    steps = torch.logspace(-REACH, REACH, REACH_STATES, dtype=z.dtype).clamp(max=max(way * (end - u), 0))
    flows = law.flux(u + way * steps, axis, z.expand(len(steps), -1)) - zero
    return bool((flows * math.copysign(1, flow) <= HELD * abs(flow)).any())


def _growth(law: Law, u: Tensor, z: Tensor) -> Tensor:
    """How fast a constant state u would change in a cell round each point: its source, less its outflow.

    Unlike a derivative, a cell also feels a wall or a jump of the flux, against which mass piles up.
    """
    growth = law.source(u, z)
    for side in law.all_sides():
        axis, (lower, upper) = side.axis, law.spans[side.axis]
        face, width = z.clone(), CELL * (upper - lower)
        x = z[:, axis] + side.outward * width / 2
        face[:, axis] = x.clamp(lower, upper)
        flux = law.flux(u, axis, face)
        if side.sets_flux:
            passed = side.flux(flux, side.given(face), law.scalar.zero_flux(axis))
            flux = passed.where(side.outward * (x - face[:, axis]) > 0, flux)
        growth = growth - side.outward * flux / width
    return growth
