"""The keys that both recipes take: optimisers, schedulers, penalties, starts, and methods of one's own."""

import json
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import own_networks
import pytest
import torch
from lightning.pytorch.callbacks import LambdaCallback
from samples import PAPER, QUIET, SAMPLED, SHOCK, values, weights, write_config

import lsnn_lightning as lsnn
from lsnn_lightning.mesh.cells import Cells
from lsnn_lightning.residuals.base import Functional
from lsnn_lightning.residuals.normal import Evaluation
from lsnn_lightning.training.methods import METHODS
from lsnn_lightning.training.paper import PaperPlan
from lsnn_lightning.training.paper_settings import PaperSettings

pytestmark = pytest.mark.usefixtures("no_reports")
both = pytest.mark.parametrize("recipe", [PAPER, SAMPLED], ids=["paper", "sampled"])

PROBLEM = lsnn.Problem(**SHOCK)
ADAMW = {"class_path": "torch.optim.AdamW", "init_args": {"lr": 0.01}}
HALVING = {"class_path": "torch.optim.lr_scheduler.ExponentialLR", "init_args": {"gamma": 0.5}}


def solve(solver, problem=PROBLEM, trainer=(), **more):
    return lsnn.solve(problem, solver=solver, trainer=QUIET | dict(trainer), **more)


@both
def test_stages_take_turns_and_a_scheduler_serves_those_with_a_rate(recipe):
    seen = []

    def look(trainer, *_):
        (optimizer,) = trainer.optimizers
        seen.append((type(optimizer).__name__, optimizer.param_groups[0]["lr"]))

    solver = recipe | {"blocks": 2, "optimizer": [ADAMW, "lm"], "steps": [3, 2], "scheduler": HALVING}
    solve(solver, trainer={"callbacks": [LambdaCallback(on_train_batch_start=look)]})
    assert seen == 2 * [
        ("AdamW", 0.01),
        ("AdamW", 0.005),
        ("AdamW", 0.0025),
        *[("LevenbergMarquardt", 1)] * 2,
    ]


def test_a_stage_starts_from_the_best_iterate_of_the_one_before():
    starts, wild = [], PAPER | {"blocks": 1, "rate": 3, "optimizer": ["adam", "adam"], "steps": [5, 1]}
    look = LambdaCallback(on_train_batch_start=lambda _, module, *__: starts.append(weights(module).detach()))
    solve(wild, trainer={"callbacks": [look]})
    assert torch.equal(starts[5], starts[0]) and not torch.equal(starts[4], starts[0])


@both
@pytest.mark.parametrize("stop", [2, 3, 5])
def test_a_run_resumes_exactly_in_any_stage(recipe, stop, tmp_path):
    solver = recipe | {
        "optimizer": [ADAMW, "lbfgs", "lm"],
        "steps": [3, 5, 5],
        "scheduler": HALVING,
        "blocks": 1,
    }
    with pytest.raises(lsnn.RunStoppedError):
        solve(solver, out=tmp_path, trainer={"max_steps": stop})
    assert torch.equal(weights(solve(solver, out=tmp_path, resume=True)), weights(solve(solver)))


@pytest.mark.parametrize(
    "solver",
    [
        pytest.param(PAPER | {"rate": 0.03, "steps": 600, "h": 0.05}, marks=pytest.mark.slow),
        PAPER | {"optimizer": "lm", "steps": 50, "h": 0.05, "scaled": True},
        SAMPLED | {"steps": 30},
    ],
)
def test_a_penalty_with_a_derivative_holds_the_slope_in_the_problem_s_units(solver):
    x, solver = np.linspace(-1, 1, 201), solver | {"blocks": 1}
    free, held = (solve(solver | {"penalties": given}) for given in ([], [own_networks.Gentle()]))
    assert np.abs(np.diff(held(x, 0.3))).max() * 100 < 2.6 < np.abs(np.diff(free(x, 0.3))).max() * 100


