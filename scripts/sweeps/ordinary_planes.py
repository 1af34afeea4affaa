"""Seeded random 2D problems with sources, velocity fields and walls, with answers from NumPy alone.

Each answer is a closed form, the Hopf-Lax formula along one direction, or an integral along characteristics.
All lie on the unit square, and `exact` takes arrays x and y and a time.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

STEPS = 48  # of Runge-Kutta in unit time, which then errs by under 1e-4 of the solution
NAMES = {name: getattr(np, name) for name in ("sin", "cos", "exp", "hypot", "pi")}
OPEN = {axis: [0, 0] for axis in "xy"}


@dataclass(frozen=True)
class OrdinaryPlane:
    kind: str
    problem: dict
    exact: Callable[[np.ndarray, np.ndarray, float], np.ndarray]


def ordinary_plane(seed: int) -> OrdinaryPlane:
    makers = (flow, leak, rain, room, flow, reaction, wave)
    kind, problem, exact = makers[seed % len(makers)](np.random.default_rng(seed))
    return OrdinaryPlane(kind, {"domain": {"x": [0, 1], "y": [0, 1]}, **problem}, exact)


def draw(random, low, high, count=None):
    return np.round(random.uniform(low, high, count), 3)


def function(text):
    """A formula in x and y as NumPy reads it."""
    code = compile(text, "formula", "eval")
    return lambda x, y: eval(code, NAMES, {"x": x, "y": y}) + 0.0 * x


def hill(random):
    (a, b), width = draw(random, 0.33, 0.67, 2), draw(random, 0.04, 0.09)
    return f"{draw(random, 0.5, 2)}*exp(-((x - {a})**2 + (y - {b})**2)/{width}**2)"


def disc(random):
    a, b = draw(random, 0.36, 0.64, 2)
    return f"{draw(random, 0.5, 2)}*(hypot(x - {a}, y - {b}) < {draw(random, 0.08, 0.18)})"


def flow(random):
    """u_t + div(v u) = s − k u. Nothing that is not zero comes back from outside the square."""
    a, b = draw(random, 0.15, 0.35, 2) * random.choice([-1, 1], 2)
    fields = {  # the velocity, its divergence, and the sides
        "rotation": (f"{6 * a:.3f}*(0.5 - y)", f"{6 * a:.3f}*(x - 0.5)", "0", OPEN),
        "shear": (f"{a} + {3 * b:.3f}*(y - 0.5)", "0", "0", OPEN),
        "stretch": (f"{2 * a:.3f}*(x - 0.5)", f"{2 * b:.3f}*(y - 0.5)", f"{2 * (a + b):.3f}", OPEN),
        "vortex between walls": (
            f"{2 * a:.3f}*sin(pi*x)*cos(pi*y)",
            f"{-2 * a:.3f}*cos(pi*x)*sin(pi*y)",
            "0",
            "wall",
        ),
        "squeeze between walls": (
            f"{a}*sin(pi*x)",
            f"{b}*sin(pi*y)",
            f"pi*({a}*cos(pi*x) + {b}*cos(pi*y))",
            "wall",
        ),
    }
    name, t_end = str(random.choice(list(fields))), float(draw(random, 0.5, 1))
    (*velocity, divergence, sides), fed = fields[name], random.random() < 0.6
    decay = float(draw(random, 0.3, 2)) * (random.random() < 0.4)
    initial = str(random.choice(["0", hill(random)] if fed else [disc(random), hill(random)]))
    feed = hill(random) if fed else "0"
    terms = [function(text) for text in (*velocity, f"{divergence} + {decay}", feed)]

    def back(state):
        """The rates of the place, of the exponent of decay and of what was fed, going back in time."""
        vx, vy, loss, supply = (term(*state[:2]) for term in terms)
        return np.stack([-vx, -vy, loss, supply * np.exp(-state[2])])

    def exact(x, y, t):
        state, count = np.stack([x, y, 0 * x, 0 * x]), int(STEPS * t) + 1
        for _ in range(count if t else 0):
            slopes = [back(state)]
            for share in (0.5, 0.5, 1):
                slopes.append(back(state + share * t / count * slopes[-1]))
            state += t / count * (slopes[0] + 2 * (slopes[1] + slopes[2]) + slopes[3]) / 6
        return function(initial)(*state[:2]) * np.exp(-state[2]) + state[3]

    source = f"{feed} - {decay}*u" if decay else feed if fed else None
    problem = {"flux": [f"({v})*u" for v in velocity], "t_end": t_end, "initial": initial, "source": source}
    return name + ", fed" * fed + ", decay" * bool(decay), problem | {"boundary": sides}, exact


def leak(random):
    """A round or square patch feeds a stream for a while. u is the rate times the time spent over it."""
    angle, (a, b), size = draw(random, 0.1, 1.4), draw(random, 0.2, 0.4, 2), draw(random, 0.06, 0.15)
    (vx, vy), rate, until = (
        np.round([np.cos(angle), np.sin(angle)], 3),
        draw(random, 1, 10),
        draw(random, 0.2, 0.8),
    )
    is_round = random.random() < 0.5

    def exact(x, y, t):
        if is_round:
            squared = vx**2 + vy**2
            along, across = ((x - a) * vx + (y - b) * vy) / squared, (x - a) * vy - (y - b) * vx
            half = np.sqrt((size**2 * squared - across**2).clip(0)) / squared
            first, last = along - half, along + half
        else:
            first = np.maximum((x - a - size) / vx, (y - b - size) / vy)
            last = np.minimum((x - a + size) / vx, (y - b + size) / vy)
        return rate * (np.minimum(last, t) - np.maximum(first, max(t - until, 0))).clip(0)

    patch = f"hypot(x - {a}, y - {b})" if is_round else f"max(abs(x - {a}), abs(y - {b}))"
    problem = {
        "flux": [f"{vx}*u", f"{vy}*u"],
        "t_end": float(draw(random, 0.3, 0.6)),
        "initial": 0,
        "boundary": {axis: [0, "outflow"] for axis in "xy"},
        "source": f"where({patch} < {size} and t < {until}, {rate}, 0)",
    }
    return f"{'round' if is_round else 'square'} leak", problem, exact


def rain(random):
    """Steady rain on a dry, tilted plane. The depth rises until the flow from the top edge has arrived."""
    (a, b), rate, power = draw(random, 0.3, 1.5, 2), draw(random, 0.3, 2), random.choice([1.5, 1.667, 2])
    problem = {
        "flux": [f"{a}*u**{power}", f"{b}*u**{power}"],
        "t_end": float(draw(random, 0.4, 1.5)),
        "initial": 0,
        "boundary": {axis: [0, "outflow"] for axis in "xy"},
        "source": float(rate),
    }
    return (
        "rain",
        problem,
        lambda x, y, t: np.minimum(rate * t, (rate * np.minimum(x / a, y / b)) ** (1 / power)),
    )


def room(random):
    """A crowd walks one way between four walls. On each chord one shock empties it and another packs it."""
    (a, b), start = draw(random, 0.3, 1, 2) * random.choice([-1, 1], 2), float(draw(random, 0.15, 0.85))

    def exact(x, y, t):
        behind, ahead = (
            np.minimum(np.abs(x - (way * a < 0)) / abs(a), np.abs(y - (way * b < 0)) / abs(b))
            for way in (1, -1)
        )
        moved = np.minimum(t, behind + ahead)
        return np.where(behind < (1 - start) * moved, 0, np.where(ahead < start * moved, 1, start))

    flux, t_end = [f"{a}*u*(1 - u)", f"{b}*u*(1 - u)"], float(draw(random, 0.4, 1.5))
    return "room", {"flux": flux, "t_end": t_end, "initial": start, "boundary": "wall"}, exact


def reaction(random):
    """A population drifts on a torus and grows logistically."""
    (a, b), rate, height = draw(random, -1, 1, 2), draw(random, 1, 5), draw(random, 0.05, 0.45)
    initial = f"{height}*(1.05 + sin(2*pi*(x + {draw(random, 0, 1)}))*cos({2 * random.integers(1, 3)}*pi*y))"

    def exact(x, y, t):
        start = function(initial)(x - a * t, y - b * t)
        return start / (start + (1 - start) * np.exp(-rate * t))

    problem = {"flux": [f"{a}*u", f"{b}*u"], "t_end": float(draw(random, 0.4, 1)), "initial": initial}
    return "reaction", problem | {"boundary": "periodic", "source": f"{rate}*u*(1 - u)"}, exact


def wave(random):
    """An oblique Burgers wave that breaks, with decay or an even feed. A change of variables removes both."""
    (a, b), turn, fed = draw(random, 0.2, 0.8, 2), random.choice([1, 2]), random.random() < 0.5
    mean, height, rate = draw(random, -0.5, 0.5), draw(random, 0.3, 1), draw(random, 0.3, 1.5)
    speed = a + turn * b

    def burgers(s, time):
        """Hopf-Lax, with the mean taken out: the foot minimises (s − foot)²/2t + ∫ u up to the foot."""
        places, feet = np.linspace(0, 1, 2001), np.linspace(0, 1, 2001)
        cost = (places[:, None] - feet) ** 2 / (2 * time) - height * np.cos(2 * np.pi * feet) / (2 * np.pi)
        return mean + np.interp(
            (s - mean * time) % 1, places, height * np.sin(2 * np.pi * feet[cost.argmin(1)])
        )

    def exact(x, y, t):
        s, t = x + turn * y, max(t, 1e-9)
        if fed:
            return rate * t + burgers(s - speed * rate * t**2 / 2, speed * t)
        return np.exp(-rate * t) * burgers(s, speed * -np.expm1(-rate * t) / rate)

    problem = {
        "flux": [f"{a}*u**2/2", f"{b}*u**2/2"],
        "t_end": float(draw(random, 0.2, 0.5)),
        "initial": f"{mean} + {height}*sin(2*pi*(x + {turn}*y))",
        "boundary": "periodic",
        "source": float(rate) if fed else f"-{rate}*u",
    }
    return f"wave, {'fed' if fed else 'decay'}", problem, exact
