"""The published method, trained on small meshes."""

from itertools import product

import numpy as np
import pytest
import torch
from torch.nn.utils import parameters_to_vector

import lsnn_lightning as lsnn
from lsnn_lightning.mesh.cells import Cells
from lsnn_lightning.mesh.grid import Grid
from lsnn_lightning.optim.lbfgs import RestartingLBFGS
from lsnn_lightning.training.paper import PaperPlan
from lsnn_lightning.training.paper_settings import PaperSettings
from lsnn_lightning.training.plan import Outcome, Reason

pytestmark = pytest.mark.usefixtures("no_reports")

SHOCK = {"flux": "u**2 / 2", "domain": {"x": [-1, 1]}, "t_end": 0.4, "initial": "where(x <= 0, 1, 0)"}


def plan(problem=(), seed=0, **settings):
    law = lsnn.Problem(**SHOCK | dict(problem)).law(scaled=False)
    return PaperPlan(law, PaperSettings(**settings), seed)


def solve(problem, **settings):
    return lsnn.solve(
        problem,
        solver={"method": "paper", "tolerance": None, **settings},
        trainer={"enable_progress_bar": False},
    )


def untrained(plan, accepted=(), limit=99):
    """Accept attempts as they are proposed."""
    accepted = list(accepted)
    while len(accepted) < limit and (attempt := plan.propose(accepted)):
        accepted.append(plan.review(attempt, Outcome(1.0, {}, 0, Reason.BUDGET)).accepted)
    return accepted


@pytest.mark.parametrize(
    ("optimizer", "steps", "limit"), [("adam", 400, 0.06), ("lbfgs", 60, 0.01), ("lm", 20, 0.01)]
)
@pytest.mark.trained
def test_a_short_training_takes_the_initial_guess_to_a_smooth_wave(optimizer, steps, limit):
    problem = {"flux": "u", "initial": "1 + x", "boundary": {"x": ["-t", "outflow"]}}
    settings = {"h": 0.1, "blocks": 1, "optimizer": optimizer, "steps": steps, "rate": 0.02}
    x, t = np.meshgrid(np.linspace(-1, 1, 21), np.linspace(0, 0.4, 5))
    guess = plan(problem, **settings).propose([]).network.double().requires_grad_(False)
    before = guess(torch.from_numpy(np.stack([x, t], -1))).numpy()
    after = solve(lsnn.Problem(**SHOCK | problem), **settings)(x, t)
    assert np.abs(before - (1 + x - t)).mean() > 0.4
    assert np.abs(after - (1 + x - t)).mean() < limit


@pytest.mark.trained
@pytest.mark.slow
def test_a_trained_shock_moves_at_the_rankine_hugoniot_speed():
    problem = lsnn.Problem(**SHOCK, boundary={"x": [1, 0]})
    solution = solve(problem, h=0.04, blocks=2, steps=2500, rate=0.01)
    x = np.linspace(-1, 1, 2001)
    fronts = [x[np.argmax(solution(x, t) < 0.5)] for t in (0.0, 0.4)]
    assert fronts == pytest.approx([0, 0.2], abs=0.03)


@pytest.mark.trained
def test_nested_blocks_solve_a_one_sided_inflow():
    problem = lsnn.Problem("u", {"x": [0, 1]}, 1, "1 + x/2", {"x": ["1 + t", "outflow"]})
    solution = solve(problem, shape="nested", blocks=3, h=1 / 30, residual="eno", optimizer="lm", steps=25)
    x, t = np.meshgrid(*[np.linspace(0, 1, 41)] * 2)
    assert [len(block.boxes) for block in solution.blocks] == [1, 2, 2]
    # The time difference rounds off the kink along x = t. Without the inflow the error would be 0.25.
    assert np.abs(solution(x, t) - (1 + np.maximum((x - t) / 2, t - x))).mean() < 0.018


def every_combination():
    """Each pair of residual, optimiser and dimension is among the fast cases, and the rest are slow."""
    schemes, optimizers = ["roe", "eno", "godunov"], ["adam", "lbfgs", "lm"]
    for i, j, dim in product(range(3), range(3), (1, 2, 3)):
        yield pytest.param(schemes[i], optimizers[j], dim, marks=[pytest.mark.slow] * ((i + j + dim) % 3 > 0))


@pytest.mark.parametrize(("residual", "optimizer", "dim"), list(every_combination()))
@pytest.mark.trained
def test_every_kind_of_side_and_a_source_in_chunks(residual, optimizer, dim, monkeypatch):
    # Waves enter at the lower end of x and the upper end of z, and go round y.
    # The solution is linear, so the differences are exact, but for ENO's beside an end with zero gradient.
    initial = "1 + x + z" if dim == 3 else "1 + x"
    exact, source = f"{initial} + t", f"{1 if dim == 3 else 2} + {initial} + t - u"
    sides = {"x": [exact, "outflow"], "y": "periodic", "z": [5, exact]}
    axes = "xyz"[:dim]
    problem = lsnn.Problem(
        ["u", "u**2 / 2", "-u"][:dim],
        {axis: [0, 1] for axis in axes},
        0.5,
        initial,
        {axis: sides[axis] for axis in axes},
        source,
        exact,
    )
    n, steps = {1: 20, 2: 8, 3: 5}[dim], {"adam": 400, "lbfgs": 100, "lm": 12}[optimizer]
    monkeypatch.setattr("lsnn_lightning.training.paper.CHUNK_CELLS", n**dim * 4)
    solution = solve(
        problem, blocks=1, h=1 / n, tau=1 / 16, residual=residual, optimizer=optimizer, steps=steps, rate=0.02
    )
    z = Cells((Grid.uniform((0,) * (dim + 1), (*problem.upper, 0.5), (n,) * dim + (8,)),)).centroids()
    error = (solution(*z.T) - problem.exact_values(z)).abs().mean()
    assert error < (0.025 if residual == "eno" else 0.003)


