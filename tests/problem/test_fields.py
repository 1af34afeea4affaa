"""Systems, diffusion, storage and flows: each way to state them gives the same law, and keeps it."""

import json
import pickle
from itertools import product
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml
from samples import QUIET

import lsnn_lightning as lsnn
from lsnn_lightning.functions.search import doubles, evenly
from lsnn_lightning.io.config_text import read_config
from lsnn_lightning.solvers.direct import DirectSolve
from lsnn_lightning.solvers.knots.solver import Knots
from lsnn_lightning.solvers.mesh.solver import Mesh

LINE = {"domain": {"x": [0, 2]}, "t_end": 0.5}
DAM = LINE | {
    "fields": ["h", "q"],
    "parameters": {"g": 10},
    "flux": {"h": "q", "q": "q**2/h + g*h**2/2"},
    "initial": {"h": "where(x < 1, 2, 1)", "q": 0},
}
COLUMN = LINE | {"fields": ["C"], "flux": "3*C", "initial": "x"}
Z = doubles([[0.5, 0.1], [1.5, 0.4]])
U, C = doubles([[2.0, 1.0], [1.5, -0.5]]), doubles([0.5, 1.5])
(H, Q), (X, T) = U.T, Z.T


def problem(base, **keys):
    return lsnn.Problem.from_dict(base | keys)


def linear(*weights):
    module = torch.nn.Linear(len(weights), 1, bias=False)
    module.weight.data = torch.tensor([weights])
    return module


def close(found, expected, tolerance=1e-6):
    torch.testing.assert_close(found, expected.expand_as(found).to(found), rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("key", ["diffusion", "storage"])
@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ("2*C", 2 * C),
        ({"C": "k*C"}, 2 * C),
        ("C*(1 + x)", C * (1 + X)),
        ("uptake", 2 * C),
        ("u*C", 3 * C),
        ({"rows": [[0, 0], [2, 4]]}, 2 * C),
        (([0, 1, 2], [0, 2, 4]), 2 * C),
        (lambda a: 2 * a, 2 * C),
        (lambda x, C: C * (1 + x), C * (1 + X)),
        (np.vectorize(lambda C, x: C * (1 + x)), C * (1 + X)),
        (np.expm1, C.expm1()),
        (linear(2.0), 2 * C),
    ],
)
def test_the_terms_of_one_named_field(key, given, expected):
    named = {"k": 2, "u": 3, "uptake": {"rows": [[0, 0], [2, 4]], "of": "C"}}
    law = problem(COLUMN, **{key: given}, parameters=named).law(False)
    close(law.diffusion(C, 0, Z) if key == "diffusion" else law.storage(C, Z), expected)


@pytest.mark.parametrize("given", [lambda x: 1 + x, {"rows": [[0, 1], [2, 3]], "of": "x"}, "1 + x"])
def test_a_diffusion_and_a_source_of_place(given):
    law = problem(COLUMN, diffusion=given, source=given).law(False)
    close(law.diffusion(C, 0, Z), 1 + X)
    close(law.source(C, Z), 1 + X)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize(
    ("given", "expected", "slopes"),
    [
        ("h*q + x", H * Q + X, (Q, H)),
        ("sqrt(h)", H.sqrt(), (0.5 / H.sqrt(), 0 * H)),
        ("where(q > 0, q**1.5, 0)", Q.clamp(min=0) ** 1.5, (0 * H, 1.5 * Q.clamp(min=0).sqrt())),
        ("p + p*t", 2 * H * (1 + T), (2 + 2 * T, 0 * H)),
        ({"rows": [[0, 0], [3, 6]], "of": "h"}, 2 * H, (2 + 0 * H, 0 * H)),
        (lambda q: np.sin(q), Q.sin(), (0 * H, Q.cos())),
        (lambda a, b: a * b, H * Q, (Q, H)),
        (lambda t, h: h * t, H * T, (T, 0 * H)),
        (linear(2.0, 3.0), 2 * H + 3 * Q, (2 + 0 * H, 3 + 0 * H)),
        (torch.tensor(0.25), 0.25 + 0 * H, (0 * H, 0 * H)),
    ],
)
def test_a_term_of_a_system_and_its_slopes_in_the_solvers_units(given, expected, slopes, dtype):
    named = {"g": 10, "p": {"rows": [[0, 0], [3, 6]], "of": "h"}}
    law = problem(DAM, source={"h": "0*h", "q": given}, parameters=named).law(True)
    units = law.scaling
    u = U.clone().requires_grad_()
    found = law.source(units.value_to_unit(u).to(dtype), units.to_unit(Z).to(dtype))
    assert found.dtype == dtype
    found = found[:, 1] * units.amplitudes[1] / units.length[1]
    close(found, expected, 1e-5)
    close(torch.autograd.grad(found.sum(), u)[0], torch.stack(slopes, 1), 1e-5)


