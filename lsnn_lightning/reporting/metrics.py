"""Relative errors, from sums that add up over times, blocks and the draws of varied parameters."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from lsnn_lightning.problem.problem import Problem
from lsnn_lightning.reference.base import Reference, at_time

NEGLIGIBLE = 1e-6  # of `scale`: a size below this is a mesh solver's rounding of zero

Sampler = Callable[[Tensor], Tensor]  # one field's values (N,) at space-time points (N, d + 1)


def side_by_side(field: Sampler, references: Sequence[Reference], t: float, x: Tensor) -> Tensor:
    """The field and then each reference (N, 1 + K), at the points x (N, d) at one time."""
    return torch.stack([field(at_time(x, t)), *(each(x, t) for each in references)], 1)


def error_sums(values: Tensor, wanted: Tensor, weights: Tensor) -> Tensor:
    """(3, 2): Σ w |v − u|^p, Σ w |u|^p and Σ w, for p = 2 and p = 1, over values v, u and weights w (N,)."""
    sizes = torch.stack([values - wanted, wanted, torch.ones_like(wanted)]).abs()
    return torch.stack([sizes.square() @ weights, sizes @ weights], 1)


def norms(sums: Tensor) -> Sequence[Tensor]:
    """The mean error and the mean size of u, each (..., 2) in L2 and L1, from `error_sums` (..., 3, 2)."""
    return (sums[..., :2, :] / sums[..., 2:, :]).pow(sums.new_tensor([1 / 2, 1])).unbind(-2)


def relative(error: Tensor, size: Tensor, scale: float) -> Tensor:
    """Where the size is zero, `scale` stands in for it, so that such a solution does not report 0 / 0."""
    return error / torch.where(size > NEGLIGIBLE * scale, size, scale)


def scale_of(problem: Problem) -> float:
    """The greatest |u| in the data. If they are all zero, it is the solver's unit of u."""
    bounds = problem.law(scaled=False).scalar.bounds
    return max(map(abs, bounds)) or problem.law(scaled=True).scaling.amplitude
