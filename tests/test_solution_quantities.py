"""Bounds, integrals, flows and shocks of solutions, against exact values."""

import math
from pathlib import Path

import numpy as np
import pytest
import torch
from marched import chained_knots

import lsnn_lightning as lsnn
from lsnn_lightning.equations.scaling import Scaling
from lsnn_lightning.mesh.blocks import nested, slabs
from lsnn_lightning.network.relu import ReLUNetwork

FIXTURES = Path(__file__).parent / "fixtures"


def hinge(height=0.0):
    """relu(x − t) + height"""
    network = ReLUNetwork(2, [1]).double().requires_grad_(False)
    torch.nn.utils.vector_to_parameters(torch.tensor([1, -1, 0, 1, height]).double(), network.parameters())
    return network


def hinges(blocks, clamp=None):
    solution = lsnn.Solution(Scaling.identity(1), [0], [1])
    for index, block in enumerate(blocks):
        solution.append(hinge(index), block.boxes, clamp)
    return solution


def scattered(solution, count, until=None):
    """Two places and a time for each of some points, as tensors that take gradients."""
    random = np.random.default_rng(0)
    a, b = random.uniform(solution.lower[0], solution.upper[0], (2, count))
    return [
        torch.tensor(each, requires_grad=True)
        for each in (a, b, random.uniform(0, until or solution.t_end, count))
    ]


def assert_same(found, exact, arguments, atol, slope_atol=None):
    torch.testing.assert_close(found, exact, rtol=0, atol=atol)
    slopes = (torch.autograd.grad(each.sum(), arguments) for each in (found, exact))
    torch.testing.assert_close(*slopes, rtol=0, atol=slope_atol or atol)


def box_potential(x, t, low=1, high=3):
    """∫ u dx from 8, for u held to a range."""
    fan = (x - 10).clamp(low * t, high * t) - low * t
    top = (x - 10).clamp(high * t, 2 + 2 * t) - high * t
    return low * (x - 8) + fan**2 / (2 * t) + (high - low) * top


def decay_potential(x, t):
    return torch.exp(-t) * (2 * x - torch.cos(math.pi * (x - t)) / math.pi)


def test_integrals_follow_fans_and_shocks():
    a, b, t = scattered(solution := chained_knots("box"), 500)
    assert_same(solution.integral(a, b, t), box_potential(b, t) - box_potential(a, t), (a, b, t), 1e-6, 1e-5)


def test_integrals_of_knots_are_those_of_the_clamped_values():
    scaling = chained_knots("box").scaling
    solution = chained_knots("box", tuple(scaling.value_to_unit(np.array([1.5, 2.5]))))
    a, b, t = scattered(solution, 500)
    exact = box_potential(b, t, 1.5, 2.5) - box_potential(a, t, 1.5, 2.5)
    assert_same(solution.integral(a, b, t), exact, (a, b, t), 1e-6, 1e-5)
    assert np.concatenate(solution.shocks(1)) == pytest.approx([14, 2.5, 1.5, 2])


def test_what_has_passed_is_the_integral_of_the_flux():
    x, _, t = scattered(solution := chained_knots("box"), 500)
    exact = t / 2 - box_potential(x, t) + (x - 8) + 2 * (x.clamp(10, 12) - 10)
    assert_same(solution.passed(x, t), exact, (x, t), 1e-6, 1e-5)


@pytest.mark.parametrize("detectors", [False, True])
def test_what_has_passed_allows_for_the_source(detectors):
    x, b, t = scattered(solution := chained_knots("decay"), 200)
    x = x.detach().round(decimals=0).requires_grad_() if detectors else x
    wave = [
        torch.exp(-s) * (math.pi * torch.cos(math.pi * (x - s)) - torch.sin(math.pi * (x - s)))
        for s in (t, 0 * t)
    ]
    exact = 2 * (1 - torch.exp(-t)) + (wave[0] - wave[1]) / (1 + math.pi**2)
    assert_same(solution.passed(x, t), exact, (x, t), 3e-6, 3e-5)
    assert_same(
        solution.integral(x, b, t), decay_potential(b, t) - decay_potential(x, t), (x, b, t), 3e-6, 3e-5
    )


def test_a_steady_state_goes_on_passing():
    solution, x, t = chained_knots("steady"), np.linspace(0, 1, 5), np.array([[3], [777.7], [1e5]])
    assert solution.blocks[-1].network.period > 0
    np.testing.assert_allclose(solution(x, t), np.exp(-x) + 0 * t, rtol=1e-5)
    np.testing.assert_allclose(solution.passed(x, t), np.exp(-x) * (t - x), rtol=1e-5)


def test_the_bound_is_in_the_user_s_units_and_holds():
    solution, x = chained_knots("decay"), np.linspace(0, 2, 100_001)
    t = np.array([[0], [0.3], [1.5]])
    errors = 2 * np.abs(solution(x, t) - np.exp(-t) * (2 + np.sin(np.pi * (x - t)))).mean(1, keepdims=True)
    assert (errors <= solution.bound(t)).all() and (solution.bound(t) < 10 * errors).all()


