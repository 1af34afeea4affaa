"""The default picks a solver by the law's form, and hands over to the mesh where that one falls short."""

import json

import pytest
import torch
from lightning.pytorch import Callback
from planes import error, square
from samples import INFLOW, QUIET

import lsnn_lightning as lsnn
from lsnn_lightning.solvers import adaptive
from lsnn_lightning.solvers.base import CannotAdvanceError, GaveUpError, SolverSettings, Start
from lsnn_lightning.solvers.direct import DirectSolve
from lsnn_lightning.solvers.knots import constants as knots
from lsnn_lightning.solvers.knots.binding import Halt, Kernel, MarchError
from lsnn_lightning.solvers.knots.solver import Knots
from lsnn_lightning.solvers.mesh import constants as mesh

DISC, OPEN = "hypot(x - 0.5, y - 0.5) < 0.2", {"x": [0, "outflow"]}
HILL = "exp(-((x - 0.5)**2 + (y - 0.5)**2)/0.05)"
WAVE = square(["u**2/2", "u**3"], 0.2, "sin(2*pi*x)", "periodic")


def line(flux, t_end, initial, sides="periodic", **more):
    return lsnn.Problem(flux, {"x": [0, 1]}, t_end, initial, {"x": sides}, **more)


FUNNEL = lsnn.Problem("-u*(1 - u/x**2)**2", {"x": [0.3, 1]}, 0.5, "0.2*x**2", {"x": "wall"})


@pytest.fixture
def no_state_found(monkeypatch):
    """The knots miss the state that can stand at the bottom of `FUNNEL`."""

    def march(*_, **__):
        raise MarchError(Halt.NO_STATE, 0.0, 0.0, 0.0)

    monkeypatch.setattr(Kernel, "march", march)


def solved(problem, tolerance=None, kind=SolverSettings):
    solve = DirectSolve(problem, kind(tolerance))
    return solve, list(solve.blocks())


@pytest.mark.parametrize(
    ("problem", "name"),
    [
        (lsnn.Problem(**INFLOW), "knots"),
        (line("u*(1 - u)", 1, 0.3, "wall", source="x"), "knots"),
        (line("where(x < t/2, 2, 1)*u", 1, "x", "outflow"), "mesh"),
        (line("u", 1, "x", diffusion=0.1), "trained_knots"),
        (line("u", 1, "x", storage="2*u"), "trained_knots"),
        (line("u", 1, 0, [{"flow": 1}, "outflow"]), "knots"),
        (line({"p": "v", "v": "p"}, 1, {"p": "x", "v": 0}, fields=["p", "v"]), "trained_knots"),
        (square(["u", "u"], 1, DISC, diffusion=0.1), "mesh"),
        (square(["u**2/2", "u*x"], 1, DISC), "level_sets"),
        (square(["u*sin(pi*x)*cos(pi*y)", "-u*cos(pi*x)*sin(pi*y)"], 1, DISC, "wall"), "level_sets"),
        (square(["u", "u"], 1, f"2 + ({DISC})", source="-u*cos(t)"), "level_sets"),
        (square(["u", "u"], 1, DISC, source="-x*u"), "mesh"),
        (square(["u", "u"], 1, DISC, source="1 - u"), "mesh"),
        (square(["u", "u"], 1, DISC, source="u*(1 - u)"), "mesh"),
        (square(["x*u", "0"], 1, DISC), "level_sets"),
        (square(["(2 - x)*u*(1 - u)", "0"], 1, 0.3), "mesh"),
        (square(["u*(1 - u)", "0"], 1, 0.3, "wall"), "mesh"),
        (square(["u*(u - 0.5)", "u"], 1, DISC, {"x": "wall"}), "mesh"),
        (square(["u", "where(x < 0.3, u, 2*u)"], 1, DISC), "mesh"),
    ],
)
def test_the_law_s_form_chooses_the_solver(problem, name):
    assert adaptive.solver_for(problem.law(scaled=True), SolverSettings()).name == name


@pytest.mark.usefixtures("no_state_found")
def test_knots_that_give_up_hand_over_and_the_run_says_so(tmp_path, capsys):
    solution = lsnn.solve(FUNNEL, tolerance=0.05, out=tmp_path)
    report = json.loads((tmp_path / "report.json").read_text())
    assert (report["status"], report["solver"], report["tolerance"]) == ("solved", "mesh", 0.05)
    assert report["handover"].startswith("`knots` handed over to `mesh`: the knots find no state ")
    assert report["handover"] in capsys.readouterr().out and report["judged_by"] == "estimate"
    assert solution.integral(0.3, 1, 0.5) == pytest.approx(0.2 * 0.973 / 3)
    assert 0.07 < solution(0.301, 0.5) < 0.095


@pytest.mark.usefixtures("no_state_found")
def test_a_solver_that_is_named_is_not_handed_over():
    with pytest.raises(GaveUpError, match="find no state"):
        solved(FUNNEL, 0.05, Knots)


