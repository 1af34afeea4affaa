"""The tables and the picture of docs/peers.md, and the README's table beside PyClaw."""

import re

import numpy as np
from matplotlib.figure import Figure

from scripts.peers.cases import CASES, FLOOR

SOLVERS = {
    "default": ("default solver", "#d1495b", "o"),
    "sampled": ("sampled cells", "#7b4fa3", "P"),
    "paper": ("paper's recipe", "#e9a23b", "^"),
    "deepxde": ("DeepXDE", "#3b6fb6", "s"),
    "pyclaw": ("PyClaw", "#2a9d6f", "D"),
}
COSTS = {"seconds": "CPU seconds", "stored": "numbers stored"}
TARGETS = (1e-3, 1e-4, 1e-5)  # relative L1 errors at which the two fast solvers are compared
PLANE_TARGETS = {"quadrants": (1e-2, 3e-3, 1e-3), "disc": (0.2, 0.05), "swirl": (0.2, 0.05)}
HEADLINE = {"sine": TARGETS, "flood": (1e-3, 1e-5), "quadrants": (1e-2, 1e-3), "disc": (0.2, 0.05)}
RATIOS = ("PyClaw's s", "ratio", "ratio, by cell means")
START, END = "<!-- written by scripts.peers -->", "<!-- end of the tables -->"


def runs(results, solver, name):
    """For each run, the points at which it was measured, each with the run's settings and memory."""
    chosen = [result for result in results if (result["solver"], result["case"]) == (solver, name)]
    return [[result | _floored(point) for point in result["points"]] for result in chosen]


def _floored(point):
    return point | (FLOOR if point["l1"] < FLOOR["l1"] else {})


def contenders(results, name):
    """The point that stands for each solver: ours as shipped, the PINN's best, and the mesh nearest ours."""
    points = {solver: [p for run in runs(results, solver, name) for p in run] for solver in SOLVERS}
    chosen = {
        "default": next((point for point in points["default"] if not point["settings"]), None),
        "sampled": next((point for point in points["sampled"] if point["settings"]["steps"] is None), None),
        "paper": max(points["paper"], key=lambda point: point["settings"]["steps"], default=None),
        "deepxde": min(points["deepxde"], key=lambda point: point["l1"], default=None),
    }
    if meshes := [point for point in points["pyclaw"] if not _is_weno(point)]:
        wanted = chosen["default"]["l1"] if chosen["default"] else FLOOR["l1"]
        chosen["pyclaw"] = min(meshes, key=lambda point: abs(np.log(point["l1"] / wanted)))
    return {solver: point for solver, point in chosen.items() if point}


def _is_weno(point):
    return point["settings"].get("scheme") == "weno"


def seconds_at(meshes, error, norm="l1", dim=1):
    """The time in which a rising series of meshes reaches an error, and whether that lies beyond the finest.

    It is a power law between the two meshes around that error. Beyond the finest, the cells go by the power
    law of the last two, and the time at most by the cells along an axis to the power `dim` + 1.
    """
    errors, cells, seconds = np.log([(p[norm], p["settings"]["cells"], p["seconds"]) for p in meshes]).T
    if (short := errors[-1] - np.log(error)) <= 0:
        return np.exp(np.interp(np.log(error), errors[::-1], seconds[::-1])), False
    growth = min(seconds[-1] - seconds[-2], (dim + 1) * (cells[-1] - cells[-2]))
    with np.errstate(over="ignore"):  # a scheme that has stopped converging never gets there
        return np.exp(seconds[-1] + growth * short / max(errors[-2] - errors[-1], 1e-9)), True


def duel(results, name, target):
    """Our run that reaches an error, and PyClaw's seconds to it at points and by cell means; or None.

    In 1D our runs differ in time mostly by chance, so the loosest stands for them, and in 2D the fastest.
    PyClaw has the sooner of its two solvers. Each of its times comes with whether it was extrapolated.
    """
    ours, meshes = ([p for (p,) in runs(results, solver, name)] for solver in ("default", "pyclaw"))
    schemes = ([point for point in meshes if _is_weno(point) == weno] for weno in (False, True))
    series, dim = [each for each in schemes if len(each) > 1], CASES[name].dim
    enough = [point for point in ours if point["l1"] <= target]
    if not (series and enough):
        return None
    own = min(enough, key=lambda point: -point["l1"] if dim == 1 else point["seconds"])
    return own, *(min(seconds_at(each, target, norm, dim) for each in series) for norm in ("l1", "means"))


def _marked(seconds, beyond, over=1, style=""):
    return f"{style}{short(seconds / over)}{style}" + " †" * beyond


def _ratios(own, points, means):
    return [_marked(*points), _marked(*points, own["seconds"], "**"), _marked(*means, own["seconds"])]


def race(results):
    rows = [["problem", "L1", "our L1", "our s", "of it `Problem()`", "first call", *RATIOS]]
    for name, case in CASES.items():
        for target in TARGETS if case.dim == 1 else ():
            if found := duel(results, name, target):
                own, title = found[0], case.title * (target == TARGETS[0])
                times = [short(own[key]) for key in ("seconds", "stating", "first")]
                rows.append([title, f"{target:.0e}", _error(own, "l1"), *times, *_ratios(*found)])
    return markdown(rows, 1)


