import pytest
import torch

from lsnn_lightning.network import conversion
from lsnn_lightning.network.registry import pack, unpack
from lsnn_lightning.network.tanh import TanhNetwork
from lsnn_lightning.training.starts.at_random import start_at_random


@torch.no_grad()
def test_the_distance_falls_with_the_square_of_the_relus_and_the_smooth_network_is_kept(monkeypatch):
    network, generator = TanhNetwork(2, [6, 6]).double(), torch.Generator().manual_seed(0)
    start_at_random(network, 0, generator)
    network.centre, network.reach = torch.tensor([[0.5, 0.5], [0.5, 0.3]]).double()
    fitted, other = torch.rand(2, 4096, 2, generator=generator).double()
    gaps = []
    for relus in (8, 32):
        monkeypatch.setattr(conversion, "RELUS", (relus,))
        converted = unpack(pack(conversion.to_relu(network, fitted, torch.full((4096,), 1 / 4096).double())))
        assert converted.widths == (6 * relus,) * 2
        gaps.append(float((converted(other) - network(other)).abs().mean() / network(other).std()))
    assert gaps[1] < 2e-3 and gaps[0] / gaps[1] == pytest.approx(20, rel=0.5)
    torch.testing.assert_close(converted.smooth()(other), network(other))
