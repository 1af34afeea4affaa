"""Each kind of law and of side, against its closed form."""

import numpy as np
import pytest
from scipy.special import erfc
from slab_runs import BURGERS, SOD, TRAFFIC, assert_right, known, solved

from scripts.sweeps import exact_states as exact
from scripts.sweeps.random_laws import KINDS, WATER, KnownLaw, fluid, in_units, kind_of, known_law, line
from scripts.sweeps.random_problems import evaluated

SPEEDS = {f"a{i}": i / 5 - 0.4 for i in range(6)}


def fan(x, t):
    """Of traffic that enters an empty road as fast as it can."""
    return (1 - x / t).clip(0) / 2


SIDES = {
    "a value where waves enter": known(lambda x, t: 1.0 * (x < t / 2), BURGERS, 1, 0, [1, "outflow"]),
    "a value where they leave": known(lambda x, t: (x / t).clip(0, 1), BURGERS, 0.8, 1, [-1, 0.5]),
    "a value that varies": known(
        lambda x, t: np.sin(5 * (t + x - 1).clip(0)) ** 2, "-u", 1, 0, ["outflow", "sin(5*t)**2"]
    ),
    "a value with diffusion": known(
        lambda x, t: erfc(x / (2 * t**0.5)), 0, 0.01, 0, [1, "outflow"], diffusion=1
    ),
    "a flow": known(lambda x, t: 2.0 * (x < t), BURGERS, 0.8, 0, [{"flow": 2}, "outflow"]),
    "a flow that is too much": known(fan, TRAFFIC, 1.5, 0, [{"flow": 0.4}, "outflow"]),
    "a flow of a system": KnownLaw(
        line({"p": "v", "v": "p"}, 0.8, {"p": 0, "v": 0}, [{"flow": {"p": 1}}, "outflow"]),
        lambda x, t: exact.fields(1.0 * (x < t), x < t),
    ),
    "a wall": known(lambda x, t: np.where(x < 1 - 0.3 * t, 0.3, 1), TRAFFIC, 2, 0.3, [0.3, "wall"]),
    "a ring": known(lambda x, t: 1.0 * ((x - t) % 1 < 0.3), "u", 2.3, "x < 0.3", "periodic"),
    "waves that leave": KnownLaw(SOD.section | {"t_end": 0.33}, SOD.truth),
}
FEATURES = {
    "a needle": known(
        lambda x, t: np.exp(-(((x - t - 0.2137) / 3e-4) ** 2)), "u", 0.5, "exp(-((x - 0.2137)/3e-4)**2)"
    ),
    "a blip at a side": known(
        lambda x, t: 1.0 * (abs(t - x - 0.3005) < 5e-4), "u", 0.8, 0, ["0.3 < t < 0.301", "outflow"]
    ),
    "a late pulse in a flow": known(
        lambda x, t: np.exp(-(((t - x - 76.9) / 0.1) ** 2)),
        "u",
        100,
        0,
        [{"flow": "exp(-((t - 76.9)/0.1)**2)"}, "outflow"],
        diffusion=1e-9,
    ),
    "a late pulse in a source": known(
        lambda x, t: x * (1 + erfc((76.9 - t) / 0.1) * np.pi**0.5 / 2),
        0,
        100,
        "x",
        "wall",
        source="10*x*exp(-((t - 76.9)/0.1)**2)",
    ),
    "a thin layer at a side": known(
        lambda x, t: 1 - np.exp((x - 1) * 1e5), "u", 5, "1 - exp((x - 1)*1e5)", [1, 0], diffusion=1e-5
    ),
    "a narrow source": known(
        lambda x, t: (x.clip(0.3, 0.3001) - (x - t).clip(0.3, 0.3001)) * 1e4,
        "u",
        0.5,
        0,
        [0, "outflow"],
        source="where(0.3 < x < 0.3001, 1e4, 0)",
    ),
    "a brief source": known(
        lambda x, t: x * (1 + (t > 0.5)), 0, 1, "x", "wall", source="where(0.5 < t < 0.501, 1000*x, 0)"
    ),
    "a thin skin": known(
        exact.heated_layers([0.4, 0.401], [1, 1e-3, 1], [1, 1, 1], False),
        0,
        1,
        0,
        [1, 0],
        diffusion="where(0.4 < x < 0.401, 1e-3, 1)",
    ),
}
SYSTEMS = {
    "Sod": SOD,
    "Lax": fluid((0.445, 0.698, 3.528), (0.5, 0, 0.571), 1.4),
    "near vacuum": fluid((1, -2, 0.4), (1, 2, 0.4), 1.4),
    "streams that collide": fluid((1, 10, 1), (1, -10, 1), 1.4),
    "a fan through the sonic point": fluid((1, 0), (0.02, 0)),
    "a hydraulic jump": fluid((0.1, 1.2), (0.5, 0.2)),
    "six fields": known(
        lambda x, t: exact.fields(*(1.0 * (x < 0.5 + speed * t) for speed in SPEEDS.values())),
        {name: f"{speed}*{name}" for name, speed in SPEEDS.items()},
        0.5,
        dict.fromkeys(SPEEDS, "x < 0.5"),
    ),
    "equal speeds": known(
        lambda x, t: exact.fields(1.0 * (x < 0.2 + t), x < 0.3 + t),
        {"a": "a", "b": "b"},
        0.5,
        {"a": "x < 0.2", "b": "x < 0.3"},
    ),
    "equal speeds with one eigenvector": known(
        lambda x, t: exact.fields(-2 * np.pi * t * np.cos(2 * np.pi * (x - t)), np.sin(2 * np.pi * (x - t))),
        {"a": "a + b", "b": "b"},
        0.5,
        {"a": 0, "b": "sin(2*pi*x)"},
        "periodic",
    ),
    "storage that couples": known(
        lambda x, t: np.where((x < t / 2)[:, None], [0.8, 0.2], [0.3, 0.7]),
        {"a": "a", "b": "b"},
        1,
        {"a": 0.3, "b": 0.7},
        [{"a": 0.8, "b": 0.2}, "outflow"],
        storage={"a": "a + 2*a/(1 + a + b)", "b": "b + 2*b/(1 + a + b)"},
    ),
}
LEVEL = {
    "a constant": known(lambda x, t: 0 * x + 0.3, BURGERS, 1, 0.3, "periodic"),
    "still water": known(lambda x, t: exact.fields(1 + 0 * x, 0), WATER, 1, {"h": 1, "q": 0}, "wall"),
    "a level that decays": known(lambda x, t: 0 * x + np.exp(-t), BURGERS, 1, 1, "periodic", source="-u"),
}
KNOWN = SIDES | FEATURES | SYSTEMS | LEVEL
SLOW = ["equal speeds with one eigenvector"]


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name in SLOW)) for name in KNOWN]
)
def test_a_closed_form_is_met(name):
    assert_right(KNOWN[name])


