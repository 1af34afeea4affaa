"""What passes a jump of the flux in x, and that every method passes the same."""

import numpy as np
import pytest

import lsnn_lightning as lsnn
from lsnn_lightning.solvers.direct import DirectSolve
from lsnn_lightning.solvers.knots.solver import Knots
from lsnn_lightning.solvers.mesh.solver import Mesh
from lsnn_lightning.solvers.trained_knots.solver import TrainedKnots

OPEN = ["outflow", "outflow"]
CLARIFIER = "{}*(-1 < x < 1) + where(x < 0, -1, 0.6)*(u - {})"
SETTLING = "6.75*u*(1 - u)**2"


def solved(flux, x, t_end, initial, boundary, solver=None, **more):
    solve = DirectSolve(
        lsnn.Problem(flux, {"x": x}, t_end, initial, {"x": boundary}, **more), solver or Knots()
    )
    assert not any(block.advice for block in solve.blocks())
    return solve.solution


def test_a_lane_drop_that_only_a_ramps_traffic_feels_passes_its_capacity():
    road = "min(25*u, 5*(where(x > 1500, 0.3, 0.45) - u))"
    u = solved(road, [0, 2000], 100, 0, [0.04, "outflow"], source="where(240 < x < 340, 0.003, 0)")
    assert u([1495, 1800], 100) == pytest.approx([0.2, 0.05])


def test_so_does_a_closure():
    road = "min(30*u, 6*(0.12*where(8000 < x < 8500 and 1800 < t < 3600, 2, 3) - u))"
    u = solved(road, [0, 10000], 7200, 0.03, [0.03, "outflow"], source="where(3000 < x < 3200, 1/600, 0)")
    assert u([7000, 7900, 9500], 3500) == pytest.approx([37 / 900, 0.16, 0.04])


@pytest.mark.parametrize("mirror", ["", "-"])
@pytest.mark.parametrize("settling", [SETTLING, "8*u*exp(-3*u)"])
def test_thin_sludge_all_sinks_and_none_comes_from_the_weir(settling, mirror):
    flux = CLARIFIER.format(settling, 0.1).replace(" x ", f" {mirror}x ").replace("(x ", f"({mirror}x ")
    u = solved(f"{mirror}({flux})", [-1.2, 1.2], 8, 0, OPEN)
    x = np.array([-1.1, -0.5, 1.1]) * float(mirror + "1")
    assert u(x, 8) == pytest.approx([0, 0, 0.16 / 0.6], abs=1e-6)


def test_an_overloaded_clarifier_passes_its_limiting_flux():
    u, c = solved(CLARIFIER.format(SETTLING, 0.7), [-1.2, 1.2], 30, 0, OPEN), np.linspace(0.5, 1, 10001)
    limit = (6.75 * c * (1 - c) ** 2 + 0.6 * c).min()
    assert u([-1.1, 1.1], 30) == pytest.approx([1.6 * 0.7 - limit, limit / 0.6], abs=1e-3)


@pytest.mark.parametrize("solver", [TrainedKnots(1e-2), pytest.param(Mesh(3e-2), marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    ("flux", "initial", "t_end"),
    [
        (CLARIFIER.format(SETTLING, 0.33), 0, 1),
        ("where(x < 0, 2, 1)*sin(9*u)", "where(x < -0.5, 1, where(x < 0.2, 0.3, 0.8))", 0.1),
    ],
)
def test_other_methods_find_the_same_solution(flux, initial, t_end, solver):
    x = np.linspace(-1.2, 1.2, 101)
    u, v = (solved(flux, [-1.2, 1.2], t_end, initial, OPEN, each) for each in (None, solver))
    wanted, found = (each.integral(x[:-1], x[1:], t_end) for each in (u, v))
    assert np.abs(found - wanted).sum() < solver.tolerance * wanted.sum()


def test_dents_from_tables_change_little():
    s, flux = np.linspace(0, 1, 21), "w*(1 + where(x < 0.4, 4, 2)*o)/(w + 0.5*o)"
    rows = {"w": np.c_[s, s**2], "o": np.c_[s, (1 - s) ** 2]}
    tables = {name: {"rows": each.round(3).tolist(), "of": "u"} for name, each in rows.items()}
    u, v = (
        solved(flux, [0, 1], 0.5, 0, [1, "outflow"], parameters=each)
        for each in (tables, {"w": "u**2", "o": "(1 - u)**2"})
    )
    assert u.passed(0.4, 0.5) == pytest.approx(v.passed(0.4, 0.5), rel=3e-3)


def test_humps_that_cross_keep_to_demand_and_supply():
    u = solved("where(x < 0, u*(1 - u)**2, u**2*(1 - u))", [-1, 1], 1, 0.5, OPEN)
    assert u.passed(0, 1) == pytest.approx(4 / 27, abs=1e-5)  # a common state would pass 1/8


def test_a_lane_drop_passes_no_more_for_a_flux_that_rises_past_its_jam():
    u = solved("u*(1 - u/where(x < 0, 1, 0.4))**2", [-1, 1], 1, "where(x < 0, 0.6, 0.1)", OPEN)
    assert u.passed(0, 1) == pytest.approx(0.4 * 4 / 27, abs=1e-5)


def test_a_hump_that_reverses_is_a_valley():
    u = solved("(1 - 2*t)*where(x < 0, 2, 1)*u*(1 - u)", [-1, 1], 1, 0.5, OPEN)
    assert u.passed(0, [0.5, 1]) == pytest.approx([1 / 16, 0], abs=1e-5)


def test_a_ramp_onto_an_empty_road_whose_flux_is_cut_off_at_its_jam():
    u = solved(
        "20*u*max(1 - u/0.24, 0)", [0, 5000], 1800, 0, [0, 0], source="where(2500 < x < 2600, 0.003, 0)"
    )
    assert u([2400, 3000], 1800) == pytest.approx([0, 0.12 * (1 - 0.75**0.5)], abs=1e-6)


@pytest.mark.parametrize("top", [1.2, 2])
def test_a_ramp_that_fills_the_road_to_its_capacity_starts_a_shock(top):
    road, ramp = f"min(min(30*u, {top}), 4*(0.4 - u))", "where(700 < x < 800, 0.006, 0)"
    u = solved(road, [0, 1000], 100, 0.03, [0.03, 0], Knots(1e-6), source=ramp)
    assert u(900, 100) == pytest.approx(min(top / 30, 1.6 / 34))


def test_a_kink_at_the_jam_is_passed_on_the_way_to_a_far_state():
    road = "25*u*max(1 - u/where(x > 4450, 0.25, 0.375), 0)"
    u = solved(
        f"where(1820 < x < 1835 and (t + 60) % 90 < 30, 0, 1)*{road}", [0, 5000], 90, 0.1125, [0.1242, 0]
    )
    assert u.passed(4450, 90) == pytest.approx(90 * 25 * 0.25 / 4, rel=1e-4)
