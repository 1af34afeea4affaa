"""The mesh beside closed forms: each kind of law, and each kind of trouble."""

import numpy as np
import pytest
from meshed import GAS, OPEN, WATER, gas, line, solved
from scipy.optimize import isotonic_regression
from scipy.special import erfc

from scripts.peers.systems import sod


def riemann(flux, left, right):
    """The waves' speeds are the slopes of the flux's convex or concave hull."""
    states = np.linspace(left, right, 20_001)
    speeds = isotonic_regression(np.diff(flux(states)) / np.diff(states)).x
    return lambda x, t: states[np.searchsorted(speeds, x / t)]


def corey(u):
    return u**2 / (u**2 + (1 - u) ** 2 / 2)


def eluted(x, t):
    ray = np.clip(x / t, 1 / 3, 2 / 3)
    return (np.sqrt(2 * ray / (1 - ray)) - 1) * (x < 1 + t / 2)


def echo(x, t):
    """A pulse between two walls, as its mirror images on a line."""
    right, left = (np.exp(-(((abs((x + way * t + 1) % 2 - 1) - 0.3) / 0.07) ** 2)) for way in (-1, 1))
    return np.stack([right + left, right - left], -1) / 2


def signalled(x, t):
    """A queue grows at a speed of 0.2 until t = 0.5, then leaves in a fan that has not met its tail."""
    if t < 0.5:
        return np.select([x < -0.2 * t, x < 0], [0.2, 1], 0.0)
    fan = np.clip((1 - x / (t - 0.5)) / 2, 0, 1)
    return np.where(x < -0.2 * t, 0.2, fan)


def flooded(x, t):
    """Water with a tracer of concentration 1/2 throughout."""
    return riemann(corey, 1, 0)(x, t)[:, None] * [1, 0.5] + [0, 0.05]


