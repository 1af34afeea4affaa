"""The search finds the values, through shocks, kinks, false minima and trials that cannot be solved."""

import numpy as np
import pytest

import lsnn_lightning as lsnn
from lsnn_lightning.calibration.model import Model, UnsolvableError
from scripts.benchmarks import calibration as benchmark


def line(flux, initial, ends, t_end=1, **parameters):
    problem = {"flux": flux, "domain": {"x": [0, 1]}, "t_end": t_end, "initial": initial}
    return problem | {"boundary": {"x": ends}, "parameters": parameters}


def grid(x, t, value):
    x, t = (each.ravel() for each in np.meshgrid(x, t))
    return np.c_[x, t, value(x, t)]


def test_point_values_lead_a_distant_shock_to_its_place(calibrate):
    problem = line("k*u**2/2", "where(x < 0.1, 1, 0)", [1, "outflow"], k=0.3)
    rows = grid(np.linspace(0.003, 0.997, 101), [0.37, 0.71, 1], lambda x, t: 1.0 * (x < 0.1 + 0.65 * t))
    fit = calibrate(problem, {"k": [0.1, 3]}, {"rows": rows})
    assert fit.values["k"] == pytest.approx(1.3, abs=0.01)
    assert 0.002 < fit.standard_errors["k"] < 0.01  # though the fit is perfect: the readings are 0.01 apart


def test_the_place_of_a_jump_and_a_source_are_found_together(calibrate):
    problem = line("u", "where(x < start, 1, 0)", "outflow", 0.3, start=0.35, rate=0.2) | {"source": "rate"}
    rows = grid(
        [0.4, 0.5, 0.6, 0.7], [0.1, 0.2, 0.3], lambda x, t: ((t - x + 0.46) / 0.1).clip(0, 1) + t - 0.05
    )
    fit = calibrate(problem, {"start": [0.05, 0.55], "rate": [0, 3]}, {"rows": rows, "window": 0.1})
    assert fit.values == pytest.approx({"start": 0.46, "rate": 1}, abs=1e-4)


def test_a_shock_that_grazes_a_detector_does_not_stop_the_search():
    """On the way the queue's tail enters a last window, and differences across that kink are steep."""
    assert benchmark.ours(*benchmark.readings(), starts=1)[0] < 1e-4


def test_other_starts_escape_a_false_minimum(calibrate):
    problem = line("c*u", "sin(2*pi*x)", "periodic", c=0.3)
    data = {"rows": grid([0.2, 0.5], [0.8, 0.9, 1], lambda x, t: np.sin(2 * np.pi * (x - 1.4 * t)))}
    fit = calibrate(problem, {"c": [0.2, 2]}, data, starts=2)
    assert fit.values["c"] == pytest.approx(1.4, abs=1e-3)
    # Only the second of the two found it, so two more were made.
    assert [start["agrees"] for start in fit.report["starts"][:2]] == [False, True]
    assert len(fit.report["starts"]) == 4


@pytest.mark.parametrize("optimizer", ["levenberg", "lbfgs"])
def test_a_trial_that_cannot_be_solved_is_a_rejected_step(calibrate, monkeypatch, optimizer):
    solved, refused = Model.solved, []

    def watched(*arguments):
        try:
            return solved(*arguments)
        except UnsolvableError:
            refused.append(arguments)
            raise

    monkeypatch.setattr(Model, "solved", watched)
    problem = line("u", "sqrt(1 - a)*(1 + x)", "outflow", 0.1, a=0.0)  # no number beyond a = 1
    rows = grid([0.5, 0.9], [0.05, 0.1], lambda x, t: 0.3 * (1 + x - t))
    fit = calibrate(problem, {"a": [-1, 3]}, {"rows": rows}, optimizer=optimizer)
    assert refused and fit.values["a"] == pytest.approx(0.91, abs=1e-4)


@pytest.mark.parametrize("optimizer", ["levenberg", pytest.param("lbfgs", marks=pytest.mark.slow)])
def test_a_table_is_learnt_and_smoothness_bridges_what_is_not_seen(calibrate, optimizer):
    knots = np.linspace(0, 1, 5)
    problem = line("u", 0, ["q", "outflow"], q={"of": "t", "rows": (knots, 0 * knots)})
    times = np.linspace(0.3, 1, 8)  # nothing that enters after t = 0.75 arrives
    data = {"rows": (times, (times - 0.25) ** 2 / 4), "x": 0.25, "measures": "passed", "sigma": 1e-4}
    fit = calibrate(
        problem, {"q": {"limits": [-1, 1], "fixed": [0], "smoothness": 10}}, data, optimizer=optimizer
    )
    assert fit.values["q"] == pytest.approx(knots / 2, abs=2e-3)
    errors = fit.standard_errors["q"]
    assert errors[0] == 0 and errors[-1] > 5 * errors[-2]


@pytest.mark.slow
def test_a_flux_is_learnt_with_no_formula(calibrate):
    knots, initial = np.linspace(0, 1, 11), "0.5 + 0.45*sin(2*pi*x)"
    truth, guess = 0.7 * knots * (1 - knots**2), 0.6 * knots * (1 - knots)
    solution = lsnn.solve(lsnn.Problem(**line((knots, truth), initial, "periodic")), tolerance=1e-6)
    rows = grid(np.linspace(0.01, 0.99, 50), [0.1, 0.2, 0.4, 0.8], solution)
    problem = line("f", initial, "periodic", f={"of": "u", "rows": (knots, guess)})
    fit = calibrate(problem, {"f": {"limits": [-0.1, 0.5], "fixed": [0]}}, {"rows": rows})
    assert fit.values["f"] == pytest.approx(truth, abs=3e-3)


@pytest.mark.slow
def test_a_long_table_is_learnt_by_autograd(calibrate):
    knots = np.linspace(0, 1, 60)
    problem = line("u", "g", [0.5, "outflow"], 0.1, g={"of": "x", "rows": (knots, 0 * knots + 0.5)})
    rows = grid(np.linspace(0.03, 1, 70), [0, 0.02], lambda x, t: 0.5 + 0.3 * np.sin(6 * (x - t)))
    fit = calibrate(problem, {"g": [0, 1]}, {"rows": rows, "sigma": 0.001})
    assert fit.report["optimizer"] == "lbfgs"
    assert fit.values["g"] == pytest.approx(0.5 + 0.3 * np.sin(6 * knots), abs=2e-3)
