"""How fast a law's waves run and its source acts. These set the viscosity, the cells and the blocks."""

import torch
from torch import Tensor

from lsnn_lightning.mesh.sampling import sobol
from lsnn_lightning.residuals.sampled.constants import DIFFERENCE, LEAST_DURATION, MIXTURES, STATES
from lsnn_lightning.residuals.sampled.terms import PointTerm, SampledTerms, chords

# Gauss's three points and weights on the way from one state to another.
PATH = ((0.5 - 0.15**0.5, 5 / 18), (0.5, 8 / 18), (0.5 + 0.15**0.5, 5 / 18))


class WaveRates:
    """A law's rates over the states of its data, and any others (N, F) that a network has `reached`.

    The rates of a term are the eigenvalues of (∂S/∂u)⁻¹ times its Jacobian. Chords stand for the derivatives,
    since they stay finite where a slope does not, as that of √u at 0.
    """

    def __init__(self, terms: SampledTerms, reached: Tensor | None = None) -> None:
        self.terms = terms
        self._states = _range(terms, reached) if terms.count == 1 else _mixtures(terms, reached)

    def crossing_rates(self) -> tuple[float, float]:
        """The greatest speed, and the widest spread of speeds in one family of waves, in sides per time."""
        speeds = torch.stack([self._rates(flux) for flux in self.terms.fluxes])
        rates = speeds / self.terms.lengths[:, None, None]
        return float(rates.abs().max()), float((rates.amax(1) - rates.amin(1)).max())

    def growth(self) -> float:
        """The greatest rate at which the source makes a difference grow."""
        return float(self._rates(self.terms.source).max())

    def _rates(self, term: PointTerm) -> Tensor:
        """(K, F), in rising order at each of K states."""
        matrix = _per_storage(self.terms, chords(term, *self._states), *self._states).flatten(0, -3)
        if self.terms.count == 1:
            return matrix[:, 0]
        return torch.linalg.eigvals(matrix.cpu()).real.sort().values.to(matrix.device)


def natural_sides(terms: SampledTerms) -> Tensor:
    """The box's sides (D,), with the time in which a wave or diffusion crosses it for its duration."""
    sides, rate = terms.box[1] - terms.box[0], WaveRates(terms).crossing_rates()[0]
    sides[-1] = 1 / max(rate, float(terms.decay.max()), LEAST_DURATION / terms.duration)
    return sides


def entering(terms: SampledTerms, axis: int, inward: int, inner: Tensor, outer: Tensor, z: Tensor) -> Tensor:
    """The part (N, F, F) of ∂f/∂u whose waves enter through a side, in the mean between two states (N, F).

    With it, f(inner) + part · (outer − inner) is Osher's upwind flux along the straight path between them
    (after Dumbser and Toro). It leaves the waves that run out of the box alone.
    """
    shares, weights = inner.new_tensor(PATH).T
    u = inner.lerp(outer, shares[:, None, None])
    states = u, _nudged(terms, u), z.expand(len(u), -1, -1)
    jacobian = chords(terms.fluxes[axis], *states).nan_to_num(0, 0, 0)
    speeds, vectors = torch.linalg.eig(_per_storage(terms, jacobian, *states).cpu())
    # Where two speeds meet, the eigenvectors may be too few to have an inverse.
    projector = (vectors * (inward * speeds.real > 0)[..., None, :]) @ torch.linalg.pinv(vectors)
    return (weights[:, None, None, None] * jacobian @ projector.real.contiguous().to(u.device)).sum(0)


def _per_storage(terms: SampledTerms, jacobian: Tensor, u: Tensor, beyond: Tensor, z: Tensor) -> Tensor:
    """(∂S/∂u)⁻¹ times a Jacobian (..., F, F), with 0 where that is not finite."""
    if terms.law.has_storage:
        jacobian = torch.linalg.solve_ex(chords(terms.storage, u, beyond, z), jacobian).result
    return jacobian.nan_to_num(0, 0, 0)


def _nudged(terms: SampledTerms, u: Tensor) -> Tensor:
    return u + DIFFERENCE * (terms.expected[1] - terms.expected[0])


def _range(terms: SampledTerms, reached: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
    """One field takes every value between its extremes. The chords' ends (S, N, 1), and points (N, D)."""
    values = terms.expected if reached is None else torch.cat([reached, terms.expected])
    u = torch.linspace(float(values.min()), float(values.max()), STATES, dtype=values.dtype).to(values)
    u = u[:, None, None].expand(-1, len(terms.places), 1)
    return u[:-1], u[1:], terms.places


def _mixtures(terms: SampledTerms, reached: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
    """The same for a system, whose fields' extremes may together make no state: a gas with no pressure.

    Its states (K, F) are those seen, and mixtures of two of them, as in a front.
    """
    law, box = terms.law, terms.box
    z = box[0].lerp(box[1], sobol(MIXTURES, box[0], 0))
    seen = [law.initial(z[:, :-1])]
    for side in law.all_sides():
        if side.functions:
            beside = z.clone()
            beside[:, side.axis] = box[side.end, side.axis]
            seen.append(terms.outer(side, law.initial(beside[:, :-1]), beside)[0])
    seen += [] if reached is None else [reached[:MIXTURES]]
    states = torch.cat(seen)
    other, share = sobol(len(states), box[0, :2], 1).T
    u = states.lerp(states[(other * len(states)).long()], (3 * share - 1).clamp(0, 1)[:, None])
    return u, _nudged(terms, u), z.repeat(len(seen), 1)
