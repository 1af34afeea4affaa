"""How the processes of a run were started."""

import os
import sys
import zlib
from pathlib import Path

from lightning.pytorch import Trainer

from lsnn_lightning.launches import launched, launched_rank
from lsnn_lightning.processes import ProcessGroup

LOOPBACK = {"linux": "lo", "darwin": "lo0"}
# What all processes of one launch have in common, and no other launch.
LAUNCH_VARIABLES = ("TORCHELASTIC_RUN_ID", "SLURM_JOB_ID", "SLURM_STEP_ID", "SLURM_RESTART_COUNT")


def one_of_many(trainer: Trainer) -> tuple[int, int] | None:
    """A checksum of the launch and this process's rank in it, if it is one of several and runs alone."""
    if trainer.world_size > 1 or not launched():
        return None
    # torchrun's own name for a launch is `none` unless it is given one, but it makes a new folder for each.
    folder = Path(os.environ.get("TORCHELASTIC_ERROR_FILE", "")).parent.parent
    launch = repr([str(folder), *map(os.environ.get, LAUNCH_VARIABLES)])
    return zlib.crc32(launch.encode()), launched_rank()


def process_group(trainer: Trainer) -> ProcessGroup:
    """This process's place among those of the Trainer."""
    return ProcessGroup(trainer.global_rank, trainer.world_size, trainer.strategy.root_device)


def stay_on_loopback(trainer: Trainer) -> None:
    """Keep the CPU processes of one machine off the network, where Gloo would go by the host's name."""
    if trainer.world_size > 1 and trainer.num_nodes == 1 and sys.platform in LOOPBACK:
        os.environ.setdefault("GLOO_SOCKET_IFNAME", LOOPBACK[sys.platform])
