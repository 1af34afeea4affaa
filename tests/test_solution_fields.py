"""A solution of two named fields, made by hand from a ReLU network and from a mesh without parameters."""

from dataclasses import replace

import numpy as np
import pytest
import torch
import xarray
from torch import nn
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOLegacy import vtkRectilinearGridReader
from vtkmodules.vtkIOXML import vtkXMLRectilinearGridReader

import lsnn_lightning as lsnn
from lsnn_lightning.equations.scaling import Scaling
from lsnn_lightning.network import registry
from lsnn_lightning.network.relu import ReLUNetwork
from lsnn_lightning.network.tracking import Conservative
from lsnn_lightning.reporting import figures
from lsnn_lightning.reporting.export import export
from lsnn_lightning.reporting.plot import plot

# x = 10 + 4 x̂, t = 2 t̂, h = 1 + 2 ĥ and q = −3 + 10 q̂
UNITS = Scaling((10.0, 0.0), (4.0, 2.0), ("h", "q"), (1.0, -3.0), (2.0, 10.0))
X, T = np.array([10.5, 13, 11.4, 13.9]), np.array([[0.2], [0.9], [1.5]])


class Cells(nn.Module, Conservative):
    """Steady means (cells, fields) on equal cells of 0 ≤ x̂ ≤ 1. Field i is supplied at the rate i + 1."""

    def __init__(self, cells, fields):
        super().__init__()
        self.register_buffer("means", torch.arange(cells * fields, dtype=torch.float32).view(cells, fields))

    def arguments(self):
        return dict(zip(("cells", "fields"), self.means.shape, strict=True))

    def forward(self, z):
        return self.means[(z[:, 0] * len(self.means)).long().clamp(0, len(self.means) - 1)]

    def mass(self, x, t, clamp=None):
        count = len(self.means)
        return (x[:, None] * count - torch.arange(count)).clamp(0, 1) @ self.means.to(x) / count

    def supply(self, x, t):
        return t[:, None] * (1 + torch.arange(self.means.shape[1]))


@pytest.fixture(autouse=True)
def cells_can_be_saved(monkeypatch):
    monkeypatch.setitem(registry.NETWORKS, "Cells", Cells)


def solved(blocks, scaling=UNITS):
    solution = lsnn.Solution(scaling, [10], [14])
    for index, block in enumerate(blocks):
        solution.append(block, [((0, index / len(blocks)), (1, (index + 1) / len(blocks)))])
    return solution


def hinges():
    """ĥ = relu(x̂ − t̂) and q̂ = 1 − 2 relu(x̂ − t̂)"""
    network = ReLUNetwork(2, [1], fields=2).double().requires_grad_(False)
    nn.utils.vector_to_parameters(torch.tensor([1.0, -1, 0, 1, -2, 0, 1]).double(), network.parameters())
    return network


@pytest.fixture
def system():
    return solved([hinges(), Cells(2, 2)])


def expected(x, t):
    """(..., 2)"""
    hinge, right = np.maximum((x - 10) / 4 - t / 2, 0), x >= 12
    return np.stack(
        [np.where(t <= 1, 1 + 2 * hinge, 1 + 4 * right), np.where(t <= 1, 7 - 20 * hinge, 7 + 20 * right)], -1
    )


def test_a_call_gives_the_fields_along_a_last_axis(system):
    assert system.fields == ("h", "q") and "fields=('h', 'q')" in repr(system)
    np.testing.assert_allclose(system(X, T), expected(X, T), strict=True)
    assert system(13, 1.5).tolist() == [5, 27] and system(np.empty(0), 1).shape == (0, 2)


def test_a_view_is_a_solution_of_one_field(system):
    for index, name in enumerate(system.fields):
        view = system[name]
        assert view.fields == (name,) and view[name] is view and view.spans == system.spans
        np.testing.assert_allclose(view(X, T), expected(X, T)[..., index], strict=True)
    assert view.blocks[0].network is system.blocks[0].network
    with pytest.raises(KeyError, match="'u' is not a field"):
        system["u"]


@pytest.mark.parametrize("is_trained", [True, False])
def test_each_field_has_its_own_slopes(is_trained):
    network = hinges()
    network.is_trained = is_trained
    solution, point = solved([network]), torch.tensor([13.0, 0.4], dtype=torch.float64)
    slopes = torch.tensor([[0.5, -1], [-5, 10]], dtype=torch.float64)
    torch.testing.assert_close(torch.autograd.functional.jacobian(solution.at_points, point), slopes)
    torch.testing.assert_close(torch.func.jacrev(solution.at_points)(point), slopes)


