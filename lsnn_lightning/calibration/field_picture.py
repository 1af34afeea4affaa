"""The picture of a trained field: the field with the readings on it, and held-out ones against the model."""

from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure, SubFigure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from lsnn_lightning.calibration.assessment import Assessment, HeldOut, percent
from lsnn_lightning.calibration.measurements import Measurements
from lsnn_lightning.calibration.picture import MOST_FILES, fitting, title
from lsnn_lightning.reporting.figures import canvas
from lsnn_lightning.reporting.panels import ACCENT, PIXELS, colour_bar, colour_range, draw_field
from lsnn_lightning.reporting.report import Report
from lsnn_lightning.reporting.time_labels import show_clock
from lsnn_lightning.reporting.views import Plane

TIMES = (1 / 6, 1 / 2, 5 / 6)  # of the run, at which a field in 2D or 3D is drawn
HATCH: dict[str, Any] = {"hatch": "////", "facecolor": "none", "linewidth": 0}
PLAIN = "0.6"  # the colour of interpolation
DENSE = 40  # readings of one sensor, beyond which their outlines would hide their colours


def field_picture(found: Assessment, report: Report) -> Figure:
    fields, held = found.solution.fields, found.held_out[:MOST_FILES]
    width = 7.5 if found.problem.dim == 1 else 11
    figure = canvas(width + 5.5 * bool(held), 1.2 + 3.6 * max(len(fields), len(held)))
    parts = figure.add_gridspec(1, 1 + bool(held), width_ratios=[width, 5.5][: 1 + bool(held)])
    _draw_fields(figure.add_subfigure(parts[0]), found)
    if held:
        panels = figure.add_subfigure(parts[1]).subplots(len(held), squeeze=False)
        for panel, each in zip(panels.flat, held, strict=True):
            _draw_held_out(panel, each, [*found.problem.axes, "t"])
            if panel.get_xlabel() == "t":
                show_clock(panel.xaxis, found.problem.clock)
    figure.suptitle(title(report))
    return figure


