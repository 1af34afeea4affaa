"""Figures of a solution, with a row for each of its fields.

They use no pyplot, so they need no display and leave the user's backend alone.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import Normalize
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
    draw_descents,
    draw_field,
    draw_planes,
    draw_space_time,
    draw_traces,
)
from lsnn_lightning.reporting.report import Report
from lsnn_lightning.reporting.time_labels import show_clock, time_label
from lsnn_lightning.reporting.views import Plane, each_field, trace_times
from lsnn_lightning.reporting.wording import headline
from lsnn_lightning.solution import Solution

DPI = 120
SIDES = {"left": 0.065, "right": 0.875, "wspace": 0.27}  # of the overview in 1D
CLOCK_MARGIN = 0.085  # on the left, where the ticks are dates
ABOVE, BELOW, BETWEEN = 0.7, 0.5, 0.9  # its other margins, in inches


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
    """Each field, and its traces against the reference. A single field in 2D or 3D also gets the difference.

    The `report` gives the title. In 1D the jumps of an unscaled `law` are marked.
    """
    times, fields = times or trace_times(solution.t_end), each_field(solution, reference)
    count = len(fields)
    if len(solution.axes) == 1:
        # Fixed margins: finding them takes longer than most runs do.
        row = 3.2 if count == 1 else 2.3
        height = ABOVE + BELOW + count * (row + BETWEEN) - BETWEEN
        margins = SIDES | {"bottom": BELOW / height, "top": 1 - ABOVE / height, "hspace": BETWEEN / row}
        margins |= {"left": CLOCK_MARGIN} if solution.clock else {}
        figure = Figure(figsize=(11.5, height), dpi=DPI)
        rows = figure.subplots(count, 2, gridspec_kw=margins, squeeze=False)
        for (left, right), (field, wanted) in zip(rows, fields, strict=True):
            draw_space_time(left, field, law)
            draw_traces(right, field, wanted, times, law)
    elif reference and count == 1:
        figure = _beside_reference(solution, reference, times)
    else:
        figure = canvas(15, 0.4 + 3.1 * count)
        for (*panels, last), (field, wanted) in zip(
            figure.subplots(count, 4, squeeze=False), fields, strict=True
        ):
            _draw_times(panels, field, times)
            draw_traces(last, field, wanted, times)
    return _titled(figure, report, solution)


def _beside_reference(solution: Solution, reference: Reference, times: Sequence[float]) -> Figure:
    figure = canvas(12, 7.2)
    rows = figure.add_gridspec(2, 1)
    above, below = (figure.add_subfigure(row).subplots(1, 3) for row in (rows[0], rows[1]))
    norm, last = _draw_times(above, solution, times)
    wanted, name = last.reference_values(reference), reference.describe()["name"]
    draw_field(below[0], last, wanted, f"{name}, {time_label(solution, times[-1])}", norm=norm)
    gap = draw_field(below[1], last, np.abs(last.values - wanted), f"|solution − {name}|", cmap="magma_r")
    below[1].figure.colorbar(gap)
    draw_traces(below[2], solution, reference, times)
    return figure


def _draw_times(panels: Sequence[Axes], field: Solution, times: Sequence[float]) -> tuple[Normalize, Plane]:
    """At the first, the middle and the last of the times. Returns the range of colours and the last plane."""
    planes = [Plane(field, PIXELS // 2, times[i]) for i in sorted({0, len(times) // 2, len(times) - 1})]
    for panel in panels[len(planes) :]:
        panel.set_axis_off()
    return draw_planes(panels, planes), planes[-1]


def _titled(figure: Figure, report: Report | None, solution: Solution) -> Figure:
    values = ", ".join(f"{name} = {value:.4g}" for name, value in solution.values.items())
    if title := "; ".join(
        filter(None, [headline(report) if report else "", values and f"drawn for {values}"])
    ):
        figure.suptitle(f"{title}\n{solution.remark}".strip())
    return figure


def breaking_lines(solution: Solution, t: float, law: Law | None = None) -> Figure:
    """Each field beside the lines on which its network breaks: in x and t in 1D, else at the time t."""
    count = len(solution.fields)
    figure = canvas(12, 1.5 + 3.5 * count)
    for (left, right), name in zip(figure.subplots(count, 2, squeeze=False), solution.fields, strict=True):
        if len(solution.axes) == 1:
            draw_space_time(left, solution[name], law)
        else:
            draw_planes([left], [Plane(solution[name], PIXELS, t)])
        figure.colorbar(draw_bends(right, solution[name], t), label="change of slope, scaled")
    return figure


def slices(solution: Solution, times: Sequence[float]) -> Figure:
    """A 3D solution on the three planes through the middle of the box.

    One field has a row for each time. A system has a row for each field, at the last time.
    """
    count = len(solution.fields)
    times = times if count == 1 else times[-1:]
    figure = canvas(11, 3.3 * len(times) * count)
    groups = figure.subplots(count * len(times), 3).reshape(count, -1)
    for panels, name in zip(groups, solution.fields, strict=True):
        planes = [Plane(solution[name], PIXELS // 2, t, cut) for t in times for cut in "zyx"]
        draw_planes(panels, planes, ax=panels, shrink=0.6 if count == 1 else 0.9)
    return figure


def by_block(report: Report, solution: Solution) -> Figure:
    """Errors against the time at which each block ends, beside any bound or else any losses."""
    blocks, count = report["blocks"], 1 if solution.blocks[-1].is_mesh else 2
    figure = canvas(2 + 5 * count, 4)
    errors, *beside = figure.subplots(1, count, squeeze=False)[0]
    ends, dot = [block["span"][1] for block in blocks], 4 if len(blocks) <= MAX_EDGES else 1.5
    measured = [_by_curve(block) for block in blocks]
    against = (
        f" against {report['reference']['description']}"
        if any(row["L1"] for row in measured) and report["reference"]
        else ""
    )
    curves = [(errors, measured, f"relative error{against}")]
    if report.get("bound") is not None:
        draw_bound(beside[0], solution)
    elif beside and solution.blocks[-1].is_refined:
        draw_descents(beside[0], solution)
    elif beside:
        curves.append((beside[0], [block["terms"] for block in blocks], "loss"))
    for panel, rows, title in curves:
        for key in dict.fromkeys(key for row in rows for key in row):
            values = np.array([row.get(key) or np.nan for row in rows])  # a logarithmic axis has no zero
            if np.isfinite(values).any():
                panel.semilogy(ends, values, marker="o", markersize=dot, label=key)
        if rows is measured and report.get("tolerance"):
            panel.axhline(report["tolerance"], color="0.4", linestyle=":", label="tolerance")
        panel.set(title=title, xlabel="t at the end of the block")
        panel.set_xlim(left=0)
        panel.locator_params("x", nbins=6)
        show_clock(panel.xaxis, solution.clock)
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
        **{f"L1 of {name}": own["l1"] for name, own in (block.get("field_errors") or {}).items() if told},
        "mass": errors.get("mass"),
    }
