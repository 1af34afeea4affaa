"""Tables as agencies, loggers, simulators and spreadsheets write them, and the keys that go with those."""

import datetime as dt
import re

import numpy as np
import pytest
import torch
from openpyxl import Workbook

from lsnn_lightning import InputError, Problem
from lsnn_lightning.functions.table_input import read_table
from lsnn_lightning.io.clock import read_clock

CLOCK = read_clock({"start": "2016-03-13 07:00", "unit": "min"})
COUNTS = [40, 95, 170]
RATES = ([0, 5, 5, 10, 10, 15], [8, 8, 19, 19, 34, 34])


@pytest.fixture
def read(tmp_path):
    def knots_and_values(content, wanted="t u", clock=CLOCK, **keys):
        path = content
        if isinstance(content, str):
            (path := tmp_path / "data.txt").write_text(content)
        columns = tuple(wanted.split())
        table = read_table("key", columns[:-1], columns, {"file": path, **keys}, clock)
        return *(axis.tolist() for axis in table.knots.values()), table.values.tolist()

    return knots_and_values


def counts(row, head="", foot=""):
    return head + "".join(row.format(m=5 * k, n=n, k=k) + "\n" for k, n in enumerate(COUNTS)) + foot


PUBLISHED = {
    "iso": (counts("2016-03-13T07:{m:02}:00,{n}", "time,count\n"), {}),
    "French": (counts("13/03/2016;7h{m:02};{n}", "date;heure;débit\n"), {}),
    "German": (counts("13.03.2016;7:{m:02} Uhr;{n}", "Datum;Zeit;Kfz\n"), {}),
    "one zone": (counts("2016-03-13 07:{m:02} EDT,{n}", "time,count\n"), {}),
    "the day after its time": (counts("07:{m:02},2016-03-13,{n}"), {"columns": [[1, 2], 3]}),
    "no header": (counts("13/03/2016 7:{m:02},{n}"), {}),
    "seconds before a comma": (counts("2016-03-13 07:{m:02}:00,{n}"), {}),
    "spaces": (counts("2016-03-13 07:{m:02}   {n}"), {}),
    "spaces under one name": (counts("2016-03-13 7:{m:02} AM  {n}", "when  n\n"), {"columns": ["when", "n"]}),
    "spaces and tabs": (counts("2016 03 13 7 {m}\t{n}\t1"), {"columns": [[1, 2, 3, 4, 5], 6]}),
    "a name that begins with #": (
        counts("07:{m:02}\t{n}\t1\t100", "5 Minutes\tFlow (Veh/5 Minutes)\t# Lane Points\t% Observed\n"),
        {"columns": ["5 Minutes", "Flow"]},
    ),
    "times of day": (counts("07:{m:02};{n},0", "Zeit;Kfz\n"), {}),
    **{
        f"intervals as {form}": (
            "".join(f"{form.format(5 * k, 5 * k + 5)},{n}\n" for k, n in enumerate(COUNTS)),
            {},
        )
        for form in (
            "07:{:02}-07:{:02}",
            "7:{:02} AM – 7:{:02} AM",
            "2016-03-13 07:{:02}-07:{:02}",
            "13/03/2016,7:{:02} - 7:{:02}",
        )
    },
    "date and time": (counts("13.03.2016;07:{m:02};{n}", "Datum;Uhrzeit;Kfz\n"), {}),
    "chosen time": (
        counts("3/13/2016,7:{m:02} AM,{n},55", "Date,Time,Flow,Speed\n"),
        {"columns": ["Time", 3]},
    ),
    "month's name": (counts("13 Mar 2016 07:{m:02},{n}", "when,n\n"), {}),
    "value first": (counts("{n},2016-03-13 07:{m:02}", "vehicles,when\n"), {}),
    "index": (counts("{k},2016-03-13 07:{m:02}:00,{n}", ",stamp,count\n"), {}),
    "spread": (counts("2016 3 13 7 {m} {n} A", "#YY MM DD hh mm N Q\n"), {"columns": [[1, 2, 3, 4, 5], "N"]}),
    "packed": (counts("  433;2016031307{m:02};  {n};eor", "ID;MESS_DATUM;R;eor\n"), {"columns": [2, "R"]}),
    "titles with dates": (
        counts("13/03/2016 7:{m:02},{n}", "Site,12\nPeriod,13/03/2016,14/03/2016\n\ntime,count\n"),
        {},
    ),
    "a table of details": (
        counts("2016-03-13,07:{m:02}:00,{n}", "ID, Legacy ID, Site\n1C1F,3003,M25\n\nDate, Time, Flow\n"),
        {},
    ),
    "notes below": (counts("07:{m:02},{n}", "time,n\n", "\nSource: the county\nPrinted in 2016\n"), {}),
    "gauging station": (
        counts(
            "USGS\t0164\t2016-03-13 07:{m:02}\tEDT\t{n}\tP",
            "# Data\n#\nagency_cd\tsite_no\tdatetime\ttz_cd\t69_00060\t69_cd\n5s\t15s\t20d\t6s\t14n\t10s\n",
        ),
        {"columns": ["datetime", "69_00060"]},
    ),
    "logger": (
        counts(
            '"2016-03-13 07:{m:02}:00",{k},{n}',
            '"TOA5","Hill","CR1000","1234","Std.32","CPU:a.CR1","55","T5"\n'
            '"TIMESTAMP","RECORD","Rain_Tot"\n"TS","RN","mm"\n"","","Tot"\n',
        ),
        {"columns": ["TIMESTAMP", "Rain_Tot"]},
    ),
    "newest first": ("07:10,170\n07:05,95\n07:00,40\n", {}),
    "downloads that overlap": (counts("07:{m:02},{n}") + "07:05,95\n07:10,170\n", {}),
    "listed twice": ("sky,t,n\ndry,0,40\nrain,5,95\nmist,5,95.0\ndry,10,170\n", {}),
    "in pages": ("t,n\n0,40\n5,95\nt,n\n10,170\n", {"lines": [2, None]}),
    "values alone": (counts("{n}", "count\n"), {"grid": {"t": ["07:00", "07:10"]}}),
    "values and remarks": (counts("{n},checked", "n,note\n"), {"grid": {"t": [0, 10]}}),
    "values in one row": ("40,95,170\n", {"grid": {"t": [0, 10]}}),
    "values with commas": ("Kfz\n40\n95,0\n170\n", {"grid": {"t": [0, 10]}}),
    "values in a chosen column": (counts("1 {n}", "lane n\n"), {"grid": {"t": [0, 10]}, "columns": ["n"]}),
}


