"""Time the trained knots beside PyClaw and the mesh, for the tables and the curves of docs/trained_knots.md.

python -m scripts.peers.trained_knots     # needs the extra `peers`, and takes about two minutes
"""

import contextlib
import json
import tempfile
import time
from pathlib import Path
from statistics import median

import numpy as np
import torch

import lsnn_lightning as lsnn
from lsnn_lightning.reporting import figures
from scripts.peers.summary import SOLVERS, markdown, seconds_at, short
from scripts.peers.systems import DAM, SOD, PyClawRun

RESULTS = Path(__file__).with_suffix(".json")
PAGE = Path(__file__).resolve().parents[2] / "docs" / "trained_knots.md"
START, END = "<!-- written by scripts.peers.trained_knots -->", "<!-- end of the tables -->"
TARGETS = (1e-3, 1e-4, 1e-5)  # the errors at which times are compared
TOLERANCES = {"trained_knots": (1e-2, 3e-3, 1e-3, 3e-4, 1e-4, 3e-5, 1e-5), "mesh": (2e-2, 1e-2, 3e-3)}
LIMITERS = ("minmod", "vanleer", "MC", "superbee")
COARSE, FINE = (125, 250, 500, 1000, 2000, 4000), (8000, 16_000, 32_000)  # PyClaw's cells
BRIEF, REPEATS = 0.5, 5  # a run of fewer seconds is repeated, and the median counts
CURVES = {
    "trained_knots": ("trained knots", "#d1495b", "o"),
    "mesh": ("the mesh", "#3b6fb6", "s"),
    "pyclaw": SOLVERS["pyclaw"],
}

LAYER = {"flux": "u**2/2", "domain": {"x": [-1, 1]}, "t_end": 1, "initial": "-sin(pi*x)"}
LAYER |= {"boundary": {"x": [0, 0]}}
FRONT = {"flux": "u**2/2", "diffusion": 1e-3, "domain": {"x": [-1, 6]}, "boundary": {"x": [1, 0]}}
FRONT |= {"initial": "0.5 - 0.5*tanh(x/4e-3)"}
HILL = {"flux": "u", "domain": {"x": [0, 1]}, "initial": "sin(pi*x)**8", "boundary": {"x": "periodic"}}
# A problem, and one that would cost a mesh far more.
PAIRS = {
    "viscous Burgers from a sine: ν = 0.01/π, then 10⁻⁵": [
        LAYER | {"diffusion": nu} for nu in (0.01 / np.pi, 1e-5)
    ],
    "a viscous front that travels steadily: until t = 1, then 10": [FRONT | {"t_end": t} for t in (1, 10)],
    "a hill that is carried round a ring: one lap, then ten": [HILL | {"t_end": t} for t in (1, 10)],
}


def repeated(once):
    """`once()` gives a result and its seconds. Returns the result and the usual seconds."""
    result, first = once()
    return result, median([first, *(once()[1] for _ in range((REPEATS - 1) * (first < BRIEF)))])


def solved(config, **solver):
    """A solution and its seconds, from stating the problem on. They include the estimate's coarser solves."""

    def once():
        clock = time.process_time()
        problem = lsnn.Problem(**config)
        solution = lsnn.solve(problem, solver=solver, trainer={"enable_progress_bar": False})
        return solution, time.process_time() - clock

    return repeated(once)


def by_us(system, method, tolerance):
    solution, seconds = solved(system.config(), method=method, tolerance=tolerance)
    error = system.worst_error(lambda t, x: solution(*x.T, t).T)
    return {"l1": error, "seconds": seconds, "settings": {"tolerance": tolerance}}


def by_pyclaw(system, cells, limiter):
    """The stops for measuring add a few steps, so a brief run is timed again without them."""
    error = system.worst_error(run := PyClawRun(system, cells, limiter))
    seconds = run.seconds
    if seconds < BRIEF:
        _, seconds = repeated(lambda: (None, PyClawRun(system, cells, limiter).march(system.t_end).seconds))
    return {"l1": error, "seconds": seconds, "settings": {"cells": cells, "limiter": limiter}}


