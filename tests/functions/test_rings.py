"""Tables that stop a cell short of the ends of a periodic axis."""

import numpy as np
import pytest
import torch
from samples import QUIET

import lsnn_lightning as lsnn

CENTRES, STARTS = (np.arange(16) + 0.5) / 16, np.arange(16) / 16
VALUES = 2 + np.cos(2 * np.pi * CENTRES + 1)
X = np.linspace(0, 1, 97)


def ring(initial, flux="u", boundary="periodic", **more):
    return lsnn.Problem(flux, {"x": [0, 1]}, 0.25, initial, boundary, **more)


def values(function, *points):
    return function(*map(torch.from_numpy, points)).numpy()


@pytest.mark.parametrize("x", [CENTRES, STARTS, STARTS + 1 / 16, STARTS.round(2), STARTS[1:], STARTS - 0.02])
def test_the_last_row_is_joined_to_the_first(x):
    u = VALUES[: len(x)]
    for problem in (ring((x, u)), ring((x[::-1], u[::-1]), boundary={"x": ["periodic", "periodic"]})):
        assert values(problem.statement.initial["u"], X) == pytest.approx(np.interp(X, x, u, period=1))


def test_so_are_those_of_parameters_and_terms():
    table = {"rows": np.c_[CENTRES, VALUES].tolist(), "of": "x"}
    problem = ring("twice", source=table, parameters={"twice": "k * a", "a": table, "k": 2})
    want = np.interp(X, CENTRES, VALUES, period=1)
    assert values(problem.statement.initial["u"], X) == pytest.approx(2 * want)
    assert values(problem.statement.sources["u"], X, X, X) == pytest.approx(want)
    assert values(problem.with_parameters({"k": 3}).statement.initial["u"], X) == pytest.approx(3 * want)
    assert lsnn.Problem.from_dict(problem.to_dict()).identity() == problem.identity()


def test_a_grid_is_joined_along_its_periodic_axes_alone():
    y, domain = np.array([0.0, 1]), {"x": [0, 1], "y": [0, 1]}
    want = np.interp(X, CENTRES, VALUES, period=1)
    grid = (CENTRES, CENTRES, np.outer(VALUES, VALUES))
    torus = lsnn.Problem(["u", "u"], domain, 1, grid, "periodic")
    assert values(torus.statement.initial["u"], X, X) == pytest.approx(want**2)
    inlet = (CENTRES, y, np.outer(VALUES, [1, 1]))
    tube = lsnn.Problem(["u", "u"], domain, 1, inlet, {"x": "periodic", "y": [inlet, "outflow"]})
    assert values(tube.statement.sides[1][0].functions["u"], X, 0 * X, X) == pytest.approx(want)
    with pytest.raises(lsnn.InputError, match="covers y from"):
        lsnn.Problem(["u", "u"], domain, 1, grid, {"x": "periodic"})


@pytest.mark.parametrize(("x", "boundary"), [(CENTRES, "outflow"), (STARTS[:-1], "periodic")])
def test_a_wider_gap_or_one_at_an_end_is_refused(x, boundary):
    with pytest.raises(lsnn.InputError, match="covers x from"):
        ring((x, VALUES[: len(x)]), boundary=boundary)


def test_each_cell_has_its_share_of_the_mass_and_of_its_gradient():
    u = torch.tensor(VALUES, requires_grad=True)
    solution = lsnn.solve(ring((CENTRES, u)), trainer=QUIET)
    assert solution(CENTRES, 0.25).detach().numpy() == pytest.approx(np.roll(VALUES, 4))
    assert torch.autograd.grad(solution.integral(0, 1, 0.25), u)[0].numpy() == pytest.approx(1 / 16, rel=1e-3)
