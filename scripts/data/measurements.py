"""Write the synthetic data of the examples that `lsnn calibrate` runs: closed forms, with seeded noise.

Nothing of the package is used, so the examples do not fit the solver to its own output.
"""

import argparse
from pathlib import Path

import numpy as np
from scipy.optimize import brentq

from scripts.peers.cases import CASES

EXAMPLES = Path(__file__).parents[2] / "lsnn_lightning" / "examples"
VMAX, JAM = 28.0, 0.16
EDGES, DENSITIES = np.array([1500.0, 2500.0]), np.array([0.04, 0.14, 0.02])  # of the road at t = 0
COREY, RATIO = 2.6, 0.3
PARTS = 4000  # of a window, for its mean


def density(x, t):
    """By the Lax-Oleinik formula, as the wave speed obeys Burgers' equation. `x` and `t` broadcast."""
    x, t = (each[..., None] for each in np.broadcast_arrays(x, t))
    speeds = VMAX * (1 - 2 * DENSITIES / JAM)
    feet = np.clip(x - speeds * t, np.r_[-np.inf, EDGES], np.r_[EDGES, np.inf])  # the best in each piece
    primitive = speeds[0] * feet + np.maximum(feet[..., None] - EDGES, 0) @ np.diff(speeds)
    foot = np.take_along_axis(feet, (primitive + (x - feet) ** 2 / (2 * t)).argmin(-1)[..., None], -1)
    return (JAM * (1 - (x - foot) / t / VMAX) / 2)[..., 0]


def detector(x, times, window):
    """The mean density and the mean flow over the `window` before each time."""
    u = density(x, times[:, None] - window * (np.arange(PARTS) + 0.5) / PARTS)
    return u.mean(1), (VMAX * u * (1 - u / JAM)).mean(1)


def water(times):
    """What has left a core of length 1 by each time, by Welge's mass balance."""

    def flux(u):
        return u**COREY / (u**COREY + RATIO * (1 - u) ** COREY)

    def speed(u):
        return RATIO * COREY * (u * (1 - u)) ** (COREY - 1) / (u**COREY + RATIO * (1 - u) ** COREY) ** 2

    front = brentq(lambda u: speed(u) * u - flux(u), 0.05, 0.95)
    arrived = [t * speed(front) > 1 for t in times]
    outlet = np.zeros(len(times))
    outlet[arrived] = [brentq(lambda u, t=t: t * speed(u) - 1, front, 1) for t in times[arrived]]
    return times * flux(outlet) - outlet


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=EXAMPLES, metavar="DIR")
    folder, random = parser.parse_args().out, np.random.default_rng(0)

    def write(name, header, rows, truth, sigma):
        rows[:, -1] += random.normal(0, sigma, len(rows))
        label = f"# Synthetic, not measured: the exact solution for {truth}, plus normal noise of {sigma}."
        lines = [label, header, *(",".join(f"{value:.5g}" for value in row) for row in rows)]
        (folder / f"synthetic_{name}.csv").write_text("\n".join(lines) + "\n", "utf-8")

    times, road = np.arange(10.0, 241, 10), f"vmax = {VMAX:g} and jam = {JAM}"
    rows = np.vstack([np.c_[0 * times + x, times, detector(x, times, 10)[0]] for x in (1350, 2000)])
    write("densities", "x (m),t (s),density (cars/m)", rows, road, 0.004)
    write("flows", "t (s),flow (cars/s)", np.c_[times, detector(3200, times, 10)[1]], road, 0.04)
    times, core = np.linspace(0.05, 2, 40), f"n = {COREY} and m = {RATIO}"
    write("water", "t (pore volumes),water (pore volumes)", np.c_[times, water(times)], core, 0.003)
    x, t = random.uniform(0, (2, 0.8), (200, 2)).T
    write("wave", "x,t,u", np.c_[x, t, CASES["sine"].exact(t, x)], "k = 1 from 0.5 + sin(pi x)", 0.02)


if __name__ == "__main__":
    main()
