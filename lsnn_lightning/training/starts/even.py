"""The paper's start for the first block."""

import math

import torch

from lsnn_lightning.network.relu import ReLUNetwork


@torch.no_grad()
def start_evenly(
    network: ReLUNetwork, lower: tuple[float, ...], upper: tuple[float, ...], generator: torch.Generator
) -> None:
    """Give the first layer unit weight vectors whose planes cut the box evenly, and the rest random weights.

    The paper does not say which way the planes lie. Here the axes take turns, each cut into equal parts.
    Nor does it say how the rest is drawn. With PyTorch's biases many deeper neurons never switch inside the
    box, and training stalls with a blurred front, so each gets a kink at a random point in its strip of x.
    """
    for linear in network.linears:
        bound = 1 / math.sqrt(linear.in_features)  # PyTorch's own default
        linear.weight.uniform_(-bound, bound, generator=generator)
        linear.bias.uniform_(-bound, bound, generator=generator)

    first = network.linears[0]
    first.weight.zero_()
    for axis, (a, b) in enumerate(zip(lower, upper, strict=True)):
        bias = first.bias[axis :: len(lower)]
        bias.copy_(-torch.linspace(a, b, len(bias) + 2)[1:-1])
        first.weight[axis :: len(lower), axis] = 1

    for layer, linear in enumerate(network.linears[1:-1], 1):
        count = linear.out_features
        shares = linear.bias.new_empty(count, len(lower)).uniform_(generator=generator)
        shares[:, 0] = (shares[:, 0] + torch.arange(count, device=shares.device)) / count
        points = torch.lerp(shares.new_tensor(lower), shares.new_tensor(upper), shares)
        inputs = network.preactivations(points, layer - 1).relu_()
        linear.bias.copy_(-(linear.weight * inputs).sum(1))