@pytest.mark.parametrize(
    ("problem", "message"),
    [
        (line("u", 2, 1, source="u**2"), "blows up"),
        (line("u", 1, 1, [1, "wall"]), "no state can stand"),
        (line("where(x < 0.5, u, min(u, 0.5))", 1, "x < 0.2", [1, "outflow"]), "no state can stand"),
        (line({"rows": [[0, 0], [1, 2]]}, 3, 0.5, source=1), "where problem.flux ends"),
    ],
)
def test_a_law_with_no_solution_stops_and_is_not_handed_over(problem, message):
    solve = DirectSolve(problem, SolverSettings())
    with pytest.raises(CannotAdvanceError, match=message) as stop:
        list(solve.blocks())
    assert type(stop.value) is CannotAdvanceError and solve.handover == ""


def test_blocks_that_came_before_the_knots_gave_up_are_kept(monkeypatch):
    problem, own = line("u**2/2", 1, "0.5 + sin(2*pi*x)", source="-u"), Knots.blocks
    alone, _ = solved(problem)

    def giving_up(self, *arguments):
        yield (first := next(own(Knots(), *arguments)))
        raise GaveUpError("it is stuck", first.span[1])

    monkeypatch.setattr(knots, "BLOCK_EVENTS", 50)
    monkeypatch.setattr(Knots, "blocks", giving_up)
    solve, (first, second, *_) = solved(problem, 0.02)
    assert first.error.bound and second.error.bound is None and second.span[0] == first.span[1]
    assert "to `mesh` from t = " in solve.handover and solve.solution.t_end == 1
    assert solve.solution.passed(0.3, 1) == pytest.approx(alone.solution.passed(0.3, 1), rel=0.01)


def test_the_knots_blocks_are_passed_on_as_they_come(monkeypatch):
    made, own, problem = [], Knots.blocks, line("u", 4, "sin(2*pi*x)", source="-u")
    monkeypatch.setattr(knots, "BLOCK_EVENTS", 50)
    monkeypatch.setattr(Knots, "blocks", lambda *given: (made.append(each) or each for each in own(*given)))
    counts = [len(made) for _ in DirectSolve(problem, SolverSettings()).blocks()]
    assert len(made) > 1 and counts == list(range(1, len(made) + 1))


@pytest.mark.parametrize(("tolerance", "name"), [(1e-3, "mesh"), (1e-7, "knots")])
def test_a_miss_is_handed_over_only_if_the_mesh_may_do_better(monkeypatch, tolerance, name):
    monkeypatch.setattr(knots, "MOST_CELLS", 60 if name == "mesh" else 3000)
    solve, blocks = solved(line("u**2/2", 0.1, "sin(2*pi*x)"), tolerance)
    assert solve.solver.name == name and bool(solve.handover) == (name == "mesh")
    assert bool(blocks[-1].advice) == (name == "knots")


def test_what_the_data_may_hide_is_not_handed_over():
    solve, blocks = solved(square(["u", "u/2"], 0.1, "abs(x + 0.37*y - 0.6123) < 1e-9"))
    assert "too thin to find" in blocks[-1].advice and solve.handover == ""


@pytest.fixture
def little_work(monkeypatch):
    """The level sets get through three marches of `WAVE`, and no more."""
    monkeypatch.setattr(adaptive, "LEAST_WORK", 5e6)


@pytest.mark.usefixtures("little_work")
def test_level_sets_that_use_up_their_work_hand_over():
    solve, blocks = solved(WAVE, 0.003)
    assert solve.handover.startswith("`level_sets` handed over to `mesh`: its work ran out at an error of")
    exact = lsnn.solve(line("u**2/2", 0.2, "sin(2*pi*x)"), trainer=QUIET)
    assert not blocks[-1].advice and error(solve.solution, lambda x, y, t: exact(x, t)) < 0.003


@pytest.mark.usefixtures("little_work")
def test_the_first_answer_is_kept_if_the_mesh_s_is_worse(monkeypatch):
    monkeypatch.setattr(mesh, "MOST_KEPT", 1)  # it then stops at its coarsest level
    solve, blocks = solved(WAVE, 0.003)
    assert solve.solver.name == "level_sets" and "`mesh` did no better" in solve.handover
    assert "Ask for `method: level_sets`" in blocks[-1].advice


class StopInHandover(Callback):
    def on_handover(self, trainer, text):
        trainer.should_stop = True


@pytest.mark.usefixtures("little_work", "no_reports")
def test_a_run_that_is_stopped_in_or_after_a_handover_resumes_to_the_same_answer(tmp_path, monkeypatch):
    monkeypatch.setattr(mesh, "BLOCK_BYTES", 1e4)
    run = {"tolerance": 0.003, "out": tmp_path, "resume": True}
    for trainer, message in [
        ({"callbacks": [StopInHandover()]}, "no block is finished"),
        ({"max_epochs": 1}, "solved up to"),
    ]:
        with pytest.raises(lsnn.RunStoppedError, match=message):
            lsnn.solve(WAVE, **run, trainer=QUIET | trainer)
    z = torch.rand(3, 500, dtype=torch.float64) * torch.tensor([[1], [1], [0.2]])
    assert torch.equal(lsnn.solve(WAVE, **run, trainer=QUIET)(*z), solved(WAVE, 0.003)[0].solution(*z))


def test_a_run_that_an_earlier_release_began_keeps_its_solver():
    law = square(["u", "0"], 0.1, 0, OPEN, source=HILL).law(scaled=True)
    starts = Start(), Start(state={"climb": {}})
    names = [adaptive.solve_for(law, SolverSettings(), start).solver.name for start in starts]
    assert names == ["mesh", "level_sets"]
