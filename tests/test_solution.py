"""Calling, saving and exporting a solution whose values are known."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

import lsnn_lightning as lsnn
from lsnn_lightning.equations.scaling import Scaling
from lsnn_lightning.io import storage
from lsnn_lightning.mesh.blocks import nested, slabs
from lsnn_lightning.network.relu import ReLUNetwork

# x = 1000 + 100 x̂, t = 60 t̂ and u = 5 + 2 û
METRES = Scaling((1000.0, 0.0), (100.0, 60.0), ("u",), (5.0,), (2.0,))


def hinge(height):
    """relu(x̂ − t̂) + height"""
    network = ReLUNetwork(2, [1]).double().requires_grad_(False)
    weights = torch.tensor([1, -1, 0, 1, height], dtype=torch.float64)
    torch.nn.utils.vector_to_parameters(weights, network.parameters())
    return network


def chained(blocks, clamp=None):
    solution = lsnn.Solution(METRES, [1000], [1100])
    for index, block in enumerate(blocks):
        solution.append(hinge(index), block.boxes, clamp)
    return solution


@pytest.fixture
def solution():
    return chained(slabs((0.0,), (1.0,), 1.0, 3))


def expected(x, t):
    block = np.maximum(np.ceil(np.asarray(t) / 20) - 1, 0)
    return 5 + 2 * (np.maximum((np.asarray(x) - 1000) / 100 - np.asarray(t) / 60, 0) + block)


@pytest.mark.parametrize(
    ("x", "t"),
    [
        (1050, 10),
        ([1000, 1100], 0),
        (np.linspace(1000, 1100, 7)[::-1, None], np.array([59, 1, 20, 21, 60])),
        (np.linspace(1000, 1100, 40_000), 30.0),
        (np.empty((0, 2)), [1, 2]),
    ],
)
def test_numpy_in_gives_numpy_out_broadcast_and_in_the_user_s_units(solution, x, t):
    values = solution(x, t)
    assert isinstance(values, np.ndarray if np.ndim(x) else np.float64)
    np.testing.assert_allclose(values, expected(x, t), rtol=1e-14, strict=True)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_tensors_keep_their_type_and_are_differentiable(solution, dtype):
    x = torch.tensor([1090, 1010, 1095], dtype=dtype, requires_grad=True)
    t = torch.tensor([50, 30, 5], dtype=dtype, requires_grad=True)
    values = solution(x, t)
    assert values.dtype == solution(x, 3.0).dtype == dtype
    by_x, by_t = torch.autograd.grad(values.sum(), (x, t))
    assert by_x.tolist() == pytest.approx([2 / 100, 0, 2 / 100])
    assert by_t.tolist() == pytest.approx([-2 / 60, 0, -2 / 60])


@pytest.mark.parametrize(
    ("x", "t", "message"),
    [
        (1050, [3, 60.001], "t = 60.001 is outside this solution, which covers 0 ≤ t ≤ 60"),
        (1050, -1, "t = -1 is outside"),
        (999.9, 1, "x = 999.9 is outside this solution, which covers 1000 ≤ x ≤ 1100"),
        (np.nan, 1, "x = nan is outside"),
    ],
)
def test_points_that_are_not_covered_are_refused(solution, x, t, message):
    with pytest.raises(ValueError, match=message):
        solution(x, t)


def test_an_edge_that_is_off_by_a_rounding_is_covered(solution):
    assert solution(np.nextafter(1100, 2000), np.nextafter(60, 61)) == pytest.approx(9)
    assert solution(1100, np.nextafter(np.float32(60), np.float32(61))) == pytest.approx(9)


def test_a_wrong_number_of_coordinates_is_refused(solution):
    with pytest.raises(TypeError, match=r"expected solution\(x, t\), got 3"):
        solution(1050, 0, 0)


def test_nested_blocks_own_their_points_and_a_partial_run_covers_only_its_box():
    blocks = nested((0.0,), (1.0,), 1.0, 3)
    assert chained(blocks)([1010, 1010, 1050, 1010], [10, 30, 35, 50]).tolist() == [5, 7, 7, 9]
    with pytest.raises(ValueError, match="x = 1090 is outside"):
        chained(blocks[:2])(1090, 10)


def test_values_are_held_to_the_range():
    assert chained(slabs((0.0,), (1.0,), 1.0, 1), (0.1, 0.5))([1000, 1030, 1100], 0) == pytest.approx(
        [5.2, 5.6, 6]
    )


def test_torch_export_takes_any_number_of_points_and_marks_those_outside(solution):
    x, t = torch.tensor([[1090, 1010, 1095, 1050], [50, 30, 5, 61]], dtype=torch.float64)
    shapes = (({0: torch.export.Dim.DYNAMIC},) * 2,)
    program = torch.export.export(solution, (x[:3].clone(), t[:3].clone()), dynamic_shapes=shapes).module()
    np.testing.assert_allclose(program(x, t), [*expected(x[:3], t[:3]), np.nan], rtol=1e-14)


def test_a_compiled_solution_marks_a_parameter_outside_its_range():
    solution = lsnn.Solution(METRES, [1000], [1100], {"a": (1.0, 3.0)}, {"a": 2.0})
    network = ReLUNetwork(3, []).double()  # û = â
    torch.nn.utils.vector_to_parameters(torch.tensor([0, 1, 0, 0]).double(), network.parameters())
    solution.append(network.requires_grad_(False), [((0, 0), (1, 1))])
    x, t, a = torch.tensor([[1050] * 3, [10] * 3, [1, 2.5, 3.1]], dtype=torch.float64)
    values = torch.compile(solution, fullgraph=True, backend="eager")(x, t, a=a)
    np.testing.assert_allclose(values, [5, 6.5, np.nan])


def test_to_xarray(solution):
    field = solution.to_xarray(x=5, t=[10, 50])
    assert field.dims == ("t", "x") and field.x.values.tolist() == [1000, 1025, 1050, 1075, 1100]
    np.testing.assert_allclose(field, expected(field.x.values, field.t.values[:, None]))


def test_a_saved_solution_loads_without_lightning(solution, tmp_path):
    solution.save(tmp_path / "u.pt")
    code = (
        "import sys, lsnn_lightning; print(lsnn_lightning.load('u.pt')(1095, 45), 'lightning' in sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, cwd=tmp_path)
    assert done.stdout == f"{solution(1095, 45)} False\n"


def test_loading_runs_no_code(solution, tmp_path):
    class Trap:
        def __reduce__(self):
            return Path.touch, (tmp_path / "ran",)

    storage.write(tmp_path / "u.pt", "solution", solution.pack() | {"extra": Trap()})
    with pytest.raises(ValueError, match="is not a saved solution"):
        lsnn.load(tmp_path / "u.pt")
    assert not (tmp_path / "ran").exists()


def test_a_later_format_is_refused(solution, tmp_path):
    storage.write(tmp_path / "u.pt", "solution", solution.pack() | {"format": storage.FORMAT + 1})
    with pytest.raises(lsnn.InputError, match="upgrade lsnn-lightning"):
        lsnn.load(tmp_path / "u.pt")
