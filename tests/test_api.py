"""`solve`, as a script or a notebook calls it."""

import os
import signal
import threading
import warnings

import numpy as np
import pytest
import torch
from lightning.pytorch import Callback
from samples import PAPER, QUIET, SAMPLED, SHOCK, weights

import lsnn_lightning as lsnn
from lsnn_lightning.training.methods import Solver


def with_callables(speed=0.5):
    return lsnn.Problem(lambda u: speed * u**2, {"x": [-1, 1]}, 0.6, lambda x: np.where(x <= 0, 1.0, 0.0))


def test_solve_writes_prints_and_changes_nothing_unless_asked(tmp_path, monkeypatch, capfd):
    def state():
        handlers = [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)]
        return handlers, torch.get_num_threads(), torch.get_rng_state().tolist(), list(warnings.filters)

    monkeypatch.chdir(tmp_path)
    problem = with_callables()
    lsnn.solve(problem, solver=PAPER, trainer=QUIET)  # libraries add their filters when first imported
    before = state()
    assert lsnn.solve(problem, solver=PAPER, trainer=QUIET).t_end == 0.6
    assert state() == before and not os.listdir() and capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"problem": SHOCK}, "problem: expected a Problem"),
        ({"resume": True}, "resume: needs `out`"),
        ({"solver": "paper"}, "solver: expected a dict"),
        ({"solver": {"method": "paper", "stepz": 3}}, "solver.stepz: unknown key. Did you mean 'steps'"),
        ({"seed": 0.5}, "seed: must be a whole number"),
        ({"trainer": {"device": 2}}, "trainer.device: unknown key"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(lsnn.InputError, match=message):
        lsnn.solve(**{"problem": lsnn.Problem(**SHOCK)} | options)


@pytest.mark.usefixtures("no_reports")
class TestRuns:
    def test_ctrl_c_raises_after_saving_and_a_problem_of_callables_resumes(self, tmp_path):
        class CtrlC(Callback):
            def on_block_end(self, *_):
                signal.getsignal(signal.SIGINT)(signal.SIGINT, None)

        options = {"solver": PAPER, "out": tmp_path}
        handler = signal.signal(signal.SIGINT, signal.default_int_handler)  # background jobs have none
        with pytest.raises(KeyboardInterrupt, match=r"solved up to t = 0\.2"):
            lsnn.solve(with_callables(), **options, trainer={"callbacks": [CtrlC()]})
        signal.signal(signal.SIGINT, handler)
        with pytest.raises(lsnn.InputError, match=r"problem\.flux: differs"):
            lsnn.solve(with_callables(speed=0.6), **options, resume=True)
        resumed = lsnn.solve(with_callables(), **options, resume=True)
        assert torch.equal(weights(resumed), weights(lsnn.solve(with_callables(), solver=PAPER)))

    def test_solve_works_off_the_main_thread_and_with_gradients_switched_off(self):
        solutions = [lsnn.solve(with_callables(), solver=PAPER)]
        solve = torch.no_grad()(lambda: solutions.append(lsnn.solve(with_callables(), solver=PAPER)))
        thread = threading.Thread(target=solve)
        thread.start()
        thread.join()
        assert torch.equal(*map(weights, solutions))

    def test_the_default_solver_s_solution_is_differentiable_and_can_be_exported(self):
        solution = lsnn.solve(lsnn.Problem("u**2 / 2", {"x": [-1, 2]}, 1, "clip(x, 0, 1)"))
        x, t = torch.linspace(0.3, 1, 50, requires_grad=True), torch.full((50,), 0.9)
        [slopes] = torch.autograd.grad(solution(x, t).sum(), x)
        assert slopes.mean() == pytest.approx(1 / 1.9, rel=1e-5)
        program = torch.export.export(solution, (x.detach(), t)).module()
        torch.testing.assert_close(program(x, t / 2), x / 1.45, rtol=0, atol=1e-6)

    def test_a_late_block_is_saved_with_no_more_bytes_than_an_early_one(self, tmp_path, monkeypatch):
        written, replace = [], os.replace
        monkeypatch.setattr(os, "replace", lambda a, b: (written.append(os.path.getsize(a)), replace(a, b)))
        lsnn.solve(lsnn.Problem(**SHOCK), solver=PAPER | {"blocks": 30, "steps": 1}, out=tmp_path)
        *blocks, whole = written[2:]  # after run.json and config.yaml
        assert len(blocks) == 30 and max(blocks) < 1.05 * min(blocks) and whole < sum(blocks)


@pytest.mark.usefixtures("no_reports")
def test_numpy_s_numbers_act_as_python_s(tmp_path):
    (table := tmp_path / "u.csv").write_text("1,9,0\n0,9,1\n")

    def run(whole, real, array):
        initial = {"file": table, "columns": [whole(3), whole(1)]}
        problem = lsnn.Problem("ℓ*u", {"x": array([0, 1])}, real(0.5), initial, parameters={"ℓ": whole(1)})
        solver = SAMPLED | {"widths": array([4, 4]), "steps": whole(2), "blocks": whole(1), "rate": real(0.5)}
        solver |= {"vary": {"ℓ": array([1, 2])}, "cells": whole(100), "scaled": array([True])[0]}
        trainer = {
            "devices": whole(1),
            "log_every_n_steps": whole(2),
            "enable_progress_bar": array([False])[0],
        }
        out = tmp_path / whole.__name__
        solution = lsnn.solve(problem, solver=solver, seed=whole(3), trainer=trainer, out=out)
        torch.manual_seed(0)
        loss = lsnn.ResidualLoss(problem, whole(100), real(0.25), whole(2))(lambda z: z[:, 0])
        field = solution.at(ℓ=real(1.5)).to_xarray(x=whole(5), t=real(0.25))
        return (out / "config.yaml").read_text("utf-8"), field.shape, field.values.tolist(), float(loss)

    assert run(np.int64, np.float32, np.array) == run(int, float, list)


def test_numbers_in_quotes_are_numbers():
    assert Solver.from_dict({"tolerance": "1e-3"}).to_dict()["tolerance"] == 0.001
    quoted = {"method": "paper", "steps": "8", "widths": ["6", "6"], "h": "0.1", "scaled": "false"}
    bare = {"method": "paper", "steps": 8, "widths": [6, 6], "h": 0.1, "scaled": False}
    assert Solver.from_dict(quoted).to_dict() == Solver.from_dict(bare).to_dict()
    with pytest.raises(lsnn.InputError, match=r"solver\.tolerance: expected .* got 'tight'"):
        Solver.from_dict({"tolerance": "tight"})
