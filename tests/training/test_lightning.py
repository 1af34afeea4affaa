"""What a researcher expects of any LightningModule and Trainer."""

import json
import math
import os
from pathlib import Path

import pytest
import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import EarlyStopping, LambdaCallback, ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger
from samples import PAPER, QUIET, RUNS, SAMPLED, SHOCK, weights, write_config

import lsnn_lightning as lsnn
from lsnn_lightning.processes import ProcessGroup
from lsnn_lightning.training.methods import Solver
from lsnn_lightning.training.stepping import Stepper

pytestmark = [
    pytest.mark.filterwarnings("ignore:.*LeafSpec", "ignore::UserWarning:lightning"),
    pytest.mark.usefixtures("no_reports"),
]
PROBLEM = lsnn.Problem(**SHOCK)
TRAINED = ("adam", "lbfgs", "lm", "sampled")
POINT = torch.tensor([[0.9, 0.1]])  # where the solution is 0


def attempt_of(solver):
    solver = Solver.from_dict(solver)
    return solver.method.plan(solver.law(PROBLEM), solver.settings, 0, ProcessGroup()).propose([])


def fit(module, **options):
    options = {
        "accelerator": "cpu",
        "max_epochs": 1,
        "logger": False,
        "enable_checkpointing": False,
    } | options
    trainer = Trainer(**options, **QUIET)
    trainer.fit(module, datamodule=lsnn.BlockDataModule(module.attempt.grids))
    return trainer


class Records(Callback):
    def __init__(self):
        self.blocks, self.losses, self.validated = [], [], []

    def on_train_batch_end(self, trainer, module, outputs, *_):
        self.losses.append(float(outputs["loss"]))

    def on_validation_end(self, trainer, module):
        self.validated.append(module.logged_step)

    def on_block_end(self, trainer, record, solution):
        self.blocks.append(record)


def run(solver, *callbacks, out=None, resume=False, **trainer):
    records = Records()
    trainer = QUIET | {"callbacks": [records, *callbacks]} | trainer
    records.solution = lsnn.solve(PROBLEM, solver=solver, trainer=trainer, out=out, resume=resume)
    return records


@pytest.mark.parametrize("name", TRAINED)
def test_a_batch_is_one_optimiser_step_and_gives_its_loss(name):
    steps = []
    records = run(
        RUNS[name][0], LambdaCallback(on_train_end=lambda trainer, _: steps.append(trainer.global_step))
    )
    assert len(records.losses) == steps[0] == sum(block.steps for block in records.blocks)
    assert min(records.losses[-3:]) == pytest.approx(records.blocks[-1].loss, rel=1e-5)


@pytest.mark.parametrize(("name", "steps"), [("adam", 150), ("lbfgs", 20), ("lm", 20), ("sampled", 20)])
def test_what_a_subclass_adds_to_the_loss_is_trained_and_chooses_the_best_iterate(name, steps):
    returned = []

    class Pulled(lsnn.BlockModule):
        def training_step(self, batch, index):
            returned.append(super().training_step(batch, index) + 100 * (self(POINT) - 2).square().sum())
            return returned[-1]

    module = Pulled(attempt_of(RUNS[name][0] | {"steps": steps, "rate": 0.05}))
    fit(module)
    assert module(POINT).item() == pytest.approx(2, abs=0.25)
    if name != "sampled":  # whose last round alone counts
        assert module.outcome.loss == pytest.approx(min(loss.item() for loss in returned), rel=1e-4)


def test_a_subclass_chooses_its_optimiser_and_scheduler():
    class Own(lsnn.BlockModule):
        def configure_optimizers(self):
            self.sgd = torch.optim.SGD(self.parameters(), 1e-3)
            return [self.sgd], [
                {"scheduler": torch.optim.lr_scheduler.ExponentialLR(self.sgd, 0.5), "interval": "step"}
            ]

    module = Own(attempt_of(PAPER | {"optimizer": "lm"}))
    fit(module)
    assert module.sgd.param_groups[0]["lr"] == 1e-3 * 0.5**8 and module.outcome.steps == 8


def test_gradients_are_clipped():
    sgd = PAPER | {"blocks": 1, "optimizer": {"class_path": "torch.optim.SGD", "init_args": {"lr": 0.1}}}
    start = weights(attempt_of(sgd).network)
    moved = (weights(run(sgd, gradient_clip_val=1e-3).solution) - start).norm()
    assert float(moved) == pytest.approx(
        7 * 0.1 * 1e-3, rel=0.01
    )  # the eighth step's weights are never measured


STEP_LR = {"class_path": "torch.optim.lr_scheduler.StepLR", "init_args": {"step_size": 7, "gamma": 0.5}}


@pytest.mark.parametrize(
    "more",
    [
        {"decay_every": 7},
        {"optimizer": ["adam", "adam"], "scheduler": STEP_LR},
        {"patience": 2, "gain": 0.05},
    ],
)
def test_bundled_steps_give_the_weights_of_single_ones(more, monkeypatch):
    solver, prepared, prepare = PAPER | {"steps": 60} | more, [], Stepper.prepare
    watched = run(solver)
    monkeypatch.setattr(Stepper, "prepare", lambda self: prepared.append(0) or prepare(self))
    bundled = lsnn.solve(PROBLEM, solver=solver, trainer=QUIET | {"log_every_n_steps": 25})
    assert torch.equal(weights(bundled), weights(watched.solution))
    assert len(prepared) < len(watched.losses) * 0.6


