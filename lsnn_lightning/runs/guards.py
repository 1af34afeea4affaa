"""What keeps other writers off a run's files, and a run's own writing inside its folder."""

import os
from collections.abc import Iterable
from pathlib import Path

from lsnn_lightning.errors import InputError
from lsnn_lightning.io.layout import BLOCK_FILE, IDENTITY_FILE, OWN_FILES, OWN_FOLDERS, SEARCH_FILE

SIGNS = (IDENTITY_FILE, BLOCK_FILE.format(1), SEARCH_FILE)  # any of these shows that a folder holds a run


def holds_run(folder: Path) -> bool:
    return any((folder / name).exists() for name in SIGNS)


def check_not_of_a_run(path: Path) -> None:
    """Refuse to write among the own files of any run, by whatever links the path leads there."""
    for place in (Path(os.path.realpath(path.parent), path.name), Path(os.path.realpath(path))):
        for part in (place, *place.parents):
            if part.name.lower() in (*OWN_FOLDERS, *OWN_FILES) and holds_run(part.parent):
                raise InputError(f"{path}: is among a run's own files, which are never replaced")


def check_no_way_out(folder: Path, names: Iterable[str] = OWN_FOLDERS) -> None:
    """Refuse a link, at or below these names, through which writing would change files outside the folder."""
    inside = os.path.realpath(folder)
    for name in names:
        for path in (folder / name, *(folder / name).rglob("*")):
            if not Path(os.path.realpath(path)).is_relative_to(inside):
                raise InputError(
                    f"{path}: is a link that leads out of the run's folder; remove it, or put a copy there"
                )
