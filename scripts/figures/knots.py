"""Draw docs/images/knots.png: the knots of a real solve, as paths in space and time and as polylines.

python -m scripts.figures.knots
"""

from pathlib import Path

import numpy as np
import torch
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D

import lsnn_lightning as lsnn
from lsnn_lightning.reporting import figures
from scripts.figures.headline import PROBLEM

PICTURE = Path(__file__).resolve().parents[2] / "docs" / "images" / "knots.png"
TOLERANCE = 3e-3  # loose, so that the knots are few enough to tell apart
TIMES = (4.2, 2.5, 0.6, 0)
KNOT, SHOCK = "#3b6fb6", "#d1495b"


def outlines(solution):
    """The left and right side (cells, 2, samples, 2) of every cell, as points (x, t)."""
    sides = []
    for block in solution.blocks:
        since, until = block.network.spans.T[..., None]
        t = torch.lerp(since, until, torch.linspace(0, 1, 17, dtype=torch.float64))
        x, _ = block.network.corners(torch.arange(len(t))[:, None].expand_as(t), t)
        sides.append(torch.stack([x, t.expand_as(x)], -1).transpose(0, 1))
    return solution.scaling.from_unit(torch.cat(sides)).numpy()


def draw_paths(panel, solution, cells):
    panel.add_collection(LineCollection(cells[:, 0], colors=KNOT, linewidths=0.8))
    times = np.linspace(0, solution.t_end, 1500)
    points = [(x, t) for t, shocks in zip(times, solution.shocks(times), strict=True) for x in shocks[0]]
    panel.plot(*np.transpose(points), ".", color=SHOCK, markersize=2.5)
    for t in TIMES:
        panel.axhline(t, color="0.6", linewidth=0.6, linestyle=":")
    notes = {
        "a jump opens\ninto a fan": ((0.36, 0.2), (0.22, 1.3)),
        "a hill\nbreaks": ((2.68, 0.95), (2.95, 1.4)),
        "the fan bends\nthe shock": ((2.44, 2.85), (1.2, 3.1)),
        "two shocks merge": ((2.79, 3.72), (1.6, 3.85)),
    }
    for text, (point, place) in notes.items():
        panel.annotate(text, point, place, arrowprops={"arrowstyle": "->", "color": "0.3"}, fontsize=9)
    keys = [Line2D([], [], color=KNOT, label="a knot"), Line2D([], [], color=SHOCK, lw=2.5, label="a shock")]
    panel.legend(handles=keys, loc="upper left")
    panel.set(xlabel="x", ylabel="t", title="the paths of the knots")
    panel.set(xlim=(*solution.lower, *solution.upper), ylim=(0, solution.t_end))


def draw_polyline(panel, solution, t):
    time = solution.scaling.to_unit(torch.tensor([0.0, t], dtype=torch.float64))[1]
    network = next(block.network for block in solution.blocks if time <= block.network.t_end)
    alive = ((network.spans[:, 0] <= time) & (time < network.spans[:, 1])).nonzero()[:, 0]
    x, v = (each.T.flatten() for each in network.corners(alive, time))
    x, v = solution.scaling.from_unit(x[:, None])[:, 0], solution.scaling.value_from_unit(v)
    panel.plot(x, v, ".-", color=KNOT, linewidth=0.9, markersize=5)
    place, left, right, _ = solution.shocks(t)
    panel.vlines(place, left, right, color=SHOCK, linewidth=2, zorder=3)
    panel.text(0.99, 0.9, f"t = {t:g}", transform=panel.transAxes, ha="right", va="top")
    panel.set(ylabel="v", xlim=(*solution.lower, *solution.upper), ylim=(-0.3, 1))


@torch.no_grad()
def draw(solution):
    figure = figures.canvas(11, 5)
    left, right = figure.subfigures(1, 2)
    draw_paths(left.subplots(), solution, outlines(solution))
    panels = right.subplots(len(TIMES), sharex=True)
    for panel, t in zip(panels, TIMES, strict=True):
        draw_polyline(panel, solution, t)
    panels[0].set_title("the polyline through them, at the dotted times")
    panels[-1].set_xlabel("x")
    return figure


if __name__ == "__main__":
    figures.save(draw(lsnn.solve(PROBLEM, tolerance=TOLERANCE)), PICTURE)
    print(PICTURE)
