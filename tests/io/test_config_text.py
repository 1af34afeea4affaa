"""Configs as people save them."""

import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lsnn_lightning import InputError, Problem
from lsnn_lightning.io.config_text import MAX_BYTES, read_config, read_value

CLEAN = """\
problem:
  flux: u^2 / 2
  domain: {x: [0, 2*pi]}
  t_end: 1e-3
  initial: min(x, 1)
  boundary:
    x: ["where(t < 1, 1, 0)", outflow]
"""
PROBLEM = {
    "flux": "u^2 / 2",
    "domain": {"x": [0, "2*pi"]},
    "t_end": 0.001,
    "initial": "min(x, 1)",
    "boundary": {"x": ["where(t < 1, 1, 0)", "outflow"]},
}
JSON = json.dumps({"problem": PROBLEM}, indent="\t")


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("configs") / "run.yaml"

    def read(content):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_config(path)

    return read


SAVED = {
    "clean": CLEAN,
    "mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "cp1252": ("# Größe\n" + CLEAN).encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "no-break spaces": CLEAN.replace(" ", "\xa0"),
    "letter case": CLEAN.replace("problem", "Problem")
    .replace("t_end", "T_END")
    .replace("x:", "X:")
    .replace("fluX", "flux"),
    "formula without quotes in a list": CLEAN.replace('"', ""),
    "formula without quotes in a mapping": "problem: {flux: u^2 / 2, domain: {x: [0, 2*pi]}, t_end: 1e-3,\n"
    "  initial: min(x, 1), boundary: {x: [where(t < 1, 1, 0), outflow]}}",
    "fence": f"```yaml\n{CLEAN}```\n",
    "json with tabs": JSON,
    "json with a comment": "// a test\n" + JSON,
}


@pytest.mark.parametrize("name", SAVED)
def test_a_config_as_people_save_it_reads_as_the_clean_one(read, name):
    assert read(SAVED[name]) == {"problem": PROBLEM}


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1e-3", 0.001),
        ("1E3", 1000.0),
        ("010", 10),
        ("1_000", 1000),
        ("1:30", "1:30"),
        ("off", False),
        ("{a: min(x, -1), b: max(min(x, 1), -1)}", {"a": "min(x, -1)", "b": "max(min(x, 1), -1)"}),
        ("[&a {b: 1}, {<<: *a, c: 2}]", [{"b": 1}, {"b": 1, "c": 2}]),
        ("2024-01-02", "2024-01-02"),
        ("[1, outflow]", [1, "outflow"]),
        ("- u * (", ["u * ("]),
        ("*u", "*u"),
    ],
)
def test_values(text, value):
    assert read_value(text) == value and type(read_value(text)) is type(value)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("  t_end", "\tt_end"), "line 4: YAML does not allow a tab"),
        (CLEAN + "  T_end: 2\n", "line 8: the key 'T_end' was already given on line 4"),
        (CLEAN.replace("pi]", "pi"), "line 3: "),
        (CLEAN.replace("1e-3", "!!python/name:math.pi"), "line 4: tags such as"),
        ("a: &a [*a]", "inside what it stands for"),
        ("a: " + "[" * 1000, "nested more than 30 deep"),
        ("a: " + "[" * 31 + "]" * 31, "line 1: nested more than 30 deep"),
        (
            "0: &0 [1, 1]\n" + "".join(f"{i + 1}: &{i + 1} [*{i}, *{i}]\n" for i in range(25)),
            "20,000 entries",
        ),
        ("#" * (MAX_BYTES + 1), "the limit is 256,000"),
        ("", "found nothing"),
        ("x,u\n0,1\n", "expected keys such as `problem:`"),
    ],
    ids=lambda value: value[-20:],
)
def test_a_faulty_config_is_refused_with_its_name_and_line(read, content, message):
    with pytest.raises(InputError, match=r"run\.yaml") as caught:
        read(content)
    assert message in str(caught.value)


def test_tables_are_found_beside_the_config(tmp_path):
    (tmp_path / "data").mkdir()
    (tmp_path / "data" / "a b.csv").write_text("0,1\n7,8\n")
    (tmp_path / "run.yaml").write_text(CLEAN.replace("min(x, 1)", r"{File: data\a b.csv}"))
    law = Problem.from_dict(read_config(tmp_path / "run.yaml")["problem"]).law(scaled=False)
    assert law.scalar.bounds == pytest.approx((1, 7.283185))


PIECES = [*"[]{}(),:-?&*!|>'\"#%1~=é\0 \t\n", "&a", "*a", "<<", ".inf", "yes", "\\x"]


@settings(derandomize=True, database=None, deadline=None, max_examples=200)
@given(st.integers(0, len(CLEAN)), st.integers(0, 8), st.lists(st.sampled_from(PIECES), max_size=3))
def test_any_slip_gives_a_problem_or_a_message(read, at, cut, pieces):
    try:
        problem = Problem.from_dict(read(CLEAN[:at] + "".join(pieces) + CLEAN[at + cut :]).get("problem"))
    except InputError as error:
        assert str(error).startswith("problem") or "run.yaml" in str(error)
    else:
        assert problem.law(scaled=True).t_end > 0
