"""The keys of a problem, its callables, and the shipped examples."""

import json
import math
import tomllib
from fnmatch import fnmatch
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.interpolate import CubicSpline

from lsnn_lightning import Problem, examples
from lsnn_lightning.functions.search import doubles, evenly, scatter
from lsnn_lightning.io.config_text import read_config

ROOT = Path(__file__).parents[2]
EXAMPLES = Path(examples.__file__).parent
U = evenly(0.013, 0.987, 50)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"intial": 0}, "problem.intial: unknown key. Did you mean 'initial'?"),
        ({"T": 1}, "problem.T: unknown key. Did you mean 't_end'?"),
        ({"boundary_conditions": 1}, "Did you mean 'boundary'?"),
        ({"viscosity": 1}, "Choose from: flux, domain, t_end"),
        ({"initial": {"fiel": "a.csv"}}, "problem.initial.fiel: unknown key. Did you mean 'file'?"),
        ({"flux": None}, "problem.flux: missing"),
        ({"flux": ["u", "u"]}, "problem.flux: expected one flux for each axis (x), got 2"),
        ({"flux": "y * u"}, "problem.flux: unknown name 'y'. This may depend on u, x, t only."),
        ({"domain": [0, 1]}, "problem.domain: expected the ends of each axis"),
        ({"domain": {"x": [1, 0]}}, "problem.domain.x: the lower end, 1, must be less than the upper, 0"),
        ({"domain": {"y": [0, 1]}}, "problem.domain.x: missing"),
        ({"domain": {"x": [1e15, 1e15 + 1]}}, "beyond double precision"),
        ({"t_end": 0}, "problem.t_end: must be positive"),
        ({"t_end": True}, "problem.t_end: expected a number"),
        ({"t_end": 1e200}, "Change the units"),
        ({"initial": "log(x)"}, "problem.initial: not finite at x = 0"),
        ({"initial": "1 / (x - 1/3)"}, "problem.initial: not finite at x = 0.333333"),
        ({"initial": "tan(pi*x)"}, "problem.initial: grows without bound near x = 0.5"),
        ({"boundary": {"y": "periodic"}}, "problem.boundary.y: unknown key"),
        ({"boundary": {"x": ["periodic", 0]}}, "only one end is periodic"),
        ({"boundary": {"x": "periodc"}}, "Did you mean 'periodic'?"),
        (
            {"boundary": {"x": ["inflow", 0]}},
            "problem.boundary.x[0]: there is no kind 'inflow'. Give the value",
        ),
        ({"boundary": "Neumann"}, "write `outflow`"),
        ({"boundary": {"x": {"left": 1}}}, "expected `periodic` or [lower end, upper end]"),
        ({"boundary": {"x": [0, "1 / (1 - t)"]}}, "problem.boundary.x[1]: not finite at x = 1, t = 1"),
        ({"exact": "sqrt(x - t)"}, "problem.exact: not finite"),
    ],
)
def test_bad_input_names_its_key(refusal, keys, message):
    assert message in refusal(**keys)


@pytest.mark.parametrize(
    ("boundary", "kinds"),
    [
        (None, ["outflow"] * 4),
        ("Periodic", ["periodic"] * 4),
        ({"y": "periodic"}, ["outflow", "outflow", "periodic", "periodic"]),
        ({"x": 0, "y": ["OUTFLOW", "x*t"]}, ["given value", "given value", "outflow", "given value"]),
    ],
)
def test_kinds_of_boundary(state, boundary, kinds):
    law = state(flux=["u", "u"], domain={"y": [0, 1], "x": [0, 2]}, boundary=boundary).law(scaled=False)
    assert [side.name for side in law.all_sides()] == kinds
    assert law.upper == (2, 1)


def test_a_boundary_formula_is_taken_on_its_side(state):
    law = state(boundary={"x": ["x - t", "x + t"]}).law(scaled=False)
    assert [float(side.data(doubles([[0.5, 0.25]]))) for side in law.sides[0]] == [-0.25, 1.25]
    assert law.scalar.bounds == (-1, 2)


@pytest.mark.parametrize(
    "pulse", ["exp(-1e14 * (x - 0.3123)**2)", "0.3123 < x < 0.3123001", "max(0, 1 - 1e7 * abs(x - 0.3123))"]
)
def test_a_narrow_pulse_is_seen(state, pulse):
    law = state(initial=pulse).law(scaled=False)
    assert law.scalar.bounds == pytest.approx((0, 1), abs=1e-6)
    assert (law.knots[0] - 0.3123).abs().min() < 1e-15


def test_knots_mark_the_times_at_which_an_inflow_or_a_source_switches(state):
    law = state(boundary={"x": ["0.2 < t < 0.7", "outflow"]}, source="t > 0.9").law(scaled=False)
    assert law.knots[1].tolist() == pytest.approx([0, 0.2, 0.7, 0.9], abs=1e-15)


def test_the_exact_solution_does_not_reach_the_law(state):
    given, plain = (state(exact=exact).law(scaled=True) for exact in ("100 * x * t", None))
    assert (given.scaling, given.scalar.bounds) == (plain.scaling, plain.scalar.bounds)
    assert state(exact="100 * x * t").exact_values(doubles([[0.5, 0.1]])).tolist() == [5]


@pytest.mark.parametrize(
    ("keys", "changed"),
    [
        ({"flux": "u^2/2", "t_end": 2, "boundary": "outflow"}, None),
        ({"flux": "u**2 / 3"}, "problem.flux"),
        ({"domain": {"x": [0, 2]}}, "problem.domain.x"),
        ({"initial": "where(x < 0.6, 1, 0)"}, "problem.initial"),
        ({"boundary": {"x": ["outflow", 0]}}, "problem.boundary.x[1]"),
        ({"source": "-u"}, "problem.source"),
    ],
)
def test_a_changed_key_is_named(state, keys, changed):
    identity = json.loads(json.dumps(state().identity()))
    assert state(**keys).changed_key(identity) == changed


