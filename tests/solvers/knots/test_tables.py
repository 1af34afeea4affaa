"""Long tables, and fluxes that are very steep somewhere in u: the tolerance is met, and the bound holds."""

import numpy as np
import pytest

from lsnn_lightning import Problem
from lsnn_lightning.solvers.direct import DirectSolve
from lsnn_lightning.solvers.knots.initial_guess import thinned
from lsnn_lightning.solvers.knots.solver import Knots


def solve(flux, length, t_end, initial, ends, source=None, tolerance=1e-4, cells=50_000):
    """A solution that has met its tolerance within so many cells."""
    problem = Problem(flux, {"x": [0, length]}, t_end, initial, {"x": ends}, source)
    run = DirectSolve(problem, Knots(tolerance=tolerance))
    blocks = list(run.blocks())
    assert max(block.error.bound for block in blocks) <= tolerance
    assert sum(block.shape[0] for block in blocks) <= cells
    return run.solution


def assert_within_bound(solution, t, exact):
    x = (np.arange(200_000) + 0.5) * solution.upper[0] / 200_000
    assert np.abs(solution(x, t) - exact(x)).mean() * solution.upper[0] <= solution.bound(t)


def drop(width):
    return {"rows": [[0, 0], [0.5, 0.5], [0.5 + width, 0.25], [1, 0]]}


@pytest.mark.parametrize("decimals", [5, 15])
def test_a_long_table_needs_few_knots(decimals):
    x = np.linspace(0, 1, 50_000)
    u = (np.sin(2 * np.pi * x) + (x > 0.3) + (np.abs(x - 0.7) < 1e-4)).round(decimals)
    solution = solve("u", 1, 0.25, (x, u), "periodic", tolerance=1e-3, cells=500)
    assert_within_bound(solution, 0.25, lambda z: np.interp((z - 0.25) % 1, x, u))


def test_thinning_keeps_a_jump_and_knows_its_area():
    x = np.linspace(0, 1, 1001)
    kept, area = thinned(x, x * x + (x > 0.3), x * x + (x >= 0.3), 1e-5)
    assert 300 in kept and len(kept) < 50
    assert area == pytest.approx(((np.diff(x[kept]) ** 3).sum() - 1e-6) / 6)


@pytest.mark.parametrize("width", [1e-4, 1e-6])
def test_a_capacity_drop_on_a_ring(width):
    solution = solve(drop(width), 2, 1, "0.5 - 0.3*sin(pi*x)", "periodic")
    assert abs(solution.integral(0, 2, 1) - 1) <= solution.bound(1)


@pytest.mark.parametrize("width", [1e-2, 1e-5])
def test_a_queue_at_a_ramp_discharges_at_capacity(width):
    """Its state lies on the drop, where waves cross the ramp up to 25,000 times in unit time."""
    solution = solve(drop(width), 2, 3, 0.45, [0.45, "outflow"], "where(1 < x < 1.1, 1, 0)", cells=5_000)
    queue = 0.5 + 0.4 * width  # passes the capacity less the ramp's flow
    assert solution([0.5, 1.05, 1.5], 3) == pytest.approx([queue, 0.5 + 0.2 * width, 0.5], abs=width / 100)


def test_a_drop_in_a_formula_under_a_swelling_inflow():
    flux = "where(u < 0.5, u*(1.25 - u/2), max(0.5 - 1e4*(u - 0.5), 0.8*(1 - u)))"
    solution = solve(flux, 1, 6, "0.6 + 0.3*sin(6*pi*x)", ["0.4 + 0.2*sin(t)", "outflow"])
    assert solution(0.01, 6) == pytest.approx(0.4 + 0.2 * np.sin(6 - 0.01 / 0.907), abs=1e-4)


@pytest.mark.parametrize(("power", "start"), [(0.5, 0), (0.5, 0.25), (0.25, 0)])
def test_a_fan_whose_edge_is_infinitely_fast(power, start):
    solution = solve(f"u**{power}/{power}", 3, 1, 0, [f"t >= {start}", "outflow"], None, 1e-6, 80_000)
    assert_within_bound(solution, 1, lambda x: np.minimum(1, ((1 - start) / x) ** (1 / (1 - power))))


@pytest.mark.parametrize(("left", "right"), [(0, 1), (1, 0)])
def test_a_long_table_of_a_wavy_flux_gives_the_waves_of_its_hull(left, right):
    """Osher's formula: at x / t = s, the state is the one at which f − s u is least, or greatest."""
    u = np.linspace(0, 1, 1001)
    f = (u + 0.1 * np.sin(14 * u) * u).round(5)
    solution = solve((u, f), 4, 1, f"where(x < 1, {left}, {right})", [left, "outflow"])
    s = np.linspace(-0.99, 2.99, 997) + 1e-3 * np.pi  # off the slopes of the rounded rows
    assert solution(1 + s, 1) == pytest.approx(u[((right - left) * (f - s[:, None] * u)).argmin(1)], abs=1e-9)
    assert solution.bound(1) < 1e-8
