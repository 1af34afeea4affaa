"""`method: sampled`, from a random start. The fast cases have a small network and few cells."""

from pathlib import Path

import numpy as np
import own_networks
import pytest
import torch
from lightning.pytorch.callbacks import LambdaCallback
from samples import QUIET, SAMPLED, SHOCK, cases, weights, write_config

import lsnn_lightning as lsnn
from lsnn_lightning.network.relu import ReLUNetwork
from lsnn_lightning.training.sampled import SampledPlan
from lsnn_lightning.training.sampled_settings import SampledSettings

pytestmark = pytest.mark.usefixtures("no_reports")

SMALL = {"method": "sampled", "widths": [7, 7, 7], "cells": 400, "steps": 100, "blocks": 1, "tolerance": None}
LONGER = SMALL | {"steps": 250}  # for fronts that fewer rounds narrow before they are in place
BURGERS, TRAFFIC, STEP = "u**2 / 2", "u * (1 - u)", "where(x < 0, 1, 0)"
FRONT = "where(x + 2*y < 0.8 + 1.5*t, 1, 0)"


def line(flux, t_end, initial, ends, x=(-1, 1), **more):
    return lsnn.Problem(flux, {"x": x}, t_end, initial, {"x": ends}, **more)


def solve(problem, solver=SMALL, trainer=(), **more):
    return lsnn.solve(problem, solver=solver, trainer=QUIET | dict(trainer), **more)


PAIR = line(BURGERS, 0.5, "where(x < 0, a, b)", ["a", "b"], parameters={"a": 1, "b": 0, "c": "2*a", "d": 1})
# Each with a limit on the relative L1 error. It leaves room for another machine, which rounds differently.
KINDS = {
    "shock": (line(BURGERS, 1, STEP, [1, 0]), 1.5e-3),
    "fan": (line(BURGERS, 0.5, "sign(x)", "outflow"), 2.5e-3),
    "compound wave": (line("u**3 / 3", 0.5, "-sign(x)", [1, -1]), 0.015),
    "periodic": (line(BURGERS, 0.5, "0.5 + sin(pi*x)", "periodic"), 0.04),
    "queue at a light, in metres": (line("15*u*(1 - u/0.14)", 30, 0.03, [0.03, 0.14], (0, 800)), 5e-3),
    "value where waves leave": (line("u", 0.5, "x", ["-1 - t", 5]), 1e-4),
    "walls": (line(TRAFFIC, 0.8, 0.4, "wall"), 5e-3),
    "source": (line("u", 0.5, "sin(pi*x)", "periodic", source="-2*u"), 5e-4),
    "speed limit": (
        line(f"where(x < 0, 2, 1) * {TRAFFIC}", 0.5, "where(x < 0, 0.3, 0.1)", [0.3, "outflow"]),
        0.06,
    ),
    "2D": (
        lsnn.Problem(
            [BURGERS] * 2,
            {"x": [0, 1], "y": [0, 1]},
            0.3,
            FRONT.replace("t", "0"),
            {"x": [FRONT, "outflow"], "y": [FRONT, "outflow"]},
            exact=FRONT,
        ),
        6e-3,
    ),
}


@pytest.mark.trained
@pytest.mark.parametrize(
    "kind",
    cases(KINDS, slow=["shock", "compound wave", "periodic", "source", "walls", "value where waves leave"]),
)
def test_each_kind_of_problem_is_learned(kind):
    problem, limit = KINDS[kind]
    assert lsnn.grade(solve(problem), problem).l1 < limit


@pytest.mark.trained
def test_a_front_under_a_stiff_source_moves_at_its_true_speed():
    problem = line("u", 0.5, "1/(1 + exp(10*x))", [1, 0], source="-200*u*(u - 1)*(u - 0.5)")
    assert lsnn.grade(solve(problem, LONGER), problem).l1 < 3e-3


@pytest.mark.trained
def test_where_two_fluxes_cross_demand_and_supply_decide_what_passes():
    # Plain viscosity would pass 0.34, where the graphs meet, and leave a queue of 0.78.
    problem = line(
        f"where(x < 0, 2 * {TRAFFIC}, 0.55 * u * (1 - u/4))",
        0.5,
        "where(x < 0, 0.5, 0.3)",
        [0.5, "outflow"],
    )
    assert solve(problem, LONGER)([-0.1, -0.05], 0.5) == pytest.approx([0.5, 0.5], abs=0.03)


@pytest.mark.trained
def test_relu_gives_a_plain_relu_network_with_exact_integrals():
    solution = solve(KINDS["shock"][0], SMALL | {"activation": "relu", "blocks": 2, "steps": 60})
    assert all(isinstance(block.network, ReLUNetwork) for block in solution.blocks)
    assert solution.integral(-1, 1, [0.2, 1]) == pytest.approx([1.1, 1.5], abs=3e-3)


@pytest.mark.trained
@pytest.mark.slow
def test_a_network_of_one_s_own_is_trained_in_the_problem_s_units():
    problem = line("u", 0.2, "10 + sin(pi*x)", "periodic", exact="10 + sin(pi*(x - t))")
    torch.manual_seed(0)
    own = torch.nn.Sequential(torch.nn.Linear(2, 8), torch.nn.Tanh(), torch.nn.Linear(8, 1))
    solution = solve(problem, SMALL | {"network": own, "steps": 80, "blocks": 2, "cells": 100})
    assert solution.blocks[1].network.module(torch.tensor([[0.65, 0.15]]).double()).item() == pytest.approx(
        11, abs=0.02
    )


