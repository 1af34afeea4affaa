"""The equation and its data as solvers see them."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

import torch
from torch import Tensor

from lsnn_lightning.equations.godunov import GodunovState
from lsnn_lightning.equations.scaling import Scaling
from lsnn_lightning.equations.terms import Data, Flux, Source, Stated
from lsnn_lightning.equations.units import ParameterRanges, Units
from lsnn_lightning.equations.validity import Brink, ends_of
from lsnn_lightning.equations.varying import VaryingFlux


@dataclass(frozen=True)
class Side:
    """One end of one axis."""

    kind: Literal["periodic", "outflow", "wall", "value"]
    data: Data | None = None

    def value(self, z: Tensor) -> Tensor:
        """The given values (N,) at points z (N, d+1), whose coordinate across the side is ignored."""
        if self.data is None:
            raise ValueError(f"a side of kind '{self.kind}' has no values")
        return self.data(z)


@dataclass(frozen=True, eq=False)
class Law:
    """u_t + div f(u, z) = s(u, z) on a box, in the units of `scaling`. It holds no exact solution.

    Results have the dtype and device of the arguments. `bounds` are the least and greatest of the initial
    and given boundary data. `initial` maps points x (N, d) to values (N,). `sides[axis]` is (lower, upper).
    `knots` has for each coordinate, time last, the rising float64 places in the box at which these data,
    the flux or the source may jump, bend or peak, however narrowly: a table's rows, and a formula's
    switches and zeros.

    A law with `ranges` stands for a family. Its points have those parameters, from 0 to 1, between space and
    time. `members` are then some plain laws of the family, by which to check it.
    """

    lower: tuple[float, ...]
    upper: tuple[float, ...]
    t_end: float
    bounds: tuple[float, float]
    scaling: Scaling
    initial: Data
    sides: tuple[tuple[Side, Side], ...]
    knots: tuple[Tensor, ...]
    _fluxes: tuple[Flux | VaryingFlux, ...]
    _godunov: tuple[GodunovState | None, ...]
    _source: Source | None
    ranges: ParameterRanges = field(default_factory=dict)
    members: tuple["Law", ...] = ()

    @property
    def units(self) -> Units:
        return Units(self.scaling, self.ranges)

    def expected_states(self, axis: int = 0) -> tuple[float, float]:
        """The least and greatest value that u is expected to take, within a flux's ends. They differ."""
        (low, high), scaling = self._fluxes[axis].stated.box[0], self.scaling
        return (low - scaling.offset) / scaling.amplitude, (high - scaling.offset) / scaling.amplitude

    @property
    def dim(self) -> int:
        return len(self.lower)

    @property
    def has_source(self) -> bool:
        return self._source is not None

    @property
    def is_uniform(self) -> bool:
        """Whether the flux and the sides leave every constant state as it is."""
        along = (
            flux.stated.function.depends_on(name) for flux, name in zip(self._fluxes, "xyz", strict=False)
        )
        return not (self.has_wall or any(along))

    @property
    def has_wall(self) -> bool:
        return any(side.kind == "wall" for pair in self.sides for side in pair)

    @property
    def flux_varies(self) -> bool:
        """Whether the flux depends on place or time, so that it must be given the points `z`."""
        return any(isinstance(flux, VaryingFlux) for flux in self._fluxes)

    @property
    def keeps_range(self) -> bool:
        """Whether the solution stays within `bounds`."""
        return self.is_uniform and not self.has_source

    @cached_property
    def ends(self) -> tuple[Brink, Brink]:
        """Of the values of u for which the law is stated, in the user's units."""
        terms = [term.stated for term in (*self._fluxes, self._source) if term]
        low, high = (self.scaling.offset + self.scaling.amplitude * bound for bound in self.bounds)
        return ends_of(terms, (low, high))

    @property
    def stated_source(self) -> Stated | None:
        return self._source.stated if self._source else None

    def stated_flux(self, axis: int) -> Stated:
        return self._fluxes[axis].stated

    def periodic(self, axis: int) -> bool:
        return self.sides[axis][0].kind == "periodic"

    def flux(self, u: Tensor, axis: int, z: Tensor | None = None) -> Tensor:
        """f at values u (...) and points z (..., d+1), differentiable in u. Past its ends it is straight."""
        flux = self._fluxes[axis]
        return flux.value(u) if isinstance(flux, Flux) else flux.value(u, _needed(z))

    def speed(self, u: Tensor, axis: int, z: Tensor | None = None) -> Tensor:
        """∂f/∂u (...)."""
        flux = self._fluxes[axis]
        return flux.slope(u) if isinstance(flux, Flux) else flux.slope(u, _needed(z))

    def wall_flux(self, axis: int) -> float:
        """What `flux` is where nothing passes. The scaling may shift it from 0."""
        return self._fluxes[axis].zero

    def godunov_state(self, left: Tensor, right: Tensor, axis: int) -> Tensor:
        """The state u* whose flux is Godunov's: left, right, or an extremum of f between them."""
        if (godunov := self._godunov[axis]) is None:
            raise ValueError("a flux that varies in place or time has no one Godunov state")
        return godunov(left, right)

    def side_state(self, inner: Tensor, outer: Tensor, axis: int, end: int) -> Tensor:
        """The Godunov state on the lower (0) or upper (1) side of an axis, from inner and outer values."""
        return self.godunov_state(inner, outer, axis) if end else self.godunov_state(outer, inner, axis)

    def source(self, u: Tensor, z: Tensor) -> Tensor:
        """s (...) at values u (...) and points z (..., d+1); differentiable in u."""
        return torch.zeros_like(u) if self._source is None else self._source.value(u, z)

    def source_slope(self, u: Tensor, z: Tensor) -> Tensor:
        """∂s/∂u (...)."""
        return torch.zeros_like(u) if self._source is None else self._source.slope(u, z)


def _needed(z: Tensor | None) -> Tensor:
    if z is None:
        raise ValueError("this flux varies in place or time, so it needs the points z")
    return z
