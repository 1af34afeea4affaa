"""The mesh solver as a reference: two marches, one twice as fine as the other, within a budget of work."""

from typing import Any

import torch
from torch import Tensor

from lsnn_lightning.equations.discontinuities import jump_places, uncovered_jump
from lsnn_lightning.equations.law import Law
from lsnn_lightning.processes import CPU
from lsnn_lightning.reference.base import Heed, Reference, at_time, unheeded
from lsnn_lightning.solvers.base import CannotAdvanceError
from lsnn_lightning.solvers.features import LawFeatures
from lsnn_lightning.solvers.mesh.cells import MeshCells
from lsnn_lightning.solvers.mesh.constants import CALL_WORK
from lsnn_lightning.solvers.mesh.history import dtype_for
from lsnn_lightning.solvers.mesh.march import MeshMarch
from lsnn_lightning.solvers.mesh.values import MeshValues

KIND = "mesh"
# Work is in the mesh solver's own count, by dimension. It is never timed, so that a report repeats.
CHECKING_WORK = {1: 5e6, 2: 3e7, 3: 3e7}  # for a solver that knows its own error
GRADING_WORK = {1: 3e7, 2: 5e7, 3: 5e7}  # for a model that has no other judge
FIRST_CELLS = {1: 16, 2: 12, 3: 8}  # of a trial march. Twice as many is the least that is of any use
MOST_CELLS = {1: 2000, 2: 512, 3: 96}  # along an axis, however short the run
TRIAL_SHARE = 1 / 3  # of the work: a dearer trial leaves too little for a mesh twice as fine
FAR, SECOND_TRIAL = 8, 4  # a forecast for so many times the cells is checked on this part of them
OVERRUN = 2  # times the work, at which marches that take far more steps than the trial foretold are given up
ON_FACE = 0.01  # of a cell


class _OverBudgetError(Exception):
    """A march has spent what it was allowed."""


class MeshReference(Reference):
    """Every step of one march of a scaled law, and the march with half the cells."""

    def __init__(self, law: Law, values: MeshValues, half: "MeshReference | None" = None) -> None:
        self.law, self.values, self._half = law, values, half
        self.cell = float(values.by_axis()[0].diff().max()) * law.scaling.length[0]

    def __call__(self, x: Tensor, t: float) -> Tensor:
        scaling = self.law.scaling
        return scaling.value_from_unit(self.values(scaling.to_unit(at_time(x, t))).squeeze(-1))

    def describe(self) -> dict[str, Any]:
        shape = self.values.shape
        description = f"the mesh solver on {' x '.join(map(str, shape))} cells"
        return {"kind": KIND, "name": "mesh", "description": description, "cells": list(shape)}

    def can_judge(self) -> bool:
        """Not if the flux jumps inside a cell: both meshes may then move that jump to the same wrong face."""
        faces = self.values.by_axis()[0]
        apart = (jump_places(self.law, 0, 0)[:, None] - faces).abs().amin(1)
        return bool((apart < ON_FACE * faces.diff().max()).all())

    def coarser(self) -> "MeshReference | None":
        return self._half


def mesh_reference(
    law: Law, work: float, heed: Heed = unheeded, until: float | None = None, cells: int | None = None
) -> MeshReference | None:
    """The finest mesh for a scaled law that the `work` pays for, or else one with these `cells` on an axis.

    It reaches the end of the run, or the time `until` in the user's units. There is none if even a coarse
    mesh is too dear, if the solution does not get so far, or if no rule covers a jump of the flux.
    """
    if len(law.fields) == 1 and not law.has_diffusion and uncovered_jump(law):
        return None
    end = law.t_end if until is None else min(until / law.scaling.length[-1], law.t_end)
    marches = _Marches(law, end, heed)
    try:
        marches.run(FIRST_CELLS[law.dim], TRIAL_SHARE * work)
        half = cells // 2 if cells else marches.affordable(work)
        if not cells and half > FAR * marches.count:
            marches.run(half // SECOND_TRIAL, work)
            half = marches.affordable(work)
        coarse = marches.last if half == marches.count else marches.run(half, OVERRUN * work)
        return MeshReference(law, marches.run(2 * half, OVERRUN * work), MeshReference(law, coarse))
    except (_OverBudgetError, CannotAdvanceError):
        return None


class _Marches:
    """Marches of one law up to a time `end`. The `last` one had `count` cells along the longest axis."""

    last: MeshValues
    count: int

    def __init__(self, law: Law, end: float, heed: Heed) -> None:
        self.features, self.end, self.heed = LawFeatures(law), end, heed
        self._spent = self._last_work = 0.0
        self._reach: Tensor | None = None  # how far the solution moves, which spares later ones short steps

    @torch.no_grad()
    def run(self, count: int, limit: float) -> MeshValues:
        """`limit` is on the work of all the marches together."""
        cells = MeshCells(self.features, count, CPU)
        march, steps = MeshMarch(cells, self._reach), []
        for step in march.run([self.end]):
            steps.append(
                step._replace(u=step.u.to(dtype_for(cells.shape)), passed=step.passed[:, :0].clone())
            )
            self.heed()
            if self._spent + march.terms.work > limit:
                raise _OverBudgetError
        self._spent, self._last_work = self._spent + march.terms.work, march.terms.work
        self.last, self.count, self._reach = MeshValues.of(steps, cells), count, march.reach
        return self.last

    def affordable(self, work: float) -> int:
        """The greatest n for which the rest of the `work` pays for marches with n and with 2n cells.

        Steps grow as n. A step costs a fixed part, and its values, which grow as n on each axis that varies.
        """
        values, axes = self.last.u[0].numel(), sum(count > 1 for count in self.last.shape)

        def cost(count: int) -> float:
            ratio = count / self.count
            return self._last_work * ratio * (values * ratio**axes + CALL_WORK) / (values + CALL_WORK)

        counts = range(self.count, MOST_CELLS[max(axes, 1)] // 2 + 1)
        return max((n for n in counts if self._spent + cost(n) + cost(2 * n) <= work), default=self.count)
