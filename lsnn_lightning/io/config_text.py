"""Reads a YAML or JSON config as people save it. Importing this does not import torch."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import yaml

from lsnn_lightning.errors import InputError, brief
from lsnn_lightning.io.text import decode, read_bytes

MAX_BYTES = 256_000
MAX_ENTRIES = 20_000  # with aliases written out
MAX_DEPTH = 30
TOO_DEEP = f"nested more than {MAX_DEPTH} deep"
NAMED = ("parameters", "unknowns", "vary")  # their keys are names in formulas, where k is not K
# Under these, the keys that are not a table's are the names of fields, where e is not E.
BY_FIELD = ("flux", "source", "diffusion", "storage", "initial", "exact", "x", "y", "z")

FOREIGN_LINE = re.compile(r"^ *(?:```|// ).*", re.MULTILINE)  # a Markdown fence, or a comment in JSON
TAG = "tag:yaml.org,2002:"
WORD_TAGS = (TAG + "bool", TAG + "null", TAG + "merge")  # as YAML 1.1 has them, where `off` is false
# Numbers as YAML 1.2 has them: 1e-3 is one, 010 is ten, and 1:30 is not ninety.
INTEGER = re.compile(r"[-+]?[0-9][0-9_]{0,99}\Z")
FLOAT = re.compile(r"(?:[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|[-+]?\.(?i:inf)|\.(?i:nan))\Z")


def read_config(path: str | Path) -> dict[str, Any]:
    """A config as plain data, with the path of each `file` made absolute. Errors name the file and line."""
    path = Path(path).expanduser()
    config = _parse(FOREIGN_LINE.sub("", decode(read_bytes(path, MAX_BYTES), path)), path)
    if not isinstance(config, dict):
        found = "nothing" if config is None else brief(config)
        raise InputError(f"{path}: expected keys such as `problem:`, found {found}")
    config = _lower_keys(config)
    for section in config.keys() & {"problem", "calibrate"}:
        config[section] = _locate_tables(config[section], path.absolute().parent)
    if isinstance(solver := config.get("solver"), dict) and "start" in solver:
        solver["start"] = _locate_tables(solver["start"], path.absolute().parent)
    return config


def read_value(text: str) -> Any:
    """An option's value as a config would read it. What is not YAML, as some formulas are not, stays text."""
    try:
        return _parse(text, Path())
    except InputError:
        return text


def is_table(keys: Iterable[Any]) -> bool:
    """Whether a mapping with these keys states a table."""
    return any(str(key).lower() in ("file", "rows") for key in keys)


def _lower_keys(entry: dict[Any, Any]) -> dict[str, Any]:
    return {str(key).lower(): value for key, value in entry.items()}


def _locate_tables(entry: Any, folder: Path, by_field: bool = False) -> Any:
    if isinstance(entry, list):
        return [_locate_tables(item, folder, by_field) for item in entry]
    if not isinstance(entry, dict):
        return entry
    if by_field and not is_table(entry):
        return {name: _locate_tables(each, folder, by_field) for name, each in entry.items()}
    located: dict[str, Any] = {}
    for key, value in _lower_keys(entry).items():
        if key in NAMED and isinstance(value, dict):
            located[key] = {name: _locate_tables(each, folder) for name, each in value.items()}
        else:
            located[key] = _locate_tables(value, folder, key in BY_FIELD)
    if isinstance(name := located.get("file"), str):
        name = name.replace("\\", "/")
        located["file"] = str(Path.home() / name[2:] if name.startswith("~/") else folder / name)
    return located


