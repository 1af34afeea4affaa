"""Ever finer marches through the whole run, until the last one's estimated error is within the tolerance."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from lsnn_lightning.equations.law import Law
from lsnn_lightning.solvers.base import CannotAdvanceError, GaveUpError
from lsnn_lightning.solvers.trained_knots import constants
from lsnn_lightning.solvers.trained_knots.binding import BoundLaw
from lsnn_lightning.solvers.trained_knots.march import OutOfWorkError, SlabFineness, SlabMarch, Slabs


@dataclass(frozen=True)
class SlabLevel:
    """A finished march, and its estimated error over the size, in the worst field at the worst time."""

    fineness: SlabFineness
    slabs: Slabs
    work: float
    estimate: float


class SlabRefinement:
    """Marches within a budget of `work`. `level` is the last that has finished.

    A pilot finds each field's size. If the error then falls as the allowance to a power p, a march's error is
    its distance from the one before, over (ratio of their allowances)^p − 1.

    After a `failure` that finer marches share, the run is solved up to an `end` a little before it. `limit`
    says what a finer march would take, if that has ended the refinement short of the tolerance.
    """

    def __init__(self, law: Law, tolerance: float, work: float, progress: Callable[[float], None]) -> None:
        self.law, self.tolerance, self.bound, self._left = law, tolerance, BoundLaw(law), work
        self.level: SlabLevel | None = None
        self.failure: CannotAdvanceError | None = None
        self.end, self.limit = law.t_end, ""
        self._progress, self._done = progress, 0.0

    def run(self) -> None:
        try:
            self._refine()
        except OutOfWorkError as error:
            self.limit = f"too much {error.args[0]}"
            if self.level is None:
                self.failure = self.failure or GaveUpError(f"training takes {self.limit}", error.args[1])
        except CannotAdvanceError as error:
            if self.level and math.isfinite(self.level.estimate) and isinstance(error, GaveUpError):
                self.limit = f"shorter slabs than can be trained, since {error.message(self.law.scaling)}"
                return
            first, self.level = self.failure is None, None
            self.failure, self.end = error, constants.BEFORE_FAILURE * error.time
            if first and self.end > 0:
                self.bound.end_at(self.end)
                self.run()

    def _refine(self) -> None:
        spreads = np.array([self.law.spreads.get(name, 1.0) for name in self.law.fields])
        fineness = self._marched(SlabFineness(constants.PILOT, spreads / 4, spreads), None, 0.0).fineness
        aim = constants.AIM * self.tolerance
        allowance = min((aim / constants.USUAL_ERROR) ** 1.5 * constants.FIRST_RATIO, constants.PILOT)
        self.level, ratio = (
            self._marched(replace(fineness, allowance=allowance), None, 0.1),
            constants.FIRST_RATIO,
        )
        while True:
            finer = replace(self.level.fineness, allowance=self.level.fineness.allowance / ratio)
            self.level = level = self._marched(finer, self.level, (1 + self._done) / 2)
            if level.estimate <= self.tolerance:
                return
            # Work and memory grow about as the error falls, as the allowance to the power −2/3.
            room = {"work": self._left / level.work, "memory": constants.MOST_BYTES / level.slabs.bytes}
            limit = min(room, key=room.__getitem__)
            most = min(max(room[limit], 0) ** (1 / constants.WORK_ORDER), constants.RATIOS[1])
            if most < constants.RATIOS[0]:
                raise OutOfWorkError(limit, self.end)
            ratio = min(max((level.estimate / aim) ** (1 / constants.ORDER), constants.RATIOS[0]), most)

    def _marched(self, fineness: SlabFineness, coarser: SlabLevel | None, done: float) -> SlabLevel:
        """With the sizes and ranges that it has found. It takes the progress to `done`."""
        begun = self._done
        for retries in range(constants.RETRIES, -1, -1):
            march = SlabMarch(self.bound, fineness)
            try:
                march.run(self._left, lambda t: self._tell(begun + (done - begun) * t / self.end))
                break
            except CannotAdvanceError:
                if not retries:
                    raise
                fineness = replace(fineness, allowance=fineness.allowance / constants.RETRY_RATIO)
            finally:
                self._left -= march.work
        self._tell(done)
        slabs, estimate = march.slabs, math.inf
        sizes, changes, lowest, highest = slabs.measures()
        # A field that stays level borrows its size: from the other fields, or else from its change in time.
        level = sizes <= constants.LEVEL
        sizes[level] = next(each for each in (sizes.max(), changes.max(), 1) if each > constants.LEVEL)
        if coarser:
            gain = (coarser.fineness.allowance / fineness.allowance) ** constants.ORDER - 1
            estimate = constants.SAFETY_FACTOR * float((slabs.distance(coarser.slabs) / sizes).max()) / gain
        return SlabLevel(
            SlabFineness(fineness.allowance, sizes, np.maximum(highest - lowest, sizes)),
            slabs,
            march.work,
            estimate,
        )

    def _tell(self, done: float) -> None:
        self._done = max(self._done, done)
        self._progress(self._done)
