"""What launchers tell a process, and where it then runs. SLURM is only its variables here."""

import json
import os
from pathlib import Path

import children
import pytest
from samples import PAPER, QUIET, RUNS, SHOCK, contents, write_config

import lsnn_lightning as lsnn
from lsnn_lightning.launches import launched
from lsnn_lightning.training.slurm import SrunEnvironment
from lsnn_lightning.training.trainer import build_trainer, quiet_lightning

JOB = "SLURM_NTASKS=8 SLURM_NNODES=2 SLURM_NODEID=1 SLURM_PROCID=5 SLURM_LOCALID=1 "
STEP = JOB + "SLURM_STEP_ID=0 "
TORCHRUN = "TORCHELASTIC_RUN_ID=a WORLD_SIZE=2 LOCAL_WORLD_SIZE=2 RANK=1 LOCAL_RANK=1"


@pytest.fixture
def setenv(monkeypatch):
    # A Trainer keeps its rank in this attribute, for the whole process.
    monkeypatch.setattr("lightning.pytorch.utilities.rank_zero_only.rank", 0)
    return lambda variables: [monkeypatch.setenv(*variable.split("=")) for variable in variables.split()]


@pytest.mark.parametrize(
    ("variables", "started"),
    [
        ("", None),
        ("TORCHELASTIC_RUN_ID=a WORLD_SIZE=8 LOCAL_WORLD_SIZE=4", (4, 2)),
        (JOB + "SLURM_JOB_NAME=a SLURM_STEP_ID=0", (4, 2)),
        (JOB + "SLURM_JOB_NAME=bash SLURM_STEP_ID=0", (4, 2)),
        (JOB + "SLURM_JOB_NAME=interactive SLURM_STEP_ID=0 SLURM_PTY_PORT=1", (4, 2)),  # srun, from a shell
        (JOB + "SLURM_STEP_ID=0 SLURM_STEP_NUM_TASKS=2 SLURM_STEP_NUM_NODES=1", (2, 1)),  # part of a job
        (JOB + "SLURM_STEP_ID=0 SLURM_STEP_TASKS_PER_NODE=4(x2)", (4, 2)),
        (JOB + "SLURM_JOB_NAME=a", None),  # a batch script, before any srun
        (JOB + "SLURM_JOB_NAME=interactive SLURM_STEP_ID=4294967290", None),  # the shell of salloc
    ],
)
def test_devices_and_nodes_are_read_from_the_launcher(setenv, monkeypatch, variables, started):
    setenv(variables)
    monkeypatch.setattr(os, "isatty", lambda _: False)
    assert launched() == started
    if "SLURM" in variables:
        with quiet_lightning():
            trainer = build_trainer({})
        devices, nodes = started or (1, 1)
        assert (trainer.world_size, trainer.global_rank) == (devices * nodes, 5 if started else 0)


def test_a_command_typed_into_the_shell_of_srun_waits_for_no_other_task(setenv, monkeypatch):
    setenv(JOB + "SLURM_JOB_NAME=bash SLURM_STEP_ID=0 SLURM_PTY_PORT=1")
    monkeypatch.setattr(os, "isatty", lambda number: number == 0)
    assert launched() is None


@pytest.mark.parametrize("variables", ["SLURM_NTASKS=3", "SLURM_STEP_TASKS_PER_NODE=5,3"])
def test_tasks_that_are_spread_unevenly_are_refused(setenv, variables):
    setenv(f"{JOB} SLURM_STEP_ID=0 {variables}")
    with pytest.raises(lsnn.InputError, match=r"unevenly on 2 nodes; give srun --ntasks-per-node$"):
        lsnn.solve(lsnn.Problem(**SHOCK), solver=PAPER, trainer=QUIET)


def test_the_tasks_of_a_plain_srun_in_a_job_named_bash_share_one_run(spawn, tmp_path):
    fit = ["fit", "-c", write_config(tmp_path / "a.yaml", *RUNS["knots"]), "--out", tmp_path / "run"]
    done = spawn(children.command, fit, world=2, launcher="srun -n in a shell")
    assert (done.statuses, done.log) == ([0, 0], f"Saved in {tmp_path / 'run'}\n")


def placed(**options):
    with quiet_lightning():
        return build_trainer(options)


@pytest.mark.parametrize(
    ("variables", "options", "world"),
    [
        (TORCHRUN, {"devices": 1}, 1),
        (TORCHRUN, {"devices": 1, "strategy": "ddp"}, 1),
        (TORCHRUN, {"devices": "auto"}, None),  # which is one CPU process, though nobody asked for that
        (STEP + "SLURM_NNODES=1", {"devices": 1}, 1),
        (STEP + "SLURM_NNODES=8 SLURM_LOCALID=0", {"devices": 1}, 8),
        (STEP, {"devices": 1}, None),
        (STEP + "SLURM_STEP_TASKS_PER_NODE=5,3", {"devices": 1, "num_nodes": 1}, 1),
    ],
)
def test_one_device_on_one_node_is_a_run_of_its_own(setenv, variables, options, world):
    setenv(variables)
    if world is None:
        with pytest.raises(lsnn.InputError, match="`devices: 1` and `num_nodes: 1` for a run each"):
            placed(**options)
        return
    trainer = placed(**options)
    assert (trainer.world_size, trainer.strategy.launcher is None) == (world, world == 1)


