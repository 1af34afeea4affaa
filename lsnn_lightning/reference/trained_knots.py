"""The trained knots as a reference, for a 1D law that the moving knots do not take."""

from typing import Any

import torch
from torch import Tensor

from lsnn_lightning.equations.law import Law
from lsnn_lightning.reference.base import Heed, Reference, at_time, unheeded
from lsnn_lightning.solvers.base import Start
from lsnn_lightning.solvers.trained_knots.network import TrainedKnotNetwork
from lsnn_lightning.solvers.trained_knots.refinement import SlabLevel
from lsnn_lightning.solvers.trained_knots.solver import TrainedKnots

TOLERANCE = 2e-5  # a fifth of the default, so that it can judge a solution of its own kind
WORK = 2e7  # in the solver's own count: about as long as the mesh reference takes
ROUGHEST = 1e-3  # an estimate that the mesh reference may well better


class TrainedKnotsReference(Reference):
    """The finest march of a scaled law. Its estimate stands for a bound, field by field."""

    def __init__(self, law: Law, level: SlabLevel) -> None:
        self.scaling, self.estimate = law.scaling, level.estimate
        self.network = TrainedKnotNetwork.of(level.slabs, law.periodic(0))
        sizes = torch.from_numpy(level.fineness.sizes * law.scaling.amplitudes) * law.scaling.length[0]
        self._errors = level.estimate * sizes

    def __call__(self, x: Tensor, t: float) -> Tensor:
        return self.scaling.value_from_unit(self.network(self.scaling.to_unit(at_time(x, t))).squeeze(-1))

    def bound(self, t: float) -> Tensor:
        return self._errors

    def describe(self) -> dict[str, Any]:
        description = f"the trained knots with an estimated error of {self.estimate:.1e}"
        return {"kind": TrainedKnots.name, "name": "trained knots", "description": description}


def trained_knots_reference(
    law: Law, heed: Heed = unheeded, share: float = 1.0
) -> TrainedKnotsReference | None:
    """What a `share` of the usual work pays for. None if they refuse the law, stop early or stay rough."""
    solver = TrainedKnots(TOLERANCE)
    if solver.refusal(law):
        return None
    refinement = solver.refinement(law, Start(work=share * WORK), lambda done, state=None: heed())
    if refinement.failure or not (refinement.level and refinement.level.estimate <= ROUGHEST):
        return None
    return TrainedKnotsReference(law, refinement.level)
