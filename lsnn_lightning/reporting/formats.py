"""The file formats of an export. Each writer takes the axes and the values of the fields."""

import base64
import math
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import BinaryIO
from xml.etree import ElementTree as xml

import numpy as np

from lsnn_lightning.errors import InputError
from lsnn_lightning.io.storage import replacing

BATCH = 2**18  # values that are computed or written at once

Axes = dict[str, np.ndarray]  # t, then x, y, z
Fields = dict[str, np.ndarray]  # u[t, x, ...], by name


def batches(shape: tuple[int, ...]) -> Iterator[tuple[slice, tuple[np.ndarray, ...]]]:
    """The parts of a flattened array, each with its entries' indices along every axis."""
    size = math.prod(shape)
    for start in range(0, size, BATCH):
        stop = min(start + BATCH, size)
        yield slice(start, stop), np.unravel_index(np.arange(start, stop), shape)


def written_for(path: Path) -> list[Path]:
    """All that an export to this path writes."""
    return [path, _series_folder(path)] if path.suffix.lower() == ".pvd" else [path]


def write_table(path: Path, columns: Sequence[tuple[str, np.ndarray | list[str]]]) -> None:
    """A CSV file of these columns of numbers or texts, each under its name."""
    names, values = zip(*columns, strict=True)
    row = ",".join("{}" if isinstance(each, list) else "{:.15g}" for each in values) + "\n"
    with replacing(path) as partial, partial.open("w", encoding="utf-8") as file:
        print(*names, sep=",", file=file)
        file.writelines(map(row.format, *values))


def _csv(path: Path, axes: Axes, fields: Fields) -> None:
    with replacing(path) as partial, partial.open("w", encoding="utf-8") as file:
        print(*axes, *fields, sep=",", file=file)
        for _, index in batches(tuple(map(len, axes.values()))):
            columns = [axis[i] for axis, i in zip(axes.values(), index, strict=True)]
            columns += [u[index] for u in fields.values()]
            np.savetxt(file, np.column_stack(columns), fmt="%.15g", delimiter=",")


def _npz(path: Path, axes: Axes, fields: Fields) -> None:
    with replacing(path) as partial, partial.open("wb") as file:
        np.savez(file, **fields, **axes)  # type: ignore[arg-type]


def _netcdf(path: Path, axes: Axes, fields: Fields) -> None:
    try:
        import xarray
    except ImportError as error:
        raise InputError(f"{path}: NetCDF needs xarray; install it with `pip install xarray`") from error
    variables = {name: (list(axes), u) for name, u in fields.items()}
    dataset = xarray.Dataset(variables, coords=axes, attrs={"Conventions": "CF-1.8"})
    for name, variable in dataset.variables.items():
        # Readers take an `axis` of X or Y for longitude or latitude, and VTK then bends the grid round a
        # globe, so only time has one. The problem's units are unknown, and no value is missing.
        variable.attrs = {"long_name": "time", "axis": "T"} if name == "t" else {"long_name": name}
        variable.encoding = {"_FillValue": None}
    try:
        with replacing(path) as partial:
            dataset.to_netcdf(partial)
    except UnicodeEncodeError as error:
        raise InputError(
            f"{path}: SciPy, which writes NetCDF here, cannot spell the name {error.object}. "
            "Install netCDF4, give the field a name in ASCII, or choose another format"
        ) from None


def _vtk(path: Path, axes: Axes, fields: Fields) -> None:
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

        title = " ".join(fields)[:60]  # that line has at most 256 bytes
        file.write(f"# vtk DataFile Version 3.0\n{title}\nBINARY\nDATASET RECTILINEAR_GRID\n".encode())
        file.write(f"DIMENSIONS {' '.join(str(len(x)) for x in coordinates)}\n".encode())
        for name, x in zip("XYZ", coordinates, strict=True):
            section(f"{name}_COORDINATES {len(x)} double", x)
        file.write(f"POINT_DATA {math.prod(map(len, coordinates))}\n".encode())
        for name, u in fields.items():
            section(f"SCALARS {name} double\nLOOKUP_TABLE default", np.moveaxis(u, 0, -1))


def _pvd(path: Path, axes: Axes, fields: Fields) -> None:
    """A ParaView time series: an index, and beside it a folder with one .vtr file for each time."""
    t, *space = axes.values()
    index, folder = xml.Element("VTKFile", type="Collection", version="0.1"), _series_folder(path)
    collection = xml.SubElement(index, "Collection")
    for i, time in enumerate(t.tolist()):
        name = f"{folder.name}/{i:04d}.vtr"
        with replacing(path.parent / name) as partial, partial.open("wb") as file:
            _vtr(file, _three(space), {field: u[i] for field, u in fields.items()})
        xml.SubElement(collection, "DataSet", timestep=repr(time), file=name)
    with replacing(path) as partial:
        xml.ElementTree(index).write(partial, encoding="utf-8", xml_declaration=True)


def _series_folder(path: Path) -> Path:
    return path.with_name(f"{path.stem}_vtr")


def _vtr(file: BinaryIO, coordinates: list[np.ndarray], level: Fields) -> None:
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
        f'<RectilinearGrid WholeExtent="{extent}"><Piece Extent="{extent}">'
        f'<PointData Scalars="{next(iter(level))}">'.encode()
    )
    for name, u in level.items():
        array(name, u)
    file.write(b"</PointData><Coordinates>")
    for name, x in zip("xyz", coordinates, strict=True):
        array(name, x)
    file.write(b"</Coordinates></Piece></RectilinearGrid></VTKFile>\n")


def _x_fastest(values: np.ndarray, dtype: str) -> Iterator[bytes]:
    """The bytes of values[x, y, z] in VTK's order."""
    return (values.T[index].astype(dtype).tobytes() for _, index in batches(values.T.shape))


def _three(coordinates: list[np.ndarray]) -> list[np.ndarray]:
    return coordinates + [np.zeros(1)] * (3 - len(coordinates))


WRITERS: dict[str, Callable[[Path, Axes, Fields], None]] = {
    ".csv": _csv,
    ".npz": _npz,
    ".nc": _netcdf,
    ".vtk": _vtk,
    ".pvd": _pvd,
}
