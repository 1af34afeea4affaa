"""The bound holds, for wrong waves too, and what it costs grows as it should."""

import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from samples import QUIET, l1_error

import lsnn_lightning as lsnn
from lsnn_lightning.solvers.knots import binding, constants, kernel
from lsnn_lightning.solvers.knots.binding import Kernel
from scripts.benchmarks import knots as benchmark
from scripts.install.compiler import build
from scripts.sweeps import random_problems
from scripts.sweeps.knots import judged

pytestmark = [
    pytest.mark.usefixtures("no_reports"),
    pytest.mark.filterwarnings("error::lsnn_lightning.ToleranceWarning"),
]
BURGERS, OUT = "u**2 / 2", ["outflow", "outflow"]


def line(flux, x, t_end, initial, ends=OUT, **more):
    return lsnn.Problem(flux, {"x": x}, t_end, initial, {"x": ends}, **more)


def solve(problem, tolerance=None):
    return lsnn.solve(problem, tolerance=tolerance, trainer=QUIET)


def cells(solution):
    return sum(len(block.network.spans) for block in solution.blocks)


def knots(solution, t):
    """The cells that live at this share of the end time."""
    spans = np.concatenate([block.network.spans for block in solution.blocks])
    t = t * spans.max()
    return int(((spans[:, 0] <= t) & (t < spans[:, 1])).sum())


def pulse(x, t):
    """Of width 0.2. Its fan reaches its shock at t = 0.4, which then slows down."""
    return np.clip(x / t, 0, 1) * (x < np.where(t < 0.4, 0.2 + t / 2, np.sqrt(0.4 * t)))


def sine(x, t):
    """From sin 2πx, by bisection for the characteristic that lands at x. The shock rests at 1/2."""
    foot, way = np.full_like(x, 0.25), np.sign(0.5 - x)
    for step in 0.25 / 2.0 ** np.arange(1, 45):
        foot -= step * np.sign(foot + t * np.sin(2 * np.pi * foot) - np.minimum(x, 1 - x))
    return way * np.sin(2 * np.pi * foot)


def decayed(x, t):
    return np.exp(-t) * sine(x, 1 - np.exp(-t))


PULSE = line(BURGERS, [-0.2, 1], 1, "where(0 < x < 0.2, 1, 0)")
CURVED_FAN = (
    line("u**4 / 4", [-0.5, 1.5], 1, "where(x < 0, 0, 1)"),
    lambda x, t: np.cbrt(np.clip(x / t, 0, 1)),
)


@pytest.mark.parametrize(
    ("problem", "exact"),
    [
        (line(BURGERS, [0, 1], 0.4, "sin(2*pi*x)", "periodic"), sine),
        (line(BURGERS, [0, 1], 0.4, "sin(2*pi*x)", "periodic", source="-u"), decayed),
        CURVED_FAN,
    ],
    ids=["past breaking", "with a source", "curved fan"],
)
def test_error_and_bound_are_of_second_order_in_the_knots(problem, exact):
    solutions, t = [solve(problem, tolerance) for tolerance in (1e-3, 1e-4, 1e-5, 1e-6)], problem.t_end
    errors, bounds = np.array([(l1_error(each, exact, t), each.bound(t)) for each in solutions]).T
    assert (errors <= bounds).all()
    counts = [knots(each, 0.99) for each in solutions]
    for values in (errors, bounds):
        assert -np.polyfit(np.log(counts), np.log(values), 1)[0] == pytest.approx(2, abs=0.15)


@pytest.fixture(scope="module")
def stalled_kernel(tmp_path_factory):
    """A faulty copy of the kernel, in which every node counts as stalled, so no jump gives way to waves."""
    folder = shutil.copytree(Path(kernel.__file__).parent, tmp_path_factory.mktemp("faulty") / "kernel")
    text, count = re.subn(
        r"MOST_STALLS = \d+", "MOST_STALLS = 0", (folder / "constants.h").read_text("utf-8")
    )
    assert count == 1
    (folder / "constants.h").write_text(text, "utf-8")
    return kernel.ffi.dlopen(str(build(folder, folder, ["-O0"])))  # which compiles far sooner


