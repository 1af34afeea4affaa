"""The smooth dense network that `method: sampled` trains."""

from collections.abc import Sequence

import torch
from torch import Tensor

from lsnn_lightning.equations.scaling import Scaling
from lsnn_lightning.errors import InputError
from lsnn_lightning.network.dense import DenseNetwork
from lsnn_lightning.network.kinks import Pieces
from lsnn_lightning.network.registry import loadable


@loadable
class TanhNetwork(DenseNetwork):
    """Hidden tanh layers on the inputs (z − centre) / reach, which span about ±1 in a block.

    With several fields, each output is multiplied by that field's `spread`. The last layer's weights are then
    of one size for all of them, as optimisers expect.
    """

    centre: Tensor
    reach: Tensor
    spread: Tensor | None

    def __init__(self, inputs: int, widths: Sequence[int], fields: int = 1) -> None:
        super().__init__(inputs, widths, fields)
        self.register_buffer("centre", torch.zeros(inputs))
        self.register_buffer("reach", torch.ones(inputs))
        self.register_buffer("spread", torch.ones(fields) if fields > 1 else None)

    def forward(self, z: Tensor) -> Tensor:
        values = self.linears[-1](self.activations(z.reshape(-1, z.shape[-1]))[-1])
        values = values if self.spread is None else values * self.spread
        return values.view(*z.shape[:-1], self.sizes[-1]).squeeze(-1)

    def activations(self, z: Tensor) -> list[Tensor]:
        """What each layer is given (N, its inputs), at the points z (N, D)."""
        given = [(z - self.centre) / self.reach]
        for linear in self.linears[:-1]:
            # tanh a = 2 sigmoid(2a) − 1, which a CPU works out several times faster.
            half = torch.addmm(linear.bias, given[-1], linear.weight.T, beta=2, alpha=2).sigmoid_()
            given.append(2 * half - 1 if half.requires_grad else half.mul_(2).sub_(1))
        return given

    @torch.no_grad()
    def weighted_jacobian(self, z: Tensor, weights: Tensor) -> Tensor:
        rows, points = z.shape[:2]
        weights = weights if self.spread is None else weights * self.spread
        given, slope, columns = self.activations(z.flatten(0, 1)), weights.flatten(0, 1), []
        for layer, linear in reversed(list(enumerate(self.linears))):
            by_row, inputs = slope.reshape(rows, points, -1), given[layer]
            columns += [by_row.sum(1), (by_row.mT @ inputs.view(rows, points, -1)).flatten(1)]
            if layer:
                slope = slope @ linear.weight
                slope.addcmul_(slope, inputs.square_(), value=-1)
        return torch.cat(columns[::-1], 1)

    def jacobian(self, z: Tensor) -> Tensor:
        return self.weighted_jacobian(z[:, None], z.new_ones(len(z), 1, 1))

    def pieces(self, a: Tensor, b: Tensor) -> Pieces:
        raise InputError("exact integrals need a ReLU network; solve with `activation: relu`")

    @torch.no_grad()
    def reframe(self, centre: Tensor, reach: Tensor, spread: Tensor) -> None:
        """Measure the inputs and the outputs in another way, and stay the same function."""
        first, last = self.linears[0], self.linears[-1]
        first.bias.add_(first.weight @ ((centre - self.centre) / self.reach))
        first.weight *= reach / self.reach
        self.centre.copy_(centre)
        self.reach.copy_(reach)
        if self.spread is not None:
            last.weight.T.mul_(self.spread / spread)
            last.bias.mul_(self.spread / spread)
            self.spread.copy_(spread)

    def unframe(self) -> None:
        """Take the frame into the weights, so that the layers alone are the function."""
        ones = torch.ones_like(self.reach)
        self.reframe(0 * ones, ones, ones.new_ones(self.sizes[-1]))

    def change_units(self, old: Scaling, new: Scaling) -> None:
        self.unframe()
        super().change_units(old, new)
