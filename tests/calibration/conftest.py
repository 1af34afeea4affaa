"""Problems whose readings are known in closed form, and ways to fit them."""

import json
import warnings
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import lsnn_lightning as lsnn
from lsnn_lightning.calibration.study import Study
from lsnn_lightning.training.methods import Solver

# u = b + a (x − 2t) is linear in a and b, so ordinary least squares gives the values and errors to expect.
RAMP = {
    "parameters": {"a": 0.6, "b": 0.1},
    "flux": "2*u",
    "domain": {"x": [0, 1]},
    "t_end": 0.5,
    "initial": "b + a*x",
    "boundary": {"x": ["b - 2*a*t", "outflow"]},
}
LIMITS = {"a": [0, 2], "b": [-1, 1]}


@pytest.fixture(scope="session")
def ramp():
    """The problem, its limits, and readings for a = 1 and b = 0.3 with a noise of 0.01."""
    x, t = (each.ravel() for each in np.meshgrid([0.25, 0.75], np.linspace(0.05, 0.5, 10), indexing="ij"))
    values = 0.3 + x - 2 * t + np.random.default_rng(0).normal(0, 0.01, len(x))
    design = np.c_[x - 2 * t, np.ones_like(x)]
    best, (loss,), *_ = np.linalg.lstsq(design, values)
    return SimpleNamespace(
        problem=RAMP,
        limits=LIMITS,
        rows=np.c_[x, t, values],
        best=best,
        noise=np.sqrt(loss / (len(x) - 2)),
        inverse=np.linalg.inv(design.T @ design),
    )


@pytest.fixture(scope="session")
def calibrate():
    """`lsnn.calibrate` from one start, in silence. The result gains `said`, its warnings as one text."""

    def call(problem, unknowns, data, trainer=None, **options):
        trainer = {"enable_progress_bar": False} | (trainer or {})
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", lsnn.CalibrationWarning)
            options = {"starts": 1, "trainer": trainer} | options
            fit = lsnn.calibrate(lsnn.Problem(**problem), unknowns, data, **options)
        said = "\n".join(str(each.message) for each in caught if each.category is lsnn.CalibrationWarning)
        return SimpleNamespace(**vars(fit), said=said)

    return call


@pytest.fixture(scope="session")
def study():
    """A checked `calibrate:` section, of the ramp unless another problem is given."""

    def make(data, unknowns=LIMITS, problem=RAMP):
        section = {"unknowns": unknowns, "data": data}
        return Study.from_dict(section, lsnn.Problem(**problem), Solver.from_dict(None))

    return make


@pytest.fixture
def config(ramp, tmp_path):
    """Writes the ramp's config and data, with any keys of `calibrate:` replaced, and gives its path."""

    def write(problem=None, **keys):
        np.savetxt(tmp_path / "seen.csv", ramp.rows, delimiter=",", header="x,t,value", comments="")
        section = {"unknowns": LIMITS, "data": [{"file": "seen.csv"}], "starts": 1} | keys
        path = Path(tmp_path, "fit.yaml")
        path.write_text(json.dumps({"problem": RAMP | (problem or {}), "calibrate": section}), "utf-8")
        return path

    return write
