"""A function of one variable that is known only by its values, as polynomial pieces between its breaks."""

from collections.abc import Callable

import numpy as np
import torch

from lsnn_lightning.functions.breaks import breaks_among, distinct
from lsnn_lightning.functions.piecewise import Piecewise
from lsnn_lightning.functions.search import Curve
from lsnn_lightning.functions.subdivision import IRRATIONAL, Sampled, Subdivision, subdivide
from lsnn_lightning.functions.switches import Graph

SAMPLES = 4096  # even points that the pieces must match. A feature that falls between two is missed
FIRST_PIECES = 16
MOST_CUT = 4096  # at once in each first piece, which allows for some 50,000 breaks in a second or two
PASSES = 4  # a break may hide another beside it until the next pass
SHELLS = 20  # of doubling width on each side, which reach a million times the stretch
FEWEST_CUT = 12  # at once in a far shell: enough for a few breaks, and soon exceeded by endless waves
BEND = 200  # tolerances over a piece: about 2 · degree², the most that its misfit does to its slope


def breaks_of(curve: Graph, lower: float, upper: float) -> np.ndarray:
    """The rising places between two ends at which a curve jumps or has a kink, to rounding.

    Stretches on which it is not finite, or rough throughout, are passed over.
    """
    if not lower < upper:
        return np.empty(0)
    with np.errstate(all="ignore"):
        sampled = Sampled(curve, lower, upper, SAMPLES)
        return _resolve(sampled, _first_edges(lower, upper), lambda z: np.full(len(z), MOST_CUT))[1]


def fit(
    curve: Curve, lower: float, upper: float, beyond: bool = False, samples: int = SAMPLES
) -> Piecewise | None:
    """Pieces that match a curve to 1e-13 of its size or to its noise; None if it is rough or not finite.

    With `beyond` they go on to both sides, for a million times the stretch or until the curve ends or grows
    too rough. From there on they are NaN, so that they are never wrong.
    """
    if not lower < upper:
        return None
    width, edges = upper - lower, _first_edges(lower, upper)
    if beyond:
        shells = width * (2.0 ** np.arange(SHELLS + 1) - 1 + IRRATIONAL / FIRST_PIECES)
        edges = np.concatenate([lower - shells[::-1], edges[1:-1], upper + shells])

    def limits(z: np.ndarray) -> np.ndarray:
        distance = np.maximum(np.abs(z - (lower + upper) / 2) / width, 1)
        return np.maximum(MOST_CUT / distance**2, FEWEST_CUT)

    with np.errstate(all="ignore"):
        sampled = Sampled(lambda z: curve(torch.from_numpy(z)).numpy(), lower, upper, samples)
        if not np.isfinite(sampled.values).all():
            return None
        if beyond:
            edges = _while_finite(sampled, edges, lower, upper)
        pieces, breaks = _resolve(sampled, edges, limits)
        edges, coefficients = pieces.edges, _with_even_slopes(pieces, breaks)
    if np.isnan(coefficients[(edges[1:] > lower) & (edges[:-1] < upper)]).any():
        return None
    if beyond:
        edges, coefficients = _closed(edges, coefficients, lower, upper)
    terms = 1 + np.flatnonzero(np.nan_to_num(coefficients).any(0)).max(initial=1)
    inner = breaks[(breaks > edges[0]) & (breaks < edges[-1])]
    return Piecewise(edges, coefficients[:, :terms].copy(), inner)


def _first_edges(lower: float, upper: float) -> np.ndarray:
    shares = (np.arange(1, FIRST_PIECES) + IRRATIONAL - 0.5) / FIRST_PIECES
    return np.concatenate([[lower], lower + (upper - lower) * shares, [upper]])


def _while_finite(curve: Sampled, edges: np.ndarray, lower: float, upper: float) -> np.ndarray:
    """The edges, cut off on each side at the last place at which the curve is finite."""
    ends, shares = [], np.linspace(0, 1, 9)
    for z in (np.append(lower, edges[edges < lower][::-1]), np.append(upper, edges[edges > upper])):
        while (count := int(np.isfinite(curve(z[1:])).cumprod().sum())) < len(z) - 1:
            inside, outside = z[count : count + 2]
            if abs(outside - inside) <= curve.rounding(inside):
                break
            z = np.append(inside + (outside - inside) * shares[:-1], outside)
        ends.append(z[count])
    return np.concatenate([ends[:1], edges[(edges > ends[0]) & (edges < ends[1])], ends[1:]])


def _resolve(
    curve: Sampled, edges: np.ndarray, limits: Callable[[np.ndarray], np.ndarray]
) -> tuple[Subdivision, np.ndarray]:
    """Pieces and breaks. Cuts close in on a break; once it is an edge, wide pieces do on both sides."""
    pieces, breaks = subdivide(curve, edges, limits), np.empty(0)
    for _ in range(PASSES):
        found = breaks_among(curve, pieces.suspects, edges[0], edges[-1])
        found = distinct(curve, np.union1d(breaks, found))
        if len(found) == len(breaks):
            break
        pieces, breaks = subdivide(curve, np.union1d(edges, found), limits), found
    return pieces, breaks


def _with_even_slopes(pieces: Subdivision, breaks: np.ndarray) -> np.ndarray:
    """The coefficients, changed within the misfit so that slopes agree on every edge that is no break.

    A flux's slope is a speed, and noise in it would start small shocks and fans.
    """
    coefficients, widths = pieces.coefficients.copy(), np.diff(pieces.edges)
    powers = np.arange(coefficients.shape[1])
    change = coefficients[1:, 1] / widths[1:] - coefficients[:-1] @ powers / widths[:-1]
    # The narrower piece has the less certain slope, and gives way. Two straight pieces stay straight.
    reach = 1 / (1 / widths[1:] + 1 / widths[:-1])
    curved = np.count_nonzero(coefficients[:, 2:], axis=1) > 0
    mend = np.abs(change) * reach < BEND * np.minimum(pieces.tolerances[1:], pieces.tolerances[:-1])
    mend &= (curved[1:] | curved[:-1]) & ~np.isin(pieces.edges[1:-1], breaks)
    amount = np.where(mend, change * reach, 0.0)[:, None]
    coefficients[:-1, 1:4] += amount * [0, -1, 1]  # s²(s − 1) changes only the slope at the end
    coefficients[1:, 1:4] -= amount * [1, -2, 1]  # and s(s − 1)² only that at the start
    return coefficients


def _closed(
    edges: np.ndarray, coefficients: np.ndarray, lower: float, upper: float
) -> tuple[np.ndarray, np.ndarray]:
    """The unbroken run of finite pieces around a stretch, between two pieces of NaN."""
    bad = np.isnan(coefficients).any(1)
    first = np.flatnonzero(bad & (edges[1:] <= lower)).max(initial=-1) + 1
    last = np.flatnonzero(bad & (edges[:-1] >= upper)).min(initial=len(bad))
    start, end = edges[first], np.nextafter(edges[last], np.inf)  # the end itself still has a value
    return (
        np.concatenate([[start - (end - start)], edges[first:last], [end, end + (end - start)]]),
        np.pad(coefficients[first:last], ((1, 1), (0, 0)), constant_values=np.nan),
    )
