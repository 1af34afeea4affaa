"""What diffusion and sources do in a step. It is implicit, so neither limits the step by being fast."""

from typing import NamedTuple

import torch
from torch import Tensor

from lsnn_lightning.solvers.features import INSET, functions, is_linear
from lsnn_lightning.solvers.mesh import constants
from lsnn_lightning.solvers.mesh.cells import MeshCells
from lsnn_lightning.solvers.mesh.diffusion import Diffusion
from lsnn_lightning.solvers.mesh.sides import MeshSide
from lsnn_lightning.solvers.mesh.sources import Sources
from lsnn_lightning.solvers.mesh.terms import Terms, solved, times

GAMMA = 1 - 0.5**0.5  # of Alexander's two-stage rule, which is of second order and damps all that is stiff


class Relaxed(NamedTuple):
    """After a stage or a step. It is not finite if the iteration has failed."""

    stored: Tensor
    u: Tensor
    passed: Tensor | float  # what has diffused through each face across the first axis


class Implicit:
    """Solves ∂t S(u) = div(D ∇u) + s(u). `growth` is the fastest rate at which the source has amplified u."""

    def __init__(self, terms: Terms, cells: MeshCells, sides: list[tuple[MeshSide, ...]]) -> None:
        self.terms, self.cells, law = terms, cells, terms.law
        self.diffusion = Diffusion(terms, cells, sides) if law.has_diffusion else None
        self.sources = Sources(terms, cells) if law.has_source else None
        self.growth, self._instant = 0.0, INSET * law.t_end
        # One iteration then solves a stage. A straight law needs no care for the sign, beyond its own error.
        self._linear = is_linear(functions(law.sources, law.storages), law.variables) and not (
            self.diffusion and self.diffusion.of_state
        )
        self._below = constants.BELOW_ZERO[self._linear and law.has_diffusion]
        self._eye = terms.eye.view(*terms.eye.shape, *[1] * law.dim)

    def step(self, stored: Tensor, u: Tensor, t: float, dt: float) -> Relaxed:
        """Two stages of backward Euler, of which the second starts further along the line of the first.

        Where that would start a field below 0 that was not, it starts from the first's end and is longer.
        That is of first order, but keeps the sign.
        """
        terms, z = self.terms, self.cells.centres
        if not self.diffusion and self.sources and not self.sources.of_state:
            terms.charge(u, 0.2)
            stored = stored.add(self.sources(u, t + dt / 2), alpha=dt)
            return Relaxed(stored, terms.holding(stored, u, z), 0.0)
        end = t + dt - min(self._instant, dt / 4)
        first = self._stage(stored, u, t + GAMMA * dt, GAMMA * dt)
        further, zero = 1 / GAMMA - 1, terms.zero.view(-1, *[1] * len(self.cells.shape))
        signed = (u.flatten(1).amin(1) >= terms.zero - self._below).view_as(zero)
        crosses = (signed & (u.lerp(first.u, further) < zero - self._below)).any(0)
        if not crosses.any():
            second = self._stage(stored.lerp(first.stored, further), first.u, end, GAMMA * dt)
            return second._replace(passed=further * first.passed + second.passed)
        if self.diffusion:  # a face's two cells must take the same step, or mass would be lost
            second = self._stage(first.stored, first.u, end, (1 - GAMMA) * dt)
            return second._replace(passed=first.passed + second.passed)
        lengths = torch.full_like(u[0], GAMMA * dt).masked_fill_(crosses, (1 - GAMMA) * dt)
        return self._stage(
            first.stored.where(crosses, stored.lerp(first.stored, further)), first.u, end, lengths
        )

    def _stage(self, start: Tensor, u: Tensor, t: float, a: Tensor | float) -> Relaxed:
        """S(u) = start + a (div(D ∇u) + s(u)), by Newton's method with D from the last iterate.

        What is stored is taken from the fluxes of the last linear system. So it is conserved to rounding,
        wherever the iteration ends.
        """
        terms, cells, z, guess = self.terms, self.cells, self.cells.centres, u
        found, enough, capacity = None, None, u
        for _ in range(constants.NEWTON_STEPS):
            terms.charge(u, 0.6)
            rate, slope = torch.zeros_like(u), None
            if sources := self.sources:
                rate, slope = (
                    terms.linearised(lambda v: sources(v, t), u)
                    if sources.of_state
                    else (sources(u, t), None)
                )
            fluxes, laplacian = self.diffusion.linearised(u, t) if self.diffusion else ([], None)
            rest = start - terms.storage(u, z) + a * (rate + laplacian.gain(fluxes) if laplacian else rate)
            if found and enough is not None and (cells.total((rest / capacity).abs()) <= enough).all():
                return found
            holds = terms.stored_slope(u, z)
            blocks = self._eye if holds is None else holds
            capacity = blocks.diagonal().movedim(-1, 0)
            if slope is not None:
                own = slope.diagonal() / blocks.diagonal()
                self.growth = max(self.growth, float(own.masked_fill(rate.movedim(0, -1) == 0, 0).max()))
                blocks = blocks - a * slope
            change = laplacian.solve(blocks, float(a), rest) if laplacian else solved(blocks, rest)
            rate = rate if slope is None else rate + times(slope, change)
            if laplacian:
                fluxes = [each + more for each, more in zip(fluxes, laplacian.fluxes(change), strict=True)]
                rate = rate + laplacian.gain(fluxes)
            stored, free = start + a * rate, u + change
            u = free if self._linear else terms.moved(u, change)
            found = Relaxed(stored, terms.holding(stored, u, z), a * fluxes[0] if fluxes else 0.0)
            if self._linear or not stored.isfinite().all():
                return found
            halted = float((u - free).max()) > constants.BELOW_ZERO[False]
            enough = None if halted else constants.NEWTON * cells.total((u - guess).abs()) + 1e-14
            if enough is not None and (cells.total(change.abs()) <= enough).all():
                return found
        return Relaxed(torch.full_like(u, torch.nan), torch.full_like(u, torch.nan), 0.0)
