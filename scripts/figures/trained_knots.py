"""Draw docs/images/trained_knots.png: the trained knots on Sod's tube, as paths and as polylines.

python -m scripts.figures.trained_knots
"""

from pathlib import Path

import numpy as np
import torch
from matplotlib.collections import LineCollection

import lsnn_lightning as lsnn
from lsnn_lightning.reporting import figures
from lsnn_lightning.solvers.trained_knots.network import PLACE
from scripts.figures.knots import KNOT
from scripts.peers.systems import SHOCK, SOD, SPEED

PICTURE = Path(__file__).resolve().parents[2] / "docs" / "images" / "trained_knots.png"
SOLVER = {"method": "trained_knots", "tolerance": 1e-2}  # loose, so that the knots can be told apart
TIMES = (0.2, 0.1, 0.02)


def paths(solution):
    """Each knot's path through each slab (N, 2, 2), from one point (x, t) to another."""
    pieces = []
    for network in (block.network for block in solution.blocks):
        t = network.times.unfold(0, 2, 1).repeat_interleave(network.firsts.diff(), 0)
        pieces.append(torch.stack([network.knots[..., PLACE], t], -1))
    return solution.scaling.from_unit(torch.cat(pieces)).numpy()


def places_at(pieces, t):
    (x0, x1), (t0, t1) = pieces.T
    t = min(t, t1.max())
    return (x0 + (x1 - x0) * (t - t0) / (t1 - t0))[(t0 < t) & (t <= t1)]


def draw_paths(panel, pieces):
    panel.add_collection(LineCollection(pieces, colors=KNOT, linewidths=0.6))
    for t in TIMES[1:]:
        panel.axhline(t, color="0.6", linewidth=0.6, linestyle=":")
    waves = {"fan": -0.6, "contact": SPEED, "shock": SHOCK}
    above = panel.secondary_xaxis("top")
    above.set_xticks([0.5 + speed * SOD.t_end for speed in waves.values()], [*waves])
    panel.set(xlabel="x", ylabel="t", title="the paths of the knots", xlim=SOD.side, ylim=(0, SOD.t_end))


def draw_polyline(panel, solution, x, t):
    fine = np.linspace(*SOD.side, 4001)
    panel.plot(x, solution["rho"](x, t), ".-", color=KNOT, linewidth=0.9, markersize=4, label="the network")
    panel.plot(fine, SOD.exact(t, fine)[0], color="0.85", linewidth=4, zorder=1, label="exact")
    panel.text(0.99, 0.9, f"t = {t:g}: {len(x)} knots", transform=panel.transAxes, ha="right", va="top")
    panel.set(ylabel="density", xlim=SOD.side, ylim=(0, 1.1))


@torch.no_grad()
def draw(solution):
    figure, pieces = figures.canvas(11, 5), paths(solution)
    left, right = figure.subfigures(1, 2)
    draw_paths(left.subplots(), pieces)
    panels = right.subplots(len(TIMES), sharex=True)
    for panel, t in zip(panels, TIMES, strict=True):
        draw_polyline(panel, solution, places_at(pieces, t), t)
    panels[0].set_title("the polyline through them, at three times")
    panels[-1].set_xlabel("x")
    panels[-1].legend(loc="lower left")
    return figure


if __name__ == "__main__":
    figures.save(draw(lsnn.solve(lsnn.Problem(**SOD.config()), solver=SOLVER)), PICTURE)
    print(PICTURE)
