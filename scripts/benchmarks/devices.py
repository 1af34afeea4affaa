"""Runs in 2D on one core, on several, and on a GPU; and a step's cost against the number of cells.

    python -m scripts.benchmarks.devices [processes] [cells] [gpu] [mesh] [OPTIONS]

A process has one thread unless its row says otherwise. Run it on an idle machine with at least two cores.
The parts `gpu` and `mesh` need a CUDA GPU.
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
from itertools import islice
from pathlib import Path
from statistics import median
from typing import NamedTuple
from unittest.mock import patch

import psutil
import torch

import lsnn_lightning as lsnn
from lsnn_lightning.io.config_text import read_config
from lsnn_lightning.mesh.cells import Cells
from lsnn_lightning.processes import ProcessGroup
from lsnn_lightning.solvers.features import LawFeatures
from lsnn_lightning.solvers.mesh import constants as mesh_constants
from lsnn_lightning.solvers.mesh.cells import MeshCells
from lsnn_lightning.solvers.mesh.march import MeshMarch
from lsnn_lightning.training.methods import Solver

ROOT = Path(__file__).resolve().parents[2]
EXAMPLES = ROOT / "lsnn_lightning/examples"
CONFIGS = {
    "paper": ROOT / "configs/dense_2d.yaml",
    "sampled": EXAMPLES / "trained_quadrants.yaml",
}
MESHES = {"four_quadrants": (60, 120, 250, 500), "plume": (80, 160, 320), "sod": (1000, 5000, 15_000)}
FINE_MESH = [f"--config={EXAMPLES}/four_quadrants.yaml", "--solver.method=mesh", "--solver.tolerance=0.005"]
COARSER = (5, 2.5, 1)  # times the config's own sides of a cell
TIMED_STEPS = 5
HEADER = "| method | on | L1 error | solve, s | speed-up | whole command, s | speed-up |\n| --- | --- |"
HEADER += " ---: |" * 5


class Place(NamedTuple):
    name: str
    option: str
    threads: int = 1


def processes(count: int) -> Place:
    return Place(f"{count} process{'es' * (count > 1)}", f"--trainer.devices={count}")


def threads(count: int) -> Place:
    return Place(f"{count} thread{'s' * (count > 1)}", "--trainer.devices=1", count)


GPU = Place("1 GPU", "--trainer.accelerator=cuda")


def fit(words: list[str], place: Place) -> dict[str, float]:
    """One `lsnn fit`. The report's seconds leave out imports, the grade and pictures."""
    with tempfile.TemporaryDirectory() as folder:
        out, started = Path(folder, "run"), time.perf_counter()
        command = [sys.executable, "-m", "lsnn_lightning", "fit", *words, place.option, "--out", out]
        environment = os.environ | {"OMP_NUM_THREADS": str(place.threads)}
        done = subprocess.run(command, capture_output=True, text=True, env=environment)
        whole = time.perf_counter() - started
        if done.returncode not in (0, 3):
            raise SystemExit(done.stderr)
        report = json.loads((out / "report.json").read_text())
    return {"l1": report["errors"]["l1"], "solve": report["seconds"], "whole": whole}


def compare(method: str, words: list[str], places: list[Place], repeats: int) -> None:
    # In turn, so that a slow spell of the machine falls on all.
    turns = [[fit(words, place) for place in places] for _ in range(repeats)]
    runs = [{key: median(run[key] for run in each) for key in each[0]} for each in zip(*turns, strict=True)]
    for place, run in zip(places, runs, strict=True):
        times = " | ".join(f"{run[key]:.1f} | {runs[0][key] / run[key]:.2f}" for key in ("solve", "whole"))
        print(f"| `{method}` | {place.name} | {run['l1']:.1e} | {times} |", flush=True)


def compare_recipes(places: list[Place], options: argparse.Namespace) -> None:
    print(HEADER)
    steps = [f"--solver.steps={options.steps}"] * bool(options.steps)
    for method, config in CONFIGS.items():
        compare(method, [f"--config={config}", *steps], places, options.repeats)


