"""What measuring may cost, when it is given up, and when a reference contradicts the bound."""

import json
import signal

import pytest
import torch

import lsnn_lightning as lsnn
from lsnn_lightning.reference import weno
from lsnn_lightning.reference.scheme import WenoScheme
from lsnn_lightning.reporting import audit
from lsnn_lightning.reporting.meter import ErrorMeter
from lsnn_lightning.training.record import BlockRecord

RAMP = lsnn.Problem("u**2 / 2", {"x": [-1, 2]}, 1, "clip(1 - 2*x, 0, 1)", {"x": [1, 0]})
QUIET = {"enable_progress_bar": False}


def report_of(folder):
    return json.loads((folder / "report.json").read_text())


@pytest.fixture
def price(monkeypatch):
    """Sets what a mesh costs for each cell, and a budget of 100 s, so that no clock decides."""

    def charge(seconds):
        for module in (weno, audit):
            monkeypatch.setattr(module, "marching_seconds", lambda law, cells: seconds * cells)
        monkeypatch.setitem(audit.LEAST_SECONDS, 1, 100.0)

    return charge


def test_a_mesh_gets_the_cells_that_its_budget_pays_for(price, tmp_path):
    price(1.0)
    lsnn.solve(RAMP, out=tmp_path)
    report = report_of(tmp_path)
    assert report["reference"]["cells"] == [96] and report["notes"] == []
    assert all(block["below_resolution"] for block in report["blocks"])


def test_a_mesh_that_is_too_dear_leaves_the_mass(price, tmp_path, capsys):
    price(10.0)
    lsnn.solve(RAMP, out=tmp_path)
    report = report_of(tmp_path)
    assert (report["reference"], report["errors"]["l2"], report["notes"]) == (None, None, [])
    assert report["errors"]["mass"] < 1e-7 and "No L2 and L1" in capsys.readouterr().out


def test_a_mesh_that_overruns_is_given_up(price, monkeypatch, tmp_path):
    price(1.0)
    monkeypatch.setattr(audit, "OVERRUN", -1)
    lsnn.solve(RAMP, out=tmp_path)
    report = report_of(tmp_path)
    assert (report["status"], report["reference"], report["errors"]["l2"]) == ("solved", None, None)
    assert report["errors"]["mass"] < 1e-7


def test_a_signal_ends_the_mesh_within_a_step(price, monkeypatch, tmp_path):
    price(1.0)
    steps, time_step = [], WenoScheme.time_step

    def signalling(*arguments):
        steps.append(signal.raise_signal(signal.SIGTERM))
        return time_step(*arguments)

    with monkeypatch.context() as patch, pytest.raises(SystemExit, match="143"):
        patch.setattr(WenoScheme, "time_step", signalling)
        lsnn.solve(RAMP, out=tmp_path)
    report = report_of(tmp_path)
    assert len(steps) == 1 and report["errors"] is None and report["bound"] < 1e-4
    assert lsnn.load(tmp_path).t_end == 1 and (tmp_path / "solution.png").exists()
    lsnn.solve(RAMP, out=tmp_path, resume=True)
    assert report_of(tmp_path)["errors"]["l1"] < 0.02 and report_of(tmp_path)["notes"] == []


def test_a_silent_run_measures_and_prints_nothing(state, monkeypatch, capsys):
    monkeypatch.setattr(audit, "Audit", pytest.fail)
    lsnn.solve(state(), trainer=QUIET)
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize(("shift", "contradicts"), [(0, False), (1e-4, True)])
def test_an_exact_solution_can_contradict_the_bound(state, shift, contradicts, capsys):
    lsnn.solve(state(t_end=0.5, exact=f"where(x < 0.5 + {shift} + t/2, 1, 0)"))
    assert ("exact solution contradicts the bound" in capsys.readouterr().err) == contradicts


@pytest.mark.parametrize(("shift", "contradicts"), [(0, False), (0.15, True)])
def test_a_mesh_contradicts_the_bound_only_beyond_its_own_error(shift, contradicts):
    solution = lsnn.solve(RAMP, trainer=QUIET)
    meter = ErrorMeter(RAMP, weno.Weno(RAMP.law(scaled=True), 200), solution=solution)
    record = BlockRecord(0, (0, 1), (((-1, 0), (2, 1)),), ((1, 1),), 0, (), 0, {}, 0, 0, 0, "", bound=1e-4)
    errors = meter.measure(record, lambda z: solution(torch.clamp(z[:, 0] - shift, min=-1), z[:, 1]))
    assert (bool(meter.contradiction), errors.below_resolution) == (contradicts, not contradicts)


@pytest.mark.parametrize(
    "keys",
    [
        {"source": "where(0.3 < x < 0.301, 1, 0)"},
        {"source": "exp(-((x - 0.3) / 0.004)**2)"},
        {"boundary": {"x": ["where(0.3 < t < 0.301, 1, 0)", "outflow"]}},
    ],
)
def test_a_mesh_that_misses_the_data_is_not_believed(state, keys, price, tmp_path):
    price(1.0)
    lsnn.solve(state(flux="u", initial=0, t_end=0.35, **keys), tolerance=1e-2, out=tmp_path)
    report = report_of(tmp_path)
    assert report["notes"] == [] and report["errors"]["l1"] > 0 and report["below_resolution"]
