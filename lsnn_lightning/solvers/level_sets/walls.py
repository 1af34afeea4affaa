"""A wall as a side with given values: the state at which the flux through it is zero."""

import numpy as np
import torch
from torch import Tensor

from lsnn_lightning.equations.law import Law
from lsnn_lightning.functions.search import doubles, evenly, peaks
from lsnn_lightning.solvers.base import RefusalError
from lsnn_lightning.solvers.level_sets import constants
from lsnn_lightning.solvers.level_sets.faces import whole_box
from lsnn_lightning.solvers.level_sets.tree import spread


class WallStates:
    """The given values that stand in for a wall, since level functions know only sides with data.

    Where the flux points out, mass piles up to its next zero above the data. Elsewhere it drains to the
    next one below. With those states given beyond the side, Godunov's flux through it is zero.

    If the flow is `along` the wall, no state is needed. If the zero above is missing, the wall `leaks` where
    the flux points out, and likewise below. That does no harm as long as no mass comes there.
    """

    def __init__(self, law: Law, axis: int, end: int) -> None:
        self.law, self.axis, self.end = law, axis, end
        self.key = f"problem.boundary.{'xyz'[axis]}[{end}]"
        box, (least, greatest) = whole_box(law), law.scalar.bounds
        z = box[0] + spread(constants.WALL_PLACES, law.dim + 1) * (box[1] - box[0])
        z[:, axis] = box[end, axis]
        self._places = torch.from_numpy(z)
        self.along = bool(self._strength(evenly(least - 1, greatest + 1, 33)).max() <= constants.NO_FLUX)
        if self.along:
            self.states, self.leaks = [], False
            return
        steps = torch.expm1(evenly(0, np.log1p(constants.WALL_REACH), constants.WALL_STATES))
        self._below, self._above = self._first_zero(least - steps), self._first_zero(greatest + steps)
        self._typical = (least + greatest) / 2 if least < greatest else least + constants.FAINT
        outward = self.outflux(evenly(least, greatest, constants.WALL_STATES)[:, None], self._places)
        if ((outward.amax(0) > constants.NO_FLUX) & (outward.amin(0) < -constants.NO_FLUX)).any():
            raise RefusalError(
                f"{self.key}: the flux through this wall changes its sign among the data's values"
            )
        outward = self.outflux(doubles([self._typical]), self._places)
        drains, piles = bool(outward.min() < -constants.NO_FLUX), bool(outward.max() > constants.NO_FLUX)
        needed = [self._below] * drains + [self._above] * piles
        self.states, self.leaks = [state for state in needed if state is not None], None in needed

    def outflux(self, u: Tensor, z: Tensor) -> Tensor:
        u = u.expand(torch.broadcast_shapes(u.shape, z.shape[:-1]))
        return (2 * self.end - 1) * (self.law.flux(u, self.axis, z) - self.law.scalar.zero_flux(self.axis))

    def value(self, z: Tensor) -> Tensor:
        """The state (N,) beyond the wall at points z (N, d + 1)."""
        out = self.outflux(doubles([self._typical]), z) > 0
        return torch.where(out, doubles(self.states[-1:]), doubles(self.states[:1]))

    def leak(self, u: Tensor, z: Tensor) -> Tensor:
        """What passes at the states u (N,) for want of a zero."""
        flux = self.outflux(u, z)
        return flux.clamp(min=0) * (self._above is None) - flux.clamp(max=0) * (self._below is None)

    def _strength(self, u: Tensor) -> Tensor:
        return self.outflux(u[..., None], self._places).abs().amax(-1)

    def _first_zero(self, states: Tensor) -> float | None:
        """The first state along some at which nothing passes anywhere. The flux may only touch zero there."""
        sizes = self._strength(states)
        if sizes[0] <= constants.NO_FLUX:
            return float(states[0])
        before = torch.cat([doubles([np.inf]), sizes[:-2]])
        dips = ((sizes[:-1] < before) & (sizes[:-1] <= sizes[1:])).nonzero()[:8, 0]
        before, after = states[(dips - 1).clamp(min=0)], states[dips + 1]
        found = peaks(self._strength, before, after, -torch.ones(len(dips)))
        return next((float(state) for state in found if self._strength(state) <= constants.NO_FLUX), None)
