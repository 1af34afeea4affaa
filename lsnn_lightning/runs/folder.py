"""The folder of one run. Nothing in it names its own path, so it can be moved."""

import json
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import count, takewhile
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

import lsnn_lightning.training.methods  # noqa: F401  (makes every solver's networks loadable)
from lsnn_lightning.errors import InputError
from lsnn_lightning.io import layout, storage
from lsnn_lightning.io.storage import DamagedFileError
from lsnn_lightning.runs.guards import check_no_way_out, holds_run
from lsnn_lightning.solution import Solution

ONE_EACH = "With `devices: 1` each process needs a folder of its own; leave out devices to share one run"


class RunFolder:
    """Reads and writes a run's solution and checkpoints, under the names in `io/layout.py`.

    A run may be killed at any moment. Each file is therefore whole or absent, and the finished blocks are
    the files that follow each other from the first without a gap.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path).expanduser()
        self.config_file = self.path / layout.CONFIG_FILE
        self.solution_file = self.path / layout.SOLUTION_FILE
        self.checkpoints = self.path / layout.CHECKPOINTS_FOLDER
        self.identity_file = self.path / layout.IDENTITY_FILE
        self.open_file = self.path / layout.OPEN_BLOCK_FILE
        self.calibration_file = self.path / layout.SEARCH_FILE
        self.lightning_checkpoints = self.path / layout.LIGHTNING_FOLDER

    @classmethod
    def numbered(cls, stem: Path, resume: bool) -> "RunFolder":
        """A new folder `stem`-N, one above the highest there is; or that highest one, to resume."""
        _make(stem.parent)
        tails = [path.name.removeprefix(f"{stem.name}-") for path in stem.parent.iterdir()]
        tails = [tail for tail in tails if tail.isdecimal() and Path(f"{stem}-{tail}").exists()]
        number = max(map(int, tails), default=0)
        while not (resume and number):
            number += 1
            with suppress(FileExistsError):  # another run took it just now
                Path(f"{stem}-{number}").mkdir()
                break
        return cls(f"{stem}-{number}")

    @contextmanager
    def claimed(self, resume: bool, process: tuple[int, int] | None = None) -> Iterator[None]:
        """Make the folder, and keep other runs out of it meanwhile. Refuses to overwrite anything.

        A `process` with a run of its own, given as its launch and rank, keeps that launch's others out for
        good: they may come later, or from a node that the lock does not reach.
        """
        _make(self.path)
        in_use = _visible(self.path) - {self.checkpoints} or _visible(self.checkpoints)
        if in_use and not holds_run(self.path):
            raise InputError(f"out: {self.path} is not empty and holds no run to resume; choose a new folder")
        check_no_way_out(self.path)
        self.checkpoints.mkdir(exist_ok=True)
        try:  # the system lifts the lock when its process dies, so a killed run leaves the folder free
            lock = FileLock(self.path / layout.LOCK_FILE).acquire(blocking=False)
        except Timeout:
            advice = f". {ONE_EACH}" if process else ""
            raise InputError(f"out: another run is writing to {self.path}{advice}") from None
        with lock:
            if process:
                self._sign(*process)
            if holds_run(self.path) and not resume:
                raise InputError(f"out: {self.path} holds a run; add --resume, or choose a new folder")
            yield

    def _sign(self, launch: int, rank: int) -> None:
        mark = self.checkpoints / f".launch-{launch:08x}"
        with suppress(FileExistsError), mark.open("x") as file:
            file.write(str(rank))
        if mark.read_text() != str(rank):
            raise InputError(f"out: another process of this launch has taken {self.path}. {ONE_EACH}")

    def identity(self) -> dict[str, Any] | None:
        """What the run in this folder solves, or None if it was stopped before it said."""
        if not self.identity_file.exists() and not self._block_file(0).exists():
            return None
        try:
            identity = json.loads(self.identity_file.read_bytes())
            identity |= {key: identity[key] for key in ("format", "seed_everything", "solver", "problem")}
        except (FileNotFoundError, ValueError, KeyError, TypeError) as error:
            raise InputError(
                f"resume: {self.identity_file} is missing or damaged, so the problem cannot be compared. "
                "The finished blocks still load; to solve again, choose a new folder"
            ) from error
        storage.check_format(self.identity_file, identity["format"])
        return identity

    def solved_problem(self) -> dict[str, Any] | None:
        """The problem's identity when the last block was finished. A later extension binds to nothing yet."""
        identity, blocks = self.identity(), len(self._block_files())
        if identity is None or not (blocks or self.solution_file.exists()):
            return None
        earlier = identity.get("earlier")
        return earlier["problem"] if earlier and 0 < blocks <= earlier["blocks"] else identity["problem"]

    def save_identity(self, identity: dict[str, Any]) -> None:
        if (solved := self.solved_problem()) and solved["t_end"] < identity["problem"]["t_end"]:
            identity = identity | {"earlier": {"blocks": len(self._block_files()), "problem": solved}}
        text = json.dumps({"format": storage.FORMAT, **identity}, indent=1)
        storage.write_atomically(self.identity_file, text.encode())

    def blocks(self) -> list[dict[str, Any]]:
        """The finished blocks, as far as they are whole."""
        blocks: list[dict[str, Any]] = []
        try:
            for path in self._block_files():
                blocks.append(storage.read(path, "block"))
        except DamagedFileError as error:
            warnings.warn(f"{error}; keeping the {len(blocks)} block(s) before it", stacklevel=2)
        return blocks

    def save_block(self, index: int, block: dict[str, Any]) -> None:
        # Waiting for the disk can take longer than a block. One lost in a power cut is simply solved again.
        storage.write(self._block_file(index), "block", block, sync=False)

    def drop_blocks(self, start: int) -> None:
        """Remove the block files from `start` on, which follow a damaged or missing one."""
        keep = {self._block_file(index) for index in range(start)}
        for path in set(self.checkpoints.glob("block-*.pt")) - keep:
            path.unlink()

    def drop_run(self) -> None:
        """Remove the solution and its checkpoints, so that another run can take their place."""
        self.drop_blocks(0)
        for path in (self.open_file, self.solution_file, self.identity_file):
            path.unlink(missing_ok=True)

    def open_block(self) -> dict[str, Any] | None:
        try:
            return storage.read(self.open_file, "checkpoint") if self.open_file.exists() else None
        except DamagedFileError as error:
            warnings.warn(f"{error}; continuing from the last finished block", stacklevel=2)
            return None

    def save_open_block(self, state: dict[str, Any]) -> None:
        storage.write(self.open_file, "checkpoint", state)

    def solution(self) -> Solution:
        """As much of the solution as the folder holds, also during the run or after it was killed."""
        parts, files = [], len(self._block_files())
        if self.solution_file.exists():
            try:
                parts = [storage.read(self.solution_file, "solution")]
            except DamagedFileError as error:
                if not files:
                    raise
                warnings.warn(f"{error}; reading the checkpoints instead", stacklevel=2)
        saved = len(parts[0]["blocks"]) if parts else 0
        if files > saved and len(blocks := self.blocks()) > saved:
            parts = [block["solution"] for block in blocks]
        if not parts:
            raise FileNotFoundError(f"{self.path} holds no finished block of a run")
        return Solution.unpack(parts)

    def _block_file(self, index: int) -> Path:
        return self.path / layout.BLOCK_FILE.format(index + 1)

    def _block_files(self) -> list[Path]:
        return list(takewhile(Path.exists, map(self._block_file, count())))


def read_solution(path: Path) -> Solution:
    """The solution in a run's folder, or in a file from `Solution.save`."""
    return RunFolder(path).solution() if path.is_dir() else Solution.unpack([storage.read(path, "solution")])


def _make(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"out: cannot make the folder {folder}: {error.strerror}") from error


def _visible(folder: Path) -> set[Path]:
    """What a folder holds, apart from hidden files such as those of a write that was cut short."""
    return set(folder.glob("[!.]*"))
