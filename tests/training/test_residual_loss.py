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
@pytest.mark.slow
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


class Bump(nn.Module):
    def __init__(self, k):
        super().__init__()
        self.k = nn.Parameter(k)

    def forward(self, u):
        return (self.k * u).tanh()


WATER = {"fields": ["h", "q"], "initial": {"h": 2, "q": 0}, "flux": {"h": "q", "q": "q**2/h + h**2"}}
LAWS = {
    "flux": lambda k: {"flux": "k*u**2/2", "boundary": {"x": [3, "wall"]}, "diffusion": 0.01},
    "root": lambda k: {"flux": "u**(1 + k) * (1 + x)", "boundary": {"x": [3, 1]}},
    "closure": lambda k: {"flux": lambda u: k.exp() * u.square(), "boundary": "periodic"},
    "untraced": lambda k: {"flux": lambda u: torch.stack([k * u.sin(), u]).sum(0)},
    "module": lambda k: {"flux": Bump(k)},
    "table": lambda k: {"flux": [[0, 0], [2, k], [4, 3]]},
    "source": lambda k: {"source": "-k*u*t"},
    "diffusion": lambda k: {"diffusion": "k*u/10", "boundary": {"x": [{"flow": "k"}, "2*k"]}},
    "storage": lambda k: {"storage": "u + k*u**2"},
    "data": lambda k: {"initial": "1 + k*x", "boundary": {"x": ["4*k + t", "outflow"]}},
    "queue": lambda k: {"flux": "k*u*(4 - u)", "boundary": {"x": [{"flow": 9}, "outflow"]}},
    "system": lambda k: WATER | {"flux": {"h": "q", "q": "q**2/h + k*h**2"}, "source": {"q": "-k*q"}},
    "system's data": lambda k: (
        WATER | {"initial": {"h": "1 + k", "q": "unknown"}, "boundary": {"x": [{"q": "k*h"}, "wall"]}}
    ),
    "plane": lambda k: {"flux": ["u", "k*u"], "domain": {"x": [0, 2], "y": [0, 9]}, "initial": "unknown"},
}


@pytest.mark.parametrize("name", LAWS)
def test_gradients_by_the_law_are_those_of_differences(name):
    k = torch.tensor(0.7, dtype=torch.float64, requires_grad=True)
    keys = {"flux": "u**2/2", "domain": {"x": [0, 2]}, "t_end": 3, "initial": "1 + x"} | LAWS[name](k)
    k = getattr(keys["flux"], "k", k)
    problem = lsnn.Problem(**keys, parameters={"k": k})
    torch.manual_seed(0)
    model = nn.Sequential(
        nn.Linear(problem.dim + 1, 8), nn.Tanh(), nn.Linear(8, len(problem.fields))
    ).double()
    model[-1].bias.data += 2
    loss = lsnn.ResidualLoss(problem, cells=100)

    def after(step):
        k.data += step
        return loss(model)

    after(0)
    (gradient,) = torch.autograd.grad(after(0.05), k)  # away from the value for which the cells were drawn
    assert float(gradient) == pytest.approx((after(1e-5) - after(-2e-5)).item() / 2e-5, rel=1e-4)
    assert abs(gradient) > 1e-4


def test_following_the_tensors_leaves_the_loss_as_it_is():
    def problem(k):
        return lsnn.Problem(**SHOCK | {"flux": "k*u**2/2"}, parameters={"k": k})

    torch.manual_seed(0)
    followed = lsnn.ResidualLoss(problem(torch.tensor(1.5, requires_grad=True)))(front(0.4))
    assert followed.item() == loss_of(front(0.4), problem(1.5))


def test_a_line_search_finds_the_speed_of_a_given_wave():
    k = torch.tensor(-0.5, requires_grad=True)
    problem = lsnn.Problem("k*u", {"x": [0, 1]}, 1, "unknown", "unknown", parameters={"k": k})
    loss = lsnn.ResidualLoss(problem, 100, redraw_every=50)
    search = torch.optim.LBFGS([k], max_iter=5, line_search_fn="strong_wolfe")

    def wave(z):
        return (2 * (z[:, 0] - z[:, 1])).sin()

    def closure():
        search.zero_grad()
        (value := loss(wave)).backward()
        return value

    search.step(closure)
    assert k.item() == pytest.approx(1, abs=0.005)


def test_the_place_of_a_jump_has_no_gradient_and_says_so():
    height, place = (torch.tensor(value, requires_grad=True) for value in (1.0, 0.1))
    problem = lsnn.Problem(**SHOCK | {"initial": "where(x < a, b, 0)"}, parameters={"a": place, "b": height})
    loss = lsnn.ResidualLoss(problem)(front(0.5, 0.8))
    assert torch.autograd.grad(loss, height, retain_graph=True)[0] > 0
    with pytest.raises(lsnn.GradientError, match="the place or time of a jump"):
        loss.backward()
