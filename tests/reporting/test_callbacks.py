import json
import signal
import sys

import numpy as np
import pytest
from lightning.pytorch import Callback
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import lsnn_lightning as lsnn
from lsnn_lightning.reporting import figures
from lsnn_lightning.reporting.board import Board
from lsnn_lightning.reporting.meter import ErrorMeter
from lsnn_lightning.reporting.plot import plot
from lsnn_lightning.training.logs import LOSS_TAG

RAMP = lsnn.Problem("u**2 / 2", {"x": [-1, 8]}, 0.6, "clip(1 - 2*x, 0, 1)", {"x": [1, 0]})
SHOCK = lsnn.Problem("u**2 / 2", {"x": [-1, 2]}, 0.6, "where(x <= 0, 1, 0)", {"x": [1, 0]})
QUICK = {"method": "paper", "blocks": 3, "h": 0.1, "steps": 20, "tolerance": None}


def report_of(folder):
    return json.loads((folder / "report.json").read_text())


def events_of(folder):
    return EventAccumulator(str(folder / "tensorboard"), purge_orphaned_data=False).Reload()


def curve(events, tag):
    return [(point.step, point.value) for point in events.Scalars(tag)]


@pytest.mark.pictures
def test_a_run_reports_the_errors_of_its_saved_solution(tmp_path, capsys):
    lsnn.solve(SHOCK, solver=QUICK, out=tmp_path)
    report, solution, events = report_of(tmp_path), lsnn.load(tmp_path), events_of(tmp_path)
    assert (report["status"], report["steps"], report["notes"]) == ("solved", 60, [])
    assert report["reference"]["kind"] == "riemann"
    for i, block in enumerate(report["blocks"]):
        x, t = np.meshgrid(np.arange(-0.95, 2, 0.1), 0.2 * i + np.array([0.05, 0.15]))
        exact = 1.0 * (x <= t / 2)
        assert block["span"] == pytest.approx([0.2 * i, 0.2 * i + 0.2])
        assert block["errors"]["l2"] == pytest.approx(
            np.linalg.norm(solution(x, t) - exact) / np.linalg.norm(exact), rel=1e-5
        )
    errors = [block["errors"]["l2"] for block in report["blocks"]]
    assert np.allclose(curve(events, "error/l2")[19::20], list(zip([20, 40, 60], errors, strict=True)))
    for tag in ("error/l2", "loss/total", "loss/interior", "train/loss"):
        assert [step for step, _ in curve(events, tag)] == list(range(1, 61))
    assert [image.step for image in events.Images("solution")] == [60]
    assert b"solver.steps" in events.PluginTagToContent("hparams")["_hparams_/session_start_info"]

    printed = capsys.readouterr().out
    assert f"{report['errors']['l2']:.2e}" in printed and "exact Riemann solution" in printed
    assert printed.isascii() and "\r" not in printed
    assert (tmp_path / "solution.png").exists()
    assert "blocks.png" in [path.name for path in plot(solution, tmp_path, frames=0)]


def test_hundreds_of_blocks_print_a_page(capsys):
    lsnn.solve(SHOCK, solver=QUICK | {"blocks": 120, "steps": 1, "h": 0.5, "tau": 0.005})
    lines = capsys.readouterr().out.splitlines()
    assert 20 < len(lines) < 45
    assert any(line.startswith("111-120") for line in lines)


def test_a_narrow_terminal_gets_a_bar_and_a_table_that_fit(capsys, monkeypatch):
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    monkeypatch.setenv("COLUMNS", "72")
    lsnn.solve(SHOCK, solver=QUICK)
    bar, table = capsys.readouterr().out.split("\n\n")
    assert bar.split("\r")[-1].startswith("100%|")
    assert max(map(len, bar.splitlines() + table.splitlines()[:-1])) <= 72
    assert table.split()[:3] == ["block", "to", "t"] and "mass" in table


