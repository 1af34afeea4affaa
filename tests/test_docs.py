"""The manual's snippets run in a folder with only `configs/`, its links lead somewhere, and configs load."""

import re
import shutil
import tomllib
from importlib.util import find_spec
from pathlib import Path

import pytest
import yaml
from pages import BLOCK, load_config, run_page

from lsnn_lightning.io.config_text import read_config

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "lsnn_lightning"
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])
CONFIGS = sorted([*ROOT.glob("configs/**/*.yaml"), *ROOT.glob("lsnn_lightning/examples/*.yaml")])
GUIDES = ROOT / "docs/guides.md"  # tests/test_guides.py runs them, and checks their numbers


def short(path):
    return str(path.relative_to(ROOT))


@pytest.mark.parametrize("config", CONFIGS, ids=short)
def test_every_config_loads(cli, config):
    if "problem" not in read_config(config):
        return load_config(cli, config.read_text("utf-8"))
    result = cli("fit", "--config", config, "--print_config")
    assert (result.status, result.err) == (0, "")


@pytest.mark.parametrize("page", PAGES, ids=short)
def test_links_and_paths_lead_somewhere(page):
    text = page.read_text("utf-8")
    for target, heading in re.findall(r"\]\((?!\w+:)([^)#]*)#?([^)]*)\)", BLOCK.sub("", text)):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if heading:
            titles = re.findall(r"^#+ (.*)", linked.read_text("utf-8").lower(), re.MULTILINE)
            assert heading in [re.sub(r"[^\w -]", "", title).replace(" ", "-") for title in titles]
    for path in re.findall(r"(?<![\w/.])(?:scripts|configs|tests|docs)/[\w/.]*\w", text):
        assert (ROOT / path).exists(), path
    for module in re.findall(r"python -m (scripts[\w.]*\w)", text):
        assert find_spec(module), module


def test_the_readme_lists_every_page():
    readme = (ROOT / "README.md").read_text("utf-8")
    assert [page.name for page in ROOT.glob("docs/*.md") if f"](docs/{page.name}) |" not in readme] == []


@pytest.mark.parametrize("page", [ROOT / "CONTRIBUTING.md", ROOT / "docs/architecture.md"], ids=short)
def test_the_modules_that_a_page_names_exist(page):
    for name in re.findall(r"`(\w+/[\w/]*(?:\.py)?)`", page.read_text("utf-8")):
        assert (PACKAGE / name).exists() or (ROOT / name).exists(), name


def test_the_architecture_names_every_part_and_solver():
    text = (ROOT / "docs/architecture.md").read_text("utf-8")
    folders = [*PACKAGE.glob("*/__init__.py"), *PACKAGE.glob("solvers/*/__init__.py")]
    names = [f"{path.parent.relative_to(PACKAGE).as_posix()}/" for path in folders]
    names += [path.name for path in PACKAGE.glob("[!_]*.py")]
    assert [name for name in names if f"`{name}`" not in text] == []


def test_the_citation_names_this_release_and_the_paper():
    citation = yaml.safe_load((ROOT / "CITATION.cff").read_text("utf-8"))
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    assert (citation["title"], citation["version"]) == (project["name"], project["version"])
    assert citation["preferred-citation"]["url"] in (ROOT / "README.md").read_text("utf-8")


@pytest.mark.parametrize("page", [page for page in PAGES if page != GUIDES], ids=short)
@pytest.mark.usefixtures("coarse_checks")
def test_snippets_run(cli, page):
    shutil.copytree(ROOT / "configs", "configs")
    run_page(cli, page.read_text("utf-8"), page.name)
