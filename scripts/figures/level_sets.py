"""Draw docs/images/level_sets.png: the outlines of a real solve, their tree, and their level functions.

python -m scripts.figures.level_sets
"""

from pathlib import Path

import numpy as np
import torch
from matplotlib import colormaps
from matplotlib.collections import PolyCollection

import lsnn_lightning as lsnn
from lsnn_lightning.reporting import figures

PICTURE = Path(__file__).resolve().parents[2] / "docs" / "images" / "level_sets.png"

# The hill's top moves faster than its foot, so its front steepens into a curved shock.
PROBLEM = lsnn.Problem(
    flux=["u**2 / 2", "u**2 / 4"],
    domain={"x": [0, 1], "y": [0, 1]},
    t_end=0.6,
    initial="cos(pi/2 * min(hypot(x - 0.35, y - 0.4) / 0.3, 1))**2",
)
TOLERANCE = 0.02
LEVELS = (0.1, 0.25, 0.4, 0.55, 0.7)  # those that are drawn; the solver holds more
COLOURS = colormaps["plasma"](np.linspace(0, 0.85, len(LEVELS)))
CUT = 0.52  # the y along which the level functions are drawn
GRID = np.linspace(0, 1, 601)


def at_start(solution, block):
    """A block's first time, the corners (leaves, 4, 2) of its tree, and φ(x, y) (..., levels drawn)."""
    scaling, stack = solution.scaling, block.network.inner.stack()
    t = block.network.passage.start * scaling.length[-1]
    lower, sizes = stack.tree.leaves
    corners = lower[:, None] + sizes[:, None] * [(0, 0), (1, 0), (1, 1), (0, 1)]
    levels = scaling.value_from_unit(torch.from_numpy(stack.levels)).numpy()
    weights = np.array([np.interp(LEVELS, levels, row) for row in np.eye(len(levels))])

    def phi(x, y):
        points = scaling.to_unit(torch.from_numpy(np.stack(np.broadcast_arrays(x, y), -1))).numpy()
        return (stack.tree(points.reshape(-1, 2)) @ weights).reshape(*points.shape[:-1], -1)

    return t, scaling.from_unit(torch.from_numpy(corners)).numpy(), phi


def draw_outlines(panel, corners, phi):
    panel.add_collection(PolyCollection(corners, facecolors="none", edgecolors="0.7", linewidths=0.5))
    for values, colour in zip(np.moveaxis(phi(GRID, GRID[:, None]), -1, 0), COLOURS, strict=True):
        panel.contour(GRID, GRID, values, [0], colors=[colour], linewidths=1.5)
    panel.set(xlabel="x", ylabel="y", aspect="equal")


def draw(solution):
    figure = figures.canvas(13, 4.3)
    first, last, cut = figure.subplots(1, 3, width_ratios=[1, 1, 1.15])
    for panel, block in ((first, solution.blocks[0]), (last, solution.blocks[-1])):
        t, corners, phi = at_start(solution, block)
        draw_outlines(panel, corners, phi)
        panel.set_title(f"outlines and tree at t = {t:.2g}")
    last.axhline(CUT, color="0.2", linewidth=0.8, linestyle=":")
    for level, values, colour in zip(LEVELS, phi(GRID, CUT).T, COLOURS, strict=True):
        cut.plot(GRID, values, color=colour, label=f"k = {level}")
    cut.axhline(0, color="0.2", linewidth=0.8)
    cut.legend(loc="upper right")
    cut.set(xlabel="x", ylabel="φ", xlim=(0, 1), title="level functions along the dotted line")
    return figure


if __name__ == "__main__":
    figures.save(draw(lsnn.solve(PROBLEM, tolerance=TOLERANCE)), PICTURE)
    print(PICTURE)
