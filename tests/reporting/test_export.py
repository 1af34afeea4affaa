import sys
import tracemalloc
from xml.etree import ElementTree

import numpy as np
import pytest
import xarray
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkCommonExecutionModel import vtkStreamingDemandDrivenPipeline
from vtkmodules.vtkIOLegacy import vtkRectilinearGridReader
from vtkmodules.vtkIONetCDF import vtkNetCDFCFReader
from vtkmodules.vtkIOXML import vtkXMLRectilinearGridReader

import lsnn_lightning as lsnn
from lsnn_lightning.errors import InputError
from lsnn_lightning.problem.problem import Problem
from lsnn_lightning.reporting import formats
from lsnn_lightning.reporting.export import export, export_gauge
from lsnn_lightning.solvers.direct import DirectSolve
from lsnn_lightning.solvers.knots.solver import Knots
from lsnn_lightning.solvers.mesh.solver import Mesh

POINTS, TIMES = (5, 4, 3), [0.1, 0.7]


@pytest.fixture(autouse=True)
def small_batches(monkeypatch):
    monkeypatch.setattr(formats, "BATCH", 7)


def hinge_at(t, x, y=0, z=0):
    return np.maximum(x + 2 * y + 3 * z - t, 0)


def read_vtk(reader, path):
    reader.SetFileName(str(path))
    reader.Update()
    grid = reader.GetOutput()
    points = np.array([grid.GetPoint(i) for i in range(grid.GetNumberOfPoints())])
    return points.T, vtk_to_numpy(grid.GetPointData().GetArray("u"))


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_tables_and_arrays_read_back(hinge, dim, tmp_path):
    solution, names = hinge(dim), "txyz"[: dim + 1]
    csv, npz, nc = (export(solution, tmp_path / f"u.{s}", POINTS[:dim], TIMES) for s in ("csv", "npz", "nc"))

    rows = np.genfromtxt(csv, delimiter=",", names=True)
    assert rows.dtype.names == (*names, "u")
    assert len(np.unique(rows)) == 2 * np.prod(POINTS[:dim])
    assert rows["u"] == pytest.approx(hinge_at(*(rows[name] for name in names)))

    with np.load(npz) as arrays, xarray.open_dataset(nc) as dataset:
        assert dataset["u"].dims == tuple(names)
        for data in (arrays, dataset):
            assert np.array_equal(data["x"], [-1, -0.5, 0, 0.5, 1])
            mesh = np.meshgrid(*(data[name] for name in names), indexing="ij")
            assert np.asarray(data["u"]) == pytest.approx(hinge_at(*mesh))


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_a_paraview_series_reads_back(hinge, dim, tmp_path):
    index = ElementTree.parse(export(hinge(dim), tmp_path / "u.pvd", POINTS[:dim], TIMES))
    pieces = {float(piece.get("timestep")): piece.get("file") for piece in index.iter("DataSet")}
    assert list(pieces) == TIMES
    for t, name in pieces.items():
        points, u = read_vtk(vtkXMLRectilinearGridReader(), tmp_path / name)
        assert len(u) == np.prod(POINTS[:dim])
        assert u == pytest.approx(hinge_at(t, *points))


@pytest.mark.parametrize(("dim", "times"), [(1, TIMES), (2, TIMES), (3, 1)])
def test_one_vtk_file_reads_back(hinge, dim, times, tmp_path):
    path = export(hinge(dim), tmp_path / "u.vtk", POINTS[:dim], times)
    points, u = read_vtk(vtkRectilinearGridReader(), path)
    assert len(u) == np.prod([*POINTS[:dim], 2][:3])
    assert u == pytest.approx(hinge_at(points[dim] if dim < 3 else 1.0, *points[:dim]))


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("u.xlsx", {}, "suffix must be one of .csv"),
        ("u.csv", {"points": [3, 3]}, "points: give one count"),
        ("u.csv", {"points": 1}, "points: give one count"),
        ("u.csv", {"points": 10**5}, "points: the grid would hold"),
        ("u.csv", {"points": 10**400}, "points: the grid would hold"),
        ("u.csv", {"times": [1.5]}, "times: 1.5 is outside"),
        ("u.csv", {"times": 0}, "times: at least one"),
        ("u.vtk", {"points": 3}, "write a .pvd"),
        ("u.nc", {"points": 3}, "needs xarray"),
    ],
)
def test_bad_requests_are_refused_and_write_nothing(hinge, name, options, message, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "xarray", None)
    with pytest.raises(InputError, match=message):
        export(hinge(3), tmp_path / name, **options)
    assert not list(tmp_path.iterdir())


def test_means_are_exact_over_equal_cells(hinge, cli):
    hinge(1).save("u.pt")
    assert cli("export", "u.pt", "u.npz", "--means", "--points", 4, "--times", 0.25, 1).status == 0
    with np.load("u.npz") as arrays:
        assert arrays["x"].tolist() == [-0.75, -0.25, 0.25, 0.75]
        assert arrays["u"] == pytest.approx(np.array([[0, 0, 0.0625, 0.5], [0, 0, 0, 0]]))


