"""The mesh reference under varying fluxes and walls, against exact solutions."""

import math

import pytest
import torch

from lsnn_lightning.functions.search import evenly
from lsnn_lightning.problem.problem import Problem
from lsnn_lightning.reference.choice import exact_reference
from lsnn_lightning.reference.mesh import mesh_reference
from lsnn_lightning.reporting.contradiction import least_error

QUEUE = (1 + 0.5**0.5) / 2  # carries the slower road's capacity on the faster one


def box(flux, t_end, initial, ends="outflow", **more):
    axes = "xyz"[: len(flux)]
    return Problem(flux, {a: [-1, 1] for a in axes}, t_end, initial, dict.fromkeys(axes, ends), **more)


def speed_limit(at=0.0):
    shock = (0.25 - 0.42) / (QUEUE - 0.3)
    exact = f"where(s < {shock}*t, 0.3, where(s < 0, {QUEUE}, max((1 - s/t)/2, 0.1)))"
    flux, initial = "where(s < 0, 2, 1)*u*(1 - u)", "where(s < 0, 0.3, 0.1)"
    return box([flux], 0.8, initial, exact=exact, parameters={"s": f"x - {at}"})


def mesh(problem, cells):
    return mesh_reference(problem.law(scaled=True), math.inf, cells=cells)


def errors(problem, *meshes):
    x = 2 * torch.quasirandom.SobolEngine(problem.dim, True, 0).draw(4096, dtype=torch.float64) - 1
    wanted = exact_reference(problem)(x, problem.t_end)
    return [float((mesh(problem, n)(x, problem.t_end) - wanted).abs().mean()) for n in meshes]


@pytest.mark.parametrize("at", [0, 0.0137])
def test_a_speed_limit_builds_a_queue_beyond_the_range_of_the_data(at):
    coarse, fine = errors(speed_limit(at), 50, 200)
    assert fine < min(coarse / 2.5, 0.004)


@pytest.mark.parametrize(
    ("flux", "exact"),
    [
        ("x*u", "exp(-t - 8*(x*exp(-t))**2)"),
        ("-x*u*(t < 0.2137)", "exp(min(t, 0.2137) - 8*(x*exp(min(t, 0.2137)))**2)"),
        ("cos(4*t)*u/2", "exp(-8*(x - sin(4*t)/8)**2)"),
    ],
)
def test_smooth_solutions_converge_at_second_order(flux, exact):
    coarse, fine = errors(box([flux], 0.5, "exp(-8*x**2)", exact, exact=exact), 40, 80)
    assert math.log2(coarse / fine) > 1.8 and fine < 0.001


@pytest.mark.parametrize(("dim", "meshes", "limit"), [(2, (24, 48), 0.002), (3, (12, 24), 0.004)])
def test_rigid_rotation(dim, meshes, limit):
    depth = " + z**2" * (dim == 3)
    exact = f"exp(-12*((x - 0.3*cos(t))**2 + (y - 0.3*sin(t))**2{depth}))"
    problem = box(["-y*u", "x*u", 0][:dim], 0.8, exact.replace("(t)", "(0)"), 0, exact=exact)
    coarse, fine = errors(problem, *meshes)
    assert fine < min(coarse / 2.5, limit)


def test_walls_make_waves_from_a_state_that_has_none():
    exact = "where(x < -1 + t/2, 0, where(x > 1 - t/2, 1, 0.5))"
    problem = box(["u*(1 - u)"], 1.5, 0.5, "wall", exact=exact)
    assert errors(problem, 100)[0] < 0.008
    long = box(["u*(1 - u)"], 20, 0.5, "wall", exact="x > 0")
    assert errors(long, 20)[0] < 0.03


def test_a_red_light_lets_nothing_pass_until_it_is_green():
    problem = box(["where(0 < x < 0.1 and t < 0.777, 0, 1)*u*(1 - u)"], 1.2, "0.5*(x < 0)", [0.5, "outflow"])
    road = mesh(problem, 100)

    def passed(t):
        return float(road(evenly(0, 1, 2001)[1::2, None], t).mean())

    assert passed(0.777) == pytest.approx(0, abs=1e-9)
    assert passed(1.2) == pytest.approx(0.25 * (1.2 - 0.777), rel=1e-3)


@pytest.mark.parametrize("ends", ["wall", "periodic"])
@pytest.mark.parametrize(("dim", "cells", "rounding"), [(1, 50, 1e-13), (2, 16, 1e-6), (3, 8, 1e-6)])
def test_a_closed_box_keeps_its_mass(ends, dim, cells, rounding):
    flux = ["where(x < 0.13, 2, 1 + t)*u*(1 - u)", "x*u*(1 - u)", "u*(1 - u)**2"][:dim]
    values = mesh(box(flux, 0.5, "0.4 + 0.1*x", ends), cells).values
    first, last = values.u[[0, -1], 0].double()
    widths = values.by_axis()[0].diff()
    assert last.max() > 1.5
    assert float((last - first).movedim(0, -1).mul(widths).sum(-1).mean()) == pytest.approx(0, abs=rounding)


@pytest.mark.parametrize("keys", [{"flux": "(2 + x)*u"}, {"flux": "t*u"}, {"boundary": "wall"}])
def test_the_riemann_solution_declines(state, keys):
    assert exact_reference(state(**keys)) is None


def test_there_is_no_mesh_for_a_jump_without_a_rule(state):
    assert mesh(state(flux="sign(x - 0.3)*u"), 100) is None


@pytest.mark.parametrize("at", [0, 0.004])
def test_a_mesh_never_contradicts_the_exact_solution(at):
    problem, x = speed_limit(at), evenly(-1, 1, 2001)[:, None]
    fine = mesh(problem, 100)
    values = torch.stack([each(x, 0.8) for each in (exact_reference(problem), fine, fine.coarser())], 1)
    assert fine.can_judge() and least_error(values, torch.full_like(x[:, 0], 0.001), fine) < 0


def test_a_mesh_with_more_jumps_than_it_has_faces_for_does_not_judge():
    assert not mesh(box(["where((x + 1) % 0.07 < 0.03, 1, 2)*u"], 0.05, 1), 40).can_judge()
