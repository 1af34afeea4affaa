"""What passes the sides of a box, as far as a function's values beside them tell. Laws are unscaled."""

import torch
from torch import Tensor

from lsnn_lightning.equations.faces import SideFlux, just_inside
from lsnn_lightning.equations.law import Law
from lsnn_lightning.equations.sides import Side
from lsnn_lightning.reporting.metrics import Sampler, in_columns
from lsnn_lightning.reporting.quadrature import sample

STEP = 1e-4  # of an axis, for a slope at its end: within a thin layer, and above single precision's noise


def through(law: Law, side: Side, field: Sampler, z: Tensor) -> Tensor:
    """The whole flux (N, m) along a side's axis, at its points z (N, d + 1).

    One field has Godunov's flux between its value and the side's, so a model that ignores an inflow shows.
    A system has no such flux, and takes that of its own values, which is right for a true solution. At a
    wall the mean with the mirrored state's flux leaves only the pressure. A field diffuses through a side
    that holds its value, or at which it is unknown.
    """
    inner, axis = field(z), side.axis
    if len(law.fields) == 1:
        flux = SideFlux(law, side, z)(inner)
    else:
        given, inside = side.given(z, inner), just_inside(law, axis, z)
        offered = law.flux(inner, axis, inside)
        if side.closed:
            offered = offered.lerp(law.flux(side.outer(inner, given), axis, inside), 0.5)
        flux = side.flux(offered, given, 0.0)
    held = [name in law.diffusions and (side.holds(name) or name in side.unknown) for name in law.fields]
    if not any(held):
        return in_columns(flux)
    step = torch.zeros_like(z[0])
    step[axis] = -side.outward * STEP * (law.upper[axis] - law.lower[axis])
    slope = (4 * field(z + step) - field(z + 2 * step) - 3 * inner) / (2 * step[axis])
    diffusing = law.diffusion(inner, axis, just_inside(law, axis, z)) * slope
    return in_columns(flux) - in_columns(diffusing) * z.new_tensor(held)


def has_queue(law: Law, side: Side) -> bool:
    """Whether part of a side's flow may have to wait outside, and `queue_after` can tell how much."""
    return law.dim == len(law.fields) == 1 and not law.has_diffusion and side.feeds(law.fields[0])


def queue_after(law: Law, side: Side, field: Sampler, span: tuple[float, float], queue: float) -> float:
    """What waits at a flow side at the end of a span of time, given the `queue` at its start.

    Godunov's flux is monotone in the outer state, so the two extreme ones show what the inside can take.
    """

    def rates(t: Tensor) -> Tensor:
        z = torch.cat([torch.full_like(t, law.spans[0][side.end]), t], 1)
        inner, flow = field(z), SideFlux(law, side, z)
        pairs = [(torch.full_like(inner, far), inner) for far in flow.godunov.states[[0, -1]].tolist()]
        limits = [flow.godunov.fluxes(*pair[:: -side.outward])[0] for pair in pairs]
        return -side.outward * torch.stack([flow(inner), *limits], 1)

    values, durations = sample(rates, span[:1], span[1:])
    for offered, *limits in (values * durations[:, None]).tolist():
        queue += offered
        queue -= min(max(queue, min(limits)), max(limits))
    return queue
