"""`grade` on functions whose errors are known."""

import pytest
import torch
from samples import INFLOW, QUIET, SHOCK

import lsnn_lightning as lsnn
from lsnn_lightning.reference import mesh

PROBLEM = lsnn.Problem(**SHOCK | {"exact": None})


def jump(speed, left=1.0, right=0.0):
    return lambda z: torch.where(z[:, 0] < speed * z[:, 1], left, right)


def test_a_late_shock_has_its_errors_and_loses_mass():
    # It lags by t/10 until t = 0.6, where u is 1 on a length of 1 + t/2, and 0 on 1 − t/2.
    found = lsnn.grade(jump(0.4), PROBLEM)
    expected = (0.03 / 1.15, (0.03 / 1.15) ** 0.5, 0.03, 0.06 / 1.24)
    assert (found.l1, found.l2, found.error, found.mass) == pytest.approx(expected, rel=2e-3)
    assert found.uncertainty < 1e-5 and found.reference == "the exact Riemann solution"


def test_only_entropy_tells_a_jump_that_should_open(state):
    opening = state(domain={"x": [-1, 1]}, t_end=0.5, initial="sign(x)")
    standing, fan = (
        lsnn.grade(model, opening)
        for model in (jump(0, -1.0, 1.0), lambda z: (z[:, 0] / z[:, 1]).clamp(-1, 1))
    )
    # At the level 0 the jump makes f(1) + f(−1) in unit time. The bumps cover 7/8 of t_end; its size is 2.
    assert standing.entropy == pytest.approx(0.5 * 7 / 8 / 2, rel=0.02) and standing.mass < 1e-6
    assert max(fan.entropy, lsnn.grade(jump(0.5), PROBLEM).entropy) < 3e-3


@pytest.mark.parametrize(
    "keys",
    [
        {"source": "-u"},
        {"flux": "(2 + sin(3*x)) * u"},
        {"flux": "where(x < 0.5, 2*u*(1 - u), 0.55*u*(1 - u/4))", "initial": 0.45, "boundary": None},
    ],
)
def test_a_solution_is_graded_against_a_tighter_one(keys):
    problem = lsnn.Problem(**INFLOW | keys)
    found = lsnn.grade(lsnn.solve(problem, tolerance=1e-3, trainer=QUIET), problem)
    assert found.error < 1e-3 and found.uncertainty < 1e-4 and found.mass < 1e-3 and found.entropy < 1e-2
    assert found.reference.startswith("the moving knots")


def test_a_mesh_s_uncertainty_covers_its_error(monkeypatch):
    monkeypatch.setitem(mesh.GRADING_WORK, 2, 3e5)
    plane = lsnn.Problem(["u**2 / 2", "u"], {"x": [-1, 1], "y": [0, 1]}, 0.6, "where(x < 0, 1, 0)")
    found = lsnn.grade(lambda z: jump(0.5)(z[:, ::2]), plane)
    assert found.l1 < found.uncertainty < 4 * found.l1 < 0.2


@pytest.mark.parametrize("level", [0, 300])
def test_a_constant_solution_borrows_its_size_from_the_data(state, level):
    found = lsnn.grade(lambda z: 0 * z[:, 0] + level + 0.25, state(initial=level))
    assert (found.l1, found.error) == pytest.approx((0.25 / (level or 1),) * 2)
