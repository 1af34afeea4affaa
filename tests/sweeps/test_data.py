"""`SweepDataModule`, on files in the layouts of a sweep and of PDEBench."""

import pickle
from pathlib import Path

import children
import h5py
import numpy as np
import pytest
import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.cli import LightningCLI

import lsnn_lightning as lsnn
from lsnn_lightning import examples
from scripts.examples import neural_operator

VALUES = np.random.default_rng(0).random((20, 3, 8), np.float32)
X, T = (np.arange(8) + 0.5) / 8, np.arange(4) / 4


def public(path, **sets):
    with h5py.File(path, "w") as file:
        file.update(sets | {"x-coordinate": X, "t-coordinate": T})
    return path


def served(data):
    loaders = data.train_dataloader(), data.val_dataloader(), data.test_dataloader()
    batches = [batch for loader in loaders for batch in loader]
    assert all(torch.equal(initial, values[:, 0]) for initial, values in batches)
    return torch.cat([values for _, values in batches]).numpy()


@pytest.mark.parametrize("workers", [0, 1])
def test_each_sample_is_served_once_and_only_training_is_shuffled(tmp_path, workers):
    data = lsnn.SweepDataModule(public(tmp_path / "a.hdf5", tensor=VALUES), batch_size=3, num_workers=workers)
    values = served(pickle.loads(pickle.dumps(data)))
    assert (values[16:] == VALUES[16:]).all() and (values[:16] != VALUES[:16]).any()
    assert (np.sort(values[:16], 0) == np.sort(VALUES[:16], 0)).all()
    assert data.coordinates["t"].tolist() == [0, 0.25, 0.5] and data.fields == ("u",)


def test_fields_lie_along_a_last_axis(tmp_path):
    path = public(tmp_path / "gas.hdf5", density=VALUES, pressure=2 * VALUES.astype(float))
    data = lsnn.SweepDataModule(path, split=(0, 0, 1))
    assert data.fields == ("density", "pressure") and (served(data) == VALUES[..., None] * [1, 2]).all()


def test_a_file_with_a_group_for_each_sample(tmp_path):
    with h5py.File(tmp_path / "sorption.h5", "w") as file:
        for index, values in enumerate(VALUES):
            file.update(
                {f"{index:04}/data": values[..., None], f"{index:04}/grid/x": X, f"{index:04}/grid/t": T[:3]}
            )
    assert (served(lsnn.SweepDataModule(tmp_path / "sorption.h5", split=(0, 1, 0))) == VALUES).all()


class Linear(LightningModule):
    def __init__(self):
        super().__init__()
        self.layer = torch.nn.Linear(8, 8)

    def training_step(self, batch):
        return (self.layer(batch[0]) - batch[1][:, -1]).square().mean()

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.1)


@pytest.mark.filterwarnings("ignore")
def test_a_stock_command_of_lightnings_takes_it(tmp_path):
    data = {"path": str(public(tmp_path / "a.hdf5", tensor=VALUES)), "batch_size": 5, "split": [0.5, 0.5, 0]}
    options = {"data": data, "trainer": {"accelerator": "cpu", "max_epochs": 1, "barebones": True}}
    command = LightningCLI(
        Linear, lsnn.SweepDataModule, None, seed_everything_default=False, args={"fit": options}
    )
    assert command.trainer.global_step == 2


def test_what_is_no_data_set_is_refused(tmp_path):
    (tmp_path / "notes.txt").write_text("hello")
    public(tmp_path / "empty.hdf5")
    for name, message in [("", "no such file"), ("notes.txt", "not an HDF5"), ("empty.hdf5", "is neither")]:
        with pytest.raises(lsnn.InputError, match=message):
            lsnn.SweepDataModule(tmp_path / name)
    with h5py.File(tmp_path / "darcy.hdf5", "w") as file:
        file["tensor"] = VALUES
    with pytest.raises(lsnn.InputError, match="is neither"):
        lsnn.SweepDataModule(tmp_path / "darcy.hdf5")
    with pytest.raises(lsnn.InputError, match="split: expected three shares"):
        lsnn.SweepDataModule(tmp_path, split=(80, 10, 10))


@pytest.mark.slow
def test_two_processes_train_on_half_of_the_samples_each(tmp_path, spawn):
    result = spawn(children.samples_seen, public(tmp_path / "a.hdf5", tensor=VALUES), world=2)
    assert result.statuses == [0, 0], result.log
    seen = [torch.load(tmp_path / f"seen-{rank}.pt") for rank in (0, 1)]
    assert len(seen[0]) == 8 and sorted(seen[0] + seen[1]) == sorted(VALUES[:16, 0, 0].tolist())


@pytest.mark.slow
def test_the_example_operator_learns_the_waves(cli):
    Path("waves.yaml").write_text(examples.texts()["sweep_waves"], "utf-8")
    assert cli("sweep", "--config", "waves.yaml", "--out", "waves").status == 0
    assert np.mean(neural_operator.main(["waves"])) < 0.05
