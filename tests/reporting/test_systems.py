"""Every output carries a system's fields by name, and tells a mesh for what it is."""

import contextlib
import io
import json

import numpy as np
import pytest
import torch
import xarray
from pytest import approx
from samples import QUIET
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import lsnn_lightning as lsnn
from lsnn_lightning.reference import mesh
from lsnn_lightning.reference.choice import exact_reference
from lsnn_lightning.reporting import audit, figures
from lsnn_lightning.reporting.export import export
from lsnn_lightning.reporting.plot import plot

# A standing wave between walls. The fields are of different sizes, and one name is not in Latin-1.
WAVE = {"ρ": "5 + cos(pi*x)*cos(pi*t)", "v": "100*sin(pi*x)*sin(pi*t)"}
P, V = WAVE
ORGAN = {
    "fields": [P, V],
    "flux": {P: f"{V}/100", V: f"100*{P}"},
    "domain": {"x": [0, 1]},
    "t_end": 0.5,
    "initial": {P: "5 + cos(pi*x)", V: 0},
    "boundary": {"x": [{V: 0}, {V: 0}]},
}
PROBLEM = lsnn.Problem(**ORGAN, exact=WAVE)
MESH = {"method": "mesh"}


def wave(z):
    x, t = torch.pi * z[:, 0], torch.pi * z[:, -1]
    return torch.stack([5 + x.cos() * t.cos(), 100 * x.sin() * t.sin()], 1)


def report_of(folder):
    return json.loads((folder / "report.json").read_text())


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("organ")
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        lsnn.solve(PROBLEM, solver=MESH, out=folder)
    return folder, lsnn.load(folder), printed.getvalue()


def test_the_report_the_board_and_the_table_have_each_field(run):
    folder, solution, printed = run
    report, events = report_of(folder), EventAccumulator(str(folder / "tensorboard")).Reload()
    assert (report["fields"], report["judged_by"], report["notes"]) == ([P, V], "estimate", [])
    z = torch.quasirandom.SobolEngine(2, True, 0).draw(2**15).double() * torch.tensor([1, 0.5])
    errors = (solution(*z.T) - wave(z)).abs().sum(0) / wave(z).abs().sum(0)
    for name, error in zip(WAVE, errors.tolist(), strict=True):
        own = report["field_errors"][name]
        assert own["l1"] == approx(error, rel=0.1) and own["mass"] < 1e-12
        assert events.Scalars(f"run/l1/{name}")[0].value == approx(own["l1"])
        assert events.Scalars(f"error/l2/{name}")[0].value == approx(own["l2"])
        assert [name, *(f"{own[key]:.2e}" for key in own)] in [line.split() for line in printed.splitlines()]
    assert report["errors"]["l1"] == report["field_errors"][V]["l1"]
    assert "estimate from ever finer meshes" in printed and "Solver: mesh" in printed
    assert "network" not in printed and "source" not in printed


def test_each_field_has_its_integral_and_flow_but_no_shocks_or_bound(run):
    _, solution, _ = run
    assert solution[V].integral(0, 1, 0.5) == approx(200 / np.pi, rel=3e-3)
    assert solution[P].passed(0.5, 0.5) == approx(1 / np.pi, rel=1e-3)
    assert solution[V].passed(0, 0.5) == approx(100 * (2.5 + 1 / np.pi), rel=1e-3)
    with pytest.raises(ValueError, match="mesh solver, which spread a shock"):
        solution[P].shocks(0.2)
    with pytest.warns(UserWarning, match="the mesh solver have none"):
        assert solution[P].bound(0.2) == np.inf


def test_exports_name_the_fields(run, tmp_path):
    _, solution, _ = run
    wanted = solution(np.linspace(0, 1, 5), 0.5)
    arrays = np.load(export(solution, tmp_path / "a.npz", 5, 1))
    assert np.array_equal(np.stack([arrays[name][0] for name in WAVE], 1), wanted)
    header, *rows = export(solution, tmp_path / "a.csv", 5, 1).read_text("utf-8").splitlines()
    assert header == f"t,x,{P},{V}" and np.loadtxt(rows, delimiter=",")[:, 2:] == approx(wanted)
    try:
        assert list(xarray.load_dataset(export(solution, tmp_path / "a.nc", 5, 1))) == [P, V]
    except lsnn.InputError as error:  # without netCDF4
        assert f"cannot spell the name {P}" in str(error) and not (tmp_path / "a.nc").exists()


