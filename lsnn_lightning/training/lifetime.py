"""Starts the processes of a run, and sees that none of them outlives the others."""

import os
import subprocess
import sys
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import psutil
from lightning.pytorch import Trainer
from lightning.pytorch.plugins.environments import TorchElasticEnvironment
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
    """If no launcher has. They are then watched by `end_with`, and not by Lightning.

    Lightning would answer the loss of one by killing the first process without a word. It watches the list
    that it has filled, which is therefore emptied, and passes signals on to those in `procs`.
    """
    launcher: Any = trainer.strategy.launcher
    if launcher and not launcher.cluster_environment.creates_processes_externally:
        launcher.launch(lambda: None)
        watched, launcher.procs = launcher.procs, launcher.procs.copy()
        watched.clear()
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

    def watch(pid: int) -> None:
        while not done.wait(WATCH_SECONDS):
            if not _is_alive(pid):
                os._exit(1)

    if launcher and (trainer.local_rank > 0 or elastic):
        threading.Thread(target=watch, args=(launcher,), daemon=True).start()
    elif trainer.world_size > 1:
        os.environ[PARENT_VARIABLE] = str(os.getpid())
    try:
        yield
    finally:
        done.set()
        os.environ.pop(PARENT_VARIABLE, None)


def _is_alive(pid: int) -> bool:
    """It need not be the parent: a Windows venv puts a process of its own between."""
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE  # killed, but not yet waited for
    except psutil.NoSuchProcess:
        return False
