"""The centroid residuals on known functions, where no training can hide a fault."""

import math

import pytest
import torch

from lsnn_lightning.mesh.blocks import nested
from lsnn_lightning.mesh.cells import Cells
from lsnn_lightning.mesh.grid import Grid
from lsnn_lightning.network.relu import ReLUNetwork
from lsnn_lightning.problem.problem import Problem
from lsnn_lightning.residuals.centroids import functional as centroid
from lsnn_lightning.residuals.centroids import interior
from lsnn_lightning.residuals.centroids.functional import CentroidFunctional
from lsnn_lightning.residuals.centroids.schemes import SCHEMES
from lsnn_lightning.residuals.normal import Evaluation

BURGERS = "u**2 / 2"
every_scheme = pytest.mark.parametrize("scheme", SCHEMES)
every_lag = pytest.mark.parametrize("lag", [1, 0.5])


def make_law(flux, boundary, initial=0, source=None):
    fluxes = flux if isinstance(flux, list) else [flux]
    axes = "xyz"[: len(fluxes)]
    sides = boundary if isinstance(boundary, dict) else dict.fromkeys(axes, boundary)
    return Problem(flux, {axis: [0, 1] for axis in axes}, 1, initial, sides, source).law(scaled=False)


def functional(law, scheme, shape, tau=0.1, rank=0, world=1, **options):
    grid = Grid.uniform((0,) * len(shape), (*law.upper, tau * shape[-1]), shape)
    return CentroidFunctional(
        Cells((grid,), rank, world), law, SCHEMES[scheme], 20, dtype=torch.float64, **options
    )


def residuals(law, scheme, v, shape, tau, lag=1):
    """r on the cells, with its weight √|K| taken off."""
    rows = next(functional(law, scheme, shape, tau, chunk_cells=10**6, lag=lag).rows(v))
    return rows.values.view(shape[::-1]).permute(*reversed(range(len(shape)))) / math.sqrt(
        tau / math.prod(shape[:-1])
    )


def step(left, right, speed=0.0, at=0.5):
    return lambda z: right + (left - right) * (z[:, 0] < at + speed * z[:, -1]).double()


@pytest.mark.parametrize(("scheme", "order"), [("roe", 1), ("godunov", 1), ("eno", 2)])
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_order_in_space(scheme, order, dim):
    # Waves go both ways across the axes, and the source makes this v exact.
    signs, phase = [-1, 1, -1][:dim], " + ".join(f"{k + 1}*{axis}" for k, axis in enumerate("xyz"[:dim]))
    drift = sum(sign * (k + 1) for k, sign in enumerate(signs))
    source = f"1 + {drift} * u * exp(({phase}) / 4) / 4"
    law = make_law([f"{sign} * u**2 / 2" for sign in signs], [1, 1], initial=1, source=source)

    def v(z):
        return (z[:, :-1] @ torch.arange(1.0, dim + 1).double() / 4).exp() + z[:, -1]

    coarse, fine = (residuals(law, scheme, v, (n,) * dim + (2,), 0.1).abs().mean() for n in (12, 24))
    assert math.log2(coarse / fine) == pytest.approx(order, abs=0.05)


@every_lag
def test_order_in_time(lag):
    law = make_law("u", "periodic", source="u")
    for n in (20, 40):  # a backward difference errs by half its span times v_tt, which here has mean e − 1
        error = residuals(law, "roe", lambda z: z[:, 1].exp(), (3, n), 1 / n, lag).mean()
        assert error == pytest.approx(-lag / n / 2 * (math.e - 1), rel=0.02)


def test_eno_follows_the_papers_table():
    generator = torch.Generator().manual_seed(0)
    values = torch.randn(40, dtype=torch.float64, generator=generator)
    v, f = values.tolist(), (values**2 / 2).tolist()

    def face(j):
        j %= 40
        f0, f1, f2, f3 = (f[(j + k) % 40] for k in (-1, 0, 1, 2))
        if (f2 - f1) / (v[(j + 1) % 40] - v[j]) >= 0:
            return (3 * f1 - f0) / 2 if abs(f1 - f0) < abs(f2 - f1) else (f1 + f2) / 2
        return (f1 + f2) / 2 if abs(f2 - f1) < abs(f3 - f2) else (3 * f2 - f3) / 2

    r = residuals(make_law(BURGERS, "periodic"), "eno", lambda z: values[(40 * z[:, 0]).long()], (40, 1), 0.1)
    assert r[:, 0].tolist() == pytest.approx([40 * (face(j) - face(j - 1)) for j in range(40)])


