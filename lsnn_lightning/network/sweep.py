"""A network's values at many points, and the gradient of a weighted sum of them."""

from abc import ABC, abstractmethod

import numpy as np
import torch
from torch import Tensor

from lsnn_lightning.kernels import ffi, lib
from lsnn_lightning.kernels.binding import pointer
from lsnn_lightning.network.base import Network
from lsnn_lightning.network.relu import ReLUNetwork


class NetworkSweep(ABC):
    """Passes over one network, which may be trained in place between them. Call under `no_grad`."""

    @abstractmethod
    def forward(self, points: Tensor) -> Tensor:
        """Values v (N,) at the contiguous points (D, N)."""

    @abstractmethod
    def backward(self, seeds: Tensor) -> Tensor:
        """The gradient (P,) of Σ seeds v by the flattened `parameters()`, for the last `forward`."""


def sweep_for(network: Network) -> NetworkSweep:
    """The fastest sweep that serves this network."""
    if not isinstance(network, ReLUNetwork):
        return AutogradSweep(network)
    return CompiledSweep(network) if CompiledSweep.serves(network) else TorchSweep(network)


class AutogradSweep(NetworkSweep):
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


class TorchSweep(NetworkSweep):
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


class CompiledSweep(NetworkSweep):
    """For narrow float32 networks on the CPU, through `kernels/relu.c`.

    A ReLU network is affine between its kinks. So where the points lie on lines, the kernel goes through the
    layers once for each affine piece, and not once for each point.
    """

    def __init__(self, network: ReLUNetwork) -> None:
        if not self.serves(network):
            raise ValueError("the network and the kernel do not fit each other")
        self.sizes, self.parameters = np.array(network.sizes, np.int64), list(network.parameters())
        self.batch = ffi.new("Batch *", {"layers": len(network.linears), "sizes": pointer(self.sizes)})

    @staticmethod
    def serves(network: ReLUNetwork) -> bool:
        weight = network.linears[0].weight
        return (
            weight.is_cpu
            and weight.dtype == torch.float32
            and max(network.sizes) <= lib.MAX_WIDTH
            and len(network.linears) <= lib.MAX_LAYERS
        )

    def forward(self, points: Tensor) -> Tensor:
        self.weights = torch.cat([parameter.view(-1) for parameter in self.parameters]).numpy()
        self.points = points.numpy()
        self.batch.weights, self.batch.points = pointer(self.weights), pointer(self.points)
        self.batch.count = points.shape[1]
        values = np.empty(points.shape[1], np.float32)
        self._sweep(values, ffi.NULL)
        return torch.from_numpy(values)

    def backward(self, seeds: Tensor) -> Tensor:
        gradient = np.empty_like(self.weights)
        self._sweep(seeds.numpy(), pointer(gradient))
        return torch.from_numpy(gradient)

    def _sweep(self, data: np.ndarray, gradient: object) -> None:
        if self.points.shape != (self.sizes[0], data.size):
            raise ValueError("the arrays do not fit the layer sizes")
        if not lib.relu_sweep(self.batch, pointer(data), gradient):
            raise MemoryError("the network's layers could not be allocated")
