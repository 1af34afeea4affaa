"""Numerical fluxes across one axis, and the speeds of their waves. They need nothing but the flux."""

import math
from abc import ABC, abstractmethod
from functools import cached_property

import torch
from torch import Tensor

from lsnn_lightning.equations.faces import FaceFlux
from lsnn_lightning.equations.placed import placed
from lsnn_lightning.solvers.mesh import constants
from lsnn_lightning.solvers.mesh.cells import MeshCells
from lsnn_lightning.solvers.mesh.terms import Terms, inverse


class Waves(ABC):
    """`z` (2, *shape, d + 1) has the points just inside each cell's two faces, and `faces` those on them.

    States that are `padded` have the outer state of each side before and after the cells.
    """

    def __init__(self, terms: Terms, cells: MeshCells, axis: int) -> None:
        self.terms, self.law, self.cells, self.axis, self.dim = terms, terms.law, cells, axis, axis + 1
        varies = self.law.flux_varies or self.law.has_storage  # or else any points will do
        self.z = terms.fix(
            cells.inside_faces(axis) if varies else cells.centres.expand(2, *cells.centres.shape)
        )
        self.timed = self.law.flux_depends_on(axis, self.law.dim)
        self.convex = True  # so far as has been seen

    @cached_property
    def faces(self) -> Tensor:
        return self.cells.across(self.axis, self.cells.edges[self.axis])

    @abstractmethod
    def look(self, padded: Tensor, span: tuple[float, float]) -> tuple[float, Tensor | None]:
        """The most cells that a wave crosses in unit time, from now until the next stop. And which cells
        (*shape) hold a state at which the law has no real waves, if any do.
        """

    @abstractmethod
    def flux(self, left: Tensor, right: Tensor, t: float) -> Tensor:
        """Through each face, between these states. `look` has seen those of the cells."""

    def speeds(self, u: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and the variance of the wave speeds, which are the eigenvalues of A = (∂S/∂u)⁻¹ ∂f/∂u.

        They are tr A / m and tr A² / m less the mean's square, so no eigenvalue need be found. A negative
        variance shows speeds that are not real.
        """
        count, jacobian = (
            self.terms.count,
            self.terms.linearised(lambda v: self.terms.flux(v, self.axis, z), u)[1],
        )
        if (stored := self.terms.stored_slope(u, z)) is not None:
            jacobian = (inverse(stored)[:, :, None] * jacobian).sum(1)
        mean = jacobian.diagonal().movedim(-1, 0).sum(0).div_(count)
        squares = (jacobian * jacobian.transpose(0, 1)).flatten(0, 1).sum(0)
        return mean, squares.div_(count).addcmul_(mean, mean, value=-1)

    def extremes(self, mean: Tensor, variance: Tensor) -> Tensor:
        """(2, ...): the greatest speed leftward and rightward, by Samuelson's inequality.

        No one of m numbers lies over √(m − 1) standard deviations from their mean. That is exact for one or
        two fields, and 15% too much of the speed of sound for a gas.
        """
        reach = variance.abs().mul_(self.terms.count - 1).sqrt_()
        return torch.stack([reach - mean, reach + mean])

    def check_convexity(self, padded: Tensor) -> None:
        """Look for waves between two extreme states that outrun both, as they do past an inflection."""
        states = padded.flatten(1)
        ends = states[:, torch.cat([states.argmin(1), states.argmax(1)])]
        shares = torch.linspace(0, 1, 9, dtype=torch.float64, device=ends.device)[:, None, None, None]
        z = self.z[0].flatten(0, -2)
        z = z[:: 1 + len(z) // 16] if self.law.flux_varies or self.law.has_storage else z[:1]
        between = ends[:, None, :, None, None].lerp(ends[:, None, None, :, None], shares)
        speeds = self.extremes(*self.speeds(between.expand(*between.shape[:-1], len(z)), z)).nan_to_num(
            0, 0, 0
        )
        beyond = speeds.amax(1) - speeds[:, [0, -1]].amax(1)
        self.convex &= bool(beyond.max() <= constants.NOT_CONVEX * speeds.abs().max())


class ScalarWaves(Waves):
    """Godunov's flux, which is exact for any flux of one field, and also where that jumps in place."""

    def __init__(self, terms: Terms, cells: MeshCells, axis: int) -> None:
        super().__init__(terms, cells, axis)
        self._range, self._until, self._crossings = (math.inf, -math.inf), 0.0, 0.0
        self._reached, self._searched = self.law.scalar.bounds, 0.0
        self._frozen: FaceFlux | None = None

    def look(self, padded: Tensor, span: tuple[float, float]) -> tuple[float, Tensor | None]:
        low, high = torch.stack(padded.aminmax()).tolist()
        if not math.isfinite(high - low):
            return 0.0, ~padded[0].isfinite().narrow(self.axis, 1, self.cells.shape[self.axis])
        slack = constants.SPEED_RANGE * max(high - low, constants.LEAST_VALUE)
        moved = max(abs(low - self._range[0]), abs(high - self._range[1])) > slack
        if moved or (self.timed and span[1] != self._until):
            self._range, self._until = (low, high), span[1]
            times = span if self.timed else span[:1]
            self._crossings = max(self._fastest(low, max(high, low + slack), t) for t in times)
        least, greatest = self._reached
        if max(least - low, high - greatest) > 3 * slack:  # the rule at a jump depends on the states reached
            self._reached, self._frozen = (min(low, least), max(high, greatest)), None
        return self._crossings, None

    def flux(self, left: Tensor, right: Tensor, t: float) -> Tensor:
        law, axis = self.law, self.axis
        if not law.scalar.fluxes[axis].varies:
            return law.flux(law.scalar.godunov(axis).state(left, right), axis)
        if self._frozen is None:
            z, width = self.faces.flatten(0, -2).clone(), float(self.cells.widths[axis].min())
            z[:, -1] = t
            self._frozen = faces = FaceFlux(law, axis, z, width, self._reached)
            faces.frozen.flux = placed(faces.frozen.flux, faces.z)
        elif self._searched != self._until and self.timed:  # between two stops its shape hardly changes
            self.terms.charge(left, 4)
            self._frozen.move_to(t)
        self._searched, jumps = self._until, self._frozen.jumps
        for z in [self._frozen.z, *([jumps.z] if jumps else [])] if self.timed else ():
            z[..., -1] = t
        self.terms.charge(left)
        return self._frozen(left.flatten(), right.flatten()).view(left.shape)

    def _fastest(self, low: float, high: float, t: float) -> float:
        """By the steepest chord, which stays finite where the slope does not, as that of √u at 0."""
        terms, z, widths = self.terms, self.z, self.cells.widths[self.axis]
        if self.law.scalar.fluxes[self.axis].varies or self.law.has_storage:
            z[..., -1] = t
        else:
            z, widths = z.flatten(0, -2)[:1], widths.min()
        # More with each level, or an error from a slope that the chords miss would be the same in all.
        count = max(constants.FEWEST_CHORDS[self.convex], min(self.cells.count, 2**15 // z[..., 0].numel()))
        states = torch.linspace(low, high, count + 1, dtype=torch.float64, device=z.device)
        top = z.new_zeros(())
        for some in states.unfold(0, 2, 1) if z.numel() > 2**16 else [states]:
            u = some.view(1, -1, *[1] * (z.ndim - 1)).expand(1, -1, *z.shape[:-1])
            terms.charge(u, 0.1)
            chords = terms.flux(u, self.axis, z).diff(dim=1) / terms.storage(u, z).diff(dim=1)
            top = top.maximum((chords.nan_to_num(0, 0, 0).abs() / widths).max())
        return float(top) * (1 + 1 / count)


class SystemWaves(Waves):
    """The flux of Harten, Lax and van Leer: one mean state between the slowest and the fastest wave.

    With speeds a ≥ 0 leftward and b ≥ 0 rightward, it is (b f(left) + a f(right) − a b ΔS) / (a + b).
    """

    def __init__(self, terms: Terms, cells: MeshCells, axis: int) -> None:
        super().__init__(terms, cells, axis)
        count = cells.shape[axis]
        first, last = self.z[0].narrow(axis, 0, 1), self.z[1].narrow(axis, count - 1, 1)
        before, after = (last, first) if self.law.periodic(axis) else (first, last)
        self._padded = torch.cat([before, cells.centres, after], axis)
        # Each side of a face has its own cell's flux, which may jump there.
        self._beside = torch.stack(
            [torch.cat([before, self.z[1]], axis), torch.cat([self.z[0], after], axis)]
        )
        widths = cells.edges[axis].diff()
        self._narrower = cells.along(
            axis, torch.cat([widths, widths[-1:]]).minimum(torch.cat([widths[:1], widths]))
        )
        self.at_faces = torch.empty(0)  # (2, ...): a and b

    def look(self, padded: Tensor, span: tuple[float, float]) -> tuple[float, Tensor | None]:
        dim, count = self.dim, self.cells.shape[self.axis]
        if self.timed:
            self._padded[..., -1] = self.faces[..., -1] = span[0]
        mean, variance = self.speeds(padded, self._padded)
        speeds = self.extremes(mean, variance)
        at_faces = speeds.narrow(dim, 0, count + 1).maximum(speeds.narrow(dim, 1, count + 1))
        if not self.convex:
            between = padded.narrow(dim, 0, count + 1).lerp(padded.narrow(dim, 1, count + 1), 0.5)
            at_faces = at_faces.maximum(self.extremes(*self.speeds(between, self.faces)))
        self.at_faces = at_faces.clamp_(min=1e-12)
        margin = mean.square_().add_(constants.LEAST_VALUE).mul_(constants.COMPLEX)
        margin = margin if self.law.has_diffusion else margin.add_(variance)
        crossings, least = torch.stack([(at_faces / self._narrower).max(), margin.min()]).tolist()
        if least >= 0 and math.isfinite(crossings):
            return crossings, None
        wrong = (~(margin >= 0) | ~variance.isfinite()).narrow(self.axis, 0, count + 2)
        return 0.0, wrong.unfold(self.axis, 3, 1).any(-1)

    def flux(self, left: Tensor, right: Tensor, t: float) -> Tensor:
        terms, (a, b), states = self.terms, self.at_faces, torch.stack([left, right], 1)
        if self.timed:
            self._beside[..., -1] = t
        f = terms.flux(states, self.axis, self._beside)
        stored = terms.storage(states, self._beside[:1])
        share = a / (a + b)
        return f[:, 0].lerp(f[:, 1], share).addcmul_(stored[:, 0] - stored[:, 1], share.mul_(b))
