"""The defects of mass and entropy under storage, diffusion and flow sides, and a mesh's own balance."""

import pytest
import torch
from pytest import approx
from samples import QUIET

import lsnn_lightning as lsnn
from lsnn_lightning.reporting.entropy import entropy_defect
from lsnn_lightning.reporting.mass import MassBalance, RecordedBalance
from lsnn_lightning.reporting.metrics import scale_of


def line(flux, initial, sides, exact=None, t_end=0.5, **more):
    return lsnn.Problem(flux, {"x": [0, 1]}, t_end, initial, {"x": sides}, exact=exact, **more)


FRONT = "0.5 - 0.5*tanh((x - 0.2 - t/2) / 0.2)"
WATER = {"flux": {"h": "q", "q": "q**2/h + h**2/2"}, "fields": ["h", "q"]}
# Each has its exact solution.
LAWS = {
    "storage": line(
        "u", 0, [1, "outflow"], "x < t + 0.3 - 0.75*max(0.4 - x, 0)", storage="where(x < 0.4, 0.25, 1)*u"
    ),
    "thin": line("1e-9*u", 1, "periodic", 1, storage="1e-9*u"),
    "heat": line(0, "3 + sin(pi*x)", [3, 3], "3 + exp(-0.2*pi**2*t)*sin(pi*x)", diffusion=0.2),
    "front": line("u**2/2", FRONT.replace("t/2", "0"), [FRONT, FRONT], FRONT, diffusion=0.05),
    "flow": line(0, "(1 - x)**2/2", [{"flow": 1}, "wall"], "(1 - x)**2/2 + t/2", diffusion=1, storage="2*u"),
    # The road takes 1/4 of the 1 that is offered at first, and goes on doing so while the queue lasts.
    "queue": line("u*(1 - u)", 0, [{"flow": "t < 0.2"}, "outflow"], "max(1 - x/max(t, 1e-12), 0)/2"),
    "wall": line(initial={"h": 2, "q": 0}, sides=["wall", {"h": 2}], exact={"h": 2, "q": 0}, **WATER),
}


def imbalance(problem, field):
    law = problem.law(scaled=False)
    balance = MassBalance(law, law.upper, scale_of(problem))
    return max(balance.advance(field, t) for t in (0.25, 0.5))


@pytest.mark.parametrize("name", LAWS)
def test_an_exact_solution_has_no_defect_and_a_wrong_one_has(name):
    exact = LAWS[name].exact_values
    assert imbalance(LAWS[name], exact) < 1e-4
    assert imbalance(LAWS[name], lambda z: (exact(z).t() * (1 + z[:, 1])).t()) > 0.1
    assert name == "wall" or entropy_defect(LAWS[name].law(scaled=False), exact) < 1e-2


def test_a_layer_that_is_too_thin_for_its_diffusion_makes_entropy():
    def thin(z):
        return 0.5 - 0.5 * torch.tanh((z[:, 0] - 0.2 - z[:, 1] / 2) / 0.02)

    assert entropy_defect(LAWS["front"].law(scaled=False), thin) > 0.1


def recorded(problem, solution):
    law = problem.law(scaled=False)
    balance = RecordedBalance(solution, law, law.upper, scale_of(problem))
    return max(balance.advance(None, block.t_end) for block in solution.blocks)


PLANE = lsnn.Problem(["u", "0*u"], {"x": [0, 4], "y": [0, 2]}, 0.5, 3, {"x": [5, "outflow"]}, source="-u*y")
MARCHED = {name: LAWS[name] for name in ("storage", "flow", "queue")} | {
    "bore": line(initial={"h": 2, "q": 1}, sides="wall", t_end=0.2, **WATER),
    "plane": PLANE,
}


@pytest.mark.parametrize("name", MARCHED)
def test_a_mesh_conserves_to_rounding_and_a_leak_shows(name):
    problem = MARCHED[name]
    solution = lsnn.solve(problem, solver={"method": "mesh", "tolerance": 0.2}, trainer=QUIET)
    assert recorded(problem, solution) < (1e-7 if problem.dim > 1 else 1e-9)
    solution.blocks[-1].network.u[-1] *= 1.01
    assert 1e-3 < recorded(problem, solution) < 2e-2


def test_what_has_passed_a_mesh_is_the_whole_flux():
    solution = lsnn.solve(LAWS["flow"], solver={"method": "mesh"}, trainer=QUIET)
    assert solution.passed([0, 0.25, 1], 0.5) == approx([0.5, 0.375, 0], abs=1e-4)
    assert solution.integral(0, 1, 0.5) == approx(1 / 6 + 0.25, rel=1e-8)
