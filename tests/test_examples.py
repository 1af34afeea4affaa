"""Every shipped example is solved by `lsnn fit`, to within a limit that is close to its real error."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

import lsnn_lightning as lsnn
from lsnn_lightning import examples
from lsnn_lightning.io.config_text import read_config
from lsnn_lightning.reference.choice import reference_for
from scripts.figures.closed_forms import FORMS
from scripts.peers.inverse import WAVE
from scripts.sweeps.exact_masses import lax_oleinik

# The reference that judges each example, and the limit on its relative L1 error over space-time.
# Limits are near the error. In one dimension a solution of straight lines is exact but for rounding, and
# every bound is held to the tolerance too.
ONE_DIMENSION = {
    "burgers_shock": ("exact", 1e-13),
    "green_light": ("exact", 1e-13),
    "red_light": ("exact", 1e-13),
    "motorway": ("exact", 1e-13),
    "buckley_leverett": ("riemann", 3e-5),
    "advection": ("exact", 8e-5),
    "source": ("exact", 1e-5),
    "fit_core_flood": ("riemann", 3e-5),
}
MORE_DIMENSIONS = {
    "oblique_shock": ("exact", 4e-5),
    "drifting_disc": ("exact", 2.5e-4),
    "four_quadrants": ("exact", 3.5e-3),
    "slotted_disc": ("exact", 1e-3),
    "plume": ("exact", 3e-3),
    "shock_3d": ("exact", 9e-4),
}
LIMITS = ONE_DIMENSION | MORE_DIMENSIONS
SLOW = {"four_quadrants", "slotted_disc", "signals", "plume", "shock_3d", "three_slopes", "lane_drop"}

# A run has only a mesh to judge these by, which is far less accurate than they are. Their flux is
# v u (1 − u/jam) and their data are polylines, so a formula gives the exact solution. Each has v, jam, the
# rows (x, u) of its data, and its limit.
ROADS = {
    "table": (
        1,
        1,
        [(0, 0.2), (1.5, 0.22), (3, 0.35), (4, 0.7), (5, 0.85), (6, 0.9), (6, 0.3), (8, 0.15), (10, 0.1)],
        7e-7,
    ),
    "fit_road": (18, 0.22, [(1500, 0.04), (1500, 0.14), (2500, 0.14), (2500, 0.02)], 3.5e-7),
}
# A run can afford only a coarse mesh for these. Each gets a finer one here,
# and a limit near that mesh's error. tests/scripts/test_gallery.py holds them to theory too.
GALLERY = {
    "lane_drop": (120, 4e-3),
    "signals": (320, 7e-2),
    "layered_core": (240, 2.8e-3),
    "three_slopes": (240, 1.3e-3),
    "settling": (200, 1.1e-2),
}

# The trained knots': the limit on the relative L1 error of the worst field, against a closed form.
# The flood has none, and is held to `flood_by_lines`.
BY_TRAINED_KNOTS = {
    "sod": 6e-5,
    "dam_break": 6e-5,
    "tracer_column": 5e-5,
    "viscous_burgers": 5e-5,
    "capillary_flood": 3e-5,
}

# Each has its target as the limit.
TRAINED = {"relu_shock": 1e-3, "breaking_sine": 1e-3, "all_states": 1e-2, "trained_quadrants": 1e-2}


def marked(names):
    return [pytest.param(name, marks=[pytest.mark.slow] if name in SLOW else []) for name in names]


def test_the_examples_that_train_are_marked(cli):
    assert {line.split()[0] for line in cli("examples").out.splitlines() if "  trains  " in line} == {
        *TRAINED,
        "fit_wave",
    }


@pytest.mark.slow
@pytest.mark.trained
@pytest.mark.parametrize("name", TRAINED)
@pytest.mark.pictures
def test_an_example_is_trained_within_its_limit(cli, name):
    report = fit(cli, name)
    assert report["status"] == "solved" and report["errors"]["l1"] < TRAINED[name] and report["steps"] > 0


@pytest.mark.slow
@pytest.mark.trained
def test_a_breaking_wave_and_its_flux_are_found_from_readings(cli):
    Path("example.yaml").write_text(cli("examples", "fit_wave").out, "utf-8")
    assert cli("calibrate", "--config", "example.yaml", "--out", "run").status == 0
    report, solution = json.loads(Path("run/report.json").read_text("utf-8")), lsnn.load("run")
    assert WAVE.errors(lambda t, x: solution(x[:, 0], t))["l1"] < 1.5e-2
    assert report["parameters"]["k"]["value"] == pytest.approx(1, rel=0.02)
    assert report["calibration"]["held_out"][0]["law_helps"] and report["calibration"]["unreached"] < 0.02


def test_every_example_is_listed_and_has_a_limit():
    shipped = {path.stem for path in Path(examples.__file__).parent.glob("*.yaml")}
    assert (
        shipped
        == set(examples.NAMES)
        == {*LIMITS, *ROADS, *GALLERY, *BY_TRAINED_KNOTS, *TRAINED, "swirl", "kpp", "fit_wave", "sweep_waves"}
    )


@pytest.mark.parametrize("name", marked(LIMITS))
def test_an_example_is_solved_within_its_limit(cli, name):
    report = fit(cli, name)
    reference, limit = LIMITS[name]
    assert (report["status"], report["reference"]["kind"]) == ("solved", reference)
    assert report["errors"]["l1"] < limit
    assert name not in ONE_DIMENSION or report["bound"] <= 1e-4


@pytest.mark.parametrize("name", ROADS)
@pytest.mark.usefixtures("coarse_checks")
def test_a_road_agrees_with_the_formula_of_lax_and_oleinik(cli, name):
    report = fit(cli, name)
    assert report["status"] == "solved" and report["bound"] <= 1e-4
    (speed, jam, rows, limit), solution = ROADS[name], lsnn.load("run")
    # The wave speed obeys Burgers' equation. The formula has period 1, of which the road takes the middle
    # fifth, so that no wave from the next period reaches it.
    (length,), (places, densities) = solution.upper, np.transpose(rows)
    period, waves = 5 * length, speed * (1 - 2 * densities / jam)
    mass = lax_oleinik(np.r_[0, 0.4 + places / period, 1], np.pad(waves, 1, "edge"))
    x, times = np.linspace(0, length, 2001), solution.t_end * np.arange(1, 9) / 8
    moved = np.diff([period * mass(0.4 + x / period, t / period) for t in times])
    wanted = jam / 2 * (np.diff(x) - moved / speed)
    assert abs(solution.integral(x[:-1], x[1:], times[:, None]) - wanted).sum() / wanted.sum() < limit


def flood_by_lines(times, cells=1000):
    """The capillary flood's saturations (times, cells), by central differences and a stiff integrator."""

    def rate(_, sw):
        s = np.clip((np.r_[(sw[1:] + sw[:-1]) / 2, sw[-1]] - 0.2) / 0.6, 0, 1)
        water, oil, slope = 300 * s**2, 200 * (1 - s) ** 2, np.diff(sw, append=sw[-1]) * cells / 0.1
        flux = (3.5e-6 * water - 1e-13 * 300 * s * oil * 2000 / 0.6 * slope) / (water + oil)
        return -np.diff(flux, prepend=3.5e-6) * cells / 0.1 / 0.2

    start = np.full(cells, 0.2)
    return solve_ivp(rate, (0, times[-1]), start, "LSODA", times, lband=1, uband=1, rtol=1e-4).y.T


