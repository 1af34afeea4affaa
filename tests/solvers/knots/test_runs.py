"""The moving knots run as every solver does: they stop, resume, share processes and explain a shortfall."""

import re
import shutil
from pathlib import Path
from signal import SIGKILL, SIGTERM

import children
import numpy as np
import pytest
import torch
from lightning.pytorch import Callback
from samples import FIXTURES, INFLOW, inflow, l1_error, weights, write_config

import lsnn_lightning as lsnn
from lsnn_lightning.runs.folder import RunFolder
from lsnn_lightning.solvers.knots import constants
from lsnn_lightning.solvers.knots.binding import Kernel
from lsnn_lightning.solvers.knots.forecast import Forecaster

pytestmark = [
    pytest.mark.usefixtures("no_reports"),
    pytest.mark.filterwarnings("error::lsnn_lightning.ToleranceWarning"),
]

RING = {"flux": "u**2 / 2", "domain": {"x": [0, 2]}, "boundary": {"x": "periodic"}}
DAMPED = RING | {"t_end": 2, "initial": "0.5 + sin(pi*x)", "source": "-u"}
# Its errors neither fade nor leave, and its size stays the same.
DRIVEN = RING | {"t_end": 1, "initial": "2 + sin(pi*x)", "source": "pi*cos(pi*(x - t))*(1 + sin(pi*(x - t)))"}
# Several blocks at the default tolerance, with no constant changed.
RAIN = {
    "flux": "2*u**(5/3)",
    "domain": {"x": [0, 100]},
    "t_end": 1500,
    "initial": 0,
    "boundary": {"x": [0, "outflow"]},
    "source": 1e-5,
}


def fit(problem, out, **solver):
    return ["fit", "--config", write_config(Path(out).with_suffix(".yaml"), solver, problem), "--out", out]


def records(out):
    """Those of a run's blocks, but for their times."""
    return [block["record"] | {"seconds": 0} for block in RunFolder(out).blocks()]


def assert_same_run(out, other):
    first, second = lsnn.load(out), lsnn.load(other)
    torch.testing.assert_close(first.state_dict(), second.state_dict(), rtol=0, atol=0)
    assert records(out) == records(other)


@pytest.fixture(
    params=["a coarse solve is the run", "coarse solves forecast the run", "blocks are tried again"]
)
def small_blocks(request, monkeypatch):
    """Small problems take several blocks, in each of the ways in which large ones do."""
    monkeypatch.setattr(constants, "BLOCK_EVENTS", 100)
    if request.param != "a coarse solve is the run":
        monkeypatch.setattr(constants, "WHOLE_RUN_CELLS", 100)
    if request.param == "blocks are tried again":
        like = Forecaster._like
        monkeypatch.setattr(Forecaster, "_like", lambda self, solve, wanted: like(self, solve, 8 * wanted))
    return request.param


def test_a_run_stopped_after_every_block_equals_an_unbroken_one(cli, small_blocks):
    longer = DAMPED | {"t_end": 5}
    assert cli(*fit(longer, "unbroken")).status == 0
    attempts = [record["attempts"] for record in records("unbroken")]
    assert len(attempts) > 2 and (max(attempts) > 1 or small_blocks != "blocks are tried again")
    sitting = [*fit(longer, "broken"), "--resume", "--trainer.max_epochs", 1]
    assert [cli(*sitting).status for _ in attempts] == [1] * (len(attempts) - 1) + [0]
    assert_same_run("broken", "unbroken")


@pytest.mark.parametrize(
    ("number", "status"), [(SIGTERM, 143), pytest.param(SIGKILL, -SIGKILL, marks=pytest.mark.slow)]
)
def test_a_run_stopped_by_a_signal_equals_an_unbroken_one(cli, spawn, tmp_path, number, status):
    broken = fit(RAIN, tmp_path / "broken", tolerance=5e-5)
    stopped = spawn(children.command, [*broken, *children.signalling(number, block=1, step=0)])
    assert stopped.statuses == [status] and "Traceback" not in stopped.log
    assert 0 < lsnn.load("broken").t_end < RAIN["t_end"]
    assert cli(*broken, "--resume").status == cli(*fit(RAIN, "unbroken", tolerance=5e-5)).status == 0
    assert_same_run("broken", "unbroken")