def test_lbfgs_stops_when_no_search_gains():
    weight = torch.tensor([1.0, 2.0], dtype=torch.float64, requires_grad=True)
    optimizer = RestartingLBFGS([weight])

    def closure():  # falls towards the origin, but jumps up at a wall
        optimizer.zero_grad()
        loss = weight.square().sum() + 10 * (weight[0] < 0.5)
        loss.backward()
        return loss

    stalls = [(optimizer.step(closure), optimizer.stalled)[1] for _ in range(30)]
    assert not stalls[0] and stalls[-1]
    assert weight[0].item() == pytest.approx(0.5, abs=1e-3)


def test_the_start_follows_the_seed_alone_and_is_handed_on():
    torch.manual_seed(5)
    state = torch.get_rng_state()
    runs = [untrained(plan(seed=seed, blocks=2)) for seed in (0, 0, 1)]
    assert torch.equal(torch.get_rng_state(), state)
    (first, second), (same, _), (other, _) = ([a.network.linears[1].weight for a in run] for run in runs)
    assert torch.equal(first, same) and not torch.equal(first, other)
    assert torch.equal(first, second) and first is not second


def test_a_dead_network_is_started_afresh_and_at_last_reported():
    shock, starts = plan(blocks=1), []
    while attempt := shock.propose([]):
        starts.append(float(attempt.network.linears[1].weight.detach().sum()))
        attempt.network.linears[1].bias.data.fill_(-100)
        if accepted := shock.review(attempt, Outcome(1.0, {}, 0, Reason.BUDGET)).accepted:
            break
        state, shock = shock.state_dict(), plan(blocks=1)
        shock.load_state_dict(state)
    assert len(set(starts)) == 4
    assert not accepted.within_tolerance and "solver.widths" in accepted.advice
    assert shock.review(attempt, Outcome(1e-6, {}, 0, Reason.BUDGET)).accepted.within_tolerance


def test_the_cells_of_an_l_line_up():
    accepted = untrained(plan(shape="nested", blocks=3, h=0.07, tau=0.03))
    assert [a.shapes for a in accepted] == [((10, 4),), ((10, 4), (20, 4)), ((10, 8), (30, 4))]


@pytest.mark.parametrize("shape", ["slabs", "nested"])
@pytest.mark.parametrize("done", [1, 2])
def test_a_later_end_adds_slabs(shape, done):
    before, after = plan(blocks=2, shape=shape), plan({"t_end": 0.7}, blocks=2, shape=shape)
    accepted = untrained(before, limit=done)
    after.load_state_dict(before.state_dict())
    assert after.progress == done / 4
    blocks = [a.block for a in untrained(after, accepted)]
    assert [block.t_end for block in blocks] == pytest.approx([0.2, 0.4, 0.55, 0.7])
    assert sum(block.volume for block in blocks) == pytest.approx(1.4)


@pytest.mark.parametrize(
    ("key", "settings", "problem"),
    [
        ("residual", {"residual": "weno"}, {}),
        ("widths", {"widths": []}, {}),
        ("widths", {"widths": 10}, {}),
        ("widths", {"widths": [10**6, 10**6]}, {}),
        ("widths", {"widths": [100, 100], "optimizer": "lm"}, {}),
        ("widths", {"widths": [2000, 2000]}, {}),
        ("lag", {"lag": 2}, {}),
        ("h", {"h": 1e-6, "tau": 1, "optimizer": "lm"}, {}),
        ("h", {"h": 1e-4}, {"flux": ["u", "u"], "domain": {"x": [0, 1], "y": [0, 1]}}),
        ("h", {}, {"domain": {"x": [1e6, 1e6 + 1]}}),
        ("h", {"h": 0}, {}),
        ("h", {"h": 1e-320}, {}),
        ("h", {"h": "fine"}, {}),
        ("tau", {"tau": 1e-12}, {}),
        ("alpha", {"alpha": float("nan")}, {}),
        ("blocks", {"blocks": 2.5}, {}),
        ("blocks", {"blocks": 10**12}, {}),
        ("steps", {"steps": True}, {}),
        ("decay_every", {"decay_every": 10, "optimizer": "lbfgs"}, {}),
        ("shape", {"shape": "nested"}, {"boundary": {"x": "periodic"}}),
        ("shape", {"shape": "nested"}, {"initial": "x"}),
    ],
)
def test_bad_settings_name_their_key(key, settings, problem):
    with pytest.raises(lsnn.InputError, match=rf"^solver\.{key}: "):
        plan(problem, **settings)


def test_giving_exact_changes_no_weight(monkeypatch):
    monkeypatch.undo()  # the errors are to be measured
    solutions = [
        solve(lsnn.Problem(**SHOCK, exact=exact), h=0.1, blocks=2, steps=20)
        for exact in (None, "where(x <= t/2, 1, 0)", "7 * x")
    ]
    without, right, wrong = (parameters_to_vector(solution.parameters()) for solution in solutions)
    assert torch.equal(without, right) and torch.equal(without, wrong)
