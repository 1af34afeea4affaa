"""The fully connected ReLU network of the paper."""

import torch
from torch import Tensor

from lsnn_lightning.network.dense import DenseNetwork
from lsnn_lightning.network.registry import loadable


@loadable
class ReLUNetwork(DenseNetwork):
    """Hidden ReLU layers and a linear output: a continuous function that is linear between its kinks."""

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
