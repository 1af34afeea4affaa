"""The trained knots as the default, under the Trainer: what their runs tell, how they end and go on."""

import json
import re
from signal import SIGTERM

import children
import numpy as np
import pytest
import torch
from meshed import WATER, line
from samples import QUIET, write_config
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import lsnn_lightning as lsnn
from lsnn_lightning.solvers import adaptive
from lsnn_lightning.solvers.base import GaveUpError, SolverSettings, Start
from lsnn_lightning.solvers.direct import DirectSolve
from lsnn_lightning.solvers.mesh.solver import Mesh
from lsnn_lightning.solvers.trained_knots import constants
from lsnn_lightning.solvers.trained_knots.network import TrainedKnotNetwork
from lsnn_lightning.solvers.trained_knots.solver import TrainedKnots

DAM = WATER | {"t_end": 0.4, "initial": {"h": "where(x < 0, 1, 0.1)", "q": 0}}
DECAY = line("u", [0, 1], 0.5, "3 + sin(2*pi*x)", "periodic", source="-u", storage="2*u")


def solve(problem, tolerance=1e-3, **options):
    return lsnn.solve(lsnn.Problem(**problem), tolerance=tolerance, **{"trainer": QUIET} | options)


def test_the_report_the_terminal_and_tensorboard_tell_what_training_did(tmp_path, capsys):
    network = solve(DAM, out=tmp_path, trainer={}).blocks[0].network
    steps, before, after = network.descents.T
    report, printed = json.loads((tmp_path / "report.json").read_text()), capsys.readouterr().out
    assert (report["solver"], report["trained"], report["judged_by"]) == ("trained_knots", True, "estimate")
    assert report["steps"] == steps.sum() and report["notes"] == [] and report["errors"]["mass"] < 1e-10
    (block,) = report["blocks"]
    assert block["loss"] == after.mean() < block["first_loss"] / 10
    assert f"{report['steps']:,} Gauss-Newton steps" in printed and "L1 error estimated at" in printed
    events = EventAccumulator(str(tmp_path / "tensorboard")).Reload()
    for tag, wanted in (("first_loss", before), ("loss", after), ("slab_steps", steps)):
        curve = events.Scalars(f"train/{tag}")
        assert [point.step for point in curve] == steps.cumsum(0).tolist()
        assert [point.value for point in curve] == pytest.approx(wanted.tolist())


@pytest.mark.usefixtures("no_reports")
@pytest.mark.parametrize(
    ("problem", "message", "time"),
    [
        pytest.param(
            line("u", [0, 1], 2, 1, "periodic", source="u**2", diffusion=0.1),
            "blows up,? near x = ",
            1,
            marks=pytest.mark.slow,
        ),
        (line("u", [0, 1], 2, "x < 0.2", [0, "wall"], storage="2*u") | {"t_end": 4}, "reaches the wall", 1.6),
        (line("u**1.5", [0, 1], 4, 1, "periodic", source=-1, storage="2*u"), "where problem.flux ends", 2),
        (DAM | {"t_end": 2, "initial": {"h": 1, "q": 0}, "source": {"h": -1}}, "real, near x = ", 1),
    ],
)
def test_a_law_with_no_solution_stops_with_its_time_and_keeps_its_blocks(problem, message, time):
    with pytest.raises(lsnn.RunStoppedError, match=message) as stop:
        solve(problem, 0.05)
    named = float(re.search(r"at t = ([\d.]+)", str(stop.value))[1])
    assert named == pytest.approx(time, rel=0.08) and 0.8 * time < stop.value.solution.t_end < time


@pytest.mark.usefixtures("no_reports")
def test_a_run_of_several_blocks_resumes_exactly(monkeypatch, tmp_path):
    monkeypatch.setattr(constants, "BLOCK_BYTES", 1e5)
    with pytest.raises(lsnn.RunStoppedError):
        solve(DAM, out=tmp_path, trainer=QUIET | {"max_epochs": 1})
    solve(DAM, out=tmp_path, resume=True)
    whole = solve(DAM)
    assert len(whole.blocks) > 2
    torch.testing.assert_close(lsnn.load(tmp_path).state_dict(), whole.state_dict(), rtol=0, atol=0)


@pytest.mark.usefixtures("no_reports")
def test_an_extended_run_keeps_its_blocks_and_counts_each_flow_once(tmp_path):
    short, x = solve(DECAY, out=tmp_path), np.linspace(0, 1, 41)
    longer = solve(DECAY | {"t_end": 1}, out=tmp_path, resume=True)
    assert np.array_equal(longer(x, 0.3), short(x, 0.3))
    t = np.linspace(0, 1, 2001)[1::2, None]
    wanted = (np.exp(-t / 2) * (3 + np.sin(2 * np.pi * (x - t / 2)))).mean(0)
    assert longer.passed(x, 1) == pytest.approx(wanted, abs=1e-3)


