"""Time the default solver in 1D: on longer tables and longer runs, and against the paper's steps.

    python -m scripts.benchmarks.knots

Each figure is one `Problem()` and `solve` in a fresh process with one thread, imports aside.
"""

import multiprocessing
import resource
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import torch
import torch._dynamo  # the first optimiser would import it, on the clock

import lsnn_lightning as lsnn
import lsnn_lightning.runs.wiring  # `solve` would import it, on the clock
from scripts.paper.adam import PlainLoop, per_step

PAPER_STEPS, TIMED_STEPS = 150_000, 3000
TOLERANCES = (1e-4, 1e-6)


def shock(_):
    return lsnn.Problem("u**2 / 2", {"x": [-1, 2]}, 1, "where(x <= 0, 1, 0)", {"x": [1, 0]})


def waves(t_end):
    """Smooth inflow that keeps breaking, so that no part of the run is easier than another."""
    return lsnn.Problem("u**2 / 2", {"x": [0, 1]}, t_end, 1, {"x": ["1 + 0.4*sin(2*pi*t)", "outflow"]})


def signal(t_end):
    """A traffic light with a cycle of 90 s."""
    ends = {"x": [0.015, "where(t % 90 < 45, 0.16, 0)"]}
    return lsnn.Problem("min(15*u, 5*(0.16 - u))", {"x": [0, 500]}, t_end, 0.015, ends)


def steady(t_end):
    return lsnn.Problem("u", {"x": [0, 10]}, t_end, 1, {"x": [1, "outflow"]}, source="-u")


def readings(rows):
    """Noisy readings at an inlet, one every 5 s, which steepen into shocks."""
    t = 5.0 * np.arange(rows)
    u = 25 + 8 * np.sin(t / 100) + np.random.default_rng(0).normal(0, 3, rows)
    return lsnn.Problem("10*u + 0.1*u**2", {"x": [0, 1800]}, t[-1], 25, {"x": [(t, u), "outflow"]})


def rough(rows):
    """A random walk, in which nearly every other row becomes a shock."""
    walk = np.random.default_rng(3).normal(0, rows**-0.5, rows).cumsum() * np.hanning(rows)
    initial = np.r_[-1, np.linspace(0, 1, rows), 2], np.r_[0, walk, 0]
    return lsnn.Problem("u**2 / 2", {"x": [-1, 2]}, 0.5, initial, {"x": [0, 0]})


def table(rows):
    x = np.linspace(0, 1, rows)
    return lsnn.Problem("u**2 / 2", {"x": [0, 1]}, 0.5, (x, np.exp(-50 * (x - 0.3) ** 2) + (x < 0.6) / 2))


def solve(make, size, tolerance):
    """CPU seconds, the process's peak megabytes, those of the saved solution, and whether it fell short."""
    torch.set_num_threads(1)
    started = time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", lsnn.ToleranceWarning)
        solution = lsnn.solve(make(size), tolerance=tolerance, trainer={"enable_progress_bar": False})
    seconds = time.process_time() - started
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    with tempfile.TemporaryDirectory() as folder:
        solution.save(path := Path(folder) / "solution.pt")
        saved = path.stat().st_size / 2**20
    return seconds, peak, saved, any(warning.category is lsnn.ToleranceWarning for warning in caught)


def main():
    rows = [
        ("Burgers shock", shock, None),
        *((f"breaking inflow until t = {t_end}", waves, t_end) for t_end in (3, 30)),
        *((f"traffic light for {hours} h", signal, 3600 * hours) for hours in (1, 10)),
        *((f"decay to a steady state, t = {t_end:,}", steady, t_end) for t_end in (100, 100_000)),
        *((f"{rows:,} noisy inlet readings", readings, rows) for rows in (200, 2000)),
        *((f"random walk of {rows:,} rows", rough, rows) for rows in (500, 5000)),
        *((f"smooth table of {rows:,} rows", table, rows) for rows in (10**4, 10**5)),
    ]
    heads = "".join(f" CPU s at {tolerance:.0e} | peak MB | saved MB |" for tolerance in TOLERANCES)
    print(f"| problem |{heads}\n| --- |" + " ---: |" * 3 * len(TOLERANCES))
    times = {}
    for name, make, size in rows:
        figures = ""
        for tolerance in TOLERANCES:
            with multiprocessing.get_context("spawn").Pool(1) as pool:
                seconds, peak, saved, short = pool.apply(solve, (make, size, tolerance))
            times[make, tolerance] = seconds
            figures += f" {seconds:.2f}{' (not met)' * short} | {peak:.0f} | {saved:.2f} |"
        print(f"| {name} |{figures}", flush=True)
    torch.set_num_threads(1)
    plain = PAPER_STEPS * per_step(PlainLoop().run, TIMED_STEPS).cpu
    print(
        f"\nThe paper's {PAPER_STEPS:,} steps in a plain loop, from {TIMED_STEPS:,} of them: {plain:.0f} s,"
    )
    print(f"or {plain / times[shock, TOLERANCES[0]]:.0f} times the default solver's time for the shock.")


if __name__ == "__main__":
    main()
