"""`method: sampled` and `ResidualLoss` on systems, diffusion, storage and flows, against closed forms."""

from pathlib import Path

import numpy as np
import pytest
import torch
from lightning.pytorch import Trainer
from samples import QUIET, SAMPLED, cases, weights, write_config
from scipy.special import erfc
from torch import nn
from trained_laws import CHANNEL, SOUND, WATER

import lsnn_lightning as lsnn
from lsnn_lightning.network.relu import ReLUNetwork
from lsnn_lightning.training.sampled import SampledPlan
from lsnn_lightning.training.sampled_settings import SampledSettings
from scripts.benchmarks.sampled_laws import CASES, measure, stoker

pytestmark = pytest.mark.usefixtures("no_reports")

SMALL = {"method": "sampled", "widths": [7, 7, 7], "cells": 400, "steps": 100, "blocks": 1, "tolerance": None}
SMOOTH = SMALL | {"widths": [6, 6], "cells": 150, "steps": 50}
TRAFFIC = "u * (1 - u)"


def solve(problem, solver=SMALL, **more):
    return lsnn.solve(lsnn.Problem(**problem), solver=solver, trainer=QUIET, **more)


def line(flux, t_end, initial, ends, x=(0, 1), **more):
    return {
        "flux": flux,
        "domain": {"x": x},
        "t_end": t_end,
        "initial": initial,
        "boundary": {"x": ends},
        **more,
    }


def error(solution, exact, shares=(0.3, 0.65, 1), **parameters):
    """The L1 error of the worst field at some times, over that field's distance from its median."""
    x = np.interp((np.arange(2000) + 0.5) / 2000, [0, 1], [*solution.lower, *solution.upper])
    times = solution.t_end * np.array(shares)
    found = np.concatenate([solution(x, t, **parameters) for t in times])
    wanted = np.concatenate([exact(t, x) for t in times])
    return np.max(np.abs(found - wanted).sum(0) / np.abs(wanted - np.median(wanted, 0)).sum(0))


def standing(t, x, c=1):
    return np.stack(
        [np.cos(np.pi * x) * np.cos(np.pi * c * t), np.sin(np.pi * x) * np.sin(np.pi * c * t)], -1
    )


def ripple(t, x):
    """A hundredth of a metre on a depth of 100, where waves run at 30 m/s."""
    right, left = (0.005 * np.sin(np.pi * (x - speed * t) / 500) for speed in (30, -30))
    return np.stack([100 + right + left, 30 * (right - left)], -1)


def pumped(t, x):
    """A flow of 1 enters at x = 0 and a value of 2 at x = 1. Each sends one wave of sound into the box."""
    right, left = 1.0 * (x < t), 1.0 * (x > 1 - t)
    return np.stack([right + 2 * left, right - 2 * left], -1)


def warmed(t, x, speed=1e-3, diffusivity=2e-5):
    """Water at 310 K flows into a column at 300 K."""
    behind, ahead = ((x + way * speed * t) / np.sqrt(4 * diffusivity * t) for way in (-1, 1))
    peclet = speed**2 * t / diffusivity
    back = (1 + speed * x / diffusivity + peclet) * np.exp(speed * x / diffusivity) * erfc(ahead)
    return 300 + 10 * (erfc(behind) / 2 + np.sqrt(peclet / np.pi) * np.exp(-(behind**2)) - back / 2)


# Each has a limit on its error, which leaves room for another machine, and the settings.
KINDS = {
    "dam break": (WATER, stoker, 0.012, SMALL),
    "mirrored walls": (SOUND, standing, 0.025, SMOOTH),
    "ripple on deep water": (
        line({"h": "q", "q": "q**2/h + 9*h**2/2"}, 10, {"h": "100 + sin(pi*x/500)/100", "q": 0}, "periodic")
        | {"fields": ["h", "q"], "domain": {"x": [0, 1000]}},
        ripple,
        0.03,
        SMOOTH,
    ),
    "a flow and a value for a system": (
        line({"p": "v", "v": "p"}, 0.4, {"p": 0, "v": 0}, [{"flow": {"p": 1}}, {"p": 2}], fields=["p", "v"]),
        pumped,
        0.02,
        SMALL,
    ),
    "held values": (
        line(0, 0.01, 0, [1, 0], diffusion=1),
        lambda t, x: erfc(x / np.sqrt(4 * t)),
        5e-3,
        SMALL,
    ),
    "a jump that diffuses": (
        line(0, 0.01, "where(x < 0.5, 1, 0)", "wall", diffusion=1),
        lambda t, x: erfc((x - 0.5) / np.sqrt(4 * t)) / 2,
        5e-3,
        SMALL,
    ),
    "diffusion that vanishes": (
        line(0, 1, "max(0.1 - x**2/12, 0)", "wall", (-2, 2), diffusion="2*max(u, 0)"),
        lambda t, x: np.maximum(0.1 - x**2 / 12 / np.cbrt(1 + t) ** 2, 0) / np.cbrt(1 + t),
        4e-3,
        SMALL,
    ),
    "diffusion that jumps": (
        line(0, 20, "1 - x", [1, 0], diffusion="where(x < 0.4, 1, 0.25)"),
        lambda t, x: np.interp(x, [0, 0.4, 1], [1, 6 / 7, 0]),
        0.03,
        SMALL,
    ),
    "storage in u": (
        line("u", 1, 0, [1, "outflow"], storage="u + 2*u/(1 + u)"),
        lambda t, x: 1.0 * (x < t / 2),
        0.01,
        SMALL,
    ),
    "storage that jumps": (
        line("u", 0.6, 0, ["t**2", "outflow"], storage="where(x < 0.4, 0.5, 1) * u"),
        lambda t, x: np.maximum(t - np.maximum(x / 2, x - 0.2), 0) ** 2,
        4e-3,
        SMALL,
    ),
    "a flow of heat, in joules": (
        line("4e3*u", 1000, 300, [{"flow": 4e3 * 310}, "outflow"], (0, 2), storage="4e6*u", diffusion=80),
        warmed,
        0.01,
        SMALL,
    ),
}


