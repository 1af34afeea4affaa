"""The processes that solve a sweep's samples. Each has one thread, so that their number changes no value."""

import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Generator, Iterable, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from itertools import islice

import psutil
import torch

from lsnn_lightning.launches import launched
from lsnn_lightning.sweeps.job import Job, SolvedSample

AHEAD = 4  # samples for each worker, which keep it busy while others are written
WAKE_SECONDS = 0.5
DIED = "the process that solved it was killed twice, as happens when memory runs out"

Task = tuple[int, Mapping[str, float]]  # a sample's index and parameters
_job: Job  # of this worker


def own_cores() -> int:
    """Those that this process may use, and no more than its share among the ranks of its node."""
    process, cores = psutil.Process(), os.cpu_count() or 1
    allowed = len(process.cpu_affinity()) if hasattr(process, "cpu_affinity") else cores
    return max(1, min(allowed, cores // (launched() or (1, 1))[0]))


def solved(job: Job, tasks: Iterable[Task], workers: int) -> Generator[dict[int, SolvedSample], None, None]:
    """The samples by index as they are finished, and none at intervals while they take long.

    A worker that dies takes its pool along. The samples then under way are each solved again alone.
    """
    tasks = iter(tasks)
    while lost := (yield from _until_broken(job, tasks, workers)):
        for task in lost:
            if (yield from _until_broken(job, iter([task]), 1)):
                yield {task[0]: job.failed(DIED)}


def _until_broken(
    job: Job, tasks: Iterator[Task], workers: int
) -> Generator[dict[int, SolvedSample], None, list[Task]]:
    """Returns the tasks that a broken pool has lost."""
    # A fork starts at once, shares the libraries' memory, and needs no problem to be pickled.
    context = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
    pool = ProcessPoolExecutor(workers, context, _begin, (job,))
    taken: dict[int, Task] = {}
    futures: dict[Future[SolvedSample], int] = {}
    try:
        while True:
            for task in islice(tasks, AHEAD * workers - len(futures)):
                taken[task[0]] = task
                futures[pool.submit(_solve, task[1])] = task[0]
            if not futures:
                return []
            finished, _ = wait(futures, WAKE_SECONDS, FIRST_COMPLETED)
            samples = {futures.pop(future): future.result() for future in finished}
            taken = {index: task for index, task in taken.items() if index not in samples}
            yield samples
    except BrokenProcessPool:
        return list(taken.values())
    finally:
        pool.shutdown(wait=not futures, cancel_futures=True)


def _begin(job: Job) -> None:
    global _job
    _job = job
    torch.set_num_threads(1)
    signal.set_wakeup_fd(-1)  # a fork would pass its own signals on to the parent
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_DFL)
    threading.Thread(target=_end_with_parent, daemon=True).start()


def _end_with_parent() -> None:
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)


def _solve(parameters: Mapping[str, float]) -> SolvedSample:
    return _job.sample(parameters)
