"""The parts of a `trainer:` section that say where to write, and how a run's own config holds them.

A folder may come from anyone and go to anyone. Its config therefore never decides where a later sitting
writes, and does not tell where its maker keeps things.
"""

from pathlib import PureWindowsPath
from typing import Any

WRITING_KEYS = ("logger", "profiler")  # whose classes write, or send, wherever their arguments say
PLACE_ARGUMENTS = ("dirpath", "filename")  # of Lightning's callbacks


def names_a_writer(key: str, value: Any) -> bool:
    return key in WRITING_KEYS and not isinstance(value, bool | None)


def without_places(entry: Any, in_class: bool = False) -> Any:
    """Classes as the parser spells them out, less each argument that names a place or is a class itself.

    Such an inner class could be a logger, or any other that writes as it is built.
    """
    if isinstance(entry, list):
        return [without_places(item, in_class) for item in entry]
    if not isinstance(entry, dict):
        return entry
    if in_class and "class_path" in entry:
        return None
    return {
        key: None if key in PLACE_ARGUMENTS else without_places(item, True) for key, item in entry.items()
    }


def without_folders(entry: Any, is_place: bool = False) -> Any:
    """A section as it is saved: of each absolute path among its places only the last name is left."""
    if isinstance(entry, list):
        return [without_folders(item, is_place) for item in entry]
    if isinstance(entry, dict):
        places = (*WRITING_KEYS, *PLACE_ARGUMENTS)
        return {key: without_folders(item, is_place or key in places) for key, item in entry.items()}
    if is_place and isinstance(entry, str) and PureWindowsPath(entry).root:  # which reads either slash
        return PureWindowsPath(entry).name
    return entry
