"""Interval arithmetic holds every value that a formula takes on a box."""

import numpy as np
import pytest
import torch

from lsnn_lightning.functions.expression import FUNCTIONS_OF_ONE
from lsnn_lightning.functions.formula import Formula
from lsnn_lightning.functions.intervals import Enclosures

OF_TWO = [
    "x + y",
    "x - y",
    "x*y",
    "x/y",
    "x**y",
    "x % y",
    "hypot(x, y)",
    "atan2(x, y)",
    "min(x, y)",
    "max(x, y)",
]
POWERS = ["-x", "x**2", "x**3", "x**-1", "x**-2", "x**0.5", "2**x"]
CONDITIONS = [
    "x < y",
    "x >= y",
    "floor(x) == 1",
    "floor(x) != 1",
    "not x > 0",
    "x > 0 and y > 0",
    "x > 0 or y > 0",
]


@pytest.mark.parametrize(
    "text",
    [*(f"{name}(x)" for name in FUNCTIONS_OF_ONE), *OF_TWO, *POWERS, *CONDITIONS, "where(x < 0, y, 2*x)"],
)
def test_limits_hold_the_values_and_close_in_on_them(text):
    formula, random = Formula("f", ("x", "y"), text), np.random.default_rng(0)
    lower, widths = random.uniform(-3, 3, (2, 600)), np.repeat([3, 0.3, 1e-7], 200)
    points = lower[:, None] + widths * random.random((2, 200, 600))
    values = formula(*torch.from_numpy(points)).numpy()
    box = {"x": (lower[0], lower[0] + widths), "y": (lower[1], lower[1] + widths)}
    low, high = Enclosures(box)(formula.tree)
    assert not ((values < low - 1e-12) | (values > high + 1e-12)).any()
    narrow = np.isfinite(values).all(0) & (widths < 1e-3)
    assert np.median(high[narrow] - low[narrow]) < 1e-5


def test_a_speck_between_any_samples_is_seen():
    tree = Formula("f", ("x", "y"), "where(hypot(x - 0.3, y - 0.4) < 1e-9, 2, 0)").tree
    box = {"x": (np.array([0, 0.5]), np.array([0.5, 1])), "y": (np.zeros(2), np.ones(2))}
    assert Enclosures(box)(tree)[1].tolist() == [2, 0]
