"""Where a run takes place: its accelerator and its processes, from the user's options and the launcher's."""

import os
from collections.abc import Mapping
from typing import Any

from lightning.pytorch import Trainer
from lightning.pytorch.accelerators import CUDAAccelerator
from lightning.pytorch.plugins.environments import (
    ClusterEnvironment,
    LightningEnvironment,
    TorchElasticEnvironment,
)
from lightning.pytorch.strategies import DDPStrategy, SingleDeviceStrategy

from lsnn_lightning.errors import InputError
from lsnn_lightning.launches import launched
from lsnn_lightning.training.slurm import SrunEnvironment, check_spread, under_slurm


def placement(given: Mapping[str, Any], plugins: list[Any]) -> dict[str, Any]:
    """The Trainer's `accelerator`, `strategy` and `plugins`, for options that have their defaults.

    A launcher's processes share one run. With one device on one node, each has a run of its own instead.
    """
    accelerator, strategy, ranks = given["accelerator"], given.get("strategy", "auto"), launched()
    if accelerator == "auto" and not getattr(strategy, "accelerator", None):
        # Lightning would take Apple's GPU, which has no float64.
        accelerator = "cuda" if CUDAAccelerator.is_available() else "cpu"
    environment: ClusterEnvironment | None = LightningEnvironment()
    if ranks and _is_one(given["devices"]) and given["num_nodes"] == 1:
        if isinstance(strategy, DDPStrategy) or str(strategy).startswith("ddp"):
            strategy = "auto"  # even a group of one would meet at the launcher's port
    elif TorchElasticEnvironment.detect() or not under_slurm():
        environment = None
    elif ranks:  # or else srun did not start this command, which then starts its own others
        check_spread()
        _check_gpus_seen(accelerator, ranks[0])
        environment = SrunEnvironment()
    if environment and not any(isinstance(plugin, ClusterEnvironment) for plugin in plugins):
        plugins = [*plugins, environment]
    return {"accelerator": accelerator, "strategy": strategy, "plugins": plugins}


def check_placement(trainer: Trainer, given: Mapping[str, Any]) -> None:
    """Refuse what Lightning has made of these options, if a run cannot take place there."""
    strategy, placed = trainer.strategy, (trainer.num_devices, trainer.num_nodes)
    scripted = isinstance(strategy, DDPStrategy) and strategy._start_method == "popen"
    if not (scripted or isinstance(strategy, SingleDeviceStrategy)):
        raise InputError("trainer.strategy: several devices need `ddp`, started from a command or a script")
    alone = placed == (1, 1) and _is_one(given["devices"])
    if (ranks := launched()) and ranks != placed and not alone:
        raise InputError(
            f"trainer.devices: the launcher started {ranks[0]} process(es) on each of {ranks[1]} node(s), "
            f"not {placed[0]} on {placed[1]}. Leave out devices and num_nodes for one run that they share, "
            "or give `devices: 1` and `num_nodes: 1` for a run each."
        )
    if strategy.root_device.type == "mps":
        raise InputError("trainer.accelerator: Apple's GPUs have no float64, which meshes need; use cpu")
    if isinstance(getattr(strategy, "cluster_environment", None), LightningEnvironment):
        most = max(8, 2 * (os.cpu_count() or 1))
        if strategy.root_device.type == "cpu" and trainer.num_devices > most:
            raise InputError(f"trainer.devices: at most {most} CPU processes can be started on this machine")
        if trainer.num_nodes > 1 and "MASTER_ADDR" not in os.environ:
            raise InputError("trainer.num_nodes: several nodes need a launcher, such as torchrun or srun")


def _is_one(devices: object) -> bool:
    """Whether they are stated as one: by their count, or as a list of one GPU."""
    return len(devices) == 1 if isinstance(devices, list | tuple) else str(devices) == "1"


def _check_gpus_seen(accelerator: object, tasks: int) -> None:
    """Lightning takes a task's GPU by its rank on the node, and NCCL may fail if it cannot see the others."""
    on_gpus = accelerator in ("cuda", "gpu") or isinstance(accelerator, CUDAAccelerator)
    if on_gpus and 0 < (seen := CUDAAccelerator.auto_device_count()) < tasks:
        raise InputError(
            f"trainer.devices: this task sees {seen} GPU(s), but must see those of all {tasks} tasks on its "
            f"node. Give SLURM --ntasks-per-node={tasks} --gpus-per-node={tasks} in place of "
            "--gpus-per-task, or add --gpu-bind=none to srun."
        )
