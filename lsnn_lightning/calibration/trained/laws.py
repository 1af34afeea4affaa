"""The law at any values of the unknowns, and a network that carries those values among its weights."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor, nn

from lsnn_lightning.calibration.trained import constants
from lsnn_lightning.calibration.unknowns import KEY, Unknowns
from lsnn_lightning.equations.law import Law
from lsnn_lightning.errors import InputError
from lsnn_lightning.network.base import Network
from lsnn_lightning.problem.problem import Problem


class WithUnknowns(Network):
    """The `field`'s network with the unknowns' `position` (K,) as its first weights, for one optimiser."""

    def __init__(self, field: Network, position: Tensor) -> None:
        super().__init__()
        self.position, self.field = nn.Parameter(position.clone()), field

    def forward(self, z: Tensor) -> Tensor:
        return self.field(z)

    def weighted_jacobian(self, z: Tensor, weights: Tensor) -> Tensor:
        return nn.functional.pad(self.field.weighted_jacobian(z, weights), (len(self.position), 0))

    @property
    def widths(self) -> tuple[int, ...]:
        return self.field.widths

    def arguments(self) -> dict[str, Any]:
        return self.field.arguments()


@dataclass(frozen=True)
class Version:
    """A problem at some values of the unknowns, and its law."""

    problem: Problem
    law: Law


class Laws:
    """The versions of a problem by the position of its unknowns, all in the units of the `first` law.

    Reading and examining a law takes longer than a step of training. So a round of training has only one
    version at an *anchor*, and one more for each unknown, a small step away. Any row is taken to be linear in
    the values between them:

        r(θ) = r(anchor) + Σ_k share_k(θ) · (r(anchor + step_k) − r(anchor))

    That is exact at the anchor, and everywhere for a coefficient. The next round has a new anchor. It needs
    no derivative of the law, so it serves formulas, tables and the places of jumps alike.
    """

    def __init__(self, problem: Problem, unknowns: Unknowns, first: Law) -> None:
        self.problem, self.unknowns, self.first = problem, unknowns, first
        self._version = lru_cache(2 * unknowns.count + 2)(self._made)
        growth = [
            math.log(u.upper / u.lower) if u.logarithmic else 1e-12 for u in unknowns.each for _ in u.free
        ]
        self._growth = torch.tensor(growth, dtype=torch.float64)
        for unknown in unknowns.each:
            other = unknown.parameter(torch.from_numpy(unknown.position() * 0.999 + 0.000321))
            if problem.with_parameters({unknown.name: other}).statement.box != problem.statement.box:
                raise InputError(
                    f"{KEY}.{unknown.name}: moves the domain or t_end, and one network needs one box. "
                    "Rescale x, so that the ends stay."
                )

    def at(self, position: Tensor) -> Version:
        """For a position that `anchor` has given, or one that `steps` leads to."""
        version = self._version(tuple(position.tolist()))
        assert version is not None
        return version

    def anchor(self, position: Tensor) -> Tensor:
        """The position within its limits or, if the problem is refused there, one nearer the first guess."""
        anchor = position.detach().cpu().clamp(constants.INSIDE, 1 - constants.INSIDE)
        for _ in range(constants.RETREATS):
            if self._version(tuple(anchor.tolist())):
                return anchor
            anchor = anchor.lerp(self.unknowns.guess, 0.5)
        return self.unknowns.guess

    def beside(self, anchor: Tensor) -> tuple[Tensor, list[Version]]:
        """The steps (K,) from an anchor, and their versions. One refused both ways changes nothing."""
        steps, versions = torch.full_like(anchor, constants.DIFFERENCE), []
        for k, unit in enumerate(torch.eye(len(anchor)).to(anchor)):
            for step in (constants.DIFFERENCE, -constants.DIFFERENCE):
                if 0 < anchor[k] + step < 1 and (
                    found := self._version(tuple((anchor + step * unit).tolist()))
                ):
                    steps[k] = step
                    break
            else:
                found = self.at(anchor)
            versions.append(found)
        return steps, versions

    def shares(self, moved: Tensor, steps: Tensor) -> tuple[Tensor, Tensor]:
        """Each value's change over that of its step, for a position that has `moved` (K,); and its slope."""
        growth = self._growth.to(moved)
        unit = (growth * steps).expm1()
        return (growth * moved).expm1() / unit, growth * (growth * moved).exp() / unit

    def _made(self, position: tuple[float, ...]) -> Version | None:
        try:
            values = self.unknowns.parameters(torch.tensor(position, dtype=torch.float64))
            problem = self.problem.with_parameters(values)
            return Version(problem, problem.law(True, self.first.scaling))
        except InputError:
            return None
