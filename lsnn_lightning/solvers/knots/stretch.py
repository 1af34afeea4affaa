"""The stretch beside a wall as polynomials in time, for an exported program, which has no sums over cells."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

TERMS = 8  # a cell's mass is a product of two cubics, and what its source supplies is the integral of one
NODES = np.cos(np.pi * (np.arange(TERMS) + 0.5) / TERMS)


def tabulate(curves: Callable[[Tensor], tuple[Tensor, ...]], edges: np.ndarray) -> np.ndarray:
    """Coefficients (pieces, curves, TERMS) of curves that are polynomials between some rising edges."""
    times = edges[:-1, None] + np.diff(edges)[:, None] * (NODES + 1) / 2
    values = torch.stack(curves(torch.from_numpy(times.ravel()))).numpy(force=True)
    return values.reshape(len(values), -1, TERMS).swapaxes(0, 1) @ np.linalg.inv(np.vander(NODES)).T


def evaluate(coefficients: Tensor, edges: Tensor, t: Tensor) -> tuple[Tensor, ...]:
    """Each of those curves (...) at the times t (...)."""
    piece = torch.zeros_like(t, dtype=torch.int64)
    for power in reversed(range((len(edges) - 1).bit_length())):  # ONNX has no binary search of its own
        later = (piece + 2**power).clamp(max=len(edges) - 2)
        piece = torch.where(edges[later] <= t, later, piece)
    start, width = edges[piece], edges[piece + 1] - edges[piece]
    s = torch.where(width > 0, 2 * (t - start) / width - 1, 0)[..., None]
    values, *terms = coefficients[piece].unbind(-1)
    for term in terms:
        values = values * s + term
    return values.unbind(-1)
