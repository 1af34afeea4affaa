"""Measure the default solver beside the two recipes, a DeepXDE PINN and PyClaw. See docs/peers.md.

Each run gets a fresh process with one thread. Finished runs are kept in scripts/peers/results.jsonl and not
repeated without --again. It ends by rewriting the tables and pictures of docs/peers.md
and docs/training.md, and the README's table beside PyClaw.
"""

import argparse
import importlib
import json
import os
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

from scripts.peers.cases import CASES

ROOT = Path(__file__).resolve().parents[2]
MODULES = {
    "pyclaw": "mesh",
    "deepxde": "pinn",
    "paper": "networks",
    "sampled": "networks",
    "default": "networks",
}

# The published settings. The last two problems are not in the paper, and borrow from those that are.
PAPER = {
    "shock": {"blocks": 5, "steps": 30_000},
    "fan": {"blocks": 2, "steps": 20_000},
    "sine": {"blocks": 8, "steps": 50_000, "widths": [30, 30], "residual": "eno", "alpha": 5}
    | {"rate": 0.005, "decay_every": 25_000},
    "flood": {"blocks": 2, "steps": 30_000, "residual": "godunov"},
    "quadrants": {"blocks": 5, "steps": 4000, "widths": [20, 20], "residual": "godunov", "h": 0.025},
}
# The most accurate of MC, superbee, van Leer and minmod, where that is not MC. Under the non-convex flux
# the first two converge to a wrong compound wave.
LIMITERS = {"shock": "superbee", "fan": "superbee", "flood": "vanleer", "limit": "superbee"}
MESHES = (100, 400, 1600, 6400, 25_600)
FINER_MESHES = {"fan": (70_000,)}  # where it takes seconds to pass an error of 1e-5
# In 2D superbee is the most accurate, and the finest mesh takes minutes. These follow 25 to 400 cells.
PLANE_MESHES = {"quadrants": (800, 1100), "disc": (560,), "swirl": (720, 1000)}
UNSPLIT = {"swirl"}  # where the unsplit scheme is the sooner at a given error
TOLERANCES = {1: (1e-2, 1e-3, 1e-5, 1e-6, 1e-7), 2: (5e-3, 2e-3)}  # by dimension, beside the default


def settings(solver, name):
    """The runs of one solver on one problem. The default solver's first is the one with nothing set."""
    flat = CASES[name].dim == 1
    if solver == "pyclaw" and flat:
        schemes = {LIMITERS.get(name, "MC"): MESHES + FINER_MESHES.get(name, ()), "weno": MESHES[:-1]}
        return [{"cells": n, "scheme": scheme} for scheme, meshes in schemes.items() for n in meshes]
    if solver == "pyclaw":
        meshes = (25, 50, 100, 200, 400, *PLANE_MESHES[name])
        return [{"cells": n, "scheme": "superbee", "split": name not in UNSPLIT} for n in meshes]
    if solver != "default" and name not in PAPER:  # the other networks run only where they have settings
        return []
    if solver == "deepxde":
        # A shock needs added viscosity, as the plain run on the first problem shows. A fan needs none.
        plain = [{"viscosity": 0, "adam": 5000, "lbfgs": 2100}] if name in ("shock", "fan") else []
        viscous = [{"viscosity": v, "adam": 2000, "lbfgs": 2100} for v in (0.002, 0.01) if name != "fan"]
        return plain + viscous
    if solver == "paper":
        full = {
            "method": "paper",
            "residual": "roe",
            "h": 0.01,
            "scaled": False,
            "tolerance": None,
            **PAPER[name],
        }
        return [full | {"steps": full["steps"] // share} for share in (10, 3, 1)]
    if solver == "sampled":
        return [{"method": "sampled", "tolerance": None, "steps": steps} for steps in (40, 150, None, 1200)]
    return [{}, *({"tolerance": tolerance} for tolerance in TOLERANCES[CASES[name].dim])]


def work(job, path):
    """Do one run in this process, and write its figures."""
    os.chdir(path.parent)  # PyClaw writes a log wherever it is imported
    module = importlib.import_module(f"scripts.peers.{MODULES[job['solver']]}")
    before = _peak_megabytes()
    points = list(module.run(CASES[job["case"]], **job["settings"]))
    path.write_text(json.dumps({**job, "points": points, "memory": _peak_megabytes(), "imports": before}))


def _peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


def measure(job):
    """The figures of one run, or None if it failed."""
    threads = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "result.json"
        command = [sys.executable, "-m", "scripts.peers", "--job", json.dumps(job), "--results", path]
        done = subprocess.run(command, cwd=ROOT, env=os.environ | threads, capture_output=True, text=True)
        if done.returncode:
            print(f"failed with status {done.returncode}:\n{done.stderr[-1500:]}", file=sys.stderr)
            return None
        return json.loads(path.read_text())


def read(path):
    """The results by `key`."""
    lines = path.read_text().splitlines() if path.exists() else []
    return {key(result): result for result in map(json.loads, lines)}


def write(path, known):
    """Keep the results that the benchmark still asks for, in its order and to four digits. Returns them."""
    lines = [json.dumps(known[key(job)]) for job in jobs(MODULES, CASES) if key(job) in known]
    results = [json.loads(line, parse_float=lambda text: float(f"{float(text):.4g}")) for line in lines]
    path.write_text("".join(json.dumps(result) + "\n" for result in results))
    return results


def key(job):
    return json.dumps([job["solver"], job["case"], job["settings"]], sort_keys=True)


def jobs(solvers, names):
    """Problem by problem, so that the solvers of one are timed under much the same load."""
    runs = ((solver, name, each) for name in names for solver in solvers for each in settings(solver, name))
    return [dict(zip(("solver", "case", "settings"), run, strict=True)) for run in runs]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--solvers", nargs="*", choices=MODULES, default=list(MODULES), help="run only these, or none")
    add("--cases", nargs="+", choices=CASES, default=list(CASES), help="run only these problems")
    add("--again", action="store_true", help="repeat the chosen runs even if they are finished")
    add(
        "--results", type=Path, default=ROOT / "scripts" / "peers" / "results.jsonl", help="the runs' figures"
    )
    add("--docs", type=Path, default=ROOT / "docs", help="the folder of the pages and their images")
    add("--job", type=json.loads, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.job:
        return work(options.job, options.results)

    known, failures = read(options.results), 0
    for job in jobs(options.solvers, options.cases):
        if options.again or key(job) not in known:
            print(job["solver"], job["case"], job["settings"] or "", file=sys.stderr)
            known.pop(key(job), None)  # a run that now fails must not keep its old figures
            if result := measure(job):
                known[key(job)] = result
            failures += result is None
            write(options.results, known)

    from scripts.peers import summary, training  # only now: a child's peak memory starts from its parent's

    results = write(options.results, known)
    print(summary.rewrite(results, options.docs / "peers.md"))
    summary.rewrite(results, options.docs.parent / "README.md", summary.headline)
    summary.draw(results, options.docs / "images" / "peers.png")
    print(training.rewrite(results, options.docs / "training.md"))
    training.draw(results, options.docs / "images" / "training.png")
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
