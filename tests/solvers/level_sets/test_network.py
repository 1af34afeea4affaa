"""The network in torch agrees with the kernel, and can be differentiated, exported and saved."""

from functools import cache
from unittest.mock import patch

import numpy as np
import pytest
import torch
from planes import solve, square
from scipy.optimize import isotonic_regression

import lsnn_lightning as lsnn
from lsnn_lightning.network.registry import pack, unpack
from lsnn_lightning.solvers.level_sets import constants
from lsnn_lightning.solvers.level_sets.network import _pooled

BURGERS = "u**2/2"
PROBLEMS = {
    "sides": square([BURGERS, "-u**2"], 0.3, "x + y < 0.7", {"x": ["1 - t", "outflow"], "y": [0, 0.5]}),
    "periodic": square([BURGERS, "u"], 0.1, "sin(2*pi*(x + y))", "periodic"),
    "squeeze": square(["(1 - x)*u", "t*u"], 0.3, "x*y", [1, "outflow"]),
    "source": square([BURGERS] * 2, 0.2, "x + y", [1, "outflow"], source="x - u**2"),
    "3D": square([BURGERS, "u", "-u"], 0.1, "x*y + z", {"x": [1, "outflow"], "z": "periodic"}),
}


@cache
def solved(name):
    """Far more coarsely than any user's run, since accuracy does not matter here."""
    with patch.object(constants, "COARSEST", 0.3):
        return solve(PROBLEMS[name], 0.6)[0]


def points(solution):
    z = torch.rand(
        len(solution.covered), 500, dtype=torch.float64, generator=torch.Generator().manual_seed(0)
    )
    return list(z * torch.tensor(solution.covered)[:, None].double() * 0.999)


@pytest.mark.parametrize("name", PROBLEMS)
def test_torch_gives_the_kernels_values_and_their_slopes(name):
    solution, z = solved(name), points(solved(name))
    tracked = [each.clone().requires_grad_() for each in z]
    values = solution(*tracked)
    assert torch.allclose(values, solution(*z), atol=1e-9)
    for axis, slope in enumerate(torch.autograd.grad(values.sum(), tracked)):
        moved = [each + 1e-7 * (i == axis) for i, each in enumerate(z)]
        assert ((solution(*moved) - values) / 1e-7 - slope).abs().quantile(0.98) < 1e-3


def test_an_exported_solution_has_the_same_values():
    solution, z = solved("periodic"), points(solved("periodic"))
    assert torch.allclose(torch.export.export(solution, tuple(z)).module()(*z), solution(*z), atol=1e-9)


@pytest.mark.parametrize("name", ["sides", "source"])
def test_a_saved_solution_has_the_same_bits(name, tmp_path):
    solution, z = solved(name), points(solved(name))
    solution.save(tmp_path / "u.pt")
    assert torch.equal(lsnn.load(tmp_path / "u.pt")(*z), solution(*z))
    assert pack(solution.blocks[0].network)["weights"]["inner.values"].dtype == torch.float32


@pytest.mark.parametrize("index", [10**6, -(10**6), 0])
def test_a_damaged_tree_never_reaches_the_kernel(index):
    packed = pack(solved("periodic").blocks[0].network)
    packed["weights"]["inner.child"][0] = index
    with pytest.raises(ValueError, match="damaged"):
        unpack(packed)


def test_pooling_is_isotonic_regression():
    levels, phi = np.array([0, 0.2, 0.3, 0.3, 0.7, 1]), np.random.default_rng(0).normal(size=(20, 6))
    wanted = [
        isotonic_regression(row, weights=np.gradient(levels) * [0.5, 1, 1, 1, 1, 0.5], increasing=False).x
        for row in phi
    ]
    assert _pooled(torch.tensor(levels), torch.tensor(phi)).numpy() == pytest.approx(np.array(wanted))
