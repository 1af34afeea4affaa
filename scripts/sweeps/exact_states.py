"""Known solutions of laws in one dimension, in NumPy. Each is called with sorted places (N,) and one time."""

import numpy as np
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline
from scipy.optimize import brentq, isotonic_regression
from scipy.special import erfc, erfcx, log_ndtr, softmax


def fields(*values):
    return np.stack(np.broadcast_arrays(*values), -1)


def one_jump(flux, storage, left, right, place=0.5):
    """S(u)_t + f(u)_x = 0. The waves' speeds are the slopes of the hull of f as a function of S."""
    u = left + (right - left) * np.sin(np.linspace(0, np.pi / 2, 200_001)[np.r_[0, 200:199_801, -1]]) ** 2
    stored = np.diff(storage(u))
    speeds = isotonic_regression(np.diff(flux(u)) / stored, weights=abs(stored)).x
    return lambda x, t: np.interp((x - place) / t, speeds, (u[1:] + u[:-1]) / 2, left, right)


def two_waves(left, right, gamma, water=False, place=0.5):
    """The Riemann problem of a gas, from states (density, speed, pressure), and those three as its result.

    Shallow `water` is a gas with γ = 2 whose pressure is a function of the density across shocks too.
    """

    def density_at(p, density, pressure):
        if water or p <= pressure:
            return density * (p / pressure) ** (1 / gamma)
        ratio = (gamma - 1) / (gamma + 1)
        return density * (p + ratio * pressure) / (ratio * p + pressure)

    def slowing(p, density, _, pressure):
        behind = density_at(p, density, pressure)
        if p > pressure:
            return np.sqrt((p - pressure) * (1 / density - 1 / behind))
        return 2 * np.sqrt(gamma) / (gamma - 1) * (np.sqrt(p / behind) - np.sqrt(pressure / density))

    p = brentq(lambda p: slowing(p, *left) + slowing(p, *right) + right[1] - left[1], 1e-30, 1e9, xtol=1e-30)
    contact = left[1] - slowing(p, *left)

    def leftward(ray, density, speed, pressure, contact):
        behind, sound = density_at(p, density, pressure), np.sqrt(gamma * pressure / density)
        if behind > density:
            ahead = ray < (behind * contact - density * speed) / (behind - density)
            return np.where(ahead[:, None], [density, speed, pressure], [behind, contact, p])
        ray = ray.clip(speed - sound, contact - np.sqrt(gamma * p / behind))
        local = (2 * sound + (gamma - 1) * (speed - ray)) / (gamma + 1)
        thinning = (local / sound) ** (2 / (gamma - 1))
        return fields(density * thinning, ray + local, pressure * thinning**gamma)

    def state(x, t):
        ray, mirror = (x - place) / t, np.array([1, -1, 1])
        beyond = mirror * leftward(-ray, *(mirror * right), -contact)
        return np.where((ray < contact)[:, None], leftward(ray, *left, contact), beyond)

    return state


def conserved(state, gamma):
    """Density, momentum and energy (..., 3), from density, speed and pressure."""
    density, speed, pressure = np.moveaxis(state, -1, 0)
    return fields(density, density * speed, pressure / (gamma - 1) + density * speed**2 / 2)


