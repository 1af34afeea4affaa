"""How a run is cut into blocks."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from lsnn_lightning.equations.law import Law
from lsnn_lightning.errors import InputError
from lsnn_lightning.mesh.blocks import Block, nested, slabs
from lsnn_lightning.mesh.sampling import sobol
from lsnn_lightning.residuals.sampled.drawing import whole_box
from lsnn_lightning.residuals.sampled.terms import SampledTerms
from lsnn_lightning.residuals.sampled.waves import WaveRates
from lsnn_lightning.training.constants import CROSSING, MAX_BLOCKS, SLAB_DECIMALS, SWINGS

TIMES, PLACES = 2048, 32  # at which the data's swings are counted, beside the times at which they break


@dataclass(frozen=True)
class Timeline:
    """The run as first asked for, up to `ends[0]`, and each later extension in slabs that are no longer.

    `count` gives the number of blocks, which need not be whole, up to the first of these times.
    """

    law: Law
    ends: Sequence[float]
    count: Callable[[float], float]
    shape: str = "slabs"

    @cached_property
    def first(self) -> int:
        """The number of blocks before any extension."""
        return self._whole(self.count(self.ends[0]), 0, self.ends[0])

    @cached_property
    def blocks(self) -> list[Block]:
        lower, upper, first, count = self.law.lower, self.law.upper, self.ends[0], self.first
        blocks = (nested if self.shape == "nested" else slabs)(lower, upper, first, count)
        for end in self.ends[1:]:
            start = blocks[-1].t_end
            more = self._whole((end - start) * count / first, len(blocks), end)
            blocks += slabs(lower, upper, end, more, start)
        return blocks

    def _whole(self, wanted: float, earlier: int, end: float) -> int:
        count = max(1, math.ceil(round(wanted, SLAB_DECIMALS)))
        if earlier + count > MAX_BLOCKS:
            end *= self.law.scaling.length[-1]
            raise InputError(f"problem.t_end: reaching {end:g} would take over {MAX_BLOCKS:,} blocks")
        return count


def blocks_needed(law: Law, end: float) -> float:
    """So many that in each the waves travel only so far, and the data swing only so often."""
    box = whole_box(law, ((*law.lower, 0.0), (*law.upper, end)))
    times = torch.cat(
        [torch.linspace(0, end, TIMES, dtype=torch.float64), law.knots[-1].clamp(max=end)]
    ).unique()
    z = box[0].lerp(box[1], sobol(PLACES, box[0], 0)).repeat(len(times) - 1, 1, 1)
    z[..., -1] = times[:-1].lerp(times[1:], 0.5)[:, None]
    terms = SampledTerms(law, box)
    low, high = terms.expected
    middle = ((low + high) / 2).expand(*z.shape[:-1], -1)
    swings = [
        _swings(terms.by_field(given), (high - low) * terms.data_units(side) / terms.spreads)
        for side in law.all_sides()
        if (given := side.given(z, terms.as_given(middle))) is not None
    ]
    swings += [_swings(terms.probed(term, z)[1]) for term in (*terms.fluxes, *terms.diffusions)]
    swings.append(_swings(terms.source(middle, z)))
    return max(end * WaveRates(terms).crossing_rates()[0] / CROSSING, max(swings) / SWINGS)


def _swings(values: Tensor, sizes: Tensor | None = None) -> float:
    """The greatest total variation in time of the values (T, N, F), over `sizes` (F,) or else their own."""
    sizes = values.abs().amax((0, 1)) if sizes is None else sizes
    return float((values.diff(dim=0).abs().sum(0) / sizes).nan_to_num(0, 0, 0).max())
