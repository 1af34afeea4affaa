"""A solution's arguments as tensors, and its results in the form of those arguments."""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor
from torch.func import debug_unwrap

from lsnn_lightning.autodiff import plain_torch
from lsnn_lightning.devices import moved

ROUNDINGS = 8  # how many roundings outside the domain a point may lie and still count as on its edge

Coordinate = ArrayLike | Tensor


def as_tensor(given: Coordinate) -> Tensor:
    """float32 stays, since it says how coarsely the edges are rounded."""
    if isinstance(given, Tensor):
        return given
    array = np.asarray(given)
    return torch.from_numpy(
        np.array(array, np.float32 if array.dtype == np.float32 else np.float64, order="C")
    )


def within(held: Tensor, given: torch.dtype, low: float, high: float) -> Tensor:
    """Which lie in a range, but for their rounding as they were given and as they are held."""
    eps = max(torch.finfo(dtype).eps for dtype in (given, held.dtype) if dtype.is_floating_point)
    slack = ROUNDINGS * eps * max(abs(low), abs(high))
    return (held >= low - slack) & (held <= high + slack)


def like(values: Tensor, coordinates: Sequence[Coordinate], keep: bool = False) -> Any:
    """The values as a tensor like those among the coordinates. With none, for NumPy unless told to `keep`."""
    tensors = [each for each in coordinates if isinstance(each, Tensor)]
    if tensors:
        dtype, device = reduce(torch.promote_types, [each.dtype for each in tensors]), tensors[0].device
        widest = torch.float32 if device.type == "mps" else values.dtype
        return moved(values, device, dtype if dtype.is_floating_point else widest)
    if keep:
        return values
    with plain_torch():
        return debug_unwrap(values).numpy(force=True)[()]
