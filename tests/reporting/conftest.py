import pytest
import torch

from lsnn_lightning.equations.scaling import Scaling
from lsnn_lightning.network.relu import ReLUNetwork
from lsnn_lightning.solution import Solution


@pytest.fixture
def hinge():
    """Makes the solution relu(x + 2y + 3z − t) on (−1, 1) × (0, 1) × (0, 2), to t = 1, in two blocks."""

    def make(dim):
        lower, upper = (-1.0, 0.0, 0.0)[:dim], (1.0, 1.0, 2.0)[:dim]
        network = ReLUNetwork(dim + 1, [1]).double().requires_grad_(False)
        weights = torch.tensor([*range(1, dim + 1), -1, 0, 1, 0], dtype=torch.float64)
        torch.nn.utils.vector_to_parameters(weights, network.parameters())
        solution = Solution(Scaling.identity(dim), lower, upper)
        for start, end in ((0.0, 0.4), (0.4, 1.0)):
            solution.append(network, [((*lower, start), (*upper, end))])
        return solution

    return make
