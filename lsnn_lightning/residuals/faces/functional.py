"""The least-squares functional of a 1D slab, from integrals over the faces of its cells."""

import math
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from lsnn_lightning.equations.law import Law
from lsnn_lightning.mesh.cells import Cells
from lsnn_lightning.network.base import Network
from lsnn_lightning.processes import ProcessGroup
from lsnn_lightning.residuals.base import Functional, Rows
from lsnn_lightning.residuals.faces.balances import FaceBalances
from lsnn_lightning.residuals.faces.constants import MASS_WEIGHT, MODES
from lsnn_lightning.residuals.faces.edges import FaceInterface, FaceSide
from lsnn_lightning.residuals.faces.profile import Profile
from lsnn_lightning.residuals.normal import Evaluation

TERMS = ("balance", "entropy", "interface", "boundary")


class FaceFunctional(Functional):
    """The loss of one process's cells of a slab that starts from `profile`, in float64.

    Besides the rows of the cells and the edges it has some for the mass gained since the profile that no
    flux or source accounts for: its sums against the first cosines in x.
    """

    needs_autograd = False

    def __init__(
        self,
        cells: Cells,
        law: Law,
        profile: Profile,
        alpha: float,
        chunk_cells: int | None = None,
    ) -> None:
        (grid,) = cells.grids
        times = grid.edges[1]
        self.processes = ProcessGroup(cells.rank, cells.world, times.device)
        self.zero = times.new_zeros(())
        least, greatest = law.scalar.bounds
        if not law.scalar.keeps_range:
            least, greatest = min(least, float(profile.u.min())), max(greatest, float(profile.u.max()))
        states = (least, greatest if greatest > least else least + 1)

        waves = math.pi * torch.arange(MODES).to(times) / (law.upper[0] - law.lower[0])
        volume = math.prod(b - a for a, b in zip(grid.lower, grid.upper, strict=True))
        weight = MASS_WEIGHT / math.sqrt(volume)

        def modes(x: Tensor, scale: float) -> Tensor:
            return torch.cos((x[:, None] - law.lower[0]) * waves) * (weight / scale)

        self.parts: list[tuple[FaceBalances | FaceInterface | FaceSide, Tensor | None]] = []
        for patch in cells.patches(chunk_cells):
            balances = FaceBalances(law, patch, states)
            self.parts.append((balances, modes(patch.centroids()[:, 0], balances.scale)))
            if patch.touches(1, 0):
                interface = FaceInterface(profile, patch, alpha)
                self.parts.append((interface, modes((interface.a + interface.b)[:, 0] / 2, interface.scale)))
            for end in (end for end in (0, 1) if patch.touches(0, end)):
                side, x = FaceSide(law, patch, end), patch.boundary(0, end)[:, 0]
                self.parts.append((side, None if side.is_open else modes(x, side.scale)))

    def rows(self, network: Network) -> Iterator[Rows]:
        if not self.parts:  # a process with no cells still takes part in the sums of mass
            yield Rows("balance", self.zero.new_zeros(0), mass=self.zero.new_zeros(0, MODES))
        for part, mass in self.parts:
            for rows in part.rows(network):
                yield rows if rows.term == "entropy" else replace(rows, mass=mass)

    def total(self, share: Tensor) -> Tensor:
        return self.processes.sum(share)

    def terms(self, network: Network) -> dict[str, Tensor]:
        return dict.fromkeys(TERMS, self.zero) | super().terms(network)

    def gradient(self, network: Network) -> tuple[Tensor, Tensor]:
        return Evaluation(self, network, self.total).share()
