"""The single panels of which figures are made. Each shows a solution of one field, under its name."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap, LogNorm, Normalize
from matplotlib.image import AxesImage

from lsnn_lightning.equations.law import Law
from lsnn_lightning.reference.base import Reference
from lsnn_lightning.reporting.marks import mark_field, mark_traces
from lsnn_lightning.reporting.time_labels import show_clock, time_label
from lsnn_lightning.reporting.views import Plane, along, diagonal, shock_points, tracked
from lsnn_lightning.solution import Solution

PIXELS = 400  # along each side of a field
OUTLINES = 8
OUTLINE: dict[str, Any] = {"origin": "lower", "colors": "white", "linewidths": 0.5, "alpha": 0.6}
MAX_EDGES = 12  # the edges of more blocks would hide the field, and are drawn as ticks
BESIDE: dict[str, Any] = {
    "fontsize": "small",
    "loc": "upper left",
    "bbox_to_anchor": (1, 1),
    "frameon": False,
}
FLAT = 1e-6  # of the solver's unit of u: values this close are drawn as a constant, and not as their noise
ACCENT = "#d1495b"
BENDS = (1e-2, 1e2)  # the faintest and the darkest breaking line, in ranges of u per side of the picture
FAINTEST_KNOT = 1e-4  # many knots share out each bend
INK = LinearSegmentedColormap.from_list("ink", ["#c9dcef", "#3b6fb6", "#10183a"]).with_extremes(
    under="white", bad="white"
)


def draw_traces(
    panel: Axes,
    solution: Solution,
    reference: Reference | None,
    times: Sequence[float],
    law: Law | None = None,
) -> None:
    x = diagonal(solution)
    panel.plot(x[:, 0], along(solution, x, 0.0), color="0.75", linewidth=1.2, label=time_label(solution, 0))
    for t, colour in zip(times, colormaps["plasma"](np.linspace(0.8, 0.3, len(times))), strict=True):
        panel.plot(x[:, 0], along(solution, x, t), color=colour, linewidth=2.2, label=time_label(solution, t))
    if reference:
        wanted = np.column_stack([reference(x, t).numpy() for t in times])
        first, *_ = panel.plot(x[:, 0], wanted, color="black", linewidth=0.8, linestyle="--")
        first.set_label(reference_label(reference))
    frame_traces(panel, solution, [np.asarray(line.get_ydata()) for line in panel.lines], law)
    panel.set_title("traces" if x.shape[1] == 1 else "along the diagonal")
    panel.locator_params("x", nbins=6)
    panel.legend(**BESIDE)


def frame_traces(panel: Axes, solution: Solution, traces: Sequence[np.ndarray], law: Law | None) -> None:
    """The limits and labels of a panel that holds these traces, and the places where the flux jumps."""
    panel.update_datalim([(float(diagonal(solution)[0, 0]), u) for u in value_range(solution, traces)])
    panel.set(xlabel="x", ylabel=solution.scaling.field, xmargin=0)
    if law:
        mark_traces(panel, law)


def reference_label(reference: Reference) -> str:
    """With a mesh's cells, so that its rounded shocks are taken for what they are."""
    about = reference.describe()
    return about["name"] + (f",\n{'×'.join(map(str, about['cells']))} cells" if "cells" in about else "")


def draw_field(panel: Axes, plane: Plane, values: np.ndarray, title: str, **style: Any) -> AxesImage:
    left, right, bottom, top = plane.extent
    to_scale = "t" not in plane.names and 1 / 4 <= (top - bottom) / (right - left) <= 4
    panel.set(title=title, xlabel=plane.names[0], ylabel=plane.names[1])
    panel.locator_params("x", nbins=6)
    image = panel.imshow(
        values, extent=plane.extent, origin="lower", aspect="equal" if to_scale else "auto", **style
    )
    if "t" in plane.names:
        show_clock(panel.yaxis, plane.solution.clock)
    return image


def draw_planes(panels: Iterable[Axes], planes: Sequence[Plane], **placing: Any) -> Normalize:
    """Planes in one range of colours, which is returned, with a bar that `placing` places.

    Each has the outlines of even levels. They coincide at a front, which thus stands out.
    """
    norm = colour_range(planes)
    levels = norm.inverse((np.arange(OUTLINES) + 0.5) / OUTLINES)
    for panel, plane in zip(panels, planes, strict=False):
        image = draw_field(panel, plane, plane.values, plane.title(), norm=norm)
        panel.contour(plane.values, levels, extent=plane.extent, **OUTLINE)
    colour_bar(image, planes[0].solution, **placing)
    return norm


