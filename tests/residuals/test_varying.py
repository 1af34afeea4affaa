"""The published method under varying fluxes and walls: its residual on known functions, and training."""

import math

import numpy as np
import pytest
import torch

import lsnn_lightning as lsnn
from lsnn_lightning.mesh.cells import Cells
from lsnn_lightning.mesh.grid import Grid
from lsnn_lightning.network.relu import ReLUNetwork
from lsnn_lightning.residuals.centroids.functional import CentroidFunctional
from lsnn_lightning.residuals.centroids.schemes import SCHEMES

pytestmark = pytest.mark.usefixtures("no_reports")
every_scheme = pytest.mark.parametrize("scheme", SCHEMES)
ROUGH = ["where(x < 0.43, 2, 1 + t)*u*(1 - u)", "(x - y)*u**2", "sin(3*u + z)"]


def cube(flux, ends, initial=0.5, t_end=1, **more):
    axes = "xyz"[: len(flux)]
    return lsnn.Problem(flux, {a: [0, 1] for a in axes}, t_end, initial, dict.fromkeys(axes, ends), **more)


def functional(problem, scheme, shape, dtype=torch.float64, **options):
    cells = Cells((Grid.uniform((0,) * len(shape), (*problem.upper, 0.1 * shape[-1]), shape),), 0, 1)
    return CentroidFunctional(cells, problem.law(scaled=False), SCHEMES[scheme], 20, dtype=dtype, **options)


def residuals(problem, scheme, v, shape):
    rows = next(functional(problem, scheme, shape, chunk_cells=10**6).rows(v))
    return rows.values / math.sqrt(0.1 / math.prod(shape[:-1]))


@pytest.mark.parametrize(("scheme", "order"), [("roe", 1), ("godunov", 1), ("eno", 2)])
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_order_in_space(scheme, order, dim):
    # The source is v_t + div f(v, z), with the flux's own change in place.
    factors = ["-(1 + x + t)", "(2 + x*y)", "-exp(z)"][:dim]
    own = ["-1", "x", "-exp(z)"][:dim]
    terms = (
        f"{k}*u*(u - t)*{i + 1}/4 + {dk}*u**2/2" for i, (k, dk) in enumerate(zip(factors, own, strict=True))
    )
    problem = cube([f"{k}*u**2/2" for k in factors], [1, 1], 1, source="1 + " + " + ".join(terms))

    def v(z):
        return (z[:, :-1] @ torch.arange(1.0, dim + 1).double() / 4).exp() + z[:, -1]

    coarse, fine = (residuals(problem, scheme, v, (n,) * dim + (2,)).abs().mean() for n in (12, 24))
    assert math.log2(coarse / fine) == pytest.approx(order, abs=0.1)


@every_scheme
@pytest.mark.parametrize("ends", ["wall", "periodic"])
@pytest.mark.parametrize("flux", [ROUGH[:1], ROUGH[:2], ROUGH, ["u*(1 - u)"] * 2])
def test_fluxes_cancel_in_a_closed_box(scheme, ends, flux):
    shape = (9, 7, 4)[: len(flux)]
    r = residuals(cube(flux, ends), scheme, lambda z: (37 * z[:, :-1].square().sum(1)).sin(), (*shape, 2))
    assert r.abs().max() > 1
    assert r.sum() == pytest.approx(0, abs=1e-10)


@every_scheme
def test_of_the_states_with_one_flux_only_that_of_demand_and_supply_stands_at_a_jump(scheme):
    problem = cube(["where(x < 0.503, 2, 1)*u*(1 - u)"], "outflow")

    def imbalance(left, right):
        return residuals(
            problem, scheme, lambda z: right + (left - right) * (z[:, 0] < 0.5).double(), (20, 1)
        )

    assert imbalance((1 + 0.5**0.5) / 2, 0.5).abs().max() < 1e-9
    assert imbalance((1 + 0.68**0.5) / 2, 0.2).abs().max() > 1  # a queue, though the road has room


