"""Processes whose plans differ all follow the first one."""

import noisy
import numpy as np
import pytest
import torch

from lsnn_lightning.mesh.grid import Grid
from lsnn_lightning.network.relu import ReLUNetwork
from lsnn_lightning.training.checksums import checksum


def test_the_first_process_decides_and_the_run_resumes_exactly(spawn, tmp_path):
    done = spawn(noisy.all_runs, tmp_path, world=2)
    assert (done.statuses, done.log) == ([0, 0], "")
    first, second = (torch.load(tmp_path / f"{rank}.pt") for rank in range(2))
    # Three blocks, of which the second took two attempts: 5, 7 and 5 neurons.
    assert len(first["calm"]["weights"]) == 21 + 29 + 21
    for ends in (first, second):
        assert ends["sent when calm"] == 0
        assert "solved up to t = 0.2" in ends["stopped"]["message"]
        for name in ("noisy", "resumed"):
            assert torch.equal(ends[name]["weights"], first["calm"]["weights"])
        assert ends["stuck"]["message"] == "it is stuck at t = 0.2; solved up to t = 0.2"
        assert "weights drifted apart" in ends["drift"]["message"]
        assert ends["drift"]["message"].endswith("starts at t = 0.2; solved up to t = 0.2")


def changed(network):
    weight = network.layers[0].weight.data[0]
    weight.copy_(weight.nextafter(weight + 1))
    return network


@pytest.mark.parametrize(
    ("one", "other"),
    [
        (lambda: ReLUNetwork(2, [3]), lambda: changed(ReLUNetwork(2, [3]))),
        (lambda: Grid.uniform((0,), (1,), (4,)), lambda: Grid.uniform((0,), (1 + 1e-15,), (4,))),
        (lambda: {"a": [np.zeros(2), lambda: 0]}, lambda: {"a": [np.zeros((1, 2)), lambda: 0]}),
        (lambda: [[1], 2, torch.zeros(0)], lambda: [[1, 2], torch.zeros(0)]),
        (lambda: torch.tensor(True), lambda: torch.tensor(False)),
    ],
)
def test_a_checksum_sees_the_last_bit_and_no_address(one, other):
    def of(make):
        torch.manual_seed(0)
        return checksum(make())

    assert of(one) == of(one) != of(other)
