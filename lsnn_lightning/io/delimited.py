"""Finds the rows and the header in delimited text, as spreadsheets and programs write it.

The `csv` module splits quoted cells. The delimiter is the one that gives the most rows of numbers: a general
sniffer knows no decimal comma, and would split `0,5 1,5` at the commas.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from lsnn_lightning.errors import InputError, brief
from lsnn_lightning.io.date_forms import is_date
from lsnn_lightning.io.rows import (
    MAX_LINE_LENGTH,
    MAX_LINES,
    MAX_NUMBERS,
    MAX_TEXT_BYTES,
    NUMERIC,
    SPREADSHEET_ERROR,
    TableRows,
    is_word,
    remark_columns,
)
from lsnn_lightning.io.sections import one_table, span, strip_deck, table_start
from lsnn_lightning.io.splitting import (
    DELIMITERS,
    as_row,
    count_numbers,
    header_text,
    is_split,
    split_headers,
    split_line,
)
from lsnn_lightning.io.text import decode, read_bytes

HEADER_LINES = 20  # how far above the data the names of the columns are looked for

COMMENT = re.compile(rf"\s*(?!{SPREADSHEET_ERROR})(?:#|%|//|```|--(?![,;|]|-?$))")
QUOTED_CELL = re.compile(r'(?<![^\n,;\t|])"(?!\n)(?:[^"]|"")*+"(?![^\n,;\t|])')
SWALLOWED_ROW = re.compile(r"\n.*\d[,;\t|] *[-+.]?\d")
BLANK = re.compile(r"[\s,;|\"]*")
PLAIN_SIGNS = str.maketrans("−–’", "--'")
TABS = re.compile(r"\t[\t ]*")


@dataclass(frozen=True)
class Expected:
    """What a table's keys tell of its file: `lines`, the axes of a `grid`, `decimal` and `missing`."""

    lines: Sequence[int | None] | None = None
    axes: int = 0
    decimal: str | None = None
    missing: Sequence[object] = ()


def _lines(text: str) -> list[str]:
    """The lines. A quoted cell that runs over several is joined on its first, and leaves the rest empty."""
    if '"' not in text:
        return text.split("\n")
    text = QUOTED_CELL.sub(lambda m: m[0] if SWALLOWED_ROW.search(m[0]) else m[0].replace("\n", "\r"), text)
    return [part for line in text.split("\n") for part in (line.replace("\r", " "), *[""] * line.count("\r"))]


def read_delimited(path: Path, expected: Expected | None = None) -> TableRows:
    raw = read_bytes(path, MAX_TEXT_BYTES)
    text = decode(raw, path).translate(PLAIN_SIGNS)
    if text.count("\n") > MAX_LINES:
        raise InputError(f"{path}: more than {MAX_LINES:,} lines. Thin the table, or save it as .npy.")
    lines = _lines(text)
    if len(longest := max(lines, key=len)) > MAX_LINE_LENGTH:
        raise InputError(
            f"{path}, line {lines.index(longest) + 1}: more than {MAX_LINE_LENGTH:,} characters. "
            "A table has one line for each point."
        )
    return rows_of_lines(path, raw, lines, expected or Expected())


