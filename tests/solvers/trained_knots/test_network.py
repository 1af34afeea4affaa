"""The trained knots' solution as a module: its integrals and flows, its copies and its exports."""

import copy
from functools import cache

import numpy as np
import onnxruntime
import pytest
import torch
from meshed import WATER, line
from stand_in import DEVICE, StandInDevice

import lsnn_lightning as lsnn
from lsnn_lightning.solvers.direct import DirectSolve
from lsnn_lightning.solvers.trained_knots import constants, sums
from lsnn_lightning.solvers.trained_knots.solver import TrainedKnots

PI, RING = np.pi, "periodic"
PROBLEMS = {
    "dam": WATER | {"t_end": 0.4, "initial": {"h": "where(x < 0, 1, 0.1)", "q": 0}},
    "ring": line("u", [0, 1], 1.5, "3 + sin(2*pi*x)", RING, source="-u"),
    "backward": line("-u", [0, 1], 1.5, "3 + sin(2*pi*x)", RING, source="-u", storage="2*u"),
    "fed": line(0, [0, 1], 1, "x", "wall", source="where(x < 0.3, 2, 1)*x", storage="3*u"),
    "heat": line(0, [0, 1], 1, "sin(pi*x)", [0, 0], diffusion=0.1),
}
FLUXES = {
    "ring": lambda x, t: np.exp(-t) * (3 + np.sin(2 * PI * (x - t))),
    "backward": lambda x, t: -np.exp(-t / 2) * (3 + np.sin(2 * PI * (x + t / 2))),
    "fed": lambda x, t: 0 * x * t,
    "heat": lambda x, t: -0.1 * PI * np.cos(PI * x) * np.exp(-0.1 * PI**2 * t),
}


def solved(name):
    solve = DirectSolve(lsnn.Problem(**PROBLEMS[name]), TrainedKnots(1e-3))
    list(solve.blocks())
    return solve.solution


shared = cache(solved)


def points_in(solution, count):
    lower, upper = np.array([[*solution.lower, 0], solution.covered])[..., None]
    return tuple(map(torch.tensor, np.random.default_rng(0).uniform(lower, upper, (2, count))))


@pytest.mark.parametrize("name", FLUXES)
def test_what_has_passed_is_the_integral_of_the_whole_flux(name):
    x, t = (each.numpy() for each in points_in(shared(name), 300))
    wanted = t * FLUXES[name](x, t * np.linspace(0, 1, 2001)[1::2, None]).mean(0)
    assert shared(name).passed(x, t) == pytest.approx(wanted, abs=4e-4)


@pytest.mark.parametrize("name", [pytest.param("ring", marks=pytest.mark.slow), "fed"])
def test_what_has_passed_is_the_same_in_any_company_and_any_parts(monkeypatch, name):
    x, t = points_in(shared(name), 50)
    wanted = shared(name).passed(x, t)
    assert float(shared(name).passed(x[7], t[7])) == pytest.approx(float(wanted[7]), abs=1e-9)
    monkeypatch.setattr(sums, "TABLE", 100)
    monkeypatch.setattr(constants, "BLOCK_BYTES", 1e4)
    parts = solved(name)
    assert len(parts.blocks) > 1
    torch.testing.assert_close(parts.passed(x, t), wanted, rtol=0, atol=1e-6)


@pytest.mark.parametrize("name", PROBLEMS)
def test_integrals_are_those_of_the_values_and_no_mass_is_lost(name):
    solution = shared(name)
    field, t = solution[solution.fields[-1]], 0.77 * solution.t_end
    x = np.linspace(0.1, 0.9, 200_001)[1::2]
    assert field.integral(0.1, 0.9, t) == pytest.approx(0.8 * field(x, t).mean(), abs=1e-6)
    masses, _, supplied = solution.blocks[0].network.ledger()
    torch.testing.assert_close(masses[-1] - masses[0], supplied, rtol=0, atol=1e-11)


def test_autograd_gives_the_slopes_of_values_and_flows():
    solution = shared("ring")
    x, t = (each.requires_grad_() for each in points_in(solution, 20))
    for figure in (solution, solution.passed):
        by_x, by_t = torch.autograd.grad(figure(x, t).sum(), (x, t))
        for found, (dx, dt) in ((by_x, (1e-6, 0)), (by_t, (0, 1e-6))):
            wanted = (figure(x + dx, t + dt) - figure(x - dx, t - dt)).detach() / 2e-6
            torch.testing.assert_close(found, wanted, rtol=0, atol=1e-4)


@pytest.mark.parametrize("name", ["dam", "backward"])
def test_a_saved_and_a_single_precision_copy_have_its_figures(tmp_path, name):
    solution = shared(name)
    solution.save(tmp_path / "solution.pt")
    (x, t), field = points_in(solution, 200), solution.fields[0]
    for other, near in ((lsnn.load(tmp_path / "solution.pt"), 0), (copy.deepcopy(solution).float(), 1e-4)):
        torch.testing.assert_close(other(x, t), solution(x, t), rtol=0, atol=near)
        torch.testing.assert_close(other[field].passed(x, t), solution[field].passed(x, t), rtol=0, atol=near)


def test_it_gives_its_figures_on_another_device():
    x, t = points_in(solution := shared("backward"), 20)
    wanted = [solution(x, t), solution.integral(0, x, t), solution.passed(x, t)]
    with StandInDevice():
        moved, x, t = copy.deepcopy(solution).to(DEVICE), x.to(DEVICE), t.to(DEVICE)
        found = [each.cpu() for each in (moved(x, t), moved.integral(0, x, t), moved.passed(x, t))]
    torch.testing.assert_close(found, wanted)


def test_it_has_neither_a_bound_nor_shocks_and_says_so():
    with pytest.warns(UserWarning, match="report has an estimate"):
        assert shared("heat").bound(1) == np.inf
    with pytest.raises(ValueError, match="comes from the trained knots"):
        shared("heat").shocks(1)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["dam", "ring"])
def test_exported_programs_give_the_same_values(tmp_path, name):
    points = points_in(solution := shared(name), 200)
    program = torch.export.export(solution, points, strict=True).module()
    torch.testing.assert_close(program(*points), solution(*points), rtol=0, atol=1e-10)
    shapes = (({0: torch.export.Dim.DYNAMIC},) * 2,)
    torch.onnx.export(solution.eval(), points_in(solution, 3), tmp_path / "u.onnx", dynamic_shapes=shapes)
    session = onnxruntime.InferenceSession(tmp_path / "u.onnx", providers=["CPUExecutionProvider"])
    given = {each.name: z.numpy() for each, z in zip(session.get_inputs(), points, strict=True)}
    np.testing.assert_allclose(session.run(None, given)[0], solution(*points), rtol=0, atol=1e-6)
