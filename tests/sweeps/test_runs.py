"""Failures, kills, resuming and ranks: the file is always that of one unbroken process."""

import csv
import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import children
import h5py
import numpy as np
import psutil
import pytest

import lsnn_lightning as lsnn
from lsnn_lightning import examples
from lsnn_lightning.sweeps import run
from lsnn_lightning.sweeps.job import Job
from lsnn_lightning.sweeps.store import Store

pytestmark = pytest.mark.usefixtures("no_summary")

ROAD = {
    "parameters": {"k": 1, "a": 0.2},
    "flux": "u*(1 - k*u)",
    "domain": {"x": [0, 1]},
    "t_end": 3,
    "initial": 0,
    "boundary": {"x": ["a", "wall"]},
}
SECTION = {"samples": 6, "parameters": {"a": [0.1, 0.2]}, "grid": {"x": 8, "t": 7}}


def words(out, problem=ROAD, **keys):
    Path("road.yaml").write_text(json.dumps({"problem": problem, "sweep": SECTION | keys}))
    return ["sweep", "--config", "road.yaml", "--out", out]


def content(folder):
    with h5py.File(Path(folder, "data.hdf5")) as file:
        names = ["tensor", "error", "cause", "solver", "bounded", "parameters/a"]
        return {name: file[name][:].tobytes() for name in names} | {"config": file.attrs["config"]}


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    return content(
        lsnn.sweep(lsnn.Problem(**ROAD), SECTION, out=tmp_path_factory.mktemp("set"), workers=1).path.parent
    )


def test_samples_that_fail_are_marked_and_listed_and_the_others_go_on(cli):
    result = cli(*words("set", parameters={"k": {"choose": [0, 1]}}, samples=4))
    assert result.status == 3 and "2 of 4 samples failed" in result.err and "(k = 0): " in result.err
    with h5py.File("set/data.hdf5") as file:
        good, values = file["parameters/k"][:] == 1, file["tensor"][:]
        assert (np.isfinite(file["error"]) == good).all() and np.isnan(values[~good, -1]).all()
    assert values[good, -1].mean(1) == pytest.approx(0.48)
    rows = list(csv.DictReader(Path("set/failures.csv").read_text("utf-8").splitlines()))
    assert [int(row["sample"]) for row in rows] == np.flatnonzero(~good).tolist()
    assert all(row["error"] == "inf" and "no state can stand" in row["cause"].lower() for row in rows)
    served = np.concatenate(list(lsnn.SweepDataModule("set").indices.values()))
    assert served.tolist() == np.flatnonzero(good).tolist()
    assert cli("sweep", "--out", "set", "--resume").status == 3


def test_a_sample_that_misses_its_tolerance_keeps_its_error_and_values(tmp_path, monkeypatch):
    monkeypatch.setattr("lsnn_lightning.solvers.mesh.constants.MOST_WORK", {1: 1e5})
    with pytest.warns(lsnn.ToleranceWarning, match="short of the tolerance of 1e-06"):
        solver = {"method": "mesh", "tolerance": 1e-6}
        result = lsnn.sweep(
            lsnn.Problem(**ROAD | {"t_end": 0.5}), SECTION | {"samples": 1}, out=tmp_path, solver=solver
        )
    assert 1e-6 < result.failures[0].error < 1 and np.isfinite(h5py.File(result.path)["tensor"]).all()
    with pytest.raises(lsnn.InputError, match="no sample has met"):
        lsnn.SweepDataModule(tmp_path)


def test_a_stopped_sweep_resumes_and_a_finished_one_extends(cli, monkeypatch, unbroken):
    assert cli(*words("set", samples=2)).status == 0
    write = Store.write

    def stopping(self, samples):
        if write(self, dict(list(samples.items())[:1])).sum() > 2:
            raise KeyboardInterrupt
        return write(self, {})

    with monkeypatch.context() as patch:
        patch.setattr(run, "SAVE_SECONDS", 0)
        patch.setattr(Store, "write", stopping)
        assert cli(*words("set"), "--resume").status == 130
    assert "holds a sweep; add --resume" in cli(*words("set")).err
    result = cli("sweep", "--out", "set", "--resume")
    assert result.status == 0 and "of them solved already" in result.out
    assert content("set") == unbroken and not Path("set/unfinished.hdf5").exists()


