"""A sweep's folder and its HDF5 file.

All data sets are laid out when the file is made. Later writes only fill them in, so a kill cannot damage its
structure. A sample's `error` is NaN until its values are on the disk. The file is named when it is whole.

Processes share a sweep through this file alone. Each opens it for a moment, under the folder's lock.
"""

import json
import math
import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from filelock import FileLock

from lsnn_lightning.errors import InputError, printable
from lsnn_lightning.functions.function import digest
from lsnn_lightning.io import layout, storage
from lsnn_lightning.runs.guards import check_no_way_out
from lsnn_lightning.runs.spec import as_yaml
from lsnn_lightning.sweeps.job import Job, SolvedSample

FORMAT = 1
# One entry for each sample. `error` is written last.
NOTES = {
    "bounded": np.dtype(bool),
    "solver": h5py.string_dtype(length=16),
    "cause": h5py.string_dtype(length=400),
}
ROWS = 2**14  # of the notes, read at once
SPARE = 2**22  # bytes beside the data sets: the config, the picture and HDF5's own


def value_sets(fields: Sequence[str]) -> list[str]:
    """The data sets of the values, as PDEBench names them."""
    return list(fields) if len(fields) > 1 else ["tensor"]


def usable(file: h5py.File) -> np.ndarray:
    """Which samples are finished and have met their tolerance."""
    causes = file["cause"]
    unmarked = [causes[first : first + ROWS] == b"" for first in range(0, len(causes), ROWS)]
    return np.concatenate(unmarked) & np.isfinite(file["error"][:])


def parameters_of(file: h5py.File, index: int) -> dict[str, float]:
    return {name: float(values[index]) for name, values in file["parameters"].items()}


def check_room(job: Job, folder: Path) -> None:
    """Refuse a new sweep for which the file has no names or the disk no space."""
    if taken := {*NOTES, "error", "parameters"}.intersection(value_sets(job.problem.fields)):
        raise InputError(f"problem.fields: a sweep's file has another use for the name {min(taken)}")
    notes = 8 * (1 + len(job.design.parameters)) + sum(each.itemsize for each in NOTES.values())
    needed = job.design.samples * (4 * math.prod(job.shape) + notes) + SPARE
    free = shutil.disk_usage(next(filter(Path.exists, [folder, *folder.absolute().parents]))).free
    if needed > free:
        raise InputError(
            f"sweep.samples: the data set needs {needed / 1e9:,.1f} GB of disk, and {folder} has "
            f"{free / 1e9:,.1f} GB free. Ask for fewer samples or a coarser grid, or choose another --out."
        )


