"""Ctrl-C and SIGTERM end a run between two steps, on all its processes at once."""

import signal
import threading
from types import FrameType
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer

from lsnn_lightning.training.launch import process_group

SIGNALS = (signal.SIGINT, signal.SIGTERM)


class Interruption(Callback):
    """Stops the Trainer after the step in which any process got a signal, and keeps that in `signal`.

    It stands in for Lightning's handlers, which exit with status 0 or 1 and, with several processes, send a
    message from inside the handler that can land in the middle of another one. A second Ctrl-C does not wait.
    """

    def __init__(self) -> None:
        self.signal: signal.Signals | None = None
        self._received: set[int] = set()

    def pending(self) -> "signal.Signals | None":
        """The signal that has come, even since the last step. Long work asks this, and gives up."""
        return self.signal or next((number for number in SIGNALS if number in self._received), None)

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        # Lightning has just set its handlers, and puts back the caller's when it ends.
        if threading.current_thread() is threading.main_thread():
            for number in SIGNALS:
                if signal.getsignal(number) != signal.SIG_IGN:
                    signal.signal(number, self._receive)

    def on_block_progress(self, trainer: Trainer) -> None:
        trainer.should_stop |= bool(self._received)

    def on_train_batch_end(self, trainer: Trainer, *_: Any, **__: Any) -> None:
        own = torch.tensor([int(number in self._received) for number in SIGNALS])
        counts = process_group(trainer).sum(own)
        for number, count in zip(SIGNALS, counts.tolist(), strict=True):
            if count:
                self.signal, trainer.should_stop = number, True

    def _receive(self, number: int, frame: FrameType | None) -> None:
        if number == signal.SIGINT and number in self._received:
            raise KeyboardInterrupt
        self._received.add(number)
