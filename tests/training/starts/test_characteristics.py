"""What `start: characteristics` gives before any training."""

import pytest
import torch

from lsnn_lightning.residuals.faces.profile import Profile
from lsnn_lightning.training.paper import PaperPlan
from lsnn_lightning.training.paper_settings import PaperSettings
from lsnn_lightning.training.starts.ramps import carried

X = (torch.arange(20_000).double() + 0.5) / 20_000
T = 0.06


def guess(problem, widths=(32, 3), seed=0):
    settings = PaperSettings(widths=list(widths), residual="faces", blocks=1, start="characteristics")
    return PaperPlan(problem.law(scaled=False), settings, seed).propose([]).network


@pytest.mark.parametrize(
    ("keys", "exact", "limit"),
    [
        ({}, lambda x: (x < 0.5 + T / 2).double(), 3e-5),
        ({"initial": 2}, lambda x: 2, 1e-12),
        ({"initial": "where(x < 0.5, -1, 1)"}, lambda x: ((x - 0.5) / T).clamp(-1, 1), 0.003),
        (
            {"flux": "u**3 / 3", "initial": "where(x < 0.5, 1, -1)"},
            lambda x: torch.where(x < 0.5 + T / 4, 1, -((x - 0.5) / T).clamp(0, 1).sqrt()),
            3e-4,
        ),
        ({"initial": 0, "boundary": {"x": [1, -2]}}, lambda x: 1.0 * (x < T / 2) - 2.0 * (x > 1 - T), 1e-4),
        ({"initial": 0, "flux": "u", "boundary": {"x": ["t", 5]}}, lambda x: (T - x).relu(), 1e-6),
        (
            {"flux": "-3*u", "initial": "where(0.1 < x < 0.3, 1, 0)", "boundary": {"x": "periodic"}},
            lambda x: ((x < 0.12) | (x > 0.92)).double(),
            1e-4,
        ),
    ],
)
@torch.no_grad()
def test_the_guess_moves_with_the_waves(state, keys, exact, limit):
    found = guess(state(t_end=T, **keys))(torch.stack([X, torch.full_like(X, T)], 1))
    assert (found - exact(X)).abs().mean() < limit


@torch.no_grad()
def test_depth_and_seed_change_only_the_spare_neurons(state):
    problem, z = state(t_end=T, initial="sin(5*x)"), torch.stack([X, T * X.flip(0)], 1)
    networks = [guess(problem, *case) for case in [([21], 0), ([21, 4], 0), ([21, 4], 1), ([21, 1, 3], 0)]]
    for network in networks[1:]:
        torch.testing.assert_close(network(z), networks[0](z))
    assert not torch.equal(networks[1].linears[1].bias, networks[2].linears[1].bias)


def test_ripples_on_a_shock_end_in_it_with_their_mass():
    x = torch.tensor([0, 0.5, 0.501, 0.502, 0.503, 1]).double()
    start = Profile(x, torch.tensor([1, 1, 0.2, 0.7, 0, 0]).double()).filled()
    end = carried(start, 0.1 * start.u)
    # The ripples hold a mass of 0.0014, and Burgers' flux brings 0.05.
    assert end.x[(start.u > 0) & (start.u < 1)].unique().tolist() == pytest.approx([0.5514], abs=1e-6)


def test_a_profile_places_jumps_and_keeps_narrow_features(state):
    law = state(initial="where(x < 0.3337, x, 0) + where(0.7 < x < 0.7001, 5, 0)").law(scaled=False)
    masses = Profile.at_start(law, None, 0).integrals(torch.tensor([0, 0.25, 0.5, 1]).double())
    assert masses.tolist() == pytest.approx([0.25**2 / 2, (0.3337**2 - 0.25**2) / 2, 5e-4], abs=1e-8)


def test_under_the_centroid_residuals_its_ramps_are_three_cells_wide(state):
    settings = PaperSettings(start="characteristics", blocks=1, cells=50)
    network = PaperPlan(state(t_end=0.2).law(scaled=False), settings).propose([]).network
    found = network(torch.tensor([[0.57, 0.2], [0.585, 0.2], [0.63, 0.2]]))
    assert found.tolist() == pytest.approx([1, 0.75, 0], abs=1e-3)
