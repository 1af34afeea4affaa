"""What was measured, where and when."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from lsnn_lightning.calibration.experiments import Experiment
from lsnn_lightning.calibration.quantities import Quantity


@dataclass(frozen=True, eq=False)
class Measurements:
    """One file's readings (N,), in series along the one of their `coordinates` that leaves the fewest.

    That is time for a few sensors, and an axis of space for profiles at a few times. They are sorted by
    series, and then along each.
    """

    name: str
    coordinates: tuple[np.ndarray, ...]  # time last
    values: np.ndarray
    axis: int  # the index of that coordinate
    measures: str  # as a config states it
    quantity: Quantity  # at the first guess
    experiment: Experiment
    window: np.ndarray  # the time before t that each covers: 0 for all, or for none
    summed: bool  # whether values are integrals over their windows, and not means
    sigma: float | None
    skipped: int  # rows with a gap
    entry: dict[str, Any]  # as a config states it
    saved: tuple[str, bytes]  # the name and the content of a file that reads back as these, with that entry
    columns: str  # which was taken as what
    repeated: int = 0  # rows that were copies of others

    @property
    def x(self) -> np.ndarray:
        return self.coordinates[0]

    @property
    def t(self) -> np.ndarray:
        return self.coordinates[-1]

    @property
    def field(self) -> str:
        """The first that it reads."""
        return self.quantity.fields[0]

    @property
    def in_time(self) -> bool:
        return self.axis == len(self.coordinates) - 1

    @property
    def along(self) -> np.ndarray:
        return self.coordinates[self.axis]

    @cached_property
    def neighbours(self) -> np.ndarray:
        """Whether each reading but the last is followed by another of its series."""
        return (np.diff(np.delete(self.coordinates, self.axis, 0)) == 0).all(0)

    @property
    def series(self) -> np.ndarray:
        """The number of each reading's series, from 0."""
        return np.r_[0, np.cumsum(~self.neighbours)]

    @property
    def has_windows(self) -> bool:
        return bool(self.window.any())

    @property
    def factor(self) -> np.ndarray:
        """From the mean of what it measures to each value."""
        return self.window if self.summed else np.ones_like(self.window)

    @property
    def even_window(self) -> float | None:
        """The one that all readings have, but for the rounding of their times."""
        return float(self.window[0]) if np.allclose(self.window, self.window[0], 1e-9, 0) else None

    @cached_property
    def spread(self) -> float:
        return spread_of(self.values)

    @property
    def are_points(self) -> bool:
        """Whether a reading jumps when a shock crosses it."""
        return not self.has_windows and self.quantity.is_pointwise


def spread_of(values: np.ndarray) -> float:
    """The size of the values' variation, or else of the values."""
    size = float(np.abs(values).max())
    return float(values.std()) if np.ptp(values) > 1e-9 * size else size or 1.0
