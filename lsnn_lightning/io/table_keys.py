"""The keys beside `file` or `rows`, which settle what a table's cells leave open."""

from collections.abc import Mapping
from typing import Any

from lsnn_lightning.errors import InputError, brief
from lsnn_lightning.io.date_forms import ORDERS

ROW_KEYS = ("grid", "dates", "missing", "gaps", "totals", "steps")  # these also suit rows given in place
FILE_KEYS = ("file", "columns", "decimal", "sheet", "lines", *ROW_KEYS)
TABLE_KEYS = (*FILE_KEYS, "rows")
CHOICES = {
    "decimal": (".", ","),
    "dates": ORDERS,
    "totals": ("from", "until"),
    "gaps": ("zero", "join", "none"),
    "steps": (True, False),
}


def checked(given: Mapping[str, Any]) -> dict[str, Any]:
    """The entry without its empty keys, and with its choices in lower case."""
    entry = {key: value for key, value in given.items() if value is not None}
    for key in CHOICES.keys() & entry.keys():
        entry[key] = entry[key].lower() if isinstance(entry[key], str) else entry[key]
        if entry[key] not in CHOICES[key]:
            choices = (f'"{each}"' if key == "decimal" else str(each).lower() for each in CHOICES[key])
            raise InputError(f"`{key}` must be {' or '.join(choices)}, got {brief(given[key])}")
    if not isinstance(entry.get("columns", []), list | tuple):
        raise InputError(f"`columns` must be a list, as in [1, 3], got {brief(entry['columns'])}")
    if not all(type(code) in (int, float, str) for code in missing_codes(entry)):
        raise InputError(f"`missing` must be a code such as -999, or none, got {brief(entry['missing'])}")
    match entry.get("lines"):
        case None:
            return entry
        case [int(first), int() | None as last] if 1 <= first <= (first if last is None else last):
            return entry
    raise InputError(f"`lines` must be [first, last], counted from 1, got {brief(entry['lines'])}")


def missing_codes(entry: Mapping[str, Any]) -> list[Any]:
    codes = entry.get("missing", [])
    return list(codes) if isinstance(codes, list | tuple) else [codes]