def test_two_processes_give_the_same_answer_and_one_can_finish_their_run(cli, spawn, tmp_path):
    assert cli(*fit(RAIN, "one")).status == 0
    two = [*fit(RAIN, tmp_path / "two"), "--trainer.devices", 2]
    assert spawn(children.command, [*two, "--trainer.max_epochs", 1], world=2).statuses[0] == 1
    shutil.copytree("two", "mixed")
    assert spawn(children.command, [*two, "--resume"], world=2).statuses == [0, 0]
    assert cli(*fit(RAIN, "mixed"), "--resume").status == 0
    assert len(records("one")) > 1
    for out in ("two", "mixed"):
        torch.testing.assert_close(lsnn.load(out).state_dict(), lsnn.load("one").state_dict(), rtol=0, atol=0)
        assert records(out) == records("one")


@pytest.mark.parametrize(
    "ends", [(0.5, 1), pytest.param((0.1, 3), marks=pytest.mark.slow), (0.2, 0.4, 0.6, 0.8)]
)
@pytest.mark.parametrize("whole_run_cells", [constants.WHOLE_RUN_CELLS, 100])
@pytest.mark.usefixtures("coarse_checks")
def test_a_run_that_is_extended_keeps_its_blocks_and_its_tolerance(cli, monkeypatch, ends, whole_run_cells):
    monkeypatch.setattr(constants, "WHOLE_RUN_CELLS", whole_run_cells)
    before, size = torch.empty(0).double(), 4 / np.pi
    for t_end in ends:
        result = cli(*fit(DRIVEN | {"t_end": t_end}, "run", tolerance=1e-3), "--resume")
        assert (result.status, result.err) == (0, "")
        solution = lsnn.load("run")
        assert solution.t_end == pytest.approx(t_end)
        assert torch.equal(weights(solution)[: len(before)], before)
        before = weights(solution)
    for t in np.linspace(0, solution.t_end, 7):
        error = l1_error(solution, lambda x, t: 2 + np.sin(np.pi * (x - t)), t)
        assert error <= solution.bound(t) <= 1e-3 * (size + solution.bound(t))  # the size is that of v


def test_blocks_that_keep_missing_their_share_are_not_refined_without_end(cli, monkeypatch):
    monkeypatch.setattr(constants, "WHOLE_RUN_CELLS", 100)
    monkeypatch.setattr(constants, "BLOCK_EVENTS", 100)
    like = Forecaster._like
    monkeypatch.setattr(Forecaster, "_like", lambda self, solve, wanted: like(self, solve, 1e3 * wanted))
    result = cli(*fit(DRIVEN | {"t_end": 3}, "run", tolerance=1e-3))
    assert result.status in (0, 3) and sum(record["cells"] for record in records("run")) < 200_000


def test_a_run_is_extended_beyond_the_range_of_its_old_data(cli):
    assert cli(*fit(INFLOW | {"t_end": 0.1}, "run")).status == 0
    assert cli(*fit(INFLOW, "run"), "--resume").status == 0
    solution = lsnn.load("run")
    assert l1_error(solution, inflow, 1) <= solution.bound(1) < 1e-4


@pytest.mark.parametrize("sittings", [1, 2])
def test_an_unfinished_run_of_format_1_goes_on_without_a_bound(cli, monkeypatch, sittings):
    shutil.copytree(FIXTURES / "format-1/default/stopped", "run")
    old, resume = lsnn.load("run"), ["fit", "--out", "run", "--resume"]
    if sittings == 2:
        march = Kernel.march

        def short(kernel, knots, start, end, *rest, **more):
            return march(kernel, knots, start, min(end, start + kernel.law.t_end / 3), *rest, **more)

        monkeypatch.setattr(Kernel, "march", short)
        assert cli(*resume, "--trainer.max_epochs", 1).status == 1
    result = cli(*resume)
    assert (result.status, result.err) == (0, "")

    solution, x = lsnn.load("run"), np.linspace(-1, 1, 201)
    first, *later = (type(block.network).__name__ for block in solution.blocks)
    assert (first, set(later)) == ("PlateauNetwork", {"KnotNetwork"})
    assert np.array_equal(solution(x, old.t_end / 2), old(x, old.t_end / 2))
    assert np.isposinf(solution.bound(np.linspace(0, 1, 21))).all()
    assert {record["bound"] for record in records("run")[1:]} == {None}
    assert l1_error(solution, inflow, 1) < 2 * l1_error(old, inflow, old.t_end) + 2e-3


