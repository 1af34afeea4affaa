"""Fit a road to three detectors, with `lsnn.calibrate` and with PyClaw inside SciPy's `least_squares`.

    python -m scripts.benchmarks.calibration     # needs the extra `peers`

Both get the same exact data, first guess, limits and weights. Times are CPU seconds with one thread, imports
aside, and the median of some runs. See docs/calibration.md.
"""

import contextlib
import tempfile
import time
import warnings
from statistics import median

import numpy as np
import torch
from lightning.pytorch import Callback
from scipy.optimize import least_squares

import lsnn_lightning as lsnn
from scripts.data.measurements import DENSITIES, EDGES, JAM, VMAX, detector

LENGTH, WINDOW, TIMES = 4000, 20, np.arange(20.0, 241, 20)
DENSITY_AT, FLOW_AT, SIGMAS = (1200, 2000), 3200, (0.005, 0.05)
GUESS, LIMITS = {"vmax": 18, "jam": 0.22}, {"vmax": [5, 60], "jam": [0.145, 0.4]}
AIM, REPEATS = 1e-3, 3
MESHES = (40, 80, 120, 200, 400, 800)  # each has faces at the detectors
COURANT = 0.9


class Clock(Callback):
    """Notes when the values first come within the aim."""

    def __init__(self):
        self.started, self.reached = time.process_time(), np.inf

    def see(self, values):
        if error(values) <= AIM:
            self.reached = min(self.reached, time.process_time() - self.started)

    def on_train_batch_end(self, trainer, pl_module, *_):
        self.see(pl_module.study.unknowns.values(pl_module.position.detach()))

    def row(self, values, solves):
        return error(values), solves, self.reached, time.process_time() - self.started


def error(values):
    return float(np.abs(np.asarray(values) / [VMAX, JAM] - 1).max())


def readings():
    """The mean densities at two detectors (2, times), and the mean flows at the third."""
    return np.array([detector(x, TIMES, WINDOW)[0] for x in DENSITY_AT]), detector(FLOW_AT, TIMES, WINDOW)[1]


def ours(densities, flows, starts):
    clock = Clock()
    initial = "where(x < {}, {}, where(x < {}, {}, {}))".format(
        EDGES[0], DENSITIES[0], EDGES[1], *DENSITIES[1:]
    )
    problem = lsnn.Problem(
        "vmax*u*(1 - u/jam)",
        {"x": [0, LENGTH]},
        TIMES[-1],
        initial,
        {"x": [DENSITIES[0], "outflow"]},
        parameters=GUESS,
    )
    data = [
        {"rows": (np.array(DENSITY_AT), TIMES, densities), "window": WINDOW, "sigma": SIGMAS[0]},
        {"rows": (TIMES, flows), "x": FLOW_AT, "measures": "flux", "window": WINDOW, "sigma": SIGMAS[1]},
    ]
    trainer = {"enable_progress_bar": False, "callbacks": [clock]}
    fit = lsnn.calibrate(problem, LIMITS, data, starts=starts, trainer=trainer)
    return clock.row(list(fit.values.values()), fit.report["solves"])


def mesh_readings(vmax, jam, cells):
    """By the classic solver with the MC limiter. Flows come from the mass balance, which it keeps exactly."""
    from clawpack import pyclaw, riemann

    solver, width = pyclaw.ClawSolver1D(riemann.traffic_1D), LENGTH / cells
    solver.limiters, solver.all_bcs = pyclaw.limiters.tvd.MC, pyclaw.BC.extrap  # no wave reaches the inlet
    domain = pyclaw.Domain([0], [LENGTH], [cells])
    state = pyclaw.State(domain, 1)
    state.problem_data.update(efix=True, umax=vmax)
    beyond = (np.subtract.outer(state.grid.x.nodes[1:], EDGES) / width).clip(0, 1)  # of each cell
    state.q[0] = (DENSITIES[0] + beyond @ np.diff(DENSITIES)) / jam
    fastest = vmax * np.abs(1 - 2 * DENSITIES / jam).max()
    solver.dt_initial = solver.dt_max = solver.dt = COURANT * width / fastest
    solution, faces, seen = pyclaw.Solution(state, domain), np.rint(np.array(DENSITY_AT) / width), []
    beside = np.add.outer(faces, [-1, 0]).astype(int)

    def look(solver, state):
        seen.append((state.t, state.q[0, beside]))

    solver.before_step, solver.max_steps = look, 10**6
    solver.setup(solution)
    masses = []
    for t in (0, *TIMES):
        if t:
            solver.evolve_to_time(solution, t)
        masses.append(solution.q[0, : round(FLOW_AT / width)].sum() * width * jam)
    look(solver, solution.state)
    t, u = np.array([t for t, _ in seen]), np.array([q for _, q in seen]).mean(2).T * jam
    sums = np.pad((np.diff(t) * (u[:, 1:] + u[:, :-1]) / 2).cumsum(1), ((0, 0), (1, 0)))
    densities = np.diff([np.interp([0, *TIMES], t, each) for each in sums]) / WINDOW
    return densities, vmax * DENSITIES[0] * (1 - DENSITIES[0] / jam) - np.diff(masses) / WINDOW


def theirs(densities, flows, cells):
    clock, solves = Clock(), 0

    def residuals(values):
        nonlocal solves
        solves, (u, f) = solves + 1, mesh_readings(*values, cells)
        clock.see(values)
        return np.r_[(u - densities).ravel() / SIGMAS[0], (f - flows) / SIGMAS[1]]

    guess, bounds = list(GUESS.values()), np.transpose(list(LIMITS.values()))
    # SciPy's default tolerances would go on far beyond the aim.
    best = least_squares(residuals, guess, bounds=bounds, x_scale=guess, xtol=AIM / 10, ftol=AIM)
    return clock.row(best.x, solves)


def main():
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", lsnn.CalibrationWarning)
    data = readings()
    ours(*data, 1)  # for its imports
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):  # PyClaw's import opens a log
        mesh_readings(VMAX, JAM, MESHES[0])

    def row(name, fit, setting):
        off, solves, reached, whole = map(
            median, zip(*(fit(*data, setting) for _ in range(REPEATS)), strict=True)
        )
        first = f"{reached:.2f}" if off <= AIM else "-"
        print(f"| {name} | {off:.1e} | {solves} | {first} | {whole:.2f} |", flush=True)

    print(
        "| fit | error of the values | solves | s to 0.1% | s in all |\n| --- | ---: | ---: | ---: | ---: |"
    )
    row("`lsnn.calibrate`", ours, None)
    row("`lsnn.calibrate`, one start", ours, 1)
    for cells in MESHES:
        row(f"PyClaw, {cells:,} cells", theirs, cells)


if __name__ == "__main__":
    main()
