"""Means of a function of the solution over stretches of time or of space, jumps included."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from lsnn_lightning.calibration import constants

AlongLine = Callable[[Tensor, Tensor], Tensor]  # of the coordinate along a line, and the one that is held


@dataclass(frozen=True)
class Lines:
    """The `quantity` along lines, and a `density` whose `primitive` along them is known exactly.

    Those are u and its integral in space, and the flux and what has passed in time.
    """

    quantity: AlongLine
    density: AlongLine
    primitive: AlongLine

    @np.errstate(invalid="ignore")  # a quantity that is not finite gives such a mean
    def means(self, starts: Tensor, stops: Tensor, across: Tensor, error: float) -> tuple[Tensor, Tensor]:
        """The means (N,) over stretches of lines, to about `error`, and the size of their jumps.

        Simpson's rule, on parts that are cut until it agrees with the trapezoid's. Which parts those are
        needs no gradient, so NumPy decides it, whose small steps cost a fifth of torch's.
        """
        first, last, held, count = starts.numpy(), stops.numpy(), across.numpy(), len(starts)
        means, jumps = torch.zeros(count, dtype=torch.float64), torch.zeros(count, dtype=torch.float64)
        ways = min(max(constants.SAMPLES // (2 * count), constants.FEWEST_PARTS), constants.MOST_PARTS)
        owner, share = np.arange(count), 1.0
        for _ in range(constants.DEPTH + 1):
            nodes = first[:, None] + (last - first)[:, None] * (np.arange(2 * ways + 1) / (2 * ways))
            nodes[:, -1] = last
            values, share = self.quantity(*_tensors(nodes, held[owner, None])), share / ways
            seen = values.numpy(force=True)
            left, right = seen[:, :-1:2], seen[:, 2::2]
            bend = np.abs(left - 2 * seen[:, 1::2] + right)
            # A jump stays rough however short its part, or its motion would be lost to the gradient.
            rough = bend > np.minimum(error / share, np.abs(right - left) / 2 + error / constants.LEAST_JUMP)
            weights, smooth = np.zeros_like(nodes), ~rough * (share / 6)
            weights[:, :-1:2], weights[:, 1::2] = smooth, 4 * smooth
            weights[:, 2::2] += smooth
            means = means.index_add(0, torch.from_numpy(owner), (values * torch.from_numpy(weights)).sum(1))
            row, part = rough.nonzero()
            if not len(row):
                return means, jumps
            first, last = nodes[row, 2 * part], nodes[row, 2 * part + 2]
            owner, ways = owner[row], constants.WAYS
        ends, places, owners = _tensors(np.stack([first, last]), held[owner], owner)
        before, after = values[row, 2 * part], values[row, 2 * part + 2]
        inner = torch.lerp(before, after, self._beyond_jump(ends, places))
        jumps.index_add_(0, owners, (after - before).detach().abs())
        return means.index_add(0, owners, inner * share), jumps

    def _beyond_jump(self, ends: Tensor, held: Tensor) -> Tensor:
        """The share of each stretch that lies past its jump: the one that gives the density its true mean."""
        (left, right), gained = self.density(ends, held), self.primitive(ends, held).diff(dim=0)[0]
        whole = (right - left) * (ends[1] - ends[0])
        share = (gained - left * (ends[1] - ends[0])) / torch.where(whole == 0, 1, whole)
        # Where the solver's error puts it outside, only the value is corrected: the jump moves all the same.
        return torch.where(whole == 0, 0.5, share + (share.clamp(0, 1) - share).detach())


def _tensors(*arrays: np.ndarray) -> list[Tensor]:
    return [torch.from_numpy(each) for each in arrays]
