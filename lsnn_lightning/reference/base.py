"""What reporting asks of a reference solution."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

Heed = Callable[[], None]  # called often while a reference is made. It may end that work by raising


class Reference(ABC):
    """A solution u(x, t) in the user's units, in float64 on the CPU.

    Reports measure a run's error against it. It is a formula or a solver's result, and says how far it can
    itself be trusted: by a `bound`, or by its distance from its `coarser` self.
    """

    blur = 0.0  # how far its values may be off, beyond rounding and what `coarser` shows
    cell = 0.0  # the width along x of its mesh's cells

    @abstractmethod
    def __call__(self, x: Tensor, t: float) -> Tensor:
        """Values at the points x (N, d) at one time: (N,) for one field, and (N, fields) for a system."""

    @abstractmethod
    def describe(self) -> dict[str, Any]:
        """Plain values for a report: at least `kind`, a short `name` and a `description`."""

    def bound(self, t: float) -> float | Tensor:
        """What its own ∫ |error| dx is at most, by field or for all, if it knows; else `coarser` shows it."""
        return 0.0

    def can_judge(self) -> bool:
        """Whether its distance from its coarser self shows its error, so that it may contradict a bound."""
        return True

    def coarser(self) -> "Reference | None":
        """The same at half the resolution, unless it is a formula. The two differ by about its error."""
        return None


def at_time(x: Tensor, t: float) -> Tensor:
    """The space-time points (N, d + 1) of x (N, d) at the time t."""
    return torch.cat([x, x.new_full((len(x), 1), t)], dim=1)


def unheeded() -> None:
    pass
