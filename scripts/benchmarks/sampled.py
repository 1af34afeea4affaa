"""The errors of `method: sampled` with default settings, as the rows of a table in Markdown.

    .venv/bin/python -m scripts.benchmarks.sampled                     # the first table of docs/training.md
    .venv/bin/python -m scripts.benchmarks.sampled sine --seeds 0 --longer 4
    .venv/bin/python -m scripts.benchmarks.sampled lane_drop           # any example will do

Errors are `lsnn.grade`'s relative L1. Each run has one thread.
"""

import argparse
import resource
import sys
import time
from pathlib import Path
from statistics import median

import torch

import lsnn_lightning as lsnn
from lsnn_lightning import examples
from lsnn_lightning.io.config_text import read_config
from lsnn_lightning.processes import ProcessGroup
from lsnn_lightning.training.methods import Solver

COREY = "u**2 / (u**2 + 0.5*(1 - u)**2)"
# An example, with the keys of the problem and of the solver that differ.
CASES = {
    "shock": ("burgers_shock", {}, {}),
    "shock_relu": ("burgers_shock", {}, {"activation": "relu"}),
    "shock_relu_in_five": ("relu_shock", {}, {}),
    "fan": (
        "burgers_shock",
        {
            "domain": {"x": [-1, 1]},
            "t_end": 0.5,
            "initial": "sign(x)",
            "boundary": {"x": [-1, 1]},
            "exact": None,
        },
        {},
    ),
    "sine": ("breaking_sine", {}, {}),
    "sine_relu": ("breaking_sine", {}, {"activation": "relu"}),
    "sine_until_6": ("breaking_sine", {"t_end": 6}, {}),
    "buckley_leverett": (
        "burgers_shock",
        {"flux": COREY, "domain": {"x": [-0.2, 1]}, "t_end": 0.5, "exact": None},
        {},
    ),
    "quadrants": ("trained_quadrants", {}, {}),
    "all_states": ("all_states", {}, {}),
}


def row(name: str, seeds: list[int], longer: int) -> str:
    example, changed, keys = CASES.get(name, (name, {}, {}))
    config = read_config(Path(examples.__file__).with_name(f"{example}.yaml"))
    problem = lsnn.Problem(**config["problem"] | changed)
    keys = config.get("solver", {}) | keys | {"method": "sampled", "tolerance": None}
    solver = Solver.from_dict(keys)
    steps = longer * solver.method.plan(solver.law(problem), solver.settings, 0, ProcessGroup()).budget
    errors, seconds = [], []
    for seed in seeds:
        started = time.process_time()
        solution = lsnn.solve(
            problem, solver=keys | {"steps": steps}, seed=seed, trainer={"enable_progress_bar": False}
        )
        seconds.append(time.process_time() - started)
        errors.append(lsnn.grade(solution, problem).l1)
    by_seed = ", ".join(f"{error:.1e}" for error in errors)
    work = f"{len(solution.blocks)} × {steps}"
    return f"| `{name}` | {work} | {median(errors):.1e} | {by_seed} | {median(seconds):.0f} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument(
        "names", nargs="*", metavar="PROBLEM", help=f"an example, or any of: {' '.join(CASES)}"
    )
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--longer", type=int, default=1, metavar="N", help="N times the default steps")
    options = parser.parse_args()
    if unknown := set(options.names) - {*CASES, *examples.NAMES}:
        parser.error(f"no problem is called {min(unknown)}")
    torch.set_num_threads(1)
    print("| problem | blocks × steps | median L1 | by seed | CPU s |\n| --- | ---: | ---: | --- | ---: |")
    for name in options.names or CASES:
        print(row(name, options.seeds, options.longer), flush=True)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
    print(f"Peak memory: {peak:.0f} MB")


if __name__ == "__main__":
    main()
