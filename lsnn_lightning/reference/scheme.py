"""Finite volumes on equal cells in 1 to 3 dimensions: WENO3 face values and Godunov's flux.

Faces are integrated, and sources sampled, at their centres. The scheme is therefore of third order in 1D
without a source, and of second order otherwise. Sharper reconstructions can converge to a wrong
compound wave under a non-convex flux; the tests show that this one does not. A jump of the flux in space
is moved to the nearest face, which is of first order.
"""

import itertools
import math

import numpy as np
import torch
from torch import Tensor

from lsnn_lightning.equations.discontinuities import sample_points
from lsnn_lightning.equations.faces import FaceFlux
from lsnn_lightning.equations.law import Law
from lsnn_lightning.equations.sides import Side
from lsnn_lightning.reference.base import at_time

COURANT = 0.9  # summed over the axes; RK4 with this stencil is linearly stable up to 1.7
GAUSS_POINTS = {1: 16, 2: 4, 3: 2}  # per axis of a cell, for the averages of initial data with jumps
FLUX_SAMPLES = 512  # intervals of the solution's range in which the fastest wave is sought
# The same for a flux that varies: intervals, scattered points, and points between each coordinate's knots.
VARYING_SAMPLES, PLACES, KNOT_PLACES = 64, 512, 256
WIDENING = 0.1  # of the range examined: it grows by this much at a time towards where a step would lead
RANGE_MARGIN = 0.01  # of unit size: how far values may stray before the flux is examined again
# Limits on the number of steps, as multiples of what waves of unit speed need. A source such as −√u has an
# unbounded slope and is harmless, so it is given no more than its share. A truly stiff one then runs away.
SOURCE_PACE, RUNAWAY_PACE = 10, 100


