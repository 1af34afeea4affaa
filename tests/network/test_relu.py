import pytest
import torch

from lsnn_lightning.network.dense import weight_count
from lsnn_lightning.network.relu import ReLUNetwork
from lsnn_lightning.network.sweep import AutogradSweep, CompiledSweep, TorchSweep, sweep_for
from lsnn_lightning.training.starts.even import start_evenly

SHAPES = [(2, [7]), (2, [10, 10]), (3, [9, 64, 8]), (4, [12, 6, 9, 11])]


def sample(inputs, widths, count, dtype=torch.float32):
    """A network, and points on a line so that whole tiles of the kernel have neurons off."""
    torch.manual_seed(0)
    ends = 3 * torch.randn(2, inputs, dtype=dtype)
    z = ends[0].lerp(ends[1], torch.linspace(0, 1, count, dtype=dtype)[:, None])
    return ReLUNetwork(inputs, widths).to(dtype), z


def autograd(value, network):
    return torch.cat([g.flatten() for g in torch.autograd.grad(value, network.parameters())])


@pytest.mark.parametrize(("inputs", "widths"), SHAPES)
def test_jacobian_matches_autograd(inputs, widths):
    network, z = sample(inputs, widths, 9, torch.float64)
    expected = torch.stack([autograd(network(point), network) for point in z])
    torch.testing.assert_close(network.jacobian(z), expected)
    assert expected.shape[1] == weight_count(inputs, widths)


def test_preactivations_and_arguments():
    network, z = sample(2, [5, 4], 9)
    copy = ReLUNetwork(**network.arguments())
    copy.load_state_dict(network.state_dict())
    torch.testing.assert_close(copy.linears[2](copy.preactivations(z, 1).relu())[:, 0], network(z))


@pytest.mark.parametrize("kind", [AutogradSweep, TorchSweep, CompiledSweep])
@pytest.mark.parametrize(("inputs", "widths"), SHAPES)
def test_sweeps_match_autograd(kind, inputs, widths):
    network, points = sample(inputs, widths, 1000)
    sweep = kind(network)
    for count in (1000, 1, 128):  # the buffers are reused, and the weights change in place
        z, seeds = points[:count], torch.randn(count)
        expected = autograd(network(z) @ seeds, network)
        with torch.no_grad():
            torch.testing.assert_close(sweep.forward(z.T.contiguous()), network(z))
            torch.testing.assert_close(sweep.backward(seeds), expected, rtol=1e-4, atol=1e-4)
            network.linears[0].bias.add_(0.1)


def test_the_kernel_serves_only_what_it_can():
    assert isinstance(sweep_for(ReLUNetwork(2, [64])), CompiledSweep)
    for network in (ReLUNetwork(2, [65]), ReLUNetwork(2, [3] * 8), ReLUNetwork(2, [3]).double()):
        assert isinstance(sweep_for(network), TorchSweep)
    with pytest.raises(ValueError, match="do not fit"):
        CompiledSweep(ReLUNetwork(2, [65]))
    with torch.no_grad(), pytest.raises(ValueError, match="do not fit"):
        CompiledSweep(ReLUNetwork(2, [3])).forward(torch.zeros(3, 4))


@torch.no_grad()
def test_the_kernel_does_not_hide_nan():
    network, z = sample(2, [4, 4], 70)
    network.linears[0].bias[2] = torch.nan
    assert CompiledSweep(network).forward(z.T.contiguous()).isnan().all()


def test_the_start_cuts_the_block_evenly():
    network = ReLUNetwork(2, [5, 4])
    start_evenly(network, (-1, 0), (3, 0.3), torch.Generator().manual_seed(0))
    first = network.linears[0]
    assert first.weight.tolist() == [[1, 0], [0, 1], [1, 0], [0, 1], [1, 0]]
    assert (-first.bias).tolist() == pytest.approx([0, 0.1, 1, 0.2, 2])


def test_every_deeper_neuron_starts_with_a_kink_in_the_block():
    network = ReLUNetwork(2, [10, 20, 20])
    start_evenly(network, (-1, 0), (2, 0.2), torch.Generator().manual_seed(0))
    z = torch.cartesian_prod(torch.linspace(-1, 2, 301), torch.linspace(0, 0.2, 61))
    for layer in (1, 2):
        least, greatest = network.preactivations(z, layer).detach().aminmax(dim=0)
        assert (least < 1e-6).all() and (greatest > -1e-6).all()
