"""The trained methods at equal time: the table and the picture of docs/training.md."""

import numpy as np
from matplotlib.figure import Figure

from scripts.peers import summary
from scripts.peers.cases import CASES

TRAINED = ("sampled", "paper", "deepxde")


def error_at(results, solver, name, seconds):
    """The least error that any run had reached by then, or None."""
    points = [point for run in summary.runs(results, solver, name) for point in run]
    return min((point["l1"] for point in points if point["seconds"] <= seconds), default=None)


def names(results):
    return [name for name in CASES if all(summary.runs(results, solver, name) for solver in TRAINED)]


def table(results):
    """At the time of DeepXDE's best. Ours is that of a measured run that took no longer."""
    rows = [["problem", "CPU s", "DeepXDE", "`paper`", "`sampled`", "DeepXDE ÷ `sampled`"]]
    for name in names(results):
        best = summary.contenders(results, name)["deepxde"]
        errors = [error_at(results, solver, name, best["seconds"]) for solver in reversed(TRAINED)]
        shown = ["none yet" if error is None else f"{error:.1e}" for error in errors]
        ratio = f"**{summary.short(errors[0] / (errors[-1] or np.inf))}**"
        rows.append([CASES[name].title, summary.short(best["seconds"]), *shown, ratio])
    return summary.markdown(rows, 1)


def rewrite(results, page):
    return summary.rewrite(results, page, table)


def draw(results, path):
    if not (shown := names(results)):
        return
    figure, keys = Figure(figsize=(13, 3.6), dpi=110, layout="constrained"), {}
    panels = figure.subplots(1, len(shown), sharex=True, sharey=True, squeeze=False)[0]
    for panel, name in zip(panels, shown, strict=True):
        keys |= summary.curves_of(panel, results, name, "seconds", TRAINED)
        panel.set(xlabel="CPU seconds", title=CASES[name].title)
        panel.grid(alpha=0.3)
    panels[0].set_ylabel("relative L1 error")
    figure.legend([*keys.values()][::-1], [*keys][::-1], loc="outside lower center", ncols=3, frameon=False)
    figure.savefig(path)
