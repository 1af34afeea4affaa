"""States far beyond the data, which walls and queues bring about."""

import numpy as np
import pytest
from scipy.optimize import brentq

import lsnn_lightning as lsnn


def solve(flux, x, t_end, initial, boundary="wall", tolerance=1e-4, **more):
    problem = lsnn.Problem(flux, {"x": x}, t_end, initial, {"x": boundary}, **more)
    solver = {"method": "knots", "tolerance": tolerance}
    return lsnn.solve(problem, solver=solver, trainer={"enable_progress_bar": False})


SETTLING = {
    "8*u*exp(-0.45*u)": lambda u: 8 * u * np.exp(-0.45 * u),
    "6.3*u/(1 + (u/3.87)**3.58)": lambda u: 6.3 * u / (1 + (u / 3.87) ** 3.58),
    "u*min(5, 20*u**-2.3)": lambda u: u * np.minimum(5, 20 * u**-2.3),
}


@pytest.mark.parametrize("down", [1, -1])
@pytest.mark.parametrize("flux", SETTLING)
def test_a_settling_speed_that_never_reaches_zero_gives_kynchs_fan(flux, down):
    """The fan rises without limit toward the floor. Below its state u lies the mass t (f − u f′)."""
    f, first, t = SETTLING[flux], 3.5, 0.1

    def rise(u):
        return (f(u * (1 - 1e-6)) - f(u * (1 + 1e-6))) / (2e-6 * u)

    def tangent(u):
        return rise(u) * (u - first) + f(u) - f(first)

    top = brentq(tangent, first + 0.01, 50) if tangent(first + 0.01) > 0 else first
    states = top * np.geomspace(1, 1e3, 4000)
    heights = np.concatenate([[1, 1 - t * f(first) / first], t * rise(states), [0]])
    masses = np.concatenate([[first, first], t * (f(states) + states * rise(states)), [0]])
    u = solve(f"{down}*{flux}", [0, 1], t, first)
    got = u.integral(1 - heights, 1, t) if down > 0 else u.integral(0, heights, t)
    assert np.abs(np.diff(got - masses)).sum() <= u.bound(t) < 1e-4 * first


@pytest.mark.parametrize(
    "flux", ["8*u*exp(-0*u)", "u/(1 + u)", "u*exp(-u) + u/100", "u*exp(-u) + tanh(u)/20"]
)
def test_mass_that_piles_up_without_limit_stops_the_run(flux):
    with pytest.raises(lsnn.RunStoppedError, match="no state can stand at x = 1 "):
        solve(flux, [0, 1], 0.5, 3.5)


@pytest.mark.parametrize(
    ("speed", "area", "floor"),
    [
        ("(1 - u/area)**2", "x**2", 0.3),
        ("(1 - u/area)**2", "x**2", 0.02),
        ("(1 - u/area)**2", "min(0.2 + 2*x, 1)**2", 0),
        ("max(1 - u/area, 0)**4.65", "x**2", 0.3),
    ],
)
def test_the_floor_of_a_funnel_is_packed(speed, area, floor):
    problem = (f"-u*{speed}", [floor, 1], 3, "0.2*area")
    u, fine = (solve(*problem, tolerance=each, parameters={"area": area}) for each in (1e-3, 2e-5))
    assert u(floor, 3) == pytest.approx((floor or 0.2) ** 2, rel=0.02)
    x = np.linspace(floor, 1, 20_001)
    assert np.trapezoid(np.abs(u(x, 3) - fine(x, 3)), x) <= u.bound(3) + fine.bound(3)


def test_a_queue_reaches_a_huge_jam_density_and_discharges():
    """From t = 100 on, 0.6 cars a second arrive. Green lets out 1 a second until the queue is gone."""
    green = "where(t < 400, 1e5, 0)"
    u = solve("min(20*u, 1 - u/1e5)", [0, 2000], 1000, 0, [0.03, green])
    assert u(2000 - 1e-4, 399) == pytest.approx(1e5)
    assert u.passed(2000, [400, 600, 1000]) == pytest.approx([0, 200, 540], abs=u.bound(1000) + 1e-3)


def test_a_tall_queue_leaves_the_rest_of_the_road_as_fine():
    road = ([0, 2000], 600, 0)
    inflow, ramp = "0.03 + 0.01*sin(t/20)", "where(300 < x < 400, -0.02*u, 0)"
    u = solve("min(20*u, 5*(1e5 - u))", *road, [inflow, "wall"], 1e-3, source=ramp)
    x = np.linspace(400, 1999, 3001)
    exact = (0.03 + 0.01 * np.sin((600 - x / 20) / 20)) * np.exp(-0.1)
    assert np.trapezoid(np.abs(u(x, 600) - exact), x) <= u.bound(600) < 0.3


@pytest.mark.parametrize("jam", [1e5, 1e6])
def test_a_queue_backs_into_a_road_that_never_jams(jam):
    """The two roads agree in light traffic. From t = 1150/3 on, all that arrives waits at x = 1000."""
    parameters = {"jam": f"where(500 < x < 1000, {jam}, 0.2)"}
    u = solve("min(20*u, 5*(jam - u))", [0, 2000], 600, 0, [0.03, "wall"], parameters=parameters)
    assert u.integral([0, 999, 1000], 2000, 600) == pytest.approx([360, 330.03, 200], abs=u.bound(600))
