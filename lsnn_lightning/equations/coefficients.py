"""The storage and the diffusion of one field: their checks, and what they do to its scales.

All is in the user's units, and is judged at a sample of places and times.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from lsnn_lightning.equations.states import ROUNDING, States, finite_source_range
from lsnn_lightning.equations.varying import points_for
from lsnn_lightning.errors import InputError
from lsnn_lightning.functions.function import Function, Ranges
from lsnn_lightning.functions.search import doubles, evenly, merged, place_of, value_range

STATES = 65  # across a range, at each sampled point
SETTING_OFF = 1e-3  # share of the way to the expected states over which constant data are checked
CHANGES = 2 ** evenly(-200, 200, 1601)  # of a field, among which the one that a flow causes is sought
NEARLY = 0.99  # of the most that can enter: a flux that levels off reaches no more
FACTOR = " It is all that is stored, so for a porosity of 0.3 write 0.3*{}."


def refuse_negative(function: Function, value: float, where: str) -> InputError:
    return InputError(f"{function.key}: is negative, {value:.6g}, {where}. A diffusion must be at least 0.")


def refuse_falling(function: Function, field: str, where: str) -> InputError:
    own = function.variables[function.written.index(field)]
    hint = "" if function.depends_on(own) else FACTOR.format(field)
    return InputError(f"{function.key}: does not rise with {field} near {where}, as a storage must.{hint}")


class Coefficients:
    """S(u, x) and D(u, x, t), of which either may be missing, in a space-time `box` with these `data`."""

    def __init__(
        self,
        storage: Function | None,
        diffusion: Function | None,
        fluxes: Sequence[Function],
        box: Ranges,
        data: tuple[float, float],
    ) -> None:
        self.storage, self.diffusion, self.fluxes, self.box, self.data = storage, diffusion, fluxes, box, data
        self._names = (*"xyz"[: len(fluxes)], "t")
        self._z = points_for([*filter(None, (storage, diffusion)), *fluxes], self._names, box, 64)

    def source_gain(self, drains: bool) -> float:
        """The share of ∫ s dt by which u moves: storage takes it up, and diffusion `drains` it to a side."""
        low, high = self.data
        u = doubles([low, high if high > low else low + (abs(low) or 1.0)])
        capacity = float((self._stored(u).diff() / u.diff()).abs().nanmedian())
        diffusion = float(self._diffusing(u[0].lerp(u[1], evenly(0, 1, 3))).nanmean()) if drains else 0.0
        width = min(upper - lower for lower, upper in self.box[:-1])
        # A steady source s between two held sides raises u by s·width² / (8 D).
        loss = 8 * diffusion * self.box[-1][1] / width**2
        return 1 / max(capacity if 0 < capacity < math.inf else 1.0, loss if loss < math.inf else 0.0)

    def with_flow(self, states: States, axis: int, end: int, flows: tuple[float, float]) -> States:
        """The states, and those beside a side at which the least and the greatest of its `flows` enter.

        At u, the flux takes f(u) inward, and diffusion fills a layer of depth √(D t / S′) in the time t.
        """
        (lower, upper), t_end, inward = self.box[axis], self.box[-1][1], 1 - 2 * end
        z = self._z[:8].clone()
        z[:, axis] = self.box[axis][end] + inward * 1e-9 * (upper - lower)
        reached = [states.lower, states.upper]
        for way, start, flow in zip((-1, 1), self.data, flows, strict=True):
            u = start + way * torch.cat([doubles([0]), CHANGES[ROUNDING * abs(start) < CHANGES]])
            carried = inward * self._at(self.fluxes[axis], u, z).mean(0)
            stored, diffusion = self._stored(u, z).mean(0), self._diffusing(u, z).mean(0).clamp(min=0)
            stored = (stored - stored[0]).abs()
            filled = (diffusion * t_end * stored * (u - start).abs()).sqrt().minimum(stored * (upper - lower))
            gain = way * (carried - carried[0]) + filled / t_end
            gain = gain[: int(gain.isfinite().cumprod(0).sum())]
            if len(gain) and abs(flow - float(carried[0])) > ROUNDING * abs(flow):
                wanted = min(way * (flow - float(carried[0])), NEARLY * float(gain.max()))
                reached.append(float(u[(gain >= wanted).int().argmax()]))
        low, high = min(reached), max(reached)
        return States(low, high, high - low) if (low, high) != (states.lower, states.upper) else states

    def check(self, states: States) -> None:
        """Refuse a diffusion below 0 or a storage that does not rise, where the solution is sure to be."""
        low, high = self.data
        if high - low <= ROUNDING * abs(low):
            low, high = (
                end + SETTING_OFF * (far - end) for end, far in ((low, states.lower), (high, states.upper))
            )
        if diffusion := self.diffusion:
            span = finite_source_range(diffusion, self.box, (low, high), states.spread)
            least, greatest = value_range(diffusion, [span, *self.box])
            if least < -1e-12 * greatest:
                u = evenly(*span, STATES)
                row, column = divmod(int((values := self._diffusing(u)).argmin()), STATES)
                shown = float(values[row, column]) < 0
                where = f"at {self._place(diffusion, u[column], row)}" if shown else "in a narrow place"
                raise refuse_negative(diffusion, float(values[row, column]) if shown else least, where)
        if storage := self.storage:
            margin = states.step * (high - low < STATES * states.step)
            marks = storage.landmarks("u", low, high).clamp(low, high)
            u = merged(evenly(low - margin, high + margin, 2 if margin else STATES), marks)
            u = u[u.diff(prepend=doubles([-math.inf])) > states.step / 2]
            for row, column in (self._stored(u).diff() <= 0).nonzero()[:1].tolist():
                raise refuse_falling(storage, storage.written[0], self._place(storage, u[column], row))

    def speeds(self, span: tuple[float, float]) -> list[float]:
        """By axis, for u in a span: the fastest wave f′ / S′ or, if that is more, ∫ D du / (ΔS · length)."""
        u = evenly(*span, STATES)
        stored = self._stored(u).diff()
        spreading = (self._diffusing((u[1:] + u[:-1]) / 2) * u.diff()).nansum(1) / stored.nansum(1)
        waves = (self._at(flux, u, self._z).diff().abs() / stored for flux in self.fluxes)
        return [
            max(float(each.nan_to_num(0, 0, 0).max()) for each in (wave, spreading / (upper - lower)))
            for wave, (lower, upper) in zip(waves, self.box, strict=False)
        ]

    def _at(self, function: Function, u: Tensor, z: Tensor) -> Tensor:
        """(N, K) at the points z (N, d+1) and the values u (K,)."""
        given = dict(zip(("u", *self._names), torch.broadcast_tensors(u, *z.T[..., None]), strict=True))
        return function(*(given[name] for name in function.variables))

    def _stored(self, u: Tensor, z: Tensor | None = None) -> Tensor:
        return self._at(self.storage, u, self._z if z is None else z) if self.storage else u[None]

    def _diffusing(self, u: Tensor, z: Tensor | None = None) -> Tensor:
        return self._at(self.diffusion, u, self._z if z is None else z) if self.diffusion else 0 * u[None]

    def _place(self, function: Function, u: Tensor, row: int) -> str:
        return place_of(function, [float(u), *self._z[row].tolist()][: len(function.variables)], used=True)
