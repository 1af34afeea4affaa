"""Sod's tube and a dam break: their exact solutions, the tolerance's measure of error, and PyClaw on them."""

import time
from dataclasses import dataclass, field

import numpy as np
from scipy.optimize import brentq

from scripts.peers.cases import Case

TIMES, POINTS = 8, 100_000  # at which the worst error is sought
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


# Water of depth 1 runs into water of depth 0.1, with g = 1. Between fan and bore it has one depth and speed.
DEPTH = brentq(lambda h: 2 * (1 - h**0.5) - (h - 0.1) * ((h + 0.1) / (0.2 * h)) ** 0.5, 0.1, 1, xtol=1e-15)
CURRENT = 2 * (1 - DEPTH**0.5)
BORE = DEPTH * CURRENT / (DEPTH - 0.1)


def dam_break(t, x):
    """Depth and discharge (2, ...)."""
    speed = (2 * (1 + x / t) / 3).clip(0, CURRENT) * (x / t < BORE)
    depth = np.where(x / t < BORE, (1 - speed / 2) ** 2, 0.1)
    return np.stack([depth, depth * speed])


@dataclass(frozen=True)
class System(Case):
    """`law` has the fields and their flux. `riemann` names the solver in PyClaw, which takes `data`."""

    law: dict = field(default_factory=dict)
    riemann: str = ""
    data: dict = field(default_factory=dict)

    def config(self):
        return self.law | {"domain": {"x": self.side}, "t_end": self.t_end, "initial": self.initial}

    def worst_error(self, solution):
        """As a tolerance has it: the greatest L1 error of any field at any time, over that field's size.

        `solution(t, x)` is asked in rising order of time, at the middles of cells that close in on each jump.
        """
        errors, sizes = [], []
        for t in self.t_end * np.arange(1, TIMES + 1) / TIMES:
            edges = self.cuts(t, POINTS)
            x, widths = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
            errors.append(np.abs(solution(t, x[:, None]) - self.exact(t, x)) @ widths)
        for t in np.linspace(1e-30, self.t_end, TIMES + 1):
            even = self.exact(t, np.linspace(*self.side, POINTS))
            sizes.append(np.abs(even - np.median(even, 1, keepdims=True)).mean(1) * np.ptp(self.side))
        return float((np.max(errors, 0) / np.max(sizes, 0)).max())


SOD = System(
    title="Sod's tube",
    flux="euler",
    side=(0, 1),
    t_end=0.2,
    initial={"rho": "where(x < 0.5, 1, 0.125)", "m": 0, "E": "where(x < 0.5, 2.5, 0.25)"},
    ends="outflow",
    exact=sod,
    fastest=2.2,
    shocks=lambda t: [0.5 + SPEED * t, 0.5 + SHOCK * t],
    law={
        "fields": ["rho", "m", "E"],
        "parameters": {"p": "0.4*(E - m**2/(2*rho))"},
        "flux": {"rho": "m", "m": "m**2/rho + p", "E": "(E + p)*m/rho"},
    },
    riemann="euler_with_efix_1D",
    data={"gamma": GAMMA, "gamma1": GAMMA - 1, "efix": True},
)
DAM = System(
    title="Dam break",
    flux="shallow water",
    side=(-1, 1),
    t_end=0.4,
    initial={"h": "where(x < 0, 1, 0.1)", "q": 0},
    ends="outflow",
    exact=dam_break,
    fastest=1.4,
    shocks=lambda t: [BORE * t],
    law={"fields": ["h", "q"], "flux": {"h": "q", "q": "q**2/h + h**2/2"}},
    riemann="shallow_roe_with_efix_1D",
    data={"grav": 1.0, "dry_tolerance": 1e-3, "sea_level": 0.0},
)


class PyClawRun:
    """The classic solver with Roe's waves, as a `solution(t, x)` that marches on when it is asked.

    `seconds` are those of setting up and marching so far. Values are interpolated linearly between centres.
    """

    def __init__(self, system, cells, limiter):
        from clawpack import pyclaw, riemann

        clock = time.process_time()
        self.solver = solver = pyclaw.ClawSolver1D(getattr(riemann, system.riemann))
        solver.limiters, solver.all_bcs = getattr(pyclaw.limiters.tvd, limiter), pyclaw.BC.extrap
        solver.dt_initial, solver.max_steps = 0.9 * np.ptp(system.side) / cells / system.fastest, 10**6
        domain = pyclaw.Domain(system.side[:1], system.side[1:], [cells])
        self.state = state = pyclaw.State(domain, len(system.law["fields"]))
        state.problem_data.update(system.data)
        state.q[:] = system.start(state.grid.x.centers)
        self.solution = pyclaw.Solution(state, domain)
        solver.setup(self.solution)
        solver.dt = solver.dt_initial
        self.seconds = time.process_time() - clock

    def march(self, t):
        clock = time.process_time()
        self.solver.evolve_to_time(self.solution, t)
        self.seconds += time.process_time() - clock
        return self

    def __call__(self, t, x):
        self.march(t)
        return np.stack([np.interp(x[:, 0], self.state.grid.x.centers, each) for each in self.state.q])