def rows_of_lines(path: Path, raw: bytes, lines: list[str], expected: Expected, known: str = "") -> TableRows:
    """The table among the `lines` of a file. Its delimiter is found, unless it is `known`."""
    allowed, ends = span(path, lines, expected.lines), strip_deck(lines)
    if expected.axes == 1:  # alone on its line, a missing value must not pass for an empty line or a title
        gaps = {'""', *map(str, expected.missing)}
        lines = ["NA" if line.strip() in gaps else line for line in lines]
    kept = [i for i in allowed if not BLANK.fullmatch(lines[i]) and not COMMENT.match(lines[i])]
    delimiter, typical = _delimiter(path, lines, kept, expected, known)
    # Before the cells are made, which takes a hundred times as long as counting them.
    if sum(len(lines[i].split(delimiter.strip() or None)) for i in kept) > MAX_NUMBERS:
        raise InputError(f"{path}: more than {MAX_NUMBERS:,} numbers")

    def table(lines: list[str], typical: list[str]) -> tuple[list[list[str]], list[int], list[str]]:
        rows = [split_line(lines[i], delimiter) for i in kept]
        start = table_start(rows, kept, typical)
        if start == len(kept):
            raise InputError(f"{path}: found no rows of two or more numbers")
        top = _above(lines, kept[start], allowed.start, delimiter)
        header = {tuple(split_line(line, delimiter)) for line in top} if expected.lines else None
        used = [start + i for i in one_table(path, rows[start:], kept[start:], ends, header)]
        return [rows[i] for i in used], [kept[i] for i in used], list(map(header_text, top))

    rows, body, above = table(lines, typical)
    if delimiter == "\t" != known and _tabs_align(rows, split_line(above[-1], "\t") if above else []):
        lines = [TABS.sub("\t", line.strip()) for line in lines]
        rows, body, above = table(lines, list(filter(None, typical)))
    if expected.axes:
        if body[-1] + 1 in kept and body[-1] not in ends:
            raise InputError(
                f"{path}, line {body[-1] + 2}: {brief(lines[body[-1] + 1])} may be a faulty last row of the "
                f"`grid`. If it is a note, add `lines: [{body[0] + 1}, {body[-1] + 1}]`."
            )
        rows, body = _with_empty_rows(lines, rows, body)
    named = len(split_line(above[-1], delimiter)) if above else 0
    cells, needed = _rectangle(path, rows, body, delimiter, named, gridded=expected.axes > 0)
    dated = [delimiter == " " and is_date(cell) for cell in cells[0]]
    times = [c for c in range(1, len(dated)) if dated[c - 1] and dated[c]]
    headers = split_headers(above, delimiter, needed, cells.shape[1], times)
    used = [c for c in range(cells.shape[1]) if cells[:, c].any() or any(h[c] for h in headers[:1])]
    if expected.axes > 1:  # each column has its place on the grid, even an empty one
        used = list(range(used[0], used[-1] + 1))
        if (used[0] or used[-1] + 1 < cells.shape[1]) and not known and not cells[:, used].all():
            raise InputError(
                f"{path}: its {'first' if used[0] else 'last'} column is empty, as are other cells, so it "
                "may belong to the `grid` or not. Write NaN in it if it does, and else delete it."
            )
    names = tuple(tuple(header[c] for c in used) for header in headers)
    return TableRows(str(path), cells[:, used], names, [i + 1 for i in body], delimiter, raw)


