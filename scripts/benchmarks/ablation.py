"""Take one part of the default solver away at a time, and see what becomes of its errors and its time.

python -m scripts.benchmarks.ablation 1    # the moving knots, with and without least squares for their shocks
python -m scripts.benchmarks.ablation 2    # the level sets, on a few small problems with exact solutions
"""

import argparse
import time
from unittest.mock import patch

import numpy as np
import torch

import lsnn_lightning as lsnn
from lsnn_lightning.solvers.direct import DirectSolve
from lsnn_lightning.solvers.knots import constants
from lsnn_lightning.solvers.knots.binding import Kernel
from lsnn_lightning.solvers.knots.solver import Knots
from scripts.benchmarks.ablation_2d import level_sets
from scripts.sweeps.exact_masses import lax_oleinik

ALLOWANCE, TOLERANCE = 1e-7, 1e-4  # the two variants in 1D are compared at each of these
REFERENCE_TOLERANCE = 1e-8  # where there is no exact solution
MASS_CELLS = 20_000


def line(flux, length, t_end, initial, ends, **more):
    domain = {"domain": {"x": [0, length]}, "boundary": {"x": ends}}
    return {"flux": flux, "t_end": t_end, "initial": initial, **domain, **more}


def ring(x, u, decay=0):
    """Burgers' equation from straight pieces, and its exact masses."""
    source = {"source": f"-{decay}*u"} if decay else {}
    section = line("u**2 / 2", 1, 1, {"rows": np.c_[x, u].tolist()}, "periodic", **source)
    return section, lax_oleinik(np.array(x), np.array(u), decay)


def problems_with_shocks():
    pulse, x = ([0, 0.1, 0.1, 0.3, 0.3, 1], [0, 0, 1, 1, 0, 0]), np.linspace(0, 1, 101)
    walk = np.random.default_rng(0).normal(0, 0.1, len(x)).cumsum() * np.hanning(len(x))
    corey = "u**2 / (u**2 + 0.5*(1 - u)**2)"
    return {
        "sine, straight shock": (line("u**2 / 2", 2, 1.5, "0.5 + sin(pi*x)", "periodic"), None),
        "fan overtakes shock": ring(*pulse),
        "the same with decay": ring(*pulse, decay=1),
        "random walk, 101 rows": ring(x, walk),
        "Buckley-Leverett slug": (line(corey, 3, 1.2, 0, ["where(t < 0.3, 1, 0)", "outflow"]), None),
    }


def marched(section, tolerance, least_squares=True, allowance=constants.FIRST_ALLOWANCE):
    """A solution and its CPU time. Under a loose tolerance the coarse solve at `allowance` is the run."""
    problem = lsnn.Problem(**section)
    with (
        patch.object(Kernel, "least_squares", least_squares),
        patch.object(constants, "FIRST_ALLOWANCE", allowance),
    ):
        started = time.process_time()
        solve = DirectSolve(problem, Knots(tolerance))
        list(solve.blocks())
        return solve.solution, time.process_time() - started


def knots():
    """Errors and bounds are absolute, at the last time. The error adds up differences of mass over cells."""
    modes = {"allowance": {"tolerance": 0.9, "allowance": ALLOWANCE}, "tolerance": {"tolerance": TOLERANCE}}
    print("| problem | equal | error | bound | cells | CPU s |\n| --- | --- |" + " ---: |" * 4)
    for name, (section, mass) in problems_with_shocks().items():
        tight, t = marched(section, REFERENCE_TOLERANCE)[0], section["t_end"]
        for mode, options in modes.items():
            pairs = []
            for least_squares in (True, False):
                solution, seconds = marched(section, least_squares=least_squares, **options)
                shocks = np.r_[solution.shocks(t).place, tight.shocks(t).place]
                x = np.union1d(np.linspace(*section["domain"]["x"], MASS_CELLS + 1), shocks)
                masses = np.diff(mass(x, t)) if mass else tight.integral(x[:-1], x[1:], t)
                error = np.abs(solution.integral(x[:-1], x[1:], t) - masses).sum()
                cells = sum(len(block.network.spans) for block in solution.blocks)
                pairs.append((f"{error:.1e}", f"{solution.bound(t):.1e}", f"{cells:,}", f"{seconds:.2f}"))
            figures = " | ".join(map(" → ".join, zip(*pairs, strict=True)))
            print(f"| {name * (mode == 'allowance')} | {mode} | {figures} |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("dim", type=int, choices=(1, 2))
    dim = parser.parse_args().dim
    torch.set_num_threads(1)
    (knots if dim == 1 else level_sets)()


if __name__ == "__main__":
    main()
