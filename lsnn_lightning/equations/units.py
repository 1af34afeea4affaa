"""The inputs of a network, in the problem's units and in the solver's."""

from collections.abc import Mapping
from dataclasses import replace

from torch import Tensor

from lsnn_lightning.equations.scaling import Scaling

ParameterRanges = Mapping[str, tuple[float, float]]  # the lower and upper end, by a varied parameter's name


class Units:
    """A point is (x..., parameters..., t). For the solver each varied parameter runs from 0 to 1."""

    def __init__(self, scaling: Scaling, ranges: ParameterRanges) -> None:
        (*origin, start), (*length, duration) = scaling.origin, scaling.length
        self.scaling = scaling
        self.of_points = replace(  # with the parameters as further coordinates
            scaling,
            origin=(*origin, *(lower for lower, _ in ranges.values()), start),
            length=(*length, *(upper - lower for lower, upper in ranges.values()), duration),
        )

    def to_unit(self, z: Tensor) -> Tensor:
        return self.of_points.to_unit(z)

    def from_unit(self, z: Tensor) -> Tensor:
        return self.of_points.from_unit(z)
