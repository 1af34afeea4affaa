"""Black-box functions of one variable: their breaks, and the pieces that match them."""

import math

import numpy as np
import pytest
import torch
from scipy.interpolate import CubicSpline, PchipInterpolator

from lsnn_lightning.functions.fitting import breaks_of, fit

KNOTS = np.linspace(-1, 1, 21)
ROWS = np.random.default_rng(0).random(21)
POINTS = torch.from_numpy(np.random.default_rng(1).uniform(-1, 1, 20_000))


def on_tensors(function):
    return lambda z: torch.from_numpy(function(z.numpy()))


def breaks_on_tensors(curve, lower, upper):
    return breaks_of(lambda z: curve(torch.from_numpy(z)).numpy(), lower, upper)


def network(activation, dtype):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        layers = torch.nn.Sequential(torch.nn.Linear(1, 16), activation(), torch.nn.Linear(16, 1))
    layers.to(dtype).requires_grad_(False)
    return layers, lambda z: layers(z.to(dtype)[:, None])[:, 0].double()


CURVES = {
    "smooth": (torch.sin, []),
    "zero": (torch.zeros_like, []),
    "steep": (lambda z: (100 * (z - 0.5)).tanh(), []),
    "rounded corner": (lambda z: ((z - 0.5) ** 2 + 1e-10).sqrt(), []),
    "jump in curvature": (lambda z: (z - 0.1).clamp(min=0) ** 2, []),
    "root at an end": (lambda z: (z + 1).sqrt(), []),
    "spline": (on_tensors(CubicSpline(KNOTS, ROWS)), []),
    "monotone spline": (on_tensors(PchipInterpolator(KNOTS, ROWS)), []),
    "kink at zero": (torch.abs, [0]),
    "kink on a curve": (lambda z: (z - 1 / math.pi).abs() + z.exp(), [1 / math.pi]),
    "cusp": (lambda z: (z - 0.2).abs().sqrt(), [0.2]),
    "jump at zero": (lambda z: (z > 0).double(), [0]),
    "small jump": (lambda z: 1e-8 * (z >= 0.3) + z.sin(), [0.3]),
    "close kinks": (lambda z: (z - 0.3).abs() + (z - 0.300001).abs(), [0.3, 0.300001]),
    "narrow box": (lambda z: ((z >= 0.4) & (z < 0.401)).double(), [0.4, 0.401]),
    "stairs": (lambda z: (4 * z).floor(), np.arange(-3, 4) / 4),
    "table": (on_tensors(lambda z: np.interp(z, KNOTS, ROWS)), KNOTS[1:-1]),
}


@pytest.mark.parametrize("name", CURVES)
def test_breaks_are_found_to_rounding(name):
    curve, expected = CURVES[name]
    np.testing.assert_allclose(breaks_on_tensors(curve, -1.0, 1.0), expected, rtol=0, atol=2e-15)


@pytest.mark.parametrize("beyond", [False, True])
@pytest.mark.parametrize("name", CURVES)
def test_pieces_match(name, beyond):
    curve, expected = CURVES[name]
    pieces = fit(curve, -1.0, 1.0, beyond)
    assert (pieces(POINTS) - curve(POINTS)).abs().max() < 3e-12
    assert len(pieces.breaks[np.abs(pieces.breaks) < 0.999]) == len(expected)


@pytest.mark.parametrize(("origin", "length", "height"), [(0, 1e-9, 1e12), (0, 1e9, 1e-12), (1e6, 1, 1)])
def test_units_do_not_matter(origin, length, height):
    def curve(z):
        share = (z - origin) / length
        return height * ((share - 0.3).abs() + (share > 0.7) + share.sin())

    expected = origin + length * np.array([0.3, 0.7])
    np.testing.assert_allclose(breaks_on_tensors(curve, origin, origin + length), expected, rtol=4e-15)


def test_every_kink_of_a_long_table_is_found():
    knots, rows = np.linspace(0, 1, 2001), np.random.default_rng(0).random(2001)
    found = breaks_of(lambda z: np.interp(z, knots, rows), 0.0, 1.0)
    np.testing.assert_allclose(found, knots[1:-1], rtol=0, atol=1e-14)


def test_breaks_are_found_beside_a_stretch_without_values():
    found = breaks_on_tensors(lambda z: z.sqrt() + (z - 0.5).abs(), -1.0, 1.0)
    np.testing.assert_allclose(found, [0.5], rtol=0, atol=2e-15)


def test_slopes_are_accurate_too():
    z = POINTS.clone().requires_grad_()
    (slopes,) = torch.autograd.grad(fit(lambda z: (3 * z).sin() + z.abs(), -1.0, 1.0)(z).sum(), z)
    assert (slopes - 3 * (3 * POINTS).cos() - POINTS.sign()).abs().max() < 1e-10


@pytest.mark.parametrize(("dtype", "limit"), [(torch.float64, 2e-13), (torch.float32, 2e-6)])
def test_a_smooth_network_takes_few_calls_and_is_matched_to_its_own_noise(dtype, limit):
    curve, calls = network(torch.nn.Tanh, dtype)[1], []
    pieces = fit(lambda z: calls.append(len(z)) or curve(z), -1.0, 1.0, beyond=True)
    assert (pieces(POINTS) - curve(POINTS)).abs().max() < limit
    assert len(pieces.breaks) == 0
    assert len(calls) < 40 and sum(calls) < 20_000


def test_a_kink_shows_through_single_precision():
    found = breaks_on_tensors(lambda z: ((z.float() - 0.3).abs() + z.float().sin()).double(), -1.0, 1.0)
    np.testing.assert_allclose(found, [0.3], rtol=0, atol=3e-7)


def test_the_kinks_of_a_relu_network_are_its_neurons():
    layers, curve = network(torch.nn.ReLU, torch.float64)
    kinks = (-layers[0].bias / layers[0].weight[:, 0]).sort().values
    np.testing.assert_allclose(
        breaks_on_tensors(curve, -1.0, 1.0), kinks[kinks.abs() < 1], rtol=0, atol=1e-13
    )


def test_pieces_go_far_beyond_the_stretch():
    def curve(z):
        return z * z / (1 + z.abs()) + (z > 40)

    pieces, far = fit(curve, 0.0, 1.0, beyond=True), POINTS.sign() * 1e6 ** POINTS.abs()
    torch.testing.assert_close(pieces(far), curve(far), rtol=1e-12, atol=1e-12)
    np.testing.assert_allclose(pieces.breaks, [40], rtol=1e-15)


@pytest.mark.parametrize(
    ("curve", "reach"), [(torch.sin, 20), (torch.exp, 20), (lambda z: (z + 2).sqrt(), 2)]
)
def test_beyond_the_stretch_pieces_are_right_or_nan(curve, reach):
    pieces, far = fit(curve, 0.0, 1.0, beyond=True), POINTS.sign() * 1e8 ** POINTS.abs()
    known = pieces(far).isfinite()
    assert known[far.abs() <= reach].all()
    torch.testing.assert_close(pieces(far[known]), curve(far[known]), rtol=1e-11, atol=1e-11)


@pytest.mark.parametrize("curve", [torch.sqrt, lambda z: (1e9 * z).sin()])
def test_what_is_not_finite_or_all_noise_is_not_fitted(curve):
    assert fit(curve, -1.0, 1.0) is None
