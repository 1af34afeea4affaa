"""Which readings are held out, and into how many blocks a record is cut."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.signal import correlate
from torch import Tensor

from lsnn_lightning.calibration.measurements import Measurements
from lsnn_lightning.calibration.trained import constants
from lsnn_lightning.equations.law import Law
from lsnn_lightning.residuals.sampled.drawing import whole_box
from lsnn_lightning.residuals.sampled.terms import SampledTerms
from lsnn_lightning.residuals.sampled.waves import WaveRates


def held_out(data: Sequence[Measurements], seed: int) -> list[np.ndarray]:
    """For each file, whether each reading (N,) is held out. About a fifth are.

    They must be as hard to predict as the places where nobody measured. A reading of a fixed sensor is easily
    told from the next one, so whole series are held out, in all files alike: sensors, or profiles at a time.
    The most central is the first, and the two outermost always stay. Of one or two series, stretches are.
    """
    masks, generator = dict[Measurements, np.ndarray](), np.random.default_rng(seed)
    in_series = [*filter(_is_in_series, data)]
    for axis in {each.axis for each in in_series}:
        files = [each for each in in_series if each.axis == axis]
        across = np.concatenate([np.delete(each.coordinates, axis, 0).T for each in files])
        places, series = np.unique(across, axis=0, return_inverse=True)
        if len(places) >= constants.FEWEST_SERIES:
            apart = np.linalg.norm((places - places.mean(0)) / np.maximum(np.ptp(places, 0), 1e-300), axis=1)
            out = np.isin(series.ravel(), np.argsort(apart, kind="stable")[: -2 : constants.HELD_OUT])
        else:
            along = np.concatenate([each.along for each in files])
            stretch = ((along - along.min()) / (np.ptp(along) or 1) * constants.STRETCHES).astype(int)
            out = stretch % constants.HELD_OUT == constants.HELD_OUT // 2
        masks |= dict(
            zip(files, np.split(out, np.cumsum([len(each.values) for each in files])), strict=False)
        )
    for each in data:
        if each not in masks:
            masks[each] = generator.permutation(len(each.values)) < len(each.values) // constants.HELD_OUT
    return [masks[each] for each in data]


def lacks_series(data: Measurements, out: np.ndarray) -> bool:
    """Whether the held-out readings (N,) take away a whole sensor or profile, which doubles a gap."""
    return _is_in_series(data) and not np.bincount(data.series, ~out).all()


def reading_weights(out: Tensor, halves: bool) -> Tensor:
    """How much each reading (N,) counts when an attempt is judged, given those that were held `out`.

    Either those alone count, or they and the others by `halves`. Across the doubled gap of a missing series,
    a wrong law may predict as well as any; but it then misses the very readings that it was given.
    """
    return out.double() + halves * ~out * out.sum() / (~out).sum().clamp(min=1)


def block_count(law: Law, data: Sequence[Measurements]) -> float:
    """So many that in each the waves travel only so far, and the sensors change only so often."""
    box = whole_box(law, ((*law.lower, 0.0), (*law.upper, law.t_end)))
    crossings = law.t_end * WaveRates(SampledTerms(law, box)).crossing_rates()[0]
    memories = law.box[-1][1] / min(map(_memory, data))
    most = sum(len(each.values) for each in data) / constants.FEWEST_READINGS
    by_law, by_sensors = crossings / constants.CROSSINGS, min(memories / constants.MEMORIES, most)
    return max(min(by_law, most) if any(side.unknown for side in law.all_sides()) else by_law, by_sensors)


def _is_in_series(data: Measurements) -> bool:
    return len(data.values) >= constants.SERIES * int(data.series[-1] + 1)


def _memory(data: Measurements) -> float:
    """The time in which its sensors' autocorrelation falls to half that of neighbours, which noise spares."""
    if not (data.in_time and data.neighbours.any()):
        return math.inf
    series = np.split(data.values, np.flatnonzero(~data.neighbours) + 1)
    sums = np.zeros(max(map(len, series)))
    for each in series:
        sums[: len(each)] += correlate(each - each.mean(), each - each.mean())[len(each) - 1 :]
    if sums[1] <= sums[0] * 3 / math.sqrt(len(data.values)):  # nothing but noise
        return math.inf
    return float(np.argmax(sums < sums[1] / 2) * np.median(np.diff(data.t)[data.neighbours])) or math.inf
