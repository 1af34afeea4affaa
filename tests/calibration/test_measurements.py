"""Files as people have them, and input that cannot be used."""

import numpy as np
import pytest

from lsnn_lightning import InputError

PLAIN = "x,t,value\n0.25,0.1,1.5\n0.25,0.2,2.5\n0.25,0.3,3.5\n"


@pytest.mark.parametrize(
    ("content", "entry", "skipped"),
    [
        (PLAIN, {}, 0),
        (PLAIN.replace("\n", "\r\n").encode("utf-16"), {}, 0),
        ("Station 7\n\nx;t;value\n0,25;0,1;1,5\n0,25;0,2;2,5\n0,25;0,3;3,5\n;;\n", {}, 0),
        ("density,Time (s),X [m]\n3.5,0.3,0.25\n1.5,0.1,0.25\n2.5,0.2,0.25\n", {}, 0),
        ("0.1 1.5\n0.2 2.5\n0.3 3.5\n", {"x": 0.25}, 0),
        ("t,flow,u\n0.1,,1.5\n0.2,9,2.5\n0.3,9,3.5\n", {"x": 0.25, "columns": ["t", "u"]}, 0),
        ("x,t,u,note\n0.25,0.1,1.5,ok\n0.25,0.2,2.5,rain\n0.25,0.3,3.5,ok\n", {}, 0),
        (PLAIN + "0.25,0.35,\n0.25,0.4,NaN\n0.25,0.45,#N/A\n", {}, 3),
        ("time_s,position_m,density\n0.1,0.25,1.5\n0.2,0.25,2.5\n0.3,0.25,3.5\n", {}, 0),
        (PLAIN.replace("x,t,value", "0,1,2"), {}, 0),
        (",0,1\n0,0.1,1.5\n1,0.2,2.5\n2,0.3,3.5\n", {"x": 0.25}, 0),
        (PLAIN + PLAIN.partition("\n")[2], {}, 0),
        ("x,t,value\n0.25,0.05,NA\n" + PLAIN.partition("\n")[2], {}, 1),
    ],
)
def test_a_file_gives_the_same_readings_however_it_was_saved(study, tmp_path, content, entry, skipped):
    (path := tmp_path / "seen.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    (data,) = study({"file": path, **entry}).data
    assert np.c_[data.x, data.t, data.values].tolist() == [[0.25, t / 10, t + 0.5] for t in (1, 2, 3)]
    assert data.skipped == skipped


def test_a_copy_of_a_reading_counts_once_and_a_second_measurement_twice(study, ramp):
    def counts(*parts, **last):
        entries = [{"rows": rows} for rows in parts]
        return [len(each.values) for each in study([*entries[:-1], entries[-1] | last]).data]

    again = ramp.rows.copy()
    again[5:, 2] += 0.01  # some values agree, as rounded ones may
    assert counts(ramp.rows[:12], ramp.rows[8:]) == [12, 8]
    assert counts(ramp.rows, again) == counts(ramp.rows, ramp.rows, measures="flux") == [20, 20]
    assert counts(np.vstack([ramp.rows, again])) == [40]
    with pytest.raises(InputError, match=r"data\[1\] only repeats readings of calibrate.data\[0\]"):
        counts(ramp.rows, ramp.rows[::-2], sigma=0.1)


def test_arrays_may_be_a_grid_with_gaps(study):
    (data,) = study({"rows": ([0.2, 0.4], [0.1, 0.2, 0.3], [[1, 2, np.nan], [4, 5, 6]])}).data
    assert (data.x.tolist(), data.values.tolist()) == ([0.2, 0.2, 0.4, 0.4, 0.4], [1, 2, 4, 5, 6])
    assert data.skipped == 1


@pytest.mark.parametrize(
    ("content", "entry", "cause"),
    [
        (PLAIN + "1.5,0.1,1\n", {}, "line 5: x = 1.5 is outside the domain, [0, 1]"),
        (PLAIN + "0.5,0.7,1\n", {}, "t = 0.7 is after problem.t_end, 0.5"),
        (PLAIN, {"window": 0.15}, "would begin before t = 0"),
        ("x,t,value\n0.25,0.1,1.5\n0.25,0.2,\n", {}, "1 value(s) cannot settle 2 unknowns"),
        ("t,value\n0.1,1.5\n0.2,2.5\n", {}, "give the place beside `file`"),
        (PLAIN + "0.25,0.4,broken\n", {}, "line 5"),
        (",t,value\n0,0.1,1.5\n1,0.2,2.5\n", {}, "give the place beside `file`"),
        ("0,1\n0.1,1.5\n0.2,2.5\n", {"x": 0.25}, "line 1: 0, 1 may be a reading, or a header"),
        (PLAIN.replace("value", "passed"), {}, "Add `measures: passed`"),
        (PLAIN, {"sigma": 0}, "sigma: must be positive"),
        (PLAIN, {"measures": "speed"}, "A file measures u, flux, passed or a formula"),
        (PLAIN, {"windows": 1}, "window"),
    ],
)
def test_unusable_data_are_refused_with_the_cause(cli, config, tmp_path, content, entry, cause):
    (tmp_path / "other.csv").write_text(content, "utf-8")
    result = cli("calibrate", "--config", config(data=[{"file": "other.csv", **entry}]), "--out", "run")
    assert result.status == 2 and cause in result.err
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"unknowns": {"a": [1, 2]}}, "the limits [1, 2] exclude the first guess, a = 0.6"),
        ({"unknowns": {"a": [2, 0]}}, "must be less than the greatest"),
        ({"unknowns": {"c": [0, 2]}}, "is not among problem.parameters"),
        ({"unknowns": ["a"]}, "expected limits by name"),
        ({"problem": {"initial": "b", "boundary": None}}, "no formula uses this name"),
        ({"problem": {"parameters": {"a": "6*b", "b": 0.1}}}, "is a formula"),
        ({"starts": 0}, "calibrate.starts"),
        ({"optimizer": "lbgfs"}, "lbfgs"),
        ({"data": [{"file": "absent.csv"}]}, "absent.csv"),
    ],
)
def test_an_unusable_section_is_refused_with_the_cause(cli, config, keys, cause):
    result = cli("calibrate", "--config", config(**keys))
    assert result.status == 2 and cause in result.err
