"""Starts the processes of a run, and sees that none of them outlives the others."""

import os
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from lightning.pytorch import Trainer
from lightning.pytorch.plugins.environments import TorchElasticEnvironment
from lightning.pytorch.strategies.launchers import _SubprocessScriptLauncher
from lightning.pytorch.utilities import rank_zero_only

from lsnn_lightning.training.launch import stay_on_loopback

PARENT_VARIABLE = "LSNN_PARENT_PID"
WATCH_SECONDS = 0.2
GRACE_SECONDS = 5.0  # for the first process to notice a loss by itself, as it does at Gloo's next exchange


@contextmanager
def running(trainer: Trainer) -> Iterator[None]:
    """Goes round `Trainer.fit`."""
    stay_on_loopback(trainer)
    # Lightning's loggers go by this rank, which it reads from the launcher even for a process on its own.
    logging: Any = rank_zero_only
    rank, logging.rank = logging.rank, trainer.global_rank
    try:
        with tied_to_launcher(trainer):
            _start_others(trainer)
            yield
    finally:
        logging.rank = rank


def _start_others(trainer: Trainer) -> None:
    """If no launcher has. Left to Lightning, the loss of one would kill the first process without a word."""
    launcher = trainer.strategy.launcher
    if (
        isinstance(launcher, _SubprocessScriptLauncher)
        and not launcher.cluster_environment.creates_processes_externally
    ):
        launcher._call_children_scripts()
        threading.Thread(target=end_with, args=(launcher.procs,), daemon=True).start()


def end_with(others: Sequence[subprocess.Popen[bytes]]) -> None:
    """Exit with 1 once any of the others has failed. NCCL raises no error then, and only waits."""
    while not any(statuses := [process.poll() for process in others]):
        if None not in statuses:
            return
        time.sleep(WATCH_SECONDS)
    time.sleep(GRACE_SECONDS)
    for process in others:
        process.kill()
    rank, status = next((rank, status) for rank, status in enumerate(statuses, 1) if status)
    message = f"process {rank} of the run ended with status {status}. Blocks that were saved are kept."
    print(f"lsnn: error: {message}", file=sys.stderr, flush=True)
    os._exit(1)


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
