"""The flux of one field of a solution in 1D, and the velocity of its particles, in the user's units."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor

from lsnn_lightning.network.tracking import TrackingNetwork
from lsnn_lightning.solution.blocks import FinishedBlock, by_own_block
from lsnn_lightning.solution.kept_law import DIFFUSION, FLUX, STORAGE, KeptLaw
from lsnn_lightning.solution.particles import Particles
from lsnn_lightning.solution.quantities import Quantities

# A point is taken this share of the length to the right and of its time earlier. The law and the solution
# may jump at the very point, as at a bottleneck, and both must be read on the same side.
BESIDE, EARLIER = 1e-10, 1e-13
SLOPE_REACH = 2**-11  # of the length, each way, for a slope: about a cell, and far above float32's rounding
EMPTY = 1e-9  # of a field's amplitude: with less, flux / storage is 0 / 0, and a trace of this size stands in
TRACE = 1e-4  # of a field's amplitude: with less, the slope that drives diffusion is mostly error
# The error allowed in one step of a particle, as a share of the length. The knots give exact jumps. The other
# methods give small kinks at every cell, which are their own error and do not repay short steps.
SHARP_STEP, ROUGH_STEP = 1e-8, 1e-6
STRAY = 1e-5  # of amplitude · length: if more has crossed a path, its steps have missed a narrow queue
PARTICLES = 2**14  # that are followed together

NO_LAW = (
    "needs the law, which this solution does not keep: it was saved by an earlier release, or trained on "
    "measurements. Solve the problem again"
)
IN_PYTHON = (
    "needs the law's {}, which was Python code that a saved or copied solution cannot keep. Use the solution "
    "that `solve` returns, or state the term as a formula or a table"
)


class Motion:
    """Places x and times t are (N,), on the host in float64. `wanted` names the caller in messages."""

    def __init__(
        self,
        field: Quantities,
        kept_law: KeptLaw | None,
        spans: Mapping[str, tuple[float, float]],
        wanted: str,
    ) -> None:
        self.field, self.kept_law, self.wanted = field, kept_law, wanted
        self.amplitude, self.index = field.scaling.amplitude, field.blocks[0].column or 0
        (self.lower, self.upper), (_, self.t_end) = spans["x"], spans["t"]

    def flux(self, x: Tensor, t: Tensor) -> Tensor:
        """The mesh and the trained knots record what passes. f(v) would peak in a shock that they spread."""
        if not all(block.is_refined for block in self.field.blocks):
            x, t = self._beside(x, t)
            u = self._values(x, t)
            return self._law().value(FLUX, self.index, u, x, t) + self._diffused(u, x, t)
        times = torch.cat([block.network.times for block in self.field.blocks]).to(t)
        # Two blocks both hold the time at which they meet, but for rounding.
        times = times[times.diff(prepend=-times[-1:]) > EARLIER * times]
        scaling, reach = self.field.scaling, self.field.reach
        x, t = scaling.to_unit(torch.stack([x, t * (1 - EARLIER)], 1)).unbind(1)

        def passed(when: Tensor) -> Tensor:
            found = self.field.passed(x.repeat(len(when)).to(reach), when.flatten().to(reach))
            return found.to(when).view(when.shape)

        return rate(passed, times, t.contiguous()) / scaling.length[-1]

    def velocity(self, x: Tensor, t: Tensor) -> Tensor:
        """flux / storage. Where the field is zero it is their limit, such as the speed on an empty road."""
        law, (x, t) = self._law(), self._beside(x, t)
        u = self._values(x, t)
        own, least = u[:, self.index], EMPTY * self.amplitude
        diffused = self._diffused(u, x, t) * own**2 / (own**2 + (TRACE * self.amplitude) ** 2)
        own[own.abs() < least] = least
        stored = law.value(STORAGE, self.index, u, x, t) if STORAGE in law.terms[self.index] else own
        return (law.value(FLUX, self.index, u, x, t) + diffused) / stored

    def path(self, x0: Tensor, t0: Tensor, t: Tensor) -> Tensor:
        return _in_batches(self._particles().places, x0, t0, t)

    def travel_time(self, a: Tensor, b: Tensor, t: Tensor) -> Tensor:
        return _in_batches(partial(self._particles().durations, t_end=self.t_end), a, b, t)

    def _particles(self) -> Particles:
        law, field = self._law(), self.field

        def velocity(x: np.ndarray, t: np.ndarray) -> np.ndarray:
            return self.velocity(torch.from_numpy(x), torch.from_numpy(t)).numpy()

        length, duration = field.scaling.length
        is_sharp = all(isinstance(block.network, TrackingNetwork) for block in field.blocks)
        return Particles(
            velocity,
            (self.lower, self.upper),
            min(duration * (self.upper - self.lower) / length, self.t_end),
            SHARP_STEP if is_sharp else ROUGH_STEP,
            law.landmarks.numpy(),
            law.ring,
            law.walls,
            self._strayed if is_sharp and not law.has_source else None,
        )

    def _strayed(self, x0: np.ndarray, t0: np.ndarray, x: np.ndarray, t: np.ndarray) -> np.ndarray:
        """With no source, nothing crosses a particle's path, so it keeps its place in the order of all."""
        field, length = self.field, self.upper - self.lower
        z = torch.from_numpy(np.stack([np.nan_to_num(np.append(x0, x)), np.nan_to_num(np.append(t0, t))], 1))
        laps = ((z[:, 0] - self.lower) // length) * self._law().ring
        z[:, 0] = (z[:, 0] - laps * length).clamp(self.lower, self.upper)
        places, times = field.scaling.to_unit(z).to(field.reach).unbind(1)
        zero = torch.zeros_like(places)  # the lower end, and the start
        upper = field.reach[0, -1].expand_as(zero)
        behind = field.integral(zero, places, zero) + laps.to(zero) * field.integral(zero, upper, zero)
        before, after = (field.passed(places, times) - behind).view(2, -1)
        return ((after - before).abs() > STRAY * self.amplitude * length).numpy(force=True)

    def _law(self) -> KeptLaw:
        if (law := self.kept_law) is None:
            raise ValueError(f"{self.wanted}: {NO_LAW}")
        for kind, tree in law.terms[self.index].items():
            if tree is None:
                raise ValueError(f"{self.wanted}: {IN_PYTHON.format(kind)}")
        return law

    def _beside(self, x: Tensor, t: Tensor) -> tuple[Tensor, Tensor]:
        step = BESIDE * (self.upper - self.lower)
        x = (x + step).clamp(self.lower + step, self.upper - step)
        return x, t.clamp(0, self.t_end) * (1 - EARLIER)

    def _values(self, x: Tensor, t: Tensor) -> Tensor:
        """All fields (N, fields), also where the solution is the view of one."""
        scaling, reach = self._law().scaling, self.field.reach
        z = scaling.to_unit(torch.stack([x, t], 1)).to(reach)
        return scaling.value_from_unit(by_own_block(self._whole_blocks, reach, z).to(x)).view(len(x), -1)

    @cached_property
    def _whole_blocks(self) -> Sequence[FinishedBlock]:
        scaling, blocks = self._law().scaling, self.field.blocks
        if len(scaling.fields) == 1:
            return blocks
        return [FinishedBlock(each.network, each.boxes, scaling, each.clamp, None) for each in blocks]

    def _diffused(self, u: Tensor, x: Tensor, t: Tensor) -> Tensor | float:
        """−D ∂u/∂x."""
        if DIFFUSION not in (law := self._law()).terms[self.index]:
            return 0.0
        reach = SLOPE_REACH * (self.upper - self.lower)
        ends = torch.stack([x - reach, x + reach]).clamp(self.lower, self.upper)
        left, right = self._values(ends.flatten(), t.repeat(2))[:, self.index].view(2, -1)
        return law.value(DIFFUSION, self.index, u, x, t) * (left - right) / (ends[1] - ends[0])


def _in_batches(function: Callable[..., np.ndarray], *columns: Tensor) -> Tensor:
    batches = zip(*(each.split(PARTICLES) for each in columns), strict=True)
    return torch.cat([torch.from_numpy(function(*(each.numpy() for each in batch))) for batch in batches])


def rate(total: Callable[[Tensor], Tensor], times: Tensor, t: Tensor) -> Tensor:
    """The rate of change at t (N,) of a `total` that is known at the ends of steps, the rising `times`.

    It is the mean rate over the step that holds t, plus the gentler of the slopes to its neighbours' means.
    So it is of second order, makes no new peak where a light turns, and adds up to the total over each step.
    """
    steps = len(times) - 1
    own = (torch.bucketize(t, times) - 1).clamp(0, steps - 1)
    count = min(steps, 3)
    first = (own - 1).clamp(0, steps - count)
    ends = times[first + torch.arange(count + 1)[:, None]]
    means, middles = total(ends).diff(dim=0) / ends.diff(dim=0), (ends[1:] + ends[:-1]) / 2
    slopes = means.diff(dim=0) / middles.diff(dim=0)
    slope = torch.cat([slopes, 0 * means[:1]]).median(0).values if count == 3 else 0.0
    mean, middle = (each.gather(0, (own - first)[None])[0] for each in (means, middles))
    return mean + slope * (t - middle)
