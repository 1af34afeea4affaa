"""Gradients of solutions by the mesh and the trained knots, against closed forms."""

import numpy as np
import pytest
import torch
from meshed import line
from samples import QUIET
from torch import nn

import lsnn_lightning as lsnn
from lsnn_lightning.runs import differences

pytestmark = pytest.mark.usefixtures("no_reports")
SLOW_WITH_KNOTS = ["mesh", pytest.param("trained_knots", marks=pytest.mark.slow)]
SLOW_WITH_MESH = [pytest.param("mesh", marks=pytest.mark.slow), "trained_knots"]
K = 2 * np.pi
SMOOTH = {
    "mesh": 5e-4,
    "trained_knots": 2e-3,
}  # two solves of the latter share no knots, so less error cancels


def tensor(*values):
    return torch.tensor(values, dtype=torch.float64).squeeze().requires_grad_()


@pytest.fixture(params=["mesh", "trained_knots"])
def method(request):
    return request.param


def solve(problem, method="mesh", **options):
    return lsnn.solve(lsnn.Problem(**problem), solver={"method": method}, trainer=QUIET, **options)


def error(found, expected, *tensors):
    """Of the gradients of some figures by each tensor, over the greatest that the closed form has."""
    ours, true = (
        torch.stack([torch.stack(torch.autograd.grad(each, tensors, retain_graph=True)) for each in values])
        for values in (found.flatten(), expected.flatten())
    )
    worst = float(((ours - true).abs().amax(0) / true.abs().amax(0)).max())
    print(f"{worst:.1e}")
    return worst


def test_by_a_speed_a_diffusion_and_a_storage(method):
    v, d, r = tensor(1.0), tensor(0.05), tensor(2.0)
    terms = {"diffusion": "D", "storage": "R*u", "parameters": {"v": v, "D": d, "R": r}}
    solution = solve(line("v*u", [0, 1], 0.2, "sin(2*pi*x)", "periodic", **terms), method)
    x, t, limit = torch.linspace(0, 1, 9, dtype=torch.float64), 0.2, SMOOTH[method]
    size, phase = torch.exp(-(K**2) * d * t / r), K * (x - v * t / r)
    assert error(solution(x, t), size * phase.sin(), v, d, r) < limit
    masses = -size * phase.cos().diff() / K
    assert error(solution.integral(x[:-1], x[1:], t), masses, v, d, r) < limit
    assert error(-solution.passed(x, t).diff(), r * (masses + (K * x).cos().diff() / K), v, d, r) < limit


@pytest.mark.parametrize("method", SLOW_WITH_KNOTS)
def test_of_each_field_of_a_system_in_any_units(method):
    c, a = tensor(300.0), tensor(2e4)
    flux, initial = {"p": "c**2*v", "v": "p"}, {"p": "a*cos(2*pi*x)", "v": 0}
    solution = solve(
        line(flux, [0, 1], 1e-3, initial, "periodic", fields=["p", "v"], parameters={"c": c, "a": a}), method
    )
    x, t = torch.linspace(0.05, 0.9, 5, dtype=torch.float64), 1e-3
    p, v = a * (K * x).cos() * (K * c * t).cos(), a / c * (K * x).sin() * (K * c * t).sin()
    assert error(solution(x, t)[:, 0], p, c, a) < SMOOTH[method]
    assert error(solution["v"](x, t), v, c, a) < SMOOTH[method]
    assert (
        error(solution["v"].passed(x, t), a * (K * x).cos() * (K * c * t).sin() / (K * c), c, a)
        < SMOOTH[method]
    )


@pytest.mark.parametrize("method", SLOW_WITH_MESH)
def test_through_a_shock_and_by_the_time_at_which_an_inflow_ends(method):
    """A fan from (0, c) has caught the shock, and all that has entered lies beyond it or in it."""
    c, k = tensor(0.3), tensor(1.0)
    sides = ["where(t < c, 1, 0)", "outflow"]
    solution = solve(line("k*u**2/2", [0, 1], 0.8, 0, sides, parameters={"c": c, "k": k}), method)
    x = torch.tensor([0, 0.2, 0.3], dtype=torch.float64)
    assert error(solution.integral(x, 1, 0.8), k * c / 2 - x**2 / (2 * k * (0.8 - c)), c, k) < 2e-3


@pytest.mark.parametrize("tolerance", [1e-2, pytest.param(None, marks=pytest.mark.slow)])
def test_by_the_place_of_a_jump_between_two_layers(method, tolerance):
    c, k = tensor(0.4), tensor(0.1)
    terms = {"diffusion": "where(x < c, 1, k)", "parameters": {"c": c, "k": k}}
    solution = solve(line(0, [0, 1], 50, 0, [1, 0], **terms), method, tolerance=tolerance)
    flow = 1 / (c + (1 - c) / k)
    assert (
        error(solution(np.array([0.2, 0.8]), 50), torch.stack([1 - 0.2 * flow, 0.2 * flow / k]), c, k) < 1e-4
    )