def test_the_scaled_law_is_the_users():
    stated = problem(DAM, diffusion={"q": "0.1*h"}, storage={"h": "h*(1 + x)"})
    law = stated.law(True)
    units = law.scaling
    v, z, sizes, (length, time) = (
        units.value_to_unit(U),
        units.to_unit(Z),
        doubles(units.amplitudes),
        units.length,
    )
    close(law.flux(v, 0, z) * sizes * length / time, torch.stack([Q, Q**2 / H + 5 * H**2], 1))
    close(law.diffusion(v, 0, z) * length**2 / time, torch.stack([0 * H, 0.1 * H], 1))
    close(law.storage(v, z) * sizes, torch.stack([H * (1 + X), Q], 1))
    assert torch.equal(pickle.loads(pickle.dumps(law)).flux(v, 0, z), law.flux(v, 0, z))


def test_a_part_that_several_fields_have_is_worked_out_once(monkeypatch):
    calls = []
    monkeypatch.setattr(torch, "cosh", lambda a: calls.append(a) or a.cosh())
    law = problem(DAM, source={"h": "p", "q": "p*q + cosh(h)"}, parameters={"g": 1, "p": "cosh(h)"}).law(
        False
    )
    calls.clear()
    close(law.source(U, Z), torch.stack([H.cosh(), H.cosh() * (Q + 1)], 1))
    assert len(calls) == 1


def test_a_system_ends_with_nan_and_one_field_goes_on():
    assert problem(DAM, source={"q": "sqrt(h)"}).law(False).source(-U, Z)[:, 1].isnan().all()
    table = problem(DAM, source={"q": {"rows": [[1, 0], [2, 1]], "of": "h"}}).law(False)
    assert table.source(doubles([[0.9, 0], [1, 0], [2, 0], [2.1, 0]]), Z[:1])[:, 1].nan_to_num(
        9
    ).tolist() == [9, 0, 1, 9]
    law = problem(COLUMN, diffusion="C**1.5", storage="C + C**1.5").law(False)
    close(law.diffusion(-C, 0, Z), 0 * C)
    close(law.storage(-C, Z), -C, 1e-2)
    assert law.scalar.ends[0].u == pytest.approx(0, abs=1e-12) and not law.scalar.keeps_range


def test_no_diffusion_and_a_storage_of_u_leave_the_law_plain():
    law = problem(COLUMN, diffusion="D", storage="R*C", parameters={"D": 0, "R": 1}).law(True)
    assert not law.has_diffusion and not law.has_storage and law.scalar.keeps_range
    assert problem(COLUMN, diffusion=torch.zeros((), requires_grad=True)).law(True).has_diffusion


@pytest.mark.parametrize("method", [Knots, Mesh])
def test_the_name_of_one_field_changes_nothing(method):
    def solved(name):
        keys = {
            "flux": f"{name}**2/2*(1 + x)",
            "source": f"-{name}",
            "boundary": {"x": [{name: 1}, "outflow"]},
        }
        keys |= {"diffusion": f"0.01*{name}"} if method is Mesh else {}
        stated = problem(COLUMN, fields=[name], initial="1 - x/4", t_end=0.1, **keys)
        solve = DirectSolve(stated, method(0.05))
        assert list(solve.blocks())
        return solve.solution

    plain, named = solved("u"), solved("Sw")
    assert tuple(named.fields) == ("Sw",)
    assert torch.equal(named(evenly(0, 2, 50), 0.1), plain(evenly(0, 2, 50), 0.1))


