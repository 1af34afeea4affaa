"""How much the readings count against each other."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from lsnn_lightning.calibration.measurements import Measurements
from lsnn_lightning.calibration.trained import constants

MEDIAN_TO_SIGMA = 1.4826  # of the size of normal noise


def usual_size(misfits: Tensor) -> float:
    """The sigma of misfits (N,), by their median, which a few on shocks do not move."""
    return MEDIAN_TO_SIGMA * float(misfits.abs().nanmedian())


def noise_of(data: Measurements) -> float:
    """A file's sigma, or else what the second differences along its series show of it, if it has any."""
    bends = np.diff(data.values, 2)[data.neighbours[1:] & data.neighbours[:-1]]
    return data.sigma or (usual_size(torch.from_numpy(bends)) / 6**0.5 if len(bends) else 0.0)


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
            usual = max(usual_size(misfit), constants.LEAST_USUAL * size * width**0.5)
            trust = (1 + (misfit / (constants.OUTLYING * usual)) ** 2).rsqrt().nan_to_num(0)
        factors.append(trust.cpu() * (noise / sigma))
    return tuple(factors), noise
