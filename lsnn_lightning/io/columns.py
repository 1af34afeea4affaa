"""Which column of a table is which: as the user chose, else by the header's names, else in order.

A name moves a column only if it leaves no doubt, as `x`, `time_s` or `position (m)`. A word such as `density`
or `flow` leaves some, since the user's u may be either. Such words only check the order, and can refuse it.
"""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import permutations
from pathlib import Path
from typing import Any

from lsnn_lightning.errors import InputError, brief, suggest
from lsnn_lightning.io.dates import date_columns
from lsnn_lightning.io.headings import OTHER_NAMES, PLACE, PLACE_NAMES, TIME, Heading
from lsnn_lightning.io.rows import ARRAYS, TableRows

COORDINATES = PLACE | TIME
# A title such as "Density profile" has as many words as the table has columns.
TITLE_WORDS = {"profile", "data", "table", "curve", "diagram", "series", "measurements", "results"}
DETAIL = re.compile(r"\d+[-.:/]\d")  # and so has a line such as "Date, 2024-03-01"


class Columns:
    """The columns of `rows`, for a table that wants those `wanted`: its variables, and then its value.

    `chosen` is the user's list of names or of numbers from 1. Without one, `usable` leaves out an index,
    and also the `remarks` if the `fewest` columns which the table can do with remain. Dates are remarks
    unless the table wants t and there is a clock. A date that has several columns goes by the first of them.
    """

    def __init__(
        self, rows: TableRows, wanted: Sequence[str], chosen: Any, fewest: int, remarks: bool = True
    ) -> None:
        self.rows, self.chosen = rows, None if rows.gridded else chosen
        names = [*(name.lower() for name in wanted), *COORDINATES]
        self.headings = [_called(each, wanted) for each in _header(rows, names, self.chosen)]
        self.usable = list(range(rows.cells.shape[1]))
        self._dates = _dates(rows) if "t" in wanted[:-1] else {}
        if self.chosen is None and len(self.usable) > min(fewest, 2):
            later = {part for parts in self._dates.values() for part in parts[1:]}
            self.usable = [i for i in self.usable[rows.has_index() :] if i not in later]
            dates = set() if self._dates and rows.clock else set(rows.date_columns)
            # A column that is needed stays, so that its words are reported.
            spare = {i for i in {*rows.remark_columns, *dates} if self.headings[i].name not in wanted}
            if remarks and len(kept := [i for i in self.usable if i not in spare]) >= fewest:
                self.usable = kept

    def parts(self, place: int) -> list[int]:
        """The columns that hold what stands at `place`: several for a date that is spread over them."""
        for choice in self.chosen or ():
            if isinstance(choice, list | tuple) and self.find(choice[0]) == place:
                return list(map(self.find, choice))
        return next((parts for parts in self._dates.values() if place in parts), [place])

    @property
    def count(self) -> int:
        return len(self.usable if self.chosen is None else self.chosen)

    def places(self, wanted: Sequence[str]) -> list[int]:
        try:
            return self._places(wanted)
        except InputError as error:
            if self.chosen is not None or not (self._dates or (self.rows.clock and "t" in wanted[:-1])):
                raise
            spread = "A date in several columns is a list of its own, as in `columns: [[1, 2], 3]`."
            advice = spread if self.rows.clock else "To read its dates as t, the problem needs a `clock`."
            raise InputError(f"{error} {advice}") from None

    def _places(self, wanted: Sequence[str]) -> list[int]:
        if self.rows.gridded:
            return list(range(len(wanted)))
        if self.chosen is not None:
            if len(self.chosen) != len(wanted):
                raise InputError(
                    f"`columns` must list the names or numbers of {', '.join(wanted)}, "
                    f"got {brief(self.chosen)}"
                )
            return [
                self.find(
                    choice[0] if name == "t" and isinstance(choice, list | tuple) and choice else choice
                )
                for name, choice in zip(wanted, self.chosen, strict=True)
            ]
        bare = [OTHER_NAMES.get(self.headings[i].bare, self.headings[i].bare) for i in self.usable]
        # Any curve may be headed x, y.
        if sorted(bare) == ["x", "y"] and len(wanted) == 2 and wanted[0] not in ("y", "z", "t"):
            return [self.usable[bare.index(name)] for name in "xy"]
        named = self._named(wanted)
        stray = set(bare) & COORDINATES - set(wanted) and (wanted[0] in COORDINATES or self.count != 2)
        if stray or len(wanted) not in (self.count, len(named)):
            texts = [self.headings[i].text for i in self.usable]
            found = f"{self.count} columns" + (f" ({brief(', '.join(texts))[1:-1]})" if any(texts) else "")
            hint = " Choose them, by name or by number from 1, with `columns: [...]` beside `file`."
            hint = hint if self.count >= len(wanted) else ""
            raise InputError(
                f"{self.rows.origin}: expected the columns {', '.join(wanted)}, found {found}.{hint}"
            )
        rest = (i for i in self.usable if i not in named.values())
        places = [named[name] if name in named else next(rest) for name in wanted]
        self._check(wanted, places, named)
        return places

    def account(self, wanted: Sequence[str], places: Sequence[int]) -> str:
        """A line that tells which column was taken as what. Empty for arrays that have no names."""
        if self.rows.origin == ARRAYS and not self.rows.headers:
            return ""
        if self.rows.gridded:
            count = f"{len(self.rows.cells):,} values, with {', '.join(wanted[:-1])} from `grid`"
            return f"{Path(self.rows.origin).name}: {count}"
        return f"{Path(self.rows.origin).name}: {self._taken(wanted, places)}"

    def _taken(self, wanted: Sequence[str], places: Sequence[int]) -> str:
        def source(parts: list[int]) -> str:
            text = " ".join(self.headings[i].text for i in parts).strip()
            numbers = " + ".join(str(i + 1) for i in parts)
            return f"column{'s' * (len(parts) > 1)} {numbers}" + (f" {brief(text, 40)}" if text else "")

        return ", ".join(
            f"{name} from {source(self.parts(i))}" for name, i in zip(wanted, places, strict=True)
        )

    def _named(self, wanted: Sequence[str]) -> dict[str, int]:
        """The columns that their names settle. A name as it is wanted goes before another form of it."""
        axes = PLACE.intersection(wanted[:-1])
        claims = (
            lambda heading, name: heading.bare == name and not (name == "t" and heading.text[0] == "T"),
            lambda heading, name: heading.name == name and heading.bare != name,
            lambda heading, name: heading.name in PLACE_NAMES and axes == {name},
            lambda heading, name: heading.bare == name,  # beside `time`, T is a temperature
        )
        named: dict[str, int] = {}
        doubtful = set()
        for claim in claims:
            for name in (name for name in wanted if name not in named and name not in doubtful):
                found = [i for i in self.usable if i not in named.values() and claim(self.headings[i], name)]
                if len(found) == 1:
                    named[name] = found[0]
                elif found:
                    doubtful.add(name)
        dates = [i for i in self._dates if i in self.usable]
        if "t" not in named and len(dates) == 1:
            named["t"] = dates[0]
        return named

    def _check(self, wanted: Sequence[str], places: list[int], named: dict[str, int]) -> None:
        """Refuse the order if the header fits another better, or plainly has no column for a variable."""
        variables = [name if name in COORDINATES else "u" for name in wanted[:-1]]
        contents = [*variables, "f" if wanted[-1] == "f" else "value"]

        def objections(order: Sequence[int]) -> int:
            return sum(self.headings[i].speaks_against(c) for i, c in zip(order, contents, strict=True))

        orders = [
            o for o in permutations(places) if all(o[wanted.index(name)] == named[name] for name in named)
        ]
        best = list(min(orders, key=objections))
        each = zip(wanted, variables, places, strict=False)
        if best == places and not any(self.headings[i].rules_out(v) for n, v, i in each if n not in named):
            return
        mine, other = (f"`columns: {[i + 1 for i in order]}`" for order in (places, best))
        advice = "If that is meant, add"
        if best != places:
            advice = f"Add {other} beside `file` to follow the header, or"
        raise InputError(
            f"{self.rows.origin}: the header contradicts the order of the columns, which would take "
            f"{self._taken(wanted, places)}. {advice} {mine} to keep the order."
        )

    def find(self, choice: Any) -> int:
        """The column that the user names or numbers."""
        width = len(self.headings)
        if isinstance(choice, int) and 1 <= choice <= width:
            return choice - 1
        sought = Heading.read(str(choice))
        for form in ("text", "bare", "name"):
            found = [
                i for i, each in enumerate(self.headings) if getattr(each, form) == getattr(sought, form)
            ]
            if len(found) == 1 and getattr(sought, form):
                return found[0]
        texts = [each.text for each in self.headings if each.text]
        hint = suggest(sought.bare, texts) if texts and not found else f"Use a number from 1 to {width}."
        raise InputError(f"{self.rows.origin}: no single column {brief(choice)}. {hint}")


