"""The optimisers and schedulers that the settings name."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from lsnn_lightning.errors import InputError
from lsnn_lightning.imports import constructor
from lsnn_lightning.network.base import Network
from lsnn_lightning.optim.lbfgs import RestartingLBFGS
from lsnn_lightning.optim.levenberg import LevenbergMarquardt
from lsnn_lightning.training.plan import OptimizerStage
from lsnn_lightning.training.settings import TrainingSettings, is_list

OWN_LENGTH = ("lbfgs", "lm")  # they find the length of each step, and have no rate to schedule


def stages_of(
    settings: TrainingSettings, steps: Sequence[int], geodesic: bool = False
) -> list[OptimizerStage]:
    """One stage for each optimiser. A single scheduler serves all that have a rate."""
    stages = []
    for given, count, schedule in zip(
        settings.optimizers, steps, settings.by_stage(settings.scheduler), strict=True
    ):
        if schedule and given in OWN_LENGTH:
            if is_list(settings.scheduler) or all(each in OWN_LENGTH for each in settings.optimizers):
                raise InputError(
                    f"solver.scheduler: {given} has no rate to schedule; use it with adam or a class"
                )
            schedule = None
        scheduler = schedule and constructor("solver.scheduler", schedule, LRScheduler)
        optimizer = partial(_for_network, _optimizer(given, settings.rate, geodesic))
        stages.append(OptimizerStage(optimizer, count, scheduler))
    return stages


def _optimizer(given: Any, rate: float, geodesic: bool) -> Callable[..., Optimizer]:
    if isinstance(given, dict):
        return constructor("solver.optimizer", given, Optimizer)
    if given == "adam":
        return partial(torch.optim.Adam, lr=rate, fused=True)
    return partial(LevenbergMarquardt, geodesic=geodesic) if given == "lm" else RestartingLBFGS


def _for_network(make: Callable[..., Optimizer], network: Network) -> Optimizer:
    return make(network.parameters())
