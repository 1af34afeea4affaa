"""The callback that shows a calibration as it goes: on the terminal, in TensorBoard and to the loggers."""

import shutil
import sys
import time
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from tqdm import tqdm

from lsnn_lightning.calibration.module import CalibrationModule
from lsnn_lightning.io.terminal import show, shown
from lsnn_lightning.reporting.progress import BAR, LINE_SECONDS, columns_taken, terminal_width

SHOWN = 4  # unknowns in a line of progress
MISFIT = "misfit"  # the tag of its curves
MOST_CURVES = 50  # unknowns that get a curve


class CalibrationMonitor(Callback):
    """Each search has a curve of its misfit and of each unknown, against its own steps.

    They are written from the module's history, so a resumed calibration's curves are whole.
    """

    def __init__(self, module: CalibrationModule, events: Path | None, verbose: bool) -> None:
        self.module, self.events, self.verbose = module, events, verbose
        self._writer: Any = None
        self._bar: tqdm | None = None
        self._counts: dict[int, int] = {}  # of the steps logged, by search
        self._start = self._shown_at = time.monotonic()

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self.events:
            from torch.utils.tensorboard import SummaryWriter  # slow to import

            shutil.rmtree(self.events, ignore_errors=True)
            self._writer = SummaryWriter(str(self.events), max_queue=1000, flush_secs=5)
        if self.verbose:
            study = self.module.study
            data = [
                f"calibrate.data[{i}]: {each.columns}" for i, each in enumerate(study.data) if each.columns
            ]
            show([*columns_taken(study.problem), *data])
        if self.verbose and (width := terminal_width()):
            self._bar = tqdm(
                total=1.0, bar_format=BAR, file=sys.stdout, ncols=width - 1, nrows=20, leave=False
            )
        for entry in self.module.history:
            self._log([], *entry)

    def on_train_batch_end(self, trainer: Trainer, *_: Any, **__: Any) -> None:
        for entry in self.module.history[sum(self._counts.values()) :]:
            self._log(trainer.loggers, *entry)
            if self.verbose:
                self._show(*entry)

    def teardown(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        for each in (self._writer, self._bar):
            if each is not None:
                each.close()

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        self.teardown(trainer, pl_module, "fit")

    def _name(self, index: int) -> str:
        return "final" if self.module.searches[index].final else f"start {index + 1}"

    def _values(self, position: list[float]) -> list[tuple[str, float]]:
        unknowns = self.module.study.unknowns
        values = unknowns.values(torch.tensor(position, dtype=torch.float64))
        return list(zip(unknowns.labels, values.tolist(), strict=True))

    def _log(self, loggers: list[Any], index: int, misfit: float, position: list[float]) -> None:
        step = self._counts[index] = self._counts.get(index, 0) + 1
        if self.module.searches[index].failure or not (self._writer or loggers):
            return
        curves = dict(self._values(position)[:MOST_CURVES])
        if MISFIT in curves:
            curves[f"{MISFIT}-unknown"] = curves[MISFIT]  # no parameter's name has a hyphen
        curves[MISFIT] = misfit
        scalars = {f"{label}/{self._name(index).replace(' ', '_')}": value for label, value in curves.items()}
        for tag, value in scalars.items() if self._writer else ():
            self._writer.add_scalar(tag, value, step)
        for logger in loggers:
            logger.log_metrics(scalars, step)

    def _show(self, index: int, misfit: float, position: list[float]) -> None:
        module, now = self.module, time.monotonic()
        search, values = module.searches[index], self._values(position)
        listed = "".join(f", {label} {value:.5g}" for label, value in values[:SHOWN])
        state = f"misfit/sigma {misfit:.3g}{listed}{', ...' * (len(values) > SHOWN)}"
        state = f"cannot be solved: {search.failure}" if search.failure else state
        clock = tqdm.format_interval(now - self._start)
        line = shown(f"{clock} {self._name(index)}, step {self._counts[index]}: {state}")
        done = sum(each.done for each in module.searches) / (
            sum(not each.final for each in module.searches) + 1
        )
        if self._bar is not None:
            self._bar.n = done
            self._bar.set_description_str(line)
        if search.done or (self._bar is None and now - self._shown_at >= LINE_SECONDS):
            self._shown_at = now
            tqdm.write(line, file=sys.stdout)
            sys.stdout.flush()
