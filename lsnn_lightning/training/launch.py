"""How the processes of a run were started, and that none of them outlives its launcher."""

import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from lightning.pytorch import Trainer
from lightning.pytorch.plugins.environments import (
    ClusterEnvironment,
    LightningEnvironment,
    TorchElasticEnvironment,
)

from lsnn_lightning.processes import ProcessGroup
from lsnn_lightning.training.slurm import SrunEnvironment, srun_tasks

PARENT_VARIABLE = "LSNN_PARENT_PID"
WATCH_SECONDS = 0.2
LOOPBACK = {"linux": "lo", "darwin": "lo0"}


def launched() -> tuple[int, int] | None:
    """The processes on each node and the nodes, if torchrun or srun has started several."""
    environment = os.environ
    if TorchElasticEnvironment.detect():
        world = int(environment["WORLD_SIZE"])
        nodes = world // int(environment.get("LOCAL_WORLD_SIZE", world))
    elif tasks := srun_tasks():
        world, nodes = tasks
    else:
        return None
    return (world // nodes, nodes) if world > 1 else None


def slurm_environment() -> ClusterEnvironment | None:
    """Under SLURM, in place of Lightning's guess. A command that srun did not start starts its own others."""
    if "SLURM_NTASKS" not in os.environ or TorchElasticEnvironment.detect():
        return None
    return SrunEnvironment() if launched() else LightningEnvironment()


def process_group(trainer: Trainer) -> ProcessGroup:
    """This process's place among those of the Trainer."""
    return ProcessGroup(trainer.global_rank, trainer.world_size, trainer.strategy.root_device)


def stay_on_loopback(trainer: Trainer) -> None:
    """Keep the CPU processes of one machine off the network, where Gloo would go by the host's name."""
    if trainer.world_size > 1 and trainer.num_nodes == 1 and sys.platform in LOOPBACK:
        os.environ.setdefault("GLOO_SOCKET_IFNAME", LOOPBACK[sys.platform])


@contextmanager
def tied_to_launcher(trainer: Trainer) -> Iterator[None]:
    """End this process as soon as torchrun, or the first process that started it, is killed.

    It would otherwise wait half an hour for the others, or live on and keep a resumed run out of the folder.
    """
    done = threading.Event()
    elastic = TorchElasticEnvironment.detect()
    launcher = os.getppid() if elastic else int(os.environ.get(PARENT_VARIABLE, 0))

    def watch(is_alive: Callable[[], bool]) -> None:
        while not done.wait(WATCH_SECONDS):
            if not is_alive():
                os._exit(1)

    if launcher and (trainer.local_rank > 0 or elastic):
        threading.Thread(target=watch, args=(_pulse(launcher),), daemon=True).start()
    elif trainer.world_size > 1:
        os.environ[PARENT_VARIABLE] = str(os.getpid())
    try:
        yield
    finally:
        done.set()
        os.environ.pop(PARENT_VARIABLE, None)


def _pulse(pid: int) -> Callable[[], bool]:
    """Tells whether a process still runs. It need not be the parent: a Windows venv puts its own between."""
    if sys.platform == "win32":  # where a parent's number never changes, and signal 0 is Ctrl-C
        import _winapi

        try:
            handle = _winapi.OpenProcess(_winapi.SYNCHRONIZE, False, pid)
        except OSError:
            return lambda: False
        return lambda: _winapi.WaitForSingleObject(handle, 0) == _winapi.WAIT_TIMEOUT
    if os.getppid() == pid:
        return lambda: os.getppid() == pid

    def is_alive() -> bool:
        try:
            os.kill(pid, 0)
            stat = Path(f"/proc/{pid}/stat")  # a killed process keeps its number until it is waited for
            return not (stat.exists() and stat.read_bytes().rpartition(b")")[2].split()[0] == b"Z")
        except OSError:
            return False

    return is_alive
