"""The mesh reference: its accuracy against exact solutions, and the work that it takes."""

import math

import pytest
import torch
import yaml

from lsnn_lightning.examples import texts
from lsnn_lightning.problem.problem import Problem
from lsnn_lightning.reference.choice import exact_reference
from lsnn_lightning.reference.mesh import mesh_reference
from lsnn_lightning.solvers.mesh.terms import Terms

BURGERS = "u**2 / 2"


def box(flux, t_end, initial, ends, side=(0, 1), **more):
    axes = "xyz"[: len(flux)]
    domain, boundary = {a: list(side) for a in axes}, dict.fromkeys(axes, ends)
    return Problem(flux=flux, domain=domain, t_end=t_end, initial=initial, boundary=boundary, **more)


def example(name):
    return Problem.from_dict(yaml.safe_load(texts()[name])["problem"])


def points(problem):
    unit = torch.quasirandom.SobolEngine(problem.dim, scramble=True, seed=0).draw(4096, dtype=torch.float64)
    return problem.lower[0] + (problem.upper[0] - problem.lower[0]) * unit


def errors(problem, meshes):
    """Mean absolute errors, at a time between two steps."""
    x, t, want = points(problem), 0.97 * problem.t_end, exact_reference(problem)
    found = (mesh_reference(problem.law(scaled=True), math.inf, cells=n) for n in meshes)
    return [float((each(x, t) - want(x, t)).abs().mean()) for each in found]


@pytest.mark.parametrize(
    ("flux", "left", "right"),
    [
        (BURGERS, -1, 1),
        ("u**3 / 3", 1, -1),
        ("u**2 / (u**2 + 0.5*(1 - u)**2)", 1, 0),
        ("(u**2 - 1)*(u**2 - 4)/12", 2, -2),
        ("where(u < 0.5, u*(1 - u)/4, u**2/2 - u/2 + 3/16)", 1, 0),
        ("where(u < 0.5, u*(1 - u)/4, u**2/2 - u/2 + 3/16)", 0, 1),
        ("sin(u)", "3.5*pi", "pi/4"),
    ],
)
def test_jumps_converge_to_the_entropy_solution(flux, left, right):
    problem = box([flux], 0.4, f"where(x <= 0, {left}, {right})", ["outflow", "outflow"], side=(-1, 1))
    coarse, fine = errors(problem, (100, 800))
    jump = float(exact_reference(problem)(points(problem), 0.0).diff().abs().max())
    assert fine < coarse / 4.5
    assert fine < jump / 800  # a jump misplaced by one cell would give this much


WAVE = "sin(2*pi*(x - t))"
FRONT = "where(x + 2*y < 0.8 + 1.5*t, 1, 0)"
PULSE = "where(t < 0.3, 1, 0)"
RAY = "(x + y - 0.7) / max(2*t, 1e-12)"
COMPOUND = f"where({RAY} < 0.25, 1, -sqrt(clip({RAY}, 0, 1)))"  # under u³/3: a shock, joined to a fan
WAVE_2D = "sin(2*pi*(x + y - t))"
SMOOTH_3D = "sin(2*pi*(x + y + z - 0.5*t))"


