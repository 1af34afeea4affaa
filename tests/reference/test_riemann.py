import pytest
import torch

from lsnn_lightning.problem.problem import Problem
from lsnn_lightning.reference.choice import exact_reference

BURGERS = "u**2 / 2"
STEP = "where(x <= 0, 1, 0)"
X = torch.linspace(-0.9993, 0.9991, 1500, dtype=torch.float64)


def line(flux, initial, ends, t_end=0.5, **more):
    return Problem(
        flux=flux, domain={"x": [-1, 1]}, t_end=t_end, initial=initial, boundary={"x": ends}, **more
    )


def cubic(ray):
    """From 1 to −1 under u³/3: a shock to −1/2 at speed 1/4, joined to a fan."""
    return torch.where(ray < 0.25, 1, -ray.clamp(0, 1).sqrt())


@pytest.mark.parametrize(
    ("problem", "exact"),
    [
        (line(BURGERS, STEP, [1, 0]), lambda x, t: 1.0 * (x < t / 2)),
        (line(BURGERS, "sign(x)", ["outflow", "outflow"]), lambda x, t: (x / t).clamp(-1, 1)),
        (line("u**3 / 3", "where(x <= 0.1, 1, -1)", [1, -1]), lambda x, t: cubic((x - 0.1) / t)),
        (line(BURGERS, 0, [1, "outflow"]), lambda x, t: 1.0 * (x + 1 < t / 2)),
        (line(BURGERS, 0, ["outflow", -1]), lambda x, t: -1.0 * (x - 1 > -t / 2)),
        (line(BURGERS, STEP, [1, 0], t_end=3), lambda x, t: 1.0 * (x < t / 2)),
        (line(BURGERS, 1, [-1, 0]), lambda x, t: ((x + 1) / t).clamp(max=1)),
        (line(BURGERS, 7, "periodic"), lambda x, t: 7 + 0 * x),
        (
            line("30*u*(1 - u/0.15)", "where(x < 0.5, 0.03, 0.135)", [0.03, 0.135], t_end=0.2),
            lambda x, t: torch.where(x < 0.5 - 3 * t, 0.03, 0.135),
        ),
    ],
)
def test_one_jump_is_solved_exactly(problem, exact):
    reference = exact_reference(problem)
    assert reference.describe()["kind"] == "riemann"
    for t in (0.3 * problem.t_end, problem.t_end):
        assert (reference(X[:, None], t) - exact(X, t)).abs().max() < 1e-5


@pytest.mark.parametrize(
    "problem",
    [
        line(BURGERS, STEP, "periodic"),
        line(BURGERS, STEP, [2, 0]),
        line(BURGERS, STEP, [1, -1]),
        line(BURGERS, STEP, ["where(t < 0.4, 1, 0)", 0]),
        line(BURGERS, STEP, [1, 0], source="-u"),
        line(BURGERS, "where(abs(x) < 0.001, 1, 0)", [0, 0]),
        line(BURGERS, "clip(-100*x, 0, 1)", [1, 0]),
        line(BURGERS, 0, [1, -1]),
    ],
)
def test_anything_more_has_no_exact_reference(problem):
    assert exact_reference(problem) is None


@pytest.mark.parametrize(("initial", "least", "most"), [(STEP, 0, 0), ("sign(x)", 1e-6, 1e-5)])
def test_its_coarser_self_differs_only_in_a_fan(initial, least, most):
    reference = exact_reference(line(BURGERS, initial, ["outflow", "outflow"]))
    gap = (reference(X[:, None], 0.5) - reference.coarser()(X[:, None], 0.5)).abs().mean()
    assert least <= gap <= most


def test_a_given_exact_solution_comes_first():
    reference = exact_reference(line(BURGERS, STEP, [1, 0], exact="x + 10*t"))
    assert reference.describe()["kind"] == "exact"
    assert torch.allclose(reference(X[:, None], 0.25), X + 2.5)
