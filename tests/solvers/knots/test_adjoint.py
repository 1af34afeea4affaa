"""Gradients through shocks, against central differences of whole solves."""

import copy

import numpy as np
import pytest
import torch

import lsnn_lightning as lsnn

TRAFFIC = "a*u*(1 - u/b)"
STEPS = "where(x < 0.3*c, 0.9*d, where(x < 0.5, 0.5, 0.1))"
# Flux, initial data, ends and source, in parameters that lie near 1.
KINDS = {
    "merging shocks": ("a*u**2/2 + (b - 1)*u", STEPS, "outflow", None),
    "fan meets shock": (TRAFFIC, STEPS, "periodic", None),
    "breaking wave": ("a*u**(2*b)/2", "0.6*d + 0.4*sin(2*pi*x + c)", "periodic", None),
    "water flood": ("u**(2*a)/(u**(2*a) + b*(1 - u)**2/2)", "0.1*c", ["0.9*d", "outflow"], None),
    "sides": (TRAFFIC, 0.3, ["0.2*c + 0.1*sin(5*t)", "where(t < 0.4*d, 0.9, 0.1)"], None),
    "triangle": ("min(a*u, b*(1 - u)/2)", STEPS, [0.2, "outflow"], None),
    "speed limit": (f"where(x < 0.6*c, 1, 0.6*d)*{TRAFFIC}", 0.3, [0.3, "outflow"], None),
    "signal": (f"where(0.5 < x < 0.55 and t % (0.5*c) < 0.2*d, 0, 1)*{TRAFFIC}", 0.2, [0.2, "outflow"], None),
    "platoon": (f"where(x < 0.6*c, 1, 0.6)*{TRAFFIC}", "where(x < 0.3*d, 0.4, 0.05)", [0.3, "outflow"], None),
    "junction": (
        "where(0.5 < x < 0.55 and t % (0.5*c) < 0.2*d, 0, 1)*min(a*u, b*(1 - u)/2)",
        "where(x < 0.2, 0.3, 0.1)",
        [0.2, "outflow"],
        None,
    ),
    "layers": ("u**2/(u**2 + where(x < 0.4*c, a/2, 2*b)*(1 - u)**2)", 0, ["0.9*d", "outflow"], None),
    "hill": ("(1 - 0.4*c*exp(-20*d*(x - 0.5)**2))*" + TRAFFIC, 0.3, [0.3, "outflow"], None),
    "clarifier": (
        "6.75*a*u*(1 - u)**2*(0.1 < x < 0.9) + where(x < 0.5*c, -b, 0.6)*(u - 0.5*d)",
        0,
        "outflow",
        None,
    ),
    "wall": ("a*u*(1 - u)**2", "0.3*b + 0.1*c*sin(6*d*x)", "wall", None),
    "ramp": (TRAFFIC, 0.2, [0.2, "outflow"], "0.3*c*(0.2 < x < 0.4*d)"),
    "shower": ("a*u**(1.6*b)", 0.1, [0.1, "outflow"], "c*(t < 0.4*d)"),
    "decay": ("a*u**2/2", STEPS, "periodic", "-b*u"),
    "reaction": ("a*u**2/2", STEPS, "outflow", "b*u*(1 - u)"),
}
NAMES = "abcd"


@pytest.fixture(autouse=True)
def by_rays(monkeypatch):
    """So few numbers would often go by differences."""
    monkeypatch.setattr("lsnn_lightning.runs.gradients.FEW", 0)


def solve(problem, tolerance):
    return lsnn.solve(problem, tolerance=tolerance, trainer={"enable_progress_bar": False})


def figures(kind, values, seed, tolerance):
    """Sums with random weights of integrals, and of what has passed."""
    flux, initial, ends, source = KINDS[kind]
    named = dict(zip(NAMES, values, strict=True))
    u = solve(
        lsnn.Problem(flux, {"x": [0, 1]}, 0.9, initial, {"x": ends}, source, parameters=named), tolerance
    )
    (a, b, x), t, weights = (
        np.random.default_rng(seed).random((3, 6)),
        np.linspace(0.2, 0.9, 6),
        np.arange(1, 7.0),
    )
    return [torch.as_tensor(each) @ torch.tensor(weights) for each in (u.integral(a, b, t), u.passed(x, t))]


