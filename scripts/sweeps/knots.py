"""Solve seeded random problems in one dimension, and set each one's error beside its bound.

    python -m scripts.sweeps.knots [--first 0] [--count 1000] [--pitfalls] [--verbose]

The error is measured against the exact solution where there is one, and otherwise against a run that is 100
times tighter, less that run's own bound. The exit status is 1 if an error exceeds its bound. The
pitfalls also have a closed form for `passed`.
"""

import argparse
import sys
import time
from dataclasses import dataclass
from statistics import median

import numpy as np
import torch

import lsnn_lightning as lsnn
from lsnn_lightning.solvers.direct import DirectSolve
from lsnn_lightning.solvers.knots.solver import Knots
from scripts.sweeps.random_pitfalls import pitfall
from scripts.sweeps.random_problems import problem

SHARES = (0.03, 0.21, 0.48, 0.77, 1.0)  # of the end time
CELLS = 4000
ROUNDING = 1e-10  # of the exact masses, summed over the cells


@dataclass
class Result:
    share: float  # the greatest error over bound
    met: bool  # the solver said that it met the tolerance
    seconds: float
    passed: float  # the greatest error of that, over the greatest mass or amount passed


def solved(section, tolerance):
    solve = DirectSolve(lsnn.Problem(**section), Knots(tolerance))
    missed = [block for block in solve.blocks() if block.advice]
    return solve.solution, not missed


def judged(drawn):
    started = time.process_time()
    solution, met = solved(drawn.section, drawn.tolerance)
    seconds = time.process_time() - started
    tight = None if drawn.mass else solved(drawn.section, drawn.tolerance / 100)[0]
    return Result(error_over_bound(drawn, solution, tight), met, seconds, passed_error(drawn, solution))


def error_over_bound(drawn, solution, tight):
    """The error is the sum over cells of the difference in mass. Cells end on the shocks."""
    shares = []
    for t in np.multiply(SHARES, drawn.section["t_end"]):
        x = np.union1d(np.linspace(*drawn.section["domain"]["x"], CELLS + 1), solution.shocks(t).place)
        masses = np.diff(drawn.mass(x, t)) if drawn.mass else tight.integral(x[:-1], x[1:], t)
        error = np.abs(solution.integral(x[:-1], x[1:], t) - masses).sum() - (tight.bound(t) if tight else 0)
        shares.append(
            max(error - ROUNDING * max(1, np.abs(masses).sum()), 0) / max(solution.bound(t), 1e-300)
        )
    return float(np.max(shares))


def passed_error(drawn, solution):
    if not hasattr(drawn, "passed"):
        return np.nan
    length, t_end = drawn.section["domain"]["x"][1], drawn.section["t_end"]
    points = [(np.array([length * x]), t_end * t) for x in (0.05, 0.53, 1) for t in SHARES]
    found, wanted, masses = (
        np.hstack([f(*z) for z in points]) for f in (solution.passed, drawn.passed, drawn.mass)
    )
    return float(np.abs(found - wanted).max() / np.abs([wanted, masses]).max())


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--count", type=int, default=1000)
    parser.add_argument("--pitfalls", action="store_true", help="narrow features, poles, inlets and switches")
    parser.add_argument("--verbose", action="store_true", help="print every problem")
    args = parser.parse_args()
    torch.set_num_threads(1)
    groups = {}
    for seed in range(args.first, args.first + args.count):
        drawn = (pitfall if args.pitfalls else problem)(seed)
        result = judged(drawn)
        groups.setdefault(drawn.family, []).append(result)
        if args.verbose or not (result.share <= 1 and result.met) or result.passed > drawn.tolerance:
            print(
                seed,
                drawn.family,
                drawn.section if args.pitfalls else drawn.section["flux"],
                drawn.tolerance,
                result,
                flush=True,
            )
    groups["all"] = [result for results in groups.values() for result in results]
    print(
        "| family | problems | greatest error / bound | tolerance met | median s | longest s |"
        + " error of `passed` |" * args.pitfalls
    )
    print("| --- |" + " ---: |" * (5 + args.pitfalls))
    for name, results in groups.items():
        seconds, share = [r.seconds for r in results], np.max([r.share for r in results])
        figures = f"{share:.2f} | {sum(r.met for r in results)} | {median(seconds):.2f} | {max(seconds):.1f}"
        print(
            f"| {name} | {len(results)} | {figures} |"
            + f" {max(r.passed for r in results):.0e} |" * args.pitfalls
        )
    sys.exit(not share <= 1)


if __name__ == "__main__":
    main()
