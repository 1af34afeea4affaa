"""The network of moving knots: its values, its search tree, its cells and its saved form."""

import io
import math

import numpy as np
import pytest
import torch
from marched import chained_knots, networks

import lsnn_lightning as lsnn
from lsnn_lightning.network.registry import pack, unpack
from lsnn_lightning.solvers.knots.network import KnotNetwork


def by_hand(t_end=1.0, period=0.0):
    """On [0, 1]: v falls from 1 + t at 0 to 1 at a shock at 0.25 + t²/2, and is 0 beyond it."""
    paths = np.zeros((5, 10))
    paths[:, 1] = 1
    paths[0, 6:8] = 1
    paths[1:3, 2:5] = 0.25, 0, 0.5
    paths[1, 6] = paths[3:, 2] = 1
    paths[4, :2] = 0.5
    sides, spans = np.array([[0, 1], [2, 4], [2, 3]]), np.array([[0, 1], [0.5, 1], [0, 0.5]])
    flows = np.array([[0.0, 0, 1, 1, 2, 0, 0]])
    return KnotNetwork.of(paths, sides, spans, flows, np.array([1.0, 2]), 0, t_end, period)


def points(network, count):
    z = torch.rand(count, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    z[:, 1] = network.t_start + z[:, 1] * (network.t_end - network.t_start)
    return z


def doubles(*values):
    return torch.tensor(values, dtype=torch.float64)


def test_values_and_slopes_are_those_of_the_paths():
    z = doubles([0, 0], [0.1, 0.3], [0.2, 1], [0.5, 0.5], [0.74, 1], [0.76, 1], [1, 1]).requires_grad_()
    x, t = z.T
    expected = torch.where(x < 0.25 + t**2 / 2, 1 + t * (1 - x / (0.25 + t**2 / 2)), 0)
    values = by_hand()(z)
    torch.testing.assert_close(values, expected)
    torch.testing.assert_close(*(torch.autograd.grad(v.sum(), z) for v in (values, expected)))
    assert by_hand().widths == (3,)


def test_a_period_repeats_values_and_adds_up_flows():
    network, x, t = by_hand(1e6, 1.0), doubles(0.1, 0.1, 0.1), doubles(0.5, 7.5, 1e6)
    assert network(torch.stack([x, t], 1)).tolist() == pytest.approx([41 / 30, 41 / 30, 28 / 15])
    assert network.supply(x, t).tolist() == pytest.approx([0.75, 14.75, 2e6])


def test_bounds_hold_for_equal_parts_and_can_be_given_up():
    network = by_hand()
    assert network.bound(doubles(0, 0.49, 0.51, 1)).tolist() == [1, 1, 2, 2]
    network.bounds = network.bounds.new_full((1,), np.inf)
    assert unpack(pack(network)).bound(doubles(0.3)).item() == math.inf


@pytest.mark.parametrize("name", ["box", "sine", "decay", "steady"])
def test_every_search_finds_the_same_cells_in_few_steps(name):
    for network in networks(name):
        z = points(network, 300)
        z[:100, 1] = network.spans.flatten()[torch.linspace(0, network.spans.numel() - 1, 100).long()]
        one_by_one = torch.cat([network(point) for point in z.split(1)])
        torch.testing.assert_close(network(z), one_by_one, rtol=0, atol=1e-12)
        x, t = z[:, 0], z[:, 1].clamp(max=network.tiling.last)
        assert torch.equal(network._descend(x, t), network._locate(x, t))
        forks, depth = network.tiling.tree
        assert depth <= 4 * math.log2(len(network.spans)) and len(forks) <= 12 * len(network.spans)


def test_a_single_cell_is_found():
    paths = np.array([[0.0, 1, 0, 0, 0, 0, 0, 1, 0, 0], [0, 1, 1, 0, 0, 0, 1, 1, 0, 0]])
    network = KnotNetwork.of(
        paths, np.array([[0, 1]]), np.array([[0.0, 1]]), np.empty((0, 7)), np.ones(1), 0, 1
    )
    torch.testing.assert_close(network(z := points(network, 5)), z.sum(1))


@pytest.mark.parametrize("strict", [pytest.param(False, marks=pytest.mark.slow), True])
def test_an_export_takes_any_number_of_points_and_runs_from_its_file(strict):
    solution, shapes = chained_knots("box"), (({0: torch.export.Dim.DYNAMIC},) * 2,)
    x, t = torch.linspace(8, 20, 50, dtype=torch.float64), torch.linspace(1.5, 0, 50, dtype=torch.float64)
    program = torch.export.export(
        solution, (x[:3].clone(), t[:3].clone()), dynamic_shapes=shapes, strict=strict
    )
    torch.export.save(program, file := io.BytesIO())
    torch.testing.assert_close(torch.export.load(file).module()(x, t), solution(x, t), rtol=0, atol=1e-12)


def test_pieces_along_x():
    pieces = by_hand().pieces(doubles([0.375, 1], [0, 0]), doubles([0.875, 1], [1, 0]))
    assert pieces.line.tolist() == [0, 0, 1, 1]
    assert pieces.span.tolist() == [[0, 0.75], [0.75, 1], [0, 0.25], [0.25, 1]]
    assert pieces.value.tolist() == [[1.5, 1], [0, 0], [1, 1], [0, 0]]
    with pytest.raises(ValueError, match="only along rising x"):
        by_hand().pieces(doubles([0, 0]), doubles([1, 1]))


def test_saving_leaves_out_zeros_and_loses_nothing(tmp_path):
    solution = chained_knots("sine")
    solution.save(tmp_path / "u.pt")
    state, loaded = solution.state_dict(), lsnn.load(tmp_path / "u.pt")
    torch.testing.assert_close(loaded.state_dict(), state, rtol=0, atol=0)
    assert loaded(0.3, 1.2) == solution(0.3, 1.2) and loaded.passed(0.3, 1.2) == solution.passed(0.3, 1.2)
    assert (tmp_path / "u.pt").stat().st_size < 0.85 * sum(tensor.nbytes for tensor in state.values())


@pytest.mark.parametrize(("name", "value"), [("sides", 5), ("sides", -1), ("spans", 2), ("spans", math.nan)])
def test_damaged_cells_never_reach_the_kernel(name, value):
    packed = pack(by_hand())
    packed["weights"][name][0, 0] = value
    with pytest.raises(ValueError, match="cells are damaged"):
        unpack(packed)