def plane_race(results):
    """The error of PyClaw's finest mesh is among the targets."""
    rows = [["problem", "L1", "our tolerance", "our L1", "our s", *RATIOS]]
    for name, targets in PLANE_TARGETS.items():
        finest = [point["l1"] for (point,) in runs(results, "pyclaw", name)[-1:]]
        for i, target in enumerate(sorted([*targets, *finest], reverse=True)):
            if found := duel(results, name, target):
                own, title = found[0], CASES[name].title * (i == 0)
                ours = own["settings"].get("tolerance", "default"), _error(own, "l1"), short(own["seconds"])
                rows.append([title, f"{target:.1e}", *map(str, ours), *_ratios(*found)])
    return markdown(rows, 1)


def headline(results):
    """The README's table, which has for each problem a rough error and a fine one."""
    rows = [["problem", "L1 error", "default solver", "PyClaw", "PyClaw, by cell means"]]
    for name, targets in HEADLINE.items():
        for i, target in enumerate(targets):
            if found := duel(results, name, target):
                own, *theirs = found
                times = [short(own["seconds"]), *(_marked(*each) for each in theirs)]
                rows.append([CASES[name].title * (i == 0), f"{target:.0e}", *times])
    return markdown(rows, 1)


def refinement(results, name):
    """The L1 errors of PyClaw's two solvers, mesh by mesh."""
    meshes = [point for (point,) in runs(results, "pyclaw", name)]
    counts = sorted({point["settings"]["cells"] for point in meshes})
    rows = [["cells", *(f"{count:,}" for count in counts)]]
    for title, weno in (("WENO5", True), ("classic", False)):
        errors = {p["settings"]["cells"]: _error(p, "l1") for p in meshes if _is_weno(p) == weno}
        rows.append([title, *(errors.get(count, "") for count in counts)])
    return markdown(rows, 1)


def _error(point, norm):
    return f"{'< ' * (point['l1'] == FLOOR['l1'])}{point[norm]:.1e}"


def tables(results):
    figures = [["problem", "solver", "L1", "L2", "CPU s", "peak MB", "numbers stored"]]
    for name, case in CASES.items():
        chosen = contenders(results, name)
        for i, (solver, point) in enumerate(chosen.items()):
            costs = short(point["seconds"]), f"{point['memory']:.0f}", f"{point['stored']:,}"
            errors = [_error(point, norm) for norm in FLOOR]
            figures.append(["" if i else case.title, _label(solver, point, case), *errors, *costs])
    parts = ("### Time to a given error in 1D", race(results))
    parts += (
        "### Time to a given error in 2D",
        plane_race(results),
        "† Extrapolated beyond PyClaw's finest mesh.",
    )
    parts += ("### PyClaw's L1 error at the speed limit", refinement(results, "limit"))
    return "\n\n".join([*parts, "### All solvers", markdown(figures, 2)])


def rewrite(results, page, tables=tables, marks=(START, END)):
    """Put the tables between the two marks on the page, and return them."""
    text = tables(results)
    if page.exists():
        old = page.read_text("utf-8")
        page.write_text(re.sub("(?s)" + ".*".join(marks), f"\n\n{text}\n\n".join(marks), old), "utf-8")
    return text


def draw(results, path):
    """Error against time and against numbers stored, for the problems in 1D and then for those in 2D."""
    figure, keys = Figure(figsize=(13, 11), dpi=110, layout="constrained"), {}
    for dim, part in enumerate(figure.subfigures(2), 1):
        names = [name for name, case in CASES.items() if case.dim == dim]
        rows = part.subplots(2, len(names), sharex="row", sharey=True)
        for panels, (cost, label) in zip(rows, COSTS.items(), strict=True):
            for panel, name in zip(panels, names, strict=True):
                keys |= curves_of(panel, results, name, cost)
                panel.set(xlabel=label, title=CASES[name].title if cost == "seconds" else "")
                panel.grid(alpha=0.3)
                if dim == 1:
                    panel.axhline(FLOOR["l1"], color="0.5", linestyle=":", linewidth=1)
            panels[0].set_ylabel("relative L1 error")
    figure.legend([*keys.values()][::-1], [*keys][::-1], loc="outside lower center", ncols=5, frameon=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path)


def curves_of(panel, results, name, cost, solvers=tuple(SOLVERS)):
    """A line joins a PINN's stages, or a solver's runs. Returns one for each solver's title."""
    lines = {}
    for solver in reversed(solvers):
        title, colour, marker = SOLVERS[solver]
        curves = runs(results, solver, name)
        if solver != "deepxde":
            ends = [run[-1] for run in curves if not _is_weno(run[-1])]
            curves = [
                sorted(
                    ends,
                    key=lambda point: point["seconds"] if solver in ("paper", "sampled") else -point["l1"],
                )
            ]
        for curve in curves:
            x, y = ([point[key] for point in curve] for key in (cost, "l1"))
            (lines[title],) = panel.loglog(x, y, color=colour, marker=marker, markersize=4, linewidth=1)
    return lines


def _label(solver, point, case):
    title, settings = SOLVERS[solver][0], point["settings"]
    if solver == "deepxde":
        return f"{title}, ν = {settings['viscosity']:g}"
    if solver == "pyclaw":
        return f"{title}, {settings['cells']:,}{'²' * (case.dim == 2)} cells"
    return f"{title} (short of its tolerance)" if point["short"] else title


def short(value):
    """Two digits, without an exponent."""
    rounded = float(f"{value:.2g}")
    return f"{rounded:,.0f}" if rounded >= 10 else f"{rounded:g}"


def markdown(rows, texts):
    """A table whose first `texts` columns are words, and the rest numbers."""
    rule = ["---"] * texts + ["---:"] * (len(rows[0]) - texts)
    return "\n".join(f"| {' | '.join(row)} |" for row in (rows[0], rule, *rows[1:]))