def test_an_extension_keeps_the_draws_of_the_samples_that_it_keeps(cli, monkeypatch, unbroken):
    assert cli(*words("set", samples=2)).status == 0
    monkeypatch.setattr("lsnn_lightning.sweeps.design.Spread.at", lambda _, shares: 0.15 + 0 * shares)
    assert cli(*words("set", samples=3), "--resume").status == 0
    kept = np.frombuffer(unbroken["parameters/a"])[:2]
    assert np.frombuffer(content("set")["parameters/a"]).tolist() == [*kept, 0.15]


def test_another_sweep_and_other_files_are_left_alone(cli):
    Path("start.csv").write_text("0,0\n1,0.1\n")
    problem = ROAD | {"initial": {"file": "start.csv"}, "source": "0*a*x"}
    same = words("set", problem, samples=2)
    assert cli(*same).status == 0
    before = Path("set/data.hdf5").read_bytes()
    for option, value, message in [
        ("--seed_everything", 1, "seed_everything: differs"),
        ("--sweep.grid.x", 9, "sweep.grid: differs"),
        ("--sweep.parameters.a", "[0.1, 0.3]", "sweep.parameters: differs"),
        ("--solver.tolerance", 0.01, "solver.tolerance: differs"),
        ("--problem.t_end", 4, "problem.t_end: differs"),
        ("--problem.source", "0*a", "problem.source: differs"),
        ("--sweep.samples", 1, "can only be extended"),
        ("--trainer.devices", 2, "--workers"),
    ]:
        result = cli(*same, "--resume", option, value)
        assert result.status == 2 and message in result.err
    Path("start.csv").write_text("0,0\n1,0.2\n")
    assert "problem.initial: differs" in cli(*same, "--resume").err
    assert cli("sweep", "--out", "set", "--resume").status == 0  # with the folder's own copy of the table
    assert Path("set/data.hdf5").read_bytes() == before
    assert "is not empty and holds no sweep" in cli(*words("."), "--resume").err


@pytest.mark.skipif(sys.platform != "linux", reason="only a fork carries the patch")
@pytest.mark.parametrize("always", [False, True])
def test_a_worker_that_dies_costs_at_most_its_own_sample(cli, monkeypatch, unbroken, always):
    sample, doomed = Job.sample, np.frombuffer(unbroken["parameters/a"])[2]

    def dying(self, parameters):
        if parameters["a"] == doomed and (always or not Path("died").exists()):
            Path("died").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return sample(self, parameters)

    monkeypatch.setattr(Job, "sample", dying)
    result = cli(*words("set"))
    if always:
        assert result.status == 3 and "1 of 6" in result.err and "killed twice" in result.err
    else:
        assert Path("died").exists() and result.status == 0 and content("set") == unbroken


@pytest.mark.parametrize("launcher", [pytest.param("torchrun", marks=pytest.mark.slow), "srun"])
def test_ranks_make_the_file_of_one_process(cli, spawn, unbroken, launcher):
    result = spawn(children.command, words("set"), world=2, launcher=launcher)
    assert result.statuses == [0, 0] and content("set") == unbroken


def test_ranks_begin_with_different_samples_and_each_would_finish_alone(cli, monkeypatch):
    cli(*words("set"))
    store = Store(None, Path("set"))
    orders = [[i for i, _ in run._tasks(store, np.zeros(6, bool), rank, 2)] for rank in (0, 1)]
    assert orders == [[0, 2, 4, 5, 3, 1], [1, 3, 5, 4, 2, 0]]


@pytest.mark.slow
def test_a_sweep_that_is_killed_again_and_again_leaves_no_process_and_the_same_file(cli):
    Path("waves.yaml").write_text(examples.texts()["sweep_waves"], "utf-8")
    given = ["sweep", "--config", "waves.yaml", "--sweep.samples", "300"]
    assert cli(*given, "--out", "whole").status == 0
    for delay in np.random.default_rng(0).uniform(0, 0.6, 4):
        command = [sys.executable, "-m", "lsnn_lightning", *given, "--out", "cut", "--resume"]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as job:
            assert any("%" in line for line in job.stdout)
            time.sleep(delay)
            workers = psutil.Process(job.pid).children()
            job.kill()
        _, left = psutil.wait_procs(workers, 10)
        assert workers and all(each.status() == psutil.STATUS_ZOMBIE for each in left)
        with pytest.raises(lsnn.InputError, match="unfinished"):
            lsnn.SweepDataModule("cut")
    assert cli("sweep", "--out", "cut", "--resume").status == 0
    assert Path("cut/data.hdf5").read_bytes() == Path("whole/data.hdf5").read_bytes()
