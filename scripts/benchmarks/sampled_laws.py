"""The errors of `method: sampled` on laws with diffusion or several fields, against their closed forms.

    .venv/bin/python -m scripts.benchmarks.sampled_laws               # the second table of docs/training.md
    .venv/bin/python -m scripts.benchmarks.sampled_laws sod --seeds 0

An error is relative, over all fields, at 4,096 Sobol points at each of 24 times. Each run has one thread.
"""

import argparse
import time
from collections.abc import Callable
from functools import partial
from statistics import median
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.optimize import brentq
from scipy.special import softmax
from scipy.stats import qmc

import lsnn_lightning as lsnn
from scripts.peers.systems import sod

TIMES, POINTS = 24, 4096
VISCOUS = {
    "parameters": {"nu": 0.01 / np.pi},
    "flux": "u**2 / 2",
    "diffusion": "nu",
    "domain": {"x": [-1, 1]},
    "t_end": 1,
    "initial": "-sin(pi*x)",
    "boundary": {"x": [0, 0]},
}
DAM = {
    "fields": ["h", "q"],
    "flux": {"h": "q", "q": "q**2/h + h**2/2"},
    "domain": {"x": [-1, 1]},
    "t_end": 0.6,
    "initial": {"h": "where(x < 0, 1, 0.1)", "q": 0},
    "boundary": "outflow",
}
TUBE = {
    "fields": ["rho", "m", "E"],
    "parameters": {"p": "0.4*(E - m**2/(2*rho))"},
    "flux": {"rho": "m", "m": "m**2/rho + p", "E": "(E + p)*m/rho"},
    "domain": {"x": [0, 1]},
    "t_end": 0.2,
    "initial": {"rho": "where(x < 0.5, 1, 0.125)", "m": 0, "E": "where(x < 0.5, 2.5, 0.25)"},
    "boundary": "outflow",
}


def cole_hopf(t: float, x: np.ndarray, nu: float) -> np.ndarray:
    """u is the mean of (x − y) / t, with the weights exp(−((x − y)² / 2t + ∫ u₀ dy) / 2ν)."""
    speeds = np.linspace(-1, 1, 801) * (1 + 10 * np.sqrt(nu / t))
    action = t * speeds**2 / 2 + np.cos(np.pi * (x[:, None] - t * speeds)) / np.pi
    return softmax(-action / (2 * nu), axis=1) @ speeds


def stoker(t: float, x: np.ndarray, low: float = 0.1) -> np.ndarray:
    """Depth and discharge after a dam of depth 1 breaks, with g = 1: a fan, a plateau and a bore."""

    def behind_bore(h: float) -> float:
        return (h - low) * np.sqrt((1 / h + 1 / low) / 2)

    plateau = brentq(lambda h: 2 - 2 * np.sqrt(h) - behind_bore(h), low, 1)
    h = np.clip((2 - x / t) / 3, np.sqrt(plateau), 1) ** 2
    reached = x / t < plateau * behind_bore(plateau) / (plateau - low)
    return np.stack([np.where(reached, h, low), reached * h * (2 - 2 * np.sqrt(h))], -1)


class Case(NamedTuple):
    problem: dict[str, Any]
    exact: Callable[..., np.ndarray]
    norm: int
    keys: dict[str, Any]


CASES = {
    "viscous": Case(VISCOUS, partial(cole_hopf, nu=0.01 / np.pi), 2, {}),
    "viscous_finely": Case(
        VISCOUS, partial(cole_hopf, nu=0.01 / np.pi), 2, {"widths": [14] * 4, "steps": 900}
    ),
    "dam": Case(DAM, stoker, 1, {}),
    "sod": Case(TUBE, lambda t, x: sod(t, x).T, 1, {}),
    "viscosities": Case(
        VISCOUS | {"parameters": {"nu": 0.01}}, cole_hopf, 1, {"vary": {"nu": [0.003, 0.09]}}
    ),
}


def measure(case: Case, seed: int) -> tuple[float, float]:
    """The error of one run, and its CPU seconds. Each time has its own draw of any varied parameters."""
    problem, started = lsnn.Problem(**case.problem), time.process_time()
    solver = {"method": "sampled", "tolerance": None} | case.keys
    solution = lsnn.solve(problem, solver=solver, seed=seed, trainer={"enable_progress_bar": False})
    seconds = time.process_time() - started
    points, draws, pairs = qmc.Sobol(1, seed=1), np.random.default_rng(5), []
    for t in problem.t_end * (np.arange(TIMES) + 0.61) / TIMES:
        x = qmc.scale(points.random(POINTS), problem.lower, problem.upper)[:, 0]
        drawn = {name: draws.uniform(*ends) for name, ends in solution.ranges.items()}
        pairs.append([np.ravel(solution(x, t, **drawn)), np.ravel(case.exact(t, x, **drawn))])
    found, exact = np.hstack(pairs)
    return float(np.linalg.norm(found - exact, case.norm) / np.linalg.norm(exact, case.norm)), seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="PROBLEM", help=f"any of: {' '.join(CASES)}")
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    options = parser.parse_args()
    if unknown := set(options.names) - set(CASES):
        parser.error(f"no problem is called {min(unknown)}")
    torch.set_num_threads(1)
    print("| problem | norm | median | by seed | CPU s |\n| --- | --- | ---: | --- | ---: |")
    for name in options.names or CASES:
        errors, seconds = zip(*(measure(CASES[name], seed) for seed in options.seeds), strict=True)
        by_seed = ", ".join(f"{error:.1e}" for error in errors)
        figures = f"{median(errors):.1e} | {by_seed} | {median(seconds):.0f}"
        print(f"| `{name}` | L{CASES[name].norm} | {figures} |", flush=True)


if __name__ == "__main__":
    main()
