"""How far from the data a function of u can be used.

A network strays a little outside the range of the solution, where a flux or a source may have no value
(`u**1.5`), a pole (`u / (0.01 + u)`) or a jump (`u * min(1, 1/u - 1)`) that the user never meant.
"""

import math

import torch
from torch import Tensor

from lsnn_lightning.functions.search import Curve, last_true, merged, narrowed

HUGE = 1e100  # counts as not finite, so that a straight continuation does not overflow in its turn
SLIVER = 1e-12  # of the spread: a function such as u·log(u) need only be finite this close to the data's ends
# A source can carry u far from its data. Samples go REACH times their spread, as steps grow by GROWTH.
REACH, GROWTH = 1e6, 1.002
STEPS = GROWTH ** torch.arange(math.ceil(math.log(4 * REACH, GROWTH)) + 1, dtype=torch.float64) - 1
MAX_SUSPECTS = 256  # steep places looked at closely on one path
CLOSER_LOOKS = 7  # each is ten times closer: a rise that has not halved by then is a jump
# A function is used up to this part of a pole's distance from the data, and beyond until it is this many
# times its usual size. Further on, a network that strays there would meet values that it cannot recover from.
SHORT_OF_POLE, TOWERING = 0.01, 100.0


def finite_ends(curve: Curve, data: tuple[float, float], spread: float) -> tuple[float, float]:
    """The ends of the data's range, each moved by a sliver if the curve has a limit there but no value."""
    ends = []
    for end, inward in zip(data, (1, -1), strict=True):
        sliver = inward * max(SLIVER * spread, 4 * math.ulp(end))
        choices = [end, end + sliver, end - sliver][: 3 if data[0] == data[1] else 2]
        at, *near = curve(torch.tensor(choices, dtype=torch.float64)).tolist()
        finite = [u for u, value in zip(choices[1:], near, strict=True) if math.isfinite(value)]
        ends.append(finite[0] if math.isnan(at) and finite else end)
    return min(ends), max(ends)


def away_from(start: float, spread: float, marks: Tensor) -> Tensor:
    """Values of u that lead away from `start` in ever longer steps, in the direction of the sign of `spread`.

    A function's landmarks `marks` are among them, since a weak pole shows nowhere else.
    """
    path = merged(start + spread / 4 * STEPS, marks[(marks - start) * spread > 0])
    return path if spread > 0 else path.flip(0)


def usable_end(curve: Curve, path: Tensor, largest_jump: float = math.inf) -> float:
    """How far along a path a curve is finite and has no pole or larger jump; ±inf if all the way."""
    end = math.copysign(math.inf, float(path[-1] - path[0]))
    bad = _broken(curve, path).nonzero()
    if len(bad):
        first = max(int(bad[0]), 1)
        end = float(last_true(lambda u: curve(u).abs() < HUGE, path[first - 1, None], path[first, None]))
        path = path[:first]
    if math.isinf(end := next(iter(breaks(curve, path, largest_jump)), end)):
        return end
    way = torch.lerp(path[0], path.new_tensor(end), path.new_tensor([0, 0.5, 1 - SHORT_OF_POLE, 1]))
    *usual, near, last = curve(way).abs().tolist()
    if last <= (limit := max(TOWERING * max(usual), near)):
        return end
    return float(last_true(lambda u: curve(u).abs() <= limit, way[2, None], way[3, None]))


def _broken(curve: Curve, path: Tensor) -> Tensor:
    """The points of a path at which a curve is not finite, or has a pole that rounding has left finite."""
    sizes = curve(path).abs()
    broken = ~(sizes < HUGE)
    tops = 1 + ((sizes[1:-1] > sizes[:-2]) & (sizes[1:-1] > sizes[2:])).nonzero()[:, 0]
    step = SLIVER * path[tops].abs().clamp(min=abs(path[1] - path[0]))
    beside = curve(path[tops] + step * path.new_tensor([[-1], [1]]))
    broken[tops] |= sizes[tops] > TOWERING * beside.abs().amax(0)
    return broken


def breaks(curve: Curve, path: Tensor, largest_jump: float) -> list[float]:
    """The last points before each pole or larger jump along a path, in order."""
    if len(path) < 2:
        return []
    values = curve(path)
    rises = values.diff().abs()
    slopes = rises / path.diff().abs()
    around = torch.nn.functional.pad(slopes, (2, 2)).unfold(0, 5, 1)
    steep = (slopes >= around.amax(1)) & (slopes > 1.5 * around[:, ::4].amax(1))
    rounding = 1e-6 * values[1:].abs()  # a callable may work in single precision
    suspects = (steep & (rises > rounding)).nonzero()[:MAX_SUSPECTS, 0]
    if len(suspects) == 0:
        return []

    # A pole midway between two samples may leave them level, so the steps on either side are kept in view.
    before, after = path[(suspects - 1).clamp(min=0)], path[(suspects + 2).clamp(max=len(path) - 1)]
    found = narrowed(lambda _, u: curve(u), before, after, CLOSER_LOOKS, margin=1)
    is_pole = found.rise > 100 * rises[suspects]
    return found.before[is_pole | (found.rise > (rises[suspects] / 2).clamp(min=largest_jump))].tolist()