@pytest.mark.parametrize("level", [0, 300])
@pytest.mark.pictures
def test_a_constant_solution_reports_no_error(level, tmp_path):
    lsnn.solve(lsnn.Problem("u**2 / 2", {"x": [0, 1]}, 0.01, level, {"x": "periodic"}), out=tmp_path)
    report = report_of(tmp_path)
    assert report["notes"] == [] and max(report["errors"].values()) < 1e-12


class Crash(Callback):
    def on_block_start(self, trainer, info):
        if info.index == 2:
            raise RuntimeError("crash")


@pytest.mark.parametrize("stop", [lambda: signal.raise_signal(signal.SIGTERM), sys.exit])
def test_a_run_that_is_stopped_in_its_last_block_is_not_reported_as_solved(tmp_path, stop):
    class Stop(Callback):
        def on_block_end(self, trainer, record, solution):
            stop()

    with pytest.raises(SystemExit):
        lsnn.solve(SHOCK, solver=QUICK | {"blocks": 1}, out=tmp_path, trainer={"callbacks": [Stop()]})
    assert (report_of(tmp_path)["status"], len(report_of(tmp_path)["blocks"])) == ("unfinished", 1)


def test_a_resumed_run_reports_what_an_unbroken_one_does(tmp_path):
    whole, broken = tmp_path / "whole", tmp_path / "broken"
    lsnn.solve(RAMP, solver=QUICK, out=whole)
    with pytest.raises(RuntimeError, match="crash"):
        lsnn.solve(RAMP, solver=QUICK, out=broken, trainer={"callbacks": [Crash()]})
    assert (report_of(broken)["status"], len(report_of(broken)["blocks"])) == ("unfinished", 2)
    lsnn.solve(RAMP, solver=QUICK, out=broken, resume=True)

    first, second = report_of(whole), report_of(broken)
    assert second["status"] == "solved" and second["reference"] == first["reference"]
    assert [block["errors"] for block in first["blocks"]] == [block["errors"] for block in second["blocks"]]
    assert first["errors"] == second["errors"]
    for tag in ("error/l1", "loss/total", "run/l2"):
        assert curve(events_of(whole), tag) == curve(events_of(broken), tag)


def test_a_trained_run_that_leaves_its_flux_table_stops(tmp_path):
    problem = lsnn.Problem(([0, 1], [0, 1]), {"x": [0, 1]}, 1, 0.5, {"x": "periodic"}, source=2)
    with pytest.raises(lsnn.RunStoppedError, match=r"passes u = 1, where problem\.flux ends"):
        lsnn.solve(problem, solver=QUICK | {"blocks": 1, "optimizer": "lm"}, out=tmp_path)
    assert report_of(tmp_path)["status"] == "unfinished"


def test_the_loss_curve_never_doubles_back(tmp_path):
    for start, steps, loss in ((0, (1, 2, 3, 4), 1.0), (2, (3, 4, 5), 0.5)):
        board = Board(tmp_path)
        board.open(lambda start=start: start, (), {})
        for step in steps:
            board.log_metrics({LOSS_TAG: loss}, step)
        board.finalize("success")
        (file,) = (tmp_path / "tensorboard").iterdir()
        file.write_bytes(file.read_bytes() + b"\x20\x00\x00")  # a record that a kill cut short
    assert curve(events_of(tmp_path), LOSS_TAG) == [(1, 1.0), (2, 1.0), (3, 0.5), (4, 0.5), (5, 0.5)]


@pytest.mark.pictures
def test_failures_in_reporting_lose_no_solution(tmp_path, monkeypatch, capsys):
    def fail(*_):
        raise OSError("broken")

    for owner, name in ((ErrorMeter, "measure"), (figures, "overview"), (Board, "open")):
        monkeypatch.setattr(owner, name, fail)
    lsnn.solve(SHOCK, solver=QUICK, out=tmp_path)
    report = report_of(tmp_path)
    assert lsnn.load(tmp_path).t_end == pytest.approx(0.6)
    assert (report["status"], report["errors"], len(report["notes"])) == ("solved", None, 3)
    assert capsys.readouterr().err.count("warning: could not") == 3
