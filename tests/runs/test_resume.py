"""Nothing is lost, and nothing is overwritten, however a run ends."""

import os
from pathlib import Path
from signal import SIGINT, SIGKILL, SIGTERM

import children
import numpy as np
import pytest
import torch
from samples import RUNS, contents, growing, unbroken, weights, write_config

import lsnn_lightning as lsnn
from lsnn_lightning.io import storage
from lsnn_lightning.runs.folder import RunFolder
from lsnn_lightning.training.descent import Descent

pytestmark = pytest.mark.usefixtures("no_reports")


@pytest.fixture
def out(tmp_path):
    return tmp_path / "run"


@pytest.fixture
def fit(tmp_path, out):
    return lambda name="adam": [
        "fit",
        "--config",
        write_config(tmp_path / "a.yaml", *RUNS[name]),
        "--out",
        out,
    ]


@pytest.fixture
def steps_taken(monkeypatch):
    taken, step = [], Descent.count
    monkeypatch.setattr(Descent, "count", lambda descent, *rest: taken.append(step(descent, *rest)))
    return taken


@pytest.mark.parametrize(
    ("name", "number", "status"),
    [("adam", SIGKILL, -SIGKILL), ("adam", SIGINT, 130), ("lbfgs", SIGTERM, 143), ("lm", SIGKILL, -SIGKILL)],
)
def test_a_run_stopped_inside_a_block_goes_on_from_that_step(
    cli, spawn, fit, out, steps_taken, name, number, status
):
    stopped = spawn(children.command, [*fit(name), *children.signalling(number)])
    assert stopped.statuses == [status] and "Traceback" not in stopped.log
    assert number == SIGKILL or f"stopped by {number.name}; solved up to t = 0.2" in stopped.log
    with pytest.raises(ValueError, match=r"t = 0.3 is outside .* 0 ≤ t ≤ 0.2"):
        lsnn.load(out)(0, 0.3)

    assert cli(*fit(name), "--resume").status == 0
    assert len(steps_taken) == 24 - (11 if number == SIGKILL else 12)  # the others wait for one more step
    assert torch.equal(weights(lsnn.load(out)), unbroken(name))


@pytest.mark.parametrize(
    ("number", "status"), [(SIGKILL, -SIGKILL), pytest.param(SIGTERM, 143, marks=pytest.mark.slow)]
)
def test_the_level_set_solver_resumes_between_blocks(cli, spawn, fit, out, number, status):
    stopped = spawn(children.command, [*fit("level_sets"), *children.signalling(number, block=0, step=0)])
    assert stopped.statuses == [status]
    assert 0 < len(weights(lsnn.load(out))) < len(unbroken("level_sets"))
    assert cli(*fit("level_sets"), "--resume").status == 0
    assert torch.equal(weights(lsnn.load(out)), unbroken("level_sets"))


@pytest.mark.parametrize(
    ("number", "status"), [(SIGTERM, 143), pytest.param(SIGKILL, -SIGKILL, marks=pytest.mark.slow)]
)
def test_the_level_set_solver_resumes_while_it_refines(cli, spawn, fit, out, number, status):
    signalling = children.signalling(number, times=5, levels=1)
    assert spawn(children.command, [*fit("level_sets"), *signalling]).statuses == [status]
    assert storage.read(out / "checkpoints/open.pt", "checkpoint")["plan"]["climb"]["rungs"]
    assert not list(out.glob("checkpoints/block-*.pt"))
    assert cli(*fit("level_sets"), "--resume").status == 0
    assert torch.equal(weights(lsnn.load(out)), unbroken("level_sets"))


@pytest.mark.parametrize(("block", "step"), [(0, 1), (0, 8), (2, 8)])
def test_a_run_killed_at_the_edge_of_a_block(cli, spawn, fit, out, block, step):
    killed = spawn(children.command, [*fit(), *children.signalling(SIGKILL, block=block, step=step)])
    assert killed.statuses == [-SIGKILL]
    assert cli(*fit(), "--resume").status == 0
    assert torch.equal(weights(lsnn.load(out)), unbroken("adam"))


