"""The error is within the estimate, and that within the tolerance, where the right answer is known."""

import numpy as np
import pytest
import torch
import yaml
from planes import error, solve, square
from samples import QUIET, cases

import lsnn_lightning as lsnn
from lsnn_lightning import examples
from lsnn_lightning.solvers.level_sets import constants
from lsnn_lightning.solvers.level_sets.characteristics import Characteristics
from lsnn_lightning.solvers.level_sets.initial_guess import Given

BURGERS, COREY, SETTLING = "u**2/2", "u**2/(u**2 + (1 - u)**2/2)", "u*(1 - u)**2"
DISC = "where(hypot(x - 0.5, y - 0.7) < 0.15, 1, 0)"


def disc(x, y):
    return 1.0 * (np.hypot(x - 0.5, y - 0.7) < 0.15)


def turned(x, y, t):
    return 0.5 + np.cos(t) * (x - 0.5) + np.sin(t) * (y - 0.5), 0.5 + np.cos(t) * (y - 0.5) - np.sin(t) * (
        x - 0.5
    )


def rained(x, y, t):
    """How long the water at x has been under a round cloud."""
    half = np.sqrt((0.1**2 - (y - 0.5) ** 2).clip(0))
    return (np.minimum(x, 0.3 + half) - np.maximum(x - t, 0.3 - half)).clip(0)


SHAPES = {
    "rotation": (square(["(0.5 - y)*u", "(x - 0.5)*u"], 2, DISC, [0, 0]), lambda *z: disc(*turned(*z))),
    "gusts": (
        square(["u*cos(9*t)", "where(t < 0.3, -u, 0)"], 1, DISC),
        lambda x, y, t: disc(x - np.sin(9 * t) / 9, y + min(t, 0.3)),
    ),
    "laps": (
        square(["u", "u/2"], 10.2, DISC, "periodic"),
        lambda x, y, t: disc((x - t) % 1, (y - t / 2) % 1),
    ),
    "squeeze": (
        square(["0", "(0.5 - y)*u"], 0.5, DISC, [0, 0]),
        lambda x, y, t: np.exp(t) * disc(x, 0.5 + (y - 0.5) * np.exp(t)),
    ),
    "cloud": (square(["u", "0"], 0.5, 0, [0, "outflow"], source="hypot(x - 0.3, y - 0.5) < 0.1"), rained),
    "jet": (
        square(["u", "u/4"], 0.8, 0, {"x": ["abs(y - 0.3) < 0.05 and t < 0.5", "outflow"]}),
        lambda x, y, t: 1.0 * ((np.abs(y - x / 4 - 0.3) < 0.05) & (x < t) & (t - x < 0.5)),
    ),
    "ball": (
        square(["u", "u/2", "-u"], 0.2, "hypot(hypot(x - 0.4, y - 0.4), z - 0.6) < 0.2"),
        lambda x, y, z, t: 1.0 * ((x - 0.4 - t) ** 2 + (y - 0.4 - t / 2) ** 2 + (z - 0.6 + t) ** 2 < 0.04),
    ),
}
# Flux, initial data, ends and source of waves along x. The flux along y only moves them along themselves.
WAVES = {
    "flood": (COREY, 0, [1, "outflow"], None),
    "breaking wave": (BURGERS, "0.3 + sin(2*pi*x)", "periodic", None),
    "jump at the seam": (BURGERS, "x", "periodic", None),
    "fan that enters": (BURGERS, 1, [-1, "outflow"], None),
    "value that is kept out": (BURGERS, 1, [1, -0.5], None),
    "queue from the exit": ("u*(1 - u)", 0.3, [0.3, "where(t < 0.2, 1, 0)"], None),
    "growing inflow": (BURGERS, 0.2, ["0.2 + 2*t", "outflow"], None),
    "walls": (SETTLING, 0.3, "wall", None),
    "hill": ("(1 - 0.4*sin(pi*x)**2)*u*(1 - u)", 0.3, [0.3, "outflow"], None),
    "reaction": (BURGERS, "where(x < 0.3, 0.9, 0.1)", "outflow", "u*(1 - u)"),
    "rain": (BURGERS, 0, [0, "outflow"], "2*(t < 0.4)"),
}


@pytest.mark.parametrize("name", cases(SHAPES, slow=["cloud", "rotation"]))
def test_shapes_are_carried(name):
    problem, exact = SHAPES[name]
    solution, estimate = solve(problem)
    assert error(solution, exact) <= estimate <= (0.02, 0.03)[problem.dim - 2]


