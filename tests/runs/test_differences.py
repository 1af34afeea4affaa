"""Gradients of the laws that rays cannot follow, against closed forms."""

import math

import pytest
import torch
from samples import QUIET

import lsnn_lightning as lsnn

pytestmark = pytest.mark.usefixtures("no_reports")


def tensor(*values):
    return torch.tensor(values, dtype=torch.float64).squeeze().requires_grad_()


def solve(source, side=1, initial=0, t_end=3, **parameters):
    problem = lsnn.Problem(
        "u", {"x": [0, 2]}, t_end, initial, {"x": [side, "outflow"]}, source, None, parameters
    )
    return lsnn.solve(problem, trainer=QUIET)


def gradient(value, *tensors):
    return [each.item() for each in torch.autograd.grad(value, tensors)]


def test_a_sink_that_stops_at_a_floor():
    """u = max(1 − kx, c), so the mass is 2c + (1 − c)²/2k."""
    k, c = tensor(0.8), tensor(0.5)
    solution = solve("where(u > c, -k, 0)", initial="c", k=k, c=c)
    k.data += 1  # as an optimiser may, before the solves of the differences
    assert gradient(solution.integral(0, 2, 3), k, c) == pytest.approx([-0.125 / 0.64, 2 - 0.625], rel=1e-4)
    assert gradient(solution(0.3, 3), k, c) == pytest.approx([-0.3, 0], abs=1e-4)
    assert gradient(solution.passed(1.5, 3), k, c) == pytest.approx([0, 3], abs=1e-4)


@pytest.mark.parametrize(("value", "unit"), [(0, 1e-7), (0, 1e4), (1e-17, 1)])
def test_a_step_suits_a_number_that_is_zero_in_any_unit(value, unit):
    k = tensor(value)
    mass = solve(f"-k*u/{unit}", k=k).integral(0, 2, 3)
    assert gradient(mass, k) == pytest.approx([-2 / unit], rel=1e-4)


def test_a_number_at_the_end_of_its_range_is_moved_one_way():
    k = tensor(0.0)
    assert gradient(solve("-sqrt(k)**2*u", k=k).integral(0, 2, 3), k) == pytest.approx([-2], rel=3e-3)


def test_beside_a_shock_a_value_has_its_own_side_s_gradient_and_the_shock_its_own():
    k, c = tensor(0.8), tensor(0.5)
    solution = solve("-k*u", initial="x < c", t_end=1, k=k, c=c)
    assert gradient(solution(1.49999, 1), k, c) == pytest.approx([-math.exp(-0.8), 0], abs=1e-3)
    assert gradient(solution.shocks(torch.tensor(1.0)).place[-1], k, c) == pytest.approx([0, 1], abs=1e-6)


def test_an_open_inlet_under_a_flux_that_varies():
    """Uniform data stay uniform, at exp(−kt)."""
    k = tensor(0.8)
    problem = lsnn.Problem("(1 + k*x)*u", {"x": [0, 1]}, 1, 1, parameters={"k": k})
    mass = lsnn.solve(problem, trainer=QUIET).integral(0, 1, 1)
    assert gradient(mass, k) == pytest.approx([-math.exp(-0.8)], rel=1e-3)


def test_too_many_numbers_for_differences_are_refused_with_the_cause():
    inflow = (torch.linspace(0, 3, 101), torch.ones(101, requires_grad=True))
    for source, cause in (("where(u > 0.5, -1, 0)", "jumps in u"), ("-100*(u - 1)", "times as long")):
        mass = solve(source, inflow, 1).integral(0, 2, 3)
        with pytest.raises(lsnn.GradientError, match=f"{cause}.* at most 100 numbers"):
            mass.backward()


def test_a_callable_that_has_changed_since_the_solve_is_refused():
    k, factor = tensor(0.8), 1
    mass, factor = solve(lambda u: -u * k * factor).integral(0, 2, 3), 2
    with pytest.raises(lsnn.GradientError, match=r"problem\.source: has changed since the solve"):
        mass.backward()


def fed(flux, flow, t_end, **parameters):
    sides = {"x": [{"flow": flow}, "outflow"]}
    return lsnn.solve(
        lsnn.Problem(flux, {"x": [0, 1]}, t_end, 0, sides, parameters=parameters), trainer=QUIET
    )


def test_a_window_has_its_gradient_however_near_a_shock_is_to_its_ends():
    """u = q/k up to x = kt, so a window from a holds q (t − a/k) if the shock is in it."""
    k, q = tensor(1.0), tensor(0.5)
    solution = fed("k*u", "q", 0.8, k=k, q=q)
    for a, b in ((0.4999, 0.5001), (0.3, 0.5002), (0.49999, 0.50002)):
        assert gradient(solution.integral(a, b, 0.5), k, q) == pytest.approx([a / 2, 0.5 - a], rel=1e-4)
    assert gradient(solution.integral(0.5002, 0.7, 0.5), k, q) == pytest.approx([0, 0], abs=1e-6)
    assert gradient(solution.passed(0.5, 0.5002), k, q) == pytest.approx([0.25, 0.0002], rel=1e-4)


def test_a_queue_has_its_gradient_until_it_is_gone():
    """The road takes v/4, so q − vt/4 waits after t = 1."""
    v, q = tensor(1.0), tensor(0.4)
    solution = fed("v*u*(1 - u)", "q*(t < 1)", 2, v=v, q=q)
    assert gradient(solution.waiting(1.599).sum(), v, q) == pytest.approx([-1.599 / 4, 1], rel=1e-4)
    assert gradient(solution.waiting(1.601).sum(), v, q) == pytest.approx([0, 0], abs=1e-6)


def test_a_value_has_its_gradient_beside_the_kink_where_a_sink_stops():
    k, c = tensor(0.8), tensor(0.5)
    solution = solve("where(u > c, -k, 0)", initial="c", k=k, c=c)
    assert gradient(solution(0.6245, 3), k, c) == pytest.approx([-0.6245, 0], abs=1e-4)


def test_a_window_just_ahead_of_a_shock_does_not_feel_what_drives_it():
    b = tensor(1.0)
    sides, sink = {"x": ["b*(1 + 0.2*sin(3*t))", "outflow"]}, "where(u > 0.5, -0.3, 0)"
    problem = lsnn.Problem("u**2/2", {"x": [0, 1]}, 0.6, "0.2 + 0.05*sin(5*x)", sides, sink, None, {"b": b})
    solution = lsnn.solve(problem, trainer=QUIET)
    shock = float(solution.shocks(0.6).place[-1])
    assert gradient(solution.integral(shock + 1e-4, shock + 0.02, 0.6), b) == pytest.approx([0], abs=1e-4)
