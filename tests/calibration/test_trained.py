"""Networks trained on a law and on readings."""

import json
import warnings
from pathlib import Path

import children
import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import lsnn_lightning as lsnn
from lsnn_lightning.calibration.data_files import read_data
from lsnn_lightning.calibration.trained import wiring
from lsnn_lightning.calibration.trained.constants import DOUBTING, TRUSTING
from lsnn_lightning.calibration.trained.errors import Pooled
from lsnn_lightning.calibration.trained.folds import block_count, held_out, lacks_series, reading_weights
from lsnn_lightning.calibration.trained.phases import FINAL, START, TRIAL
from lsnn_lightning.calibration.trained.search import WeightSearch
from lsnn_lightning.calibration.trained.states import field_ranges
from lsnn_lightning.calibration.trained.weighing import noise_of
from scripts.benchmarks import measurements as benchmark

# u = 3 + sin(3 (x − t)) travels at c = 1.
WAVE = {
    "parameters": {"c": 0.7},
    "flux": "c*u",
    "domain": {"x": [0, 1]},
    "t_end": 1,
    "initial": "unknown",
    "boundary": "unknown",
}
LIMITS = {"c": [0.3, 2]}
SMALL = {"method": "sampled", "widths": [8, 8], "cells": 150, "steps": 70}
TINY = SMALL | {"widths": [5], "cells": 60, "steps": 12, "blocks": 2}
X, T = (
    each.ravel() for each in np.meshgrid(np.linspace(0.1, 0.9, 5), np.linspace(0.1, 1, 13), indexing="ij")
)


def wave(x, t):
    return 3 + np.sin(3 * (x - t))


def passed(x, t):
    return 3 * t + (np.cos(3 * (x - t)) - np.cos(3 * x)) / 3


def noisy(values=None, seed=0, noise=0.02):
    values = wave(X, T) if values is None else values
    return np.c_[X, T, values + np.random.default_rng(seed).normal(0, noise, len(X))]


def train(data, unknowns=LIMITS, problem=WAVE, solver=SMALL, **options):
    options["trainer"] = {"enable_progress_bar": False} | options.get("trainer", {})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lsnn.CalibrationWarning)
        return lsnn.calibrate(lsnn.Problem(**problem), unknowns, data, solver=solver, **options)


def error(fit):
    x, t = np.meshgrid(np.linspace(0.15, 0.85, 15), np.linspace(0.2, 0.9, 15))
    return np.abs(fit.solution(x, t) - wave(x, t)).mean()


def files(*entries, problem=WAVE):
    return read_data(list(entries), lsnn.Problem(**problem))


@pytest.fixture
def config(tmp_path):
    np.savetxt(tmp_path / "seen.csv", noisy(), delimiter=",", header="x,t,u", comments="")
    section = {"unknowns": LIMITS, "data": [{"file": "seen.csv"}]}
    (path := tmp_path / "fit.yaml").write_text(
        json.dumps({"problem": WAVE, "solver": TINY, "calibrate": section})
    )
    return path


def outcome(folder):
    report = json.loads(Path(folder, "report.json").read_text("utf-8"))
    return report["parameters"], report["calibration"], lsnn.load(folder)(X, T).tolist()


@pytest.mark.trained
@pytest.mark.parametrize(
    ("keys", "values", "blocks"),
    [
        ({}, wave(X, T), 2),
        ({"measures": "log(u)"}, np.log(wave(X, T)), 1),
        ({"measures": "flux", "window": 0.1}, (passed(X, T) - passed(X, T - 0.1)) / 0.1, 1),
        pytest.param({"measures": "passed"}, passed(X, T), 2, marks=pytest.mark.slow),
        pytest.param({"measures": "2*passed + c"}, 2 * passed(X, T) + 1, 2, marks=pytest.mark.slow),
        pytest.param({"measures": "flux*u/6"}, wave(X, T) ** 2 / 6, 1, marks=pytest.mark.slow),
        pytest.param(
            {"measures": "10*flux", "totals": "until"},
            10 * (passed(X, T) - passed(X, T - 0.075)),
            1,
            marks=pytest.mark.slow,
        ),
    ],
    ids=["field", "formula", "flux", "passed", "volume", "flux in a formula", "totals"],
)
def test_readings_give_the_field_and_the_speed(keys, values, blocks):
    fit = train([{"rows": noisy(values, noise=0.002), **keys}], solver=SMALL | {"blocks": blocks})
    assert fit.values["c"] == pytest.approx(1, abs=0.01) and 0 < fit.standard_errors["c"] < 0.02
    assert error(fit) < 0.03 and fit.report["files"][0]["misfit"] < 0.005
    assert len(fit.report["law_weights"]) == blocks


