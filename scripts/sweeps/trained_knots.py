"""Solve seeded random laws in one dimension by trained knots, and set each one's error beside its estimate.

    python -m scripts.sweeps.trained_knots [--first 0] [--count 300] [--kinds gas column] [--show]

The truths are closed forms, spectral solutions, and runs of the moving knots with a tight bound. `exit` is
the status that `lsnn fit` would end with, or `time` for a run that was cut off after `--limit` CPU seconds.
The sweep fails if over 1% miss the tolerance, or if one misses it threefold and claims to have met it.
"""

import argparse
import multiprocessing
import time
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from scipy.integrate import trapezoid

import lsnn_lightning as lsnn
from lsnn_lightning.solvers.base import CannotAdvanceError
from lsnn_lightning.solvers.direct import DirectSolve
from lsnn_lightning.solvers.trained_knots.solver import TrainedKnots
from scripts.sweeps.random_laws import KINDS, SHARES, kind_of, known_law

TOLERANCE = 1e-4
CELL = 4e-8  # the most that a quadrature cell's width times its change may be, as shares of domain and range
JUMP, NEAR = 0.05, 2e-3  # a shock is this share of a field's range, and overshoots are sought so near to it


@dataclass
class Outcome:
    """`overshoot` is a share of the jump. `defect` is the change of a total that is unaccounted for."""

    exit: str
    seconds: float
    estimate: float = np.nan
    error: float = np.inf
    overshoot: float = np.nan
    defect: float = np.nan
    note: str = ""


def sampled(functions, lower, upper, t):
    """Places (N,) that crowd wherever one of the functions is steep, and their values (functions, N, m)."""

    def at(x):
        return np.array([np.reshape(each(x, t), (len(x), -1)) for each in functions])

    x = lower + (upper - lower) * np.linspace(1e-9, 1 - 1e-9, 4002)
    values = at(x)
    ranges = np.ptp(values, axis=(0, 1)) + 1e-3 * abs(values).max() + 1e-300
    for _ in range(8):
        wide = np.diff(x) * (abs(np.diff(values, axis=1)) / ranges).max((0, 2)) > CELL * (upper - lower)
        if not wide.any():
            break
        more = (x[:-1][wide, None] + np.diff(x)[wide, None] * [0.25, 0.5, 0.75]).ravel()
        order = np.r_[x, more].argsort()
        x, values = np.r_[x, more][order], np.concatenate([values, at(more)], 1)[:, order]
    return x, values


def overshoot(x, got, wanted):
    """How far one field leaves the true values near a shock, over that shock's jump."""
    jumps, length, worst = abs(np.diff(wanted)), x[-1] - x[0], 0.0
    for i in np.flatnonzero(
        (jumps > JUMP * np.ptp(wanted) + 1e-9 * abs(wanted).max()) & (np.diff(x) < 1e-5 * length)
    ):
        near = abs(x - x[i]) < NEAR * length
        past = max(got[near].max() - wanted[near].max(), wanted[near].min() - got[near].min())
        worst = max(worst, past / np.ptp(wanted[near]))
    return worst


def measured(known, solution):
    """The L1 error over the whole run's size, in the worst field at the worst time; overshoot; defect."""
    (lower, upper), times = known.section["domain"]["x"], known.section["t_end"] * np.array([1e-9, *SHARES])
    errors, sizes, worst = [], [], 0.0
    for t in times:
        # The start counts for the size alone, which the solution there gives well enough.
        x, (got, wanted) = sampled([solution, known.truth if t > times[0] else solution], lower, upper, t)
        median = [np.median(np.interp(np.linspace(lower, upper, 4001), x, each)) for each in wanted.T]
        errors.append(trapezoid(abs(got - wanted), x, axis=0))
        sizes.append(trapezoid(abs(wanted - median), x, axis=0))
        worst = max(worst, *(overshoot(x, *each) for each in zip(got.T, wanted.T, strict=True)))
    size, defect = np.max(sizes, 0), np.nan
    size = np.where(size > 1e-7 * size.max(), size, size.max() or 1.0)
    if known.gain is not None:
        totals = np.transpose(
            [solution[name].integral(lower, upper, np.r_[0, times]) for name in solution.fields]
        )
        defect = np.nanmax(abs(totals[1:] - totals[0] - times[:, None] * known.gain) / size)
    return (np.max(errors, 0) / size).max(), worst, defect


def judged(known, tolerance=TOLERANCE, limit=np.inf):
    started = time.process_time()

    def watch(done, state=None):
        if time.process_time() - started > limit:
            raise TimeoutError

    solve = DirectSolve(lsnn.Problem(**known.section), TrainedKnots(tolerance))
    try:
        *_, last = solve.blocks(watch)
    except CannotAdvanceError as error:
        return Outcome("1", time.process_time() - started, note=error.message(solve.law.scaling))
    except TimeoutError:
        return Outcome("time", time.process_time() - started)
    except Exception as error:  # a miss like any other, which must not end the sweep
        return Outcome("1", time.process_time() - started, note=repr(error))
    seconds, estimate = time.process_time() - started, last.error.value if last.error else np.inf
    return Outcome("3" if last.advice else "0", seconds, estimate, *measured(known, solve.solution))


def judged_seed(options, seed):
    known = known_law(seed)
    if options.show:
        print(known.section, flush=True)
    return seed, judged(known, limit=options.limit)


def summary(name, runs):
    errors, seconds = np.array([(run.error, run.seconds) for run in runs]).T
    claimed = [run for run in runs if run.exit == "0"]
    worst, over, defect = (
        np.fmax.reduce([np.nan, *(getattr(run, key) for run in claimed)])
        for key in ("error", "overshoot", "defect")
    )
    return (
        f"{name:18}{len(runs):5}{len(claimed):8}{(errors <= TOLERANCE).sum():8}{worst:13.1e}"
        f"{np.median(seconds):10.2f}{seconds.max():8.1f}{over:11.2%}{defect:8.0e}"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--count", type=int, default=300)
    parser.add_argument("--kinds", nargs="+", choices=sorted(set(KINDS)), default=KINDS, metavar="KIND")
    parser.add_argument("--limit", type=float, default=60)
    parser.add_argument("--jobs", type=int, default=1, help="processes")
    parser.add_argument("--show", action="store_true", help="print each problem")
    options, kinds = parser.parse_args(), {}
    torch.set_num_threads(1)
    seeds = [
        each for each in range(options.first, options.first + options.count) if kind_of(each) in options.kinds
    ]
    with multiprocessing.get_context("fork").Pool(options.jobs) as pool:
        for seed, run in pool.imap_unordered(partial(judged_seed, options), seeds):
            kinds.setdefault(kind_of(seed), []).append(run)
            print(
                f"{'ok' if run.error <= TOLERANCE else 'MISS':4} {seed:4} {kind_of(seed):17} "
                f"exit {run.exit:4} error {run.error:7.1e}  estimate {run.estimate:7.1e} "
                f"{run.seconds:6.2f} s  overshoot {run.overshoot:6.2%}  defect {run.defect:5.0e}  {run.note}",
                flush=True,
            )
    runs = [run for each in kinds.values() for run in each]
    print("\nkind               runs  exit 0  within  worst error  median s  most s  overshoot  defect")
    print(*(summary(*each) for each in (kinds | {"all": runs}).items()), sep="\n")
    missed = [run for run in runs if not run.error <= TOLERANCE]
    wrong = any(run.exit == "0" and not run.error <= 3 * TOLERANCE for run in missed)
    raise SystemExit(wrong or len(missed) > len(runs) / 100)


if __name__ == "__main__":
    main()
