"""Solve one problem with the default solver, and draw the README's picture, docs/images/headline.png."""

from pathlib import Path

import lsnn_lightning as lsnn
from lsnn_lightning.reference.choice import reference_for
from lsnn_lightning.reporting import figures, panels

PICTURE = Path(__file__).resolve().parents[2] / "docs" / "images" / "headline.png"

# A pulse opens into a fan behind a shock, and a smooth hill ahead of it breaks. Then the two shocks merge.
PROBLEM = lsnn.Problem(
    flux="u**2 / 2",
    domain={"x": [0, 3.4]},
    t_end=5,
    initial="where(0.3 < x < 1.3, 1, 0) + where(1.7 < x < 2.9, 0.45*sin(pi*(x - 1.7)/1.2)**2, 0) - 0.15",
)


def main():
    solution = lsnn.solve(PROBLEM)
    figure = figures.canvas(14, 3.7)
    field, lines, traces, bound = figure.subplots(1, 4, width_ratios=[1, 1, 1.1, 0.7])
    panels.draw_space_time(field, solution)
    panels.draw_bends(lines, solution, solution.t_end)
    panels.draw_traces(traces, solution, reference_for(PROBLEM, 400), [1, 2.5, 5])
    panels.draw_bound(bound, solution)
    field.set_title("Burgers' equation")
    traces.set_title("against finite volumes")
    figures.save(figure, PICTURE)
    print(PICTURE)


if __name__ == "__main__":
    main()
