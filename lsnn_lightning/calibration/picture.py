"""The picture of a fit: for each file data against model and the residuals, then the law and any table."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import torch
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lsnn_lightning.calibration.experiments import Experiment
from lsnn_lightning.calibration.measurements import Measurements
from lsnn_lightning.calibration.model import Model, UnsolvableError
from lsnn_lightning.calibration.quantities import FLUX
from lsnn_lightning.calibration.study import Study
from lsnn_lightning.calibration.summary import with_error
from lsnn_lightning.calibration.uncertainty import Estimate, FileFit
from lsnn_lightning.calibration.unknowns import Unknown
from lsnn_lightning.errors import printable
from lsnn_lightning.functions.function import Function
from lsnn_lightning.problem.problem import Problem
from lsnn_lightning.reporting.figures import canvas
from lsnn_lightning.reporting.panels import ACCENT, value_range
from lsnn_lightning.reporting.report import Report
from lsnn_lightning.reporting.time_labels import show_clock, time_label

MOST_SERIES = 8  # with more, a file is drawn as data against model
MOST_FILES = 8
MOST_TITLED = 6  # values in the title
LONGEST_NAME = 36  # characters
CURVE_POINTS = 400
GUESS = {"color": "0.55", "linestyle": "--", "linewidth": 1.2, "label": "first guess"}


def picture(study: Study, found: Estimate, report: Report) -> Figure:
    files = found.files[:MOST_FILES]
    tables = [each for each in study.unknowns.each if each.of]
    first, data = found.models[0], study.data[0]  # the law is drawn as it is for that file
    terms = _terms(first.problem)
    count = max(len(terms), 1)
    figure = canvas(14, max(3.4 * len(files), 2.8 * (count + len(tables))) + 0.6)
    halves = figure.add_gridspec(1, 2, width_ratios=[2.3, 1])
    left, right = figure.add_subfigure(halves[0]), figure.add_subfigure(halves[1])
    rows = left.subplots(len(files), 2, squeeze=False, width_ratios=[1.3, 1])
    for (values, residuals), fit, model in zip(rows, files, found.models, strict=False):
        draw = _draw_series if fit.data.series[-1] < MOST_SERIES else _draw_cloud
        draw(values, residuals, fit, model)
        _dress(values, residuals, fit)
        for panel in (values, residuals):
            if panel.get_xlabel() == "t":
                show_clock(panel.xaxis, study.problem.clock)
    others = right.subplots(count + len(tables), squeeze=False)[:, 0]
    for panel, name in zip(others, terms, strict=False):
        _draw_term(panel, name, data.experiment, first)
    if not terms:
        _draw_map(others[0], [fit.data for fit in files if fit.data.experiment == data.experiment], first)
    for panel, unknown in zip(others[count:], tables, strict=True):
        _draw_table(panel, unknown, report["parameters"][unknown.name])
        if unknown.of == "t":
            show_clock(panel.xaxis, study.problem.clock)
    for panel in (*rows.flat, *others[not terms :]):
        panel.grid(alpha=0.3)
    figure.suptitle(title(report))
    return figure


def title(report: Report) -> str:
    parts = []
    for name, entry in report["parameters"].items():
        if "at" not in entry:
            value, error = with_error(entry["value"], entry["standard_error"])
            parts.append(f"{name} = {value} ± {error}" if entry["standard_error"] else f"{name}: {error}")
    return ",    ".join(parts[:MOST_TITLED] + ["..."] * (len(parts) > MOST_TITLED))


def _draw_series(values: Axes, residuals: Axes, fit: FileFit, model: Model) -> None:
    data = fit.data
    names = [*model.problem.axes, "t"]
    along, series = names[data.axis], data.series
    for number, colour in zip(range(series[-1] + 1), colormaps["tab10"].colors, strict=False):  # type: ignore[attr-defined]
        own = series == number
        held = {name: column[own][0] for name, column in zip(names, data.coordinates, strict=True)}
        line = np.linspace(data.along.min(), data.along.max(), CURVE_POINTS)
        points = tuple(line if name == along else np.full(CURVE_POINTS, at) for name, at in held.items())
        where = [
            time_label(model.solution, at, 6) if name == "t" else f"{name} = {at:.6g}"
            for name, at in held.items()
            if name != along
        ] * data.quantity.has_place
        label = ", ".join(filter(None, [*where, fitting(data.experiment.label)])) or "the whole domain"
        if (curve := _curve(data, points, model)) is None:
            line, curve = data.along[own], (data.values - fit.residuals)[own]
        size = 3.5 if own.sum() < 100 else 2
        values.plot(data.along[own], data.values[own], "o", color=colour, markersize=size, alpha=0.6)
        values.plot(line, curve, color=colour, linewidth=1.4, label=label)
        residuals.plot(data.along[own], fit.residuals[own], "o", color=colour, markersize=size)
    values.set(title=f"{fitting(data.name)}: data (dots) and model", xlabel=along, ylabel=_quantity(fit))
    residuals.set(xlabel=along)
    values.legend(fontsize="small")


def _curve(data: Measurements, points: tuple[np.ndarray, ...], model: Model) -> np.ndarray | None:
    """What would be read between the readings, unless their windows differ or the formula is not finite."""
    if data.even_window is not None:
        with suppress(UnsolvableError):
            window = np.full(CURVE_POINTS, data.even_window).clip(max=points[-1])
            return model.read(
                replace(data, coordinates=points, window=window, values=np.resize(data.values, CURVE_POINTS))
            )[0].numpy()
    return None


def _draw_cloud(values: Axes, residuals: Axes, fit: FileFit, model: Model) -> None:
    data = fit.data
    names, other = [*model.problem.axes, "t"], 0 if data.in_time else -1
    along, across, colours = names[data.axis], names[other], data.coordinates[other]
    dots = values.scatter(data.values - fit.residuals, data.values, s=8, c=colours)
    values.axline((data.values[0], data.values[0]), slope=1, color="0.3", linewidth=0.8)
    values.set(title=f"{fitting(data.name)}: {_quantity(fit)}", xlabel="model", ylabel="data")
    residuals.scatter(data.along, fit.residuals, s=8, c=colours)
    residuals.set(xlabel=along)
    bar = residuals.figure.colorbar(dots, ax=residuals, label=across)
    if across == "t":
        show_clock(bar.ax.yaxis, model.problem.clock)


def _quantity(fit: FileFit) -> str:
    data = fit.data
    over = f"{data.even_window:g}" if data.even_window else "each interval"
    return fitting(data.measures) + f", {'total' if data.summed else 'mean'} over {over}" * data.has_windows


def fitting(name: str) -> str:
    """On one line, and without its middle if it would run into the next panel."""
    name = printable(" ".join(name.split()))
    return (
        name if len(name) <= LONGEST_NAME else f"{name[: LONGEST_NAME // 2]}…{name[1 - LONGEST_NAME // 2 :]}"
    )


def _dress(values: Axes, residuals: Axes, fit: FileFit) -> None:
    residuals.axhline(0, color="0.3", linewidth=0.8)
    if sigma := fit.data.sigma:
        residuals.axhspan(-sigma, sigma, color="0.9", zorder=0, label="± sigma")
        residuals.legend(fontsize="small")
    residuals.set_title(f"data − model, misfit {fit.misfit:.3g}")


def _terms(problem: Problem) -> dict[str, Function]:
    """Those that are curves: in 1D the flux of one field, and any diffusion or storage that depends on it."""
    stated, field = problem.statement, problem.fields[0]
    if problem.dim > 1 or len(problem.fields) > 1:
        return {}
    terms = {FLUX: stated.fluxes[0], "diffusion": stated.diffusions, "storage": stated.storages}
    return {
        name: each[field]
        for name, each in terms.items()
        if each and (name == FLUX or each[field].depends_on("u"))
    }


def _draw_term(panel: Axes, name: str, experiment: Experiment, model: Model) -> None:
    """Over the states that the solution takes, in the middle of the domain and of the time."""
    problem, term = model.problem, _terms(model.problem)[name]
    x = torch.linspace(problem.lower[0], problem.upper[0], CURVE_POINTS, dtype=torch.float64)
    t = torch.linspace(0, problem.t_end, CURVE_POINTS // 4, dtype=torch.float64)
    states = model.solution(x[:, None], t)
    u = torch.linspace(*value_range(model.solution, [states.numpy()]), CURVE_POINTS, dtype=torch.float64)
    given = {"u": u, "x": torch.full_like(u, x.mean().item()), "t": torch.full_like(u, t.mean().item())}
    first = _terms(experiment.problem).get(name, term)
    guess, fitted = (each(*(given[variable] for variable in each.variables)) for each in (first, term))
    if changed := not torch.equal(guess, fitted):
        panel.plot(u, guess, **GUESS)  # type: ignore[arg-type]
    panel.plot(u, fitted, color=ACCENT, linewidth=2, label="fitted" if changed else "as given")
    where = [f"{axis} = {given[axis][0]:.4g}" for axis in "xt" if term.depends_on(axis)]
    where += filter(None, [fitting(experiment.label)])
    label = f"{problem.fields[0]}, over the states of the solution"
    panel.set(title=name + " at " * bool(where) + ", ".join(where), xlabel=label)
    panel.legend(fontsize="small")


def _draw_map(panel: Axes, files: list[Measurements], model: Model) -> None:
    """The first file's field, with the places of all readings: over x and t in 1D, and else over x and y."""
    spans, first = model.solution.spans, files[0]
    across, up = list(spans)[:2]
    held = {"z": float(np.median(first.coordinates[-2])), "t": float(first.t.max())}
    held = {name: at for name, at in held.items() if name in spans and name != up}
    x, y = (np.linspace(*spans[name], CURVE_POINTS) for name in (across, up))
    values = model.solution[first.field](x, y[:, None], *held.values())
    low, high = value_range(model.solution[first.field], [values])
    extent = (*spans[across], *spans[up])
    image = panel.imshow(values, origin="lower", extent=extent, aspect="auto", vmin=low, vmax=high)
    for data in (each for each in files if each.quantity.has_place):
        panel.plot(
            *data.coordinates[:2],
            "o",
            markersize=3,
            color="white",
            markeredgecolor="0.2",
            markeredgewidth=0.5,
        )
    where = ", ".join(f"{name} = {at:.4g}" for name, at in held.items())
    panel.set(title=f"{first.field}{' at ' * bool(held)}{where}, and the readings", xlabel=across, ylabel=up)
    if up == "t":
        show_clock(panel.yaxis, model.problem.clock)
    panel.figure.colorbar(image, ax=panel)


def _draw_table(panel: Axes, unknown: Unknown, entry: Report) -> None:
    at, values, errors = (np.array(entry[key], float) for key in ("at", "value", "standard_error"))
    panel.plot(at, unknown.guess, **GUESS)  # type: ignore[arg-type]
    panel.plot(at, values, color=ACCENT, marker="o", markersize=3, label="fitted")
    band = (values - 2 * errors, values + 2 * errors)
    panel.fill_between(at, *band, color=ACCENT, alpha=0.2, linewidth=0, label="± 2 standard errors")
    if (unsettled := np.isnan(errors)).any():
        panel.plot(at[unsettled], values[unsettled], "kx", label="not settled")
    panel.set(title=unknown.name, xlabel=unknown.of)
    panel.legend(fontsize="small")