@pytest.mark.parametrize(
    ("problem", "cells", "order", "limit"),
    [
        pytest.param(
            box(
                [BURGERS],
                0.3,
                "2 + sin(2*pi*x)",
                "periodic",
                exact=f"2 + {WAVE}",
                source=f"2*pi*cos(2*pi*(x - t))*(1 + {WAVE})",
            ),
            100,
            1.8,
            2e-4,
            id="source",
        ),
        pytest.param(
            box(["0*u"], 1, "1 + x", "periodic", source="-200*(u - 3)", exact=3), 8, None, 1e-6, id="stiff"
        ),
        pytest.param(
            box(["u"], 0.8, 0, [PULSE, 5], exact="where(t - 0.3 < x < t, 1, 0)"), 100, 0.6, 0.03, id="pulse"
        ),
        pytest.param(box([BURGERS], 3, "where(x < 0.5, 1, 0)", [1, 0]), 20, None, 1e-6, id="shock leaves"),
        pytest.param(
            box(["u"], 0.5, "where(x < 0.2, 1, 0)", ["outflow", "outflow"]), 100, 0.6, 0.015, id="enters"
        ),
        pytest.param(
            box([BURGERS] * 2, 0.5, "where(x + 2*y < 0.8, 1, 0)", [FRONT, "outflow"], exact=FRONT),
            24,
            0.8,
            0.015,
            id="2D",
        ),
        pytest.param(
            box(["u**3 / 3"] * 2, 0.3, "where(x + y < 0.7, 1, -1)", [COMPOUND] * 2, exact=COMPOUND),
            32,
            0.7,
            0.016,
            id="2D, non-convex",
        ),
        pytest.param(
            box(
                [BURGERS] * 2,
                0.2,
                "2 + sin(2*pi*(x + y))",
                "periodic",
                exact=f"2 + {WAVE_2D}",
                source=f"2*pi*cos(2*pi*(x + y - t))*(3 + 2*{WAVE_2D})",
            ),
            24,
            1.8,
            0.003,
            id="2D, source",
        ),
        pytest.param(example("four_quadrants"), 32, 0.8, 0.02, id="2D, waves meet"),
        pytest.param(example("source"), 100, 0.6, 0.0005, id="damped shock"),
        pytest.param(
            box(["u", "-u", "u/2"], 0.2, "sin(2*pi*(x + y + z))", "periodic", exact=SMOOTH_3D),
            16,
            1.8,
            0.02,
            id="3D",
        ),
    ],
)
def test_sources_boundaries_and_dimensions(problem, cells, order, limit):
    coarse, fine = errors(problem, (cells, 2 * cells))
    assert fine < limit
    assert order is None or math.log2(coarse / fine) > order


@pytest.mark.parametrize(("dim", "work"), [(1, 2e6), (1, 6e6), (2, 3e6)])
def test_it_takes_about_the_work_that_it_is_given(monkeypatch, dim, work):
    marches, start = [], Terms.__init__
    monkeypatch.setattr(
        Terms, "__init__", lambda self, *given: (marches.append(self), start(self, *given))[1]
    )
    initial = "sin(2*pi*x)" + " * sin(2*pi*y)" * (dim - 1)
    mesh = mesh_reference(box([BURGERS] * dim, 0.5, initial, "periodic").law(scaled=True), work)
    assert 0.7 * work < sum(each.work for each in marches) < 1.3 * work
    assert mesh.describe()["cells"] == [2 * n for n in mesh.coarser().describe()["cells"]]


def test_there_is_none_if_the_work_is_too_little_or_the_solution_blows_up():
    assert mesh_reference(box([BURGERS], 0.5, "sin(2*pi*x)", "periodic").law(scaled=True), 1e5) is None
    law = box(["u"], 1, 2, "periodic", source="u**2").law(scaled=True)
    assert mesh_reference(law, 5e6) is None
    before = mesh_reference(law, 3e6, until=0.25)
    assert float(before(torch.tensor([[0.3]]).double(), 0.25)) == pytest.approx(4, rel=1e-3)


@pytest.mark.parametrize("flux", ["u", BURGERS])
def test_a_stiff_source_is_followed(flux):
    problem = box([flux], 1, "1 + sin(2*pi*x)", "periodic", source="-1e7*(u - 1)", exact=1)
    assert errors(problem, [32])[0] < 1e-6


def test_a_source_of_unbounded_slope_is_followed_until_the_state_is_dry():
    exact = "max(1 - t/2, 0)**2"
    for t_end in (1, 3):
        (error,) = errors(box(["0*u"], t_end, 1, "periodic", source="-sqrt(u)", exact=exact), [160])
        assert error < 1e-4
