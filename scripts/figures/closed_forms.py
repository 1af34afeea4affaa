"""The exact solutions of some examples, for their pictures and their tests.

Each takes places x (N,) and a time t > 0, and gives (N,), or (N, fields) for a system.
"""

import numpy as np
from scipy.optimize import brentq
from scipy.special import erfc, softmax


def sod(x, t, gamma=1.4):
    """Between the fan and the shock, the pressure is that at which both give the gas the same velocity."""
    sound, ratio, power = gamma**0.5, (gamma - 1) / (gamma + 1), (gamma - 1) / (2 * gamma)

    def after_fan(p):
        return 2 * sound / (gamma - 1) * (1 - p**power)

    def after_shock(p):
        return (p - 0.1) * (2 / (gamma + 1) / 0.125 / (p + 0.1 * ratio)) ** 0.5

    middle, ray = brentq(lambda p: after_fan(p) - after_shock(p), 0.1, 1), (x - 0.5) / t
    contact, shocked = after_fan(middle), 0.125 * (middle + 0.1 * ratio) / (ratio * middle + 0.1)
    ahead = ray > contact * shocked / (shocked - 0.125)
    u = np.where(ahead, 0, np.clip(2 / (gamma + 1) * (sound + ray), 0, contact))
    p = np.where(ahead, 0.1, (1 - (gamma - 1) / 2 * u / sound) ** (1 / power))
    rho = np.select([ahead, ray > contact], [0.125, shocked], p ** (1 / gamma))
    return np.stack([rho, rho * u, p / (gamma - 1) + rho * u**2 / 2], -1)


def dam_break(x, t, above=12, below=2, g=9.81):
    """Stoker's solution: a fan along which u + 2√(gh) is constant, a level stretch, and the bore."""
    celerity = (g * above) ** 0.5

    def after_fan(h):
        return 2 * (celerity - (g * h) ** 0.5)

    level = brentq(lambda h: after_fan(h) - (h - below) * (g / 2 * (1 / h + 1 / below)) ** 0.5, below, above)
    ahead = x / t > after_fan(level) * level / (level - below)
    u = np.where(ahead, 0, np.clip(2 / 3 * (celerity + x / t), 0, after_fan(level)))
    h = np.where(ahead, below, (celerity - u / 2) ** 2 / g)
    return np.stack([h, h * u], -1)


def tracer_column(x, t, length=30, pulse=4):
    """Brenner's solution for a flow at the inlet and a zero gradient at the outlet, as two opposite steps.

    It has the first reflection from the outlet. The next is smaller by exp(−60), for this Péclet number.
    """
    v, spreading = np.array([2, 0.5 * 2]) / (0.35 + 1.7 * 0.25)
    k = v / spreading

    def step(t):
        width, image, root = 2 * (spreading * t) ** 0.5, 2 * length - x + v * t, (k * v * t / np.pi) ** 0.5
        front = (x - v * t) / width
        direct = erfc(front) / 2 + root * np.exp(-(front**2))
        inlet = (1 + k * x + k * v * t) / 2 * np.exp(k * x) * erfc((x + v * t) / width)
        outlet = 2 * root * (1 + k * image / 4) * np.exp(-((image / width) ** 2))
        outlet -= k * (image + v * t / 2 + k * image**2 / 4) * erfc(image / width)
        return direct - inlet + np.exp(k * length) * outlet

    return step(t) - (step(t - pulse) if t > pulse else 0)


def viscous_burgers(x, t, nu=0.01 / np.pi):
    """By Cole and Hopf's transformation, u is a weighted mean of the initial values within reach."""
    shift = np.linspace(-1, 1, 801) * (t + 12 * (nu * t) ** 0.5)
    y = np.pi * (x[:, None] - shift)
    weights = softmax(-np.cos(y) / (2 * np.pi * nu) - shift**2 / (4 * nu * t), axis=1)
    return -(weights * np.sin(y)).sum(1)


FORMS = {form.__name__: form for form in (sod, dam_break, tracer_column, viscous_burgers)}
