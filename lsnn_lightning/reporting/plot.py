"""`lsnn plot`: the pictures and the animation of a saved run."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

from lsnn_lightning.equations.law import Law
from lsnn_lightning.errors import InputError
from lsnn_lightning.io.layout import PICTURES_FOLDER, REPORT_FILE
from lsnn_lightning.io.storage import check_absent, replacing
from lsnn_lightning.problem.problem import Problem
from lsnn_lightning.reference.base import Reference
from lsnn_lightning.reference.choice import exact_reference
from lsnn_lightning.reference.weno import Weno, affordable_cells
from lsnn_lightning.reporting import figures, panels
from lsnn_lightning.reporting.export import covered
from lsnn_lightning.reporting.report import Report, read_report
from lsnn_lightning.reporting.tight_solve import KIND, tight_solve
from lsnn_lightning.reporting.views import Plane, along, diagonal, trace_times
from lsnn_lightning.solution import Solution

FRAMES, MAX_FRAMES = 40, 1000
ANIMATION_MS = 4000
MESH_SECONDS = {1: 2.0, 2: 10.0, 3: 10.0}  # by dimension, for a mesh that the run itself did without


def plot(
    solution: Solution,
    folder: Path,
    problem: Problem | None = None,
    out: Path | None = None,
    times: Sequence[float] | None = None,
    frames: int = FRAMES,
    overwrite: bool = False,
) -> list[Path]:
    """Draw one field of the run in `folder` into `out`, by default its `pictures`. Returns the files.

    With the `problem`, the pictures show the reference that the report used, and in 1D where the flux jumps.
    `times` are those of the traces and fields. `frames` counts the animation's; 0 leaves it out.
    Files in `pictures` are drawn again, and those elsewhere only with `overwrite`.
    """
    if not 0 <= frames <= MAX_FRAMES:
        raise InputError(f"frames: must be from 0 to {MAX_FRAMES}, not {frames}")
    out = out or folder / PICTURES_FOLDER
    times = covered(solution, times) if times else trace_times(solution.t_end)
    report = read_report(folder) if (folder / REPORT_FILE).exists() else None
    reference = _reference(problem, report, times) if problem else None
    law = problem.law(scaled=False) if problem else None

    drawn = {
        "solution.png": figures.overview(solution, reference, times, report, law),
        "breaking_lines.png": figures.breaking_lines(solution, times[-1], law),
    }
    if len(solution.axes) == 3:
        drawn["slices.png"] = figures.slices(solution, times)
    if report and report["blocks"]:
        drawn["blocks.png"] = figures.by_block(report, solution)
    written = [out / name for name in drawn] + [out / "animation.gif"] * bool(frames)
    if not overwrite and out.resolve() != folder.resolve() / PICTURES_FOLDER:
        check_absent(written)
    try:
        for name, figure in drawn.items():
            figures.save(figure, out / name)
        if frames:
            animate(solution, reference, frames, out / "animation.gif", law)
    except OSError as error:
        raise InputError(f"{out}: cannot be written ({error.strerror or error})") from error
    return written


def _reference(problem: Problem, report: Report | None, times: Sequence[float]) -> Reference | None:
    if exact := exact_reference(problem):
        return exact
    law, used = problem.law(scaled=True), (report or {}).get("reference") or {}
    if used.get("kind") == KIND and (solved := tight_solve(problem)):
        return solved
    cells = used["cells"][0] if "cells" in used else affordable_cells(law, MESH_SECONDS[problem.dim])
    mesh = Weno(law, cells, times) if cells else None
    return mesh if mesh and mesh.sees_the_data() else None


def animate(
    solution: Solution, reference: Reference | None, frames: int, path: Path, law: Law | None = None
) -> None:
    """A GIF of the trace against the reference in 1D, and of the x-y field otherwise."""
    times = np.linspace(0, solution.t_end, frames).tolist()
    scenes = _traces(solution, reference, times, law) if len(solution.axes) == 1 else _fields(solution, times)
    images = []
    for figure in scenes:
        images.append(Image.fromarray(figures.render(figure)[..., :3]).quantize())
        figure.set_layout_engine("none")  # laid out once, so that the axes hold still
    with replacing(path) as partial:
        images[0].save(
            partial, save_all=True, append_images=images[1:], duration=max(ANIMATION_MS // frames, 20), loop=0
        )


def _traces(
    solution: Solution, reference: Reference | None, times: Sequence[float], law: Law | None
) -> Iterator[Figure]:
    figure, x = figures.canvas(6.4, 4), diagonal(solution)
    panel, traces = figure.subplots(), [along(solution, x, t) for t in times]
    (network,) = panel.plot(x[:, 0], traces[0], color=panels.ACCENT, linewidth=2.2, label="network")
    if reference:
        (wanted,) = panel.plot([], [], "k--", linewidth=0.8, label=reference.describe()["name"])
    panels.frame_traces(panel, solution, traces, law)
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    for t, values in zip(times, traces, strict=True):
        network.set_ydata(values)
        if reference and t > 0:  # formulas in x / t have no value at the start
            wanted.set_data(x[:, 0], reference(x, t))
        panel.set_title(f"t = {t:.3g}")
        yield figure


def _fields(solution: Solution, times: Sequence[float]) -> Iterator[Figure]:
    figure, planes = figures.canvas(5.4, 4.5), [Plane(solution, panels.PIXELS // 2, t) for t in times]
    image = panels.draw_field(
        figure.subplots(), planes[0], planes[0].values, "", norm=panels.colour_range(planes)
    )
    panels.colour_bar(image, solution)
    for plane in planes:
        image.set_data(plane.values)
        image.axes.set_title(plane.title(digits_of_time=3))
        yield figure
