"""Fluxes that vary in place and time, and walls."""

import numpy as np
import pytest
import torch

import lsnn_lightning as lsnn

TRAFFIC = "u*(1 - u)"


def solve(flux, x, t_end, initial, boundary, tolerance=1e-5, method="adaptive", **more):
    problem = lsnn.Problem(flux, {"x": x}, t_end, initial, {"x": boundary}, **more)
    return lsnn.solve(
        problem, solver={"method": method, "tolerance": tolerance}, trainer={"enable_progress_bar": False}
    )


@pytest.mark.parametrize("mirror", [1, -1])
def test_a_speed_limit_passes_its_capacity_and_a_queue_forms(mirror):
    ends = [0.3, "outflow"][::mirror]
    u = solve(f"{mirror}*where({mirror}*x < 0, 2, 1)*{TRAFFIC}", [-1, 1], 1, 0.3, ends)
    assert u.passed(0, 1) == pytest.approx(mirror * 0.25, abs=1e-9)
    assert u(mirror * np.array([-0.1, 1e-9]), 1) == pytest.approx([(1 + 0.5**0.5) / 2, 0.5])


@pytest.mark.parametrize("shape", [TRAFFIC, "u*(1 - u)**2", "sin(pi*u)", "min(u, (1 - u)/2)"])
def test_nothing_passes_a_red_light_and_the_queue_is_at_a_standstill(shape):
    u = solve(f"where(abs(x) < 0.01 and t < 0.2, 0, 1)*{shape}", [-1, 1], 0.3, 0.7, "outflow")
    assert u.passed([-0.01, 0.01], 0.2) == pytest.approx(0, abs=1e-5)
    assert u([-0.0100001, 0.0100001], 0.19) == pytest.approx([1, 0], abs=1e-2)
    assert u.passed(0, 0.3) > 0.01


def test_the_flux_is_continuous_between_layers_and_u_leaves_its_data():
    u = solve("k*u", [0, 2], 1.5, 1, [1, "outflow"], parameters={"k": "where(x < 1, 2, 0.5)"})
    assert u([0.5, 1.5, 1.9], 1.5) == pytest.approx([1, 4, 1])


def test_a_smooth_change_in_x_is_in_conservation_form():
    u = solve("x*u", [-2, 2], 1, "where(abs(x) < 0.5, 1 + x, 0)", "outflow")
    x = np.linspace(-1.3, 1.3, 9)
    assert u(x, 1) == pytest.approx((1 + x / np.e) / np.e, abs=1e-5)


def test_a_jump_in_time_changes_the_speed():
    u = solve(lambda u, t: np.where(t < 0.5, 1, -2) * u, [-2, 2], 1, "x < 0", "outflow")
    assert u.shocks(1.0).place == pytest.approx([-0.5])


@pytest.mark.parametrize("lower", ["wall", pytest.param(0.2, marks=pytest.mark.slow)])
def test_mass_is_kept_to_rounding_against_a_wall(lower, tmp_path):
    u = solve("u*(1 - u)**2", [0, 1], 5, "0.25 + sin(7*x)/5", [lower, "wall"], tolerance=1e-3)
    u.save(tmp_path / "u.pt")
    u, t = lsnn.load(tmp_path / "u.pt"), np.linspace(0, 5, 41)
    assert u.passed(1, t) == pytest.approx(0, abs=1e-13)
    if lower == "wall":
        assert u.integral(0, 1, t) == pytest.approx(u.integral(0, 1, 0), abs=1e-13)
        assert u(0.0, 5) == pytest.approx(0, abs=1e-12)
    x = (np.arange(400_000) + 0.5) / 400_000
    assert u(x, 2).mean() == pytest.approx(u.integral(0, 1, 2), abs=2e-6)
    points = torch.rand(2, 50, dtype=torch.float64) * torch.tensor([[1], [5]])
    exported = torch.export.export(u, tuple(points.clone())).module()
    assert exported(*points) == pytest.approx(u(*points), abs=1e-12)


def test_where_no_state_can_stand_against_a_wall_the_run_says_so():
    with pytest.raises(lsnn.RunStoppedError, match="no state can stand at x = 1 "):
        solve("u", [0, 1], 1, 1, [1, "wall"])


@pytest.mark.parametrize(
    ("flux", "message"),
    [
        ("where(x < t/2, 2, 1)*u", "a jump that moves"),
        ("sign(x)*u", "all waves leave"),
    ],
)
def test_a_jump_with_no_rule_is_refused_by_name(flux, message):
    with pytest.raises(lsnn.InputError, match=rf"problem\.flux: .*{message}"):
        solve(flux, [-1, 1], 1, "where(x < -0.5, 1, 0)", "outflow", method="knots")


def test_a_kink_that_moves_is_solved():
    u = solve("where(x < t/2, 1, 1 + x - t/2)*u", [-1, 1], 0.5, 1, [1, "outflow"], tolerance=1e-3)
    assert u(0.9, 0.5) == pytest.approx(np.exp(-0.5), abs=1e-3)
