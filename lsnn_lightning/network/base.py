"""What residuals, optimisers and solutions ask of a network."""

import itertools
from abc import ABC, abstractmethod
from typing import Any

import torch
from torch import Tensor, nn

from lsnn_lightning.devices import chunk_size
from lsnn_lightning.network.kinks import Pieces, cut_at_zeros

BATCH = 4096  # lines or points handled at once: keeps the temporaries to some tens of megabytes


class Network(nn.Module, ABC):
    """A function v(z) of the D = d + 1 coordinates z = (x, ..., t), with what training needs to know of it.

    Values have a last axis of fields only if there are several, so that a scalar law's residual has no axis
    to strip.
    """

    # If not, it is a solver's polyline or mesh of values, whose second derivatives are not the solution's.
    is_trained = True

    @abstractmethod
    def forward(self, z: Tensor) -> Tensor:
        """Values (...) or (..., fields) at the points z (..., D)."""

    def preactivations(self, z: Tensor, layer: int) -> Tensor:
        """Inputs (N, width) of one hidden layer's ReLUs at the points z (N, D). v breaks where one is 0.

        A network that finds its own `pieces` can do without.
        """
        raise NotImplementedError(f"{type(self).__name__} has no layers of fixed ReLUs")

    def jacobian(self, z: Tensor) -> Tensor:
        """∂v/∂θ (N, P) at the points z (N, D), with θ the flattened `parameters()`.

        It is for one field, and only Levenberg-Marquardt needs it.
        """
        raise NotImplementedError(f"{type(self).__name__} has no dense Jacobian; use a gradient optimiser")

    @torch.no_grad()
    def weighted_jacobian(self, z: Tensor, weights: Tensor) -> Tensor:
        """The derivative (R, P) of Σ weights (R, S, F) · v over each row's points z (R, S, D).

        A network with several fields has its own way to this.
        """
        rows = max(1, chunk_size(BATCH, z.device) // z.shape[1])
        parts = [
            (some.mT @ self.jacobian(points.flatten(0, 1)).unflatten(0, points.shape[:2]))[:, 0]
            for points, some in zip(z.split(rows), weights.split(rows), strict=True)
        ]
        return torch.cat(parts)

    @property
    @abstractmethod
    def widths(self) -> tuple[int, ...]:
        """The number of neurons in each hidden layer."""

    @abstractmethod
    def arguments(self) -> dict[str, Any]:
        """Plain constructor arguments for a network that this one's `state_dict` fits."""

    @torch.no_grad()
    def pieces(self, a: Tensor, b: Tensor) -> Pieces:
        """The lines from a to b (..., D), flattened and cut at every kink.

        Each layer's inputs are linear on the pieces that the layers below leave. Lines that share all but
        their last index should lie close together, which compiled versions make use of.
        """
        a, b = a.flatten(0, -2), b.flatten(0, -2)
        parts = []
        for line in torch.arange(len(a), device=a.device).split(BATCH):
            span = a.new_tensor([0, 1]).expand(len(line), 2)
            for layer, width in enumerate(self.widths):
                ends = Pieces(line, span, span).ends(a, b)
                inputs = self.preactivations(ends.flatten(0, 1), layer).reshape(len(line), 2, width)
                line, span = cut_at_zeros(line, span, inputs)
            parts.append((line, span, self(Pieces(line, span, span).ends(a, b))))
        return Pieces(*map(torch.cat, zip(*parts, strict=True)))


def wrong_values(values: object, count: int, fields: int) -> str | None:
    """What is amiss, if a user's model has not given (count, fields), or (count,) for one field."""
    found = tuple(values.shape) if isinstance(values, Tensor) else type(values).__name__
    if found == (count, fields) or (fields == 1 and found == (count,)):
        return None
    wanted = "one value" if fields == 1 else f"the values of {fields} fields"
    return f"must give {wanted} for each of {count} points, not {found}"


def weight_of(module: nn.Module, default: Tensor) -> Tensor:
    """A tensor with the module's precision and device: a parameter, else a buffer, else the `default`."""
    tensors = itertools.chain(module.parameters(), module.buffers())
    return next(filter(Tensor.is_floating_point, tensors), default)


def values_at(module: nn.Module, z: Tensor) -> Tensor:
    """The module's values in the precision of the points, whatever its own."""
    return module(z.to(weight_of(module, z).dtype)).to(z.dtype)
