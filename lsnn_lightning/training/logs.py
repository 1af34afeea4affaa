"""What training logs. All of it lies on one axis, of optimiser steps over all blocks."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer

from lsnn_lightning.network.tracking import TrainedSlabs
from lsnn_lightning.solution import Solution
from lsnn_lightning.training.record import BlockRecord

LOSS_TAG = "train/loss"
SLABS_LOGGED = 200  # of one block, evenly spaced


def loss_scalars(terms: Mapping[str, float], group: str = "loss", total: str = "total") -> dict[str, float]:
    return {f"{group}/{name}": value for name, value in {total: sum(terms.values()), **terms}.items()}


def block_scalars(record: BlockRecord, solution: Solution) -> dict[str, float]:
    """What the solver says of a block, as far as it is finite."""
    keys = ("cells", "weights", "steps", "attempts", "seconds")
    scalars = {f"work/{key}": getattr(record, key) for key in keys} | loss_scalars(record.terms)
    scalars |= {
        "work/block": record.index + 1,
        "work/t_end": record.span[1],
        "error/estimate": record.estimate,
    }
    if record.bound is not None:
        scalars |= {"bound/relative": record.bound, "bound/absolute": float(solution.bound(record.span[1]))}
    return {tag: value for tag, value in scalars.items() if value is not None and math.isfinite(value)}


def log_exactly(module: LightningModule, scalars: Mapping[str, float], **options: Any) -> None:
    """`self.log`, which would round a Python number to float32."""
    for tag, value in scalars.items():
        module.log(tag, torch.tensor(value, dtype=torch.float64), batch_size=1, **options)


def log_at(trainer: Trainer, scalars: Mapping[str, float], step: int) -> None:
    """To the loggers alone. Unlike `self.log` this is cheap, and no callback that monitors a tag sees it."""
    for logger in trainer.loggers if scalars else ():
        logger.log_metrics(dict(scalars), step)


def log_descents(trainer: Trainer, network: torch.nn.Module, start: int) -> None:
    """If it was trained in slabs, their steps and losses. Its block begins at the step `start`."""
    if not isinstance(network, TrainedSlabs):
        return
    ends, count = network.descents[:, 0].cumsum(0), len(network.descents)
    for slab in torch.linspace(0, count - 1, min(count, SLABS_LOGGED)).round().long().tolist():
        steps, before, after = network.descents[slab].tolist()
        scalars = {"train/slab_steps": steps, "train/first_loss": before, LOSS_TAG: after}
        log_at(trainer, scalars, start + int(ends[slab]))


def place(module: LightningModule, step: int) -> None:
    """Put what `self.log` is given meanwhile at a step. Lightning reads the tag `step` so."""
    log_exactly(module, {"step": step}, reduce_fx="max")


def axis_steps(steps: int) -> int:
    """A block that takes no optimiser step counts as one, so that it has a place of its own."""
    return max(steps, 1)
