"""A mesh solution that marches along with whoever asks for it, and keeps only a few time levels."""

import math
import time
from bisect import bisect_right
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lsnn_lightning.equations.discontinuities import jump_places, uncovered_jump
from lsnn_lightning.equations.law import Law
from lsnn_lightning.reference.base import Reference, at_time
from lsnn_lightning.reference.detail import jumps_lie_on_faces, sees_the_data
from lsnn_lightning.reference.scheme import WenoScheme

# By dimension, the cells along each axis by default: as many as WORK (cells times steps) pays for, which is
# a small part of a solve's time, within limits that keep the reference useful and its memory small.
WORK = {1: 1.2e6, 2: 3e7, 3: 3e7}
FEWEST = {1: 400, 2: 96, 3: 32}
MOST = {1: 2000, 2: 512, 3: 96}
USELESS = {1: 32, 2: 24, 3: 16}  # a time budget that pays for fewer cells than this buys no mesh at all
MULTIPLE = 8  # of cells, under a time budget
INSTANT = 1e-10  # of the run: this long before and after a jump in time, the flux is surely that side's


class Level(NamedTuple):
    """A time level of the march: the cell averages u, and their `rate` of change."""

    t: float
    u: Tensor
    rate: Tensor


class Weno(Reference):
    """WENO3 with RK4 for a scaled law, on `cells` cells along each axis.

    Steps end where the flux jumps in time, and values between two steps are interpolated. Going back in
    time restarts from t = 0 or from one of the times in `keep` (user's units), whichever is nearest before.
    `watch` is told the CPU seconds of every step, and may end the march by raising.
    """

    def __init__(
        self,
        law: Law,
        cells: int | None = None,
        keep: Sequence[float] = (),
        watch: Callable[[float], None] = lambda seconds: None,
    ) -> None:
        cells = default_cells(law) if cells is None else cells
        self.law, self.scheme = law, WenoScheme(law, (cells,) * law.dim)
        self.cell, self._watch = self.scheme.widths[0] * law.scaling.length[0], watch
        self._keep = [self._unit(torch.zeros(1, law.dim, dtype=torch.float64), t)[1] for t in keep]
        self._switches = sorted({t for i in range(law.dim) for t in jump_places(law, i, law.dim).tolist()})
        u, start = self.scheme.initial(), INSTANT * law.t_end * law.flux_varies
        self._before = self._after = Level(0.0, u, self.scheme.rate(u, start))
        self._restarts, self._held = {0.0: self._before}, self._before

    def __call__(self, x: Tensor, t: float) -> Tensor:
        from scipy.ndimage import map_coordinates  # slow to import, and most runs do without

        x, t = self._unit(x, t)
        u = self.averages(t).double().numpy()
        index = (x - x.new_tensor(self.law.lower)) / x.new_tensor(self.scheme.widths) + 0.5
        for axis, n in enumerate(self.scheme.shape):
            u = u.take(range(-1, n + 1), axis=axis, mode="wrap" if self.law.periodic(axis) else "clip")
        values = map_coordinates(u, index.T.numpy(), order=1, mode="nearest")
        return self.law.scaling.value_from_unit(torch.from_numpy(values))

    def describe(self) -> dict[str, Any]:
        shape = self.scheme.shape
        description = f"WENO3 with RK4 on {' x '.join(map(str, shape))} cells"
        return {"kind": "weno3", "name": "WENO3", "description": description, "cells": list(shape)}

    def sees_the_data(self) -> bool:
        steps = math.ceil(self.law.t_end * self.scheme.usual_pace)
        return self.law.dim > 1 or sees_the_data(self.law, self.scheme.shape[0], steps)

    def can_judge(self) -> bool:
        aligned = jumps_lie_on_faces(self.law, self.scheme.shape[0])
        return self.scheme.covered and aligned and self.sees_the_data()

    def hold(self, t: float) -> None:
        self.averages(t / self.law.scaling.length[-1])
        self._held = self._before

    def coarser(self) -> "Weno":
        return Weno(self.law, self.scheme.shape[0] // 2, watch=self._watch)

    @torch.no_grad()
    def averages(self, t: float) -> Tensor:
        """The cell averages at the time t, both in the law's units."""
        starts = (level for level in (*self._restarts.values(), self._held) if level.t <= max(t, 0.0))
        nearest = max(starts, key=lambda level: level.t)
        if t < self._before.t or nearest.t > self._after.t:
            self._before = self._after = nearest
        while self._after.t < min(t, self.law.t_end):
            self._before, self._after = self._after, self._step(self._after)
            if any(self._before.t < kept <= self._after.t for kept in self._keep):
                self._restarts[self._before.t] = self._before
        a, b = self._before, self._after
        if t >= b.t or a is b:
            return b.u
        dt, s = b.t - a.t, (t - a.t) / (b.t - a.t)
        cubic = (1 - 2 * s) * (a.u - b.u) + dt * ((1 - s) * a.rate - s * b.rate)  # Hermite's
        return a.u.lerp(b.u, s) + s * (1 - s) * cubic

    def _step(self, level: Level) -> Level:
        (t, u, k1), rate, started = level, self.scheme.rate, time.thread_time()
        end = min(t + self.scheme.time_step(u, t, k1), self.law.t_end)  # data may be undefined any later
        instant, following = 0.0, bisect_right(self._switches, t)
        if following < len(self._switches) and self._switches[following] <= end:
            end, instant = self._switches[following], INSTANT * self.law.t_end
        dt = end - t
        k2 = rate(u.add(k1, alpha=dt / 2), t + dt / 2)
        k3 = rate(u.add(k2, alpha=dt / 2), t + dt / 2)
        k4 = rate(u.add(k3, alpha=dt), end - instant)
        u = u.add(k4.add_(k1).add_(k2.add_(k3), alpha=2), alpha=dt / 6)
        after = Level(end, u, rate(u, end + instant))
        self._watch(time.thread_time() - started)
        return after

    def _unit(self, x: Tensor, t: float) -> tuple[Tensor, float]:
        z = self.law.scaling.to_unit(at_time(x, t))
        return z[:, :-1], float(z[0, -1])


@torch.no_grad()
def marching_seconds(law: Law, cells: int) -> float:
    """The time that a mesh and its coarser self would take to reach the end, judged by the first step."""
    mesh, timings = Weno(law, cells), []
    for _ in range(5 if law.dim == 1 else 1):  # a short step is easily held up by something else
        started = time.perf_counter()
        steps = law.t_end / mesh._step(mesh._restarts[0.0]).t
        timings.append(time.perf_counter() - started)
    steps = max(steps, law.t_end * mesh.scheme.usual_pace)  # a source may yet have to start the waves
    # In 1D a step's cost hardly depends on the cells, so half the cells save only half the steps.
    return min(timings) * steps * (1.5 if law.dim == 1 else 1.25)


def affordable_cells(law: Law, seconds: float) -> int | None:
    """The most cells, up to the default, that so much time pays for. None if no mesh is of use."""
    if uncovered_jump(law):
        return None
    cells, fewest = default_cells(law), USELESS[law.dim]
    while (cost := marching_seconds(law, cells)) > seconds:
        if cells <= fewest:
            return None
        share = (seconds / cost) ** (1 if law.dim == 1 else 1 / (law.dim + 1))
        # A much smaller mesh has cheaper steps, so it is timed again.
        cells = max(MULTIPLE * math.floor(cells * max(share, 1 / 4) / MULTIPLE), fewest)
    return cells


def default_cells(law: Law, share: float = 1.0) -> int:
    """Cells along each axis, for a `share` of the usual work.

    Waves have unit speed, so n cells take about n t_end Σ 1/side steps.
    """
    steps_per_cell = law.t_end * sum(1 / (b - a) for a, b in zip(law.lower, law.upper, strict=True))
    work = share * WORK[law.dim] / (2 if law.has_source else 1)  # a source doubles the cost of a step
    cells = (work / steps_per_cell) ** (1 / (law.dim + 1))
    multiple = 100 if law.dim == 1 else 8
    return multiple * round(min(max(cells, FEWEST[law.dim]), MOST[law.dim]) / multiple)
