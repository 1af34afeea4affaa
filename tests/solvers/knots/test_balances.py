"""The strips' balances, on paths whose residuals are known."""

import numpy as np
import pytest
from marched import marched, networks

import lsnn_lightning as lsnn
from lsnn_lightning.solvers.knots.balances import balances, loss
from lsnn_lightning.solvers.knots.network import KnotNetwork


def burgers(**more):
    return lsnn.Problem("u**2/2", {"x": [0, 2]}, 1, "where(x < 0.5, 1, 0)", **more).law(False)


def step(speed, growth=0.0):
    """v = 1 + growth · t left of a shock at 0.5 + speed · t, and 0 right of it."""
    paths = np.zeros((4, 10))
    paths[:, 1], paths[:, 2], paths[1:3, 3], paths[:2, 6:8] = 1, (0, 0.5, 0.5, 2), speed, (1, growth)
    spans = np.array([[0.0, 1], [0, 1]])
    return KnotNetwork.of(paths, np.array([[0, 1], [2, 3]]), spans, np.empty((0, 7)), np.ones(1), 0, 1)


def residuals(law, network):
    return balances(law, network).tolist()


def test_rows_are_the_residual_of_each_strip_and_of_each_shock():
    assert residuals(burgers(), step(0.5)) == pytest.approx([0, 0, 0], abs=1e-15)
    assert residuals(burgers(), step(0.7)) == pytest.approx([0, 0, 0.2])
    # ∫∫ v_t over the left strip, and ∫ σ v − v²/2 dt along the shock.
    assert residuals(burgers(), step(0.5, 1)) == pytest.approx([0.75, 0, 0.75 - 7 / 6])


def test_the_source_is_the_law_s():
    # −∫∫ (u + x) over each strip.
    assert residuals(burgers(source="u + x"), step(0.5)) == pytest.approx([-0.75 - 7 / 24, 7 / 24 - 2, 0])


@pytest.mark.parametrize("name", ["box", "sine", "decay", "steady"])
def test_the_march_leaves_next_to_no_loss(name):
    for network in networks(name):
        assert loss(marched(name)[0], network)["balance"] < 1e-15


def test_the_loss_is_the_sum_of_their_squares():
    assert loss(burgers(), step(0.5, 1)) == pytest.approx({"balance": 0.75**2 + (0.75 - 7 / 6) ** 2})
