"""The run's own TensorBoard logger, on the one axis of optimiser steps."""

import textwrap
from collections.abc import Callable, Container, Iterator, Mapping
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any

import numpy as np
from lightning.fabric.loggers.logger import _DummyExperiment
from lightning.pytorch.loggers import TensorBoardLogger

from lsnn_lightning.errors import printable
from lsnn_lightning.io.layout import EVENTS_FOLDER
from lsnn_lightning.reporting.scalars import REPORTED_GROUPS, RUN_TAGS


class Board(TensorBoardLogger):
    """Writes nothing until it is opened, which only the first process does, once the run is sure to start.

    Of earlier events it keeps the curves up to the step at which the run resumes: what a stopped run wrote
    later is about to be done again. Curves then never double back.

    The events are written anew for that. TensorBoard's `purge_step` only hides all from one step on, and
    could not replace the errors of earlier blocks, which a resumed run measures again.
    """

    def __init__(self, folder: Path | None) -> None:
        super().__init__(folder or "", name=EVENTS_FOLDER, version="", default_hp_metric=False)
        self.guard: Callable[[], AbstractContextManager[Any]] = nullcontext  # round every write
        self._clock: dict[int | None, float] = {}
        self._restored: set[tuple[int | None, str]] = set()
        self._now: Callable[[], int] = lambda: 0

    @property
    def log_dir(self) -> str:
        return self.root_dir

    @property
    def experiment(self) -> Any:
        return self._experiment or _DummyExperiment()

    def open(self, now: Callable[[], int], afresh: Container[int], settings: Mapping[str, Any]) -> None:
        """`now` gives the step that the run has reached, and the blocks at `afresh` are logged again."""
        from torch.utils.tensorboard import SummaryWriter  # slow to import
        from torch.utils.tensorboard.summary import hparams

        earlier = sorted(Path(self.log_dir).glob("events.out.tfevents.*"))
        self._now, step = now, now()
        curves = {
            (at, tag): point
            for path in earlier
            for at, tag, *point in _curves(path)
            if at <= step
            and not (tag.startswith("run/") or (at in afresh and tag.startswith(REPORTED_GROUPS)))
        }
        self._restored = {key for key in curves if key[1].startswith(REPORTED_GROUPS)}
        writer: Any = SummaryWriter(self.log_dir, max_queue=1000, flush_secs=5)
        self._experiment = writer
        for summary in hparams(dict(_flatten(settings)), dict.fromkeys(RUN_TAGS, 0.0)):
            writer.file_writer.add_summary(summary)  # add_hparams would log a false first point
        for (at, tag), (value, wall) in sorted(curves.items()):
            writer.add_scalar(tag, value, at, wall)
            self._clock[at] = wall  # restored blocks keep their time of day
        writer.flush()
        for path in earlier:
            path.unlink()

    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        with self.guard():
            for tag, value in metrics.items():
                # Lightning adds its epoch to every entry. It would start again in a resumed run.
                if tag != "epoch" and (step, tag) not in self._restored:
                    # So would the steps by which its own callbacks log.
                    at = step if tag.startswith((*REPORTED_GROUPS, "train/", "val/")) else self._now()
                    self.experiment.add_scalar(tag, value, at, self._clock.get(at))

    def table(self, tag: str, text: str, step: int) -> None:
        self.experiment.add_text(tag, textwrap.indent(text, "    "), step)  # Markdown's mark for fixed width

    def picture(self, tag: str, pixels: np.ndarray, step: int) -> None:
        self.experiment.add_image(tag, pixels[..., :3], step, dataformats="HWC")

    def save(self) -> None:
        """Lightning asks after every entry. The writer's own thread saves every few seconds."""

    def finalize(self, status: str) -> None:
        with self.guard():
            writer, self._experiment = self._experiment, None
            if writer:
                writer.close()


def _curves(path: Path) -> Iterator[tuple[int, str, float, float]]:
    from tensorboard.backend.event_processing.event_file_loader import RawEventFileLoader
    from tensorboard.compat.proto.event_pb2 import Event

    for record in RawEventFileLoader(str(path)).Load():  # stops at a record that a kill cut short
        event = Event.FromString(record)
        for value in event.summary.value:
            if value.HasField("simple_value"):
                yield event.step, value.tag, value.simple_value, event.wall_time


def _flatten(settings: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in settings.items():
        if isinstance(value, Mapping):
            yield from _flatten(value, f"{prefix}{key}.")
        elif value is not None:
            yield f"{prefix}{key}", value if isinstance(value, bool | int | float) else printable(value)[:200]