def test_shocks_have_places_values_and_speeds():
    solution = chained_knots("box")
    for t, shocks in zip([0, 0.3, 1], solution.shocks([0, 0.3, 1]), strict=True):
        assert np.concatenate(shocks) == pytest.approx([12 + 2 * t, 3, 1, 2], abs=1e-6)
    t = torch.tensor(1.0, requires_grad=True)
    assert torch.autograd.grad(solution.shocks(t).place.sum(), t)[0].item() == pytest.approx(2)


def test_a_smooth_wave_has_no_shock_until_it_breaks():
    early, late = chained_knots("sine").shocks([0.3, 1])
    assert len(early.place) == 0
    assert np.concatenate([late.place, late.left + late.right, late.speed]) == pytest.approx(
        [1.5, 1, 0.5], abs=1e-3
    )


def test_a_shock_at_periodic_ends_is_listed_once():
    assert np.concatenate(chained_knots("standing").shocks(1)) == pytest.approx([0, 0.5, -0.5, 0], abs=1e-6)


def test_arguments_broadcast_and_keep_their_kind():
    solution = chained_knots("box")
    for method, arguments in ((solution.bound, ()), (solution.integral, (8, 20)), (solution.passed, (8,))):
        assert isinstance(method(*arguments, 1), np.float64)
        assert method(*arguments, np.ones((3, 2))).shape == (3, 2) and method(*arguments, []).shape == (0,)
        assert method(*arguments, torch.ones(2)).dtype == torch.float32
    np.testing.assert_allclose(solution.integral([8, 20], [[8], [20]], 1.5), [[0, -16], [16, 0]], atol=1e-6)


@pytest.mark.parametrize(
    ("method", "arguments", "message"),
    [
        ("bound", [2], "t = 2 is outside this solution, which covers 0 ≤ t ≤ 1.5"),
        ("integral", [8, [9, 21], 1], "b = 21 is outside this solution, which covers 8 ≤ x ≤ 20"),
        ("passed", [np.nan, 1], "x = nan is outside"),
        ("shocks", [-1], "t = -1 is outside"),
    ],
)
def test_points_that_are_not_covered_are_refused(method, arguments, message):
    with pytest.raises(ValueError, match=message):
        getattr(chained_knots("box"), method)(*arguments)


def test_relu_networks_are_integrated_exactly_with_their_clamp():
    def potential(x, t):
        return 0.1 * x + ((x - t).clamp(0.1, 0.5) - 0.1) ** 2 / 2 + 0.4 * (x - t - 0.5).relu()

    a, b, t = scattered(solution := hinges(slabs((0.0,), (1.0,), 1.0, 1), (0.1, 0.5)), 5000)
    assert_same(solution.integral(a, b, t), potential(b, t) - potential(a, t), (a, b, t), 1e-14)
    assert solution.integral(0.3, 0.3, 0.1) == 0


def test_an_integral_runs_through_nested_blocks():
    solution, t = hinges(nested((0.0,), (1.0,), 1.0, 3)), np.array([0.2, 0.5, 0.9])
    assert solution.integral(0, 1, t) == pytest.approx((1 - t) ** 2 / 2 + [1, 4 / 3, 2])
    assert solution.integral(0.5, 0.4, 0.2) == pytest.approx(-0.125)


@pytest.mark.parametrize("name", ["paper", "default"])
def test_format_1_has_integrals_and_no_bound(name):
    solution = lsnn.load(FIXTURES / "format-1" / name / "solution.pt")
    (lower,), (upper,), t = solution.lower, solution.upper, 0.7 * solution.t_end
    x = lower + (upper - lower) * (np.arange(200_000) + 0.5) / 200_000
    assert solution.integral(lower, upper, t) == pytest.approx(
        solution(x, t).mean() * (upper - lower), abs=1e-5
    )
    assert solution.bound(t) == math.inf


def test_each_block_of_a_mixed_run_gives_what_it_can():
    solution = chained_knots("box", first=hinge())
    assert solution.bound(0.5) == math.inf
    assert solution.integral(8, 20, [0, 1]) == pytest.approx([12 * solution(14, 0), 16])
    assert solution.shocks(1).place == pytest.approx([14])
    for ask in (lambda: solution.shocks(0.5), lambda: solution.passed(9, 1)):
        with pytest.raises(ValueError, match=r"block for 0 ≤ t ≤ 0\.6 keeps no shocks or flows"):
            ask()


def test_two_dimensions_have_an_infinite_bound_and_refuse_the_rest():
    solution = lsnn.Solution(Scaling.identity(2), [0, 0], [1, 1])
    solution.append(ReLUNetwork(3, [1]), [((0, 0, 0), (1, 1, 1))])
    assert solution.bound([0, 1]).tolist() == [math.inf] * 2
    for method, count in (("integral", 3), ("passed", 2), ("shocks", 1)):
        with pytest.raises(
            ValueError, match=f"{method}: needs one dimension of space, and this solution has 2"
        ):
            getattr(solution, method)(*[0.5] * count)