@every_scheme
@pytest.mark.parametrize(
    ("flux", "ends"),
    [
        *((flux, [0.3, "wall"]) for flux in (ROUGH[:1], ROUGH[:2], ["u*(1 - u)"])),
        # Waves leave at these flow sides, so the supply moves with the weights.
        (["-(u + 2)**2"], [{"flow": 9}, "outflow"]),
        (["(1 + x)*(u + 2)**2"], ["outflow", {"flow": 9}]),
    ],
)
def test_the_gradient_is_that_of_the_loss_however_the_cells_are_shared(scheme, flux, ends):
    problem, shape = cube(flux, ends), (9, 5, 4)[-1 - len(flux) :]
    torch.manual_seed(1)
    network = ReLUNetwork(len(shape), [8, 8]).double()
    whole = functional(problem, scheme, shape)
    loss, gradient = functional(problem, scheme, shape, chunk_cells=5).gradient(network)
    total = sum(rows.values.square().sum() for rows in whole.rows(network))
    assert float(loss) == pytest.approx(float(total.detach()))
    weights, direction = torch.nn.utils.parameters_to_vector(network.parameters()), torch.randn_like(gradient)
    by_autograd = torch.autograd.grad(total, list(network.parameters()))
    assert torch.allclose(gradient, torch.cat([part.flatten() for part in by_autograd]))
    losses = []
    for step in (1e-7, -1e-7):
        torch.nn.utils.vector_to_parameters(weights + step * direction, network.parameters())
        losses.append(float(whole.gradient(network)[0]))
    assert (losses[0] - losses[1]) / 2e-7 == pytest.approx(float(gradient @ direction), rel=1e-4)


@pytest.mark.parametrize(
    ("flux", "ends", "initial", "exact", "settings", "limit"),
    [
        (
            "x*u",
            [1, "outflow"],
            "1 + x",
            lambda x, t: np.exp(-t) * (1 + x * np.exp(-t)),
            {"steps": 400},
            0.03,
        ),
        (
            "u*(1 - u)",
            "wall",
            0.5,
            lambda x, t: 0.5 + 0.5 * (x > 1 - t / 2) - 0.5 * (x < t / 2),
            {"h": 0.1, "steps": 800},
            0.13,
        ),
    ],
)
@pytest.mark.trained
def test_training_nears_the_solution(flux, ends, initial, exact, settings, limit):
    solver = {"method": "paper", "h": 0.04, "blocks": 1, "rate": 0.02, "tolerance": None, **settings}
    solution = lsnn.solve(
        cube([flux], ends, initial, 0.5), solver=solver, trainer={"enable_progress_bar": False}
    )
    x = np.linspace(0, 1, 201)
    assert np.abs(exact(x, 0) - exact(x, 0.5)).mean() > 0.24
    assert np.abs(solution(x, 0.5) - exact(x, 0.5)).mean() < limit


@pytest.mark.parametrize("way", [1, -1])
@pytest.mark.trained
def test_a_flow_beyond_the_capacity_waits_and_enters_in_a_later_block(way):
    """0.12 is offered by t = 0.3, and enters at the capacity, 1/4."""
    problem = cube([f"{way}*u*(1 - u)"], [{"flow": "0.4*(t < 0.3)"}, "outflow"][::way], 0, 0.6)
    solver = {"method": "paper", "residual": "godunov", "optimizer": "lm", "steps": 25, "blocks": 6}
    solver |= {"h": 0.04, "tau": 0.02, "tolerance": None}
    solution, t = lsnn.solve(problem, solver=solver, trainer={"enable_progress_bar": False}), [0.3, 0.44, 0.6]
    assert solution.waiting(t)[:, 0] == pytest.approx([0.045, 0.01, 0], abs=1e-3)
    assert solution.integral(0, 1, t) == pytest.approx([0.075, 0.11, 0.12], abs=0.01)


@pytest.mark.parametrize(
    ("flux", "ends", "solver", "message"),
    [
        ("u", [1, "wall"], {}, r"problem.boundary.x\[1\]: no state can stand against this wall"),
        ("where(x < t, 2, 1)*u", "outflow", {}, "problem.flux: the jump at x = .* moves"),
        ("(1 + x)*u", [1, "outflow"], {"shape": "nested"}, "solver.shape: .* can turn waves round"),
    ],
)
def test_refusals(flux, ends, solver, message):
    with pytest.raises(lsnn.InputError, match=message):
        lsnn.solve(cube([flux], ends), solver={"method": "paper", "steps": 1, **solver})
