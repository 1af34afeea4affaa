"""`method: level_sets`: refine until the estimate meets the tolerance, then hand out the last march."""

import math
from collections.abc import Iterator
from functools import lru_cache, partial

import torch

from lsnn_lightning.equations.law import Law
from lsnn_lightning.equations.sides import GivenValue, Outflow, Periodic, Wall
from lsnn_lightning.functions.search import doubles, evenly
from lsnn_lightning.mesh.blocks import Block
from lsnn_lightning.mesh.grid import Grid
from lsnn_lightning.solvers.base import (
    SAME_TIME,
    BlockSolver,
    CannotAdvanceError,
    ErrorEstimate,
    GaveUpError,
    OnProgress,
    RefusalError,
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
from lsnn_lightning.solvers.level_sets.walls import WallStates

SIDES = (Periodic, Outflow, Wall, GivenValue)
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
        if reason := law.beyond_transport(SIDES):
            return reason
        try:
            _examined(law)
        except RefusalError as error:
            return str(error)
        return None

    def suits(self, law: Law) -> bool:
        """Whether the law only carries u and scales it, for which level sets beat a mesh.

        They lose where something makes states out of nothing: a wall that the flow runs into, a source
        other than one rate times u, or a nonlinear flux that compresses. New outlines then start all the
        time, and each needs fine trees.
        """
        if law.beyond_transport(SIDES) or not _only_scales(law):
            return False
        walls = [side for side in law.all_sides() if side.sets_flux]
        try:
            if not all(WallStates(law, wall.axis, wall.end).along for wall in walls):
                return False
            _, paths = _examined(law)
        except RefusalError:
            return False
        return not (paths.bends and paths.diverging)

    def blocks(self, law: Law, start: Start, progress: OnProgress) -> Iterator[SolvedBlock]:
        history, tolerance = History.of(start.state, law.t_end), self.tolerance_for(law)
        done = 0.0

        def watch() -> None:
            nonlocal done
            progress(done := max(done, REFINING * refinement.progress), history.saved())

        refinement = Refinement(*_examined(law), tolerance, history, start.work, watch)
        refinement.run()

        now, limits = start.time, refinement.given.kept_range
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
                    clamp=limits if any(map(math.isfinite, limits)) else None,
                    outlook=refinement.outlook,
                    shape=grid.shape,
                    loss=partial(loss, law, grid, network),
                )
            if error:
                raise error
            now = end
        if history.failure:
            kind = GaveUpError if refinement.gives_up else CannotAdvanceError
            raise kind(history.failure, history.end / constants.BEFORE_FAILURE)


def _only_scales(law: Law) -> bool:
    """Whether the source, if there is one, is u times a rate that is the same in all places."""
    if (source := law.scalar.stated_source) is None:
        return True
    if any(map(source.function.depends_on, "xyz")):
        return False
    t = torch.cat([evenly(0, law.t_end, constants.PROBES), law.knots[-1]])
    z = torch.stack([*(torch.full_like(t, each) for each in law.lower), t], 1)[:, None]
    zero = -law.scaling.offset / law.scaling.amplitude
    u = torch.cat([evenly(*law.scalar.expected_states(), constants.PROBES), doubles([zero + 1])])
    values = law.source(u.expand(len(t), -1), z)
    misfit = (values - values[:, -1:] * (u - zero)).abs().max()
    return bool(misfit <= constants.NOISE * values.abs().max())


@lru_cache(1)  # the refusal and the blocks of one law share its examination
def _examined(law: Law) -> tuple[Given, Characteristics]:
    paths = Characteristics(law)
    return Given(law, paths), paths
