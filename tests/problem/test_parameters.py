"""Named numbers, formulas and tables, from Python and from a config."""

import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml
from samples import values

import lsnn_lightning as lsnn
from lsnn_lightning.functions.search import doubles

pytestmark = pytest.mark.usefixtures("no_reports")

U, Z = doubles([0.2, 0.6]), doubles([[0.25, 0.5], [0.75, 1.0]])
X, T = Z.T
LINE = [[0, 1], [1, 3]]
ROAD = """
problem:
  parameters:
    Vmax: 2
    L: 1
    T: 0.2
    lanes: {file: data/lanes.csv, of: x}
  flux: Vmax * u * (1 - u / lanes)
  domain: {x: [0, L]}
  t_end: T
  initial: 0.3
  boundary: {x: [0.3, wall]}
solver: {method: paper, widths: [4], blocks: 1, h: 0.1, steps: 3, tolerance: null}
"""


def flux_of(problem):
    return problem.law(scaled=False).flux(U, 0, Z)


@pytest.fixture
def road(cli):
    Path("data").mkdir()
    Path("data/lanes.csv").write_text("x,lanes\n0,2\n0.5,2\n0.5,1\n1,1\n")
    Path("road.yaml").write_text(ROAD)
    return lambda *words: cli("fit", "--config", "road.yaml", *words)


@pytest.mark.parametrize(
    ("parameters", "expected"),
    [
        ({"k": 3}, 3),
        ({"k": "2*pi"}, 2 * np.pi),
        ({"k": np.float32(3)}, 3),
        ({"k": torch.tensor(3.0, requires_grad=True)}, 3),
        ({"k": "a + b", "b": "2*a", "a": 1}, 3),
        ({"k": "K*x + t", "K": 2}, 2 * X + T),
        ({"k": "1 - u"}, 1 - U),
        ({"k": {"rows": LINE, "of": "u"}}, 1 + 2 * U),
        ({"k": {"rows": LINE, "of": "X"}}, 1 + 2 * X),
        ({"k": {"rows": (np.array([0, 1]), np.array([1, 3])), "of": "t"}}, 1 + 2 * T),
        (
            {"k": "a*b", "a": {"rows": LINE, "of": "t"}, "b": {"rows": LINE, "of": "x"}},
            (1 + 2 * T) * (1 + 2 * X),
        ),
    ],
)
def test_kinds_of_parameter(state, parameters, expected):
    problem = state(flux="k*u", parameters=parameters)
    assert torch.allclose(flux_of(problem), expected * U)
    assert torch.equal(flux_of(pickle.loads(pickle.dumps(problem))), flux_of(problem))
    law = problem.law(scaled=True)
    assert torch.equal(pickle.loads(pickle.dumps(law)).scalar.speed(U, 0, Z), law.scalar.speed(U, 0, Z))
    json.dumps([problem.to_dict(), problem.identity()])


def test_every_formula_may_use_them():
    named = {"a": 0.5, "ramp": {"rows": LINE, "of": "x"}, "gauge": {"rows": LINE, "of": "t"}}
    problem = lsnn.Problem(
        "a*u", {"x": ["a - a", "2*a"]}, "2*a", "a*ramp", {"x": ["gauge", "a"]}, "gauge*u", "ramp*gauge", named
    )
    law = problem.law(scaled=False)
    assert (problem.upper, problem.t_end, law.scalar.bounds, law.flux_varies) == ((1,), 1, (0.5, 3), False)
    assert torch.allclose(law.initial(Z[:, :1]), 0.5 + X)
    assert torch.allclose(law.sides[0][0].data(Z), 1 + 2 * T)
    assert torch.allclose(law.source(U, Z), (1 + 2 * T) * U)
    assert torch.allclose(problem.exact_values(Z), (1 + 2 * T) * (1 + 2 * X))
    assert law.scalar.stated_flux(0).function.symbolic.names == {"a", "u"}
    assert lsnn.Problem.from_dict(problem.to_dict()).identity() == problem.identity()


