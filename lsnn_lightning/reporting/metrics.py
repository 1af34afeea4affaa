"""Relative errors of each field, from sums that add up over times, blocks and draws of varied parameters."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from lsnn_lightning.problem.problem import Problem
from lsnn_lightning.reference.base import Reference, at_time

NEGLIGIBLE = 1e-6  # of `scale`: a size below this is a mesh solver's rounding of zero

Sampler = Callable[[Tensor], Tensor]  # values (N,), or (N, m) for m fields, at space-time points (N, d + 1)


def in_columns(values: Tensor) -> Tensor:
    """(N, m), also for one field."""
    return values if values.ndim > 1 else values[:, None]


def side_by_side(field: Sampler, references: Sequence[Reference], t: float, x: Tensor) -> Tensor:
    """The solution and then each reference (N, 1 + K, m), at the points x (N, d) at one time."""
    return torch.stack(
        [in_columns(each) for each in (field(at_time(x, t)), *(r(x, t) for r in references))], 1
    )


def error_sums(values: Tensor, wanted: Tensor, weights: Tensor) -> Tensor:
    """(3, 2, m): Σ w |v − u|^p, Σ w |u|^p and Σ w, for p = 2 and 1, over v, u (N, m) and weights w (N,)."""
    sizes = torch.stack([values - wanted, wanted, torch.ones_like(wanted)]).abs()
    return torch.stack([weights @ sizes.square(), weights @ sizes], 1)


def norms(sums: Tensor) -> Sequence[Tensor]:
    """The mean error and the mean size of u, each (..., 2, m) in L2 and L1, from `error_sums`."""
    return (sums[..., :2, :, :] / sums[..., 2:, :, :]).pow(sums.new_tensor([[1 / 2], [1]])).unbind(-3)


def relative(error: Tensor, size: Tensor, scale: Tensor) -> Tensor:
    """Where the size is zero, `scale` stands in for it, so that such a solution does not report 0 / 0."""
    return error / torch.where(size > NEGLIGIBLE * scale, size, scale)


def scale_of(problem: Problem) -> Tensor:
    """Each field's greatest |u| in the data (m,). If they are all zero, it is the solver's unit of u."""
    law = problem.law(scaled=True)
    units = zip(law.fields, law.scaling.amplitudes, strict=True)
    return torch.tensor(
        [max(map(abs, law.data_ranges[name])) or unit for name, unit in units], dtype=torch.float64
    )