def test_a_run_takes_double_precision():
    assert {each.dtype for each in run(PAPER, precision="64-true").solution.parameters()} == {torch.float64}


@pytest.mark.parametrize("name", ["adam", "sampled", "knots"])
def test_a_fast_dev_run_takes_its_steps_and_writes_nothing(cli, name):
    result = cli("fit", "-c", write_config(Path("a.yaml"), *RUNS[name]), "--trainer.fast_dev_run", 2)
    assert (result.status, os.listdir()) == (0, ["a.yaml"])
    assert f"fast_dev_run: {0 if name == 'knots' else 2} step(s) ran" in result.err


@pytest.mark.parametrize("name", ["adam", "sampled"])
def test_logs_and_validations_keep_their_intervals_and_change_no_step(name, tmp_path):
    class Own(Callback):
        def on_train_batch_end(self, trainer, module, *_):
            module.log("own", 1.0)

    solver, logger = RUNS[name][0] | {"blocks": 2, "steps": 12}, CSVLogger(tmp_path)
    records = run(solver, Own(), logger=logger, log_every_n_steps=5, val_check_interval=4)
    assert records.validated == [4, 8, 12, 16, 20, 24]
    assert torch.equal(weights(records.solution), weights(run(solver).solution))
    header, *rows = (line.split(",") for line in Path(logger.log_dir, "metrics.csv").read_text().splitlines())

    def steps(tag):
        return [int(row[header.index("step")]) for row in rows if row[header.index(tag)]]

    assert steps("train/loss") == steps("loss/interior") == [5, 10, 12, 15, 20, 24]
    assert (steps("val/loss"), steps("own")) == (records.validated, [5, 10, 15, 20])


@pytest.mark.parametrize("monitor", ["train/loss", "val/loss"])
@pytest.mark.parametrize("interval", [{"val_check_interval": 2}, {"log_every_n_steps": 2}])
def test_early_stopping_ends_each_block_and_not_the_run(monitor, interval):
    records = run(PAPER | {"steps": 50}, EarlyStopping(monitor, patience=2, min_delta=1e9), **interval)
    assert [(block.steps, block.reason) for block in records.blocks] == [(6, "early stopping")] * 3


def test_early_stopping_keeps_its_count_when_a_run_is_resumed(tmp_path):
    def stopping(**options):
        stopper = EarlyStopping("train/loss", patience=3, min_delta=1e9)
        return run(PAPER | {"steps": 50}, stopper, log_every_n_steps=2, **options)

    with pytest.raises(lsnn.RunStoppedError):
        stopping(out=tmp_path, max_steps=13)
    assert torch.equal(weights(stopping(out=tmp_path, resume=True).solution), weights(stopping().solution))


def test_divergence_within_a_block_stops_the_run():
    with pytest.raises(lsnn.RunStoppedError, match=r"solved up to t = 0.2$"):
        run(PAPER, EarlyStopping("train/loss", divergence_threshold=1e-9))


def test_a_stock_trainer_stops_early_with_the_best_iterate():
    module = lsnn.BlockModule(attempt_of(PAPER | {"steps": 50}))
    fit(module, val_check_interval=3, callbacks=[EarlyStopping("val/loss", patience=1, min_delta=1e9)])
    assert (module.outcome.steps, module.outcome.reason) == (6, "early stopping")


def test_a_checkpoint_may_follow_the_validation_loss(tmp_path):
    saver = ModelCheckpoint(tmp_path, monitor="val/loss")
    run(SAMPLED, saver)
    assert 0 < saver.best_model_score < math.inf
    assert lsnn.BlockModule.load_from_checkpoint(saver.best_model_path)(POINT).isfinite().all()


def test_no_private_state_of_lightning_is_touched():
    for path in Path(lsnn.__file__).parent.rglob("*.py"):
        assert not any(word in path.read_text("utf-8") for word in ("fit_loop", "epoch_loop")), path


@pytest.mark.parametrize(
    ("later", "expected"),
    [
        ("{steps: 5}", {"method": "paper", "blocks": 3, "steps": 5}),
        ("{method: paper, steps: 5}", {"blocks": 3, "steps": 5}),
        ("{method: sampled}", {"method": "sampled", "blocks": None}),
    ],
)
def test_a_later_section_keeps_the_other_keys_unless_it_changes_the_method(cli, later, expected):
    assert (
        cli(
            "fit",
            "-c",
            write_config(Path("a.yaml")),
            "--solver",
            later,
            "--out",
            "run",
            "--trainer",
            "{max_steps: 1}",
        ).status
        == 1
    )
    assert expected.items() <= json.loads(Path("run/checkpoints/run.json").read_text())["solver"].items()


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ({"val_check_interval": 9}, "val_check_interval: must be from 1 to a block's 8 steps"),
        ({"log_every_n_steps": -1}, "log_every_n_steps: must be a whole number"),
        ({"precision": "bf16-true"}, "precision: residuals are lost"),
        ({"accumulate_grad_batches": 2}, "the solver settles this"),
    ],
)
def test_options_that_cannot_work_are_refused(option, message):
    with pytest.raises(lsnn.InputError, match=message):
        run(PAPER, **option)
