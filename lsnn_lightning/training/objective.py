"""A functional's loss as a tensor that Lightning can differentiate, and as Levenberg-Marquardt sees it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector

from lsnn_lightning.autodiff import shaped_like
from lsnn_lightning.mesh.cells import Cells
from lsnn_lightning.processes import ProcessGroup
from lsnn_lightning.residuals.normal import Evaluation
from lsnn_lightning.training.plan import Attempt


class _WithGradient(torch.autograd.Function):
    """A loss whose gradient is worked out without autograd. `gradient` is given the factor on that loss."""

    @staticmethod
    def forward(ctx: Any, loss: Tensor, gradient: Callable[[Tensor], Tensor], *parameters: Tensor) -> Tensor:
        ctx.gradient, ctx.parameters = gradient, parameters
        return loss.clone()

    @staticmethod
    def backward(ctx: Any, factor: Tensor) -> tuple[Tensor | None, ...]:  # type: ignore[override]
        return None, None, *shaped_like(ctx.gradient(factor), ctx.parameters)


class Objective:
    """The loss on one process's `cells`. As under DDP, its mean over the processes is the whole loss."""

    def __init__(self, attempt: Attempt, cells: Cells, processes: ProcessGroup) -> None:
        self.cells, self.network, self.processes = cells, attempt.network, processes
        self.functional, self.parameters = attempt.functional(cells), list(attempt.network.parameters())
        self.evaluation: Evaluation | None = None
        self._evaluated_at = torch.empty(0)
        self.curvature: tuple[Tensor, Tensor] | None = (
            None  # JᵀJ and the loss's factor, after a backward pass
        )

    def loss(self) -> Tensor:
        (loss, gradient), world = self.functional.gradient(self.network), self.processes.world
        return _WithGradient.apply(loss * world, lambda factor: gradient * (factor * world), *self.parameters)

    def direct_closure(self) -> Callable[[], Tensor]:
        """What `loss` and its backward pass do, at half the cost on a small block. It owns the gradients."""
        flat, world = parameters_to_vector(self.parameters).detach(), self.processes.world
        for parameter, piece in zip(self.parameters, shaped_like(flat, self.parameters), strict=True):
            parameter.grad = piece

        def closure() -> Tensor:
            loss, gradient = self.functional.gradient(self.network)
            torch.mul(gradient, world, out=flat)
            return loss * world

        return closure

    def sum_of_squares(self, derivatives: bool) -> Tensor:
        """The whole loss, for Levenberg-Marquardt, whose trials need no `derivatives`."""
        weights = parameters_to_vector(self.parameters).detach()
        # A step begins where the one before has ended.
        if self.evaluation is None or not torch.equal(weights, self._evaluated_at):
            self.evaluation = Evaluation(self.functional, self.network, self.processes.sum)
        self._evaluated_at, loss = weights, weights.new_tensor(self.evaluation.loss)
        if not derivatives:
            return loss
        matrix, half = self.evaluation.normal_equations()

        def gradient(factor: Tensor) -> Tensor:
            self.curvature = matrix, factor
            return 2 * factor * half

        return _WithGradient.apply(loss, gradient, *self.parameters)

    def terms(self) -> dict[str, float]:
        """The whole loss, by term."""
        shares = self.functional.terms(self.network)
        values = torch.stack(list(shares.values())).tolist() if shares else []
        return self.processes.sum_by_name(dict(zip(shares, values, strict=True)))

    @torch.no_grad()
    def mean_over_processes(self, loss: Tensor, with_gradients: bool) -> float:
        """Average the loss and the gradients in one exchange.

        DDP would leave a line search with another loss on each process, and knows no later block's weights.
        """
        if self.processes.world == 1:
            return loss.item()
        gradients = [each.grad for each in self.parameters if with_gradients and each.grad is not None]
        total = self.processes.sum(torch.cat([each.flatten() for each in (*gradients, loss)]))
        *means, mean = shaped_like(total / self.processes.world, [*gradients, loss])
        for gradient, own in zip(gradients, means, strict=True):
            gradient.copy_(own)
        return mean.item()


@dataclass(frozen=True)
class StepLoss:
    """What `training_step` returned, for Levenberg-Marquardt.

    The gradient is the parameters' own, so it has been clipped and has a subclass's additions. Those add
    nothing to JᵀJ; the damping stands in for their curvature.
    """

    loss: float
    objective: Objective
    evaluation: Evaluation | None
    curvature: tuple[Tensor, Tensor] | None

    def normal_equations(self) -> tuple[Tensor, Tensor]:
        parameters = self.objective.parameters
        half = parameters_to_vector(torch.zeros_like(p) if p.grad is None else p.grad for p in parameters) / 2
        if self.curvature is None:
            return half.new_zeros(len(half), len(half)), half
        return self.curvature[0].mul_(self.curvature[1]), half

    def unforeseen(self, step: Tensor) -> Tensor:
        if not (self.curvature and self.evaluation):
            return torch.zeros_like(step)
        return self.curvature[1] * self.evaluation.unforeseen(step)
