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
from lsnn_lightning.reference.choice import best_reference, exact_reference
from lsnn_lightning.reference.mesh import CHECKING_WORK, GRADING_WORK, mesh_reference
from lsnn_lightning.reporting import figures, panels
from lsnn_lightning.reporting.export import covered
from lsnn_lightning.reporting.report import Report, read_report
from lsnn_lightning.reporting.time_labels import time_label
from lsnn_lightning.reporting.views import Plane, along, diagonal, each_field, trace_times
from lsnn_lightning.reporting.wording import is_graded
from lsnn_lightning.solution import Solution

FRAMES, MAX_FRAMES = 40, 1000
ANIMATION_MS = 4000


def plot(
    solution: Solution,
    folder: Path,
    problem: Problem | None = None,
    out: Path | None = None,
    times: Sequence[float] | None = None,
    frames: int = FRAMES,
    overwrite: bool = False,
) -> list[Path]:
    """Draw the run in `folder` into `out`, by default its `pictures`. Returns the files.

    With the `problem`, the pictures show the reference that the report used, and in 1D where the flux jumps.
    `times` are those of the traces and fields. `frames` counts the animation's; 0 leaves it out.
    Files in `pictures` are drawn again, and those elsewhere only with `overwrite`.
    """
    if not 0 <= frames <= MAX_FRAMES:
        raise InputError(f"frames: must be from 0 to {MAX_FRAMES}, not {frames}")
    out = out or folder / PICTURES_FOLDER
    times = covered(solution, times) if times else trace_times(solution.t_end)
    report = read_report(folder) if (folder / REPORT_FILE).exists() else None
    problem = problem and _with_states_of(solution, problem)
    reference = _reference(problem, solution, report) if problem else None
    law = problem.law(scaled=False) if problem else None

    drawn = {"solution.png": figures.overview(solution, reference, times, report, law)}
    if not any(block.is_mesh for block in solution.blocks):
        drawn["breaking_lines.png"] = figures.breaking_lines(solution, times[-1], law)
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


def _with_states_of(solution: Solution, problem: Problem) -> Problem:
    """A config does not tell the states of a problem whose data are unknown, but its solution does."""
    if not problem.unknown_keys:
        return problem
    x = diagonal(solution)
    seen = {
        name: [along(solution[name], x, t) for t in trace_times(solution.t_end)] for name in solution.fields
    }
    return problem.with_readings({name: (np.min(each), np.max(each)) for name, each in seen.items()})


def _reference(problem: Problem, solution: Solution, report: Report | None) -> Reference | None:
    """The report's, made again. Where a solver's run could not afford a mesh, more work is allowed now."""
    if problem.unknown_keys or (report and is_graded(report)):
        return best_reference(problem)
    if (exact := exact_reference(problem)) or any(block.is_refined for block in solution.blocks):
        return exact
    work = CHECKING_WORK if report and report.get("reference") else GRADING_WORK
    return mesh_reference(problem.law(scaled=True), work[problem.dim], until=solution.t_end)


def animate(
    solution: Solution, reference: Reference | None, frames: int, path: Path, law: Law | None = None
) -> None:
    """A GIF of each field: its trace against the reference in 1D, and otherwise its x-y plane."""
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
    fields, x = each_field(solution, reference), diagonal(solution)
    figure, rows = figures.canvas(6.4, 2 + 2 * len(fields)), []
    for panel, (field, wanted) in zip(figure.subplots(len(fields), squeeze=False).flat, fields, strict=True):
        traces = [along(field, x, t) for t in times]
        (own,) = panel.plot(x[:, 0], traces[0], color=panels.ACCENT, linewidth=2.2, label="solution")
        (dashed,) = panel.plot([], [], "k--", linewidth=0.8, label=wanted and wanted.describe()["name"])
        panels.frame_traces(panel, field, traces, law)
        rows.append((own, traces, dashed, wanted))
    top = figure.axes[0]
    figure.legend(*top.get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    for frame, t in enumerate(times):
        for own, traces, dashed, wanted in rows:
            own.set_ydata(traces[frame])
            if wanted and t > 0:  # formulas in x / t have no value at the start
                dashed.set_data(x[:, 0], wanted(x, t))
        top.set_title(time_label(solution, t, 3))
        yield figure


def _fields(solution: Solution, times: Sequence[float]) -> Iterator[Figure]:
    count, shown = len(solution.fields), []
    figure = figures.canvas(1 + 4.4 * count, 4.5)
    for panel, (field, _) in zip(
        figure.subplots(1, count, squeeze=False).flat, each_field(solution), strict=True
    ):
        planes = [Plane(field, panels.PIXELS // 2, t) for t in times]
        image = panels.draw_field(panel, planes[0], planes[0].values, "", norm=panels.colour_range(planes))
        panels.colour_bar(image, field)
        shown.append((image, planes))
    for frame in range(len(times)):
        for image, planes in shown:
            image.set_data(planes[frame].values)
            image.axes.set_title(planes[frame].title(digits_of_time=3))
        yield figure