@every_scheme
@pytest.mark.parametrize("shape", [(17, 1), (9, 7, 1), (5, 6, 4, 1)])
def test_fluxes_cancel_between_periodic_ends(scheme, shape):
    law = make_law([BURGERS, "u**3 - u", "sin(3*u)"][: len(shape) - 1], "periodic", initial="2*x - 1")
    r = residuals(law, scheme, lambda z: (37 * z[:, :-1].square().sum(1)).sin(), shape, 0.1)
    assert r.abs().max() > 1
    assert r.sum() == pytest.approx(0, abs=1e-11)


@every_scheme
@pytest.mark.parametrize(("flux", "left", "right", "speed"), [(BURGERS, 1, 0, 0.5), ("u**4/4", 0, -1, -0.25)])
def test_mass_balances_only_at_the_rankine_hugoniot_speed(scheme, flux, left, right, speed):
    law = make_law(flux, [left, right])

    def imbalance(s):
        def front(z):
            return right + (left - right) * torch.sigmoid((0.5 + s * z[:, 1] - z[:, 0]) / 0.02)

        return residuals(law, scheme, front, (100, 4), 0.01).mean(0)

    assert imbalance(speed).abs().max() < 1e-6
    assert imbalance(speed + 0.1).tolist() == pytest.approx([0.1 * (left - right)] * 4, abs=1e-6)


def test_only_godunov_rejects_an_expansion_shock():
    law = make_law(BURGERS, "outflow", initial="2*x - 1")
    assert residuals(law, "roe", step(-1, 1), (10, 1), 0.1).abs().max() == 0
    assert residuals(law, "godunov", step(1, -1), (10, 1), 0.1).abs().max() == 0
    assert residuals(law, "godunov", step(-1, 1), (10, 1), 0.1)[4:6, 0].tolist() == pytest.approx([-5, 5])


@every_scheme
def test_outflow_has_zero_gradient_whatever_lies_outside(scheme):
    def v(z):
        return torch.where((z[:, 0] < 0) | (z[:, 0] > 1), 7.0, 1.0).double()

    for flux in ("u", "-u"):
        assert residuals(make_law(flux, ["outflow", "outflow"]), scheme, v, (8, 2), 0.1).abs().max() == 0


@pytest.mark.parametrize(
    ("given", "inner", "mismatch"),
    [([2, 5], 1, 1), ([-5, -3], -1, 2), ([0.5, -0.5], -1, 0.5), ([-1, 1], 0.5, 0.5), ([1, -3], 1, 4)],
)
def test_a_given_value_acts_only_where_waves_enter(given, inner, mismatch):
    law = make_law(BURGERS, given, initial=inner - 0.5)
    terms = functional(law, "roe", (8, 3)).terms(lambda z: torch.full_like(z[:, 0], inner))
    expected = {"interior": 0, "boundary": 0.3 * mismatch**2, "interface": 20 * 0.5**2}
    assert {name: float(value) for name, value in terms.items()} == pytest.approx(expected)


def test_an_l_takes_its_data_from_the_block_before_and_the_domain():
    law, block = make_law("u", [3, "outflow"], initial=2), nested((0,), (1,), 1, 4)[2]
    grids = tuple(Grid.uniform(*box, shape) for box, shape in zip(block.boxes, [(2, 6), (6, 3)], strict=True))
    five = ReLUNetwork(2, [1])
    five.linears[-1].weight.data.zero_(), five.linears[-1].bias.data.fill_(5)
    loss = CentroidFunctional(Cells(grids), law, SCHEMES["roe"], 10, five, torch.float64)
    terms = loss.terms(lambda z: z[:, 0] * 0)
    assert terms["boundary"] == pytest.approx(0.25 * 3**2)
    assert terms["interface"] == pytest.approx(10 * (0.25 * 2**2 + (0.5 + 0.5) * 5**2))


MIXED = {"x": ["0.5 + t", "-0.7"], "y": "periodic", "z": ["outflow", "x - y"]}


