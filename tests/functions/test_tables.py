"""Tables as people save them, as Python passes them, and as they go wrong."""

import codecs
import io
import itertools

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from lsnn_lightning import InputError, Problem
from lsnn_lightning.functions.table_input import read_table
from lsnn_lightning.io import delimited, rows

X, U = [0, 0.25, 0.5, 0.5, 1], [0.5, 1250.5, -0.125, 3, 1]
BODY = "0,0.5\n0.25,1250.5\n0.5,-0.125\n0.5,3\n1,1\n"
CLEAN = "x,u\n" + BODY
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
SWAPPED = "".join(f"{u},{x}\n" for x, u in zip(X, U, strict=True))
SEEDED = settings(derandomize=True, database=None, deadline=None, max_examples=300)


@pytest.fixture(scope="module")
def save(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tables")

    def write(content, name="profile.csv"):
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return folder / name

    return write


def read(given):
    table = read_table("key", ("x",), ("x", "u"), given)
    return table.knots["x"].tolist(), table.values.tolist()


def npy(array):
    buffer = io.BytesIO()
    np.save(buffer, array)
    return buffer.getvalue()


def at(function, *points):
    return function(torch.tensor(points, dtype=torch.float64).reshape(len(points), -1)).tolist()


SAVED = {
    "clean": CLEAN,
    "no header": BODY,
    "mark": codecs.BOM_UTF8 + BODY.encode(),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "cp1252": ("Länge,Größe\n" + BODY).encode("cp1252"),
    "shift-jis": ("位置,密度\n" + BODY).encode("shift-jis"),
    "shift-jis with bytes that cp1252 lacks": ("位置（ｍ）,水深\n" + BODY).encode("shift-jis"),
    "cyrillic code page": ("расстояние,плотность\n" + BODY).encode("cp1251"),
    "minus sign in a short file": GERMAN.replace("-", "−"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.strip(),
    "tabs": CLEAN.replace(",", "\t"),
    "aligned": CLEAN.replace(",", "    ").replace("\n", " \n  "),
    "spaces after commas": CLEAN.replace(",", ", "),
    "decimal commas": GERMAN,
    "decimal commas and tabs": GERMAN.replace(";", "\t"),
    "decimal commas and spaces": GERMAN.replace(";", " "),
    "quoted decimal commas": "".join('"' + line.replace(";", '","') + '"\n' for line in GERMAN.split()),
    "thousands points": GERMAN.replace("1250", "1.250"),
    "thousands spaces": GERMAN.replace("1250", "1\xa0250"),
    "thousands commas": CLEAN.replace("1250.5", '"1,250.5"'),
    "separator line": "sep=;\n" + GERMAN,
    "title": "Run 7 of 12, loop 3\n\n" + CLEAN,
    "details": "Date,2024-03-01\nSensor 3,12.5\n" + CLEAN,
    "comments": "# 2 lanes\n% km 4\n" + CLEAN.replace("0.5,3\n", "0.5,3  # jump\n# end\n"),
    "empty rows": CLEAN.replace("\n", "\n\n,\n"),
    "trailing commas": CLEAN.replace("\n", ",\n"),
    "markdown": "| x | u |\n|---|---|\n"
    + "".join(f"| {line.replace(',', ' | ')} |\n" for line in BODY.split()),
    "fence": f"```csv\n{CLEAN}```\n",
    "minus sign": CLEAN.replace("-", "−"),
    "fortran": CLEAN.replace("1250.5", "+1.2505D+03"),
    "descending": "x,u\n" + "\n".join(reversed(BODY.split())),
    "repeated row": CLEAN + "1,1\n",
    "swapped": "U (kg/m),X (m)\n" + SWAPPED,
    "swapped above units": "u,x\nkg/m,m\n" + SWAPPED,
    "swapped in a comment": "# u x\n" + SWAPPED,
    "index column": ",x,u\n" + "".join(f"{i},{line}\n" for i, line in enumerate(BODY.split())),
    "column of words": "x,u,remark\n" + BODY.replace("\n", ",fine\n"),
}


@pytest.mark.parametrize("name", SAVED)
def test_a_file_as_people_save_it_reads_as_the_clean_one(save, name):
    assert read(save(SAVED[name])) == (X, U)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("1250.5", ""), "line 3: a value is missing"),
        (CLEAN.replace(",1250.5", ""), "line 3: a value is missing"),
        (CLEAN.replace("0,0.5", "NaN,0.5"), "line 2: a value is missing (NaN)"),
        (CLEAN.replace("0,0.5", "0,n/a"), "line 2: a value is missing (n/a)"),
        (CLEAN.replace("0,0.5", "#DIV/0!,0.5"), "line 2: '#DIV/0!' is not a number"),
        (CLEAN.replace("0,0.5", "about 0,0.5"), "line 2: 'about 0' is not a number"),
        (CLEAN.replace("0,0.5", "about 0,0.5").replace(",", "\t"), "line 2: 'about 0' is not a number"),
        (CLEAN.replace("1250.5", "1e999"), "line 3: a value is missing or not finite"),
        (CLEAN.replace("1250.5", "1250,5"), "line 3: 3 values, where other rows have 2"),
        (CLEAN + "Total,1254.9\n", "line 7: 'Total' is not a number"),
        (GERMAN.replace("1250,5", "1250.5"), "line 3: '1250.5' is not a number with the decimal mark ','"),
        ("x;u\n0;1,250\n1;2\n", "line 2: 1,250 is ambiguous"),
        ("x;u\n0;2\n1;1.250\n", "line 3: 1.250 is ambiguous"),
        (CLEAN.replace("0.25,", "0.75,"), "line 4: x = 0.5 is out of order"),
        (CLEAN.replace("0.25,", "0.5,"), "line 5: x = 0.5 is given three times"),
        (
            CLEAN.replace("1,1", "0.9,1"),
            "line 6: the table covers x from 0 to 0.9, but is needed from 0 to 1",
        ),
        (CLEAN.replace("0,0.5", "0.1,0.5"), "line 2: the table covers x from 0.1"),
        ("a,b,c\n0,1,2\n1,1,2\n", "found 3 columns (a, b, c). Choose them"),
        ("t,u\n" + BODY, "expected the columns x, u"),
        ("x,u\n0,1\n", "at least two different values of x"),
        ("x,u\n", "found no rows"),
        ("", "The file has no data"),
        (b"PK\x03\x04sheet", "a workbook"),
        (CLEAN.encode("utf-16")[:-1], "cut or damaged"),
        (codecs.BOM_UTF8 + BODY.encode() + b"# \xe9", "cut or damaged"),
        (rb"{\rtf1 0,1", "not plain text"),
    ],
    ids=lambda value: str(value)[-24:],
)
def test_a_faulty_file_is_refused_with_its_name_and_line(save, refusal, content, message):
    path = save(content)
    found = refusal(initial={"file": str(path)})
    assert found.startswith(f"problem.initial: {path}") and message in found


