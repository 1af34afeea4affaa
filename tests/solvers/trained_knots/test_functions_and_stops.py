"""Laws that are not formulas, and laws that have no solution from some time on."""

import numpy as np
import pytest
import torch
from scipy.interpolate import CubicSpline
from scipy.special import binom
from slab_runs import assert_right, known

import lsnn_lightning as lsnn
from lsnn_lightning.solvers.base import CannotAdvanceError
from lsnn_lightning.solvers.direct import DirectSolve
from lsnn_lightning.solvers.trained_knots.solver import TrainedKnots
from scripts.sweeps import exact_states as exact
from scripts.sweeps.random_laws import KnownLaw, fluid, line

ROWS = np.array([[0, 0], [0.3, 0.3], [0.5, 0.32], [1, 0]])
STATES = np.linspace(-1, 2, 7)
RIPPLE = "1 + 0.1*sin(2*pi*x)"


def test_a_table_is_a_flux():
    truth = exact.one_jump(lambda u: np.interp(u, *ROWS.T), np.array, 1, 0)
    assert_right(known(truth, {"rows": ROWS.tolist()}, 0.4, "x < 0.5"))


def test_tables_are_a_storage_and_a_flow():
    step = exact.column(0.5, 0.002, flow=True)
    inlet = {"flow": {"rows": [[0, 1], [0.3, 1], [0.3, 0], [1, 0]]}}
    section = line("u", 1, 0, [inlet, "outflow"], diffusion=0.004, storage={"rows": [[0, 0], [1, 2]]})
    assert_right(KnownLaw(section, lambda x, t: step(x, t) - step(x, t - 0.3)))


def test_a_spline_is_a_flux():
    truth = exact.viscous_steps([0.5], [1, 0], 1e-3)
    assert_right(known(truth, CubicSpline(STATES, STATES**2 / 2), 0.5, "x < 0.5", diffusion=1e-3), 3e-3)


def test_a_function_that_cannot_be_traced_is_a_flux():
    assert_right(known(exact.one_jump(np.i0, np.array, 0.2, 1), torch.special.i0, 0.4, "0.2 + 0.8*(x > 0.5)"))


def test_a_function_that_cannot_be_traced_is_the_flux_of_a_system():
    dam = fluid((1, 0), (0.3, 0))
    flux = {"h": "q", "q": lambda h, q: q**2 / h + binom(h, 2) + h / 2}
    assert_right(KnownLaw(dam.section | {"flux": flux}, dam.truth), 3e-3)


@pytest.mark.parametrize("kind", [KeyError, KeyboardInterrupt])
def test_an_exception_in_a_callable_comes_through_the_kernel(kind):
    begun = []

    def source(h, q):
        if begun:
            raise kind("mine")
        return -binom(h * q, 2)

    solve = DirectSolve(lsnn.Problem(**fluid((1, 0), (0.3, 0)).section, source={"q": source}), TrainedKnots())
    with pytest.raises(BaseException, match="mine"):
        list(solve.blocks(lambda done, state=None: begun.append(done)))


STOPS = {
    "blows up": (line("u", 2, RIPPLE, "periodic", source="u**2"), 1 / 1.1),
    "reaches the wall": (line("u", 1, "x < 0.5", [1, "wall"]), 0.5),
    "passes u = 2": (line({"rows": [[0, 0], [2, 1]]}, 3, RIPPLE, "periodic", source=1), 0.9),
    "waves real": (
        line({"a": "b", "b": "a**2/2"}, 2, {"a": RIPPLE, "b": 0}, "periodic", source={"a": -1}),
        0.93,
    ),
}
SLOW_STOPS = dict.fromkeys(["passes u = 2", "waves real"], pytest.mark.slow)


@pytest.mark.parametrize("words", [pytest.param(each, marks=SLOW_STOPS.get(each, ())) for each in STOPS])
def test_a_run_stops_where_the_solution_does_and_keeps_what_came_before(words):
    section, time = STOPS[words]
    solve = DirectSolve(lsnn.Problem(**section), TrainedKnots(1e-3))
    with pytest.raises(CannotAdvanceError, match=words) as stop:
        list(solve.blocks())
    assert stop.value.time * solve.law.scaling.length[-1] == pytest.approx(time, rel=0.05)
    assert 0.8 * time < solve.solution.t_end <= time