def general_case(dim):
    """Every kind of side, a source, non-convex fluxes, and a network whose waves go both ways."""
    fluxes, sides = [BURGERS, "u**3 - u/4", "sin(3*u)"][:dim], dict(list(MIXED.items())[:dim])
    law = make_law(fluxes, sides, initial="2*x - 1", source="x*t - u**2")
    shape = (*(7, 5, 4)[:dim], 3)
    torch.manual_seed(dim)
    network = ReLUNetwork(dim + 1, [9, 8]).double()
    with torch.no_grad():
        values, last = network(torch.rand(500, dim + 1).double()), network.linears[-1]
        last.bias.sub_(values.mean()).div_(2 * values.std())
        last.weight.div_(2 * values.std())
    return law, shape, network


@every_scheme
@pytest.mark.parametrize(("dim", "lag"), [(1, 1), (1, 0.5), (2, 0.5), (3, 1)])
def test_gradient_and_slopes_match_autograd(scheme, dim, lag):
    law, shape, network = general_case(dim)
    loss = functional(law, scheme, shape, lag=lag)
    r = torch.cat([rows.values for rows in loss.rows(network)])
    pieces = torch.autograd.grad(r, network.parameters(), torch.eye(len(r)).double(), is_grads_batched=True)
    jacobian, r = torch.cat([piece.flatten(1) for piece in pieces], 1), r.detach()

    torch.testing.assert_close(loss.gradient(network), (r @ r, 2 * r @ jacobian))
    torch.testing.assert_close(
        Evaluation(loss, network).normal_equations(), (jacobian.T @ jacobian, r @ jacobian)
    )


@every_scheme
def test_gradient_matches_a_difference_of_losses(scheme):
    law, shape, network = general_case(2)
    loss, bias = functional(law, scheme, shape), network.linears[-1].bias.data
    before, gradient = loss.gradient(network)
    bias += 1e-7
    assert float(loss.gradient(network)[0] - before) / 1e-7 == pytest.approx(float(gradient[-1]), rel=1e-4)


@every_scheme
@pytest.mark.parametrize(("dim", "world"), [(1, 2), (1, 3), (1, 9), (2, 3), (3, 2)])
def test_shares_and_chunks_add_up(scheme, dim, world, monkeypatch):
    law, shape, network = general_case(dim)

    def figures(loss):
        terms = loss.terms(network)
        assert list(terms) == ["interior", "boundary", "interface"]
        return [*terms.values(), *loss.gradient(network), *Evaluation(loss, network).normal_equations()]

    whole = figures(functional(law, scheme, shape))
    monkeypatch.setattr(centroid, "KEPT_CELLS", 10)
    options = {"world": world, "chunk_cells": math.prod(shape) // 5}
    shares = [figures(functional(law, scheme, shape, rank=rank, **options)) for rank in range(world)]
    torch.testing.assert_close(
        [sum(parts) for parts in zip(*shares, strict=True)], whole, rtol=1e-11, atol=1e-11
    )


@pytest.mark.parametrize("scheme", ["roe", "eno"])
@pytest.mark.parametrize("shape", [(37, 3), (1, 1), (11, 5, 2), (1, 6, 1), (9, 1, 4, 2)])
@every_lag
def test_the_kernel_matches_torch(scheme, shape, lag):
    dim = len(shape) - 1
    law = make_law([BURGERS, "-u", "sin(3*u)"][:dim], dict(list(MIXED.items())[:dim]), initial="2*x - 1")
    patch = Cells((Grid.uniform((0,) * len(shape), (1,) * len(shape), shape),)).patches()[0]
    arguments = law, SCHEMES[scheme], patch, lag, torch.float32
    compiled, plain = interior.interior_for(*arguments), interior.Interior(*arguments)
    assert isinstance(compiled, interior.CompiledInterior)

    # Few distinct values, so that the ties between neighbours come up too.
    values = torch.randint(-4, 5, (len(plain.points),), generator=torch.Generator().manual_seed(0)) / 4
    ours, theirs = torch.ones_like(values), torch.ones_like(values)
    assert compiled.add_gradient(values, ours) == pytest.approx(float(plain.add_gradient(values, theirs)))
    torch.testing.assert_close(ours, theirs, rtol=1e-4, atol=1e-4)


def test_unequal_cells_are_refused():
    grid = Grid((torch.tensor([0, 0.2, 1]).double(), torch.tensor([0, 1]).double()))
    with pytest.raises(ValueError, match="equal cells"):
        CentroidFunctional(Cells((grid,)), make_law("u", "periodic"), SCHEMES["roe"], 1)