@pytest.mark.parametrize(
    ("name", "of", "text", "encoding"),
    [
        ("k", "x", "0 1\n1 3", "ascii"),
        ("k", "x", "x,y\n0,1\n1,3\n", "ascii"),
        ("k", "x", "Survey\r\nx (km);k\r\n0,0;1,0\r\n\r\n1,0;3,0\r\n", "utf-16"),
        ("Lanes", "x", "LANES,limit,x\n1,80,0\n3,60,1\n", "utf-8-sig"),
        ("rain", "t", "Time [s]\ttemp\tRain\tnote\n0\t9\t1\tdry\n1\t8\t3\twet\n", "cp1252"),
        ("T", "t", "time,value\n0,1\n1,3\n", "ascii"),
        ("flux", "u", "flux,u\n1,0\n3,1\n", "ascii"),
    ],
)
def test_tables_as_people_save_them(state, tmp_path, name, of, text, encoding):
    (tmp_path / "k.csv").write_bytes(text.encode(encoding))
    problem = state(flux=f"{name}*u", parameters={name: {"file": tmp_path / "k.csv", "of": of}})
    assert torch.allclose(flux_of(problem), (1 + 2 * {"u": U, "x": X, "t": T}[of]) * U)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"flux": "vmx*u", "parameters": {"vmax": 1}}, "flux: unknown name 'vmx'. Did you mean 'vmax'?"),
        ({"parameters": {"a": "b"}}, "parameters.a: unknown name 'b'"),
        *(
            ({"parameters": {n: 1}}, f"parameters.{n}: this name is reserved")
            for n in ("t", "e", "sin", "wall", "if")
        ),
        ({"parameters": {"v max": 1}}, "parameters: 'v max' is not a name"),
        ({"parameters": {"a": "b", "b": "1 + a"}}, "parameters.a: is defined in a circle: a → b → a"),
        ({"parameters": {"a": "1/0"}}, "parameters.a: '1/0' is not finite"),
        ({"parameters": {"a": "1/b", "b": 0}}, "parameters.a: '1/b' is not finite"),
        ({"parameters": {"a": None}}, "parameters.a: expected a number"),
        ({"parameters": {"a": [1, 2]}}, "parameters.a: expected a number, a formula, or a table"),
        ({"parameters": {"a": {"rows": LINE}}}, "parameters.a.of: missing"),
        ({"parameters": ["a"]}, "parameters: expected values by name"),
        ({"initial": "a", "parameters": {"a": "t"}}, "initial: the parameter a depends on t"),
        ({"t_end": "a", "parameters": {"a": "x"}}, "t_end: the parameter a depends on x"),
        *(
            (
                {key: "a", "parameters": {"a": {"rows": [[0, 0], [0.5, 1]], "of": of}}},
                "parameters.a: the table",
            )
            for key, of in [("flux", "u"), ("flux", "x"), ("source", "t"), ("initial", "x"), ("exact", "t")]
        ),
    ],
)
def test_bad_parameters_exit_with_2_and_the_key(cli, keys, message):
    problem = {"flux": "u", "domain": {"x": [0, 1]}, "t_end": 1, "initial": "x"} | keys
    Path("bad.yaml").write_text(yaml.safe_dump({"problem": problem}))
    result = cli("fit", "--config", "bad.yaml")
    assert result.status == 2 and f"problem.{message}" in result.err


def test_an_option_or_a_later_config_overrides_one_parameter(road):
    Path("more.yaml").write_text("problem: {parameters: {T: 0.1, vmax: 7, Vmax: 4}}")
    result = road("--config", "more.yaml", "--problem.parameters.Vmax", 25, "--print_config")
    found = yaml.safe_load(result.out)["problem"]["parameters"]
    assert [found[name] for name in ("Vmax", "vmax", "L", "T")] == [25, 7, 1, 0.1]


def test_an_option_adds_only_a_parameter_that_is_used(road):
    result = road("--problem.parameters.vmx", 25)
    assert result.status == 2
    assert "problem.parameters.vmx: no formula uses this name. Did you mean 'Vmax'?" in result.err
    assert road("--problem.parameters.a", 0.1, "--problem.initial", "a", "--print_config").status == 0


def test_a_runs_own_config_and_tables_repeat_it(road, cli):
    assert road("--out", "first", "--problem.parameters.Vmax", 3).status == 0
    shutil.rmtree("data")
    assert cli("fit", "--config", "first/config.yaml", "--out", "again").status == 0
    assert torch.equal(values(lsnn.load("first")), values(lsnn.load("again")))
    shorter = cli("fit", "--config", "first/config.yaml", "--out", "short", "--problem.parameters.L", 0.8)
    assert shorter.status == 0 and lsnn.load("short").upper == (0.8,)


def test_a_run_resumes_only_with_the_same_parameters_but_for_its_end(road):
    assert road("--out", "run").status == 0
    result = road("--out", "run", "--resume", "--problem.parameters.Vmax", 3)
    assert result.status == 2 and "problem.parameters.Vmax: differs" in result.err
    assert road("--out", "run", "--resume", "--problem.parameters.T", 0.4).status == 0
    assert lsnn.load("run").t_end == 0.4
    Path("data/lanes.csv").write_text("x,lanes\n0,2\n0.6,2\n0.6,1\n1,1\n")
    result = road("--out", "run", "--resume", "--problem.parameters.T", 0.4)
    assert result.status == 2 and "problem.parameters.lanes: differs" in result.err


@pytest.mark.parametrize(
    ("formula", "names", "expected"),
    [
        ("l + 10*ℓ + 100*\xb5", {"l": 1, "ℓ": 7, "\xb5": 3}, 371),
        ("\xb5 + 10*μ + 100*ϕ + 1000*φ", {"\xb5": 1, "μ": 2, "ϕ": 3, "φ": 4}, 4321),
        ("\xb5 + 10*ϵ + 100*𝑘 + 𝑥", {"μ": 1, "ε": 2, "k": 3}, 321.5),
        ("μ + kₐ", {"\xb5": "2*ka", "ka": 3, "kₐ": 10}, 16),
    ],
)
def test_letters_that_look_alike_keep_their_own_values(state, formula, names, expected):
    assert state(initial=formula, parameters=names).statement.initial["u"](doubles([0.5])) == expected


def test_a_name_that_would_be_taken_for_another_is_refused(refusal):
    assert "unknown name 'ℓ'" in refusal(initial="ℓ", parameters={"l": 1})
    assert "could be any of the parameters" in refusal(initial="𝜙", parameters={"ϕ": 1, "φ": 2})
    assert "reads π as pi" in refusal(initial="π", parameters={"π": 3})
    assert "reads · as *" in refusal(initial="a·b", parameters={"a·b": 1, "a": 2, "b": 3})
