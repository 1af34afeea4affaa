"""Formulas: their values, their slopes, what they refuse, and their limits."""

import ast
import builtins
import pickle

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

from lsnn_lightning import InputError
from lsnn_lightning.functions.expression import compile_tree
from lsnn_lightning.functions.formula import FUNCTIONS, MAX_DEPTH, MAX_LENGTH, Formula, number
from lsnn_lightning.functions.slopes import derivative

X = np.linspace(-2, 2, 41)
SEEDED = settings(derandomize=True, database=None, deadline=None, max_examples=300)


def values(text, x=X):
    return Formula("key", ("x",), text)(torch.from_numpy(x)).numpy()


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-x^2 + 2^-1", 0.5 - X**2),
        ("2^3^2", np.full_like(X, 512)),
        ("1/2*x - 1e-3", X / 2 - 0.001),
        ("x % 0.75", X % 0.75),
        ("mod(x, 0.75)", X % 0.75),
        ("PI * e * SIN(x)", np.pi * np.e * np.sin(X)),
        ("-1 < x <= 1", (X > -1) & (X <= 1)),
        ("(x > 0) + (x > 1)", 1.0 * (X > 0) + (X > 1)),
        ("x < -1 or not x < 1 and x != 2", (X < -1) | ((X >= 1) & (X != 2))),
        ("(x > 0) & (x < 1) | (x == -2)", ((X > 0) & (X < 1)) | (X == -2)),
        ("x > 0 && x < 1 || x == -2", ((X > 0) & (X < 1)) | (X == -2)),
        ("0.1 if x < 0 else 0.7", np.where(X < 0, 0.1, 0.7)),
        ("where(x > 0, sqrt(x), 0.1)", np.where(X > 0, np.abs(X) ** 0.5, 0.1)),
        ("clip(x, -0.3, 1)", X.clip(-0.3, 1)),
        ("min(x, 1, -x) + maximum(0, x)", np.minimum(X, -X) + X.clip(0)),
        ("heaviside(x)", np.heaviside(X, 0.5)),
        ("sech(x) + cbrt(x)", 1 / np.cosh(X) + np.cbrt(X)),
        ("arctan2(x, 2) + hypot(x, 2) + power(2, x)", np.arctan2(X, 2) + np.hypot(X, 2) + 2**X),
        ("erf(x) + ln(x + 3)", special.erf(X) + np.log(X + 3)),
        ("2·π×x² − x¹² + (x + 3)⁻¹", 2 * np.pi * X**2 - X**12 + 1 / (X + 3)),
        ("“x ≥ 0”", X >= 0),
        ("x  # the ramp\n+ 1  # and its offset\n", X + 1),
    ],
)
def test_values(text, expected):
    np.testing.assert_allclose(values(text), expected, rtol=1e-14, atol=1e-15)


@pytest.mark.parametrize("name", [name for name, (count, _) in FUNCTIONS.items() if count == 1])
def test_a_function_of_a_constant_is_that_of_a_variable(name):
    at = 1.5 if name == "acosh" else 0.7
    assert number("key", f"{name}({at})") == pytest.approx(values(f"{name}(x)", np.array([at]))[0], rel=1e-15)


@pytest.mark.parametrize(
    "text",
    [
        "__import__('os').getcwd()",
        "open('notes.txt')",
        "eval('1')",
        "x.__class__",
        "().__class__.__bases__[0]",
        "(lambda: 1)()",
        "[y for y in (1, 2)]",
        "(y := 1)",
        "f'{x}'",
        "'a' * 3",
        "x[0]",
        "sin(*x)",
        "sin(x, out=x)",
        "1 << 9999999999",
        "x is x",
        "x; x",
        "import os",
        "1j",
        "None",
    ],
)
def test_python_beyond_arithmetic_is_refused(text):
    with pytest.raises(InputError, match=r"^key: "):
        values(text)


def test_nothing_is_executed(monkeypatch):
    with monkeypatch.context() as patch:
        for name in ("eval", "exec"):
            patch.setattr(builtins, name, None)
        result = values("where(x < 0, 1, 2*x)")
    np.testing.assert_array_equal(result, np.where(X < 0, 1, 2 * X))


@pytest.mark.parametrize(
    ("text", "advice"),
    [
        ("2x", "Write 2*x"),
        ("x(1 - x)", "write x*(...)"),
        ("sine(x)", "Did you mean 'sin'?"),
        ("X", "Did you mean 'x'?"),
        ("x + t", "may depend on x only"),
        ("np.exp(x)", "write exp in place of np.exp"),
        ("0,5", "Write decimals with a point"),
        ("x > 0 & x < 1", "Write `and`"),
        ("where(x < 0, 1)", "takes 3 arguments, not 2"),
        ("max(x)", "two or more arguments"),
        ("sin", "write sin(...)"),
        ("  ", "empty"),
        ("inf", "not finite"),
    ],
)
def test_a_slip_gets_advice(text, advice):
    with pytest.raises(InputError) as caught:
        values(text)
    assert advice in str(caught.value)


