"""A file's noise, as its residuals show it: independent, adding up, correlated, or growing with the value.

Noise is a white part plus a Markov chain along the readings, z[i] = memory[i] z[i−1] + innovation[i]. With D
the bidiagonal matrix that takes z to its innovations, of variances q, the covariance is

    C = white I + D⁻¹ diag(q) D⁻ᵀ.

D C Dᵀ is tridiagonal and det D = 1, so everything here costs a time in proportion to the readings.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import cholesky_banded, orth, qr, solve_banded
from scipy.special import logsumexp, ndtr, stdtrit

from lsnn_lightning.calibration import constants
from lsnn_lightning.calibration.measurements import Measurements

INDEPENDENT, ADDING_UP, CORRELATED, GROWING = "independent", "adds up", "correlated", "grows with the value"


@dataclass(frozen=True)
class MarkovNoise:
    """Noise in which each reading's error is a share of the one before, plus a fresh part.

    It takes the readings in `order`. `memory` (N,) has the shares: 1 for a running total, and 0 for
    independent errors. `innovations` (N,) has the variances of the fresh parts.
    """

    kind: str
    order: np.ndarray
    memory: np.ndarray
    innovations: np.ndarray

    def effect(self, response: np.ndarray) -> np.ndarray:
        bands = np.stack([-self.memory, np.ones_like(self.memory)])
        carried = solve_banded((0, 1), bands, response.T[self.order])
        return carried.T * self.innovations @ carried

    def likelihood(self, white: float, columns: np.ndarray) -> tuple[float, float]:
        """The restricted log-likelihood of this chain and a white part, at their best common factor, and s.

        `columns` (N, k + 1) are an orthonormal basis B of the slopes, and the residuals r. With s the least
        (r − B b)ᵀ C⁻¹ (r − B b) over b, it is −((N − k) log s + log det C + log det BᵀC⁻¹B) / 2.
        """
        steps, memory, freedom = columns[self.order], self.memory, len(columns) - columns.shape[1] + 1
        steps[1:] -= memory[1:, None] * steps[:-1]
        bands = np.stack([white * (1 + memory**2) + self.innovations, -white * np.roll(memory, -1)])
        factor = cholesky_banded(bands, lower=True)
        *sizes, rest = np.abs(qr(solve_banded((1, 0), factor, steps), mode="r")[0].diagonal())
        return -freedom * math.log(rest) - np.log(np.r_[factor[0], sizes]).sum(), rest**2


@dataclass(frozen=True)
class Noise:
    """White noise of the variance `white`, and perhaps a chain."""

    white: float
    chain: MarkovNoise | None = None

    @property
    def kind(self) -> str:
        return self.chain.kind if self.chain else INDEPENDENT

    def effect(self, response: np.ndarray) -> np.ndarray:
        """The covariance A C Aᵀ (k, k) of what responds to the readings by A (k, N)."""
        return self.white * response @ response.T + (self.chain.effect(response) if self.chain else 0)


def noise_of(
    data: Measurements, model: np.ndarray, residuals: np.ndarray, slopes: np.ndarray, variance: float
) -> Noise:
    """The noise behind a file's residuals (N,), given the `model`'s readings and their `slopes` (N, k).

    A fit absorbs much of any slow noise. So each chain, with each white part, is judged by its restricted
    likelihood, which looks only at what the unknowns cannot absorb. If all of them together are less likely
    than independent noise, that has the given `variance`, as in ordinary least squares. Otherwise the
    likeliest holds, and any part of `variance` beyond what the residuals show stays as white noise.
    """
    basis = orth(slopes)
    left, freedom = residuals - basis @ (basis.T @ residuals), len(residuals) - basis.shape[1]
    size = math.sqrt(left @ left)
    # A total that stands still, as before a front arrives, shows nothing of the noise's size.
    moving = freedom - int((np.abs(np.diff(residuals, prepend=0)) <= constants.STILL * size).sum())
    if moving < constants.FEWEST_FOR_NOISE or size <= constants.NEGLIGIBLE * math.sqrt(variance * freedom):
        return Noise(variance)
    columns = np.c_[basis, left / size]  # for which independent noise has a log-likelihood of 0
    odds, noises = [], []
    for chain, prior, alone in _chains(data, model, freedom < constants.SHORT_SERIES):
        for index, white in enumerate(_white_parts(chain)):
            likelihood, squares = chain.likelihood(white, columns)
            odds.append(likelihood + math.log(prior / constants.WHITE_PARTS + alone * (index == 0)))
            noises.append((chain, white, squares))
    if logsumexp(odds) < 0:
        return Noise(variance)
    chain, white, squares = noises[np.argmax(odds)]
    # Student's t in place of 2, since the factor is itself estimated.
    factor = squares * size**2 / moving * (stdtrit(moving, ndtr(2)) / 2) ** 2
    unseen = max(variance - size**2 / freedom, 0.0)
    return Noise(factor * white + unseen, replace(chain, innovations=factor * chain.innovations))


def _white_parts(chain: MarkovNoise) -> np.ndarray:
    """From one that is lost beside a single innovation, to one as large as the chain's own variance."""
    bands = np.stack([np.ones_like(chain.memory), -(np.roll(chain.memory, -1) ** 2)])
    variances = solve_banded((1, 0), bands, chain.innovations)
    return np.geomspace(
        constants.LEAST_WHITE * chain.innovations.mean(), variances.mean(), constants.WHITE_PARTS
    )


def _chains(data: Measurements, model: np.ndarray, short: bool) -> Iterator[tuple[MarkovNoise, float, float]]:
    """Each with its odds against independent noise, with any white part, and further odds without one.

    In a `short` series white noise can mimic any kind, so only that of plain counting keeps its odds.
    """
    totals, count, lowered = data.quantity.is_total, len(model), constants.SHORT_ODDS if short else 1.0
    along, across = (data.t, data.x) if totals else (data.along, data.series)
    order = np.lexsort((along, across))
    follows = np.r_[False, np.diff(across[order]) == 0]  # another reading of its series
    size = np.abs(model) / np.abs(model).max() if model.any() else np.ones(count)
    odds = constants.NOISE_ODDS * lowered

    def walk(clock: np.ndarray, order: np.ndarray, follows: np.ndarray) -> MarkovNoise:
        steps = np.abs(clock[order] - follows * np.roll(clock[order], 1))
        return MarkovNoise(ADDING_UP, order, 1.0 * follows, steps / steps.max())

    if data.t.any() and (totals or data.in_time):  # a drift
        yield walk(data.t, order, follows), odds, constants.TOTALS_ODDS * totals * lowered
    if totals:  # counts: of each place alone, or of the same cars at all places
        yield walk(size, order, follows), odds, constants.TOTALS_ODDS
        yield walk(size, np.argsort(size), np.arange(count) > 0), odds, constants.TOTALS_ODDS
    gaps = np.diff(along[order], prepend=0) * follows
    if gaps.any():
        for length in np.geomspace(np.median(gaps[gaps > 0]), np.ptp(along), constants.MEMORIES):
            memory = np.exp(-gaps / length) * follows
            yield MarkovNoise(CORRELATED, order, memory, 1 - memory**2), odds / constants.MEMORIES, 0.0
    for power in (1, 2):  # as counts in windows have, and as errors in per cent have
        yield MarkovNoise(GROWING, np.arange(count), np.zeros(count), size**power), odds / 2, 0.0