@pytest.mark.parametrize(
    "name", cases(WAVES, slow=["queue from the exit", "growing inflow", "hill", "rain", "flood"])
)
def test_plane_waves_agree_with_the_moving_knots(name):
    flux, initial, ends, source = WAVES[name]
    line = lsnn.solve(lsnn.Problem(flux, {"x": [0, 1]}, 0.6, initial, {"x": ends}, source), trainer=QUIET)
    problem = square([flux, "u**2/4"], 0.6, initial, {"x": ends, "y": "periodic"}, source=source)
    tolerance = {"queue from the exit": 0.1, "rain": 0.05}.get(name, 0.03)  # a sonic side is dear
    solution, estimate = solve(problem, tolerance)
    assert estimate <= tolerance
    if name == "value that is kept out":
        assert solution(np.linspace(0, 0.97, 50), 0.5, 0.6) == pytest.approx(1)
    else:
        assert error(solution, lambda x, y, t: line(x, t)) <= estimate + 1e-4


def test_a_plane_shock_through_the_sides_is_placed_far_within_the_tolerance():
    front = "where(x + 2*y < 0.8 + 1.5*t, 1, 0)"
    solution, _ = solve(square([BURGERS] * 2, 0.5, "where(x + 2*y < 0.8, 1, 0)", [front, "outflow"]))
    assert error(solution, lambda x, y, t: 1.0 * (x + 2 * y < 0.8 + 1.5 * t)) < 3e-4


@pytest.mark.parametrize("initial", ["0.5 + 0.3*sin(2*pi*x)", "where(x < 0.5, 0.9, 0.1)", "0.375*(x < 0.5)"])
def test_a_flat_state_opens_at_a_kink_of_the_flux(initial):
    flux = "min(u, 0.6*(1 - u))"
    line = lsnn.solve(lsnn.Problem(flux, {"x": [0, 1]}, 0.1, initial, {"x": "periodic"}), trainer=QUIET)
    solution, _ = solve(square([flux, "0"], 0.1, initial, "periodic"), 0.05)
    x = np.linspace(0, 1, 201)
    flat = x[np.abs(line(x, 0.1) - 0.375) < 1e-6]
    assert len(flat) > 20 and np.median(np.abs(solution(flat, 0.5, 0.1) - 0.375)) < 1e-6


def test_no_speck_appears_where_a_side_s_characteristics_graze_the_start_s():
    solution, _ = solve(square(["(0.5 - y)*u", "(x - 0.5)*u"], 6, "hypot(x - 0.5, y - 0.75) < 0.15", [0, 0]))
    radius, angle = np.meshgrid(np.linspace(0.45, 0.4999, 200), np.linspace(0, 2 * np.pi, 2000))
    assert not solution(0.5 + radius * np.cos(angle), 0.5 + radius * np.sin(angle), 6).any()


@pytest.mark.slow
def test_a_tighter_tolerance_gives_a_smaller_error_where_shocks_meet():
    problem = lsnn.Problem(**yaml.safe_load(examples.texts()["four_quadrants"])["problem"])

    def exact(x, y, t):
        return problem.exact_values(torch.tensor(np.stack([x, y, np.full_like(x, t)], 1))).numpy()

    loose, tight = (error(solve(problem, each)[0], exact, times=(0.4, 0.7, 1)) for each in (0.02, 0.002))
    assert 5 * tight < loose < 0.02


@pytest.mark.parametrize(
    ("source", "kept"),
    [("x < 0.3", (1, np.inf)), ("-u", (0, 2)), ("u*(2 - u)", (1, 2)), ("x - 0.5", (-np.inf, np.inf))],
)
def test_the_range_that_a_source_keeps_is_found(source, kept):
    law = square(["u", "0"], 0.2, "1 + y", source=source).law(scaled=True)
    found = np.array(Given(law, Characteristics(law)).kept_range)
    assert found * law.scaling.amplitude + law.scaling.offset == pytest.approx(kept)


@pytest.mark.slow
def test_a_patch_that_only_adds_mass_gives_nothing_negative(monkeypatch):
    monkeypatch.setattr(constants, "COARSEST", 0.6)
    patch = square(["u", "0"], 0.15, 0, [0, "outflow"], source="10*(0.2 < x < 0.3 and 0.4 < y < 0.6)")
    u = solve(patch, 0.5)[0](*np.meshgrid(*[np.linspace(0, 1, 301)] * 2), 0.15)
    assert u.min() >= 0 and u.mean() == pytest.approx(0.03, rel=0.05)


def test_a_level_solution_that_rises_has_its_value():
    solution, _ = solve(square([BURGERS] * 2, 1, 1, "periodic", source="u"))
    assert solution(0.3, 0.4, [0.5, 1]) == pytest.approx(np.exp([0.5, 1]), rel=2e-3)
