"""How a run is cut into blocks, and each block into cells."""

import math

import torch

from lsnn_lightning.equations.law import Law
from lsnn_lightning.errors import InputError
from lsnn_lightning.mesh.blocks import Block, nested, slabs
from lsnn_lightning.mesh.grid import Grid
from lsnn_lightning.training.constants import (
    FACE_ROWS,
    LONGEST_BLOCK,
    MAX_AXIS_CELLS,
    MAX_BLOCKS,
    MAX_CELLS,
    MIN_SIDE_IN_ULPS,
    SLAB_DECIMALS,
)
from lsnn_lightning.training.paper_settings import PaperSettings


class Partition:
    """The run as first asked for, up to `ends[0]`, and each later extension in slabs that are no longer."""

    def __init__(self, law: Law, settings: PaperSettings, ends: list[float]) -> None:
        self.law, self.settings, self.ends = law, settings, ends
        lower, upper, count = law.lower, law.upper, settings.blocks
        if settings.residual == "faces":
            count = max(count, self._slabs(ends[0] / LONGEST_BLOCK, 0, ends[0]))
        self.blocks = (nested if settings.shape == "nested" else slabs)(lower, upper, ends[0], count)
        for end in ends[1:]:
            start = self.blocks[-1].t_end
            more = self._slabs((end - start) * count / ends[0], len(self.blocks), end)
            self.blocks += slabs(lower, upper, end, more, start)

    def grids(self, block: Block) -> tuple[Grid, ...]:
        boxes = zip(block.boxes, self.shapes(block), strict=True)
        return tuple(Grid.uniform(*box, shape) for box, shape in boxes)

    def shapes(self, block: Block) -> list[tuple[int, ...]]:
        """Cells along each axis of each box. h and τ give way so that whole cells fill the first block."""
        law, settings, first = self.law, self.settings, self.blocks[0].boxes[0]
        *units, time_unit = law.scaling.length
        h = (law.upper[0] - law.lower[0]) * units[0] / settings.cells if settings.cells else settings.h
        tau = (settings.tau or h) / time_unit
        if settings.residual == "faces" and not settings.tau:
            tau = first[1][-1] / FACE_ROWS
        wanted = (*(h / unit for unit in units), tau)
        sides = [(b - a) / _count(b - a, side) for a, b, side in zip(*first, wanted, strict=True)]
        return [
            tuple(_count(b - a, side) for a, b, side in zip(*box, sides, strict=True)) for box in block.boxes
        ]

    def check(self, dtype: torch.dtype) -> None:
        """Refuse too many cells, and cells whose sides do not survive the rounding of their coordinates."""
        settings, last = self.settings, self.blocks[-1]
        shapes, space = self.shapes(last), "cells" if settings.cells else "h"
        if sum(map(math.prod, shapes)) > MAX_CELLS or max(map(max, shapes)) > MAX_AXIS_CELLS:
            key = "tau" if settings.tau and shapes[-1][-1] > max(shapes[-1][:-1]) else space
            advice = "lower it" if key == "cells" else "raise it (it is in the problem's units)"
            raise InputError(
                f"solver.{key}: {getattr(settings, key):g} gives a block over {MAX_CELLS:,} cells, or over "
                f"{MAX_AXIS_CELLS:,} along one axis; {advice}"
            )
        names = (*"xyz"[: self.law.dim], "t")
        for name, a, b, count in zip(names, *last.boxes[-1], shapes[-1], strict=True):
            side, far = (b - a) / count, max(a, b, key=abs)
            if side < MIN_SIDE_IN_ULPS * torch.finfo(dtype).eps * abs(far):
                key = "tau" if name == "t" and settings.tau else space
                raise InputError(
                    f"solver.{key}: cells of side {side:g} are lost in rounding at {name} = {far:g}; use "
                    "larger cells, an origin nearer the domain, or the default solver, which rescales"
                )

    def _slabs(self, wanted: float, earlier: int, end: float) -> int:
        count = max(1, math.ceil(round(wanted, SLAB_DECIMALS)))
        if earlier + count > MAX_BLOCKS:
            end *= self.law.scaling.length[-1]
            raise InputError(f"problem.t_end: reaching {end:g} would take over {MAX_BLOCKS:,} blocks")
        return count


def _count(length: float, side: float) -> int:
    """The nearest whole number of cells, held just past the limit so that it cannot overflow."""
    return max(1, round(min(length / side, MAX_CELLS + 1)))
