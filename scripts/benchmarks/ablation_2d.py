"""The ablation of the level sets, whose parts are patched out from here. `ablation 2` prints its table."""

import re
import shutil
import tempfile
import time
from collections.abc import Callable
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from unittest.mock import patch

import numpy as np
import yaml

import lsnn_lightning as lsnn
from lsnn_lightning import examples
from lsnn_lightning.solvers.direct import DirectSolve
from lsnn_lightning.solvers.level_sets import carrier, constants, faces, jumps, kernel, march, stack
from lsnn_lightning.solvers.level_sets.solver import LevelSets
from scripts.install.compiler import build
from scripts.peers.cases import CASES

TOLERANCE = 0.005
LIMIT = 20  # CPU seconds, after which a solve is cut off
TIMES, POINTS = 8, 400  # at which errors are measured, the points along each axis
QUIET = {"enable_progress_bar": False}

# Bodies for the kernel's `pool` and `crest`. The last reads u as the measure of the levels where φ > 0.
SORT = """
    for (int64_t j = 1; j < count; j++)
        for (int64_t i = j; i > 0 && phi[i - 1] < phi[i]; i--) {
            const double lower = phi[i - 1];
            phi[i - 1] = phi[i], phi[i] = lower;
        }"""
MEASURE = """
    double u = levels[0];
    for (int64_t j = 0; j + 1 < count; j++)
        u += (levels[j + 1] - levels[j]) * (fmax(phi[j], 0) + fmax(phi[j + 1], 0))
            / (fabs(phi[j]) + fabs(phi[j + 1]) + 1e-300);
    return u;"""


@dataclass(frozen=True)
class Plane:
    """A `problem:` section and its `exact(t, x, y)`. `window(t)` has the corners of all that can differ."""

    section: dict
    exact: Callable
    window: Callable | None = None

    def error(self, solution):
        """As the tolerance means it: the greatest ∫ |v − u| over the greatest ∫ |u − median u| so far."""
        random, cells = np.random.default_rng(0), np.indices((POINTS, POINTS)).reshape(2, -1).T
        box, gaps, sizes = np.transpose(list(self.section["domain"].values())), [], []
        for t in self.section["t_end"] * np.arange(1, TIMES + 1) / TIMES:
            lower, upper = self.window(t) if self.window else box
            x, y = (lower + (upper - lower) * (cells + random.random(cells.shape)) / POINTS).T
            u = self.exact(t, x, y)
            gaps.append(np.abs(solution(x, y, t) - u).mean())
            sizes.append(np.abs(u - np.median(u)).mean())
        return (gaps / np.maximum.accumulate(sizes)).max()

    def figures(self):
        """Error, estimate, CPU seconds and verdict of one solve."""
        problem, started = lsnn.Problem(**self.section), time.process_time()
        estimate = ""

        def watch(done, state=None):
            nonlocal estimate
            if state and (levels := state["climb"]["rungs"]):
                estimate = f"{levels[-1]['estimates'][-1]:.1e}"  # of the last finished march
            if time.process_time() - started > LIMIT:
                raise TimeoutError

        solve = DirectSolve(problem, LevelSets(TOLERANCE))
        try:
            blocks, solution = list(solve.blocks(watch)), solve.solution
            estimate = f"{blocks[-1].error.value:.1e}"
        except TimeoutError:
            solution = None
        seconds = time.process_time() - started
        if solution is None:
            return "", estimate, f"> {LIMIT}", "cut off"
        error = self.error(solution)
        verdict = "met" if error <= TOLERANCE else "**missed silently**"
        if any(block.advice for block in blocks):
            verdict = "reported as missed"
        return f"{error:.1e}", estimate, f"{seconds:.1f}", verdict


def example(name, exact):
    section = yaml.safe_load(examples.texts()[name])["problem"]
    return Plane({key: value for key, value in section.items() if key != "exact"}, exact)


def speck(radius=0.001, smooth=False):
    """A small disc or Gaussian that drifts, far from the nodes of any coarse lattice."""
    centre, velocity = np.array([0.3137, 0.4219]), np.array([1, 0.5])
    square = f"((x - {centre[0]})**2 + (y - {centre[1]})**2) / {radius}**2"
    section = example("drifting_disc", None).section
    section["initial"] = f"exp(-{square})" if smooth else f"where({square} < 1, 1, 0)"

    def exact(t, x, y):
        squares = ((np.c_[x, y] - centre - t * velocity) ** 2).sum(1) / radius**2
        return np.exp(-squares) if smooth else 1.0 * (squares < 1)

    return Plane(section, exact, lambda t: centre + t * velocity + [[-5 * radius], [5 * radius]])