def _delimiter(
    path: Path, lines: list[str], kept: list[int], expected: Expected, known: str
) -> tuple[str, list[str]]:
    """The delimiter, and the cells of a typical row. Only a `grid` with one axis can do with one column."""
    sample = [lines[i][:1000] for i in kept[:: len(kept) // 100 + 1]]
    tried = [d for d in known or DELIMITERS if expected.axes != 1 or d != expected.decimal]
    found = {d: [row for line in sample if (row := as_row(line, d))] for d in tried}
    delimiter = max(found, key=lambda d: (len(found[d]), sum(map(is_split, found[d]))))
    rows = found[delimiter]
    if expected.axes:
        alone = {d: [row for line in sample if count_numbers(row := split_line(line, d))] for d in tried}
        if len(alone[single := max(alone, key=lambda d: len(alone[d]))]) > len(rows) and (
            not rows or (expected.axes == 1 and any(len(row) == 1 for row in alone[delimiter]))
        ):
            delimiter, rows = single, alone[single]
    if not rows:
        seen = f" Line {kept[-1] + 1} reads {brief(lines[kept[-1]])}." if kept else " The file has no data."
        if not expected.axes and sum(NUMERIC.fullmatch(line.strip()) is not None for line in sample) > 1:
            seen += " If it has values and no coordinates, give those with `grid`."
        within = " within `lines`" if expected.lines else ""
        raise InputError(
            f"{path}: found no rows of {'two or more ' * (not expected.axes)}numbers{within}.{seen}"
        )
    return delimiter, sorted(rows, key=len)[(len(rows) - 1) // 2]


def _above(lines: list[str], first: int, allowed: int, delimiter: str) -> list[str]:
    """The lines that may head a table that starts at `first`, even those before the first `allowed`."""
    above: list[str] = []
    for i in range(first - 1, -1, -1):
        if len(above) == HEADER_LINES:
            break
        if i < allowed and not COMMENT.match(lines[i]) and as_row(lines[i], delimiter):
            if above:
                break
        elif not BLANK.fullmatch(lines[i]):
            above.append(lines[i])
    return above[::-1]


def _tabs_align(rows: list[list[str]], header: list[str]) -> bool:
    """Whether runs of tabs only line the columns up, so that every row has equally many cells without them.

    They stand for empty cells if the rows are equally long as they are, and the header names each column.
    """
    if all(map(all, rows)) and all(header):
        return False
    if {len(row) for row in rows} == {len(header)} and all(header[1:]):
        return False
    filled = {len(row) - row.count("") for row in rows}
    return len(filled) == 1 and (all(map(all, rows)) <= (filled == {len(header) - header.count("")}))


def _with_empty_rows(
    lines: list[str], rows: list[list[str]], body: list[int]
) -> tuple[list[list[str]], list[int]]:
    """On a grid an empty row has its place too, unless the whole file is spaced with them."""
    if len(body) > 2 and len(set(np.diff(body))) == 1:
        return rows, body
    filled = dict(zip(body, rows, strict=True))
    body = [i for i in range(body[0], body[-1] + 1) if i in filled or BLANK.fullmatch(lines[i])]
    return [filled.get(i, [""] * len(rows[0])) for i in body], body


def _shape(rows: list[list[str]], named: int, gridded: bool) -> tuple[int, list[int]]:
    """The table's width and its columns of remarks: those of most rows, unless the header knows better."""

    def remarks_at(width: int) -> list[int]:
        whole = [row for row in rows if len(row) == width]
        return remark_columns([row[i] for row in whole] for i in range(width if whole else 0))

    usual = max(int(np.bincount([len(row) for row in rows]).argmax()), 1 if gridded else 2)
    if gridded or (usual == 2 and all(len(row) == 2 for row in rows)):
        return usual, []
    remarks = remarks_at(usual)
    if named > usual and (wider := remarks_at(named)) and named - len(wider) == usual - len(remarks):
        return named, wider  # most rows leave their remark out
    if named - 1 in remarks and named - len(within := [i for i in remarks if i < named]) >= 2:
        return named, within  # most remarks hold the delimiter
    return usual, remarks if usual - len(remarks) >= 2 else []


def _rectangle(
    path: Path, rows: list[list[str]], lines: list[int], delimiter: str, named: int, gridded: bool
) -> tuple[np.ndarray, int]:
    """The rows as an array (N, C) of text, and how many of its columns reach to the last of numbers.

    Remarks may take more or fewer cells than their columns: at the end of a row, or else in one place inside.
    """
    width, remarks = _shape(rows, named, gridded)
    if width * len(rows) > MAX_NUMBERS:
        raise InputError(f"{path}: more than {MAX_NUMBERS:,} numbers")
    needed = max(i + 1 for i in range(width) if i not in remarks)
    inside = needed == width and remarks and remarks[-1] - remarks[0] < len(remarks)
    first, last = (remarks[0], remarks[-1] + 1) if inside else (needed, width)
    ragged = any(len(row) < width for row in rows)
    for index, row in enumerate(rows):
        if len(row) == width and not (ragged and remarks):
            continue
        end = len(row) - (width - last)
        remark = row[first:end]
        # Past two columns, there is no telling which of a short row's values was left out.
        if gridded or (len(row) > 1 and end < first) or _may_be_value(remark, delimiter, bool(inside)):
            usual = width if len(row) != width else width - (last - first)
            fit = ". A `grid` needs equally many in each." if gridded else ""
            raise InputError(
                f"{path}, line {lines[index] + 1}: {len(row)} values, where other rows have {usual}{fit}"
            )
        if end < first:
            rows[index] = row + [""] * (width - len(row))
        else:
            rows[index] = row[:first] + (remark + [""] * width)[: last - first] + row[end:]
    return np.array(rows, dtype=object), needed


def _may_be_value(remark: list[str], delimiter: str, inside: bool) -> bool:
    """Whether cells taken for a remark may be a value out of place, such as the 5 of "1250,5"."""
    if delimiter == " " and any(map(is_word, remark)):
        return False
    filled = [cell for cell in remark if cell]
    return count_numbers(filled[:1] + (filled[-1:] if inside else [])) > 0
