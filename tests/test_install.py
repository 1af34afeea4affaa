"""The project installs into an empty environment and solves an example outside the checkout.

The tests install what is committed, and need a package index.
"""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
TORCH = re.search(r"torch==[\d.]+", (ROOT / "scripts/setup.sh").read_text())[0]
CHECK = """
import lsnn_lightning as lsnn
from lsnn_lightning.kernels import lib
assert lib.relu_sweep
assert "site-packages" in lsnn.__file__
assert abs(lsnn.load("run")([0.45, 0.55], 1) - [1, 0]).max() < 0.01
plane = lsnn.Problem(["u", "u"], {"x": [0, 1], "y": [0, 1]}, 0.1, "x")
assert abs(lsnn.solve(plane)(0.5, 0.5, 0.1) - 0.4) < 1e-3
"""


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git", "sdist", "no compiler"])
def test_an_installed_copy_solves_a_shipped_example(tmp_path, source):
    environment = os.environ | ({"CC": "false"} if source == "no compiler" else {})

    def run(*command):
        done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done

    run(sys.executable, "-m", "venv", "empty")
    python, pip, lsnn = (tmp_path / "empty/bin" / name for name in ("python", "pip", "lsnn"))
    run(pip, "install", TORCH)
    package = f"git+{ROOT.as_uri()}"
    if source == "wheel":
        run(pip, "wheel", "--no-deps", "--wheel-dir", "dist", package)
        [package] = (tmp_path / "dist").glob("*.whl")
    elif source == "sdist":
        run("git", "clone", ROOT, "clone")
        run(pip, "install", "build")
        run(python, "-m", "build", "--sdist", "--outdir", "dist", "clone")
        [package] = (tmp_path / "dist").glob("*.tar.gz")
    run(pip, "install", package)
    environment["CC"] = "false"  # the install has built all that a run needs

    (tmp_path / "shock.yaml").write_text(run(lsnn, "examples", "burgers_shock").stdout)
    assert "warning" not in run(lsnn, "fit", "--config", "shock.yaml", "--out", "run").stderr.lower()
    run(lsnn, "plot", "run", "--frames", "2")
    run(lsnn, "export", "run", "u.vtk")
    run(python, "-c", CHECK)
