"""The gallery shows the shipped configs, and they and its corridor give the values that theory does."""

from functools import cache
from pathlib import Path

import numpy as np
import pytest
import yaml
from pytest import approx

import lsnn_lightning as lsnn
from lsnn_lightning import examples
from scripts.benchmarks import corridor as street
from scripts.figures import gallery as draw_gallery

ROOT = Path(__file__).parents[2]
PAGE = ROOT / "docs" / "gallery.md"


def solve(problem):
    return lsnn.solve(problem, trainer={"enable_progress_bar": False})


@cache
def example(name):
    return solve(lsnn.Problem.from_dict(yaml.safe_load(examples.texts()[name])["problem"]))


@pytest.mark.parametrize("name", draw_gallery.PICTURES)
def test_the_page_shows_the_shipped_config_and_its_picture(name):
    page = PAGE.read_text("utf-8")
    assert f"```yaml\n{examples.texts()[name]}```" in page
    assert f"(images/{name}.png)" in page


@pytest.mark.slow
def test_the_pictures_are_drawn(tmp_path):
    draw_gallery.main([], tmp_path)
    assert {path.stem for path in tmp_path.glob("*.png")} == set(draw_gallery.PICTURES)


def test_a_lane_drop_passes_the_capacity_of_two_lanes():
    road = example("lane_drop")
    assert np.diff(road.passed(4000, [600, 1600])) == approx(1000 * 25 * 0.2 / 4, rel=1e-5)
    assert road(3900, 1200) == approx(0.15 * (1 + 3**-0.5), rel=1e-6)


def test_signals_pass_nothing_on_red_and_a_cycle_s_arrivals_on_green():
    passed = example("signals").passed
    assert np.diff(passed(1500, [216, 261, 306])) == approx([0, 90 * 15 * 0.014], abs=1e-8)


def test_a_core_has_welge_s_front_and_one_flow_on_both_sides_of_a_contact():
    core = example("layered_core")
    assert core.shocks(10).place == approx([10 * 0.25 / 0.6 * (1 + 2**0.5) / 2], rel=1e-4)
    s = (core([10 - 1e-6, 10 + 1e-6], 45) - 0.2) / 0.6
    before, after = np.array([1, 4]) * (s / (1 - s)) ** 2  # water's flow over oil's
    assert before == approx(after, rel=1e-3)


def test_rain_deepens_evenly_below_and_all_of_it_runs_off_or_stays():
    flume = example("three_slopes")
    assert flume(23.9, 10) == approx(8e-3, rel=1e-4)
    fallen = 10 * 8 * (1.08e-3 + 0.638e-3 + 0.8e-3)
    assert flume.integral(0, 24, 60) + flume.passed(24, 60) == approx(fallen, rel=1e-6)


def test_a_suspension_falls_at_its_hindered_speed_and_keeps_its_solids():
    column = example("settling")
    assert column.shocks(400).place[-1] == approx(0.4 - 400 * 1e-3 * 0.75**3, rel=1e-9)
    assert column.integral(0, 0.4, [400, 1800]) == approx(0.4 * 0.15, rel=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(("diagram", "form"), [("triangular", "tables"), ("Greenshields", "formula")])
def test_an_hour_of_twenty_signals_keeps_its_cars_and_their_capacity(diagram, form):
    solution = solve(street.corridor(diagram, form))
    length, hour = street.SIGNALS * street.SPACING, street.HOUR
    entered = hour * 15 * street.ARRIVING * (1 if diagram == "triangular" else 1 - street.ARRIVING / 0.14)
    staying = solution.integral(0, length, hour)
    assert staying + solution.passed(length, hour) == approx(entered, rel=1e-9)
    assert solution.bound(hour) < 1e-4 * staying

    signals = np.arange(street.SIGNALS)[:, None]
    stop_lines, turns_red = street.SPACING * signals + street.CROSSING[0], 2700 + street.OFFSET * signals
    red, green = np.diff(solution.passed(stop_lines, turns_red + np.array([0, street.RED, street.CYCLE]))).T
    assert red == approx(0, abs=1e-4)
    assert green == approx(entered / hour * street.CYCLE, rel=1e-3)
    # Each green phase opens on a queue at the first signal, which leaves at capacity.
    leaving = np.diff(solution.passed(street.CROSSING[0], 2700 + street.RED + np.array([2, 12])))
    assert leaving == approx(10 * street.CAPACITY, rel=1e-6)
