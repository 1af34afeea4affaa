"""Figures of a solution of one field.

They use no pyplot, so they need no display and leave the user's backend alone.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.image import imsave

from lsnn_lightning.equations.law import Law
from lsnn_lightning.io.storage import replacing
from lsnn_lightning.reference.base import Reference
from lsnn_lightning.reporting.panels import (
    BESIDE,
    MAX_EDGES,
    PIXELS,
    draw_bends,
    draw_bound,
    draw_field,
    draw_planes,
    draw_space_time,
    draw_traces,
)
from lsnn_lightning.reporting.report import Report
from lsnn_lightning.reporting.views import Plane, trace_times
from lsnn_lightning.reporting.wording import headline
from lsnn_lightning.solution import Solution

DPI = 120
MARGINS = {"left": 0.065, "right": 0.875, "bottom": 0.115, "top": 0.84, "wspace": 0.27}


def canvas(width: float, height: float) -> Figure:
    return Figure(figsize=(width, height), dpi=DPI, layout="constrained")


def render(figure: Figure) -> np.ndarray:
    """The figure's pixels (rows, columns, 4)."""
    _keep_as_text(figure)
    surface = FigureCanvasAgg(figure)
    surface.draw()
    return np.array(surface.buffer_rgba())


def _keep_as_text(figure: Figure) -> None:
    """Titles and labels hold users' names, in which `$` and `_` are no mathematics. Ticks do need that."""
    texts = list(figure.texts)
    for panel in figure.axes:
        legend = panel.get_legend()
        texts += [panel.title, panel.xaxis.label, panel.yaxis.label, *(legend.get_texts() if legend else ())]
    for text in texts:
        text.set(parse_math=False, usetex=False)


def save(figure: Figure, path: Path) -> np.ndarray:
    """Write a PNG, and return its pixels."""
    pixels = render(figure)
    with replacing(path) as partial:
        imsave(partial, pixels, dpi=DPI)
    return pixels


def overview(
    solution: Solution,
    reference: Reference | None,
    times: Sequence[float] = (),
    report: Report | None = None,
    law: Law | None = None,
) -> Figure:
    """The field, and traces against the reference. In 2D and 3D also the reference's last field.

    The `report` gives the title. In 1D the jumps of an unscaled `law` are marked.
    """
    times = times or trace_times(solution.t_end)
    if len(solution.axes) == 1:
        # Fixed margins: finding them takes longer than most runs do.
        figure = Figure(figsize=(11.5, 4.4), dpi=DPI)
        left, right = figure.subplots(1, 2, gridspec_kw=MARGINS)
        draw_space_time(left, solution, law)
        draw_traces(right, solution, reference, times, law)
        return _titled(figure, report, solution)
    figure = _titled(canvas(12, 7.2), report, solution)
    rows = figure.add_gridspec(2, 1)
    above, below = (figure.add_subfigure(row).subplots(1, 3) for row in (rows[0], rows[1]))
    planes = [Plane(solution, PIXELS // 2, times[i]) for i in sorted({0, len(times) // 2, len(times) - 1})]
    norm, last = draw_planes(above, planes), planes[-1]
    if reference:
        wanted, name = last.reference_values(reference), reference.describe()["name"]
        draw_field(below[0], last, wanted, f"{name}, t = {times[-1]:.4g}", norm=norm)
        gap = draw_field(below[1], last, np.abs(last.values - wanted), f"|network − {name}|", cmap="magma_r")
        below[1].figure.colorbar(gap)
    draw_traces(below[2], solution, reference, times)
    for panel in (*above, *below):
        if not panel.has_data():
            panel.set_axis_off()
    return figure


def _titled(figure: Figure, report: Report | None, solution: Solution) -> Figure:
    values = ", ".join(f"{name} = {value:.4g}" for name, value in solution.values.items())
    if title := "; ".join(
        filter(None, [headline(report) if report else "", values and f"drawn for {values}"])
    ):
        figure.suptitle(f"{title}\n{solution.remark}".strip())
    return figure


def breaking_lines(solution: Solution, t: float, law: Law | None = None) -> Figure:
    """The field beside the lines on which it breaks: over space-time in 1D, else at the time t."""
    figure = canvas(12, 5)
    left, right = figure.subplots(1, 2)
    if len(solution.axes) == 1:
        draw_space_time(left, solution, law)
    else:
        draw_planes([left], [Plane(solution, PIXELS, t)])
    figure.colorbar(draw_bends(right, solution, t), label="change of slope, scaled")
    return figure


def slices(solution: Solution, times: Sequence[float]) -> Figure:
    """A 3D solution on the three planes through the middle of the box: one row for each time."""
    figure = canvas(11, 3.3 * len(times))
    panels = figure.subplots(len(times), 3).ravel()
    planes = [Plane(solution, PIXELS // 2, t, cut) for t in times for cut in "zyx"]
    draw_planes(panels, planes, ax=panels, shrink=0.6)
    return figure


def by_block(report: Report, solution: Solution) -> Figure:
    """Errors against the time at which each block ends, beside the bound or else the loss terms."""
    figure, blocks = canvas(12, 4), report["blocks"]
    errors, losses = figure.subplots(1, 2)
    ends, dot = [block["span"][1] for block in blocks], 4 if len(blocks) <= MAX_EDGES else 1.5
    measured = [_by_curve(block) for block in blocks]
    against = (
        f" against {report['reference']['description']}"
        if any(row["L1"] for row in measured) and report["reference"]
        else ""
    )
    curves = [(errors, measured, f"relative error{against}")]
    if report.get("bound") is None:
        curves.append((losses, [block["terms"] for block in blocks], "loss"))
    else:
        draw_bound(losses, solution)
    for panel, rows, title in curves:
        for key in dict.fromkeys(key for row in rows for key in row):
            values = np.array([row.get(key) or np.nan for row in rows])  # a logarithmic axis has no zero
            if np.isfinite(values).any():
                panel.semilogy(ends, values, marker="o", markersize=dot, label=key)
        if rows is measured and report.get("tolerance"):
            panel.axhline(report["tolerance"], color="0.4", linestyle=":", label="tolerance")
        panel.set(title=title, xlabel="t at the end of the block")
        panel.set_xlim(left=0)
        panel.grid(alpha=0.3)
        if panel.lines:
            panel.legend(**BESIDE)
    return figure


def _by_curve(block: dict[str, Any]) -> dict[str, float | None]:
    """A distance that is mostly the reference's own error is left out."""
    errors = block["errors"] or {}
    told = {} if block.get("below_resolution") else errors
    return {
        "bound": block.get("bound"),
        "solver's estimate": block["estimate"],
        "L2": told.get("l2"),
        "L1": told.get("l1"),
        "mass": errors.get("mass"),
    }
