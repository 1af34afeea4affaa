"""Narrow features, open inlets and sources that switch on u: the bound holds, and `passed` is right."""

import json

import numpy as np
import pytest
from samples import QUIET, cases
from scipy.interpolate import CubicSpline

import lsnn_lightning as lsnn
from lsnn_lightning.functions import turns
from lsnn_lightning.solvers.knots import constants
from scripts.sweeps.knots import judged
from scripts.sweeps.random_pitfalls import pitfall

pytestmark = pytest.mark.filterwarnings("error::lsnn_lightning.ToleranceWarning")


def solve(flux, length, t_end, initial, ends, source=None, **options):
    problem = lsnn.Problem(flux, {"x": [0, length]}, t_end, initial, {"x": ends}, source)
    return lsnn.solve(problem, trainer=QUIET, **options)


def assert_mass(solution, wanted):
    t = solution.t_end
    assert abs(solution.integral(0, solution.upper[0], t) - wanted) <= solution.bound(t) + 1e-12


@pytest.mark.parametrize("seed", cases([*range(8), *range(9, 14), 18, 19, 24, 25, 1282, 1402], slow=[3, 9]))
def test_random_pitfalls(seed):
    drawn = pitfall(seed)
    result = judged(drawn)
    assert result.met and result.share <= 1 and result.passed <= drawn.tolerance


def test_every_crest_of_a_year_of_tides_spills():
    angle, t_end = np.arccos(0.98), 705 * 12.42
    solution = solve("u", 1e4, t_end, 0, ["max(cos(2*pi*t/12.42) - 0.98, 0)", "outflow"], tolerance=1e-3)
    assert_mass(solution, t_end * (np.sin(angle) - 0.98 * angle) / np.pi)


def test_a_small_disc_in_place_and_time_is_found_to_its_rim():
    disc = "where((x - 3337.1)**2 + (t - 417.3)**2 < 4, 1, 0)"
    solution = solve("u", 1e4, 1000, "where(100 < x < 200, 1, 0)", [0, "outflow"], disc, tolerance=1e-3)
    assert_mass(solution, 100 + 4 * np.pi)


def test_a_pulse_on_the_edge_of_two_pieces_keeps_both_halves():
    assert_mass(
        solve("u", 1, 0.1, "x + exp(-((x - 0.5)/1e-6)**2)", "periodic", tolerance=1e-7),
        0.5 + 1e-6 * np.pi**0.5,
    )


def test_the_rounding_of_an_expanded_square_is_no_switch():
    pulse = "exp(-(x*x - 7462*x + 3731**2)) * (x*x - 7462*x + 3731**2 > 0)"
    assert_mass(solve("u", 1e4, 1, pulse, "periodic"), np.pi**0.5)


def test_a_narrow_gap_in_a_sink_holds_u():
    assert solve("u", 1, 2, 1, "periodic", "exp(-((u - 0.3)/1e-3)**2) - 1")(0.5, 2) == pytest.approx(
        0.3, abs=1e-4
    )


def test_a_strip_too_thin_to_find_counts_in_the_bound(monkeypatch):
    monkeypatch.setattr(constants, "MOST_CORNERS", 1000)
    monkeypatch.setattr(constants, "MOST_CELLS", 20_000)
    with pytest.warns(lsnn.ToleranceWarning, match="problem.source has features too fine"):
        solution = solve("u", 1, 0.4, 0, [0, "outflow"], "abs(x - 0.1 - t/2) < 1e-7")
    assert_mass(solution, 8e-8)


@pytest.mark.parametrize("key", ["initial", "boundary"])
def test_crests_too_many_to_find_count_in_the_bound(key, monkeypatch):
    monkeypatch.setattr(turns, "MOST_CELLS", 256)
    crests = "1e6*(cos(6283*{} + 1) > 1 - 1e-12)"
    data = (crests.format("x"), [0, "outflow"]) if key == "initial" else (0, [crests.format("t"), "outflow"])
    with pytest.warns(lsnn.ToleranceWarning, match=f"problem.{key} has features too fine"):
        assert_mass(solve("u", 1, 1e-9 if key == "initial" else 1, *data), 1e6 * 2e-12**0.5 / np.pi)


@pytest.mark.usefixtures("coarse_checks")
def test_a_run_says_what_its_bound_assumes_of_a_callable_that_cannot_be_traced(tmp_path):
    spline = CubicSpline([0, 0.5, 1], [0, 1, 0])
    for name, initial in (("traced", lambda x: np.sin(x)), ("sampled", lambda x: spline(x))):
        solve("u", 1, 0.1, initial, "outflow", out=tmp_path / name)
        remark = json.loads((tmp_path / name / "report.json").read_text())["remark"]
        assert ("assumes that no feature of problem.initial" in remark) == (name == "sampled")
        assert lsnn.load(tmp_path / name).remark == remark


@pytest.mark.parametrize(("speed", "rate", "t_end"), [(-60, 0.3, 30), (6e-4, 1e-7, 1e7), (1, -0.5, 8)])
def test_level_data_stay_level_at_an_open_inlet(speed, rate, t_end):
    solution = solve(f"{speed}*u", 2, t_end, 0.002, "outflow", f"{rate}*u")
    assert solution([0.1, 1.9], t_end) == pytest.approx(0.002 * np.exp(rate * t_end), rel=1e-3)
    assert_mass(solution, 0.004 * np.exp(rate * t_end))


def test_what_returns_through_an_open_side_has_the_value_that_was_there():
    solution, x = solve("cos(t)*u", 2, np.pi, "sin(5*x)", "outflow"), np.linspace(0, 2, 20_001)
    error = np.abs(solution(x, np.pi) - np.sin(5 * np.minimum(x, 1))).mean() * 2
    assert error <= solution.bound(np.pi)


def test_a_sink_takes_nothing_from_dry_ground():
    solution = solve("u", 2, 10, 0, [0, "outflow"], "where(t < 1, 0.7, where(u > 0, -0.9, 0))")
    assert solution.passed(2, [1, 3, 10]) == pytest.approx([0.35, 28 / 45, 28 / 45], rel=1e-4)
