"""The mesh under the Trainer: how its runs end, and how they go on."""

import re

import numpy as np
import pytest
import torch
from meshed import WATER, line
from samples import QUIET

import lsnn_lightning as lsnn
from lsnn_lightning.solvers.mesh import constants

pytestmark = pytest.mark.usefixtures("no_reports")
MESH = {"method": "mesh", "tolerance": 0.05}
DAM = WATER | {"t_end": 0.4, "initial": {"h": "where(x < 0, 1, 0.1)", "q": 0}}


def solve(problem, solver=MESH, **options):
    return lsnn.solve(lsnn.Problem(**problem), solver=solver, **{"trainer": QUIET} | options)


@pytest.mark.parametrize(
    ("problem", "message", "time"),
    [
        (line("u", [0, 1], 2, 1, "periodic", source="u**2"), "blows up, near x = ", 1),
        (line("u**1.5", [0, 1], 2, 1, "periodic", source=-1), "passes u = 0, where problem.flux ends", 1),
        (line("u", [0, 1], 2, "x < 0.2", [0, "wall"]), r"reaches the wall problem.boundary.x\[1\]", 0.8),
        (
            DAM | {"t_end": 2, "initial": {"h": 1, "q": 0}, "source": {"h": -1}},
            "waves are real, near x = ",
            1,
        ),
    ],
)
def test_a_law_with_no_solution_stops_with_its_time_and_keeps_its_blocks(problem, message, time):
    with pytest.raises(lsnn.RunStoppedError, match=message) as stop:
        solve(problem, MESH | {"tolerance": 0.2})
    named = float(re.search(r"at t = ([\d.]+)", str(stop.value))[1])
    assert named == pytest.approx(time, rel=0.08) and 0.8 * time < stop.value.solution.t_end < time


@pytest.mark.parametrize(
    ("limit", "value", "named"), [("MOST_WORK", {1: 1e6}, "work"), ("MOST_KEPT", 3e5, "memory")]
)
def test_a_tolerance_out_of_reach_says_what_was_reached(monkeypatch, limit, value, named):
    monkeypatch.setattr(constants, limit, value)
    with pytest.warns(
        lsnn.ToleranceWarning, match=f"too much {named}.*accept this with `solver.tolerance: 0.0"
    ):
        assert solve(DAM, MESH | {"tolerance": 1e-5}).t_end == pytest.approx(0.4)


def test_a_run_of_several_blocks_resumes_exactly_and_is_extended(monkeypatch, tmp_path):
    monkeypatch.setattr(constants, "BLOCK_BYTES", 3e4)
    with pytest.raises(lsnn.RunStoppedError):
        solve(DAM, out=tmp_path, trainer=QUIET | {"max_epochs": 1})
    resumed, whole = solve(DAM, out=tmp_path, resume=True), solve(DAM)
    assert len(whole.blocks) > 2
    torch.testing.assert_close(lsnn.load(tmp_path).state_dict(), whole.state_dict(), rtol=0, atol=0)

    longer, x = solve(DAM | {"t_end": 0.6}, out=tmp_path, resume=True), np.linspace(-1, 1, 41)
    assert np.array_equal(longer(x, 0.3), resumed(x, 0.3))
    # At the dam the flow is critical: a depth of 4/9 at a speed of 2/3.
    assert longer["h"].passed(0, [0.3, 0.6]) == pytest.approx([0.3 * 8 / 27, 0.6 * 8 / 27], rel=0.02)
