"""The fully connected ReLU network of the paper."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, cast

import torch
from torch import Tensor, nn

from lsnn_lightning.network.base import Network
from lsnn_lightning.network.registry import loadable


@loadable
class ReLUNetwork(Network):
    """`inputs` coordinates, hidden ReLU layers of the given widths, and one linear output.

    `parameters()` runs weight (out, in), bias (out,) for each layer in turn.
    """

    def __init__(self, inputs: int, widths: Sequence[int]) -> None:
        super().__init__()
        self.sizes = (inputs, *widths, 1)
        self.layers = nn.ModuleList(nn.Linear(m, n) for m, n in pairwise(self.sizes))

    @property
    def widths(self) -> tuple[int, ...]:
        return self.sizes[1:-1]

    @property
    def linears(self) -> list[nn.Linear]:
        return cast(list[nn.Linear], list(self.layers))

    def arguments(self) -> dict[str, Any]:
        return {"inputs": self.sizes[0], "widths": list(self.widths)}

    def forward(self, z: Tensor) -> Tensor:
        return self.preactivations(z, len(self.widths)).squeeze(-1)

    def preactivations(self, z: Tensor, layer: int) -> Tensor:
        first, *rest = self.linears[: layer + 1]
        z = first(z)
        for linear in rest:
            z = linear(z.relu())
        return z

    @torch.no_grad()
    def jacobian(self, z: Tensor) -> Tensor:
        inputs = [z]
        for linear in self.linears[:-1]:
            inputs.append(linear(inputs[-1]).relu_())

        columns: list[Tensor] = []
        slope = z.new_ones(len(z), 1)  # ∂v by the outputs of the layer at hand
        for linear, given in zip(reversed(self.linears), reversed(inputs), strict=True):
            columns += [slope, (slope[:, :, None] * given[:, None, :]).flatten(1)]
            if given is not z:
                slope = (slope @ linear.weight) * (given > 0)
        return torch.cat(columns[::-1], 1)


def weight_count(inputs: int, widths: Sequence[int]) -> int:
    """The number of weights and biases of a `ReLUNetwork`, without building it."""
    return sum((m + 1) * n for m, n in pairwise((inputs, *widths, 1)))
