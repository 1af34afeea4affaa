"""The source, as a mean over each cell."""

import torch
from torch import Tensor

from lsnn_lightning.devices import add_at
from lsnn_lightning.solvers.features import ROUGH
from lsnn_lightning.solvers.mesh.cells import MeshCells
from lsnn_lightning.solvers.mesh.terms import Terms, functions

PROBES = (0.23, 0.81)  # shares of the range of the data, at which the source is searched for rough cells
TIMES = {1: 64, 2: 6, 3: 3}  # and the most times at which it is, by dimension


class Sources:
    """Most cells take the source at their centre. One in which that misses part of it has a quadrature."""

    def __init__(self, terms: Terms, cells: MeshCells) -> None:
        self.terms, self.cells, law = terms, cells, terms.law
        given = functions(law.sources)
        self.of_state = any(each.depends_on(name) for each in given for name in law.variables)
        self._timed, self._z = any(each.depends_on("t") for each in given), terms.fix(cells.centres.clone())
        self._nodes: tuple[Tensor, Tensor, Tensor] | None = None
        self._steady: Tensor | None = None
        if any(each.depends_on(name) for each in given for name in "xyz"[: law.dim]):
            self._smooth = ~self._rough()
            self._nodes = None if self._smooth.all() else cells.nodes_in(~self._smooth)
            if self._nodes:
                terms.fix(self._nodes[0])

    def __call__(self, u: Tensor, t: float) -> Tensor:
        """For states (m, ..., *shape)."""
        if self._steady is not None:
            return self._steady
        if self._timed:
            self._z[..., -1] = t
        values = self.terms.source(u, self._z)
        if self._nodes:
            (z, weights, owners), first = self._nodes, -len(self.cells.shape)
            z[:, -1] = t
            self.terms.charge(weights, 0.2)
            inside = self.terms.source(u.flatten(first)[..., owners], z) * weights
            values = add_at(values.where(self._smooth, 0).flatten(first), owners, inside, -1).view(u.shape)
        self._steady = None if self.of_state or self._timed else values
        return values

    def _rough(self) -> Tensor:
        """The cells (*shape) whose centre misses their mean, where that is not small beside other cells'."""
        terms, cells, law = self.terms, self.cells, self.terms.law
        ranges = torch.tensor(list(law.data_ranges.values()), dtype=torch.float64, device=cells.device)
        low, high = terms.by_field(law.scaling.value_to_unit(terms.as_given(ranges))).T
        nodes, rough = cells.nodes(), torch.zeros(cells.shape, dtype=torch.bool, device=cells.device)
        for t in cells.features.moments(cells.count, TIMES[law.dim]) if self._timed else [0.0]:
            nodes[..., -1] = self._z[..., -1] = t
            for share in PROBES[: 1 + self.of_state]:
                u = (low + share * (high - low).clamp(min=1)).view(-1, *[1] * law.dim)
                means = cells.means(terms.source(u.expand(-1, *nodes.shape[:-1]), nodes))
                missed = (terms.source(u.expand(-1, *cells.shape), self._z) - means).abs()
                usual = cells.total(means.abs()).view_as(u) / cells.volumes.sum()
                rough |= (missed > ROUGH * usual).any(0)
        return rough
