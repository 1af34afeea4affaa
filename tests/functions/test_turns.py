"""Slopes of trees, and the search for the turns and landmarks of a formula."""

import numpy as np
import pytest
import torch

from lsnn_lightning.functions.expression import FUNCTIONS_OF_ONE, compile_tree
from lsnn_lightning.functions.formula import Formula
from lsnn_lightning.functions.search import value_range
from lsnn_lightning.functions.slopes import slopes
from lsnn_lightning.functions.turns import turns

OF_TWO = [
    "x**(2*x)",
    "x**1.5",
    "3*x % (1 + x)",
    "hypot(x, x*x)",
    "atan2(x, 1 - x*x)",
    "where(x < 1, x*x, -x)",
]


def formula(text):
    return Formula("f", ("x",), text)


@pytest.mark.parametrize("text", [*(f"{name}(x)" for name in FUNCTIONS_OF_ONE), *OF_TWO])
def test_slopes_agree_with_autograd(text):
    tree, x = formula(text).tree, torch.linspace(0.11, 1.93, 30, dtype=torch.float64, requires_grad=True)
    values = compile_tree(tree, ["x"])([x])
    (wanted,) = torch.autograd.grad(values.sum(), x)
    found = compile_tree(slopes(tree.in_order(), "x")[tree], ["x"])([x]).expand_as(x)
    assert values.isfinite().sum() > 10
    torch.testing.assert_close(found[values.isfinite()], wanted[values.isfinite()])


@pytest.mark.parametrize(
    ("text", "top"),
    [
        ("max(cos(4096*2*pi*x - 1) - 0.999, 0)", 0.001),
        ("exp(-1e14*(x*x - 0.7462*x + 0.3731**2))", 1),
        ("tanh((x - 0.3731)/1e-9) - tanh((x - 0.37310002)/1e-9)", 2),
        ("where((x + 0.0123) % 0.0731 < 1e-9, 3, 0)", 3),
        ("cos(37*x + 0.1) > 1 - 1e-13", 1),
        ("x + 5*exp(1e12*(sin(3.7*x) - 1))", 5 + np.pi / 7.4),
    ],
)
def test_no_pulse_is_too_narrow_for_the_range_of_a_formula(text, top):
    assert value_range(formula(text), [(0, 1)])[1] == pytest.approx(top, rel=0.01)


@pytest.mark.parametrize(
    "text",
    [
        "sin(x)**2 + cos(x)**2",
        "x*x/(x*x + max(0.5 - x, 0)**2)",
        "where(x > 0.5, log(x - 0.5)/sqrt(x - 0.5), 0)",
    ],
)
def test_terms_that_cancel_or_have_no_value_are_resolved(text):
    assert len(turns(formula(text).tree, "x", 0, 1).unresolved) == 0


def test_endless_waves_are_unresolved_only_where_they_count():
    stretches = turns(formula("sin(1/x)").tree, "x", 1e-12, 1).unresolved
    assert 0 < stretches.max() < 0.01
    assert len(turns(formula("where(x > 0.1, sin(1/x), 0)").tree, "x", 1e-12, 1).unresolved) == 0


@pytest.mark.parametrize(
    ("text", "places"),
    [
        ("where(x < 0.001, 1, 3*x >= 0.75)", [0, 0.001, 0.25]),
        ("floor(4*x - 0.5)", [0, 0.125, 0.375, 0.625, 0.875]),
        ("exp(-1e20*(0.3 - x)**2)", [0, 0.3]),
    ],
)
def test_landmarks_lie_on_the_very_float(text, places):
    assert formula(text).landmarks("x", 0, 1).tolist() == places


@pytest.mark.parametrize("text", ["3", "28*x*(1 - x/0.16)", "-(x - 1)**7/2"])
def test_a_low_polynomial_needs_no_search(text):
    assert formula(text).is_polynomial and not len(formula(text).critical_points("x", -2, 2))


@pytest.mark.parametrize(
    "text", ["x**8", "(x*x)**4", "x**1.5", "x**-1", "x/0", "1/(1 + x)", "2**x", "abs(x)"]
)
def test_any_other_form_is_searched(text):
    assert not formula(text).is_polynomial and len(formula(text).critical_points("x", -2, 2))
