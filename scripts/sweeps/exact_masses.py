"""Exact entropy solutions, each as an antiderivative in x. Its differences are exact masses."""

import numpy as np


def osher(flux, place, left, right):
    """One jump under any flux: an extremum of f(u) − ξu over the states between."""
    way = 1 if left < right else -1

    def mass(x, t):
        speed = ((x - place) / t)[:, None]
        # Each of 16 stretches of states is searched apart, since two distant ones tie at a shock.
        ends = np.linspace(left, right, 17)
        a, b = np.broadcast_arrays(ends[:-1], ends[1:], speed)[:2]
        best = way * (flux(ends) - speed * ends)
        for _ in range(48):
            c, d = b - 0.618 * (b - a), a + 0.618 * (b - a)
            at_c, at_d = (way * (flux(u) - speed * u) for u in (c, d))
            a, b = np.where(at_c < at_d, a, c), np.where(at_c < at_d, d, b)
        return -t * way * np.minimum(best.min(1), at_c.min(1))

    return mass


def lax_oleinik(places, values, decay=0.0):
    """Burgers' equation with the source −decay·u, from straight pieces through rows, with period 1."""
    laps = np.arange(-3, 3)[:, None]
    y, u = (places + laps).ravel(), np.tile(values, len(laps))
    masses = np.r_[0, np.cumsum(np.diff(y) * (u[1:] + u[:-1]) / 2)]

    def mass(x, t):
        fading = np.exp(-decay * t)
        t = (1 - fading) / decay if decay else t
        least = np.full_like(x, np.inf)
        for i in np.flatnonzero(np.diff(y) > 0):
            width = y[i + 1] - y[i]
            slope, ahead = (u[i + 1] - u[i]) / width, x - y[i]
            inner = np.clip((ahead - t * u[i]) / (1 + t * slope), 0, width) if 1 + t * slope > 0 else 0
            least = np.minimum(
                least, masses[i] + inner * (u[i] + slope * inner / 2) + (ahead - inner) ** 2 / (2 * t)
            )
        return fading * least

    return mass
