import datetime as dt
import json
import re
from pathlib import Path

import numpy as np
import pytest

import lsnn_lightning as lsnn
from lsnn_lightning.calibration.data_files import read_data
from lsnn_lightning.errors import InputError
from lsnn_lightning.io.clock import read_clock
from lsnn_lightning.reporting import figures

CLOCK = {"start": "2016-03-04 06:00", "unit": "h"}
# What has entered by t is the time since the side opened, at 07:30.
PIPE = {
    "flux": "u",
    "domain": {"x": [0, 10]},
    "t_end": "10:00",
    "initial": 0,
    "boundary": {"x": ["where(t < opens, 0, 1)", "outflow"]},
    "parameters": {"opens": "07:30"},
    "clock": CLOCK,
}
CONFIG = """
problem:
  clock: {start: 2016-03-04 06:00, unit: h}
  t_end: 12:15
  flux: u
  domain: {x: [0, 10]}
  initial: 0
  boundary: {x: [where(t < 07:30, 0, 1), outflow]}
"""


@pytest.fixture(scope="module")
def solution():
    return lsnn.solve(lsnn.Problem(**PIPE))


@pytest.mark.parametrize(
    ("t_end", "hours"),
    [
        (2.5, 2.5),
        ("2016-03-04 10:00", 4),
        ("2016-03-12", 186),
        ("13/03/2016 7:30 PM", 229.5),
        (20160305, 18),
        ("12:15", 6.25),
        ("05:00", 23),
        ("opens + 1/24/60", 1.5 + 1 / 1440),
        ("2016-03-05 06:00 - 2", 22),
        (dt.datetime(2016, 3, 4, 10), 4),
        (dt.date(2016, 3, 5), 18),
        (dt.time(8), 2),
        (np.datetime64("2016-03-04T10:00"), 4),
    ],
    ids=str,
)
def test_the_end_may_be_a_date_and_is_saved_as_it_was_meant(t_end, hours):
    problem = lsnn.Problem(**PIPE | {"t_end": t_end})
    again = lsnn.Problem.from_dict(json.loads(json.dumps(problem.to_dict())))
    assert problem.t_end == again.t_end == problem.with_parameters({"opens": dt.time(7, 30)}).t_end == hours
    assert again.clock == problem.clock


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"clock": None}, "problem.parameters.opens: 07:30 is a date or a time of day, so the problem needs"),
        *[
            ({"clock": None, "parameters": None, "t_end": date}, f"problem.t_end: {date} is a date")
            for date in ("2016-12-12", "31/12/2012", "12:15")
        ],
        ({"clock": "06:00"}, "problem.clock: expected {start"),
        ({"clock": {"start": "06:00"}}, "problem.clock.unit: missing"),
        ({"clock": CLOCK | {"unit": "m"}}, "problem.clock.unit: cannot be 'm'"),
        ({"clock": CLOCK | {"unit": "ms"}}, "problem.clock.unit: cannot be 'ms'"),
        ({"clock": {"unit": "s"}}, "problem.clock.start: missing"),
        ({"clock": CLOCK | {"start": "04/03/2016"}}, "problem.clock.start: '04/03/2016' is ambiguous"),
        ({"clock": CLOCK | {"start": "2016-02-30"}}, "problem.clock.start: '2016-02-30' has no such day"),
        ({"t_end": 1e9}, "problem.t_end: 1e+09 h from the clock's start is after the year 9999"),
        ({"t_end": "2016-03-03"}, "problem.t_end: must be after the clock's start, 2016-03-04 06:00"),
        ({"t_end": "2016-03-05T10:00+01:00"}, "problem.t_end: '2016-03-05T10:00+01:00' has an offset"),
    ],
)
def test_refusals(keys, message):
    with pytest.raises(InputError, match=re.escape(message)):
        lsnn.Problem(**PIPE | keys)


@pytest.mark.parametrize(
    "start", ["2016-03-04 06:00", "1955-12-31 23:59:30-03:30", "07:00", "2016-03-04 06:00+00:00"]
)
def test_a_clock_reads_what_it_writes(start):
    clock = read_clock({"start": start, "unit": "Minutes"})
    assert clock.describe() == {"start": start, "unit": "min"}
    assert [clock.time("t", text) for text in clock.texts([0, 0.25, 600])] == [0, 0.25, 600]