@pytest.mark.trained
@pytest.mark.parametrize(
    "kind",
    cases(
        KINDS,
        slow=[
            "mirrored walls",
            "held values",
            "a jump that diffuses",
            "diffusion that vanishes",
            "storage that jumps",
            "a flow and a value for a system",
        ],
    ),
)
def test_each_kind_of_law_is_learned(kind):
    problem, exact, limit, solver = KINDS[kind]
    assert error(solve(problem, solver), exact) < limit


@pytest.mark.trained
def test_a_flow_beyond_the_road_s_capacity_waits_and_enters_in_a_later_block():
    # 0.12 is offered by t = 0.3 and none after. It enters at the capacity, 1/4, until t = 0.48.
    solution = solve(
        line(TRAFFIC, 0.7, 0, [{"flow": "where(t < 0.3, 0.4, 0)"}, "outflow"]), SMALL | {"blocks": 2}
    )
    x = (np.arange(4000) + 0.5) / 4000
    assert [solution(x, t).mean() for t in (0.3, 0.44, 0.7)] == pytest.approx([0.075, 0.11, 0.12], abs=1e-3)
    assert solution.waiting([0.3, 0.44, 0.7])[:, 0] == pytest.approx([0.045, 0.01, 0], abs=1e-3)


@pytest.mark.trained
def test_a_system_trains_over_a_range_of_parameters_and_becomes_a_relu_network():
    solution = solve(SOUND, SMOOTH | {"vary": {"c": [0.5, 1]}, "activation": "relu", "cells": 300})
    assert isinstance(solution.blocks[0].network, ReLUNetwork)
    assert max(error(solution, lambda t, x, c=c: standing(t, x, c), c=c) for c in (0.55, 0.95)) < 0.06


class Quiet(nn.Module):
    def forward(self, model, points):
        return 30 * model(points)[:, 1]


@pytest.mark.trained
def test_a_network_of_one_s_own_has_an_output_for_each_field_and_a_penalty_sees_them():
    torch.manual_seed(0)
    own = SMOOTH | {"network": nn.Sequential(nn.Linear(2, 8), nn.Tanh(), nn.Linear(8, 2))}
    assert error(solve(SOUND, own), standing) < 0.03
    assert abs(solve(SOUND, own | {"penalties": [Quiet()], "steps": 10})(0.5, 0.5)[1]) < 0.1
    with pytest.raises(lsnn.InputError, match="must give the values of 2 fields for each"):
        solve(SOUND, own | {"network": nn.Linear(2, 1)})


@pytest.mark.trained
def test_a_system_starts_from_another_run_in_other_units(tmp_path):
    solve(SOUND, SMOOTH, out=tmp_path)
    louder = SOUND | {"initial": {"p": "1.01 * cos(pi*x)", "v": 0}, "exact": None}
    again = SMOOTH | {
        "start": {"run": str(tmp_path)},
        "optimizer": ["adam", "lbfgs"],
        "steps": 1,
        "rate": 1e-6,
    }
    assert error(solve(louder, again), standing) < 0.02
    with pytest.raises(lsnn.InputError, match="has other fields: p, v"):
        solve(WATER, again)


@pytest.mark.parametrize(
    "problem", [WATER, line(TRAFFIC, 0.5, 0, [{"flow": 0.4}, "outflow"])], ids=["system", "queue"]
)
def test_a_run_resumes_exactly_inside_a_round(cli, problem):
    fit = ["fit", "-c", write_config(Path("a.yaml"), SAMPLED, problem), "--out", "run"]
    assert [cli(*fit, "--trainer.max_steps", 17).status, cli(*fit, "--resume").status] == [1, 0]
    assert torch.equal(weights(lsnn.load("run")), weights(solve(problem, SAMPLED)))


