"""Finds the rows and the header in delimited text, as spreadsheets and programs write it.

The `csv` module splits quoted cells. The delimiter is the one that gives the most rows of numbers: a general
sniffer knows no decimal comma, and would split `0,5 1,5` at the commas.
"""

import csv
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from lsnn_lightning.errors import InputError, brief
from lsnn_lightning.io.date_forms import is_date
from lsnn_lightning.io.headings import Heading
from lsnn_lightning.io.rows import (
    GROUPED,
    MAX_LINE_LENGTH,
    MAX_LINES,
    MAX_NUMBERS,
    MAX_TEXT_BYTES,
    NUMERIC,
    SPREADSHEET_ERROR,
    TableRows,
    counts_from,
    is_value,
    is_word,
    remark_columns,
)
from lsnn_lightning.io.sections import one_table, span, strip_deck
from lsnn_lightning.io.text import decode, read_bytes

HEADER_LINES = 20  # how far above the data the names of the columns are looked for

DELIMITERS = (";", "\t", "|", " ", ",")  # the first wins a tie, since "0,5;1,5" also splits at commas
COMMENT = re.compile(rf"\s*(?!{SPREADSHEET_ERROR})(?:#|%|//|```|--(?![,;|]|-?$))")
# Quoted text and "car #3" are matched only to be passed over.
TRAILING_COMMENT = re.compile(rf'"[^"]*"|[^\W\d] #\d|(?P<comment>\s(?!{SPREADSHEET_ERROR})#.*)')
QUOTED_CELL = re.compile(r'(?<![^\n,;\t|])"(?!\n)(?:[^"]|"")*+"(?![^\n,;\t|])')
SWALLOWED_ROW = re.compile(r"\n.*\d[,;\t|] *[-+.]?\d")
UNSPLIT = re.compile(r"\d[,;|]|[,;|]-?\d")  # in a cell that is no number, a sign of the wrong delimiter
BLANK = re.compile(r"[\s,;|\"]*")
# What stands in place of a number, as against the label of a line such as "Sensor 3, 12.5".
NO_NUMBER = re.compile(r"|n/?a|nan|null|none|[-+]?(?:inf|infinity|∞)|[-?]|#.*|\W*\d.*", re.IGNORECASE)
PLAIN_SIGNS = str.maketrans("−–’", "--'")
SLIP = re.compile(r"(?:[a-z.]+ |\W+)?\d[\d.,．]*(?: ?[^\d\s]{1,4})?")  # as in about 0.5, <0.1 and 3 mm
BEFORE_HALF_DAY = re.compile(r" (?<=:\d\d )(?=[AP]M\b)", re.IGNORECASE)
TABS = re.compile(r"\t[\t ]*")
UNIT = re.compile(r" *(?:\([^()]*\)|\[[^\[\]]*\])")
# Stand-ins from Unicode's private range, which keep a unit with its name while a header is split.
MASKED = {ord(sign): 0xE000 + ord(sign) for sign in (*DELIMITERS, '"', "#")}
UNMASKED = {mask: sign for sign, mask in MASKED.items()}


@dataclass(frozen=True)
class Expected:
    """What a table's keys tell of its file: `lines`, the axes of a `grid`, `decimal` and `missing`."""

    lines: Sequence[int | None] | None = None
    axes: int = 0
    decimal: str | None = None
    missing: Sequence[object] = ()


def _split(line: str, delimiter: str) -> list[str]:
    if "#" in line:
        line = TRAILING_COMMENT.sub(lambda found: "" if found["comment"] else found[0], line)
    if delimiter == " " and ":" in line:
        line = BEFORE_HALF_DAY.sub("", line)
    if '"' not in line:
        return line.split() if delimiter == " " else list(map(str.strip, line.split(delimiter)))
    if delimiter == " ":
        line = " ".join(line.split())
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]
    except csv.Error:
        return [line]