def test_a_saved_solution_takes_dates(solution, tmp_path):
    solution.save(tmp_path / "solution.pt")
    times = ["07:00", "2016-03-04 09:00", dt.datetime(2016, 3, 4, 10), 2]
    assert lsnn.load(tmp_path / "solution.pt").passed(0, times) == pytest.approx([0, 1.5, 2.5, 0.5], abs=1e-6)
    assert solution(0.2, solution.clock.dates([1, 2])) == pytest.approx([0, 1])


def test_a_time_is_fitted_between_times_of_day():
    data = {
        "rows": [["2016-03-04 09:00", 1.0], ["2016-03-04 08:30", 0.5], ["2016-03-04 10:00", 2.0]],
        "x": 0,
        "measures": "passed",
    }
    fit = lsnn.calibrate(lsnn.Problem(**PIPE), {"opens": ["07:00", "08:15"]}, [data])
    assert fit.values["opens"] == pytest.approx(2, abs=1e-4)
    assert fit.solution.passed(0, "09:30") == pytest.approx(1.5, abs=1e-4)


def test_a_spreadsheets_numbers_for_dates_are_not_taken_for_t():
    """As seconds, those of 4 March 2016 lie within the run."""
    keys = PIPE | {"clock": CLOCK | {"unit": "s"}, "t_end": "22:00"}
    problem, rows = lsnn.Problem(**keys), [[42433.2917, 1], [42433.3333, 2]]
    with pytest.raises(InputError, match=r"row 1: t = 42433\.2917\. These times look like a spreadsheet's"):
        read_data({"rows": rows, "x": 0}, problem)
    with pytest.raises(InputError, match="look like a spreadsheet's"):
        lsnn.Problem(**keys | {"boundary": {"x": [rows, "outflow"]}})
    assert read_data({"rows": [[600, 0], *rows], "x": 0}, problem)[0].t[0] == 600


def test_xarray_takes_and_gives_dates(solution):
    dates = np.array(["2016-03-04T07:00", "2016-03-04T09:00"], "datetime64[ns]")
    values = solution.to_xarray(x=[0.2], t=dates)
    assert (values.t.values.tolist(), values.values.tolist()) == ([1, 3], [[0], [1]])
    assert (values.date.values == dates).all()


def test_pictures_show_the_clock(solution):
    field, traces, *_ = figures.overview(solution, None, [1.5, 4]).axes
    ticks = {label.get_text(): label.get_position()[1] for label in field.get_yticklabels()}
    assert ticks == {"06:00": 0, "07:00": 1, "08:00": 2, "09:00": 3, "10:00": 4}
    assert [text.get_text() for text in traces.get_legend().get_texts()] == ["06:00", "07:30", "10:00"]


def test_the_command_keeps_the_clock(cli, no_reports):
    Path("pipe.yaml").write_text(CONFIG)
    assert cli("fit", "-c", "pipe.yaml", "--out", "run").status == 0
    moved = cli(
        "fit", "-c", "pipe.yaml", "--out", "run", "--resume", "--problem.clock.start", "2016-03-05 06:00"
    )
    assert (moved.status, "problem.clock: differs" in moved.err) == (2, True)
    assert (
        cli("fit", "-c", "run/config.yaml", "--out", "run", "--resume", "--problem.t_end", "13:00").status
        == 0
    )
    assert cli("export", "run", "u.npz", "--times", "07:00", "2016-03-04", "09:30", "5", "13:00").status == 0
    assert np.load("u.npz")["t"].tolist() == [1, 3.5, 5, 7]
    assert "8 (2016-03-04 14:00) is outside the run" in cli("export", "run", "v.npz", "--times", "14:00").err


@pytest.mark.parametrize(("start", "day"), [("2016-03-04 06:00", 0), ("06:00", 0), ("06:00", 42433)])
def test_nor_are_its_numbers_for_times_of_day(start, day):
    problem = lsnn.Problem(**PIPE | {"clock": {"start": start, "unit": "s"}, "t_end": "22:00"})
    with pytest.raises(InputError, match="look like a spreadsheet's"):
        read_data({"rows": [[day + 0.2917, 1], [day + 0.2951, 2]], "x": 0}, problem)
    assert read_data({"rows": [[0.25, 1], [0.3, 2], [0.35, 2]], "x": 0}, problem)[0].t[0] == 0.25
