import datetime as dt
import re

import numpy as np
import pytest

from lsnn_lightning.errors import InputError
from lsnn_lightning.io.clock import read_clock
from lsnn_lightning.io.dates import date_columns, is_date, read_times


def hours(cells, start="2016-03-13 06:00", order=None, series=None, values=None, totals=None):
    clock = start and read_clock({"start": start, "unit": "h"})
    times = read_times(
        np.array(cells, object),
        clock,
        order,
        lambda row: f"line {row + 1}",
        series,
        values and np.array(values),
        totals,
    )
    return None if times is None else times.tolist()


@pytest.mark.parametrize(
    "cell",
    [
        *["2016-03-13 19:30", "2016-03-13T19:30:00", "2016/3/13 19:30:00.000", "2016.03.13  19:30"],
        *[
            "13/03/2016 19:30",
            "3/13/2016 7:30 PM",
            "3/13/16 7:30:00 pm",
            "13.03.2016, 19:30",
            "13-03-16 19:30",
        ],
        *["13. 3. 2016 19:30", "13-Mar-16 19:30", "13 March 2016 7:30 p.m.", "Sunday, March 13, 2016 19:30"],
        *[
            "201603131930",
            "20160313193000",
            "20160313 19:30",
            "20160313T1930",
            201603131930,
            "19:30",
            "7:30PM",
        ],
        *[dt.datetime(2016, 3, 13, 19, 30), np.datetime64("2016-03-13T19:30", "ns"), dt.time(19, 30)],
        *[["2016-03-13", "19:30"], ["3/13/2016", "7:30", "PM"], ["2016", "03", "13", "19", "30"]],
        *[[2016.0, 3.0, 13.0, 1930.0], ["13", "Mar", "2016", "19:30"], ["20160313", "1930"]],
        [dt.datetime(2016, 3, 13), dt.time(19, 30)],
    ],
    ids=str,
)
def test_forms_of_one_time(cell):
    assert hours([cell]) == [13.5]


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["20160313", "20160314"], [-6, 18]),
        (["2016-03", "2016-04"], [-294, 450]),
        (["2016-03-13 12:00 AM", "2016-03-13 12:00 PM", "2016-03-13 24:00"], [-6, 6, 18]),
        ([["2016-03-13", "7"], ["2016-03-13", "24"]], [1, 18]),
        ([["2016-03-13", "30"], ["2016-03-13", "700"]], [-5.5, 1]),
        (["12/03/2016", "13/03/2016"], [-30, -6]),
        (["03/12/2016", "03/13/2016"], [-30, -6]),
        (["23:00", "23:30", "00:00", "00:30"], [17, 17.5, 18, 18.5]),
        (["23:30", "00:00"], [17.5, 18]),
        (["01:00", "02:00"], [19, 20]),
        (["05:00", "07:00"], [-1, 1]),
        (["06:00", "19:00", "20:00"], [0, 13, 14]),
        (["09:00", "08:00", "08:00", "07:00"], [3, 2, 2, 1]),
        (["0", "1.5"], None),
        (["20160313", "20160399"], None),
    ],
)
def test_columns(cells, expected):
    assert hours(cells) == expected


def test_offsets_are_honoured():
    cells = [
        "2021-11-07T01:30-04:00",
        "2021-11-07 01:00:00 -0500",
        "2021-11-07T06:30Z",
        "2021-11-07 12:30+05:30",
    ]
    assert hours(cells, "2021-11-07T01:00-04:00") == [0.5, 1, 1.5, 2]
    assert hours(["2021-11-07 03:00"], "2021-11-07T01:00-04:00") == [2]


@pytest.mark.parametrize("day", ["", "2016-03-13 "])
@pytest.mark.parametrize("starts", [[7, 8], [7, 8, 9], [7, 7, 7, 8, 8, 8]], ids=str)
def test_an_interval_is_no_offset(day, starts):
    cells, start = [f"{day}{k:02}:00-{k + 1:02}:00" for k in starts], "2016-03-13 06:00-05:00"
    assert hours(cells, start, totals="from") == [k - 6 for k in starts]
    with pytest.raises(InputError, match=r"is an interval\. Add `totals: from`"):
        hours(cells, start, totals="until")


