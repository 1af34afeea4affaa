"""The values in a sweep's file are the cell means of the true solution, for each solver."""

import h5py
import numpy as np
import pytest
import torch
from matplotlib.image import imread

import lsnn_lightning as lsnn
from lsnn_lightning.equations.scaling import Scaling
from lsnn_lightning.solvers.direct import DirectSolve
from lsnn_lightning.solvers.mesh.solver import Mesh
from lsnn_lightning.sweeps.means import cell_means

SQUARE = {"x": [0, 1], "y": [0, 2]}


def swept(folder, problem, spreads, grid, samples=2, **more):
    section = {"samples": samples, "parameters": spreads, "grid": grid}
    return h5py.File(lsnn.sweep(problem, section, out=folder, **more).path)


def right_of(place, edges):
    """The share of each cell that lies beyond some places (...)."""
    return np.clip((edges[1:] - np.asarray(place)[..., None]) / np.diff(edges), 0, 1)


def test_shocks_and_fans_have_their_exact_means(tmp_path, no_summary):
    states = {"initial": "where(x < 0, a, b)", "boundary": {"x": ["a", "b"]}, "parameters": {"a": 1, "b": 0}}
    problem = lsnn.Problem("u**2/2", {"x": [-1, 1]}, 0.8, **states)
    file = swept(tmp_path, problem, {"a": [-1, 1], "b": [-1, 1]}, {"x": 32, "t": 5}, 8)
    a, b = (file["parameters"][name][:][:, None, None] for name in "ab")
    x, t = np.linspace(-1, 1, 33), file["t-coordinate"][1:][:, None]
    u = np.where(a > b, np.where(x < t * (a + b) / 2, a, b), np.minimum(np.maximum(x / t, a), b))
    assert (a > b).any() and (a < b).any() and file["tensor"].dtype == np.float32
    np.testing.assert_allclose(file["tensor"][:, 1:], np.diff(u * x - t * u * u / 2) * 16, atol=1e-7)
    np.testing.assert_allclose(file["x-coordinate"], (x[1:] + x[:-1]) / 2)
    assert file["bounded"][:].all() and file["error"][:].max() <= 1e-4
    assert "flux: u**2/2" in file.attrs["config"]


def test_a_system_has_a_data_set_for_each_field_and_a_row_of_the_picture(tmp_path):
    keys = {"fields": ["p", "v"], "parameters": {"c": 1}}
    sound = lsnn.Problem(
        {"p": "c*v", "v": "c*p"}, {"x": [-1, 1]}, 0.5, {"p": "where(x < 0, 7, 5)", "v": 0}, **keys
    )
    file, x = swept(tmp_path, sound, {"c": [0.5, 1.5]}, {"x": 10, "t": 2}), np.linspace(-1, 1, 11)
    back, ahead = (right_of(way * file["parameters/c"][:] / 2, x) for way in (-1, 1))
    np.testing.assert_allclose(file["p"][:, -1], 7 - back - ahead, atol=5e-4)
    np.testing.assert_allclose(file["v"][:, -1], back - ahead, atol=5e-4)
    assert "tensor" not in file and not file["bounded"][:].any() and file["solver"][0] == b"trained_knots"
    assert imread(tmp_path / "summary.png").shape[0] > 1300


def test_a_front_of_the_level_sets_is_placed_within_its_cell(tmp_path):
    front = lsnn.Problem(["c*u", "0"], SQUARE, 0.5, "where(x < 0.2, 0, 1) * y", parameters={"c": 1})
    file = swept(tmp_path, front, {"c": [0.5, 1]}, {"x": 8, "y": 4, "t": 2}, 1)
    shares = right_of(0.2 + file["parameters/c"][:] / 2, np.linspace(0, 1, 9))
    assert file["solver"][0] == b"level_sets"
    np.testing.assert_allclose(file["tensor"][:, -1], shares[..., None] * file["y-coordinate"], atol=1e-2)


def test_the_quadrature_finds_the_areas_of_a_disc_and_a_step():
    class Shapes(torch.nn.Module):
        def forward(self, z):
            x, y, _ = z.unbind(1)
            return ((x - 0.3) ** 2 + (y - 0.3) ** 2 < 0.03) + (y > 0.6123) * 1.0 + x * x

    solution = lsnn.Solution(Scaling.identity(2), [0, 0], [1, 1])
    solution.append(Shapes(), [((0, 0, 0), (1, 1, 1))])
    ((_, means),) = cell_means(solution, np.ones(1), [np.linspace(0, 1, 3)] * 2, 0.02)
    exact = np.array([[0.12 * np.pi, 0.7754], [0, 0.7754]]) + np.array([[1], [7]]) / 12
    np.testing.assert_allclose(means[0, ..., 0], exact, atol=1.5e-4)


def test_the_means_of_a_mesh_keep_its_mass_on_any_grid():
    ring = {"boundary": {"x": "periodic", "y": "periodic"}, "diffusion": 0.01}
    solve = DirectSolve(
        lsnn.Problem(["u", "u/2"], SQUARE, 0.1, "3 + sin(2*pi*x)*cos(pi*y)", **ring), Mesh(0.1)
    )
    assert list(solve.blocks())

    def means(nx, ny):
        edges = [np.linspace(0, 1, nx + 1), np.linspace(0, 2, ny + 1)]
        return np.concatenate(
            [each for _, each in cell_means(solve.solution, np.array([0, 0.1]), edges, 0.1)]
        )

    fine, coarse = means(21, 15), means(7, 3)
    np.testing.assert_allclose(fine.reshape(2, 7, 3, 3, 5, 1).mean((2, 4)), coarse, atol=1e-12)
    assert coarse.mean((1, 2, 3)) == pytest.approx(3, abs=1e-6) and np.ptp(fine) > 1.5


def test_values_that_float32_cannot_hold_are_marked(tmp_path, no_summary):
    problem = lsnn.Problem("u", {"x": [0, 1]}, 0.1, "base + x", parameters={"base": 0})
    with pytest.warns(lsnn.ToleranceWarning, match="base = 1e.06.*float32"):
        file = swept(tmp_path, problem, {"base": {"choose": [0, 1e6]}}, {"x": 7, "t": 2})
    assert (np.isinf(file["error"]) == (file["parameters/base"][:] > 0)).all()
