"""Files with parameters of their own, which share their unknowns."""

import json
from pathlib import Path

import numpy as np
import pytest

from lsnn_lightning import InputError

# The ramp u = b + a (x − speed t), of which each experiment shows only a combination of a and b.
RAMP = {
    "parameters": {"a": 0.6, "b": 0.1, "speed": 1, "area": 3},
    "flux": "speed*u",
    "domain": {"x": [0, 1]},
    "t_end": 0.5,
    "initial": "b + a*x",
    "boundary": {"x": ["b - speed*a*t", "outflow"]},
}
LIMITS = {"a": [0, 2], "b": [-1, 1]}
T = np.linspace(0.05, 0.5, 10)


@pytest.mark.parametrize(
    "options",
    [
        {},
        pytest.param({"optimizer": "lbfgs"}, marks=pytest.mark.slow),
        pytest.param({"solver": {"method": "trained_knots"}}, marks=pytest.mark.slow),
        pytest.param({"solver": {"method": "mesh"}}, marks=pytest.mark.slow),
    ],
    ids=["levenberg", "lbfgs", "trained_knots", "mesh"],
)
def test_volumes_and_means_at_two_speeds_give_the_values_and_errors_of_least_squares(
    calibrate, no_reports, options
):
    designs = [3 * np.c_[0.5 * T - T**2 / 2, T], np.c_[0.5 - 2 * T, 1 + 0 * T]]
    seen = [
        each @ [1, 0.3] + np.random.default_rng(i).normal(0, 0.0005, 10) for i, each in enumerate(designs)
    ]
    data = [
        {"rows": (T, seen[0]), "x": 0.5, "measures": "area*passed", "sigma": 0.01},
        {"rows": (T, seen[1]), "measures": "mean(flux)/speed", "sigma": 0.01, "parameters": {"speed": 2}},
    ]
    fit, design = calibrate(RAMP, LIMITS, data, **options), np.vstack(designs)
    errors = 0.01 * np.sqrt(np.linalg.inv(design.T @ design).diagonal())
    assert list(fit.values.values()) == pytest.approx(
        np.linalg.lstsq(design, np.concatenate(seen))[0], abs=5e-4
    )
    assert list(fit.standard_errors.values()) == pytest.approx(errors, rel=0.1)
    assert fit.problem.to_dict()["parameters"]["speed"] == 1


def test_a_file_may_hold_an_unknown_or_give_it_another_name(calibrate, no_reports):
    problem = RAMP | {"parameters": RAMP["parameters"] | {"b2": 0}}
    data = [
        {"rows": (T, level + 0.5 - T), "x": 0.5, "parameters": own}
        for level, own in [(0.3, None), (0, {"b": 0}), (-0.4, {"b": "b2"})]
    ]
    fit = calibrate(problem, LIMITS | {"b2": [-1, 1]}, data)
    assert fit.values == pytest.approx({"a": 1, "b": 0.3, "b2": -0.4}, abs=1e-4)


def test_equal_parameters_share_solves_and_others_make_no_copies(study):
    entries = [
        {"rows": (T, T), "x": x, "parameters": own}
        for x, own in [(0.5, {"speed": 2, "area": 1}), (0.2, {"area": 1.0, "speed": 2}), (0.5, {"speed": 3})]
    ]
    found = study(entries, LIMITS, RAMP)
    assert len(found.experiments) == 2 and [len(each.values) for each in found.data] == [10] * 3


def test_the_solver_takes_every_experiment(study):
    problem = RAMP | {"parameters": RAMP["parameters"] | {"m": 1}, "storage": "m*u"}
    assert (
        study({"rows": (T, T), "x": 0.5, "parameters": {"m": 2}}, LIMITS, problem).method == "trained_knots"
    )


@pytest.mark.slow
@pytest.mark.pictures
def test_a_table_of_its_own_is_saved_with_the_fit_and_guards_its_resuming(cli):
    Path("lab").mkdir()
    Path("lab/pump.csv").write_text("t,level\n0,2\n1,2\n")
    np.savetxt("lab/out.csv", np.c_[T, 2 * 1.5 * T], delimiter=",", header="t,volume", comments="")
    problem = RAMP | {
        "parameters": {"speed": 1, "Feed": 1},
        "initial": 0,
        "boundary": {"x": ["Feed", "outflow"]},
    }
    own = {"Feed": {"file": "pump.csv", "of": "t"}}
    data = [{"file": "out.csv", "x": 0, "measures": "passed", "parameters": own}]
    section = {"unknowns": {"speed": [0.5, 3]}, "data": data, "starts": 1}
    Path("lab/fit.yaml").write_text(json.dumps({"problem": problem, "calibrate": section}))
    assert "out.csv (own Feed)" in cli("calibrate", "--config", "lab/fit.yaml", "--out", "run").out
    found = json.loads(Path("run/report.json").read_text())["parameters"]
    assert found["speed"]["value"] == pytest.approx(1.5, rel=1e-4)

    Path("lab/pump.csv").write_text("t,level\n0,2\n1,3\n")
    assert cli("calibrate", "--config", "run/calibration.yaml", "--out", "run", "--resume").status == 0
    assert (
        "calibrate.data: differs"
        in cli("calibrate", "--config", "lab/fit.yaml", "--out", "run", "--resume").err
    )


@pytest.mark.parametrize(
    ("own", "cause"),
    [
        ({"sped": 2}, r"data\[0\].parameters.sped: .*speed"),
        ([2], "expected values by name"),
        ({"speed": "fast"}, r"data\[0\].parameters: .*unknown name 'fast'"),
        ({"a": 1}, "unknowns.a: every file sets it"),
    ],
)
def test_unusable_parameters_are_refused(study, own, cause):
    with pytest.raises(InputError, match=cause):
        study({"rows": (T, T), "x": 0.5, "parameters": own}, LIMITS, RAMP)
