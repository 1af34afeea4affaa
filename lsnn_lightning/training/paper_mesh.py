"""The equal cells of the paper's recipe."""

import math
from dataclasses import dataclass

import torch

from lsnn_lightning.equations.law import Law
from lsnn_lightning.errors import InputError
from lsnn_lightning.mesh.blocks import Block
from lsnn_lightning.mesh.grid import Grid
from lsnn_lightning.training.constants import (
    DEFAULT_CELLS,
    FACE_ROWS,
    MAX_AXIS_CELLS,
    MAX_CELLS,
    MIN_SIDE_IN_ULPS,
)
from lsnn_lightning.training.paper_settings import PaperSettings


@dataclass(frozen=True)
class EqualCells:
    """h and τ give way so that whole cells fill the `first` block."""

    law: Law
    settings: PaperSettings
    first: Block

    def grids(self, block: Block) -> tuple[Grid, ...]:
        boxes = zip(block.boxes, self.shapes(block), strict=True)
        return tuple(Grid.uniform(*box, shape) for box, shape in boxes)

    def shapes(self, block: Block) -> list[tuple[int, ...]]:
        """Cells along each axis of each box."""
        law, settings, first = self.law, self.settings, self.first.boxes[0]
        *units, time_unit = law.scaling.length
        lengths = [b - a for a, b in zip(law.lower, law.upper, strict=True)]
        h = lengths[0] * units[0] / settings.cells if settings.cells else settings.h
        wanted = [h / unit if h else max(lengths) / DEFAULT_CELLS[law.dim] for unit in units]
        tau = first[1][-1] / FACE_ROWS if settings.residual == "faces" else min(wanted)
        wanted.append(settings.tau / time_unit if settings.tau else tau)
        sides = [(b - a) / _count(b - a, side) for a, b, side in zip(*first, wanted, strict=True)]
        return [
            tuple(_count(b - a, side) for a, b, side in zip(*box, sides, strict=True)) for box in block.boxes
        ]

    def check(self, last: Block, dtype: torch.dtype) -> None:
        """Refuse too many cells, and cells whose sides do not survive the rounding of their coordinates."""
        settings, scaling = self.settings, self.law.scaling
        shapes, space = self.shapes(last), "cells" if settings.cells else "h"
        if sum(map(math.prod, shapes)) > MAX_CELLS or max(map(max, shapes)) > MAX_AXIS_CELLS:
            key = "tau" if settings.tau and shapes[-1][-1] > max(shapes[-1][:-1]) else space
            advice = "lower it" if key == "cells" else "raise it (it is in the problem's units)"
            value = getattr(settings, key)
            raise InputError(
                f"solver.{key}: {f'{value:g}' if value else 'the default'} gives a block over "
                f"{MAX_CELLS:,} cells, or over {MAX_AXIS_CELLS:,} along one axis; {advice}"
            )
        names = (*"xyz"[: self.law.dim], "t")
        for axis, (name, a, b, count) in enumerate(zip(names, *last.boxes[-1], shapes[-1], strict=True)):
            side, far, unit = (b - a) / count, max(a, b, key=abs), scaling.length[axis]
            if side < MIN_SIDE_IN_ULPS * torch.finfo(dtype).eps * abs(far):
                key = "tau" if name == "t" and settings.tau else space
                raise InputError(
                    f"solver.{key}: cells of side {side * unit:g} are lost in rounding at {name} = "
                    f"{scaling.origin[axis] + far * unit:g}; use larger cells"
                    + ", or `scaled: true`"
                    * (not settings.scaled)
                )


def _count(length: float, side: float) -> int:
    """The nearest whole number of cells, held just past the limit so that it cannot overflow."""
    return max(1, round(min(length / side, MAX_CELLS + 1)))
