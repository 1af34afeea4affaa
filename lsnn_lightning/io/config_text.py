"""Reads a YAML or JSON config as people save it. Importing this does not import torch."""

import json
import re
from pathlib import Path
from typing import Any

import yaml

from lsnn_lightning.errors import InputError, brief
from lsnn_lightning.io.text import decode, read_bytes

MAX_BYTES = 256_000
MAX_ENTRIES = 20_000  # with aliases written out
MAX_DEPTH = 30
NAMED = ("parameters", "unknowns", "vary")  # their keys are names in formulas, where k is not K

FOREIGN_LINE = re.compile(r"^ *(?:```|// ).*", re.MULTILINE)  # a Markdown fence, or a comment in JSON
TAG = "tag:yaml.org,2002:"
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


def _lower_keys(entry: dict[Any, Any]) -> dict[str, Any]:
    return {str(key).lower(): value for key, value in entry.items()}


def _locate_tables(entry: Any, folder: Path) -> Any:
    if isinstance(entry, list):
        return [_locate_tables(item, folder) for item in entry]
    if not isinstance(entry, dict):
        return entry
    located: dict[str, Any] = {}
    for key, value in _lower_keys(entry).items():
        if key in NAMED and isinstance(value, dict):
            located[key] = {name: _locate_tables(each, folder) for name, each in value.items()}
        else:
            located[key] = _locate_tables(value, folder)
    if isinstance(name := located.get("file"), str):
        name = name.replace("\\", "/")
        located["file"] = str(Path.home() / name[2:] if name.startswith("~/") else folder / name)
    return located


def _parse(text: str, path: Path) -> Any:
    try:
        json.loads(text)
    except (ValueError, RecursionError):
        pass
    else:
        text = text.replace("\t", " ")  # all that keeps common JSON from being YAML
    try:
        return yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        mark = error.problem_mark or error.context_mark
        line = mark.line if mark else 0
        reason = ", ".join(part for part in (error.context, error.problem) if part)
        if "'\\t'" in reason:
            reason = "YAML does not allow a tab here. Use spaces."
        elif any("//" in row for row in text.split("\n")[max(line - 1, 0) : line + 1]):
            reason += ". Start a comment with #, not //."
        elif error.context_mark and error.context_mark.line != line:
            reason += f" (begun on line {error.context_mark.line + 1})"
        raise InputError(f"{path}, line {line + 1}: {reason}") from None
    except yaml.reader.ReaderError as error:
        line = text.count("\n", 0, error.position)
        raise InputError(f"{path}, line {line + 1}: a control character, U+{error.character:04X}") from None
    except (ValueError, OverflowError) as error:  # an escape that names no character
        raise InputError(f"{path}: {error}") from None


def _refusal(reason: str, mark: Any) -> yaml.MarkedYAMLError:
    return yaml.MarkedYAMLError(problem=reason, problem_mark=mark)


class _Loader(yaml.SafeLoader):
    """Plain data only, of bounded size and depth, and with no key given twice."""

    def __init__(self, text: str) -> None:
        super().__init__(text)
        self.depth = 0
        self.extents: dict[int, tuple[int, int]] = {}  # by id of a finished node: its entries and its height
        self.finished: list[yaml.Node] = []  # kept alive, so that their ids stay theirs

    def resolve(self, kind: Any, value: Any, implicit: Any) -> str:
        tag = super().resolve(kind, value, implicit)
        if (
            kind is not yaml.ScalarNode
            or not implicit[0]
            or tag in (TAG + "bool", TAG + "null", TAG + "merge")
        ):
            return tag
        return TAG + ("int" if INTEGER.match(value) else "float" if FLOAT.match(value) else "str")

    def compose_node(self, parent: Any, index: Any) -> Any:
        event = self.peek_event()
        if getattr(event, "tag", None):
            raise _refusal(
                f"tags such as {brief(event.tag.replace(TAG, '!!'))} are not allowed", event.start_mark
            )
        if isinstance(event, yaml.AliasEvent):
            node = super().compose_node(parent, index)
            if id(node) not in self.extents:
                raise _refusal(f"the alias *{event.anchor} is inside what it stands for", event.start_mark)
            return node
        self.depth += 1
        if self.depth > MAX_DEPTH:
            raise _refusal(f"nested more than {MAX_DEPTH} deep", event.start_mark)
        node = super().compose_node(parent, index)
        self.depth -= 1
        self.measure(node)
        if isinstance(node, yaml.MappingNode):
            node.value = _rejoin_values(node.value) if node.flow_style else node.value
            _check_keys(
                node, any_case=not (isinstance(index, yaml.ScalarNode) and index.value.lower() in NAMED)
            )
        elif isinstance(node, yaml.SequenceNode) and node.flow_style:
            node.value = self.rejoin_formulas(node.value)
        return node

    def measure(self, node: Any) -> None:
        children = [] if isinstance(node, yaml.ScalarNode) else node.value
        if isinstance(node, yaml.MappingNode):
            children = [child for pair in children for child in pair]
        extents = [self.extents[id(child)] for child in children]
        entries, height = 1 + sum(n for n, _ in extents), 1 + max((h for _, h in extents), default=0)
        if entries > MAX_ENTRIES:
            raise _refusal(f"more than {MAX_ENTRIES:,} entries, with aliases written out", node.start_mark)
        if height > MAX_DEPTH:
            raise _refusal(f"nested more than {MAX_DEPTH} deep", node.start_mark)
        self.extents[id(node)] = (entries, height)
        self.finished.append(node)

    def rejoin_formulas(self, items: list[yaml.Node]) -> list[yaml.Node]:
        """YAML cuts `[where(t < 1, 1, 0), outflow]` at every comma; join the pieces in brackets again."""
        joined: list[yaml.Node] = []
        unclosed = 0
        for item in items:
            if not isinstance(item, yaml.ScalarNode) or item.style:
                joined.append(item)
                unclosed = 0
                continue
            if unclosed > 0:
                first = joined.pop()
                joined.append(yaml.ScalarNode(TAG + "str", f"{first.value}, {item.value}", first.start_mark))
            else:
                joined.append(item)
            unclosed = max(unclosed + item.value.count("(") - item.value.count(")"), 0)
        return joined


_Loader.add_constructor(TAG + "int", lambda loader, node: int(node.value.replace("_", "")))


def _rejoin_values(pairs: list[tuple[yaml.Node, yaml.Node]]) -> list[tuple[yaml.Node, yaml.Node]]:
    """In `{initial: min(x, 1)}` YAML takes `1)` for a key without a value; give it back to the formula."""
    joined = pairs[:1]
    for key, value in pairs[1:]:
        name, last = joined[-1]
        plain = all(isinstance(node, yaml.ScalarNode) and not node.style for node in (last, key, value))
        if plain and not value.value and last.value.count("(") > last.value.count(")"):
            joined[-1] = (name, yaml.ScalarNode(TAG + "str", f"{last.value}, {key.value}", last.start_mark))
        else:
            joined.append((key, value))
    return joined


def _check_keys(mapping: yaml.MappingNode, any_case: bool) -> None:
    lines: dict[str, int] = {}
    for key, _ in mapping.value:
        if not isinstance(key, yaml.ScalarNode):
            raise _refusal("a key must be a word", key.start_mark)
        name = key.value.lower() if any_case else key.value
        if name in lines:
            raise _refusal(
                f"the key {brief(key.value)} was already given on line {lines[name]}",
                key.start_mark,
            )
        lines[name] = key.start_mark.line + 1