@pytest.mark.parametrize("name", PUBLISHED)
def test_counts_give_the_same_rates_in_any_form(read, name):
    content, keys = PUBLISHED[name]
    assert read(content, totals="from", **keys) == RATES


def test_dates_are_remarks_without_a_clock(read):
    text = counts("2016-03-14 09:{m:02},{m},{n}", "stamp,t,n\n")
    assert read(text, clock=None, totals="from") == RATES
    assert read(counts("{m},{n},2016-03-14"), "x u") == ([0, 5, 10], COUNTS)


@pytest.mark.parametrize(
    ("content", "keys", "edges", "values"),
    [
        ("0,4\n2,8\n5,3\n", {"totals": "from"}, [0, 2, 5, 8], [2, 8 / 3, 1]),
        ("0,4\n2,8\n5,3\n", {"totals": "until"}, [-2, 0, 2, 5], [2, 4, 1]),
        ("0,4\n2,8\n5,3\n", {"steps": True}, [0, 2, 5, 8], [4, 8, 3]),
        ("0,4\n2,\n5,3\n", {"steps": True, "gaps": "join"}, [0, 5, 10], [4, 3]),
        ("0,1\n1,2\n2,4\n5,6\n", {"totals": "from", "gaps": "zero"}, [0, 1, 2, 3, 5, 6], [1, 2, 4, 0, 6]),
        ("0,1\n1,2\n2,4\n5,6\n", {"totals": "from", "gaps": "join"}, [0, 1, 2, 3, 5, 6], [1, 2, 4, 5, 6]),
        ("0,1\n1,2\n2,4\n5,6\n", {"totals": "until", "gaps": "zero"}, [-1, 0, 1, 2, 4, 5], [1, 2, 4, 0, 6]),
        ("0,1\n1,2\n2,3\n5,6\n", {"totals": "from", "gaps": "none"}, [0, 1, 2, 5, 8], [1, 2, 1, 2]),
        ("0,1\n1,NaN\n2,3\n", {"totals": "from", "gaps": "join"}, [0, 1, 2, 3], [1, 2, 3]),
        ("0,31\n31,28\n59,31\n90,31\n", {"totals": "from"}, [0, 31, 59, 90, 121], [1, 1, 1, 1]),
    ],
)
def test_intervals(read, content, keys, edges, values):
    assert read(content, **keys) == (np.repeat(edges, 2)[1:-1].tolist(), np.repeat(values, 2).tolist())


