"""The draws, and what a sweep refuses before it writes anything."""

import numpy as np
import pytest

import lsnn_lightning as lsnn
from lsnn_lightning.sweeps import design
from lsnn_lightning.sweeps.design import Design

SPREADS = {"a": [0.5, "2*pi"], "k": {"choose": [1, 2, 5, 9]}, "nu": {"log": ["1e-3", 0.1]}}


def drawn(samples, seed=0, spreads=SPREADS):
    parts = [
        values for _, values in Design.from_dict({"samples": samples, "parameters": spreads}, "x").draws(seed)
    ]
    return np.array([np.concatenate([part[name] for part in parts]) for name in SPREADS])


def test_every_range_is_filled_evenly():
    a, k, nu = drawn(64)
    assert np.histogram(a, 64, (0.5, 2 * np.pi))[0].tolist() == [1] * 64
    assert np.histogram(np.log10(nu), 64, (-3, -1))[0].tolist() == [1] * 64
    assert [each.tolist() for each in np.unique(k, return_counts=True)] == [[1, 2, 5, 9], [16] * 4]


def test_a_sample_depends_on_the_seed_and_its_index_alone(monkeypatch):
    few = drawn(21)
    monkeypatch.setattr(design, "DRAWN_AT_ONCE", 8)
    assert (drawn(50, spreads=dict(reversed(SPREADS.items())))[:, :21] == few).all()
    assert (drawn(21, seed=1)[0] != few[0]).all()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"parameters": {"speeed": [0, 1]}}, "speeed: is not among problem.parameters. Did you mean 'speed'"),
        ({"parameters": {"idle": [0, 1]}}, "idle: no formula uses"),
        ({"parameters": {"end": [1, 2]}}, "end: changes the domain or t_end"),
        ({"parameters": {"speed": [1, 2, 3]}}, r"speed: expected \[low, high\]"),
        ({"parameters": {"speed": [2, 1]}}, "first end must be below"),
        ({"parameters": {"speed": {"log": [0, 1]}}}, "must lie above 0"),
        ({"parameters": {"speed": {"choice": [0, 1]}}}, "Did you mean 'choose'"),
        ({"parameters": {}}, "sweep.parameters: expected names"),
        ({"samples": 2.5}, "sweep.samples: expected a whole number"),
        ({"samples": None}, "sweep.samples: missing"),
        ({"samples": 10**9, "grid": {"x": 10**5}}, "GB of disk"),
        ({"grid": {"x": 10**8}}, "one sample would hold"),
        ({"grid": {"y": 8}}, "sweep.grid.y: unknown key"),
        ({"grid": {"t": 1}}, "sweep.grid.t: expected a whole number from 2"),
        ({"solver": {"method": "sampled"}}, "no bound or estimate of its own"),
        ({"solver": {"method": "level_sets"}}, "does not take this problem"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(tmp_path, keys, message):
    problem = lsnn.Problem("speed*u", {"x": [0, 1]}, "end", "x", parameters={"speed": 1, "idle": 0, "end": 1})
    section = {"samples": 2, "parameters": {"speed": [1, 2]}} | keys
    with pytest.raises(lsnn.InputError, match=message):
        lsnn.sweep(problem, section, solver=section.pop("solver", None), out=tmp_path / "set")
    assert not list(tmp_path.iterdir())


def test_ranges_may_be_times_of_day_and_a_table_has_none(tmp_path):
    named = {"opens": "07:00", "demand": {"of": "t", "rows": [["06:00", 2], ["09:00", 2]]}}
    sides, clock = {"x": [{"flow": "demand*(t > opens)"}, "wall"]}, {"start": "06:00", "unit": "h"}
    problem = lsnn.Problem("u*(1 - u/20)", {"x": [0, 1]}, "08:00", 0, sides, parameters=named, clock=clock)
    section = {
        "samples": 2,
        "parameters": {"opens": {"choose": ["06:30", "07:45"]}},
        "grid": {"x": 4, "t": 2},
    }
    data = lsnn.SweepDataModule(lsnn.sweep(problem, section, out=tmp_path / "a").path, split=(0, 0, 1))
    ((_, values),) = data.test_dataloader()
    assert sorted(data.parameters["opens"]) == [0.5, 1.75]
    assert np.allclose(values[:, -1].mean(1), 2 * (2 - data.parameters["opens"]), rtol=1e-3)
    with pytest.raises(lsnn.InputError, match="demand: is a table"):
        lsnn.sweep(problem, section | {"parameters": {"demand": [1, 2]}}, out=tmp_path / "b")
