"""Seeded random laws in one dimension with systems, diffusion and storage, each with its true solution.

Each kind is a function that draws a problem on [0, 1]. One problem in three is then put into other units.
"""

import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from scripts.sweeps import exact_states as exact
from scripts.sweeps import random_problems
from scripts.sweeps.knots import solved
from scripts.sweeps.random_problems import Dice, evaluated

SHARES = (0.03, 0.21, 0.48, 0.77, 1.0)  # of the run: the times at which the truth is known
TIGHT = 3e-6  # the bound on a truth from the moving knots
GAS = {"rho": "m", "m": "m**2/rho + p", "E": "(E + p)*m/rho"}
WATER = {"h": "q", "q": "q**2/h + h**2/2"}


class NoTruthError(Exception):
    """The moving knots miss the bound that a truth needs, so another problem is drawn."""


@dataclass
class KnownLaw:
    """`truth(x, t)` gives (N,) or (N, m). `gain` is how fast each field's total grows, if that is known."""

    section: dict
    truth: Callable
    gain: np.ndarray | float | None = None


def line(flux, t_end, initial, sides="outflow", **more):
    names = {"fields": list(flux)} if isinstance(flux, dict) and "rows" not in flux else {}
    return {
        **names,
        "flux": flux,
        "domain": {"x": [0, 1]},
        "t_end": float(f"{t_end:.4g}"),
        "initial": initial,
        "boundary": {"x": sides},
        **more,
    }


def steps(places, values, name="x"):
    pairs = list(zip(places, values[:-1], strict=True))
    return (
        "".join(f"where({name} < {at}, {value}, " for at, value in pairs) + f"{values[-1]}" + ")" * len(pairs)
    )


def fluid(left, right, gamma=None, walls=False):
    """A Riemann problem of states (density, speed, pressure), or with no `gamma` of (depth, speed).

    Between `walls` each state also meets its mirror image. The run ends before any two waves meet.
    """
    flux, water, ratio = GAS if gamma else WATER, not gamma, gamma or 2
    left, right = (np.array([*each, each[0] ** 2 / 2][:3]) for each in (left, right))
    pairs = {0: (left * [1, -1, 1], left), 0.5: (left, right), 1: (right, right * [1, -1, 1])}
    waves = [exact.two_waves(*pairs[at], ratio, water, at) for at in (pairs if walls else [0.5])]
    x = np.linspace(-100, 100, 20_001)
    states = np.concatenate([each(x, 1) for each in waves])
    fastest = (abs(states[:, 1]) + np.sqrt(ratio * states[:, 2] / states[:, 0])).max()

    def truth(x, t):
        nearest = np.rint(2 * x).astype(int) * walls
        return exact.conserved(np.choose(nearest[:, None], [each(x, t) for each in waves]), ratio)[
            :, : len(flux)
        ]

    ends = exact.conserved(np.array([left, right]), ratio)
    initial = {name: steps([0.5], ends[:, i]) for i, name in enumerate(flux)}
    section = line(flux, (0.24 if walls else 0.45) / fastest, initial, "wall" if walls else "outflow")
    if gamma:
        section["parameters"] = {"p": f"{gamma - 1:.10g}*(E - m**2/(2*rho))"}
    flows = [u * v + p * np.array([0, 1, v]) for u, (_, v, p) in zip(ends, (left, right), strict=True)]
    return KnownLaw(section, truth, (np.array([0, np.nan, 0]) if walls else flows[0] - flows[1])[: len(flux)])


def smooth_ring(flux, t_end, initial, **terms):
    """Any law on a ring that stays smooth. Each term is a formula, or for a system a mapping of them."""
    section = line(flux, t_end, initial, "periodic", **terms)
    names = section.get("fields", ["u"])

    def term(key):
        given = section.get(key, {})
        given = given if isinstance(given, dict) else {"u": given}
        formulas = [evaluated(str(given.get(name, 0)), (*names, "x", "t")) for name in names]
        return lambda u, x, t: np.array([each(*u, x, t) + 0 * x for each in formulas])

    f, diffusion, source, start = map(term, ("flux", "diffusion", "source", "initial"))

    def rate(u, x, t, d):
        return source(u, x, t) + d(diffusion(u, x, t) * d(u) - f(u, x, t))

    times = section["t_end"] * np.array([0, *SHARES])
    truth = exact.spectral(rate, lambda x: start(names, x, 0), times)
    return KnownLaw(section, truth, None if "source" in terms else 0.0)