RICH = DAM | {
    "fields": ["h", "H"],
    "flux": {"h": "H", "H": "g*h"},
    "initial": {"h": {"file": "start.csv"}, "H": ([0, 2], [0, 1])},
    "source": {"H": "-H"},
    "diffusion": {"H": {"rows": np.array([[0, 0.1], [2, 0.2]]), "of": "x"}},
    "storage": {"h": "2*h"},
    "exact": {"h": "x", "H": "t"},
    "boundary": {"x": [{"h": {"flow": "g*t"}, "H": "h/2"}, "wall"]},
}
CHANGES = {
    "problem.flux.H": {"flux": {"h": "H", "H": "2*g*h"}},
    "problem.initial.H": {"initial": RICH["initial"] | {"H": 0}},
    "problem.source.h": {"source": {"h": 1, "H": "-H"}},
    "problem.diffusion.H": {"diffusion": None},
    "problem.storage.h": {"storage": {"h": "3*h"}},
    "problem.boundary.x[0]": {"boundary": {"x": [{"h": "g*t", "H": "h/2"}, "wall"]}},
    "problem.parameters.g": {"parameters": {"g": 9}},
    "problem.fields": {"fields": ["H", "h"]},
}


@pytest.fixture
def rich(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("start.csv").write_text("x,other,h\n0,7,1\n2,7,2\n")
    return problem(RICH)


def test_a_saved_config_states_the_same_system(rich, tmp_path):
    section, files = rich.portable()
    for name, content in files.items():
        (tmp_path / "run" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "run" / name).write_bytes(content)
    (tmp_path / "run/config.yaml").write_text(yaml.safe_dump({"problem": section}))
    again = lsnn.Problem.from_dict(read_config(tmp_path / "run/config.yaml")["problem"])
    assert again.changed_key(json.loads(json.dumps(rich.identity()))) is None
    close(again.law(False).initial(Z[:, :1]), torch.stack([1 + X / 2, X / 2], 1))
    close(again.exact_values(Z), Z)


def test_a_resumed_run_is_told_which_key_has_changed(rich):
    identity = rich.identity()
    assert {key: problem(RICH, **change).changed_key(identity) for key, change in CHANGES.items()} == {
        key: key for key in CHANGES
    }
    assert problem(COLUMN).changed_key(identity) == "problem.fields"
    assert rich.with_parameters({"g": 9}).identity() == problem(RICH, parameters={"g": 9}).identity()


def test_the_new_keys_follow_their_tensors():
    number, rows = torch.tensor(0.5, requires_grad=True), doubles([0, 4]).requires_grad_()
    sides = {"x": [{"flow": number}, "outflow"]}
    stated = problem(COLUMN, diffusion=number, storage=([0, 2], rows), boundary=sides)
    assert {id(each) for each in stated.statement.tracked()} == {id(number), id(rows)}
    with torch.no_grad():
        number *= 2
        rows *= 2
    law = stated.law(False)
    close(torch.stack([law.diffusion(C, 0, Z), law.sides[0][0].given(Z)]), torch.ones(()))
    close(law.storage(C, Z), 4 * C)


@pytest.mark.parametrize(
    ("keys", "u"),
    [
        (COLUMN | {"diffusion": "g*C", "storage": "C + g*C", "boundary": {"x": [{"flow": "g"}, 1]}}, C),
        (COLUMN | {"diffusion": lambda C: C, "storage": ([0, 2], [0, 3]), "flux": "g*C"}, C),
        (DAM | {"diffusion": {"q": "g/100"}, "boundary": {"x": [{"q": "g*h/50"}, "wall"]}}, U),
        (DAM | {"storage": {"h": "g*h"}, "source": {"q": lambda q, t: -q * t}, "boundary": "wall"}, U),
    ],
)
def test_a_family_has_the_terms_of_each_member(keys, u):
    stated = problem(keys, parameters={"g": 2})
    family, member = stated.law(False, None, {"g": (1.0, 5.0)}), stated.with_parameters({"g": 4}).law(False)
    z = torch.stack([X, 0.75 + 0 * X, T], 1)
    for term in ("flux", "diffusion"):
        close(getattr(family, term)(u, 0, z), getattr(member, term)(u, 0, Z))
    for term in ("source", "storage"):
        close(getattr(family, term)(u, z), getattr(member, term)(u, Z))
    for wide, own in zip(family.all_sides(), member.all_sides(), strict=True):
        close(wide.outer(u, wide.given(z, u)), own.outer(u, own.given(Z, u)))
        close(wide.flux(u, wide.given(z, u), 0.0), own.flux(u, own.given(Z, u), 0.0))


def test_fields_keep_their_case_in_a_config_and_in_options(cli):
    Path("heat.csv").write_text("x (m);T (K);E\n0;300;1\n2;310;2\n")
    Path("a.yaml").write_text(
        "Problem:\n  Fields: T, E\n  Flux: {T: E, E: T}\n  Domain: {X: [0, 2]}\n  t_end: 1\n"
        "  Initial: {T: {File: heat.csv}, E: 0}\n  Boundary: {X: [{Flow: {E: where(t < 1, 1, 0)}}, wall]}\n"
    )
    options = ["--problem.diffusion.T", "0.1", "--problem.initial.E", "x", "--problem.storage", "{E: 2*E}"]
    result = cli("fit", "-c", "a.yaml", *options, "--print_config")
    law = lsnn.Problem.from_dict(yaml.safe_load(result.out)["problem"]).law(False)
    assert law.fields == ("T", "E") and [*law.diffusions, *law.storages] == ["T", "E"]
    assert law.sides[0][0].feeds("E") and law.data_ranges == {"T": (300, 310), "E": (0, 2)}


def test_only_the_fields_names_are_reserved():
    named = {"flow": 2, "h": 3, "D": 4, "storage": 5, "diffusion": 6, "fields": 7}
    sides = {"x": ["flow", {"flow": "flow*storage"}]}
    law = problem(LINE, flux="h*D*u", initial="diffusion + fields", boundary=sides, parameters=named).law(
        False
    )
    assert law.data_ranges == {"u": (2, 13)} and law.sides[0][1].given(Z).tolist() == [10, 10]
    gas = problem(DAM, parameters={"u": "q/h"}, flux={"h": "q", "q": "q*u + h"})
    close(gas.law(False).flux(U, 0)[:, 1], Q**2 / H + H)


def test_a_field_called_flow_wins():
    keys = {"fields": ["h", "flow"], "flux": {"h": "flow", "flow": "h"}, "initial": {"h": 1, "flow": 0}}
    stated = problem(LINE, **keys, boundary={"x": [{"flow": 1}, {"h": {"flow": 2}}]})
    for each in (stated, lsnn.Problem.from_dict(stated.to_dict())):
        lower, upper = each.law(False).sides[0]
        assert lower.holds("flow") and not lower.feeds("flow") and upper.feeds("h")


ROCK = {"rows": [[0, 1], [1, 2]]}
MISTAKES = [
    (DAM, {"flux": {"h": "q"}}, "problem.flux.q: missing"),
    (DAM, {"initial": {"h": 1, "q": None}}, "problem.initial.q: missing"),
    (DAM, {"exact": {"h": 1}}, "problem.exact.q: missing"),
    (DAM, {"source": {"depth": 1}}, "problem.source.depth: unknown field. Choose from: h, q."),
    (DAM, {"storage": {"Q": "q"}}, "problem.storage.Q: unknown field. Did you mean 'q'?"),
    (DAM, {"fields": None}, "problem.flux.h: unknown field. List the fields in problem.fields."),
    (DAM, {"flux": ["q", "h"]}, "problem.flux: expected an entry by field, as in {h: ..., q: ...}"),
    (DAM, {"diffusion": 0.1}, "problem.diffusion: expected an entry by field"),
    (DAM, {"initial": ROCK}, "problem.initial: expected an entry by field"),
    (DAM, {"flux": {"h": ["q", "q"], "q": "h"}}, "problem.flux.h: expected one flux for each axis (x)"),
    (DAM, {"flux": {"h": "u", "q": "h"}}, "problem.flux.h: unknown name 'u'. This may depend on h, q"),
    (
        DAM,
        {"flux": {"h": lambda a: a, "q": "h"}},
        "problem.flux.h: the function takes (a); it must take (h, q",
    ),
    (
        DAM,
        {"initial": {"h": 1, "q": "2*h"}},
        "problem.initial.q: unknown name 'h'. This may depend on x only",
    ),
    (DAM, {"fields": ["h", "h"]}, "problem.fields: h is listed twice"),
    (DAM, {"fields": 2}, "problem.fields: expected a list of names"),
    (DAM, {"fields": ["h", False]}, "problem.fields: False is not a name"),
    (DAM, {"fields": [f"c{i}" for i in range(17)]}, "problem.fields: has 17 names; the limit is 16"),
    (DAM, {"fields": ["h", "z"]}, "problem.fields.z: this name is reserved for an axis"),
    (DAM, {"fields": ["h", "t"]}, "problem.fields.t: this name is reserved for time"),
    (DAM, {"fields": ["h", "e"]}, "problem.fields.e: this name is reserved for a constant"),
    (DAM, {"fields": ["h", "exp"]}, "problem.fields.exp: this name is reserved for a function"),
    (DAM, {"fields": ["h", "g"]}, "problem.parameters.g: this name is reserved for a field"),
    (DAM, {"boundary": {"x": [1, "wall"]}}, "problem.boundary.x[0]: expected an entry by field"),
    (DAM, {"boundary": {"x": ["wal", "wall"]}}, "problem.boundary.x[0]: unknown kind 'wal'. Did you mean"),
    (DAM, {"boundary": {"x": [{"flow": 1}, "wall"]}}, "problem.boundary.x[0].flow: expected an entry by"),
    (DAM, {"boundary": {"x": [{"v": 1}, "wall"]}}, "problem.boundary.x[0].v: unknown field"),
    (DAM, {"boundary": {"x": [{"q": "wall"}, "wall"]}}, "problem.boundary.x[0].q: `wall` is for a whole"),
    (DAM, {"boundary": {"x": {"h": 1, "flow": {"h": 1}}}}, "problem.boundary.x[0]: h has both a value and"),
    (DAM, {"boundary": {"x": {"h": "1/q"}}}, "problem.boundary.x[0].h: not finite at h = 2, q = 0"),
    (DAM, {"boundary": {"x": {"h": 0}}}, "problem.flux.q: not finite at h = 0, q = 0"),
    (DAM, {"initial": {"h": "1 - (0.7 < x < 0.7001)", "q": 0}}, "problem.flux.q: not finite at h = 0, q = 0"),
    (DAM, {"source": {"h": "log(q)"}}, "problem.source.h: not finite at h = 2, q = 0"),
    (DAM, {"flux": {"h": "q", "q": "-4*h"}}, "problem.flux: its wave speeds are complex, 0 ± 2i, at h = "),
    (DAM, {"initial": {"h": "0.93 - x", "q": 0}}, "problem.flux: its wave speeds are complex"),
    (DAM, {"diffusion": {"q": "1.5 - h"}}, "problem.diffusion.q: is negative, -0.5, at h = 2"),
    (DAM, {"storage": {"q": "h - q"}}, "problem.storage.q: does not rise with q"),
    (DAM, {"storage": {"h": "h + q", "q": "q + h"}}, "problem.storage: does not rise with the fields"),
    (DAM, {"source": {"q": ROCK}}, "problem.source.q.of: missing"),
    (DAM, {"storage": {"h": ROCK}}, "problem.storage.h: the table, row 2: the table covers h from 0 to 1"),
    (DAM, {"source": {"q": "q_xx"}}, "problem.source.q: unknown name 'q_xx'. A formula has no derivatives"),
    (COLUMN, {"flux": "C - 0.1*C_x"}, "write `diffusion: D`"),
    (COLUMN, {"source": "u_xx"}, "write `diffusion: D`"),
    (COLUMN, {"source": "laplacian(C)"}, "write `diffusion: D`"),
    (COLUMN, {"source": "-C_t"}, "that of `storage`"),
    (COLUMN, {"flux": "u"}, "problem.flux: unknown name 'u'. This may depend on C, x, t only."),
    (COLUMN, {"flux": "1/C"}, "problem.flux: not finite at C = 0"),
    (COLUMN, {"diffusion": -1}, "problem.diffusion: is negative, -1, at C = 0"),
    (COLUMN, {"diffusion": "1 - 2*(1 < x < 1.0001)"}, "problem.diffusion: is negative, -1, at C = 0, x = 1"),
    (COLUMN, {"diffusion": "-C", "initial": 0, "source": 1}, "problem.diffusion: is negative"),
    (COLUMN, {"diffusion": "1/C"}, "problem.diffusion: not finite at C = 0"),
    (COLUMN, {"diffusion": [0.1, 0.2]}, "problem.diffusion: expected one number, formula or table"),
    (COLUMN, {"storage": "-C", "initial": 0}, "problem.storage: does not rise with C"),
    (COLUMN, {"storage": "min(C, 1)"}, "problem.storage: does not rise with C near C = 1"),
    (COLUMN, {"storage": "C*(x < 1)"}, "problem.storage: does not rise with C"),
    (COLUMN, {"storage": 0.3}, "for a porosity of 0.3 write 0.3*C."),
    (COLUMN, {"storage": "C + (C > 1)"}, "problem.storage: jumps or is not finite near C = 1"),
    (COLUMN, {"storage": "C*(1 + t)"}, "problem.storage: unknown name 't'. This may depend on C, x only."),
    (COLUMN, {"boundary": {"x": [{"flux": 1}, 0]}}, "For what enters in unit time write `flow`."),
    (COLUMN, {"boundary": {"x": [{"flow": None}, 0]}}, "problem.boundary.x[0].flow: missing"),
    (COLUMN, {"boundary": {"x": [{"flow": "C"}, 0]}}, "problem.boundary.x[0].flow: unknown name 'C'"),
    (COLUMN, {"boundary": {"x": [{"flow": "1/t"}, 0]}}, "problem.boundary.x[0].flow: not finite"),
]


@pytest.mark.parametrize(("base", "keys", "message"), MISTAKES, ids=[each[2][:45] for each in MISTAKES])
def test_a_mistake_is_named(base, keys, message):
    with pytest.raises(lsnn.InputError) as caught:
        problem(base, **keys).law(True)
    assert message in str(caught.value)


def test_a_table_that_is_headed_by_a_place_is_not_taken_for_one_of_the_field(tmp_path):
    (tmp_path / "layers.csv").write_text("x,D\n0,1\n2,3\n")
    with pytest.raises(lsnn.InputError, match="with `of: x` or `of: C`"):
        problem(COLUMN, diffusion={"file": tmp_path / "layers.csv"})


@pytest.mark.parametrize(
    "keys",
    [
        {"flux": {"h": "q", "q": "-h"}, "diffusion": {"h": 1, "q": 1}},
        {"flux": {"h": "q", "q": "q**2/h"}, "initial": {"h": "1 + x", "q": "sin(9*x)"}},
        {"flux": {"h": "q", "q": 0}},
        {"flux": {"h": "q", "q": "q**2/max(h, 1e-9) + h**2/2"}, "initial": {"h": "max(1 - x, 0)", "q": 0}},
    ],
    ids=["complex with diffusion", "no pressure", "no waves", "a guarded dry bed"],
)
def test_a_system_at_the_edge_of_real_waves_is_taken(keys):
    assert 0 < problem(DAM, **keys).law(True).t_end < 5


@pytest.mark.parametrize(
    ("method", "cause"),
    [
        *product(["knots", "level_sets", "paper"], ["fields", "diffusion", "storage"]),
        ("level_sets", "flow"),
    ],
)
def test_a_method_that_does_not_take_a_law_names_the_cause_and_another(method, cause, tmp_path):
    axes = "xy" if method == "level_sets" else "x"
    keys = {
        "fields": {
            "fields": "a b",
            "flux": dict.fromkeys("ab", ["a"] * len(axes)),
            "initial": {"a": 1, "b": 0},
        },
        "diffusion": {"diffusion": 1},
        "storage": {"storage": "2*u"},
        "flow": {"boundary": {"x": [{"flow": 1}, "outflow"]}},
    }[cause]
    plain = {"flux": ["u"] * len(axes), "domain": {axis: [0, 1] for axis in axes}, "t_end": 1, "initial": "x"}
    other = "trained_knots" if len(axes) == 1 and method == "knots" else "mesh"
    with pytest.raises(lsnn.InputError, match=f"method.*{method}.*{cause}.*{other}"):
        lsnn.solve(problem(plain, **keys), solver={"method": method}, out=tmp_path / "run", trainer=QUIET)
    assert not (tmp_path / "run").exists()


def test_gradients_reach_the_parameters_of_a_named_field():
    """The inflow 1 carries u·g(1) = 3 · 2 in unit time."""
    speed, rows = torch.tensor(3.0, requires_grad=True), doubles([0, 2]).requires_grad_()
    named = {"u": speed, "g": {"rows": ([0, 1], rows), "of": "C"}}
    stated = problem(
        COLUMN, flux="u*g", initial=0, t_end=0.1, boundary={"x": [1, "outflow"]}, parameters=named
    )
    lsnn.solve(stated, trainer=QUIET).integral(0, 2, 0.1).backward()
    close(torch.stack([speed.grad, rows.grad[1]]), doubles([0.2, 0.3]), 1e-3)
