"""A law as the mesh calls it: with the fields along the first axis, and with Jacobians by differences."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from lsnn_lightning.equations.law import Law
from lsnn_lightning.equations.placed import placed
from lsnn_lightning.solvers.features import functions, is_linear
from lsnn_lightning.solvers.mesh import constants

Term = Callable[[Tensor], Tensor]


class Terms:
    """Values are (m, ...) for m fields, so that each field is contiguous. Points are (..., d + 1).

    `work` counts the values that a march has handled, by which it is limited in place of a clock.
    """

    def __init__(self, law: Law, device: torch.device) -> None:
        self.law, self.count, self.work = law, len(law.fields), 0.0
        self._fixed: dict[int, tuple[Tensor, dict[int, Any]]] = {}  # the terms that are placed at each
        self._linear: tuple[Tensor, ...] = ()  # the centres, and there S(0), ∂S/∂u and its inverse
        self.eye = torch.eye(self.count, dtype=torch.float64, device=device)
        self.zero = self.by_field(law.scaling.value_to_unit(self.as_given(0 * self.eye[:, :1])))[:, 0]

    def fix(self, z: Tensor) -> Tensor:
        """Points at which terms are called again and again, and of which only the time ever changes."""
        self._fixed[id(z)] = z, {}
        return z

    def as_given(self, u: Tensor) -> Tensor:
        """In the law's own layout."""
        return u[0] if self.count == 1 else u.movedim(0, -1)

    def by_field(self, u: Tensor) -> Tensor:
        return u[None] if self.count == 1 else u.movedim(-1, 0)

    def flux(self, u: Tensor, axis: int, z: Tensor) -> Tensor:
        return self._value(self.law.fluxes[axis], u, z)

    def source(self, u: Tensor, z: Tensor) -> Tensor:
        return self._value(self.law.sources, u, z)

    def diffusion(self, u: Tensor, axis: int, z: Tensor) -> Tensor:
        return self.by_field(self.law.diffusion(self.as_given(u), axis, z))

    def storage(self, u: Tensor, z: Tensor) -> Tensor:
        if self._linear and z is self._linear[0]:
            return times(self._linear[2], u).add_(self._linear[1])
        return self._value(self.law.storages, u, z) if self.law.has_storage else u

    def _value(self, terms: Any, u: Tensor, z: Tensor) -> Tensor:
        if self.count > 1:
            return terms.value(u.movedim(0, -1), z).movedim(-1, 0)
        (term,) = terms.values()
        if id(z) in self._fixed:
            known = self._fixed[id(z)][1]
            term = known.get(id(term)) or known.setdefault(id(term), placed(term, z))
        return term.value(u[0], z)[None]

    def charge(self, u: Tensor, share: float = 1.0) -> None:
        self.work += share * (u.numel() + constants.CALL_WORK)

    def linearised(self, term: Term, u: Tensor) -> tuple[Tensor, Tensor]:
        """A term (m, ...) and its Jacobian (m, m, ...), from one call. It may be a table or a callable."""
        step = u.abs().add_(constants.LEAST_VALUE).mul_(constants.DIFFERENCE)
        states = u[:, None].repeat(1, self.count + 1, *[1] * (u.ndim - 1))
        states[:, 1:].diagonal().add_(step.movedim(0, -1))
        values = term(states)
        return values[:, 0], (values[:, 1:] - values[:, :1]).div_(step)

    def settle(self, centres: Tensor) -> None:
        """Take these as the cells' centres. A storage that is linear is then worked out once for all."""
        self.fix(centres)
        if self.law.has_storage and is_linear(functions(self.law.storages), self.law.variables):
            units = torch.cat([0 * self.eye[:, :1], self.eye], 1).view(self.count, -1, *[1] * self.law.dim)
            values = self.storage(units.expand(-1, -1, *centres.shape[:-1]), centres)
            slope = values[:, 1:] - values[:, :1]
            self._linear = centres, values[:, 0], slope, inverse(slope)

    def stored_slope(self, u: Tensor, z: Tensor) -> Tensor | None:
        """∂S/∂u (m, m, ...), or None where that is the identity."""
        if self._linear and z is self._linear[0]:
            return self._linear[2]
        return self.linearised(lambda v: self.storage(v, z), u)[1] if self.law.has_storage else None

    def holding(self, stored: Tensor, guess: Tensor, z: Tensor) -> Tensor:
        """The values u at which S(u) is what is `stored`, by Newton's method. NaN where there are none."""
        if not self.law.has_storage:
            return stored
        if self._linear:
            return times(self._linear[3], stored - self._linear[1])
        u = guess
        for _ in range(constants.INVERSION_STEPS):
            self.charge(u, 0.3)
            value, slope = self.linearised(lambda v: self.storage(v, z), u)
            change = solved(slope, stored - value)
            u = self.moved(u, change)
            if not (far := change.abs() > 1e-8 * (1 + u.abs())).any():
                return u
        return u.masked_fill(far, torch.nan)

    def moved(self, u: Tensor, change: Tensor) -> Tensor:
        """u after a step of Newton's method, which halts at 0 before it crosses it.

        That is where laws bend most sharply. Beyond it a root has no value, and uptake has a pole.
        """
        zero = self.zero.view(-1, *[1] * (u.ndim - 1))
        after = u + change
        return torch.where((u > zero) & (after < zero), zero, after)


def times(matrix: Tensor, vector: Tensor) -> Tensor:
    """At each point, a matrix (m, m, ...) times a vector (m, ...)."""
    return matrix[0] * vector if len(matrix) == 1 else (matrix * vector).sum(1)


def inverse(matrix: Tensor) -> Tensor:
    """Of the matrix (m, m, ...) at each point. It is not finite where that is singular."""
    if len(matrix) == 1:
        return 1 / matrix
    return torch.linalg.inv_ex(matrix.movedim((0, 1), (-2, -1))).inverse.movedim((-2, -1), (0, 1))


def solved(matrix: Tensor | None, vector: Tensor) -> Tensor:
    """x at each point, where matrix · x = vector. None stands for the identity."""
    return vector if matrix is None else times(inverse(matrix), vector)