class TestWrongWaves:
    """Each fault is in the waves alone, and the residuals are charged as ever."""

    @pytest.fixture
    def unrefined(self, monkeypatch):
        """Solves at some allowance, with a tolerance so loose that the first coarse solve stands."""

        def call(problem, allowance):
            monkeypatch.setattr(constants, "FIRST_ALLOWANCE", allowance)
            return solve(problem, 0.9)

        return call

    @pytest.mark.parametrize(
        ("flux", "left", "exact"),
        [
            (BURGERS, -1, lambda x, t: np.clip(x / t, -1, 1)),
            ("u**3 / 3", 1, lambda x, t: np.where(x < t / 4, 1, -np.sqrt(np.clip(x / t, 0, 1)))),
        ],
        ids=["in place of a fan", "in place of a shock and a fan"],
    )
    def test_a_shock_that_conserves_mass_but_not_entropy(
        self, monkeypatch, stalled_kernel, unrefined, flux, left, exact
    ):
        monkeypatch.setattr(binding, "lib", stalled_kernel)
        solution = unrefined(line(flux, [-1, 1], 0.5, f"where(x < 0, {left}, {-left})"), 1e-3)
        shocks = solution.shocks(0.5)
        assert np.allclose([shocks.left, shocks.right], [[left], [-left]])
        for t in (0.1, 0.5):
            error = l1_error(solution, exact, t)
            assert 0.25 * t < error <= solution.bound(t) < 1.25 * error

    def test_a_shock_at_the_wrong_speed(self, monkeypatch, unrefined):
        assert l1_error(unrefined(PULSE, 1e-2), pulse, 1) < 1e-4
        monkeypatch.setattr(Kernel, "least_squares", False)
        solution = unrefined(PULSE, 1e-2)
        error = l1_error(solution, pulse, 1)
        assert 2e-3 < error <= solution.bound(1) < 3 * error

    def test_a_fan_of_the_wrong_shape(self, unrefined):
        problem, exact = CURVED_FAN
        solution = unrefined(problem, 0.5)
        error = l1_error(solution, exact, 1)
        assert 0.03 < error <= solution.bound(1) < 1.5 * error


def test_a_sink_that_stops_at_zero_leaves_nothing_negative():
    solution = solve(line("u", [0, 1], 1, "x/2", [0, "outflow"], source="-where(u > 0, 1, 0)"))
    x, t = np.linspace(0, 1, 1001), np.linspace(0, 1, 201)[:, None]
    assert solution(x, t).min() > -1e-13
    assert np.abs(solution(x, t) - np.maximum(x / 2 - 1.5 * t, 0)).max() < 1e-12


def test_a_steady_state_is_continued_in_few_cells():
    short, long = (solve(line("u", [0, 10], t_end, 1, [1, "outflow"], source="-u")) for t_end in (100, 1e6))
    assert cells(long) < 4 * cells(short)  # for 10,000 times as long
    assert l1_error(long, lambda x, t: np.exp(-x), 1e6) <= long.bound(1e6) < 1e-4


@pytest.mark.parametrize(
    ("name", "size"), [("rough", 100), ("readings", 40), ("table", 1000), ("waves", 3), ("signal", 900)]
)
def test_ten_times_the_rows_or_the_time_take_at_most_thirty_times_the_cells(name, size):
    make = getattr(benchmark, name)
    assert cells(solve(make(10 * size))) < 30 * cells(solve(make(size)))


@pytest.mark.parametrize("seed", range(24))
def test_a_random_problem_meets_its_tolerance_and_its_bound(seed):
    result = judged(random_problems.problem(seed))
    assert result.met and result.share <= 1
