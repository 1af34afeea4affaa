"""Seeded random problems in two and three dimensions whose right answers are known.

Waves are 1D solutions along an oblique direction, from the moving knots at a tight tolerance. Shapes are
carried by a uniform flow, a rotation, a shear or a flow that stretches them, and may decay on the way.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch

import lsnn_lightning as lsnn
from lsnn_lightning.functions.formula import Formula

FLUXES = {
    "Burgers": "u**2/2",
    "traffic": "u*(1 - u)",
    "cubic": "(2*u - 1)**3/6",
    "Buckley-Leverett": "u**2/(u**2 + 0.5*(1 - u)**2)/2",
    "triangle": "min(u, 0.6*(1 - u))",
}
TOLERANCES = {2: (0.03, 0.02, 0.01, 0.005), 3: (0.05, 0.03)}


@dataclass(frozen=True)
class RandomPlane:
    """`exact` takes points (N, d) and a time."""

    kind: str
    problem: dict
    tolerance: float
    exact: Callable[[np.ndarray, float], np.ndarray]


def random_plane(seed: int, dim: int) -> RandomPlane:
    random = np.random.default_rng([seed, dim])
    make = (periodic_wave, entering_wave, shapes)[seed % 3]
    kind, problem, exact = make(random, "xyz"[:dim])
    problem["domain"] = {axis: [0, 1] for axis in "xyz"[:dim]}
    return RandomPlane(kind, problem, float(random.choice(TOLERANCES[dim])), exact)


def profile(random: np.random.Generator) -> str:
    """A function of `s` with the period 1 and values between 0 and 1."""
    a, b, c, phase = random.uniform(0.05, 0.95, 4).round(3)
    first, second = np.sort(random.uniform(0.1, 0.9, 2)).round(3)
    steps = f"where(s % 1 < {first}, {a}, where(s % 1 < {second}, {b}, {c}))"
    wave = f"0.5 + {0.1 + a / 3:.3f}*sin(2*pi*(s + {phase}))"
    return str(random.choice([steps, wave, f"where(s % 1 < {first}, {a}, {wave})"]))


def _wave(random, axes, normal):
    """The kind, the problem but for its sides, and the solution along s = normal · x."""
    name, start, t_end = str(random.choice(list(FLUXES))), profile(random), round(random.uniform(0.1, 0.5), 2)
    factors = random.uniform(-1, 1, len(axes))
    factors = (factors + normal * (1 - factors @ normal) / (normal @ normal)).round(3)
    across = (
        random.uniform(-0.5, 0.5) * np.array([normal[1], -normal[0], 0])[: len(axes)] / np.abs(normal).max()
    )
    source = f"-{random.uniform(0.3, 1):.2f}*u" if random.random() < 0.2 else None
    initial = start.replace("s % 1", "x").replace("(s", "(x")
    line = lsnn.Problem(
        f"{factors @ normal}*({FLUXES[name]})", {"x": [0, 1]}, t_end, initial, {"x": "periodic"}, source
    )
    solution = lsnn.solve(line, tolerance=1e-5, trainer={"enable_progress_bar": False})
    place = "(" + " + ".join(f"{n}*{axis}" for n, axis in zip(normal, axes, strict=True)) + ")"
    problem = {
        "flux": [f"{a}*({FLUXES[name]}) + {b}*u**2/2" for a, b in zip(factors, across, strict=True)],
        "t_end": t_end,
        "initial": start.replace("s % 1", f"{place} % 1").replace("(s", f"({place}"),
        "source": source,
    }
    return f"{name}{', decay' if source else ''}", problem, lambda x, t: solution(x @ normal % 1, t)


def periodic_wave(random, axes):
    normal = np.array([1, random.choice([-1, 1, 2] if len(axes) == 2 else [-1, 1]), 1.0])[: len(axes)]
    kind, problem, exact = _wave(random, axes, normal)
    return f"periodic wave, {kind}", {**problem, "boundary": dict.fromkeys(axes, "periodic")}, exact


def entering_wave(random, axes):
    """Every side is given the wave's own values."""
    normal = random.normal(size=len(axes))
    kind, problem, exact = _wave(random, axes, (normal / np.linalg.norm(normal)).round(3))

    def side(*z):
        return exact(np.stack(z[:-1], -1), np.asarray(z[-1]))

    given = (lambda x, y, t: side(x, y, t)) if len(axes) == 2 else (lambda x, y, z, t: side(x, y, z, t))
    return (
        f"wave through the sides, {kind}",
        {**problem, "boundary": {a: [given, given] for a in axes}},
        exact,
    )


def shapes(random, axes):
    """Shapes near the middle under a flow x′ = A (x − ½) + b, which keeps them inside."""
    dim, parts = len(axes), []
    for _ in range(random.integers(1, 4)):
        centre, size = random.uniform(0.38, 0.62, dim).round(3), round(10 ** random.uniform(-1.5, -0.9), 3)
        away = [f"({axis} - {c})" for axis, c in zip(axes, centre, strict=True)]
        radius, turn = (
            "sqrt(" + " + ".join(f"{each}**2" for each in away) + ")",
            round(random.uniform(0, 1), 2),
        )
        box = [f"abs({away[0]} + {turn}*{away[1]})", f"abs({away[1]} - {turn}*{away[0]})*2"]
        box += [f"abs({each})" for each in away[2:]]
        forms = [f"({radius} < {size})", f"(max({', '.join(box)}) < {size})"]
        forms += [f"exp(-(2*{radius}/{size})**2)", f"max(0, 1 - {radius}/{size})"]
        parts.append(f"{random.uniform(0.3, 1):.2f}*{random.choice(forms)}")
    flow, matrix, shift = (
        str(random.choice(["drift", "rotation", "shear", "stretch"])),
        np.zeros((dim, dim)),
        0,
    )
    if flow == "drift":
        shift = random.uniform(-0.15, 0.15, dim).round(3)
    else:
        rate = round(random.uniform(0.3, 0.6), 2)
        matrix[:2, :2] = rate * np.array(
            {"rotation": [[0, -6], [6, 0]], "shear": [[0, 1.5], [0, 0]]}.get(flow, [[0.7, 0], [0, -2]])
        )
    decay, shift = round(random.uniform(0.3, 1), 2) * (random.random() < 0.25), shift + np.zeros(dim)
    speeds = [
        " + ".join([f"{b}", *(f"{a}*({axis} - 0.5)" for a, axis in zip(row, axes, strict=True) if a)])
        for row, b in zip(matrix, shift, strict=True)
    ]
    start = Formula("initial", tuple(axes), " + ".join(parts))

    def exact(x, t):
        foot = 0.5 + (x - 0.5 - shift * t) @ torch.matrix_exp(torch.tensor(-t * matrix)).numpy().T
        return start(*torch.from_numpy(foot).T).numpy() * math.exp(-t * (np.trace(matrix) + decay))

    problem = {
        "flux": [f"({speed})*u" for speed in speeds],
        "t_end": 1,
        "initial": start.text,
        "boundary": {axis: [0, 0] for axis in axes},
        "source": f"-{decay}*u" if decay else None,
    }
    return f"shapes, {flow}{', decay' if decay else ''}", problem, exact
