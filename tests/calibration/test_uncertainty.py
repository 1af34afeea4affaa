"""Standard errors, and what is said when they or the model cannot be trusted."""

import json
from pathlib import Path

import numpy as np
import pytest

import lsnn_lightning as lsnn
from scripts.data.measurements import water


@pytest.mark.parametrize("sigma", [None, 0.05])
def test_a_linear_model_gets_the_errors_of_ordinary_least_squares(calibrate, ramp, sigma):
    fit = calibrate(ramp.problem, ramp.limits, {"rows": ramp.rows, "sigma": sigma})
    roots = np.sqrt(ramp.inverse.diagonal())
    assert list(fit.values.values()) == pytest.approx(ramp.best, abs=0.1 * ramp.noise * roots.min())
    assert list(fit.standard_errors.values()) == pytest.approx((sigma or ramp.noise) * roots, rel=0.01)
    assert fit.report["correlations"][0][1] == pytest.approx(ramp.inverse[0, 1] / roots.prod(), abs=0.005)
    assert fit.report["files"][0]["misfit"] == pytest.approx(ramp.noise * (18 / 20) ** 0.5, rel=0.01)
    assert fit.said == ""


@pytest.mark.slow
def test_sigma_weighs_files_against_each_other(calibrate, ramp):
    data = [{"rows": ramp.rows, "sigma": 0.01}, {"rows": ramp.rows + np.array([0, 0, 0.1]), "sigma": 0.1}]
    fit = calibrate(ramp.problem, ramp.limits, data)
    assert fit.values["b"] == pytest.approx(ramp.best[1] + 0.1 / 101, abs=3e-4)


def test_unknowns_that_the_data_cannot_settle_are_named(cli, config):
    problem = {"parameters": {"a": "p*q", "p": 0.6, "q": 0.7, "b": 0.1}}
    unknowns = {"p": [0.5, 2], "q": [0.5, 2], "b": [-1, 1]}
    result = cli("calibrate", "--config", config(problem, unknowns=unknowns), "--out", "run")
    assert result.status == 3 and "cannot settle p and q" in result.err
    report = json.loads(Path("run/report.json").read_text("utf-8"))
    p, q, b = report["parameters"].values()
    assert report["status"] == "unsettled"
    assert (p["standard_error"], q["standard_error"]) == (None, None)
    assert p["value"] * q["value"] == pytest.approx(1, abs=0.02)
    assert b["standard_error"] == pytest.approx(0.002, rel=0.2)


@pytest.mark.slow
def test_two_minima_that_fit_alike_settle_nothing(calibrate, ramp):
    problem = ramp.problem | {"parameters": {"a": "p**2", "p": 0.6, "b": 0.3}}
    fit = calibrate(problem, {"p": [-1.5, 1.5]}, {"rows": ramp.rows}, starts=4)
    assert fit.standard_errors == {"p": None} and "fitted as well by p = " in fit.said


WAVE = {
    "flux": "v*u",
    "domain": {"x": [0, 1]},
    "t_end": 4,
    "initial": "b + sin(2*pi*x)",
    "boundary": "periodic",
}


@pytest.mark.slow
@pytest.mark.parametrize("mean_is_measured", [False, True])
def test_a_fit_that_misses_its_data_settles_only_what_other_files_do(calibrate, mean_is_measured):
    t, x = np.linspace(0.02, 4, 100), np.linspace(0, 1, 10)
    data = [{"rows": (t, np.sin(2 * np.pi * (0.5 - 6.3 * t))), "x": 0.5}]
    data += [{"rows": (x, np.sin(2 * np.pi * x)), "t": 0, "sigma": 0.01}] * mean_is_measured
    problem = WAVE | {"parameters": {"v": 1, "b": 0.1}}
    fit = calibrate(problem, {"v": [0.9, 1.1], "b": [-1, 1]}, data)
    assert fit.standard_errors["v"] is None and "explains only 0% of the variance of data[0]" in fit.said
    assert fit.standard_errors["b"] == (pytest.approx(0.01 / 10**0.5, rel=0.2) if mean_is_measured else None)


@pytest.mark.parametrize(
    ("noise", "sigma", "settled"), [(0.01, None, False), (0.01, 0.009, True), (1e-6, None, True)]
)
def test_level_data_settle_a_value_within_sigma_or_the_tolerance(calibrate, noise, sigma, settled):
    problem = WAVE | {"flux": "u", "initial": "b", "parameters": {"b": 0.1}}
    values = 0.5 + noise * (-1) ** np.arange(20)
    fit = calibrate(
        problem, {"b": [0, 1]}, {"rows": (np.linspace(0, 4, 20), values), "x": 0.5, "sigma": sigma}
    )
    assert (fit.standard_errors["b"] is not None) == settled