def compare_processes(options: argparse.Namespace) -> None:
    compare_recipes([processes(1), processes(2)], options)


def compare_gpu(options: argparse.Namespace) -> None:
    print(f"{torch.cuda.get_device_name()}, torch {torch.__version__}\n")
    compare_recipes([processes(options.cores), GPU], options)


@patch.object(mesh_constants, "DEVICE_VALUES", 0)
def time_mesh_step(features: LawFeatures, count: int, device: str) -> tuple[int, float]:
    """Values and seconds. The host reads each step's length, so it cannot run ahead of a GPU."""
    cells = MeshCells(features, count, torch.device(device))
    steps = MeshMarch(cells, None).run([cells.law.t_end])
    list(islice(steps, 4))
    started, taken = time.perf_counter(), len(list(islice(steps, 10)))
    return cells.volumes.numel() * len(cells.law.fields), (time.perf_counter() - started) / taken


def compare_mesh(options: argparse.Namespace) -> None:
    """A step beside one core, which shows from what size a GPU pays; and a whole run beside all cores."""
    torch.set_num_threads(1)
    print("| example | cells times fields | one core, ms | GPU, ms |\n| --- |" + " ---: |" * 3)
    for name, counts in MESHES.items():
        problem = lsnn.Problem.from_dict(read_config(EXAMPLES / f"{name}.yaml")["problem"])
        features = LawFeatures(problem.law(scaled=True))
        for count in counts:
            (values, cpu), (_, gpu) = (time_mesh_step(features, count, each) for each in ("cpu", "cuda"))
            print(f"| `{name}` | {values:,} | {1e3 * cpu:.3g} | {1e3 * gpu:.3g} |", flush=True)
    print(f"\n{HEADER}")
    compare("mesh", FINE_MESH, [threads(options.cores), GPU], options.repeats)


def time_gradients(coarser: float) -> tuple[int, float, float]:
    """Cells, seconds and peak megabytes of the first block's loss and gradient, on a coarser mesh."""
    sections = read_config(CONFIGS["paper"])
    solver = Solver.from_dict(sections["solver"] | {"h": coarser * sections["solver"]["h"]})
    law = solver.law(lsnn.Problem.from_dict(sections["problem"]))
    attempt = solver.method.plan(law, solver.settings, 0, ProcessGroup()).propose([])
    cells, seconds = Cells(attempt.grids), []
    functional = attempt.functional(cells)
    for _ in range(TIMED_STEPS):
        started = time.process_time()
        functional.gradient(attempt.network)
        seconds.append(time.process_time() - started)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    return cells.count, median(seconds), peak


def compare_cells(_: argparse.Namespace) -> None:
    print("| cells | loss and gradient, CPU ms | per cell, ns | peak memory, MB |\n" + "| ---: " * 4 + "|")
    for coarser in COARSER:
        with multiprocessing.get_context("spawn").Pool(1) as pool:  # a new process has its own peak
            cells, seconds, peak = pool.apply(time_gradients, (coarser,))
        print(f"| {cells:,} | {1e3 * seconds:.1f} | {1e9 * seconds / cells:.0f} | {peak:.0f} |", flush=True)


PARTS = {"processes": compare_processes, "cells": compare_cells, "gpu": compare_gpu, "mesh": compare_mesh}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument(
        "parts", nargs="*", metavar="PART", help="processes, cells, gpu or mesh (default: the first two)"
    )
    parser.add_argument("--steps", type=int, metavar="N", help="for each block, in place of the configs'")
    parser.add_argument("--repeats", type=int, default=1, metavar="N")
    cores = psutil.cpu_count(logical=False)
    parser.add_argument("--cores", type=int, default=cores, metavar="N", help="to set beside the GPU")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"no part is called {min(unknown)}")
    os.environ["OMP_NUM_THREADS"] = "1"
    print(f"Medians of {options.repeats}, on {os.cpu_count()} cores")
    for part in options.parts or ["processes", "cells"]:
        print()
        PARTS[part](options)


if __name__ == "__main__":
    main()
