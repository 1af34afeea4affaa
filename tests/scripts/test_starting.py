"""Every script can be imported, and those that draw the methods show what their pages say."""

from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
from samples import QUIET

import lsnn_lightning as lsnn
from scripts.figures import knots, level_sets, trained_knots
from scripts.peers.systems import SOD

ROOT = Path(__file__).parents[2]
SCRIPTS = {".".join(path.relative_to(ROOT).with_suffix("").parts) for path in ROOT.glob("scripts/*/*.py")}
ELSEWHERE = {"scripts.peers.mesh", "scripts.peers.pinn", "scripts.install.backend"}  # need other packages


@pytest.mark.parametrize("name", sorted(name for name in SCRIPTS - ELSEWHERE if "__init__" not in name))
def test_a_script_imports_and_says_what_it_is_for(name):
    assert import_module(name).__doc__


def test_the_knots_in_their_picture_lie_on_the_solution():
    solution = lsnn.solve(knots.PROBLEM, tolerance=knots.TOLERANCE, trainer=QUIET)
    for panel, t in zip(knots.draw(solution).axes[1:], knots.TIMES, strict=True):
        x, v = panel.lines[0].get_data()
        middles = np.linspace(0.01, 3.39, 50)
        np.testing.assert_allclose(np.interp(middles, x, v), solution(middles, t), atol=1e-9)


def test_the_trained_knots_in_their_picture_are_the_corners_of_the_solution():
    solution = lsnn.solve(lsnn.Problem(**SOD.config()), solver=trained_knots.SOLVER, trainer=QUIET)
    for panel, t in zip(trained_knots.draw(solution).axes[1:], trained_knots.TIMES, strict=True):
        x, density = panel.lines[0].get_data()
        between = np.linspace(0, 1, 500)
        np.testing.assert_allclose(np.interp(between, x, density), solution["rho"](between, t), atol=1e-9)


@pytest.mark.slow
def test_the_level_functions_in_their_picture_are_positive_above_their_levels():
    solution = lsnn.solve(level_sets.PROBLEM, tolerance=level_sets.TOLERANCE, trainer=QUIET)
    t, _, phi = level_sets.at_start(solution, solution.blocks[-1])
    x, y = level_sets.GRID, level_sets.CUT
    assert ((phi(x, y) > 0) == (solution(x, y, t)[:, None] > level_sets.LEVELS)).mean() > 0.995
