"""The LightningModule of one block."""

import contextlib
import dataclasses
import sys
from collections.abc import Callable, Iterable
from importlib import import_module
from typing import Any, Self

import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.callbacks.early_stopping import EarlyStoppingReason
from lightning.pytorch.core.optimizer import LightningOptimizer
from lightning.pytorch.utilities import move_data_to_device
from torch import Tensor, nn
from torch.optim import Optimizer

from lsnn_lightning.errors import InputError
from lsnn_lightning.imports import allowing
from lsnn_lightning.mesh.cells import Cells
from lsnn_lightning.network.base import Network
from lsnn_lightning.network.registry import pack, unpack
from lsnn_lightning.training import logs
from lsnn_lightning.training.checksums import fingerprint, made_on
from lsnn_lightning.training.evaluation import Frame, error_sums
from lsnn_lightning.training.launch import process_group
from lsnn_lightning.training.objective import Objective
from lsnn_lightning.training.plan import Attempt, Outcome, Reason
from lsnn_lightning.training.stepping import Stepper


class BlockModule(LightningModule):
    """Trains an attempt's network on its functional, and leaves the best iterate in it.

    A `training_step` gives the loss of one optimiser step, and a subclass may add to it or choose its own
    optimiser and scheduler. One epoch is one attempt: it ends when the stopping rule says so, and `outcome`
    then tells how it went. Training stops there unless a `BlockOrchestrator` calls `begin` with another.
    """

    def __init__(self, attempt: Attempt | None = None) -> None:
        super().__init__()
        # DDP and the optimisers refuse a module with no parameter, so one stands in until an attempt comes.
        self.network: nn.Module = nn.ParameterList([nn.Parameter(torch.zeros(1))])
        self.attempt: Attempt | None = None
        self.stepper: Stepper | None = None
        self.outcome: Outcome | None = None
        self.frame = Frame()
        self.first_step = 0  # of the attempt, on the logs' axis
        # By anything of the user's. If not, little is logged for callbacks, and cheap steps are bundled.
        self.followed = True
        self._progress: dict[str, Any] | None = None
        if attempt is not None:
            self.begin(attempt)

    @classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls, *args: Any, allow_import: Iterable[str] = (), network: nn.Module | None = None, **kwargs: Any
    ) -> Self:
        """Lightning's. A network of the user's own needs `allow_import` or `network`, as in `load`."""
        kwargs.setdefault("weights_only", True)  # Lightning's own default is False for a URL
        import_module("lsnn_lightning.training.methods")  # which makes every method's network loadable
        with allowing(allow_import, network):
            return super().load_from_checkpoint(*args, **kwargs)

    def begin(self, attempt: Attempt, progress: dict[str, Any] | None = None) -> None:
        """Take up an attempt, from its start or from an earlier `progress()` of it.

        Progress made on another mesh or network is dropped: another machine or release may propose those.
        """
        self.attempt, self.stepper, self.outcome = attempt, None, None
        self.network = attempt.network.to(self.device).requires_grad_(True)
        if self._trainer and self._trainer.precision == "64-true":
            self.network.double()
        outlines = tuple((grid.lower, grid.upper) for grid in attempt.grids)  # with any varied parameters
        self.frame = dataclasses.replace(
            self.frame, boxes=outlines if attempt.redraw else attempt.block.boxes
        )
        self._progress = progress if progress and made_on(progress, attempt) else None

    def progress(self) -> dict[str, Any] | None:
        """How far the attempt has got, if it has started."""
        if self.attempt is None or self.stepper is None:
            return self._progress
        return {**self.stepper.state_dict(), "checksum": fingerprint(self.attempt)}

    @property
    def steps(self) -> int:
        """Optimiser steps of this attempt so far."""
        return (
            self.stepper.descent.steps if self.stepper else self._progress["steps"] if self._progress else 0
        )

    @property
    def logged_step(self) -> int:
        """Where the last step lies on the logs' axis."""
        return self.first_step + logs.axis_steps(self.steps)

    @property
    def curves_are_due(self) -> bool:
        """Whether the loggers get a point after this step. That of the last is the block's own."""
        due = self.logged_step % self._log_interval == 0
        return due and self.outcome is None and bool(self.trainer.loggers)

    @property
    def _log_interval(self) -> int:
        return self.trainer.log_every_n_steps or sys.maxsize  # type: ignore[attr-defined]

    def forward(self, z: Tensor) -> Tensor:
        """This block's values (...) or (..., fields) at the points z (..., d + 1), time last."""
        return self.frame.block_values(self.network, z)

    def setup(self, stage: str) -> None:
        if (precision := self.trainer.precision) not in ("32-true", "64-true"):
            raise InputError(f"precision: residuals are lost in the rounding of {precision}; use 32 or 64")
        if self.trainer.accumulate_grad_batches != 1:
            raise InputError("accumulate_grad_batches: every step takes all of a block's cells")
        self._errors = torch.zeros(2, 2, dtype=torch.float64)

    def configure_optimizers(self) -> Any:
        """Called for each block, and for each stage in it."""
        if self.attempt is None:
            return torch.optim.SGD(self.parameters(), lr=0.0)
        index = self.stepper.descent.stage if self.stepper else (self._progress or {}).get("place", [0])[0]
        stage = self.attempt.stages[index]
        optimizer = stage.optimizer(self.attempt.network)
        if stage.scheduler is None:
            return optimizer
        schedule = {"scheduler": stage.scheduler(optimizer), "interval": "step", "monitor": logs.LOSS_TAG}
        return {"optimizer": optimizer, "lr_scheduler": schedule}

    def next_cells(self, first: Cells) -> Cells:
        """The cells of the coming step, for the datamodule: `first`, unless later rounds draw their own."""
        assert self.attempt is not None
        if self.stepper is None:
            overridden = getattr(self.training_step, "__func__", None) is not BlockModule.training_step
            self.stepper = Stepper(self.trainer, self.attempt, first, self._progress, overridden)
            self._progress = None
        return self.stepper.prepare()

    def training_step(self, batch: Cells, batch_idx: int) -> Tensor:
        assert self.stepper is not None, "training needs datamodule=BlockDataModule(...)"
        return self.stepper.loss(batch)

    def backward(self, loss: Tensor, *args: Any, **kwargs: Any) -> None:
        assert self.stepper is not None
        self.stepper.backward(loss)

    def optimizer_step(
        self,
        epoch: int,
        batch_idx: int,
        optimizer: Optimizer | LightningOptimizer,
        optimizer_closure: Callable[[], Any] | None = None,
    ) -> None:
        stepper, trainer = self.stepper, self.trainer
        assert stepper is not None and optimizer_closure is not None
        stepper.step(optimizer, optimizer_closure)
        if not self.followed:
            stepper.bundle(-self.logged_step % self._log_interval)
        descent = stepper.descent
        if descent.over:
            self._finish()
        elif self.curves_are_due:
            terms = logs.loss_scalars(stepper.objective.terms())
            logs.log_at(trainer, {logs.LOSS_TAG: descent.loss} | terms, self.logged_step)
        if self.followed or trainer.lr_scheduler_configs:
            loss = self.outcome.loss if self.outcome else descent.loss
            logs.log_exactly(self, {logs.LOSS_TAG: loss}, logger=False)
            if trainer.progress_bar_callback:
                logs.log_exactly(self, {"loss": loss}, logger=False, prog_bar=True)
        if self.followed and trainer.loggers:
            logs.place(self, self.logged_step)

    def stop_early(self) -> None:
        """End the attempt now, with its best iterate."""
        if self.stepper is not None and self.outcome is None:
            self.stepper.descent.reason = Reason.EARLY
            self._finish()

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["progress"] = self.progress()
        if isinstance(self.network, Network):
            with contextlib.suppress(TypeError):  # of a class that only its own attempt can load
                checkpoint["block"] = {"network": pack(self.network), **self.frame.pack()}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.stepper, self.outcome, self._progress = None, None, checkpoint["progress"]
        if self.attempt is None and "block" in checkpoint:
            block = move_data_to_device(checkpoint["block"], torch.device("cpu"))
            self.network, self.frame = unpack(block["network"]), Frame.unpack(block)

    def on_train_start(self) -> None:
        if self.stepper is not None and self.outcome is None:  # a second `fit`, with a new optimiser
            self._progress, self.stepper = self.progress(), None

    def on_train_epoch_end(self) -> None:
        if self.outcome is not None and self.frame.solution is None:  # or else the orchestrator does this
            self.trainer.should_stop = True
            logs.log_exactly(self, logs.loss_scalars(self.outcome.terms))
            logs.place(self, self.logged_step)

    def on_train_end(self) -> None:
        stoppers = self.trainer.early_stopping_callbacks
        if any(stopper.stopping_reason != EarlyStoppingReason.NOT_STOPPED for stopper in stoppers):
            self.stop_early()

    def validation_step(self, batch: Cells, batch_idx: int) -> None:
        """Logs the loss on other cells than those of training as `val/loss`, beside its terms."""
        if (attempt := self.attempt) is None:
            raise InputError(
                "validate: the residual needs an attempt, as in load_from_checkpoint(..., attempt=...)"
            )
        if self.trainer.sanity_checking:
            return
        with torch.inference_mode(False), torch.no_grad():
            if attempt.redraw:
                place = (self.progress() or {}).get("place", (0, 0))
                batch = batch.of(attempt.redraw(attempt.network, place[0], place[1], True))
            terms = Objective(attempt, batch, process_group(self.trainer)).terms()
        logs.log_exactly(self, logs.loss_scalars(terms, "val", "loss"))
        if self.trainer.state.fn == "fit":
            logs.place(self, self.logged_step)

    def test_step(self, batch: Any, batch_idx: int) -> None:
        """The batch is a reference to call, or points (N, d + 1) and the true values there."""
        if not callable(batch):
            self._errors += error_sums(self.predict_step(batch), batch[1])
            return
        for z, volume in self.frame.samples():
            self._errors += volume * error_sums(self.predict_step(z), torch.as_tensor(batch(*z.unbind(-1))))

    def on_test_epoch_end(self) -> None:
        error, size = process_group(self.trainer).sum(self._errors).T
        l1, squared = (error / size).tolist()
        logs.log_exactly(self, {"test/l1": l1, "test/l2": squared**0.5})

    def predict_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> Tensor:
        """Values (N,) or (N, fields) at cells' centroids, or at points (N, d + 1), alone or in a tuple."""
        if isinstance(batch, Cells):
            batch = self.frame.from_unit(batch.centroids())
        z = batch if isinstance(batch, Tensor) else batch[0]
        return self.frame.values(self.network, z.to(self.device))

    def _finish(self) -> None:
        assert self.stepper is not None
        self.outcome = self.stepper.outcome()
        logs.log_at(self.trainer, {logs.LOSS_TAG: self.outcome.loss}, self.logged_step)
        if self.frame.solution is None:
            self.trainer.should_stop = True
