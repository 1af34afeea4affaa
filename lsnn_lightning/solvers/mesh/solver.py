"""`method: mesh`: refine until the estimate meets the tolerance, then hand out the last level's steps."""

import math
from bisect import bisect_right
from collections.abc import Iterator, Sequence

from torch import nn

from lsnn_lightning.equations.law import Law
from lsnn_lightning.solvers.base import SAME_TIME, BlockSolver, ErrorEstimate, OnProgress, SolvedBlock, Start
from lsnn_lightning.solvers.mesh import constants
from lsnn_lightning.solvers.mesh.history import Kept, queues_of
from lsnn_lightning.solvers.mesh.refinement import MeshRefinement
from lsnn_lightning.solvers.mesh.values import MeshValues
from lsnn_lightning.solvers.no_rays import NoRays

REFINING = 0.95  # the share of the progress bar for the marches


class Mesh(BlockSolver):
    """Second-order finite volumes for any law, with an estimate of the error. See docs/mesh.md.

    No block can be judged before the whole run has been marched three times, so all blocks come at the end.
    Every march starts from the data, and passes over the blocks that a run has already.
    """

    name = "mesh"

    def tolerance_for(self, law: Law) -> float:
        return self.tolerance or constants.DEFAULT_TOLERANCE[law.dim]

    def refusal(self, law: Law) -> str | None:
        return None

    def blocks(self, law: Law, start: Start, progress: OnProgress) -> Iterator[SolvedBlock]:
        tolerance, refinement = self.tolerance_for(law), self.refinement(law, start, progress)
        if (kept := refinement.kept) and refinement.end * (1 - SAME_TIME) > start.time:
            steps, first, estimate = kept.steps, _cut(kept.steps, start.time), refinement.levels[-1].estimate
            length = max(1, int(len(steps) * constants.BLOCK_BYTES / kept.bytes))
            for index in range(first, len(steps) - 1, length):
                last = min(index + length, len(steps) - 1)
                yield SolvedBlock(
                    (steps[index].t, steps[last].t),
                    MeshValues.of(steps[index : last + 1], kept.cells),
                    ErrorEstimate(estimate) if math.isfinite(estimate) else None,
                    {},
                    advice="" if estimate <= tolerance else _advice(refinement.limit, estimate),
                    queues=queues_of(law, steps[index : last + 1]),
                    shape=(*kept.cells.shape, last - index),
                )
                steps[index:last] = [steps[last]] * (last - index)  # or they would be held twice
        if refinement.failure:
            raise refinement.failure

    def refinement(self, law: Law, start: Start, progress: OnProgress) -> MeshRefinement:
        """With all its marches done."""
        tolerance = self.tolerance_for(law)
        tighter = min(max(1, constants.DEFAULT_TOLERANCE[law.dim] / tolerance), constants.TIGHTER_WORK)
        work = start.work or tighter * constants.MOST_WORK[law.dim]
        refinement = MeshRefinement(law, tolerance, work, start.device)
        refinement.run(lambda share: progress(REFINING * share))
        return refinement

    def sensitivity(self, law: Law, blocks: Sequence[nn.Module]) -> NoRays | None:
        return NoRays.of(self.name, law, blocks, self.tolerance_for(law))


def _cut(steps: list[Kept], t: float) -> int:
    """The index of a step at this time, which is put between two others if need be."""
    index = bisect_right(steps, t, key=lambda step: step.t) - 1
    before, after = steps[index : index + 2]
    share = (t - before.t) / (after.t - before.t)
    steps[index] = Kept(t, *(a.lerp(b, share) for a, b in zip(before[1:], after[1:], strict=True)))
    return index


def _advice(limit: str, estimate: float) -> str:
    text = f"A finer mesh would take {limit}. Shorten the run, or widen what is narrow in the data"
    if not estimate < 0.9:
        return f"{text}."
    unit = 10 ** math.floor(math.log10(estimate))
    return f"{text}, or accept this with `solver.tolerance: {math.ceil(estimate / unit) * unit:g}`."
