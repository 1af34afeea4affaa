"""One march as fine as the last one of a nearby law, so that the two have errors of the same kind."""

from dataclasses import dataclass, replace

from lsnn_lightning.equations.law import Law
from lsnn_lightning.solvers.base import OnProgress, Start
from lsnn_lightning.solvers.trained_knots import constants
from lsnn_lightning.solvers.trained_knots.march import SlabFineness
from lsnn_lightning.solvers.trained_knots.refinement import SlabRefinement
from lsnn_lightning.solvers.trained_knots.solver import TrainedKnots


class RepeatedLevel(SlabRefinement):
    """The sizes are still those of its own pilot, since a field may only now have begun to vary."""

    def __init__(self, law: Law, tolerance: float, fineness: SlabFineness, progress: OnProgress) -> None:
        super().__init__(law, tolerance, constants.MOST_WORK, progress)
        self._like = fineness

    def _refine(self) -> None:
        found = self._marched(self._first_guess(), None, 0.0).fineness
        self.level = self._marched(replace(self._like, sizes=found.sizes, ranges=found.ranges), None, 1.0)


@dataclass(kw_only=True)
class RepeatedSlabs(TrainedKnots):
    """With no estimate. A refinement of its own might end a level sooner or later, and so err otherwise."""

    fineness: SlabFineness

    def refinement(self, law: Law, start: Start, progress: OnProgress) -> SlabRefinement:
        refinement = RepeatedLevel(law, self.tolerance_for(law), self.fineness, progress)
        refinement.run()
        return refinement