def test_rows_without_slopes_have_the_same_normal_equations():
    attempt = PaperPlan(PROBLEM.law(scaled=True), PaperSettings(h=0.2, optimizer="lm")).propose([])
    inner = attempt.functional(Cells(attempt.grids))

    class Bare(Functional):
        def rows(self, network):
            return (replace(rows, slopes=None) for rows in inner.rows(network))

    torch.testing.assert_close(
        *(Evaluation(each, attempt.network).normal_equations() for each in (Bare(), inner))
    )


@pytest.mark.parametrize(("recipe", "first"), [(PAPER, {}), (SAMPLED, {}), (SAMPLED, {"activation": "relu"})])
def test_each_block_starts_from_another_run_s_also_in_other_units(recipe, first, tmp_path):
    earlier = solve(recipe | first | {"scaled": True}, out=tmp_path)
    still = {"optimizer": "adam", "steps": 1, "start": {"run": tmp_path}, "scaled": False}
    assert (values(solve(recipe | still)) - values(earlier)).abs().mean() < (1e-3 if first else 1e-6)


@both
def test_a_start_that_does_not_fit_is_refused(recipe, tmp_path):
    with pytest.raises(lsnn.InputError, match="holds no finished run"):
        solve(recipe | {"start": {"run": tmp_path}})
    solve(PAPER | {"widths": [3]}, out=tmp_path)
    with pytest.raises(
        lsnn.InputError, match=r"solver.start: .* does not fit. It is a ReLUNetwork of sizes 2-3-1"
    ):
        solve(recipe | {"start": {"run": tmp_path}})


class Cliff(torch.nn.Module):
    """Not finite once the network has come near the data at the lower end."""

    def forward(self, model, points):
        near = model(points.new_tensor([[-0.9, 0.1]])) > 0.7
        return torch.zeros_like(points[:, 0]) / ~near


@both
def test_a_loss_that_turns_non_finite_names_its_term_and_keeps_the_best_iterate(recipe, tmp_path):
    solver = recipe | {"optimizer": "adam", "rate": 0.02, "steps": 200, "penalties": [Cliff()]}
    with pytest.raises(
        lsnn.RunStoppedError, match=r"block 1 .* its term 'Cliff' is not finite.* keeps its best"
    ) as stop:
        solve(solver, out=tmp_path)
    assert 0.6 < lsnn.load(tmp_path)(-0.9, 0.1) == stop.value.solution(-0.9, 0.1) <= 0.7


@both
@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (
            {"penalties": [own_networks.Summed()]},
            r"penalties: Summed must give one value for each of 7 points, not \(\)",
        ),
        ({"penalties": [torch.nn.ReLU()]}, "penalties: ReLU fails on the model and points"),
        ({"penalties": [{"class_path": "own_networks.Gentle"}]}, "add --allow_import own_networks"),
        ({"penalties": {"class_path": "a.B"}}, "penalties: must be a list"),
        ({"optimizer": {"class_path": "os.system"}}, "optimizer: os.system is not on the allow-list"),
        ({"optimizer": {"class_path": "torch.nn.Linear"}}, "not a subclass of torch.optim.Optimizer"),
        ({"optimizer": ADAMW | {"init_args": {"rate": 1}}}, "cannot build torch.optim.AdamW: TypeError"),
        ({"optimizer": "sgd"}, "optimizer: must be one of adam, lbfgs, lm"),
        (
            {"optimizer": ["adam", "lm"], "steps": [1, 2, 3]},
            "steps: must be one value, or one for each of the 2",
        ),
        ({"optimizer": "lm", "scheduler": HALVING}, "scheduler: lm has no rate"),
        ({"optimizer": "adam", "scheduler": HALVING | {"init_args": {}}}, "scheduler: cannot build"),
        ({"tolerance": 0}, "tolerance: must be above 0, or null"),
        ({"start": {"folder": "a"}}, "start.folder: unknown key"),
    ],
)
def test_bad_keys_are_refused_before_anything_is_written(recipe, keys, message, tmp_path):
    with pytest.raises(lsnn.InputError, match=message):
        solve(recipe | keys, out=tmp_path / "run")
    assert not (tmp_path / "run").exists()