def test_a_second_ctrl_c_does_not_wait_for_the_step(cli, spawn, fit, out):
    stopped = spawn(children.command, [*fit(), *children.signalling(SIGINT, SIGINT)])
    assert (stopped.statuses, stopped.log) == ([130], "")
    assert cli(*fit(), "--resume").status == 0
    assert torch.equal(weights(lsnn.load(out)), unbroken("adam"))


def test_resuming_a_finished_run_trains_nothing_and_needs_no_config(cli, fit, out, steps_taken):
    cli(*fit())
    steps_taken.clear()
    assert cli("fit", "--out", out, "--resume").status == 0
    assert not steps_taken and torch.equal(weights(lsnn.load(out)), unbroken("adam"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("", "holds a run; add --resume"),
        ("--resume --problem.flux u**2", "problem.flux: differs"),
        ("--resume --problem.initial 1-x", "problem.initial: differs"),
        ("--resume --problem.domain.x [-1,2]", "problem.domain.x: differs"),
        ("--resume --problem.boundary.x [1,0]", "problem.boundary.x[1]: differs"),
        ("--resume --problem.source -u", "problem.source: differs"),
        ("--resume --problem.t_end 0.5", "problem.t_end: the run in"),
        ("--resume --solver.steps 9", "solver.steps: is 9, but 8"),
        ("--resume --seed_everything 1", "seed_everything: is 1, but 0"),
    ],
)
def test_a_run_is_never_overwritten_or_continued_with_another_problem(cli, fit, out, options, message):
    cli(*fit(), "--trainer.max_steps", 11)
    before = contents(out)
    result = cli(*fit(), *options.split())
    assert result.status == 2 and message in result.err
    assert contents(out) == before


def test_two_runs_cannot_share_a_folder(cli, fit, out):
    with RunFolder(out).claimed(resume=False):
        result = cli(*fit(), "--resume")
    assert result.status == 2 and "another run is writing" in result.err


def test_a_later_end_time_extends_a_run_and_keeps_its_blocks(cli, fit, out):
    cli(*fit())
    longer = [*fit(), "--resume", "--problem.t_end", 1]
    assert cli(*longer, "--trainer.max_epochs", 1).status == 1
    assert lsnn.load(out).t_end == pytest.approx(0.8)  # though solution.pt is still the shorter run's
    assert cli(*longer).status == 0
    solution, first = lsnn.load(out / "solution.pt"), unbroken("adam")
    assert solution.t_end == 1 and torch.equal(weights(solution)[: len(first)], first)


@pytest.mark.parametrize("first", [[], ["--trainer.max_epochs", 1]], ids=["finished", "stopped"])
def test_an_extension_binds_only_once_it_has_finished_a_block(cli, fit, out, first):
    def extend(t_end, *options):
        return cli("fit", "--out", out, "--resume", "--problem.t_end", t_end, *options)

    cli(*fit(), *first)
    assert [extend(t_end, "--trainer.max_steps", 3).status for t_end in (60, 20)] == [1, 1]
    assert "goes to 0.6, and can only be extended" in extend(0.5).err
    assert "problem.flux: differs" in extend(0.6, "--problem.flux", "u").err
    assert extend(0.6).status == 0 and torch.equal(weights(lsnn.load(out)), unbroken("adam"))
    assert extend(20, "--trainer.max_epochs", 1).status == 1
    assert "goes to 20.0, and can only be extended" in extend(1).err


def test_a_run_that_has_finished_no_block_may_end_sooner(cli, fit, out):
    assert cli(*fit(), "--problem.t_end", 60, "--trainer.max_steps", 3).status == 1
    assert cli(*fit(), "--resume").status == 0
    assert torch.equal(weights(lsnn.load(out)), unbroken("adam"))


