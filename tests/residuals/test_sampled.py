"""The functional of sampled cells, on networks with random weights."""

import pytest
import torch
from samples import weights
from trained_laws import CHANNEL, WATER

from lsnn_lightning.mesh.cells import Cells
from lsnn_lightning.network.tanh import TanhNetwork
from lsnn_lightning.residuals.normal import Evaluation
from lsnn_lightning.residuals.sampled.drawing import draw_sample, whole_box
from lsnn_lightning.residuals.sampled.functional import SampledFunctional
from lsnn_lightning.training.starts.at_random import start_at_random

PLANE = {"flux": ["u**2 / 2", "(1 + y) * u"], "domain": {"x": [0, 1], "y": [0, 1]}}


def setting(problem):
    law = problem.law(scaled=True)
    network = TanhNetwork(law.dim + 1, [4, 3], len(law.fields)).double()
    start_at_random(network, 0.5, torch.Generator().manual_seed(0))

    def before(z):
        return law.initial(z[..., :-1])

    box = whole_box(law, ((*law.lower, 0), (*law.upper, law.t_end)))
    sample = draw_sample(law, box, network, before, 80, 0.05, 0)
    return network, lambda rank=0, world=1: SampledFunctional(Cells((sample,), rank, world), law, before)


@pytest.mark.parametrize(
    "keys",
    [
        {"boundary": "periodic", "source": "x - u**2"},
        {"boundary": {"x": ["1 - t", "wall"]}, "flux": "where(x < 0.3, 2, 1) * u * (1 - u)"},
        PLANE | {"boundary": {"x": "periodic", "y": [1, "outflow"]}},
        {
            "boundary": {"x": [{"flow": "1 - t"}, 0]},
            "diffusion": "where(x < 0.3, 1, 0.1) * u**2",
            "storage": "where(x < 0, 2, 1) * u + sqrt(u)",
        },
        {"boundary": {"x": [{"flow": 0.4}, "outflow"]}, "flux": "u * (1 - u)"},
        WATER
        | {"boundary": {"x": [{"q": "h / 2"}, "wall"]}, "diffusion": {"q": 0.1}, "source": {"q": "-q / h"}},
        CHANNEL | {"boundary": {"x": "periodic", "y": [{"h": {"flow": 0.1}}, "outflow"]}},
    ],
)
def test_the_jacobian_is_autograd_s_and_shares_add_up(state, keys):
    network, functional = setting(state(**keys))
    rows = list(functional().rows(network))
    r = torch.cat(
        [
            *(each.values for each in rows),
            sum(each.values @ each.mass for each in rows if each.mass is not None),
        ]
    )
    slopes = torch.autograd.grad(
        r, list(network.parameters()), torch.eye(len(r)).double(), is_grads_batched=True
    )
    jacobian, r = torch.cat([slope.flatten(1) for slope in slopes], 1), r.detach()
    evaluation = Evaluation(functional(), network)
    torch.testing.assert_close(evaluation.normal_equations(), (jacobian.T @ jacobian, r @ jacobian))
    torch.testing.assert_close(functional().gradient(network), (r @ r, 2 * r @ jacobian))
    shares = [each.values for rank in range(3) for each in functional(rank, 3).rows(network)]
    torch.testing.assert_close(torch.cat(shares).norm(), torch.cat([each.values for each in rows]).norm())


def test_the_geodesic_term_is_what_the_jacobian_leaves_out(state):
    network, functional = setting(state(boundary="periodic"))
    evaluation, start = Evaluation(functional(), network), weights(network).detach()
    evaluation.normal_equations()
    direction, sizes = torch.randn(len(start), generator=torch.Generator().manual_seed(0)).double(), []
    for length in (1e-3, 2e-3):
        torch.nn.utils.vector_to_parameters(start + length * direction, network.parameters())
        sizes.append(float(evaluation.unforeseen(length * direction).norm()))
    assert sizes[1] / sizes[0] == pytest.approx(4, rel=0.02)
