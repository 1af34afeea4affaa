"""Sides with a given flow, and the queues outside them."""

import json

import numpy as np
import pytest
import torch
from samples import QUIET
from scipy.integrate import cumulative_simpson

import lsnn_lightning as lsnn

ROAD = "u*(1 - u)"


def solve(flux, t_end, initial, boundary, solver=None, parameters=None, source=None, **more):
    keys = {"parameters": parameters, "source": source}
    problem = lsnn.Problem(flux, {"x": [0, 1]}, t_end, initial, {"x": boundary}, **keys)
    return lsnn.solve(problem, solver=solver, trainer=QUIET, **more)


def counts(flow, x, t, green):
    """Hopf's formula for the cars that have passed x, on an empty road whose exit is shut until `green`."""
    s = np.linspace(0, t, 200_001)
    offered = cumulative_simpson(flow(s), x=s, initial=0)
    found = []
    for place in x:
        age = np.maximum(t - s, 1e-300)
        upstream = offered + np.maximum(age - place, 0) ** 2 / (4 * age)
        wait = max(t - green, 1 - place, 1e-300)
        found.append(min(upstream.min(), (wait + 1 - place) ** 2 / (4 * wait)))
    return np.array(found), offered[-1]


FLOWS = {
    "0.2 + 0.2*sin(2*t)": lambda t: 0.2 + 0.2 * np.sin(2 * t),
    "0.1*t*exp(-t*t/30)": lambda t: 0.1 * t * np.exp(-t * t / 30),
    "0.25": lambda t: 0.25 + 0 * t,
}


@pytest.mark.parametrize("tolerance", [1e-2, 1e-4])
@pytest.mark.parametrize(("flow", "green", "way"), [*zip(FLOWS, (0, 6, 6), (1, -1, 1), strict=True)])
def test_the_bound_holds_for_the_road_and_its_queue_together(flow, green, way, tolerance):
    sides = [{"flow": flow}, f"t < {green}"][::way]
    u = solve(f"{way}*{ROAD}", 12, 0, sides, {"method": "knots", "tolerance": tolerance})
    x, entrance = np.linspace(0, 1, 21), (1 - way) / 2
    for t in (1.3, 5.9, 7.5, 12):
        wanted, offered = counts(FLOWS[flow], x, t, green)
        places = entrance + way * x
        cars = way * u.integral(places[:-1], places[1:], t)
        error = np.abs(cars + np.diff(wanted)).sum() + abs(u.waiting(t)[0] - (offered - wanted[0]))
        assert error <= u.bound(t) + 1e-8 < tolerance
    assert way * u.passed(entrance, 12) + u.waiting(12)[0] == pytest.approx(offered, rel=1e-12)


def test_a_pump_lets_in_its_rate_where_gravity_lifts_the_flux_above_it():
    u = solve(
        "w*(1 + 8*o)/(w + 0.5*o)",
        0.1,
        0,
        [{"flow": 1}, "outflow"],
        parameters={"w": "u**2", "o": "(1 - u)**2"},
    )
    assert u.integral(0, 1, 0.1) == pytest.approx(0.1, rel=1e-9)
    assert u.waiting(0.1) == 0


def test_each_of_two_sides_has_its_own_queue():
    u = solve(f"{ROAD}*where(x < 0.5, 1, -1)", 1, 0, [{"flow": 0.1}, {"flow": 0.4}])
    lower, upper = u.waiting([[0.5, 1]]).T
    assert lower.shape == (2, 1) and not lower.any()
    assert upper[1, 0] + u.integral(0, 1, 1) == pytest.approx(0.5, rel=1e-12)
    assert upper[0, 0] == pytest.approx(0.075, rel=1e-4)


def test_a_sink_does_not_wear_down_an_error_that_waits_outside():
    u = solve(ROAD, 8, 0, [{"flow": "0.3 + 0.2*sin(t)"}, "outflow"], {"tolerance": 1e-2}, source="-2*u")
    assert u.bound(8) >= 0.5 * u.bound(np.linspace(0, 8, 50)).max()
    assert abs(u.waiting(8)[0] - (0.4 + 0.2 * (1 - np.cos(8)))) <= u.bound(8)


