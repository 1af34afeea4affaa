"""The cells of a table, and the numbers in them."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from lsnn_lightning.errors import InputError, brief
from lsnn_lightning.io.clock import Clock
from lsnn_lightning.io.date_forms import is_date
from lsnn_lightning.io.text import check_file

MAX_NUMBERS = 10_000_000
MAX_TEXT_BYTES = 50_000_000
MAX_LINES = 2_000_000
MAX_LINE_LENGTH = 1_000_000
MAX_LISTED = 12  # tables of one file whose lines a message gives
ARRAYS = "the table"  # the origin of rows that come from no file

SPREADSHEET_ERROR = r"#(?:N/A|NV\b|[A-Z/0]+[!?]|#{3,}\s*[,;\t]\s*[-.\d])"  # #DIV/0! is a cell, not a comment
NUMERIC = re.compile(r"[-+]?(?:\d[\d.,' ]*\d\.?|\d\.?|\.\d+)(?:[eEdD][-+]?\d+)?", re.ASCII)
MISSING = {
    "",
    "na",
    "n/a",
    "#n/a",
    "nan",
    "null",
    "none",
    "-",
    "--",
    "---",
    "?",
    "1*",
}  # the last as in decks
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
    raw: bytes = b""  # the text file or workbook as it was read
    gridded: bool = False  # the coordinates come from the key `grid`
    clock: Clock | None = None  # on which its dates are times

    @property
    def is_text(self) -> bool:
        return self.cells.dtype == object

    def only(self, index: np.ndarray) -> "TableRows":
        return replace(
            self, cells=self.cells[index], lines=self.lines and np.array(self.lines)[index].tolist()
        )

    def place(self, row: int) -> str:
        return f"{self.origin}, line {self.lines[row]}" if self.lines else f"{self.origin}, row {row + 1}"

    def advice(self, row: int, ends: bool = True) -> str:
        """How to leave out a faulty row that may begin another table or, at the `ends`, be a note."""
        if not (lines := self.lines) or len(lines) < 3:
            return ""
        if ends and row in (0, len(lines) - 1):
            rest = lines[:-1] if row else lines[1:]
            return f". If the line is no part of the table, add `lines: [{rest[0]}, {rest[-1]}]`."
        runs = np.split(lines, np.flatnonzero(np.diff(lines) > 1) + 1)
        if row and lines[row] > lines[row - 1] + 1 and min(map(len, runs)) > 1:
            spans = [(run[0], run[-1]) for run in runs]
            return f"{'.' * ends} The file may hold several tables. {choose_lines(spans)}"
        return ""

    @cached_property
    def remark_columns(self) -> list[int]:
        """The columns that hold words, or nothing, in place of numbers or dates."""
        return remark_columns(self.cells.T) if self.is_text else []

    @cached_property
    def date_columns(self) -> list[int]:
        """The columns that hold dates or times of day."""
        return [i for i, cells in enumerate(self.cells.T) if _are_dates(cells)] if self.is_text else []

    def has_index(self) -> bool:
        """Whether the first column only numbers the rows, under no name, as pandas and R write it."""
        if not (self.is_text and self.headers) or self.headers[0][0] not in ("", "Unnamed: 0"):
            return False
        labels = self.cells[:, 0]
        return (
            all(self.headers[0][1:]) and all(map(str.isdecimal, labels)) and len(set(labels)) == len(labels)
        )

    def under_numbers(self) -> "TableRows | None":
        """These rows with the first as their header, if it may be one.

        pandas heads unnamed columns 0, 1, 2, and people 1, 2, 3. Whether that is data only a caller can tell.
        """
        if not (self.is_text and self.lines) or len(self.lines) < 2 or self.headers:
            return None
        first = tuple(self.cells[0])
        if not (counts_from(0, first) or (len(first) > 2 and counts_from(1, first))):
            return None
        return replace(self, cells=self.cells[1:], headers=(first,), lines=self.lines[1:])

    def has_decimal_column(self) -> bool:
        """Whether a column is written as programs write floats, with no bare whole number."""
        numeric = np.delete(self.cells.T, self.remark_columns + self.date_columns, 0)
        return any(not any(cell.lstrip("+-").isdecimal() for cell in cells) for cells in numeric)

    def numbers(
        self, columns: list[int], decimal: str | None, codes: Sequence[Any] = (), gaps: bool = False
    ) -> np.ndarray:
        """Some columns (N, len(columns)) as float64: finite, or NaN where `gaps` are allowed.

        A gap is a cell that is empty, that says so, or that holds one of the `codes`.
        """
        cells = self.cells[:, columns]
        if self.is_text:
            mark, words = decimal or self.decimal_mark(columns), {str(code).lower() for code in codes}
            texts = cells.ravel().tolist()
            read = {text: _number(text, mark) for text in dict.fromkeys(texts)}
            for text in (text for text, value in read.items() if value is None or text.lower() in words):
                if not (gaps and (is_gap(text) or text.lower() in words)):
                    raise self._no_number(text, mark, texts.index(text) // len(columns), placed=gaps)
                read[text] = math.nan
            cells = np.reshape([read[text] for text in texts], cells.shape)
        values = np.array(cells, dtype=np.float64)
        coded = [number for code in codes if (number := _number(str(code), ".")) is not None]
        values[np.isin(values, coded)] = np.nan
        if len(bad := np.argwhere(np.isinf(values) if gaps else ~np.isfinite(values))):
            raise InputError(f"{self.place(bad[0, 0])}: a value is missing or not finite")
        return values

    def decimal_mark(self, columns: list[int]) -> str:
        """The mark shown by the first number that can be read in only one way."""
        cells = self.cells[:, columns if self.is_text else []]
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

    def _no_number(self, text: str, mark: str, row: int, placed: bool) -> InputError:
        """A row that is `placed` by its coordinates belongs to the table, whatever its value."""
        if text.lower() in MISSING:
            shown = f" ({text})" if text else ""
            return InputError(f"{self.place(row)}: a value is missing{shown}. Fill in or delete the row.")
        mixed = f" with the decimal mark '{mark}'" if NUMERIC.fullmatch(text) else ""
        advice = "" if placed else self.advice(row)
        if mixed and self.raw.startswith(b"PK"):  # a workbook's own numbers take either mark
            advice = '. Some numbers are stored as text; give their mark, as in `decimal: ","`.'
        if not advice and text.isalpha() and (self.cells == text).sum() > 1:
            advice = f". If it is the code for a missing value, add `missing: {text}`."
        return InputError(f"{self.place(row)}: {brief(text)} is not a number{mixed}{advice}")


def _number(text: str, mark: str) -> float | None:
    if UNGROUPED[mark].fullmatch(text):
        return float(text.replace(",", ".").lower().replace("d", "e"))
    if GROUPED[mark].fullmatch(text):
        return float(re.sub(rf"[^-\d{mark}]", "", text).replace(",", "."))
    return None


def choose_lines(spans: Sequence[tuple[int, int]]) -> str:
    listed = " or ".join(f"`lines: [{first}, {last}]`" for first, last in spans[:MAX_LISTED])
    return f"Choose one with {listed}{f', or {len(spans) - MAX_LISTED} more' * (len(spans) > MAX_LISTED)}."


def counts_from(start: int, cells: Sequence[str]) -> bool:
    return all(cell == str(number) for number, cell in enumerate(cells, start))


def check_array(origin: str, array: np.ndarray) -> None:
    if array.size > MAX_NUMBERS:
        raise InputError(f"{origin}: {array.size:,} numbers; the limit is {MAX_NUMBERS:,}")
    if array.dtype.kind not in "fiub":
        raise InputError(f"{origin}: expected real numbers, got {array.dtype}")


def read_npy(path: Path, gridded: bool = False) -> TableRows:
    check_file(path, 16 * MAX_NUMBERS)
    try:
        array = np.lib.format.open_memmap(path, mode="r")  # neither unpickles nor trusts the header's shape
    except Exception as error:  # NumPy lets its header parser's own errors through
        raise InputError(f"{path}: not a readable .npy array of numbers ({error})") from None
    check_array(str(path), array)
    if array.ndim != 2 and not gridded:
        raise InputError(f"{path}: expected rows of coordinates and a value, got shape {array.shape}")
    return TableRows(str(path), array)


def is_value(cell: str) -> bool:
    return NUMERIC.fullmatch(cell) is not None or is_date(cell)


def is_gap(cell: str) -> bool:
    return cell.lower() in MISSING or FAILED_NUMBER.fullmatch(cell) is not None


def _are_dates(cells: Sequence[str]) -> bool:
    sample = cells[:: len(cells) // 100 + 1]
    return 2 * sum(map(is_date, sample)) > len(sample)


def is_word(cell: str) -> bool:
    return not is_gap(cell) and not NUMERIC.fullmatch(cell)


def remark_columns(columns: Iterable[Sequence[str]]) -> list[int]:
    """The columns with no numbers, or with more words than numbers. A column of dates is none."""
    remarks: list[int] = []
    measured = []
    for index, cells in enumerate(columns):
        if _are_dates(cells):
            continue
        counts = Counter(cells)
        others = {cell: count for cell, count in counts.items() if not NUMERIC.fullmatch(cell)}
        numbers = len(cells) - sum(n for cell, n in others.items() if not FAILED_NUMBER.fullmatch(cell))
        if numbers and sum(n for cell, n in others.items() if is_word(cell)) <= numbers:
            # A column such as "12%" is a quantity: the next one must not be taken in its place.
            remarks = [column for column in remarks if column not in measured]
            continue
        remarks.append(index)
        units = {(found := WITH_UNIT.fullmatch(cell)) and found[1] for cell in counts}
        if len(units) == 1 and None not in units:
            measured.append(index)
    return remarks
