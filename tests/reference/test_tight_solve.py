"""A 1D run of the published method is measured against the moving knots, or failing that a mesh."""

import json
import signal

import pytest
from samples import INFLOW, PAPER, inflow

import lsnn_lightning as lsnn
from lsnn_lightning.reference import mesh, tight_solve
from lsnn_lightning.solvers.knots.marcher import Marcher

PROBLEM = lsnn.Problem(**INFLOW)


@pytest.fixture(autouse=True)
def a_coarse_mesh(monkeypatch):
    monkeypatch.setitem(mesh.GRADING_WORK, 1, 2e6)


def report(folder, problem=PROBLEM, **more):
    lsnn.solve(problem, solver=PAPER, out=folder, trainer={"logger": False}, **more)
    return json.loads((folder / "report.json").read_text())


def test_the_errors_are_those_against_the_exact_solution(tmp_path, capsys):
    found, exact = report(tmp_path / "a"), report(tmp_path / "b", lsnn.Problem(**INFLOW, exact=inflow))
    assert (found["reference"]["kind"], found["reference"]["tolerance"]) == ("knots", 1e-6)
    for block, wanted in zip(found["blocks"], exact["blocks"], strict=True):
        assert block["errors"] == pytest.approx(wanted["errors"], rel=1e-5)
    assert "relative to the moving knots with tolerance 1e-06" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("limit", "value", "tolerance"),
    [("MOST_MARCHES", 0, None), ("FEW_CELLS", 1, 1e-4), ("FEW_CELLS", 1e6, 1e-6)],
)
def test_the_tolerance_is_the_tightest_that_the_counted_work_pays_for(monkeypatch, limit, value, tolerance):
    monkeypatch.setattr(tight_solve, limit, value)
    found = tight_solve.tight_solve(PROBLEM)
    assert (found and found.tolerance) == tolerance


def test_a_solve_that_cannot_finish_is_no_reference(state):
    assert tight_solve.tight_solve(state(flux="u", initial=2, source="u**2")) is None


@pytest.mark.parametrize(("roughest", "kind"), [(1e-3, "trained_knots"), (0, "mesh")])
def test_trained_knots_or_else_a_mesh_take_over_where_the_knots_refuse(monkeypatch, tmp_path, roughest, kind):
    def refuse(*_):
        raise lsnn.InputError("problem.flux: not covered")

    monkeypatch.setattr(tight_solve, "_solve", refuse)
    monkeypatch.setattr("lsnn_lightning.reference.trained_knots.ROUGHEST", roughest)
    found = report(tmp_path)
    assert (found["reference"]["kind"], found["notes"]) == (kind, []) and found["errors"]["l2"] > 0


def test_a_signal_ends_it_within_a_block(monkeypatch, tmp_path):
    blocks, block = [], Marcher.block

    def signalling(*arguments):
        blocks.append(signal.raise_signal(signal.SIGTERM))
        return block(*arguments)

    with monkeypatch.context() as patch, pytest.raises(SystemExit, match="143"):
        patch.setattr(Marcher, "block", signalling)
        report(tmp_path)
    assert len(blocks) == 1 and len(lsnn.load(tmp_path).blocks) == 1
    assert report(tmp_path, resume=True)["reference"]["kind"] == "knots"