def test_the_level_set_solver_extends_a_run_whose_values_then_leave_their_old_range(cli, fit, out):
    cli(*fit("level_sets"), "--problem.t_end", 0.05)
    first = lsnn.load(out)
    assert cli(*fit("level_sets"), "--resume").status == 0
    extended, x = lsnn.load(out), np.linspace(0, 1, 201)
    assert np.array_equal(extended(x, 0.5, 0.04), first(x, 0.5, 0.04))
    assert np.abs(extended(x, 0.5, 0.3) - growing(x, 0.3)).mean() < 0.01


def flip_a_bit_of_a_weight(path):
    data = bytearray(path.read_bytes())
    last_layer = [*lsnn.load(path.parents[1]).blocks[1].parameters()][-2]
    data[data.index(last_layer.numpy().tobytes())] ^= 1
    path.write_bytes(data)


def cut_short(path):
    path.write_bytes(path.read_bytes()[:200])


@pytest.mark.parametrize(
    ("name", "damage", "message"),
    [
        ("block-00002.pt", flip_a_bit_of_a_weight, "keeping the 1 block(s) before it"),
        ("block-00001.pt", cut_short, "keeping the 0 block(s) before it"),
        ("block-00001.pt", Path.unlink, ""),
        ("open.pt", cut_short, "continuing from the last finished block"),
    ],
)
def test_what_a_damaged_checkpoint_held_is_solved_again(cli, fit, out, name, damage, message):
    cli(*fit(), "--trainer.max_steps", 19)
    damage(out / "checkpoints" / name)
    result = cli(*fit(), "--resume")
    assert (
        result.status == 0 and message in result.err and (not message or f"{name} is damaged" in result.err)
    )
    assert torch.equal(weights(lsnn.load(out)), unbroken("adam"))


def test_damaged_files_leave_the_whole_blocks_loadable(cli, fit, out):
    cli(*fit())
    for name in ("solution.pt", "checkpoints/block-00003.pt", "checkpoints/run.json"):
        cut_short(out / name)
    with pytest.warns(UserWarning, match="is damaged"):
        assert lsnn.load(out).t_end == pytest.approx(0.4)
    result = cli(*fit(), "--resume")
    assert result.status == 2 and "run.json is missing or damaged" in result.err


def test_progress_on_another_mesh_is_dropped(cli, fit, out, steps_taken):
    cli(*fit(), "--trainer.max_steps", 19)
    state = storage.read(out / "checkpoints/open.pt", "checkpoint")
    state["descent"]["checksum"] += 1
    storage.write(out / "checkpoints/open.pt", "checkpoint", state)
    assert cli(*fit(), "--resume").status == 0
    assert len(steps_taken) == 19 + 8 and torch.equal(weights(lsnn.load(out)), unbroken("adam"))


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a device that is always full")
def test_a_full_disk_is_named_and_leaves_the_finished_blocks(cli, fit, out, monkeypatch):
    write, full = Path.write_bytes, Path("/dev/full")
    with monkeypatch.context() as patch:
        patch.setattr(Path, "write_bytes", lambda to, data: write(full if "00003" in to.name else to, data))
        result = cli(*fit())
    assert result.status == 1 and "block-00003.pt: No space left on device. The finished blocks" in result.err
    assert lsnn.load(out).t_end == pytest.approx(0.4)
    assert cli(*fit(), "--resume").status == 0
    assert torch.equal(weights(lsnn.load(out)), unbroken("adam"))


def test_a_write_that_fails_half_way_leaves_the_old_file_whole(cli, spawn, fit, out):
    cli(*fit())
    before = (out / "solution.pt").read_bytes()
    failed = spawn(children.command, [*fit(), "--resume"], True, len(before) // 2)
    assert failed.statuses == [1] and "solution.pt: File too large" in failed.log
    assert "Traceback" not in failed.log
    assert (out / "solution.pt").read_bytes() == before and not list(out.glob(".*"))
