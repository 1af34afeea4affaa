"""Fluxes of place and time, and walls, as they are stated."""

import math

import numpy as np
import pytest
import torch
from scipy.interpolate import CubicSpline, interp1d

from lsnn_lightning.functions.search import doubles

U, Z = doubles([0.2, 0.6]), doubles([[0.25, 0.5], [0.75, 1.0]])
X, T = Z.T
ROWS = np.linspace(0, 1, 6)


@pytest.mark.parametrize(
    "flux",
    [
        np.square,
        torch.square,
        lambda x: x**2,
        lambda t: t**2,
        lambda x, power=2: x**power,
        np.poly1d([1, 0, 0]),
        np.vectorize(lambda x: x**2),
        CubicSpline(ROWS, ROWS**2),
        pytest.param(interp1d(ROWS, ROWS**2, "quadratic"), marks=pytest.mark.slow),
    ],
)
def test_a_callable_of_one_argument_is_given_u(state, flux):
    law = state(flux=flux).law(scaled=False)
    assert not law.flux_varies
    assert torch.allclose(law.flux(U, 0), U**2)


@pytest.mark.parametrize(
    ("flux", "factor"),
    [
        (lambda u, x: (1 + x) * u**2, 1 + X),
        (lambda x, u: (1 + x) * u**2, 1 + X),
        (lambda u, t: math.cos(t) * u**2, T.cos()),
        (lambda u, x, t: np.where(x < 0.5, 2, t) * u**2, doubles([2, 1])),
        (lambda rho, place, time: (place + time) * rho**2, X + T),
        (np.vectorize(lambda u, x: (2 if x < 0.5 else 1) * u**2), doubles([2, 1])),
        ("x*t*u**2", X * T),
    ],
)
def test_a_flux_of_place_and_time(state, flux, factor):
    law = state(flux=flux).law(scaled=False)
    assert law.flux_varies
    assert torch.allclose(law.flux(U, 0, Z), factor * U**2)
    assert torch.allclose(law.scalar.speed(U, 0, Z), factor * 2 * U)


@pytest.mark.parametrize(
    "flux",
    [
        "u/x",
        "sqrt(x)*u",
        "u*log(t - 0.5)",
        "u/(x - 0.123)",
        "u/(x - t - 0.123)",
        "u*tan(2*t)",
        "(u - 0.5)/(x - 0.123)",
        "1/(u + x + 0.5123)",
        "sqrt(u + x)",
        lambda u, x: u / (x - 0.123),
    ],
)
def test_a_flux_that_is_not_finite_somewhere_is_refused(refusal, flux):
    message = refusal(flux=flux, domain={"x": [-1, 1]})
    assert message.startswith("problem.flux: ") and ("not finite" in message or "without bound" in message)


def test_a_flux_may_have_only_a_limit_at_the_end_of_the_data(state):
    law = state(flux="where(x < 0.5, 2, 1)*u*log(1/u)").law(scaled=False)
    assert law.flux(0 * U, 0, Z).tolist() == pytest.approx([0, 0], abs=1e-9)


def test_a_flux_may_not_jump_in_u_anywhere(refusal):
    assert "It must be continuous" in refusal(flux="u + (x > 0.9)*(u > 0.4)")


def test_a_flux_takes_only_the_problems_own_axes(refusal):
    assert refusal(flux="y*u").startswith("problem.flux: unknown name 'y'. This may depend on u, x, t only")


def test_a_wall_passes_nothing_in_any_units(state):
    law = state(flux="u*(1 - u)", initial="0.2 + x/10", boundary={"x": [0.2, "Wall"]}).law(scaled=True)
    assert (law.sides[0][1].name, law.scalar.keeps_range) == ("wall", False)
    assert law.flux(law.scaling.value_to_unit(doubles([0, 1])), 0).tolist() == pytest.approx(
        [law.scalar.zero_flux(0)] * 2
    )