def _count_numbers(cells: Iterable[str]) -> int:
    return sum(NUMERIC.fullmatch(cell) is not None for cell in cells)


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
        rows = [_split(lines[i], delimiter) for i in kept]
        start = _first_row(rows, typical)
        start += _heads_an_index(rows[start : start + 2])
        start -= start > 0 and start < len(kept) and _is_slip(rows, kept, start, typical)
        if start == len(kept):
            raise InputError(f"{path}: found no rows of two or more numbers")
        top = _above(lines, kept[start], allowed.start, delimiter)
        header = {tuple(_split(line, delimiter)) for line in top} if expected.lines else None
        used = [start + i for i in one_table(path, rows[start:], kept[start:], ends, header)]
        return [rows[i] for i in used], [kept[i] for i in used], list(map(_header_text, top))

    rows, body, above = table(lines, typical)
    if delimiter == "\t" != known and _tabs_align(rows, _split(above[-1], "\t") if above else []):
        lines = [TABS.sub("\t", line.strip()) for line in lines]
        rows, body, above = table(lines, list(filter(None, typical)))
    if expected.axes:
        if body[-1] + 1 in kept and body[-1] not in ends:
            raise InputError(
                f"{path}, line {body[-1] + 2}: {brief(lines[body[-1] + 1])} may be a faulty last row of the "
                f"`grid`. If it is a note, add `lines: [{body[0] + 1}, {body[-1] + 1}]`."
            )
        rows, body = _with_empty_rows(lines, rows, body)
    named = len(_split(above[-1], delimiter)) if above else 0
    cells, needed = _rectangle(path, rows, body, delimiter, named, gridded=expected.axes > 0)
    dated = [delimiter == " " and is_date(cell) for cell in cells[0]]
    times = [c for c in range(1, len(dated)) if dated[c - 1] and dated[c]]
    headers = _headers(above, delimiter, needed, cells.shape[1], times)
    used = [c for c in range(cells.shape[1]) if cells[:, c].any() or any(h[c] for h in headers[:1])]
    if expected.axes > 1:  # each column has its place on the grid, even an empty one
        used = list(range(used[0], used[-1] + 1))
    names = tuple(tuple(header[c] for c in used) for header in headers)
    return TableRows(str(path), cells[:, used], names, [i + 1 for i in body], delimiter, raw)