@pytest.mark.parametrize("name", marked(BY_TRAINED_KNOTS))
def test_an_example_of_the_trained_knots_is_within_its_limit(cli, name):
    report, solution = fit(cli, name), lsnn.load("run")
    assert (report["status"], report["solver"], report["judged_by"]) == (
        "solved",
        "trained_knots",
        "estimate",
    )
    assert report["errors"]["mass"] < 1e-9
    x, times = np.linspace(*solution.spans["x"], 2001)[1::2], solution.t_end * np.arange(1, 9) / 8
    wanted = np.concatenate([FORMS[name](x, t) for t in times] if name in FORMS else flood_by_lines(times))
    found = np.concatenate([solution(x, t) for t in times])
    assert found.max() < wanted.max() + 0.01 * np.ptp(wanted)
    assert np.max(abs(found - wanted).sum(0) / abs(wanted).sum(0)) < BY_TRAINED_KNOTS[name]


@pytest.mark.slow
def test_the_swirl_brings_its_disc_back(cli):
    assert fit(cli, "swirl")["status"] == "solved"
    x, y = torch.rand(2, 10**6, generator=torch.Generator().manual_seed(0)).double().numpy()
    disc = (x - 0.5) ** 2 + (y - 0.75) ** 2 < 0.15**2
    assert abs(lsnn.load("run")(x, y, 2) - disc).sum() < 3e-3 * disc.sum()


@pytest.mark.slow
def test_kpp_agrees_with_a_fine_mesh(cli):
    """The error is 8.8e-03, of which most is the mesh's own."""
    assert fit(cli, "kpp")["status"] == "solved"
    solution = lsnn.load("run")
    mesh = reference_for(lsnn.Problem.from_dict(read_config("example.yaml")["problem"]), 392)
    lower, upper = torch.tensor([solution.lower, solution.upper], dtype=torch.float64)
    x = lower + (upper - lower) * torch.quasirandom.SobolEngine(2, True, 0).draw(2**16, dtype=torch.float64)
    times = [solution.t_end * (i + 0.5) / 8 for i in range(8)]
    wanted = torch.cat([mesh(x, t) for t in times])
    assert (torch.cat([solution(*x.T, t) for t in times]) - wanted).abs().sum() < 1.1e-2 * wanted.abs().sum()


@pytest.mark.parametrize("name", marked(GALLERY))
@pytest.mark.usefixtures("coarse_checks")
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