@pytest.mark.parametrize(
    ("cell", "missing"), [("", None), ("#N/A", None), ("-999.0", -999), ("M", "M"), ("9999", [-1, 9999])]
)
def test_a_missing_value_counts_as_the_entry_says(read, cell, missing):
    text = f"t,rain\n0,2\n1,{cell}\n2,4\n"
    assert read(text, missing=missing, gaps="zero") == ([0, 1, 2], [2, 0, 4])
    assert read(text, missing=missing, gaps="join") == ([0, 2], [2, 4])
    with pytest.raises(InputError, match=r"line 3: a value is missing.*`gaps: zero`"):
        read(text, missing=missing)


def test_a_usual_code_is_a_value_among_its_like_or_if_the_entry_says_so(read):
    assert read("0,-80\n1,-99\n2,4\n")[1] == [-80, -99, 4]
    assert read("0,2\n1,-999\n2,4\n", missing="none")[1] == [2, -999, 4]


DECK = """SWOF
-- Sw   Krw   Pc
   0    0     4   -- connate water
-- 0.2  0.9   9
   0.5  0.1   1*
   1    1     0
/
-- second rock
   0    0     3
   0.5  0.2   2
   1    1     0 / the last
PVTW
"""


def test_decks(read):
    assert read(DECK, "u f", lines=[1, 7], columns=["Sw", "Krw"]) == ([0, 0.5, 1], [0, 0.1, 1])
    assert read(DECK, "u f", lines=[9, 12], columns=[1, 2]) == ([0, 0.5, 1], [0, 0.2, 1])
    assert read(DECK, "u f", lines=[3, 6], columns=["Sw", "Pc"], gaps="join") == ([0, 1], [4, 0])
    assert read("0 0 /\n0.5 0.2 /\n1 1/\n/\n", "u f") == ([0, 0.5, 1], [0, 0.2, 1])


@pytest.mark.parametrize(
    "content",
    [
        "hour\t\tlevel\tflag\n0\t\t\t2\t\t1\n0.125\t3\t\t1\n1\t\t\t4.0000\t1\n",
        "0\t\t2\t1\n0.125\t3\t\t1\n1\t\t4\t1\n",
        "hour\t\tlevel\tflag\n0\t2\t1\n0.125\t3\t1\n1\t4\t1\n",
    ],
)
def test_runs_of_tabs_line_columns_up(read, content):
    assert read(content, columns=[1, 2 if content[0] == "0" else "level"]) == ([0, 0.125, 1], [2, 3, 4])


def test_a_grid_of_values(read, tmp_path):
    expected = ([0, 1], [0, 30, 60], [[1, 2, 3], [4, 5, 6]])
    assert read("1,2,3\n4,5,6\n", "x t u", grid={"x": [0, 1], "t": [0, 60]}) == expected
    assert read("4 1\n5 2\n6 3\n", "x t u", grid={"t": [0, 60], "x": [1, 0]}) == expected
    assert read(",0,1,2\n0,1,2,3\n1,4,5,6\n", "x t u", grid={"x": [0, 1], "t": [0, 60]}) == expected
    assert read("1,,3\n4,,6\n", "x t u", grid={"x": [0, 1], "t": [0, 60]}, gaps="join") == expected
    np.save(tmp_path / "a.npy", [1, 2, 3])
    assert read(tmp_path / "a.npy", "x u", grid={"x": [0, "2*30"]}) == ([0, 30, 60], [1, 2, 3])
    assert read("rain\nnan\n2\n\n4\n5\n", grid={"t": [0, 4]}, gaps="zero")[1] == [0, 2, 0, 4, 5]


