import pytest
import torch

from lsnn_lightning.mesh.sampling import draw_points, sobol, thinned

BOX = torch.tensor([[0, 0, 0], [2, 1, 1]], dtype=torch.float64)


def step(z, width):
    """Across a moving plane, which lines along y never cross."""
    return ((z[..., :1] - 0.7 - z[..., 2:] / 3) / width).sigmoid()


@pytest.mark.parametrize("width", [1e-2, 1e-6])
def test_a_front_of_any_width_gets_many_points_and_the_shares_still_integrate(width):
    points = draw_points(lambda z: step(z, width), BOX, [0, 1], width, sobol(2**14, BOX[0], 0), 2**14)
    for some in (points, thinned(points, points.z[:, 1] ** 4, 4000)):
        v = step(some.z, width)[:, 0]
        assert ((v - 0.5).abs() < 0.49).double().mean() > 0.02
        # The means over the box of 1, of v, and of its slope.
        means = torch.stack([torch.ones_like(v), v, v * (1 - v) / width]) @ some.share
        assert means.tolist() == pytest.approx([1, (2 - 0.7 - 1 / 6) / 2, 0.5], rel=0.15)
    assert abs(len(some) - 4000) < 10 and some.z[:, 1].mean() > 0.6
