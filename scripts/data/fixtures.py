"""Save the runs with which tests/test_formats.py checks that a release opens what earlier ones wrote.

    python -m scripts.data.fixtures

It adds those fixtures of the present format that are missing. One that is released never changes.
"""

import json
import os
import shutil
import tempfile
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
from lightning.pytorch import Callback, LightningModule, Trainer

import lsnn_lightning as lsnn
from lsnn_lightning.io.storage import FORMAT
from lsnn_lightning.solvers.knots.binding import Kernel
from lsnn_lightning.solvers.mesh import constants as mesh
from lsnn_lightning.solvers.trained_knots import constants as trained_knots
from lsnn_lightning.training.record import AttemptInfo

FIXTURES = Path(__file__).parents[2] / "tests" / "fixtures" / f"format-{FORMAT}"
PROBLEM = {
    "flux": "u**2 / 2",
    "domain": {"x": [-1, 1]},
    "t_end": 1,
    "initial": "where(x < 0, 1, 0.25)",
    "boundary": {"x": ["1 + t/2", "outflow"]},
}
# A shock that speeds up as the source and the given side raise the state behind it.
PLANE = {
    "flux": ["u**2 / 2", "u**2 / 2"],
    "domain": {"x": [0, 1], "y": [0, 1]},
    "t_end": 0.3,
    "initial": "where(x < 0.4, 1, 0)",
    "boundary": {"x": ["exp(t)", "outflow"]},
    "source": "u",
}
DAM = {
    "fields": ["h", "q"],
    "flux": {"h": "q", "q": "q**2/h + h**2/2"},
    "domain": {"x": [-1, 1]},
    "t_end": 0.2,
    "initial": {"h": "where(x < 0, 1, 0.5)", "q": 0},
    "boundary": "wall",
}
SAMPLED = {"method": "sampled", "widths": [3, 3], "cells": 100, "blocks": 2, "steps": 20, "tolerance": None}
RUNS = {
    "paper": (
        PROBLEM,
        {"method": "paper", "widths": [6, 6], "blocks": 2, "h": 0.05, "steps": 50, "tolerance": None},
    ),
    "sampled": (PROBLEM, SAMPLED | {"optimizer": ["lm", "adam"], "steps": [20, 4], "activation": "relu"}),
    "varied": (
        PROBLEM | {"flux": "k * u**2 / 2", "parameters": {"k": 1}},
        SAMPLED | {"vary": {"k": [0.5, 2]}},
    ),
    "default": (PROBLEM, {"tolerance": 1e-3}),
    "system": (DAM, {"method": "mesh", "tolerance": 0.2}),
    "trained_knots": (DAM, {"tolerance": 0.01}),
    "plane": (PLANE, {"tolerance": 0.03}),
}


class StopInSecondBlock(Callback):
    """Or, where blocks take no optimiser steps, just before it."""

    second = False

    def on_block_start(self, trainer: Trainer, info: AttemptInfo) -> None:
        self.budget = info.budget

    def on_block_end(self, trainer: Trainer, *_: Any) -> None:
        self.second = True
        trainer.should_stop |= not self.budget

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        trainer.should_stop |= self.second and pl_module.outcome is None and pl_module.steps > 10


def march_half_way(
    kernel: Kernel,
    knots: np.ndarray,
    start: float,
    end: float,
    *rest: Any,
    march: Any = Kernel.march,
    **more: Any,
) -> Any:
    """So small a run of the moving knots would otherwise be one block."""
    return march(kernel, knots, start, min(end, start + kernel.law.t_end / 2), *rest, **more)


def save(folder: Path, problem: lsnn.Problem, solver: dict[str, Any]) -> None:
    """A stopped run, the solution that it resumes to, and values of that solution."""
    quiet = {"enable_progress_bar": False}
    with tempfile.TemporaryDirectory() as scratch:
        run = Path(scratch)
        try:
            lsnn.solve(problem, solver=solver, out=run, trainer=quiet | {"callbacks": [StopInSecondBlock()]})
        except lsnn.RunStoppedError:
            shutil.copytree(
                run / "checkpoints", folder / "stopped" / "checkpoints", ignore=shutil.ignore_patterns(".*")
            )
            shutil.copy(run / "config.yaml", folder / "stopped")
        else:
            raise SystemExit(f"{folder.name}: the run ended before it could be stopped inside a second block")
        solution = lsnn.solve(problem, solver=solver, out=run, resume=True, trainer=quiet)
    solution.save(folder / "solution.pt")
    places = dict(zip("xy", np.linspace(solution.lower, solution.upper, 21).T, strict=False))  # a diagonal
    t = np.linspace(0, solution.t_end, 6)
    u = solution(*places.values(), t[:, None]).round(9)
    values = {name: array.tolist() for name, array in {**places, "t": t, "u": u}.items()}
    if len(solution.fields) == 1 and np.isfinite(bounds := solution.bound(t)).all():
        values["bound"] = bounds.tolist()
    (folder / "values.json").write_text(json.dumps(values) + "\n")


if __name__ == "__main__":
    for name, (problem, solver) in RUNS.items():
        if (FIXTURES / name).exists():
            continue
        with (
            patch.object(Kernel, "march", march_half_way),
            patch.object(mesh, "BLOCK_BYTES", 3e4),
            patch.object(trained_knots, "BLOCK_BYTES", 1e4),
        ):
            save(FIXTURES / name, lsnn.Problem(**problem), solver)
    size = sum(map(os.path.getsize, FIXTURES.rglob("*.*")))
    print(f"Saved {size / 1000:.0f} kB in {FIXTURES}")