def by_moving_knots(section):
    solution, met = solved(section, TIGHT)
    if not met:
        raise NoTruthError
    return solution


def in_units(known, origin, length, duration, unit):
    """The same problem, for origin + length · x, duration · t and unit · u."""
    section = known.section
    meanings = {"x": f"((x - {origin})/{length})", "t": f"(t/{duration})"}
    meanings |= {name: f"({name}/{unit})" for name in section.get("fields", "u")}

    def scaled(given, factor):
        if isinstance(given, list):
            return [scaled(each, factor) for each in given]
        if isinstance(given, dict):
            return {
                k: scaled(v, factor * (length / duration if k == "flow" else 1)) for k, v in given.items()
            }
        if given in ("outflow", "wall", "periodic"):
            return given
        return f"{factor!r}*({re.sub(r'[A-Za-z]+', lambda word: meanings.get(word[0], word[0]), str(given))})"

    factors = dict.fromkeys(("initial", "storage", "boundary"), unit) | {"parameters": 1}
    factors |= {
        "flux": unit * length / duration,
        "source": unit / duration,
        "diffusion": length**2 / duration,
    }
    section = section | {
        key: scaled(section[key], factor) for key, factor in factors.items() if key in section
    }
    return KnownLaw(
        section | {"domain": {"x": [origin, origin + length]}, "t_end": section["t_end"] * duration},
        lambda x, t: unit * known.truth(((x - origin) / length).clip(0, 1), t / duration),
        None if known.gain is None else known.gain * factors["flux"],
    )


