"""What the initial guess and training each give under configs/faces.yaml, as a table in Markdown.

    .venv/bin/python -m scripts.paper.faces                   # every problem, seeds 0, 1 and 2
    .venv/bin/python -m scripts.paper.faces shock --seeds 0 --solver '{start: even, steps: 100}'

Errors are relative, over the whole run at points off any mesh, against the default solver at 1e-7.
"""

import argparse
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import yaml
from scipy.stats import qmc

import lsnn_lightning as lsnn
from lsnn_lightning.training.methods import METHODS, Method
from lsnn_lightning.training.paper import PaperPlan
from lsnn_lightning.training.paper_settings import PaperSettings
from lsnn_lightning.training.plan import Stopping

CONFIG = Path(__file__).resolve().parents[2] / "configs/faces.yaml"
QUIET = {"enable_progress_bar": False}
BURGERS = "u**2 / 2"


def jump(flux: str, x: list[float], t_end: float, left: float, right: float) -> lsnn.Problem:
    return lsnn.Problem(flux, {"x": x}, t_end, f"where(x <= 0, {left}, {right})", {"x": [left, right]})


PROBLEMS = {
    "shock": jump(BURGERS, [-1, 2], 1, 1, 0),
    "rarefaction": jump(BURGERS, [-1, 2], 0.2, 0, 1),
    "transonic": jump(BURGERS, [-1, 1], 0.45, -1, 1),
    "buckley_leverett": jump("u**2 / (u**2 + 0.5*(1 - u)**2)", [-0.5, 1.5], 0.4, 1, 0),
    "cubic": jump("u**3 / 3", [-1, 1.5], 0.4, 1, -1),
    "sine": lsnn.Problem(BURGERS, {"x": [0, 2]}, 0.4, "0.5 + sin(pi*x)", {"x": "periodic"}),
    "decay": lsnn.Problem("u", {"x": [0, 2]}, 1, "where(x < 0.5, 1, 0)", {"x": ["exp(-t)", "outflow"]}, "-u"),
}


class UntrainedPlan(PaperPlan):
    def propose(self, accepted):
        attempt = super().propose(accepted)
        return attempt and replace(attempt, stopping=Stopping(steps=0))


def measure(problem: lsnn.Problem, solver: dict, seed: int, exact: lsnn.Solution) -> list[float]:
    """L2, L1 and CPU seconds."""
    started = time.process_time()
    solution = lsnn.solve(problem, solver=solver, seed=seed, trainer=QUIET)
    seconds = time.process_time() - started
    times = problem.t_end * (np.arange(64) + 0.377)[:, None] / 64
    x = qmc.scale(qmc.Sobol(1, seed=0).random(2**19), problem.lower, problem.upper).reshape(64, -1)
    wanted = exact(x, times).ravel()
    error = solution(x, times).ravel() - wanted
    return [*(np.linalg.norm(error, p) / np.linalg.norm(wanted, p) for p in (2, 1)), seconds]


def main(words: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="PROBLEM", help=f"any of: {' '.join(PROBLEMS)}")
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--solver", type=yaml.safe_load, default={}, help="keys that replace the config's")
    args = parser.parse_args(words)
    if unknown := [name for name in args.names if name not in PROBLEMS]:
        parser.error(f"no problem is called {unknown[0]}; choose from: {' '.join(PROBLEMS)}")
    solver = yaml.safe_load(CONFIG.read_text("utf-8"))["solver"] | {"tolerance": None} | args.solver
    METHODS["untrained"] = Method(PaperSettings, UntrainedPlan, scaled=True)

    print(
        "| problem | L2 by seed | L1 by seed | most CPU seconds | untrained: L2, L1 |\n" + "| --- " * 5 + "|"
    )
    for name in args.names or PROBLEMS:
        problem = PROBLEMS[name]
        exact = lsnn.solve(problem, tolerance=1e-7, trainer=QUIET)
        guess = measure(problem, solver | {"method": "untrained"}, args.seeds[0], exact)
        *errors, seconds = zip(*(measure(problem, solver, seed, exact) for seed in args.seeds), strict=True)
        l2, l1, untrained = (", ".join(f"{error:#.2g}" for error in each) for each in (*errors, guess[:2]))
        print(f"| `{name}` | {l2} | {l1} | {max(seconds):.0f} | {untrained} |", flush=True)


if __name__ == "__main__":
    main()