def test_means_are_refused_beyond_one_dimension(hinge, tmp_path):
    with pytest.raises(InputError, match="means: are exact only in one dimension, and this run has 2"):
        export(hinge(2), tmp_path / "u.csv", means=True)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_vtk_reads_netcdf_as_a_series_in_time_on_a_flat_grid(hinge, dim, tmp_path):
    reader = vtkNetCDFCFReader()
    reader.SetFileName(str(export(hinge(dim), tmp_path / "u.nc", POINTS[:dim], TIMES)))
    reader.UpdateInformation()
    assert list(reader.GetOutputInformation(0).Get(vtkStreamingDemandDrivenPipeline.TIME_STEPS())) == TIMES
    reader.UpdateTimeStep(TIMES[1])
    grid = reader.GetOutput()
    points = np.array([grid.GetPoint(i) for i in range(grid.GetNumberOfPoints())]).T
    u = vtk_to_numpy(grid.GetPointData().GetArray("u"))
    assert u == pytest.approx(hinge_at(TIMES[1], *points[:dim][::-1]))  # its X is the file's last axis


@pytest.mark.parametrize("suffix", [".npz", ".vtk", ".pvd"])
def test_an_export_holds_little_more_than_its_values(hinge, suffix, tmp_path, monkeypatch):
    monkeypatch.setattr(formats, "BATCH", 5000)
    monkeypatch.setattr(np, "savez", lambda *_, **__: None)  # its own batches are larger than this grid
    solution = hinge(2)
    tracemalloc.start()
    export(solution, tmp_path / f"u{suffix}", 600, 1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.3 * 8 * 600**2


def test_coordinates_count_toward_the_limit_and_a_lack_of_memory_is_named(hinge, tmp_path, monkeypatch):
    solution = hinge(1)
    with pytest.raises(InputError, match="more than 268,435,456 numbers, with its coordinates"):
        export(solution, tmp_path / "u.npz", 260_000_000, 1)
    monkeypatch.setattr(np, "savez", lambda *_, **__: np.empty(2**59, np.uint8))
    with pytest.raises(InputError, match="does not fit in memory"):
        export(solution, tmp_path / "u.npz", 3, 1)
    assert not list(tmp_path.iterdir())


def solved(**keys):
    solve = DirectSolve(
        Problem(domain={"x": [0, 900]}, t_end=1200, **keys), Mesh(0.1) if "fields" in keys else Knots()
    )
    list(solve.blocks())
    return solve.solution


ROAD = {"flux": "min(30*u, 6*(0.12 - u))", "initial": 0, "boundary": {"x": [0.01, "outflow"]}}


def test_a_gauge_has_value_flux_and_count_with_round_dates(tmp_path):
    solution = solved(**ROAD, clock={"start": "2016-03-13 07:00", "unit": "s"})
    lines = export_gauge(solution, tmp_path / "gauge.csv", 450).read_text().splitlines()
    assert lines[0] == "t,u,flux,passed,date" and len(lines) == 1202
    assert [line.split(",")[-1] for line in lines[1:3]] == ["2016-03-13 07:00:00", "2016-03-13 07:00:01"]
    rows = np.loadtxt(lines, delimiter=",", skiprows=1, usecols=range(4))[[10, 20, -1]]
    np.testing.assert_allclose(
        rows, [[10, 0, 0, 0], [20, 0.01, 0.3, 1.5], [1200, 0.01, 0.3, 355.5]], atol=1e-6
    )


def test_a_gauges_place_may_look_like_an_option(cli, tmp_path):
    solution = lsnn.solve(lsnn.Problem("u", {"x": [-2000, 0]}, 1, 2))
    solution.save(tmp_path / "a.pt")
    assert cli("export", tmp_path / "a.pt", tmp_path / "a.csv", "--gauge", "-1e3", "--times", 1).status == 0
    assert np.allclose(np.loadtxt(tmp_path / "a.csv", delimiter=",", skiprows=1), [1, 2, 2, 2])


def test_a_gauge_names_the_flows_of_each_field(tmp_path):
    solution = solved(
        fields=["a", "b"],
        flux={"a": "a/9", "b": "-b/9"},
        initial={"a": 9, "b": 18},
        boundary={"x": "periodic"},
    )
    lines = export_gauge(solution, tmp_path / "gauge.csv", 900, [100]).read_text().splitlines()
    assert lines[0] == "t,a,b,flux(a),flux(b),passed(a),passed(b)"
    np.testing.assert_allclose(np.loadtxt(lines[1:], delimiter=","), [100, 9, 18, 1, -2, 100, -200])


def test_a_gauge_is_refused_with_the_cause(hinge, tmp_path):
    road = solved(**ROAD)
    (tmp_path / "old.csv").write_text("kept")
    for solution, name, x, cause in [
        (road, "a.csv", 901, "gauge: 901 is outside"),
        (road, "a.vtk", 0, "must be .csv"),
        (road, "old.csv", 0, "exists already"),
        (hinge(2), "a.csv", 0.5, "one dimension"),
        (hinge(1), "a.csv", 0.5, "gauge: flux: needs the law"),
    ]:
        with pytest.raises(InputError, match=cause):
            export_gauge(solution, tmp_path / name, x)
    assert [each.name for each in tmp_path.iterdir()] == ["old.csv"]
