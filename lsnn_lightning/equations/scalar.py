"""What is known of a law with one field, beyond what holds for any law."""

from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

from lsnn_lightning.autodiff import computed_once
from lsnn_lightning.equations.flux import Flux
from lsnn_lightning.equations.godunov import Godunov
from lsnn_lightning.equations.sides import Side
from lsnn_lightning.equations.terms import Source, Stated, unit_range
from lsnn_lightning.equations.validity import RangeEnd, ends_of
from lsnn_lightning.functions.function import widen

PROBES = (0.113, 0.541, 0.937)  # shares of the expected states, off the round values at which fluxes agree


class ScalarLaw:
    """A law's one field u, whose values are ordered, and whose waves have the one speed ∂f/∂u.

    That order gives what a system lacks: a range that the solution keeps, ends of the values for which the
    law is stated, and an exact Riemann solver for any flux. A solver gets this as `law.scalar`. Each part is
    worked out when it is first asked for, and only once. Values are in the solver's units.

    `bounds` are the least and greatest of the initial and boundary `data`. A law `is_uniform` if its flux and
    its sides lead to no state outside the range of those that are there, and it stores u itself. If it has
    no source either, it `keeps_range`: the solution stays within `bounds`. Speeds and Riemann solvers are
    those of the flux alone, whatever the diffusion and the storage.
    """

    def __init__(
        self,
        fluxes: Sequence[Flux],
        source: Source | None,
        sides: Iterable[Side],
        data: tuple[float, float],
        diffusion: Source | None = None,
        storage: Flux | None = None,
    ) -> None:
        self.fluxes, self.source, self._data = fluxes, source, data
        self._terms = (*fluxes, source, diffusion, storage)
        self.bounds = unit_range(data, fluxes[0].scaling)
        along = any(flux.stated.function.depends_on(name) for flux, name in zip(fluxes, "xyz", strict=False))
        self.is_uniform = not along and storage is None and all(side.keeps_range for side in sides)
        self.keeps_range = self.is_uniform and source is None

    def expected_states(self, axis: int = 0) -> tuple[float, float]:
        """The least and greatest value that u is expected to take, within a flux's ends. They differ."""
        return self.fluxes[axis].expected_states

    @computed_once
    def ends(self) -> tuple[RangeEnd, RangeEnd]:
        """The two ends of the values of u for which the law is stated, in the user's units."""
        return ends_of([term.stated for term in self._terms if term], self._data)

    def stated_flux(self, axis: int) -> Stated:
        return self.fluxes[axis].stated

    @property
    def stated_source(self) -> Stated | None:
        return self.source.stated if self.source else None

    def zero_flux(self, axis: int) -> float:
        """What `Law.flux` is where nothing passes. The scaling may shift it from 0."""
        return self.fluxes[axis].zero

    def speed(self, u: Tensor, axis: int, z: Tensor | None = None) -> Tensor:
        """∂f/∂u at values u (...) and points z (..., d+1)."""
        return self.fluxes[axis].slope(u, z)

    def source_slope(self, u: Tensor, z: Tensor) -> Tensor:
        """∂s/∂u at values u (...) and points z (..., d+1)."""
        return self.source.slope(u, z) if self.source else torch.zeros_like(u)

    def godunov(self, axis: int, z: Tensor | None = None) -> Godunov:
        """The Riemann solver along an axis. A flux that varies is frozen at the points z (N, d+1)."""
        return Godunov(self.fluxes[axis], z)

    def probed(self, axis: int, z: Tensor) -> Tensor:
        """The flux (3, ...) at three expected states, by which to tell it from that at other points z."""
        (low, high), z = self.expected_states(axis), widen(z)
        u = (low + (high - low) * z.new_tensor(PROBES)).view(-1, *[1] * (z.ndim - 1))
        return self.fluxes[axis].value(u, z).expand(-1, *z.shape[:-1])