class LawDice(Dice):
    """Each method from `gas` on is a kind of problem."""

    def scale(self, low, high):
        return float(f"{low * (high / low) ** self.rng.random():.3g}")

    def places(self, most, low=0.15, high=0.85):
        return sorted({self.number(low, high) for _ in range(self.rng.integers(1, most + 1))})

    def ripple(self, mean, height):
        return f"{mean} + {height}*sin({self.pick(2, 2, 4)}*pi*x + {self.number(0, 6)})"

    def gas(self, walls=False):
        states = [(self.scale(0.1, 2), self.pick(0, self.number(-1, 1)), self.scale(0.1, 4)) for _ in "lr"]
        return fluid(*states, self.pick(1.4, 1.4, 1.667, 1.2), walls)

    def water(self, walls=False):
        depths = self.pick(np.array([1, self.scale(0.02, 0.9)]), np.array([self.scale(0.02, 0.9), 1]))
        return fluid(*[(h, self.pick(0, self.number(-1.2, 1.2)) * h**0.5) for h in depths], walls=walls)

    def tank(self):
        return self.pick(self.gas, self.water)(walls=True)

    def viscous_ring(self):
        n, viscosity = self.number, self.scale(1e-5, 2e-2)
        mean, waves = (
            self.pick(0, n(-1, 1)),
            [(n(0.2, 1) / k, 2 * k, n(0, 6)) for k in range(1, self.pick(2, 3, 4))],
        )
        initial = f"{mean} + " + " + ".join(f"{a:.10g}*sin({k}*pi*x + {c})" for a, k, c in waves)

        def potential(x):
            return mean * x - sum(a * np.cos(k * np.pi * x + c) / (k * np.pi) for a, k, c in waves)

        truth = exact.cole_hopf(potential, abs(mean) + sum(each[0] for each in waves), viscosity)
        return KnownLaw(line("u**2/2", n(0.2, 0.8), initial, "periodic", diffusion=viscosity), truth, 0.0)

    def viscous_steps(self):
        places, viscosity = self.places(4, 0.38, 0.62), self.scale(1e-6, 3e-3)
        values = [self.number(-1, 1) for _ in range(len(places) + 1)]
        section = line("u**2/2", 0.2, steps(places, values), [values[0], values[-1]], diffusion=viscosity)
        return KnownLaw(section, exact.viscous_steps(places, values, viscosity))

    def column(self):
        retardation, flow = self.pick(1, self.number(1, 5)), self.pick(True, True, False)
        dispersion, decay = self.scale(1e-5, 1e-2), self.pick(0, self.number(0.3, 3))
        step = exact.column(1 / retardation, dispersion / retardation, decay / retardation, flow)
        t_end = retardation * self.number(0.2, 0.5)
        pulse = self.pick(np.inf, round(t_end * self.number(0.1, 0.7), 3))
        inlet = steps([pulse], [1, 0], "t") if pulse < t_end else 1
        terms = {"diffusion": dispersion, "storage": f"{retardation}*u"} | (
            {"source": f"-{decay}*u"} if decay else {}
        )
        section = line("u", t_end, 0, [{"flow": inlet} if flow else inlet, "outflow"], **terms)
        return KnownLaw(section, lambda x, t: step(x, t) - step(x, t - pulse))

    def porous_medium(self):
        power, radius, drift = self.pick(2, self.number(1.5, 4)), self.number(0.05, 0.2), self.pick(0, 0.1)
        hump, age = exact.barenblatt(power, 1, radius)
        t_end = age * ((self.number(0.25, 0.38) / radius) ** (power + 1) - 1)
        initial, speed = f"max(1 - ((x - 0.5)/{radius})**2, 0)**(1/({power} - 1))", drift / t_end
        diffusion = f"{power}*max(u, 0)**({power} - 1)"
        section = line(f"{speed}*u" if drift else 0, t_end, initial, "wall", diffusion=diffusion)
        return KnownLaw(section, lambda x, t: hump(x - speed * t, t), 0.0)

    def heated_layers(self):
        places, closed = self.places(3), self.pick(True, False)
        diffusions, storages = ([self.scale(low, 1) for _ in range(len(places) + 1)] for low in (0.01, 0.1))
        terms = {"diffusion": steps(places, diffusions), "storage": f"{steps(places, storages)}*u"}
        section = line(0, self.scale(0.1, 30), 0, [1, "wall" if closed else 0], **terms)
        return KnownLaw(section, exact.heated_layers(places, diffusions, storages, closed))

    def porous_layers(self):
        """The signal at the inlet arrives after the time that it takes to fill the pores on the way."""
        places, t_end = self.places(3), self.number(0.3, 1)
        pores, ends = [self.number(0.1, 1) for _ in range(len(places) + 1)], [0, *places, 1]
        delays = np.r_[0, np.cumsum(np.diff(ends) * pores)]
        inlet = self.pick(
            steps([round(t_end / 2, 3)], [1, self.number(0, 0.7)], "t"), f"sin({self.number(3, 9)}*t)**2"
        )

        def truth(x, t):
            entered = t - np.interp(x, ends, delays)
            return evaluated(inlet, "t")(entered) * (entered > 0)

        sides = [self.pick(inlet, {"flow": inlet}), "outflow"]
        return KnownLaw(line("u", t_end, 0, sides, storage=f"{steps(places, pores)}*u"), truth)

    def sorption(self):
        """Langmuir's or Freundlich's. For what is stored, u is a flux that the moving knots take."""
        a, b = self.number(0.5, 4), self.number(0.5, 5)
        storage, freed = self.pick(
            (f"u + {a}*u/(1 + {b}*u)", f"(sqrt((1 + {a} - {b}*u)**2 + 4*{b}*u) - (1 + {a} - {b}*u))/(2*{b})"),
            (f"u + {a}*sqrt(u)", f"(sqrt({a}**2/4 + u) - {a}/2)**2"),
        )
        t_end, stored = self.number(0.3, 0.6) * (1 + a), evaluated(storage)
        places, pulse = self.places(2, 0.1, 0.5), [round(t_end * self.number(0.1, 0.5), 3)]
        start = np.array([self.pick(0, self.number(0, 1)) for _ in range(len(places) + 1)])
        feed = np.array([1.0, self.pick(0, self.number(0, 0.5))])

        def section(flux, of, **terms):
            return line(
                flux, t_end, steps(places, of(start)), [steps(pulse, of(feed), "t"), "outflow"], **terms
            )

        solution = by_moving_knots(section(freed, stored))
        return KnownLaw(
            section("u", np.array, storage=storage), lambda x, t: evaluated(freed)(solution(x, t))
        )

    def flood(self):
        """A flux that is not convex, with a storage."""
        n = self.number
        gravity = self.pick("", f"*(1 - {n(2, 5)}*(1 - u)**2)")
        flux = self.pick(f"u**2{gravity}/(u**2 + {n(0.2, 2)}*(1 - u)**2)", "(2*u - 1)**3")
        storage = self.pick(f"{n(0.1, 0.4)}*u", f"u + {n(0.5, 2)}*u/(1 + u)", f"u + {n(0.2, 2)}*u**2")
        states = self.pick(1, -1)
        left, right = (self.pick(1, n(0.6, 1)), self.pick(0, n(0, 0.4)))[::states]
        u = np.linspace(left, right, 1000)
        fastest = abs(np.diff(evaluated(flux)(u)) / np.diff(evaluated(storage)(u))).max()
        section = line(flux, 0.45 / fastest, steps([0.5], [left, right]), storage=storage)
        return KnownLaw(section, exact.one_jump(evaluated(flux), evaluated(storage), left, right))

    def capillary(self):
        flux = f"u**2/(u**2 + {self.number(0.3, 2)}*(1 - u)**2)"
        diffusion = f"{self.number(0.02, 0.05)}*(0.1 + u*(1 - u))"
        return smooth_ring(
            flux, self.number(0.1, 0.3), self.ripple(0.5, self.number(0.2, 0.4)), diffusion=diffusion
        )

    def reacting(self):
        n = self.number
        source = self.pick(
            f"{n(1, 8)}*u*(1 - u)", f"{n(1, 8)}*u*(1 - u)*(u - 0.3)", "sin(2*pi*x)*cos(5*t) - u"
        )
        terms = {"diffusion": self.scale(1e-3, 1e-2), "source": source}
        return smooth_ring(
            f"({self.ripple(n(-1, 1), n(0, 0.4))})*u", n(0.3, 1), self.ripple(0.4, 0.35), **terms
        )

    def sound(self, pulse=None):
        """Between walls, each half of a pulse meets its mirror images."""
        place, stiffness, density = self.number(0.3, 0.7), self.scale(0.3, 3), self.scale(0.3, 3)
        pulse = pulse or f"exp(-((x - {place})/{self.number(0.05, 0.08)})**2)"
        speed, start = np.sqrt(stiffness / density), evaluated(pulse, "x")

        def truth(x, t):
            a, b = (start(abs((x + way * speed * t + 1) % 2 - 1)) / 2 for way in (-1, 1))
            return exact.fields(a + b, (a - b) / (density * speed))

        flux = {"p": f"{stiffness}*v", "v": f"p/{density}"}
        section = line(flux, self.number(0.4, 1.3) / speed, {"p": pulse, "v": 0}, "wall")
        return KnownLaw(section, truth, np.array([0, np.nan]))

    def echo(self):
        return self.sound(steps([self.number(0.15, 0.4), self.number(0.5, 0.8)], [0, 1, 0]))

    def waves_on_a_ring(self):
        """Damped sound, sound in a graded medium, or water with friction over a bed."""
        n = self.number
        sound, water = {"p": self.ripple(0, 1), "v": 0}, {"h": self.ripple(1, n(0.02, 0.1)), "q": n(0, 0.5)}
        bed = f"-{n(0, 0.3)}*cos(2*pi*x)*h - {n(0.1, 1)}*q*sqrt(q**2 + 0.01)/h**2"
        flux, t_end, initial, terms = self.pick(
            ({"p": "v", "v": "p"}, n(0.4, 1.2), sound, {"source": {"v": f"-{n(0.2, 3)}*v"}}),
            ({"p": "v", "v": f"({self.ripple(1, n(0.1, 0.5))})*p"}, n(0.4, 1.2), sound, {}),
            (WATER, n(0.2, 0.5), water, {"source": {"q": bed}}),
        )
        return smooth_ring(flux, t_end, initial, **terms)

    def sides_and_sources(self):
        section = self.problem(self.pick("steps", "smooth", "sides", "sources")).section
        return KnownLaw(section, by_moving_knots(section), 0.0 if _closed(section) else None)

    def varying_flux(self):
        section = self.varying(self.pick(*random_problems.VARYING)).section
        return KnownLaw(section, by_moving_knots(section), 0.0 if _closed(section) else None)


def _closed(section):
    return section["boundary"]["x"] in ("periodic", ["wall", "wall"]) and "source" not in section


# 300 seeds give each of these 15 times. The last two may hold tables, and keep their units.
KINDS = ("gas", "water", "tank", "viscous_ring", "viscous_steps", "column", "porous_medium", "heated_layers")
KINDS += ("porous_layers", "sorption", "flood", "capillary", "reacting", "sound", "echo", "waves_on_a_ring")
KINDS += ("gas", "column", "sides_and_sources", "varying_flux")


def kind_of(seed):
    return KINDS[seed % len(KINDS)]


def known_law(seed):
    dice, known = LawDice(seed), None
    while not known:
        with suppress(NoTruthError):
            known = getattr(dice, kind_of(seed))()
    if seed % 3 or kind_of(seed) in KINDS[-2:]:
        return known
    length = dice.scale(1e-3, 1e4)
    return in_units(
        known, dice.pick(0, -length, 10 * length), length, dice.scale(1e-3, 1e5), dice.scale(1e-5, 1e4)
    )