@pytest.mark.parametrize(
    ("content", "keys", "message"),
    [
        (counts("07:{m:02},{n}"), {"clock": None}, "line 1: '07:00' is a date or a time of day, so"),
        (counts("07:{m:02},{n},1", "when,count,speed\n"), {"clock": None}, "needs a `clock`"),
        (counts("07:{m:02},07:{m:02},{n}", "from,to,n\n"), {}, "Choose them"),
        (counts("2016-03-13,7{m:02},{n}", "date,time,n\n"), {}, "as in `columns: [[1, 2], 3]`"),
        ("when,n\n07:00,1\n7:6x,2\n07:10,3\n", {}, "line 3: '7:6x' is not a date"),
        ("0,1\n1,2\n1,3\n2,4\n", {"totals": "from"}, "line 3: this t is listed twice with different totals"),
        ("0,1\n1,2\n2,3\n4,4\n", {"totals": "from"}, "line 4: an interval is missing before this row"),
        ("0,1\n2,2\n1,3\n3,4\n", {"totals": "from"}, "line 3: t = 1 is out of order"),
        ("0,1\n1,2\n", {"totals": "sum"}, "`totals` must be from or until"),
        ("0,1\n1,2\n", {"wanted": "u f", "steps": True}, "which a table of u cannot have"),
        ("0,200\n1,-99\n2,0\n", {}, "line 2: -99 lies far outside the other values. Add `missing: -99`"),
        ("0,1\n1,M\n2,M\n3,1\n", {}, "add `missing: M`"),
        (DECK, {}, "several tables. Choose one with `lines: [3, 6]` or `lines: [9, 11]`"),
        ("t,a\n0,1\n1,2\nt,b,c\n0,1,1\n1,3,1\n", {}, "`lines: [2, 3]` or `lines: [5, 6]`"),
        ("0 1\n1 2\n2 3\n\n0 4\n1 5\n2 6\n", {}, "`lines: [1, 3]` or `lines: [5, 7]`"),
        ("0,1\n1,2\n", {"lines": [1, 3]}, "`lines` is [1, 3], but the file ends with line 2"),
        ("0,1\n1,2\n", {"lines": [2, 1]}, "`lines` must be [first, last]"),
        ("note,t,u\ndry,0,1\n,1,2\nTotal,2,3\n", {}, "line 4: 'Total' is not a number"),
        ("t,u,note\n0,1,\n1,2,\n2,3,Sum\n", {}, "`lines: [2, 3]`"),
        ("about 0,0.5\n1,2\n2,3\n", {}, "line 1: 'about 0' is not a number"),
        ("0,1\n1,2\nabout 3,high\n", {}, "line 3: "),
        ("about 0 0.5\n1 2\n2 3\n", {}, "line 1: 3 values"),
        ("t\ta\tb\n0\t\t5\n1\t3\t\n", {"columns": [1, 2]}, "line 2: a value is missing"),
        ("0\n12\n30\n", {}, "give those with `grid`"),
        ("0,1\n1,2\n2,3\n", {"grid": {"t": [0, 2]}}, "`grid` has 1 axis, but there are 3 × 2 values"),
        ("1\n2\n", {"wanted": "x t u", "grid": {"x": [0, 1], "t": [0, 2]}}, "`grid` has 2 axes"),
        ("1,2\n3,4\n5\n", {"wanted": "x t u", "grid": {"x": [0, 1], "t": [0, 2]}}, "line 3: 1 values"),
        ("1\n2\n", {"grid": {"x": [0, 1]}}, "`grid` must be {t: [first, last]}"),
        ("1\n\n2\n3\n", {"grid": {"t": [0, 1]}}, "line 2: a value is missing"),
        ("rain\nabout 1\n2\n3\n", {"grid": {"t": [0, 1]}}, "line 2: "),
        ('rain\n""\n2\n3\n', {"grid": {"t": [0, 1]}}, "line 2: a value is missing"),
        ("M\n2\n3\n", {"grid": {"t": [0, 1]}, "missing": "M"}, "line 1: a value is missing"),
        ("1\n2\nM\n", {"grid": {"t": [0, 1]}}, "line 3: 'M' may be a faulty last row"),
        ("1,,3,\n4,5,6,\n", {"wanted": "x t u", "grid": {"x": [0, 1], "t": [0, 2]}}, "last column is empty"),
        ("0645,1\n0700,1\n0715,2\n0730,1\n0745,1\n0800,3\n", {}, "line 2: t goes from 645 to 700"),
        ("6.45,1\n7.00,1\n7.15,2\n7.30,1\n7.45,1\n8.00,3\n", {}, "Write them with a colon"),
        (
            "".join(f"2016-11-06 0{h}:00,{n}\n" for n, h in enumerate("0112")),
            {},
            "line 3: '2016-11-06 01:00'",
        ),
        ("2016-03-13 01:45\tEST\t1\n2016-03-13 03:00\tEDT\t2\n", {"columns": [1, 3]}, "is no longer in EST"),
        (
            counts("2016-03-13 07:{m:02} EDT,{n}"),
            {"clock": read_clock({"start": "2016-03-13 07:00Z", "unit": "s"})},
            "names a time zone",
        ),
        ("0,1\n1,2\n", {"sheet": "a"}, "`sheet` is for a workbook"),
    ],
    ids=lambda value: str(value)[-24:],
)
def test_what_a_file_leaves_open_is_refused_with_the_key_that_settles_it(read, content, keys, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read(content, **keys)


def test_a_record_that_stops_early_is_refused_in_dates(refusal):
    counted = {"rows": [["07:00", 1], ["07:05", 2]], "totals": "from"}
    found = refusal(clock=CLOCK.describe(), t_end="07:30", boundary={"x": [counted, "outflow"]})
    assert "to 10 (2016-03-13 07:10), but is needed from 0 (2016-03-13 07:00) to 30" in found


def test_workbooks(read, tmp_path):
    book, path = Workbook(), tmp_path / "counts.xlsx"
    book.active.append(["Notes only"])
    north = book.create_sheet("north")
    for row in (["Station 12"], [], [None, "day", "time", "count", "note"]):
        north.append(row)
    for k, count in enumerate(COUNTS):
        north.append([None, dt.date(2016, 3, 13), dt.time(7, 5 * k), count, 'a "#1"\nb' if k else None])
    book.save(path)
    assert read(path, totals="from") == RATES
    south = book.create_sheet("South")
    for row in (
        [dt.datetime(2016, 3, 13), 1.125],
        [dt.datetime(2016, 3, 13, 7), "#DIV/0!"],
        [dt.date(2016, 3, 14), 2],
    ):
        south.append(row)
    book.save(path)
    assert read(path, sheet="south", gaps="join") == ([-420, 1020], [1.125, 2])
    for keys, message in (({}, "several sheets .north, South."), ({"sheet": "nort"}, "Did you mean 'north'")):
        with pytest.raises(InputError, match=message):
            read(path, **keys)
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(InputError, match=r"not a readable \.xlsx"):
        read(path)


def sheet(path, rows):
    book = Workbook()
    for row in rows:
        book.active.append(row)
    book.save(path)
    return path


def test_a_workbooks_numbers_keep_their_value_beside_text_with_decimal_commas(read, tmp_path):
    path = sheet(tmp_path / "a.xlsx", [[0, "2,5"], [1, 1.125], [2, 3]])
    with pytest.raises(InputError, match=r"line 2: .* stored as text"):
        read(path)
    assert read(path, decimal=",") == ([0, 1, 2], [2.5, 1.125, 3])


def test_a_workbooks_times_of_day_pass_midnight(read, tmp_path):
    rows = [[dt.time(23), 1], [dt.datetime(1900, 1, 1), 2], [dt.datetime(1900, 1, 1, 1), 3]]
    assert read(sheet(tmp_path / "a.xlsx", rows)) == ([960, 1020, 1080], [1, 2, 3])


def test_a_year_and_a_month_in_two_columns(read):
    clock = read_clock({"start": "2016-01-01", "unit": "d"})
    assert read("2016,1,5\n2016,2,6\n2016,3,7\n", clock=clock, columns=[[1, 2], 3])[0] == [0, 31, 60]


def test_a_decks_repeated_values(read):
    deck = "SWOF\n0.2 0 1 0\n0.5 0.1 2*\n0.8 0.6 2*0 /\n"
    assert read(deck, "u f", columns=[1, 3], gaps="join") == ([0.2, 0.8], [1, 0])


def test_numbers_and_jumps_that_only_resemble_a_clocks_are_kept(read):
    assert read("0,1\n30,0\n100,1\n130,0\n200,1\n")[0] == [0, 30, 100, 130, 200]
    assert read("".join(f"2016-03-13 0{h}:00,{n}\n" for n, h in enumerate("7889")))[0] == [0, 60, 60, 120]


@pytest.mark.parametrize(
    "rows",
    [
        [["07:00", 40], ["07:05", 95], ["07:10", 170]],
        (np.datetime64("2016-03-13T07:00") + np.array([0, 5, 10]), COUNTS),
        [(dt.datetime(2016, 3, 13, 7, 5 * k), n) for k, n in enumerate(COUNTS)],
    ],
)
def test_rows_in_place_take_dates_and_keys_too(rows):
    table = read_table("key", ("t",), ("t", "u"), {"rows": rows, "totals": "from"}, CLOCK)
    assert (table.knots["t"].tolist(), table.values.tolist()) == RATES


def test_a_run_carries_such_tables(state, tmp_path, monkeypatch):
    (tmp_path / "a.txt").write_text("1 2\n3 4\n")
    ends = [
        {"rows": [[0, 0, 1], [1, 0, 2], [0, 0.5, 3], [1, 0.5, 4]], "totals": "from"},
        {"file": tmp_path / "a.txt", "grid": {"t": [0, 0.5], "y": [0, 1]}, "steps": True},
    ]
    box = {"flux": ["u", "u"], "domain": {"x": [0, 1], "y": [0, 1]}}
    problem = state(**box, boundary={"x": ends, "y": {"rows": [[0, 1], [0.5, 2]], "steps": True}})
    points = torch.tensor([[0, 0.5, 0.25], [0, 1, 0.75]], dtype=torch.float64)
    lower, upper = problem.law(scaled=False).sides[0]
    assert (lower.data(points).tolist(), upper.data(points).tolist()) == ([3, 8], [1.5, 4])
    section, files = problem.portable()
    (tmp_path / "inputs").mkdir(), monkeypatch.chdir(tmp_path)
    for name, content in files.items():
        (tmp_path / name).write_bytes(content)
    assert Problem.from_dict(section).changed_key(problem.identity()) is None


PIECES = [*'012,,;\t\t "/\n\n\n\n\n', "2.5", "-999", "07:05", "2016-03-13", "--", "nan", "Total", "t", " PM"]
KEYS = [
    {},
    {"totals": "from"},
    {"totals": "until", "gaps": "join"},
    {"steps": True, "gaps": "zero", "missing": -999},
    {"grid": {"t": [0, 1]}, "gaps": "join"},
    {"grid": {"t": [0, 1], "x": [0, 1]}, "wanted": "x t u", "totals": "from", "gaps": "zero"},
    {"wanted": "x t u", "steps": True, "gaps": "join"},
    {"lines": [2, None]},
    {"columns": [[1, 2], 3]},
]


@pytest.mark.parametrize("keys", KEYS, ids=str)
def test_any_file_gives_a_table_or_a_message(read, keys):
    random = np.random.default_rng(0)
    for _ in range(50):
        text = random.choice(
            [content for content, _ in PUBLISHED.values()] + [DECK, "0,0,1\n0,1,2\n1,0,3\n1,1,4\n"]
        )
        for _ in range(random.integers(1, 4)):
            at = random.integers(len(text) + 1)
            text = text[:at] + random.choice(PIECES) + text[at + random.choice([0, 1, 3, 30]) :]
        try:
            *axes, values = read(str(text), **keys)
        except InputError as error:
            assert "data.txt" in str(error)
        else:
            assert np.isfinite(values).all() and all(axis == sorted(axis) for axis in axes)
