"""Splits one line of text into cells: a row of data, or a header."""

import csv
import re
from collections.abc import Iterable

from lsnn_lightning.io.headings import Heading
from lsnn_lightning.io.rows import GROUPED, NUMERIC, SPREADSHEET_ERROR, is_value

DELIMITERS = (";", "\t", "|", " ", ",")  # the first wins a tie, since "0,5;1,5" also splits at commas
# Quoted text and "car #3" are matched only to be passed over.
TRAILING_COMMENT = re.compile(rf'"[^"]*"|[^\W\d] #\d|(?P<comment>\s(?!{SPREADSHEET_ERROR})#.*)')
UNSPLIT = re.compile(r"\d[,;|]|[,;|]-?\d")  # in a cell that is no number, a sign of the wrong delimiter
BEFORE_HALF_DAY = re.compile(r" (?<=:\d\d )(?=[AP]M\b)", re.IGNORECASE)
UNIT = re.compile(r" *(?:\([^()]*\)|\[[^\[\]]*\])")
# Stand-ins from Unicode's private range, which keep a unit with its name while a header is split.
MASKED = {ord(sign): 0xE000 + ord(sign) for sign in (*DELIMITERS, '"', "#")}
UNMASKED = {mask: sign for sign, mask in MASKED.items()}


def split_line(line: str, delimiter: str) -> list[str]:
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


def count_numbers(cells: Iterable[str]) -> int:
    return sum(NUMERIC.fullmatch(cell) is not None for cell in cells)


def as_row(line: str, delimiter: str) -> list[str]:
    """The line's cells if this delimiter makes it a row of data, and otherwise none."""
    cells = split_line(line, delimiter)
    values = sum(map(is_value, cells))
    if delimiter == " " and "\t" in line.strip() and values < len(cells):
        return []  # between tabs, spaces belong to the words
    return cells if values >= 2 and "," not in cells else []


def is_split(cells: list[str]) -> bool:
    return not any(map(_is_several, cells))


def _is_several(cell: str) -> bool:
    """Whether a cell holds values that another delimiter would part, as where tabs and spaces are mixed."""
    if len(words := cell.split()) > 1 and count_numbers(words) == len(words):
        return not any(number.fullmatch(cell) for number in GROUPED.values())
    return UNSPLIT.search(cell) is not None and not NUMERIC.fullmatch(cell)


def header_text(line: str) -> str:
    """A line without its comment sign, and with its units and any # that begins a name masked."""
    line = re.sub(r"^\s*(?:[#%/]+|--) *", "", line)
    line = re.sub(r"([\t,;|] *)#", lambda sign: sign[1] + "#".translate(MASKED), line)
    return UNIT.sub(lambda unit: unit[0].translate(MASKED), line)


def split_headers(
    above: list[str], delimiter: str, needed: int, width: int, times: list[int]
) -> list[list[str]]:
    """The lines above the data that have a word for each `needed` column, from the last to the first.

    A header that was typed, as for `np.savetxt`, need not have the delimiter of the rows. It need not name
    the `times` that a space has parted from their dates.
    """
    headers = []
    for line in reversed(above):
        for split_at in (delimiter, *DELIMITERS):
            # Two spaces part the names of aligned columns, where one may part the words of a name.
            text = re.sub(r" {2,}", "\t", line.strip()) if split_at == "\t" != delimiter else line
            names = [name.translate(UNMASKED).strip() for name in split_line(text, split_at)]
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