@pytest.mark.parametrize(
    ("times", "expected"),
    [
        (["01:00-04:00", "01:30-04:00", "01:00-05:00"], [0, 0.5, 1]),
        (["01:30-04:00", "01:00-05:00"], [0.5, 1]),
        (["03:00-04:00"], [2]),
    ],
)
def test_an_offset_is_no_interval(times, expected):
    assert (
        hours([f"2021-11-07 {time}" for time in times], "2021-11-07 01:00-04:00", totals="from") == expected
    )


def test_the_key_settles_day_and_month():
    assert hours(["04/03/2016"], "2016-03-04", "day-first") == [0]
    assert hours(["04/03/2016"], "2016-03-04", "month-first") == [720]
    assert hours(["03/03/2016"], "2016-03-04") == [-24]
    assert hours(["31.12.55"], "1955-12-30") == hours(["31-Dec-55"], "1955-12-30") == [24]


def test_each_series_has_its_own_order():
    assert hours(["07:00", "22:00", "07:00", "22:00"], series=[5, 5, 2, 2]) == [1, 16, 1, 16]


def test_readings_may_come_in_any_order_but_not_twice_round_the_clock():
    cells = [f"2016-03-13 {time}" for time in ("08:00", "07:00", "09:00", "08:00", "10:00")]
    assert hours(cells, values=[5, 4, 6, 5, 7]) == [2, 1, 3, 2, 4]
    with pytest.raises(InputError, match=r"line 4: .* makes the clock jump back"):
        hours(cells, values=[5, 4, 6, 8, 7])
    with pytest.raises(InputError, match=r"line 2: .* makes the clock jump back"):
        hours(cells[:3])


def test_whole_numbers_are_numbers_without_a_clock():
    assert hours(["20160313", "20160314"], None) is None


@pytest.mark.parametrize(
    ("cells", "keys", "message"),
    [
        (["04/03/2016", "05/03/2016"], {}, "line 1: '04/03/2016' is ambiguous"),
        (["13/03/2016", "03/14/2016"], {}, "line 2: '03/14/2016' has no such day, if dates are day-first"),
        (["13/03/2016"], {"order": "month-first"}, "has no such day"),
        (["13/03/2016"], {"order": "dmy"}, "`dates` must be day-first or month-first"),
        (["2016-02-28", "2016-02-30"], {}, "line 2: '2016-02-30' has no such day"),
        (["07:00", "07:61"], {}, "line 2: '07:61' has no such time"),
        (
            ["07:00-07:15", "08:00-08:15"],
            {"totals": "from"},
            "line 1: '07:00-07:15' is not as long as the step",
        ),
        (["07:00-07:15", "07:15"], {"totals": "from"}, "line 2: '07:15' is no interval"),
        (["07:00", "total"], {}, "line 2: 'total' is not a date"),
        (["07:00", ""], {}, "line 2: the date is missing"),
        (["2016-03-13 07:00", "08:00"], {}, "line 2: '08:00' has no date"),
        (["01:00", "01:30", "01:00", "01:30"], {}, "line 3: '01:00' makes the clock jump back"),
        (["12:00", "12:30", "1:00", "1:30"], {}, "line 3: '1:00' makes the clock jump back"),
        (["2016-03-13T07:00Z"], {}, "`problem.clock.start` needs one too, as in 2016-03-13 06:00Z"),
        (["2016-03-13 07:00"], {"start": "06:00"}, "has a date, so `problem.clock.start` needs one too"),
        (
            ["2016-03-13"],
            {"start": None},
            "line 1: '2016-03-13' is a date or a time of day, so the problem needs",
        ),
    ],
)
def test_refusals(cells, keys, message):
    with pytest.raises(InputError, match=re.escape(message)):
        hours(cells, **keys)


def test_numbers_and_words_are_no_dates():
    assert not any(
        map(is_date, ["", "12", "20200130", "1.5", "1.234.567", "1e-3", "-999", "may", "PM", "5 min"])
    )


def test_a_date_goes_on_in_the_next_cells():
    assert date_columns(["A", "3/13/2016", "7:05", "PM", "12"], 1) == [1, 2, 3]
    assert date_columns(["2016-03-13", "07:05", "-5"], 0) == [0, 1]
    assert date_columns(["2016-03-13", "07:05", "-05:00", "1"], 0) == [0, 1, 2]
    assert date_columns(["07:05", "07:10", "3"], 0) == date_columns(["1", "2"], 0) == [0]
