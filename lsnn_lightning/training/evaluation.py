"""A trained network in the problem's units: its values, and the points at which they are tested."""

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.quasirandom import SobolEngine

from lsnn_lightning.equations.scaling import Scaling
from lsnn_lightning.mesh.blocks import Box
from lsnn_lightning.network.tracking import TrackingNetwork
from lsnn_lightning.solution import Solution
from lsnn_lightning.solution.blocks import CHUNK

TEST_POINTS = 2**16  # in each box


@dataclass(frozen=True)
class Frame:
    """Where a block's network stands. With no `scaling`, the solver's units are the problem's.

    `boxes` and `clamp` are in the solver's units. `solution` has the finished blocks of its run, if any.
    """

    boxes: tuple[Box, ...] = ()
    scaling: Scaling | None = None
    clamp: tuple[float, float] | None = None
    solution: Solution | None = None

    def block_values(self, network: nn.Module, z: Tensor) -> Tensor:
        """The network's values (...) or (..., fields) at the points z (..., d + 1)."""
        if torch.jit.is_tracing() and isinstance(network, TrackingNetwork):
            raise RuntimeError("torch.jit.trace would fix each point's cell; use torch.export.export")
        unit = self.scaling.to_unit(z.double()) if self.scaling else z
        values = network(unit.to(next(network.parameters()).dtype))
        values = values.clamp(*self.clamp) if self.clamp else values
        return (self.scaling.value_from_unit(values.double()) if self.scaling else values).to(z.dtype)

    def values(self, network: nn.Module, z: Tensor) -> Tensor:
        """At the points z (N, d + 1): those of the whole run, if there is one, or else of the block."""
        if self.solution and self.solution.blocks:
            return self.solution.at_points(z)
        return torch.cat([self.block_values(network, some) for some in z.split(CHUNK)])

    def from_unit(self, z: Tensor) -> Tensor:
        return self.scaling.from_unit(z) if self.scaling else z

    def samples(self) -> Iterator[tuple[Tensor, float]]:
        """Points (N, d + 1) on the CPU that fill each box in which there are `values`, and its volume."""
        if self.solution and self.solution.blocks:
            *far, end = self.solution.covered
            ranges = self.solution.ranges.values()
            corners = [
                (*self.solution.lower, *(low for low, _ in ranges), 0),
                (*far, *(high for _, high in ranges), end),
            ]
            boxes = torch.tensor([corners], dtype=torch.float64)
        else:
            boxes = self.from_unit(torch.tensor(self.boxes, dtype=torch.float64))
        for lower, upper in boxes:
            shares = SobolEngine(len(lower), scramble=True, seed=0).draw(TEST_POINTS, dtype=torch.float64)
            yield lower.lerp(upper, shares), float((upper - lower).prod())

    def pack(self) -> dict[str, Any]:
        """As plain values, for one block alone."""
        return {
            "boxes": torch.tensor(self.boxes, dtype=torch.float64).tolist(),
            "scaling": self.scaling and dataclasses.asdict(self.scaling),
            "clamp": self.clamp and tuple(map(float, self.clamp)),
        }

    @classmethod
    def unpack(cls, packed: dict[str, Any]) -> "Frame":
        boxes = tuple((tuple(lower), tuple(upper)) for lower, upper in packed["boxes"])
        return cls(boxes, packed["scaling"] and Scaling.unpack(packed["scaling"]), packed["clamp"])


def error_sums(values: Tensor, wanted: Tensor) -> Tensor:
    """(2, 2): Σ |v − u| and Σ |u|, then the sums of their squares, over all points and fields."""
    wanted = wanted.to(values.device, torch.float64).reshape(values.shape)
    sizes = torch.stack([values - wanted, wanted]).abs().flatten(1)
    return torch.stack([sizes.sum(1), sizes.square().sum(1)]).cpu()