@pytest.mark.trained
def test_one_network_serves_a_range_of_parameters(cli):
    problem = line(
        "c * u", 0.3, "a * sin(pi*x)", "periodic", source="-k * u", parameters={"a": 1, "c": "2*k", "k": 0.5}
    )
    solve(problem, SMALL | {"vary": {"a": [1, 2], "k": [0, 1]}, "steps": 80}, out="run")
    solution, x = lsnn.load("run"), np.linspace(-1, 1, 41)
    a, k = np.array([[1.1], [1.9], [1.5]]), np.array([[0.9], [0.1], [0.5]])
    assert (
        np.abs(solution(x, 0.3, a=a, k=k) - a * np.exp(-0.3 * k) * np.sin(np.pi * (x - 0.6 * k))).mean()
        < 0.03
    )
    assert lsnn.grade(solution, problem).l1 < 0.02
    assert solution(0.3, 0.1) == solution(0.3, 0.1, a=1, k=0.5) != solution.at(a=2)(0.3, 0.1)
    assert cli("export", "run", "u.npz", "--at", "a=2", "--points", 41, "--times", 0.3).status == 0
    np.testing.assert_allclose(np.load("u.npz")["u"][0], solution(x, 0.3, a=2), atol=1e-12)


def test_a_call_outside_the_ranges_is_refused():
    solution = solve(PAIR, SAMPLED | {"vary": {"a": [2, 3]}, "steps": 1})
    for given, message in (
        ({"a": 3.1}, "a = 3.1 is outside"),
        ({}, "a = 1 is outside"),
        ({"A": 2}, "Did you mean 'a'"),
    ):
        with pytest.raises(lsnn.InputError, match=message):
            solution(0, 0.1, **given)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"vary": {"A": [0, 1]}}, "vary.A: is not among problem.parameters. Did you mean 'a'"),
        ({"vary": {"a": [1, 1]}}, "vary.a: the range from 1 to 1 is empty"),
        ({"vary": {"a": [1, 0]}}, "is empty"),
        ({"vary": {"a": 1}}, r"expected a range \[lower, upper\]"),
        ({"vary": {"a": [0, "inf"]}}, "not finite"),
        ({"vary": {"c": [0, 1]}}, "only a number can be varied"),
        ({"vary": {"d": [0, 1]}}, "no formula uses"),
        ({"vary": ["a"]}, "vary: must be the ranges of"),
        ({"activation": "gelu"}, "activation: must be tanh or relu"),
        ({"activation": "relu", "network": own_networks.Waves(3)}, "left out with solver.network"),
        ({"widths": [100, 100]}, "weights are more than the 5,000 allowed with lm"),
        ({"cells": 3}, "cells: must be a whole number from 50"),
        ({"h": 0.1}, "belongs to `method: paper`"),
    ],
)
def test_bad_keys_are_refused(keys, message):
    with pytest.raises(lsnn.InputError, match=message):
        solve(PAIR, SAMPLED | keys)


def test_a_range_in_which_the_problem_fails_or_changes_its_box_is_refused():
    for keys, message in (
        ({"initial": "log(k)"}, "at k = 0: problem.initial"),
        ({"t_end": "1 + k"}, "one box"),
    ):
        with pytest.raises(lsnn.InputError, match=message):
            solve(lsnn.Problem(**SHOCK | keys | {"parameters": {"k": 1}}), SAMPLED | {"vary": {"k": [0, 1]}})


@pytest.mark.parametrize(
    ("problem", "count"),
    [
        (line(BURGERS, 1, STEP, [1, 0]), 1),
        (line(BURGERS, 6, "0.5 + sin(pi*x)", "periodic"), 8),
        (line("u / 100", 1, 0, ["sin(12*pi*t)", "outflow"]), 4),
    ],
)
def test_blocks_follow_the_waves_and_the_data(problem, count):
    assert len(SampledPlan(problem.law(scaled=True), SampledSettings()).blocks) == count


def test_the_datamodule_serves_each_round_s_cells_and_edges():
    seen = []
    look = LambdaCallback(on_train_batch_start=lambda _, __, batch, ___: seen.append(batch))
    solve(KINDS["shock"][0], SMALL | {"steps": 49}, {"callbacks": [look]})
    assert len(set(map(id, seen))) == 14
    x, t = seen[-1].centroids().T  # in units of the domain, whose shock starts at 0.5
    assert ((x - 0.5 - t / 2).abs() < 0.02).double().mean() > 0.3
    assert (seen[-1].boundary(0, 1)[:, 0] == 1).all() and len(seen[-1].boundary(1, 0)) == 80


def test_a_run_resumes_exactly_inside_a_round_and_extends(cli):
    solver, problem = SAMPLED | {"activation": "relu", "vary": {"a": [0, 2]}, "steps": 25}, PAIR.to_dict()
    fit = ["fit", "-c", write_config(Path("a.yaml"), solver, problem), "--out", "run"]
    assert [cli(*fit, "--trainer.max_steps", 33).status, cli(*fit, "--resume").status] == [1, 0]
    assert torch.equal(weights(lsnn.load("run")), weights(solve(PAIR, solver)))
    assert cli(*fit, "--resume", "--problem.t_end", 0.7).status == 0
    assert [block.t_end for block in lsnn.load("run").blocks] == pytest.approx([0.25, 0.5, 0.7])


@pytest.mark.slow
@pytest.mark.trained
def test_three_dimensions():
    front = "where(x + y + z < 1 + 1.5*t, 1, 0)"
    box, sides = {axis: [0, 1] for axis in "xyz"}, {axis: [front, "outflow"] for axis in "xyz"}
    problem = lsnn.Problem([BURGERS] * 3, box, 0.4, front.replace("t", "0"), sides, exact=front)
    assert lsnn.grade(solve(problem, {"method": "sampled", "steps": 150}), problem).l1 < 3e-3
