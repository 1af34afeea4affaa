"""A network's values at many points, and the gradient of a weighted sum of them."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from lsnn_lightning import kernels
from lsnn_lightning.network.base import Network
from lsnn_lightning.network.relu import ReLUNetwork


class Sweep(ABC):
    """Passes over one network, which may be trained in place between them. Call under `no_grad`."""

    @abstractmethod
    def forward(self, points: Tensor) -> Tensor:
        """Values v (N,) at the contiguous points (D, N)."""

    @abstractmethod
    def backward(self, seeds: Tensor) -> Tensor:
        """The gradient (P,) of Σ seeds v by the flattened `parameters()`, for the last `forward`."""


def sweep_for(network: Network) -> Sweep:
    """The fastest sweep that serves this network."""
    if not isinstance(network, ReLUNetwork):
        return AutogradSweep(network)
    return CompiledSweep(network) if CompiledSweep.serves(network) else TorchSweep(network)


class AutogradSweep(Sweep):
    """For any network. The two below do without autograd."""

    def __init__(self, network: Network) -> None:
        self.network = network

    def forward(self, points: Tensor) -> Tensor:
        with torch.enable_grad():
            self.values = self.network(points.T)
        return self.values.detach()

    def backward(self, seeds: Tensor) -> Tensor:
        parameters = list(self.network.parameters())
        slopes = torch.autograd.grad(self.values, parameters, seeds, materialize_grads=True)
        return torch.cat([slope.flatten() for slope in slopes])


class TorchSweep(Sweep):
    """For any device and dtype.

    Activations are stored as features × points, which suits narrow layers, in buffers that are kept because
    fresh pages from the system cost more than the arithmetic.
    """

    def __init__(self, network: ReLUNetwork) -> None:
        self.layers = [(linear.weight, linear.bias) for linear in network.linears]
        self.buffers = [network.linears[0].weight.new_empty(0) for _ in range(2 * len(network.widths))]

    def forward(self, points: Tensor) -> Tensor:
        self.inputs = [points]
        for (weight, bias), buffer in zip(self.layers[:-1], self.buffers, strict=False):
            buffer.resize_(len(bias), points.shape[1])
            self.inputs.append(torch.addmm(bias[:, None], weight, self.inputs[-1], out=buffer).relu_())
        weight, bias = self.layers[-1]
        return (weight @ self.inputs[-1]).add_(bias)[0]

    def backward(self, seeds: Tensor) -> Tensor:
        slopes, parts = seeds[None], []
        for layer in reversed(range(len(self.layers))):
            given = self.inputs[layer]
            parts += [slopes.sum(1), (slopes @ given.T).flatten()]
            if layer:
                slopes = torch.mm(self.layers[layer][0].T, slopes, out=self.buffers[-layer].resize_as_(given))
                slopes.mul_(given.sign_())
        return torch.cat(parts[::-1])


class CompiledSweep(Sweep):
    """For narrow float32 networks on the CPU, through `_relu.c`."""

    def __init__(self, network: ReLUNetwork) -> None:
        assert kernels.relu is not None
        self.kernel, self.sizes, self.parameters = kernels.relu, network.sizes, list(network.parameters())

    @staticmethod
    def serves(network: ReLUNetwork) -> bool:
        weight = network.linears[0].weight
        return (
            kernels.relu is not None
            and weight.is_cpu
            and weight.dtype == torch.float32
            and max(network.sizes) <= kernels.relu.MAX_WIDTH
            and len(network.linears) <= kernels.relu.MAX_LAYERS
        )

    def forward(self, points: Tensor) -> Tensor:
        self.weights = torch.cat([parameter.view(-1) for parameter in self.parameters])
        self.arguments = self.sizes, self.weights.numpy(), points.numpy()
        values = points.new_empty(points.shape[1])
        self.kernel.forward(*self.arguments, values.numpy())
        return values

    def backward(self, seeds: Tensor) -> Tensor:
        gradient = torch.empty_like(self.weights)
        self.kernel.backward(*self.arguments, seeds.numpy(), gradient.numpy())
        return gradient
