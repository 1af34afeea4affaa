"""The scripts that time and reproduce the published method."""

import json
import math
from pathlib import Path

import pytest
import torch

import lsnn_lightning as lsnn
from lsnn_lightning.mesh.cells import Cells
from lsnn_lightning.training.methods import METHODS
from lsnn_lightning.training.paper import PaperPlan
from lsnn_lightning.training.paper_settings import PaperSettings
from scripts.paper import faces, reproduce
from scripts.paper.adam import PlainLoop
from scripts.paper.weno import Weno

ROOT = Path(__file__).parents[2]


def plan(run):
    problem, settings = run.read()
    assert settings.pop("method") == "paper"
    return PaperPlan(problem.law(scaled=False), PaperSettings(**settings))


@torch.no_grad()
def test_the_benchmark_times_the_same_loss():
    plain = PlainLoop()
    attempt = plan(reproduce.TABLES["shock"][1]["Roe"]).propose([])
    network = attempt.network
    network.linears[-1].bias -= 0.5 + network(torch.tensor([2.0, 0.1]))  # so that both ends act
    for theirs, ours in zip(plain.network.parameters(), network.parameters(), strict=True):
        theirs.copy_(ours)
    loss, _ = attempt.functional(Cells(attempt.grids)).gradient(network)
    assert plain.loss().item() == pytest.approx(float(loss), rel=1e-4)


def test_every_published_row_has_its_config():
    runs = [run for _, rows in reproduce.TABLES.values() for run in rows.values()]
    assert {run.config for run in runs} == {path.stem for path in (ROOT / "configs/paper").glob("*.yaml")}
    assert all(len(plan(run).blocks) == len(run.published) for run in runs)


def test_errors_are_relative_l2_over_centroids():
    # The solution is 1 on a length of 1 + t/2, of which this misses 0.5.
    run = reproduce.TABLES["shock"][1]["Roe"]
    errors = reproduce.block_errors(run, lambda x, t: ((x <= t / 2) & (x > -0.5)).double())
    assert errors == pytest.approx([(0.5 / (1 + t / 2)) ** 0.5 for t in (0.1, 0.3, 0.5, 0.7, 0.9)])


def test_the_sine_s_reference_is_of_third_order_where_it_is_smooth():
    law, gaps = lsnn.Problem("u", {"x": [0, 1]}, 0.25, "sin(2*pi*x)", {"x": "periodic"}).law(scaled=True), []
    for cells in (80, 160):
        weno = Weno(law, cells)
        moved = weno.u.roll(cells // 4)
        weno.advance(law.t_end)
        gaps.append(float((weno.u - moved).abs().mean()))
    assert math.log2(gaps[0] / gaps[1]) > 2.8


def test_the_sine_s_reference_has_the_shock_of_the_moving_knots():
    problem, _ = reproduce.SINE.read()
    solution = lsnn.solve(problem, trainer={"enable_progress_bar": False})
    x = torch.linspace(0, 2, 401, dtype=torch.float64)[1::2]
    assert (Weno(problem.law(scaled=True), 400)(x[:, None], 0.4) - solution(x, 0.4)).abs().mean() < 1.5e-3


def test_an_interrupted_table_goes_on_where_it_stopped(tmp_path, monkeypatch, capsys):
    seeds = []

    def solve(problem, solver, seed, trainer):
        seeds.append(seed)
        if len(seeds) == 2:
            raise KeyboardInterrupt
        return lambda x, t: (x / t).clamp(0, 1) * (1.1, 1.2, 2)[seed]

    monkeypatch.setattr(lsnn, "solve", solve)
    words = ["rarefaction", "--seeds", "0", "1", "2", "--results", str(tmp_path / "results.json")]
    with pytest.raises(KeyboardInterrupt):
        reproduce.main(words)
    reproduce.main(words)
    assert seeds == [0, 1, 1, 2]
    assert "seeds 0 1 2 | **4.22** (2.11, 4.22, 21.08) | 0.2000 | 0.2000 |" in capsys.readouterr().out

    reproduce.main([*words, "--seeds", "2", "--fresh"])
    assert [record["seed"] for record in json.loads((tmp_path / "results.json").read_text())] == [2]


def test_the_manual_shows_the_recorded_results():
    assert reproduce.page(reproduce.Results(reproduce.PAGE_RESULTS)) == reproduce.PAGE.read_text("utf-8")


@pytest.mark.slow
@pytest.mark.trained
def test_the_faces_benchmark_tells_training_from_the_initial_guess(monkeypatch, capsys):
    monkeypatch.setitem(METHODS, "untrained", None)  # so that the script's entry is removed again
    faces.main(["decay", "--seeds", "0", "--solver", "{widths: [12, 2], cells: 32, steps: 3}"])
    _, l2, _, _, untrained = capsys.readouterr().out.splitlines()[-1].strip("|").split("|")
    assert float(l2) < 0.1 and float(untrained.split(",")[0]) == pytest.approx(0.56, abs=0.01)


@pytest.mark.slow
@pytest.mark.trained
def test_the_shock_is_within_one_and_a_half_times_the_papers_error():
    run = reproduce.TABLES["shock"][1]["Roe"]
    errors = reproduce.measure(run, "paper", 0)["errors"]
    assert max(ours / theirs for ours, theirs in zip(errors, run.published, strict=True)) <= 1.5
