"""Every solver runs on a device that forbids mixing devices and NumPy views, and gives the CPU's solution."""

from pathlib import Path

import numpy as np
import pytest
import stand_in
import torch
from device_cases import CASES, Where
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import LambdaCallback
from samples import QUIET, SHOCK, cases, values
from stand_in import DEVICE, StandInDevice

import lsnn_lightning as lsnn
from lsnn_lightning.functions.callables import PythonFunction
from lsnn_lightning.io.config_text import read_config
from lsnn_lightning.training.paper import PaperPlan
from lsnn_lightning.training.paper_settings import PaperSettings

pytestmark = pytest.mark.filterwarnings("ignore::lsnn_lightning.ToleranceWarning")


@pytest.mark.parametrize("name", cases(CASES, slow=["adaptive 3D", "sampled 3D", "paper 2D", "sampled 1D"]))
def test_a_solver_gives_the_solution_of_the_cpu(name, small_meshes_on_the_device):
    solver, problem, where = CASES[name][0], lsnn.Problem(**CASES[name][1]), Where()
    with StandInDevice() as device:
        trainer = stand_in.trainer_options() | QUIET | {"callbacks": [where]}
        solution = lsnn.solve(problem, solver=solver, trainer=trainer)
        assert not device.unordered or name.startswith("adaptive")
        assert where.devices == {DEVICE} and all(weights.is_cpu for weights in solution.parameters())
        found, point = values(solution), torch.full((3,), 0.07)
        at_point = solution(*[point] * (problem.dim + 1))
        moved = solution.to(DEVICE)(*[point.to(DEVICE)] * (problem.dim + 1))
        assert moved.device == DEVICE and torch.allclose(moved.cpu(), at_point, atol=1e-5)
    # The CPU's kernels add in another order.
    assert (found - values(lsnn.solve(problem, solver=solver, trainer=QUIET))).abs().mean() < 1e-6


@pytest.mark.parametrize(("home", "asked"), [(DEVICE, stand_in.CPU), (stand_in.CPU, DEVICE)])
def test_a_function_is_called_where_its_own_tensors_are(home, asked):
    with StandInDevice():
        weights = torch.tensor([1.0, 2.0], dtype=torch.float64, device=home)
        flux = PythonFunction("flux", ("u",), lambda u: torch.stack([u, u * u], -1) @ weights)
        found = flux(torch.arange(3, dtype=torch.float64, device=asked))
        assert found.device == asked and found.tolist() == [0, 3, 10]


def test_a_step_on_a_million_cells_launches_few_operations_and_is_read_once():
    config, counts = read_config(Path(__file__).parents[2] / "configs/dense_2d.yaml"), []
    with StandInDevice() as device, pytest.raises(lsnn.RunStoppedError):
        look = LambdaCallback(on_train_batch_end=lambda *_: counts.append((device.calls, device.reads)))
        trainer = stand_in.trainer_options() | QUIET | {"callbacks": [look], "max_steps": 3}
        lsnn.solve(
            lsnn.Problem(**config["problem"]), solver=config["solver"] | {"widths": [2, 2]}, trainer=trainer
        )
    calls, reads = np.subtract(counts[2], counts[1])
    assert calls < 300 and reads == 1


@pytest.mark.parametrize("name", ["adaptive 1D", "lm"])
@pytest.mark.pictures
def test_a_run_is_reported_saved_and_resumed(name, tmp_path):
    solver, problem = CASES[name][0], CASES[name][1] | {"exact": "0"}
    run = {"problem": lsnn.Problem(**problem), "solver": solver, "out": tmp_path}
    with StandInDevice():
        with pytest.raises(lsnn.RunStoppedError):
            lsnn.solve(**run, trainer=stand_in.trainer_options() | {"max_steps": 3 if name == "lm" else 0})
        solution = lsnn.solve(**run, resume=True, trainer=stand_in.trainer_options())
    assert "could not" not in (tmp_path / "report.json").read_text()
    assert torch.equal(values(lsnn.load(tmp_path)), values(solution))


@pytest.mark.parametrize(
    "slip",
    [
        lambda x: x + torch.ones(3),
        lambda x: torch.cat([x[1:] * 2, torch.from_numpy(np.ones(3))]),
        lambda x: torch.ones(3)[x.long()],
        lambda x: x.index_add(0, torch.arange(3), x),
        lambda x: torch.zeros(()).add_(x.sum()),
        lambda x: x.new_zeros(2).numpy(),
        lambda x: np.asarray(torch.zeros(2).to(x)),
        lambda x: torch.nn.Linear(3, 1)(x),
        lambda x: torch.nn.Linear(3, 1).to(DEVICE)(x.cpu()),
    ],
)
def test_the_stand_in_forbids_what_a_gpu_does(slip):
    with StandInDevice():
        x = torch.ones(3, device=DEVICE)
        assert (x[torch.arange(2)] * torch.tensor(2.0)).numpy(force=True).tolist() == [2, 2]
        with pytest.raises((RuntimeError, TypeError), match="privateuseone"):
            slip(x)


@pytest.mark.filterwarnings("ignore:.*LeafSpec", "ignore::UserWarning:lightning")
def test_a_stock_trainer_validates_tests_and_predicts():
    def results(**options):
        plan = PaperPlan(
            lsnn.Problem(**SHOCK).law(scaled=False), PaperSettings(h=0.2, steps=2, optimizer="lm")
        )
        module = lsnn.BlockModule(attempt := plan.propose([]))
        data = lsnn.BlockDataModule(attempt.grids, lambda x, t: x.numpy() < t.numpy() / 2)
        trainer = Trainer(logger=False, enable_checkpointing=False, max_epochs=1, **options)
        trainer.fit(module, data)
        figures = trainer.validate(module, data)[0] | trainer.test(module, data)[0]
        return [*figures.values(), *trainer.predict(module, data)[0].tolist()]

    with StandInDevice():
        found = results(**stand_in.trainer_options())
    assert found == pytest.approx(results(accelerator="cpu"))
