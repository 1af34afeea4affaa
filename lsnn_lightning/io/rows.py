"""The cells of a table, and the numbers in them."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from lsnn_lightning.errors import InputError, brief
from lsnn_lightning.io.text import check_file

MAX_NUMBERS = 10_000_000
MAX_TEXT_BYTES = 50_000_000
MAX_LINES = 2_000_000
MAX_LINE_LENGTH = 1_000_000
ARRAYS = "the table"  # the origin of rows that come from no file

SPREADSHEET_ERROR = r"#(?:N/A|NV\b|[A-Z/0]+[!?]|#{3,}\s*[,;\t]\s*[-.\d])"  # #DIV/0! is a cell, not a comment
NUMERIC = re.compile(r"[-+]?(?:\d[\d.,' ]*\d\.?|\d\.?|\.\d+)(?:[eEdD][-+]?\d+)?", re.ASCII)
MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-", "?"}
FAILED_NUMBER = re.compile(rf"nan|[-+]?(?:inf|infinity|∞)|{SPREADSHEET_ERROR}|#+", re.IGNORECASE)
WITH_UNIT = re.compile(rf"{NUMERIC.pattern} ?([^\d\s]+\d?)")
# By decimal mark: a number without a thousands separator, and one with.
UNGROUPED = {m: re.compile(rf"[-+]?(?:\d+[{m}]?|\d*[{m}]\d+)(?:[eEdD][-+]?\d+)?", re.ASCII) for m in ".,"}
GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d?\d?(?:[{other}' ]\d\d\d)+(?:[{mark}]\d*)?", re.ASCII)
    for mark, other in (".,", ",.")
}


@dataclass(frozen=True)
class TableRows:
    """Cells (N, C), numbers or still text, and each row's line in its file.

    `headers` are the lines that may name the columns, the nearest first: the names may have units below them.
    """

    origin: str
    cells: np.ndarray
    headers: tuple[tuple[str, ...], ...] = ()
    lines: list[int] | None = None
    delimiter: str = ""
    raw: bytes = b""  # the text file as it was read

    def place(self, row: int) -> str:
        return f"{self.origin}, line {self.lines[row]}" if self.lines else f"{self.origin}, row {row + 1}"

    def remark_columns(self) -> list[int]:
        """The columns that hold words, or nothing, in place of numbers."""
        return remark_columns(self.cells.T) if self.lines else []

    def has_index(self) -> bool:
        """Whether the first column only numbers the rows, under no name, as pandas and R write it."""
        if not (self.lines and self.headers) or self.headers[0][0] not in ("", "Unnamed: 0"):
            return False
        labels = self.cells[:, 0]
        return (
            all(self.headers[0][1:]) and all(map(str.isdecimal, labels)) and len(set(labels)) == len(labels)
        )

    def under_numbers(self) -> "TableRows | None":
        """These rows with the first as their header, if it may be one.

        pandas heads unnamed columns 0, 1, 2, and people 1, 2, 3. Whether that is data only a caller can tell.
        """
        if not self.lines or len(self.lines) < 2 or self.headers:
            return None
        first = tuple(self.cells[0])
        if not (counts_from(0, first) or (len(first) > 2 and counts_from(1, first))):
            return None
        return replace(self, cells=self.cells[1:], headers=(first,), lines=self.lines[1:])

    def has_decimal_column(self) -> bool:
        """Whether a column is written as programs write floats, with no bare whole number."""
        numeric = np.delete(self.cells.T, self.remark_columns(), 0)
        return any(not any(cell.lstrip("+-").isdecimal() for cell in cells) for cells in numeric)

    def numbers(self, columns: list[int], decimal: str | None) -> np.ndarray:
        """Some columns (N, len(columns)) as finite float64."""
        cells = self.cells[:, columns]
        if self.lines:
            mark = decimal or self._decimal_mark(cells)
            numbers = [self._number(text, mark, i // len(columns)) for i, text in enumerate(cells.flat)]
            cells = np.reshape(numbers, cells.shape)
        values = np.array(cells, dtype=np.float64)
        if len(bad := np.argwhere(~np.isfinite(values))):
            raise InputError(f"{self.place(bad[0, 0])}: a value is missing or not finite")
        return values

    def _decimal_mark(self, cells: np.ndarray) -> str:
        """The mark shown by the first number that can be read in only one way."""
        doubtful = None
        for i, text in enumerate(cells.flat):
            if "." in text or "," in text:
                marks = [
                    mark for mark in ".," if UNGROUPED[mark].fullmatch(text) or GROUPED[mark].fullmatch(text)
                ]
                if len(marks) == 1:
                    return marks[0]
                if marks and not doubtful and ("," in text or self.delimiter == ";"):
                    doubtful = f"{self.place(i // cells.shape[1])}: {text}"
        if doubtful:
            raise InputError(
                f"{doubtful} is ambiguous: its mark may set off decimals or thousands. "
                'Add `decimal: ","` or `decimal: "."` beside `file`.'
            )
        return "."

    def _number(self, text: str, mark: str, row: int) -> float:
        if UNGROUPED[mark].fullmatch(text):
            return float(text.replace(",", ".").lower().replace("d", "e"))
        if GROUPED[mark].fullmatch(text):
            return float(re.sub(rf"[^-\d{mark}]", "", text).replace(",", "."))
        if text.lower() in MISSING:
            shown = f" ({text})" if text else ""
            raise InputError(f"{self.place(row)}: a value is missing{shown}. Fill in or delete the row.")
        mixed = f" with the decimal mark '{mark}'" if NUMERIC.fullmatch(text) else ""
        raise InputError(f"{self.place(row)}: {brief(text)} is not a number{mixed}")


def counts_from(start: int, cells: Sequence[str]) -> bool:
    return all(cell == str(number) for number, cell in enumerate(cells, start))


def check_array(origin: str, array: np.ndarray) -> None:
    if array.size > MAX_NUMBERS:
        raise InputError(f"{origin}: {array.size:,} numbers; the limit is {MAX_NUMBERS:,}")
    if array.dtype.kind not in "fiub":
        raise InputError(f"{origin}: expected real numbers, got {array.dtype}")


def read_npy(path: Path) -> TableRows:
    check_file(path, 16 * MAX_NUMBERS)
    try:
        array = np.lib.format.open_memmap(path, mode="r")  # neither unpickles nor trusts the header's shape
    except Exception as error:  # NumPy lets its header parser's own errors through
        raise InputError(f"{path}: not a readable .npy array of numbers ({error})") from None
    check_array(str(path), array)
    if array.ndim != 2:
        raise InputError(f"{path}: expected rows of coordinates and a value, got shape {array.shape}")
    return TableRows(str(path), array)


def is_word(cell: str) -> bool:
    return cell.lower() not in MISSING and not NUMERIC.fullmatch(cell) and not FAILED_NUMBER.fullmatch(cell)


def remark_columns(columns: Iterable[Sequence[str]]) -> list[int]:
    """The columns with no numbers, or with more words than numbers."""
    remarks: list[int] = []
    measured = []
    for index, cells in enumerate(columns):
        others = [cell for cell in cells if not NUMERIC.fullmatch(cell)]
        numbers = len(cells) - len(others) + sum(bool(FAILED_NUMBER.fullmatch(cell)) for cell in others)
        if numbers and sum(map(is_word, others)) <= numbers:
            # A column such as "12%" is a quantity: the next one must not be taken in its place.
            remarks = [column for column in remarks if column not in measured]
            continue
        remarks.append(index)
        units = {(found := WITH_UNIT.fullmatch(cell)) and found[1] for cell in cells}
        if len(units) == 1 and None not in units:
            measured.append(index)
    return remarks
