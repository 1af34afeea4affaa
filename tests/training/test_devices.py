"""Several CPU processes, on the loopback, give what one does."""

import re
import subprocess
from signal import SIGINT, SIGKILL, SIGTERM

import children
import pytest
import torch
from device_cases import SHARED, alone, assert_close, derivatives
from samples import (
    COMMANDS,
    RUNS,
    unbroken,
    values,
    weights,
    write_config,
)

import lsnn_lightning as lsnn
from lsnn_lightning.training.threads import WORK_PER_THREAD, Threads

pytestmark = pytest.mark.usefixtures("no_reports")


def assert_same_solution(got, name):
    limit = 0 if name in ("knots", "level_sets") else 1e-6  # every process marches alike
    assert (got - alone(name)["values"]).abs().mean() <= limit


@pytest.mark.parametrize("world", [pytest.param(2, marks=pytest.mark.slow), 3])
def test_shares_add_up_to_one_process_and_all_end_with_equal_weights(spawn, tmp_path, world):
    done = spawn(children.solve_with_probes, SHARED, tmp_path, world=world)
    assert (done.statuses, done.log) == ([0] * world, "")
    ranks = [torch.load(tmp_path / f"{rank}.pt") for rank in range(world)]
    for name in SHARED:
        one, shares = alone(name), [rank[name] for rank in ranks]
        assert sum(share["rows"] for share in shares) == one["rows"]
        assert name not in RUNS or max(share["rows"] for share in shares) < 1.2 * one["rows"] / world
        for key in derivatives(one):
            assert_close(shares[0][key], one[key], roundings=50)
        assert all(torch.equal(share["weights"], shares[0]["weights"]) for share in shares)
        assert_same_solution(shares[0]["values"], name)
    assert [rank["adam"]["cells"] for rank in ranks] == {2: [55, 60], 3: [35, 40, 40]}[world]


def test_a_subclass_s_addition_is_averaged_over_the_processes(spawn, tmp_path):
    assert spawn(children.subclass_runs, tmp_path, world=2).statuses == [0, 0]
    first, second = (torch.load(tmp_path / f"{rank}.pt") for rank in range(2))
    children.subclass_runs(tmp_path)
    assert all(map(torch.equal, first, second))
    torch.testing.assert_close(first, torch.load(tmp_path / "0.pt"), rtol=1e-4, atol=1e-5)


def test_two_processes_halve_the_cells_of_the_shipped_dense_run_and_have_the_losses_of_one(spawn, tmp_path):
    assert spawn(children.first_losses, tmp_path, world=2).statuses == [0, 0]
    first, second = (torch.load(tmp_path / f"{rank}.pt") for rank in range(2))
    children.first_losses(tmp_path)
    one = torch.load(tmp_path / "0.pt")
    assert first["cells"] == second["cells"] == one["cells"] / 2 == 500_000
    assert first["losses"] == second["losses"] == pytest.approx(one["losses"], rel=1e-5)
    assert len(set(one["losses"])) == 4


def test_a_signal_to_a_process_that_only_listens_stops_a_solver_and_it_resumes_exactly(spawn, tmp_path):
    solver, problem = RUNS["level_sets"]
    fit = ["fit", "-c", write_config(tmp_path / "a.yaml", solver, problem), "--out", tmp_path / "run"]
    stopped = spawn(children.command, [*fit, *children.signalling(SIGTERM, times=3, rank=1)], world=2)
    assert stopped.statuses[0] == 143 and "no block is finished" in stopped.log
    assert spawn(children.command, [*fit, "--resume"], world=2).statuses == [0, 0]
    assert torch.equal(weights(lsnn.load(tmp_path / "run")), unbroken("level_sets"))


def test_a_signal_to_any_process_stops_all_and_the_run_resumes_exactly(spawn, tmp_path):
    def fit(out, *options, **launch):
        config = write_config(tmp_path / "a.yaml", *RUNS["lm"])
        return spawn(
            children.command, ["fit", "-c", config, "--out", tmp_path / out, *options], world=2, **launch
        )

    unbroken = fit("unbroken", launcher="srun")
    assert (unbroken.statuses, unbroken.log) == ([0, 0], f"Saved in {tmp_path / 'unbroken'}\n")
    assert fit("broken", *children.signalling(SIGTERM, block=0, step=1, rank=1)).statuses == [143, 0]
    assert fit("broken", "--resume", *children.signalling(SIGINT, block=1, step=1)).statuses == [130, 0]
    killed = fit("broken", "--resume", *children.signalling(SIGKILL, block=1, step=3, rank=1))
    assert killed.statuses == [1, -SIGKILL] and "lost touch" in killed.log and "Traceback" not in killed.log
    assert fit("broken", "--resume").statuses == [0, 0]
    assert torch.equal(weights(lsnn.load(tmp_path / "broken")), weights(lsnn.load(tmp_path / "unbroken")))


@pytest.mark.parametrize(
    ("launcher", "name"),
    [
        pytest.param(launcher, name, marks=[] if (launcher, name) == ("ddp", "knots") else pytest.mark.slow)
        for launcher in ("ddp", "torchrun")
        for name in RUNS
    ],
)
def test_launchers_leave_one_log_and_one_set_of_files(tmp_path, launcher, name):
    config = write_config(tmp_path / "a.yaml", *RUNS[name])
    command = [*COMMANDS[launcher], "--config", config]
    done = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path, timeout=600)
    assert (done.returncode, done.stderr) == (0, "")
    assert done.stdout.count("Saved in") == len(re.findall(r"100% \S+ block", done.stdout)) == 1
    [out] = (tmp_path / "logs").iterdir()
    assert len(list(out.rglob("events.out.*"))) == 1
    assert_same_solution(values(lsnn.load(out)), name)


def test_threads_follow_the_work_and_the_first_process(monkeypatch):
    class FirstProcess:  # it has eight threads and no OMP_NUM_THREADS, which Lightning sets for the others
        def broadcast(self, own):
            return False, 8

    chosen = []
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    monkeypatch.setattr(torch, "get_num_threads", lambda: 4)
    monkeypatch.setattr(torch, "set_num_threads", chosen.append)
    threads = Threads()
    threads.choose(0, processes=1)
    assert not chosen
    threads.agree(FirstProcess())
    for work in (0, 6 * WORK_PER_THREAD, 100 * WORK_PER_THREAD):
        threads.choose(work, processes=3)
    assert chosen == [1, 2, 2]
