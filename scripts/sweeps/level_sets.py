"""Hold the level sets' estimate in 2D and 3D against its true error, on seeded random problems.

python -m scripts.sweeps.level_sets 2 --seeds 2000 2060
"""

import argparse
import time

import numpy as np
from scipy.stats import qmc

import lsnn_lightning as lsnn
from lsnn_lightning.solvers.direct import DirectSolve
from lsnn_lightning.solvers.level_sets.solver import LevelSets
from scripts.sweeps.random_planes import RandomPlane, random_plane

POINTS, TIMES = 2**18, 7


def relative_error(case: RandomPlane, solution: lsnn.Solution) -> float:
    """The worst of ∫ |v − u| dx over the size that the tolerance refers to, at even times."""
    sampler, errors, sizes = qmc.Sobol(len(solution.lower), seed=0), [], []
    for t in np.linspace(0, solution.t_end, TIMES):
        x = sampler.random(POINTS)
        v, u = solution(*x.T, t), case.exact(x, t)
        errors.append(np.abs(v - u).mean())
        sizes.append(np.abs(u - np.median(u)).mean())
    return float((errors / np.maximum.accumulate(sizes).clip(0.01 * max(sizes))).max())


def judge(case: RandomPlane) -> tuple[bool, float, float, float]:
    """Whether the tolerance was said to be met, the estimate, the error and the CPU seconds."""
    started = time.process_time()
    solve = DirectSolve(lsnn.Problem(**case.problem), LevelSets(case.tolerance))
    *_, last = solve.blocks()
    seconds = time.process_time() - started
    return not last.advice, last.error.value, relative_error(case, solve.solution), seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("dim", type=int, choices=(2, 3))
    parser.add_argument("--seeds", type=int, nargs=2, default=(2000, 2060), metavar=("FIRST", "PAST_LAST"))
    arguments, rows = parser.parse_args(), []
    for seed in range(*arguments.seeds):
        case = random_plane(seed, arguments.dim)
        met, estimate, error, seconds = judge(case)
        rows.append((met, met and error > case.tolerance, error / estimate, seconds))
        verdict = "WRONG" if rows[-1][1] else "ok" if met else "short"
        figures = f"tolerance {case.tolerance:g}, estimate {estimate:.1e}, error {error:.1e}, {seconds:.1f} s"
        print(f"{verdict:5} {seed} {case.kind}: {figures}", flush=True)
    met, wrong, ratios, seconds = np.array(rows).T
    print(
        f"{len(rows)} problems: {met.sum():.0f} said to meet the tolerance, {wrong.sum():.0f} of them wrongly"
    )
    print(f"error / estimate: median {np.median(ratios):.2f}, worst {ratios.max():.2f}")
    print(f"CPU seconds: median {np.median(seconds):.1f}, worst {seconds.max():.0f}")
    raise SystemExit(bool(wrong.any()))


if __name__ == "__main__":
    main()
