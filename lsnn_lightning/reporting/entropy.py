"""How far a function is from the entropy condition, which tells a shock from a jump that should open."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from lsnn_lightning.equations.law import Law
from lsnn_lightning.mesh.sampling import sobol

POINTS, LEVELS = 2**16, 9
BUMPS = {1: 7, 2: 3, 3: 2}  # along each axis, by dimension
STEP = 1 / 512  # of a side, for the flux's own change along it


def entropy_defect(law: Law, field: Callable[[Tensor], Tensor]) -> float:
    """The entropy that is made where it may only be lost, over ∫ |v − median v| dx, at the worst level k.

    Kruzhkov's condition is ∫∫ |v − k| φ_t + sign(v − k) [(f(v) − f(k))·∇φ + (s − div f(k)) φ] ≥ 0 for all
    φ ≥ 0. What it lacks is summed over overlapping bumps φ inside the box. `law` is unscaled.
    """
    box = torch.tensor([(*law.lower, 0), (*law.upper, law.t_end)], dtype=torch.float64)
    sides, shares, count = box[1] - box[0], sobol(POINTS, box[0], 0), BUMPS[law.dim]
    z = box[0] + sides * shares
    v = field(z)
    phase = math.pi * (shares[..., None] * (count + 1) - torch.arange(1, count + 1)).clamp(-1, 1)
    bumps, slopes = (1 + phase.cos()) / 2, -phase.sin() * (math.pi / 2 * (count + 1) / sides[:, None])

    def tested(values: Tensor, along: int | None = None) -> Tensor:
        """The means (K, bumps) of values (K, N) times each φ, or times its slope along an axis."""
        weights = torch.ones_like(z[:, :1])
        for axis in range(law.dim + 1):
            weights = (weights[..., None] * (slopes if axis == along else bumps)[:, axis, None]).flatten(1)
        return values @ weights / POINTS

    k = (v.min() + (v.max() - v.min()) * (torch.arange(LEVELS) + 0.5) / LEVELS)[:, None].expand(-1, POINTS)
    sign = (v - k).sign()
    total, made = tested((v - k).abs(), law.dim), sign * law.source(v, z)
    for axis in range(law.dim):
        total += tested(sign * (law.flux(v, axis, z) - law.flux(k, axis, z)), axis)
        if law.flux_varies:  # v may cross k where f jumps, and then either sign is allowed
            half = torch.eye(law.dim + 1, dtype=z.dtype)[axis] * sides * STEP / 2
            ends = [(z + shift).clamp(box[0], box[1]) for shift in (-half, half)]
            slope = (law.flux(k, axis, ends[1]) - law.flux(k, axis, ends[0])) / (STEP * sides[axis])
            made += torch.maximum(*(-(field(end) - k).sign() * slope for end in ends))
    lacking = (total + tested(made)).neg().clamp(min=0).sum(1).max() * law.t_end
    return float(lacking / (float((v - v.median()).abs().mean()) or 1.0))