def mismatch(kind, seed, tolerance, step):
    values = torch.tensor(np.random.default_rng(seed).uniform(0.95, 1.05, 4), requires_grad=True)
    found = figures(kind, values, seed, tolerance)
    gradients = torch.stack([torch.autograd.grad(each, values, retain_graph=True)[0] for each in found])
    differences = torch.zeros_like(gradients)
    for i, move in enumerate(step * torch.eye(4)):
        ahead, behind = (
            torch.stack(figures(kind, values.detach() + k * move, seed, tolerance)) for k in (1, -1)
        )
        differences[:, i] = (ahead - behind) / (2 * step)
    return float(((gradients - differences).norm(dim=1) / differences.norm(dim=1)).max())


@pytest.mark.parametrize(
    "kind", ["fan meets shock", "sides", "triangle", "speed limit", "junction", "wall", "decay"]
)
def test_gradients_agree_with_differences(kind):
    assert mismatch(kind, 0, 1e-5, 1e-3) < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2, 3])
@pytest.mark.parametrize("kind", KINDS)
def test_gradients_agree_with_differences_closely(kind, seed):
    assert mismatch(kind, seed, 1e-5 if kind in ("hill", "ramp", "shower") else 1e-6, 1e-3) < 1e-3


def test_a_point_value_has_the_gradient_of_its_own_side_of_a_shock():
    k, h = (torch.tensor(value, dtype=torch.float64, requires_grad=True) for value in (1.2, 0.9))
    problem = lsnn.Problem(
        "k*u**2/2", {"x": [-1, 4]}, 1, "where(0 < x < 1, h, 0)", parameters={"k": k, "h": h}
    )
    u = solve(problem, 1e-6)
    for x, expected in ((0.6, [-0.6 / 1.2**2, 0]), (1.5399, [0, 1]), (1.5401, [0, 0])):
        assert torch.stack(torch.autograd.grad(u(x, 1), (k, h))) == pytest.approx(expected, abs=1e-5)
    assert isinstance(copy.deepcopy(u)(0.6, 1), float)


def test_modules_tables_and_plain_tensors_are_reached():
    flux, side = torch.nn.Linear(1, 1), torch.tensor(0.5, requires_grad=True)
    with torch.no_grad():
        flux.weight.fill_(0.5)
    rows = torch.tensor([1.0, 2.0, 1.0], dtype=torch.float64, requires_grad=True)
    u = solve(lsnn.Problem(flux, {"x": [0, 2]}, 1, ([0, 1, 2], rows), {"x": [side, "outflow"]}), 1e-6)
    u.integral(0, 1.5, 1).backward()  # the side's value for half a unit, then the first piece of the table
    assert float(side.grad) == pytest.approx(0.5, abs=1e-6)
    assert rows.grad == pytest.approx([0.5, 0.5, 0], abs=1e-6)
    assert (float(flux.weight.grad), float(flux.bias.grad)) == pytest.approx((0.5 - 2, 0), abs=1e-5)


@pytest.mark.parametrize("seed", [2, 8], ids=["that is found twice", "at which a fan opens from an edge"])
def test_a_ray_passes_a_switch(seed):
    assert mismatch("signal", seed, 1e-5, 3e-4) < 1e-3


def test_a_source_that_is_off_has_its_gradient():
    k = torch.tensor(0.0, dtype=torch.float64, requires_grad=True)
    problem = lsnn.Problem(
        "u", {"x": [0, 2]}, 1, 0, None, "k*(t < 0.411)*(0.2 < x < 0.533)", parameters={"k": k}
    )
    (found,) = torch.autograd.grad(solve(problem, 1e-4).integral(0, 2, 1), k)
    assert found.item() == pytest.approx(0.411 * 0.333, rel=1e-6)


def test_an_open_inlet_feels_a_source_switch_later():
    """Uniform data stay uniform, at 1 + k."""
    k = torch.tensor(0.3, dtype=torch.float64, requires_grad=True)
    problem = lsnn.Problem("u", {"x": [0, 1]}, 0.9, 1, None, "t < k", parameters={"k": k})
    assert torch.autograd.grad(solve(problem, 1e-4).integral(0, 1, 0.9), k)[0].item() == pytest.approx(1)