@pytest.mark.trained
@pytest.mark.filterwarnings("ignore:.*LeafSpec", "ignore::UserWarning:lightning")
def test_a_stock_trainer_tests_and_predicts_a_system():
    settings = SampledSettings(widths=[6, 6], cells=150, steps=30, blocks=1)
    attempt = SampledPlan(lsnn.Problem(**SOUND).law(scaled=False), settings).propose([])
    module = lsnn.BlockModule(attempt)
    data = lsnn.BlockDataModule(attempt.grids, lambda x, t: standing(t.numpy(), x.numpy()) * [1, 0])
    trainer = Trainer(accelerator="cpu", logger=False, enable_checkpointing=False, max_epochs=1, **QUIET)
    trainer.fit(module, data)
    x, t = attempt.grids[0].centroids().numpy().T
    np.testing.assert_allclose(trainer.predict(module, data)[0], standing(t, x), atol=0.03)
    # The reference lacks v, which is as large as p.
    assert trainer.test(module, data)[0] == pytest.approx({"test/l1": 1, "test/l2": 1}, abs=0.03)


@pytest.mark.parametrize(
    ("problem", "model"),
    [
        (SOUND, lambda z, k: torch.from_numpy(standing(z[:, 1].numpy(), z[:, 0].numpy(), k))),
        (
            line(0, 1, "sin(pi*x)", [0, 0], diffusion=0.3, storage="3*u"),
            lambda z, k: (np.pi * z[:, 0]).sin() * (-k * 0.1 * np.pi**2 * z[:, 1]).exp(),
        ),
    ],
)
def test_the_loss_of_a_loop_of_one_s_own_prefers_the_true_rate(problem, model):
    torch.manual_seed(0)
    loss = lsnn.ResidualLoss(lsnn.Problem(**problem))
    right, slow, fast = (float(loss(lambda z, k=k: model(z.double(), k))) for k in (1, 0.8, 1.2))
    assert 5 * right < min(slow, fast)


@pytest.mark.slow
@pytest.mark.trained
def test_no_mass_vanishes_between_two_layers_as_the_cells_shrink():
    problem = line(0, 0.5, 0, [1, 0], diffusion="where(x < 0.4, 1, 0.1)")
    mesh = solve(problem, {"method": "mesh"})
    assert error(solve(problem, {"method": "sampled", "tolerance": None}), lambda t, x: mesh(x, t)) < 0.01


@pytest.mark.slow
@pytest.mark.trained
def test_a_front_keeps_its_speed_where_the_storage_s_slope_is_infinite():
    problem = line("u", 1, 0, [1, "outflow"], storage="u + sqrt(u)")
    assert (
        error(solve(problem, {"method": "sampled", "tolerance": None}), lambda t, x: 1.0 * (x < t / 2)) < 0.04
    )


@pytest.mark.slow
@pytest.mark.trained
def test_a_dam_breaks_in_a_channel():
    solution, y = solve(CHANNEL, SMALL | {"cells": 1000, "steps": 150}), np.linspace(0, 1, 500)
    h, q = stoker(0.3, y - 0.5, 0.3).T
    assert np.abs(solution(0.2, y, 0.3) - np.stack([h, 0 * h, q], -1)).mean() < 1.5e-3


@pytest.mark.slow
@pytest.mark.trained
def test_heat_spreads_in_a_cube():
    mode = "sin(pi*x) * cos(pi*y) * cos(2*pi*z)"
    sides, box = {"x": [0, 0], "y": "wall", "z": "periodic"}, {axis: [0, 1] for axis in "xyz"}
    problem = line([0] * 3, 0.2, mode, None, diffusion=0.1) | {"domain": box, "boundary": sides}
    solution = solve(problem, SMALL | {"widths": [12, 12], "cells": 1500, "steps": 150})
    x, y, z = np.random.default_rng(0).random((3, 1000))
    exact = np.sin(np.pi * x) * np.cos(np.pi * y) * np.cos(2 * np.pi * z) * np.exp(-0.12 * np.pi**2)
    assert np.abs(solution(x, y, z, 0.2) - exact).sum() / np.abs(exact).sum() < 0.1


@pytest.mark.slow
@pytest.mark.trained
@pytest.mark.parametrize(
    ("name", "limit"),
    [("viscous", 2e-4), ("viscous_finely", 2e-5), ("dam", 5e-3), ("sod", 5e-3), ("viscosities", 2e-3)],
)
def test_the_figures_of_the_manual(name, limit):
    assert measure(CASES[name], seed=0)[0] < limit