REMARKS = {
    "words": ["start", "peak", "before", "after", "end"],
    "only the first": ["start of the road", "", "", "", ""],
    "only one": ["", "", "a jump", "", ""],
    "none": [""] * 5,
    "placeholders": ["-", "n/a", "checked", "none", "?"],
    "digits": ["lane 2 of 3 shut", "A7", "2024-03-01", "car #3", "08:15"],
    "the same digits": ["lane 2 of 3 shut"] * 5,
    "delimiters": ["slow{} wet", "", "one{} two{} three", "fine", ""],
    "delimiters throughout": ["slow{} wet"] * 5,
}


def with_remarks(remarks, place, delimiter, quoted=True, short=False, header=("position", "density")):
    lines = []
    for *cells, remark in [(*header, "Remarks"), *zip(map(str, X), map(str, U), remarks, strict=True)]:
        remark = remark.replace("{}", delimiter)
        if remark or not short:
            cells.insert(place, f'"{remark}"' if quoted else remark)
        lines.append(delimiter.join(cells))
    return "\n".join(lines) + "\n"


@pytest.mark.parametrize("place", [0, 1, 2])
@pytest.mark.parametrize("name", REMARKS)
def test_remarks_are_passed_over_wherever_they_stand(save, name, place):
    for delimiter, quoted, short in itertools.product(",;\t ", [True, False], [False, True]):
        if delimiter == " " and not quoted and place < 2:
            continue  # nothing shows where such a remark ends
        text = with_remarks(REMARKS[name], place, delimiter, quoted, short)
        assert read(save(text)) == (X, U), text
        if place == 2 or not short:
            headless = text.split("\n", 1)[1]
            if (name, delimiter, quoted) != ("the same digits", " ", False):
                assert read(save(headless)) == (X, U), headless