@pytest.mark.parametrize("launcher", ["torchrun", pytest.param("srun", marks=pytest.mark.slow)])
def test_problems_that_differ_are_refused_together_and_solved_apart(spawn, tmp_path, launcher):
    done = spawn(children.own_problems, tmp_path, world=2, launcher=launcher)
    assert (done.statuses, done.log) == ([0, 0], "")
    for rank in range(2):
        seen = json.loads((tmp_path / f"{rank}.json").read_text())
        keys = ["problem.initial", "problem.t_end", "solver.tolerance", "calibrate.data"]
        assert [message.partition(":")[0] for message in seen["refusals"]] == keys
        assert all("give the trainer `devices: 1`" in message for message in seen["refusals"])
        assert seen["value"] == lsnn.load(tmp_path / str(rank))(0.5, 0.5) == pytest.approx(rank + 1)
        assert (tmp_path / f"csv/{rank}/version_0/metrics.csv").exists()
    assert contents(tmp_path / "shared") == {tmp_path / "shared/checkpoints/.lock": b""}


@pytest.mark.usefixtures("no_reports")
def test_a_folder_s_own_config_never_gives_each_process_a_run(cli, spawn, tmp_path):
    assert cli("fit", "-c", write_config(tmp_path / "a.yaml"), "--out", "run").status == 0
    assert "devices: 1" in Path("run/config.yaml").read_text()
    fit = ["fit", "-c", tmp_path / "run/config.yaml", "--out", tmp_path / "again"]
    done = spawn(children.command, fit, world=2)
    assert (done.statuses, done.log) == ([0, 0], f"Saved in {tmp_path / 'again'}\n")


@pytest.mark.usefixtures("no_reports")
def test_two_processes_of_a_launch_cannot_take_one_folder_even_in_turn(cli, setenv):
    fit = ["fit", "-c", write_config(Path("a.yaml")), "--out", "run", "--resume", "--trainer.devices", 1]
    setenv(STEP + "SLURM_NNODES=1")
    assert [cli(*fit).status, cli(*fit).status] == [0, 0]
    setenv("SLURM_PROCID=4")
    result = cli(*fit)
    assert result.status == 2 and "another process of this launch has taken run" in result.err
    setenv("SLURM_STEP_ID=1")
    assert cli(*fit).status == 0


def test_the_steps_of_a_job_and_of_its_neighbours_meet_at_ports_of_their_own(setenv):
    def port(job, step):
        setenv(f"SLURM_JOB_ID={job} SLURM_STEP_ID={step}")
        return SrunEnvironment().main_port

    ports = {port(job, step) for job in range(9_999_990, 10_000_010) for step in range(100)}
    assert len(ports) == 2000 and 1024 < min(ports) < max(ports) < 32768
    setenv("MASTER_PORT=4321")
    assert port(1, 0) == 4321


def test_another_job_s_checkpoint_in_the_current_folder_is_not_read(setenv, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    Path("hpc_ckpt_1.ckpt").write_text("of another model")
    setenv("SLURM_NTASKS=1 SLURM_JOB_NAME=a")
    assert lsnn.solve(lsnn.Problem(**SHOCK), solver=PAPER, trainer=QUIET).t_end == 0.6


def test_a_task_that_sees_only_its_own_gpu_is_told_what_to_pass(setenv, monkeypatch):
    setenv(STEP)
    monkeypatch.setattr("lightning.pytorch.accelerators.cuda.num_cuda_devices", lambda: 1)
    for accelerator in ("gpu", "auto"):
        with pytest.raises(lsnn.InputError, match="--gpus-per-node=4 in place of --gpus-per-task"):
            placed(accelerator=accelerator)


def test_on_a_mac_auto_takes_the_cpu(monkeypatch):
    monkeypatch.setattr("lightning.fabric.accelerators.mps.MPSAccelerator.is_available", lambda: True)
    monkeypatch.setattr("lightning.pytorch.accelerators.cuda.num_cuda_devices", lambda: 0)
    assert placed(accelerator="auto").strategy.root_device.type == "cpu"
    assert placed(accelerator="auto", devices=2, strategy="ddp").world_size == 2
    with pytest.raises(lsnn.InputError, match="Apple's GPUs have no float64"):
        placed(accelerator="gpu")
