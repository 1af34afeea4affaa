"""The least-squares functional of one block, as every optimiser sees it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector

from lsnn_lightning.devices import add_at, chunk_size
from lsnn_lightning.network.base import BATCH, Network


@dataclass(frozen=True)
class Slopes:
    """The sparse derivative of rows by network values: ∂r[row[i]] / ∂v(points[column[i]]) = value[i].

    Repeated (row, column) pairs add up.
    """

    points: Tensor
    row: Tensor
    column: Tensor
    value: Tensor

    def jacobian(self, network: Network, rows: int) -> Tensor:
        """The derivative (rows, P) by the network's weights."""
        jacobian = self.value.new_zeros(rows, sum(parameter.numel() for parameter in network.parameters()))
        entries = (each.split(chunk_size(BATCH, each.device)) for each in (self.row, self.column, self.value))
        for row, column, value in zip(*entries, strict=True):
            add_at(jacobian, row, network.jacobian(self.points[column]).mul_(value[:, None]))
        return jacobian


@dataclass(frozen=True)
class StencilSlopes:
    """The same where each row has S points (R, S, D) of its own: ∂r[i] / ∂v(points[i, j]) = value[i, j].

    `value` (R, S, F) has a last axis of fields.
    """

    points: Tensor
    value: Tensor

    def jacobian(self, network: Network, rows: int) -> Tensor:
        return network.weighted_jacobian(self.points, self.value)


@dataclass(frozen=True)
class Rows:
    """Weighted residuals r (R,) whose squares add up to part of the loss term `term`.

    `values` is differentiable by autograd. `slopes` is called only when a Jacobian is wanted; without it
    autograd finds that, at the cost of about one pass for each weight.
    With `mass` (R, M), the sum of `values @ mass` over all chunks and processes is M further rows, "mass".
    """

    term: str
    values: Tensor
    slopes: Callable[[], Slopes | StencilSlopes] | None = None
    mass: Tensor | None = None


class Functional(ABC):
    """One process's share of a block's loss. Shares add up to the whole loss, gradient and JᵀJ."""

    # False saves recording a graph where no gradient is asked for. The rows then take no derivatives
    # themselves, and have a Jacobian only if they have slopes.
    needs_autograd = True

    @abstractmethod
    def rows(self, network: Network) -> Iterator[Rows]:
        """The residuals, in chunks small enough to hold."""

    def total(self, share: Tensor) -> Tensor:
        """The sum over the processes. Only a functional with rows of mass needs one."""
        return share

    def terms(self, network: Network) -> dict[str, Tensor]:
        """The loss by term. Every share names the same terms in the same order."""
        terms: dict[str, Tensor] = {}
        mass = None
        with torch.set_grad_enabled(self.needs_autograd):
            for rows in self.rows(network):
                values = rows.values.detach()
                terms[rows.term] = terms.get(rows.term, 0) + values.square().sum()
                if rows.mass is not None:
                    mass = values @ rows.mass + (0 if mass is None else mass)
        return terms if mass is None else terms | {"mass": mass @ self.total(mass)}

    @torch.enable_grad()
    def gradient(self, network: Network) -> tuple[Tensor, Tensor]:
        """The loss and its gradient (P,) by the flattened `parameters()`."""
        parameters = list(network.parameters())
        gradient = torch.zeros_like(parameters_to_vector(parameters))

        def add(part: Tensor) -> Tensor:
            if part.requires_grad:
                slopes = torch.autograd.grad(part, parameters, retain_graph=True, materialize_grads=True)
                gradient.add_(torch.cat([slope.flatten() for slope in slopes]))
            return part.detach()

        loss, pooled = gradient.new_zeros(()), []
        for rows in self.rows(network):
            if rows.mass is None:
                loss = loss + add(rows.values.square().sum())
            else:  # its gradient waits for the sums
                pooled.append((rows.values, rows.mass))
        if pooled:
            mass = torch.stack([values @ weights for values, weights in pooled]).sum(0)
            cross = mass @ self.total(mass.detach())
            loss = loss + add(sum(values @ values for values, _ in pooled) + 2 * cross) - cross.detach()
        return loss, gradient
