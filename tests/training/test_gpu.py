"""Runs on a CUDA GPU give what the CPU gives, and resume on either."""

import json
import subprocess

import children
import numpy as np
import pytest
import torch
from device_cases import CASES, SHARED, Where, alone, assert_close, derivatives, shock
from meshed import line
from samples import COMMANDS, OPTIMIZERS, QUIET, RUNS, SHOCK, values, weights, write_config
from trained_laws import CHANNEL, WATER

import lsnn_lightning as lsnn

pytestmark = [
    pytest.mark.gpu,
    pytest.mark.usefixtures("small_meshes_on_the_device"),
    pytest.mark.filterwarnings("ignore::lsnn_lightning.ToleranceWarning"),
    pytest.mark.filterwarnings("ignore::lsnn_lightning.CalibrationWarning"),
]

GPU = QUIET | {"accelerator": "gpu"}
VISCOUS = line("u**2 / 2", [-1, 1], 0.3, "-sin(pi*x)", [0, 0], diffusion=0.02)
SOLVERS = {
    "trained knots": ({"method": "trained_knots"}, WATER),
    "mesh, diffusion": ({"method": "mesh"}, VISCOUS),
    "mesh, a system in 2D": ({"method": "mesh", "tolerance": 0.1}, CHANNEL),
}
RESUMED = [*OPTIMIZERS, "sampled", "system", "faces"]


def solve(solver, problem, trainer=GPU, **options):
    return lsnn.solve(lsnn.Problem(**problem), solver=solver, trainer=trainer, **options)


@pytest.mark.parametrize("name", SHARED)
def test_the_loss_and_its_derivatives_are_the_cpu_s(name, no_reports):
    seen = children.probed(*(RUNS | SHARED)[name], accelerator="gpu")
    assert seen["gradient"].is_cuda and seen["JᵀJ"].is_cuda
    for key in derivatives(seen):
        assert_close(seen[key].cpu(), alone(name)[key], roundings=500)


@pytest.mark.parametrize("name", CASES | SOLVERS)
def test_a_solver_gives_the_solution_of_the_cpu_and_returns_it_there(name, no_reports):
    case, where = (CASES | SOLVERS)[name], Where()
    solution = solve(*case, GPU | {"callbacks": [where]})
    assert {each.type for each in where.devices} == {"cuda"}
    assert all(each.is_cpu for each in solution.state_dict().values())
    # The start of `faces` has balances of exactly 0, whose sign picks a row: one rounding moves it by 2e-5.
    limit = 1e-4 if name == "faces" else 1e-6
    assert (values(solution) - values(solve(*case, QUIET))).abs().mean() < limit


def test_a_mesh_moves_to_the_gpu_once_it_is_fine(monkeypatch, no_reports):
    monkeypatch.setattr("lsnn_lightning.solvers.mesh.constants.DEVICE_VALUES", 10_000)
    case = {"method": "mesh", "tolerance": 0.005}, shock(2)
    torch.cuda.reset_peak_memory_stats()
    before, found = torch.cuda.memory_allocated(), values(solve(*case))
    assert torch.cuda.max_memory_allocated() - before > 8 * 10_000
    assert (found - values(solve(*case, QUIET))).abs().mean() < 1e-6


@pytest.mark.parametrize("name", RESUMED)
def test_a_resumed_run_repeats_an_unbroken_one(name, tmp_path, no_reports):
    with pytest.raises(lsnn.RunStoppedError):
        solve(*SHARED[name], GPU | {"max_steps": 1}, out=tmp_path)
    resumed = solve(*SHARED[name], out=tmp_path, resume=True)
    assert torch.equal(weights(resumed), weights(solve(*SHARED[name])))


@pytest.mark.parametrize("name", RESUMED)
@pytest.mark.parametrize(("first", "then"), [(GPU, QUIET), (QUIET, GPU)], ids=["to the CPU", "to the GPU"])
def test_a_run_resumes_on_the_other_device(name, first, then, tmp_path, no_reports):
    with pytest.raises(lsnn.RunStoppedError):
        solve(*SHARED[name], first | {"max_steps": 1}, out=tmp_path)
    resumed = solve(*SHARED[name], then, out=tmp_path, resume=True)
    assert (values(resumed) - alone(name)["values"]).abs().mean() < 1e-5


def test_a_machine_without_a_gpu_finishes_the_run(tmp_path, monkeypatch):
    command = [*COMMANDS["alone"], "-c", write_config(tmp_path / "a.yaml", *RUNS["adam"]), "--out", "run"]
    begun = subprocess.run([*command, "--trainer.accelerator=gpu", "--trainer.max_steps=11"], cwd=tmp_path)
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    assert (begun.returncode, subprocess.run([*command, "--resume"], cwd=tmp_path).returncode) == (1, 0)
    assert (values(lsnn.load(tmp_path / "run")) - alone("adam")["values"]).abs().mean() < 1e-5


@pytest.mark.parametrize("name", ["adam", "lm", "sampled", "knots"])
@pytest.mark.parametrize("count", [1, 2])
@pytest.mark.pictures
def test_ddp_over_nccl_prints_no_warning_and_gives_the_solution_of_the_cpu(name, count, tmp_path):
    if torch.cuda.device_count() < count:
        pytest.skip(f"needs {count} GPUs")
    trainer = {"accelerator": "gpu", "devices": count, "strategy": "ddp"}
    config = write_config(tmp_path / "a.yaml", *(RUNS | SHARED)[name], trainer=trainer)
    command = [*COMMANDS["alone"], "-c", config, "--out", tmp_path / "run"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=600)
    assert (done.returncode, done.stderr) == (0, "")
    assert "could not" not in (tmp_path / "run/report.json").read_text()
    assert (values(lsnn.load(tmp_path / "run")) - alone(name)["values"]).abs().mean() < 1e-5


def test_a_whole_training_finds_the_shock(tmp_path):
    solve({"method": "sampled", "steps": 60}, SHOCK, out=tmp_path)
    assert json.loads((tmp_path / "report.json").read_text())["errors"]["l1"] < 0.02


@pytest.mark.parametrize(
    ("solver", "keys"),
    [
        ({}, {}),
        ({"method": "trained_knots"}, {}),
        ({"method": "mesh"}, {}),
        (
            {"method": "sampled", "widths": [8, 8], "cells": 150, "steps": 70},
            {"initial": "unknown", "boundary": "unknown"},
        ),
    ],
    ids=["knots", "trained knots", "mesh", "sampled"],
)
def test_a_calibration_finds_a_speed(solver, keys, tmp_path):
    wave = line("c*u", [0, 1], 0.5, "3 + sin(2*pi*x)", "periodic", parameters={"c": 0.8}) | keys
    x, t = (each.ravel() for each in np.meshgrid(np.linspace(0.1, 0.9, 9), np.linspace(0.05, 0.5, 7)))
    data = {"rows": (x, t, 3 + np.sin(2 * np.pi * (x - t))), "sigma": 0.002}
    fit = lsnn.calibrate(
        lsnn.Problem(**wave),
        {"c": [0.5, 1.5]},
        data,
        starts=None if keys else 1,
        solver=solver,
        trainer=GPU,
        out=tmp_path,
    )
    assert fit.values["c"] == pytest.approx(1, abs=0.02)
