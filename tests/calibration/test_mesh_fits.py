"""Fits by the trained knots and on the mesh: diffusion, storage, systems and planes."""

import json
import os
import signal
import time
from pathlib import Path

import numpy as np
import pytest
import torch
from meshed import line, solved
from scipy.special import erfc, erfcx

import lsnn_lightning as lsnn
from lsnn_lightning.calibration.mesh_model import MeshModel, level_at
from lsnn_lightning.calibration.slab_model import SlabModel
from lsnn_lightning.calibration.study import Study
from lsnn_lightning.solvers.base import GaveUpError
from lsnn_lightning.solvers.mesh.repeat import OneLevel
from lsnn_lightning.solvers.trained_knots.solver import TrainedKnots
from lsnn_lightning.training.methods import Solver


def grid(*axes):
    return [each.ravel() for each in np.meshgrid(*axes)]


def plane(flux, t_end, initial, axes="xy", **more):
    sides = {axis: [0, "outflow"] for axis in axes}
    domain = {axis: [0, 1] for axis in axes}
    return {"flux": flux, "domain": domain, "t_end": t_end, "initial": initial, "boundary": sides, **more}


# A standing wave: p = cos(2πx) cos(2πct) and v = sin(2πx) sin(2πct).
SOUND = line({"p": "c*v", "v": "c*p"}, [0, 1], 0.2, {"p": "cos(2*pi*x)", "v": 0}, "periodic")
SOUND |= {"fields": ["p", "v"], "parameters": {"c": 1}}
HILL = plane(["v*u", "0.3*u"], 0.2, "exp(-((x - 0.4)**2 + (y - 0.45)**2)/0.02)", parameters={"v": 0.7})
# c = 2 + exp(−4π²Dt) sin(2π(x − t)).
RING = line(
    "c", [0, 1], 0.25, "2 + sin(2*pi*x)", "periodic", fields=["c"], diffusion="D", parameters={"D": 0.05}
)
X, T = grid([0.1, 0.3], [0.05, 0.1, 0.15, 0.2])


def hill(x, y, t, v=1.2):
    return np.exp(-((x - 0.4 - v * t) ** 2 + (y - 0.45 - 0.3 * t) ** 2) / 0.02)


def section(problem, entry, solver=None, **keys):
    unknowns = {name: [0, 5] for name in problem["parameters"]}
    given = {"unknowns": unknowns, "data": [entry], **keys}
    return Study.from_dict(given, lsnn.Problem(**problem), Solver.from_dict(solver))


@pytest.fixture(params=["trained_knots", "mesh"])
def method(request):
    return request.param


def model_of(problem, method):
    problem = lsnn.Problem(**problem)
    if method == "trained_knots":
        return SlabModel.refined(problem, {}, TrainedKnots(1e-4), lambda *_: None)
    level = level_at(problem, {}, 5e-3, lambda *_: None)
    return MeshModel.marched(problem, {}, level, 1, lambda *_: None)


def mean_before(function, t, window):
    return function(t - window * (np.arange(200)[:, None] + 0.5) / 200).mean(0)


def test_a_flux_includes_diffusion_at_a_time_in_a_window_and_in_total(method):
    t, model = np.array([0.05, 0.13, 0.25]), model_of(RING, method)

    def flux(t):
        phase = 2 * np.pi * (0.3 - t)
        return 2 + np.exp(-0.2 * np.pi**2 * t) * (np.sin(phase) - 0.1 * np.pi * np.cos(phase))

    for entry, expected in [
        ({"measures": "flux"}, flux(t)),
        ({"measures": "flux", "window": 0.05}, mean_before(flux, t, 0.05)),
        ({"measures": "flux**2/4", "window": 0.05}, mean_before(lambda t: flux(t) ** 2 / 4, t, 0.05)),
        ({"measures": "passed"}, t * mean_before(flux, t, t)),
    ]:
        (data,) = section(RING, {"rows": (t, 0 * t), "x": 0.3, **entry}).data
        assert model.read(data)[0].numpy() == pytest.approx(expected, abs=2e-3)


def test_a_system_is_read_by_field_by_formula_and_by_flux(method):
    t, model, k = np.array([0.1, 0.2]), model_of(SOUND, method), 2 * np.pi

    def p(t):
        return np.cos(k * 0.1) * np.cos(k * t)

    v = np.sin(k * 0.1) * np.sin(k * t)
    for entry, expected in [
        ({"measures": "v"}, v),
        ({"measures": "p*v + c*x"}, p(t) * v + 0.1),
        ({"measures": "p", "window": 0.1}, mean_before(p, t, 0.1)),
        ({"measures": "flux(v)"}, p(t)),
        ({"measures": "flux(v)*v + mean(p**2)"}, p(t) * v + np.cos(k * t) ** 2 / 2),
        ({"measures": "passed(v)"}, t * mean_before(p, t, t)),
    ]:
        (data,) = section(SOUND, {"rows": (t, 0 * t), "x": 0.1, **entry}).data
        assert model.read(data)[0].numpy() == pytest.approx(expected, abs=1e-3)
        assert data.measures == entry["measures"]


