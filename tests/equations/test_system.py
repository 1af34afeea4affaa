"""The sides of a system, and the scales of laws with several fields, diffusion, storage or flows."""

import math

import pytest
import torch

import lsnn_lightning as lsnn
from lsnn_lightning.functions.search import doubles, evenly
from lsnn_lightning.solvers.direct import DirectSolve
from lsnn_lightning.solvers.mesh.solver import Mesh

LINE = {"domain": {"x": [0, 1]}, "t_end": 0.5}
SOUND = LINE | {"fields": "p v", "flux": {"p": "v", "v": "p"}, "initial": {"p": 0, "v": 0}}
INNER, OFFERED, Z = doubles([[2.0, 3.0]]), doubles([[5.0, 7.0]]), doubles([[0.0, 0.25]])


def law_of(base, scaled=True, **keys):
    return lsnn.Problem.from_dict(base | keys).law(scaled)


@pytest.mark.parametrize(
    ("given", "outer", "passing", "held", "fed"),
    [
        ({"v": "4*t"}, [2, 1], [5, 7], "v", ""),
        ({"v": "-p", "p": "outflow"}, [2, -2], [5, 7], "v", ""),
        ({"p": lambda v, t: v * t}, [0.75, 3], [5, 7], "p", ""),
        ({"p": ([0, 1], [0, 4])}, [1, 3], [5, 7], "p", ""),
        ({"flow": {"p": 0.5}}, [2, 3], [-0.5, 7], "", "p"),
        ({"p": {"flow": "-v"}, "v": 1}, [2, 1], [3, 7], "v", "p"),
        ("wall", [2, -3], [0, 7], "v", ""),
    ],
)
def test_what_a_side_of_a_system_does(given, outer, passing, held, fed):
    side = law_of(SOUND, False, boundary={"x": ["outflow", given]}).sides[0][1]
    data = side.given(Z, INNER)
    assert side.outer(INNER, data).tolist() == [outer]
    assert side.flux(OFFERED, data, 0.0).tolist() == [passing]
    assert ["".join(filter(test, "pv")) for test in (side.holds, side.feeds)] == [held, fed]


@pytest.mark.parametrize(
    ("flux", "signs"),
    [
        ({"h": "q", "q": "q**2/h + h**2/2"}, (1, -1)),
        ({"q": "q**2/h + h**2/2", "h": "q"}, (-1, 1)),
        ({"v": "p", "p": "v", "bed": 0}, (1, -1, 1)),
        ({"h": "m", "m": "m**2/h + E", "E": "E*m/h", "c": "c*m/h"}, (1, -1, 1, 1)),
        ({"h": "q", "q": lambda h: h**1.4}, (1, -1)),
        ({"a": "a", "b": "2*b"}, ()),
        ({"p": "p + 2*v", "v": "v + 2*p"}, ()),
    ],
)
def test_a_wall_has_the_mirror_that_reverses_the_flux(flux, signs):
    initial = {name: 1 if name in "hE" else 0 for name in flux}
    wall = law_of(LINE, fields=[*flux], flux=flux, initial=initial, boundary="wall").sides[0][0]
    assert wall.signs == signs
    offered = torch.ones(len(flux))
    assert wall.flux(offered, None, 0.0).tolist() == [float(sign < 0) for sign in signs or offered]


def test_each_axis_has_its_own_mirror():
    flux = {"p": ["a", "b", "c"], "a": ["p", 0, 0], "b": [0, "p", 0], "c": [0, 0, "p"]}
    box = {"domain": {axis: [0, 1] for axis in "xyz"}, "t_end": 1, "boundary": "wall"}
    law = law_of(box, fields=[*flux], flux=flux, initial=dict.fromkeys(flux, 0) | {"p": "x*y*z"})
    assert [pair[1].signs for pair in law.sides] == [(1, -1, 1, 1), (1, 1, -1, 1), (1, 1, 1, -1)]


