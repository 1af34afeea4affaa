"""When a law is examined, and what is kept when a parameter changes."""

from dataclasses import replace

import pytest
import torch
from samples import QUIET

import lsnn_lightning as lsnn
from lsnn_lightning.equations.scaling import Scaling
from lsnn_lightning.equations.terms import Data
from lsnn_lightning.functions.search import evenly

BROKEN = {"flux": "where(u < 0.3, k*u, 1 - u)", "parameters": {"k": 1}}
DATA = [{"rows": ([0.2, 0.4, 0.6], [1, 1, 0]), "t": 0.1}]
WAYS_IN = {
    "solve": lambda problem, out: lsnn.solve(problem, out=out, trainer=QUIET),
    "train": lambda problem, out: lsnn.solve(problem, solver={"method": "sampled"}, out=out, trainer=QUIET),
    "calibrate": lambda problem, out: lsnn.calibrate(problem, {"k": [0, 2]}, DATA, out=out, trainer=QUIET),
    "grade": lambda problem, out: lsnn.grade(lambda z: z[:, 0], problem),
    "loss": lambda problem, out: lsnn.ResidualLoss(problem),
}


@pytest.mark.parametrize("way", WAYS_IN)
def test_a_bad_flux_is_refused_when_it_is_first_needed_and_nothing_is_written(state, tmp_path, way):
    problem = state(**BROKEN)
    with pytest.raises(lsnn.InputError, match=r"problem\.flux: jumps or is not finite near u = 0\.3"):
        WAYS_IN[way](problem, tmp_path / "run")
    assert not (tmp_path / "run").exists()


def test_bad_data_are_refused_at_once(state):
    with pytest.raises(lsnn.InputError, match=r"problem\.initial: not finite"):
        state(initial="log(x)")


def test_only_what_uses_a_changed_parameter_is_read_again(state):
    problem = state(flux="k*u", initial="b*x", parameters={"k": 1, "a": 1, "b": "2*a"})
    faster = problem.with_parameters({"k": 3})
    assert faster.statement.initial["u"] is problem.statement.initial["u"] and faster.uses("b")
    assert faster.law(True).t_end == pytest.approx(3) and faster.law(True) is faster.law(True)
    for values, top in (({"k": 2}, 2), ({"a": 4}, 8), ({"b": 5}, 5), ({"a": "k"}, 6)):
        assert faster.with_parameters(values).law(False).scalar.bounds == (0, top)


def test_the_range_of_kept_data_follows_the_domain(state):
    problem = state(initial="x", domain={"x": [0, "length"]}, parameters={"length": 1})
    assert problem.with_parameters({"length": 3}).law(False).scalar.bounds == (0, 3)


def test_a_law_first_examined_in_inference_mode_still_gives_gradients(state):
    law, u = state(flux="sin(9*u)").law(True), evenly(0, 1, 9).requires_grad_()
    with torch.inference_mode():
        law.scalar.godunov(0).state(u, u.flip(0))
    law.flux(law.scalar.godunov(0).state(u, u + 1e-6), 0).sum().backward()
    torch.testing.assert_close(u.grad, law.scalar.speed(u.detach(), 0), rtol=0, atol=1e-4)


def test_several_fields_lie_along_a_last_axis_and_have_no_scalar_analysis(state):
    one = state(initial="x").law(False)
    scaling = replace(Scaling.identity(1, ("h", "q")), amplitudes=(1.0, 2.0))
    initial = Data(dict.fromkeys(scaling.fields, one.initial.stated.function), one.box[:1], scaling)
    law, x = replace(one, scaling=scaling, initial=initial), evenly(0, 1, 5)
    assert one.fields == ("u",) and law.fields == ("h", "q")
    assert torch.equal(law.initial(x[:, None]), torch.stack([x, x / 2], 1))
    with pytest.raises(ValueError, match="needs one field"):
        _ = law.scalar
