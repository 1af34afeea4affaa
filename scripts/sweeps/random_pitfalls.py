"""Seeded random problems with narrow features, poles, open inlets and sources that switch on u.

Each has a closed form for the mass left of a place, and for what has passed it.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import erf, wrightomega

GAUSS, WEIGHTS = np.polynomial.legendre.leggauss(24)


@dataclass
class Pitfall:
    family: str
    section: dict  # the config's `problem:`
    mass: Callable  # ∫ u dx from 0 to x, of (x, t)
    passed: Callable  # of (x, t)
    tolerance: float = 1e-4


def pitfall(seed):
    draw = FAMILIES[seed % len(FAMILIES)]
    return Pitfall(draw.__name__, *draw(np.random.default_rng(seed)))


def _spread(rng, low, high):
    """A number of four digits, whose logarithm is uniform."""
    return float(f"{np.exp(rng.uniform(np.log(low), np.log(high))):.4g}")


def _line(flux, length, t_end, initial, ends, source=None):
    domain, boundary = {"x": [0, length]}, {"x": ends}
    return {
        "flux": flux,
        "domain": domain,
        "t_end": t_end,
        "initial": initial,
        "boundary": boundary,
        "source": source,
    }


def _pulses(rng, name, span):
    """A formula that is zero but for narrow pulses between 0 and `span`, and its antiderivative."""
    at, width = _spread(rng, 0.1 * span, 0.9 * span), _spread(rng, 1e-6 * span, 1e-4 * span)
    period, share = _spread(rng, span / 300, span / 3), _spread(rng, 1e-3, 3e-2)
    level, angle = float(np.cos(np.pi * share)), np.pi * share

    def crests(z):
        turns = np.round((z - at) / period)
        phase = (2 * np.pi * ((z - at) / period - turns)).clip(-angle, angle)
        return (
            (2 * turns * (np.sin(angle) - level * angle) + np.sin(phase) - level * phase) * period / 2 / np.pi
        )

    def steps(z):
        return (z + at) // period * share * period + np.minimum((z + at) % period, share * period)

    def hat(z):
        return width * (s := ((z - at) / width).clip(-1, 1)) * (1 - s * s / 3)

    def ramp(z):
        return np.logaddexp(z / width, -z / width) * width

    expanded = f"({name}*{name} - {2 * at!r}*{name} + {at * at!r})"
    wide = 100 * width  # an expanded square loses digits
    return [
        (f"max(cos(2*pi*({name} - {at})/{period}) - {level!r}, 0)", crests),
        (f"where(({name} + {at}) % {period} < {share * period!r}, 1, 0)", steps),
        (f"max(1 - (({name} - {at})/{width})**2, 0)", hat),
        (f"exp(-{expanded}/{wide * wide!r})", lambda z: wide * np.pi**0.5 / 2 * erf((z - at) / wide)),
        (
            f"tanh(({name} - {at})/{width}) - tanh(({name} - {at + 3 * width!r})/{width})",
            lambda z: ramp(z - at) - ramp(z - at - 3 * width),
        ),
    ][rng.integers(5)]


def pulsed_inflow(rng):
    speed, t_end = _spread(rng, 0.1, 10), _spread(rng, 1, 1e4)
    formula, total = _pulses(rng, "t", t_end)

    def passed(x, t):
        return speed * (total(np.maximum(t - x / speed, 0)) - total(np.zeros(1)))

    section = _line(f"{speed}*u", _spread(rng, 0.3, 2) * speed * t_end, t_end, 0, [formula, "outflow"])
    return section, lambda x, t: passed(0 * x, t) - passed(x, t), passed


def pulsed_data(rng):
    speed, length = _spread(rng, 0.1, 10), _spread(rng, 1, 1e4)
    formula, total = _pulses(rng, "x", length)

    def mass(x, t):
        return total(np.maximum(x - speed * t, 0)) - total(np.zeros(1))

    section = _line(f"{speed}*u", length, _spread(rng, 0.1, 1) * length / speed, formula, [0, "outflow"])
    return section, mass, lambda x, t: mass(x, 0) - mass(x, t)


def spill(rng):
    """A small disc, cap or bell in x and t. After it the flow carries its shadow along x − t."""
    length = _spread(rng, 1, 1e4)
    radius, (a, b) = (
        _spread(rng, 1e-4, 1e-2) * length,
        (rng.uniform([0.1, 0.004], [0.4, 0.008]) * length).tolist(),
    )
    radius = min(radius, b / 5, 0.002 * length)
    square = f"((x - {a!r})**2 + (t - {b!r})**2)/{radius * radius!r}"

    def cap(s):
        return (s * (5 - 2 * s * s) * np.sqrt(1 - s * s) + 3 * np.arcsin(s)) / 6

    formula, shadow = [
        (f"where({square} < 1, 1, 0)", lambda s: np.arcsin(s := s.clip(-1, 1)) + s * np.sqrt(1 - s * s)),
        (f"max(1 - {square}, 0)", lambda s: cap(s.clip(-1, 1))),
        (f"exp(-{square})", lambda s: np.pi / 2 * erf(s)),
    ][rng.integers(3)]

    def mass(x, t):
        return radius**2 * (shadow((x - t - a + b) / radius / 2**0.5) - shadow(np.full(1, -np.inf)))

    def passed(x, t):
        return (mass(x + 2 * length, t) - mass(x, t)) * (x > a)

    return _line("u", length, 0.6 * length, 0, [0, "outflow"], formula), mass, passed, 1e-3


def _aged(value, length, t_end, speed, kink, section):
    """Data that are the same everywhere and at the inlet have the `value` of their age."""

    def total(age):
        edges = np.union1d(kink * (1 + np.outer([-1, 1], 0.5 ** np.arange(30))), [0, kink])[:, None]
        low, high = np.minimum(edges, age), np.minimum(np.append(edges[1:], np.inf)[:, None], age)
        z = (low + high)[..., None] / 2 + (high - low)[..., None] / 2 * GAUSS
        return (value(z) @ WEIGHTS * (high - low) / 2).sum(0)

    def mass(x, t):
        return speed * total(np.minimum(x / speed, t)) + np.maximum(x - speed * t, 0) * value(np.array(t))

    def passed(x, t):
        return speed * total(np.minimum(x / speed, t)) + np.maximum(speed * t - x, 0) * value(x / speed)

    return _line(f"{speed}*u", length, t_end, section[0], [section[0], "outflow"], section[1]), mass, passed


def uptake(rng):
    """Michaelis and Menten's, whose pole lies just below zero."""
    start, rate, speed = (_spread(rng, 0.1, 10) for _ in range(3))
    half, life = _spread(rng, 1e-4, 1e-1) * start, start / rate

    def value(age):
        return half * wrightomega(np.log(start / half) + (start - rate * age) / half).real

    length, t_end = _spread(rng, 1.2, 3) * speed * life, _spread(rng, 1.2, 3) * life
    return _aged(value, length, t_end, speed, life, (start, f"-{rate}*u/({half!r} + u)"))