def test_a_signal_to_one_of_two_processes_stops_training_and_it_resumes_exactly(spawn, tmp_path):
    config = write_config(tmp_path / "a.yaml", {"tolerance": 1e-3}, DAM)
    fit = ["fit", "-c", config, "--out", tmp_path / "run"]
    stopped = spawn(children.command, [*fit, *children.signalling(SIGTERM, times=1, rank=1)], world=2)
    assert stopped.statuses[0] == 143 and "no block is finished" in stopped.log
    assert spawn(children.command, [*fit, "--resume"], world=2).statuses == [0, 0]
    whole = DirectSolve(lsnn.Problem(**DAM), TrainedKnots(1e-3))
    list(whole.blocks())
    torch.testing.assert_close(
        lsnn.load(tmp_path / "run").state_dict(), whole.solution.state_dict(), rtol=0, atol=0
    )


def test_a_first_slab_that_is_cut_short_keeps_its_later_values():
    law = lsnn.Problem(**DAM).law(scaled=True)
    slabs = TrainedKnots(1e-2).refinement(law, Start(), lambda *_: None).level.slabs[5:]
    whole = TrainedKnotNetwork.of(slabs, False)
    start, end = whole.times[:2].tolist()
    cut = TrainedKnotNetwork.of(slabs, False, (start + end) / 2)
    z = torch.cartesian_prod(
        *(torch.linspace(*span, 50).double() for span in ((0, 1), cut.times[:2].tolist()))
    )
    assert whole.times[0] == start
    torch.testing.assert_close(cut(z), whole(z), rtol=0, atol=1e-6)


def test_blocks_that_came_before_training_stalled_are_kept_beside_the_mesh_s(monkeypatch, tmp_path):
    own = TrainedKnots.blocks

    def stalling(self, *arguments):
        yield (first := next(own(self, *arguments)))
        raise GaveUpError("training stalls", first.span[1])

    monkeypatch.setattr(constants, "BLOCK_BYTES", 5e4)
    monkeypatch.setattr(TrainedKnots, "blocks", stalling)
    solution = solve(DAM, 0.02, out=tmp_path)
    report = json.loads((tmp_path / "report.json").read_text())
    assert [block.is_mesh for block in solution.blocks] == [False, True]
    assert report["handover"].startswith("`trained_knots` handed over to `mesh` from t = ")
    assert (report["status"], report["solver"], report["notes"]) == ("solved", "mesh", [])
    # At the dam the flow is critical: a depth of 4/9 at a speed of 2/3.
    assert solution["h"].passed(0, 0.4) == pytest.approx(0.4 * 8 / 27, rel=0.02)


@pytest.mark.usefixtures("no_reports")
def test_a_near_miss_is_not_handed_over_and_says_what_was_reached(monkeypatch):
    monkeypatch.setattr(constants, "MOST_WORK", 4e6)
    told = "of 1e-09: the error is estimated at .*More knots would take too much work.*accept this with"
    with pytest.warns(lsnn.ToleranceWarning, match=told):
        assert not solve(DAM, 1e-9).blocks[-1].is_mesh


@pytest.mark.parametrize(("tolerance", "share"), [(1e-2, 1), (None, adaptive.LAST_RESORT)])
def test_the_mesh_gets_little_work_for_a_tolerance_beyond_its_reach(monkeypatch, tolerance, share):
    def stalling(*_):
        raise GaveUpError("training stalls", 0.0)
        yield

    given = []
    monkeypatch.setattr(TrainedKnots, "blocks", stalling)
    monkeypatch.setattr(Mesh, "blocks", lambda self, law, start, progress: given.append(start.work) or ())
    with pytest.raises(GaveUpError):
        list(DirectSolve(lsnn.Problem(**DAM), SolverSettings(tolerance)).blocks())
    assert given == [share * adaptive.mesh.MOST_WORK[1]]


def test_they_are_the_reference_for_a_system_and_know_their_own_error():
    solution = solve(DAM, 1e-2, trainer=QUIET)
    found = lsnn.grade(solution, lsnn.Problem(**DAM))
    assert "trained knots" in found.reference and found.mass < 1e-10
    assert 0 < found.uncertainty < found.l1 / 10 and found.error < 1e-2
