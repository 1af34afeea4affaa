"""Solve the examples of docs/gallery.md, and draw their pictures into docs/images/.

python -m scripts.figures.gallery [NAME ...]
"""

import sys
from pathlib import Path

import numpy as np
import yaml
from matplotlib import colormaps

import lsnn_lightning as lsnn
from lsnn_lightning import examples
from lsnn_lightning.reporting import figures
from scripts.figures import closed_forms

IMAGES = Path(__file__).resolve().parents[2] / "docs" / "images"
PIXELS = 600  # samples along each side of a field
JUMP = {"color": "#d1495b", "linestyle": "--", "linewidth": 1.2}
EXACT = {"color": "black", "linestyle": "--", "linewidth": 0.8}


def lane_drop(solution, field, side):
    draw_field(field, solution, "x (m)", "t (s)", "cars per km", scale=1000, jumps=[4000])
    for x, name in ((0, "entering"), (4000, "at the lane drop")):
        t, rate = flow(solution, x)
        side.plot(t, 3600 * rate, label=name)
    side.set(title="flow, cars per hour", xlabel="t (s)", ylim=(0, 6000))


def signals(solution, field, side):
    draw_field(field, solution, "x (m)", "t (s)", "cars per km", scale=1000)
    for x, offset in zip((315, 715, 1115, 1515), (0, 400 / 15, 800 / 15, 36), strict=True):
        starts = np.arange(offset - 90, solution.t_end, 90)
        field.vlines([x - 7.5] * len(starts), starts, starts + 45, color=JUMP["color"], linewidth=4)
        t = np.linspace(0, solution.t_end, PIXELS)
        side.plot(t, solution.passed(x, t), label=f"x = {x} m")
    field.set_title("red phases in red", loc="right", fontsize="small")
    side.set(title="cars that have passed each signal", xlabel="t (s)")


def layered_core(solution, field, side):
    draw_field(field, solution, "x (cm)", "t (min)", "water saturation", jumps=[10, 20])
    draw_profiles(side, solution, (10, 25, 45, 80), "min")
    for x in (10, 20):
        side.axvline(x, **JUMP)
    side.set(title="water saturation", xlabel="x (cm)", ylim=(0.15, 1.05))


def three_slopes(solution, field, side):
    draw_field(field, solution, "x (m)", "t (s)", "depth, mm", scale=1000, jumps=[8, 16])
    for x in (8, 16, 24):
        t, rate = flow(solution, x)
        side.plot(t, 1e4 * rate, label=f"x = {x} m")
    side.axvspan(0, 10, color="0.9", label="rain")
    side.set(title="discharge per width, cm²/s", xlabel="t (s)")


def settling(solution, field, side):
    draw_field(field, solution, "height x (m)", "t (s)", "solids' share of the volume", upright=True)
    draw_profiles(side, solution, (200, 400, 700, 1800), "s", upright=True)
    side.set(xlabel="solids' share of the volume", ylabel="height x (m)")


def viscous_burgers(solution, field, side):
    draw_field(field, solution, "x", "t", "u")
    draw_profiles(side, solution, (0.1, 0.25, 0.5, 1), "", exact=closed_forms.viscous_burgers)
    side.set(title="u", xlabel="x")


def dam_break(solution, field, side):
    draw_field(field, solution["q"], "x (m)", "t (s)", "discharge per width, m²/s")
    draw_profiles(
        side, solution["h"], (20, 50, 80), "s", exact=lambda x, t: closed_forms.dam_break(x, t)[:, 0]
    )
    side.set(title="depth, m", xlabel="x (m)", ylim=(0, 12.5))


def sod(solution, field, side):
    def measured(values):
        rho, m, energy = values.T
        return np.stack([rho, m / rho, 0.4 * (energy - m**2 / (2 * rho))], 1)

    draw_field(field, solution["rho"], "x", "t", "density")
    x = along(solution)
    side.plot(x, measured(solution(x, 0.2)), label=["density", "velocity", "pressure"])
    side.plot(x, measured(closed_forms.sod(x, 0.2)), label=["exact", None, None], **EXACT)
    side.set(title="at t = 0.2", xlabel="x")


