"""Whether a 1D mesh sees all of the flux, the source and the boundary data, which it only samples."""

from collections.abc import Callable, Iterator
from itertools import product

import torch
from torch import Tensor

from lsnn_lightning.equations.discontinuities import jump_places
from lsnn_lightning.equations.law import Law
from lsnn_lightning.functions.search import evenly

FINE = 2**13  # even pieces of an axis, which the data's own landmarks cut further
ACROSS = 5  # places on the other axis
MISSED = 0.1  # of a function's mean distance from its median: if samples miss more, they miss a feature
ON_FACE = 0.01  # of a cell


def sees_the_data(law: Law, cells: int, steps: int) -> bool:
    """If not, this mesh and a coarser one may agree with each other and both be wrong."""
    for function, axis, other in _lines(law):
        (lower, upper), count = law.spans[axis], (cells, steps)[axis]
        edges = torch.cat([evenly(lower, upper, FINE + 1), law.knots[axis]]).unique()
        points, width = (edges[:-1] + edges[1:]) / 2, (upper - lower) / count
        samples = lower + width * (((points - lower) / width).floor().clamp(max=count - 1) + 0.5)
        z = points.new_full((2, len(points), 2), other)
        z[..., axis] = torch.stack([points, samples])
        values, seen = map(function, z)
        if edges.diff() @ (values - seen).abs() > MISSED * (edges.diff() @ (values - values.median()).abs()):
            return False
    return True


def jumps_lie_on_faces(law: Law, cells: int) -> bool:
    """If not, this mesh and a coarser one may move a jump of the flux to the same wrong face."""
    places = (jump_places(law, 0, 0) - law.lower[0]) * cells / (law.upper[0] - law.lower[0])
    return bool(((places - places.round()).abs() < ON_FACE).all())


def _lines(law: Law) -> Iterator[tuple[Callable[[Tensor], Tensor], int, float]]:
    """Functions of points, each with a line: along x (0) or t (1), at a value of the other coordinate."""

    def source(z: Tensor) -> Tensor:
        return law.source(z.new_full((len(z),), sum(law.scalar.bounds) / 2), z)

    def flux(z: Tensor) -> Tensor:
        return law.scalar.probed(0, z)[1]

    yield from ((side.data, 1, law.spans[0][side.end]) for side in law.sides[0] if side.data)
    for term, axis, i in product([source] * law.has_source + [flux] * law.flux_varies, (0, 1), range(ACROSS)):
        lower, upper = law.spans[1 - axis]
        yield term, axis, lower + (upper - lower) * (i + 0.5) / ACROSS
