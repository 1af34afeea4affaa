"""The first-order changes of a law's parts, as zeros that autograd can follow to its tensors and modules.

Points are arrays in the solver's units, and results are tensors in the user's.
"""

import numpy as np
import torch
from torch import Tensor

from lsnn_lightning.equations.law import Law
from lsnn_lightning.equations.terms import Stated
from lsnn_lightning.functions.held import Held
from lsnn_lightning.functions.search import scatter
from lsnn_lightning.functions.shifts import shifts
from lsnn_lightning.solvers.knots import constants
from lsnn_lightning.solvers.knots.binding import Kernel


class Variation:
    """How a flux, a source or a datum changes with the tensors in it.

    A `change` is g − g.detach(): zero in value, with the gradient of g. A `shift` is the same for the place
    of a jump. Points are given by name (u, x, t), and those that the function has no use for are passed over.
    """

    def __init__(self, kernel: Kernel, stated: Stated) -> None:
        self.kernel, self.stated, self.function = kernel, stated, stated.function.for_gradients(stated.box)
        self.held = tracked(stated)
        self.changes = bool(self.held)
        self._moves: dict[str, bool] = {}

    def values(self, **point: np.ndarray) -> Tensor:
        with torch.no_grad():
            return self.function(*self._arguments(point))

    def change(self, **point: np.ndarray) -> Tensor:
        arguments = self._arguments(point)
        if not self.changes or not arguments[0].numel():
            return torch.zeros_like(arguments[0])
        chunks = zip(*(each.flatten().split(constants.POINTS_AT_ONCE) for each in arguments), strict=True)
        values = torch.cat([self.function.followed(*chunk) for chunk in chunks]).view(arguments[0].shape)
        return values - values.detach()

    def secant(self, one: np.ndarray, other: np.ndarray, **point: np.ndarray) -> Tensor:
        """The mean slope in u between two states, or round them if they are about equal."""
        middle, half = (one + other) / 2, np.maximum(np.abs(other - one) / 2, constants.LEAST_CHORD)
        states = self.kernel.from_unit("u", [middle - half, middle + half]).clip(*self.stated.usable)
        low, high = self.values(u=self.kernel.to_unit("u", states), **point)
        return ((high - low) / torch.from_numpy(states[1] - states[0])).nan_to_num()

    def moves(self, name: str) -> bool:
        """Whether a tensor may move one of its jumps in x or t."""
        if name not in self._moves:
            possible = self.changes and self.stated.function.depends_on(name)
            self._moves[name] = possible and bool(
                self.function.thresholds(name, *scatter(self.stated.box, 7))
            )
        return self._moves[name]

    def shift(self, name: str, **point: np.ndarray) -> tuple[Tensor, Tensor]:
        """The change in the place of a jump in x or t at each point, and whether there is one."""
        length, arguments = self.kernel.law.scaling.length, self._arguments(point)
        if not (self.moves(name) and arguments[0].numel()):
            return torch.zeros_like(arguments[0]), torch.zeros_like(arguments[0], dtype=torch.bool)
        scale = length[0] if name == "x" else length[1] * self.kernel.law.t_end
        return shifts(self.function, name, arguments, scale)

    def _arguments(self, point: dict[str, np.ndarray]) -> list[Tensor]:
        columns = dict(zip(point, np.broadcast_arrays(*point.values()), strict=True))
        ranges = dict(zip(self.function.variables, self.stated.box, strict=True)) | {"u": self.stated.usable}
        return [
            torch.from_numpy(self.kernel.from_unit(name, columns[name]).clip(*ranges[name]))
            for name in self.function.variables
        ]


def tracked(stated: Stated) -> list[Held]:
    return [each for each in stated.function.held() if each.copy.requires_grad]


def has_gradient(law: Law) -> bool:
    given = [side.data.stated for side in law.sides[0] if side.data]
    parts = [law.scalar.stated_flux(0), law.initial.stated, *given, *filter(None, [law.scalar.stated_source])]
    return any(map(tracked, parts))
