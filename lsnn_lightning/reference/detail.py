"""Whether a 1D mesh sees all of the flux, the source and the boundary data, which it only samples."""

from collections.abc import Callable, Iterator
from functools import partial

import torch
from torch import Tensor

from lsnn_lightning.equations.discontinuities import jump_places
from lsnn_lightning.equations.law import Law

FINE = 2**13  # even pieces of an axis, which the data's own landmarks cut further
ACROSS = 5  # places on the other axis
MISSED = 0.1  # of a function's mean distance from its median: if samples miss more, they miss a feature
ON_FACE = 0.01  # of a cell


def sees_the_data(law: Law, cells: int, steps: int) -> bool:
    """If not, this mesh and a coarser one may agree with each other and both be wrong."""
    for axis, function in _lines(law):
        (lower, upper), count = law.spans[axis], (cells, steps)[axis]
        edges = torch.cat(
            [torch.linspace(lower, upper, FINE + 1, dtype=torch.float64), law.knots[axis]]
        ).unique()
        points, width = (edges[:-1] + edges[1:]) / 2, (upper - lower) / count
        samples = lower + width * (((points - lower) / width).floor().clamp(max=count - 1) + 0.5)
        values, seen = function(points), function(samples)
        if edges.diff() @ (values - seen).abs() > MISSED * (edges.diff() @ (values - values.median()).abs()):
            return False
    return True


def jumps_lie_on_faces(law: Law, cells: int) -> bool:
    """If not, this mesh and a coarser one may move a jump of the flux to the same wrong face."""
    places = (jump_places(law, 0, 0) - law.lower[0]) * cells / (law.upper[0] - law.lower[0])
    return bool(((places - places.round()).abs() < ON_FACE).all())


def _lines(law: Law) -> Iterator[tuple[int, Callable[[Tensor], Tensor]]]:
    """The data as functions along x (axis 0) or t (axis 1)."""

    def along(function: Callable[[Tensor], Tensor], axis: int, other: float, points: Tensor) -> Tensor:
        z = points.new_full((len(points), 2), other)
        z[:, axis] = points
        return function(z)

    def source(z: Tensor) -> Tensor:
        return law.source(z.new_full((len(z),), sum(law.scalar.bounds) / 2), z)

    def flux(z: Tensor) -> Tensor:
        return law.scalar.probed(0, z)[1]

    for side, x in zip(law.sides[0], law.spans[0], strict=True):
        if side.data:
            yield 1, partial(along, side.data, 1, x)
    for term in [source] * law.has_source + [flux] * law.flux_varies:
        for axis in range(2):
            lower, upper = law.spans[1 - axis]
            for i in range(ACROSS):
                yield axis, partial(along, term, axis, lower + (upper - lower) * (i + 0.5) / ACROSS)
