"""Two one-thread processes against one, and a step's time and memory against the number of cells.

    python scripts/benchmark_devices.py [--config FILE] [--steps N] [--repeats N] [--only processes|cells]

Both use a dense network on a fine 2D mesh. Run it on an idle machine with at least two cores. On a busy one
only the CPU seconds mean anything: they are those of the busiest process, without its waits for the other.
"""

import argparse
import json
import multiprocessing
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

from lightning.pytorch import Callback

from lsnn_lightning import Problem
from lsnn_lightning.io.config_text import read_config
from lsnn_lightning.mesh.cells import Cells
from lsnn_lightning.processes import ProcessGroup
from lsnn_lightning.training.descent import Descent
from lsnn_lightning.training.methods import Solver

HERE = Path(__file__).resolve()
CONFIG = HERE.parents[1] / "configs/dense_2d.yaml"
COARSER = (5, 2.5, 1)  # times the config's own sides of a cell
TIMED_STEPS = 5
TIMES = {"solver": "solver, s", "whole": "whole command, s", "cpu": "training, CPU s"}


class Gauge(Callback):
    """Saves this process's CPU seconds of training, and the loss at the first step."""

    def __init__(self, folder: str) -> None:
        self.folder, self.first_loss, self.cpu = Path(folder), None, 0.0

    def on_train_epoch_start(self, trainer, pl_module) -> None:
        self.mark = time.thread_time()  # Gloo's own threads may spin while they wait

    def on_train_batch_end(self, trainer, pl_module, *_) -> None:
        self.first_loss = self.first_loss or pl_module.descent.loss
        before, self.mark = self.mark, time.thread_time()
        self.cpu += self.mark - before

    def on_train_end(self, trainer, pl_module) -> None:
        (self.folder / f"{trainer.global_rank}.json").write_text(json.dumps([self.cpu, self.first_loss]))


def fit(options: argparse.Namespace, processes: int) -> dict[str, float]:
    """One `lsnn fit`. The report's seconds leave out imports, error measures and pictures."""
    with tempfile.TemporaryDirectory() as folder:
        out, gauge = (
            Path(folder, "run"),
            {"class_path": f"{HERE.stem}.Gauge", "init_args": {"folder": folder}},
        )
        command = [sys.executable, "-m", "lsnn_lightning", "fit", "--config", options.config, "--out", out]
        command += [f"--trainer.devices={processes}", f"--trainer.callbacks={[gauge]}"]
        command += [f"--allow_import={HERE.stem}", *[f"--solver.steps={options.steps}"] * bool(options.steps)]
        started = time.perf_counter()
        done = subprocess.run(command, capture_output=True, text=True, cwd=HERE.parent)
        whole = time.perf_counter() - started
        if done.returncode not in (0, 3):
            raise SystemExit(done.stderr)
        report = json.loads((out / "report.json").read_text())
        cpu, losses = zip(
            *(json.loads(path.read_text()) for path in Path(folder).glob("*.json")), strict=True
        )
    l1 = report["errors"]["l1"]
    return {"loss": losses[0], "l1": l1, "solver": report["seconds"], "whole": whole, "cpu": max(cpu)}


def compare_processes(options: argparse.Namespace) -> None:
    # In turn, so that a slow spell of the machine falls on both.
    pairs = [[fit(options, processes) for processes in (1, 2)] for _ in range(options.repeats)]
    one, two = (
        {key: median(run[key] for run in runs) for key in runs[0]} for runs in zip(*pairs, strict=True)
    )
    print(
        "| processes | first loss | L1 error |" + "".join(f" {name} | speed-up |" for name in TIMES.values())
    )
    print("| --- " * (3 + 2 * len(TIMES)) + "|")
    for processes, run in enumerate((one, two), 1):
        times = " | ".join(f"{run[key]:.1f} | {one[key] / run[key]:.2f}" for key in TIMES)
        print(f"| {processes} | {run['loss']:.7g} | {run['l1']:.1e} | {times} |", flush=True)


def time_steps(config: Path, coarser: float) -> tuple[int, int, float, float]:
    """Cells, weights, seconds and peak megabytes of a step of the first block, on a coarser mesh."""
    sections, alone = read_config(config), ProcessGroup()
    sides = {key: coarser * side for key, side in sections["solver"].items() if key in ("h", "tau")}
    solver = Solver.from_dict(sections["solver"] | sides)
    law = Problem.from_dict(sections["problem"]).law(solver.method.scaled)
    attempt = solver.method.plan(law, solver.settings, 0, alone).propose([])
    network, cells = attempt.network, Cells(attempt.grids)
    descent = Descent(network, attempt.functional(cells), attempt.optimizer(network), attempt.stopping, alone)
    seconds = []
    for _ in range(TIMED_STEPS):
        started = time.process_time()
        descent.step()
        seconds.append(time.process_time() - started)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    return cells.count, sum(parameter.numel() for parameter in network.parameters()), median(seconds), peak


def compare_cells(options: argparse.Namespace) -> None:
    print("| cells | weights | step, CPU ms | per cell, ns | peak memory, MB |")
    print("| --- " * 5 + "|")
    for coarser in COARSER:
        with multiprocessing.get_context("spawn").Pool(1) as pool:  # a new process has its own peak
            cells, weights, seconds, peak = pool.apply(time_steps, (options.config, coarser))
        row = f"{cells:,} | {weights:,} | {1e3 * seconds:.1f} | {1e9 * seconds / cells:.0f} | {peak:.0f}"
        print(f"| {row} |", flush=True)


def main() -> None:
    parts = {"processes": compare_processes, "cells": compare_cells}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--config", type=lambda name: Path(name).resolve(), default=CONFIG, metavar="FILE")
    parser.add_argument("--steps", type=int, metavar="N", help="for each block, in place of the config's")
    parser.add_argument("--repeats", type=int, default=1, metavar="N")
    parser.add_argument("--only", choices=parts)
    options = parser.parse_args()
    os.environ["OMP_NUM_THREADS"] = "1"
    print(f"{options.config.name}, medians of {options.repeats}, on {os.cpu_count()} cores")
    for name in [options.only] if options.only else parts:
        print()
        parts[name](options)


if __name__ == "__main__":
    main()
