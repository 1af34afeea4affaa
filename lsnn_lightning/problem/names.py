"""The names that a user chooses: those of the fields, and of the parameters."""

import keyword
import re
from collections.abc import Mapping, Sequence
from typing import Any

from lsnn_lightning.errors import InputError, brief, suggest
from lsnn_lightning.functions.formula import CONSTANTS, FUNCTIONS, SPELLINGS, SYNONYMS
from lsnn_lightning.io.config_text import is_table
from lsnn_lightning.io.table_keys import TABLE_KEYS
from lsnn_lightning.problem.inputs import AXES, KINDS

KEY = "problem.fields"
MOST_FIELDS = 16  # a wall's mirror is sought among all changes of their signs


def check_name(key: str, name: Any, fields: Sequence[str] = ()) -> None:
    """Refuse a name that a formula could not tell from something else, such as one of the `fields`."""
    if not isinstance(name, str) or not name.isidentifier():
        quotes = " Put a word such as NO or on in quotes." if isinstance(name, bool) else ""
        raise InputError(
            f"{key}: {brief(name)} is not a name. Use letters, digits and _, a letter first.{quotes}"
        )
    if sign := next((sign for sign in SPELLINGS if sign in name), None):
        raise InputError(f"{key}.{name}: a formula reads {sign} as {SPELLINGS[sign]}. Choose another name.")
    for taken, meaning in (
        (name in fields, "a field"),
        (name in AXES, "an axis"),
        (name == "t", "time"),
        (name in (*CONSTANTS, "nan", "inf", "infinity") or name.lower() == "pi", "a constant"),
        (name in FUNCTIONS or name in SYNONYMS, "a function"),
        (name.lower() in KINDS, "a kind of side"),
        (keyword.iskeyword(name), "a keyword of Python"),
    ):
        if taken:
            raise InputError(
                f"{key}.{name}: this name is reserved for {meaning}. Choose another, such as {name}0."
            )


def read_fields(given: Any) -> tuple[str, ...]:
    """A list of names, or one text in which commas or spaces part them."""
    if given is None:
        return ("u",)
    names = re.findall(r"[^\s,]+", given) if isinstance(given, str) else given
    if not isinstance(names, list | tuple) or not names:
        raise InputError(f"{KEY}: expected a list of names, as in [h, q], got {brief(given)}")
    if len(names) > MOST_FIELDS:
        raise InputError(f"{KEY}: has {len(names)} names; the limit is {MOST_FIELDS}")
    for index, name in enumerate(names):
        check_name(KEY, name)
        if name in names[:index]:
            raise InputError(f"{KEY}: {name} is listed twice")
        if is_table([name]):
            raise InputError(f"{KEY}.{name}: this name is reserved for tables. Choose another.")
    return tuple(map(str, names))


def by_field(key: str, given: Any, fields: Sequence[str], needed: bool = False) -> dict[str, tuple[str, Any]]:
    """For each field that has an entry, in their order: its key in messages, and what was given for it.

    The entry of a single field may stand alone, and has the same key either way. If entries are `needed`,
    no field may be left out.
    """
    if given is None and not needed:
        return {}
    alone = len(fields) == 1
    if not isinstance(given, Mapping) or _means_table(given, fields):
        if alone:
            return {fields[0]: (key, given)}
        example = ", ".join(f"{name}: ..." for name in fields)
        raise InputError(f"{key}: expected an entry by field, as in {{{example}}}, got {brief(given)}")
    for name in given:
        if name not in fields:
            hint = f"List the fields in {KEY}." if tuple(fields) == ("u",) else suggest(name, fields)
            raise InputError(f"{key}.{str(name)[:60]}: unknown field. {hint}")
    if needed and (missing := [name for name in fields if given.get(name) is None]):
        raise InputError(f"{key}.{missing[0]}: missing. It is needed for each field: {', '.join(fields)}.")
    named = (name for name in fields if given.get(name) is not None)
    return {name: (key if alone else f"{key}.{name}", given[name]) for name in named}


def _means_table(given: Mapping[Any, Any], fields: Sequence[str]) -> bool:
    """Also if its keys are misspelt, which the table's reader then says."""
    near = (suggest(name, TABLE_KEYS).startswith("Did") for name in given if len(str(name)) > 2)
    return is_table(given) or (given.keys().isdisjoint(fields) and len(fields) == 1 and any(near))
