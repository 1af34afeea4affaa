"""Planes and lines through space-time, and what a solution of one field does on them."""

import copy
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lsnn_lightning.network.tracking import TrackingNetwork, TrainedSlabs
from lsnn_lightning.reference.base import Reference
from lsnn_lightning.reporting.time_labels import time_label
from lsnn_lightning.solution import Solution

LINE_POINTS = 1500
KNOTS_VISITED = 10_000_000  # in looking for shocks to draw: about a second
FAINT_JUMP = 1e-3  # of the solver's unit of u: a weaker shock cannot be seen in the field either


class Plane:
    """A square of pixels on a solution of one field.

    In 1D it covers space and time. Otherwise it lies at the time t, and in 3D halfway along the axis `cut`.
    `names` are those of the coordinates across and up, and `fixed` has the others.
    """

    def __init__(self, solution: Solution, pixels: int, t: float = 0.0, cut: str = "z") -> None:
        spans, dim = solution.spans, len(solution.axes)
        self.solution, self.fixed = solution, {"t": t} if dim > 1 else {}
        if dim == 3:
            self.fixed[cut] = sum(spans[cut]) / 2
        across, up = self.names = [name for name in spans if name not in self.fixed]
        self.extent = (*spans[across], *spans[up])
        self._centres = [
            torch.linspace(*spans[name], 2 * pixels + 1, dtype=torch.float64)[1::2] for name in self.names
        ]

    @property
    def z(self) -> Tensor:
        """The pixels' centres (rows, columns, d + 1). They are not kept, as an animation has many planes."""
        columns = dict(zip(self.names, torch.meshgrid(*self._centres, indexing="xy"), strict=True))
        columns |= {name: torch.full_like(columns[self.names[0]], at) for name, at in self.fixed.items()}
        return torch.stack([columns[name] for name in self.solution.spans], -1)

    @cached_property
    def values(self) -> np.ndarray:
        return self._values_of(self.solution)

    def title(self, digits_of_time: int = 4) -> str:
        return ", ".join(
            time_label(self.solution, at, digits_of_time) if name == "t" else f"{name} = {at:.4g}"
            for name, at in self.fixed.items()
        )

    def reference_values(self, reference: Reference) -> np.ndarray:
        """For a plane at one time."""
        return reference(self.z.flatten(0, 1)[:, :-1], self.fixed["t"]).reshape(self.values.shape).numpy()

    def bends(self) -> np.ndarray:
        """The change of slope at each pixel, with slopes in units of u per side of the plane.

        The solution is piecewise linear, so second differences vanish except on its breaking lines. A neuron
        that switches without effect on u leaves no line, and nor does the step from one block to the next.
        Moving knots are straight only along x, so those alone are taken where the network has them.
        """
        solution = self.solution
        if any(each.dtype == torch.float32 for each in solution.state_dict().values()):
            solution = copy.deepcopy(solution).double()  # or rounding would bend every pixel
        values = self._values_of(solution)
        ends = solution.scaling.from_unit(solution.reach.T).numpy()
        changes = []
        for name, u, centres in zip(self.names, (values, values.T), self._centres, strict=True):
            axis = list(solution.spans).index(name)
            block = np.searchsorted(ends[:, axis], centres.numpy())
            change = np.abs(np.diff(u, 2)) * len(u) * (block[:-2] == block[2:])
            changes.append(np.pad(change, ((0, 0), (1, 1))))
        if self.names[1] == "t":
            changes[1] *= ~tracked(solution)[block.clip(max=len(ends) - 1)]
        return np.hypot(changes[0], changes[1].T)

    @torch.no_grad()
    def _values_of(self, solution: Solution) -> np.ndarray:
        return solution(*self.z.unbind(-1)).numpy()


class FieldOf(Reference):
    """One field of a system's reference."""

    def __init__(self, reference: Reference, column: int) -> None:
        self.reference, self.column = reference, column

    def __call__(self, x: Tensor, t: float) -> Tensor:
        return self.reference(x, t)[:, self.column]

    def describe(self) -> dict[str, Any]:
        return self.reference.describe()


def each_field(
    solution: Solution, reference: Reference | None = None
) -> list[tuple[Solution, Reference | None]]:
    """Every field as a solution of its own, with its reference."""
    if len(solution.fields) == 1:
        return [(solution, reference)]
    return [(solution[name], reference and FieldOf(reference, i)) for i, name in enumerate(solution.fields)]


def tracked(solution: Solution) -> np.ndarray:
    """For each block, whether its network is one of moving knots."""
    return np.array([isinstance(block.network, TrackingNetwork | TrainedSlabs) for block in solution.blocks])


def shock_points(solution: Solution, rows: int) -> np.ndarray:
    """x and t (2, N) of the shocks at up to so many times, in the blocks that track them."""
    blocks = [block for block in solution.blocks if isinstance(block.network, TrackingNetwork)]
    if not blocks:
        return np.empty((2, 0))
    rows = min(rows, KNOTS_VISITED // max(block.network.widths[0] for block in blocks))
    times, points = solution.t_end * (np.arange(rows) + 0.5) / rows, [np.empty((2, 0))]
    for t in times[times > blocks[0].t_start]:
        shocks = solution.shocks(t)
        x = shocks.place[np.abs(shocks.right - shocks.left) > FAINT_JUMP * solution.scaling.amplitude]
        x = x[:: 1 + len(x) // rows]  # more would only cover each other
        points.append(np.stack([x, np.full_like(x, t)]))
    return np.concatenate(points, axis=1)


def trace_times(t_end: float) -> list[float]:
    return [t_end / 3, 2 * t_end / 3, t_end]


def diagonal(solution: Solution) -> Tensor:
    """Points (N, d) from the lowest corner of space to the highest."""
    lower, upper = torch.tensor([solution.lower, solution.covered[:-1]], dtype=torch.float64)
    return lower.lerp(upper, (torch.arange(LINE_POINTS, dtype=torch.float64)[:, None] + 0.5) / LINE_POINTS)


@torch.no_grad()
def along(solution: Solution, x: Tensor, t: float) -> np.ndarray:
    return solution(*x.unbind(-1), t).numpy()
