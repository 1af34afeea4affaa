"""Given functions on the faces of the space-time box, searched in the solver's units."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from lsnn_lightning.equations.law import Law
from lsnn_lightning.equations.terms import Stated
from lsnn_lightning.functions.expression import Node
from lsnn_lightning.functions.intervals import Enclosures, Interval
from lsnn_lightning.solvers.level_sets import constants
from lsnn_lightning.solvers.level_sets.features import Features, search, thinned


@dataclass(frozen=True)
class Face:
    """A `function` of points z (N, d + 1), on the part of space-time where only the `axes` vary from `base`.

    It is `shift` + `factor` times the user's function, as `stated`, with u at `state` if it takes u.
    """

    law: Law
    axes: Sequence[int]
    base: np.ndarray
    function: Callable[[Tensor], Tensor]
    stated: Stated | None
    factor: float
    shift: float = 0.0
    state: float = 0.0

    @cached_property
    def box(self) -> np.ndarray:
        return whole_box(self.law)[:, self.axes].copy()

    @property
    def volume(self) -> float:
        return float(np.ptp(self.box, axis=0).prod())

    def embedded(self, points: np.ndarray) -> np.ndarray:
        """The points (N, d + 1) of space-time that have these coordinates along the axes."""
        z = np.tile(self.base, (len(points), 1))
        z[:, self.axes] = points
        return z

    def from_unit(self, shares: np.ndarray) -> np.ndarray:
        return self.box[0] * (1 - shares) + self.box[1] * shares

    def at(self, z: np.ndarray) -> np.ndarray:
        return self.function(torch.from_numpy(z)).numpy()

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return self.at(self.embedded(points))

    def searched(self, neighbours: Sequence["Face"] = ()) -> Features:
        """An edge has the values from round a period or on a neighbour, so a jump there is found."""

        def values(shares: np.ndarray) -> np.ndarray:
            wraps = [axis < self.law.dim and self.law.periodic(axis) for axis in self.axes]
            z = self.embedded(self.from_unit(np.where((shares == 1) & wraps, 0, shares)))
            found = self.at(z).copy()
            for other in neighbours:
                (axis,) = set(range(len(self.base))) - set(other.axes)
                if axis in self.axes and (edge := z[:, axis] == other.base[axis]).any():
                    found[edge] = other.at(z[edge])
            return found

        return search(len(self.axes), values, self._limits)

    def _limits(self, lower: np.ndarray, upper: np.ndarray) -> Interval:
        """By interval arithmetic, and from the samples of what that cannot see into."""
        low, high = np.full(len(lower), np.inf), np.full(len(lower), -np.inf)
        if self.stated is None:
            return low, high
        scaling, names = self.law.scaling, [*"xyz"[: self.law.dim], "t"]
        ends = np.stack([self.embedded(self.from_unit(end)) for end in (lower, upper)])
        ends = ends * scaling.length + scaling.origin
        box = {name: (ends[0, :, axis], ends[1, :, axis]) for axis, name in enumerate(names)}
        u = np.array([scaling.offset + scaling.amplitude * self.state])
        limits = Enclosures({**box, "u": (u, u)})
        least, greatest = (self.shift + self.factor * end for end in limits(self._tree))
        if self._samples is not None:
            count, (shares, values) = round(1 / (upper - lower)[0, 0]), self._samples
            keys, asked = (_keys(each, count) for each in (shares, lower))
            order = asked.argsort()
            cell = order[asked.searchsorted(keys, sorter=order).clip(max=len(asked) - 1)]
            inside = asked[cell] == keys
            np.minimum.at(low, cell[inside], values[inside])
            np.maximum.at(high, cell[inside], values[inside])
            self.__dict__["_samples"] = shares[inside], values[inside]  # later cells lie within these
        return np.minimum(low, least), np.maximum(high, greatest)

    @cached_property
    def _tree(self) -> Node:
        assert self.stated is not None
        return self.stated.tree()

    @cached_property
    def _samples(self) -> tuple[np.ndarray, np.ndarray] | None:
        """Shares and values on a fine lattice that takes in the rows of tables, if anything is no formula."""
        if not any(node.function is not None and node.names - {"u"} for node in self._tree.walk()):
            return None
        count, lines = round(constants.SAMPLES ** (1 / len(self.axes))), []
        for axis, (lower, upper) in zip(self.axes, self.box.T, strict=True):
            rows = thinned((self.law.knots[axis].numpy() - lower) / (upper - lower), 4 * count)
            lines.append(rows if len(rows) > count else np.union1d(rows, (np.arange(count) + 0.5) / count))
        shares = np.stack(np.meshgrid(*lines, indexing="ij"), -1).reshape(-1, len(lines))
        return shares, self(self.from_unit(shares))


def whole_box(law: Law) -> np.ndarray:
    """The lower and the upper corner (2, d + 1) of space-time."""
    return np.array([[*law.lower, 0.0], [*law.upper, law.t_end]])


def _keys(shares: np.ndarray, count: int) -> np.ndarray:
    """One number for each cell of a lattice, which may wrap round: a rare clash only costs a closer look."""
    cells = (shares * count).astype(np.int64).clip(0, count - 1)
    return (cells * np.array([1, 2**27 + 1, 2**48 + 2**20 + 3, 2**55 + 2**37 + 7])[: cells.shape[1]]).sum(1)
