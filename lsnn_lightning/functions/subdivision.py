"""Cutting a curve into pieces until a polynomial matches it on each."""

import sys
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial, chebyshev, polynomial

EPS = sys.float_info.epsilon
IRRATIONAL = (5**0.5 - 1) / 2  # keeps edges off round numbers: a kink on an edge is seen from neither side

DEGREE = 10  # higher powers of a piece's own variable would cancel and lose digits
ACCURACY = 1e-13  # of the values: some hundred roundings, as a long calculation gathers
NOISE_MARGIN = 8  # the worst of many roundings over a typical one
COARSEST_PRECISION = 1e-6  # ten roundings in single precision. What is rougher is no noise
NOISE_WIDTH, NOISE_PLACES = 2e-5, 24  # a stretch with hundreds of single-precision numbers, but no curvature
NARROWEST = 512  # in roundings of a place: the nodes of a quarter of this can just be told apart
CUTS = np.array([0, 0.2437, 0.5093, 0.7561, 1])  # four parts halve the rounds; uneven, to miss round numbers

NODES = (1 + chebyshev.chebpts2(2 * DEGREE + 3)) / 2  # with both ends, so that nothing hides beside an edge
TO_TERMS = np.linalg.pinv(chebyshev.chebvander(2 * NODES - 1, DEGREE)).T
TO_POWERS = np.array(
    [
        np.pad(Chebyshev.basis(k, [0, 1]).convert(kind=Polynomial).coef.round(), (0, DEGREE - k))
        for k in range(DEGREE + 1)
    ]
)
POWERS = NODES ** np.arange(DEGREE + 1)[:, None]


class Sampled:
    """A curve, with its `size` on a stretch, its relative `precision`, and its values at `count` places."""

    def __init__(
        self, curve: Callable[[np.ndarray], np.ndarray], lower: float, upper: float, count: int
    ) -> None:
        self._curve, self.width = curve, upper - lower
        self.places = lower + self.width * (np.arange(count) + IRRATIONAL) / count
        self.values = self(self.places)
        self.size = float(np.abs(self.values[np.isfinite(self.values)]).max(initial=0))
        self.precision = self._measure_precision(lower, upper)

    def __call__(self, z: np.ndarray) -> np.ndarray:
        return self._curve(z.ravel()).reshape(z.shape)

    def rounding(self, z: np.ndarray) -> np.ndarray:
        """The distance below which places count as one."""
        return EPS * np.maximum(np.abs(z), self.width)

    def noise(self, z: np.ndarray, value: np.ndarray, slope: np.ndarray) -> np.ndarray:
        """What the rounding of the argument and of the result does to a value."""
        return self.precision * (np.maximum(value, self.size) + slope * self.rounding(z) / EPS)

    def tolerance(self, z: np.ndarray, value: np.ndarray, slope: np.ndarray) -> np.ndarray:
        return np.maximum(ACCURACY * np.maximum(value, self.size), NOISE_MARGIN * self.noise(z, value, slope))

    def _measure_precision(self, lower: float, upper: float) -> float:
        """The misfit on stretches too short to bend. The median leaves out those that hold a break."""
        scale = max(abs(lower), abs(upper), self.width)
        short = min(NOISE_WIDTH * scale, self.width / NOISE_PLACES)
        moving = self.places[:-1][(np.diff(self.values) != 0) & (self.places[:-1] < upper - short)]
        if len(moving) < NOISE_PLACES:
            return EPS
        starts = moving[np.linspace(0, len(moving) - 1, NOISE_PLACES).astype(int)]
        values = self(starts[:, None] + short * NODES)
        values = values - values[:, :1]
        misfit = np.abs(values @ TO_TERMS @ TO_POWERS @ POWERS - values).max(1)
        found = np.median(np.nan_to_num(misfit / (self.size + np.ptp(values, axis=1) / short * scale)))
        return float(found) if EPS < found < COARSEST_PRECISION else EPS