class TestFallingShort:
    def test_a_tolerance_below_that_of_a_double_is_refused(self, cli):
        result = cli(*fit(DAMPED, "run", tolerance=1e-16))
        assert result.status == 2 and "solver.tolerance: expected at least 1e-15" in result.err
        assert not Path("run").exists()

    def test_a_tolerance_lost_in_rounding_names_one_that_is_met(self, cli):
        fan = RING | {"t_end": 0.5, "initial": "sign(x - 1)"}
        result = cli(*fit(fan, "run", tolerance=1e-15))
        assert result.status == 3 and "lost in rounding" in result.err
        advised = float(re.search(r"About (\S+) is within reach", result.err)[1])
        assert advised < 1e-11 and cli(*fit(fan, "again", tolerance=advised)).status == 0

    @pytest.mark.parametrize("limits", [{"MOST_KNOTS": 300}, {"MOST_CELLS": 3000, "WHOLE_RUN_CELLS": 600}])
    def test_a_tolerance_beyond_the_limits_leaves_a_small_run_with_a_true_bound(
        self, cli, monkeypatch, limits
    ):
        fine = lsnn.solve(lsnn.Problem(**DAMPED), tolerance=1e-5)
        for name, value in limits.items():
            monkeypatch.setattr(constants, name, value)
        command = fit(DAMPED, "run", tolerance=1e-7)
        for result in (cli(*command), cli(*command, "--resume")):
            assert result.status == 3 and re.search(r"would take over [\d,]+ knots", result.err)
        solution = lsnn.load("run")
        assert solution.t_end == 2 and sum(record["cells"] for record in records("run")) < 3000
        assert l1_error(solution, fine, 2) <= solution.bound(2) < 0.01

    def test_a_problem_beyond_the_limits_at_any_tolerance_is_not_started(self, cli, monkeypatch):
        monkeypatch.setattr(constants, "MOST_KNOTS", 5)
        result = cli(*fit(DAMPED, "run"), "--solver.method", "knots")
        assert (
            result.status == 1 and "knots at one time" in result.err and "no block is finished" in result.err
        )

    def test_a_blow_up_is_timed_and_the_blocks_before_it_are_kept(self, cli):
        command = fit(RING | {"flux": "u", "t_end": 2, "initial": 1, "source": "u**2"}, "run")
        result = cli(*command)
        assert result.status == 1 and "--resume" not in result.err
        assert float(re.search(r"blows up .* at t = (\S+);", result.err)[1]) == pytest.approx(1, abs=2e-3)
        solution, t = lsnn.load("run"), np.linspace(0, 0.95, 20)
        assert 0.95 < solution.t_end < 1
        assert solution(0.7, t) == pytest.approx(1 / (1 - t), rel=5e-3)
        again = cli(*command, "--resume")
        assert (again.status, again.err) == (1, result.err)
        assert torch.equal(weights(lsnn.load("run")), weights(solution))


def test_a_callback_that_changes_the_paths_leaves_the_solution_as_it_was():
    class Nudge(Callback):
        def on_train_batch_end(self, trainer, pl_module, *_):
            pl_module.network.paths.data *= 1 + 1e-9

    nudged = lsnn.solve(lsnn.Problem(**DAMPED), trainer={"callbacks": [Nudge()]})
    assert torch.equal(weights(nudged), weights(lsnn.solve(lsnn.Problem(**DAMPED))))