def _dates(rows: TableRows) -> dict[int, list[int]]:
    """The columns of each date in a row, by the first: a day may be followed by its time, and that by PM."""
    dates: dict[int, list[int]] = {}
    for first in rows.date_columns:
        if not any(first in parts for parts in dates.values()):
            sample = rows.cells[:: len(rows.cells) // 20 + 1]
            dates[first] = max((date_columns(list(row), first) for row in sample), key=len)
    return dates


def _called(heading: Heading, wanted: Sequence[str]) -> Heading:
    """A name with capitals is that of a field. T is then no time, unless it is written t."""
    written = heading.text.strip()[: len(heading.bare)]
    for name in wanted:
        if name != heading.bare == name.lower() and (written == name or heading.bare not in COORDINATES):
            return replace(heading, bare=name, name=name, hints=frozenset())
    return heading


def _header(rows: TableRows, names: Sequence[str], chosen: Any) -> list[Heading]:
    """The nearest line with most of the names sought; else the one above the data, or above their units."""
    choices = [part for each in chosen or () for part in (each if isinstance(each, list | tuple) else [each])]
    sought = {Heading.read(str(choice)).name for choice in choices} or set(names)
    lines = [[Heading.read(text) for text in line] for line in rows.headers]
    if len(lines) > 1 and _are_units(lines[0]):
        lines[1] = [replace(name, unit=name.unit or unit.unit) for unit, name in zip(*lines[:2], strict=True)]
    best = max(lines, key=lambda line: len(sought & {each.name for each in line}), default=[])
    if any(each.name in sought for each in best):
        return best
    if len(lines) > 1 and _are_units(lines[0]) and any(each.hints for each in lines[1]):
        del lines[0]
    if lines and not any(each.bare in TITLE_WORDS or DETAIL.match(each.text) for each in lines[0]):
        return lines[0]
    return [Heading.read("")] * rows.cells.shape[1]


def _are_units(line: list[Heading]) -> bool:
    """Also true of a line with no words, such as the rule under a header."""
    return not any(each.hints and (each.spelt_out or not each.unit) for each in line) and (
        any(each.unit for each in line) or not any(each.name for each in line)
    )