def test_a_changed_callable_is_noticed(state):
    identity = state(initial=lambda x: x**2).identity()
    assert state(initial=lambda x: x * x).changed_key(identity) is None
    assert state(initial=lambda x: x**2.001).changed_key(identity) == "problem.initial"


@pytest.mark.parametrize(
    "flux",
    [
        lambda u: u**1.5,
        lambda rho: rho * np.sqrt(rho),
        lambda u: u * torch.sqrt(u),
        lambda u: u * math.sqrt(u),
    ],
    ids=["operators", "numpy", "torch", "math"],
)
def test_a_callable_flux_acts_as_its_formula(state, flux):
    def view(law):
        u = evenly(-0.5, 1.5, 41).requires_grad_()
        return law.flux(u, 0), law.scalar.speed(u, 0), torch.autograd.grad(law.flux(u, 0).sum(), u)[0]

    torch.testing.assert_close(*(view(state(flux=f).law(scaled=True)) for f in (flux, "u**1.5")))


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda x: 1 if x < 0.5 else 0, U < 0.5),
        (lambda x: x < 0.5, U < 0.5),
        (lambda x: np.where(x < 0.5, 1, 0), U < 0.5),
        (lambda x: torch.where(x < 0.5, 1, 0), U < 0.5),
        (lambda x: 0.25, 0 * U + 0.25),
        (lambda x: np.multiply(x, 2, out=x), 2 * U),
        (np.sin, U.sin()),
        (torch.nn.Tanh(), U.tanh()),
        (CubicSpline([0, 0.5, 1], [0, 0.25, 1]), U**2),
    ],
)
def test_callable_data(state, function, expected):
    law = state(initial=function).law(scaled=False)
    torch.testing.assert_close(law.initial(U[:, None]), expected.double())


def test_parameters_are_matched_by_name_or_else_by_position(state):
    ends = {"x": [lambda t: 2 * t, lambda place, time: place + time]}
    law, z = state(boundary=ends, source=lambda t, u: u - t).law(scaled=False), doubles([[0.5, 0.25]])
    assert [float(side.data(z)) for side in law.sides[0]] == [0.5, 1.25]
    assert float(law.source(doubles([1]), z)) == 0.75


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"initial": lambda x, t: x}, "takes (x, t); it must take (x)"),
        ({"initial": lambda x: x.wrong}, "has no attribute 'wrong'"),
        ({"initial": lambda x: None}, "returned None"),
        ({"initial": lambda x: x / len(x)}, "depends on chance or on the other points"),
        ({"boundary": {"x": [np.sin, 0]}}, "Wrap it, as in `lambda t: f(t)`"),
    ],
)
def test_faulty_callables(refusal, keys, message):
    assert message in refusal(**keys)


def test_every_example_is_listed_and_packaged():
    assert sorted(examples.NAMES) == sorted(path.stem for path in EXAMPLES.glob("*.yaml"))
    assert next(iter(examples.texts())) == "relu_shock"
    assert all(text.startswith("# ") for text in examples.texts().values())
    packaged = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["package-data"]
    assert any(fnmatch("burgers_shock.yaml", pattern) for pattern in packaged["lsnn_lightning.examples"])


def example(name):
    return Problem.from_dict(read_config(EXAMPLES / f"{name}.yaml")["problem"])


@pytest.mark.parametrize("name", examples.NAMES)
def test_an_example_loads_and_can_be_written_back(name):
    problem = example(name)
    one_value = name in ("three_slopes", "settling", "tracer_column", "capillary_flood")
    if len(problem.fields) == 1:
        assert problem.law(scaled=True).scalar.bounds == (0, 0 if one_value else 1)
    assert (
        Problem.from_dict(json.loads(json.dumps(problem.to_dict()))).changed_key(problem.identity()) is None
    )


@pytest.mark.parametrize("name", [name for name, text in examples.texts().items() if "exact:" in text])
def test_an_example_s_exact_solution_is_a_weak_solution(name):
    """∫∫ S φ_t + (f − D∇u)·∇φ + s φ + ∫ S₀ φ(·, 0) = 0, for a φ that vanishes on the sides and at the end."""
    problem = example(name)
    law = problem.law(scaled=True)
    box = [*zip(law.lower, law.upper, strict=True), (0, law.t_end)]
    z, size = torch.stack(scatter(box, 100_000), 1), doubles([upper for _, upper in box])

    def bump(z):
        share = z / size
        return (torch.sin(math.pi * share[:, :-1]) * (1 + share[:, :-1])).prod(1) * (1 - share[:, -1])

    def exact(z):
        return law.scaling.value_to_unit(problem.exact_values(law.scaling.from_unit(z)))

    def flux(axis):
        step = 1e-6 * torch.eye(law.dim + 1, dtype=z.dtype)[axis]
        return law.flux(u, axis, z) - law.diffusion(u, axis, z) * (exact(z + step) - exact(z - step)) / 2e-6

    u = exact(z)
    start = z * doubles([1] * law.dim + [0])
    (slopes,) = torch.autograd.grad(bump(z.requires_grad_()).sum(), z)
    stored, at_first = law.storage(u, z), law.storage(law.initial(start[:, :-1]), start)
    terms = [stored * slopes[:, -1], at_first * bump(start) / law.t_end]
    terms += [law.source(u, z) * bump(z), *(flux(i) * slopes[:, i] for i in range(law.dim))]
    assert sum(terms).mean().abs() < 2e-3 * sum(term.abs().mean() for term in terms)
