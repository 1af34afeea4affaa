"""Every shipped example is solved by `lsnn fit`, to within a limit that is close to its real error."""

import json
from pathlib import Path

import pytest
import torch

import lsnn_lightning as lsnn
from lsnn_lightning import examples
from lsnn_lightning.io.config_text import read_config
from lsnn_lightning.reference.choice import reference_for

# The reference that judges each example, and the limit on its relative L1 error over space-time.
# Limits are near the error. In one dimension a solution of straight lines is exact but for rounding, and
# every bound is held to the tolerance too; `table` is judged by a mesh, whose own error sets its limit.
# So is `kpp`, which a test of its own also holds to a fixed mesh.
ONE_DIMENSION = {
    "burgers_shock": ("exact", 1e-13),
    "green_light": ("exact", 1e-13),
    "red_light": ("exact", 1e-13),
    "motorway": ("exact", 1e-13),
    "buckley_leverett": ("riemann", 3e-5),
    "advection": ("exact", 8e-5),
    "source": ("exact", 1e-5),
    "table": ("weno3", None),
    "fit_road": ("weno3", None),
    "fit_core_flood": ("riemann", 3e-5),
}
MORE_DIMENSIONS = {
    "oblique_shock": ("exact", 4e-5),
    "drifting_disc": ("exact", 2.5e-4),
    "four_quadrants": ("exact", 3.5e-3),
    "kpp": ("weno3", None),
    "slotted_disc": ("exact", 1e-3),
    "shock_3d": ("exact", 9e-4),
}
LIMITS = ONE_DIMENSION | MORE_DIMENSIONS
# These are solved too soon for a run to afford a useful mesh. Each gets cells whose faces hold the flux's
# jumps, and a limit near that mesh's error. scripts/test_gallery.py holds them to values from theory too.
GALLERY = {
    "lane_drop": (120, 9e-3),
    "signals": (320, 7e-2),
    "layered_core": (240, 4.5e-3),
    "three_slopes": (240, 4e-3),
    "settling": (200, 1.1e-2),
}

# Each has its target as the limit.
TRAINED = {"relu_shock": 1e-3, "breaking_sine": 1e-3, "all_states": 1e-2, "trained_quadrants": 1e-2}


def test_the_examples_that_train_are_marked(cli):
    assert {line.split()[0] for line in cli("examples").out.splitlines() if "  trains  " in line} == set(
        TRAINED
    )


@pytest.mark.slow
@pytest.mark.trained
@pytest.mark.parametrize("name", TRAINED)
def test_an_example_is_trained_within_its_limit(cli, name):
    report = fit(cli, name)
    assert report["status"] == "solved" and report["errors"]["l1"] < TRAINED[name] and report["steps"] > 0


def test_every_example_is_listed_and_has_a_limit():
    shipped = {path.stem for path in Path(examples.__file__).parent.glob("*.yaml")}
    assert shipped == set(examples.NAMES) == {*LIMITS, *GALLERY, *TRAINED, "swirl"}


@pytest.mark.parametrize(
    "name", [*ONE_DIMENSION, *(pytest.param(name, marks=pytest.mark.slow) for name in MORE_DIMENSIONS)]
)
def test_an_example_is_solved_within_its_limit(cli, name):
    report = fit(cli, name)
    reference, limit = LIMITS[name]
    assert (report["status"], report["reference"]["kind"]) == ("solved", reference)
    assert report["errors"]["l1"] < (limit or 2 * report["reference"]["resolution"]["l1"])
    assert name not in ONE_DIMENSION or report["bound"] <= 1e-4


@pytest.mark.slow
def test_the_swirl_brings_its_disc_back(cli):
    report = fit(cli, "swirl")
    assert (report["status"], report["reference"]["kind"]) == ("solved", "weno3")
    x, y = torch.rand(2, 10**6, generator=torch.Generator().manual_seed(0)).double().numpy()
    disc = (x - 0.5) ** 2 + (y - 0.75) ** 2 < 0.15**2
    assert abs(lsnn.load("run")(x, y, 2) - disc).sum() < 3e-3 * disc.sum()


@pytest.mark.slow
def test_kpp_agrees_with_a_fine_mesh(cli):
    fit(cli, "kpp")
    solution = lsnn.load("run")
    mesh = reference_for(lsnn.Problem.from_dict(read_config("example.yaml")["problem"]), 392)
    lower, upper = torch.tensor([solution.lower, solution.upper], dtype=torch.float64)
    x = lower + (upper - lower) * torch.quasirandom.SobolEngine(2, True, 0).draw(2**16, dtype=torch.float64)
    times = [solution.t_end * (i + 0.5) / 8 for i in range(8)]
    wanted = torch.cat([mesh(x, t) for t in times])
    assert (torch.cat([solution(*x.T, t) for t in times]) - wanted).abs().sum() < 1.2e-2 * wanted.abs().sum()


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name == "signals")) for name in GALLERY]
)
def test_an_example_of_the_gallery_meets_its_tolerance_and_agrees_with_a_mesh(cli, name):
    report = fit(cli, name)
    assert report["status"] == "solved"
    assert report["bound"] <= 1e-4
    (cells, limit), solution = GALLERY[name], lsnn.load("run")
    mesh = reference_for(lsnn.Problem.from_dict(read_config("example.yaml")["problem"]), cells)
    x = torch.linspace(*solution.lower, *solution.upper, 2 * cells + 1, dtype=torch.float64)[1::2]
    times = [solution.t_end / 4, solution.t_end / 2]
    wanted = torch.cat([mesh(x[:, None], t) for t in times])
    assert (torch.cat([solution(x, t) for t in times]) - wanted).abs().sum() < limit * wanted.abs().sum()


def fit(cli, name):
    """Solve an example into `run`, and return its report."""
    Path("example.yaml").write_text(cli("examples", name).out, "utf-8")
    result = cli("fit", "--config", "example.yaml", "--out", "run")
    assert result.status == 0, result.err
    return json.loads(Path("run/report.json").read_text("utf-8"))
