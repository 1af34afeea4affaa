"""Further terms of the loss, which a user writes as modules."""

import copy
import math
from collections.abc import Iterator, Mapping
from functools import partial

import torch
from torch import Tensor, nn

from lsnn_lightning.devices import chunk_size
from lsnn_lightning.equations.scaling import Scaling
from lsnn_lightning.errors import InputError
from lsnn_lightning.network.base import Network, wrong_values
from lsnn_lightning.residuals.base import Functional, Rows

CHUNK = 2**15  # points in one call


class InProblemUnits(nn.Module):
    """A network as a penalty sees it: from points (N, D) to (N,) or (N, fields), in the problem's units."""

    def __init__(self, network: Network, units: Scaling) -> None:
        super().__init__()
        self.network, self.units = network, units

    def forward(self, points: Tensor) -> Tensor:
        return self.units.value_from_unit(self.network(self.units.to_unit(points)))


class Penalties(Functional):
    """For each module, by the name of its term: the mean of its squared values over `count` cells.

    `centroids` (N, D) are this process's, in the solver's units.
    """

    def __init__(
        self, centroids: Tensor, count: int, modules: Mapping[str, nn.Module], units: Scaling
    ) -> None:
        self.points, self.units, self.root = units.from_unit(centroids), units, 1 / math.sqrt(count)
        self.modules = {term: copy.deepcopy(module).requires_grad_(False) for term, module in modules.items()}

    def check(self, network: Network) -> None:
        """Refuse a module that fails on these points."""
        for term, module in self.modules.items():
            try:
                Penalties(self.units.to_unit(self.points), 1, {term: module}, self.units).gradient(network)
            except InputError:
                raise
            except Exception as error:  # whatever the user's code raises
                raise InputError(
                    f"solver.penalties: {type(module).__name__} fails on the model and points "
                    f"of shape (N, {self.points.shape[1]}): {type(error).__name__}: {error}"
                ) from error

    def rows(self, network: Network) -> Iterator[Rows]:
        like = next(network.parameters())
        for term, module in self.modules.items():
            call = partial(module.to(like), InProblemUnits(network, self.units))
            for points in self.points.split(chunk_size(CHUNK, like.device)):
                values = call(points.to(like, copy=True)) if len(points) else like.new_zeros(0)
                if fault := wrong_values(values, len(points), 1):
                    raise InputError(f"solver.penalties: {type(module).__name__} {fault}")
                yield Rows(term, self.root * values.flatten().to(like))


class Sum(Functional):
    """Two functionals with terms of their own. Each keeps its way to the gradient."""

    def __init__(self, first: Functional, second: Functional) -> None:
        self.parts = first, second

    def total(self, share: Tensor) -> Tensor:
        return self.parts[0].total(share)

    def rows(self, network: Network) -> Iterator[Rows]:
        for part in self.parts:
            yield from part.rows(network)

    def terms(self, network: Network) -> dict[str, Tensor]:
        return self.parts[0].terms(network) | self.parts[1].terms(network)

    @torch.no_grad()
    def gradient(self, network: Network) -> tuple[Tensor, Tensor]:
        first, second = (part.gradient(network) for part in self.parts)
        return first[0] + second[0], first[1] + second[1]
