"""Means of a function of the solution over stretches of time or of space, jumps included."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from lsnn_lightning.calibration import constants

AlongLine = Callable[[Tensor, Tensor], Tensor]  # of the coordinate along a line, and the one that is held
OfState = Callable[[Tensor, Tensor, Tensor], Tensor]  # of u, and of those two


@dataclass(frozen=True)
class Lines:
    """The solution's `state` along lines, and the `quantity` that an instrument makes of it.

    Samples show only that a jump lies between two of them. Its place there follows from a `density` whose
    `primitive` along the lines is known exactly: u and its integral in space, or the flux and what has passed
    in time. A mean then moves smoothly with a shock, and so does its gradient.
    """

    state: AlongLine
    quantity: OfState
    density: OfState
    primitive: AlongLine
    tolerance: float  # of the solve
    spread: float  # of the quantity
    amplitude: float | None = None  # of the density, if what lies between the samples is to be sought

    @np.errstate(invalid="ignore")  # a quantity that is not finite gives such a mean
    def means(self, first: np.ndarray, last: np.ndarray, held: np.ndarray) -> tuple[Tensor, Tensor]:
        """The means (N,) from `first` to `last`, about as exact as the solve, and the size of their jumps.

        Simpson's rule, on parts that are cut until it agrees with the trapezoid's. Which parts those are
        needs no gradient, so NumPy decides it, whose small steps cost a fifth of torch's.
        """
        count, error = len(first), constants.SOLVER_NOISE * self.tolerance * self.spread
        # With its jump in place, a part errs as the square of its length, so a loose solve needs fewer cuts.
        refinement = constants.REFINEMENT * min(1, constants.DEFAULT_TOLERANCE / self.tolerance) ** 0.5
        means, jumps = torch.zeros(2, count, dtype=torch.float64).unbind()
        ways = min(max(constants.SAMPLES // (2 * count), constants.FEWEST_PARTS), constants.MOST_PARTS)
        owner, share, finest = np.arange(count), 1.0, 1 / (ways * refinement)
        # Round numbers would put a jump on a node, where the primitive has no one gradient.
        aside = constants.NUDGE * (last - first)
        while True:
            nodes = first[:, None] + (last - first)[:, None] * (np.arange(2 * ways + 1) / (2 * ways))
            nodes[:, -1] = last
            nodes[:, 1:-1] += aside[owner, None]
            points = _tensors(nodes, held[owner, None])
            values, share = self.quantity(states := self.state(*points), *points), share / ways
            seen = values.numpy(force=True)
            left, right = seen[:, :-1:2], seen[:, 2::2]
            bend = np.abs(left - 2 * seen[:, 1::2] + right)
            # A jump stays rough however short its part, or its motion would be lost to the gradient.
            rough = bend > np.minimum(error / share, np.abs(right - left) / 2 + error / constants.LEAST_JUMP)
            rough |= self._hide_something(states, points[0], points[1], share)
            weights, smooth = np.zeros_like(nodes), ~rough * (share / 6)
            weights[:, :-1:2], weights[:, 1::2] = smooth, 4 * smooth
            weights[:, 2::2] += smooth
            means = means.index_add(0, torch.from_numpy(owner), (values * torch.from_numpy(weights)).sum(1))
            row, part = rough.nonzero()
            if not len(row):
                return means, jumps
            at, owner = row * nodes.shape[1] + 2 * part + np.array([[0], [2]]), owner[row]
            if (needed := round(share / finest)) <= 1:
                break
            first, last = nodes.take(at)
            ways = max(min(constants.LATER_SAMPLES // (2 * len(row)), needed), constants.WAYS)
        ends, places, owners, index = _tensors(nodes.take(at), held[owner], owner, at)
        before, after = values.take(index)
        inner = torch.lerp(before, after, self._beyond_jump(states.flatten(0, 1)[index], ends, places))
        return means.index_add(0, owners, inner * share), jumps.index_add(
            0, owners, (after - before).detach().abs()
        )

    @torch.no_grad()
    def _hide_something(self, states: Tensor, nodes: Tensor, held: Tensor, share: float) -> np.ndarray | bool:
        """The parts whose samples miss some of the density's integral, as they do beside a narrow slug."""
        if self.amplitude is None:
            return False
        seen, ends = self.density(states, nodes, held).numpy(), nodes[:, ::2]
        simpson = (seen[:, :-1:2] + 4 * seen[:, 1::2] + seen[:, 2::2]) / 6
        exact = (self.primitive(ends, held).diff() / ends.diff()).numpy()
        return np.abs(exact - simpson) * share > constants.SOLVER_NOISE * self.tolerance * self.amplitude

    def _beyond_jump(self, states: Tensor, ends: Tensor, held: Tensor) -> Tensor:
        """The share of each stretch that lies past its jump: the one that gives the density its true mean."""
        (left, right), gained = self.density(states, ends, held), self.primitive(ends, held).diff(dim=0)[0]
        width = ends[1] - ends[0]
        # Where only the formula jumps, as at a layer of rock, the density has nothing to tell.
        flat = (whole := (right - left) * width).abs() <= constants.NUDGE * width * left.abs()
        share = (gained - left * width) / whole.masked_fill(flat, 1)
        # Where the solver's error puts it outside, only the value is corrected: the jump moves all the same.
        return (share + (share.clamp(0, 1) - share).detach()).masked_fill(flat, 0.5)


def _tensors(*arrays: np.ndarray) -> list[Tensor]:
    return [torch.from_numpy(each) for each in arrays]
