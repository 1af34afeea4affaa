"""The exact entropy solution of one jump under any flux, and the test of whether a problem is one."""

from typing import Any

import torch
from torch import Tensor

from lsnn_lightning.equations.faces import SideFlux
from lsnn_lightning.equations.law import Law
from lsnn_lightning.functions.search import last_true
from lsnn_lightning.reference.base import Reference, at_time

STATES = 2**18  # steps between the two states: a fan is then right to 2e-6 of the jump
PROBES = 2**16  # points at which the data is examined; a narrower feature goes unseen
FLUX_TOLERANCE = 1e-8  # in unit size: above the rounding of a sonic state, below any visible wave
GLANCE, GLANCE_TOLERANCE = (
    1024,
    0.01,
)  # states and probes of a first test, which cheaply rejects most problems


class Riemann(Reference):
    """The solution u((x − jump) / t) of a 1D law from `left` and `right`, all in the law's own units.

    By Oleinik's construction the wave speeds are the slopes of the flux's lower convex hull between the
    states (upper concave hull if left > right): the rising fit to its slopes from left to right.
    """

    def __init__(self, law: Law, left: float, right: float, jump: float, steps: int = STATES) -> None:
        from scipy.optimize import isotonic_regression  # slow to import, and most runs do without

        self.law, self.jump = law, jump
        self.states = torch.linspace(left, right, 1 if left == right else steps + 1, dtype=torch.float64)
        self.blur = abs(right - left) * law.scaling.amplitude / steps / 2
        slopes = law.flux(self.states, 0).diff() / self.states.diff()
        self.speeds = torch.from_numpy(isotonic_regression(slopes.numpy()).x) if len(slopes) else slopes

    def __call__(self, x: Tensor, t: float) -> Tensor:
        scaling = self.law.scaling
        return scaling.value_from_unit(self._values(scaling.to_unit(at_time(x, t))))

    def describe(self) -> dict[str, Any]:
        return {"kind": "riemann", "name": "exact", "description": "the exact Riemann solution"}

    def coarser(self) -> "Riemann":
        # An odd number of steps, so that the two share no state but the ends.
        return Riemann(self.law, float(self.states[0]), float(self.states[-1]), self.jump, STATES // 2 + 1)

    def _values(self, z: Tensor) -> Tensor:
        ray = (z[:, 0] - self.jump) / z[:, 1].clamp(min=torch.finfo(z.dtype).tiny)
        return self.states[torch.searchsorted(self.speeds, ray)]

    def _obeys(self, end: int, tolerance: float, probes: int) -> bool:
        """Whether a side lets this solution through: what passes it is f of the solution beside it."""
        if self.law.periodic(0):
            return len(self.states) == 1
        z = _side_points(self.law, end, probes)
        through = SideFlux(self.law, self.law.sides[0][end], z)
        z[:, 0] += (1e-12, -1e-12)[end]  # a standing shock on the side itself is not inside
        trace = self._values(z)
        return bool((through(trace) - self.law.flux(trace, 0)).abs().max() <= tolerance)


def as_riemann(law: Law) -> Riemann | None:
    """The exact solution of a scaled law whose data is one jump and whose boundaries do not interfere.

    The jump may lie on a side, as when a constant inflow meets a constant state.
    """
    if law.dim != 1 or len(law.fields) > 1 or law.has_diffusion or law.has_storage:
        return None
    if law.has_source or law.flux_varies or law.side_sets_flux:
        return None
    (lower,), (upper,) = law.lower, law.upper
    x = lower + (upper - lower) * _fractions(PROBES)
    u = law.initial(x[:, None])
    left, right = float(u[0]), float(u[-1])
    changes = u.diff().nonzero().flatten()
    if len(changes) > 1:
        return None
    if len(changes) == 1:
        place = last_true(
            lambda x: law.initial(x[..., None]) == left, x[changes[0], None], x[changes[0] + 1, None]
        )
        jumps = [(left, right, float(place))]
    else:
        jumps = [(left, right, lower)]
        for end, side in enumerate(law.sides[0]):
            if side.data:
                given = float(side.data(_side_points(law, end, PROBES)[:1])[0])
                jumps.append((given, right, lower) if end == 0 else (left, given, upper))
    for jump in jumps:
        rough = Riemann(law, *jump, GLANCE)
        if all(rough._obeys(end, GLANCE_TOLERANCE, GLANCE) for end in range(2)):
            fine = Riemann(law, *jump)
            if all(fine._obeys(end, FLUX_TOLERANCE, PROBES) for end in range(2)):
                return fine
    return None


def _fractions(probes: int) -> Tensor:
    # Off-centre, so that no probe falls on a round number, where sign(x) takes a third value.
    return (torch.arange(probes, dtype=torch.float64) + 0.5**0.5) / probes


def _side_points(law: Law, end: int, probes: int) -> Tensor:
    t = law.t_end * _fractions(probes)
    return torch.stack([torch.full_like(t, (law.lower, law.upper)[end][0]), t], dim=1)