def test_a_mean_in_a_plane_needs_no_place():
    problem = {
        "flux": ["k*u", "0*u"],
        "domain": {"x": [0, 1], "y": [0, 2]},
        "t_end": 0.2,
        "parameters": {"k": 1},
    }
    problem |= {"initial": "y*sin(2*pi*x)", "boundary": {"x": "periodic"}}
    t, level = np.array([0.05, 0.2]), OneLevel(0.01, count=64, size=torch.ones(1), reach=None)
    (data,) = section(problem, {"rows": (t, 0 * t), "measures": "mean(u*y*sin(2*pi*x))"}).data
    model = MeshModel.marched(lsnn.Problem(**problem), {}, level, 1, lambda *_: None)
    assert model.read(data)[0].numpy() == pytest.approx(2 / 3 * np.cos(2 * np.pi * t), abs=0.01)


@pytest.mark.parametrize(
    ("problem", "text", "entry", "expected"),
    [
        (SOUND, "t,v,x\n0.1,7,0.3", {}, ("v", 0.3, 0.1, 7)),
        (SOUND, "x,t,p (Pa)\n0.3,0.1,7", {}, ("p", 0.3, 0.1, 7)),
        (SOUND, "x,t,p,v\n0.3,0.1,6,7", {"measures": "v"}, ("v", 0.3, 0.1, 7)),
        (SOUND, "x,t,p,v\n0.3,0.1,6,7", {"columns": [1, 2, 3]}, ("p", 0.3, 0.1, 6)),
        (SOUND, "x,t,value\n0.3,0.1,7", {"measures": "p"}, ("p", 0.3, 0.1, 7)),
        (RING, "x,t,value\n0.3,0.1,7", {}, ("c", 0.3, 0.1, 7)),
        (RING, "c,time,pH\n7,0.1,6", {"x": 0.3}, ("c", 0.3, 0.1, 7)),
        (HILL, "t,y,x,u\n0.1,0.5,0.3,7", {}, ("u", 0.3, 0.5, 0.1, 7)),
        (HILL, "t,u\n0.1,7", {"x": 0.3, "y": 0.5}, ("u", 0.3, 0.5, 0.1, 7)),
    ],
)
def test_a_header_settles_the_field_and_the_coordinates(tmp_path, problem, text, entry, expected):
    (file := tmp_path / "seen.csv").write_text(text, "utf-8")
    (data,) = section(problem, {"file": str(file), **entry}).data
    assert (data.measures, *np.concatenate([*data.coordinates, data.values])) == expected
    assert section(problem, data.entry).data[0].values == data.values  # as a saved config states it


@pytest.mark.parametrize(
    ("problem", "text", "entry", "cause"),
    [
        (SOUND, "x,t,value\n0.3,0.1,7", {}, r"headed by a field's name \(p, v\)"),
        (SOUND, "x,t,p,v\n0.3,0.1,6,7", {}, "List the file once for each"),
        (SOUND, "x,t,p\n0.3,0.1,7", {"measures": "flux"}, r"say of which field, as in `flux\(p\)`"),
        (SOUND, "x,t,p\n0.3,0.1,7", {"measures": "passed(w)"}, "'w' is not a field"),
        (SOUND, "x,t,p\n0.3,0.1,7", {"measures": "c*x"}, "does not depend on p or v"),
        (HILL, "x,y,t,u\n0.3,0.5,0.1,7", {"measures": "passed"}, "needs one dimension of space"),
        (HILL, "x,t,u\n0.3,0.1,7", {}, "needs x, y, t, value"),
        (HILL, "x,y,t,u\n0.3,1.5,0.1,7", {}, "y = 1.5 is outside the domain"),
    ],
)
def test_readings_that_are_unclear_are_refused_with_the_cause(tmp_path, problem, text, entry, cause):
    (file := tmp_path / "seen.csv").write_text(text, "utf-8")
    with pytest.raises(lsnn.InputError, match=cause):
        section(problem, {"file": str(file), **entry})


