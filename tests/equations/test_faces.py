"""The numerical flux of a varying law, and where its flux jumps."""

import numpy as np
import pytest
import torch

from lsnn_lightning.equations.discontinuities import jump_places, uncovered_jump
from lsnn_lightning.equations.faces import FaceFlux
from lsnn_lightning.functions.search import doubles, evenly
from scripts.sweeps.random_problems import evaluated

A, B = torch.cartesian_prod(evenly(0, 1, 21), evenly(0, 1, 21)).T
K = "where(x < 0.503, 2, 1)"
COREY = "u**2 / (u**2 + {}*(1 - u)**2)"


def traffic(u):
    return u * (1 - u)


def triangle(u):
    return torch.minimum(3 * u, 1 - u)


def faces(law, count=None, t=0.0):
    return FaceFlux(law, 0, doubles([[0.5, t]]).repeat(count or len(A), 1), 0.02)


@pytest.mark.parametrize("flux", ["u*(1 - u)", "sin(9*u)", "abs(u - 0.37)", COREY.format(0.5), "-u"])
def test_a_continuous_flux_is_godunovs_frozen_at_the_face(state, flux):
    found = faces(state(flux=f"exp(x) * ({flux})").law(scaled=False))
    law = state(flux=f"exp(0.5) * ({flux})").law(scaled=False)
    assert found.jumps is None
    assert torch.allclose(found(A, B), law.flux(law.scalar.godunov(0).state(A, B), 0), atol=1e-5)


@pytest.mark.parametrize(
    ("flux", "expected"),
    [
        (f"{K}*u*(1 - u)", torch.minimum(2 * traffic(A.clamp(max=0.5)), traffic(B.clamp(min=0.5)))),
        (f"-{K}*u*(1 - u)", -torch.minimum(2 * traffic(A.clamp(min=0.5)), traffic(B.clamp(max=0.5)))),
        (f"{K}*min(3*u, 1 - u)", torch.minimum(2 * triangle(A.clamp(max=0.25)), triangle(B.clamp(min=0.25)))),
        (f"{K}*u", 2 * A),
        (f"-{K}*u", -B),
        (f"{K}*u**(5/3)", 2 * A ** (5 / 3)),
        (COREY.format(K), A**2 / (A**2 + 2 * (1 - A) ** 2)),
        ("(x < 0.503)*u*(1 - u)", 0 * A),
        ("(x > 0.503)*u*(u - 1)", 0 * A),
    ],
)
def test_demand_and_supply_decide_at_a_jump(state, flux, expected):
    law = state(flux=flux).law(scaled=False)
    assert uncovered_jump(law) == ""
    assert torch.allclose(faces(law)(A, B), expected, atol=1e-5)


@pytest.mark.parametrize(
    ("left", "right"),
    [
        ("2*sin(9*u)", "sin(9*u)"),
        ("sin(9*u)", "cos(7*u)"),
        ("0.33 - u", "6.75*u*(1 - u)**2 + 0.33 - u"),
        ("6.75*u*(1 - u)**2 + 0.33 - u", "6.75*u*(1 - u)**2 + 0.6*(u - 0.33)"),
        ("6.75*u*(1 - u)**2 + 0.6*u", "0.6*u"),
        ("-u", "8*u*exp(-5*u) - u"),
    ],
)
def test_other_shapes_pass_what_both_godunov_fluxes_give_at_a_common_state(state, left, right):
    law, c = state(flux=f"where(x < 0.503, {left}, {right})").law(scaled=False), np.linspace(-1, 2, 30001)
    f, g, wanted = evaluated(left)(c), evaluated(right)(c), []

    def godunov(values, u, way):
        i = round((u + 1) * 1e4)
        below, above = (np.maximum, np.minimum)[::way]
        return np.concatenate([below.accumulate(values[i::-1])[:0:-1], above.accumulate(values[i:])])

    for a, b in zip(A.tolist(), B.tolist(), strict=True):
        wanted.append(np.minimum(godunov(f, a, 1), godunov(g, b, -1)).max())
    assert uncovered_jump(law) == ""
    assert faces(law)(A, B).numpy() == pytest.approx(wanted, abs=5e-4)


def test_a_capacity_far_beyond_the_data_is_found(state):
    law = state(flux="where(x < 0.5, 1000, 1)*u*(1 - u)", initial=0.001).law(scaled=False)
    assert faces(law, 1)(doubles([0.001]), doubles([0.001])).item() == pytest.approx(0.25)


@pytest.mark.parametrize(
    "flux", ["(1 - t)*u*(1 - u)", "u*(1 - u/(1 + t))", "where(x > 0.5 and 0.2 < t < 0.8, 0, 1)*u*(1 - u)"]
)
def test_faces_moved_in_time_are_as_new_ones(state, flux):
    law = state(flux=flux, t_end=2).law(scaled=False)
    moved = faces(law)
    for t in (0.1, 0.5, 1.0, 1.5):
        moved.move_to(t)
        assert torch.allclose(moved(A, B), faces(law, t=t)(A, B), atol=1e-9)


@pytest.mark.parametrize(
    ("flux", "places", "times"),
    [
        ("where(0.3 < x < 0.30001 and t % 0.5 < 0.2, 0, 1)*u", [0.3, 0.30001], [0.2, 0.5, 0.7]),
        (lambda u, x, t: np.where(x < 0.37, 2, 1 + x) * (1 + (t > 0.6)) * u, [0.37], [0.6]),
        ("(2 + sign(x - 0.5))*u", [0.5], []),
        ("(2 + tanh(500*(x - 0.5)) + abs(t - 0.5))*u", [], []),
        ("u", [], []),
    ],
)
@pytest.mark.parametrize("scaled", [False, True])
def test_jumps_are_found(state, flux, places, times, scaled):
    law = state(flux=flux).law(scaled)
    assert jump_places(law, 0, 0).tolist() == pytest.approx(places, abs=1e-9)
    assert (jump_places(law, 0, 1) * law.scaling.length[1]).tolist() == pytest.approx(times, abs=1e-9)


@pytest.mark.parametrize(
    ("flux", "reason"),
    [
        ("sign(x - 0.5)*u", "the jump at x = 0.5 sends waves away on both sides"),
        ("where(x < 0.3 + t/4, 2, 1)*u", "moves"),
    ],
)
def test_jumps_without_a_rule_are_named(state, flux, reason):
    message = uncovered_jump(state(flux=flux).law(scaled=True))
    assert message.startswith("problem.flux: ") and reason in message
