"""What measuring may cost, when it is given up, and when a reference contradicts the bound."""

import json
import signal

import pytest
import torch

import lsnn_lightning as lsnn
from lsnn_lightning.reference import mesh
from lsnn_lightning.reference.choice import reference_for
from lsnn_lightning.reporting import audit
from lsnn_lightning.reporting.meter import ErrorMeter
from lsnn_lightning.solvers.mesh.march import MeshMarch
from lsnn_lightning.training.record import BlockRecord

RAMP = lsnn.Problem("u**2 / 2", {"x": [-1, 2]}, 1, "clip(1 - 2*x, 0, 1)", {"x": [1, 0]})
QUIET = {"enable_progress_bar": False}


def report_of(folder):
    return json.loads((folder / "report.json").read_text())


@pytest.fixture(autouse=True)
def little_work(monkeypatch):
    monkeypatch.setitem(mesh.CHECKING_WORK, 1, 1e6)


def test_a_report_repeats(tmp_path):
    for name in "ab":
        lsnn.solve(RAMP, out=tmp_path / name)
    first, second = (report_of(tmp_path / name) for name in "ab")
    assert (first["reference"], first["errors"]) == (second["reference"], second["errors"])
    assert first["reference"]["kind"] == "mesh" and first["notes"] == []
    assert all(block["below_resolution"] for block in first["blocks"])


def test_a_mesh_that_is_too_dear_leaves_the_mass(monkeypatch, tmp_path, capsys):
    monkeypatch.setitem(mesh.CHECKING_WORK, 1, 1e4)
    lsnn.solve(RAMP, out=tmp_path)
    report = report_of(tmp_path)
    assert (report["reference"], report["errors"]["l2"], report["notes"]) == (None, None, [])
    assert report["errors"]["mass"] < 1e-7 and "No L2 and L1" in capsys.readouterr().out


@pytest.mark.pictures
def test_a_signal_ends_the_mesh_within_a_step(monkeypatch, tmp_path):
    steps, step = [], MeshMarch._step

    def signalling(*arguments):
        steps.append(signal.raise_signal(signal.SIGTERM))
        return step(*arguments)

    with monkeypatch.context() as patch, pytest.raises(SystemExit, match="143"):
        patch.setattr(MeshMarch, "_step", signalling)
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
    meter = ErrorMeter(RAMP, reference_for(RAMP, 200), solution=solution)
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
def test_a_mesh_that_blurs_narrow_data_does_not_contradict_the_bound(state, keys, tmp_path):
    lsnn.solve(state(flux="u", initial=0, t_end=0.35, **keys), tolerance=1e-2, out=tmp_path)
    report = report_of(tmp_path)
    assert report["notes"] == [] and report["errors"]["l1"] > 0 and report["below_resolution"]
