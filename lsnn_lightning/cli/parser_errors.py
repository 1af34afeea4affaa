"""Says in one line why jsonargparse has refused a key of the `trainer:` section.

Its own message has a complaint against every type that the key allows, in up to thousands of characters.
That text is not taken apart. The key is found by parsing each alone, and the cause is told from the value
and from the classes of the chained errors.
"""

import copy
import inspect
import re
from collections.abc import Sequence
from typing import Any

from jsonargparse import ArgumentError, ArgumentParser, Namespace
from lightning.pytorch import Trainer

from lsnn_lightning.errors import InputError, brief
from lsnn_lightning.imports import check_allowed
from lsnn_lightning.io.config_text import read_value

CLASS_KEYS = ("accelerator", "callbacks", "logger", "plugins", "profiler", "strategy")


def key_of(word: str) -> str:
    """The Trainer's key in an option such as `--trainer.logger.save_dir=logs`."""
    return re.split("[.=+]", word)[1]


def parsed(
    parser: ArgumentParser, config: dict[str, Any], words: list[str], allowed: Sequence[str]
) -> Namespace:
    """A config with the options after it. Classes may come from the `allowed` modules."""
    try:
        return parser.parse_args(words, parser.parse_object(copy.deepcopy(config)))
    except ArgumentError as error:
        first_cause = causes(error)[-1]
    section = config.get("trainer", {})
    for name in [*section, *map(key_of, words)]:
        alone = {name: section[name]} if name in section else {}
        if isinstance(alone.get("callbacks"), dict | str):  # of this key's types, a list's error is chained
            alone["callbacks"] = [alone["callbacks"]]
        own = [word for word in words if key_of(word) == name]
        try:
            parser.parse_args(own, parser.parse_object({"trainer": copy.deepcopy(alone)}))
        except ArgumentError as error:
            value = read_value(own[0].partition("=")[2]) if own else section[name]
            raise _refusal(name, value, error, allowed) from error
    raise InputError(f"trainer: {first_cause}")


def causes(error: BaseException) -> list[BaseException]:
    """The error, and those that led to it, down to the first."""
    cause = error.__cause__ if error.__suppress_context__ else error.__context__
    return [error, *(causes(cause) if cause else [])]


def _refusal(name: str, value: Any, error: BaseException, allowed: Sequence[str]) -> InputError:
    """For the `error` from parsing the Trainer's key `name`, when classes may come from `allowed` modules."""
    key = f"trainer.{name}"
    if name not in CLASS_KEYS:
        types = inspect.formatannotation(inspect.signature(Trainer).parameters[name].annotation)
        return InputError(f"{key}: expected {types}, got {brief(value)}")
    for item in value if isinstance(value, list) else [value]:
        path = item.get("class_path") if isinstance(item, dict) else item
        if isinstance(path, str) and "." in path:
            check_allowed(key, path, allowed)
    *outer, cause = causes(error)
    if isinstance(cause, ImportError) and isinstance(cause, ValueError):  # as only a denied import is
        return InputError(
            f"{key}: a name in it is not on the allow-list. If you trust it, add --allow_import MODULE"
        )
    # A class's arguments have a parser of their own, and so a second ArgumentError.
    in_arguments = any(isinstance(each, ArgumentError) for each in outer[1:])
    if in_arguments or isinstance(cause, ImportError | AttributeError):
        return InputError(f"{key}: cannot build {brief(value, 150)}: {cause}")
    return InputError(f"{key}: expected a class, by `class_path` and `init_args`, got {brief(value, 150)}")
