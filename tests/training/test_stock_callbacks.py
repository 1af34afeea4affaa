"""Lightning's own callbacks, loggers and profilers in a run."""

import csv
import logging
import os
from pathlib import Path

import children
import pytest
import torch
from lightning.pytorch import Callback
from lightning.pytorch import callbacks as stock
from lightning.pytorch.loggers import CSVLogger, TensorBoardLogger
from samples import QUIET, RUNS, SHOCK, cases, write_config
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import lsnn_lightning as lsnn

SOLVERS = ("adam", "lm", "knots", "level_sets")


@pytest.fixture(autouse=True)
def an_empty_folder(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)


def solve(name, out=None, resume=False, solver=(), **trainer):
    problem = lsnn.Problem(**{"exact": "0"} | RUNS[name][1])  # any will do that needs no mesh
    return lsnn.solve(
        problem, solver=RUNS[name][0] | dict(solver), out=out, resume=resume, trainer=QUIET | trainer
    )


def curves(folder):
    events = EventAccumulator(f"{folder}/tensorboard", purge_orphaned_data=False).Reload()
    return {
        tag: [(each.step, each.value) for each in events.Scalars(tag)] for tag in events.Tags()["scalars"]
    }


class Reader(Callback):
    def __init__(self):
        self.records, self.metrics = [], []

    def on_block_end(self, trainer, record, solution):
        self.records.append(record)
        self.metrics.append({tag: float(value) for tag, value in trainer.callback_metrics.items()})
        self.logger = trainer.loggers[-1]


@pytest.mark.parametrize("name", cases(SOLVERS, slow=["level_sets"]))
def test_callbacks_and_loggers_see_the_tags_and_checkpoints_open(name):
    reader, saver, logger = Reader(), stock.ModelCheckpoint(save_top_k=-1), CSVLogger("csv")
    solution = solve(name, "run", callbacks=[reader, stock.LearningRateMonitor(), saver], logger=logger)
    assert sorted(os.listdir()) == ["csv", "run"] and isinstance(reader.logger, TensorBoardLogger)

    losses = [record.loss for record in reader.records]
    assert [metrics["loss/total"] for metrics in reader.metrics] == losses
    assert all({"train/loss", "error/l2"} <= metrics.keys() for metrics in reader.metrics)
    ends = torch.tensor([max(record.steps, 1) for record in reader.records]).cumsum(0).tolist()
    rows = list(csv.DictReader(Path(logger.log_dir, "metrics.csv").read_text().splitlines()))
    totals = [(int(row["step"]), float(row["loss/total"])) for row in rows if row["loss/total"]]
    assert [point for point in totals if point[0] in ends] == list(zip(ends, losses, strict=True))
    logged = curves("run")
    assert [step for step, _ in logged["loss/total"]] == [step for step, _ in logged["error/l2"]]
    assert [step for step, _ in logged["error/l2"]] == list(range(1, ends[-1] + 1))
    rates = [curve[0] for tag, curve in logged.items() if tag.startswith("lr-")]
    assert rates == [(0, pytest.approx(0.003 if name == "adam" else 1))] * bool(reader.records[0].steps)

    files = sorted(
        Path("run/checkpoints/lightning").iterdir(), key=lambda path: int(path.stem.split("=")[-1])
    )
    assert len(files) == sum(record.attempts for record in reader.records)
    module, (start, end) = lsnn.BlockModule.load_from_checkpoint(files[-1]), reader.records[-1].span
    lower, upper = torch.tensor([(*solution.lower, start), (*solution.upper, end)], dtype=torch.float64)
    z = lower.lerp(upper, torch.linspace(0.01, 0.99, 50, dtype=torch.float64)[:, None])
    torch.testing.assert_close(module(z), solution(*z.unbind(-1)), rtol=0, atol=1e-12)


def test_two_processes_stop_together_and_leave_one_set_of_checkpoints_and_curves(spawn, tmp_path):
    stop = {
        "class_path": "EarlyStopping",
        "init_args": {"monitor": "work/t_end", "divergence_threshold": 0.3},
    }
    callbacks = [stop, {"class_path": "ModelCheckpoint"}, {"class_path": "LearningRateMonitor"}]
    config = write_config(tmp_path / "a.yaml", trainer=QUIET | {"callbacks": callbacks})
    done = spawn(children.command, ["fit", "-c", config, "--out", tmp_path / "run"], True, world=2)
    assert done.statuses == [1, 0] and "solved up to t = 0.4;" in done.log and "warning" not in done.log
    assert [path.name for path in tmp_path.rglob("*.ckpt")] == ["epoch=1-step=16.ckpt"]
    assert [step for step, _ in curves("run")["loss/total"]] == list(range(1, 17)) and "lr-Adam" in curves(
        "run"
    )


