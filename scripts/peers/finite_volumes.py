"""Time `method: mesh` beside PyClaw at equal error, on Sod's tube and the four quadrants. See docs/mesh.md.

python -m scripts.peers.finite_volumes     # needs the extra `peers`, and takes about three minutes
"""

import contextlib
import tempfile
import time

import numpy as np
import torch
from scipy.optimize import brentq

from scripts.peers import networks
from scripts.peers.cases import CASES, Case
from scripts.peers.summary import markdown, seconds_at, short

GAMMA = 1.4
SOUND, AHEAD = GAMMA**0.5, (GAMMA * 0.1 / 0.125) ** 0.5  # in the gas at rest on the left, and on the right


def _fan_speed(p):
    return 2 * SOUND / (GAMMA - 1) * (1 - p ** ((GAMMA - 1) / (2 * GAMMA)))


def _shock_speed(p):
    return AHEAD * ((GAMMA + 1) / (2 * GAMMA) * (p / 0.1 - 1) + 1) ** 0.5


# Between the waves, the fan and the shock leave the gas with one pressure and one speed.
PRESSURE = brentq(lambda p: _fan_speed(p) - (p - 0.1) / (0.125 * _shock_speed(p)), 0.1, 1, xtol=1e-15)
SPEED, SHOCK = _fan_speed(PRESSURE), _shock_speed(PRESSURE)


def sod(t, x):
    """Density, momentum and energy (3, ...)."""
    ray = (x - 0.5) / t
    speed = (2 * (SOUND + ray) / (GAMMA + 1)).clip(0, SPEED) * (ray < SHOCK)
    density = (1 - (GAMMA - 1) / 2 * speed / SOUND) ** (2 / (GAMMA - 1))
    pressure = np.where(ray < SHOCK, density**GAMMA, 0.1)
    density = np.select([ray < SPEED, ray < SHOCK], [density, 0.125 * SHOCK / (SHOCK - SPEED)], 0.125)
    return np.stack([density, density * speed, pressure / (GAMMA - 1) + density * speed**2 / 2])


class Tube(Case):
    def config(self):
        return {
            "fields": ["rho", "m", "E"],
            "parameters": {"p": "0.4*(E - m**2/(2*rho))"},
            "flux": {"rho": "m", "m": "m**2/rho + p", "E": "(E + p)*m/rho"},
            "domain": {"x": self.side},
            "t_end": self.t_end,
            "initial": {"rho": "where(x < 0.5, 1, 0.125)", "m": 0, "E": "where(x < 0.5, 2.5, 0.25)"},
        }


SOD = Tube(
    *("Sod's tube", "euler", (0, 1), 0.2, "", ("outflow", "outflow"), sod),
    fastest=2.2,
    shocks=lambda t: [0.5 + SPEED * t, 0.5 + SHOCK * t],
)


def tube_by_pyclaw(cells, limiter):
    """The classic solver with Roe's waves. It is timed in one go, and measured in another."""
    from clawpack import pyclaw, riemann

    def started():
        solver = pyclaw.ClawSolver1D(riemann.euler_with_efix_1D)
        solver.limiters, solver.all_bcs = getattr(pyclaw.limiters.tvd, limiter), pyclaw.BC.extrap
        solver.dt_initial, solver.max_steps = 0.9 / cells / SOD.fastest, 10**6
        domain = pyclaw.Domain([0], [1], [cells])
        state = pyclaw.State(domain, 3)
        state.problem_data.update(gamma=GAMMA, gamma1=GAMMA - 1, efix=True)
        state.q[:] = SOD.start(state.grid.x.centers)
        solver.setup(solution := pyclaw.Solution(state, domain))
        solver.dt = solver.dt_initial
        return solver, solution

    clock = time.process_time()
    solver, solution = started()
    solver.evolve_to_time(solution, SOD.t_end)
    seconds, (solver, solution) = time.process_time() - clock, started()

    def values(t, x):
        solver.evolve_to_time(solution, t)
        return np.stack([np.interp(x[:, 0], solution.state.grid.x.centers, each) for each in solution.q])

    return SOD.errors(values) | {"seconds": seconds}


def quadrants_by_pyclaw(cells, limiter):
    from scripts.peers import mesh

    return next(mesh.run(CASES["quadrants"], cells, limiter))


# The problem, our tolerances, PyClaw and its meshes.
DUELS = (
    (SOD, (1e-2, 3e-3, 1.5e-3), tube_by_pyclaw, (200, 400, 800, 1600, 3200, 6400)),
    (CASES["quadrants"], (2e-2, 1e-2, 5e-3), quadrants_by_pyclaw, (50, 100, 200, 400, 700)),
)


def main():
    torch.set_num_threads(1)
    rows = [["problem", "tolerance", "L1", "mesh, s", "PyClaw, s", "ratio"]]
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):  # PyClaw's import opens a log
        for case, tolerances, theirs, meshes in DUELS:
            next(networks.run(case, method="mesh", tolerance=0.5))  # a first call costs more
            series = [
                [theirs(cells, limiter) | {"settings": {"cells": cells}} for cells in meshes]
                for limiter in ("MC", "superbee")
            ]
            for tolerance in tolerances:
                own = next(networks.run(case, method="mesh", tolerance=tolerance))
                seconds, beyond = min(seconds_at(each, own["l1"], dim=case.dim) for each in series)
                figures = [f"{own['l1']:.1e}", short(own["seconds"]), short(seconds) + " †" * beyond]
                title = case.title * (tolerance == tolerances[0])
                rows.append(
                    [
                        title,
                        f"{tolerance:g}" + " (missed)" * own["short"],
                        *figures,
                        short(own["seconds"] / seconds),
                    ]
                )
    print(markdown(rows, 1))


if __name__ == "__main__":
    main()
