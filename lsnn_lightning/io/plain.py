"""Python's own values in place of NumPy's and torch's, so that no check or file need know those."""

from collections.abc import Mapping
from typing import Any


def plain(value: Any) -> Any:
    """A copy of nested options, with numbers for NumPy's scalars and lists for arrays and tensors."""
    if isinstance(value, Mapping):
        return {plain(key): plain(item) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(plain, value))
    return value.tolist() if hasattr(value, "tolist") else value


def plain_entry(entry: Any) -> Any:
    """The same for the entries of tables or measurements, whose `rows` stay as they are."""
    if isinstance(entry, list | tuple) and all(isinstance(each, Mapping) for each in entry):
        return [plain_entry(each) for each in entry]
    if isinstance(entry, Mapping):
        return {plain(key): item if key == "rows" else plain(item) for key, item in entry.items()}
    return entry