@pytest.mark.parametrize("axes", ["xy", pytest.param("xyz", marks=pytest.mark.slow)])
def test_in_a_box_whose_sides_differ(axes):
    v, rest = tensor(0.5), [0.3] * (len(axes) - 2)
    domain = dict(zip(axes, ([1, 2], [-1, 1], [0, 1]), strict=False))
    initial = "sin(2*pi*x) * cos(pi*y)" + " * cos(2*pi*(z - 0.3))" * len(rest)
    problem = {"flux": ["u", "v*u", 0][: len(axes)], "domain": domain, "t_end": 0.2, "initial": initial}
    solution = solve(problem | {"boundary": dict.fromkeys(axes, "periodic"), "parameters": {"v": v}})
    y = torch.tensor([-0.6, -0.3, 0.5], dtype=torch.float64)
    assert error(solution(1.4, y, *rest, 0.2), np.sin(K * 0.2) * (np.pi * (y - 0.2 * v)).cos(), v) < 0.03
    assert isinstance(solution(1.4, y.numpy(), *rest, 0.2), np.ndarray)


def test_by_a_number_at_zero_that_makes_the_solution_vary():
    a = tensor(0.0)
    problem = {"flux": ["u", 0], "domain": {"x": [0, 1], "y": [0, 1]}, "t_end": 0.1, "initial": "1 + a*y"}
    y = torch.tensor([0.2, 0.7], dtype=torch.float64)
    assert error(solve(problem | {"parameters": {"a": a}})(0.5, y, 0.1), a * y, a) < 1e-6


@pytest.mark.parametrize("start", [0.0, 1e-12])
def test_the_trained_knots_by_numbers_at_zero_of_which_one_cannot_be_less(start):
    d, a, s = tensor(start), tensor(start), tensor(start)
    terms = {"diffusion": "D", "source": "-s*u", "parameters": {"D": d, "a": a, "s": s}}
    problem = line("u", [0, 1], 0.2, "sin(2*pi*x) + a*cos(4*pi*x)", "periodic", **terms)
    x, t = torch.linspace(0, 1, 9, dtype=torch.float64), 0.2
    expected = torch.exp(-(K**2 * d + s) * t) * (K * (x - t)).sin() + a * (2 * K * (x - t)).cos()
    assert error(solve(problem, "trained_knots")(x, t), expected, d, a, s) < 0.006


def test_the_trained_knots_by_the_depth_and_the_gravity_of_a_bore():
    """Water that flows at 1 into a wall stands at a depth h behind a bore. Its mass feels that move."""
    g, h = tensor(9.81), tensor(2.0)
    flux, initial = {"h": "q", "q": "q**2/h + g*h**2/2"}, {"h": 1, "q": "sqrt(g*(H + 1)/(2*H))*(H - 1)"}
    problem = line(
        flux, [0, 2], 0.2, initial, ["outflow", "wall"], fields=["h", "q"], parameters={"g": g, "H": h}
    )
    solution, flow = solve(problem, "trained_knots"), (g * (h + 1) / (2 * h)).sqrt() * (h - 1)
    bore = 2 - 0.2 * flow / (h - 1)
    assert error(solution["q"].integral(0, 1.9, 0.2), flow * bore, g, h) < 2e-3
    assert error(solution(np.array([0.5, 1.8]), 0.2).sum(1), torch.stack([1 + flow, h]), g, h) < 2e-3


@pytest.mark.parametrize("method", SLOW_WITH_KNOTS)
def test_by_a_table_and_a_module_also_when_resumed_or_with_no_room_to_keep_the_marches(
    tmp_path, monkeypatch, method
):
    """What passes the inlet is the speed times the inflow's integral."""
    inflow, flux = tensor(1.0, 2.0, 0.5), nn.Linear(1, 1, bias=False).double()
    nn.init.constant_(flux.weight, 0.5)
    problem = line(flux, [0, 0.4], 0.4, 1, [(np.array([0, 0.1, 0.4]), inflow), "outflow"])
    solve(problem, method, tolerance=0.1, out=tmp_path)
    monkeypatch.setattr(differences, "KEPT_BYTES", 0)
    solve(problem, method, tolerance=0.1, out=tmp_path, resume=True).passed(0, 0.4).backward()
    assert inflow.grad.tolist() == pytest.approx([0.025, 0.1, 0.075], rel=2e-3)
    assert flux.weight.grad.item() == pytest.approx(0.525, rel=2e-3)


def test_too_many_numbers_are_refused_with_the_cause(method):
    inflow = (torch.linspace(0, 0.1, 101), torch.ones(101, requires_grad=True))
    problem = line(
        {"p": "v", "v": "p"}, [0, 1], 0.1, {"p": 1, "v": 0}, [{"p": inflow}, "outflow"], fields=["p", "v"]
    )
    solution = solve(problem, method)
    for value in (solution(0.5, 0.1)[0], solution["p"].integral(0, 1, 0.1)):
        assert value.item() == pytest.approx(1)
        with pytest.raises(
            lsnn.GradientError, match=rf"{method} solver has no adjoint.* at most 100 numbers"
        ):
            value.backward()
