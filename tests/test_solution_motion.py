"""Fluxes, paths and travel times, against those of exact solutions."""

import copy
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import torch

import lsnn_lightning as lsnn
from lsnn_lightning.errors import GradientError
from lsnn_lightning.solution.motion import rate
from lsnn_lightning.solvers.direct import DirectSolve
from lsnn_lightning.solvers.knots.solver import Knots
from lsnn_lightning.solvers.mesh.solver import Mesh
from lsnn_lightning.solvers.trained_knots.solver import TrainedKnots

LANE = "min(30*u, 6*(0.12 - u))"
SLOW = pytest.mark.slow
QUIET = {"enable_progress_bar": False}


def line(flux, ends, t_end, initial, sides, **more):
    return lsnn.Problem(
        flux=flux, domain={"x": ends}, t_end=t_end, initial=initial, boundary={"x": sides}, **more
    )


def solved(problem, solver=None):
    solve = DirectSolve(problem, solver or Knots(1e-5))
    list(solve.blocks())
    return solve.solution


def reloaded(solution, folder):
    solution.save(folder / "saved.pt")
    return lsnn.load(folder / "saved.pt")


def close(found, expected, limit):
    np.testing.assert_allclose(found, expected, rtol=0, atol=limit)


QUEUE = ("u*(1 - u)", [-2, 2], 8, "where(x < 0, 0.25, 0.75)", [0.25, 0.75])


@cache
def queue():
    return solved(line(*QUEUE))


def test_a_vehicle_slows_down_in_a_queue():
    close(
        queue().travel_time(-1, [[1], [-1], [-1.5]], [0.5, 5]), [[16 / 3, np.nan], [0, 0], [np.nan] * 2], 1e-5
    )
    close(queue().path(-1, 0, [0, 1, 2]), [-1, -0.25, 1 / 6], 1e-6)
    close(queue().path(1 / 6, 2, 0), -1, 1e-6)
    close(queue().path(1, 0, [4, 4.1]), [2, np.nan], 1e-6)
    close(queue().flux([-2, 0, 2], 1), 3 / 16, 1e-12)
    assert queue().path([], 0, 1).shape == (0,)
    with pytest.raises(ValueError, match="t0 = 9 is outside"):
        queue().path(0, 9, 1)


@pytest.mark.parametrize(("solver", "limit"), [(TrainedKnots(1e-3), 1e-2), (Mesh(1e-2), 3e-2)])
def test_a_shock_that_is_spread_keeps_its_flux(solver, limit):
    solution = solved(line(*QUEUE), solver)
    close(solution.flux(np.linspace(-0.1, 0.1, 41), 4), 3 / 16, 1e-4)
    close(solution.travel_time(-1, 1, 0.5), 16 / 3, limit)


def test_vehicles_stand_until_the_fan_reaches_them_and_an_empty_road_has_the_free_speed():
    solution = solved(line("u*(1 - u)", [-4, 4], 3, "where(x < 0, 1, 0)", [1, "outflow"]))
    t = np.array([0.25, 1, 2, 3])
    close(solution.path(-0.5, 0, t), np.where(t < 0.5, -0.5, t - np.sqrt(2 * t)), 2e-5)
    close(solution.travel_time([0, 1], 2.5, 0), [2.5, 1.5], 1e-4)
    close(solution.flux(0.5, t), np.maximum(1 - (0.5 / t) ** 2, 0) / 4, 1e-5)


def test_a_short_red_light_on_a_long_road_holds_a_vehicle_up(tmp_path):
    flux = f"{LANE} * where(abs(x - 6001) < 1 and t > 190 and t < 250, 0, 1)"
    solution = reloaded(solved(line(flux, [0, 9000], 400, 0, [0, "outflow"])), tmp_path)
    close(solution.travel_time(0, 9000, [0, 20, 60]), [350, 330, 300], 1e-2)


def test_no_vehicle_overtakes_in_the_thin_queue_that_a_light_leaves():
    flux = f"{LANE} * where(abs(x - 6000) < 2 and t % 90 < 30, 0, 1)"
    solution, t = solved(line(flux, [0, 9000], 600, 0, [0.01, "outflow"])), np.linspace(100, 190, 200)
    close(solution.passed(9000, t + solution.travel_time(0, 9000, t)), 0.3 * t, 0.06)


def test_a_gauge_on_a_bottleneck_reads_its_capacity():
    solution = solved(line(f"min({LANE}, where(x > 1000, 0.45, 1))", [0, 2000], 200, 0, [0.02, "outflow"]))
    close(solution.flux([0, 999, 1000, 1001], 100), [0.6, 0.45, 0.45, 0.45], 1e-7)
    # The vehicle that enters at t has 0.6 t others ahead of it.
    close(solution.travel_time(0, 2000, [0, 30, 60]), 200 / 3 + np.array([0, 10, 20]), 1e-3)


def test_a_ramp_slows_the_traffic():
    solution = solved(line("u*(1 - u)", [0, 1], 2, 0.2, "periodic", source=0.1))
    t = np.array([0.5, 2])
    close(solution.path(0.5, 0, t), (0.5 + 0.8 * t - 0.05 * t**2) % 1, 1e-6)


@pytest.mark.parametrize("speed", [0.5, -0.5])
def test_particles_go_round_a_ring(speed):
    solution = solved(line(f"{speed}*u", [0, 1], 3, "where(x < 0.5, 1, 0)", "periodic"))
    expected = [0.4, 1.6, 2, 0] if speed > 0 else [1.6, 0.4, 2, 0]
    close(solution.travel_time([0.9, 0.1, 0, 0.3], [0.1, 0.9, 1, 0.3], 0.5), expected, 1e-6)


