"""The course of one attempt: its stages and rounds, the best iterate and the stopping rule."""

import math
from typing import Any

import torch
from torch import Tensor

from lsnn_lightning.autodiff import shaped_like
from lsnn_lightning.training.plan import Attempt, Reason

FINAL = (Reason.NOT_FINITE, Reason.EARLY)  # these end the attempt, and not only its round


class Descent:
    """Follows an attempt's steps. A stage has one optimiser, and each of its rounds one set of cells.

    `reason` says why the round at hand has ended. The best iterate is that round's, since losses on other
    cells do not compare. Every decision rests on sums over the processes, so all take the same branch.
    """

    first: Tensor
    best: Tensor
    best_loss: float
    mark_loss: float
    round_start: int
    reason: Reason | None

    def __init__(self, attempt: Attempt) -> None:
        self.stages, self.stopping = attempt.stages, attempt.stopping
        self.parameters = list(attempt.network.parameters())
        self.steps = self.stage = self.round = 0
        self.loss = math.nan  # of the last step
        self.wild: Tensor | None = None  # the last weights whose loss was not finite
        self._begin_round()
        self.best = self.first  # a later round keeps the one before's until it has a finite loss

    @property
    def over(self) -> bool:
        last = (len(self.stages) - 1, self.stages[-1].rounds - 1)
        return self.reason in FINAL or (self.reason is not None and (self.stage, self.round) == last)

    def note(self, loss: float) -> None:
        """Call from inside a closure: only there is it certain which weights a loss belongs to."""
        if loss < self.best_loss:
            self.best_loss, self.best = loss, self.weights()
        elif not math.isfinite(loss):
            self.wild = self.weights()

    def count(self, loss: float, stalled: bool) -> None:
        """After a step that gave this loss."""
        self.loss, self.steps, rule = loss, self.steps + 1, self.stopping
        if self.best_loss < self.mark_loss * (1 - rule.gain):
            self.mark_loss, self.mark_step = self.best_loss, self.steps
        if not math.isfinite(loss):
            self.reason = Reason.NOT_FINITE
        elif self.best_loss <= rule.target:
            self.reason = Reason.TARGET
        elif stalled:
            self.reason = Reason.STALLED
        elif rule.patience is not None and self.steps - self.mark_step >= rule.patience:
            self.reason = Reason.PLATEAU
        elif self.steps - self.round_start >= self._round_steps:
            self.reason = Reason.BUDGET

    def advance(self) -> None:
        """Go on to the next round, or to the next stage from the best iterate."""
        self.round += 1
        if self.round == self.stages[self.stage].rounds:
            self.stage, self.round = self.stage + 1, 0
            self.set_weights(self.best)
        self._begin_round()

    def state_dict(self) -> dict[str, Any]:
        return {
            "weights": self.weights(),
            "best": self.best,
            "first": self.first,
            "steps": self.steps,
            "place": (self.stage, self.round, self.round_start),
            "losses": (self.loss, self.best_loss, self.mark_loss),
            "mark_step": self.mark_step,
            "reason": self.reason and self.reason.value,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Formats 1 and 2 had one stage of one round."""
        self.set_weights(state["weights"])
        self.best, self.first = (state.get(key, self.first).to(self.best) for key in ("best", "first"))
        self.stage, self.round, self.round_start = state.get("place", (0, 0, 0))
        self.steps, self.mark_step = state["steps"], state["mark_step"]
        self.loss, self.best_loss, self.mark_loss = state["losses"]
        self.reason = state["reason"] and Reason(state["reason"])

    @torch.no_grad()
    def weights(self) -> Tensor:
        return torch.cat([parameter.reshape(-1) for parameter in self.parameters])

    @torch.no_grad()
    def set_weights(self, weights: Tensor) -> None:
        for parameter, piece in zip(self.parameters, shaped_like(weights, self.parameters), strict=True):
            parameter.copy_(piece)

    @property
    def _round_steps(self) -> int:
        steps, rounds = self.stages[self.stage].steps, self.stages[self.stage].rounds
        return steps * (self.round + 1) // rounds - steps * self.round // rounds

    def _begin_round(self) -> None:
        self.first = self.weights()  # for which the round's cells are drawn
        self.best_loss = self.mark_loss = math.inf
        self.round_start = self.mark_step = self.steps  # the mark is the last gain that the patience counted
        self.reason = None if self._round_steps else Reason.BUDGET
