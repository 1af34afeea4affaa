"""The build of a folder of C, and the checks on the way into it."""

import os
import threading
from importlib import import_module
from importlib.util import find_spec

import numpy as np
import pytest

from lsnn_lightning.kernels.binding import Record, call, enumeration, load, pointer
from scripts.install import compiler

API = """
#pragma once
#include <stdint.h>
typedef struct { double x, pair[2], y; } Point;
typedef enum { FIRST, LATER = 7 } Kind;
double square_plus(const double *a, double b);
double last_y(int64_t count, const Point *points);
void wait_for(volatile int64_t *flags);
"""
CODE = """
#include "api.h"
double square_plus(const double *a, double b) { return a[0] * a[0] + b; }
double last_y(int64_t count, const Point *points) { return points[count - 1].y; }
void wait_for(volatile int64_t *flags) {
    flags[0] = 1;
    for (int64_t turns = 0; !flags[1] && turns < 20000000000; turns++) {}
    flags[2] = flags[1];
}
"""


def write(folder, api=API, code=CODE):
    folder.mkdir()
    (folder / "api.h").write_text(api)
    (folder / "code.c").write_text(code)
    return folder


def built(folder, *flags):
    compiler.build(folder, folder, flags)
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(folder.parent)
        return load(folder.name)


@pytest.fixture(scope="module")
def tiny(tmp_path_factory):
    return built(write(tmp_path_factory.mktemp("c") / "tiny_kernel"))


@pytest.mark.parametrize("folder", compiler.kernel_folders(), ids=lambda folder: folder.parent.name)
def test_all_that_a_header_declares_is_built(folder):
    lib = import_module(".".join(folder.relative_to(compiler.PACKAGE.parent).parts)).lib
    assert dir(lib) and all(hasattr(lib, name) for name in dir(lib))


@pytest.mark.parametrize(
    ("array", "error"),
    [
        (np.ones(4, np.float32), TypeError),
        (np.ones(4, np.int64), TypeError),
        (np.ones(4, bool), TypeError),
        (np.ones(4, np.dtype(float).newbyteorder()), TypeError),
        (np.ones(4)[::2], ValueError),
        (np.ones((2, 2), order="F"), ValueError),
    ],
)
def test_an_array_of_the_wrong_dtype_or_layout_is_refused(tiny, array, error):
    assert call(tiny[1].square_plus, np.full(4, 3.0), 1) == 10
    with pytest.raises(error):
        call(tiny[1].square_plus, array, 1)


def test_columns_and_enumerations_come_from_the_header(tiny):
    ffi, lib = tiny
    point, rows = Record(ffi, "Point"), np.arange(8.0).reshape(2, 4)
    assert (point.width, point.columns("y", "pair")) == (4, [3, 1])
    assert lib.last_y(2, pointer(rows, point)) == 7 == enumeration(ffi, "Kind").LATER
    for wrong in (rows.reshape(4, 2), rows.astype(np.int64)):
        with pytest.raises(TypeError, match="no array of Point"):
            pointer(wrong, point)
    with pytest.raises(TypeError, match="Point"):
        call(lib.last_y, 2, rows)


def test_other_threads_run_during_a_call(tiny):
    flags = np.zeros(3, np.int64)
    thread = threading.Thread(target=call, args=(tiny[1].wait_for, flags))
    thread.start()
    while not flags[0] and thread.is_alive():
        pass
    flags[1] = 1
    thread.join()
    assert flags[2] == 1


@pytest.mark.parametrize("name", ["system", "ziglang"])
def test_products_are_rounded_before_they_are_added(tmp_path, monkeypatch, name):
    if name == "ziglang":
        if not find_spec("ziglang"):
            pytest.skip("ziglang is not installed")
        monkeypatch.setenv("CC", "false")
    may_fuse = ["-march=native"] if name == "system" and os.uname().machine == "x86_64" else []
    _, lib = built(write(tmp_path / f"rounding_{name}"), *may_fuse)
    assert call(lib.square_plus, np.array([0.1]), -(0.1 * 0.1)) == 0


@pytest.mark.parametrize(
    ("api", "code", "message"),
    [
        (API.replace("double b", "float b"), CODE, "conflicting types"),
        (API, CODE + "int undeclared(void) { return 0; }", "undeclared"),
        (
            API.replace(
                "typedef enum", "#pragma pack(1)\ntypedef struct { char a; double b; } Odd;\ntypedef enum"
            ),
            CODE,
            "disagree on Odd",
        ),
    ],
    ids=["signature", "no declaration", "layout"],
)
def test_the_compiler_refuses_code_that_does_not_fit_the_binding(tmp_path, api, code, message):
    with pytest.raises(OSError, match=message):
        compiler.build(write(tmp_path / "wrong", api, code), tmp_path)


def test_a_folder_that_is_not_built_says_what_to_do():
    with pytest.raises(ImportError, match=r"not compiled.*setup\.sh"):
        load("lsnn_lightning.examples")
