"""Fluxes, sources and scaling as solvers see them."""

import math
import pickle

import numpy as np
import pytest
import torch

from lsnn_lightning.functions.search import doubles, evenly

U = evenly(0.013, 0.987, 50)
ASTRAY = torch.cat([evenly(-3, 4, 141), doubles([0, 1, 0.5, -1e-15, -1e-9, 1 + 1e-9, -0.01, -1])])
TRIANGLE = ([0, 0.25, 1], [0, 0.75, 0])

# Each with f and f' on (0, 1).
FLUXES = {
    "u**2 / 2": (lambda u: u**2 / 2, lambda u: u),
    "-3*u": (lambda u: -3 * u, lambda u: 0 * u - 3),
    "2": (lambda u: 0 * u + 2, lambda u: 0 * u),
    "u * (1 - u)": (lambda u: u - u**2, lambda u: 1 - 2 * u),
    "sin(20*u)": (lambda u: torch.sin(20 * u), lambda u: 20 * torch.cos(20 * u)),
    "min(u, 1 - u)": (lambda u: 0.5 - (u - 0.5).abs(), lambda u: (0.5 - u).sign()),
    "where(u < 0.5, u, 1 - u)": (lambda u: 0.5 - (u - 0.5).abs(), lambda u: (0.5 - u).sign()),
    "u * min(1, 1/u - 1)": (lambda u: 0.5 - (u - 0.5).abs(), lambda u: (0.5 - u).sign()),
    "min(3*u, 0.6, 2 - 2*u)": (
        lambda u: torch.minimum(3 * u, 2 - 2 * u).clamp(max=0.6),
        lambda u: 3.0 * (u < 0.2) - 2.0 * (u > 0.7),
    ),
    "u**1.5": (lambda u: u**1.5, lambda u: 1.5 * u**0.5),
    "sqrt(u * (1 - u))": (lambda u: (u - u**2).sqrt(), lambda u: (0.5 - u) / (u - u**2).sqrt()),
    "u * log(1/u)": (lambda u: -u * u.log(), lambda u: -1 - u.log()),
    "u**3 / u": (lambda u: u**2, lambda u: 2 * u),
    "u / (0.01 + u)": (lambda u: u / (0.01 + u), lambda u: 0.01 / (0.01 + u) ** 2),
    "1 / (1 + (1/u - 1)**2)": (
        lambda u: u**2 / (u**2 + (1 - u) ** 2),
        lambda u: 2 * u * (1 - u) / (u**2 + (1 - u) ** 2) ** 2,
    ),
    "u * (1 - exp(1 - 1/u))": (
        lambda u: u - u * (1 - 1 / u).exp(),
        lambda u: 1 - (1 + 1 / u) * (1 - 1 / u).exp(),
    ),
    "table": (lambda u: torch.minimum(3 * u, 1 - u), lambda u: torch.where(u < 0.25, 3.0, -1.0)),
}


@pytest.fixture(scope="module", params=FLUXES)
def case(request, state):
    problem = state(flux=TRIANGLE if request.param == "table" else request.param)
    return problem, *FLUXES[request.param]


def gradient(function, u):
    u = u.clone().requires_grad_()
    return torch.autograd.grad(function(u).sum(), u)[0]


