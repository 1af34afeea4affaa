"""Ever finer marches through the whole run, until the last one's estimated error is within the tolerance."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import torch

from lsnn_lightning.equations.law import Law
from lsnn_lightning.functions.search import evenly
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
        aim, pilot = constants.AIM * self.tolerance, self._marched(self._first_guess(), None, 0.0)
        # A tolerance that is out of reach must still get an answer, so it is approached from one that is not.
        modest = constants.AIM * max(self.tolerance, constants.DEFAULT_TOLERANCE) / constants.USUAL_ERROR
        affordable = (pilot.work / (constants.FIRST_SHARE * max(self._left, 1))) ** (1 / constants.WORK_ORDER)
        allowance = min(
            max(modest**1.5 * constants.FIRST_RATIO, affordable * constants.PILOT), constants.PILOT
        )
        self.level = coarser = self._cheaper(replace(pilot.fineness, allowance=allowance))
        ratio = constants.FIRST_RATIO
        while True:
            finer = replace(self.level.fineness, allowance=self.level.fineness.allowance / ratio)
            coarser = self.level if ratio >= constants.APART else coarser
            self.level = level = self._marched(finer, coarser, (1 + self._done) / 2)
            if level.estimate <= self.tolerance:
                return
            room = {"work": self._left / level.work, "memory": constants.MOST_BYTES / level.slabs.bytes}
            limit = min(room, key=room.__getitem__)
            most = min(max(room[limit], 0) ** (1 / constants.WORK_ORDER), constants.RATIOS[1])
            if most < constants.RATIOS[0]:
                raise OutOfWorkError(limit, self.end)
            ratio = min(max((level.estimate / aim) ** (1 / constants.ORDER), constants.RATIOS[0]), most)

    def _first_guess(self) -> SlabFineness:
        """Each field is taken to be as narrow as the narrowest initial data, so no march misses those."""
        law, features = self.law, self.bound.features
        cuts = torch.cat(
            [evenly(0, 1, constants.GUESS_CELLS + 1), features.parts(0, 1 / constants.GUESS_CELLS)]
        ).unique()
        widths, u = (
            cuts.diff().numpy(),
            law.initial(cuts[:-1].lerp(cuts[1:], 0.5)[:, None]).reshape(-1, len(law.fields)).numpy(),
        )
        spreads, varied = np.array([law.spreads.get(name, 1.0) for name in law.fields]), np.ptp(u, axis=0)
        medians = np.quantile(u, 0.5, axis=0, weights=widths, method="inverted_cdf")
        shares = (widths @ abs(u - medians))[varied > constants.LEVEL] / varied[varied > constants.LEVEL]
        return SlabFineness(constants.PILOT, spreads * shares.min(initial=constants.USUAL_SIZE), spreads)

    def _cheaper(self, fineness: SlabFineness) -> SlabLevel:
        """The first level. Knots that gain nothing by following values cost work and add error.

        A jump needs knots that follow it, or it would ring.
        """
        level = self._marched(fineness, None, 0.1)
        if level.work > constants.DEAR and _is_smooth(level):
            with suppress(OutOfWorkError, CannotAdvanceError):
                stiff = replace(level.fineness, floor=constants.FLOORS[1])
                other = self._marched(stiff, None, 0.1, min(level.work, self._left))
                return min(level, other, key=lambda each: each.work)
        return level

    def _marched(
        self, fineness: SlabFineness, coarser: SlabLevel | None, done: float, work: float = math.inf
    ) -> SlabLevel:
        """With the sizes and ranges that it has found. It takes the progress to `done`."""
        begun = self._done
        for retries in range(constants.RETRIES, -1, -1):
            march = SlabMarch(self.bound, fineness)
            try:
                march.run(min(work, self._left), lambda t: self._tell(begun + (done - begun) * t / self.end))
                break
            except CannotAdvanceError:
                if not retries:
                    raise
                fineness = replace(fineness, allowance=fineness.allowance / constants.RETRY_RATIO)
            finally:
                self._left -= march.work
        self._tell(done)
        slabs, estimate = march.slabs, math.inf
        sizes, changes, spreads = slabs.measures()
        # A field that stays level borrows its size: from the other fields, or else from its change in time.
        varies = (spreads > constants.LEVEL) & (sizes > constants.LEVEL * sizes.max())
        moved = changes.max() if changes.max() > constants.LEVEL else 1.0
        sizes[~varies] = sizes[varies].max() if varies.any() else moved
        if coarser:
            gain = (coarser.fineness.allowance / fineness.allowance) ** constants.ORDER - 1
            estimate = constants.SAFETY_FACTOR * float((slabs.distance(coarser.slabs) / sizes).max()) / gain
        found = replace(fineness, sizes=sizes, ranges=np.maximum(spreads, sizes))
        return SlabLevel(found, slabs, march.work, estimate)

    def _tell(self, done: float) -> None:
        self._done = max(self._done, done)
        self._progress(self._done)


def _is_smooth(level: SlabLevel) -> bool:
    """Whether, in the later half of the slabs, no gap rises as those in a jump do."""
    knots = level.slabs[len(level.slabs.slabs) // 2 :].knots[:, 1]
    steps = np.diff(knots, axis=0)
    return bool((abs(steps[steps[:, 0] > 0, 2:]) < constants.SMOOTH * level.fineness.ranges).all())
