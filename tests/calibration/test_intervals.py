"""Files of readings with dates, totals and steps."""

import numpy as np
import pytest

from lsnn_lightning import InputError
from lsnn_lightning.calibration.model import Model

# At the inlet u = t, and the flux is 2 t, with t in minutes.
ROAD = {
    "clock": {"start": "2016-03-04 07:00", "unit": "min"},
    "parameters": {"v": 2},
    "flux": "v*u",
    "domain": {"x": [0, 100]},
    "t_end": "07:30",
    "initial": 0,
    "boundary": {"x": ["t", "outflow"]},
}
LIMITS = {"v": [1, 4]}
COUNTS = "when,n\n04/03/2016 7:00,25\n04/03/2016 7:05,75\n04/03/2016 7:10,-999\n04/03/2016 7:15,175\n"
KEYS = {"x": 0, "dates": "day-first", "missing": -999, "measures": "flux"}


@pytest.mark.parametrize(
    ("content", "entry", "ends", "skipped"),
    [
        (COUNTS, {"totals": "from"}, [5, 10, 20], 1),
        (COUNTS, {"totals": "from", "gaps": "join"}, [5, 10, 15, 20], 0),
        (
            COUNTS.replace("10,-999", "10,125").replace("15,175", "20,225"),
            {"totals": "from"},
            [5, 10, 15, 25],
            1,
        ),
        (COUNTS + "04/03/2016 7:15,175\n", {"totals": "from"}, [5, 10, 20], 1),
        (
            "t,ml\n2,12\n4,36\n9,195\n",
            {"totals": "until", "gaps": "none", "measures": "3*flux"},
            [2, 4, 9],
            0,
        ),
        ("t,n\n0,2\n2,6\n4,12\n", {"totals": "from", "measures": "u", "lines": [1, 3]}, [2, 4], 0),
        ("t,u\n0,2\n4,\n10,17\n24,27\n", {"steps": True, "measures": "u"}, [4, 24, 30], 1),
        ("25\n75\n125\n", {"totals": "from", "grid": {"t": ["07:00", "07:10"]}}, [5, 10, 15], 0),
        ("x,u\n0,10\n4,8\n", {"x": None, "t": "07:10", "measures": "u"}, [10, 10], 0),
    ],
)
def test_the_model_reads_what_the_file_holds(study, tmp_path, content, entry, ends, skipped):
    (path := tmp_path / "seen.csv").write_text(content)
    found = study({"file": path, **KEYS, **entry}, LIMITS, ROAD)
    (data,) = found.data
    assert (data.t.tolist(), data.skipped) == (ends, skipped)
    assert Model.solved(found.problem, {}, 1e-4).read(data)[0].numpy() == pytest.approx(data.values, rel=1e-4)
    assert study(found.to_dict()["data"], LIMITS, ROAD).identity() == found.identity()


@pytest.mark.parametrize("keys", [{"totals": "until"}, {"steps": True}, {"missing": 5}])
def test_arrays_are_saved_so_that_they_read_back_the_same(study, tmp_path, keys):
    rows = np.array([[1, 1], [2, 3], [3, np.nan], [4, 5], [5, 9]])
    found = study({"rows": rows, "x": 0, "measures": "flux", **keys}, LIMITS, ROAD)
    ((entry,), (content,)) = found.portable()[0]["data"], found.portable()[1].values()
    (path := tmp_path / entry["file"].partition("/")[2]).write_bytes(content)
    assert study(entry | {"file": path}, LIMITS, ROAD).identity() == found.identity()


def test_counts_are_fitted_in_their_own_units(calibrate, no_reports):
    rows = np.array([[0, 38.5], [5, 111.5], [10, 188.5], [15, 261.5]])  # 1 off those of v = 3
    fit = calibrate(ROAD, LIMITS, {"rows": rows, "x": 0, "measures": "flux", "totals": "from", "sigma": 2})
    slopes = np.array([25, 75, 125, 175]) / 2
    assert fit.values["v"] == pytest.approx(slopes @ rows[:, 1] / (slopes @ slopes), abs=1e-3)
    assert fit.standard_errors["v"] == pytest.approx(2 / np.linalg.norm(slopes), rel=0.01)


@pytest.mark.parametrize(
    ("entry", "problem", "cause"),
    [
        ({"totals": "from", "measures": "passed"}, {}, "A running total is `passed`, without `totals`"),
        ({"totals": "from", "window": 5}, {}, "Leave out `window`"),
        ({"totals": "until"}, {}, r"line 2: t = 0 \(2016-03-04 07:00\) is the end of a window of 5"),
        ({"totals": "from"}, {"t_end": "07:15"}, r"line 5: t = 20 .* the end of an interval, and after"),
        ({"missing": None}, {}, "missing: -999"),
        ({"dates": None}, {}, "dates: day-first"),
        ({"measures": "mean(u)"}, {}, r"data\[0\].x: 'mean\(u\)' is the same at every place"),
        ({"measures": "mean(u, x)"}, {}, "mean takes one formula"),
        ({"measures": "flux(2*u)"}, {}, "`flux` takes one field"),
    ],
)
def test_what_is_unclear_is_refused_with_the_key(study, tmp_path, entry, problem, cause):
    (path := tmp_path / "seen.csv").write_text(COUNTS)
    with pytest.raises(InputError, match=cause):
        study({"file": path, **KEYS, **entry}, LIMITS, ROAD | problem)