def _parse(text: str, path: Path) -> Any:
    if text.lstrip().startswith(("{", "[")):
        text = text.replace("\t", " ")  # all that keeps common JSON from being YAML
    try:
        return yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        mark, begun = error.problem_mark or error.context_mark, error.context_mark
        line = mark.line if mark else 0
        reason = ", ".join(part for part in (error.context, error.problem) if part)
        if mark and text.startswith("\t", mark.index):
            reason = "YAML does not allow a tab here. Use spaces."
        elif any("//" in row for row in text.split("\n")[max(line - 1, 0) : line + 1]):
            reason += ". Start a comment with #, not //."
        elif begun and begun.line != line:
            reason += f" (begun on line {begun.line + 1})"
        raise InputError(f"{path}, line {line + 1}: {reason}") from None
    except yaml.reader.ReaderError as error:
        line = text.count("\n", 0, error.position)
        raise InputError(f"{path}, line {line + 1}: a control character, U+{error.character:04X}") from None
    except (ValueError, OverflowError) as error:  # an escape that names no character
        raise InputError(f"{path}: {error}") from None


def _refusal(reason: str, mark: Any) -> yaml.MarkedYAMLError:
    return yaml.MarkedYAMLError(problem=reason, problem_mark=mark)


class _Loader(yaml.SafeLoader):
    """PyYAML's loader, for configs that hold formulas and may come from anyone.

    It gives plain data only, of bounded size and depth, and with no key given twice. Dates and times of day
    stay text, and a formula needs no quotes.
    """

    entries = 0

    def resolve(self, kind: Any, value: Any, implicit: Any) -> str:
        tag = super().resolve(kind, value, implicit)
        if kind is not yaml.ScalarNode or not implicit[0] or tag in WORD_TAGS:
            return tag
        return TAG + ("int" if INTEGER.match(value) else "float" if FLOAT.match(value) else "str")

    def scan_plain(self) -> Any:
        """YAML would cut `[where(t < 1, 1, 0), outflow]` at every comma. Read on while a bracket is open."""
        token = super().scan_plain()
        while self.peek() == "," and token.value.count("(") > token.value.count(")"):
            self.forward()
            self.scan_to_next_token()
            token.value += f", {super().scan_plain().value}"
        return token

    def fetch_tag(self) -> None:
        raise _refusal(
            "tags such as !!python are not allowed. Put text that starts with ! in quotes.", self.get_mark()
        )

    def get_single_node(self) -> Any:
        try:
            return self.check(root, ()) if (root := super().get_single_node()) else None
        except RecursionError:
            raise _refusal(TOO_DEEP, self.get_mark()) from None

    def check(self, node: yaml.Node, parents: tuple[yaml.Node, ...], under: str = "") -> yaml.Node:
        """Walk the tree as its readers will, through every alias: a few lines can stand for a vast one."""
        self.entries += 1
        if node in parents:
            raise _refusal("an alias is inside what it stands for", node.start_mark)
        if len(parents) == MAX_DEPTH:
            raise _refusal(TOO_DEEP, node.start_mark)
        if self.entries > MAX_ENTRIES:
            raise _refusal(f"more than {MAX_ENTRIES:,} entries, with aliases written out", node.start_mark)
        if isinstance(node, yaml.SequenceNode):
            for item in node.value:
                self.check(item, (*parents, node), under)
        elif isinstance(node, yaml.MappingNode):
            by_field = under in BY_FIELD and not is_table(key.value for key, _ in node.value)
            _check_keys(node, any_case=not (by_field or under in NAMED))
            for key, value in node.value:
                inner = under if by_field else "" if under in NAMED else key.value.lower()
                self.check(value, (*parents, node), inner)
        return node


_Loader.add_constructor(TAG + "int", lambda loader, node: int(node.value.replace("_", "")))


def _check_keys(mapping: yaml.MappingNode, any_case: bool) -> None:
    lines: dict[str, int] = {}
    for key, _ in mapping.value:
        if not isinstance(key, yaml.ScalarNode):
            raise _refusal("a key must be a word", key.start_mark)
        name = key.value.lower() if any_case else key.value
        if name in lines:
            raise _refusal(
                f"the key {brief(key.value)} was already given on line {lines[name]}", key.start_mark
            )
        lines[name] = key.start_mark.line + 1
