"""A user's own module under `method: paper`: training, saving, and what may be imported."""

import json
import re
import shlex
import subprocess
import sys
from pathlib import Path

import children
import numpy as np
import pytest
import stand_in
import torch
from lightning.pytorch import Callback
from own_networks import Branching, Waves
from samples import LSNN, QUIET, l1_error, values, weights
from torch import nn

import lsnn_lightning as lsnn
from lsnn_lightning.network.user import UserNetwork

pytestmark = pytest.mark.usefixtures("no_reports")

PROBLEM = lsnn.Problem("u", {"x": [0, 1]}, 0.2, "sin(3*x)", {"x": ["sin(-3*t)", "outflow"]})
NAMED = {"class_path": "own_networks.Waves", "init_args": {"width": 6}}
ALLOW = {"allow_import": ["own_networks"]}


def solve(network, optimizer="lm", steps=3, trainer=(), **more):
    solver = {"method": "paper", "h": 0.025, "tau": 0.02, "blocks": 2, "rate": 0.02, "tolerance": None}
    solver |= {"network": network, "optimizer": optimizer, "steps": steps}
    return lsnn.solve(PROBLEM, solver=solver, trainer=QUIET | dict(trainer), **more)


class Starts(Callback):
    def __init__(self):
        self.seen = []

    def on_block_start(self, trainer, info):
        self.seen.append(weights(trainer.lightning_module.network).detach())


def perceptron(activation=nn.Tanh, width=5):
    return nn.Sequential(nn.Linear(2, width), activation(), nn.Linear(width, 1))


@pytest.mark.parametrize(
    ("optimizer", "steps", "limit"),
    [pytest.param("adam", 1500, 0.035, marks=pytest.mark.slow), ("lbfgs", 60, 0.03), ("lm", 20, 0.03)],
)
@pytest.mark.trained
def test_every_optimiser_trains_it(optimizer, steps, limit):
    solution = solve(NAMED, optimizer, steps, **ALLOW)
    assert l1_error(solution, lambda x, t: np.sin(3 * (x - t)), 0.2) < limit
    first, second = (block.network.module for block in solution.blocks)
    assert torch.equal(first.frequencies, second.frequencies)


def test_the_jacobian_is_autograd_s():
    network, z = UserNetwork(NAMED, 0, Waves()).double(), torch.rand(3, 2).double()[[2, 0, 2, 1]]
    rows = [torch.autograd.grad(network(point), list(network.parameters())) for point in z]
    expected = torch.stack([torch.cat([slope.flatten() for slope in row]) for row in rows])
    torch.testing.assert_close(network.jacobian(z), expected)


def test_a_block_starts_from_the_one_before_and_the_given_module_is_left_alone():
    module = perceptron()
    before = weights(module)
    starts = Starts()
    first = weights(solve(module, "adam", 20, trainer={"callbacks": [starts]}).blocks[0])
    assert torch.equal(torch.stack(starts.seen), torch.stack([before, first])) and not torch.equal(
        first, before
    )
    assert torch.equal(weights(module), before)


@pytest.mark.parametrize(("optimizer", "named"), [("adam", False), ("lbfgs", True), ("lm", True)])
def test_a_run_resumes_exactly_and_loads(tmp_path, optimizer, named):
    network, leave = (NAMED, ALLOW) if named else (Waves(), {"network": Waves()})
    with pytest.raises(lsnn.RunStoppedError):
        solve(network, optimizer, out=tmp_path, trainer={"max_steps": 4}, **ALLOW)
    solve(network, optimizer, out=tmp_path, resume=True, **ALLOW)
    assert torch.equal(values(lsnn.load(tmp_path, **leave)), values(solve(network, optimizer, **ALLOW)))


