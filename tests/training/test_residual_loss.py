"""`ResidualLoss` on functions made by hand, and in a plain loop."""

import re
from pathlib import Path

import pytest
import torch
from samples import SHOCK
from torch import nn

import lsnn_lightning as lsnn

PROBLEM = lsnn.Problem(**SHOCK)


def front(speed, left=1.0, right=0.0):
    return lambda z: right + (left - right) * ((speed * z[:, 1] - z[:, 0]) / 0.01).sigmoid()


def loss_of(model, problem=PROBLEM, **keys):
    torch.manual_seed(0)
    return float(lsnn.ResidualLoss(problem, **keys)(model))


def test_it_prefers_the_right_speed_and_a_fan_to_a_standing_jump(state):
    assert 3 * loss_of(front(0.5)) < min(loss_of(front(0.3)), loss_of(front(0.7)))
    opening = state(domain={"x": [-1, 1]}, t_end=0.5, initial="sign(x)")
    assert 2 * loss_of(lambda z: (z[:, 0] / (z[:, 1] + 0.01)).clamp(-1, 1), opening) < loss_of(
        front(0, -1, 1), opening
    )


def test_a_solution_of_the_viscous_law_leaves_almost_nothing_in_any_units(state):
    def wave(length, height):
        problem = state(
            flux=f"{length} * u",
            domain={"x": [0, length]},
            initial=f"{height} * sin(2*pi*x/{length})",
            boundary="periodic",
            source="-u",
        )
        return loss_of(
            lambda z: height * (-z[:, 1]).exp() * (2 * torch.pi * (z[:, 0] / length - z[:, 1])).sin(),
            problem,
            width=0.002,
        )

    assert wave(1, 1) < 1e-4 and wave(512, 0.125) == pytest.approx(wave(1, 1), rel=0.01)


def test_cells_are_kept_for_a_few_calls_and_the_terms_add_up():
    loss, model = lsnn.ResidualLoss(PROBLEM, redraw_every=2), front(0.4)
    first, second, third = (float(loss(model)) for _ in range(3))
    assert first == second != third == pytest.approx(float(sum(loss.terms.values())))
    assert list(loss.terms) == ["interior", "interface", "boundary", "mass"]


@pytest.mark.trained
def test_a_plain_loop_learns_a_shock():
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(2, 16), nn.Tanh(), nn.Linear(16, 1))
    loss, adam = lsnn.ResidualLoss(PROBLEM, cells=100, width=0.02), torch.optim.Adam(model.parameters(), 0.05)
    for _ in range(1000):
        adam.zero_grad()
        loss(model).backward()
        adam.step()
    assert lsnn.grade(model, PROBLEM).l1 < 0.1


@pytest.mark.slow
@pytest.mark.trained
def test_the_loop_of_the_manual():
    page, names = (Path(__file__).parents[2] / "docs/training.md").read_text("utf-8"), {}
    exec(re.search(r"## A loop of your own.*?```python\n(.*?)```", page, re.DOTALL)[1], names)
    assert names["grade"].l1 < 0.03


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: lsnn.ResidualLoss(SHOCK), "problem: expected a Problem"),
        (lambda: lsnn.ResidualLoss(PROBLEM, width=0), "width: must be above 0"),
        (lambda: lsnn.ResidualLoss(PROBLEM)(nn.Linear(2, 3)), "model: must give one value for each"),
        (lambda: lsnn.grade(3, PROBLEM), "model: expected a module"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(lsnn.InputError, match=message):
        call()
