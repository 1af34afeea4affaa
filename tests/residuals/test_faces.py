"""`residual: faces` on networks made by hand, and whole runs of `configs/faces.yaml`."""

from pathlib import Path

import numpy as np
import pytest
import stand_in
import torch
import yaml
from samples import QUIET, l1_error, values, weights

import lsnn_lightning as lsnn
from lsnn_lightning.mesh.cells import Cells
from lsnn_lightning.mesh.grid import Grid
from lsnn_lightning.network.relu import ReLUNetwork
from lsnn_lightning.residuals.faces.functional import TERMS, FaceFunctional
from lsnn_lightning.residuals.faces.profile import Profile
from lsnn_lightning.training.starts.even import start_evenly

pytestmark = pytest.mark.usefixtures("no_reports")

FACES = yaml.safe_load((Path(__file__).parents[2] / "configs/faces.yaml").read_text("utf-8"))["solver"]
SMALL = FACES | {"widths": [16, 2], "cells": 24, "blocks": 2, "steps": 3, "tolerance": None}
# The start on characteristics is accurate by itself, so what training gains shows only from the even one.
FROM_AFAR = SMALL | {"start": "even", "widths": [10, 10], "cells": 40, "steps": 50, "patience": None}
GRID = Grid.uniform((0.0, 0.0), (1.0, 0.2), (10, 4))
WAVE = {"initial": "0.5 + sin(2*pi*x)", "boundary": {"x": "periodic"}, "t_end": 0.08}


def functional(problem, rank=0, world=1, **more):
    law = problem.law(scaled=False)
    return FaceFunctional(Cells((GRID,), rank, world), law, Profile.at_start(law, None, 0.0), 20, **more)


def front(left, right, speed, width=1e-7):
    """A jump that starts at x = 0.43, inside a cell."""
    network = ReLUNetwork(2, [2]).double()
    state = (
        [[1, -speed]] * 2,
        [-0.43, -0.43 - width],
        [[(right - left) / width, (left - right) / width]],
        [left],
    )
    for parameter, given in zip(network.parameters(), state, strict=True):
        parameter.data = torch.tensor(given, dtype=torch.float64)
    return network


def jump_terms(state, left, right, speed, **keys):
    problem = state(initial=f"where(x < 0.43, {left}, {right})", **{"boundary": {"x": [left, right]}} | keys)
    return {
        term: float(value) for term, value in functional(problem).terms(front(left, right, speed)).items()
    }


def test_a_shock_far_thinner_than_a_cell_leaves_no_residual(state):
    assert sum(jump_terms(state, 1, 0, 0.5).values()) < 1e-9


def test_a_shock_at_the_wrong_speed_misplaces_mass(state):
    # It stands in one cell of each of four rows, which gains f(1) τ from the left.
    assert jump_terms(state, 1, 0, 0)["balance"] == pytest.approx(4 * (0.5 * 0.05) ** 2 / (0.1 * 0.05))


@pytest.mark.parametrize(("flux", "left", "speed"), [("u**2 / 2", -1, 0), ("u**3 / 3", 1, 1 / 3)])
def test_only_entropy_tells_a_wrong_shock(state, flux, left, speed):
    terms = jump_terms(state, left, -left, speed, flux=flux)
    assert terms.pop("entropy") > 0.01 and sum(terms.values()) < 1e-9


def test_a_given_value_acts_only_where_waves_enter(state):
    assert jump_terms(state, 1, 0.5, 0.75, boundary={"x": [1, 0.9]})["boundary"] < 1e-12
    # The flux is short by f(2) − f(1) for the whole block, at weight 5.
    terms = jump_terms(state, 1, 0.5, 0.75, boundary={"x": [2, 0.5]})
    assert terms["boundary"] == pytest.approx(5 * 1.5**2 * 0.2, rel=1e-6)


def test_a_source_is_integrated_over_the_cells(state):
    terms = jump_terms(state, 1, 1, 0, source="3*u", flux="u")
    assert terms["balance"] == pytest.approx(3**2 * 0.2)


@pytest.mark.parametrize(
    "keys",
    [
        {"boundary": {"x": "periodic"}},
        {"boundary": {"x": ["where(t < 0.07, 1, 0.2)", -1]}, "flux": "u**3 / 3 - u / 4"},
        {"source": "x - u**2"},
    ],
)
def test_slopes_are_the_derivatives_and_shares_add_up(state, keys):
    problem = state(**keys)
    network, generator = ReLUNetwork(2, [6, 5]).double(), torch.Generator().manual_seed(0)
    start_evenly(network, GRID.lower, GRID.upper, generator)
    for parameter in network.parameters():
        parameter.data += torch.randn(parameter.shape, generator=generator) / 4
    with torch.no_grad():  # onto the range from 0.05 to 0.95
        least, greatest = network(Cells((GRID,)).centroids()).aminmax()
        network.linears[-1].weight *= 0.9 / (greatest - least)
        network.linears[-1].bias.sub_(least).mul_(0.9 / (greatest - least)).add_(0.05)
    whole = functional(problem)
    start, direction = weights(network).detach(), torch.randn(59, generator=generator).double()
    ends = []
    for step in (1e-7, -1e-7, 0):
        torch.nn.utils.vector_to_parameters(start + step * direction, network.parameters())
        ends.append(whole.terms(network))
    changes = {term: float(ends[0][term] - ends[1][term]) / 2e-7 for term in ends[0]}
    loss, gradient = whole.gradient(network)
    assert float(gradient @ direction) == pytest.approx(sum(changes.values()), rel=1e-4)

    found = dict.fromkeys(TERMS, 0.0)
    with torch.no_grad():
        for rows in whole.rows(network):
            slopes = rows.slopes()
            moves = (network.jacobian(slopes.points) @ direction)[slopes.column]
            found[rows.term] += float(2 * rows.values[slopes.row] @ (slopes.value * moves))
    assert found["entropy"] != 0
    if "source" in keys:  # its part of an entropy row jumps at the level, and the slopes leave that out
        del found["entropy"]
    assert found == pytest.approx({term: changes[term] for term in found}, rel=1e-4, abs=1e-9)

    with torch.no_grad():
        shares = [
            rows for rank in range(3) for rows in functional(problem, rank, 3, chunk_cells=5).rows(network)
        ]
    mass = sum(rows.values @ rows.mass for rows in shares if rows.mass is not None)
    assert float(sum(rows.values @ rows.values for rows in shares) + mass @ mass) == pytest.approx(
        float(loss)
    )