SINE, COREY = "1 + 0.5*sin(2*pi*x)", "u**2/(u**2 + (1 - u)**2/2)"
QUEUE = (1 + 0.5**0.5) / 2
CASES = {
    "Buckley-Leverett": (line(COREY, [-0.2, 1], 0.5, "x < 0", [1, 0]), riemann(corey, 1, 0)),
    "a cubic flux": (line("u**3", [-1, 4], 1, "-sign(x)"), riemann(lambda u: u**3, 1, -1)),
    "an infinite speed": (line("sqrt(u)", [-1, 2], 1, "x < 0", [1, "outflow"]), riemann(np.sqrt, 1, 0)),
    "a flux that jumps off the even faces": (
        line("where(x < 0, 2, 1)*u*(1 - u)", [-0.37, 0.63], 0.5, "where(x < 0, 0.3, 0.1)"),
        lambda x, t: np.select(
            [x < 2 * (0.7 - QUEUE) * t, x < 0], [0.3, QUEUE], np.clip((1 - x / t) / 2, 0.1, 0.5)
        ),
    ),
    "a flow over the road's capacity": (
        line("u*(1 - u)", [0, 1], 0.8, 0, [{"flow": 0.4}, "outflow"]),
        lambda x, t: np.maximum(1 - x / t, 0) / 2,
    ),
    "a thin viscous wave": (
        line("u**2/2", [-0.5, 1], 1, "0.5 - 0.5*tanh(x/0.02)", [1, 0], diffusion=0.005),
        lambda x, t: 0.5 - 0.5 * np.tanh((x - t / 2) / 0.02),
    ),
    "diffusion that vanishes": (
        line(0, [-2, 2], 1, "max(0.1 - x**2/12, 0)", "wall", diffusion="2*max(u, 0)"),
        lambda x, t: np.maximum(0.1 - x**2 / 12 / (1 + t) ** (2 / 3), 0) / (1 + t) ** (1 / 3),
    ),
    "a thin barrier": (
        line(0, [0, 1], 50, 0, [1, 0], diffusion="where(0.5 < x < 0.50001, 1e-5, 1)"),
        lambda x, t: np.interp(x, [0, 0.5, 0.50001, 1], [1, 0.75, 0.25, 0]),
    ),
    "a steady flow of heat through a heavy slab": (
        line(0, [0, 0.2], 1e7, 20, [{"flow": 100}, 20], diffusion=2, storage="2e6*u"),
        lambda x, t: 20 + 50 * (0.2 - x),
    ),
    "adsorption": (line("u", [0, 3], 2, "x < 1", [0, "outflow"], storage="u + 2*u/(1 + u)"), eluted),
    "porosity in layers": (
        line("u", [0, 1], 0.5, 0, [1, "outflow"], storage="where(x < 0.4, 0.25, 1)*u"),
        lambda x, t: 1.0 * (x < t + 0.3),
    ),
    "uptake down to nothing": (
        line("u", [0, 1], 1.2, SINE, "periodic", source="-u/(1e-6 + u)"),
        lambda x, t: np.maximum(1 + 0.5 * np.sin(2 * np.pi * (x - t)) - t, 0),
    ),
    "a stiff source that could hold a front back": (
        line("u", [0, 1], 0.3, "x < 0.3", [1, "outflow"], source="-500*u*(u - 1)*(u - 0.5)"),
        lambda x, t: 1.0 * (x < 0.3 + t),
    ),
    "a source far narrower than a cell": (
        line("u", [0, 1], 0.5, 0, [0, "outflow"], source="exp(-((x - 0.3137)/1e-5)**2)*1e5/sqrt(pi)"),
        lambda x, t: 1.0 * (abs(x - 0.3137 - t / 2) < t / 2),
    ),
    "a source far briefer than a step": (
        line(0, [0, 1], 1, 0, diffusion=0.01, source="(x < 0.5)*exp(-((t - 0.2137)/1e-5)**2)*1e5/sqrt(pi)"),
        lambda x, t: erfc((x - 0.5) / np.sqrt(0.04 * (t - 0.2137))) / 2,
    ),
    "a signal, whose switch mixes place and time": (
        line("u*(1 - (0 < x < 0.01)*((t + floor(x)) % 1 < 0.5))*(1 - u)", [-1, 1], 0.6, "0.2*(x < 0)"),
        signalled,
    ),
    "Sod's tube": (GAS | gas((1, 0, 1), (0.125, 0, 0.1), 0.2), lambda x, t: sod(t, x).T),
    "sound between walls": (
        line(
            {"p": "v", "v": "p"},
            [0, 1],
            1.3,
            {"p": "exp(-((x - 0.3)/0.07)**2)", "v": 0},
            "wall",
            fields=["p", "v"],
        ),
        echo,
    ),
    "a system that is not convex": (
        line(
            {"u": COREY, "c": f"c/(u + 0.1)*({COREY})"},
            [-0.2, 1],
            0.5,
            {"u": "x < 0", "c": "0.5*(x < 0) + 0.05"},
            OPEN,
            fields=["u", "c"],
        ),
        flooded,
    ),
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("tolerance", [3e-2, pytest.param(1e-2, marks=pytest.mark.slow)])
def test_the_error_is_within_the_tolerance_and_near_the_estimate(name, tolerance):
    problem, exact = CASES[name]
    run, (lower, upper), end = solved(problem, tolerance), problem["domain"]["x"], problem["t_end"]
    x = lower + (upper - lower) * (np.arange(20_000) + 0.5) / 20_000
    wanted, got = (
        [values(x, t).reshape(len(x), -1) for t in (0.63 * end, end)] for values in (exact, run.solution)
    )
    start = run.solution(x, 0).reshape(len(x), -1)
    size = np.max([abs(u - np.median(u, 0)).mean(0) for u in (start, *wanted)], 0)
    error = (abs(np.subtract(got, wanted)).mean(1) / size).max()
    assert error < 1.2 * run.estimate and run.estimate <= tolerance


@pytest.mark.parametrize(
    "problem", [GAS | gas((1, -2, 0.4), (1, 2, 0.4), 0.15), GAS | gas((1, 0, 1000), (1, 0, 0.01), 0.012)]
)
def test_a_gas_keeps_its_density_and_pressure_positive(problem):
    solution = solved(problem, 0.3).solution
    rho, m, energy = solution.scaling.value_from_unit(solution.blocks[-1].network.u.mT).unbind(-1)
    assert rho.min() > 0 and (energy - m**2 / (2 * rho)).min() > 0


def test_water_runs_onto_a_nearly_dry_bed():
    problem = WATER | {"t_end": 0.4, "initial": {"h": "where(x < 0, 1, 1e-6)", "q": 0}}
    x = np.linspace(-1, 1, 2001)
    depth = solved(problem).solution["h"](x, 0.4)
    assert depth.min() > 0 and abs(depth - (2 - np.clip(x / 0.4, -1, 2)) ** 2 / 9).mean() < 2e-3