def oblique_sine():
    """The 1D sine that breaks, along the diagonal."""
    sine = CASES["sine"]
    section = {"flux": ["u**2 / 4"] * 2, "t_end": 0.8, "initial": "0.5 + sin(pi*(x + y))"}
    section |= {"domain": dict.fromkeys("xy", sine.side), "boundary": dict.fromkeys("xy", "periodic")}
    return Plane(section, lambda t, x, y: sine.exact(t, x + y))


@contextmanager
def kernel_with(**bodies):
    """A copy of the kernel in which some functions have other bodies."""
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(shutil.copytree(Path(kernel.__file__).parent, Path(folder) / "kernel"))
        for name, body in bodies.items():
            found = 0
            for path in copy.glob("*.c"):
                pattern = rf"(?ms)^(\w[\w ]* {name}\([^)]*\) {{).*?^}}"
                text, count = re.subn(pattern, rf"\1{body}\n}}", path.read_text("utf-8"))
                path.write_text(text, "utf-8")
                found += count
            assert found == 1, f"the kernel has {found} functions `{name}`"
        lib = kernel.ffi.dlopen(str(build(copy, copy)))
        with patch.object(carrier, "lib", lib), patch.object(stack, "lib", lib):
            yield


def during(owner, name, change):
    """While a method runs, the patch `change(self)` holds."""
    method = getattr(owner, name)

    def changed(self, *arguments):
        with change(self):
            return method(self, *arguments)

    return patch.object(owner, name, changed)


def no_extrapolation():
    """For problems without given sides, where `bends` decides nothing else in a pair of steps."""
    return during(march.March, "_pair", lambda self: patch.object(self.paths, "bends", False))


def frame_at_rest():
    """The frame's velocity is the median of the jumps'."""
    return during(jumps.Jumps, "__init__", lambda _: patch.object(np, "median", lambda v, _: 0 * v[0]))


def no_intervals():
    return patch.object(faces.Face, "_limits", lambda _, x, __: np.outer([np.inf, -np.inf], np.ones(len(x))))


def no_probes():
    """Trees keep only the few probes that they spread over any box."""
    grow = stack.grow
    return patch.object(stack, "grow", lambda *arguments: grow(*arguments[:-1], arguments[-1][:0]))


VARIANTS = {
    "no pooling": partial(kernel_with, pool="", crest=MEASURE),
    "sorting for pooling": partial(kernel_with, pool=SORT, crest=MEASURE),
    "pooling only to read u": partial(kernel_with, pool=""),
    "no extrapolation": no_extrapolation,
    "no levels on plateaus": partial(patch.object, constants, "MOST_PLATEAUS", 0),
    "frame at rest": frame_at_rest,
    "no interval search": no_intervals,
    "no probes": no_probes,
}


def planes():
    """Each problem, and the variants that bear on it."""
    shocks = ["no pooling", "sorting for pooling", "pooling only to read u", "no extrapolation"]
    oblique = example("oblique_shock", lambda t, x, y: 1.0 * (x + 2 * y < 0.8 + 1.5 * t))
    return {
        "`four_quadrants`": (
            example("four_quadrants", CASES["quadrants"].exact),
            [*shocks, "no levels on plateaus"],
        ),
        "oblique sine": (oblique_sine(), shocks),
        "`oblique_shock`": (oblique, ["no levels on plateaus", "frame at rest"]),
        "sharp speck": (speck(), ["no interval search", "no probes"]),
        "smooth speck": (speck(smooth=True), ["no interval search", "no probes"]),
    }


def level_sets():
    lsnn.solve(lsnn.Problem(**speck(0.1).section), trainer=QUIET)  # a first call costs more
    print("| problem | variant | error | estimate | CPU s | tolerance |")
    print("| --- | --- | ---: | ---: | ---: | --- |")
    for title, (plane, names) in planes().items():
        for name in [None, *names]:
            with VARIANTS[name]() if name else nullcontext():
                row = "" if name else title, name or "the whole solver", *plane.figures()
            print(f"| {' | '.join(row)} |", flush=True)