@pytest.mark.slow
@pytest.mark.parametrize("seed", [KINDS.index(kind) + 20 for kind in dict.fromkeys(KINDS)], ids=kind_of)
def test_each_kind_of_the_sweep_is_met(seed):
    assert_right(known_law(seed))


@pytest.mark.parametrize(
    ("flux", "left", "right"),
    [
        (BURGERS, -1, 1),
        (TRAFFIC, 1, 0),
        ("u**3/3", 1, -1),
        ("(u**2 - 1)*(u**2 - 4)/20", 2, -2),
        ("sin(u)", 0, 9),
    ],
)
def test_a_jump_that_could_stand_or_move_whole_opens_as_entropy_asks(flux, left, right):
    truth = exact.one_jump(evaluated(flux), np.array, left, right)
    assert_right(known(truth, flux, 0.4, f"where(x < 0.5, {left}, {right})"))


def test_a_flow_that_is_too_much_waits_and_then_enters():
    solution = solved(line(TRAFFIC, 3, 0, [{"flow": "where(t < 1, 0.4, 0)"}, "outflow"]))
    t = np.array([0.5, 1, 1.3, 1.55, 2, 3])
    assert solution.passed(0, t) == pytest.approx(np.minimum(t / 4, 0.4), abs=2e-4)


def test_units_change_nothing():
    plain, scaled = (assert_right(each) for each in (SOD, in_units(SOD, 5e4, 2e3, 1e-3, 1e5)))
    assert scaled.error == pytest.approx(plain.error, rel=0.3)