def test_a_long_formula_is_refused_unread(monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(InputError, match="the limit is 10,000"):
        patch.setattr(ast, "parse", None)
        values("x" + " " * MAX_LENGTH)


@pytest.mark.parametrize(
    "text",
    [
        "(" * 4000 + "x" + ")" * 4000,
        "-" * 9000 + "x",
        "x**" * 3000 + "x",
        "x+" * 4000 + "x",
        "sin(" * (MAX_DEPTH + 1) + "x" + ")" * (MAX_DEPTH + 1),
        "min(" + "x," * 4000 + "x)",
        "x<" * 4000 + "x",
        "0<(" * 60 + "x" + ")<1" * 60,  # doubles at each level once the chains are written out
        "heaviside(" * 60 + "x" + ")" * 60,
    ],
    ids=lambda text: text[:12],
)
def test_deep_formulas_are_refused(text):
    with pytest.raises(InputError, match="Use a table"):
        values(text)


def test_a_formula_just_within_the_limits_works(state):
    terms = MAX_DEPTH - 5
    law = state(flux="+".join(["u*u"] * terms), initial="+".join(["x"] * terms)).law(scaled=False)
    assert law.scalar.bounds == pytest.approx((0, terms))
    assert float(law.scalar.speed(torch.tensor(1.0, dtype=torch.float64), 0)) == pytest.approx(2 * terms)


@pytest.mark.parametrize("given", ["9**9**9**9", "1/0", "0/0", "1e999", 10**400, float("nan"), "(-1)**0.5"])
def test_numbers_must_be_finite(given):
    with pytest.raises(InputError, match="not finite"):
        number("key", given)


def test_formulas_can_be_pickled():
    formula = pickle.loads(pickle.dumps(Formula("key", ("x",), "x^2")))
    np.testing.assert_array_equal(formula(torch.from_numpy(X)), X**2)


def trees(unary, binary):
    """Pairs of a formula and its values at X, worked out by NumPy."""
    constants = st.sampled_from([0, 1, 2, 0.5, 3.25]).map(lambda c: (str(c), np.full_like(X, c)))

    def combine(operation, *operands):
        with np.errstate(all="ignore"):
            return operation[0].format(*(o[0] for o in operands)), operation[1](*(o[1] for o in operands))

    def grow(parts):
        one, two = (st.sampled_from(list(table.items())) for table in (unary, binary))
        return st.builds(combine, one, parts) | st.builds(combine, two, parts, parts)

    return st.recursive(st.just(("x", X)) | constants, grow, max_leaves=8)


SMOOTH = (
    {"(-{})": np.negative, "sin({})": np.sin, "cos({})": np.cos, "tanh({})": np.tanh, "({})^2": np.square},
    {
        "({} + {})": np.add,
        "({} - {})": np.subtract,
        "({} * {})": np.multiply,
        "({} / (2 + exp(sin({}))))": lambda a, b: a / (2 + np.exp(np.sin(b))),
    },
)
KINKED = {
    "min({}, {})": np.minimum,
    "max({}, {})": np.maximum,
    "where(x < 0.05, {}, {})": lambda a, b: np.where(X < 0.05, a, b),
}


@SEEDED
@given(trees(SMOOTH[0] | {"abs({})": np.abs}, SMOOTH[1] | KINKED))
def test_random_formulas_agree_with_numpy(tree):
    np.testing.assert_allclose(values(tree[0]), tree[1], rtol=1e-9, atol=1e-9)


@SEEDED
@given(trees(*SMOOTH))
def test_random_slopes_agree_with_autograd(tree):
    formula, x = Formula("key", ("x",), f"x + {tree[0]}"), torch.tensor(X, requires_grad=True)
    (expected,) = torch.autograd.grad(formula(x).sum(), x)
    slope = compile_tree(derivative(formula.tree, "x"), ["x"])([x.detach()])
    torch.testing.assert_close(slope.expand_as(expected), expected, rtol=1e-9, atol=1e-9)


WORDS = [*FUNCTIONS, *"x01(()),+-*/%<&[]'.#²\0", "pi", ".5", "1e308", "**", "==", "and", "not", "if", "else"]


@SEEDED
@given(st.text(max_size=30) | st.lists(st.sampled_from(WORDS), max_size=9).map(" ".join))
def test_any_text_gives_values_or_a_short_message(text):
    try:
        result = values(text)
    except InputError as error:
        assert str(error).startswith("key: ") and len(str(error)) < 500
    else:
        assert result.shape == X.shape and result.dtype == X.dtype
