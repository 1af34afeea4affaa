"""Marks on 1D pictures where the flux of a scalar law jumps, and while it is switched off."""

from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.patheffects import withStroke

from lsnn_lightning.equations.discontinuities import differs, jump_places
from lsnn_lightning.equations.faces import INSIDE
from lsnn_lightning.equations.law import Law
from lsnn_lightning.functions.search import evenly

MOST_PLACES = 100  # more would hide the picture
MOST_SWITCHES = 400  # as many as the picture has rows
STOPPED = "#e8212b"
OUTLINED = [withStroke(linewidth=1.9, foreground="0.15")]  # to show on light and dark colours alike


def mark_field(panel: Axes, law: Law, t_end: float) -> None:
    """On a picture over x and t, for an unscaled law: jumps in x are dashed, stretches without flux red."""
    if len(law.fields) > 1:
        return
    places, switches = jump_places(law, 0, 0), jump_places(law, 0, 1)
    if len(places) > MOST_PLACES or not len(places) + len(switches):
        return
    edges = torch.cat([evenly(law.lower[0], law.upper[0], 2), places]).sort().values
    times = torch.cat([evenly(0, t_end, 2), switches[switches < t_end]]).sort().values
    if len(switches) > MOST_SWITCHES:
        times = evenly(0, t_end, MOST_SWITCHES + 1)

    def at(x: torch.Tensor) -> torch.Tensor:
        """Points (..., T, 2) at x (...), one between each two times."""
        return torch.stack(torch.broadcast_tensors(x[..., None], times[:-1].lerp(times[1:], 0.382)), -1)

    across = edges[:-1] + edges.diff() * evenly(0.1, 0.9, 5)[:, None]
    stopped = (law.scalar.probed(0, at(across)) == 0).flatten(0, 1).all(0) & (not law.has_diffusion)
    margin = INSIDE * (law.upper[0] - law.lower[0])
    jumps = differs(law, 0, at(torch.stack([places - margin, places + margin])))
    jumps &= ~(stopped[:-1] | stopped[1:])

    limits = {"xlim": panel.get_xlim(), "ylim": panel.get_ylim()}
    place, start, stop = _runs(jumps.numpy())
    if len(place):
        style: dict[str, Any] = {
            "colors": "white",
            "linestyles": "--",
            "linewidths": 0.9,
            "path_effects": OUTLINED,
        }
        panel.vlines(places[place], times[start], times[stop], label="flux jumps", **style)
    stretch, start, stop = _runs(stopped.numpy())
    for i in np.unique(stretch):
        own = stretch == i
        t = torch.stack([times[start[own]], times[stop[own]], times[stop[own]]], 1).flatten().numpy()
        panel.fill_betweenx(
            t,
            float(edges[i]),
            float(edges[i + 1]),
            where=(np.arange(len(t)) % 3 < 2).tolist(),
            facecolor="none",
            edgecolor=STOPPED,
            hatch="///",
            linewidth=1.5,
            label="no flux" if i == stretch[0] else None,
        )
    panel.set(**limits)
    if panel.get_legend_handles_labels()[0]:
        panel.legend(loc="upper left", fontsize="x-small", facecolor="0.7", framealpha=0.9)


def mark_traces(panel: Axes, law: Law) -> None:
    """On a picture of u over x, for an unscaled law: the places at which the flux ever jumps."""
    places = jump_places(law, 0, 0).tolist() if len(law.fields) == 1 else []
    if 0 < len(places) <= MOST_PLACES:
        style: dict[str, Any] = {"colors": "0.55", "linestyles": ":", "linewidths": 0.9, "zorder": 0}
        panel.vlines(places, 0, 1, transform=panel.get_xaxis_transform(), label="flux jumps", **style)


def _runs(holds: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The row, first column and one past the last column of each run of True."""
    steps = np.diff(holds.astype(int), prepend=0, append=0)
    row, start = np.nonzero(steps > 0)
    return row, start, np.nonzero(steps < 0)[1]
