"""Which lines of a file hold its table, among other tables, summaries and the keywords of a deck."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path

from lsnn_lightning.errors import InputError, brief
from lsnn_lightning.io.date_forms import is_date
from lsnn_lightning.io.rows import NUMERIC, choose_lines, counts_from, is_value, is_word
from lsnn_lightning.io.splitting import count_numbers

# Reservoir decks end a table with a slash after its numbers. What follows the slash is a comment.
SLASH = re.compile(r"([\s\d.,eEdD+*-]*)/(?:\s(?!\s*\d).*|--.*|)")
DASHES = re.compile(r"(?<=[\d*\s])--.*")
REPEATED = re.compile(r"(?<!\S)([1-9]\d?)\*([-+\d.eEdD]*)(?!\S)")  # 2*0 is two zeros, and 2* two gaps
# What stands in place of a number, as against the label of a line such as "Sensor 3, 12.5".
NO_NUMBER = re.compile(r"|n/?a|nan|null|none|[-+]?(?:inf|infinity|∞)|[-?]|#.*|\W*\d.*", re.IGNORECASE)
SLIP = re.compile(r"(?:[a-z.]+ |\W+)?\d[\d.,．]*(?: ?[^\d\s]{1,4})?")  # as in about 0.5, <0.1 and 3 mm
SUMMARY = re.compile(
    r"(?:grand |sub-?)?(?:totals?|sums?|mean|average|avg|summe|gesamt|mittel(?:wert)?|somme|moyenne|suma|"
    r"promedio|totale|totaal|合计|合計)\b[^\d]{0,20}",
    re.IGNORECASE,
)
SUMMARY_ROWS = 6  # how far from the end a summary may begin: total, mean, least, greatest and so on


def span(path: Path, lines: Sequence[str], chosen: Sequence[int | None] | None) -> range:
    """The indices of the lines that the key `lines` allows."""
    count = len(lines) - (lines[-1:] == [""])
    first, last = (chosen[0] or 1, chosen[1] or count) if chosen else (1, count)
    if chosen and max(first, last) > count:
        raise InputError(f"{path}: `lines` is {brief(chosen)}, but the file ends with line {count}")
    return range(first - 1, last)


def strip_deck(lines: list[str]) -> set[int]:
    """Take the slashes and comments off the rows of a deck, and give the lines at which its tables end.

    Where one row after another has a slash, each ends only itself.
    """
    found = {i: row[1] for i, line in enumerate(lines) if "/" in line and (row := SLASH.fullmatch(line))}
    found = {i: row for i, row in found.items() if not row.lstrip().startswith("--")}
    ends, is_open = set(), False
    for i, line in enumerate(lines if found else ()):
        if line.lstrip().startswith("--"):
            continue
        lines[i] = DASHES.sub("", found.get(i, line)).rstrip()
        lines[i] = REPEATED.sub(lambda run: " ".join([run[2] or "1*"] * int(run[1])), lines[i])
        if i in found and is_open:
            ends.add(i)
        if i in found or lines[i]:
            is_open = i not in found and is_value(re.split(r"[\s,]+", lines[i].strip())[0])
    return ends


def table_start(rows: list[list[str]], lines: list[int], typical: list[str]) -> int:
    """The first of the `rows` that belongs to the table, or their number if none does."""
    start = _first_row(rows, typical)
    start += _heads_an_index(rows[start : start + 2])
    return start - (0 < start < len(rows) and _is_slip(rows, lines, start, typical))


def _first_row(rows: Iterable[list[str]], typical: list[str]) -> int:
    """Where the data start, below any title and header. Faulty rows count, so that they are reported."""
    places = [i for i, cell in enumerate(typical) if is_value(cell)]
    dates = {i for i in places if is_date(typical[i])}
    start, words, header = 0, len(typical) - len(places), 0
    for index, cells in enumerate(rows):
        cells = ["0" if i in dates and is_date(cell) else cell for i, cell in enumerate(cells)]
        numbers, filled = count_numbers(cells), sum(map(bool, cells))
        leading = [cells[i] if i < len(cells) else "" for i in places[:2]]
        fits = count_numbers(leading) == len(leading) or (len(typical) == 1 and not is_word(cells[0]))
        under_header = header in (len(cells), len(typical), len(typical) + 1)  # it may also name remarks
        header = len(cells) if numbers == 0 and filled > 1 else 0
        if fits and (under_header or filled - numbers <= words):
            break
        # A slip such as "about 0, 1" stands under the header, and a label such as "Sensor 3, 12.5" above it.
        units = all(cell == "1" or not re.search(r"\d", cell) for cell in cells)  # as in "m, 1"
        slip = (under_header or start < index) and numbers and not units
        spoilt = numbers and (numbers > 1 or NO_NUMBER.fullmatch(leading[0])) and filled <= len(typical)
        long_remark = words and numbers >= len(places) and count_numbers([cells[-1], typical[-1]]) == 2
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
    if not count_numbers(cells):
        return False
    if len(cells) == len(typical) + 1:  # spaces part the cells, and so the word from its number
        return len(places) > 1 and all(is_value(cells[i + 1]) for i in places)
    return len(cells) == len(typical) and all(re.search(r"\d", cells[i]) for i in places)


def _heads_an_index(rows: list[list[str]]) -> bool:
    """Whether the first of two rows is `,0,1`, with which pandas heads an index and unnamed columns."""
    if len(rows) < 2 or len(rows[0]) < 3:
        return False
    return not rows[0][0] and counts_from(0, rows[0][1:]) and rows[1][0].isdecimal()


def one_table(
    path: Path, rows: list[list[str]], body: list[int], ends: set[int], header: set[tuple[str, ...]] | None
) -> list[int]:
    """Those of the `rows`, on the lines `body`, that make up the table. Refuses several, and a summary.

    Lines of words part tables, as do the `ends`. Below the last row they are notes. `header` is given if the
    user chose the lines: copies of it are then passed over, as in files that were joined or printed in pages.
    """
    tables: list[list[int]] = [[]]
    later = sorted(ends, reverse=True)
    for index, row in enumerate(rows):
        while later and later[-1] < body[index]:
            later.pop()
            tables.append([])
        if any(map(NUMERIC.fullmatch, row)) or any(map(is_date, row)) or not any(map(_is_text, row)):
            tables[-1].append(index)
        elif header is None or tuple(row) not in header:
            tables.append([])
    first, *others = [table for table in tables if table] or [list(range(len(rows)))]
    below = first[-1] + 1
    if (
        not others
        and below < len(rows)
        and body[below] == body[below - 1] + 1
        and body[below - 1] not in ends
    ):
        first += [below] * _is_spoilt(rows[below], rows[below - 1])
    others = [table for table in others if not all(_is_note(rows[i]) for i in table)]
    if others:
        spans = [(body[table[0]] + 1, body[_last_row(rows, table)] + 1) for table in (first, *others)]
        joined = "" if ends else f" If they go on under one header, write `lines: [{spans[0][0]}, null]`."
        raise InputError(f"{path}: holds several tables. {choose_lines(spans)}{joined}")
    if header is None:
        _refuse_summary(path, [rows[i] for i in first], [body[i] + 1 for i in first])
    return first[: first.index(_last_row(rows, first)) + 1]


def _is_text(cell: str) -> bool:
    """A word, as against a number with a slip in it."""
    return is_word(cell) and not cell.lstrip("+-.<>~ ")[:1].isdigit()


def _is_note(row: list[str]) -> bool:
    """Whether a line below a table is prose, such as "Printed in 2024 by the county"."""
    return _is_text(row[0]) and sum(map(is_value, row)) < min(2, sum(map(_is_text, row)))


def _is_spoilt(row: list[str], above: list[str]) -> bool:
    """Whether a line without values is shaped like the row above, as `about 3, high` is: it is no note."""
    return list(map(bool, row)) == list(map(bool, above)) and re.search(r"\d", "".join(row)) is not None


def _last_row(rows: list[list[str]], table: list[int]) -> int:
    width = len(rows[table[0]])
    return next((i for i in reversed(table) if len(rows[i]) == width or not _is_note(rows[i])), table[-1])


def _refuse_summary(path: Path, rows: list[list[str]], lines: list[int]) -> None:
    """A row of totals would pass for data if its label stood in a column of remarks."""
    for index in range(max(len(rows) - SUMMARY_ROWS, 1), len(rows)):
        for label in filter(SUMMARY.fullmatch, rows[index]):
            if sum(label in row for row in rows) == 1 and all(any(map(_is_text, r)) for r in rows[index:]):
                raise InputError(
                    f"{path}, line {lines[index]}: {brief(label)} is not a number, and seems to mark a "
                    f"summary. Say where the table ends, as in `lines: [{lines[0]}, {lines[index - 1]}]`."
                )