def test_nothing_is_imported_unless_the_caller_allows_it(tmp_path, cli, monkeypatch):
    solve(NAMED, out=tmp_path / "run", **ALLOW)
    monkeypatch.delitem(sys.modules, "own_networks")
    for allowed in ([], ["own"], ["own_networks.Wave"]):
        with pytest.raises(lsnn.InputError, match=r"own_networks\.Waves is not on the allow-list"):
            lsnn.load(tmp_path / "run", allow_import=allowed)
    for words in (["export", "run", "u.csv"], ["plot", "run"], ["fit", "--out", "run", "--resume"]):
        result = cli(*words)
        assert result.status == 2 and "--allow_import own_networks" in result.err
    assert "own_networks" not in sys.modules
    assert cli("export", "run", "u.csv", "--allow_import", "own_networks").status == 0
    result = cli("export", "run", "means.csv", "--allow_import", "own_networks", "--means")
    assert result.status == 2 and "exact integrals need a ReLU network" in result.err


def test_a_module_from_python_loads_only_into_its_like(tmp_path):
    solve(perceptron(), out=tmp_path)
    for network, message in [
        (None, r"is a torch\.nn\.modules\.container\.Sequential"),
        (perceptron(nn.Sigmoid), "its layers are not those"),
        (perceptron(width=6), "the saved weights do not fit"),
    ]:
        with pytest.raises(lsnn.InputError, match=message):
            lsnn.load(tmp_path, network=network)
    with pytest.raises(lsnn.InputError, match=r"solver\.network: is"):
        solve(perceptron(nn.Sigmoid), out=tmp_path, resume=True)


@pytest.mark.parametrize(
    ("network", "message"),
    [
        ("own_networks.Waves", "expected a torch.nn.Module, or a class"),
        (NAMED | {"args": {}}, "unknown key"),
        (NAMED | {"init_args": {"width": object()}}, "init_args: expected numbers"),
        (NAMED | {"init_args": {"depth": 2}}, "cannot build own_networks.Waves: TypeError"),
        ({"class_path": "own_networks.nn"}, "not a subclass"),
        (nn.Linear(3, 1), r"fails on points of shape \(N, 2\)"),
        (nn.Linear(2, 2), r"one value for each of 7 points, not \(7, 2\)"),
        (nn.AvgPool1d(2), "no weights"),
        (Branching(2, 1), "use adam or lbfgs"),
        (perceptron(width=2000), "8,001 weights are more than"),
    ],
)
def test_an_unusable_network_is_refused_before_anything_is_written(network, message, tmp_path):
    with pytest.raises(lsnn.InputError, match=message):
        solve(network, out=tmp_path / "run", **ALLOW)
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize("optimizer", ["adam", "lm"])
def test_another_device_gives_the_solution_of_the_cpu(optimizer):
    with stand_in.StandInDevice():
        found = values(solve(NAMED, optimizer, trainer=stand_in.trainer_options(), **ALLOW))
    assert (found - values(solve(NAMED, optimizer, **ALLOW))).abs().mean() < 1e-5


@pytest.mark.parametrize("launcher", ["forked", pytest.param("lsnn", marks=pytest.mark.slow)])
def test_the_manual_s_example_trains_on_two_processes_and_loads(launcher, spawn, tmp_path, monkeypatch):
    page = (Path(__file__).parents[2] / "docs/training.md").read_text("utf-8")
    section = page.partition("\n### A network of your own\n")[2].partition("\n## ")[0]
    code, config, command, loading, *_ = re.findall(r"^```\w+\n(.*?)^```", section, re.M | re.S)
    for text in (code, config):
        (tmp_path / text.split()[1]).write_text(text, "utf-8")
    monkeypatch.chdir(tmp_path)
    words = shlex.split(command.replace("\\\n", " "))[1:]
    if launcher == "lsnn":
        done = subprocess.run([LSNN, *words], capture_output=True, text=True, timeout=600)
        assert (done.returncode, done.stderr) == (0, "")
        assert json.loads(Path("logs/siren/report.json").read_text())["errors"]["l2"] < 0.02
    else:
        done = spawn(children.command, words, world=2)
        assert (done.statuses, done.log) == ([0, 0], "Saved in logs/siren\n")
    monkeypatch.syspath_prepend(tmp_path)
    exec(loading, {})
