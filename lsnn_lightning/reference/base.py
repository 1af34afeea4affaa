"""What reporting asks of a reference solution."""

from abc import ABC, abstractmethod
from typing import Any

import torch
from torch import Tensor


class Reference(ABC):
    """A solution u(x, t) in the user's units, in float64 on the CPU.

    Reports measure a run's error against it. It is a formula or a mesh solution, and says how far it can
    itself be trusted: by a `bound`, or by its distance from its `coarser` self.
    """

    blur = 0.0  # how far its values may be off, beyond rounding and what `coarser` shows
    cell = 0.0  # the width along x of its mesh's cells

    @abstractmethod
    def __call__(self, x: Tensor, t: float) -> Tensor:
        """Values (N,) at the points x (N, d) at one time. Asking in rising order of time is cheapest."""

    @abstractmethod
    def describe(self) -> dict[str, Any]:
        """Plain values for a report: at least `kind`, a short `name` and a `description`."""

    def bound(self, t: float) -> float:
        """What its own ∫ |error| dx is at most, if it knows that; otherwise `coarser` shows it."""
        return 0.0

    def hold(self, t: float) -> None:  # noqa: B027
        """It is about to be asked for times after t, and then for them again."""

    def sees_the_data(self) -> bool:
        """False if the data have features that it, and its coarser self, may have missed altogether."""
        return True

    def can_judge(self) -> bool:
        """Whether its distance from its coarser self shows its error, so that it may contradict a bound."""
        return self.sees_the_data()

    def coarser(self) -> "Reference | None":
        """The same at half the resolution, unless it is a formula. The two differ by about its error."""
        return None


def at_time(x: Tensor, t: float) -> Tensor:
    """The space-time points (N, d + 1) of x (N, d) at the time t."""
    return torch.cat([x, x.new_full((len(x), 1), t)], dim=1)
