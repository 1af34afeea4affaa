"""Seeded random problems in one dimension, for the sweep. Some come with their exact solution."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from scripts.sweeps.exact_masses import lax_oleinik, osher

FAMILIES = ("riemann", "rows", "steps", "smooth", "rough", "sides", "sources", "damped")
VARYING = ("graded", "layered", "signals", "paced", "walls", "stretched")
FIRST_VARYING = 1000  # problems from this seed on have a flux that varies in place or time, or a wall


@dataclass
class Drawn:
    family: str
    section: dict  # the config's `problem:`
    tolerance: float
    mass: Callable | None = None  # an antiderivative in x of the exact solution, of (x, t)


def problem(seed):
    if seed >= FIRST_VARYING:
        return Dice(seed).varying(VARYING[seed % len(VARYING)])
    return Dice(seed).problem(FAMILIES[seed % len(FAMILIES)])


def evaluated(formula, variables="u"):
    names = {name: getattr(np, name) for name in ("sin", "cos", "exp", "sqrt", "log", "abs", "where", "pi")}
    names |= {"min": np.minimum, "max": np.maximum}
    code = compile(formula, "formula", "eval")
    return lambda *values: eval(code, names | dict(zip(variables, values, strict=True)))


class Dice:
    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)

    def number(self, low, high):
        return round(float(self.rng.uniform(low, high)), 3)

    def pick(self, *choices):
        return choices[self.rng.integers(len(choices))]

    def flux(self):
        """A formula, and the states for which it is meant."""
        n = self.number
        return self.pick(
            ("u**2 / 2", -1, 1.5),
            ("u*(1 - u)", 0, 1),
            ("u**4 / 4", -1, 1.2),
            ("exp(u)", -1, 1),
            (f"{n(-1, 1)}*u", -1, 1),
            ("max(u, 0)**(5/3)", 0, 1),
            ("sqrt(u)", 0.01, 1),
            (f"u / (1 + {n(0.5, 5)}*abs(u))", 0, 1),
            (f"min(u, {n(0.2, 0.6)}*(1 - u))", 0, 1),
            (f"min(min(u, {n(0.1, 0.2)}), {n(0.3, 0.6)}*(1 - u))", 0, 1),
            ("u**3 / 3", -1.2, 1.2),
            (f"u**2 / (u**2 + {n(0.2, 2)}*(1 - u)**2)", 0, 1),
            ("sin(u)", 0, 9),
            ("(u**2 - 1)*(u**2 - 4) / 4", -2.2, 2.2),
            (f"u**2 * (1 - {n(2, 5)}*(1 - u)**2) / (u**2 + (1 - u)**2)", 0, 1),
            (f"abs(u) + {n(-1, 1)}*u**2", -1, 1),
        )

    def state(self, low, high):
        return self.pick(low, high, *(self.number(low, high) for _ in range(4)))

    def steps(self, low, high, count, name="x", end=1.0):
        formula = str(self.state(low, high))
        for place in sorted((self.number(0.1, 0.9) for _ in range(count)), reverse=True):
            formula = f"where({name} < {place * end:.4g}, {self.state(low, high)}, {formula})"
        return formula

    def wave(self, low, high, name="x", end=1.0):
        share, turn = self.number(0.5, 1), f"2*pi*{name}/{end}"
        overtone = f"sin({self.rng.integers(2, 5)}*{turn} + {self.number(0, 6)})"
        wave = f"{share}*sin({turn}) + {1 - share:.3f}*{overtone}"
        bump = f"(2*exp(-{self.pick(30, 300, 30000)}*({name}/{end} - {self.number(0.2, 0.8)})**2) - 1)"
        return f"{(low + high) / 2:.4f} + {(high - low) / 2:.4f}*({self.pick(wave, wave, bump)})"

    def rows(self, low, high, count):
        """A random walk with a few jumps."""
        x = np.sort(np.r_[0, self.rng.random(count - 2), 1])
        jumps = 1 + self.rng.choice(count - 3, self.rng.integers(3))
        x[jumps + 1] = x[jumps]
        x = np.delete(x, np.flatnonzero(x[2:] == x[:-2]))
        walk = self.rng.normal(size=len(x)).cumsum()
        return x, low + (high - low) * (walk - walk.min()) / np.ptp(walk)

    def side(self, low, high, t_end):
        varying = self.steps(low, high, 3, "t", t_end), self.wave(low, high, "t", t_end)
        return self.pick("outflow", self.state(low, high), *varying)

    def source(self, low, high, t_end):
        """One that keeps u between `low` and `high`, where the flux is meant to hold."""
        rate, level = f"{self.number(0.3, 3) / t_end:.4g}", self.state(low, high)
        return self.pick(
            f"{rate}*({level} - u)",
            f"{rate}*({self.wave(low, high)} - u)",
            f"{rate}*({self.steps(low, high, 2)} - u)",
            f"{rate}*({self.steps(low, high, 2, 't', t_end)} - u)",
            f"{rate}*(u - {low})*({high} - u)/{high - low}",
            f"-{rate}*{(high - low) / 3:.3f}*(u > {level})",
        )

    def problem(self, family):
        flux, low, high = self.flux()
        if family in ("rows", "damped"):
            flux, low, high = "u**2 / 2", -1, 1.5
        u = np.linspace(low, high, 1000)
        fastest = np.abs(np.gradient(evaluated(flux)(u), u)).max()
        t_end = float(f"{self.number(0.2, 1.5) / max(fastest, 0.1):.3g}")
        section = {"flux": flux, "domain": {"x": [0, 1]}, "t_end": t_end}
        boundary, mass = self.pick("periodic", "outflow"), None

        if family == "riemann":
            place, states = self.number(0.3, 0.7), (self.state(low, high), self.number(low, high))
            left, right = self.pick(states, states[::-1])
            initial, boundary = f"where(x < {place}, {left}, {right})", "outflow"
            mass = osher(evaluated(flux), place, left, right)
        elif family in ("rows", "damped", "rough"):
            x, values = self.rows(low, high, self.pick(6, 30, 100))
            initial = {"rows": np.c_[x, values].tolist()}
            if family != "rough":
                decay = self.number(0.3, 3) * (family == "damped")
                boundary, mass = "periodic", lax_oleinik(x, values, decay)
                section |= {"source": f"-{decay}*u"} if decay else {}
        else:
            steps, wave = self.steps(low, high, self.rng.integers(2, 7)), self.wave(low, high)
            initial = {"steps": steps, "smooth": wave}.get(
                family, self.pick(steps, wave, self.state(low, high))
            )
        if family == "sides" or (family == "sources" and boundary == "outflow"):
            boundary = [self.side(low, high, t_end) for _ in range(2)]
        if family == "sources":
            section["source"] = self.source(low, high, t_end)
        section |= {"initial": initial, "boundary": {"x": boundary}}
        return Drawn(family, section, self.pick(1e-2, 1e-3, 1e-4), mass)

    def varying(self, family):
        """Each flux holds for 0 ≤ u ≤ 1, and k scales it or changes its shape."""
        n = self.number
        closed = [
            "k*u*(1 - u)",
            "-k*u*(1 - u)",
            "k*u*(1 - u)**2",
            f"k*min(u, {n(0.2, 0.6)}*(1 - u))",
            "k*sin(pi*u)",
        ]
        others = ["u*(1 - u/k)", "k*u", "k*u**2/2", "k*max(u, 0)**(5/3)", "u**2/(u**2 + k*(1 - u)**2)"]
        flux = self.pick(*closed, *([] if family in ("signals", "walls") else others))
        t_end, mass = n(0.3, 2), None
        initial = self.pick(self.steps(0, 1, 3), self.wave(0, 1), self.state(0, 1))
        boundary = self.pick("periodic", [self.side(0, 1, t_end) for _ in range(2)])
        smooth = f"1 + {n(0.1, 0.5)}*{self.pick('sin(2*pi*x)', f'exp(-30*(x - {n(0.3, 0.7)})**2)')}"
        if family == "graded":
            rows = np.c_[np.linspace(0, 1, 5), np.resize(self.rng.uniform(1, 1.5, 4), 5)].tolist()
            k = self.pick(smooth, f"{smooth}*cos({n(1, 4)}*t)**2", {"rows": rows, "of": "x"})
        elif family == "layered":
            k = self.steps(1, 2, self.rng.integers(1, 5))
        elif family == "signals":
            place, cycle = n(0.2, 0.7), n(0.2, 0.8)
            crossing = f"{place} < x < {place + n(0.002, 0.1):.3f}"
            k = f"where(({crossing}) and t % {cycle} < {cycle * n(0.3, 0.7):.3f}, 0, 1)"
        elif family == "paced":
            k = self.pick(self.steps(1, 2, 3, "t", t_end), self.wave(1, 2, "t", t_end))
        elif family == "walls":
            k, end = self.pick(1, smooth, self.steps(1, 2, 2)), self.side(0, 1, t_end)
            boundary = self.pick(["wall", "wall"], ["wall", end], [end, "wall"])
        else:  # Burgers' equation for u/k, in the coordinate whose slope is k
            depth, (y, w) = n(0.1, 0.6), (np.array([0, 0.3, 0.3, 0.7, 0.7, 1]), self.rng.uniform(-1, 1.5, 3))
            k, flux, boundary = f"1 + {depth}*cos(2*pi*x)", "(u/k)**2/2", "periodic"
            stretched = f"(x + {depth}*sin(2*pi*x)/(2*pi))"
            initial = f"k*where({stretched} < 0.3, {w[0]}, where({stretched} < 0.7, {w[1]}, {w[2]}))"
            plain, t_end = lax_oleinik(y, w.repeat(2)), t_end / 2

            def mass(x, t):
                return plain(x + depth * np.sin(2 * np.pi * x) / (2 * np.pi), t)

        section = {"parameters": {"k": k}, "flux": flux, "domain": {"x": [0, 1]}, "t_end": t_end}
        if family in ("graded", "layered", "paced") and self.rng.random() < 0.25:
            section["source"] = f"{n(0.2, 2)}*({n(0.1, 0.9)} - u)"
        section |= {"initial": initial, "boundary": {"x": boundary}}
        return Drawn(family, section, self.pick(1e-2, 1e-3, 1e-4), mass)
