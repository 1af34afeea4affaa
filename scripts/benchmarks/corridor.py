"""Time the default solver on an hour of traffic through 20 signals. See docs/gallery.md.

    python -m scripts.benchmarks.corridor

Each row is the CPU time of stating and solving one problem with one thread, imports aside.
"""

import itertools
import time

import numpy as np
import torch
import torch._dynamo  # the first optimiser would import it, on the clock

import lsnn_lightning as lsnn
import lsnn_lightning.runs.wiring  # `solve` would import it, on the clock

SIGNALS, SPACING, CROSSING = 20, 400, (300, 315)  # metres; each stretch has its crossing at the same place
HOUR, CYCLE, RED, OFFSET = 3600, 90, 45, 20  # seconds; a signal turns red OFFSET after the one before it
DIAGRAMS = {"triangular": "min(15*u, 5*(0.14 - u))", "Greenshields": "15*u*(1 - u/0.14)"}
CAPACITY = 0.525  # cars per second, of either diagram
ARRIVING = 0.014  # cars per metre, which the first signal can serve
FORMS = ("formula", "tables")


def corridor(diagram, form, arriving=ARRIVING, signals=SIGNALS, t_end=HOUR):
    """An empty street that fills from its left end. The signals are stated by a formula or by tables of x."""
    length = signals * SPACING
    if form == "formula":
        offset = f"{OFFSET}*floor(x/{SPACING})"
        crossing = f"{CROSSING[0]} < x % {SPACING} < {CROSSING[1]}"
    else:
        starts = SPACING * np.arange(signals)
        offset = _steps(np.r_[starts, length], OFFSET * np.arange(signals))
        edges = np.r_[0, np.add.outer(starts, CROSSING).ravel(), length]
        crossing = _steps(edges, np.arange(2 * signals + 1) % 2)
    return lsnn.Problem(
        flux=f"(1 - crossing*((t - offset) % {CYCLE} < {RED})) * {DIAGRAMS[diagram]}",
        domain={"x": [0, length]},
        t_end=t_end,
        initial=0,
        boundary={"x": [arriving, "outflow"]},
        parameters={"offset": offset, "crossing": crossing},
    )


def _steps(edges, values):
    return {"of": "x", "rows": np.c_[np.repeat(edges, 2)[1:-1], np.repeat(values, 2)].tolist()}


def main():
    torch.set_num_threads(1)
    print("| diagram | signals stated by | CPU s | cars that left | bound, in cars |")
    print("| --- | --- | ---: | ---: | ---: |")
    for diagram, form in itertools.product(DIAGRAMS, FORMS):
        started = time.process_time()
        solution = lsnn.solve(corridor(diagram, form), trainer={"enable_progress_bar": False})
        seconds = time.process_time() - started
        left, bound = solution.passed(SIGNALS * SPACING, HOUR), solution.bound(HOUR)
        print(f"| {diagram} | {form} | {seconds:.1f} | {left:.2f} | {bound:.1e} |", flush=True)


if __name__ == "__main__":
    main()
