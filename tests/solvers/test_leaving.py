"""A law is solved up to its poles and ends, and never past them."""

import re

import numpy as np
import pytest
from samples import QUIET

import lsnn_lightning as lsnn

pytestmark = pytest.mark.usefixtures("no_reports")
RISING = {"g": {"of": "u", "rows": [[0, 1], [1, 1.5]]}}  # u′ = g reaches 1 at t = 2 log 1.5
LEVEL_SETS = {"method": "level_sets"}
TRAINED = {"method": "sampled", "steps": 15, "cells": 200, "widths": [5, 5], "blocks": 3, "tolerance": None}


def solve(flux, t_end, initial, source, dim=1, solver=None, **more):
    box = {name: [0, 1] for name in "xy"[:dim]}
    problem = lsnn.Problem([flux] * dim if dim > 1 else flux, box, t_end, initial, "periodic", source, **more)
    return lsnn.solve(problem, solver=solver, trainer=QUIET)


@pytest.mark.parametrize("half", [3e-3, 1e-7])
def test_uptake_stops_at_zero_however_near_its_pole_is(half):
    assert solve("u", 2, 1, f"-u/({half} + u)")(0.5, 2) == pytest.approx(0, abs=1e-5)


@pytest.mark.slow
def test_uptake_stops_at_zero_in_two_dimensions():
    assert solve("u", 2, 1, "-u/(0.003 + u)", dim=2)(0.5, 0.5, 2) == pytest.approx(0, abs=0.005)


def test_a_flux_is_used_near_its_pole():
    problem = lsnn.Problem("u/(0.003 + u)", {"x": [0, 1]}, 8, 1, "periodic", "-u")
    assert lsnn.solve(problem, trainer=QUIET).passed(0.5, 8) == pytest.approx(
        np.log(1.003 / (0.003 + np.exp(-8))), rel=1e-3
    )


@pytest.mark.parametrize(
    ("law", "more", "end", "time"),
    [
        (("u", 6, 0, "g"), {"parameters": RISING}, "u = 1, where problem.parameters.g ends", 0.811),
        (({"rows": [[0, 0], [1, 2]]}, 300, 0.5, 1), {}, "u = 1, where problem.flux ends", 0.5),
        (("u**1.5", 2, 1, -1), {}, "u = 0, where problem.flux ends", 1),
        (("u", 1, 0, "1/(1 - u)"), {}, "u = 0.995, where problem.source ends", 0.5),
        (
            ("u**1.5", 2, 1, -1),
            {"dim": 2, "solver": LEVEL_SETS},
            r"u = 0, where problem.flux\[0\] ends .* y = ",
            1,
        ),
        (("u**1.5", 2, 1, -1), {"solver": TRAINED}, "u = 0, where problem.flux ends", 1),
    ],
)
def test_a_solution_that_leaves_its_law_stops_with_the_place_and_the_time(law, more, end, time):
    with pytest.raises(lsnn.RunStoppedError, match=f"the solution passes {end}") as stop:
        solve(*law, **more)
    named, *_, solved = map(float, re.findall(r"t = ([\d.]+)", str(stop.value)))
    assert "near x = " in str(stop.value) and named == pytest.approx(time, rel=0.03)
    assert 0.6 * time < solved <= time


def test_a_table_does_not_end_a_formula_that_goes_on_without_it():
    solution = solve("u", 2, 0, "where(u <= 1, g, 1.5)", parameters=RISING)
    assert solution(0.5, 2) == pytest.approx(1 + 1.5 * (2 - 2 * np.log(1.5)), rel=1e-4)


def test_a_solution_may_come_to_rest_at_an_end():
    assert solve("u**1.5", 3, "1 + 0.2*sin(2*pi*x)", "-sqrt(u)")(0.5, 3) == pytest.approx(0, abs=1e-4)


@pytest.mark.parametrize(
    ("dim", "solver"), [(2, LEVEL_SETS | {"tolerance": 0.1}), (1, TRAINED | {"steps": 40})]
)
def test_mass_that_a_wall_piles_up_past_a_table_stops_the_run(dim, solver):
    table = {"rows": [[0, 0], [1, 1], [2, 0.5]]}  # its last row still sends mass at the wall
    box = {name: [0, 1] for name in "xy"[:dim]}
    problem = lsnn.Problem([table, 0] if dim > 1 else table, box, 0.3, 0.9, {"x": [0.9, "wall"]})
    with pytest.raises(lsnn.RunStoppedError, match=r"passes u = 2, where problem.flux.* near x = 0\.99"):
        lsnn.solve(problem, solver=solver, trainer=QUIET)


def test_a_family_that_leaves_its_law_stops_and_names_the_member():
    with pytest.raises(lsnn.RunStoppedError, match=r"passes u = 0, where problem.flux ends .* k = 1\.[5-9]"):
        solve("u**1.5", 1, 1, "-k", solver=TRAINED | {"vary": {"k": [0.5, 2]}}, parameters={"k": 1})
