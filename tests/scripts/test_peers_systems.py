"""The benchmark of the trained knots: its exact solutions, measure and tables. PyClaw is not needed."""

import json

import numpy as np
import pytest
from samples import QUIET

import lsnn_lightning as lsnn
from scripts.peers import trained_knots
from scripts.peers.systems import BORE, DAM, DEPTH, SOD


@pytest.mark.parametrize("system", [SOD, DAM], ids=["tube", "dam"])
def test_the_exact_solutions_belong_to_the_problems_that_are_solved(system):
    solver = {"method": "trained_knots", "tolerance": 3e-4}
    solution = lsnn.solve(lsnn.Problem(**system.config()), solver=solver, trainer=QUIET)
    assert system.worst_error(lambda t, x: solution(*x.T, t).T) < 3e-4


def test_the_error_sees_a_shock_that_is_off_by_far_less_than_a_cell():
    def late(t, x):
        depth, discharge = DAM.exact(t, x[:, 0])
        return np.stack([np.where(x[:, 0] > BORE * t - 1e-7, 0.1, depth), discharge])

    size = 0.9  # at the start, the depth is 0.45 from a median along the whole length of 2
    assert DAM.worst_error(late) == pytest.approx(1e-7 * (DEPTH - 0.1) / size, rel=0.05)


def test_times_are_compared_at_equal_error_and_marked_beyond_the_finest_mesh():
    ours = [
        {"l1": each / 2, "seconds": 1e-4 / each, "settings": {"tolerance": each}}
        for each in (1e-2, *trained_knots.TARGETS)
    ]
    theirs = [{"l1": 1 / n, "seconds": 1e-6 * n**2, "settings": {"cells": n}} for n in (100, 20_000)]
    found = {"curves": {"tube": {"trained_knots": ours, "pyclaw": theirs}}, "pairs": {"layer": [2, 3]}}
    tables = trained_knots.tables(found)
    assert "| 1e-04 | 0.5 | 100 | **200** | 5.0e-05 in 1 s |" in tables
    assert "| 1e-05 | 5 | 10,000 † | **2,000** † |" in tables
    assert "| layer | 2 | 3 | 1.5 |" in tables


def test_the_page_shows_the_stored_results():
    tables = trained_knots.tables(json.loads(trained_knots.RESULTS.read_text("utf-8")))
    assert tables in trained_knots.PAGE.read_text("utf-8")
