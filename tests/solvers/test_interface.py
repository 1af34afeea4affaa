"""The plain interface of a solver, by the example in CONTRIBUTING.md and by the built-in ones."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from samples import QUIET, RUNS, SHOCK, unbroken, weights

import lsnn_lightning as lsnn
from lsnn_lightning.network.registry import NETWORKS
from lsnn_lightning.solvers.base import ErrorBound, ErrorEstimate, SolverSettings
from lsnn_lightning.solvers.direct import DirectSolve
from lsnn_lightning.training.methods import METHODS

RING = {
    "flux": "u",
    "domain": {"x": [0, 1]},
    "t_end": 1,
    "initial": "sin(2*pi*x)",
    "boundary": {"x": "periodic"},
}
LAX = {"method": "lax", "cells": 400}


@pytest.fixture
def example():
    """The solver of CONTRIBUTING.md, with its one line in METHODS."""
    page = (Path(__file__).parents[2] / "CONTRIBUTING.md").read_text("utf-8")
    exec("\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), {"__name__": __name__})
    yield
    del METHODS["lax"], NETWORKS["Slabs"]


@pytest.mark.usefixtures("example")
def test_a_new_solver_is_reported_saved_and_resumed(tmp_path):
    problem, run = lsnn.Problem(**RING, exact="sin(2*pi*(x - t))"), {"solver": LAX, "out": tmp_path}
    with pytest.raises(lsnn.RunStoppedError, match=r"solved up to t = 0\.5"):
        lsnn.solve(problem, **run, trainer={"max_epochs": 2})
    lsnn.solve(problem, **run, resume=True)
    report, x = json.loads((tmp_path / "report.json").read_text()), np.linspace(0, 1, 50)
    assert (report["status"], report["solver"], report["notes"], len(report["blocks"])) == (
        "solved",
        "lax",
        [],
        4,
    )
    assert report["bound"] is None and 0.005 < report["errors"]["l1"] < 0.015
    assert np.array_equal(lsnn.load(tmp_path)(x, 1), lsnn.solve(problem, solver=LAX, trainer=QUIET)(x, 1))


@pytest.mark.usefixtures("example")
@pytest.mark.parametrize(
    ("method", "problem", "other"),
    [("lax", SHOCK, "knots"), ("level_sets", SHOCK, "knots"), ("knots", RUNS["level_sets"][1], "level_sets")],
)
def test_a_refusal_names_a_solver_that_takes_the_law_and_nothing_is_written(method, problem, other, tmp_path):
    with pytest.raises(
        lsnn.InputError, match=f"solver.method: `{method}` does not take .* `{other}` takes it"
    ):
        lsnn.solve(lsnn.Problem(**problem), solver={"method": method}, out=tmp_path / "run")
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(("name", "kind"), [("knots", ErrorBound), ("level_sets", ErrorEstimate)])
def test_a_solver_gives_the_same_blocks_with_no_trainer(name, kind):
    settings, problem = RUNS[name][0], lsnn.Problem(**RUNS[name][1])
    solve = DirectSolve(problem, SolverSettings(**settings))
    assert {type(block.error) for block in solve.blocks()} == {kind} and solve.solver.name == name
    assert torch.equal(weights(solve.solution), unbroken(name))


def test_the_time_limit_stops_a_refinement_before_its_first_block(tmp_path):
    solver, problem = RUNS["level_sets"]
    callbacks = [EarlyStopping("train/loss"), ModelCheckpoint(tmp_path / "saved")]
    trainer = QUIET | {"max_time": {"microseconds": 1}, "callbacks": callbacks}
    with pytest.raises(lsnn.RunStoppedError, match="no block is finished"):
        lsnn.solve(lsnn.Problem(**problem), solver=solver, trainer=trainer)
