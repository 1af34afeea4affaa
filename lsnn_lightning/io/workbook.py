"""A sheet of a workbook, read as the text that the spreadsheet would save for it."""

import datetime
import io
import re
import warnings
import zipfile
from pathlib import Path
from typing import Any

from lsnn_lightning.errors import InputError, brief, suggest
from lsnn_lightning.io.rows import MAX_LINES, MAX_NUMBERS, MAX_TEXT_BYTES, is_value
from lsnn_lightning.io.text import PLAIN

SUFFIXES = (".xlsx", ".xlsm")
MAX_UNPACKED = 10 * MAX_TEXT_BYTES  # XML takes ten times the room of text
FIRST_YEARS = (1900, 1904)  # of the two calendars that workbooks have


def sheet_lines(path: Path, raw: bytes, sheet: Any, decimal: str | None) -> list[str]:
    """One line for each row, with tabs between its cells. Formulas give the values that were last saved."""
    import openpyxl

    try:
        if sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(raw)).infolist()) > MAX_UNPACKED:
            raise InputError(f"{path}: the workbook unpacks to more than {MAX_UNPACKED:,} bytes")
        with warnings.catch_warnings(action="ignore"):  # of styles and extensions, which hold no values
            book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
            rows = _rows(path, _chosen(path, book.worksheets, sheet))
    except InputError:
        raise
    except Exception as error:  # openpyxl lets the errors of its zip and XML readers through
        raise InputError(f"{path}: not a readable .xlsx workbook ({error}). Save it again.") from None
    width = max(map(len, rows), default=0)
    if daily := {i for row in rows for i, cell in enumerate(row) if isinstance(cell, datetime.time)}:
        rows = [
            tuple(_time_of_day(cell) if i in daily else cell for i, cell in enumerate(row)) for row in rows
        ]
    timed = {i for row in rows for i, cell in enumerate(row) if _has_time(cell)}
    return [
        "\t".join(_text(cell, i in timed, decimal or ".") for i, cell in enumerate(row))
        + "\t" * (width - max(len(row), 1))
        for row in rows
    ]


def _chosen(path: Path, sheets: list[Any], name: Any) -> Any:
    for each in sheets:
        each.reset_dimensions()  # some programs state them wrongly, which would cut rows off
    if name is not None:
        titles = [each.title for each in sheets]
        found = [each for each in sheets if each.title.strip().lower() == str(name).strip().lower()]
        if not found:
            raise InputError(f"{path}: `sheet` {brief(name)} is not in it. {suggest(str(name), titles)}")
        return found[0]
    filled = [each for each in sheets if _has_numbers(each)]
    if len(titles := [each.title for each in filled]) > 1:
        raise InputError(
            f"{path}: has numbers on several sheets ({brief(', '.join(titles), 200)[1:-1]}). "
            f"Choose one, as in `sheet: {titles[0]}`."
        )
    return (filled or sheets)[0]


def _has_numbers(sheet: Any) -> bool:
    return any(is_value(_text(cell, True)) for row in sheet.iter_rows(values_only=True) for cell in row)


def _rows(path: Path, sheet: Any) -> list[tuple[Any, ...]]:
    rows, width = [], 0
    for row in sheet.iter_rows(values_only=True):
        end = max((i + 1 for i, cell in enumerate(row) if cell is not None), default=0)
        rows.append(tuple(row[:end]))
        width = max(width, end)
        if len(rows) > MAX_LINES or (end and width * len(rows) > MAX_NUMBERS):
            raise InputError(f"{path}: more than {MAX_NUMBERS:,} cells")
    return rows


def _time_of_day(cell: Any) -> Any:
    """Times of day that run past midnight get the first days of the spreadsheet's calendar."""
    return cell.time() if isinstance(cell, datetime.datetime) and cell.year in FIRST_YEARS else cell


def _has_time(cell: Any) -> bool:
    return isinstance(cell, datetime.datetime) and cell.time() != datetime.time()


def _text(cell: Any, timed: bool, decimal: str = ".") -> str:
    """A workbook has no plain dates: they are those of a column in which every time is midnight."""
    if cell is None:
        return ""
    if isinstance(cell, datetime.datetime):
        return str(cell if timed else cell.date())
    if isinstance(cell, datetime.timedelta):
        minutes, seconds = divmod(round(cell.total_seconds()), 60)
        return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
    if isinstance(cell, float):  # with a fourth decimal, its mark cannot pass for one of thousands
        return re.sub(r"\.\d{3}$", r"\g<0>0", str(cell)).replace(".", decimal)
    if not isinstance(cell, str):
        return str(cell)
    text = " ".join(cell.translate(PLAIN).replace('"', "'").split())
    return f'"{text}"' if "#" in text else text
