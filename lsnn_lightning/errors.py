"""The error raised for anything that a user can correct in their input."""

import difflib
import re
from collections.abc import Iterable

# Control characters, marks that end or reverse a line, and what stands for the bytes of a name not in UTF-8.
UNPRINTABLE = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


class InputError(ValueError):
    """Bad input. The message starts with the key or file at fault, as in `problem.initial: ...`."""

    def __init__(self, message: object = "") -> None:
        super().__init__(printable(message))


def printable(text: object) -> str:
    """One line on which no terminal will act: such characters are spelt out, as in `\\x1b`."""
    return UNPRINTABLE.sub(lambda found: ascii(found[0])[1:-1], str(text))


class GradientError(InputError, RuntimeError):
    """A derivative was asked for that is not computed. It is a RuntimeError too, as autograd's own are."""


def brief(value: object, limit: int = 60) -> str:
    """A value as it is quoted in a message: on one line and of bounded length."""
    text = " ".join(repr(value).split())
    return text if len(text) <= limit else text[: limit - 3] + "..."


def suggest(word: object, choices: Iterable[str]) -> str:
    """A sentence that offers the choice nearest to a misspelt word, or else lists the choices."""
    by_lower = {choice.lower(): choice for choice in choices}
    typed = str(word)[:100].lower()
    near = difflib.get_close_matches(typed, by_lower, n=1)
    if not near:  # a longer or shorter form, as initial_condition or T
        stems = [choice for choice in by_lower if typed.split("_")[0] == choice.split("_")[0]]
        near = stems if len(stems) == 1 else []
    return f"Did you mean '{by_lower[near[0]]}'?" if near else f"Choose from: {', '.join(by_lower.values())}."


def check_keys(key: str, given: Iterable[object], known: Iterable[str]) -> None:
    """Refuse the first of the keys `given` under `key` that is not `known`."""
    known = list(known)
    for name in given:
        if name not in known:
            raise InputError(f"{key}.{str(name)[:60]}: unknown key. {suggest(name, known)}")