def tracer_column(solution, field, side):
    draw_field(field, solution, "x (cm)", "t (h)", "relative concentration")
    t, ports = np.linspace(0, solution.t_end, PIXELS)[1:], np.array([5, 15, 30])
    side.plot(t, solution(ports, t[:, None]), label=["x = 5 cm", "x = 15 cm", "outlet"])
    side.plot(
        t, [closed_forms.tracer_column(ports, each) for each in t], label=["exact", None, None], **EXACT
    )
    side.set(title="breakthrough curves", xlabel="t (h)")


def capillary_flood(solution, field, side):
    draw_field(field, solution, "x (m)", "t (s)", "water saturation")
    draw_profiles(side, solution, (600, 1200, 1800, 3600), "s")
    side.set(title="water saturation", xlabel="x (m)", ylim=(0.15, 0.95))


def plume(solution, field, side):
    x, y = along(solution), np.linspace(solution.lower[1], solution.upper[1], PIXELS)
    image = field.imshow(solution(x, y[:, None], 730), extent=(0, 220, 0, 130), origin="lower", cmap="YlGnBu")
    field.figure.colorbar(image, shrink=0.75)
    for t, colour in ((0, "0.2"), (365, "0.55")):
        outline = field.contour(x, y, solution(x, y[:, None], t), [5], colors=colour, linewidths=0.8)
        points = outline.allsegs[0][0]
        field.text(points[:, 0].mean(), points[:, 1].max() + 2, f"{t} d", color=colour, ha="center")
    field.set(xlabel="x (m)", ylabel="y (m)")
    field.set_title("mg/l after 730 d, and 5 mg/l earlier", loc="left")
    t = np.linspace(0, solution.t_end, PIXELS)
    for x, y in ((70, 51), (100, 57), (130, 63)):
        (line,) = side.plot(t, solution(x, y, t), label=f"x = {x} m")
        field.plot(x, y, "v", color=line.get_color(), markersize=5)
    side.set(title="mg/l in three wells", xlabel="t (d)")


def draw_field(panel, solution, place, time, title, scale=1, jumps=(), upright=False):
    """u over x and t, with a line at each jump of the flux. An upright picture has x upward."""
    x, t = along(solution), np.linspace(0, solution.t_end, PIXELS)
    values, spans, labels = scale * solution(x, t[:, None]), [x[[0, -1]], t[[0, -1]]], [place, time]
    if upright:
        values, spans, labels = values.T, spans[::-1], labels[::-1]
    image = panel.imshow(values, extent=np.concatenate(spans), origin="lower", aspect="auto", cmap="YlGnBu")
    panel.figure.colorbar(image)
    panel.set(xlabel=labels[0], ylabel=labels[1], xlim=spans[0], ylim=spans[1])
    panel.set_title(title, loc="left")
    for jump in jumps:
        panel.axvline(jump, **JUMP)


def draw_profiles(panel, solution, times, unit, upright=False, exact=None):
    x = along(solution)
    for t, colour in zip(times, colormaps["viridis"](np.linspace(0.85, 0, len(times))), strict=True):
        u = solution(x, t)
        panel.plot(*((u, x) if upright else (x, u)), color=colour, label=f"t = {t} {unit}")
        if exact:
            panel.plot(x, exact(x, t), label="exact" if t == times[-1] else None, **EXACT)


def along(solution):
    return np.linspace(solution.lower[0], solution.upper[0], PIXELS)


def flow(solution, x):
    """Times, and the flux through x at them."""
    t = np.linspace(0, solution.t_end, PIXELS)
    return (t[1:] + t[:-1]) / 2, np.diff(solution.passed(x, t)) / np.diff(t)


BY_KNOTS = (lane_drop, signals, layered_core, three_slopes, settling)
BY_OTHERS = (viscous_burgers, dam_break, sod, tracer_column, capillary_flood, plume)
PICTURES = {draw.__name__: draw for draw in (*BY_KNOTS, *BY_OTHERS)}


def main(names, folder=IMAGES):
    for name in names or PICTURES:
        config = yaml.safe_load(examples.texts()[name])
        problem = lsnn.Problem.from_dict(config["problem"])
        solution = lsnn.solve(problem, solver=config.get("solver"), trainer={"enable_progress_bar": False})
        figure = figures.canvas(9, 3.4)
        field, side = figure.subplots(1, 2, width_ratios=[1.15, 1])
        PICTURES[name](solution, field, side)
        side.legend(fontsize="small", framealpha=1)
        side.grid(alpha=0.3)
        path = folder / f"{name}.png"
        figures.save(figure, path)
        print(path)


if __name__ == "__main__":
    main(sys.argv[1:])
