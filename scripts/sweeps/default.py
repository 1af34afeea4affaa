"""Solve ordinary 2D problems with nothing set, and hold each run against its known answer.

python -m scripts.sweeps.default --seeds 0 100
"""

import argparse
import multiprocessing
import resource
import time
from dataclasses import dataclass

import numpy as np
from scipy.stats import qmc

import lsnn_lightning as lsnn
from lsnn_lightning.solvers.base import CannotAdvanceError, SolverSettings
from lsnn_lightning.solvers.direct import DirectSolve
from scripts.sweeps.ordinary_planes import OrdinaryPlane, ordinary_plane

POINTS, SHARES = 2**15, (0, 0.3, 0.65, 1)  # of the run: the times at which the error is measured
TOLERANCE, STRAY = 0.02, 0.02


@dataclass(frozen=True)
class Outcome:
    """`stray` is the share of the true range by which the solution leaves it.

    `pause` is the longest CPU time in which the solver did not call `progress`, and so could not be stopped.
    """

    solver: str
    met: bool
    estimate: float
    error: float
    stray: float
    seconds: float
    pause: float
    megabytes: float

    @property
    def verdict(self) -> str:
        if self.stray > STRAY or (self.met and self.error > TOLERANCE):
            return "WRONG"
        return "ok" if self.met else "short"


def error_and_stray(case: OrdinaryPlane, solution: lsnn.Solution, whole_run: bool) -> tuple[float, float]:
    """The error is over the size so far, or that of the `whole_run`, as the mesh's tolerance means it."""
    x, y = qmc.Sobol(2, seed=0).random(POINTS).T
    times = solution.t_end * np.array(SHARES)
    v, u = (np.array([each(x, y, t) for t in times]) for each in (solution, case.exact))
    sizes = np.abs(u - np.median(u, 1, keepdims=True)).mean(1)
    sizes = np.maximum.accumulate(sizes).clip((1 if whole_run else 0.01) * sizes.max())
    return (np.abs(v - u).mean(1) / sizes).max(), max(v.max() - u.max(), u.min() - v.min(), 0) / np.ptp(u)


def judge(seed: int) -> Outcome:
    case, clock = ordinary_plane(seed), [time.process_time()]
    solve = DirectSolve(lsnn.Problem(**case.problem), SolverSettings())
    try:
        *_, last = solve.blocks(lambda done, state=None: clock.append(time.process_time()))
        met, estimate = not last.advice, last.error.value if last.error else np.inf
    except CannotAdvanceError:
        met, estimate = False, np.inf
    clock.append(time.process_time())
    megabytes, name = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024, solve.solver.name
    errors = error_and_stray(case, solve.solution, name == "mesh") if solve.solution.blocks else (np.inf, 0)
    name += ", after a hand-over" * bool(solve.handover)
    return Outcome(name, met, estimate, *errors, clock[-1] - clock[0], np.diff(clock).max(), megabytes)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seeds", type=int, nargs=2, default=(0, 100), metavar=("FIRST", "PAST_LAST"))
    seeds, runs = range(*parser.parse_args().seeds), []
    # A process for each problem, so that the peak of memory is its own.
    with multiprocessing.get_context("fork").Pool(1, maxtasksperchild=1) as pool:
        for seed, run in zip(seeds, pool.imap(judge, seeds), strict=True):
            runs.append(run)
            print(
                f"{run.verdict:5} {seed} {ordinary_plane(seed).kind}: {run.solver}, "
                f"estimate {run.estimate:.1e}, error {run.error:.1e}, stray {run.stray:.1%}, "
                f"{run.seconds:.1f} s, pause {run.pause:.1f} s, {run.megabytes:.0f} MB",
                flush=True,
            )
    verdicts = [run.verdict for run in runs]
    print(", ".join(f"{verdicts.count(each)} {each}" for each in ("ok", "short", "WRONG")))
    for name in ("error", "stray", "seconds", "pause", "megabytes"):
        values = [getattr(run, name) for run in runs]
        print(f"{name}: median {np.median(values):.3g}, worst {max(values):.3g}")
    raise SystemExit("WRONG" in verdicts)


if __name__ == "__main__":
    main()