@SLOW
def test_a_wall_stops_a_particle_and_a_sink_keeps_one():
    close(solved(line("u*(1 - u)", [0, 1], 2, 0, [0, "wall"])).path(0.5, 0, 2), 1, 1e-9)
    sink = solved(line("u**2/2", [-1, 1], 1.2, "where(x < 0, 1, -1)", [1, -1]))
    close(sink.path([-0.5, 0.5], 0, 1.2), 0, 2e-4)


@pytest.mark.parametrize(
    ("solver", "limit"), [(TrainedKnots(1e-4), 2e-3), pytest.param(Mesh(1e-3), 5e-3, marks=SLOW)]
)
def test_diffusion_and_storage_count(solver, limit, tmp_path):
    """A bell of width √(1 + t) that moves at 1/2. Its particles keep their place within it."""
    problem = line("u", [-8, 8], 2, "exp(-x**2/2)", ["outflow", "outflow"], diffusion=1, storage="2*u")
    solution, x = reloaded(solved(problem, solver), tmp_path), np.linspace(-1.5, 1.5, 7)
    for t in (1, 2):
        u = np.exp(-((x - t / 2) ** 2) / (2 + 2 * t)) / np.sqrt(1 + t)
        close(solution.flux(x, t), u * (1 + (x - t / 2) / (1 + t)), limit)
    close(solution.path(x, 0, 2), 1 + x * np.sqrt(3), limit)


def test_each_field_of_a_system_has_its_own_particles(tmp_path):
    flux = {"h": "q", "q": "q**2/h + h**2/2", "c": "c*q/h/2"}
    problem = line(flux, [0, 1], 1, {"h": 2, "q": 1, "c": 0}, "periodic", fields=list(flux))
    solution = solved(problem, Mesh(0.1))
    close([solution[name].flux(0.7, 0.5) for name in "hq"], [1, 2.5], 1e-9)
    close(solution["h"].path(0.2, 0, 1), 0.7, 1e-6)
    close(reloaded(solution["c"], tmp_path).path(0.6, 0, 1), 0.85, 1e-6)
    with pytest.raises(ValueError, match="Choose one"):
        solution.flux(0.5, 0.5)


def test_tables_are_saved_with_the_solution(tmp_path):
    (tmp_path / "f.csv").write_text("u,f\n0,0\n0.5,1\n1,1.5\n")
    table = solved(line({"file": str(tmp_path / "f.csv")}, [0, 1], 1, 0.75, "periodic"))
    close(reloaded(table, tmp_path).flux(0.5, 0.5), 1.25, 1e-12)


def test_python_code_is_saved_as_a_formula_or_named_as_missing(tmp_path):
    plain = solved(line(lambda u: u * (1 - u), *QUEUE[1:]))
    close(copy.deepcopy(reloaded(plain, tmp_path)).flux(1, 1), 3 / 16, 1e-12)

    def opaque(u, x):
        return np.vectorize(lambda u, x: u * (1 + float(x)))(u, x)

    fresh = solved(line(opaque, [0, 1], 0.2, 0, [0, "outflow"]), Mesh(0.1))
    close(fresh.path(0, 0, 0.2), np.expm1(0.2), 1e-6)
    with pytest.raises(ValueError, match="path: needs the law's flux, which was Python code"):
        reloaded(fresh, tmp_path).path(0, 0, 0.2)


def test_an_older_run_says_what_it_lacks():
    solution = lsnn.load(Path(__file__).parent / "fixtures" / "format-2" / "default")
    with pytest.raises(ValueError, match=r"flux: needs the law.*earlier release"):
        solution.flux(0, 0)


def test_a_rate_is_of_second_order_and_keeps_a_jump():
    times, t = torch.tensor([0, 1, 1.5, 3, 4, 6.0]), torch.linspace(0, 6, 25)
    close(rate(torch.square, times, t), 2 * t, 1e-5)
    close(rate(lambda t: t.clamp(max=3), times, t), (t <= 3).float(), 1e-6)


@pytest.mark.parametrize(
    ("solver", "limit"), [({}, 1e-4), pytest.param({"method": "mesh", "tolerance": 0.01}, 5e-3, marks=SLOW)]
)
def test_the_flux_has_gradients_by_the_law_and_the_rest_are_refused(solver, limit):
    """At 0 the road is at its capacity v w / (v + w), on the flux's kink. At 1.8 it carries 0.1 v."""
    v, w = (torch.tensor(each, dtype=torch.float64, requires_grad=True) for each in (1.0, 0.5))
    problem = line(
        "min(v*u, w*(1 - u))", [-1, 2], 1, "where(x < 0, 1, 0.1)", [1, "outflow"], parameters={"v": v, "w": w}
    )
    solution = lsnn.solve(problem, solver=solver, trainer=QUIET)
    for x, expected in ((0.0, [1 / 9, 4 / 9]), (1.8, [0.1, 0])):
        close(torch.stack(torch.autograd.grad(solution.flux(x, 1), [v, w])), expected, limit)
    for figure in (solution.path(1, 0, 0.5), solution.travel_time(1, 1.5, 0)):
        with pytest.raises(GradientError, match="no gradient by a tensor of the law"):
            figure.backward()
    with pytest.raises(GradientError, match="flux: has no gradient by an argument"):
        queue().flux(torch.tensor(0.5, requires_grad=True), 1).backward()
