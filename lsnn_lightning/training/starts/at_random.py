"""The random start of `method: sampled`."""

import torch
from torch import Tensor

from lsnn_lightning.network.tanh import TanhNetwork

FIRST_GAIN = 2.0  # the first layer's neurons turn within the block, and not only tilt
LAST_GAIN = 0.1  # the network starts nearly level


@torch.no_grad()
def start_at_random(network: TanhNetwork, level: Tensor | float, generator: torch.Generator) -> None:
    """He's normal weights round each field's `level`. A first-layer plane goes through a random point."""
    for linear in network.linears:
        for tensor in (linear.weight, linear.bias):
            tensor.normal_(0, (2 / (linear.in_features + 1)) ** 0.5, generator=generator)
    first, last = network.linears[0], network.linears[-1]
    first.weight *= FIRST_GAIN
    points = torch.empty_like(first.weight).uniform_(-1, 1, generator=generator)
    first.bias.copy_(-(first.weight * points).sum(1))
    last.weight *= LAST_GAIN
    last.bias[:] = level if network.spread is None else level / network.spread
