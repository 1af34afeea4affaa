"""A solution's arguments as tensors, and its results in the form of those arguments."""

import unicodedata
from collections.abc import Collection, Iterable, Mapping
from functools import reduce
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor
from torch.func import debug_unwrap

from lsnn_lightning.autodiff import plain_torch
from lsnn_lightning.devices import moved
from lsnn_lightning.errors import InputError, suggest
from lsnn_lightning.io.clock import Clock, read_time

COORDINATES = ("x", "y", "z", "t")
ROUNDINGS = 8  # how many roundings outside the domain a point may lie and still count as on its edge

Coordinate = ArrayLike | Tensor


class Argument:
    """A coordinate or a varied parameter of a call, and the `span` of its `axis` that the solution covers.

    `column` holds it on the device and in the precision of `like`. The methods take such a column again,
    since `torch.func` hands over its plain values only later, inside the autograd function.
    """

    def __init__(
        self, name: str, given: Coordinate, like: Tensor, axis: str, span: tuple[float, float]
    ) -> None:
        if not isinstance(given, Tensor):  # float32 stays, since it says how coarsely the edges are rounded
            array = np.asarray(given)
            dtype = np.float32 if array.dtype == np.float32 else np.float64
            given = torch.from_numpy(np.array(array, dtype, order="C"))
        self.name, self.axis, self.span = name, axis, span
        self.column = moved(given, like.device, like.dtype)
        eps = max(torch.finfo(each.dtype).eps for each in (given, like) if each.dtype.is_floating_point)
        self._slack = ROUNDINGS * eps * max(abs(span[0]), abs(span[1]))

    def inside(self, column: Tensor) -> Tensor:
        """Which lie in the span, but for their rounding as they were given and as they are held."""
        return (column >= self.span[0] - self._slack) & (column <= self.span[1] + self._slack)

    def check(self, column: Tensor) -> None:
        least, most = map(float, column.detach().aminmax()) if column.numel() else self.span
        if not self.span[0] - self._slack <= least <= most <= self.span[1] + self._slack:
            outside = column[~self.inside(column)][0].item()
            kind, has = (
                (ValueError, "covers") if self.axis in COORDINATES else (InputError, "was trained for")
            )
            raise kind(
                f"{self.name} = {outside:.10g} is outside this solution, which {has} "
                f"{self.span[0]:.10g} ≤ {self.axis} ≤ {self.span[1]:.10g}"
            )


def as_times(name: str, given: Any, clock: Clock | None) -> Coordinate:
    """Dates and times of day as values of t. Numbers stay as they are."""
    if isinstance(given, Tensor | int | float) or (array := np.asarray(given)).dtype.kind not in "USOM":
        return given
    cells = array if array.dtype.kind == "M" else np.asarray(given, object)
    return np.reshape([read_time(name, each, clock) for each in cells.flat], array.shape)


def by_own_names(keywords: Mapping[str, Any], varied: Collection[str]) -> dict[str, Any]:
    """Values of `varied` parameters, by their names. Python turns the keyword ℓ into l before a call."""
    unknown = keywords.keys() - set(varied)  # as a rule none, so that torch.compile need not read Unicode
    names = {unicodedata.normalize("NFKC", name): name for name in varied} if unknown else {}
    given = {key if key in varied else names.get(key, key): each for key, each in keywords.items()}
    for name in given:
        if name not in varied:
            hint = suggest(name, varied) if varied else "It was solved without solver.vary."
            raise InputError(f"{name}: this solution does not vary such a parameter. {hint}")
    return given


def like(values: Tensor, coordinates: Iterable[Coordinate], keep: bool = False) -> Any:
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
