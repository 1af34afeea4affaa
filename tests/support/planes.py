"""Problems in two and three dimensions, and their errors as the tolerance defines them."""

import numpy as np
from lightning.pytorch import Callback
from samples import QUIET
from scipy.stats import qmc

import lsnn_lightning as lsnn


def square(flux, t_end, initial, boundary="outflow", **more):
    axes = "xyz"[: len(flux)]
    sides = boundary if isinstance(boundary, dict) else dict.fromkeys(axes, boundary)
    return lsnn.Problem(flux, {axis: [0, 1] for axis in axes}, t_end, initial, sides, **more)


class LastRecord(Callback):
    def on_block_end(self, trainer, record, solution):
        self.record = record


def solve(problem, tolerance=None, method="level_sets"):
    """The solution, and the estimate of its error."""
    last = LastRecord()
    solver = {"method": method, "tolerance": tolerance}
    solution = lsnn.solve(problem, solver=solver, trainer=QUIET | {"callbacks": [last]})
    return solution, last.record.estimate


def error(solution, exact, box=None, times=(0, 0.37, 0.71, 1)):
    """The worst ∫ |v − u| dx over the size so far, within a box, at some shares of the run."""
    lower, upper = box or (solution.lower, solution.upper)
    x = qmc.scale(qmc.Sobol(len(lower), seed=0).random(2**17), lower, upper).T
    pairs = [(solution(*x, t), exact(*x, t)) for t in solution.t_end * np.array(times)]
    errors, sizes = np.array([(np.abs(v - u).mean(), np.abs(u - np.median(u)).mean()) for v, u in pairs]).T
    return (errors / np.maximum.accumulate(sizes).clip(0.01 * sizes.max())).max()
