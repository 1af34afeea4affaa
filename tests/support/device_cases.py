"""Small runs for other devices: `CASES` for the stand-in and a GPU, and `SHARED` for several processes."""

from functools import cache

import children
import own_networks
import torch
from lightning.pytorch import Callback
from samples import INFLOW, OPTIMIZERS, PAPER, RUNS, SAMPLED, SHOCK
from trained_laws import WATER

from lsnn_lightning.training.methods import METHODS


def shock(dim):
    box = {axis: [0, 1] for axis in "xyz"[:dim]}
    return {"flux": ["u**2 / 2"] * dim, "domain": box, "t_end": 0.1, "initial": "where(x + y/4 < 0.5, 1, 0)"}


PROBLEMS = {1: INFLOW | {"source": "-u/4"}, 2: shock(2), 3: shock(3)}
SMALL = {
    "adaptive": {"tolerance": 0.05},
    "paper": {"h": 0.2, "tau": 0.025, "blocks": 2, "steps": 2, "tolerance": None},
    "sampled": SAMPLED | {"steps": 2},
}
TANH = torch.nn.Sequential(torch.nn.Linear(2, 3), torch.nn.Tanh(), torch.nn.Linear(3, 1))
CASES = {
    **{
        f"{name} {dim}D": ({"method": name, **SMALL.get(name, {})}, PROBLEMS[dim])
        for name in METHODS
        for dim in PROBLEMS
        if name not in ("knots", "trained_knots", "level_sets", "mesh")  # which `adaptive` chooses
    },
    **{name: (PAPER | {"optimizer": name, "steps": 2, "shape": "nested"}, SHOCK) for name in OPTIMIZERS},
    "godunov": (PAPER | {"residual": "godunov", "steps": 2}, SHOCK | {"boundary": {"x": "periodic"}}),
    "faces": (
        PAPER | {"residual": "faces", "start": "characteristics", "optimizer": "lm", "steps": 2},
        SHOCK,
    ),
    "own network": (
        {"method": "paper", "h": 0.2, "optimizer": "lm", "steps": 2, "network": TANH, "tolerance": None},
        SHOCK,
    ),
    "sampled, with all it takes": (
        SAMPLED
        | {
            "steps": 2,
            "activation": "relu",
            "optimizer": ["adam", "lm"],
            "vary": {"k": [1, 2]},
            "penalties": [own_networks.Gentle()],
        },
        SHOCK
        | {
            "flux": "where(x < 0.3, k, 1) * u * (1 - u)",
            "parameters": {"k": 1},
            "boundary": {"x": [1, "wall"]},
        },
    ),
    "sampled, a system": (
        SMALL["sampled"] | {"activation": "relu"},
        WATER
        | {
            "diffusion": {"q": "where(x < 0.3, 0.1, 0.01)"},
            "storage": {"h": "h + sqrt(h)"},
            "boundary": {"x": ["outflow", "wall"]},
        },
    ),
    "sampled, a queue": (
        SMALL["sampled"],
        SHOCK | {"flux": "u * (1 - u)", "boundary": {"x": [{"flow": 0.1}, "outflow"]}},
    ),
    "wall": (PAPER | {"steps": 2}, SHOCK | {"flux": "(2 + x) * u * (1 - u)", "boundary": {"x": [1, "wall"]}}),
}

PLANE = SHOCK | {"flux": ["u**2 / 2", "u"], "domain": {"x": [-1, 1], "y": [0, 1]}, "exact": None}
SHARED = {
    **{name: RUNS[name] for name in OPTIMIZERS},
    "sampled": (SAMPLED | {"steps": 4}, SHOCK | {"boundary": "periodic"}),
    "system": (SAMPLED | {"steps": 2}, WATER | {"boundary": {"x": ["outflow", "wall"]}}),
    "faces": (PAPER | {"residual": "faces", "optimizer": "lm", "h": 1, "tau": 1, "steps": 2}, SHOCK),
    "penalty": (
        PAPER | {"penalties": [own_networks.Gentle()], "optimizer": ["adam", "lm"], "steps": 2},
        SHOCK,
    ),
    "2D": (PAPER | {"optimizer": "lm", "h": 2 / 7, "residual": "eno", "blocks": 2, "steps": 2}, PLANE),
    "fewer cells than processes": (PAPER | {"optimizer": "lm", "h": 2, "tau": 1, "steps": 2}, SHOCK),
}


class Where(Callback):
    def __init__(self):
        self.devices = set()

    def on_train_batch_end(self, trainer, pl_module, outputs, batch, batch_idx):
        trained = (*pl_module.network.parameters(), batch.centroids()) if pl_module.attempt else [pl_module]
        self.devices |= {each.device for each in trained}


@cache
def alone(name):
    return children.probed(*(RUNS | SHARED)[name])


def assert_close(got, expected, roundings):
    limit = roundings * torch.finfo(expected.dtype).eps * float(expected.abs().max())
    torch.testing.assert_close(got, expected, rtol=0, atol=limit)


def derivatives(seen):
    return [key for key in ("loss", "gradient", "JᵀJ", "Jᵀr") if key in seen]