def test_the_law_s_form_chooses_the_solver():
    entry, plain = {"rows": (X, T, X)}, line("k*u", [0, 1], 1, "x", parameters={"k": 1})
    assert section(plain, entry).method == "knots"
    for method in ("mesh", "trained_knots"):
        assert section(plain, entry, {"method": method}).method == method
    for problem in (RING, RING | {"parameters": {"D": 0}}):
        assert section(problem, entry).method == "trained_knots"
    assert section(HILL, {"rows": (X, X, T, X)}).method == "mesh"
    for solver, keys, cause in [
        ({"method": "knots"}, {}, "`trained_knots` takes it"),
        ({"method": "level_sets"}, {}, "not level_sets"),
        (None, {"optimizer": "lbfgs"}, "Use `levenberg`"),
    ]:
        with pytest.raises(lsnn.InputError, match=cause):
            section(RING, entry, solver, **keys)


def test_a_flow_side_has_no_rays_so_a_long_table_gets_levenberg():
    demand = {"of": "t", "rows": [[t, 0.5] for t in np.linspace(0, 1, 120).tolist()]}
    problem = lsnn.Problem(
        "u", {"x": [0, 1]}, 1, 0, {"x": [{"flow": "q"}, "outflow"]}, parameters={"q": demand}
    )
    given = {"unknowns": {"q": [0, 1]}, "data": {"rows": (X, T, X)}}
    found = Study.from_dict(given, problem, Solver.from_dict(None))
    assert (found.method, found.optimizer) == ("knots", "levenberg")
    with pytest.raises(lsnn.InputError, match="has a flow side"):
        Study.from_dict(given | {"optimizer": "lbfgs"}, problem, Solver.from_dict(None))


@pytest.mark.parametrize(("source", "optimizer"), [("where(u > 0.5, -0.3, 0)", "levenberg"), (-0.3, "lbfgs")])
def test_a_long_table_gets_lbfgs_only_if_rays_can_follow_the_source(source, optimizer):
    side = {"of": "t", "rows": [[t, 0.9] for t in np.linspace(0, 1, 120).tolist()]}
    problem = lsnn.Problem("u", {"x": [0, 1]}, 1, 0.5, {"x": ["q", "outflow"]}, source, None, {"q": side})
    given = {"unknowns": {"q": [0, 1]}, "data": {"rows": (X, T, X)}}
    assert Study.from_dict(given, problem, Solver.from_dict(None)).optimizer == optimizer


@pytest.mark.parametrize("method", [pytest.param("trained_knots", marks=pytest.mark.slow), "mesh"])
def test_standard_errors_in_a_system_are_those_of_the_closed_form(calibrate, no_reports, method):
    k, noise = 2 * np.pi, np.random.default_rng(0).normal(0, 0.01, len(X))
    slopes = k * T * np.sin(k * X) * np.cos(k * 0.8 * T)
    rows = (X, T, np.sin(k * X) * np.sin(k * 0.8 * T) + noise)
    data, solver = {"rows": rows, "measures": "v", "sigma": 0.01}, {"method": method}
    fit = calibrate(SOUND, {"c": [0.5, 1.5]}, data, solver=solver)
    assert fit.values["c"] == pytest.approx(0.8 + slopes @ noise / (slopes @ slopes), abs=1e-3)
    assert fit.standard_errors["c"] == pytest.approx(0.01 / np.linalg.norm(slopes), rel=0.05)
    assert fit.solution.fields == ("p", "v") and not fit.said


def test_windows_in_a_system_follow_a_shock():
    """p and v both step down from 1 at x = 0.2 + t."""
    step = "where(x < 0.2, 1, 0)"
    problem = SOUND | {"initial": {"p": step, "v": step}, "boundary": {"x": "outflow"}}
    t = np.array([0.0713, 0.1171, 0.1537, 0.2])
    (data,) = section(problem, {"rows": (t, 0 * t), "x": 0.3, "measures": "v", "window": 0.07}).data
    means, jumps = model_of(problem, "trained_knots").read(data)
    assert means.numpy() == pytest.approx(((t - 0.1) / 0.07).clip(0, 1), abs=1e-4)
    assert jumps.numpy() == pytest.approx([0, 1, 1, 0], abs=0.02)


def ring_rows(d):
    return X, T, 2 + np.exp(-4 * np.pi**2 * d * T) * np.sin(2 * np.pi * (X - T))


@pytest.mark.parametrize(("guess", "true"), [(0, 0.03), (0.03, 0)])
def test_a_diffusion_is_fitted_from_zero_and_to_zero(calibrate, no_reports, guess, true):
    fit = calibrate(
        RING | {"parameters": {"D": guess}}, {"D": [0, 0.1]}, {"rows": ring_rows(true), "sigma": 0.01}
    )
    slopes = 4 * np.pi**2 * T * (ring_rows(true)[2] - 2)
    assert fit.values["D"] == pytest.approx(true, abs=1e-4)
    assert fit.standard_errors["D"] == pytest.approx(0.01 / np.linalg.norm(slopes), rel=0.05)


