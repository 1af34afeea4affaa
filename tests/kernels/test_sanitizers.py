"""The tests that lean on C, run again on a copy whose kernels are built with ASan and UBSan."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from scripts.install import compiler

ROOT = Path(__file__).parents[2]
SANITIZERS = ["-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all", "-O1", "-g"]
TESTS = ["tests/solvers/knots", "tests/solvers/level_sets", "tests/network/test_relu.py"]
TESTS += ["tests/solvers/trained_knots"]
TESTS += ["tests/residuals/test_centroids.py::test_the_kernel_matches_torch"]
IN_C = "not export and not compile and not onnx"  # those are torch's work alone, and very slow here
OVERRUN = """
import numpy as np
from lsnn_lightning.kernels.binding import call
from lsnn_lightning.solvers.level_sets.kernel import lib
call(lib.crests, 1001, 2, np.arange(2.0), np.ones((1001, 2)), np.empty(1000))
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux" or not shutil.which("gcc"), reason="needs GCC's sanitizers")
def test_the_kernels_have_no_bad_access_and_no_undefined_behaviour(tmp_path, monkeypatch):
    for name in ("lsnn_lightning", "scripts", "tests"):
        shutil.copytree(ROOT / name, tmp_path / name)
    shutil.copy(ROOT / "pyproject.toml", tmp_path)
    monkeypatch.setenv("CC", "gcc")
    for folder in compiler.kernel_folders():
        compiler.build(folder, tmp_path / folder.relative_to(ROOT), SANITIZERS)

    # ASan must be loaded before Python is, and with it the C++ library, whose exceptions it watches.
    libraries = [
        subprocess.check_output(["gcc", f"-print-file-name={name}"], text=True).strip()
        for name in ("libasan.so", "libstdc++.so.6")
    ]
    # Python and torch keep much until they exit, and allocate too often for a trace of each allocation.
    environment = os.environ | {
        "LD_PRELOAD": " ".join(libraries),
        "ASAN_OPTIONS": "detect_leaks=0:malloc_context_size=0",
        "PYTHONMALLOC": "malloc",  # so that small structures are watched too
        "PYTHONPATH": str(tmp_path),
    }

    def python(*arguments):
        line = [sys.executable, *arguments]
        return subprocess.run(line, cwd=tmp_path, env=environment, capture_output=True, text=True)

    assert "heap-buffer-overflow" in python("-c", OVERRUN).stderr, "the sanitizers are not at work"
    done = python("-m", "pytest", "--capture=sys", "--show-capture=no", "--tb=short", "-k", IN_C, *TESTS)
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr[:6000]
