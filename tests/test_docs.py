"""The manual's snippets run, its links lead somewhere, and every config loads.

A page is one session in a folder that holds only `configs/`. Python blocks share a namespace, YAML blocks are
configs or parts of one, and of shell blocks the `lsnn` commands are run. A block whose first line is
`# name.ext` is saved under that name. After `<!-- not run -->` a block is only read.
"""

import re
import shlex
import shutil
import tomllib
from importlib.util import find_spec
from pathlib import Path

import pytest
import yaml

from lsnn_lightning import examples
from lsnn_lightning.cli.commands import _parser
from lsnn_lightning.io.config_text import read_config
from lsnn_lightning.training.methods import METHODS

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "lsnn_lightning"
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])
CONFIGS = sorted([*ROOT.glob("configs/**/*.yaml"), *ROOT.glob("lsnn_lightning/examples/*.yaml")])
BLOCK = re.compile(r"^(<!-- not run.*?-->\n+)?```(\w*)\n(.*?)^```", re.MULTILINE | re.DOTALL)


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


@pytest.mark.parametrize("page", PAGES, ids=short)
def test_snippets_run(cli, page):
    shutil.copytree(ROOT / "configs", "configs")
    namespace, methods = {"__name__": "__main__"}, dict(METHODS)
    try:
        for skipped, language, text in BLOCK.findall(page.read_text("utf-8")):
            if named := re.match(r"# ([\w-]+\.\w+)\n", text):
                Path(named[1]).write_text(text, "utf-8")
            if language == "python":
                code = compile(text, page.name, "exec")
                if not skipped:
                    exec(code, namespace)
            elif language == "yaml" and not skipped:
                load_config(cli, text)
            elif language in ("sh", "bash"):
                for words in commands(text):
                    (read_command if skipped else run_command)(cli, words)
    finally:  # a page may add a method
        METHODS.clear()
        METHODS.update(methods)


def load_config(cli, text):
    Path(".example.yaml").write_text(examples.texts()["burgers_shock"], "utf-8")
    Path(".snippet.yaml").write_text(text, "utf-8")
    whole = {"flux", "domain", "t_end", "initial"} <= set(read_config(".snippet.yaml").get("problem", ()))
    result = cli("fit", *([] if whole else ["-c", ".example.yaml"]), "-c", ".snippet.yaml", "--print_config")
    assert result.status == 0, f"{text}\n{result.err}"


def commands(text):
    """The words after `lsnn` in each command, whether it is called directly or by a launcher."""
    for line in re.split(r"\n|&&", text.replace("\\\n", " ")):
        words = shlex.split(line, comments=True)
        starts = [i for i, word in enumerate(words) if Path(word).name in ("lsnn", "lsnn_lightning")]
        if starts and words[0] not in ("cd", "git", "pip"):
            yield words[starts[0] + 1 :]


def run_command(cli, words):
    words, target = (words[:-2], words[-1]) if ">" in words else (words, None)
    result = cli(*words)
    assert result.status == 0, f"{words}\n{result.err}"
    if target:
        Path(target).write_text(result.out, "utf-8")


def read_command(cli, words):
    if words[0] == "examples":
        return run_command(cli, words)
    options, rest = _parser().parse_known_args(words)
    if words[0] != "fit":
        assert not rest
        return
    configs = [word for file in options.config if file.exists() for word in ("-c", file)]
    result = cli("fit", *configs, *rest, "--print_config")
    assert result.status == 0, f"{words}\n{result.err}"