def test_a_method_that_an_allowed_module_registers_runs_and_resumes_from_the_command(cli, monkeypatch):
    Path("own_method.py").write_text(
        "from lsnn_lightning.training.methods import METHODS\nMETHODS['mine'] = METHODS['paper']\n"
    )
    monkeypatch.setattr(sys, "path", list(sys.path))
    fit = ["fit", "-c", write_config(Path("a.yaml"), PAPER | {"method": "mine"}), "--out", "run"]
    assert "'mine' is not a method" in cli(*fit).err
    for words, status in (([*fit, "--trainer.max_steps", 10], 1), (["fit", "--out", "run", "--resume"], 0)):
        assert cli(*words, "--allow_import", "own_method").status == status
        del METHODS["mine"], sys.modules["own_method"]
    assert torch.equal(weights(lsnn.load("run")), weights(solve(PAPER)))


@pytest.mark.parametrize("solver", [{"method": "paper", "steps": 20, "blocks": 2}, SAMPLED | {"steps": 3}])
def test_training_does_not_depend_on_the_units(solver):
    def road(length, duration, density):
        flux = f"{length / duration} * u * (1 - u / {density})"
        problem = lsnn.Problem(
            flux, {"x": [length, 2 * length]}, 0.4 * duration, f"{density} * (0.1 + (x / {length} > 1.4) / 2)"
        )
        return values(solve(solver | {"tolerance": None}, problem)) / density

    assert (road(512, 32, 0.125) - road(1, 1, 1)).abs().mean() < 1e-5


@pytest.mark.trained
def test_by_default_an_expansion_shock_opens():
    fan = lsnn.Problem("u**2 / 2", {"x": [-1, 1]}, 0.5, "sign(x)", {"x": [-1, 1]})
    solver = {"method": "paper", "h": 0.05, "blocks": 1, "optimizer": "lm", "steps": 40, "tolerance": None}
    assert solve(solver, fan)([-0.25, 0.25], 0.5) == pytest.approx([-0.5, 0.5], abs=0.1)


class TestTolerance:
    def report(self, cli, solver, problem=SHOCK):
        result = cli("fit", "-c", write_config(Path("a.yaml"), solver, problem), "--out", "run")
        return result, json.loads(Path("run/report.json").read_text())

    @pytest.fixture
    def no_reports(self):
        """These tests read the report."""

    @pytest.mark.parametrize("method", ["paper", "sampled"])
    def test_a_poor_run_has_exit_3_by_default_also_when_resumed(self, cli, method):
        result, report = self.report(cli, {"method": method, "steps": 1, "blocks": 1})
        assert (result.status, report["status"], report["tolerance"]) == (3, "short of tolerance", 0.1)
        assert (
            f"the L1 error is {report['grade']['error']:.2g} of" in result.err and "solved" not in result.out
        )
        assert report["grade"]["error"] == pytest.approx(lsnn.grade(lsnn.load("run"), PROBLEM).error)
        assert cli("fit", "--out", "run", "--resume").status == 3

    def test_a_silent_run_is_graded_too_and_training_is_the_same(self):
        with pytest.warns(lsnn.ToleranceWarning, match="against the given exact solution"):
            graded = solve(SAMPLED | {"tolerance": 1e-6})
        assert torch.equal(weights(graded), weights(solve(SAMPLED)))

    def test_the_reference_s_own_error_is_allowed_for(self, cli, monkeypatch):
        monkeypatch.setattr("lsnn_lightning.reference.base.Reference.bound", lambda self, t: 10.0)
        result, report = self.report(cli, PAPER | {"tolerance": 1e-6})
        assert result.status == 0 and report["grade"]["uncertainty"] > report["grade"]["error"] > 0.1

    def test_with_no_reference_none_applies_and_the_report_says_so(self, cli, monkeypatch):
        monkeypatch.setattr("lsnn_lightning.reporting.grading.best_reference", lambda *_: None)
        result, report = self.report(cli, PAPER | {"tolerance": 1e-6})
        assert (result.status, report["tolerance"], report["grade"]) == (0, None, None)
        assert "no tolerance applies" in report["notes"][0]
