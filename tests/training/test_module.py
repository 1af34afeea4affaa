"""`BlockModule`, trained alone by a stock Trainer."""

import pickle
import subprocess
import sys
import zlib
from dataclasses import replace

import pytest
import torch
from lightning.pytorch import Trainer
from samples import OPTIMIZERS, RUNS, solved, weights
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.utils.data import DataLoader, TensorDataset

import lsnn_lightning as lsnn
from lsnn_lightning.mesh.cells import Cells
from lsnn_lightning.mesh.grid import Grid
from lsnn_lightning.processes import ProcessGroup
from lsnn_lightning.training.adapter import SolverAdapter, SolverModule
from lsnn_lightning.training.methods import Solver
from lsnn_lightning.training.threads import Threads

pytestmark = pytest.mark.filterwarnings("ignore:.*LeafSpec", "ignore::UserWarning:lightning")
TRAINED = [name for name in RUNS if name not in ("knots", "level_sets")]


def plan_of(name):
    solver = Solver.from_dict(RUNS[name][0])
    law = solver.law(lsnn.Problem(**RUNS[name][1]))
    return solver.method.plan(law, solver.settings, 0, ProcessGroup())


def first_attempt(name):
    return plan_of(name).propose([])


def train(attempt, folder, checkpoint=None, **options):
    module, trainer = (
        lsnn.BlockModule(attempt),
        Trainer(accelerator="cpu", default_root_dir=folder, **options),
    )
    trainer.fit(module, datamodule=lsnn.BlockDataModule(attempt.grids), ckpt_path=checkpoint)
    return module, trainer


@pytest.mark.usefixtures("no_reports")
@pytest.mark.parametrize("name", TRAINED)
def test_a_stock_trainer_gives_the_first_block_of_a_run(name, tmp_path):
    module, trainer = train(first_attempt(name), tmp_path)
    assert torch.equal(weights(module), weights(solved(name).blocks[0]))
    assert trainer.callback_metrics["loss"] == pytest.approx(module.outcome.loss, rel=1e-5)
    events = EventAccumulator(trainer.logger.log_dir).Reload()
    for tag in ("train/loss", "loss/total"):
        last = events.Scalars(tag)[-1]
        assert (last.step, last.value) == (max(module.steps, 1), pytest.approx(module.outcome.loss, rel=1e-5))
    assert events.Scalars("val/loss")[-1].value == pytest.approx(trainer.callback_metrics["val/loss"])


@pytest.mark.parametrize("name", OPTIMIZERS)  # a block of moving knots takes no steps
def test_lightning_s_own_checkpoints_continue_a_block(name, tmp_path):
    whole, _ = train(first_attempt(name), tmp_path)
    half, trainer = train(first_attempt(name), tmp_path, max_steps=1)
    assert half.steps == 1 and half.outcome is None
    rest, _ = train(first_attempt(name), tmp_path, trainer.checkpoint_callback.best_model_path)
    assert torch.equal(weights(rest), weights(whole)) and rest.outcome == whole.outcome


@pytest.mark.parametrize("checksum", ["current", "format 1"])
def test_progress_is_kept_only_on_its_own_mesh(checksum, tmp_path):
    attempt = first_attempt("adam")
    progress = train(attempt, tmp_path, max_steps=1)[0].progress()
    if checksum == "format 1":
        shapes = [tuple(parameter.shape) for parameter in attempt.network.parameters()]
        edges = [edges.tolist() for grid in attempt.grids for edges in grid.edges]
        del progress["checksum"]
        progress["attempt"] = zlib.crc32(repr((shapes, edges)).encode())
    module = lsnn.BlockModule()
    module.begin(attempt, progress)
    assert module.steps == 1
    attempt.grids[0].edges[0][1] += 1e-9
    module.begin(attempt, progress)
    assert module.steps == 0


def test_a_stock_trainer_logs_at_its_own_interval(tmp_path):
    attempt = first_attempt("adam")
    _, trainer = train(replace(attempt, stopping=replace(attempt.stopping, steps=120)), tmp_path)
    curve = EventAccumulator(trainer.logger.log_dir).Reload().Scalars("train/loss")
    assert [point.step for point in curve] == [50, 100, 120] and trainer.global_step == 120


@pytest.mark.parametrize("name", TRAINED)
def test_double_precision_gives_the_same_block_to_rounding(name, tmp_path):
    single, _ = train(first_attempt(name), tmp_path, logger=False)
    double, _ = train(first_attempt(name), tmp_path, logger=False, precision="64-true")
    assert {each.dtype for each in double.parameters()} == {torch.float64}
    assert double.outcome.loss == pytest.approx(single.outcome.loss, rel=1e-5)
    assert (double.outcome.loss == single.outcome.loss) == (name != "adam")  # the others had it anyway


def test_half_precision_is_refused(tmp_path):
    with pytest.raises(lsnn.InputError, match=r"precision: .* bf16-true"):
        train(first_attempt("adam"), tmp_path, precision="bf16-true")


