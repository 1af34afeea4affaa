"""The file formats of an export. Each writer takes the axes and the values u[t, x, ...]."""

import base64
import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import BinaryIO
from xml.etree import ElementTree as xml

import numpy as np

from lsnn_lightning.errors import InputError
from lsnn_lightning.io.storage import replacing

BATCH = 2**18  # values that are computed or written at once
# Of the CF conventions. Readers take an `axis` of X or Y for longitude or latitude, and VTK then bends the
# grid round a globe, so only time has one. The problem's units are unknown.
CF_ATTRIBUTES = {
    "t": {"long_name": "time", "axis": "T"},
    **{name: {"long_name": name} for name in "xyzu"},
}

Axes = dict[str, np.ndarray]  # t, then x, y, z


def batches(shape: tuple[int, ...]) -> Iterator[tuple[slice, tuple[np.ndarray, ...]]]:
    """The parts of a flattened array, each with its entries' indices along every axis."""
    size = math.prod(shape)
    for start in range(0, size, BATCH):
        stop = min(start + BATCH, size)
        yield slice(start, stop), np.unravel_index(np.arange(start, stop), shape)


def written_for(path: Path) -> list[Path]:
    """All that an export to this path writes."""
    return [path, _series_folder(path)] if path.suffix.lower() == ".pvd" else [path]


def _csv(path: Path, axes: Axes, u: np.ndarray) -> None:
    with replacing(path) as partial, partial.open("w", encoding="ascii") as file:
        print(*axes, "u", sep=",", file=file)
        for _, index in batches(u.shape):
            columns = [axis[i] for axis, i in zip(axes.values(), index, strict=True)]
            np.savetxt(file, np.column_stack([*columns, u[index]]), fmt="%.15g", delimiter=",")


def _npz(path: Path, axes: Axes, u: np.ndarray) -> None:
    with replacing(path) as partial, partial.open("wb") as file:
        np.savez(file, u=u, **axes)  # type: ignore[arg-type]


def _netcdf(path: Path, axes: Axes, u: np.ndarray) -> None:
    try:
        import xarray
    except ImportError as error:
        raise InputError(f"{path}: NetCDF needs xarray; install it with `pip install xarray`") from error
    dataset = xarray.Dataset({"u": (list(axes), u)}, coords=axes, attrs={"Conventions": "CF-1.8"})
    for name in (*axes, "u"):
        dataset[name].attrs = CF_ATTRIBUTES[name]
        dataset[name].encoding = {"_FillValue": None}  # no value is missing
    with replacing(path) as partial:
        dataset.to_netcdf(partial)


def _vtk(path: Path, axes: Axes, u: np.ndarray) -> None:
    """One rectilinear grid in VTK's legacy format, with time as the axis after those of space."""
    t, *space = axes.values()
    if len(space) == 3 and len(t) > 1:
        raise InputError(f"{path}: a .vtk file has no room for time in 3D; give one time, or write a .pvd")
    coordinates = _three(space if len(t) == 1 else [*space, t])
    with replacing(path) as partial, partial.open("wb") as file:

        def section(heading: str, values: np.ndarray) -> None:
            file.write(f"{heading}\n".encode())
            file.writelines(_x_fastest(values, ">f8"))
            file.write(b"\n")

        sizes = " ".join(str(len(x)) for x in coordinates)
        file.write(
            f"# vtk DataFile Version 3.0\nu\nBINARY\nDATASET RECTILINEAR_GRID\nDIMENSIONS {sizes}\n".encode()
        )
        for name, x in zip("XYZ", coordinates, strict=True):
            section(f"{name}_COORDINATES {len(x)} double", x)
        section(f"POINT_DATA {u.size}\nSCALARS u double\nLOOKUP_TABLE default", np.moveaxis(u, 0, -1))


def _pvd(path: Path, axes: Axes, u: np.ndarray) -> None:
    """A ParaView time series: an index, and beside it a folder with one .vtr file for each time."""
    t, *space = axes.values()
    index, folder = xml.Element("VTKFile", type="Collection", version="0.1"), _series_folder(path)
    collection = xml.SubElement(index, "Collection")
    for i, (time, level) in enumerate(zip(t.tolist(), u, strict=True)):
        name = f"{folder.name}/{i:04d}.vtr"
        with replacing(path.parent / name) as partial, partial.open("wb") as file:
            _vtr(file, _three(space), level)
        xml.SubElement(collection, "DataSet", timestep=repr(time), file=name)
    with replacing(path) as partial:
        xml.ElementTree(index).write(partial, encoding="utf-8", xml_declaration=True)


def _series_folder(path: Path) -> Path:
    return path.with_name(f"{path.stem}_vtr")


def _vtr(file: BinaryIO, coordinates: list[np.ndarray], level: np.ndarray) -> None:
    def array(name: str, values: np.ndarray) -> None:
        file.write(f'<DataArray type="Float64" Name="{name}" format="binary">'.encode())
        rest = (8 * values.size).to_bytes(8, "little")
        for piece in _x_fastest(values, "<f8"):
            data = rest + piece
            whole = len(data) - len(data) % 3  # base64 would pad any other length
            file.write(base64.b64encode(data[:whole]))
            rest = data[whole:]
        file.write(base64.b64encode(rest) + b"</DataArray>")

    extent = " ".join(f"0 {len(x) - 1}" for x in coordinates)
    file.write(
        '<?xml version="1.0"?>\n'
        '<VTKFile type="RectilinearGrid" version="1.0" byte_order="LittleEndian" header_type="UInt64">'
        f'<RectilinearGrid WholeExtent="{extent}"><Piece Extent="{extent}"><PointData Scalars="u">'.encode()
    )
    array("u", level)
    file.write(b"</PointData><Coordinates>")
    for name, x in zip("xyz", coordinates, strict=True):
        array(name, x)
    file.write(b"</Coordinates></Piece></RectilinearGrid></VTKFile>\n")


def _x_fastest(values: np.ndarray, dtype: str) -> Iterator[bytes]:
    """The bytes of values[x, y, z] in VTK's order."""
    return (values.T[index].astype(dtype).tobytes() for _, index in batches(values.T.shape))


def _three(coordinates: list[np.ndarray]) -> list[np.ndarray]:
    return coordinates + [np.zeros(1)] * (3 - len(coordinates))


WRITERS: dict[str, Callable[[Path, Axes, np.ndarray], None]] = {
    ".csv": _csv,
    ".npz": _npz,
    ".nc": _netcdf,
    ".vtk": _vtk,
    ".pvd": _pvd,
}
