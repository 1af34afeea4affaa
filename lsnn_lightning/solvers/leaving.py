"""Whether a solution has left the values for which its law is stated. Past those, no solver may go on."""

import math

import torch
from torch import Tensor

from lsnn_lightning.equations.law import Law
from lsnn_lightning.functions.search import scatter
from lsnn_lightning.mesh.blocks import Block
from lsnn_lightning.network.base import Network, values_at
from lsnn_lightning.solvers.base import CannotAdvanceError

LOOKS = 2**14  # points of a block
STRAY = 0.01  # of the spread of u: so far past an end may be the error of a network
STEP = 1e-6  # of the domain, for the flux's slope in place
STILL = 1e-6  # of the spread of u in the whole run: a smaller push is rounding


def can_leave(law: Law) -> bool:
    return not law.scalar.keeps_range and any(math.isfinite(end.u) for end in law.scalar.ends)


def first_exit(
    law: Law, u: Tensor, z: Tensor, slack: float, sure: float = math.inf
) -> CannotAdvanceError | None:
    """The earliest of some values (N,) at points (N, d + 1) past an end by more than an error.

    That is by `slack` where the law itself drives u on beyond that end, and anywhere by `sure`.
    """
    found = []
    for way, end in zip((-1, 1), law.scalar.ends, strict=True):
        level = (end.u - law.scaling.offset) / law.scaling.amplitude
        beyond = way * (u - level)
        past, beyond = z[beyond > slack], beyond[beyond > slack]
        if len(past):
            driven = way * _growth(law, torch.full_like(beyond, level), past) * law.t_end > STILL
            past = past[driven | (beyond > sure)]
        if len(past):
            point = past[past[:, -1].argmin()]
            place = law.scaling.from_unit(point)[:-1].tolist()
            where = ", ".join(f"{name} = {value:.6g}" for name, value in zip("xyz", place, strict=False))
            shown = round(end.u / law.scaling.amplitude, 9) * law.scaling.amplitude + 0.0
            failure = f"the solution passes u = {shown:.6g}, where {end.key} ends or breaks, near {where}"
            found.append(CannotAdvanceError(failure, float(point[-1])))
    return min(found, key=lambda error: error.time, default=None)


@torch.no_grad()
def exit_in(law: Law, block: Block, network: Network) -> CannotAdvanceError | None:
    """The same for a finished block, at scattered points."""
    if law.ranges or not can_leave(law):
        return None
    z = torch.cat([torch.stack(scatter(list(zip(*box, strict=True)), LOOKS), 1) for box in block.boxes])
    u = values_at(network, z.to(next(network.parameters()).device)).to(z)
    low, high = law.scalar.expected_states()
    return first_exit(law, u, z, STRAY * (high - low))


def _growth(law: Law, u: Tensor, z: Tensor) -> Tensor:
    """s − div f at a fixed u: how fast that changes along a characteristic."""
    growth = law.source(u, z)
    for axis in range(law.dim if law.flux_varies else 0):
        step = STEP * (law.upper[axis] - law.lower[axis]) * torch.eye(law.dim + 1)[axis].to(z)
        growth = growth - (law.flux(u, axis, z + step) - law.flux(u, axis, z - step)) / (2 * step[axis])
    return growth
