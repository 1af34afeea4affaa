"""The benchmark's own parts. Neither peer is needed."""

import json
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml

from lsnn_lightning import examples
from lsnn_lightning.problem.problem import Problem
from lsnn_lightning.reference.choice import reference_for

ROOT = Path(__file__).resolve().parents[2]


@pytest.fixture
def peers():
    return lambda name: import_module(f"scripts.peers.{name}")


@pytest.mark.parametrize(
    ("name", "cells", "limit"),
    [("shock", 0, 1e-9), ("fan", 0, 1e-7), ("flood", 0, 1e-6), ("sine", 400, 1e-3), ("quadrants", 64, 0.025)],
)
def test_exact_solutions_belong_to_the_problems_that_are_solved(peers, monkeypatch, name, cells, limit):
    monkeypatch.setattr(peers("cases"), "LEVELS", 4)
    case = peers("cases").CASES[name]
    reference = reference_for(Problem(**case.config()), cells)
    assert case.errors(lambda t, x: reference(torch.from_numpy(x), t).numpy())["l1"] < limit


@pytest.mark.parametrize(
    ("name", "example"), [("quadrants", "four_quadrants"), ("disc", "slotted_disc"), ("swirl", "swirl")]
)
def test_the_planes_problems_are_the_shipped_examples(peers, name, example):
    ours, shipped = peers("cases").CASES[name].config(), yaml.safe_load(examples.texts()[example])["problem"]
    assert all(ours[key] == shipped[key] for key in ("flux", "initial"))
    assert Problem(**ours).t_end == pytest.approx(Problem(**shipped).t_end)


@pytest.mark.parametrize("name", ["disc", "swirl"])
def test_pyclaw_is_given_the_velocity_of_the_flux(peers, name):
    case, (x, y), h = peers("cases").CASES[name], np.random.default_rng(0).random((2, 50)), 1e-6
    names = {"sin": np.sin, "cos": np.cos, "pi": np.pi, "u": 1, "x": x, "y": y, "t": 0}
    curl = case.stream(x, y + h) - case.stream(x, y - h), case.stream(x - h, y) - case.stream(x + h, y)
    velocity = np.array([eval(flux, names) for flux in case.config()["flux"]])
    assert np.divide(curl, 2 * h) == pytest.approx(velocity, abs=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["disc", "swirl"])
def test_the_default_solver_agrees_with_a_carried_shape_s_exact_solution(peers, monkeypatch, name):
    monkeypatch.setattr(peers("cases"), "LEVELS", 2)
    (point,) = peers("networks").run(peers("cases").CASES[name])
    assert point["l1"] < 0.02


def test_an_outline_out_of_place_is_measured_within_a_cell(peers):
    case, shift = peers("cases").CASES["swirl"], 1e-4
    error = case.errors(lambda t, x: case.exact(t, x[:, 0] - shift, x[:, 1]))["l1"]
    assert error == pytest.approx(4 * shift / (np.pi * 0.15), rel=0.05)


def test_cell_means_in_the_plane_hold_a_disc_s_mass(peers):
    assert peers("cases").CASES["swirl"].means(2, 50).mean() == pytest.approx(np.pi * 0.15**2, rel=1e-3)


@pytest.mark.parametrize("name", ["shock", "sine", "flood"])
def test_each_case_knows_where_its_shock_is(peers, name):
    case = peers("cases").CASES[name]
    (place,) = case.shocks(case.t_end)
    left, right = case.exact(case.t_end, place + np.array([-1e-9, 1e-9]))
    assert left - right > 0.5


def test_the_speed_limit_s_exact_solution_is_the_one_that_the_default_solver_finds(peers):
    (point,) = peers("networks").run(peers("cases").CASES["limit"])
    assert point["l1"] < 1e-12


def test_pyclaw_s_stored_errors_at_the_speed_limit_fall_with_the_cells_width(peers):
    lines = (ROOT / "scripts" / "peers" / "results.jsonl").read_text().splitlines()
    meshes = peers("summary").runs([json.loads(line) for line in lines], "pyclaw", "limit")
    assert max(point["l1"] * point["settings"]["cells"] for (point,) in meshes) < 1.8


@pytest.mark.parametrize("shift", [1e-3, 1e-5, 1e-8])
def test_a_shock_out_of_place_is_measured_however_near(peers, shift):
    case = peers("cases").CASES["shock"]
    error = case.errors(lambda t, x: case.exact(t, x[:, 0] - shift))["l1"]
    assert error == pytest.approx(shift / 1.25, rel=0.02)


def test_cell_means_are_exact_beside_a_shock(peers):
    assert peers("cases").CASES["shock"].means(0.6, 3) == pytest.approx([1, 0.3, 0])


@pytest.mark.parametrize("dim", [1, 2])
@pytest.mark.parametrize(("error", "beyond"), [(3e-3, False), (1e-5, True)])
def test_the_time_of_a_first_order_scheme_goes_as_a_power_of_its_accuracy(peers, error, beyond, dim):
    meshes = [{"l1": 1 / n, "settings": {"cells": n}, "seconds": n ** (dim + 1)} for n in (100, 400, 1600)]
    assert peers("summary").seconds_at(meshes, error, dim=dim) == (pytest.approx(error ** -(dim + 1)), beyond)


@pytest.mark.parametrize(("page", "writer"), [("docs/peers.md", "tables"), ("README.md", "headline")])
def test_the_page_shows_the_stored_results(peers, page, writer):
    lines = (ROOT / "scripts" / "peers" / "results.jsonl").read_text().splitlines()
    tables = getattr(peers("summary"), writer)([json.loads(line) for line in lines])
    assert tables in (ROOT / page).read_text("utf-8")


def test_the_page_shows_the_stored_results_from_readings(peers):
    inverse = peers("inverse")
    assert inverse.table(json.loads(inverse.RESULTS.read_text("utf-8"))) in inverse.PAGE.read_text("utf-8")