def colour_bar(image: AxesImage, solution: Solution, **placing: Any) -> None:
    # Named above, since a label at its side would stand next to that of the neighbouring panel.
    image.axes.figure.colorbar(image, **placing).ax.set_title(solution.scaling.field, fontsize="medium")


def value_range(solution: Solution, fields: Sequence[np.ndarray]) -> tuple[float, float]:
    low, high = min(field.min() for field in fields), max(field.max() for field in fields)
    margin = solution.scaling.amplitude / 2 if high - low < FLAT * solution.scaling.amplitude else 0.0
    return low - margin, high + margin


def colour_range(planes: Sequence[Plane]) -> Normalize:
    return Normalize(*value_range(planes[0].solution, [plane.values for plane in planes]))


def draw_space_time(panel: Axes, solution: Solution, law: Law | None = None) -> None:
    plane, count = Plane(solution, PIXELS), len(solution.blocks)
    last, title = solution.blocks[-1], f"{solution.scaling.field}(x, t)"
    if last.is_mesh:
        title += f" on {last.network.u.shape[2]:,} cells"
    elif last.is_refined:
        title += f" on up to {max(block.network.most_knots for block in solution.blocks):,} knots"
    else:
        title += f" in {count} block{'s' * (count > 1)}"
    colour_bar(draw_field(panel, plane, plane.values, title, norm=colour_range([plane])), solution)
    if not last.is_refined:
        _block_edges(panel, solution, "white")
    if law:
        mark_field(panel, law, solution.t_end)


def draw_bound(panel: Axes, solution: Solution) -> None:
    t = np.linspace(0, solution.t_end, PIXELS)
    panel.plot(t, solution.bound(t), color=ACCENT)
    panel.set(title="bound on ∫ |error| dx", xlabel="t", xlim=(0, solution.t_end))
    show_clock(panel.xaxis, solution.clock)
    panel.set_ylim(bottom=0)
    panel.grid(alpha=0.3)


def draw_descents(panel: Axes, solution: Solution) -> None:
    """What training did in each slab of the trained knots."""
    networks = [block.network for block in solution.blocks]
    t = np.concatenate([each.times[1:].numpy(force=True) for each in networks]) * solution.scaling.length[-1]
    losses = np.concatenate([each.descents[:, 1:].numpy(force=True) for each in networks])
    labels = ["before training", "after training"]
    panel.plot(t, np.where(losses > 0, losses, np.nan), linewidth=0.9, label=labels)
    panel.set(title="loss of each slab", xlabel="t", xlim=(0, solution.t_end), yscale="log")
    panel.locator_params("x", nbins=6)
    show_clock(panel.xaxis, solution.clock)
    panel.grid(alpha=0.3)
    panel.legend(**BESIDE)


def draw_bends(panel: Axes, solution: Solution, t: float) -> AxesImage:
    """The breaking lines: over space-time in 1D, else at the time t."""
    plane, title, norm = Plane(solution, 2 * PIXELS, t), "breaking lines", LogNorm(*BENDS)
    if tracked(solution).any():
        x, t_shocks = shock_points(solution, 2 * PIXELS)
        panel.plot(x, t_shocks, ".", color=ACCENT, markersize=2)
        title, norm = "knots' paths" + ", and shocks in red" * bool(len(x)), LogNorm(FAINTEST_KNOT, BENDS[1])
    elif len(solution.axes) == 1:
        _block_edges(panel, solution, ACCENT)
    bends = plane.bends() / solution.scaling.amplitude
    return draw_field(panel, plane, bends, title, cmap=INK, norm=norm, interpolation_stage="rgba")


def _block_edges(panel: Axes, solution: Solution, colour: str) -> None:
    """The top and right side of the box that is solved after each block."""
    x, t = solution.scaling.from_unit(solution.reach.T[:-1]).numpy().T
    (start,), few = solution.lower, len(solution.blocks) <= MAX_EDGES
    few &= not tracked(solution).all()  # knots pass from block to block unchanged
    end = solution.covered[0]
    panel.hlines(t, start, x if few else start + 0.025 * (end - start), colors=colour, linewidths=0.4)
    panel.vlines(x[x < end], 0, t[x < end], colors=colour, linewidths=0.4)
