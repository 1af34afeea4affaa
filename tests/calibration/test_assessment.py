"""The verdict on a trained field, for fields that are given by formulas."""

import numpy as np
import pytest
import torch
from torch import nn

import lsnn_lightning as lsnn
from lsnn_lightning.calibration.assessment import assess, assessment_lines
from lsnn_lightning.calibration.data_files import read_data
from lsnn_lightning.calibration.field_picture import field_picture
from lsnn_lightning.calibration.interpolation import LINEAR, interpolations
from lsnn_lightning.equations.scaling import Scaling
from lsnn_lightning.reporting.figures import render

LINE = {"flux": "u", "domain": {"x": [0, 1]}, "t_end": 1, "initial": "unknown", "boundary": "unknown"}
SOUND = LINE | {"fields": ["p", "v"], "flux": {"p": "v", "v": "p"}, "t_end": 0.5}
PLANE = LINE | {"flux": ["u", "0"], "domain": {"x": [0, 1], "y": [0, 1]}}
TIMES = np.linspace(0, 1, 201)


class Given(nn.Module):
    def __init__(self, formula):
        super().__init__()
        self.formula = formula

    def forward(self, z):
        return self.formula(*z.T)


def wave(x, *rest):
    return (6 * (x - rest[-1])).sin()


def assessed(keys, points, formula=wave, held=None, error=0.0, noise=0.0):
    """Of readings of the first field at the points, of which those that pass a test were `held` out."""
    problem = lsnn.Problem(**keys).with_readings({})
    count, upper = len(problem.fields), (*problem.upper, problem.t_end)
    solution = lsnn.Solution(Scaling.identity(problem.dim, problem.fields), problem.lower, problem.upper)
    network = Given(lambda *z: torch.stack([formula(*z)] * count, -1).squeeze(-1))
    solution.append(network, [((*problem.lower, 0), upper)])
    first, z = solution[problem.fields[0]], np.transpose(np.broadcast_arrays(*points))
    values = first(*z.T) + np.random.default_rng(0).normal(0, noise, len(z))
    (data,) = read_data({"rows": np.c_[z, values], "measures": problem.fields[0]}, problem)
    folds = np.where(held(*data.coordinates), 0, -1) if held else np.full(len(z), -1)
    return assess(problem, solution, [data], [folds], [first(*data.coordinates) + error])


def sensors(*places):
    return np.repeat(places, len(TIMES)), np.tile(TIMES, len(places))


@pytest.mark.parametrize(
    ("keys", "points", "share"),
    [
        (LINE, sensors(0.5), 1 / 4),  # two corners
        (LINE, sensors(0), 1 / 2),
        (LINE, sensors(0, 1), 0),
        (LINE | {"initial": 0}, sensors(0.5), 1 / 8),
        (LINE | {"boundary": {"x": [0, "unknown"]}}, sensors(0.5), 1 / 8),
        (LINE | {"boundary": {"x": ["unknown", 0]}}, sensors(0.5), 1 / 4),  # a value that never acts
        (LINE | {"boundary": "periodic"}, sensors(0.5), 0),
        (LINE | {"storage": "2*u"}, sensors(0.5), 1 / 2),
        (LINE | {"diffusion": 1}, sensors(0.5), 0),
        (SOUND, (0.5, TIMES / 2), 3 / 4),  # both waves must pass the sensor
        (SOUND | {"t_end": 2, "boundary": "wall"}, (0.5, 2 * TIMES), 0),
        (SOUND | {"flux": {"p": "p", "v": "2*v"}}, (0.5, TIMES / 2), 1),  # v leaves no trace in p
        (PLANE, (0.5, *np.random.default_rng(0).random((2, 3000)) * [[0.5], [1]]), 1 - 3 / 8),
    ],
)
def test_the_unreached_share_is_that_of_the_geometry(keys, points, share):
    assert assessed(keys, points).report["unreached"] == pytest.approx(share, abs=0.04 * len(keys["domain"]))


def test_what_a_shock_has_swallowed_is_not_told_by_later_readings():
    keys, late = LINE | {"flux": "u**2/2", "t_end": 0.25}, (np.linspace(0, 1, 201), 0.25)
    found = assessed(keys, late, lambda x, t: ((0.5 - x) / 0.002).tanh())
    assert found.unreached[56, 20] and not found.unreached[20, 20]
    assert found.report["unreached"] == pytest.approx(1 / 4, abs=0.06)


def test_a_field_that_is_never_read_is_named():
    report = assessed(SOUND, (0.5, TIMES / 2)).report
    assert report["unread"] == ["v"] and "v is never read" in assessment_lines({"calibration": report})[-2]


def test_sound_in_a_plane_reaches_a_cone():
    keys = PLANE | {"fields": ["p", "v", "w"], "flux": {"p": ["v", "w"], "v": ["p", 0], "w": [0, "p"]}}
    found = assessed(
        keys | {"t_end": 0.25, "initial": {"p": "unknown", "v": 0, "w": 0}}, (0.5, 0.5, TIMES / 4)
    )
    assert not found.unreached[24, 18, -1] and found.unreached[32, 18, -1]


def test_a_held_out_sensor_is_interpolated_between_its_neighbours():
    found = assessed(LINE, sensors(0.4, 0.5, 0.6), held=lambda x, t: x == 0.5, error=0.01)
    (entry,) = found.report["held_out"]
    wanted = (1 - np.cos(0.6)) * np.abs(np.sin(6 * (0.5 - TIMES))).mean()
    assert entry["interpolation"]["mean"] == pytest.approx(wanted, rel=1e-3)
    assert entry["model"] == pytest.approx({"mean": 0.01, "rms": 0.01}) and entry["law_helps"]
    lines = assessment_lines({"calibration": found.report})
    assert lines[3].split() == ["data[0]", "201", "0.01", f"{wanted:.3g}", "yes"]
    assert "No tolerance applies" in lines[-1] and "out of the readings' reach" in found.notes[0]


def test_a_model_that_only_smooths_is_said_not_to_help():
    points, held = np.random.default_rng(1).random((2, 3000)), lambda x, t: (1e4 * x).astype(int) % 5 == 0
    found = assessed(LINE, points, held=held, error=0.1, noise=0.2)
    assert found.report["held_out"][0]["law_helps"] is False and "the law does not help" in found.notes[0]


def test_interpolation_copes_with_readings_on_a_line_at_one_point_and_round_a_ring():
    line, wanted = np.c_[0 * TIMES, TIMES], np.array([[0.7, 0.3333]])
    assert interpolations(line, 2 * TIMES, wanted, [False] * 2)[LINEAR] == pytest.approx(0.6666)
    assert interpolations(line[[0, 0]], np.array([1.0, 3.0]), wanted, [False] * 2)[LINEAR] == 2
    x, t = sensors(0.2, 0.4)
    assert interpolations(np.c_[x, t], x, wanted, [True, False])[LINEAR] == pytest.approx(0.325)


@pytest.mark.parametrize(("keys", "points"), [(LINE, sensors(0.3, 0.5)), (PLANE, (0.5, *sensors(0.3, 0.5)))])
def test_the_picture_is_hatched_and_shows_the_held_out_sensor(keys, points):
    found = assessed(keys, points, held=lambda *z: z[-2] == 0.5)
    figure = field_picture(found, {"parameters": {}})
    assert render(figure).std() > 0
    assert any(getattr(each, "hatches", None) for each in figure.axes[0].collections)
    assert "held out at x = 0.5" in figure.axes[-1].get_title()