@pytest.mark.parametrize(
    "content",
    [
        with_remarks(["see below", "42", "fine", "", "fine"], 2, ","),
        with_remarks(["2 lanes"] * 5, 2, ","),
        with_remarks(["", "two\nlines", "", 'a ""jam"" #1', ""], 0, ","),
        with_remarks(["wet", '"', '"', '"', '"'], 2, ",", quoted=False),
        with_remarks(REMARKS["words"], 2, ";").replace(".", ","),
        "Range,0,1\n" + with_remarks(REMARKS["words"], 2, ","),
        "u,x,Remarks\n" + SWAPPED,
        "x,u\nm,1\n" + BODY,
        "site,position,density,note\n" + "".join(f"A7,{line},slow, wet\n" for line in BODY.split()),
    ],
)
def test_unusual_remarks(save, content):
    assert read(save(content)) == (X, U)


@pytest.mark.parametrize("place", [0, 1, 2])
@pytest.mark.parametrize("name", ["words", "only the first", "only one", "none"])
def test_a_stray_word_beside_remarks_is_reported_by_line(save, name, place):
    for row, column, short in itertools.product(range(5), range(2), [False, True]):
        lines = with_remarks(REMARKS[name], place, ",", short=short).split("\n")
        cells = lines[row + 1].split(",")
        cells[[i for i, cell in enumerate(cells) if '"' not in cell][column]] = "broken"
        lines[row + 1] = ",".join(cells)
        with pytest.raises(InputError, match=f"line {row + 2}: "):
            read(save("\n".join(lines)))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (with_remarks(REMARKS["words"], 2, ",").replace("1250.5", "1250,5"), "line 3: 4 values"),
        (with_remarks(REMARKS["words"], 0, ",").replace("1250.5", "1250,5"), "line 3: 4 values"),
        (
            with_remarks(["a", "", "b", "", "c"], 2, ",", short=True).replace("0.5\n", "0,5\n"),
            "line 3: 3 val",
        ),
        (with_remarks(["a\nb", "", "", "", ""], 2, ",").replace("1250.5", "high"), "line 4: 'high' is not"),
        ("x,u,speed\n0,high,1\n1,low,2\n", "line 2: 'high' is not a number"),
        ("place,density,speed\n0,1,1\n1,low,2\n2,3,3\n", "found 3 columns"),
        ("place,density,speed\n0,,1\n1,,2\n2,3,3\n", "found 3 columns"),
        ("place,density,speed\n0,NaN,1\n1,#DIV/0!,2\n", "found 3 columns"),
        ("place,density,speed\n0,10%,1\n1,12%,2\n", "found 3 columns"),
    ],
)
def test_a_faulty_value_is_not_taken_for_a_remark(save, content, message):
    with pytest.raises(InputError, match=message):
        read(save(content))


def test_chosen_columns_count_the_remarks_too(save):
    assert read({"file": save(with_remarks(REMARKS["words"], 0, ",")), "columns": [2, 3]}) == (X, U)


def test_remarks_beside_a_grid_and_a_side(save):
    side = read_table("key", ("y", "t"), ("y", "t", "u"), save("when,inflow,note\n0,1,dry\n2,3,wet\n"))
    assert (side.knots["t"].tolist(), side.values.tolist()) == ([0, 2], [1, 3])
    grid = save("a,b,note,c\n0,0,dry,1\n0,1,,2\n1,0,,3\n1,1,wet,4\n")
    assert read_table("key", ("x", "y"), ("x", "y", "u"), grid).values.tolist() == [[1, 2], [3, 4]]


def test_a_missing_file_is_named(refusal, tmp_path):
    assert f"{tmp_path / 'a.csv'}: no such file" in refusal(initial={"file": tmp_path / "a.csv"})
    assert "not a file" in refusal(initial=tmp_path)
    assert "write {file: a.csv}" in refusal(initial="a.csv")


@pytest.mark.parametrize(("mark", "value"), [(",", 1.25), (".", 1250)])
def test_the_decimal_mark_can_be_given(save, mark, value):
    assert read({"file": save("x;u\n0;1,250\n1;2\n"), "decimal": mark}) == ([0, 1], [value, 2])


@pytest.mark.parametrize("columns", [[3, 2], ["place", "Density (1/m)"]])
def test_columns_can_be_chosen(save, columns):
    path = save("Lane,Density,Place\n-,1/m,m\n" + "".join(f"2,{line}\n" for line in SWAPPED.split()))
    assert read({"file": path, "columns": columns}) == (X, U)
    with pytest.raises(InputError, match="Did you mean 'Density'"):
        read({"file": path, "columns": ["place", "densty"]})


