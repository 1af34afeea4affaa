"""Residuals that depend on the network's values at fixed points, and the two kinds on a block's boundary."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from lsnn_lightning.equations.faces import just_inside
from lsnn_lightning.equations.law import Law


class Linearised(ABC):
    """Weighted residuals r (R,) at given values v (N,), and their derivative by those values."""

    residuals: Tensor

    @abstractmethod
    def pull_back(self, out: Tensor) -> None:
        """Add (∂r/∂v)ᵀ r to `out` (N,)."""

    @abstractmethod
    def entries(self) -> tuple[Tensor, Tensor, Tensor]:
        """Row, column and value of the entries of ∂r/∂v. Repeats add up."""


class Part(ABC):
    """Rows of the loss term `term` that depend on the network only at `points` (N, D)."""

    term: str
    points: Tensor

    @abstractmethod
    def at(self, values: Tensor) -> Linearised:
        """The residuals for the values (N,). Autograd flows through them."""

    def add_gradient(self, values: Tensor, out: Tensor) -> Tensor | float:
        """Add (∂r/∂v)ᵀ r to `out` (N,), and return Σ r². Call under `no_grad`."""
        linearised = self.at(values)
        linearised.pull_back(out)
        return linearised.residuals.dot(linearised.residuals)


@dataclass
class Diagonal(Linearised):
    """One residual for each point."""

    residuals: Tensor
    slopes: Tensor

    def pull_back(self, out: Tensor) -> None:
        out.addcmul_(self.residuals, self.slopes)

    def entries(self) -> tuple[Tensor, Tensor, Tensor]:
        index = torch.arange(len(self.residuals), device=self.residuals.device)
        return index, index, self.slopes


class Interface(Part):
    """√weight (v − w), with w the initial data or the block before."""

    term = "interface"

    def __init__(self, points: Tensor, given: Tensor, weight: float) -> None:
        self.points, self.given, self.root = points, given, torch.full_like(given, math.sqrt(weight))

    def at(self, values: Tensor) -> Linearised:
        return Diagonal((values - self.given).mul_(self.root), self.root)


class Inflow(Part):
    """√weight (v − u*) on an axis's sides, with u* the Godunov state between v and the given g.

    Where waves enter u* = g, as in the paper. Where they leave u* = v and the row vanishes, so the inflow
    boundary need not be known beforehand. Between the two, u* is the sonic value.
    `faces` holds the face centroids at the lower (0) end, the upper (1) end or both.
    """

    term = "boundary"

    def __init__(self, law: Law, axis: int, faces: dict[int, Tensor], weight: float) -> None:
        self.root, self.points = math.sqrt(weight), torch.cat(list(faces.values()))
        self.given = torch.cat([data(z) for end, z in faces.items() if (data := law.sides[axis][end].data)])
        self.at_upper = torch.cat([z.new_full((len(z),), end, dtype=torch.bool) for end, z in faces.items()])
        self.godunov = law.scalar.godunov(axis, just_inside(law, axis, self.points))

    def at(self, values: Tensor) -> Linearised:
        inner = values.detach()
        state = self.godunov.side_state(inner, self.given, self.at_upper)
        slopes = torch.ne(inner, state, out=torch.empty_like(inner)).mul_(self.root)
        return Diagonal((values - state).mul_(slopes), slopes)