def _draw_fields(part: SubFigure, found: Assessment) -> None:
    """A row for each field: over x and t in 1D, and else over x and y at three times."""
    solution, in_line = found.solution, found.problem.dim == 1
    shares = (0.0,) if in_line else TIMES
    rows = part.subplots(len(solution.fields), len(shares), squeeze=False)
    for panels, name in zip(rows, solution.fields, strict=True):
        planes = [Plane(solution[name], PIXELS // (2 - in_line), each * solution.t_end) for each in shares]
        norm = colour_range(planes)
        for panel, plane, share in zip(panels, planes, shares, strict=True):
            image = draw_field(panel, plane, plane.values, plane.title() or f"{name}(x, t)", norm=norm)
            _hatch(panel, plane, found.unreached, share)
            _draw_readings(panel, plane, found, name, norm)
            panel.set(xlim=plane.extent[:2], ylim=plane.extent[2:])
        colour_bar(image, solution[name], ax=panels, shrink=1 if in_line else 0.7)
    marks = {"readings": "0.1"} | ({"held out": ACCENT} if found.held_out else {})
    keys: list[Artist] = [
        Line2D([], [], marker="o", linestyle="", color=colour, markerfacecolor="white", label=label)
        for label, colour in marks.items()
    ]
    if share := float(found.unreached.mean()):
        keys.append(Patch(edgecolor="0.3", label=f"out of their reach: {percent(share)}", **HATCH))
    part.legend(handles=keys, loc="outside lower center", ncols=3, frameon=False)


def _hatch(panel: Axes, plane: Plane, unreached: np.ndarray, share: float) -> None:
    """The unreached cells on a plane, which in 2D and 3D lies at a `share` of the run."""
    cells = len(unreached)
    if unreached.ndim > 2:
        unreached = unreached[..., int(share * cells)]
    unreached = unreached[..., cells // 2] if unreached.ndim > 2 else unreached
    if unreached.any():
        places = np.r_[0, np.arange(cells) + 0.5, cells] / cells
        x, y = (np.interp(places, (0, 1), ends) for ends in (plane.extent[:2], plane.extent[2:]))
        marked = np.pad(unreached.T, 1, "edge").astype(float)
        panel.contourf(x, y, marked, [0.5, 1.5], colors=[(1, 1, 1, 0.45)], hatches=[HATCH["hatch"]])


def _draw_readings(panel: Axes, plane: Plane, found: Assessment, field: str, norm: Normalize) -> None:
    """In the field's colours if they are of that field, and else white. A plane has those near its time."""
    for data in found.data:
        shown = np.abs(data.t - plane.fixed.get("t", data.t)) <= found.solution.t_end / (2 * len(TIMES))
        if plane.fixed:
            shown &= _nearest_in_time(data, plane.fixed["t"])
        held = np.zeros(len(shown), bool)
        for each in found.held_out:
            held[each.rows] |= each.data is data
        colours = (
            {"c": data.values[shown], "norm": norm}
            if data.measures == field and not data.summed
            else {"c": "white"}
        )
        x, y = (column[shown] for column in data.coordinates[:2])
        size = np.clip(6000 / max(len(x), 1), 5, 30)
        style: dict[str, Any] = {"clip_on": False, "zorder": 3}
        if not plane.fixed and np.bincount(data.series).max() > DENSE:  # a band in an outline
            panel.scatter(x, y, 100, "white", linewidths=0, **style)
            panel.scatter(x, y, 70, np.where(held[shown], ACCENT, "0.1"), linewidths=0, **style)
            panel.scatter(x, y, 30, linewidths=0, **colours, **style)
        else:
            edges = [ACCENT if each else "0.1" for each in held[shown]]
            widths = (0.5 + 0.9 * held[shown]) * size / 30
            panel.scatter(x, y, size, "white", linewidths=widths + size / 25, **style)
            panel.scatter(x, y, size, edgecolors=edges, linewidths=widths, **colours, **style)


def _nearest_in_time(data: Measurements, t: float) -> np.ndarray:
    """Which readings are, of those at their place, the nearest to a time."""
    order, nearest = np.abs(data.t - t).argsort(), np.zeros(len(data.t), bool)
    nearest[order[np.unique(np.transpose(data.coordinates[:-1])[order], axis=0, return_index=True)[1]]] = True
    return nearest


def _draw_held_out(panel: Axes, held: HeldOut, names: list[str]) -> None:
    """One sensor or profile as curves, and any other readings as the model against the data."""
    data, entry = held.data, held.entry()
    others = [(held.predicted, ACCENT, f"model, off by {entry['model']['mean']:.3g}")]
    if held.interpolated is not None:
        others.append((held.interpolated, PLAIN, f"interpolation, by {entry['interpolation']['mean']:.3g}"))
    name, quantity, series = fitting(data.name), fitting(data.measures), data.series[held.rows]
    if len(series) > 2 and not np.ptp(series):
        along = data.along[held.rows]
        panel.plot(along, held.values, "o", color="0.1", markersize=2.5, label="readings", zorder=3)
        for values, colour, label in others:
            panel.plot(along, values, color=colour, label=label, zorder=1 + (colour == ACCENT))
        fixed = [i for i in range(len(names)) if i != data.axis]
        place = ", ".join(f"{names[i]} = {data.coordinates[i][held.rows[0]]:.6g}" for i in fixed)
        panel.set(title=f"{name}: held out at {place}", xlabel=names[data.axis], ylabel=quantity)
    else:
        size = np.clip(3000 / len(series), 4, 22)
        for values, colour, label in others:
            panel.scatter(held.values, values, size, colour, label=label, zorder=2 + (colour == ACCENT))
        panel.axline((held.values[0], held.values[0]), slope=1, color="0.3", linewidth=0.8)
        panel.set(title=f"{name}: held out", xlabel=f"{quantity}, as read", ylabel="predicted")
        panel.set_box_aspect(0.8)
    panel.legend(fontsize="small")
    panel.grid(alpha=0.3)
