"""Printing lines that may hold a user's names."""

import sys
from collections.abc import Container, Iterable, Sequence
from typing import TextIO

from lsnn_lightning.errors import printable


def shown(line: object, stream: TextIO | None = None) -> str:
    """The line as it is printed: what a terminal would act on, or the stream cannot encode, is spelt out."""
    encoding = getattr(stream or sys.stdout, "encoding", None) or "utf-8"
    return printable(line).encode(encoding, "backslashreplace").decode(encoding)


def show(lines: Iterable[object], stream: TextIO | None = None) -> None:
    print("".join(f"{shown(line, stream)}\n" for line in lines), end="", file=stream, flush=True)


def aligned(headers: Sequence[str], rows: Iterable[Sequence[str]], words: Container[str]) -> list[str]:
    """A table's lines, with a rule under the headers. Columns of `words` go left, and numbers right."""
    from tabulate import tabulate  # `lsnn --help` should not wait for it

    # The headers go in as a row. As headers they would be padded, and a narrow terminal would lose columns.
    cells = [[shown(cell) for cell in row] for row in (headers, *rows)]
    sides = ["left" if name in words else "right" for name in headers]
    head, *body = tabulate(cells, tablefmt="plain", disable_numparse=True, colalign=sides).split("\n")
    return [head, "-" * max(map(len, [head, *body])), *body]