@pytest.mark.parametrize(
    "given",
    [
        (X, U),
        (np.array(X, dtype=np.float32), np.array(U)),
        [np.array(X), np.array(U)],
        (torch.tensor(X, requires_grad=True), torch.tensor(U)),
        np.array([X, U]),
        np.array([X, U]).T[::-1],
        [list(row) for row in zip(X, U, strict=True)],
        {"rows": list(zip(X, U, strict=True))},
    ],
)
def test_arrays_from_python(given):
    assert read(given) == (X, U)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ((X, U[1:]), "got shapes (5,), (4,)"),
        (np.array(U), "got shape (5,)"),
        ((X, np.ma.masked_greater(U, 100)), "row 2: a value is missing"),
        ((X, np.array(U) + 1j), "expected real numbers"),
        ([[0, 1], [0.5], [1, 1]], "differ in length"),
        ([], "got shape (0,)"),
    ],
)
def test_faulty_arrays(refusal, given, message):
    assert message in refusal(initial=given)


def test_later_changes_to_an_array_do_not_reach_the_problem(state):
    table = np.array([X, U]).T
    law = state(initial=table).law(scaled=False)
    table[:, 1] = 0
    assert at(law.initial, 0.25) == [1250.5]


def test_npy_files(save):
    assert (
        read(save(npy(np.array([X, U]).T), "a.npy")) == read(save(npy(np.array([X, U])), "b.NPY")) == (X, U)
    )
    for content in (npy(np.array([X, U], dtype=object)), npy(np.array([X, U]))[:-8], CLEAN):
        with pytest.raises(InputError, match=r"not a readable \.npy"):
            read(save(content, "c.npy"))


def test_rows_are_joined_linearly_and_a_repeated_x_is_a_jump(state):
    law = state(initial=(X, U)).law(scaled=False)
    assert at(law.initial, 0, 0.125, 0.5 - 1e-12, 0.5, 0.75, 1) == pytest.approx(
        [0.5, 625.5, -0.125, 3, 2, 1]
    )
    assert law.scalar.bounds == pytest.approx((-0.125, 1250.5))
    assert law.knots[0].tolist() == [0, 0.25, 0.5, 1]


def test_only_the_part_within_the_domain_sets_the_bounds(state):
    assert state(initial=(X, U), domain={"x": [0.5, 0.75]}).law(scaled=False).scalar.bounds == (2, 3)
    law = state(initial=([0, 1, 1, 2], [0, 1, 9, 9])).law(scaled=False)
    assert law.scalar.bounds == pytest.approx((0, 1))
    assert at(law.initial, 1) == pytest.approx([1])


def test_a_rounded_end_covers_the_domain(state):
    law = state(initial=([0, 6.283], [0, 1]), domain={"x": [0, "2*pi"]}).law(scaled=False)
    assert at(law.initial, 2 * np.pi) == [1]


def test_a_boundary_table_runs_in_time(state, refusal, save):
    ends = {"x": [{"file": save("Time (s);u\n0;2\n0,5;2\n0,5;0\n1;1\n")}, "outflow"]}
    law = state(boundary=ends).law(scaled=False)
    assert at(law.sides[0][0].data, (0, 0.25), (0, 0.75)) == [2, 0.5]
    assert law.scalar.bounds == (0, 2)
    assert "covers t from 0 to 1, but is needed from 0 to 2" in refusal(boundary=ends, t_end=2)


def test_tables_on_a_grid(state, refusal):
    square = {"flux": ["u", "u"], "domain": {"x": [0, 1], "y": [0, 2]}}
    x, y = np.array([0, 0.3, 1]), np.array([0, 0.5, 1.5, 2])
    grid = np.array([(a, b, 1 + a * b - b) for a in x for b in y])
    shuffled = np.random.default_rng(0).permutation(grid)
    for table in (shuffled, (x, y, grid[:, 2].reshape(3, 4))):
        ends = {"x": [([0, 1], [0, 1]), "outflow"], "y": [(x, [0, 1], np.outer(x, [0, 1])), "outflow"]}
        law = state(**square, initial=table, boundary=ends).law(scaled=False)
        assert at(law.initial, (0.7, 1.1), (1, 2)) == pytest.approx([0.67, 1])
        assert at(law.sides[0][0].data, (0, 1.3, 0.25)) == [0.25]
        assert at(law.sides[1][0].data, (0.5, 0, 0.25)) == pytest.approx([0.125])
        assert law.scalar.bounds == (-1, 1)
    assert "do not fill a grid" in refusal(**square, initial=shuffled[1:])
    assert "row 13: this point of the grid is given twice" in refusal(**square, initial=np.r_[grid, grid[:1]])


