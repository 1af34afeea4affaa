"""Solve seeded random roads by the knots, each of which must meet the default tolerance with a bound.

    python -m scripts.sweeps.corridors [--first 0] [--count 300]

Each solution then serves to measure the error of one that is 100 times looser, which is set beside its bound.
The exit status is 1 if a road stops, falls short or has no bound, or if an error exceeds its bound.
"""

import argparse
import sys
import time
from statistics import median
from typing import NamedTuple

import torch

import lsnn_lightning as lsnn
from lsnn_lightning.solvers.base import CannotAdvanceError, ErrorBound
from lsnn_lightning.solvers.direct import DirectSolve
from lsnn_lightning.solvers.knots.solver import Knots
from scripts.sweeps.knots import error_over_bound, solved
from scripts.sweeps.random_corridors import corridor


class Outcome(NamedTuple):
    bounded: bool  # within the tolerance
    share: float  # the looser run's greatest error over its bound
    seconds: float
    remark: str = ""


def judged(drawn):
    started = time.process_time()
    solve = DirectSolve(lsnn.Problem(**drawn.section), Knots(drawn.tolerance))
    try:
        faults = [
            block.advice or "no bound"
            for block in solve.blocks()
            if block.advice or not isinstance(block.error, ErrorBound)
        ]
        seconds, loose = time.process_time() - started, solved(drawn.section, 100 * drawn.tolerance)[0]
    except CannotAdvanceError as error:
        return Outcome(False, 0.0, time.process_time() - started, str(error))
    return Outcome(not faults, error_over_bound(drawn, loose, solve.solution), seconds, *faults[:1])


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--count", type=int, default=300)
    args = parser.parse_args()
    torch.set_num_threads(1)
    groups = {}
    for seed in range(args.first, args.first + args.count):
        drawn = corridor(seed)
        groups.setdefault(drawn.family, []).append(outcome := judged(drawn))
        print(seed, drawn.family, outcome, flush=True)
    groups["all"] = every = [outcome for outcomes in groups.values() for outcome in outcomes]
    print("| flux | roads | tolerance met, with a bound | greatest error / bound | median s | longest s |")
    print("| --- |" + " ---: |" * 5)
    for name, outcomes in groups.items():
        bounded, shares, seconds, _ = zip(*outcomes, strict=True)
        times = f"{median(seconds):.2f} | {max(seconds):.1f}"
        print(f"| {name} | {len(outcomes)} | {sum(bounded)} | {max(shares):.2f} | {times} |")
    sys.exit(not all(outcome.bounded and outcome.share <= 1 for outcome in every))


if __name__ == "__main__":
    main()