@pytest.mark.parametrize(("method", "limit"), [("knots", 2e-6), ("trained_knots", 2e-4), ("mesh", 2e-3)])
def test_every_solver_tells_what_waits_and_saves_it(method, limit, tmp_path):
    """The flux rises again past its jam at u = 1, which must not count as room on the road."""
    capacity, solver = 4 / 27, {"method": method, "tolerance": 1e-3 if method != "mesh" else 3e-2}
    sides = [{"flow": "where(t < 1, 0.3 + 0.1*cos(2*pi*t), 0.05)"}, "outflow"]
    solve("u*(1 - u)**2", 3, 0, sides, solver).save(tmp_path / "u.pt")
    u, t = lsnn.load(tmp_path / "u.pt"), np.linspace(0, 3, 61)
    offered = np.where(t < 1, 0.3 * t + 0.1 * np.sin(2 * np.pi * t) / (2 * np.pi), 0.25 + 0.05 * t)
    wanted = np.maximum(offered - capacity * t, 0)
    assert u.waiting(t)[:, 0] == pytest.approx(wanted, abs=limit)
    assert u.waiting(3) == 0
    assert u.passed(0, 3) == pytest.approx(0.4, abs=1e-11)


@pytest.mark.parametrize(
    ("method", "limit"),
    [
        ("knots", 1e-12),
        *(pytest.param(each, 1e-5, marks=pytest.mark.slow) for each in ("trained_knots", "mesh")),
    ],
)
@pytest.mark.usefixtures("coarse_checks")
def test_a_run_that_is_extended_keeps_its_queue(method, limit, tmp_path):
    sides, solver = [{"flow": "where(t < 1, 0.45, 0.15)"}, "outflow"], {"method": method, "tolerance": 0.02}
    solve(ROAD, 1.5, 0, sides, solver, out=tmp_path)
    (flow,) = json.loads((tmp_path / "report.json").read_text())["flows"]
    assert [flow["offered"], flow["entered"], flow["waiting"]] == pytest.approx(
        [0.525, 0.375, 0.15], abs=limit
    )
    u = solve(ROAD, 4, 0, sides, solver, out=tmp_path, resume=True)
    assert u.waiting([1, 1.499, 1.5, 2, 3.5])[:, 0] == pytest.approx([0.2, 0.1501, 0.15, 0.1, 0], abs=limit)


@pytest.mark.slow
def test_a_long_run_repeats_a_steady_state_while_its_queue_grows():
    for flow, waiting in ((0.1, 0), (0.3, 0.05 * 3000)):
        u = solve(f"-{ROAD}*(2 - x)", 3000, 0, ["outflow", {"flow": flow}], {"tolerance": 1e-2})
        assert u.blocks[-1].network.period
        assert u.waiting([2000, 3000])[:, 0] == pytest.approx([waiting * 2 / 3, waiting], rel=1e-9)
        assert -u.passed(1, 3000) == pytest.approx(3000 * flow - waiting, rel=1e-9)


def test_what_waits_has_gradients_by_the_law_and_by_time():
    speed, flow, t = (torch.tensor(each, dtype=torch.float64, requires_grad=True) for each in (1.0, 0.4, 0.5))
    u = solve(f"v*{ROAD}", 1, 0, [{"flow": "q"}, "outflow"], parameters={"v": speed, "q": flow})
    found = torch.autograd.grad(u.waiting(t).sum() + 2 * u.passed(0, 1.0), [speed, flow, t])
    assert [float(each) for each in found] == pytest.approx([-0.125 + 0.5, 0.5, 0.15], rel=1e-6)


def test_a_problem_with_no_flow_side_has_no_queue():
    assert solve(ROAD, 1, 0, [0.2, "outflow"]).waiting([0.5, 1]).shape == (2, 0)


@pytest.mark.parametrize("flow", [-0.1, "0.1 - t", "sin(40*t) + 0.999"])
def test_a_negative_flow_is_refused(flow):
    with pytest.raises(lsnn.InputError, match=r"problem.boundary.x\[1\].flow: is negative"):
        solve(ROAD, 1, 0, ["outflow", {"flow": flow}])


def test_a_month_of_counts_at_a_bottleneck_is_accounted_for():
    counts = np.random.default_rng(1).poisson(80 + 85 * np.sin(np.pi * np.arange(8640) / 144) ** 8)
    rows = np.repeat(300.0 * np.arange(8641), 2)[1:-1], np.repeat(counts / 300, 2)
    flux, sides = "min(30*u, 6*(0.12 - u), where(x > 1000, 0.45, 1))", [{"flow": {"rows": rows}}, "outflow"]
    u = lsnn.solve(lsnn.Problem(flux, {"x": [0, 9000]}, 300 * 8640, 0, {"x": sides}), trainer=QUIET)
    t = 300.0 * np.arange(1, 8641)
    assert u.passed(0, t) + u.waiting(t)[:, 0] == pytest.approx(counts.cumsum(), rel=1e-11)
    assert u.waiting(t).max() > 500 and u.bound(t[-1]) < 1e-6
