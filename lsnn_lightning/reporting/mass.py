"""The balance of mass: ∫ v dx against the initial mass, the flow through the sides and the source."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lsnn_lightning.equations.faces import SideFlux
from lsnn_lightning.equations.law import Law
from lsnn_lightning.equations.sides import Outflow
from lsnn_lightning.network.tracking import TrackingNetwork
from lsnn_lightning.reference.base import at_time
from lsnn_lightning.reporting.metrics import Sampler, relative
from lsnn_lightning.reporting.quadrature import sample, time_levels
from lsnn_lightning.solution import Solution

LOOKS = 5  # times in a block at which the most that it holds is sought: a shower may drain within one
PARTS = 64  # of the line, whose exact integrals add up to nearly ∫ |v| dx


class MassBalance:
    """The mass error since t = 0 on the box from an unscaled law's lower corner to `upper`.

    It is |mass gained − mass supplied| over the largest ∫ |v| dx so far.
    """

    def __init__(self, law: Law, upper: tuple[float, ...], scale: float) -> None:
        self.law, self.upper, self.t = law, upper, 0.0
        self._scale = scale * math.prod(b - a for a, b in zip(law.lower, upper, strict=True))
        self.mass, self._size = self._totals(law.initial)
        self._excess = torch.zeros_like(self.mass)
        if law.scalar.bounds == (0, 0) and not law.has_source:  # a network's noise is no size to compare with
            self._size += self._scale

    def advance(self, field: Sampler, t: float) -> float:
        """The error at a later time t."""
        span = (self.t, t)
        # Just before t, so that the block that ends there is the one that answers.
        mass, size = self._totals(lambda x: field(at_time(x, t - 1e-9 * (t - self.t))))
        supplied = torch.zeros_like(mass)
        for axis in range(self.law.dim):
            if not (self.law.periodic(axis) and self._whole(axis)):
                corners = (*self.law.lower, self.t), (*self.upper, t)
                lower, upper = (corner[:axis] + corner[axis + 1 :] for corner in corners)
                values, weights = sample(partial(self._inflow, field, axis), lower, upper)
                supplied += weights @ values[:, 0]
        if self.law.has_source:
            for time, weight in time_levels(span, self.law.t_end, fewest=2):
                supplied += weight * self._totals(partial(self._source, field, time))[0]
        return self._error(t, mass, supplied, size)

    def _error(self, t: float, mass: Tensor, supplied: Tensor, size: Tensor) -> float:
        """Go on to the time t, given ∫ v dx then, and the supply and the most ∫ |v| dx on the way."""
        self._excess += mass - self.mass - supplied
        self.mass, self.t, self._size = mass, t, self._size.maximum(size)
        return float(relative(self._excess.abs(), self._size, self._scale))

    def _whole(self, axis: int) -> bool:
        lower = self.law.lower[axis]
        return math.isclose(self.upper[axis] - lower, self.law.upper[axis] - lower)

    def _totals(self, density: Callable[[Tensor], Tensor]) -> tuple[Tensor, Tensor]:
        """∫ density dx and ∫ |density| dx."""
        values, weights = sample(lambda x: density(x)[:, None], self.law.lower, self.upper)
        return weights @ values[:, 0], weights @ values[:, 0].abs()

    def _source(self, field: Sampler, t: float, x: Tensor) -> Tensor:
        z = at_time(x, t)
        return self.law.source(field(z), z)

    def _inflow(self, field: Sampler, axis: int, face: Tensor) -> Tensor:
        """The flux (N, 1) in at the low side less that out at the high side, at points (N, d) of a face."""
        low, high = (
            torch.cat([face[:, :axis], face.new_full((len(face), 1), end[axis]), face[:, axis:]], dim=1)
            for end in (self.law.lower, self.upper)
        )
        entering, leaving = field(torch.cat([low, high])).chunk(2)
        return (self._through(entering, low, axis, 0) - self._through(leaving, high, axis, 1))[:, None]

    def _through(self, inner: Tensor, z: Tensor, axis: int, end: int) -> Tensor:
        """The flux (N,) through one side of the box, beside the values `inner` at its points z."""
        side = self.law.sides[axis][end] if end == 0 or self._whole(axis) else Outflow(axis, end)
        return SideFlux(self.law, side, z)(inner)


class ExactBalance(MassBalance):
    """The same for the blocks of moving knots, one after another, with no quadrature.

    What is supplied and does not stay is what `Solution.passed` gives at the upper end, so that proves
    nothing by itself. It is compared with the flux that the march recorded there.
    """

    def __init__(self, solution: Solution, law: Law, upper: tuple[float, ...], scale: float) -> None:
        super().__init__(law, upper, scale)
        self.solution, self._edges = solution, np.linspace(law.lower[0], upper[0], PARTS + 1)
        self.mass, self._blocks = self._parts(0.0).sum(), 0

    def advance(self, field: Sampler, t: float) -> float:
        block, scaling, parts = self.solution.blocks[self._blocks], self.solution.scaling, self._parts(t)
        network = block.network
        assert isinstance(network, TrackingNetwork)
        (lower, _), (upper, end) = block.boxes[0]
        ends, until = parts.new_tensor([[lower, upper], [end, end]])
        entered, with_source = network.supply(ends, until)
        left = entered if self.law.periodic(0) else _outflow(network)
        supplied = (with_source - left) * scaling.amplitude * scaling.length[0]
        held = max(self._parts(each).abs().sum() for each in np.linspace(block.t_start, t, LOOKS))
        self._blocks += 1
        return self._error(t, parts.sum(), supplied, held)

    def _parts(self, t: float) -> Tensor:
        return torch.as_tensor(self.solution.integral(self._edges[:-1], self._edges[1:], t))


def _outflow(network: Any) -> Tensor:
    """What has left through the upper end in the whole block. `KnotNetwork` describes its `flows`."""
    flows = network.flows[network.flows[:, 0] == 1]
    once = (flows[:, 2] - flows[:, 1]) @ (flows[:, 3:] / flows.new_tensor([1, 2, 3, 4])).sum(1)
    return once * (round((network.t_end - network.t_start) / network.period) if network.period else 1)