def curves(system):
    """By solver, runs of falling error. PyClaw has the limiter that errs least on the last coarse mesh."""
    found = {method: [by_us(system, method, each) for each in own] for method, own in TOLERANCES.items()}
    best = min(LIMITERS, key=lambda each: system.worst_error(PyClawRun(system, COARSE[-1], each)))
    return found | {"pyclaw": [by_pyclaw(system, cells, best) for cells in COARSE + FINE]}


def measured():
    torch.set_num_threads(1)
    solved(DAM.config(), method="trained_knots", tolerance=0.5)  # the first call has imports to do
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):  # PyClaw's import opens a log
        return {
            "curves": {system.title: curves(system) for system in (SOD, DAM)},
            "pairs": {
                title: [solved(each, method="trained_knots")[1] for each in pair]
                for title, pair in PAIRS.items()
            },
        }


def _duel(found, target):
    """Our seconds at an error, PyClaw's, their ratio, and our run with that error as its tolerance."""
    errors, seconds = np.log(sorted((run["l1"], run["seconds"]) for run in found["trained_knots"])).T
    ours = np.exp(np.interp(np.log(target), errors, seconds, left=np.nan))
    theirs, beyond = seconds_at(found["pyclaw"], target)
    (asked,) = (run for run in found["trained_knots"] if run["settings"]["tolerance"] == target)
    mark, own = " †" * beyond, f"{asked['l1']:.1e} in {short(asked['seconds'])} s"
    return [f"{target:.0e}", short(ours), short(theirs) + mark, f"**{short(theirs / ours)}**{mark}", own]


def tables(results):
    duels = [
        ["problem", "error", "trained knots, s", "PyClaw, s", "ratio", "ours, with that as the tolerance"]
    ]
    for title, found in results["curves"].items():
        duels += [[title * (target == TARGETS[0]), *_duel(found, target)] for target in TARGETS]
    pairs = [["at the default tolerance", "first, s", "second, s", "ratio"]]
    pairs += [[title, short(a), short(b), short(b / a)] for title, (a, b) in results["pairs"].items()]
    return f"{markdown(duels, 1)}\n\n† Extrapolated beyond PyClaw's finest mesh.\n\n{markdown(pairs, 1)}"


def draw(results):
    figure = figures.canvas(11, 4.5)
    panels = figure.subplots(1, len(results["curves"]), sharex=True, sharey=True)
    for panel, (title, found) in zip(panels, results["curves"].items(), strict=True):
        for solver, (label, colour, marker) in CURVES.items():
            points = found[solver]
            if solver == "pyclaw":
                label = f"{label}, {points[0]['settings']['limiter']} limiter"
                further = [points[-1]["l1"], TARGETS[-1]]
                seconds = [seconds_at(points, each)[0] for each in further]
                panel.loglog(seconds, further, ":", color=colour, label="PyClaw, extrapolated", zorder=1)
            seconds, errors = ([point[key] for point in points] for key in ("seconds", "l1"))
            panel.loglog(seconds, errors, color=colour, marker=marker, markersize=4, linewidth=1, label=label)
        panel.set(xlabel="CPU seconds", title=title)
        panel.grid(alpha=0.3)
        panel.legend(loc="upper right")
    panels[0].set_ylabel("the worst field's L1 error, over its size")
    return figure


def publish(results):
    before, rest = PAGE.read_text("utf-8").split(START)
    PAGE.write_text(f"{before}{START}\n\n{tables(results)}\n\n{END}{rest.split(END, 1)[1]}", "utf-8")
    figures.save(draw(results), PAGE.parent / "images" / "trained_knots_peers.png")


if __name__ == "__main__":
    results = measured()
    RESULTS.write_text(json.dumps(results, indent=1) + "\n")
    print(tables(results))
    publish(results)