def test_flux_speed_and_gradient_are_right(case):
    problem, flux, speed = case
    law = problem.law(scaled=False)
    torch.testing.assert_close(law.flux(U, 0), flux(U), rtol=1e-13, atol=1e-14)
    torch.testing.assert_close(law.scalar.speed(U, 0), speed(U).double(), rtol=1e-7, atol=1e-9)
    torch.testing.assert_close(gradient(lambda u: law.flux(u, 0), U), speed(U).double(), rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_nothing_is_nan_out_of_range(case, dtype):
    law, u = case[0].law(scaled=True), ASTRAY.to(dtype)
    for result in (
        law.flux(u, 0),
        law.scalar.speed(u, 0),
        law.scalar.godunov(0).state(u, u.flip(0)),
        gradient(lambda u: law.flux(u, 0), u),
        gradient(lambda u: law.flux(law.scalar.godunov(0).state(u, u.flip(0)), 0), u),
    ):
        assert result.isfinite().all() and result.dtype == dtype and result.shape == u.shape


def test_the_flux_is_continuous_across_the_ends_of_the_data(case):
    law = case[0].law(scaled=False)
    values = law.flux(doubles([[-1e-9, 0, 1e-9], [1 - 1e-9, 1, 1 + 1e-9]]), 0)
    assert values.diff().abs().max() < 1e-4


def test_godunov_state_gives_the_least_or_greatest_flux_between(case):
    problem, flux, _ = case
    left, right = torch.cartesian_prod(U[::3], U[::3]).T
    between = flux(torch.lerp(left[:, None], right[:, None], evenly(0, 1, 2001)))
    found = problem.law(scaled=False).scalar.godunov(0).state(left, right)
    excess = torch.where(left <= right, between.amin(1) - flux(found), flux(found) - between.amax(1))
    assert excess.min() > -1e-12 and excess.max() < 1e-3
    assert ((found - left) * (found - right) <= 0).all()


@pytest.mark.parametrize("flux", ["u", "-u", "u**2 / 2", "u * (1 - u)", "sin(20*u)"])
def test_equal_states_take_their_gradient_from_upwind(state, flux):
    law = state(flux=flux, initial="2*x - 1").law(scaled=False)
    u = 2 * U - 1
    assert torch.equal(
        gradient(lambda left: law.scalar.godunov(0).state(left, u) + 0 * left, u) == 1,
        law.scalar.speed(u, 0) > 0,
    )


@pytest.mark.parametrize(
    ("flux", "message"),
    [
        ("sqrt(u - 0.5)", "not finite at u = 0, and the data run from 0 to 1"),
        ("1 / u", "not finite at u = 0"),
        ("1 / (u - 0.3)**2", "not finite at u = 0.3"),
        ("tan(3*u)", "near u = 0.523599"),
        ("where(u < 0.3, u, 1 - u)", "jumps or is not finite near u = 0.3"),
        ("sin(4000*u)", "more than 1000 maxima and minima"),
        (([0, 0.8], [0, 1]), "row 2: the table covers u from 0 to 0.8, but is needed from 0 to 1"),
        (([0, 0.5, 0.5, 1], [0, 1, 2, 3]), "row 3: u = 0.5 is given twice, but a flux cannot jump"),
    ],
)
def test_a_flux_must_be_continuous_over_the_data(refusal, flux, message):
    found = refusal(flux=flux)
    assert found.startswith("problem.flux: ") and message in found


def test_a_gap_in_the_flux_at_zero_is_refused(refusal):
    assert "not finite at u = 0" in refusal(flux="u / sqrt(abs(u))", initial="where(x < 0.5, -1, 2)")


def test_data_that_round_to_just_below_zero_suit_a_root(state):
    law = state(flux="u**1.5", initial="-sin(pi*x)", domain={"x": [1, 2]}).law(scaled=False)
    assert law.scalar.bounds[0] < 0
    assert law.flux(doubles(law.scalar.bounds), 0).tolist() == pytest.approx([0, 1], abs=1e-14)


SOURCES = {
    "-u": (lambda u, x, t: -u, lambda u, x, t: 0 * u - 1),
    "3": (lambda u, x, t: 0 * u + 3, lambda u, x, t: 0 * u),
    "sqrt(x) * t": (lambda u, x, t: x.sqrt() * t, lambda u, x, t: 0 * u),
    "u**2 * sin(x - t)": (lambda u, x, t: u**2 * (x - t).sin(), lambda u, x, t: 2 * u * (x - t).sin()),
    "-u**1.5": (lambda u, x, t: -(u**1.5), lambda u, x, t: -1.5 * u**0.5),
    "-u * log(u)": (lambda u, x, t: -u * u.log(), lambda u, x, t: -1 - u.log()),
    "-u / (0.01 + u)": (lambda u, x, t: -u / (0.01 + u), lambda u, x, t: -0.01 / (0.01 + u) ** 2),
    "sqrt(u + x)": (lambda u, x, t: (u + x).sqrt(), lambda u, x, t: 0.5 / (u + x).sqrt()),
}


@pytest.mark.parametrize("text", SOURCES)
def test_sources_are_right_within_the_data_and_finite_outside(state, text):
    law, (value, slope) = state(source=text).law(scaled=False), SOURCES[text]
    z = torch.stack([U.flip(0), U.roll(7)], 1)
    torch.testing.assert_close(law.source(U, z), value(U, *z.T))
    torch.testing.assert_close(law.scalar.source_slope(U, z), slope(U, *z.T))
    torch.testing.assert_close(gradient(lambda u: law.source(u, z) + 0 * u, U), slope(U, *z.T))
    u, z = ASTRAY[:, None].expand(-1, 3), doubles([[0, 0], [0.3, 0.5], [1, 1]])
    assert law.source(u, z).abs().max() < 1e3 and law.scalar.source_slope(u, z).isfinite().all()


@pytest.mark.parametrize("source", ["log(u)", "1 / u", "-u / x", "sqrt(u - x)"])
def test_a_source_must_be_finite_over_the_data(refusal, source):
    assert refusal(source=source).startswith("problem.source: not finite at u = ")


@pytest.mark.parametrize("level", [0, 5, -1e-7, 1e9])
@pytest.mark.parametrize("flux", ["u**2 / 2", "abs(u)**1.5", "0"])
def test_constant_problems_get_finite_units(state, flux, level):
    law = state(flux=flux, initial=level, boundary={"x": [level, "outflow"]}).law(scaled=True)
    assert law.scalar.bounds == (0, 0) and 0 < law.t_end < math.inf
    assert law.scaling.value_from_unit(law.initial(U[:, None])).tolist() == [level] * len(U)
    assert law.flux(doubles([0]), 0).abs() < 1e-12 and law.scalar.speed(ASTRAY, 0).abs().max() < 10


@pytest.mark.parametrize(
    ("keys", "swing"),
    [
        (
            {"flux": "u**1.5", "source": 1e-5, "domain": {"x": [0, 100]}, "t_end": 1e5},
            (1e-5 * 100) ** (2 / 3),
        ),
        ({"source": 1e3, "boundary": "periodic"}, 1e3),
        ({"source": "1e-6 - u", "boundary": "periodic", "t_end": 1e3}, 1e-6),
        ({"source": "cos(500*t)", "boundary": "periodic"}, 2 / 500),
        ({"flux": "u", "source": "0.3 < x < 0.3001"}, 1e-4),
    ],
    ids=["rain", "steady", "relaxing", "oscillating", "narrow"],
)
def test_a_source_sets_the_scale_when_the_data_are_zero(state, keys, swing):
    assert swing / 3 < state(initial=0, **keys).law(scaled=True).scaling.amplitude < 3 * swing


def in_units(state, flux, origin, length, time, offset, amplitude):
    """One problem, with x = origin + length · x̂, t = time · t̂ and u = offset + amplitude · û."""
    x, t, u = f"((x - {origin}) / {length})", f"(t / {time})", f"((u - {offset}) / {amplitude})"
    return state(
        flux=f"{amplitude * length / time} * (7 + {flux.replace('u', u)})",
        domain={"x": [origin, origin + length]},
        t_end=0.8 * time,
        initial=f"{offset} + {amplitude} * {x}**2",
        boundary={"x": [f"{offset} + {amplitude} * {t}", "outflow"]},
        source=f"{amplitude / time} * ({x} - {u} * {t})",
    ).law(scaled=True)


@pytest.mark.parametrize("flux", ["u * (1 - u)", "u**1.5", "min(2*u, 1 - u)"])
@pytest.mark.parametrize(
    "units", [(5e6, 2e4, 3600, 0, 0.15), (-1e-6, 1e-6, 1e-9, 300, 2), (0, 1, 1e12, 0, 1e-20)]
)
def test_units_and_origin_change_nothing(state, flux, units):
    def view(law):
        z = torch.stack([U, U.flip(0) * law.t_end], 1)
        box = doubles([*law.lower, *law.upper, law.t_end, *law.scalar.bounds])
        data = law.initial(z[:, :1]), law.sides[0][0].data(z), law.source(U, z), law.scalar.source_slope(U, z)
        return box, *data, law.flux(U, 0), law.scalar.speed(U, 0), law.scalar.godunov(0).state(U, U.flip(0))

    plain = view(in_units(state, flux, 0, 1, 1, 0, 1))
    torch.testing.assert_close(view(in_units(state, flux, *units)), plain, rtol=1e-6, atol=1e-6)


def test_the_scaled_law_is_the_same_equation(state):
    problem = state(flux=["u**2", "sin(u)"], domain={"x": [3, 5], "y": [-40, 0]}, initial="x", source="u*y*t")
    plain, unit = problem.law(scaled=False), problem.law(scaled=True)
    scaling, z = unit.scaling, torch.stack([U, U.flip(0), U.roll(7)], 1)
    u, (*lengths, time) = scaling.value_from_unit(U), scaling.length
    for axis, length in enumerate(lengths):
        torch.testing.assert_close(unit.scalar.speed(U, axis) * length / time, plain.scalar.speed(u, axis))
        change = unit.flux(U, axis).diff() * scaling.amplitude * length / time
        torch.testing.assert_close(change, plain.flux(u, axis).diff())
    source = unit.source(U, z) * scaling.amplitude / time
    torch.testing.assert_close(source, plain.source(u, scaling.from_unit(z)))


def test_single_precision_survives_a_large_offset(state):
    law = state(flux="(u - 1e6)**2 / 2", initial="1e6 + x").law(scaled=True)
    torch.testing.assert_close(law.flux(U.float(), 0), law.flux(U, 0).float())


def test_a_law_can_be_sent_to_another_process(state):
    law = state(flux="u * (1 - u)", initial=([0, 1], [0, 1]), source="-sqrt(u)").law(scaled=True)
    copy, z = pickle.loads(pickle.dumps(law)), torch.stack([U, U], 1)
    assert torch.equal(copy.flux(U, 0), law.flux(U, 0)) and torch.equal(copy.source(U, z), law.source(U, z))


@pytest.mark.gpu
@pytest.mark.parametrize("flux", ["sin(20*u)", TRIANGLE, np.sqrt])
def test_results_stay_on_the_gpu(state, flux):
    law, u = state(flux=flux).law(scaled=True), U.cuda()
    for function in (lambda u: law.flux(u, 0), lambda u: law.scalar.godunov(0).state(u, u.flip(0))):
        torch.testing.assert_close(function(u), function(U).cuda())


@pytest.mark.parametrize("count", [3, 10_001])
def test_a_flux_table_is_its_rows_joined(state, count):
    u = np.linspace(0, 1, count)
    law = state(flux=(u, u * (1 - u))).law(scaled=False)
    np.testing.assert_allclose(law.flux(U, 0), np.interp(U, u, u * (1 - u)), atol=1e-15)
    assert float(law.scalar.godunov(0).state(doubles([1]), doubles([0]))) == pytest.approx(0.5, abs=1e-9)