class Store:
    def __init__(self, job: Job, folder: Path) -> None:
        self.job, self.folder = job, folder
        self.whole, self.unfinished = folder / layout.SWEEP_FILE, folder / layout.OPEN_SWEEP_FILE
        self.lock = FileLock(folder / layout.SWEEP_LOCK_FILE)

    @property
    def path(self) -> Path:
        """While a finished sweep is being extended, both files are there."""
        return self.whole if self.whole.exists() and not self.unfinished.exists() else self.unfinished

    @contextmanager
    def opened(self, mode: str = "r") -> Iterator[h5py.File]:
        # HDF5's own lock would turn away those who wait, and many clusters' file systems have none.
        with self.lock, h5py.File(self.path, mode, locking=False) as file:
            yield file

    def claim(self, resume: bool) -> None:
        """Make the file, or see that the one there is of the same sweep. Nothing is overwritten."""
        if not self.path.exists():
            if any(self.folder.glob("[!.]*")) and not self.path.exists():  # another rank may have begun
                raise InputError(f"out: {self.folder} is not empty and holds no sweep; choose a new folder")
            check_room(self.job, self.folder)
        self.folder.mkdir(parents=True, exist_ok=True)
        check_no_way_out(self.folder, (layout.SWEEP_FILE, layout.OPEN_SWEEP_FILE, layout.INPUTS_FOLDER))
        section, inputs = self.job.problem.portable()
        config = self.job.config(section)
        identity = {"config": config, "problem": self.job.problem.identity()}
        identity["inputs"] = {name: digest(content) for name, content in inputs.items()}
        with self.lock:
            if self.path.exists() and not resume:
                raise InputError(f"out: {self.folder} holds a sweep; add --resume, or choose a new folder")
            if (self._held(identity) if self.path.exists() else 0) < self.job.design.samples:
                self._make({"format": FORMAT, "config": as_yaml(config), "identity": json.dumps(identity)})
            if self.unfinished.exists():
                for name, content in (inputs | {layout.CONFIG_FILE: as_yaml(config).encode()}).items():
                    storage.write_atomically(self.folder / name, content)

    def _held(self, identity: Mapping[str, Any]) -> int:
        """How many samples the file has room for, if they are the first of this sweep."""
        sweep, advice = f"the sweep in {self.folder}", "Put it back, or choose a new folder."
        try:
            with self.opened() as file:
                storage.check_format(self.path, file.attrs["format"], FORMAT)
                before, count = json.loads(file.attrs["identity"]), len(file["error"])
        except (OSError, KeyError) as error:
            raise InputError(f"resume: {self.path} is damaged, or was not made by a sweep") from error
        if count > self.job.design.samples:
            raise InputError(f"sweep.samples: {sweep} has {count:,}, and can only be extended. {advice}")
        was, now = _by_key(before), _by_key(json.loads(json.dumps(identity)))
        changed = [key for key in {**now, **was} if now.get(key) != was.get(key) and key != "sweep.samples"]
        if key := self.job.problem.changed_key(before["problem"]) or next(iter(changed), None):
            raise InputError(f"{key}: differs from {sweep}. {advice}")
        return count

    def _make(self, attributes: Mapping[str, Any]) -> None:
        job, count, names = self.job, self.job.design.samples, value_sets(self.job.problem.fields)
        check_room(job, self.folder)
        with storage.replacing(self.unfinished, sync=True) as partial, h5py.File(partial, "w") as file:
            file.attrs.update({**attributes, "fields": list(job.problem.fields)})
            file["t-coordinate"] = job.times
            for axis, edges in job.edges.items():
                file[f"{axis}-coordinate"] = (edges[1:] + edges[:-1]) / 2
            for name in job.design.parameters:
                file.create_dataset(f"parameters/{name}", (count,), float)
            for some, values in job.design.draws(job.seed):
                for name in values:
                    file["parameters"][name][some] = values[name]
            file["error"] = np.full(count, np.nan)
            # A first write gives a data set its place in the file.
            for name, dtype in NOTES.items():
                file.create_dataset(name, (count,), dtype)[-1] = np.zeros((), dtype)
            for name in names:
                file.create_dataset(name, (count, *job.shape[:-1]), np.float32)[-1] = 0
            if self.path.exists():
                with self.opened() as earlier:
                    for name in (*names, *NOTES, "error"):
                        for index, row in enumerate(earlier[name]):
                            file[name][index] = row
                    for name, drawn in earlier["parameters"].items():  # another SciPy may draw others
                        file["parameters"][name][: len(drawn)] = drawn[:]

    def write(self, samples: Mapping[int, SolvedSample]) -> np.ndarray:
        """Save those of the samples that no other process has. Returns which ones are finished now."""
        with self.lock:
            with self.opened() as file:
                finished = ~np.isnan(file["error"][:])
            if new := {index: samples[index] for index in sorted(samples) if not finished[index]}:
                self._write(new)
                finished[list(new)] = True
        return finished

    def _write(self, samples: Mapping[int, SolvedSample]) -> None:
        with self.opened("r+") as file:
            for column, name in enumerate(value_sets(self.job.problem.fields)):
                values = file[name]
                for index, sample in samples.items():
                    values[index] = sample.values[..., column]
            for name, dtype in NOTES.items():
                notes = [_fitted(getattr(sample, name), dtype.itemsize) for sample in samples.values()]
                file[name][list(samples)] = np.array(notes, dtype)
            file.flush()
            storage.wait_for_disk(self.path)
            file["error"][list(samples)] = [sample.error for sample in samples.values()]

    def finish(self) -> None:
        storage.wait_for_disk(self.unfinished)
        self.unfinished.replace(self.whole)


def _fitted(note: str | bool, size: int) -> bytes | bool:
    """Text is cut between two characters."""
    return printable(note).encode()[:size].decode(errors="ignore").encode() if isinstance(note, str) else note


def _by_key(identity: Mapping[str, Any]) -> dict[str, Any]:
    """The config's keys and its tables. The problem's fingerprints alone miss what a factor of 0 hides."""
    sections = dict(identity["config"])
    keys = {"seed_everything": sections.pop("seed_everything"), **identity["inputs"]}
    return keys | {
        f"{name}.{key}": value for name, section in sections.items() for key, value in section.items()
    }
