"""Small runs that several test files share."""

import json
import sys
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import torch

import lsnn_lightning as lsnn

SHOCK = {
    "flux": "u**2 / 2",
    "domain": {"x": [-1, 1]},
    "t_end": 0.6,
    "initial": "where(x <= 0, 1, 0)",
    "boundary": {"x": [1, "outflow"]},
    "exact": "where(x <= t/2, 1, 0)",
}
UNGRADED = {"tolerance": None}
# Three blocks of 23 × 5 cells, which neither two nor three processes share evenly, and of 8 steps each.
PAPER = {
    "method": "paper",
    "widths": [6, 6],
    "blocks": 3,
    "h": 2 / 23,
    "tau": 0.04,
    "steps": 8,
    "scaled": False,
} | UNGRADED
SAMPLED = {"method": "sampled", "widths": [5, 5], "cells": 100, "blocks": 2, "steps": 12} | UNGRADED
# A shock, and behind it an inflow that grows. The fixtures hold runs of it.
INFLOW = {
    "flux": "u**2 / 2",
    "domain": {"x": [-1, 1]},
    "t_end": 1,
    "initial": "where(x < 0, 1, 0.25)",
    "boundary": {"x": ["1 + t/2", "outflow"]},
}
# A shock that speeds up, for which the level-set solver needs a few blocks.
GROWING = {
    "flux": ["u**2 / 2"] * 2,
    "domain": {"x": [0, 1], "y": [0, 1]},
    "t_end": 0.3,
    "initial": "where(x < 0.4, 1, 0)",
    "boundary": {"x": ["exp(t)", "outflow"]},
    "source": "u",
}
OPTIMIZERS = ("adam", "lbfgs", "lm")
RUNS = {
    **{optimizer: (PAPER | {"optimizer": optimizer}, SHOCK) for optimizer in OPTIMIZERS},
    "sampled": (SAMPLED, SHOCK),
    "knots": ({}, INFLOW),
    "level_sets": ({"tolerance": 0.05}, GROWING),
}
FIXTURES = Path(__file__).parents[1] / "fixtures"
QUIET = {"enable_progress_bar": False}

LSNN, TORCHRUN = (Path(sys.executable).with_name(name) for name in ("lsnn", "torchrun"))
COMMANDS = {
    "alone": [LSNN, "fit"],
    "ddp": [LSNN, "fit", "--trainer.devices=2", "--trainer.strategy=ddp"],
    "torchrun": [
        TORCHRUN,
        "--standalone",
        "--local-addr=127.0.0.1",
        "--nproc-per-node=2",
        "-m",
        "lsnn_lightning",
        "fit",
    ],
}


def cases(names, slow):
    """The names as a test's parameters, of which some are marked slow."""
    assert set(slow) <= set(names)
    return [pytest.param(name, marks=[pytest.mark.slow] * (name in slow)) for name in names]


def solved(name):
    solver, problem = RUNS[name]
    return lsnn.solve(lsnn.Problem(**problem), solver=solver, trainer=QUIET)


@cache
def unbroken(name):
    return weights(solved(name))


def inflow(x, t):
    """The solution of `INFLOW`: what entered at the time s has the value 1 + s/2, and that speed."""
    half = (1 + t / 2) / 2
    entered = half + np.sqrt(np.maximum(half**2 - (x + 1) / 2, 0))
    return np.where(x + 1 < t, entered, np.where(x < 0.625 * t, 1, 0.25))


def growing(x, t):
    """The solution of `GROWING`, at any y."""
    return np.exp(t) * (x < 0.4 + np.expm1(t) / 2)


def l1_error(solution, exact, t):
    """∫ |v − u| dx at one time, in one dimension."""
    (lower,), (upper,) = solution.lower, solution.upper
    x = lower + (upper - lower) * (np.arange(50_000) + 0.5) / 50_000
    return np.abs(solution(x, t) - exact(x, t)).mean() * (upper - lower)


def write_config(path, solver=PAPER, problem=SHOCK, **sections):
    path.write_text(json.dumps({"problem": problem, "solver": solver, **sections}))
    return path


def weights(solution):
    return torch.cat([parameter.flatten().double() for parameter in solution.parameters()])


def values(solution):
    """On a lattice that no block's edge or shock follows."""
    spans = zip((*solution.lower, 0), (*solution.upper, solution.t_end), strict=True)
    axes = [a + (b - a) * (torch.arange(31).double() + 0.377) / 31 for a, b in spans]
    return solution(*torch.meshgrid(axes, indexing="ij"))


def contents(folder):
    """Every file below a folder, to show that none was touched."""
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}