WATER = {"fields": "h q", "flux": {"h": "q", "q": "q**2/h + 9.81*h**2/2"}, "domain": {"x": [0, 2000]}}
CHAIN = LINE | {"fields": "a b c", "flux": dict.fromkeys("abc", 0), "initial": {"a": 1e-9, "b": 0, "c": 0}}
HEAT = LINE | {"flux": 0, "initial": 300, "storage": "4e6*u", "diffusion": 2, "t_end": 1e4}
SCALES = {  # each with the true greatest |u| of a system, or change of one field; and the fastest speed
    "a dam": (WATER | {"t_end": 60, "initial": {"h": "where(x < 1000, 10, 1)", "q": 0}}, [10, 29], 9.9),
    "a dry bed": (
        WATER | {"t_end": 60, "initial": {"h": "where(x < 1000, 10, 1e-4)", "q": 0}},
        [10, 29],
        9.9,
    ),
    "a ripple": (WATER | {"t_end": 60, "initial": {"h": "10 + 1e-4*(x < 900)", "q": 0}}, [10, 5e-4], 9.9),
    "a loudspeaker": (
        SOUND
        | {"flux": {"p": "1.4e5*v", "v": "p/1.2"}, "boundary": {"x": [{"v": "1e-3*sin(99*t)"}, "wall"]}},
        [0.41, 1e-3],
        341.6,
    ),
    "a pump": (SOUND | {"boundary": {"x": [{"flow": {"p": 1e6}}, "wall"]}}, [1e6, 1e6], 1),
    "stored sound": (SOUND | {"initial": {"p": "x", "v": 0}, "storage": {"v": "100*v"}}, [1, 0.05], 0.1),
    "a chain of decays": (
        CHAIN | {"source": {"a": "-a", "b": "a - 1e4*b", "c": "1e4*b"}},
        [1e-9, 1e-13, 4e-10],
        2,
    ),
    "roots at 0": (
        CHAIN
        | {
            "flux": {"a": "a", "b": "b**1.5", "c": "c"},
            "initial": dict.fromkeys("abc", 0),
            "storage": {"a": "a + sqrt(a)"},
            "boundary": {"x": [{"flow": dict.fromkeys("abc", 1)}, "outflow"]},
        },
        [1, 1, 1],
        1,
    ),
    "a fed column": (LINE | {"flux": "5*u", "initial": 0, "boundary": {"x": [{"flow": 1e-6}, 0]}}, [2e-7], 5),
    "a full road": (
        LINE | {"flux": "u*(1 - u/50)", "initial": 0, "boundary": {"x": [{"flow": 99}, "outflow"]}},
        [25],
        1,
    ),
    "a heated face": (HEAT | {"boundary": {"x": [{"flow": 500}, "wall"]}}, [19.9], 5e-7),
    "a heated body": (HEAT | {"source": 4e3, "boundary": "wall"}, [10], 5e-7),
    "a cooled body": (HEAT | {"source": 4e3, "t_end": 1e9, "boundary": {"x": 300}}, [250], 5e-7),
}


@pytest.mark.parametrize("name", SCALES)
def test_the_units_suit_the_solution(name):
    keys, sizes, speed = SCALES[name]
    units = law_of(keys).scaling
    assert all(0.3 < found / size < 3 for found, size in zip(units.amplitudes, sizes, strict=True)), units
    assert units.length[0] / units.length[1] == pytest.approx(speed, rel=0.05)


def test_a_flow_is_no_state():
    law = law_of(SCALES["a heated face"][0])
    assert law.data_ranges == {"u": (300, 300)} and not law.scalar.keeps_range


def solved(keys):
    solve = DirectSolve(lsnn.Problem.from_dict(keys), Mesh())
    assert list(solve.blocks())
    return solve.solution


def test_a_flow_warms_a_face_as_in_a_half_space():
    rise = solved(SCALES["a heated face"][0])(0.02, 1e4) - 300
    depth = math.sqrt(5e-7 * 1e4)
    s = 0.01 / depth
    assert rise == pytest.approx(500 * depth * (math.exp(-s * s) / math.pi**0.5 - s * math.erfc(s)), rel=0.01)


def test_a_side_that_uses_the_state_inside_sends_in_its_wave_and_echoes_none():
    """p + v is the wave that enters, and p − v the one that leaves."""
    sides = {"x": [{"p": "2*sin(pi*t)**2 - v"}, "outflow"]}
    pulse = "exp(-((x - 0.3)/0.1)**2)"
    solution = solved(SOUND | {"initial": {"p": pulse, "v": f"-{pulse}"}, "boundary": sides, "t_end": 0.9})
    x = evenly(0, 1, 101)
    wave = (math.pi * (0.9 - x).clamp(min=0)).sin() ** 2
    assert (solution(x, 0.9) - wave[:, None]).abs().mean() < 5e-3


def test_a_storage_that_couples_the_fields_sets_their_speeds():
    """a + b moves at 1/3, and a − b at 1."""
    keys = {"fields": "a b", "flux": {"a": "a", "b": "b"}, "storage": {"a": "2*a + b", "b": "a + 2*b"}}
    solution = solved(LINE | keys | {"initial": {"a": "2*sin(2*pi*x)", "b": 0}, "boundary": "periodic"})
    x = evenly(0, 1, 101)
    slow, fast = ((2 * math.pi * (x - 0.5 * speed)).sin() for speed in (1 / 3, 1))
    assert (solution(x, 0.5) - torch.stack([slow + fast, slow - fast], 1)).abs().mean() < 1e-2
