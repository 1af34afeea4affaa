"""One march through the whole run, at one allowance."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lsnn_lightning.equations.law import Law
from lsnn_lightning.equations.queues import queues_of_march
from lsnn_lightning.kernels.binding import Record, call, pointer
from lsnn_lightning.solvers.base import CannotAdvanceError, GaveUpError
from lsnn_lightning.solvers.trained_knots import constants
from lsnn_lightning.solvers.trained_knots.binding import BoundLaw
from lsnn_lightning.solvers.trained_knots.kernel import ffi, lib

SLAB = Record(ffi, "Slab")
START, END, KNOTS, STEPS, FIRST_LOSS, LAST_LOSS = SLAB.columns(
    "start", "end", "knots", "steps", "first_loss", "last_loss"
)
BEFORE, AFTER = SLAB.columns("before", "after")
FAILURES = {
    lib.STALLED: (GaveUpError, "training stalls near {}"),
    lib.NOT_REAL: (
        GaveUpError,
        "the solution leaves the range where the law is finite and its waves real, near {}",
    ),
    lib.CROWDED: (GaveUpError, "the solution needs too many knots"),
    lib.BLOCKED: (CannotAdvanceError, "mass reaches the wall at {}, where no state can stand"),
    lib.BLOWN_UP: (CannotAdvanceError, "the solution blows up near {}"),
}


class OutOfWorkError(Exception):
    """Of the work or the memory that is its first argument, at the time that is its second."""


@dataclass(frozen=True)
class SlabFineness:
    """By field, `sizes` are what L1 errors are measured by, and `ranges` about how far it varies.

    The `floor` is that of `Fineness` in kernel/api.h: the higher it is, the less readily knots follow values.
    """

    allowance: float
    sizes: np.ndarray
    ranges: np.ndarray
    floor: float = constants.FLOORS[0]


@dataclass(frozen=True)
class Slabs:
    """Slabs in order, in the arrays that `Slabs` of kernel/api.h describes. One that is not used is empty."""

    slabs: np.ndarray
    crossed: np.ndarray
    knots: np.ndarray
    stored: np.ndarray
    added: np.ndarray

    @property
    def bytes(self) -> int:
        return sum(getattr(self, each.name).nbytes for each in fields(self))

    def __getitem__(self, some: slice) -> "Slabs":
        first, last, _ = some.indices(len(self.slabs))
        rows = slice(int(self.slabs[:first, KNOTS].sum()), int(self.slabs[:last, KNOTS].sum()))
        return Slabs(
            self.slabs[some], self.crossed[some], self.knots[rows], self.stored[rows], self.added[rows]
        )

    def queues(self, law: Law) -> list[Tensor]:
        rows = torch.from_numpy(self.slabs)
        waiting = torch.cat([rows[:1, BEFORE : BEFORE + 2], rows[:, AFTER : AFTER + 2]])
        return queues_of_march(law, torch.cat([rows[:1, START], rows[:, END]]), waiting)

    def struct(self) -> Any:
        arrays = map(pointer, (self.crossed, self.knots, self.stored, self.added))
        return ffi.new(
            "Slabs *", (*[len(self.slabs), len(self.knots)] * 2, pointer(self.slabs, SLAB), *arrays)
        )

    def measures(self) -> np.ndarray:
        """(3, m): by field the size, the greatest change from the start, and the greatest range at a time."""
        found = np.empty((3, count := self.crossed.shape[2]))
        call(lib.measure, self.struct(), count, *found)
        return found

    def distance(self, other: "Slabs") -> np.ndarray:
        """By field, the greatest L1 distance at any time that both have."""
        found = np.empty(count := self.crossed.shape[2])
        call(lib.distance, self.struct(), other.struct(), count, found)
        return found


class SlabMarch:
    """`slabs` are those trained so far, and `work` is what they took."""

    def __init__(self, bound: BoundLaw, fineness: SlabFineness) -> None:
        self.bound, self.fineness, self.work = bound, fineness, 0.0
        law, count = bound.law, len(bound.law.fields)
        shapes = [(2, 2 + count), (2, count * law.has_storage), (count * law.has_source,)]
        rows = int(constants.MOST_BYTES / 8 / sum(map(np.prod, shapes)))
        slabs = rows // constants.FEWEST_KNOTS
        # Memory that is not written to is not taken.
        self._room = Slabs(
            SLAB.empty(slabs), np.empty((slabs, 2, count)), *(np.empty((rows, *each)) for each in shapes)
        )
        self._out = self._room.struct()
        self._out.slab_count = self._out.row_count = 0

    @property
    def slabs(self) -> Slabs:
        return self._room[: self._out.slab_count]

    def run(self, most_work: float, tell: Callable[[float], None]) -> None:
        """To the end, or until it raises `CannotAdvanceError` or `OutOfWorkError`. `tell` gets the time."""
        law, given, size = self.bound.law, self.fineness, len(self.bound.law.fields) + 1
        fineness = ffi.new(
            "Fineness *", (given.allowance, given.floor, pointer(given.sizes), pointer(given.ranges))
        )
        march = lib.new_march(self.bound.struct, fineness)
        if not march:
            raise MemoryError
        try:
            while True:
                pause = (self.work + constants.PAUSE_WORK) / size
                now = lib.advance(march, pause, self._out)
                self.work = now.work * size
                self.bound.programs.check()
                if now.status != lib.PAUSED:
                    break
                if now.work < pause or self.work > most_work:
                    raise OutOfWorkError("memory" if now.work < pause else "work", now.time)
                tell(now.time)
        finally:
            lib.free_march(march)
        if now.status != lib.FINISHED:
            (kind, text), scaling = FAILURES[now.status], law.scaling
            place = now.place % 1 if law.periodic(0) else now.place
            raise kind(
                text.format(f"x = {scaling.origin[0] + scaling.length[0] * round(place, 6):.6g}"), now.time
            )
