"""How the places at which a function jumps move with its tensors."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from lsnn_lightning.functions.expression import COMPARISONS
from lsnn_lightning.functions.function import Followable, Threshold

NEAR = 1e-7  # of a variable's scale: a switch this close to a place is the one that makes its jump

# The operations that jump, by torch's names: where one operand passes the other, where one passes zero,
# and where one, or its ratio to the other, passes a whole number.
PASSING = (*COMPARISONS, "less", "less_equal", "greater", "greater_equal")
SIGNS = ("sign", "sgn", "signbit", "heaviside")
STAIRS = ("floor", "ceil", "trunc", "frac", "round", "long", "int")
RATIOS = ("remainder", "mod", "fmod", "floor_divide", "floordiv")
SEARCHES = ("bucketize", "searchsorted")
JUMPING = (*PASSING, *SIGNS, *STAIRS, *RATIOS, *SEARCHES)


def threshold_of(operation: str, operands: Sequence[Any]) -> Threshold:
    """What decides the jumps of one of the operations that are `JUMPING`."""
    if operation in PASSING:
        return Threshold(operands[0] - operands[1])
    if operation in SEARCHES:
        points, edges = operands[:2] if operation == "bucketize" else operands[1::-1]
        return Threshold(points[..., None] - edges)
    if operation in RATIOS:
        return Threshold(operands[0] / operands[1], stairs=True)
    return Threshold(operands[0] + 0.5 * (operation == "round"), stairs=operation in STAIRS)


def shifts(function: Followable, name: str, point: Sequence[Tensor], scale: float) -> tuple[Tensor, Tensor]:
    """Zeros whose gradients are those of the places of jumps at these points; and where there is one.

    A jump lies where some g(z, θ) is zero, so it moves by −δg / g_z.
    """
    shape, at, step = point[0].shape, function.variables.index(name), NEAR * scale
    shift = torch.zeros(shape.numel(), dtype=torch.float64)
    found = torch.zeros(shape.numel(), dtype=torch.bool)
    around = (
        function.thresholds(name, *(z.flatten() + way * step * (i == at) for i, z in enumerate(point)))
        for way in (-1, 0, 1)
    )
    for before, own, after in zip(*around, strict=True):
        behind, value, ahead = (each.passes.reshape(len(shift), -1).double() for each in (before, own, after))
        behind, middle, ahead = behind.detach(), value.detach(), ahead.detach()
        if own.stairs:
            here = behind.floor() != ahead.floor()
        else:
            # A stair inside g, as in t % 90 < 45, changes its sign too, but without passing zero.
            here = (behind * ahead < 0) & ((behind + ahead - 2 * middle).abs() < (ahead - behind).abs() / 2)
        here &= (here.cumsum(1) == 1) & ~found[:, None]
        slope = torch.where(here, (ahead - behind) / (2 * step), 1)
        shift, found = shift - torch.where(here, (value - middle) / slope, 0).sum(1), found | here.any(1)
    return shift.view(shape), found.view(shape)