def test_pictures_have_every_field_and_no_breaking_lines(run, tmp_path):
    folder, solution, _ = run
    panels = figures.overview(solution, exact_reference(PROBLEM), [0.5]).axes
    for traces, name, most in zip(panels[1:4:2], WAVE, (5, 100), strict=True):
        assert traces.get_ylabel() == name
        assert [max(line.get_ydata()) for line in traces.lines[1:]] == approx([most, most], rel=5e-3)
    written = plot(solution, folder, PROBLEM, tmp_path, frames=2)
    assert {path.name for path in written} == {"solution.png", "blocks.png", "animation.gif"}


def test_a_mesh_is_not_compared_with_a_mesh(monkeypatch, capsys):
    monkeypatch.setattr(audit, "mesh_reference", pytest.fail)
    lsnn.solve(lsnn.Problem(**ORGAN), solver=MESH)
    printed = capsys.readouterr()
    assert "No L2 and L1: there is no exact solution." in printed.out and printed.err == ""


@pytest.mark.parametrize("judge", ["the trained knots", "the mesh solver"])
def test_a_system_is_graded_in_each_field_against_trained_knots_or_else_a_mesh(monkeypatch, judge):
    if judge == "the mesh solver":
        monkeypatch.setattr("lsnn_lightning.reference.choice.trained_knots_reference", lambda *_: None)
    monkeypatch.setitem(mesh.GRADING_WORK, 1, 1e6)
    found = lsnn.grade(lambda z: wave(z) * torch.tensor([1, 1.1]), lsnn.Problem(**ORGAN))
    right, high = found.fields.values()
    assert (high.l1, high.l2) == approx((0.1, 0.1), rel=0.01) and found.l1 == high.l1
    assert right.l1 < right.uncertainty < 1e-3 and found.reference.startswith(judge)
    assert right.mass < 1e-5 and high.mass == approx(0.1 / 1.1, rel=1e-3) and np.isnan(found.entropy)


def test_a_field_that_stays_constant_borrows_its_size():
    keys = {
        "flux": {"a": "a", "b": "b"},
        "initial": {"a": "sin(2*pi*x)", "b": 0},
        "boundary": {"x": "periodic"},
    }
    problem = lsnn.Problem(
        **ORGAN | keys | {"fields": ["a", "b"], "exact": {"a": "sin(2*pi*(x - t))", "b": 0}}
    )
    found = lsnn.grade(lambda z: problem.exact_values(z.double()) + 1e-3, problem)
    a, b = problem.law(scaled=True).scaling.amplitudes
    assert found.fields["a"].error == approx(1e-3 * np.pi / 2, rel=1e-2)
    assert found.fields["b"].error == approx(found.fields["a"].error * a / b, rel=1e-2)


def test_a_trained_system_is_held_to_its_tolerance_in_each_field(tmp_path):
    solver = {"method": "sampled", "blocks": 1, "steps": 2, "cells": 200, "tolerance": 1e-4}
    with pytest.warns(lsnn.ToleranceWarning, match=f"of the size of ({P}|{V})"):
        lsnn.solve(PROBLEM, solver=solver, out=tmp_path, trainer=QUIET | {"log_every_n_steps": 1})
    report, events = report_of(tmp_path), EventAccumulator(str(tmp_path / "tensorboard")).Reload()
    assert (report["judged_by"], report["notes"], list(report["grade"]["fields"])) == ("grade", [], [P, V])
    assert report["grade"]["error"] == max(each["error"] for each in report["grade"]["fields"].values())
    assert len(events.Scalars(f"error/l1/{V}")) > 1
