"""Train a small Fourier neural operator on a sweep with a stock Trainer, and grade it. See docs/sweeps.md.

lsnn examples sweep_waves > waves.yaml
lsnn sweep --config waves.yaml --out waves
python -m scripts.examples.neural_operator waves
"""

import argparse
from pathlib import Path

import lightning
import numpy as np
import torch
import yaml
from scipy.interpolate import RegularGridInterpolator
from torch import nn

import lsnn_lightning as lsnn

GRADED = 5  # test samples


class FourierLayer(nn.Module):
    """Mixes the channels at each point, and in each of the longest waves."""

    def __init__(self, width, modes):
        super().__init__()
        self.local = nn.Linear(width, width)
        self.spectral = nn.Parameter(torch.randn(modes, width, width, 2) / (2 * width))

    def forward(self, v):
        """`v` is (batch, cells, width)."""
        waves = torch.fft.rfft(v, dim=1)[:, : len(self.spectral)]
        mixed = torch.einsum("bmi,mio->bmo", waves, torch.view_as_complex(self.spectral))
        return nn.functional.gelu(self.local(v) + torch.fft.irfft(mixed, v.shape[1], dim=1))


class Operator(lightning.LightningModule):
    """From initial values (batch, cells) on a ring to those at all times (batch, times, cells)."""

    def __init__(self, times, width=32, modes=16, depth=4):
        super().__init__()
        layers = [FourierLayer(width, modes) for _ in range(depth)]
        self.layers = nn.Sequential(
            nn.Linear(1, width), *layers, nn.Linear(width, 2 * width), nn.GELU(), nn.Linear(2 * width, times)
        )

    def forward(self, initial):
        return self.layers(initial[..., None]).transpose(1, 2)

    def error(self, batch):
        initial, values = batch
        return (self(initial) - values).abs().mean() / values.abs().mean()

    def training_step(self, batch):
        return self.error(batch)

    def validation_step(self, batch):
        self.log("val_l1", self.error(batch), prog_bar=True, sync_dist=True)

    def test_step(self, batch):
        self.log("test_l1", self.error(batch), sync_dist=True)

    def configure_optimizers(self):
        optimizer, steps = torch.optim.Adam(self.parameters()), self.trainer.estimated_stepping_batches
        schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 1e-2, total_steps=steps)
        return [optimizer], [{"scheduler": schedule, "interval": "step"}]


def as_model(values, data):
    """Values on the data's grid as a function of points (x, t), which is what `lsnn.grade` takes."""
    grid = [data.coordinates[axis].numpy() for axis in "xt"]
    between = RegularGridInterpolator(grid, values.T.numpy(force=True), bounds_error=False, fill_value=None)
    return lambda points: between(points.numpy())


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path, help="of a sweep of one field on a ring")
    parser.add_argument("--epochs", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args(arguments)
    lightning.seed_everything(options.seed)

    data = lsnn.SweepDataModule(options.folder, batch_size=16)
    operator = Operator(len(data.coordinates["t"]))
    trainer = lightning.Trainer(max_epochs=options.epochs, logger=False, enable_checkpointing=False)
    trainer.fit(operator, data)
    trainer.test(operator, data)

    config = yaml.safe_load((options.folder / "config.yaml").read_text("utf-8"))
    problem, errors = lsnn.Problem.from_dict(config["problem"]), []
    for index, (initial, values) in zip(data.indices["test"][:GRADED], data.dataset("test"), strict=False):
        own = problem.with_parameters({name: drawn[index] for name, drawn in data.parameters.items()})
        learnt, grid = (lsnn.grade(as_model(v, data), own) for v in (operator(initial[None])[0], values))
        print(f"sample {index}: L1 {learnt.l1:.1%}; the true cell means have {grid.l1:.1%}")
        errors.append(learnt.l1)
    print(f"Mean relative L1 error over space and time: {np.mean(errors):.1%}")
    return errors


if __name__ == "__main__":
    main()