@pytest.mark.trained
def test_there_need_be_no_unknowns_and_a_faulty_reading_bends_nothing():
    rows = noisy()
    rows[20, 2] += 3
    fit = train([{"rows": rows, "sigma": 0.02}], None, WAVE | {"parameters": {"c": 1}})
    assert fit.values == {} and error(fit) < 0.015


@pytest.mark.slow
@pytest.mark.trained
def test_an_unknown_may_be_in_known_data_or_be_a_table():
    speeds = {"of": "x", "rows": [[0, 0.8], [0.5, 0.8], [1, 0.8]]}
    problem = WAVE | {"parameters": {"c": speeds, "a": 0.5}, "initial": "3 + a*sin(3*x)"}
    fit = train([{"rows": noisy(noise=0.002)}], LIMITS | {"a": [0, 2]}, problem)
    assert [*fit.values["c"], fit.values["a"]] == pytest.approx([1] * 4, abs=0.02)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"measures": "u - mean(u)"}, "takes no mean"),
        ({"measures": "passed**2"}, r"only as in `a\*passed \+ b`"),
        ({"parameters": {"c": 1}}, "which is one experiment"),
    ],
)
def test_what_one_network_cannot_be_trained_on_is_refused(keys, cause):
    with pytest.raises(lsnn.InputError, match=cause):
        train([{"rows": noisy(seed=1)}, {"rows": noisy(), **keys}])


def test_a_product_of_unknowns_is_not_settled():
    problem = WAVE | {"flux": "c*k*u", "parameters": {"c": 0.7, "k": 1.2}}
    fit = train([{"rows": noisy()}], LIMITS | {"k": [0.3, 2]}, problem, TINY | {"blocks": 1})
    assert (
        fit.standard_errors == {"c": None, "k": None} and "cannot settle c and k" in fit.report["shortcoming"]
    )


@pytest.mark.parametrize(
    "rows", [noisy()[X == 0.5], noisy()[T == 1], np.c_[X, T, 0 * X + 3]], ids=["sensor", "profile", "level"]
)
def test_readings_that_show_no_speed_do_not_settle_it(rows):
    assert train([{"rows": rows}], solver=SMALL | {"steps": 40}).standard_errors == {"c": None}


@pytest.mark.parametrize(
    "keys", [{"activation": "relu"}, {"optimizer": ["adam", "lm"], "steps": [20, 8]}], ids=["relu", "stages"]
)
def test_a_block_may_have_no_readings(keys):
    early, problem = (
        T < 0.3,
        WAVE | {"initial": "3 + sin(3*x)", "boundary": {"x": ["3 - sin(3*t)", "outflow"]}},
    )
    data = [{"rows": noisy()[early], "measures": each} for each in ("flux", "u + 0*c")]
    fit = train(data, problem=problem, solver=TINY | keys)
    assert fit.solution.t_end == 1 and fit.values["c"] == pytest.approx(
        fit.report["block_values"][0][0], abs=0.02
    )


@pytest.mark.pictures
def test_a_resumed_run_equals_an_unbroken_one(cli, config):
    whole = cli("calibrate", "--config", config, "--out", "whole")
    assert whole.status == 0 and "standard error" in whole.out
    assert Path("whole/calibration.png").exists()
    fitted = outcome("whole")[0]["c"]["value"]
    assert f"c: {fitted!r}" in Path("whole/config.yaml").read_text("utf-8")
    tags = EventAccumulator(str(next(Path("whole").rglob("events*")).parent)).Reload().Tags()["scalars"]
    assert {"unknowns/c", "train/law_weight", "loss/readings"} <= set(tags)

    assert cli("calibrate", "--config", config, "--out", "run", "--trainer.max_steps", 7).status == 1
    assert cli("calibrate", "--out", "run", "--resume", "--trainer.max_steps", 14).status == 1
    changed = cli("calibrate", "--out", "run", "--resume", "--solver.cells", 70)
    assert changed.status == 2 and "solver.cells" in changed.err
    assert cli("calibrate", "--out", "run", "--resume").status == 0
    assert outcome("run") == outcome("whole")


