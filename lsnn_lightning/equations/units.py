"""The inputs of a network, in the problem's units and in the solver's."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

from torch import Tensor

from lsnn_lightning.equations.scaling import Scaling

ParameterRanges = Mapping[str, tuple[float, float]]  # the lower and upper end, by a varied parameter's name


@dataclass(frozen=True)
class Units:
    """A point is (x..., parameters..., t). For the solver each varied parameter runs from 0 to 1."""

    scaling: Scaling
    ranges: ParameterRanges = field(default_factory=dict)

    @cached_property
    def of_points(self) -> Scaling:
        """The scaling with the parameters as further coordinates."""
        (*origin, start), (*length, duration) = self.scaling.origin, self.scaling.length
        return replace(
            self.scaling,
            origin=(*origin, *(lower for lower, _ in self.ranges.values()), start),
            length=(*length, *(upper - lower for lower, upper in self.ranges.values()), duration),
        )

    def to_unit(self, z: Tensor) -> Tensor:
        return self.of_points.to_unit(z)

    def from_unit(self, z: Tensor) -> Tensor:
        return self.of_points.from_unit(z)
