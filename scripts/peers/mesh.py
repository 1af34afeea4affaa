"""PyClaw's finite volumes, with Fortran kernels and no output: the classic solver, and SharpClaw's WENO5."""

import ctypes
import gc
import subprocess
import tempfile
import time
from functools import cache, lru_cache
from pathlib import Path
from statistics import median
from types import SimpleNamespace

import numpy as np
from clawpack import pyclaw, riemann
from scipy.ndimage import map_coordinates

from scripts.peers.cases import REPEATS

COURANT = {"classic": 0.9, "weno": 2.45}  # PyClaw's own defaults
SAMPLES = 8  # in a 1D cell, for the averages of the initial data
BRIEF = 0.5  # seconds: a shorter run is timed again without stops, several times
RIEMANN = {  # by flux and dimension
    ("burgers", 1): lambda: riemann.burgers_1D,
    ("burgers", 2): lambda: riemann.burgers_2D,
    ("corey", 1): lambda: _compiled("corey.f90"),  # Clawpack ships none
    ("traffic", 1): lambda: riemann.traffic_vc_1D,
    ("rotation", 2): lambda: riemann.vc_advection_2D,
    ("swirl", 2): lambda: riemann.vc_advection_2D,
}
# The classic solver errs less with the f-wave form of the traffic solver, and WENO5 with the plain one.
F_WAVES = {"traffic": lambda: riemann.traffic_vc_fwave_1D}


def run(case, cells, scheme="MC", split=True):
    """Solve on `cells` cells along each axis. `scheme` is "weno", or a limiter of the classic solver.

    In 2D the axes take turns if `split`, and else waves are corrected across them.
    """
    point = _measured(case, cells, scheme, split)
    if point["seconds"] < BRIEF:
        point["seconds"] = median(_unbroken(case, cells, scheme, split) for _ in range(REPEATS))
    yield point


def _measured(case, cells, scheme, split):
    """Values between the cells' centres are interpolated linearly. `means` is the L1 error of cell means."""
    (low, high), periodic = case.side, case.ends == "periodic"
    mesh, sums = _Mesh(case, cells, scheme, split), np.zeros(2)
    exact_means = lru_cache(1)(lambda t: case.means(t, cells))

    def values(t, x):
        q, means = mesh.march(t), exact_means(t)
        sums[:] += np.abs(q - means).sum(), np.abs(means).sum()
        index = (x.T - low) / (high - low) * cells - 0.5
        return map_coordinates(q, index, order=1, mode="grid-wrap" if periodic else "nearest")

    errors = case.errors(values) | {"means": sums[0] / sums[1]}
    mesh.march(case.t_end)
    # Stopping at the measured times adds short steps, which a stored solution would not need.
    levels = int(np.ceil((sum(case.legs) or case.t_end) / mesh.solver.dt_max)) + 1
    return {**errors, "seconds": mesh.seconds, "stored": cells**case.dim * levels}


def _unbroken(case, cells, scheme, split):
    mesh = _Mesh(case, cells, scheme, split)
    mesh.march(case.t_end)
    return mesh.seconds


class _Mesh:
    """A solve, and the CPU seconds that it has taken so far."""

    def __init__(self, case, cells, scheme, split):
        gc.collect()  # SharpClaw keeps its arrays in a Fortran module, until the solver before is deleted
        f_waves, (low, high) = scheme != "weno" and case.flux in F_WAVES, case.side
        waves = F_WAVES[case.flux]() if f_waves else RIEMANN[case.flux, case.dim]()
        means = case.means(1e-30, cells) if case.dim == 2 else None  # finer than a user's, so off the clock
        started = time.process_time()
        self.solver = solver = _solver(case, waves, scheme, (high - low) / cells)
        solver.fwave, self._legs, self._returns = f_waves, case.legs, bool(case.legs)
        if not split:
            solver.dimensional_split, solver.transverse_waves = False, solver.trans_cor
        domain = pyclaw.Domain([low] * case.dim, [high] * case.dim, [cells] * case.dim)
        state = pyclaw.State(domain, 1, num_aux=2 if case.stream else int(case.coefficient is not None))
        if case.coefficient:
            state.aux[0] = case.coefficient(state.grid.x.centers)
        if case.stream:  # the velocities through each cell's left and lower edge, which have no divergence
            psi = case.stream(*state.grid.p_nodes) * cells / (high - low)
            state.aux[:] = np.diff(psi, axis=1)[:-1], -np.diff(psi, axis=0)[:, :-1]
        state.problem_data["efix"] = True
        if means is None:
            fine = low + (high - low) * (np.arange(cells * SAMPLES) + 0.5) / (cells * SAMPLES)
            means = case.start(fine).reshape(cells, SAMPLES).mean(1)
        state.q[0] = means
        self.solution = pyclaw.Solution(state, domain)
        solver.setup(self.solution)
        solver.dt = solver.dt_initial
        self.seconds = time.process_time() - started

    def march(self, t):
        """A flow that returns goes to its end, as a steady one that is reversed after each leg."""
        started = time.process_time()
        for leg in self._legs:
            self.solver.evolve_to_time(self.solution, self.solution.t + leg)
            self.solution.state.aux *= -1
        if not self._returns:
            self.solver.evolve_to_time(self.solution, t)
        self._legs = ()
        self.seconds += time.process_time() - started
        return self.solution.q[0]


def _solver(case, waves, scheme, width):
    if scheme == "weno":
        solver = pyclaw.SharpClawSolver1D(waves)
    else:
        solver = (pyclaw.ClawSolver1D, pyclaw.ClawSolver2D)[case.dim - 1](waves)
        solver.limiters = getattr(pyclaw.limiters.tvd, scheme)
    solver.num_eqn, solver.num_waves, solver.fwave = 1, 1, False
    # No wave reaches a given end or a wall.
    solver.all_bcs = pyclaw.BC.periodic if case.ends == "periodic" else pyclaw.BC.extrap
    solver.aux_bc_lower = solver.aux_bc_upper = list(solver.bc_lower)
    solver.dt_initial = solver.dt_max = COURANT.get(scheme, COURANT["classic"]) * width / case.fastest
    solver.max_steps = 10**6
    return solver


@cache
def _compiled(name):
    """A Fortran Riemann solver of this folder, in the form in which f2py would hand it to PyClaw."""
    with tempfile.TemporaryDirectory() as folder:
        built = Path(folder) / "waves.so"
        source = Path(__file__).with_name(name)
        subprocess.run(["gfortran", "-O3", "-shared", "-fPIC", source, "-o", built], check=True)
        library = ctypes.CDLL(built)
    capsule = ctypes.PYFUNCTYPE(ctypes.py_object, *[ctypes.c_void_p] * 3)(("PyCapsule_New", ctypes.pythonapi))
    return SimpleNamespace(__name__=name, rp1=SimpleNamespace(_cpointer=capsule(library.rp1, None, None)))
