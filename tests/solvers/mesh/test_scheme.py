"""What holds on any one mesh: its order, its conservation, its range, and what its steps cost."""

import numpy as np
import pytest
from meshed import WATER, line, marched_once, solved

from lsnn_lightning.solvers.mesh import constants

SQUARE = {"domain": {"x": [0, 1], "y": [0, 1]}, "boundary": "periodic"}
DECAY = 1 + 0.01 * 4 * np.pi**2


def damped(x, t):
    pace = np.sqrt(4 * np.pi**2 - 0.25)
    p = (np.cos(pace * t) + np.sin(pace * t) / (2 * pace)) * np.cos(2 * np.pi * x)
    return np.exp(-t / 2) * np.stack([p, 2 * np.pi / pace * np.sin(pace * t) * np.sin(2 * np.pi * x)], -1)


SMOOTH = {
    "one field with every term": (
        line("2*u", [0, 1], 0.5, "sin(2*pi*x)", "periodic", source="-2*u", diffusion=0.02, storage="2*u"),
        lambda x, t: np.exp(-DECAY * t) * np.sin(2 * np.pi * (x - t)),
    ),
    "a system": (
        line(
            {"p": "v", "v": "p"},
            [0, 1],
            0.6,
            {"p": "cos(2*pi*x)", "v": 0},
            "periodic",
            fields=["p", "v"],
            source={"v": "-v"},
        ),
        damped,
    ),
    "a plane": (
        SQUARE | {"flux": ["u", "-2*t*u"], "t_end": 0.3, "initial": "sin(2*pi*(x + y))", "diffusion": 0.005},
        lambda x, y, t: np.exp((1 - DECAY) * t) * np.sin(2 * np.pi * (x + y - t + t**2)),
    ),
}


@pytest.mark.parametrize("name", SMOOTH)
def test_smooth_solutions_converge_at_second_order(name):
    (problem, exact), errors = SMOOTH[name], []
    for count in (24, 48):
        centres, values, _ = marched_once(problem, count)
        wanted = exact(*np.moveaxis(centres, -1, 0), problem["t_end"])
        errors.append(abs(values - wanted.reshape(values.shape)).mean())
    assert errors[0] > 3.3 * errors[1] and errors[1] < 5e-3


@pytest.mark.parametrize(
    ("problem", "counts"),
    [
        (lambda rate: line("u", [0, 1], 1, "sin(2*pi*x)", "periodic", diffusion=rate), (40, 80)),
        (
            lambda rate: line("u", [0, 1], 1, "sin(2*pi*x)", "periodic", source=f"-{rate}*(u - cos(2*pi*x))"),
            (40, 80),
        ),
        (lambda rate: line(0, [0, 1], 1, 0, [1, "wall"], diffusion=rate, source=f"-{25 * rate}*u"), (40, 80)),
    ],
)
def test_steps_grow_neither_with_a_rate_nor_with_the_square_of_the_cells(problem, counts):
    coarse, fine, faster = (
        marched_once(problem(rate), n)[2]
        for rate, n in zip((1e2, 1e2, 1e6), (*counts, counts[1]), strict=True)
    )
    assert fine < 2.3 * coarse and faster < 1.5 * fine


def test_a_closed_tank_keeps_its_water_and_passes_none():
    problem = WATER | {
        "t_end": 3,
        "initial": {"h": "where(x < -0.3, 2, 1)", "q": 0},
        "boundary": {"x": "wall"},
    }
    depth, t = solved(problem, 0.1).solution["h"], np.linspace(0, 3, 7)
    assert depth.integral(-1, 1, t) == pytest.approx(2.7, abs=1e-12)
    assert depth.passed(1, t) == pytest.approx(0, abs=1e-12)
    assert depth.passed(0.1, t) == pytest.approx(depth.integral(0.1, 1, t) - 0.9, abs=1e-12)


def test_what_a_flow_brings_is_stored(monkeypatch):
    monkeypatch.setattr(constants, "FIRST_CELLS", {1: 4})
    sides = [{"flow": "where(t < 0.37, 2, 0)"}, "wall"]
    problem = line("u", [0, 1], 1, 0, sides, diffusion="0.05 + 0.1*u", storage="u + u/(1 + u)")
    _, values, _ = marched_once(problem, 12)
    assert (values + values / (1 + values)).mean() == pytest.approx(0.74, abs=1e-12)
    assert solved(problem, 0.5).solution.passed(0, [0.2, 1]) == pytest.approx([0.4, 0.74], abs=1e-12)


def test_diffusion_in_a_plane_conserves_and_finds_the_steady_state():
    plate = {"flux": [0, 0], "domain": SQUARE["domain"], "t_end": 100, "diffusion": "where(x < 0.4, 1, 0.1)"}
    _, values, _ = marched_once(plate | {"initial": "x < y", "boundary": "wall"}, 10)
    assert values == pytest.approx(values.mean(), abs=1e-5) and values.mean() == pytest.approx(0.5, abs=0.02)
    start = marched_once(plate | {"initial": "x < y", "boundary": "wall", "t_end": 1e-9}, 10)[1]
    assert values.mean() == pytest.approx(start.mean(), abs=1e-12)
    centres, values, _ = marched_once(plate | {"initial": 0, "boundary": {"x": [1, 0], "y": "wall"}}, 10)
    assert values[..., 0] == pytest.approx(np.interp(centres[..., 0], [0, 0.4, 1], [1, 15 / 16, 0]), abs=1e-4)


def test_no_value_leaves_the_range_even_in_a_cell_s_corner():
    room = SQUARE | {
        "flux": ["u*(1 - u)**2", "u*(1 - u)**2/2"],
        "t_end": 0.6,
        "initial": 0.3,
        "boundary": "wall",
    }
    values = solved(room, 0.3).solution(*np.random.default_rng(0).random((2, 50_000)), 0.6)
    assert values.min() >= -1e-6 and values.max() <= 1 and values.mean() == pytest.approx(0.3, abs=4e-3)


def test_the_edges_of_a_patch_lie_on_faces():
    patch = SQUARE | {"flux": ["u", 0], "t_end": 0.1, "initial": 0, "source": "(x < 0.3)*(0.41 < y < 0.63)"}
    centres, values, _ = marched_once(patch, 25)
    assert (
        np.unique(values.sum(0).round(9)).size == 2 and values[abs(centres[..., 1] - 0.52) > 0.11].max() == 0
    )


def test_a_box_is_solved_along_each_axis_alike():
    box = {
        "flux": ["u**2/2"] * 3,
        "domain": {name: [0, 1] for name in "xyz"},
        "t_end": 0.3,
        "diffusion": 0.01,
    }
    values = [marched_once(box | {"initial": f"{name} < 0.5"}, 20)[1].ravel() for name in "xyz"]
    assert values[0].shape == (20,) and values[0].mean() == pytest.approx(0.65, abs=1e-4)
    np.testing.assert_allclose(values[1:], [values[0]] * 2, atol=1e-9)
