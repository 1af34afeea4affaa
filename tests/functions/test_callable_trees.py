"""Python callables as expression trees: traced, fitted, or called."""

import functools
import math
import pickle
from math import exp

import numpy as np
import pytest
import scipy.special
import torch
from scipy.interpolate import CubicSpline, interp1d

from lsnn_lightning.functions.callables import PythonFunction
from lsnn_lightning.functions.expression import compile_tree
from lsnn_lightning.functions.search import doubles, scatter

VARIABLES, BOX = ("u", "x", "t"), [(0.0, 1.0), (-1.0, 1.0), (0.0, 2.0)]
SPLINE = CubicSpline(np.linspace(-1, 2, 7), [0, 1, 0.5, 2, 1, 0, 1])
RATE = torch.nn.Parameter(torch.tensor(0.75, dtype=torch.float64))


def tree_and_kind(given, box=BOX, limit=1e-12, at=None):
    function = PythonFunction("f", VARIABLES, given)
    tree, points = function.as_tree(box), scatter(at or box, 777)
    found = compile_tree(tree, VARIABLES)(points).expand(777)
    torch.testing.assert_close(found, function(*points), rtol=limit, atol=limit, equal_nan=True)
    return tree, {"call": "called", "piecewise": "fitted"}.get(tree.op, "traced")


def masked(x, t):
    y = np.zeros_like(x)
    y[x > 0.25] = np.sin(x[x > 0.25])
    y[t < 1] += 2
    return y


def ramp(x, t):
    if t > 1.5 or x < -0.5:
        return 0.0
    elif 0.1 < x <= 0.2:
        return max(t, 0.5)
    return helper(x) * exp(-t)


def helper(x):
    return math.cos(math.pi * x)


def guarded(u):
    if np.any(u < 0):
        raise ValueError("negative density")
    return u**1.5


TRACED = {
    "operators": lambda u, x, t: -(u**2) / 2 + 2**x - abs(1 - t) % 0.3 + 1 / (2 + x) + t // 0.7,
    "masks": lambda x, t: ((x > 0) & ~(t >= 1) | (x < -0.5)) * 2.0,
    "ufuncs": lambda u, x: np.maximum(np.arctan(u), np.square(x)) * np.float64(2) + np.heaviside(x, 0.5),
    "where and clip": lambda u, t: np.where(t < 1, np.clip(u, 0.2, None), u.clip(max=0.5)),
    "select": lambda x, t: np.select([x < 0, x < 0.5], [t, 2.0], default=x),
    "piecewise": lambda x: np.piecewise(x, [x < 0.5, x < 0], [1, lambda z: z * z, np.sin]),
    "interp": lambda u, t: u * np.interp(t, [0.5, 1, 1.5], [1, 3, 2], left=0),
    "polynomial": lambda u, x: np.polyval([1, 2, 3], u) * np.poly1d([2, 0, 1])(x) + np.sinc(x),
    "scipy": lambda u, x: scipy.special.erf(x) + scipy.special.expit(u),
    "constant": lambda x, t: np.full_like(x, 3.0) + np.ones(x.shape),
    "conversions": lambda x, t: (x > 0).astype(float) + np.asarray(t) ** 2,
    "torch": lambda u, x: torch.where(x > 0, torch.sigmoid(u), torch.clamp(u, min=0.3)) + torch.relu(x),
    "methods": lambda u, x: u.exp().where(x > 0, x.abs().sqrt()) + (x < 0.5).double(),
    "parameter": lambda u, t: RATE * torch.tanh(u) - RATE / (1 + t) + (RATE - u) * RATE.gt(t),
    "softplus": lambda u, x: torch.nn.functional.softplus(u * x, beta=3),
    "assignment": masked,
    "branches and math": ramp,
    "vectorized": np.vectorize(lambda u, x, t: u if x > t - 1 else -u),
    "guarded": guarded,
}


@pytest.mark.parametrize("name", TRACED)
def test_traced(name):
    assert tree_and_kind(TRACED[name], at=[(-3.0, 5.0), *BOX[1:]])[1] == "traced"


def test_tracing_leaves_the_users_module_alone():
    tree_and_kind(ramp)
    assert ramp.__globals__["math"] is math and exp is math.exp


def wrapped(t):
    while t > 0.7:
        t -= 0.7
    return t


def doubling(u):
    for _ in range(60):
        u = (u + np.sin(u)) / 2
    return u


FITTED = {
    "spline": lambda x: SPLINE(x),
    "unused arguments": lambda u, x, t: SPLINE(t),
    "special function": lambda u: scipy.special.j0(u),
    "loop": wrapped,
    "shared subtrees": doubling,
    "cached": functools.cache(lambda t: math.sin(t)),
    "lookup": lambda t: [1.0, 3.0, 2.0][int(t)],
    "treats a symbol otherwise": lambda x: x * x if isinstance(x, np.ndarray) else x,
    "does so beyond the box": lambda u: np.minimum(u, 1.5) if isinstance(u, np.ndarray) else u,
}


@pytest.mark.parametrize("name", FITTED)
def test_fitted(name):
    assert tree_and_kind(FITTED[name], at=[(-3.0, 5.0), *BOX[1:]])[1] == "fitted"


def test_a_variable_with_one_value_does_not_count():
    assert tree_and_kind(lambda x, t: SPLINE(t) + x, [BOX[0], (1.0, 1.0), BOX[2]])[1] == "fitted"


@pytest.mark.parametrize(
    "given",
    [lambda u: interp1d([0, 0.5, 1], [0, 1, 0])(u), lambda u: {0: float(u), 1: 1.0}[math.floor(float(u))]],
)
def test_a_flux_may_fail_beyond_the_box(given):
    tree, kind = tree_and_kind(given)
    assert kind == "fitted"
    assert tree.function(doubles([-0.1, 0, 1, 2.1])).isnan().tolist() == [True, False, False, True]


@pytest.mark.parametrize(
    "given", [lambda u, x: u * SPLINE(x), lambda x, t: SPLINE(x) + (np.abs(t - 1) < 1e-9)]
)
def test_called(given):
    assert tree_and_kind(given)[1] == "called"


def test_a_tree_is_kept_until_the_function_changes():
    layers = torch.nn.Sequential(torch.nn.Linear(1, 8), torch.nn.Tanh(), torch.nn.Linear(8, 1)).double()
    layers.requires_grad_(False)  # or else the function keeps copies of the weights
    function, box = PythonFunction("flux", ("u",), lambda u: layers(u[:, None])[:, 0]), [(0.0, 1.0)]
    first, u = function.as_tree(box), doubles([0.1, 0.9, 7.0])
    assert function.as_tree(box) is first
    with torch.no_grad():
        layers[2].bias += 1e-6
    torch.testing.assert_close(
        function.as_tree(box).function(u), first.function(u) + 1e-6, rtol=0, atol=1e-12
    )


def test_a_function_with_a_tree_can_be_pickled():
    function = PythonFunction("flux", ("u",), scipy.special.j0)
    function.as_tree([(0.0, 1.0)])
    assert pickle.loads(pickle.dumps(function)).as_tree([(0.0, 1.0)]).op == "piecewise"
