"""What the tests run in processes of their own, and the callbacks that they hand to `lsnn fit`."""

import json
import os
import resource
import signal
import sys
from contextlib import suppress
from pathlib import Path

import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import LambdaCallback
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.utilities import rank_zero_only
from samples import OPTIMIZERS, QUIET, SHOCK, values, weights

import lsnn_lightning as lsnn
from lsnn_lightning.cli import main
from lsnn_lightning.io.config_text import read_config
from lsnn_lightning.residuals.normal import Evaluation
from lsnn_lightning.runs import checkpoints
from lsnn_lightning.runs import wiring as run
from lsnn_lightning.training.adapter import SolverAdapter
from lsnn_lightning.training.launch import process_group
from lsnn_lightning.training.paper import PaperPlan
from lsnn_lightning.training.paper_settings import PaperSettings


def start(log, environment, function, *arguments):
    os.environ.update(environment)
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background jobs inherit none
    with open(log, "a") as file:
        os.dup2(file.fileno(), 1)
        os.dup2(file.fileno(), 2)
    sys.exit(function(*arguments))


def command(words, reports=False, largest_file=None):
    """`lsnn`, saving the open block after every step."""
    checkpoints.SAVE_SECONDS = 0
    if not reports:
        run.monitors = lambda *_, **__: []
    if largest_file:
        resource.setrlimit(resource.RLIMIT_FSIZE, (largest_file, largest_file))
    return main(list(map(str, words)))


def solve_with_probes(solvers, folder):
    """Save what this process saw of each solver's first attempt, and the weights that it ended with."""
    run.monitors = lambda *_, **__: []
    torch.save(
        {name: probed(*case) for name, case in solvers.items()}, folder / f"{torch.distributed.get_rank()}.pt"
    )


def own_problems(folder):
    """Save how input that depends on the rank is refused in one run, and its answer in a run of its own."""
    run.monitors = lambda *_, **__: []
    rank = rank_zero_only.rank = int(os.environ.get("RANK") or os.environ["SLURM_PROCID"])  # as on import

    def problem(level=1, t_end=1):
        return lsnn.Problem("u", {"x": [0, 1]}, t_end, "a", {"x": "periodic"}, parameters={"a": level})

    refusals, shared = [], {"out": folder / "shared", "trainer": QUIET}
    for call in (
        lambda: lsnn.solve(problem(rank + 1), **shared),
        lambda: lsnn.solve(problem(t_end=rank + 1), **shared),
        lambda: lsnn.solve(problem(), tolerance=0.01 / (rank + 1), **shared),
        lambda: lsnn.calibrate(problem(), {"a": [0, 2]}, {"rows": [[0.5, 0.5, rank]]}, **shared),
    ):
        try:
            call()
        except lsnn.InputError as error:
            refusals.append(str(error))
    trainer = QUIET | {"devices": 1, "logger": CSVLogger(folder / "csv", str(rank))}
    value = lsnn.solve(problem(rank + 1), out=folder / str(rank), trainer=trainer)(0.5, 0.5)
    (folder / f"{rank}.json").write_text(json.dumps({"refusals": refusals, "value": float(value)}))


def first_losses(folder):
    """Save this process's cells of the shipped dense 2D run, and the losses of its first steps."""
    config, seen = read_config(Path(__file__).parents[2] / "configs/dense_2d.yaml"), {"losses": []}

    def note(trainer, module, outputs, batch, index):
        seen.update(cells=batch.count, losses=[*seen["losses"], module.stepper.descent.loss])
        torch.save(seen, folder / f"{trainer.global_rank}.pt")

    trainer = {"callbacks": [LambdaCallback(on_train_batch_end=note)], "max_steps": 4}
    with suppress(lsnn.RunStoppedError):
        lsnn.solve(lsnn.Problem(**config["problem"]), solver=config["solver"], trainer=trainer | QUIET)