def test_a_block_is_validated_tested_and_predicted_also_from_its_checkpoint(tmp_path):
    def exact(x, t):
        return (x <= t / 2).double()

    attempt = first_attempt("lm")
    module, trainer = train(attempt, tmp_path)
    data, path = lsnn.BlockDataModule(attempt.grids, exact), trainer.checkpoint_callback.best_model_path
    other = Cells((Grid.uniform((-1, 0), (1, 0.2), (24, 6)),))  # it was trained on 23 × 5
    loss = float(sum(attempt.functional(other).terms(attempt.network).values()))
    assert loss != pytest.approx(module.outcome.loss, rel=0.01)
    for each in (module, lsnn.BlockModule.load_from_checkpoint(path, attempt=first_attempt("lm"))):
        assert trainer.validate(each, data)[0]["val/loss"] == pytest.approx(loss, rel=1e-9)

    z = Cells((Grid.uniform((-1, 0), (1, 0.2), (1000, 100)),)).centroids()
    found, wanted = attempt.network(z).detach(), exact(*z.T)
    errors = {f"test/l{p}": float((found - wanted).norm(p) / wanted.norm(p)) for p in (1, 2)}
    loader = DataLoader(TensorDataset(z[::50], wanted[::50]), batch_size=700)
    for each in (module, lsnn.BlockModule.load_from_checkpoint(path)):
        assert trainer.test(each, data) == [pytest.approx(errors, rel=2e-3)]
        l2 = (found - wanted)[::50].norm() / wanted[::50].norm()
        assert trainer.test(each, loader)[0]["test/l2"] == pytest.approx(float(l2), rel=1e-9)
        torch.testing.assert_close(torch.cat(trainer.predict(each, loader)), found[::50])
        torch.testing.assert_close(
            trainer.predict(each, data)[0], attempt.network(Cells(attempt.grids).centroids())
        )
    with pytest.raises(lsnn.InputError, match="reference: errors need one"):
        trainer.test(module, lsnn.BlockDataModule(attempt.grids))


def test_a_validation_in_between_changes_no_step(tmp_path):
    whole, _ = train(first_attempt("adam"), tmp_path)
    checked, _ = train(first_attempt("adam"), tmp_path, val_check_interval=2, max_steps=99)
    assert torch.equal(weights(checked), weights(whole))


@pytest.mark.parametrize(("name", "precision"), [("adam", "64-true"), ("knots", 32), ("level_sets", 32)])
def test_after_a_whole_run_predictions_and_errors_are_the_solution_s(name, precision, tmp_path, monkeypatch):
    problem, work = lsnn.Problem(**RUNS[name][1]), []
    solver = Solver.from_dict(RUNS[name][0])
    law = solver.law(problem)
    monkeypatch.setattr(Threads, "choose", lambda self, chosen, processes: work.append(chosen))
    solution = lsnn.Solution(law.scaling, problem.lower, problem.upper)
    if name in TRAINED:
        run, module = lsnn.BlockOrchestrator(lambda _: plan_of(name), solution), lsnn.BlockModule()
    else:
        module = SolverModule(run := SolverAdapter(lambda _: (solver.settings, law), solution))
    data = lsnn.BlockDataModule(reference=lambda *z: 2 * solution(*z))
    trainer = Trainer(
        accelerator="cpu", default_root_dir=tmp_path, callbacks=[run], max_epochs=-1, precision=precision
    )
    trainer.fit(module, data if name in TRAINED else None)
    assert solution.t_end == pytest.approx(problem.t_end)
    assert any(work) == any(record.steps for record in run.records)  # threads are for optimiser steps
    curve = EventAccumulator(trainer.logger.log_dir).Reload().Scalars("loss/total")
    assert [point.value for point in curve] == pytest.approx(
        [record.loss for record in run.records], rel=1e-6
    )

    z = torch.linspace(0, problem.t_end, 9, dtype=torch.float64)[:, None].expand(-1, problem.dim + 1)
    assert torch.equal(trainer.predict(module, DataLoader(z, batch_size=9))[0], solution(*z.unbind(-1)))
    assert trainer.test(module, data) == [pytest.approx({"test/l1": 0.5, "test/l2": 0.5})]
    assert trainer.validate(module, data)[0]["val/loss"] >= 0


@pytest.mark.parametrize("name", ["adam", "knots"])
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_solution_cannot_be_traced(name):
    with pytest.raises(RuntimeError, match=r"use torch.export.export"):
        torch.jit.trace(solved(name), (torch.zeros(3), torch.full((3,), 0.1)))


def test_a_checkpoint_builds_only_tensors_and_plain_values_whatever_torch_s_default(tmp_path, monkeypatch):
    monkeypatch.setenv("TORCH_FORCE_NO_WEIGHTS_ONLY_LOAD", "1")
    torch.save({"state_dict": {}, "progress": tmp_path}, tmp_path / "a.ckpt")
    with pytest.raises(pickle.UnpicklingError, match="Weights only load failed"):
        lsnn.BlockModule.load_from_checkpoint(tmp_path / "a.ckpt")


@pytest.mark.slow
def test_a_checkpoint_opens_in_a_process_that_has_solved_nothing(tmp_path):
    module, trainer = train(first_attempt("lm"), tmp_path)
    code = (
        "import sys, torch, lsnn_lightning as lsnn;"
        "print(lsnn.BlockModule.load_from_checkpoint(sys.argv[1])(torch.tensor([0.25, 0.125])).item())"
    )
    path = trainer.checkpoint_callback.best_model_path
    done = subprocess.run([sys.executable, "-c", code, path], capture_output=True, text=True, check=True)
    assert float(done.stdout) == pytest.approx(module(torch.tensor([0.25, 0.125])).item())
