"""Sources under which every knot takes steps, and those that are stiff or last long."""

import numpy as np
import pytest

import lsnn_lightning as lsnn
from lsnn_lightning.solvers.direct import DirectSolve
from lsnn_lightning.solvers.knots import constants
from lsnn_lightning.solvers.knots.solver import Knots

X = (np.arange(20_000) + 0.5) / 20_000


def solve(flux, source, t_end, initial, ends, tolerance):
    """The solution on the unit interval, and the error that its last block reports."""
    problem = lsnn.Problem(flux, {"x": [0, 1]}, t_end, initial, {"x": ends}, source=source)
    direct = DirectSolve(problem, Knots(tolerance))
    errors = [block.error for block in direct.blocks()]
    return direct.solution, errors


def misses(solution, exact, times):
    return np.array([np.abs(solution(X, t) - exact(t)).mean() for t in times])


def cells(solution):
    return sum(len(block.network.spans) for block in solution.blocks)


def test_what_a_step_gives_back_counts_while_it_stands_and_no_longer():
    """A hat stays a polyline under this source, so only the steps of its peak err."""
    solution, _ = solve("u/100", "-u/10", 20, "max(0.2 - abs(x - 0.3), 0)", [0, "outflow"], 1e-3)
    times = np.linspace(0, 20, 150)
    errors = misses(solution, lambda t: (0.2 - np.abs(X - t / 100 - 0.3)).clip(0) * np.exp(-t / 10), times)
    assert np.all(errors <= solution.bound(times)) and solution.bound(times).max() < 3 * errors.max()


def test_rain_on_a_dry_slope_takes_few_steps():
    solution, errors = solve("u**(5/3)", 1, 2, 0, [0, "outflow"], 1e-4)
    times = np.linspace(0.1, 2, 20)
    assert np.all(misses(solution, lambda t: np.minimum(t, X**0.6), times) <= solution.bound(times))
    assert max(error.value for error in errors) <= 1e-4 and cells(solution) < 55_000


def test_a_fast_sink_holds_its_level_within_the_bound():
    solution, errors = solve("u", "1 - 1e5*max(u - 0.5, 0)", 1.2, 0, [0.2, "outflow"], 1e-3)

    def exact(t):
        free = np.where(t > X, 0.2 + X, t)
        return np.minimum(free, 0.5) - 1e-5 * np.expm1(-1e5 * np.maximum(free - 0.5, 0))

    times = np.array([0.4, 0.7, 1.2])
    assert np.all(misses(solution, exact, times) <= solution.bound(times))
    assert max(error.value for error in errors) <= 1e-3


@pytest.mark.parametrize("t_end, judge", [(3, "ErrorBound"), (150, "ErrorEstimate")])
def test_a_long_run_whose_bound_is_out_of_reach_is_judged_by_an_estimate(monkeypatch, t_end, judge):
    monkeypatch.setattr(constants, "MOST_CELLS", 200_000)
    monkeypatch.setattr(constants, "WHOLE_RUN_CELLS", 20_000)
    solution, errors = solve("u**2/2", "1 + cos(t)", t_end, 0, [0, "outflow"], 1e-3)

    def exact(t):
        """Water that left the top at the time s holds all the rain that has fallen since."""
        s = np.linspace(t, max(t - 6, 0), 100_001)
        places = (t * t - s * s) / 2 - np.cos(t) + np.cos(s) - (s + np.sin(s)) * (t - s)
        return np.interp(X, places, t + np.sin(t) - s - np.sin(s))

    times = np.linspace(0.5, t_end, 40)
    size = max(np.abs(exact(t) - exact(t)[len(X) // 2]).mean() for t in times)
    missed = misses(solution, exact, times)
    assert type(errors[-1]).__name__ == judge and missed.max() / size <= max(e.value for e in errors) <= 1e-3
    assert np.all(missed <= solution.bound(times))


def test_a_second_order_reaction_behind_an_inlet_does_not_blow_up():
    solution, _ = solve("u", "-500*u**2", 0.02, 0, [1, "outflow"], 1e-2)
    assert solution.t_end == 0.02
    assert misses(solution, lambda t: (t > X) / (1 + 500 * X), [0.02]) <= solution.bound(0.02) < 1e-4
