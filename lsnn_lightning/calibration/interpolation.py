"""What the readings alone say at other points: the baseline that a law has to beat."""

import numpy as np
from scipy.interpolate import LinearNDInterpolator
from scipy.spatial import KDTree

NEIGHBOURS = 8  # their mean has a third of the noise of one
FLAT = 1e-6  # of the box: readings that spread less than this in some direction do not spread in it
LINEAR, LOCAL_MEAN = "linear", f"mean of the {NEIGHBOURS} nearest"


def interpolations(
    points: np.ndarray, values: np.ndarray, wanted: np.ndarray, periodic: list[bool]
) -> dict[str, np.ndarray]:
    """By method, the values (M,) at the `wanted` points (M, D), from `values` (N,) at `points` (N, D).

    Points are in the unit box, and wrap round its `periodic` axes. Linear interpolation is the better where
    readings are few. Where they are dense and noisy a local mean is, and a model that only smooths them must
    not pass for one whose law helps.
    """
    points, group = np.unique(points, axis=0, return_inverse=True)
    values = np.bincount(group.ravel(), values) / np.bincount(group.ravel())
    for shift in np.eye(points.shape[1])[np.flatnonzero(periodic)]:
        points, values = np.vstack([points, points - shift, points + shift]), np.tile(values, 3)
    nearest = values[KDTree(points).query(wanted, np.arange(min(NEIGHBOURS, len(points))) + 1)[1]]
    linear = _linear(points, values, wanted)
    return {LINEAR: np.where(np.isnan(linear), nearest[:, 0], linear), LOCAL_MEAN: nearest.mean(1)}


def _linear(points: np.ndarray, values: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """On Delaunay's triangles, in the directions in which the points spread. NaN outside their hull."""
    centre = points.mean(0)
    _, spreads, directions = np.linalg.svd(points - centre, full_matrices=False)
    basis = directions[spreads > FLAT * len(points) ** 0.5].T
    points, wanted = (points - centre) @ basis, (wanted - centre) @ basis
    if basis.shape[1] > 1:
        return LinearNDInterpolator(points, values)(wanted)
    if not basis.size:
        return np.full(len(wanted), np.nan)
    order = points[:, 0].argsort()
    return np.interp(wanted[:, 0], points[order, 0], values[order])
