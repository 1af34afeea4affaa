"""How far a function is from the entropy condition, which tells a shock from a jump that should open."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from lsnn_lightning.equations.discontinuities import flux_jumps
from lsnn_lightning.equations.law import Law
from lsnn_lightning.mesh.sampling import sobol

POINTS, LEVELS = 2**16, 9
BUMPS = {1: 7, 2: 3, 3: 2}  # along each axis, by dimension
STEP = 1 / 512  # of a side, for the flux's own change along it


def entropy_defect(law: Law, field: Callable[[Tensor], Tensor]) -> float:
    """The entropy that is made where it may only be lost, over ∫ |v − median v| dx, at the worst level k.

    Kruzhkov's condition is ∫∫ |v − k| φ_t + sign(v − k) [(f(v) − f(k))·∇φ + (s − div f(k)) φ] ≥ 0 for all
    φ ≥ 0. What it lacks is summed over overlapping bumps φ inside the box. Those on a jump of the
    flux are left out, since demand and supply decide there. `law` is unscaled.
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
        if law.flux_varies:
            half = torch.eye(law.dim + 1, dtype=z.dtype)[axis] * sides * STEP / 2
            below, above = (law.flux(k, axis, (z + shift).clamp(box[0], box[1])) for shift in (-half, half))
            made -= sign * (above - below) / (STEP * sides[axis])
    lacking = (total + tested(made)).neg().clamp(min=0) * _clear_of_jumps(law, box, count)
    lacking = lacking.sum(1).max() * law.t_end
    return float(lacking / (float((v - v.median()).abs().mean()) or 1.0))


def _clear_of_jumps(law: Law, box: Tensor, count: int) -> Tensor:
    """Which bumps lie, at all times, away from the places where the flux jumps."""
    z = torch.cat([flux_jumps(law, axis, axis)[0] for axis in range(law.dim)])
    places = (z - box[0]) / (box[1] - box[0]) * (count + 1)
    near = (places[..., None] - torch.arange(1, count + 1)).abs() < 1 + STEP * (count + 1)
    touched = torch.ones(len(z), 1, dtype=torch.bool)
    for along in (*near.unbind(1)[:-1], torch.ones(len(z), count, dtype=torch.bool)):
        touched = (touched[..., None] & along[:, None]).flatten(1)
    return ~touched.any(0)
