"""One sweep, from the claim of its folder to its summary. Under a launcher, every rank runs all of this."""

import csv
import time
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path

import h5py
import numpy as np

from lsnn_lightning.errors import InputError, brief
from lsnn_lightning.io import layout, storage
from lsnn_lightning.io.terminal import show
from lsnn_lightning.launches import launched, launched_rank
from lsnn_lightning.reporting.progress import Progress, columns_taken
from lsnn_lightning.reporting.wording import upper_limit
from lsnn_lightning.sweeps.job import Job, SolvedSample
from lsnn_lightning.sweeps.store import Store, parameters_of, usable
from lsnn_lightning.sweeps.workers import Task, own_cores, solved

SAVE_SECONDS = 0.5  # of work that a kill may cost, for each rank that takes turns at the file
SAVE_BYTES = 2**25  # of finished samples that wait to be saved
READ_AT_ONCE = 1024  # samples' parameters
LISTED = 10  # failures in the last message


@dataclass(frozen=True)
class Failure:
    """A sample that failed, with an infinite `error`, or that missed its tolerance."""

    index: int
    parameters: dict[str, float]
    error: float
    cause: str

    def __str__(self) -> str:
        values = ", ".join(f"{name} = {value:.6g}" for name, value in self.parameters.items())
        return f"sample {self.index} ({values}): {self.cause}"


@dataclass(frozen=True)
class Sweep:
    """A finished data set at `path`. `errors` has each sample's bound or estimate, as a share of its size."""

    path: Path
    errors: np.ndarray = field(repr=False)
    failures: list[Failure] = field(repr=False)

    def complaint(self) -> list[str]:
        """The lines that tell of the failures, if there are any."""
        if not self.failures:
            return []
        count = f"{len(self.failures):,} of {len(self.errors):,} samples failed or missed the tolerance"
        where = f"They are marked in the data set, and listed in {self.path.with_name(layout.FAILURES_FILE)}:"
        more = [f"and {len(self.failures) - LISTED:,} more"] * (len(self.failures) > LISTED)
        return [f"{count}. {where}", *(f"  {line}" for line in [*self.failures[:LISTED], *more])]


def run(job: Job, folder: Path, resume: bool, workers: int | None, quiet: bool = False) -> tuple[Sweep, bool]:
    """The finished sweep, and whether this process is the one to tell of it."""
    if workers is not None and not (isinstance(workers, int) and workers > 0):
        raise InputError(f"workers: expected a whole number above 0, got {brief(workers)}")
    start, store = time.monotonic(), Store(job, folder)
    rank, ranks = (launched_rank(), int(np.prod(spread))) if (spread := launched()) else (0, 1)
    # A rank cannot know that it is the first, and to go on with the same sweep loses nothing.
    store.claim(resume or ranks > 1)
    finished = store.write({})[: job.design.samples]
    was_whole = store.path == store.whole
    if not finished.all():
        workers = min(workers or own_cores(), int((~finished).sum()))
        if speaks := rank == 0 and not quiet:
            show([*columns_taken(job.problem), _opening(job, folder, finished, workers * ranks)])
        _fill(store, finished, (rank, ranks), workers, Progress(finished.mean(), start) if speaks else None)
    with store.lock:
        with store.opened() as file:
            good, is_last = usable(file), store.path == store.unfinished
            result = Sweep(
                store.whole, file["error"][:], [_failure(file, int(i)) for i in np.flatnonzero(~good)]
            )
            summary = _summary(store, result.errors[good], file["bounded"][:][good], time.monotonic() - start)
            if is_last:
                from lsnn_lightning.sweeps.picture import draw  # Matplotlib need not burden the workers

                _list(result.failures, folder / layout.FAILURES_FILE)
                draw(file, good, folder / layout.SWEEP_PICTURE_FILE, job.problem.clock)
        if is_last:
            store.finish()
        if (tells := is_last or (was_whole and rank == 0)) and not quiet:
            show(summary)
    return result, tells


def _fill(
    store: Store, finished: np.ndarray, place: tuple[int, int], workers: int, bar: Progress | None
) -> None:
    """Solve until every sample is `finished`, by this rank or by others."""
    waiting: dict[int, SolvedSample] = {}
    saved = time.monotonic()
    try:
        with closing(solved(store.job, _tasks(store, finished, *place), workers)) as batches:
            for batch in batches:
                waiting |= batch
                is_full = sum(each.values.nbytes for each in waiting.values()) > SAVE_BYTES
                is_end = len(waiting) >= len(finished) - np.count_nonzero(finished)
                if is_full or is_end or time.monotonic() - saved > SAVE_SECONDS * place[1]:
                    finished[:] = store.write(waiting)[: len(finished)]
                    waiting, saved = {}, time.monotonic()
                    if bar:
                        bar.count(f"{finished.sum():,} of {len(finished):,} samples", finished.mean())
                    if finished.all():
                        break
    finally:
        store.write(waiting)
        if bar:
            bar.close()


def _tasks(store: Store, finished: np.ndarray, rank: int, ranks: int) -> Iterator[Task]:
    """A rank's own share, and then what is left of the others', from the far end.

    So none waits for one that is slow or dead. A sample that is solved twice is the same both times.
    """
    for turn in range(ranks):
        share = np.arange((rank + turn) % ranks, len(finished), ranks)[:: -1 if turn else 1]
        for first in range(0, len(share), READ_AT_ONCE):
            some = share[first : first + READ_AT_ONCE]
            if not len(some := some[~finished[some]]):
                continue
            with store.opened() as file:
                span = slice(some.min(), some.max() + 1)
                drawn = {name: values[span][some - span.start] for name, values in file["parameters"].items()}
            for row, index in enumerate(some.tolist()):
                if not finished[index]:
                    yield index, {name: float(values[row]) for name, values in drawn.items()}


def _failure(file: h5py.File, index: int) -> Failure:
    return Failure(
        index, parameters_of(file, index), float(file["error"][index]), file["cause"][index].decode()
    )


def _list(failures: Sequence[Failure], path: Path) -> None:
    if failures:
        with storage.replacing(path) as partial, partial.open("w", encoding="utf-8", newline="") as file:
            rows = ([each.index, *each.parameters.values(), each.error, each.cause] for each in failures)
            csv.writer(file).writerows([["sample", *failures[0].parameters, "error", "cause"], *rows])


def _opening(job: Job, folder: Path, finished: np.ndarray, workers: int) -> str:
    times, *cells = job.design.grid.values()
    grid = f"{times:,} times and {' x '.join(f'{count:,}' for count in cells)} cells"
    kept = f", {finished.sum():,} of them solved already" if finished.any() else ""
    return (
        f"{len(finished):,} samples on {grid}{kept}; {workers} process{'es' * (workers > 1)}; into {folder}"
    )


def _summary(store: Store, errors: np.ndarray, bounded: np.ndarray, seconds: float) -> list[str]:
    lines = [
        f"{len(errors):,} of {store.job.design.samples:,} samples meet the tolerance, after {seconds:.1f} s"
    ]
    for some, words in ((bounded, "have a bound on their L1 error"), (~bounded, "have an estimate of it")):
        if some.any():
            words = words if bounded.any() else "have an estimate of their L1 error"
            lines.append(f"{some.sum():,} {words}: at most {upper_limit(errors[some].max())} of their size")
    return [*lines, f"Data: {store.whole}", f"Picture: {store.folder / layout.SWEEP_PICTURE_FILE}"]
