"""The rooms of the package, and the order of imports that docs/architecture.md describes."""

import ast
import re
from collections import Counter
from graphlib import CycleError, TopologicalSorter
from importlib import import_module
from pathlib import Path

import pytest

TESTS = Path(__file__).parent
PACKAGE = TESTS.parent / "lsnn_lightning"
# A part imports only itself and the rows above it.
ROWS = [
    {"devices", "errors", "examples", "kernels", "launches", "processes"},
    {"io", "imports", "autodiff"},
    {"functions"},
    {"equations"},
    {"problem"},
    {"mesh", "optim", "network"},
    {"residuals"},
    {"solution"},
    {"solvers", "models"},
    {"reference"},
    {"training"},
    {"reporting"},
    {"runs"},
    {"calibration", "sweeps"},
    {"api"},
    {"__init__"},
    {"cli"},
    {"__main__"},
]
ROW = {part: index for index, row in enumerate(ROWS) for part in row}
SOURCES = {
    path.relative_to(PACKAGE).as_posix(): path.read_text("utf-8") for path in sorted(PACKAGE.rglob("*.py"))
}
SOLVERS = sorted(path.parent.name for path in PACKAGE.glob("solvers/*/solver.py"))


def part_of(path):
    return path.split("/")[0].removesuffix(".py")


def imports(source):
    """The dotted names that a source imports, even within a function."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{'.' * node.level}{node.module}.{alias.name}" for alias in node.names)


def allowed(path, name):
    """Whether the package's file at `path` may import `name`."""
    part, (package, *inside) = part_of(path), name.split(".")
    if package == "lightning":
        return ROW[part] >= ROW["training"]
    if package == "matplotlib":
        return ROW[part] >= ROW["reporting"]
    if package != PACKAGE.name:
        return package != ""  # a relative import would slip past these rules
    other = inside[0] if inside and inside[0] in ROW else "__init__"
    if other == "solvers" and inside[1:] and inside[1] in SOLVERS:
        # No solver knows another, and training knows them only by name. References and gradients choose one.
        choosers = ("reference/", "runs/", "calibration/", "training/methods.py", "solvers/adaptive.py")
        return path.startswith((f"solvers/{inside[1]}/", *choosers))
    if other == "reference" and other != part:  # what trains never sees the answer
        return ROW[part] >= ROW["reporting"]
    return other == part or ROW[other] < ROW[part]


def test_each_part_imports_only_what_it_may():
    assert set(map(part_of, SOURCES)) == set(ROW)
    wrong = [(path, name) for path in SOURCES for name in imports(SOURCES[path]) if not allowed(path, name)]
    assert wrong == []


@pytest.mark.parametrize(
    ("path", "source"),
    [
        ("network/base.py", "from lsnn_lightning.mesh.grid import Grid"),
        ("problem/inputs.py", "def f():\n    import lsnn_lightning.solvers.base"),
        ("training/data.py", "from lsnn_lightning import reference"),
        ("training/data.py", "from lsnn_lightning import Solution"),
        ("training/data.py", "from lsnn_lightning.solvers import knots"),
        ("runs/spec.py", "from lsnn_lightning.api import load"),
        ("solvers/base.py", "from lightning.pytorch import Trainer"),
        ("solvers/other/solver.py", "from lsnn_lightning.solvers.knots.solver import Knots"),
        ("solvers/knots/solver.py", "from lsnn_lightning.training.methods import METHODS"),
        ("training/paper.py", "from lsnn_lightning.reference.riemann import Riemann"),
        ("mesh/grid.py", "from ..training import data"),
    ],
)
def test_the_check_sees_a_wrong_import(path, source):
    assert not any(allowed(path, name) for name in imports(source))


def check_no_circle(sources):
    """Raises a CycleError that names the modules of a circle."""
    dotted = (f"{PACKAGE.name}/{path}".removesuffix(".py").removesuffix("/__init__") for path in sources)
    modules = dict(zip((path.replace("/", ".") for path in dotted), sources.values(), strict=True))
    needs = {
        module: {name if name in modules else name.rpartition(".")[0] for name in imports(source)}
        for module, source in modules.items()
    }
    TopologicalSorter(needs).prepare()


def test_no_modules_import_each_other_in_a_circle():
    check_no_circle(SOURCES)


@pytest.mark.parametrize("hiding", ["", "def f():\n    ", "if TYPE_CHECKING:\n    "])
def test_the_check_sees_a_circle(hiding):
    sources = {
        "io/__init__.py": "from lsnn_lightning.io import a",
        "io/a.py": "import lsnn_lightning.io.b",
        "io/b.py": f"{hiding}from lsnn_lightning.io import Name",
    }
    with pytest.raises(CycleError):
        check_no_circle(sources)


def test_training_never_reads_the_exact_solution():
    readers = {part_of(path) for path, source in SOURCES.items() if "exact_values" in source}
    assert readers <= {"problem", "reference", "reporting"} and "problem" in readers


def test_no_two_classes_or_type_aliases_share_a_name():
    names = Counter()
    for source in SOURCES.values():
        for node in ast.parse(source).body:
            if isinstance(node, ast.ClassDef):
                names[node.name] += 1
            elif isinstance(node, ast.Assign):
                names.update(target.id for target in node.targets if isinstance(target, ast.Name))
    capitalised = [name for name in names if name[0].isupper() and not name.isupper()]
    assert [name for name in capitalised if names[name] > 1] == []


def test_the_folders_of_the_tests_mirror_the_package():
    folders = {path.parent.relative_to(TESTS) for path in TESTS.rglob("test_*.py")} - {Path("scripts")}
    assert [folder for folder in folders if not (PACKAGE / folder).is_dir()] == []


def test_each_import_path_of_the_api_page_is_where_its_code_lives():
    shown = re.findall(
        r"from (lsnn_lightning\S+) import (.*)", (TESTS.parent / "docs/api.md").read_text("utf-8")
    )
    homes = {
        (path, getattr(getattr(import_module(path), name), "__module__", path))
        for path, names in shown
        for name in names.split(", ")
    }
    assert len(homes) >= 4 and all(path == home for path, home in homes)