ROAD = {
    "flux": "u",
    "domain": {"x": [0, 1]},
    "t_end": 10,
    "initial": "q",
    "boundary": {"x": ["q", "outflow"]},
}


def counted(calibrate, seed, adds_up):
    """The fitted flow and its standard error, from 40 running totals of 100 cars in unit time."""
    t, random = np.arange(1, 41) / 4, np.random.default_rng(seed)
    totals = random.poisson(25, 40).cumsum() if adds_up else random.normal(100 * t, 5)
    data = {"rows": (t, totals), "x": 0.5, "measures": "passed"}
    fit = calibrate(ROAD | {"parameters": {"q": 90}}, {"q": [50, 200]}, data)
    return fit.values["q"], fit.standard_errors["q"], fit.report["files"][0]["noise"]


def test_counts_that_add_up_get_the_error_of_a_random_walk(calibrate):
    assert counted(calibrate, 0, True)[1:] == (pytest.approx((1.2 * 100 / 10) ** 0.5, rel=0.25), "adds up")


@pytest.mark.slow
@pytest.mark.parametrize("adds_up", [False, True])
def test_two_standard_errors_of_a_flow_hold_the_truth(calibrate, adds_up):
    fits = [counted(calibrate, seed, adds_up) for seed in range(100)]
    print(count := sum(abs(value - 100) <= 2 * error for value, error, _ in fits))
    assert 85 <= count <= 99


def test_a_limit_and_a_wrong_model_are_reported(calibrate, ramp):
    rows = np.vstack([ramp.rows, [0.5, 0.1, np.nan]])
    fit = calibrate(ramp.problem, ramp.limits | {"a": [0, 0.7]}, {"rows": rows, "sigma": 0.01})
    assert fit.values["a"] == pytest.approx(0.7)
    for note in ("a = 0.7 rests on its greatest limit", "times sigma", "patterned", "skipped 1 of 21 rows"):
        assert note in fit.said


@pytest.mark.slow
@pytest.mark.parametrize(("adds_up", "fewest"), [(False, 90), (True, 85)])
def test_two_standard_errors_hold_the_truth_about_95_times_in_100(calibrate, adds_up, fewest):
    times = np.linspace(0.05, 2, 40)
    exact, truth = water(times), {"n": 2.6, "m": 0.3}
    problem = {"flux": "u**n/(u**n + m*(1 - u)**n)", "domain": {"x": [0, 1]}, "t_end": 2, "initial": 0}
    problem |= {"boundary": {"x": [1, "outflow"]}, "parameters": {"n": 2, "m": 1}}
    counts = dict.fromkeys(truth, 0)
    for seed in range(100):
        noise = np.random.default_rng(seed).normal(0, 0.003, len(times))
        seen = exact + (noise.cumsum() / 3 if adds_up else noise)
        data = {"rows": (times, seen), "x": 1, "measures": "passed"}
        fit = calibrate(problem, {"n": [1.2, 6], "m": [0.02, 10]}, data)
        for name, value in truth.items():
            counts[name] += abs(fit.values[name] - value) <= 2 * fit.standard_errors[name]
    print(counts)
    assert all(fewest <= count <= 99 for count in counts.values())


@pytest.mark.slow
def test_two_standard_errors_hold_the_exponents_behind_oil_and_a_pressure_drop(calibrate, no_reports):
    truth, t = {"nw": 3.1, "no": 2.4}, np.linspace(0.1, 3, 30)
    problem = {"flux": "w/(w + o)", "domain": {"x": [0, 1]}, "t_end": 3, "initial": 0}
    problem |= {"boundary": {"x": [1, "outflow"]}}
    problem |= {"parameters": {"nw": 2, "no": 2, "w": "0.35*u**nw", "o": "(1 - u)**no/3"}}
    flood = lsnn.solve(lsnn.Problem(**problem).with_parameters(truth), tolerance=1e-6)
    u = flood((np.arange(50_000) + 0.5) / 50_000, t[:, None]).clip(0, 1)
    oil, drop = t - flood.passed(1, t), (1 / (0.35 * u**3.1 + (1 - u) ** 2.4 / 3)).mean(1)
    counts = dict.fromkeys(truth, 0)
    for random in map(np.random.default_rng, range(60)):
        data = [
            {"rows": (t, oil + random.normal(0, 0.003, 30)), "x": 1, "measures": "t - passed"},
            {"rows": (t, drop + random.normal(0, 0.02, 30)), "measures": "mean(1/(w + o))"},
        ]
        fit = calibrate(problem, {"nw": [1, 6], "no": [1, 6]}, data)
        for name, value in truth.items():
            counts[name] += abs(fit.values[name] - value) <= 2 * fit.standard_errors[name]
    print(counts)
    assert min(counts.values()) >= 51