def cole_hopf(potential, fastest, viscosity):
    """Viscous Burgers from smooth data with this antiderivative: u is a weighted mean of (x − y)/t."""

    def state(x, t):
        width = np.sqrt(viscosity * t)
        reach = fastest * t + 12 * width
        y = np.arange(x[0] - reach, x[-1] + reach, min(width / 4, np.sqrt(viscosity / fastest) / 30))
        start, parts = potential(y), []

        def power(x, some=slice(None)):
            return -((x[:, None] - y[some]) ** 2 / (2 * t) + start[some]) / (2 * viscosity)

        for part in np.array_split(x, len(x) // 200 + 1):
            ends = power(part[[0, -1]])  # the feet that count move right as x does
            first, last = np.flatnonzero((ends > ends.max(1, keepdims=True) - 35).any(0))[[0, -1]]
            some = slice(first, last + 1)
            parts.append((part - softmax(power(part, some), 1) @ y[some]) / t)
        return np.concatenate(parts)

    return state


def viscous_steps(places, values, viscosity):
    """The same from steps, for which the integrals are normal distributions. `values` has one more entry."""
    values, ends = np.array(values), np.r_[-np.inf, places, np.inf]
    offsets = np.r_[0, np.cumsum(-np.diff(values) * places)]

    def state(x, t):
        feet = x[:, None] - values * t
        a, b = ((each - feet) / np.sqrt(2 * viscosity * t) for each in (ends[:-1], ends[1:]))
        low, high = log_ndtr(np.where(a > 0, -b, a)), log_ndtr(np.where(a > 0, -a, b))
        power = -(offsets + values * x[:, None] - values**2 * t / 2) / (2 * viscosity)
        return softmax(power + high + np.log1p(-np.exp(low - high)), 1) @ values

    return state


def column(speed, dispersion, decay=0.0, flow=False):
    """u_t + v u_x = D u_xx − k u from 0, with the value 1 or the `flow` v at x = 0 (van Genuchten 1981)."""
    v, faster = speed, np.sqrt(speed**2 + 4 * decay * dispersion)

    def state(x, t):
        if t <= 0:
            return 0 * x
        width = 2 * np.sqrt(dispersion * t)
        bell = np.exp(-(((x - v * t) / width) ** 2) - decay * t)
        front = np.exp((v - faster) * x / (2 * dispersion)) * erfc((x - faster * t) / width)
        image, plain = (bell * erfcx((x + each * t) / width) for each in (faster, v))
        if not flow:
            return (front + image) / 2
        if decay:
            return (
                v * front / (v + faster) + v * image / (v - faster) + v**2 / (2 * decay * dispersion) * plain
            )
        spread = v * np.sqrt(t / (np.pi * dispersion)) * bell
        return front / 2 + spread - (1 + v * (x + v * t) / dispersion) * plain / 2

    return state


def barenblatt(power, height, radius, place=0.5):
    """u_t = (u^m)_xx from a hump. Returns the solution, and the hump's age at t = 0."""
    age = (power - 1) / (2 * power * (power + 1)) * radius**2 / height ** (power - 1)

    def state(x, t):
        growth = (1 + t / age) ** (1 / (power + 1))
        return height / growth * (1 - ((x - place) / (radius * growth)) ** 2).clip(0) ** (1 / (power - 1))

    return state, age


def heated_layers(places, diffusions, storages, closed):
    """s u_t = (D u_x)_x on [0, 1] from 0, with u = 1 at x = 0, and at x = 1 a wall if `closed`, or else 0.

    Its Laplace transform is two exponentials in each layer, and is inverted on Talbot's contour.
    """
    ends, count, diffusions = np.r_[0, places, 1], len(diffusions), np.array(diffusions)

    def transform(x, s):
        rate = np.sqrt(s * np.array(storages) / diffusions)
        fade, pull, rows = (
            np.exp(-rate * np.diff(ends)),
            diffusions * rate,
            np.zeros((2 * count,) * 2, complex),
        )
        rows[0, :2], rows[-1, -2:] = (1, fade[0]), (fade[-1], -1 if closed else 1)
        for i in range(count - 1):
            before, after = np.array([fade[i], 1]), np.array([1, fade[i + 1]])
            rows[2 * i + 1, 2 * i : 2 * i + 4] = *before, *-after
            rows[2 * i + 2, 2 * i : 2 * i + 4] = (
                *(pull[i] * before * [1, -1]),
                *(pull[i + 1] * after * [-1, 1]),
            )
        weights, i = np.linalg.solve(rows, np.eye(2 * count)[0] / s), np.searchsorted(places, x)
        away = np.exp(-rate[i] * (x - ends[i])), np.exp(-rate[i] * (ends[i + 1] - x))
        return weights[2 * i] * away[0] + weights[2 * i + 1] * away[1]

    def state(x, t, nodes=16):
        angle = np.pi * np.arange(1, nodes) / nodes
        cot, radius = 1 / np.tan(angle), 0.4 * nodes / t
        contour, slope = (
            radius * np.r_[1, angle * (cot + 1j)],
            np.r_[0.5, 1 + 1j * (angle * (1 + cot**2) - cot)],
        )
        terms = (np.exp(s * t) * each * transform(x, s) for s, each in zip(contour, slope, strict=True))
        return radius / nodes * sum(terms).real

    return state


def spectral(rate, initial, times):
    """A smooth solution on the ring [0, 1] at some `times`, with modes doubled until the last are nothing.

    `rate(u, x, t, d)` gives u_t (m, N), where `d` differentiates by x. `initial(x)` gives (m, N).
    """
    for count in 2 ** np.arange(6, 12):
        x, waves = np.arange(count) / count, 2j * np.pi * np.arange(count // 2 + 1)

        def change(t, u, x=x, waves=waves):
            return rate(u.reshape(-1, len(x)), x, t, lambda f: np.fft.irfft(waves * np.fft.rfft(f))).ravel()

        found = solve_ivp(change, (0, times[-1]), initial(x).ravel(), "DOP853", times, rtol=1e-8, atol=1e-9)
        modes = np.fft.rfft(found.y.T.reshape(len(found.t), -1, count))
        if found.success and abs(modes[..., -count // 16 :]).max() < 1e-6 * abs(modes[..., 1:]).max():
            break
    else:
        raise ValueError("the solution is not smooth")
    fine = 16 * np.fft.irfft(modes, 16 * count)
    curves = CubicSpline(np.linspace(0, 1, 16 * count + 1), np.dstack([fine, fine[..., :1]]), axis=2)
    return lambda x, t: curves(x)[abs(np.array(times) - t).argmin()].T
