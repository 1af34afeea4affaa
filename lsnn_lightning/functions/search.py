"""Searches over functions that are known only by their values: zeros, extremes and where they are finite."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from lsnn_lightning.errors import InputError
from lsnn_lightning.functions.function import Function, Ranges

Curve = Callable[[Tensor], Tensor]

# Even points along each axis, by the number of axes that vary: some 10⁵ in all, a few milliseconds' work.
POINTS_PER_AXIS = {0: 1, 1: 65_537, 2: 257, 3: 41, 4: 17, 5: 11}
MAX_POINTS = 2**21  # landmarks are thinned so that a grid of them stays under about this size
ZOOM_POINTS, ZOOM_ROUNDS = 33, 12  # each round narrows a bracket 16 or 32 times; twelve reach rounding
PRIMES = [n for n in range(2, 200) if all(n % k for k in range(2, n))]  # their roots keep no time together


def evenly(lower: float, upper: float, count: int) -> Tensor:
    return torch.linspace(lower, upper, count, dtype=torch.float64)


def doubles(values: Sequence[Any]) -> Tensor:
    return torch.tensor(values, dtype=torch.float64)


def scatter(box: Ranges, count: int = 1024) -> list[Tensor]:
    """Coordinates of points spread through the inside of a box and off its planes of symmetry."""
    steps = doubles(PRIMES[: len(box)]).sqrt()
    shares = (evenly(1, count, count)[:, None] * steps) % 1
    return [lower + (upper - lower) * shares[:, i] for i, (lower, upper) in enumerate(box)]


def merged(*runs: Tensor) -> Tensor:
    """The distinct values of some tensors in rising order. For sorted ones it is faster than torch.unique."""
    values = torch.cat(runs).numpy()
    values.sort(kind="stable")
    return torch.from_numpy(values[np.append(True, values[1:] != values[:-1])])


def subdivide(lower: Tensor, upper: Tensor, parts: int = ZOOM_POINTS - 1) -> Tensor:
    """Even points (K, parts + 1) across each of K brackets, the ends included exactly."""
    return torch.lerp(lower[:, None], upper[:, None], evenly(0, 1, parts + 1).to(lower))


class Steps(NamedTuple):
    """Brackets (J,) from `before` to `after`, across which a curve changes by `rise`, in the given `rows`."""

    rows: Tensor
    before: Tensor
    after: Tensor
    rise: Tensor


def narrowed(
    curve: Callable[[Tensor, Tensor], Tensor],
    before: Tensor,
    after: Tensor,
    rounds: int,
    parts: int = ZOOM_POINTS - 1,
    least: Tensor | None = None,
    margin: int = 0,
) -> Steps:
    """Close in on the jump in each of K brackets of a function that is known only by its values.

    Each round cuts a bracket into `parts`, and keeps the part with the largest change and `margin` more on
    either side. The change of a continuous function shrinks with its bracket, and that across a jump does
    not, so a bracket is dropped once its change is no more than `least` (K,).

    `curve(rows, points)` gives the values (..., J, parts + 1) at the points (J, parts + 1) of the brackets
    `rows` (J,) that are left. The changes of several curves, along the leading axes, add up.
    """
    rows = torch.arange(len(before), device=before.device)
    found = Steps(rows, before, after, torch.zeros_like(before))
    for _ in range(rounds):
        if not len(rows):
            break
        points = subdivide(before, after, parts)
        changes = curve(rows, points).diff().abs().reshape(-1, len(rows), parts).sum(0)
        rise, at = changes.nan_to_num(math.inf).to(points).max(1)
        if least is not None:
            kept = (rise > least[rows].to(rise)).nonzero()[:, 0]
            rows, points, rise, at = rows[kept], points[kept], rise[kept], at[kept]
        ends = (at[:, None] + at.new_tensor([-margin, 0, 1, 1 + margin])).clamp(0, parts)
        before, first, last, after = points.gather(1, ends).unbind(1)
        found = Steps(rows, first, last, rise)
    return found


def last_true(holds: Curve, inside: Tensor, outside: Tensor) -> Tensor:
    """The last points (K,) at which a test holds, going from `inside`, where it does, to `outside`."""
    rows = torch.arange(len(inside))
    for _ in range(ZOOM_ROUNDS):
        points = subdivide(inside, outside)
        count = holds(points).cumprod(1).sum(1).clamp(1, ZOOM_POINTS - 1)
        inside, outside = points[rows, count - 1], points[rows, count]
    return inside


def peaks(
    curve: Curve,
    lower: Tensor,
    upper: Tensor,
    signs: Tensor,
    rounds: int = ZOOM_ROUNDS,
    parts: int = ZOOM_POINTS - 1,
) -> Tensor:
    """The points (K,) at which sign · curve is largest, in brackets that hold one peak, smooth or not."""
    around = torch.arange(-1, 2, device=lower.device)
    for _ in range(rounds):
        points = subdivide(lower, upper, parts)
        best = (curve(points) * signs[:, None]).argmax(1, keepdim=True)
        lower, top, upper = points.gather(1, (best + around).clamp(0, parts)).unbind(1)
    return top


def finite_values(function: Function, points: Sequence[Tensor]) -> Tensor:
    """The function at flat coordinate tensors, refused unless it is finite at all of them."""
    values = function(*points)
    bad = (~values.isfinite()).nonzero()
    if len(bad):
        at = int(bad[0])
        place = place_of(function, [float(coordinate[at]) for coordinate in points])
        raise InputError(f"{function.key}: not finite at {place}, where it gives {float(values[at])}")
    return values


def value_range(function: Function, box: Ranges) -> tuple[float, float]:
    """The least and greatest value over a box, which has one (lower, upper) for each variable.

    The function is sampled on an even grid, at its landmarks and midway between them, and then around the
    best samples. It must be finite at all of these.
    """
    if known := function.known_range(box):
        return known
    axes = _axes(function, box)
    values = finite_values(function, _grid(axes))
    if len(values) == 1:
        return float(values), float(values)
    (depth, lowest), (height, highest) = (_climb(function, axes, sign * values, sign) for sign in (-1, 1))
    _check_bounded(function, box, lowest if depth > height else highest)
    return -depth, height


def _check_bounded(function: Function, box: Ranges, point: Sequence[float]) -> None:
    """Refuse a pole that rounding has hidden, as in tan(pi*x): at a peak, values level off on the way in."""
    lower, upper = doubles(box).T
    offsets = doubles([1e-12, 1e-9, 1e-6])[:, None, None] * doubles([-1, 1])[:, None]
    slant = torch.cat(scatter([(0, 1)] * len(box), 1))  # along no axis and no diagonal
    near = doubles(point) + offsets * slant * (upper - lower)
    inside = near.clamp(lower, upper)
    sizes = function(*inside.unbind(-1)).abs().where((inside == near).all(-1), 0).amax(1)
    if sizes[0] > 10 * sizes[1] > 100 * sizes[2] > 0:
        raise InputError(f"{function.key}: grows without bound near {place_of(function, point)}")


def place_of(function: Function, point: Sequence[float], used: bool = False) -> str:
    """A point as a message names it: by all the variables, or by the first and the others that are `used`."""
    named = enumerate(zip(function.variables, function.written, point, strict=True))
    return ", ".join(
        f"{name} = {value:.6g}"
        for i, (own, name, value) in named
        if not (used and i) or function.depends_on(own)
    )


def strongest_point(function: Function, box: Ranges) -> list[float]:
    """A point of a box at which |function| is about greatest."""
    points = _grid(_axes(function, box))
    best = finite_values(function, points).abs().argmax()
    return [float(coordinate[best]) for coordinate in points]


def _axes(function: Function, box: Ranges) -> list[Tensor]:
    spans = {
        name: (lower, upper if function.depends_on(name) else lower)
        for name, (lower, upper) in zip(function.variables, box, strict=True)
    }
    varying = sum(lower < upper for lower, upper in spans.values())
    return [samples_along(function, name, *span, varying) for name, span in spans.items()]


def samples_along(function: Function, name: str, lower: float, upper: float, varying: int) -> Tensor:
    """Rising values of one variable, for a grid in which `varying` variables have more than one."""
    if lower == upper:
        return evenly(lower, upper, 1)
    marks = torch.cat(
        [function.critical_points(name, lower, upper).clamp(lower, upper), evenly(lower, upper, 2)]
    ).unique()
    marks = torch.cat([marks, (marks[1:] + marks[:-1]) / 2])
    if varying > 1:
        marks = marks[:: math.ceil(len(marks) / (MAX_POINTS ** (1 / varying) - POINTS_PER_AXIS[varying]))]
    return merged(evenly(lower, upper, POINTS_PER_AXIS[varying]), marks)


def _grid(axes: Sequence[Tensor]) -> list[Tensor]:
    return [coordinate.reshape(-1) for coordinate in torch.meshgrid(*axes, indexing="ij")]


def _climb(
    function: Function, axes: Sequence[Tensor], heights: Tensor, sign: float
) -> tuple[float, list[float]]:
    """The top of sign · function near the best of its `heights` on a grid, and where that is."""
    for _ in range(ZOOM_ROUNDS):
        top, point, around = np.unravel_index(int(heights.argmax()), [len(axis) for axis in axes]), [], []
        for axis, i in zip(axes, map(int, top), strict=True):
            before, best, after = (float(axis[j]) for j in (max(i - 1, 0), i, min(i + 1, len(axis) - 1)))
            point.append(best)
            around.append(torch.cat([evenly(before, best, 5), evenly(best, after, 5)]).unique())
        axes = around
        heights = sign * finite_values(function, _grid(axes))
        if heights.min() == heights.max():  # on a plateau, or at a top that is level to rounding
            break
    return float(heights.max()), point
