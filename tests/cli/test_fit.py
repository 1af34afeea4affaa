"""A whole run of `lsnn fit`: what it prints, leaves behind and exits with."""

import json
import shlex
import subprocess
from pathlib import Path

import numpy as np
import pytest
import torch
from lightning.pytorch import Callback
from samples import COMMANDS, PAPER, QUIET, SHOCK, weights, write_config

import lsnn_lightning as lsnn
from lsnn_lightning.training.paper import PaperPlan
from lsnn_lightning.training.plan import Verdict


def test_a_piped_run_prints_plain_lines_and_no_notices_and_its_folder_can_be_moved(cli, tmp_path):
    Path("profile.csv").write_text("x,u\n-1,1\n0,1\n0,0\n1,0\n")
    write_config(Path("shock.yaml"), problem=SHOCK | {"initial": {"file": "profile.csv"}})
    command = [*COMMANDS["alone"], "--config", "shock.yaml"]
    done = subprocess.run(command, capture_output=True)
    assert (done.returncode, done.stderr) == (0, b"")
    lines = done.stdout.decode("ascii").split("\n")
    assert all(line.isprintable() for line in lines) and len(lines) < 20
    assert lines[-2:] == ["Saved in logs/shock-1", ""]

    Path("profile.csv").unlink()
    moved = Path("logs/shock-1").rename("moved")
    assert {
        "config.yaml",
        "inputs",
        "solution.pt",
        "report.json",
        "solution.png",
        "tensorboard",
        "checkpoints",
    } <= {path.name for path in moved.iterdir()}
    assert json.loads((moved / "report.json").read_text())["status"] == "solved"
    assert cli("export", moved, "u.npz", "--points", 5, "--times", 0.5).status == 0
    np.testing.assert_allclose(np.load("u.npz")["u"].ravel(), lsnn.load(moved)(np.linspace(-1, 1, 5), 0.5))
    assert cli("fit", "--config", moved / "config.yaml", "--out", "again").status == 0
    assert torch.equal(weights(lsnn.load("again")), weights(lsnn.load(moved)))


