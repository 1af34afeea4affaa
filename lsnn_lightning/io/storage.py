"""Files that are either whole or absent, and that run no code when they are read."""

import contextlib
import io
import os
import zipfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import torch

from lsnn_lightning.errors import InputError

# Of solutions and checkpoints; raise it when an older release could misread them. All earlier ones are read.
FORMAT = 4


class DamagedFileError(ValueError):
    """A saved file does not hold what was written."""


@contextlib.contextmanager
def replacing(path: Path, *, sync: bool = False) -> Iterator[Path]:
    """A hidden path to write to, which takes the place of `path` only once it is whole.

    With `sync`, wait for the disk, so that a power cut is survived too.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.stem}.partial{path.suffix}")  # some writers go by the suffix
    try:
        partial.unlink(missing_ok=True)  # a link left in its place would be written through
        yield partial
        if sync:
            wait_for_disk(partial)
        os.replace(partial, path)
    except OSError as error:
        if error.errno is None:
            raise
        raise OSError(error.errno, error.strerror, str(path)) from error  # the name that the user knows
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def wait_for_disk(path: Path) -> None:
    with path.open("rb+") as file:
        os.fsync(file.fileno())


def check_absent(paths: Iterable[Path]) -> None:
    """For a command that was not given --overwrite."""
    for path in paths:
        if os.path.lexists(path):
            raise InputError(f"{path}: exists already; choose another name, or add --overwrite")


def write_atomically(path: Path, data: bytes, *, sync: bool = True) -> None:
    with replacing(path, sync=sync) as partial:
        partial.write_bytes(data)


def write(path: Path, kind: str, content: dict[str, Any], *, sync: bool = True) -> None:
    """Save tensors and plain values, marked with their `kind` and the format."""
    buffer = io.BytesIO()
    torch.save({"format": FORMAT, "kind": kind, **content}, buffer)
    write_atomically(path, buffer.getvalue(), sync=sync)


def read(path: Path, kind: str) -> dict[str, Any]:
    """What `write` saved, on the CPU."""
    data = path.read_bytes()
    try:
        # torch.load skips the checksums, and would hand back flipped bits as weights.
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            for member in archive.infolist():
                archive.read(member)
        content = torch.load(io.BytesIO(data), map_location="cpu", weights_only=True)
    except Exception as error:  # broken archives and pickles raise a dozen unrelated types
        raise DamagedFileError(f"{path} is damaged, or is not a saved {kind}") from error
    if not isinstance(content, dict) or content.get("kind") != kind:
        raise DamagedFileError(f"{path} is not a saved {kind}")
    check_format(path, content.get("format"))
    return content


def check_format(path: Path, found: object, latest: int = FORMAT) -> None:
    if found not in range(1, latest + 1):
        raise InputError(
            f"{path}: has format {found} and this release reads up to {latest}; upgrade lsnn-lightning"
        )
