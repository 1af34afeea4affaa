"""A new kind of side is refused, or handled through its own methods. It never acts as outflow."""

import pytest
import torch
from samples import PAPER, QUIET, SAMPLED

import lsnn_lightning as lsnn
from lsnn_lightning.equations.sides import Side
from lsnn_lightning.functions.search import evenly
from lsnn_lightning.problem.inputs import KINDS
from lsnn_lightning.reference.choice import reference_for
from lsnn_lightning.reporting.mass import MassBalance
from lsnn_lightning.training.methods import METHODS


class Vacuum(Side):
    """Has an outer state of its own."""

    name = "vacuum"

    def outer(self, inner, given):
        return torch.zeros_like(inner)


class Valve(Side):
    """Has a flux of its own."""

    name = "valve"

    def outer(self, inner, given):
        return inner

    def flux(self, offered, given, zero):
        return torch.full_like(offered, zero)


TWINS = {"vacuum": 0, "valve": "wall"}  # the known sides that mean the same
X = evenly(0, 1, 21)


@pytest.fixture(params=TWINS)
def kind(request, monkeypatch):
    for each in (Vacuum, Valve):
        monkeypatch.setitem(KINDS, each.name, each)
    return request.param


def road(side, dim=1):
    box = {axis: [0, 1] for axis in "xy"[:dim]}
    return lsnn.Problem(["u*(1 - u)"] * dim, box, 0.5, "where(x < 0.5, 0.3, 0)", {"x": [side, "outflow"]})


def front(z):
    return 0.3 * torch.sigmoid(20 * (0.5 - z[:, 0] + 0.7 * z[:, 1]))


def trained(problem):
    return lsnn.solve(problem, solver=SAMPLED | {"blocks": 1, "steps": 3}, trainer=QUIET)(X, 0.3)


USERS = {
    "reference": lambda problem: reference_for(problem, 400)(X[:, None] * 0.1 + 0.02, 0.3),
    "mass": lambda problem: torch.tensor(MassBalance(problem.law(False), (1.0,), 1.0).advance(front, 0.3)),
    "sampled": trained,
    "mesh": lambda problem: lsnn.solve(problem, solver={"method": "mesh", "tolerance": 0.1}, trainer=QUIET)(
        X, 0.3
    ),
}


@pytest.mark.parametrize("user", USERS)
def test_a_new_kind_is_asked_for_its_state_and_flux(kind, user):
    found, twin, outflow = (USERS[user](road(side)) for side in (kind, TWINS[kind], "outflow"))
    torch.testing.assert_close(found, twin, rtol=0, atol=1e-6)
    assert (found - outflow).abs().max() > 1e-2


REFUSING = {
    **{name: {"method": name} for name in METHODS if name not in ("sampled", "mesh", "adaptive")},
    "paper": PAPER,
    "faces": PAPER | {"residual": "faces"},
    "characteristics": PAPER | {"start": "characteristics"},
}


@pytest.mark.parametrize("name", REFUSING)
def test_every_other_method_refuses_it_before_it_writes(kind, name, tmp_path):
    for dim in {"knots": [1], "trained_knots": [1], "level_sets": [2]}.get(name, [1, 2]):
        with pytest.raises(lsnn.InputError, match=rf"problem\.boundary\.x\[0\] is a side of kind {kind}"):
            lsnn.solve(road(kind, dim), solver=REFUSING[name], out=tmp_path / "run", trainer=QUIET)
    assert not (tmp_path / "run").exists()


def test_nothing_is_assumed_of_a_new_kind(kind):
    assert road("outflow").law(True).scalar.keeps_range
    assert not road(kind).law(True).scalar.keeps_range
