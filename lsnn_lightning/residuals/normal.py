"""A functional's loss and normal equations, summed over chunks and processes."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from lsnn_lightning.devices import chunk_size
from lsnn_lightning.network.base import Network
from lsnn_lightning.residuals.base import Functional, Rows

KEPT_ROWS = 30_000  # up to this many rows are kept for their Jacobian; more are computed again
KEPT_ENTRIES = 2**24  # of the Jacobian, for `unforeseen`: 130 MB
PANEL = 96  # columns of J multiplied at once, so that a CPU computes only the lower half of JᵀJ
TANGENTS = 2**16  # rows times weights that autograd differentiates at once


class Evaluation:
    """The loss at the network's present weights. Ask for its derivatives before they change.

    `total` sums a tensor over all processes. With J the rows' Jacobian, those of mass included, the loss is
    rᵀr and its gradient 2 Jᵀr.
    """

    def __init__(
        self,
        functional: Functional,
        network: Network,
        total: Callable[[Tensor], Tensor] = lambda share: share,
    ) -> None:
        self._functional, self._network, self._total = functional, network, total
        self._size = sum(parameter.numel() for parameter in network.parameters())
        self._kept: list[Rows] | None = []
        self._jacobians: list[Tensor] = []
        sums, count = next(network.parameters()).new_zeros(1), 0
        for rows in self._rows():
            values = rows.values.detach()
            sums[0] += values @ values
            if rows.mass is not None:
                sums = torch.nn.functional.pad(sums, (0, 1 + rows.mass.shape[1] - len(sums)))
                sums[1:] += values @ rows.mass
            count += len(values)
            keep = self._kept is not None and count <= chunk_size(KEPT_ROWS, sums.device)
            self._kept = [*(self._kept or ()), rows] if keep else None
        most = chunk_size(KEPT_ENTRIES, sums.device)
        self._keeps_jacobians = bool(self._kept) and count * self._size <= most
        self._sums, sums = sums, total(sums)
        self._mass = sums[1:]
        self.loss: float = float(sums[0] + self._mass @ self._mass)

    @torch.no_grad()
    def normal_equations(self) -> tuple[Tensor, Tensor]:
        """JᵀJ (P, P) and Jᵀr (P,)."""
        matrix = self._mass.new_zeros(self._size, self._size)
        products = self._products(matrix)
        lower, gradient, self._pooled = self._total(torch.cat([matrix, products], 1)).tensor_split(
            [self._size, self._size + 1], 1
        )
        matrix = lower.tril() + lower.tril(-1).T
        return matrix.addmm_(self._pooled, self._pooled.T), gradient[:, 0] + self._pooled @ self._mass

    @torch.no_grad()
    def unforeseen(self, step: Tensor) -> Tensor:
        """Jᵀ(r(θ + step) − r(θ) − J step), once the weights have moved so from `normal_equations`.

        Rows whose Jacobian was too large to keep count as linear.
        """
        share = torch.zeros_like(step)
        for jacobian, before, after in zip(self._jacobians, self._kept or (), self._rows(), strict=False):
            bend = after.values - before.values - jacobian @ step
            pooled = 0 if before.mass is None else self._pooled @ (bend @ before.mass)
            share += bend @ jacobian + pooled
        return self._total(share)

    @torch.no_grad()
    def share(self) -> tuple[Tensor, Tensor]:
        """This process's share of the loss and of its gradient (P,)."""
        factors = torch.cat([self._mass.new_ones(1), self._mass])
        return self._sums @ factors, 2 * self._products(None) @ factors

    def _rows(self) -> Iterator[Rows]:
        @torch.set_grad_enabled(self._functional.needs_autograd)  # only while a chunk is being made
        def chunks() -> Iterator[Rows]:
            yield from self._functional.rows(self._network)

        return chunks()

    def _products(self, matrix: Tensor | None) -> Tensor:
        """This process's share (P, 1 + M) of Jᵀr and of the mass rows' Jacobian. `matrix` gets JᵀJ."""
        products, self._jacobians = self._mass.new_zeros(self._size, len(self._sums)), []
        panel = chunk_size(PANEL, products.device)
        for rows in self._rows() if self._kept is None else self._kept:
            if rows.slopes is None and len(rows.values) and not self._functional.needs_autograd:
                raise NotImplementedError(
                    f"{type(self._functional).__name__} has no Jacobian; use a gradient optimiser"
                )
            jacobian = _jacobian(rows, self._network, self._size)
            factors = (
                rows.values[:, None] if rows.mass is None else torch.cat([rows.values[:, None], rows.mass], 1)
            )
            products[:, : factors.shape[1]] += (factors.T @ jacobian).T
            if matrix is not None:
                for first in range(0, self._size, panel):
                    last = min(first + panel, self._size)
                    matrix[first:last, :last].addmm_(jacobian[:, first:last].T, jacobian[:, :last])
            self._jacobians += [jacobian] * self._keeps_jacobians
        return products


def _jacobian(rows: Rows, network: Network, size: int) -> Tensor:
    """(R, P), from the rows' slopes or else by autograd."""
    values = rows.values
    if len(values) and rows.slopes is not None:
        return rows.slopes().jacobian(network, len(values))
    if not (len(values) and values.requires_grad):
        return values.new_zeros(len(values), size)
    # Jᵀs is linear in the seeds s, and its derivative by them gives J one column, not one row, at a time.
    with torch.enable_grad():
        seeds = torch.zeros_like(values, requires_grad=True)
        pulled = torch.autograd.grad(
            values, list(network.parameters()), seeds, create_graph=True, materialize_grads=True
        )
        flat = torch.cat([part.flatten() for part in pulled]) + 0 * seeds.sum()
    units = torch.eye(size).to(values).split(max(1, chunk_size(TANGENTS, values.device) // len(values)))
    columns = [
        torch.autograd.grad(flat, seeds, some, retain_graph=True, is_grads_batched=True)[0] for some in units
    ]
    return torch.cat(columns).T
