"""Solve seeded random problems in one dimension on the mesh, and set each one's error beside its estimate.

    python -m scripts.sweeps.mesh [--first 0] [--count 18]

The moving knots give the truth, at a hundredth of the mesh's tolerance. The problems are those of their own
sweep: shocks and fans, tables, sides and sources, and from the seed 1000 on, fluxes that vary or jump.
"""

import argparse
import time

import numpy as np
import torch

import lsnn_lightning as lsnn
from lsnn_lightning.solvers.direct import DirectSolve
from lsnn_lightning.solvers.mesh.solver import Mesh
from scripts.sweeps.knots import SHARES, solved
from scripts.sweeps.random_problems import problem

TOLERANCE, POINTS = 1e-2, 50_000


def judged(section):
    """The greatest error over the size, the estimate, and the CPU seconds."""
    truth, started = solved(section, TOLERANCE / 100)[0], time.process_time()
    solve = DirectSolve(lsnn.Problem(**section), Mesh(TOLERANCE))
    *_, last = solve.blocks()
    seconds, (lower, upper) = time.process_time() - started, section["domain"]["x"]
    x = lower + (upper - lower) * (np.arange(POINTS) + 0.5) / POINTS
    t = section["t_end"] * np.array([0, *SHARES])[:, None]
    wanted = truth(x, t)
    size = np.abs(wanted - np.median(wanted, 1, keepdims=True)).mean(1).max() or 1.0
    return np.abs(solve.solution(x, t) - wanted).mean(1).max() / size, last.error.value, seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--count", type=int, default=18)
    options, rows = parser.parse_args(), []
    torch.set_num_threads(1)
    for seed in range(options.first, options.first + options.count):
        rows.append(judged(problem(seed).section))
        print("{:5}  error {:.1e}  estimate {:.1e}  {:5.1f} s".format(seed, *rows[-1]), flush=True)
    errors, estimates, seconds = np.transpose(rows)
    met = estimates <= TOLERANCE
    shares = errors[estimates > 0] / estimates[estimates > 0]
    print(f"{met.sum()} of {len(rows)} met the tolerance, {(errors[met] <= TOLERANCE).sum()} of those truly.")
    print(f"Error over estimate: median {np.median(shares):.2f}, most {shares.max():.2f}.")
    print(f"CPU s: median {np.median(seconds):.1f}, most {seconds.max():.0f}.")


if __name__ == "__main__":
    main()
