"""Each released import path still leads to something that works."""

from importlib.metadata import entry_points

import pytest
import torch
from lightning.pytorch import Trainer
from samples import PAPER, QUIET, SHOCK, weights

import lsnn_lightning as lsnn
from lsnn_lightning.residuals.base import Functional, Rows, Slopes
from lsnn_lightning.training.methods import METHODS, Method
from lsnn_lightning.training.paper import PaperPlan
from lsnn_lightning.training.paper_settings import PaperSettings

pytestmark = pytest.mark.usefixtures("no_reports")


def test_solve_load_and_their_errors(tmp_path):
    problem, run = lsnn.Problem(**SHOCK), {"solver": PAPER, "out": tmp_path / "run"}
    with pytest.raises(lsnn.InputError, match="tolerance"):
        lsnn.solve(problem, tolerance=-1)
    with pytest.raises(lsnn.RunStoppedError, match="resume=True continues"):
        lsnn.solve(problem, **run, trainer=QUIET | {"max_epochs": 1})
    solution = lsnn.solve(problem, **run, resume=True, trainer=QUIET)
    assert isinstance(solution, lsnn.Solution) and solution(0.1, 0.6) == lsnn.load(run["out"])(0.1, 0.6)


def test_a_method_of_ones_own_is_found_and_can_warn(monkeypatch):
    class Doubtful(PaperPlan):
        def review(self, attempt, outcome):
            return super().review(attempt, outcome).accept(attempt, outcome, within_tolerance=False)

    method = Method(PaperSettings, lambda law, settings, seed, _: Doubtful(law, settings, seed), scaled=False)
    monkeypatch.setitem(METHODS, "doubtful", method)
    with pytest.warns(lsnn.ToleranceWarning):
        lsnn.solve(lsnn.Problem(**SHOCK), solver=PAPER | {"method": "doubtful"})
    assert "adaptive" in METHODS


def test_the_lightning_parts_run_under_a_stock_trainer():
    problem = lsnn.Problem(**SHOCK)
    law, settings = problem.law(scaled=True), PaperSettings(h=0.1, blocks=2, steps=5)
    empty = lsnn.Solution(law.scaling, problem.lower, problem.upper)
    orchestrator = lsnn.BlockOrchestrator(lambda _: PaperPlan(law, settings), empty)
    options = {"accelerator": "cpu", "max_epochs": -1, "logger": False, "enable_checkpointing": False}
    trainer = Trainer(callbacks=[orchestrator], **options, **QUIET)
    trainer.fit(lsnn.BlockModule(), datamodule=lsnn.BlockDataModule())
    solution = lsnn.solve(
        problem, solver={"method": "paper", "h": 0.1, "blocks": 2, "steps": 5, "tolerance": None}
    )
    assert torch.equal(weights(orchestrator.solution), weights(solution))


def test_a_residual_of_ones_own_gets_its_gradient():
    points, index = torch.tensor([[0.0, 0.0], [0.5, 0.1]]), torch.arange(2)

    class Zero(Functional):
        def rows(self, network):
            yield Rows("zero", network(points), lambda: Slopes(points, index, index, torch.ones(2)))

    network = PaperPlan(lsnn.Problem(**SHOCK).law(scaled=False), PaperSettings()).propose([]).network
    expected = torch.autograd.grad(network(points).square().sum(), list(network.parameters()))
    torch.testing.assert_close(Zero().gradient(network)[1], torch.cat([part.flatten() for part in expected]))


def test_the_installed_command(capsys):
    [script] = set(entry_points(group="console_scripts", name="lsnn"))
    assert script.value == "lsnn_lightning.cli:main"
    assert script.load()(["examples"]) == 0 and "burgers_shock" in capsys.readouterr().out