@pytest.mark.usefixtures("no_reports")
class TestEndings:
    def test_each_run_gets_a_new_folder_and_resume_takes_the_latest(self, cli):
        fit = ["fit", "--config", write_config(Path("shock.yaml"))]
        assert cli(*fit).out == "Saved in logs/shock-1\n"
        stopped = cli(*fit, "--trainer.max_epochs", 1)
        assert stopped.status == 1 and "solved up to t = 0.2; the same command with --resume" in stopped.err
        assert "unfinished, and reaches only t = 0.2" in cli("export", "logs/shock-2", "u.csv").err
        assert cli(*fit, "--resume").out == "Saved in logs/shock-2\n"
        assert cli("export", "logs/shock-2", "v.csv").err == ""
        assert torch.equal(weights(lsnn.load("logs/shock-1")), weights(lsnn.load("logs/shock-2")))

    @pytest.mark.parametrize("config", [[], ["--config", "a run/config.yaml"]])
    @pytest.mark.parametrize("limit", ["max_epochs=1", "max_steps=3", "max_time=00:00:00:00"])
    def test_the_command_in_the_message_finishes_a_run_that_a_limit_stopped(self, cli, limit, config):
        fit = ["fit", "--config", write_config(Path("shock.yaml")), "--out", "a run"]
        stopped = cli(*fit, f"--trainer.{limit}")
        assert stopped.status == 1
        _, *words = shlex.split(stopped.err.split("`")[1])
        assert words == ["fit", "--out", "a run", "--resume"]
        assert cli(*words, *config).status == 0
        unbroken = lsnn.solve(lsnn.Problem(**SHOCK), solver=PAPER)
        assert torch.equal(weights(lsnn.load("a run")), weights(unbroken))

    def test_a_limit_that_is_given_again_holds_for_that_sitting(self, cli):
        config = write_config(Path("shock.yaml"), trainer={"max_epochs": 1})
        assert cli("fit", "--config", config, "--out", "run").status == 1
        assert cli("fit", "--out", "run", "--resume", "--trainer.max_steps", 1).status == 1
        assert cli("fit", "--config", config, "--out", "run", "--resume").status == 1
        assert len(lsnn.load("run").blocks) == 2

    def test_the_command_and_solve_agree_and_follow_the_seed(self, cli):
        cli("fit", "--config", write_config(Path("shock.yaml"), seed_everything=7), "--out", "run")
        same, other = (lsnn.solve(lsnn.Problem(**SHOCK), solver=PAPER, seed=seed) for seed in (7, 8))
        assert torch.equal(weights(lsnn.load("run")), weights(same))
        assert not torch.equal(weights(same), weights(other))

    def test_a_missed_tolerance_is_saved_and_says_where_and_what_to_change(self, cli, monkeypatch):
        def review(plan, attempt, outcome):
            good = attempt.block.t_start == 0
            return Verdict.accept(attempt, outcome, estimate=0.5, within_tolerance=good, advice="Do this.")

        monkeypatch.setattr(PaperPlan, "review", review)
        fit = ["fit", "--config", write_config(Path("shock.yaml")), "--out", "run"]
        for result in (cli(*fit), cli(*fit, "--resume")):
            assert result.status == 3 and "2 of 3 blocks, at 0.2 < t < 0.6" in result.err
            assert result.err.endswith("Do this.\n")
        assert lsnn.load("run").t_end == 0.6
        with pytest.warns(lsnn.ToleranceWarning, match="Do this"):
            assert lsnn.solve(lsnn.Problem(**SHOCK), solver=PAPER).t_end == 0.6

    @pytest.mark.parametrize("optimizer", ["adam", "lbfgs", "lm"])
    def test_a_loss_that_turns_non_finite_keeps_the_finished_blocks(self, cli, monkeypatch, optimizer):
        propose = PaperPlan.propose

        def spoil_the_third(plan, accepted):
            attempt = propose(plan, accepted)
            if len(accepted) == 2:
                next(attempt.network.parameters()).data.fill_(torch.nan)
            return attempt

        monkeypatch.setattr(PaperPlan, "propose", spoil_the_third)
        solver = PAPER | {"optimizer": optimizer}
        result = cli("fit", "--config", write_config(Path("shock.yaml"), solver), "--out", "run")
        assert result.status == 1 and "non-finite in block 3 (0.4 < t < 0.6) at step 1: " in result.err
        assert lsnn.load("run").t_end == pytest.approx(0.4) and weights(lsnn.load("run")).isfinite().all()
        with pytest.raises(lsnn.RunStoppedError) as stop:
            lsnn.solve(lsnn.Problem(**SHOCK), solver=solver)
        assert torch.equal(weights(stop.value.solution), weights(lsnn.load("run")))

    def test_a_plan_that_gives_up_says_when_and_keeps_the_finished_blocks(self, cli, monkeypatch):
        def review(plan, attempt, outcome):
            return (
                Verdict.give_up("u blows up") if attempt.block.t_start else Verdict.accept(attempt, outcome)
            )

        monkeypatch.setattr(PaperPlan, "review", review)
        fit = ["fit", "--config", write_config(Path("shock.yaml")), "--out", "run"]
        for result in (cli(*fit), cli(*fit, "--resume")):
            assert (result.status, result.err) == (1, "lsnn: u blows up at t = 0.2; solved up to t = 0.2\n")
        assert len(lsnn.load("run").blocks) == 1

    def test_a_block_that_is_tried_again_counts_all_its_steps(self, monkeypatch):
        class Listener(Callback):
            def on_block_end(self, trainer, record, solution):
                records.append(record)

        records, tries, review = [], iter(range(99)), PaperPlan.review
        monkeypatch.setattr(
            PaperPlan, "review", lambda *given: review(*given) if next(tries) else Verdict.again()
        )
        lsnn.solve(lsnn.Problem(**SHOCK), solver=PAPER, trainer=QUIET | {"callbacks": [Listener()]})
        assert [(record.attempts, record.steps) for record in records] == [(2, 16), (1, 8), (1, 8)]
