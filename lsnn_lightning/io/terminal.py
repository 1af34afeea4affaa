"""Printing lines that may hold a user's names."""

import sys
import unicodedata
from collections.abc import Iterable
from typing import TextIO

from lsnn_lightning.errors import printable


def shown(line: object, stream: TextIO | None = None) -> str:
    """The line as it is printed: what a terminal would act on, or the stream cannot encode, is spelt out."""
    encoding = getattr(stream or sys.stdout, "encoding", None) or "utf-8"
    return printable(line).encode(encoding, "backslashreplace").decode(encoding)


def show(lines: Iterable[object], stream: TextIO | None = None) -> None:
    print("".join(f"{shown(line, stream)}\n" for line in lines), end="", file=stream, flush=True)


def shown_width(text: str) -> int:
    """The terminal's columns that it fills: two for a Chinese character, and none for an accent."""
    letters = [letter for letter in shown(text) if not unicodedata.combining(letter)]
    return len(letters) + sum(unicodedata.east_asian_width(letter) in "WF" for letter in letters)
