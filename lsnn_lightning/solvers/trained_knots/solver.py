"""`method: trained_knots`: refine until the estimate meets the tolerance, then hand out the slabs."""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import pairwise

import numpy as np
from torch import nn

from lsnn_lightning.equations.discontinuities import uncovered_jump
from lsnn_lightning.equations.law import Law
from lsnn_lightning.mesh.blocks import Block
from lsnn_lightning.solvers.base import SAME_TIME, BlockSolver, ErrorEstimate, OnProgress, SolvedBlock, Start
from lsnn_lightning.solvers.leaving import exit_in
from lsnn_lightning.solvers.no_rays import NoRays
from lsnn_lightning.solvers.trained_knots import constants
from lsnn_lightning.solvers.trained_knots.binding import SIDES
from lsnn_lightning.solvers.trained_knots.march import END, KNOTS, Slabs
from lsnn_lightning.solvers.trained_knots.network import TrainedKnotNetwork
from lsnn_lightning.solvers.trained_knots.refinement import SlabRefinement

REFINING = 0.95  # the share of the progress bar for the marches


class TrainedKnots(BlockSolver):
    """A ReLU network for any law in 1D, trained on finite-volume balances. See docs/trained_knots.md.

    No block can be judged before the whole run has been marched twice, so all blocks come at the end.
    Every march starts from the data, and passes over the blocks that a run has already.
    """

    name = "trained_knots"

    def tolerance_for(self, law: Law) -> float:
        return self.tolerance or constants.DEFAULT_TOLERANCE

    def refusal(self, law: Law) -> str | None:
        if law.dim > 1:
            return f"it has {law.dim} dimensions, and the method takes only one"
        for side in law.all_sides():
            if type(side) not in SIDES:
                return f"{side.key} is a side of kind {side.name}, which the method does not know"
        return (len(law.fields) == 1 and not law.has_diffusion and uncovered_jump(law)) or None

    def blocks(self, law: Law, start: Start, progress: OnProgress) -> Iterator[SolvedBlock]:
        tolerance, refinement = self.tolerance_for(law), self.refinement(law, start, progress)
        if (level := refinement.level) and refinement.end * (1 - SAME_TIME) > start.time:
            estimate, now = level.estimate, start.time
            short = not estimate <= tolerance
            for slabs in _parts(level.slabs, now):
                network = TrainedKnotNetwork.of(slabs, law.periodic(0), now)
                end, (steps, before, after) = float(slabs.slabs[-1, END]), network.descents.T
                error = len(law.fields) == 1 and exit_in(
                    law, Block.slab(law.lower, law.upper, now, end), network
                )
                end = constants.BEFORE_FAILURE * error.time if error else end
                if end > now:
                    yield SolvedBlock(
                        (now, end),
                        network,
                        ErrorEstimate(estimate) if math.isfinite(estimate) else None,
                        {},
                        advice=_advice(refinement.limit, estimate) if short else "",
                        queues=[table[table[:, 1] > now] for table in slabs.queues(law)],
                        outlook=math.inf if refinement.failure else estimate if short else None,
                        shape=(network.most_knots, len(slabs.slabs)),
                        loss=partial(dict, balances=float(after.mean())),
                        steps=int(steps.sum()),
                        first_loss=float(before.mean()),
                        reason="trained",
                    )
                if error:
                    raise error
                now = end
        if refinement.failure:
            raise refinement.failure

    def refinement(self, law: Law, start: Start, progress: OnProgress) -> SlabRefinement:
        """With all its marches done."""
        work = start.work or constants.MOST_WORK
        refinement = SlabRefinement(
            law, self.tolerance_for(law), work, lambda share: progress(REFINING * share)
        )
        refinement.run()
        return refinement

    def sensitivity(self, law: Law, blocks: Sequence[nn.Module]) -> NoRays | None:
        return NoRays.of(self.name, law, blocks, self.tolerance_for(law))


def _parts(slabs: Slabs, start: float) -> list[Slabs]:
    """The slabs that end after a time, in parts that are small enough to save one by one.

    The cuts are counted from the first slab of all, so that a resumed run has those of an unbroken one.
    """
    done = int(np.searchsorted(slabs.slabs[:, END], start * (1 + SAME_TIME), "right"))
    part = slabs.slabs[:, KNOTS].cumsum() * slabs.bytes / len(slabs.knots) // constants.BLOCK_BYTES
    cuts = [done, *(done + 1 + np.diff(part[done:]).nonzero()[0]).tolist(), len(part)]
    return [slabs[first:last] for first, last in pairwise(cuts)]


def _advice(limit: str, estimate: float) -> str:
    text = f"More knots would take {limit}. Shorten the run"
    if not estimate < 0.9:
        return f"{text}."
    unit = 10 ** math.floor(math.log10(estimate))
    return f"{text}, or accept this with `solver.tolerance: {math.ceil(estimate / unit) * unit:g}`."