@pytest.mark.slow
def test_two_processes_give_the_values_of_one(cli, config, spawn, tmp_path):
    assert cli("calibrate", "--config", config, "--out", "one").status == 0
    words = ["calibrate", "--config", config, "--out", tmp_path / "two", "--trainer.devices=2"]
    result = spawn(children.command, words, True, world=2)
    assert result.statuses == [0, 0], result.log
    one, two = outcome("one"), outcome("two")
    assert two[0]["c"] == pytest.approx(one[0]["c"], rel=1e-4) and two[2] == pytest.approx(one[2], rel=1e-4)


def test_held_out_readings_do_not_reach_their_predictions(monkeypatch):
    seen, assess = [], wiring.assess
    monkeypatch.setattr(wiring, "assess", lambda *given: seen.append(given[-1][0]) or assess(*given))
    monkeypatch.setattr(WeightSearch, "_lead", lambda *_: 0)  # the choice of a weight does look at them
    rows, out = noisy(), X == 0.5
    for _ in range(2):
        problem = WAVE | {"parameters": {"c": 1}, "initial": {"unknown": [1, 5]}}
        train([{"rows": rows, "sigma": 0.02}], None, problem, TINY)
        rows[out, 2] = rows[out, 2][::-1]
    assert seen[0][out].tolist() == seen[1][out].tolist()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"starts": 2}, "calibrate.starts"),
        ({"solver": SMALL | {"vary": {"c": [0.5, 1]}}}, "solver.vary"),
        ({"solver": {"method": "mesh"}}, "sampled"),
        ({"problem": WAVE | {"domain": {"x": [0, "1 + c"]}}}, "moves the domain"),
    ],
)
def test_what_cannot_be_trained_is_refused(changes, message):
    with pytest.raises(lsnn.InputError, match=message):
        train([{"rows": noisy()}], **changes)


def test_a_whole_inner_sensor_is_held_out_in_all_files():
    data = files({"rows": noisy()}, {"rows": noisy()[X == 0.5, 1:], "x": 0.5, "measures": "flux"})
    first, second = held_out(data, 0)
    assert first.tolist() == (data[0].x == 0.5).tolist() and second.all() and lacks_series(data[0], first)


def test_of_two_sensors_stretches_are_held_out_and_of_scattered_readings_a_fifth():
    t = np.linspace(0, 1, 150)
    data = files(
        {"rows": (np.repeat([0, 1], 150), np.r_[t, t], np.r_[t, t])},
        {"rows": np.random.default_rng(0).uniform(size=(100, 3))},
    )
    stretches, fifth = masks = held_out(data, 0)
    assert stretches.sum() == 60 and np.diff(stretches).sum() == 12 and fifth.sum() == 20
    assert not any(map(lacks_series, data, masks))


def test_ten_times_the_record_has_about_ten_times_the_blocks():
    counts = []
    for end in (8, 80):
        x, t = (each.ravel() for each in np.meshgrid([0, 0.5, 1], np.arange(0, end, 0.02)))
        law = lsnn.Problem(**WAVE | {"t_end": end}).with_readings({"u": (2, 4)}).law(True)
        counts.append(
            np.ceil(block_count(law, files({"rows": (x, t, wave(x, t))}, problem=WAVE | {"t_end": end})))
        )
    assert counts[0] > 1 and 6 <= counts[1] / counts[0] <= 10


def test_a_sensors_noise_is_told_from_its_signal():
    t = np.linspace(0, 1, 900)
    (data,) = files({"rows": (0 * t, t, wave(0, t) + np.random.default_rng(0).normal(0, 0.02, 900))})
    assert noise_of(data) == pytest.approx(0.02, rel=0.15)


def test_speeds_tell_the_range_of_densities():
    data = files({"rows": (X, T, np.linspace(12, 24, len(X))), "measures": "30*(1 - u/0.2)"})
    assert field_ranges(lsnn.Problem(**WAVE), data)["u"] == pytest.approx((0.04, 0.12), rel=0.02)


def attempts(search, errors, weights):
    """Those of one block, in which each level has its `errors`."""
    made = []
    while (attempt := search.next(True))[0] != FINAL:
        search.note(*attempt, errors(attempt[1]), weights)
        made.append(attempt)
    search.next_block()
    return [*made, attempt]