@pytest.mark.parametrize(("stalls", "on_mesh"), [((0.04, 1), True), ((0.02, 0.04), False)])
def test_the_mesh_steps_in_where_the_trained_knots_stall(calibrate, no_reports, monkeypatch, stalls, on_mesh):
    """For the whole fit if they do so at the first guess, and else for single solves."""
    blocks = TrainedKnots.blocks

    def stalling(self, law, *rest):
        if stalls[0] < float(law.diffusions["c"].stated.tree().value) < stalls[1]:
            raise GaveUpError("training stalls", 0.0)
        yield from blocks(self, law, *rest)

    monkeypatch.setattr(TrainedKnots, "blocks", stalling)
    fit = calibrate(RING, {"D": [0.01, 0.1]}, {"rows": ring_rows(0.03)}, tolerance=2e-3)
    assert bool(fit.report["cells"]) == on_mesh
    assert abs(fit.values["D"] - 0.03) < 3 * fit.standard_errors["D"] < 1e-3


def test_exact_readings_of_a_column_get_standard_errors_that_cover_the_solver_s(calibrate, no_reports):
    problem, rows = column(v=25, D=400, R=2)
    fit = calibrate(problem, {"v": [10, 60], "D": [20, 1000]}, {"rows": rows}, tolerance=5e-4)
    for name, true in {"v": 34, "D": 195}.items():
        assert abs(fit.values[name] - true) < 2 * fit.standard_errors[name] < 0.005 * true


@pytest.mark.pictures
def test_a_fit_in_a_plane_that_a_signal_stops_in_a_march_resumes_to_the_same_end(cli, monkeypatch):
    points = grid([0.4, 0.55, 0.7], [0.4, 0.6], [0.1, 0.2])
    np.savetxt("wells.csv", np.c_[*points, hill(*points)], delimiter=",", header="x,y,t,u", comments="")
    given = {"unknowns": {"v": [0.2, 2]}, "data": [{"file": "wells.csv"}], "starts": 1}
    Path("fit.yaml").write_text(json.dumps({"problem": HILL, "calibrate": given}), "utf-8")
    whole = cli("calibrate", "--config", "fit.yaml", "--out", "whole")
    assert whole.status == 0 and "fitted on a mesh of" in whole.out and Path("whole/calibration.png").exists()
    report = json.loads(Path("whole/report.json").read_text("utf-8"))
    value, error = report["parameters"]["v"].values()
    assert abs(value - 1.2) < 2 * error < 0.01  # the data are exact, so that is the solver's own error
    assert report["solver"] == "mesh" and report["estimate"] <= 0.02

    marched, finished = MeshModel.marched, []

    def signalled(problem, parameters, level, *rest):
        if level.tolerance == 0.02:
            os.kill(os.getpid(), signal.SIGTERM)
        finished.append(marched(problem, parameters, level, *rest))
        return finished[-1]

    with monkeypatch.context() as patch:
        patch.setattr(MeshModel, "marched", signalled)
        assert cli("calibrate", "--config", "fit.yaml", "--out", "run").status == 143
    assert {model.tolerance for model in finished} == {0.05}
    assert cli("calibrate", "--out", "run", "--resume").status == 0
    again = json.loads(Path("run/report.json").read_text("utf-8"))
    assert all(again[key] == report[key] for key in ("parameters", "calibration"))


def column(**guess):
    """A tracer's breakthrough 300 m down a column, with v = 34, D = 195 and R = 2."""
    t, x, v, d = np.linspace(4, 20, 33), 300, 17, 97.5
    ahead, behind = ((x + sign * v * t) / np.sqrt(4 * d * t) for sign in (-1, 1))
    tail = np.sqrt(v * v * t / (np.pi * d)) - (1 + v * (x + v * t) / d) * erfcx(behind) / 2
    problem = line("v*u", [0, 1200], 20, 0, [{"flow": "v"}, "outflow"], diffusion="D", storage="R*u")
    return problem | {"parameters": guess}, (x + 0 * t, t, erfc(ahead) / 2 + np.exp(-(ahead**2)) * tail)


def retardation():
    return *column(v=34, D=400, R=1.2), 0.01, {"R": (2, 1, 5), "D": (195, 20, 1000)}


