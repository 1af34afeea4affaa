import numpy as np
import pytest
import torch
from PIL import Image
from torch.nn.utils import vector_to_parameters

from lsnn_lightning.equations.scaling import Scaling
from lsnn_lightning.network.relu import ReLUNetwork
from lsnn_lightning.problem.problem import Problem
from lsnn_lightning.reference.choice import reference_for
from lsnn_lightning.reporting import figures
from lsnn_lightning.reporting.plot import plot
from lsnn_lightning.reporting.views import Plane
from lsnn_lightning.solution import Solution


@pytest.mark.parametrize(("dim", "t"), [(1, 0), (2, 0.7), (3, 0.6974)])
def test_breaking_lines_lie_where_the_solution_bends(hinge, dim, t):
    plane = Plane(hinge(dim), 100, t, cut="y")
    level = plane.z.numpy() @ [*range(1, dim + 1), -1]
    drawn = plane.bends() > 1e-6
    pixel = max(np.abs(np.diff(level, axis=axis)).max() for axis in (0, 1))
    assert np.abs(level[drawn]).max() < pixel
    assert drawn[1:-1, 1:-1][np.abs(level[1:-1, 1:-1]) < 0.01].all()
    assert drawn.sum() > 50


def test_idle_neurons_and_steps_between_blocks_leave_no_line():
    solution = Solution(Scaling.identity(1), [-1], [1])
    for start, level in ((0.0, 1.0), (0.5, 2.0)):
        network = ReLUNetwork(2, [2])  # level + relu(x) − relu(−x), in float32
        vector_to_parameters(torch.tensor([1, 0, -1, 0, 0, 0, 1, -1, level]), network.parameters())
        solution.append(network, [((-1, start), (1, start + 0.5))])
    assert Plane(solution, 100).bends().max() < 1e-9


def test_the_overview_shows_the_solution_and_the_reference(hinge):
    reference = reference_for(Problem("u", {"x": [-1, 1]}, 1, "x", exact="x - t"))
    field, traces, _ = figures.overview(hinge(1), reference, [0.5]).axes
    pixels = field.images[0].get_array()
    assert (pixels[0, -1], pixels[-1, -1]) == pytest.approx((1, 0), abs=0.01)
    (x, network), (_, wanted) = (line.get_data() for line in traces.lines[1:])
    assert np.allclose(network, np.maximum(np.asarray(x) - 0.5, 0))
    assert np.allclose(wanted, np.asarray(x) - 0.5)


@pytest.mark.parametrize("dim", [1, 3])
def test_plot_writes_every_picture(hinge, dim, tmp_path):
    solution = hinge(dim)
    domain = dict(zip(solution.axes, zip(solution.lower, solution.upper, strict=True), strict=True))
    problem = Problem(["u"] * dim, domain, 1, "x", exact="x - t")
    written = plot(solution, tmp_path, problem, times=[0.5], frames=3)
    names = {"solution.png", "breaking_lines.png", "animation.gif"} | ({"slices.png"} if dim == 3 else set())
    assert (
        {path.name for path in written} == {path.name for path in (tmp_path / "pictures").iterdir()} == names
    )
    with Image.open(written[-1]) as animation:
        assert animation.n_frames == 3
