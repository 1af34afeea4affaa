"""What the fully connected networks share."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, cast

import torch
from torch import nn

from lsnn_lightning.equations.scaling import Scaling
from lsnn_lightning.network.base import Network


class DenseNetwork(Network):
    """Linear layers from `inputs` coordinates, through hidden layers of the given widths, to the `fields`.

    `parameters()` runs weight (out, in), bias (out,) for each layer in turn.
    """

    def __init__(self, inputs: int, widths: Sequence[int], fields: int = 1) -> None:
        super().__init__()
        self.sizes = (inputs, *widths, fields)
        with torch.random.fork_rng(devices=[]):  # building a layer draws from the global generator
            self.layers = nn.ModuleList(nn.Linear(m, n) for m, n in pairwise(self.sizes))

    def arguments(self) -> dict[str, Any]:
        return {"inputs": self.sizes[0], "widths": list(self.widths), "fields": self.sizes[-1]}

    @property
    def widths(self) -> tuple[int, ...]:
        return self.sizes[1:-1]

    @property
    def linears(self) -> list[nn.Linear]:
        return cast(list[nn.Linear], list(self.layers))

    @torch.no_grad()
    def change_units(self, old: Scaling, new: Scaling) -> None:
        """Stay the same function in the problem's units, where the solver's were `old` and are now `new`."""
        first, last = self.linears[0], self.linears[-1]
        zero = first.weight.new_zeros(len(old.origin))
        shift = old.to_unit(new.from_unit(zero))
        stretch = zero.new_tensor(new.length) / zero.new_tensor(old.length)
        coordinates = [*range(len(zero) - 1), -1]  # any varied parameters stand before time
        first.bias.add_(first.weight[:, coordinates] @ shift)
        first.weight[:, coordinates] *= stretch
        last.weight *= zero.new_tensor([[a / b] for a, b in zip(old.amplitudes, new.amplitudes, strict=True)])
        last.bias.copy_(new.value_to_unit(old.value_from_unit(last.bias)))


def weight_count(inputs: int, widths: Sequence[int], fields: int = 1) -> int:
    """The number of weights and biases of a dense network, without building it."""
    return sum((m + 1) * n for m, n in pairwise((inputs, *widths, fields)))
