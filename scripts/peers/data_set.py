"""Time a sweep of Burgers waves beside PyClaw, at an equal error of the cell means. See docs/sweeps.md.

python -m scripts.peers.data_set     # needs the extra `peers`, 1 GB of disk, and about three minutes
"""

import contextlib
import resource
import sys
import tempfile
import time
from pathlib import Path

import h5py
import numpy as np
import psutil

from lsnn_lightning import examples
from lsnn_lightning.sweeps.store import parameters_of
from scripts.peers.summary import markdown, seconds_at, short

SAMPLES, CELLS, TIMES = 1000, 1024, np.linspace(0, 2, 201)
OPTIONS = {
    "sweep.samples": SAMPLES,
    "sweep.grid": f"{{x: {CELLS}, t: {len(TIMES)}}}",
    "sweep.parameters": "{a: [0, 1], j: {choose: [1, 2, 3, 4]}, k: {choose: [1, 2, 3, 4]}, p: [0, 2*pi]}",
    "problem.t_end": TIMES[-1],
}
JUDGED, MEASURED = 8, slice(10, None, 10)  # the samples and the times at which errors are taken
FINER = (1, 2, 4, 8)  # PyClaw's cells in one of the data set's


def initial_mass(y, a, j, k, p, slopes=0):
    """∫ u dy at the start, or its first or second derivative."""
    waves = ((a, 2 * np.pi * j, p), (1 - a, 2 * np.pi * k, 0))
    return sum(-c * w ** (slopes - 1) * np.cos(w * y + q + slopes * np.pi / 2) for c, w, q in waves)


def exact_means(t, drawn):
    """By the Hopf-Lax formula: the best of many feet, and then Newton's method."""
    x, feet = np.linspace(0, 1, CELLS + 1), np.arange(-1, 2, 1 / 4096)
    y = feet[(initial_mass(feet, **drawn) + (x[:, None] - feet) ** 2 / (2 * t)).argmin(1)]
    for _ in range(4):
        slope, bend = (initial_mass(y, **drawn, slopes=n) for n in (1, 2))
        y -= ((slope + (y - x) / t) / (bend + 1 / t)).clip(-1 / 4096, 1 / 4096)
    return np.diff(initial_mass(y, **drawn) + (x - y) ** 2 / (2 * t)) * CELLS


def ours():
    """Wall seconds, CPU seconds and the peak memory of all its processes, with shared pages counted once."""
    Path("waves.yaml").write_text(examples.texts()["sweep_waves"], "utf-8")
    command = [sys.executable, "-m", "lsnn_lightning", "sweep", "--config", "waves.yaml", "--out", "set"]
    start, peak = time.perf_counter(), 0
    job = psutil.Popen([*command, *(f"--{key}={value}" for key, value in OPTIONS.items())])
    while job.poll() is None:
        with contextlib.suppress(psutil.Error):
            peak = max(peak, sum(each.memory_full_info().pss for each in (job, *job.children())))
            job.wait(0.5)
    used = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.perf_counter() - start, used.ru_utime + used.ru_stime, peak


def by_pyclaw(drawn, finer, limiter):
    """The means at all times, from exact initial means, and the CPU seconds of the steps."""
    from clawpack import pyclaw, riemann

    solver, domain = pyclaw.ClawSolver1D(riemann.burgers_1D), pyclaw.Domain([0.0], [1.0], [CELLS * finer])
    solver.limiters, solver.all_bcs = getattr(pyclaw.limiters.tvd, limiter), pyclaw.BC.periodic
    solver.dt_initial, solution = 0.5 / CELLS / finer, pyclaw.Solution(1, domain)
    solution.state.problem_data["efix"] = True
    solution.q[0] = np.diff(initial_mass(np.linspace(0, 1, CELLS * finer + 1), **drawn)) * CELLS * finer
    solver.setup(solution)
    start, means = time.process_time(), []
    for t in TIMES:
        if t > 0:
            solver.evolve_to_time(solution, t)
        means.append(solution.q[0].reshape(CELLS, finer).mean(1))
    return np.array(means), time.process_time() - start


def main():
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):  # PyClaw's import opens a log
        wall, seconds, peak = ours()
        with h5py.File("set/data.hdf5") as file:
            draws, values = [parameters_of(file, i) for i in range(JUDGED)], file["tensor"][:JUDGED]
        exact = np.array([[exact_means(t, drawn) for t in TIMES[MEASURED]] for drawn in draws])

        def error_of(means):
            return np.abs(np.array(means)[:, MEASURED] - exact).sum() / np.abs(exact).sum()

        error, series = error_of(values), {"MC": [], "superbee": []}
        rows = [["solver", "error of the means", "CPU s for each sample"]]
        rows.append(["`lsnn sweep`", f"{error:.1e}", short(seconds / SAMPLES)])
        for limiter, meshes in series.items():
            for finer in FINER:
                means, times = zip(*(by_pyclaw(drawn, finer, limiter) for drawn in draws), strict=True)
                meshes.append(
                    {"l1": error_of(means), "seconds": np.mean(times), "settings": {"cells": finer}}
                )
                name = f"PyClaw, {limiter}, {CELLS * finer:,} cells"
                rows.append([name, f"{meshes[-1]['l1']:.1e}", short(meshes[-1]["seconds"])])
    equal, beyond = min(seconds_at(meshes, error) for meshes in series.values())
    print(markdown([*rows, ["PyClaw, at our error", f"{error:.1e}", short(equal) + " †" * beyond]], 1))
    print(f"\n{SAMPLES:,} samples took {wall:.1f} s and {peak / 1e6:.0f} MB")


if __name__ == "__main__":
    main()