@pytest.mark.parametrize("strict", [False, True])
def test_an_exported_system_marks_the_points_outside(system, strict):
    x, t = torch.tensor([[13, 13, 15], [0.2, 1.5, 1]], dtype=torch.float64)
    values = torch.export.export(system, (x, t), strict=strict).module()(x, t)
    np.testing.assert_allclose(values, [*expected(x[:2].numpy(), t[:2].numpy()), [np.nan] * 2])


def test_a_view_has_exact_integrals_and_flows(system):
    assert system["h"].integral(10, 14, [1, 2]) == pytest.approx([5, 12])
    assert system["q"].integral(10, [14, 13], [1, 2]) == pytest.approx([18, 41])
    assert system["q"].bound(1) == np.inf
    mesh = solved([Cells(2, 2)])
    assert [mesh[name].passed(12, 1) for name in mesh.fields] == pytest.approx([4, 40])


@pytest.mark.parametrize(
    "ask",
    [
        lambda s: s.integral(10, 14, 1),
        lambda s: s.bound(1),
        lambda s: s.shocks(1),
    ],
)
def test_what_needs_one_field_asks_for_one(system, ask):
    with pytest.raises(ValueError, match=r"Choose one, as in solution\['h'\]"):
        ask(system)


def test_one_field_may_come_with_an_axis_and_from_a_module_without_tensors():
    assert solved([Cells(2, 1)], UNITS["q"])(X, 1).tolist() == [-3, 7, -3, 7]
    plain = solved([nn.AdaptiveMaxPool1d(1)], UNITS["q"])  # max(x̂, t̂)
    assert plain([11, 13], 1).tolist() == [2, 4.5]
    with pytest.raises(lsnn.InputError, match="AdaptiveMaxPool1d has no exact integrals"):
        plain.integral(10, 14, 1)


def test_a_system_and_a_view_are_saved_and_loaded(system, tmp_path):
    for solution in (system, system["q"]):
        solution.save(tmp_path / "saved.pt")
        loaded = lsnn.load(tmp_path / "saved.pt")
        assert loaded.fields == solution.fields and np.array_equal(loaded(X, T), solution(X, T))
        assert loaded["q"].integral(10, 13, 2) == pytest.approx(41)


def test_to_xarray_names_the_fields(system):
    both, one = (each.to_xarray(x=X, t=T[:, 0]) for each in (system, system["q"]))
    assert list(both) == ["h", "q"] and one.name == "q" and one.identical(both["q"])
    np.testing.assert_allclose(both.to_dataarray().transpose("t", "x", ...), expected(X, T))


def read_back(path, names):
    """The fields (t, x, fields) of an export of 5 points at one time."""
    if path.suffix in (".vtk", ".pvd"):
        reader = vtkRectilinearGridReader() if path.suffix == ".vtk" else vtkXMLRectilinearGridReader()
        reader.SetFileName(str(path if path.suffix == ".vtk" else path.parent / "out_vtr/0000.vtr"))
        if path.suffix == ".vtk":
            reader.ReadAllScalarsOn()
        reader.Update()
        return [vtk_to_numpy(reader.GetOutput().GetPointData().GetArray(name)) for name in names]
    readers = {
        ".csv": lambda path: np.genfromtxt(path, delimiter=",", names=True, encoding="utf-8"),
        ".npz": lambda path: dict(np.load(path)),
        ".nc": xarray.load_dataset,
    }
    return [np.ravel(readers[path.suffix](path)[name]) for name in names]


@pytest.mark.parametrize("suffix", [".csv", ".npz", ".nc", ".vtk", ".pvd"])
def test_exports_name_the_fields(system, suffix, tmp_path):
    wanted = expected(np.linspace(10, 14, 5), 0.5).T
    path = export(system, tmp_path / f"out{suffix}", 5, [0.5])
    np.testing.assert_allclose(read_back(path, system.fields), wanted)
    export(system["q"], path, 5, [0.5], overwrite=True)
    np.testing.assert_allclose(read_back(path, ["q"]), wanted[1:])


def test_pictures_show_a_view_under_its_name(system, tmp_path):
    field, traces, bar = figures.overview(system["q"], None, [1.5]).axes
    assert (field.get_title(), traces.get_ylabel(), bar.get_title()) == ("q(x, t) in 2 blocks", "q", "q")
    x, q = traces.lines[1].get_data()
    np.testing.assert_allclose(q, expected(np.asarray(x), 1.5)[:, 1])
    assert all(path.stat().st_size for path in plot(solved([Cells(2, 2)])["h"], tmp_path, frames=2))


def test_a_field_s_name_need_not_be_ascii(tmp_path):
    path = export(solved([Cells(2, 1)], replace(UNITS["h"], fields=("ρ",))), tmp_path / "out.csv", 2, 1)
    assert path.read_text("utf-8").startswith("t,x,ρ\n")
