"""What the method promises besides a small error: conservation, a falling loss, its order and its cost."""

import numpy as np
import pytest
from scipy.integrate import trapezoid
from slab_runs import BURGERS, SOD, TRAFFIC, assert_right, finest_march, solved

from lsnn_lightning.solvers.trained_knots.march import FIRST_LOSS, KNOTS, LAST_LOSS, STEPS
from scripts.sweeps import exact_states as exact
from scripts.sweeps.random_laws import WATER, KnownLaw, line
from scripts.sweeps.trained_knots import sampled

TIMES = np.array([0, 1e-7, 0.0137, 0.31, 0.5, 0.777, 1])  # of the run: nearly all are inside a slab
CLOSED = {
    "gas between walls": (SOD.section | {"boundary": "wall", "t_end": 0.5}, ["rho", "E"]),
    "water on a ring": (line(WATER, 0.7, {"h": "1 + (x < 0.3)", "q": 0.5}, "periodic"), ["h", "q"]),
    "a shock that laps a ring": (line(BURGERS, 2, "1 + sin(2*pi*x)", "periodic"), ["u"]),
    "a flux that jumps": (line(f"where(x < 0.6, 1, 0.5)*{TRAFFIC}", 2, 0.4, "periodic"), ["u"]),
    "diffusion between walls": (line("u", 1, "x < 0.3", "wall", diffusion="0.01 + u/10"), ["u"]),
}


def viscous_sine(viscosity):
    truth = exact.cole_hopf(lambda x: -np.cos(2 * np.pi * x) / (2 * np.pi), 1, viscosity)
    return KnownLaw(line(BURGERS, 0.5, "sin(2*pi*x)", [0, 0], diffusion=viscosity), truth)


@pytest.mark.parametrize("name", CLOSED)
def test_totals_stay_to_rounding_at_any_time(name):
    section, conserved = CLOSED[name]
    solution, times = solved(section, 3e-3), section["t_end"] * TIMES
    for field in conserved:
        totals = solution[field].integral(0, 1, times)
        assert totals == pytest.approx(totals[0], rel=1e-11)
        x, values = sampled([solution[field]], 0, 1, times[-2])
        assert trapezoid(values.ravel(), x) == pytest.approx(totals[0], rel=1e-6)


def test_what_a_flow_brings_is_stored():
    section = line("u", 1, 0, [{"flow": "t < 0.4"}, "wall"], storage="3*u", diffusion=0.01)
    assert 3 * solved(section).integral(0, 1, TIMES) == pytest.approx(TIMES.clip(0, 0.4), abs=1e-10)


@pytest.mark.parametrize("known", [SOD, viscous_sine(1e-3)], ids=["Sod", "viscous"])
def test_the_loss_falls_in_a_few_steps(known):
    slabs = finest_march(known.section).slabs.slabs
    assert (slabs[:, LAST_LOSS] <= slabs[:, FIRST_LOSS]).all()
    assert np.median(slabs[:, LAST_LOSS] / slabs[:, FIRST_LOSS]) < 1e-2
    assert 1 <= slabs[:, STEPS].mean() < 15


@pytest.mark.parametrize("known", [SOD, viscous_sine(1e-3)], ids=["Sod", "viscous"])
def test_the_error_falls_as_the_square_of_the_knots_and_the_estimate_follows(known):
    errors, knots = [], []
    for tolerance in (1e-3, 2e-5):
        run = assert_right(known, tolerance)
        assert run.error <= run.estimate <= 6 * run.error
        errors.append(run.error)
        knots.append(finest_march(known.section, tolerance).slabs.slabs[:, KNOTS].max())
    assert np.log(errors[0] / errors[1]) / np.log(knots[1] / knots[0]) > 1.7


def test_a_thin_layer_takes_little_more_work_than_a_thick_one():
    thick, thin = (finest_march(viscous_sine(each).section, 1e-4).work for each in (0.005 / np.pi, 5e-6))
    assert thin <= 3 * thick


def test_work_grows_no_faster_than_the_run_of_a_steady_wave():
    wave = line(BURGERS, 1, "0.5 - 0.5*tanh(x/4e-3)", [1, 0], diffusion=1e-3)
    short, long = (
        finest_march(wave | {"t_end": end, "domain": {"x": [-0.5, end]}}, 1e-4).work for end in (1, 10)
    )
    assert long <= 3 * short
