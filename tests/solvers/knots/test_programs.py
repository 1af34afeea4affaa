"""Expression trees in C: the table of operations, and calls back into Python."""

import signal
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch

from lsnn_lightning.functions.expression import Node, apply, compile_tree, variable
from lsnn_lightning.functions.formula import FUNCTIONS, OPERATORS
from lsnn_lightning.solvers.knots.programs import VARIABLES, Program

U, X, T = map(variable, VARIABLES)
OPERANDS = [apply("mul", U, X), apply("sub", X, U), T]
TREES = {
    **{name: build(*OPERANDS[: count or 2]) for name, (count, build) in FUNCTIONS.items()},
    **{op: apply(op, *OPERANDS[: 1 if op in ("neg", "logical_not") else 2]) for op in OPERATORS.values()},
}


@pytest.mark.parametrize("name", TREES)
def test_each_operation_of_a_formula_has_the_values_and_slopes_of_torch_in_c(name):
    """A new function fails here until it has its line in `kernel/program.c`."""
    points = np.random.default_rng(0).uniform(-1.5, 1.5, (3, 200))
    inputs = [torch.tensor(each, requires_grad=True) for each in points]
    values = compile_tree(TREES[name], VARIABLES)(inputs)
    slopes = torch.autograd.grad((values + 0 * sum(inputs)).sum(), inputs[:2])
    expected = torch.stack([values.detach(), *slopes], -1).numpy()
    found, real = Program(TREES[name], (1, 1)).with_slopes(*points), np.isfinite(expected[:, 0])
    assert real.sum() > 5 and np.isnan(found[~real, 0]).all()
    np.testing.assert_allclose(found[real], expected[real], rtol=1e-10, atol=1e-14)


def test_an_operation_with_no_c_side_is_named():
    with pytest.raises(NotImplementedError, match=r"operations\.h lacks lgamma"):
        Program(apply("lgamma", U), (1, 1))


def test_threads_may_share_a_program():
    program, points = Program(TREES["cbrt"], (1, 1)), np.random.default_rng(0).random((4, 2, 200_000))
    with ThreadPoolExecutor(4) as threads:
        found = list(threads.map(lambda each: program.with_slopes(*each), points))
    assert np.array_equal(found, [program.with_slopes(*each) for each in points])


def calling(function):
    return Program(Node("call", [U], function=function), (1, 1))


def test_c_calls_python_back():
    np.testing.assert_allclose(calling(torch.lgamma).with_slopes(1.0), [0, -np.euler_gamma, 0], atol=1e-9)


@pytest.mark.parametrize("kind", [ZeroDivisionError, KeyboardInterrupt, SystemExit])
def test_an_exception_passes_through_c_once(kind, capfd):
    waiting = [kind("from the callable")]

    def function(u):
        if waiting:
            raise waiting.pop()
        return u

    program = calling(function)
    with pytest.raises(kind, match="from the callable") as caught:
        program.with_slopes(1.0)
    assert caught.traceback[-1].name == "function" and capfd.readouterr().err == ""
    assert program.with_slopes(2.0)[0] == 2


def test_ctrl_c_is_kept_even_on_the_way_into_the_callback(capfd):
    """One that comes while C runs is raised there, before any `try` of the callback could catch it."""

    def interrupt(frame, event, _):
        if event == "call" and frame.f_code is Program._call.__code__:
            signal.default_int_handler(signal.SIGINT, frame)

    program = calling(torch.sin)
    sys.setprofile(interrupt)
    try:
        with pytest.raises(KeyboardInterrupt):
            program.with_slopes(1.0)
    finally:
        sys.setprofile(None)
    assert capfd.readouterr().err == ""