def test_a_large_file_is_refused_unread(save, monkeypatch):
    path = save("")
    with path.open("wb") as file:
        file.truncate(rows.MAX_TEXT_BYTES + 1)
    with monkeypatch.context() as patch, pytest.raises(InputError, match="the limit is 50,000,000"):
        patch.setattr(type(path), "read_bytes", None)
        read(path)


def test_many_lines_are_refused(save):
    with pytest.raises(InputError, match="more than 2,000,000 lines"):
        read(save("0,1\n" * (rows.MAX_LINES + 1)))


@pytest.mark.parametrize("form", [lambda a: (a, a), lambda a: np.broadcast_to(a, (2, len(a))).T])
def test_large_arrays_are_refused_before_they_are_copied(form):
    with pytest.raises(InputError, match="the limit is 10,000,000"):
        read(form(np.broadcast_to(0.0, 10**12)))


def test_a_run_can_carry_its_tables(state, save, tmp_path, monkeypatch):
    first, second = save(GERMAN.encode("utf-16")), tmp_path / "profile.csv"
    second.write_text("t,u\n0,1\n1,2\n")
    problem = state(initial=first, boundary={"x": [second, ([0, 1], [5, 6])]})
    section, files = problem.portable()
    (tmp_path / "inputs").mkdir()
    for name, content in files.items():
        (tmp_path / name).write_bytes(content)
    first.unlink(), second.unlink(), monkeypatch.chdir(tmp_path)
    assert len(files) == 3
    assert Problem.from_dict(section).changed_key(problem.identity()) is None


@SEEDED
@given(
    x=st.lists(st.floats(-1e9, 1e9), min_size=2, max_size=12, unique=True).map(sorted),
    data=st.data(),
    marks=st.sampled_from(
        [(",", "."), (", ", "."), ("\t", "."), ("  ", "."), (";", "."), (";", ","), ("\t", ",")]
    ),
    head=st.sampled_from(["", "x{}u\n", "Survey of 2024\n\nX (m){}U\n", "# x{}u\n"]),
    ending=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
    step=st.sampled_from([1, -1]),
)
def test_random_tables_read_back_exactly_or_are_called_ambiguous(
    save, x, data, marks, head, ending, encoding, step
):
    u = data.draw(st.lists(st.floats(-1e30, 1e30), min_size=len(x), max_size=len(x)))
    lines = [marks[0].join(repr(v).replace(".", marks[1]) for v in row) for row in zip(x, u, strict=True)]
    text = head.format(marks[0]) + "\n".join(lines[::step])
    try:
        assert read({"file": save(text.replace("\n", ending).encode(encoding)), "missing": "none"}) == (x, u)
    except InputError as error:
        assert "ambiguous" in str(error) and marks[0] in ";\t"


PIECES = [*"01xu#\",,;|()'\0é\t \n\n\n\n\n", "2.5", "3,5", "-1", "1e3", "1.000", "nan"]


@SEEDED
@given(
    st.binary(max_size=60)
    | st.lists(st.sampled_from(PIECES), max_size=30).map("".join)
    | st.builds(
        lambda i, n, piece: CLEAN[:i] + piece + CLEAN[i + n :],
        st.integers(0, len(CLEAN)),
        st.integers(0, 4),
        st.sampled_from(PIECES),
    )
)
def test_any_file_gives_a_table_or_a_message_that_names_it(save, content):
    path = save(content)
    try:
        x, u = read(path)
    except InputError as error:
        assert str(error).startswith(f"key: {path}")
    else:
        assert len(x) == len(u) > 1 and x == sorted(x) and np.isfinite([x, u]).all()


@pytest.mark.parametrize("delimiter", " ,\t")
def test_too_many_numbers_are_refused_before_their_cells_are_made(save, monkeypatch, delimiter):
    monkeypatch.setattr(delimited, "_rectangle", None)
    with pytest.raises(InputError, match="line 2: more than 1,000,000 characters"):
        read(save("x u\n" + f"1{delimiter}" * 500_001))
    monkeypatch.setattr(delimited, "MAX_NUMBERS", 99)
    with pytest.raises(InputError, match="more than 99 numbers"):
        read(save((delimiter.join("12345") + "\n") * 20))
