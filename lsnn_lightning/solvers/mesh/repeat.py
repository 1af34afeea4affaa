"""Single marches on a mesh that is chosen already, for laws that differ only in some numbers.

Two refinements choose their cells and steps apart, so their difference holds the errors of both. Two marches
on the same cells share most of their error, and with the same steps too they differ smoothly.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from lsnn_lightning.equations.law import Law
from lsnn_lightning.solvers.base import CannotAdvanceError, OnProgress, SolvedBlock, Start
from lsnn_lightning.solvers.features import INSET, LawFeatures
from lsnn_lightning.solvers.mesh import constants
from lsnn_lightning.solvers.mesh.cells import MeshCells
from lsnn_lightning.solvers.mesh.history import KeptSteps, queues_of
from lsnn_lightning.solvers.mesh.march import MeshMarch
from lsnn_lightning.solvers.mesh.refinement import MeshRefinement
from lsnn_lightning.solvers.mesh.solver import Mesh
from lsnn_lightning.solvers.mesh.values import MeshValues

THINNING = 0.1  # of what a run allows for dropping steps: each law drops other ones, which is noise
SURE_STEPS = 0.5  # times the cells: so many are kept in any case, as a change of u may bend where u does not
TOO_LONG = "the mesh takes too many steps, and has given up"


def refined(law: Law, tolerance: float, progress: OnProgress) -> MeshRefinement:
    """What `method: mesh` does with a law. Raises `CannotAdvanceError` unless that reaches the end."""
    refinement = Mesh(tolerance).refinement(law, Start(), progress)
    if refinement.failure:
        raise refinement.failure
    return refinement


@dataclass(kw_only=True)
class OneLevel(Mesh):
    """One march on `count` cells, as one block with no estimate. It chooses its steps, so it suits any law.

    `size` and `reach` are those of a `MeshLevel`, and need only be about right.
    """

    count: int
    size: Tensor
    reach: Tensor | None

    def blocks(self, law: Law, start: Start, progress: OnProgress) -> Iterator[SolvedBlock]:
        cells, end = MeshCells(LawFeatures(law), self.count, start.device), law.t_end
        march, before = MeshMarch(cells, self.reach), 0.0
        steps = march.run([end])
        allowance = THINNING * constants.THINNING * self.tolerance_for(law) * self.size
        kept = KeptSteps(cells, allowance, next(steps))
        for step in steps:
            kept.add(step, surely=_is_sure(before / end, step.t / end, self.count))
            if march.terms.work > constants.TIGHTER_WORK * constants.MOST_WORK[law.dim]:
                raise CannotAdvanceError(TOO_LONG, step.t)
            progress((before := step.t) / end)
        yield SolvedBlock(
            (0.0, end), MeshValues.of(kept.steps, cells), None, {}, queues=queues_of(law, kept.steps)
        )


class Lattice(NamedTuple):
    """Where a march had its faces and the ends of its steps, and which of those steps are `kept`.

    `lines` and `marks` are by coordinate, time last. Times are shares of the run, since the unit of time
    changes with the law's numbers.
    """

    cells: int
    lines: list[Tensor]
    marks: list[Tensor]
    kept: list[bool]

    @classmethod
    def of(cls, refinement: MeshRefinement) -> "Lattice":
        """That of its last level."""
        steps = refinement.kept
        assert steps is not None
        cells, chosen, end = steps.cells, {step.t for step in steps.steps}, steps.times[-1]
        pairs = itertools.pairwise(steps.times)
        kept = [True, *(b in chosen or _is_sure(a / end, b / end, cells.count) for a, b in pairs)]
        lines = [*cells.edges, torch.tensor(steps.times, dtype=torch.float64) / end]
        return cls(cells.count, lines, _marks(cells.features), kept)

    def following(self, axis: int, marks: Tensor) -> Tensor | None:
        """The lines, stretched so that each mark moves to its new place. None if those do not pair up."""
        lines = self.lines[axis]
        if len(marks) != len(self.marks[axis]):
            return None
        before, after = (torch.cat([lines[:1], each, lines[-1:]]) for each in (self.marks[axis], marks))
        return torch.from_numpy(np.interp(lines.numpy(), before.numpy(), after.numpy()))


@dataclass(kw_only=True)
class RepeatedMarch(Mesh):
    """One march on the `lattice` of a law that is nearly this one, as one block with no estimate.

    Faces and steps move only with the marks between them, so that a jump stays on its face or at the end of
    its step. A step is divided only where it would be unstable.
    """

    lattice: Lattice

    def blocks(self, law: Law, start: Start, progress: OnProgress) -> Iterator[SolvedBlock]:
        features, lattice = LawFeatures(law), self.lattice
        *marks, breaks = _marks(features)
        edges = [  # an axis along which the law has only now begun to vary needs faces of its own
            lattice.following(axis, each)
            if len(lattice.lines[axis]) > 2 or not features.varies(axis)
            else None
            for axis, each in enumerate(marks)
        ]
        times, more = lattice.following(-1, breaks), breaks[:0]
        if times is None:
            times = lattice.lines[-1]
            nearest = torch.searchsorted(times, breaks - 10 * INSET)
            more = breaks[times[nearest] - breaks > 10 * INSET]
        cells = MeshCells(features, lattice.cells, start.device, edges)
        march = MeshMarch(cells, torch.full((len(law.fields),), torch.inf, dtype=torch.float64))
        steps = march.run((torch.cat([times[1:], more]).sort().values * law.t_end).tolist(), repeated=True)
        wanted = set((times[lattice.kept] * law.t_end).tolist())
        kept = KeptSteps(cells, torch.zeros(len(law.fields), dtype=torch.float64), next(steps))
        for step in steps:
            if step.t in wanted:
                kept.add(step, surely=True)
            progress(step.t / law.t_end)
        yield SolvedBlock(
            (0.0, law.t_end), MeshValues.of(kept.steps, cells), None, {}, queues=queues_of(law, kept.steps)
        )


def _marks(features: LawFeatures) -> list[Tensor]:
    """Along each axis the places at which a coefficient may jump, and the times at which any function may."""
    law = features.law
    return [*map(features.coefficient_places, range(law.dim)), features.places[-1] / law.t_end]


def _is_sure(before: float, after: float, cells: int) -> bool:
    """Whether a step between these shares of the run passes one of `SURE_STEPS` even ones, or ends it."""
    return after == 1 or int(after * SURE_STEPS * cells) > int(before * SURE_STEPS * cells)