def floor(rng):
    """A source that changes, or stops, at a level of u."""
    start, rate, speed = (_spread(rng, 0.1, 10) for _ in range(3))
    level, slower = _spread(rng, 0.1, 0.9) * start, [0, _spread(rng, 0.05, 0.5) * rate][rng.integers(2)]
    life, decays = (start - level) / rate, rng.random() < 0.5
    if decays:
        life = float(np.log(start / level)) / rate

    def value(age):
        return np.where(
            age < life,
            start * np.exp(-rate * age) if decays else start - rate * age,
            level - slower * (age - life),
        )

    source = f"where(u > {level!r}, -{rate}{'*u' * decays}, -{slower!r})"
    length, t_end = _spread(rng, 0.7, 3) * speed * life, _spread(rng, 1.2, 9) * life
    return _aged(value, length, t_end, speed, life, (start, source))


def open_inlet(rng):
    """A ramp of data leaves, and the inlet's own value grows, decays or swings as the source has it."""
    speed, t_end, start = _spread(rng, 0.3, 60), _spread(rng, 1, 30), _spread(rng, 1e-3, 10)
    rate, pace, slope = (
        float(rng.uniform(-2, 8)) / t_end,
        _spread(rng, 1, 30) / t_end,
        _spread(rng, 0.1, 1) * start,
    )
    swing = [0, _spread(rng, 0.1, 1) * pace][rng.integers(2)]

    def factor(t):
        return np.exp(rate * t + swing / pace * np.sin(pace * t))

    def mass(x, t):
        return factor(t) * (start * x + slope * np.maximum(x - speed * t, 0) ** 2 / 2)

    def passed(x, t):
        edges = np.union1d(np.linspace(0, t, 65), min(x[0] / speed, t))
        z = edges[:-1, None] + np.diff(edges)[:, None] * (1 + GAUSS) / 2
        return (
            speed
            * (factor(z) * (start + slope * np.maximum(x - speed * z, 0)))
            @ WEIGHTS
            @ np.diff(edges)
            / 2
        )

    source = f"({rate!r} + {swing!r}*cos({pace!r}*t))*u"
    return _line(f"{speed}*u", 2, t_end, f"{start} + {slope!r}*x", "outflow", source), mass, passed


FAMILIES = (pulsed_inflow, pulsed_data, spill, uptake, floor, open_inlet)
