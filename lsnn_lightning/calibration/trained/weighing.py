"""How much the law counts against the readings, and the readings against each other."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from lsnn_lightning.calibration.trained import constants

MEDIAN_TO_SIGMA = 1.4826  # of the size of normal noise


@dataclass
class WeightSearch:
    """A walk along the `LEVELS` of the law's weight, known by their index, by errors at held-out readings.

    A block tries the `chosen` weight, and then its neighbours. It moves on to one while that is clearly
    better. The evidence for each pair of neighbours is the sum of the `differences` of their errors, and of
    their `squares`, over all blocks so far. So a long record settles on one weight.
    """

    chosen: int = constants.TRUSTING
    differences: list[float] = field(default_factory=lambda: [0.0] * len(constants.LEVELS))
    squares: list[float] = field(default_factory=lambda: [0.0] * len(constants.LEVELS))
    errors: dict[int, Tensor] = field(default_factory=dict)  # of the weights tried in the block at hand

    @property
    def next(self) -> int | None:
        """The weight to try, if any is left."""
        near = (self.chosen, self.chosen + 1, self.chosen - 1)
        return next((i for i in near if 0 <= i < len(constants.LEVELS) and i not in self.errors), None)

    def doubt(self, trusting: Tensor, doubting: Tensor) -> bool:
        """Take the errors (N,) of the two starts, and say whether the second is clearly the better."""
        gains = (trusting - doubting).nan_to_num(0, 0, 0)
        if gains.sum() > constants.CLEAR * gains.norm():
            self.chosen = constants.DOUBTING
        return self.chosen == constants.DOUBTING

    def note(self, tried: int, errors: Tensor) -> bool:
        """Take the errors (N,) of a trial, and say whether its weight is now the chosen one."""
        self.errors[tried] = errors
        if tried == self.chosen:
            return True
        if not errors.isfinite().all():
            return False
        pair, way = min(tried, self.chosen), tried - self.chosen
        differences = way * (errors - self.errors[self.chosen]).nan_to_num(0, 0, 0)
        self.differences[pair] += float(differences.sum())
        self.squares[pair] += float(differences.square().sum())
        if way * self.differences[pair] < -constants.CLEAR * math.sqrt(self.squares[pair]):
            self.chosen = tried
        return self.chosen == tried


def reading_factors(
    misfits: Sequence[Tensor], sigmas: Sequence[float], sizes: Sequence[float], width: float | None
) -> tuple[tuple[Tensor, ...], float]:
    """By file, the factors (N,) that turn misfits into rows; and the row of a misfit of one sigma.

    Files count by their `sigmas`. The common factor makes the loss a mean square in units of their `sizes`,
    as the law's is. Given the fronts' `width`, a reading's weight falls with its misfit by Cauchy's rule, so
    that one on the wrong side of a shock, or a faulty one, does not bend the rest.
    """
    total = sum(
        len(each) * (size / sigma) ** 2 for each, size, sigma in zip(misfits, sizes, sigmas, strict=True)
    )
    noise, factors = (total or 1.0) ** -0.5, []
    for misfit, sigma, size in zip(misfits, sigmas, sizes, strict=True):
        trust = torch.ones_like(misfit)
        if width and len(misfit):
            usual = max(
                MEDIAN_TO_SIGMA * float(misfit.abs().median()), constants.LEAST_USUAL * size * width**0.5
            )
            trust = (1 + (misfit / (constants.OUTLYING * usual)) ** 2).rsqrt().nan_to_num(0)
        factors.append(trust.cpu() * (noise / sigma))
    return tuple(factors), noise
