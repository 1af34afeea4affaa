"""A side of the box, as the cells beside it see it."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from lsnn_lightning.equations.godunov import Godunov
from lsnn_lightning.equations.queues import has_queue, jam_state
from lsnn_lightning.equations.sides import Side
from lsnn_lightning.solvers.mesh.cells import MeshCells
from lsnn_lightning.solvers.mesh.terms import Terms

GAUSS = [(-(0.15**0.5), 5 / 18), (0.0, 8 / 18), (0.15**0.5, 5 / 18)]


class MeshSide:
    """Arrays are (m, ...), with a length of 1 along the side's axis. Data are means over each cell's face.

    Of the fields that diffuse, `holds` marks those whose value the side sets, and `feeds` those whose flow it
    does. Either is None if there is no such field. Of that flow, transport brings what is `carried` by the
    first cell's own flux, and diffusion the rest. Neither then jolts that cell.
    """

    def __init__(self, side: Side, terms: Terms, cells: MeshCells) -> None:
        self.side, self.terms, self.cells, law = side, terms, cells, terms.law
        self.dim, self._place = side.axis + 1, (side.axis, side.end)
        self.holds, self.feeds = (self._diffusing(test) for test in (side.holds, self._sets_flux))
        self.zero = law.scalar.zero_flux(side.axis) if terms.count == 1 else 0.0
        self.carried: Tensor | float = self.zero
        given = side.functions.values()
        self._timed = any(each.depends_on("t") for each in given)
        self._of_inner = side.uses_inner
        edge = cells.edges[side.axis][-side.end].view(1)
        self._z = cells.across(side.axis, edge) if self._of_inner else cells.nodes(self._place)
        self._godunov: Godunov | None = None
        self._jam = jam_state(law, side) if has_queue(law, side) else math.inf
        self._given: tuple[float, Tensor | None] | None = None

    def inner(self, values: Tensor) -> Tensor:
        """The layer of an array over the cells, or over the faces across the axis, that is on this side."""
        return values.narrow(self.dim, -self.side.end, 1)

    def outer(self, inner: Tensor, t: float) -> Tensor:
        terms = self.terms
        return terms.by_field(self.side.outer(terms.as_given(inner), self._data(inner, t)))

    def passing(self, offered: Tensor, inner: Tensor, t: float) -> Tensor:
        """What the side lets through of a flux along its axis."""
        terms = self.terms
        return terms.by_field(self.side.flux(terms.as_given(offered), self._data(inner, t), self.zero))

    def offer(self, flux: Tensor, inner: Tensor, t: float, dt: float) -> Tensor:
        """The mean of a given flow along the axis, in the time dt round t, by Gauss's rule."""
        rule = GAUSS if self._timed else [(0.0, 1.0)]
        return torch.stack([weight * self.passing(flux, inner, t + at * dt) for at, weight in rule]).sum(0)

    def possible(self, inner: Tensor, t: float) -> tuple[Tensor, Tensor]:
        """For one field, the least and the greatest flux that any state beyond the side would let pass.

        Godunov's flux is monotone in that state, so the two extreme ones show them.
        """
        law, side, inside = self.terms.law, self.side, inner.flatten()
        if self._godunov is None or law.flux_depends_on(side.axis, law.dim):
            z = self.inner(self.cells.inside_faces(side.axis)[side.end][None]).flatten(0, -2).clone()
            z[:, -1] = t
            self._godunov = law.scalar.godunov(side.axis, z)
        extremes = self._godunov.states[[0, -1]].clamp(max=self._jam)
        outer = (torch.full_like(inside, far) for far in extremes.tolist())
        fluxes = [self._godunov.fluxes(*(far, inside)[:: -side.outward])[0] for far in outer]
        return torch.stack(fluxes).view(2, *inner.shape).aminmax(dim=0)

    def blocked(self, u: Tensor, t: float) -> Tensor:
        """At a wall, what the flux of one field carries into it that no state beside it could hold back."""
        inner = self.inner(u)
        return (torch.full_like(inner, self.zero).clamp(*self.possible(inner, t)) - self.zero).abs()

    def _sets_flux(self, field: str) -> bool:
        """A wall does so for each field that it does not hold at 0."""
        side = self.side
        return side.feeds(field) or (side.closed and side.sets_flux and not side.holds(field))

    def _diffusing(self, test: Callable[[str], bool]) -> Tensor | None:
        law = self.terms.law
        marks = [name in law.diffusions and test(name) for name in law.fields]
        return torch.tensor(marks, device=self.cells.device).view(-1, *[1] * law.dim) if any(marks) else None

    def _data(self, inner: Tensor, t: float) -> Tensor | None:
        if not self.side.functions:
            return None
        terms, when = self.terms, t * self._timed
        if self._given is None or self._given[0] != when or self._of_inner:
            self._z[..., -1] = when
            given = self.side.given(self._z, terms.as_given(inner) if self._of_inner else None)
            assert given is not None
            if not self._of_inner:
                given = terms.as_given(self.cells.means(terms.by_field(given), self._place))
            self._given = when, given
        return self._given[1]