def test_the_weight_moves_only_for_a_clear_gain():
    errors, factors = torch.tensor([1.0, 2.0] * 20), {1: 1, 2: 0.5, 3: 0.99}
    made = attempts(WeightSearch(), lambda level: factors[level] * errors, torch.ones(40))
    assert made == [(START, 1), (START, 3), (TRIAL, 1), (TRIAL, 2), (TRIAL, 3), (FINAL, 2)]


def test_a_smooth_record_is_weak_evidence():
    smooth, ones = torch.linspace(0, 7, 60).sin().abs(), torch.ones(60)
    rough = smooth[torch.arange(60) * 23 % 60]
    for errors, level in ((smooth, TRUSTING), (rough, DOUBTING)):
        made = attempts(WeightSearch(), lambda i, e=errors: e * (0.8 if i >= DOUBTING else 1), ones)
        assert made[-1] == (FINAL, level)


def test_a_law_that_misses_its_own_readings_is_doubted_and_later_blocks_start_once():
    out, search, errors = torch.arange(200) % 5 == 2, WeightSearch(), torch.tensor([1.0, 2.0] * 100)
    blocks = [
        attempts(search, lambda i: errors * (1 + ~out * (i < DOUBTING)), reading_weights(out, True))
        for _ in range(3)
    ]
    assert [each[-1] for each in blocks] == [(FINAL, DOUBTING)] * 3
    assert (START, TRUSTING) in blocks[0] and (START, TRUSTING) not in blocks[-1]


def test_blocks_that_disagree_widen_the_error():
    known = [torch.tensor([[1e6]], dtype=torch.float64)] * 2
    alike, apart = (
        Pooled.of([torch.tensor([p], dtype=torch.float64) for p in each], known)
        for each in ((0.5, 0.5), (0.4, 0.6))
    )
    assert float(alike.covariance) == pytest.approx(5e-7, rel=1e-3)
    assert (float(apart.position), float(apart.covariance)) == pytest.approx((0.5, 0.01), rel=1e-3)


@pytest.mark.slow
@pytest.mark.trained
def test_two_standard_errors_hold_the_truth():
    fits = [train([{"rows": noisy(seed=seed)}], seed=seed) for seed in range(20)]
    misses, errors = np.array([(abs(fit.values["c"] - 1), fit.standard_errors["c"]) for fit in fits]).T
    print(f"{(misses < 2 * errors).sum()} of 20 within two errors of {errors.mean():.4f}")
    assert (misses < 2 * errors).sum() >= 16 and errors.mean() < 2 * np.sqrt(np.mean(misses**2))


@pytest.mark.slow
@pytest.mark.trained
@pytest.mark.parametrize(
    ("name", "limit", "values", "within"),
    [
        ("wave", 1.5e-2, {"k": 1}, 0.02),
        ("viscous", 2.5e-3, {"k": 1, "nu": 0.01 / np.pi}, 0.05),
        ("dam", 7e-3, {"g": 1}, 0.02),
        ("plume", 5e-2, {"a": 0.6, "b": 0.3, "D": 0.01}, 0.05),
        ("road", 8e-2, {"vmax": 30}, 0.015),
    ],
)
def test_the_benchmark(name, limit, values, within):
    fit, errors, _ = benchmark.train(case := benchmark.CASES[name]())
    assert np.abs(errors).sum() < limit * np.abs(case.truth).sum()
    assert fit.values == pytest.approx(values, rel=within)


@pytest.mark.slow
@pytest.mark.trained
def test_a_law_that_holds_is_trusted_though_the_outer_sensors_cannot_predict_the_inner_one():
    """Ripples run both ways, and the outer gauges are half a wavelength apart."""

    def depth(t, x):
        speed = np.sqrt(9.81 * 2)
        return 2 + 0.02 * np.sin(0.083 * (x - speed * t)) + 0.01 * np.sin(0.111 * (x + speed * t))

    problem = {"fields": ["h", "q"], "flux": {"h": "q", "q": "q**2/h + 9.81*h**2/2"}, **benchmark.UNKNOWN}
    problem |= {"domain": {"x": [0, 100]}, "t_end": 20}
    rows = benchmark.read(benchmark.sensors([30, 45, 70], np.linspace(0, 20, 60)), depth, 0.001)
    fit = train([{"rows": rows, "measures": "h"}], None, problem, {"method": "sampled"})
    x, t = np.meshgrid(np.linspace(30, 70, 21), np.linspace(0, 20, 41))
    assert fit.report["law_weights"][0] >= 4
    assert np.abs(fit.solution["h"](x, t) - depth(t, x)).mean() < 0.001