def test_a_checkpoint_builds_a_network_of_the_user_s_only_if_allowed():
    linear = {"class_path": "torch.nn.Linear", "init_args": {"in_features": 2, "out_features": 1}}
    saver, solver = (
        stock.ModelCheckpoint(),
        {"method": "paper", "h": 0.2, "steps": 2, "network": linear, "tolerance": None},
    )
    trainer, allowed = QUIET | {"callbacks": [saver]}, {"allow_import": ["torch.nn"]}
    solution = lsnn.solve(lsnn.Problem(**SHOCK), solver=solver, trainer=trainer, **allowed)
    with pytest.raises(lsnn.InputError, match=r"torch.nn.Linear is not on the allow-list"):
        lsnn.BlockModule.load_from_checkpoint(saver.best_model_path)
    module = lsnn.BlockModule.load_from_checkpoint(saver.best_model_path, **allowed)
    assert float(module(torch.tensor([0.3, 0.55]))) == pytest.approx(solution(0.3, 0.55))


def test_rates_and_checkpoints_go_by_optimiser_steps_and_curves_outlive_a_stop():
    def run(**options):
        callbacks = [
            stock.LearningRateMonitor("step"),
            stock.ModelCheckpoint(every_n_train_steps=7, save_top_k=-1),
        ]
        solve("adam", solver={"decay_every": 4}, callbacks=callbacks, **options)

    run(out="whole")
    assert sorted(os.listdir("whole/checkpoints/lightning")) == [
        f"epoch={i}-step={7 * i + 7}.ckpt" for i in range(3)
    ]
    with pytest.raises(lsnn.RunStoppedError):
        run(out="broken", max_steps=11)
    run(out="broken", resume=True, max_steps=99)
    logged = curves("broken")
    assert [step for step, _ in logged["train/loss"]] == list(range(1, 25))
    rates = [(step, pytest.approx(0.003 if step % 8 < 4 else 0.0015)) for step in range(24)]
    assert logged["lr-Adam"] == rates


def test_early_stopping_on_a_threshold_ends_the_run_and_never_runs_out_of_patience():
    never = stock.EarlyStopping("loss/total", patience=1, min_delta=1e9, divergence_threshold=1e9)
    assert solve("adam", callbacks=[never]).t_end == 0.6
    with pytest.raises(lsnn.RunStoppedError, match=r"solved up to t = 0.4$"):
        solve("adam", callbacks=[stock.EarlyStopping("work/t_end", divergence_threshold=0.3)])
    with pytest.raises(lsnn.RunStoppedError, match=r"solved up to t = 0.2$"):
        solve("adam", callbacks=[stock.EarlyStopping("error/l2", divergence_threshold=1e-9)])
    with pytest.raises(lsnn.InputError, match=r"does not log 'los/total'. Did you mean 'loss/total'"):
        solve("adam", callbacks=[stock.EarlyStopping("los/total", divergence_threshold=1)])


@pytest.mark.parametrize(
    ("name", "arguments", "reason"),
    [
        ("EarlyStopping", {"monitor": "loss"}, "one block with the next"),
        ("ModelCheckpoint", {"monitor": "test/l1"}, "test/l1 is not logged"),
        ("StochasticWeightAveraging", {"swa_lrs": 0.1}, "a network of its own"),
        ("EMAWeightAveraging", {}, "a network of its own"),
        ("LearningRateFinder", {}, "solver.rate"),
        ("BatchSizeFinder", {}, "all of a block's cells"),
        ("LearningRateMonitor", {}, "no logger"),
    ],
)
def test_a_callback_that_cannot_make_sense_is_refused_in_one_line(cli, name, arguments, reason):
    trainer = {"callbacks": [{"class_path": name, "init_args": arguments}], "logger": False}
    result = cli("fit", "-c", write_config(Path("a.yaml"), trainer=trainer))
    assert (result.status, result.err.count("\n"), os.listdir()) == (2, 1, ["a.yaml"])
    assert (
        result.err.startswith(f"lsnn: error: trainer.callbacks: {name} cannot be used")
        and reason in result.err
    )


def test_with_no_logger_there_are_no_events(cli):
    assert (
        cli("fit", "-c", write_config(Path("a.yaml")), "--out", "run", "--trainer.logger", "false").status
        == 0
    )
    assert Path("run/report.json").exists() and not Path("run/tensorboard").exists()


@pytest.mark.parametrize("name", ["adam", "knots"])
def test_a_profiler_reports_and_nothing_else_does(name, caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("lightning.pytorch"), "handlers", [caplog.handler])
    solve(name, profiler="simple")
    (report,) = set(caplog.messages)
    assert report.startswith("FIT Profiler Report")
    assert ("Plan.propose" if name == "adam" else "BlockSolver.blocks") in report


def test_deterministic_holds_for_the_run_alone(monkeypatch):
    monkeypatch.delenv("CUBLAS_WORKSPACE_CONFIG", raising=False)
    monkeypatch.setattr(torch.backends.cudnn, "benchmark", True)
    during = []
    look = stock.LambdaCallback(
        on_train_end=lambda *_: during.append(torch.are_deterministic_algorithms_enabled())
    )
    solve("knots", deterministic=True, callbacks=[look])
    assert during == [True] and not torch.are_deterministic_algorithms_enabled()
    assert torch.backends.cudnn.benchmark and "CUBLAS_WORKSPACE_CONFIG" not in os.environ
