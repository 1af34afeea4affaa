"""A sweep's summary: some samples, and the median and the band of all at the last time."""

from pathlib import Path

import h5py
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import SubFigure

from lsnn_lightning.io.clock import Clock
from lsnn_lightning.reporting.figures import canvas, save
from lsnn_lightning.reporting.time_labels import show_clock
from lsnn_lightning.sweeps.store import parameters_of, value_sets

SHOWN = 4  # samples
NAMED = 4  # parameters in a sample's title
MOST_VALUES = 2**24  # behind the band. The first samples of a low-discrepancy design are also evenly spread
SHARES = (0.05, 0.5, 0.95)


def draw(file: h5py.File, usable: np.ndarray, path: Path, clock: Clock | None) -> None:
    fields = list(file.attrs["fields"])
    figure = canvas(12, 5.6 * len(fields))
    if not usable.any():
        figure.text(0.5, 0.5, "No sample has met its tolerance", ha="center", fontsize="x-large")
    else:
        parts = figure.subfigures(len(fields), squeeze=False)[:, 0]
        for part, field, name in zip(parts, fields, value_sets(fields), strict=True):
            _draw_field(part, file, file[name], field, np.flatnonzero(usable), clock)
    save(figure, path)


def _draw_field(
    part: SubFigure,
    file: h5py.File,
    values: h5py.Dataset,
    field: str,
    usable: np.ndarray,
    clock: Clock | None,
) -> None:
    """In 3D the planes are those halfway along z."""
    is_line, cut = values.ndim == 3, (-1, slice(None), slice(None), values.shape[-1] // 2)[: values.ndim - 1]
    counted = usable[: max(1, MOST_VALUES // values[(0, *cut)].size)]
    last = np.stack([values[(index, *cut)] for index in counted])
    x, up = file["x-coordinate"][:], file["t-coordinate" if is_line else "y-coordinate"][:]
    end, shown = file["t-coordinate"][-1], usable[:SHOWN]
    when = f"at {clock.text(end)}" if clock else f"at t = {end:.4g}"
    among = f"{'the first ' * (len(counted) < len(usable))}{len(counted):,} samples"
    is_compact = not is_line and np.ptp(x) < 4 * np.ptp(up) < 16 * np.ptp(x)
    above, below = part.subfigures(2, squeeze=False)[:, 0]

    def maps(row: SubFigure, planes: list[np.ndarray], titles: list[str], label: str) -> None:
        panels = row.subplots(1, len(planes), sharey=True, squeeze=False)[0]
        low, high = min(map(np.min, planes)), max(map(np.max, planes))
        for panel, plane, title in zip(panels, planes, titles, strict=True):
            image = panel.pcolormesh(x, up, plane, vmin=low, vmax=high)
            panel.set_title(title, fontsize="medium")
            panel.set(xlabel="x", aspect="equal" if is_compact else "auto")
        panels[0].set_ylabel("t" if is_line else "y")
        show_clock(panels[0].yaxis, clock if is_line else None)
        row.colorbar(image, ax=panels, label=label)

    titles, band = [_title(file, index) for index in shown], np.quantile(last, SHARES, axis=0)
    if is_line:
        maps(above, [values[index] for index in shown], titles, field)
        _draw_band(panel := below.subplots(), x, band, dict(zip(shown, last, strict=False)))
        panel.set(title=f"{field} {when}, over {among}", xlabel="x", ylabel=field)
    else:
        maps(above, [each.T for each in last[:SHOWN]], titles, f"{field} {when}")
        titles = [f"{share} of {among}" for share in ("5%", "the median", "95%")]
        maps(below, [each.T for each in band], titles, f"{field} {when}")


def _draw_band(panel: Axes, x: np.ndarray, band: np.ndarray, samples: dict[int, np.ndarray]) -> None:
    panel.fill_between(x, band[0], band[2], color="#c9dcef", label="5 to 95%")
    panel.plot(x, band[1], color="black", linewidth=2.2, label="median", zorder=3)
    for index, values in samples.items():
        panel.plot(x, values, linewidth=1, label=f"sample {index}")
    panel.margins(x=0)
    panel.legend(fontsize="small", loc="upper left", bbox_to_anchor=(1, 1), frameon=False)


def _title(file: h5py.File, index: int) -> str:
    values = [f"{name} = {value:.3g}" for name, value in parameters_of(file, index).items()]
    lines = [", ".join(values[first : first + 2]) for first in range(0, min(len(values), NAMED), 2)]
    return "\n".join([f"sample {index}", *lines]) + ", …" * (len(values) > NAMED)
