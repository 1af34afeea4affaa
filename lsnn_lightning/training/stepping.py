"""One attempt's optimiser steps, between Lightning's hooks."""

import math
from collections.abc import Callable
from typing import Any

import torch
from lightning.pytorch import Trainer
from torch import Tensor

from lsnn_lightning.devices import chunk_size
from lsnn_lightning.mesh.cells import Cells
from lsnn_lightning.optim.levenberg import LevenbergMarquardt
from lsnn_lightning.training.descent import Descent
from lsnn_lightning.training.launch import process_group
from lsnn_lightning.training.objective import Objective, StepLoss
from lsnn_lightning.training.plan import Attempt, Outcome, Reason
from lsnn_lightning.training.recipe import compares_losses
from lsnn_lightning.training.record import count_weights

# Cells × weights in a bundle of steps: a few hundredths of a second on a CPU, which a progress bar and
# Ctrl-C can wait for. A larger step is taken alone, since Lightning's own work is then lost in it.
BUNDLE_WORK, MOST_BUNDLED = 50_000_000, 50
ADDED = 1e-4  # of a loss: a smaller difference between `training_step` and the terms is rounding


class Stepper:
    """Serves the module's hooks for one attempt, from its start or from an earlier `state_dict`."""

    def __init__(
        self, trainer: Trainer, attempt: Attempt, cells: Cells, state: dict[str, Any] | None, overridden: bool
    ) -> None:
        self._overridden = overridden  # `training_step`, which may then add to the loss
        self.trainer, self.attempt, self.descent = trainer, attempt, Descent(attempt)
        self.processes, self._first_cells = process_group(trainer), cells
        self._outcome: Outcome | None = None
        self._loss, self._calls = math.nan, 0  # of the closure, in the step at hand
        self.objective: Objective
        self._take_optimizer()
        if state is not None:
            self.descent.load_state_dict(state)
            self.optimizer.load_state_dict(state["optimizer"])
            for group in self.optimizer.param_groups:  # format 1 has no rate for Levenberg-Marquardt
                group.setdefault("lr", 1.0)
            for index, scheduler in enumerate(self.schedulers):  # formats 1 and 2 counted only the steps
                scheduler.load_state_dict(
                    state["schedulers"][index] if "schedulers" in state else {"last_epoch": state["steps"]}
                )
        self._take_cells()

    def prepare(self) -> Cells:
        """Begin the next round or stage if one is due, and give the cells of the coming step."""
        descent = self.descent
        if descent.reason is not None and not descent.over:
            descent.advance()
            if descent.round == 0:
                self.trainer.strategy.setup_optimizers(self.trainer)
                self._take_optimizer()
            elif isinstance(self.optimizer, torch.optim.LBFGS):  # its history is of the old cells' loss
                self.optimizer.state.clear()
            if self.attempt.redraw:
                self._take_cells()
        return self.objective.cells

    def loss(self, cells: Cells) -> Tensor:
        if self.descent.over:
            return torch.tensor(self.outcome().loss, dtype=torch.float64)
        if cells is not self.objective.cells:
            self.objective = Objective(self.attempt, cells, self.processes)
        return self.objective.sum_of_squares(not self._calls) if self._squares else self.objective.loss()

    def backward(self, loss: Tensor) -> None:
        """For the loss that `training_step` returned. Levenberg-Marquardt's trials need no gradient."""
        if self.descent.over:
            return
        wanted, self.objective.curvature = not (self._squares and self._calls), None
        if wanted:
            loss.backward()
        self._note(loss, wanted)

    def step(self, optimizer: Any, closure: Callable[[], Any]) -> None:
        """One step of the optimiser or of Lightning's wrapper. `closure` calls `loss` and `backward`."""
        if self.descent.over:
            closure()
            return

        def evaluate() -> StepLoss | float:
            closure()
            if not self._squares:
                return self._loss
            return StepLoss(self._loss, self.objective, self.objective.evaluation, self.objective.curvature)

        self._calls = 0
        reached = optimizer.step(closure=evaluate)
        stalled = getattr(self.optimizer, "stalled", False)
        self.descent.count(self._loss if reached is None else float(reached), stalled)

    def bundle(self, most: int) -> None:
        """Up to so many more steps of the round, unseen by Lightning. They give the same weights."""
        cells, configs = self.objective.cells, self.trainer.lr_scheduler_configs
        dear = self.attempt.redraw or compares_losses(self.optimizer)
        if not most or self.descent.reason or dear or any(config.reduce_on_plateau for config in configs):
            return

        closure = self.objective.direct_closure()
        work = sum(grid.count for grid in cells.grids) * count_weights(self.attempt.network)
        for _ in range(min(most, MOST_BUNDLED, chunk_size(BUNDLE_WORK, self.processes.device) // work)):
            for scheduler in self.schedulers:  # Lightning steps it after the last
                scheduler.step()
            self.step(self.optimizer, lambda: self._note(closure(), True))
            if self.descent.reason:
                return

    def outcome(self) -> Outcome:
        """Put the best iterate into the network, and measure it."""
        descent = self.descent
        assert descent.reason is not None
        if self._outcome is None:
            cause = self._cause() if descent.reason == Reason.NOT_FINITE else ""
            descent.set_weights(descent.best)
            terms = self.objective.terms()
            added = descent.best_loss - sum(terms.values())
            if self._overridden and ADDED * abs(descent.best_loss) < abs(added) < math.inf:
                terms["training_step"] = added
            loss = sum(terms.values())
            reason = descent.reason if math.isfinite(loss) else Reason.NOT_FINITE
            self._outcome = Outcome(loss, terms, descent.steps, reason, cause)
        return self._outcome

    def state_dict(self) -> dict[str, Any]:
        schedulers = [scheduler.state_dict() for scheduler in self.schedulers]
        return self.descent.state_dict() | {
            "optimizer": self.optimizer.state_dict(),
            "schedulers": schedulers,
        }

    def _note(self, loss: Tensor, with_gradients: bool) -> None:
        summed = self._squares and not self._overridden
        self._loss = loss.item() if summed else self.objective.mean_over_processes(loss, with_gradients)
        self._calls += 1
        self.descent.note(self._loss)

    def _take_optimizer(self) -> None:
        self.optimizer = self.trainer.optimizers[0]
        self.schedulers: list[Any] = [config.scheduler for config in self.trainer.lr_scheduler_configs]
        self._squares = isinstance(self.optimizer, LevenbergMarquardt)

    def _take_cells(self) -> None:
        descent, cells = self.descent, self._first_cells
        if self.attempt.redraw and (descent.stage or descent.round):
            now = descent.weights()
            descent.set_weights(descent.first)
            cells = cells.of(self.attempt.redraw(self.attempt.network, descent.stage, descent.round, False))
            descent.set_weights(now)
        self.objective = Objective(self.attempt, cells, self.processes)

    def _cause(self) -> str:
        """Why the loss was not finite."""
        wild = self.descent.weights() if self.descent.wild is None else self.descent.wild
        if not wild.isfinite().all():
            return "a step left weights that are not finite, so a gradient was not, or the rate is too high"
        self.descent.set_weights(wild)
        terms = [term for term, value in self.objective.terms().items() if not math.isfinite(value)]
        if not terms:
            return "what `training_step` adds to it is not finite"
        advice = f", at weights up to {float(wild.abs().max()):.1e}; if those have run away, lower the rate"
        return f"its term {' and '.join(map(repr, terms))} is not finite" + advice * (self.descent.steps > 1)