@pytest.mark.trained
def test_a_fan_and_a_shock_in_other_units():
    # With u = 0.1 w, x = 1000 X and t = 50 T this is w_T + (w³/3)_X = 0, from 1 to −1.
    problem = lsnn.Problem("2000 * u**3 / 3", {"x": [4000, 6000]}, 10, "where(x < 5000, 0.1, -0.1)")

    def exact(x, t):
        speed = (x - 5000) / (20 * t)
        return 0.1 * np.where(speed < 1 / 4, 1, -np.sqrt(speed.clip(0, 1)))

    solution = lsnn.solve(problem, solver=FROM_AFAR, trainer=QUIET)
    guess = lsnn.solve(problem, solver=SMALL | {"cells": 64, "steps": 1}, trainer=QUIET)
    assert l1_error(guess, exact, 10) < 0.3
    assert l1_error(solution, exact, 10) < 15 and values(solution).abs().max() <= 0.1


@pytest.mark.trained
def test_training_supplies_the_source_that_the_start_leaves_out(state):
    problem = state(flux="u", source="-2*u", **WAVE)
    solution = lsnn.solve(problem, solver=SMALL | {"widths": [32, 3], "cells": 48, "steps": 8}, trainer=QUIET)
    # Without the source the error would be 0.106.
    assert l1_error(solution, lambda x, t: np.exp(-2 * t) * (0.5 + np.sin(2 * np.pi * (x - t))), 0.08) < 0.015


def test_a_run_resumes_exactly_and_extends(state, tmp_path):
    run = {"solver": SMALL, "out": tmp_path}
    with pytest.raises(lsnn.RunStoppedError):
        lsnn.solve(state(**WAVE), **run, trainer=QUIET | {"max_steps": 4})
    resumed = lsnn.solve(state(**WAVE), **run, resume=True, trainer=QUIET)
    assert torch.equal(weights(resumed), weights(lsnn.solve(state(**WAVE), solver=SMALL, trainer=QUIET)))
    lsnn.solve(state(**WAVE | {"t_end": 0.1}), **run, resume=True, trainer=QUIET)
    assert [block.t_end for block in lsnn.load(tmp_path).blocks] == pytest.approx([0.04, 0.08, 0.1])


def test_another_device_gives_the_solution_of_the_cpu(state):
    solver, keys = SMALL | {"steps": 1}, {"t_end": 0.1, "source": "-u", "boundary": {"x": [1, "outflow"]}}
    with stand_in.StandInDevice():
        found = values(lsnn.solve(state(**keys), solver=solver, trainer=stand_in.trainer_options() | QUIET))
    assert (found - values(lsnn.solve(state(**keys), solver=solver, trainer=QUIET))).abs().mean() < 1e-6


@pytest.mark.parametrize("option", [{"residual": "faces"}, {"start": "characteristics"}], ids=str)
@pytest.mark.parametrize(
    ("keys", "settings", "message"),
    [
        ({"flux": ["u", "u"], "domain": {"x": [0, 1], "y": [0, 1]}}, {}, "more than one dimension"),
        ({"flux": "(1 + x) * u"}, {}, "a flux that varies"),
        ({"flux": "u * (1 - u)", "boundary": {"x": [1, "wall"]}}, {}, "a wall"),
        ({}, {"shape": "nested"}, "solver.shape: must be slabs"),
        ({}, {"network": torch.nn.Linear(2, 1)}, "with solver.network"),
    ],
)
def test_what_is_not_covered_is_refused(state, option, keys, settings, message):
    with pytest.raises(lsnn.InputError, match=message):
        lsnn.solve(state(**keys), solver={"method": "paper", **option, **settings})


@pytest.mark.slow
@pytest.mark.trained
@pytest.mark.parametrize(
    ("keys", "limit"),
    [
        ({"initial": "where(x < 0.5, -1, 1)", "t_end": 0.3}, 0.015),
        ({"flux": "u**2 / (u**2 + 0.5*(1 - u)**2)", "t_end": 0.2}, 0.012),
        (WAVE | {"t_end": 0.4}, 0.008),
    ],
)
def test_the_shipped_config_agrees_with_the_default_solver(state, keys, limit):
    problem = state(**keys, source="-u")  # which the start leaves out
    solution, exact = (lsnn.solve(problem, solver=solver, trainer=QUIET) for solver in (FACES, {}))
    assert l1_error(solution, exact, problem.t_end) < limit
