"""How Python calls C. Each folder of C has an `api.h`, from which the install makes an `ffi` and a `lib`.

`lib` holds that header's functions and constants, and `ffi` its types. cffi checks each argument against the
header, and releases the GIL for the call. An array goes in through `pointer`, which gives it the C type of
its dtype, so that check covers arrays too.
"""

import os
from enum import IntEnum
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
from _cffi_backend import FFI

_ffi = FFI()
DTYPES = {"double": np.float64, "float": np.float32, "int32_t": np.int32, "int64_t": np.int64}
_ARRAYS = {np.dtype(dtype): _ffi.typeof(f"{name}[]") for name, dtype in DTYPES.items()}


def load(package: str) -> tuple[Any, Any]:
    """The `ffi` and `lib` that the install has built in this package's folder."""
    try:
        module = import_module(f"{package}._ffi")
    except ModuleNotFoundError:
        raise ImportError(
            f"{package} is not compiled. Install the package, or run scripts/setup.sh."
        ) from None
    library = Path(str(module.__file__)).with_name("library.dll" if os.name == "nt" else "library.so")
    return module.ffi, module.ffi.dlopen(str(library))


class Record:
    """A C structure whose numbers are all of one type, as a row of a NumPy array: (N, `width`) holds N."""

    def __init__(self, ffi: Any, name: str) -> None:
        self.name, self.array_type, number = name, ffi.typeof(f"{name}[]"), ffi.typeof(name)
        while number.kind != "primitive":
            number = number.item if number.kind == "array" else number.fields[0][1].type
        self.dtype = np.dtype(DTYPES[number.cname])
        self.width: int = ffi.sizeof(name) // self.dtype.itemsize

    def columns(self, *fields: str) -> list[int]:
        """The column at which each of these fields begins."""
        return [_ffi.offsetof(self.array_type.item, field) // self.dtype.itemsize for field in fields]

    def empty(self, count: int) -> np.ndarray:
        return np.empty((count, self.width), self.dtype)


def pointer(array: np.ndarray, record: Record | None = None) -> Any:
    """The array's own memory, as C numbers of its dtype, or as one `record` for each row.

    A wrong dtype is a TypeError, here or where C wants another, and a layout other than C's a ValueError.
    A C structure does not keep alive what it points to, so whoever stores a pointer must keep the array.
    """
    if record is None and (kind := _ARRAYS.get(array.dtype)):
        return _ffi.from_buffer(kind, array)
    if record and array.dtype == record.dtype and array.shape[-1] == record.width:
        return _ffi.from_buffer(record.array_type, array)
    raise TypeError(f"{array.dtype} {array.shape} is no array of {record.name if record else 'C numbers'}")


def call(function: Any, *arguments: Any) -> Any:
    """Call a function of a `lib`, with a `pointer` for each array."""
    return function(*[pointer(each) if isinstance(each, np.ndarray) else each for each in arguments])


def enumeration(ffi: Any, name: str) -> Any:
    """A C enumeration as an `IntEnum`."""
    return IntEnum(name, ffi.typeof(name).relements)