def _delimiter(
    path: Path, lines: list[str], kept: list[int], expected: Expected, known: str
) -> tuple[str, list[str]]:
    """The delimiter, and the cells of a typical row. Only a `grid` with one axis can do with one column."""
    sample = [lines[i][:1000] for i in kept[:: len(kept) // 100 + 1]]
    tried = [d for d in known or DELIMITERS if expected.axes != 1 or d != expected.decimal]
    found = {d: [row for line in sample if (row := _as_row(line, d))] for d in tried}
    delimiter = max(found, key=lambda d: (len(found[d]), sum(map(_is_split, found[d]))))
    rows = found[delimiter]
    if expected.axes:
        alone = {d: [row for line in sample if _count_numbers(row := _split(line, d))] for d in tried}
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


def _as_row(line: str, delimiter: str) -> list[str]:
    """The line's cells if this delimiter makes it a row of data, and otherwise none."""
    cells = _split(line, delimiter)
    values = sum(map(is_value, cells))
    if delimiter == " " and "\t" in line.strip() and values < len(cells):
        return []  # between tabs, spaces belong to the words
    return cells if values >= 2 and "," not in cells else []


def _above(lines: list[str], first: int, allowed: int, delimiter: str) -> list[str]:
    """The lines that may head a table that starts at `first`, even those before the first `allowed`."""
    above: list[str] = []
    for i in range(first - 1, -1, -1):
        if len(above) == HEADER_LINES:
            break
        if i < allowed and not COMMENT.match(lines[i]) and _as_row(lines[i], delimiter):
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


def _is_split(cells: list[str]) -> bool:
    return not any(map(_is_several, cells))


def _is_several(cell: str) -> bool:
    """Whether a cell holds values that another delimiter would part, as where tabs and spaces are mixed."""
    if len(words := cell.split()) > 1 and _count_numbers(words) == len(words):
        return not any(number.fullmatch(cell) for number in GROUPED.values())
    return UNSPLIT.search(cell) is not None and not NUMERIC.fullmatch(cell)


def _first_row(rows: Iterable[list[str]], typical: list[str]) -> int:
    """Where the data start, below any title and header. Faulty rows count, so that they are reported."""
    places = [i for i, cell in enumerate(typical) if is_value(cell)]
    dates = {i for i in places if is_date(typical[i])}
    start, words, header = 0, len(typical) - len(places), 0
    for index, cells in enumerate(rows):
        cells = ["0" if i in dates and is_date(cell) else cell for i, cell in enumerate(cells)]
        numbers, filled = _count_numbers(cells), sum(map(bool, cells))
        leading = [cells[i] if i < len(cells) else "" for i in places[:2]]
        fits = _count_numbers(leading) == len(leading) or (len(typical) == 1 and not is_word(cells[0]))
        under_header = header in (len(cells), len(typical), len(typical) + 1)  # it may also name remarks
        header = len(cells) if numbers == 0 and filled > 1 else 0
        if fits and (under_header or filled - numbers <= words):
            break
        # A slip such as "about 0, 1" stands under the header, and a label such as "Sensor 3, 12.5" above it.
        units = all(cell == "1" or not re.search(r"\d", cell) for cell in cells)  # as in "m, 1"
        slip = (under_header or start < index) and numbers and not units
        spoilt = numbers and (numbers > 1 or NO_NUMBER.fullmatch(leading[0])) and filled <= len(typical)
        long_remark = words and numbers >= len(places) and _count_numbers([cells[-1], typical[-1]]) == 2
        if not (fits or slip or spoilt or long_remark):
            start = index + 1
    return start


def _is_slip(rows: list[list[str]], lines: list[int], start: int, typical: list[str]) -> bool:
    """Whether the line just above the data may be a faulty row, as `about 0, 0.5` under no header."""
    cells, places = rows[start - 1], [i for i, cell in enumerate(typical) if is_value(cell)]
    if lines[start - 1] + 1 < lines[start] or not rows[start][0]:
        return False
    if len(typical) == 1:
        return SLIP.fullmatch(" ".join(cells)) is not None
    if not _count_numbers(cells):
        return False
    if len(cells) == len(typical) + 1:  # spaces part the cells, and so the word from its number
        return len(places) > 1 and all(is_value(cells[i + 1]) for i in places)
    return len(cells) == len(typical) and all(re.search(r"\d", cells[i]) for i in places)


def _heads_an_index(rows: list[list[str]]) -> bool:
    """Whether the first of two rows is `,0,1`, with which pandas heads an index and unnamed columns."""
    if len(rows) < 2 or len(rows[0]) < 3:
        return False
    return not rows[0][0] and counts_from(0, rows[0][1:]) and rows[1][0].isdecimal()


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
    return _count_numbers(filled[:1] + (filled[-1:] if inside else [])) > 0


def _header_text(line: str) -> str:
    """A line without its comment sign, and with its units masked."""
    return UNIT.sub(lambda unit: unit[0].translate(MASKED), re.sub(r"^\s*(?:[#%/]+|--) *", "", line))


def _headers(above: list[str], delimiter: str, needed: int, width: int, times: list[int]) -> list[list[str]]:
    """The lines above the data that have a word for each `needed` column, from the last to the first.

    A header that was typed, as for `np.savetxt`, need not have the delimiter of the rows. It need not name
    the `times` that a space has parted from their dates.
    """
    headers = []
    for line in reversed(above):
        for split_at in (delimiter, *DELIMITERS):
            # Two spaces part the names of aligned columns, where one may part the words of a name.
            text = re.sub(r" {2,}", "\t", line.strip()) if split_at == "\t" != delimiter else line
            names = [name.translate(UNMASKED).strip() for name in _split(text, split_at)]
            for place in times if len(names) + len(times) == width else ():
                names.insert(place, "")
            # Words may head remarks that no row has, but spaces also part the words of one name.
            spare = split_at == delimiter != " " and len(names) > width
            if spare and len(known := [name for name in names if Heading.read(name).hints]) == width:
                names = known
            surplus = [name for name in names[width:] if name]
            if len(names) >= needed and any(names) and all(spare and len(name) > 1 for name in surplus):
                headers.append((names + [""] * width)[:width])
                break
    return headers
