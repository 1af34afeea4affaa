"""A user's own tensors on a CUDA GPU: a solution, its points, the numbers of a law, and a model."""

import copy

import numpy as np
import pytest
import torch
from meshed import line
from samples import GROWING, INFLOW, PAPER, QUIET, SAMPLED, SHOCK
from torch import nn
from trained_laws import WATER

import lsnn_lightning as lsnn

pytestmark = [
    pytest.mark.gpu,
    pytest.mark.usefixtures("no_reports", "small_meshes_on_the_device"),
    pytest.mark.filterwarnings("ignore:__array_wrap__"),
]

CPU, GPU = "cpu", "cuda"
RUNS = {
    "knots": ({}, INFLOW | {"source": "-u/4"}),
    "trained knots": ({"method": "trained_knots"}, WATER),
    "mesh": ({"method": "mesh"}, WATER),
    "paper": (PAPER, SHOCK),
    "sampled": (SAMPLED | {"activation": "relu"}, SHOCK),
    "level sets": ({}, GROWING),
    "mesh in 2D": ({"method": "mesh", "tolerance": 0.2}, GROWING),
}
OFFERS = {
    "knots": ["integral", "passed", "bound", "shocks"],
    "trained knots": ["integral", "passed"],
    "mesh": ["integral", "passed"],
    "paper": ["integral"],
    "sampled": ["integral"],
}
QUANTITIES = {
    "values": lambda solution, x, t: solution(*[x] * len(solution.axes), t),
    "integral": lambda solution, x, t: solution.integral(x - 0.5, x, t),
    "passed": lambda solution, x, t: solution.passed(x, t),
    "bound": lambda solution, x, t: solution.bound(t),
    "shocks": lambda solution, x, t: solution.shocks(t[-1]).place,
}


def with_slopes(quantity, solution, device):
    x, t = (
        torch.linspace(0.03, end, 7, dtype=torch.float64, device=device).requires_grad_()
        for end in (0.93, 0.27)
    )
    found = QUANTITIES[quantity](solution, x, t)
    slopes = torch.autograd.grad(found.sum(), (x, t), materialize_grads=True) if quantity != "bound" else ()
    assert {each.device.type for each in (found, *slopes)} == {device}
    return [each.detach().cpu() for each in (found, *slopes)]


@pytest.mark.parametrize("name", RUNS)
def test_a_solution_and_its_points_may_each_be_on_the_gpu(name, tmp_path):
    solver, problem = RUNS[name]
    whole = lsnn.solve(lsnn.Problem(**problem), solver=solver, trainer=QUIET)
    there, field = copy.deepcopy(whole).to(GPU), whole.fields[0]
    there.save(tmp_path / "saved.pt")
    for quantity in ["values", *OFFERS.get(name, [])]:
        expected = with_slopes(quantity, whole[field], CPU)
        for solution, device in (
            (there, GPU),
            (there, CPU),
            (whole, GPU),
            (lsnn.load(tmp_path / "saved.pt"), CPU),
        ):
            found = with_slopes(quantity, solution[field], device)
            torch.testing.assert_close(found, expected, rtol=1e-4, atol=1e-5)
    x = np.linspace(0.1, 0.9, 5)
    assert np.allclose(*(QUANTITIES["values"](each, x, 0.2) for each in (there, whole)), atol=1e-5)


class Flux(nn.Module):
    def __init__(self):
        super().__init__()
        self.k = nn.Parameter(torch.tensor(1.0, dtype=torch.float64))

    def forward(self, u):
        return self.k * u


HOLDERS = {
    "parameter": lambda flux: {"flux": "k*u", "parameters": {"k": flux.k}},
    "closure": lambda flux: {"flux": lambda u, k=flux.k: k * u},
    "module": lambda flux: {"flux": flux},
    "table": lambda flux: {
        "flux": (torch.tensor([0.0, 2.0]).to(flux.k), torch.stack([0 * flux.k, 2 * flux.k]))
    },
}


@pytest.mark.parametrize("holder", HOLDERS)
@pytest.mark.parametrize("method", ["knots", "trained_knots", "mesh"])
@pytest.mark.parametrize("accelerator", [CPU, GPU])
def test_a_law_s_tensors_on_the_gpu_get_their_gradients_there(holder, method, accelerator):
    flux = Flux().to(GPU)
    problem = lsnn.Problem(**line(None, [0, 1], 0.2, "1 + sin(2*pi*x)/2", "periodic") | HOLDERS[holder](flux))
    solution = lsnn.solve(problem, solver={"method": method}, trainer=QUIET | {"accelerator": accelerator})
    x = torch.tensor(0.2, dtype=torch.float64, device=GPU)
    solution(x, 0.2).backward()
    assert flux.k.grad.device.type == GPU and float(flux.k.grad) == pytest.approx(-0.2 * np.pi, rel=0.02)


def test_a_network_that_is_a_flux_gets_the_gradients_of_the_cpu():
    def gradients(device):
        torch.manual_seed(0)
        network = nn.Sequential(nn.Linear(1, 8), nn.Tanh(), nn.Linear(8, 1)).double().to(device)
        keys = line(lambda u: u + network(u[..., None])[..., 0] / 4, [0, 1], 0.3, "sin(2*pi*x)", "periodic")
        solution = lsnn.solve(lsnn.Problem(**keys), trainer=QUIET)
        solution.integral(0.1, torch.tensor(0.4, device=device), 0.3).backward()
        return [each.grad.cpu() for each in network.parameters()]

    torch.testing.assert_close(gradients(GPU), gradients(CPU), rtol=1e-3, atol=1e-5)


@pytest.mark.parametrize(
    ("keys", "fields"), [(SHOCK | {"flux": "k*u**2/2"}, 1), (WATER | {"source": {"q": "-k*q"}}, 2)]
)
def test_the_loss_and_the_grade_of_a_model_are_those_of_the_cpu(keys, fields):
    def figures(device):
        torch.manual_seed(0)
        model = (
            nn.Sequential(nn.Linear(2, 8), nn.Tanh(), nn.Linear(8, fields), nn.Softplus()).double().to(device)
        )
        k = torch.tensor(1.0, dtype=torch.float64, device=device, requires_grad=True)
        problem = lsnn.Problem(**keys, parameters={"k": k})
        loss = lsnn.ResidualLoss(problem).to(device)(model)
        slopes, grade = torch.autograd.grad(loss, [k, *model.parameters()]), lsnn.grade(model, problem)
        assert loss.device.type == device
        return [loss.item(), grade.l1, grade.l2, *torch.cat([each.flatten() for each in slopes]).tolist()]

    assert figures(GPU) == pytest.approx(figures(CPU), rel=1e-6)


def test_a_plain_loop_learns_a_shock():
    torch.manual_seed(0)
    model, problem = (
        nn.Sequential(nn.Linear(2, 16), nn.Tanh(), nn.Linear(16, 1)).to(GPU),
        lsnn.Problem(**SHOCK),
    )
    loss, adam = lsnn.ResidualLoss(problem, cells=100, width=0.02), torch.optim.Adam(model.parameters(), 0.05)
    for _ in range(1000):
        adam.zero_grad()
        loss(model).backward()
        adam.step()
    assert lsnn.grade(model, problem).l1 < 0.1
