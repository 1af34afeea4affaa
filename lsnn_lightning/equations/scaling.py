"""The change of units between a user's problem and the one that solvers see."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from lsnn_lightning.errors import suggest

# Sides this alike share one length scale, which keeps angles; a thinner box is stretched to a cube.
MAX_ASPECT = 4.0

ParameterRanges = Mapping[str, tuple[float, float]]  # the lower and upper end, by a varied parameter's name


@dataclass(frozen=True)
class Scaling:
    """z = origin + length · ẑ for each coordinate, time last, and u = offset + amplitude · û for each field.

    Solvers work with ẑ and û, which are of size 1, so that their constants suit a problem in any units.

    `scaling["h"]` is the scaling of the field h alone. Code for scalar laws reads the `field`, `offset` and
    `amplitude` of such a scaling. For a system these raise, so that such code never takes the first field
    for the whole.
    """

    origin: tuple[float, ...]
    length: tuple[float, ...]
    fields: tuple[str, ...]
    offsets: tuple[float, ...]
    amplitudes: tuple[float, ...]

    @classmethod
    def identity(cls, dim: int, fields: Sequence[str] = ("u",)) -> "Scaling":
        count = len(fields)
        return cls((0.0,) * (dim + 1), (1.0,) * (dim + 1), tuple(fields), (0.0,) * count, (1.0,) * count)

    @classmethod
    def unit(
        cls,
        box: Sequence[tuple[float, float]],
        t_end: float,
        speeds: Sequence[float],
        fields: Mapping[str, tuple[float, float]],
    ) -> "Scaling":
        """The units in which the box is of size 1, as is the fastest of the waves' `speeds` by axis.

        `fields` gives the offset and the amplitude of each field, by its name.
        """
        lengths = [upper - lower for lower, upper in box]
        if max(lengths) <= MAX_ASPECT * min(lengths):
            lengths = [max(lengths)] * len(lengths)
        rate = max(speed / length for speed, length in zip(speeds, lengths, strict=True))
        duration = 1 / rate if rate * t_end > 1e-12 else t_end  # slower than that is rounding, not a wave
        origin = (*(lower for lower, _ in box), 0.0)
        return cls(origin, (*lengths, duration), tuple(fields), *zip(*fields.values(), strict=True))

    @classmethod
    def unpack(cls, saved: Mapping[str, Any]) -> "Scaling":
        """What `dataclasses.asdict` gave. A file that names no fields has one, which is u."""
        if "fields" in saved:
            return cls(**saved)
        return cls(saved["origin"], saved["length"], ("u",), (saved["offset"],), (saved["amplitude"],))

    def __getitem__(self, name: str) -> "Scaling":
        if name not in self.fields:
            raise KeyError(f"{name!r} is not a field. {suggest(name, self.fields)}")
        index = self.fields.index(name)
        return replace(
            self, fields=(name,), offsets=(self.offsets[index],), amplitudes=(self.amplitudes[index],)
        )

    def with_ranges(self, ranges: ParameterRanges) -> "Scaling":
        """The scaling of points (x..., parameters..., t), in which each varied parameter runs from 0 to 1."""
        (*origin, start), (*length, duration) = self.origin, self.length
        origin += [lower for lower, _ in ranges.values()]
        length += [upper - lower for lower, upper in ranges.values()]
        return replace(self, origin=(*origin, start), length=(*length, duration))

    @property
    def field(self) -> str:
        return self._only(self.fields)

    @property
    def offset(self) -> float:
        return self._only(self.offsets)

    @property
    def amplitude(self) -> float:
        return self._only(self.amplitudes)

    @property
    def is_identity(self) -> bool:
        return self == Scaling.identity(len(self.origin) - 1, self.fields)

    def to_unit(self, z: Tensor) -> Tensor:
        """Points (..., d+1), or (..., d) without time. Pass float64 if the origin is far from zero."""
        count = z.shape[-1]
        return (z - z.new_tensor(self.origin[:count])) / z.new_tensor(self.length[:count])

    def from_unit(self, z: Tensor) -> Tensor:
        count = z.shape[-1]
        return z * z.new_tensor(self.length[:count]) + z.new_tensor(self.origin[:count])

    def value_to_unit(self, u: Tensor) -> Tensor:
        """Values (..., fields). Those of one field may have any shape."""
        return (u - _by_field(self.offsets, u)) / _by_field(self.amplitudes, u)

    def value_from_unit(self, v: Tensor) -> Tensor:
        return v * _by_field(self.amplitudes, v) + _by_field(self.offsets, v)

    def _only(self, by_field: tuple[Any, ...]) -> Any:
        if len(by_field) > 1:
            raise ValueError(
                f"this needs one field, and there are {', '.join(self.fields)}. "
                f"Choose one, as in solution[{self.fields[0]!r}]"
            )
        return by_field[0]


def _by_field(numbers: tuple[float, ...], values: Tensor) -> Tensor | float:
    """Numbers that broadcast along the last axis of the values. One alone needs no tensor to do so."""
    return numbers[0] if len(numbers) == 1 else values.new_tensor(numbers)
