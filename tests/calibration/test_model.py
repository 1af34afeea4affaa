"""What an instrument reads of a solution, and the gradient of the misfit."""

import numpy as np
import pytest
import torch

from lsnn_lightning.calibration.misfit import Misfit, SearchStage
from lsnn_lightning.calibration.model import Model

# A shock from 2 down to 0, which passes x = 0.5 at t = 0.4.
SHOCK = {
    "parameters": {"k": 1.0},
    "flux": "k*u**2/2",
    "domain": {"x": [0, 1]},
    "t_end": 0.8,
    "initial": "where(x < 0.1, 2, 0)",
}
TIMES = np.array([0.27, 0.47, 0.67])


@pytest.mark.parametrize(
    ("entry", "cell", "expected"),
    [
        ({}, 0, [0, 2, 2]),
        ({"measures": "passed"}, 0, [0, 0.14, 0.54]),
        ({"window": 0.2}, 0, [0, 0.7, 2]),
        ({"window": 0.2, "measures": "flux"}, 0, [0, 0.7, 2]),
        ({"window": 0.2, "measures": "k + u**3"}, 0, [1, 3.8, 9]),
        ({}, 1, [0, 1.7, 2]),
        ({"measures": "3*passed + k"}, 0, [1, 1.42, 2.62]),
        ({"measures": "passed", "window": 0.2}, 0, [0, 0.0245, 0.34]),
        ({"measures": "60*flux", "window": 0.2}, 0, [0, 42, 120]),
        ({"measures": "flux*u", "window": 0.2}, 0, [0, 1.4, 4]),
        ({"measures": "(flux + u)/u"}, 0, [1, 2, 2]),  # 0/0 before the shock comes
        ({"measures": "u - mean(u)"}, 0, [-0.74, 0.86, 0.46]),
    ],
)
def test_readings_across_a_shock_are_exact(study, entry, cell, expected):
    found = study({"rows": (TIMES, 0 * TIMES), "x": 0.5, **entry}, {"k": [0.5, 2]}, SHOCK)
    values, _ = Model.solved(found.problem, {}, 1e-4).read(found.data[0], cell)
    assert values.tolist() == pytest.approx(expected, abs=1e-7)


FRONT = 0.1 + TIMES
SLUG = SHOCK | {"flux": "u", "initial": "where(0.101 < x < 0.103, 2, 0)"}


@pytest.mark.parametrize(
    ("problem", "entry", "expected", "slopes"),
    [
        (SHOCK, {"measures": "mean(1/(1 + u))"}, 1 - 2 / 3 * FRONT, -2 / 3 * TIMES),
        (SHOCK, {"measures": "mean(flux)"}, 2 * FRONT, 2 * FRONT + 2 * TIMES),
        (SHOCK, {"measures": "mean(x*u)/mean(u)"}, FRONT / 2, TIMES / 2),
        (SHOCK, {"measures": "mean((u - mean(u))**2)"}, 4 * FRONT * (1 - FRONT), 4 * (1 - 2 * FRONT) * TIMES),
        (SHOCK, {"measures": "mean(u**2)", "window": 0.2}, 4 * (FRONT - 0.1), 4 * (TIMES - 0.1)),
        (SHOCK, {"measures": "mean(u*where(x < 0.2, 3, 1))"}, 0.8 + 2 * FRONT, 2 * TIMES),
        (SLUG, {"measures": "125*mean(k*u**2)"}, [1] * 3, [1] * 3),  # between the first samples
    ],
)
def test_a_mean_over_the_domain_and_its_gradient_follow_the_shock(study, problem, entry, expected, slopes):
    found = study({"rows": (TIMES, 0 * TIMES), **entry}, {"k": [0.5, 2]}, problem)
    k = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    values, _ = Model.solved(found.problem, {"k": k}, 1e-4, differentiable=True).read(found.data[0])
    assert values.tolist() == pytest.approx(expected, rel=2e-4)
    found = [float(torch.autograd.grad(each, k, retain_graph=True)[0]) for each in values]
    assert found == pytest.approx(slopes, rel=1e-3)


@pytest.mark.parametrize("entry", [{"window": 0.2}, {"window": 0.2, "measures": "k*u**2"}, {}])
def test_the_gradient_of_the_loss_feels_the_shock_move(study, entry):
    found = study({"rows": (TIMES, [0, 1, 2]), "x": 0.5, **entry}, {"k": [0.5, 2]}, SHOCK)
    misfit, position = Misfit(found, found.data), found.unknowns.guess.clone().requires_grad_()

    def loss(position):
        return misfit.residuals(position, SearchStage(1e-4, 0, cell=1.0), [1.0])[0].square().sum()

    (gradient,) = torch.autograd.grad(loss(position), position)
    expected = (loss(position.detach() + 1e-4) - loss(position.detach() - 1e-4)) / 2e-4
    assert abs(expected) > 1 and float(gradient) == pytest.approx(float(expected), rel=1e-3)


def test_a_module_as_the_flux_gives_means_with_gradients(study):
    class Flux(torch.nn.Module):
        def forward(self, u):
            return u**2 / 2

    problem = SHOCK | {"flux": Flux(), "initial": "where(x < k/10, 2, 0)"}
    found = study({"rows": (TIMES, 0 * TIMES), "x": 0.5, "window": 0.2}, {"k": [0.5, 2]}, problem)
    k = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    values, _ = Model.solved(found.problem, {"k": k}, 1e-4, differentiable=True).read(found.data[0])
    assert values.tolist() == pytest.approx([0, 0.7, 2], abs=1e-7)
    assert float(torch.autograd.grad(values[1], k)[0]) == pytest.approx(1, rel=1e-3)
