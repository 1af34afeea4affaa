"""The inner loop of one attempt: optimiser steps, the best iterate and the stopping rule."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from lsnn_lightning.network.base import Network
from lsnn_lightning.optim.levenberg import LevenbergMarquardt, SumOfSquares
from lsnn_lightning.processes import ProcessGroup
from lsnn_lightning.residuals.base import Functional
from lsnn_lightning.residuals.normal import evaluate
from lsnn_lightning.solvers.plan import Outcome, Reason, Stopping


class Descent:
    """Steps an optimiser on a functional until `reason` says why it stopped.

    Every decision rests on sums over the processes, so that all processes take the same branch.
    """

    def __init__(
        self,
        network: Network,
        functional: Functional,
        optimizer: Optimizer,
        stopping: Stopping,
        processes: ProcessGroup,
    ) -> None:
        self.network, self.functional, self.optimizer = network, functional, optimizer
        self.stopping, self.processes = stopping, processes
        # With no step to take, the weights are neither copied nor saved: there may be millions.
        self.parameters = list(network.parameters()) if stopping.steps > 0 else []
        self.steps = 0
        self.loss = math.nan  # of the last step
        self.reason: Reason | None = None if stopping.steps > 0 else Reason.BUDGET
        self.best_loss, self.best = math.inf, self._weights()
        self.mark_loss, self.mark_step = math.inf, 0  # the last gain that counted against the patience
        self.closure: Callable[[], Any] = self._evaluation
        if not isinstance(optimizer, LevenbergMarquardt):
            self.closure = self._loss_and_gradient
            self.gradient = torch.zeros_like(self.best)
            for parameter, piece in zip(self.parameters, self._pieces(self.gradient), strict=True):
                parameter.grad = piece

    def step(self, through: Callable[..., Any] | None = None) -> None:
        """Take one step, by the optimiser's own `step` or `through` a wrapper of it."""
        self.loss = float((through or self.optimizer.step)(self.closure))
        self.steps += 1
        self.reason = self._reason()
        if self.stopping.decay_every and self.steps % self.stopping.decay_every == 0:
            for group in self.optimizer.param_groups:
                group["lr"] *= self.stopping.decay

    @torch.no_grad()
    def finish(self) -> Outcome:
        """Put the best iterate into the network, and measure it."""
        assert self.reason is not None
        self._set_weights(self.best)
        self.network.zero_grad()
        shares = self.functional.terms(self.network)
        terms = self.processes.sum_by_name({term: float(share) for term, share in shares.items()})
        loss = sum(terms.values())
        if not self.steps:
            self.best_loss = loss
        return Outcome(loss, terms, self.steps, self.reason if math.isfinite(loss) else Reason.NOT_FINITE)

    def state_dict(self) -> dict[str, Any]:
        return {
            "weights": self._weights(),
            "best": self.best,
            "optimizer": self.optimizer.state_dict(),
            "steps": self.steps,
            "losses": (self.loss, self.best_loss, self.mark_loss),
            "mark_step": self.mark_step,
            "reason": self.reason and self.reason.value,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._set_weights(state["weights"])
        self.best = state["best"].to(self.best.device)
        self.optimizer.load_state_dict(state["optimizer"])
        self.steps, self.mark_step = state["steps"], state["mark_step"]
        self.loss, self.best_loss, self.mark_loss = state["losses"]
        self.reason = state["reason"] and Reason(state["reason"])

    def _loss_and_gradient(self) -> float:
        loss, gradient = self.functional.gradient(self.network)
        if self.processes.world > 1:
            total = self.processes.sum(torch.cat([gradient, loss.reshape(1)]))
            gradient, loss = total[:-1], total[-1]
        self.gradient.copy_(gradient)
        return self._note(loss.item())

    def _evaluation(self) -> SumOfSquares:
        evaluation = evaluate(self.functional, self.network, total=self.processes.sum)
        self._note(evaluation.loss)
        return evaluation

    def _note(self, loss: float) -> float:
        # Only inside a closure is it certain which weights a loss belongs to.
        if loss < self.best_loss:
            self.best_loss, self.best = loss, self._weights()
        return loss

    def _reason(self) -> Reason | None:
        rule = self.stopping
        if not math.isfinite(self.loss):
            return Reason.NOT_FINITE
        if self.best_loss <= rule.target:
            return Reason.TARGET
        if self.best_loss < self.mark_loss * (1 - rule.gain):
            self.mark_loss, self.mark_step = self.best_loss, self.steps
        if getattr(self.optimizer, "stalled", False):
            return Reason.STALLED
        if rule.patience is not None and self.steps - self.mark_step >= rule.patience:
            return Reason.PLATEAU
        return Reason.BUDGET if self.steps >= rule.steps else None

    @torch.no_grad()
    def _weights(self) -> Tensor:
        return torch.cat([parameter.reshape(-1) for parameter in self.parameters] or [torch.empty(0)])

    @torch.no_grad()
    def _set_weights(self, weights: Tensor) -> None:
        for parameter, piece in zip(self.parameters, self._pieces(weights), strict=True):
            parameter.copy_(piece)

    def _pieces(self, flat: Tensor) -> list[Tensor]:
        pieces = flat.split([parameter.numel() for parameter in self.parameters]) if self.parameters else ()
        return [piece.view_as(parameter) for piece, parameter in zip(pieces, self.parameters, strict=True)]
