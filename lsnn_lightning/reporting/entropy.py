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
STEP = 1 / 512  # of a side, for slopes along it


def entropy_defect(law: Law, field: Callable[[Tensor], Tensor]) -> float:
    """The entropy that is made where it may only be lost, over the size of S(v), at the worst level k.

    With the storage S and σ = sign(v − k), Kruzhkov's condition is that for all φ ≥ 0

        ∫∫ |S(v) − S(k)| φ_t + [σ (f(v) − f(k)) − D ∇|v − k|]·∇φ + σ (s − div f(k)) φ ≥ 0.

    What it lacks is summed over overlapping bumps φ inside the box. Those on a jump of the flux are left
    out, since demand and supply decide there. `law` is unscaled. A system gives NaN: its entropies, if it
    has any, do not follow from its flux in any such way.
    """
    if len(law.fields) > 1:
        return math.nan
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
    stored = law.storage(v, z)
    total, made = tested((stored - law.storage(k, z)).abs(), law.dim), sign * law.source(v, z)
    for axis in range(law.dim):
        half = torch.eye(law.dim + 1, dtype=z.dtype)[axis] * sides * STEP / 2
        beside = [(z + shift).clamp(box[0], box[1]) for shift in (-half, half)]
        flux = sign * (law.flux(v, axis, z) - law.flux(k, axis, z))
        if law.has_diffusion:
            below, above = ((field(each) - k).abs() for each in beside)
            flux -= law.diffusion(v, axis, z) * (above - below) / (STEP * sides[axis])
        total += tested(flux, axis)
        if law.flux_varies:
            below, above = (law.flux(k, axis, each) for each in beside)
            made -= sign * (above - below) / (STEP * sides[axis])
    lacking = (total + tested(made)).neg().clamp(min=0) * _clear_of_jumps(law, box, count)
    lacking = lacking.sum(1).max() * law.t_end
    return float(lacking / (float((stored - stored.median()).abs().mean()) or 1.0))


def _clear_of_jumps(law: Law, box: Tensor, count: int) -> Tensor:
    """Which bumps lie, at all times, away from the places where the flux jumps."""
    z = torch.cat([flux_jumps(law, axis, axis)[0] for axis in range(law.dim)])
    places = (z - box[0]) / (box[1] - box[0]) * (count + 1)
    near = (places[..., None] - torch.arange(1, count + 1)).abs() < 1 + STEP * (count + 1)
    touched = torch.ones(len(z), 1, dtype=torch.bool)
    for along in (*near.unbind(1)[:-1], torch.ones(len(z), count, dtype=torch.bool)):
        touched = (touched[..., None] & along[:, None]).flatten(1)
    return ~touched.any(0)
