"""Every release opens the runs that scripts/data/fixtures.py saved with earlier ones."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml
from samples import FIXTURES, INFLOW, cases, growing, inflow, l1_error, weights, write_config

import lsnn_lightning as lsnn
from lsnn_lightning.io.storage import FORMAT

RUNS = [f"format-{number}/{name}" for number in range(1, FORMAT + 1) for name in ("paper", "default")]
RUNS += [f"format-{number}/{name}" for number in range(3, FORMAT + 1) for name in ("sampled", "varied")]
# Runs of `GROWING`. The first release, whose own fixtures are all in 1D, saved the first of them.
PLANES = ["format-1-plane", *(f"format-{number}/plane" for number in range(2, FORMAT + 1))]


def recorded(run):
    values = json.loads((FIXTURES / run / "values.json").read_text())
    places = [np.array(values[axis]) for axis in "xy" if axis in values]
    return *places, np.array(values["t"])[:, None], np.array(values["u"])


@pytest.mark.parametrize("run", RUNS + PLANES)
def test_a_saved_solution_has_the_values_that_it_had(run):
    *z, u = recorded(run)
    np.testing.assert_allclose(lsnn.load(FIXTURES / run / "solution.pt")(*z), u, rtol=0, atol=1e-5)


@pytest.mark.parametrize("run", RUNS + PLANES)
def test_a_saved_solution_has_the_bound_that_it_had(run):
    values = json.loads((FIXTURES / run / "values.json").read_text())
    bounds = lsnn.load(FIXTURES / run / "solution.pt").bound(values["t"])
    np.testing.assert_allclose(bounds, values.get("bound", np.inf), rtol=1e-9)


@pytest.mark.usefixtures("no_reports")
@pytest.mark.parametrize("run", RUNS)
def test_a_stopped_run_resumes(cli, run):
    shutil.copytree(FIXTURES / run / "stopped", "run")
    first = weights(lsnn.load("run"))
    result = cli("fit", "--out", "run", "--resume")
    assert (result.status, result.err) == (0, "")
    solution, (x, t, u) = lsnn.load("run"), recorded(run)
    assert torch.equal(weights(solution)[: len(first)], first)
    if not run.endswith("default"):
        assert np.abs(solution(x, t) - u).mean() < 2e-3  # another machine rounds differently
        return
    # A later release may march differently, so the exact solution judges.
    for time in t[:, 0]:
        error, bound = l1_error(solution, inflow, time), solution.bound(time)
        if run.startswith("format-1/"):
            assert error < 3e-3 and bound == np.inf
        else:
            assert error <= bound <= 1e-3 * 0.75  # the tolerance times the solution's size


@pytest.mark.usefixtures("no_reports")
def test_a_saved_run_keeps_the_settings_whose_defaults_have_changed(cli):
    shutil.copytree(FIXTURES / "format-2/paper/stopped", "run")
    earlier = {"residual": "roe", "scaled": False, "tolerance": None}
    repeated = yaml.safe_load(cli("fit", "-c", "run/config.yaml", "--print_config").out)["solver"]
    assert earlier.items() <= repeated.items()
    # The config that it was made from names none of the three.
    solver = {"method": "paper", "widths": [6, 6], "blocks": 2, "h": 0.05, "steps": 50}
    fit = ["fit", "-c", write_config(Path("a.yaml"), solver, INFLOW), "--out", "run", "--resume"]
    assert "solver.scaled: is True, but False" in cli(*fit, "--solver.scaled", "true").err
    assert [cli(*fit, "--trainer.max_steps", 1).status, cli(*fit).status] == [1, 0]
    assert earlier.items() <= yaml.safe_load(Path("run/config.yaml").read_text())["solver"].items()
    *z, u = recorded("format-2/paper")
    assert np.abs(lsnn.load("run")(*z) - u).mean() < 2e-3


@pytest.mark.parametrize("run", cases(PLANES, slow=PLANES[1:]))
@pytest.mark.usefixtures("coarse_checks")
def test_a_stopped_run_in_a_plane_resumes_and_has_an_estimate_only_if_all_its_blocks_do(cli, run):
    shutil.copytree(FIXTURES / run / "stopped", "run")
    first = weights(lsnn.load("run"))
    result = cli("fit", "--out", "run", "--resume")
    solution, report = lsnn.load("run"), json.loads(Path("run/report.json").read_text())
    assert torch.equal(weights(solution)[: len(first)], first) and len(weights(solution)) > len(first)
    x, t = np.linspace(0, 1, 2001), np.linspace(0, 0.3, 7)[:, None]
    assert np.abs(solution(x, x, t) - growing(x, t)).mean(1).max() < 5e-3
    if run.startswith("format-1"):
        assert (result.status, report["status"]) == (3, "short of tolerance")
        assert "blocks of format 1" in result.err
        assert "L1 error unbounded" in result.out and "estimate" not in result.out
    else:
        assert (result.status, report["status"], result.err) == (0, "solved", "")
        assert "L1 error estimated at" in result.out


@pytest.mark.usefixtures("no_reports")
@pytest.mark.parametrize(
    "run",
    [f"format-{number}/{name}" for number in range(4, FORMAT + 1) for name in ("system", "trained_knots")],
)
def test_a_saved_system_has_its_fields_and_values_and_resumes(cli, run):
    solution, (x, t, u) = lsnn.load(FIXTURES / run / "solution.pt"), recorded(run)
    assert solution.fields == ("h", "q")
    np.testing.assert_allclose(solution(x, t), u, rtol=0, atol=1e-8)
    shutil.copytree(FIXTURES / run / "stopped", "run")
    assert cli("fit", "--out", "run", "--resume").status == 0
    assert np.abs(lsnn.load("run")(x, t) - u).mean() < 5e-3  # a later release may march differently