@dataclass(frozen=True)
class Subdivision:
    """Polynomials as `Piecewise` has them, and the `tolerances` (P,) that they meet.

    `suspects` (S, 2) are the narrowest stretches that had to be cut: a jump or a kink lies in one of them.
    """

    edges: np.ndarray
    coefficients: np.ndarray
    tolerances: np.ndarray
    suspects: np.ndarray


def subdivide(curve: Sampled, edges: np.ndarray, limits: Callable[[np.ndarray], np.ndarray]) -> Subdivision:
    """Pieces between some first edges. Where the curve is not finite or too rough their coefficients are NaN.

    It is too rough between two of those edges if over `limits` of that place pieces must be cut at once.
    """
    a, b, origin = edges[:-1], edges[1:], np.arange(len(edges) - 1)
    most, z, values = limits((a + b) / 2), curve.places, curve.values
    done: list[tuple[np.ndarray, ...]] = []
    suspects, parents = [np.empty((0, 2))], np.empty((0, 2))
    while len(a):
        coefficients, misfit, tolerance = _polynomials(curve, a, b)
        piece = (np.searchsorted(a, z, "right") - 1).clip(0)
        inside = (z > a[piece]) & (z < b[piece])
        z, values, piece = z[inside], values[inside], piece[inside]
        shares = (z - a[piece]) / (b - a)[piece]
        gaps = np.abs(polynomial.polyval(shares, coefficients.T.take(piece, 1), tensor=False) - values)
        missed = np.bincount(piece[gaps > 2 * tolerance[piece]], minlength=len(a)) > 0

        # A piece that is finite in part is cut too, until the place at which the curve ends is known.
        rough = (missed | (misfit > tolerance)) & (b - a > NARROWEST * curve.rounding(a))
        hopeless = rough & (np.bincount(origin[rough], minlength=len(most)) > most)[origin]
        coefficients[hopeless], rough = np.nan, rough & ~hopeless
        done.append((a[~rough], coefficients[~rough], tolerance[~rough]))
        if len(done) > 2:  # smooth curves need a cut or two as well
            settled = ~rough & np.isfinite(coefficients[:, 0])
            suspects.append(parents[settled.reshape(len(parents), -1).all(1)])

        parents = np.stack([a[rough], b[rough]], 1)
        cuts = a[rough, None] + (b - a)[rough, None] * CUTS
        cuts[:, -1] = b[rough]
        a, b, origin = cuts[:, :-1].ravel(), cuts[:, 1:].ravel(), origin[rough].repeat(len(CUTS) - 1)
    starts, coefficients, tolerances = (np.concatenate(part) for part in zip(*done, strict=True))
    order = starts.argsort()
    return Subdivision(
        np.append(starts[order], edges[-1]), coefficients[order], tolerances[order], np.concatenate(suspects)
    )


def _polynomials(curve: Sampled, a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The coefficients of the fit on each piece, its misfit, and the misfit that is allowed."""
    far = np.maximum(np.abs(a), np.abs(b))
    inset = np.minimum(curve.rounding(far), (b - a) / 2)  # a jump on an edge belongs to neither piece
    values = curve((a[:, None] + (b - a)[:, None] * NODES).clip((a + inset)[:, None], (b - inset)[:, None]))
    finite = np.isfinite(values)
    values = np.where(finite, values, 0.0)
    tolerance = curve.tolerance(far, np.abs(values).max(1), np.ptp(values, axis=1) / (b - a))

    rises = values - values[:, :1]
    terms = rises @ TO_TERMS
    # Terms that are only noise would spoil the slopes, and bend what is straight.
    tails = np.maximum.accumulate(np.abs(terms[:, ::-1]), 1)[:, ::-1]
    coefficients = np.where(tails > tolerance[:, None] / NOISE_MARGIN**2, terms, 0.0) @ TO_POWERS
    # Through both ends, so that neighbours meet.
    coefficients[:, 1] = rises[:, -1] - coefficients[:, 2:].sum(1)
    coefficients[:, 0] = values[:, 0]
    misfit = np.abs(coefficients @ POWERS - values).max(1)

    partly = ~finite.all(1)
    coefficients[partly], misfit[partly] = np.nan, np.where(finite[partly].any(1), np.inf, 0.0)
    return coefficients, misfit, tolerance
