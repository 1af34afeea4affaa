"""`method: level_sets`: refine until the estimate meets the tolerance, then hand out the last march."""

import math
from collections.abc import Iterator
from functools import lru_cache, partial

from lsnn_lightning.equations.law import Law
from lsnn_lightning.equations.sides import GivenValue, Outflow, Periodic, Wall
from lsnn_lightning.mesh.blocks import Block
from lsnn_lightning.mesh.grid import Grid
from lsnn_lightning.solvers.base import (
    SAME_TIME,
    BlockSolver,
    CannotAdvanceError,
    ErrorEstimate,
    OnProgress,
    SolvedBlock,
    Start,
)
from lsnn_lightning.solvers.leaving import exit_in
from lsnn_lightning.solvers.level_sets import constants
from lsnn_lightning.solvers.level_sets.balances import loss
from lsnn_lightning.solvers.level_sets.characteristics import Characteristics
from lsnn_lightning.solvers.level_sets.initial_guess import Given
from lsnn_lightning.solvers.level_sets.network import LevelNetwork
from lsnn_lightning.solvers.level_sets.refinement import History, Refinement

REFINING = 0.9  # the share of the progress bar for the marches
UNJUDGED = (
    "The run continues blocks of format 1, whose error over the whole run is unknown. "
    "Solve it again in a new folder for an estimate."
)


class LevelSets(BlockSolver):
    """Level functions on trees, with an estimate of the error. See docs/level_sets.md.

    No block can be judged before the whole run has been marched twice, so all blocks come at the end. Every
    march starts from the data, and passes over the blocks that a run has already.
    """

    name = "level_sets"

    def tolerance_for(self, law: Law) -> float:
        return self.tolerance or constants.DEFAULT_TOLERANCE[law.dim]

    def refusal(self, law: Law) -> str | None:
        if law.dim == 1:
            return "it has one dimension of space, and level sets need two or three"
        if reason := law.unknown_side((Periodic, Outflow, Wall, GivenValue)):
            return reason
        _examined(law)
        return None

    def blocks(self, law: Law, start: Start, progress: OnProgress) -> Iterator[SolvedBlock]:
        history, tolerance = History.of(start.state, law.t_end), self.tolerance_for(law)
        refinement, done = Refinement(*_examined(law), tolerance, history), 0.0
        for _ in refinement.run():
            done = max(done, REFINING * refinement.progress)
            progress(done, history.saved())

        now, limits = start.time, refinement.given.limits
        mixed = not all(isinstance(each, LevelNetwork) for each in start.blocks)
        for index, carrier in enumerate(refinement.carriers):
            first, end = carrier.passage.start, carrier.passage.start + carrier.passage.span
            if end * (1 - SAME_TIME) <= now:
                continue
            end, network = law.t_end if end > law.t_end * (1 - SAME_TIME) else end, LevelNetwork.of(carrier)
            if error := exit_in(law, Block.slab(law.lower, law.upper, first, end), network):
                end = min(end, constants.BEFORE_FAILURE * error.time)
            if end > now:
                estimate = history.levels[-1].estimates[index]
                grid = Grid.uniform((*law.lower, now), (*law.upper, end), (*[constants.CELLS] * law.dim, 1))
                progress(REFINING + (1 - REFINING) * end / law.t_end)
                yield SolvedBlock(
                    (now, end),
                    network,
                    None if mixed else ErrorEstimate(estimate),
                    history.saved(),
                    advice=UNJUDGED if mixed else "" if estimate <= tolerance else refinement.advice(),
                    clamp=limits if math.isfinite(limits[0]) else None,
                    shape=grid.shape,
                    loss=partial(loss, law, grid, network),
                )
            if error:
                raise error
            now = end
        if history.failure:
            raise CannotAdvanceError(history.failure, history.end / constants.BEFORE_FAILURE)


@lru_cache(1)  # the refusal and the blocks of one law share its examination
def _examined(law: Law) -> tuple[Given, Characteristics]:
    paths = Characteristics(law)
    return Given(law, paths.moving), paths
