"""A run's folder holds all that repeats it, and says nothing of where its maker keeps things."""

import shutil
from pathlib import Path

import pytest
import torch
from samples import PAPER, QUIET, SHOCK, contents, weights, write_config

import lsnn_lightning as lsnn
from lsnn_lightning.calibration.model import Model, UnsolvableError
from lsnn_lightning.reporting import figures
from lsnn_lightning.runs import spec
from lsnn_lightning.training.methods import Solver

SHORT = PAPER | {"steps": 2}


@pytest.fixture
def private(tmp_path):
    """A folder with a table and a finished run."""
    folder = tmp_path / "private_client"
    lsnn.solve(lsnn.Problem(**SHOCK), solver=SHORT, trainer=QUIET).save(folder / "first/solution.pt")
    (folder / "profile.csv").write_text("x,u\n-1,1\n1,0\n")
    return folder


@pytest.mark.pictures
def test_no_file_of_a_run_holds_a_path_from_outside(cli, private, tmp_path, monkeypatch):
    def save(figure, path):
        raise PermissionError(13, "Permission denied", str(path))

    monkeypatch.setattr(figures, "overview", lambda *_, **__: None)
    monkeypatch.setattr(figures, "save", save)
    trainer = {
        "logger": {"class_path": "CSVLogger", "init_args": {"save_dir": f"{private}/csv"}},
        "callbacks": [
            {"class_path": "ModelCheckpoint"},
            {
                "class_path": "ModelCheckpoint",
                "init_args": {"dirpath": f"{private}/best", "every_n_epochs": 2},
            },
        ],
    }
    problem = SHOCK | {"initial": {"file": "private_client/profile.csv"}}
    config = write_config(
        Path("a.yaml"), SHORT | {"start": {"run": str(private / "first")}}, problem, trainer=trainer
    )
    assert cli("fit", "-c", config, "--out", tmp_path / "run").status == 0
    files = contents(Path("run"))
    assert {".ckpt", ".json", ".yaml", ".pt"} <= {path.suffix for path in files}
    assert b"solution.png: Permission denied" in files[Path("run/report.json")]
    assert [
        path for path, data in files.items() if bytes(tmp_path) in data or b"private_client" in data
    ] == []


@pytest.mark.usefixtures("no_reports")
@pytest.mark.parametrize("has_copy", [True, False], ids=["with its copy", "as format 3 first saved it"])
def test_a_run_that_starts_from_another_resumes_from_the_same_weights(cli, private, monkeypatch, has_copy):
    fit = ["fit", "-c", write_config(Path("a.yaml"), SHORT | {"start": {"run": "private_client/first"}})]
    assert cli(*fit, "--out", "whole").status == 0
    with monkeypatch.context() as patch:
        if not has_copy:
            patch.setattr(spec, "portable", Solver.to_dict)
            patch.setattr(spec.RunSpec, "_start", lambda self: b"")
        assert cli(*fit, "--out", "run", "--trainer.max_epochs", 1).status == 1
    assert (
        cli(*(fit if has_copy else ["fit"]), "--out", "run", "--resume", "--trainer.max_epochs", 1).status
        == 1
    )

    lsnn.load("whole").save(private / "first/solution.pt")
    assert "solver.start: its weights differ" in cli(*fit, "--out", "run", "--resume").err
    shutil.rmtree(private)
    Path("run").rename("moved")
    assert cli("fit", "--out", "moved", "--resume").status == 0
    assert torch.equal(weights(lsnn.load("moved")), weights(lsnn.load("whole")))


def test_a_failure_that_a_calibration_saves_names_a_table_without_its_folder(private):
    keys = {"initial": {"file": private / "profile.csv"}, "domain": {"x": [-1, "b"]}, "parameters": {"b": 1}}
    with pytest.raises(UnsolvableError, match=r"^problem.initial: profile.csv, line 3: the table covers"):
        Model.solved(lsnn.Problem(**SHOCK | keys), {"b": 2}, 0.01)