def friction():
    flux, initial = {"h": "q", "q": "q**2/h + g*h**2/2"}, {"h": "where(x < 1000, 10, 1)", "q": 0}
    problem = line(flux, [0, 2000], 60, initial, fields=["h", "q"], source={"q": "-g*n**2*q*abs(q)/h**(7/3)"})
    points = grid([900.0, 1150, 1350], np.linspace(3, 60, 20))
    truth = solved(problem | {"parameters": {"g": 9.81, "n": 0.035}}, 2e-3).solution["h"](*points)
    return (
        problem | {"parameters": {"g": 9.81, "n": 0.02}},
        (*points, truth),
        0.03,
        {"n": (0.035, 0.005, 0.1)},
    )


def capillarity():
    problem = line("u**2/(u**2 + M*(1 - u)**2)", [0, 1], 0.5, 0, [1, "outflow"], diffusion="4*c*u*(1 - u)")
    points = grid(np.linspace(0.02, 0.98, 25), [0.2, 0.45])
    truth = solved(problem | {"parameters": {"M": 0.5, "c": 0.01}}, 2e-3).solution(*points)
    unknowns = {"M": (0.5, 0.1, 3), "c": (0.01, 1e-3, 0.1)}
    return problem | {"parameters": {"M": 1, "c": 0.03}}, (*points, truth), 0.01, unknowns


def plume():
    x, y, t = grid([0.45, 0.65], [0.35, 0.45, 0.55], np.linspace(0.05, 0.5, 10))
    spread, initial = 0.004 + 8e-3 * t, "exp(-((x - 0.25)**2 + (y - 0.3)**2)/0.004)"
    truth = 0.004 / spread * np.exp(-((x - 0.25 - t) ** 2 + (y - 0.3 - t / 2) ** 2) / spread)
    problem = plane(["v*u", "0.5*u"], 0.5, initial, diffusion="D", parameters={"v": 0.7, "D": 5e-3})
    return problem, (x, y, t, truth), 0.005, {"v": (1, 0.3, 2), "D": (2e-3, 2e-4, 2e-2)}


def cloud():
    x, y, z, t = grid([0.4, 0.55, 0.7], [0.4, 0.6], [0.45, 0.6], [0.1, 0.2])
    initial = f"{HILL['initial']} * exp(-(z - 0.5)**2/0.02)"
    problem = plane(["v*u", "0.3*u", 0], 0.2, initial, "xyz", parameters={"v": 0.7})
    return (
        problem,
        (x, y, z, t, hill(x, y, t) * np.exp(-((z - 0.5) ** 2) / 0.02)),
        0.005,
        {"v": (1.2, 0.2, 2)},
    )


LINES = [(retardation, 0.05), (friction, 0.03), (capillarity, 0.15)]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "share", "method"),
    [
        *[(*each, method) for each in LINES for method in ("adaptive", "mesh")],
        (plume, 0.04, "adaptive"),
        (cloud, 0.01, "adaptive"),
    ],
)
@pytest.mark.pictures
def test_a_fit_with_the_defaults_holds_the_truth(calibrate, tmp_path, case, share, method):
    """Each unknown has its true value and its limits. No standard error may pass a `share` of the first."""
    problem, (*points, truth), noise, unknowns = case()
    rows = (*points, truth + np.random.default_rng(0).normal(0, noise, len(truth)))
    limits, data = {name: each[1:] for name, each in unknowns.items()}, {"rows": rows}
    started = time.process_time()
    data["measures"] = problem.get("fields", ["u"])[0]
    fit = calibrate(problem, limits, data, starts=None, out=tmp_path / "run", solver={"method": method})
    seconds, report = time.process_time() - started, fit.report
    print(
        case.__name__, fit.values, fit.standard_errors, report["cells"], report["solves"], f"{seconds:.0f} s"
    )
    for name, (value, *_) in unknowns.items():
        assert abs(fit.values[name] - value) < 2.5 * fit.standard_errors[name] < 2.5 * share * value


@pytest.mark.slow
def test_a_column_cannot_tell_a_speed_from_a_retardation(calibrate, no_reports, method):
    problem, rows = column(v=25, D=400, R=1.2)
    limits = {"v": [10, 60], "R": [1, 5], "D": [20, 1000]}
    fit = calibrate(
        problem,
        limits,
        {"rows": rows},
        solver={"method": method, "tolerance": 0.02 if method == "mesh" else None},
    )
    if method == "mesh":
        assert "cannot settle v and R" in fit.said
        assert fit.standard_errors["D"] > 0.2 * fit.values["D"]  # it moves with them, within their limits
    else:
        assert "cannot settle v, R and D" in fit.said
    assert fit.values["v"] / fit.values["R"] == pytest.approx(17, rel=0.005)
