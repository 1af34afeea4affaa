"""The guides run as they are printed, give the numbers that they quote, and those are right."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from pages import BLOCK, run_page

import lsnn_lightning as lsnn
from lsnn_lightning.calibration.data_files import read_data
from lsnn_lightning.io.config_text import read_config
from scripts.data import guides

PAGE = Path(__file__).parents[1] / "docs/guides.md"
ROAD, CORE, COLUMN = PAGE.read_text("utf-8").split("\n## ")[1:]
FILES = {"counts.csv": ROAD, "flood.csv": CORE, "effluent.txt": COLUMN}


def follow(cli, guide):
    shutil.copytree(guides.FOLDER, ".", dirs_exist_ok=True)
    return run_page(cli, guide, PAGE.name)


def test_the_files_are_the_scripts_and_say_that_they_are_synthetic():
    for name, text in guides.files().items():
        assert (guides.FOLDER / name).read_text("utf-8") == text
        assert "Synthetic, not measured" in text.splitlines()[0]
        (excerpt,) = (block for _, language, block in BLOCK.findall(FILES[name]) if language == "text")
        assert " ".join(excerpt.partition("\n")[2].split()) in " ".join(text.split())


def test_a_road(cli, no_reports):
    """By Newell's rule the delay is that of a queue of no length, which the works serve at their capacity."""
    minutes = follow(cli, ROAD)["minutes"]
    counts, queue = np.loadtxt("counts.csv", delimiter=",", skiprows=2, usecols=1), [0.0]
    for count in counts:
        queue.append(max(queue[-1] + count - 2700 / 12, 0))
    assert minutes == pytest.approx(5 + np.array(queue)[[18, 30, 36, 42, 48]] / 45, abs=0.002)
    assert f"| minutes | {' | '.join(f'{each:.1f}' for each in minutes)} |" in ROAD
    assert Path("works.csv").read_text().splitlines()[-1].endswith("2024-03-14 10:00:00")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("guide", "name", "truth"),
    [(CORE, "core", guides.CORE), (COLUMN, "column", guides.COLUMN)],
    ids=["core", "column"],
)
def test_a_fit(cli, guide, name, truth):
    follow(cli, guide)
    fitted = json.loads(Path(f"logs/{name}/report.json").read_text())["parameters"]
    quoted = re.findall(r"^\| `(\w+)` \| (\S+) ± (\S+) \| (\S+) \|$", guide, re.MULTILINE)
    assert {unknown: float(made) for unknown, *_, made in quoted} == truth
    for unknown, value, error, _ in quoted:
        found = fitted[unknown]
        assert found["standard_error"] == pytest.approx(float(error), rel=0.2)
        assert found["value"] == pytest.approx(float(value), abs=float(error) / 3)
        assert found["value"] == pytest.approx(truth[unknown], abs=2 * float(error))


def as_read(name, folder, content):
    """The times and values that a guide's config takes from its file."""
    (config,) = (block for _, language, block in BLOCK.findall(FILES[name]) if language == "yaml")
    (folder / "guide.yaml").write_text(config, "utf-8")
    (folder / name).write_bytes(content)
    config = read_config(folder / "guide.yaml")
    problem = lsnn.Problem.from_dict(config["problem"])
    if "calibrate" in config:
        return np.hstack([(each.t, each.values) for each in read_data(config["calibrate"]["data"], problem)])
    table = problem.statement.definitions.tables["demand"]
    return np.array([table.knots["t"], table.values])


def by_cell(change):
    """Applies a change to the cells of each row, whichever of the three files it is in."""

    def changed(text):
        mark = next(mark for mark in "\t;," if mark in text.splitlines()[-1])
        rows = (row.split(mark) if row.count(mark) > 1 else None for row in text.splitlines())
        return "".join(mark.join(change(cells)) + "\n" for cells in rows if cells and "Synth" not in cells[0])

    return changed


FORMS = {
    "from a spreadsheet": lambda text: ("\ufeff" + text.replace("\n", "\r\n")).encode(),
    "in UTF-16": lambda text: text.encode("utf-16"),
    "in quotes": lambda text: by_cell(lambda cells: [f'"{cell}"' for cell in cells])(text).encode(),
    "with the columns reversed": lambda text: by_cell(reversed)(text).encode(),
    "with a title": lambda text: f"Site 12\n\n{text}\n\n".encode(),
    "with other dates": lambda text: (
        text.replace("3/14/2024", "14-Mar-24").replace("21.05.2024", "2024-05-21").encode()
    ),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("name", FILES)
def test_a_file_reads_alike_however_it_is_saved(name, form, tmp_path):
    text = (guides.FOLDER / name).read_text("utf-8")
    assert np.array_equal(as_read(name, tmp_path, FORMS[form](text)), as_read(name, tmp_path, text.encode()))