class WenoScheme:
    """The equations du/dt = rate(u, t) for the cell averages u (`shape`) of a scaled law."""

    def __init__(self, law: Law, shape: tuple[int, ...]) -> None:
        self.law, self.shape = law, shape
        self.widths = [(b - a) / n for a, b, n in zip(law.lower, law.upper, shape, strict=True)]
        # Arrays in 2D and 3D are bound by memory traffic, and their error is far above float32's rounding.
        self.dtype = torch.float64 if law.dim == 1 else torch.float32
        spans = zip(law.lower, self.widths, shape, strict=True)
        axes = [a + h * (torch.arange(n, dtype=torch.float64) + 0.5) for a, h, n in spans]
        self.centres = torch.stack(torch.meshgrid(*axes, indexing="ij"), dim=-1)
        # Where waves are slow the data's own change in time sets the step: a quarter as many steps as cells.
        self._least_pace = max(shape) / 4 / law.t_end
        self.usual_pace = max(self._least_pace, sum(1 / h for h in self.widths) / COURANT)
        self._places = sample_points(law, PLACES, KNOT_PLACES)[:, None] if law.flux_varies else None
        self._faces: dict[int, tuple[float, FaceFlux]] = {}  # by axis, with the time that they are at
        self._reached = law.scalar.bounds
        self.covered = True  # False once a jump of the flux has met states for which there is no rule
        self._examine(*law.scalar.bounds)
        self._given: dict[Side, tuple[float, Tensor]] = {}  # a side's last time and data

    def initial(self) -> Tensor:
        nodes, weights = np.polynomial.legendre.leggauss(GAUSS_POINTS[self.law.dim])
        x = self.centres.reshape(-1, self.law.dim)
        total = torch.zeros(len(x), dtype=torch.float64)
        for picks in map(list, itertools.product(range(len(nodes)), repeat=self.law.dim)):
            shift = torch.from_numpy(nodes[picks] * self.widths / 2)
            total += float(np.prod(weights[picks] / 2)) * self.law.initial(x + shift)
        return total.reshape(self.shape).to(self.dtype)

    def rate(self, u: Tensor, t: float) -> Tensor:
        rate = torch.zeros_like(u)
        if self.law.has_source:
            rate += self.law.source(u.flatten().double(), self._points(t)).reshape(self.shape)
        for axis, width in enumerate(self.widths):
            flux = self._fluxes(u.movedim(axis, 0), axis, t)
            rate.movedim(axis, 0).sub_(flux[1:] - flux[:-1], alpha=1 / width)
        return rate

    def time_step(self, u: Tensor, t: float, rate: Tensor) -> float:
        low, high = map(float, torch.aminmax(u))
        if low < self._range[0] - RANGE_MARGIN or high > self._range[1] + RANGE_MARGIN:
            self._examine(min(low, self._range[0]), max(high, self._range[1]))
        if not self.law.scalar.is_uniform and math.isfinite(high - low):
            self._look_ahead(u, rate)
            self._follow(low, high)
        pace = self._pace
        if not (math.isfinite(high - low) and pace < RUNAWAY_PACE * self.usual_pace):
            raise FloatingPointError("the WENO3 reference runs away, as under a stiff source; give `exact`")
        if self.law.has_source:
            slope = self.law.scalar.source_slope(u.flatten().double(), self._points(t))
            pace = max(pace, min(float(slope.nan_to_num(0, 0, 0).abs().max()), SOURCE_PACE * self.usual_pace))
        return 1 / pace

    @property
    def _pace(self) -> float:
        return max(self._crossings / COURANT, self._least_pace)

    def _look_ahead(self, u: Tensor, rate: Tensor) -> None:
        """Examine the states that a step leads to: a wall or a jump makes waves that no cell holds yet."""
        while self._pace < RUNAWAY_PACE * self.usual_pace:
            least, greatest = map(float, torch.aminmax(u.add(rate, alpha=1 / self._pace)))
            low, high = self._range
            below, above = least < low - RANGE_MARGIN, greatest > high + RANGE_MARGIN
            if not (below or above):
                return
            more = max(WIDENING * (high - low), 2 * RANGE_MARGIN)
            self._examine(low - more * below, high + more * above)

    def _follow(self, low: float, high: float) -> None:
        """Have the faces made anew once the states have spread: the rule at a jump depends on them."""
        least, greatest = self._reached
        slack = max(WIDENING * (greatest - least), RANGE_MARGIN)
        if low < least - slack or high > greatest + slack:
            self._reached, self._faces = (min(low, least), max(high, greatest)), {}

    def _points(self, t: float) -> Tensor:
        return at_time(self.centres.reshape(-1, self.law.dim), t)

    def _examine(self, low: float, high: float) -> None:
        """Count the cells that the fastest waves of a range of values cross in unit time.

        A non-convex flux is fastest between the values that the cells hold, so the whole range is searched.
        """
        count = FLUX_SAMPLES if self._places is None else VARYING_SAMPLES
        u = torch.linspace(low, max(high, low + RANGE_MARGIN), count + 1, dtype=torch.float64)
        slopes = (self.law.flux(u, axis, self._places).diff() / u.diff() for axis in range(self.law.dim))
        speeds = [slope.nan_to_num(0).abs().max() for slope in slopes]  # a flux may end sooner in some places
        self._crossings = sum(float(speed) / h for speed, h in zip(speeds, self.widths, strict=True))
        self._range = (low, high)

    def _fluxes(self, u: Tensor, axis: int, t: float) -> Tensor:
        """Godunov's flux (n + 1, ...) through the faces across `axis`, which is the first of u (n, ...)."""
        law, (lower, upper) = self.law, self.law.sides[axis]
        if self.law.periodic(axis):
            lows, highs = self._face_values(torch.cat([u[-2:], u, u[:2]]), axis)
            left, right = highs[:-1], lows[1:]
        else:
            # The two end cells are flat: any slope there would feed on itself where waves enter at `outflow`.
            lows, highs = self._face_values(u, axis)
            first, last = u[:1], u[-1:]
            left = torch.cat([lower.outer(first, self._data(lower, t)), first, highs, last])
            right = torch.cat([first, lows, last, upper.outer(last, self._data(upper, t))])
        if self.law.flux_varies:
            flux = self._face_flux(axis, t)(left.flatten(), right.flatten()).view(left.shape)
        else:
            flux = law.flux(law.scalar.godunov(axis).state(left, right), axis)
        for side, face in ((lower, np.s_[:1]), (upper, np.s_[-1:])):
            if side.sets_flux:
                flux[face] = side.flux(flux[face], self._data(side, t), law.scalar.zero_flux(axis))
        return flux

    def _face_flux(self, axis: int, t: float) -> FaceFlux:
        law, width = self.law, self.widths[axis]
        if axis not in self._faces:
            centres = self.centres.movedim(axis, 0)
            x = torch.cat([centres, centres[-1:]])
            x[:-1, ..., axis] -= width / 2
            x[-1, ..., axis] += width / 2
            faces = FaceFlux(law, axis, at_time(x.reshape(-1, law.dim), t), width, self._reached)
        else:
            when, faces = self._faces[axis]
            if when == t or not law.flux_depends_on(axis, law.dim):
                return faces
            faces.move_to(t)
        self._faces[axis] = t, faces
        self.covered &= faces.jumps is None or not bool((faces.jumps.mixed | faces.jumps.parting).any())
        return faces

    def _data(self, side: Side, t: float) -> Tensor | None:
        """The side's data (1, ...) at the centres of its faces, if it has any."""
        if not side.data:
            return None
        # Two stages of a step share each time, and most data never change. In 1D this saves a third.
        when = t if any(function.depends_on("t") for function in side.functions.values()) else 0.0
        if side not in self._given or self._given[side][0] != when:
            centres = self.centres.select(side.axis, 0)
            z = at_time(centres.reshape(-1, self.law.dim), t)
            z[:, side.axis] = self.law.spans[side.axis][side.end]
            self._given[side] = when, side.data(z).reshape(1, *centres.shape[:-1]).to(self.dtype)
        return self._given[side][1]

    def _face_values(self, u: Tensor, axis: int) -> tuple[Tensor, Tensor]:
        """Values (n − 2, ...) at the low and high face of every cell of u (n, ...) but the first and last."""
        halves = (u[1:] - u[:-1]).mul_(0.5)
        behind, ahead = halves[:-1], halves[1:]
        # ε of the order of h² keeps third order at smooth extrema.
        roughness = halves.square().add_(self.shape[axis] ** -2).square_()
        rough_behind, rough_ahead, bend = roughness[:-1], roughness[1:], ahead - behind
        fall = torch.addcdiv(ahead, bend * rough_ahead, rough_behind.mul(0.5).add_(rough_ahead), value=-1)
        rise = torch.addcdiv(behind, bend * rough_behind, rough_ahead.mul(0.5).add_(rough_behind))
        return u[1:-1] - fall, u[1:-1] + rise
