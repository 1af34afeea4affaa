"""What is kept from one solve serves the next only where it still holds."""

import numpy as np
import pytest
import torch

import lsnn_lightning as lsnn
from lsnn_lightning.functions import callables
from lsnn_lightning.solvers.base import SolverSettings
from lsnn_lightning.solvers.direct import DirectSolve
from lsnn_lightning.solvers.knots import resolution

NUMBERS = {"k": 1.0, "bump": 0.1, "edge": 0.2, "height": 0.5, "opens": 0.1, "length": 1.0}
SECTION = {
    "flux": "k*u**2/2 + exp(-((u - bump)/0.01)**2)/500",
    "domain": {"x": [0, "length"]},
    "t_end": 0.5,
    "initial": "where(x < edge, 1, x/4)",
    "boundary": {"x": ["where(t < opens, 1, height)", "outflow"]},
}


def figures(problem):
    solve = DirectSolve(problem, SolverSettings(1e-3))
    list(solve.blocks())
    t = np.linspace(0, 0.5, 11)
    return np.vstack([solve.solution(np.linspace(0, 1, 201)[:, None], t), solve.solution.bound(t)])


@pytest.mark.parametrize("name", NUMBERS)
def test_a_changed_number_gives_what_a_fresh_problem_gives(name):
    problem, changed = lsnn.Problem(**SECTION, parameters=NUMBERS), {name: 1.5 * NUMBERS[name]}
    before, after = figures(problem), figures(problem.with_parameters(changed))
    assert np.array_equal(after, figures(lsnn.Problem(**SECTION, parameters=NUMBERS | changed)))
    assert not np.allclose(after, before) and np.array_equal(figures(problem), before)


def test_the_data_are_not_searched_again_for_another_flux(monkeypatch):
    problem, searches, search = lsnn.Problem(**SECTION, parameters=NUMBERS), [], resolution.smooth_pieces
    monkeypatch.setattr(resolution, "smooth_pieces", lambda *given: searches.append(given) or search(*given))
    figures(problem)
    figures(problem.with_parameters({"k": 2}))
    assert sorted(axis.name for axis, *_ in searches) == ["t", "x"]


def test_a_callable_is_traced_once_for_a_solve_and_follows_its_closure(monkeypatch):
    edge, traces, trace = [0.2], [], callables.trace
    monkeypatch.setattr(callables, "trace", lambda *given: traces.append(given) or trace(*given))
    problem = lsnn.Problem("u", {"x": [0, 1]}, 0.1, lambda x: np.where(x < edge[0], 1.0, 0.0))
    lsnn.solve(problem)
    assert len(traces) == 2  # as the problem is read, and to see whether it has changed by the solve
    edge[0] += 1e-9
    assert lsnn.solve(problem).shocks(0.1).place == pytest.approx([0.3 + 1e-9], abs=1e-12)


def test_values_are_the_same_with_and_without_a_gradient():
    solution = lsnn.solve(lsnn.Problem(**SECTION, parameters=NUMBERS), tolerance=1e-3)
    x, t = torch.linspace(0, 1, 301).double()[:, None], torch.linspace(0, 0.5, 21).double()
    assert torch.equal(solution(x, t), solution(x.clone().requires_grad_(), t))