def subclass_runs(folder):
    """Save the weights that a stock Trainer gives a subclass, whose addition is a mean over its own cells."""

    class Flattened(lsnn.BlockModule):
        def training_step(self, batch, index):
            return super().training_step(batch, index) + self(batch.centroids()).square().mean()

    ends, world = [], int(os.environ.get("WORLD_SIZE", 1))
    for optimizer in OPTIMIZERS:
        settings = PaperSettings(h=0.1, steps=4, optimizer=optimizer)
        attempt = PaperPlan(lsnn.Problem(**SHOCK).law(scaled=False), settings).propose([])
        trainer = Trainer(
            accelerator="cpu", devices=world, max_epochs=1, logger=False, enable_checkpointing=False
        )
        trainer.fit(module := Flattened(attempt), lsnn.BlockDataModule(attempt.grids))
        ends.append(weights(module).detach())
    torch.save(ends, folder / f"{trainer.global_rank}.pt")


def samples_seen(path):
    """Save the first value of each sample of a data set that this process trains on in one epoch."""
    from scripts.examples.neural_operator import Operator

    seen, operator = [], Operator(3, width=2, modes=2, depth=1)
    operator.layers.register_forward_pre_hook(lambda _, given: seen.extend(given[0][:, 0, 0].tolist()))
    trainer = Trainer(accelerator="cpu", devices=2, max_epochs=1, limit_val_batches=0, barebones=True)
    trainer.fit(operator, lsnn.SweepDataModule(path, batch_size=4))
    torch.save(seen, path.with_name(f"seen-{trainer.global_rank}.pt"))


def probed(solver, problem, **trainer):
    probe = Probe()
    solution = lsnn.solve(lsnn.Problem(**problem), solver=solver, trainer=trainer | {"callbacks": [probe]})
    return probe.seen | {"weights": weights(solution), "values": values(solution)}


class Probe(Callback):
    def __init__(self):
        self.seen = {}

    def on_train_batch_start(self, trainer, pl_module, batch, batch_idx):
        if pl_module.attempt and not self.seen:
            processes, network, functional = (
                process_group(trainer),
                pl_module.network,
                pl_module.attempt.functional(batch),
            )
            evaluation = Evaluation(functional, network, processes.sum)
            gradient = processes.sum(functional.gradient(network)[1])
            self.seen = {
                "cells": batch.count,
                "rows": sum(len(rows.values) for rows in functional.rows(network)),
                "loss": torch.tensor(evaluation.loss, dtype=gradient.dtype),
                "gradient": gradient,
            }
            self.seen["JᵀJ"], self.seen["Jᵀr"] = evaluation.normal_equations()


class Signal(Callback):
    """Sends signals to one process after its `step`-th optimiser step of an attempt at the block `block`."""

    def __init__(self, numbers: list[int], block: int = 1, step: int = 3, rank: int = 0, attempt: int = 0):
        self.numbers, self.moment, self.place = numbers, (block, attempt, step, rank), (0, 0)

    def on_block_start(self, trainer, info):
        self.place = info.index, info.attempt

    def on_train_batch_end(self, trainer, pl_module, *_):
        if (*self.place, pl_module.steps, trainer.global_rank) == self.moment:
            for number in self.numbers:
                signal.raise_signal(number)


class SignalWhileSolving(Callback):
    """Sends signals to one process when a solver has told of its progress so many times.

    With `levels`, only the times count at which the level-set solver has so many refinement levels behind it.
    """

    def __init__(self, numbers: list[int], times: int, rank: int = 0, levels: int = 0):
        self.numbers, self.left, self.rank, self.levels = numbers, times, rank, levels

    def on_block_progress(self, trainer):
        (adapter,) = (each for each in trainer.callbacks if isinstance(each, SolverAdapter))
        if self.levels and len(adapter._state.get("climb", {}).get("rungs", [])) < self.levels:
            return
        self.left -= 1
        for number in self.numbers * (self.left == 0 and trainer.global_rank == self.rank):
            signal.raise_signal(number)


def signalling(*numbers, **moment):
    """The options that add one of those two."""
    name = "children.SignalWhileSolving" if "times" in moment else "children.Signal"
    callback = {"class_path": name, "init_args": {"numbers": list(map(int, numbers)), **moment}}
    return ["--allow_import=children", f"--trainer.callbacks={[callback]}"]
