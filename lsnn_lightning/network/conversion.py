"""A trained tanh network as a plain ReLU network.

Each tanh is replaced by the broken line through some knots, which is a sum of one ReLU for each knot. The
knots go where the neuron's curvature matters to the output, so a saturated or nearly linear one gets few.
"""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from lsnn_lightning.network.dense import weight_count
from lsnn_lightning.network.registry import loadable
from lsnn_lightning.network.relu import ReLUNetwork
from lsnn_lightning.network.tanh import TanhNetwork

# For each tanh, on average; the first that is near enough is taken. The distance falls with the square.
RELUS = (8, 16, 32)
NEAR = 1e-4  # of the values' range, in the mean: about the error of the best trained networks
FEWEST = 4  # for any one tanh
SATURATED = 10.0  # past this, tanh is within 5e-9 of ±1
BINS = 400  # of a neuron's input
UNSEEN = 0.02  # of a neuron's mean weight, given to every input in its range, in case the points missed some


@loadable
class ConvertedNetwork(ReLUNetwork):
    """A ReLU network that keeps the weights of the tanh network it was made from, for a run to start from."""

    origin: Tensor

    def __init__(
        self, inputs: int, widths: Sequence[int], smooth_widths: Sequence[int], fields: int = 1
    ) -> None:
        super().__init__(inputs, widths, fields)
        self.smooth_widths = list(smooth_widths)
        self.register_buffer("origin", torch.zeros(weight_count(inputs, smooth_widths, fields)))

    def arguments(self) -> dict[str, Any]:
        return super().arguments() | {"smooth_widths": self.smooth_widths}

    def smooth(self) -> TanhNetwork:
        network = TanhNetwork(self.sizes[0], self.smooth_widths, self.sizes[-1])
        network.to(self.origin.device, self.origin.dtype)
        vector_to_parameters(self.origin.clone(), network.parameters())
        return network


@torch.no_grad()
def to_relu(network: TanhNetwork, z: Tensor, shares: Tensor, finer: float = 1.0) -> ConvertedNetwork:
    """A ReLU network on the CPU, near in the sum of `shares` (N,) · |difference| at z (N, D).

    Each field is held to its own range. It comes `finer` times nearer than usual, for a network that is so
    much more accurate.
    """
    smooth, z, shares = copy.deepcopy(network).cpu(), z.cpu(), shares.cpu()
    smooth.unframe()
    values = smooth(z)
    ranges = values.amax(0) - values.amin(0)
    for relus in RELUS:
        converted = _converted(smooth, z, shares, round(relus * finer**0.5))
        if (finer * shares @ (converted(z) - values).abs() <= NEAR * ranges).all():
            break
    return converted


def _converted(smooth: TanhNetwork, z: Tensor, shares: Tensor, relus: int) -> ConvertedNetwork:
    given, (*hidden, last) = smooth.activations(z), smooth.linears
    slope = last.weight[:, None].expand(-1, len(z), -1)  # of each field, by a layer's activations
    lines: list[list[tuple[np.ndarray, np.ndarray]]] = []
    for linear, before, after in reversed(list(zip(hidden, given, given[1:], strict=False))):
        weights = slope.abs().sum(0) * shares[:, None]
        lines.insert(0, _broken_lines(linear(before).numpy(), weights.numpy(), relus))
        slope = (slope * (1 - after**2)) @ linear.weight

    widths = [sum(len(knots) for knots, _ in layer) for layer in lines]
    converted = ConvertedNetwork(z.shape[1], widths, smooth.widths, smooth.sizes[-1]).to(z.dtype)
    converted.origin.copy_(parameters_to_vector(smooth.parameters()))
    mix, base = torch.eye(z.shape[1], dtype=z.dtype), torch.zeros_like(z[0])  # activations = mix relus + base
    for linear, target, layer in zip(smooth.linears, converted.linears, [*lines, None], strict=True):
        weight, bias = linear.weight @ mix, linear(base)
        if layer:
            owner = torch.repeat_interleave(torch.tensor([len(knots) for knots, _ in layer]))
            weight, bias = weight[owner], bias[owner] - torch.from_numpy(np.hstack([k for k, _ in layer]))
            bends = [
                np.diff(np.diff(values) / np.diff(knots), prepend=0, append=0) for knots, values in layer
            ]
            mix = torch.block_diag(*map(torch.from_numpy, bends))
            base = z.new_tensor([values[0] for _, values in layer])
        target.weight.copy_(weight)
        target.bias.copy_(bias)
    return converted


def _broken_lines(inputs: np.ndarray, weights: np.ndarray, relus: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """Knots and values for each neuron of a layer, from its inputs (N, width) and their weights.

    A gap Δ errs by |tanh''| Δ², so the weighted error is least at a density of (weight · |tanh''|)^(1/3).
    """
    from scipy.ndimage import gaussian_filter1d  # slow to import, and most runs do without

    tables = []
    for a, weight in zip(inputs.T.clip(-SATURATED, SATURATED), weights.T, strict=True):
        margin = 0.05 * np.ptp(a) + 1e-3
        seen, edges = np.histogram(a, BINS, (a.min() - margin, a.max() + margin), weights=weight)
        seen = gaussian_filter1d(seen, 2) + UNSEEN * seen.mean() + 1e-30
        tanh = np.tanh((edges[1:] + edges[:-1]) / 2)
        curvature = np.sqrt(tanh**2 + 0.01) * (1 - tanh**2)  # rounded at 0, where the third derivative counts
        tables.append((edges, seen, np.cumsum([0, *np.cbrt(seen * curvature * np.diff(edges) ** 2)])))
    needs = np.array([need[-1] for *_, need in tables])
    counts = FEWEST + np.diff(np.round(np.cumsum([0, *needs]) / needs.sum() * (relus - FEWEST) * len(needs)))
    lines = []
    for (edges, seen, need), count in zip(tables, counts.astype(int), strict=True):
        knots = np.interp(np.linspace(0, need[-1], count), need, edges)
        # Least squares, since a line through tanh's own values would lie on one side of it.
        a = np.append((edges[1:] + edges[:-1]) / 2, knots)
        root = np.sqrt(np.append(seen / seen.max(), np.full(count, 1e-4)))
        hats = np.stack([np.interp(a, knots, unit) for unit in np.eye(count)], 1)
        lines.append((knots, np.linalg.lstsq(hats * root[:, None], np.tanh(a) * root)[0]))
    return lines