def test_a_curved_fan_moves_with_the_jump_from_which_it_opens():
    """Moving the only jump by δ moves the whole solution, so the mass left of x gains (0.9 − u(x)) δ."""
    c, x = torch.tensor(0.3, dtype=torch.float64, requires_grad=True), np.linspace(0.4, 0.9, 6)
    flux = "u**2/(u**2 + (1 - u)**2/2)"
    u = solve(lsnn.Problem(flux, {"x": [0, 1]}, 0.5, "where(x < c, 0.9, 0.2)", parameters={"c": c}), 1e-4)
    found = [torch.autograd.grad(mass, c, retain_graph=True)[0].item() for mass in u.integral(0, x, 0.5)]
    assert found == pytest.approx(0.9 - u(x, 0.5).detach().numpy(), abs=1e-6)


def test_a_source_is_followed_through_a_narrow_pulse_and_a_long_run():
    k = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    pulse = lsnn.Problem(
        "u", {"x": [0, 1]}, 0.5, "exp(-((x - 0.3)/0.003)**2)", None, "-k*u", parameters={"k": k}
    )
    mass = solve(pulse, 1e-4).integral(0, 1, 0.5)
    assert torch.autograd.grad(mass, k)[0].item() == pytest.approx(-0.5 * mass.item(), rel=1e-3)
    ramp = lsnn.Problem(
        "u", {"x": [0, 1]}, 30, 0, {"x": [0, "outflow"]}, "0.2 < x < 0.4*k", parameters={"k": k}
    )
    mass = solve(ramp, 1e-4).integral(
        0, 1, 30
    )  # the stretch's length, times the way from its middle to the end
    assert torch.autograd.grad(mass, k)[0].item() == pytest.approx(0.4 * 0.6, rel=1e-3)


@pytest.mark.parametrize("width", [2e-3, 2e-5])
@pytest.mark.parametrize("enters", [False, True], ids=["at the start", "through a side"])
def test_a_point_value_has_its_gradient_inside_and_beside_a_narrow_slug(width, enters):
    k = torch.tensor(0.7, dtype=torch.float64, requires_grad=True)
    slug = f"2*k*(0.2 < {'t' if enters else 'x'} < {0.2 + width})"
    initial, side, start = (0, slug, 0.3 - width) if enters else (slug, 0, 0.7)
    u = solve(
        lsnn.Problem("u", {"x": [0, 1]}, 0.5, initial, {"x": [side, "outflow"]}, None, None, {"k": k}), 1e-4
    )
    values = u(start + width * np.array([-0.02, 0.02, 0.5, 0.98, 1.02]), 0.5)
    found = [torch.autograd.grad(each, k, retain_graph=True)[0].item() for each in values]
    assert found == pytest.approx([0, 2, 2, 2, 0], abs=1e-5)


def test_a_point_value_has_its_gradient_on_a_narrow_peak_and_at_the_ends():
    k = torch.tensor(0.7, dtype=torch.float64, requires_grad=True)
    initial = "k*(1 + exp(-((x - 0.2)/0.002)**2))"
    u = solve(lsnn.Problem("u", {"x": [0, 1]}, 0.5, initial, parameters={"k": k}), 1e-4)
    values = u(np.array([0, 0.7, 0.702, 1, 0, 1]), np.array([0.5, 0.5, 0.5, 0.5, 0, 0]))
    found = [torch.autograd.grad(each, k, retain_graph=True)[0].item() for each in values]
    assert found == pytest.approx([1, 2, 1 + np.exp(-1), 1, 1, 1], abs=1e-3)


def test_a_thinned_table_has_a_gradient_by_each_of_its_rows():
    x = torch.linspace(0, 1, 2001, dtype=torch.float64)
    rows = torch.sin(2 * torch.pi * x).requires_grad_()
    u = solve(lsnn.Problem("u", {"x": [0, 1]}, 0.25, (x, rows), {"x": "periodic"}), 1e-4)
    assert u.blocks[0].network.widths[0] < 1000
    (by_mass,), (by_value,) = (
        torch.autograd.grad(y, rows) for y in (u.integral(0.4, 0.6, 0.25), u(0.6002, 0.25))
    )
    assert by_mass[299:702] == pytest.approx([0, 2.5e-4, *[5e-4] * 399, 2.5e-4, 0], abs=1e-9)
    assert by_value[699:703] == pytest.approx([0, 0.6, 0.4, 0], abs=1e-6)
