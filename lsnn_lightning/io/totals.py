"""The intervals that a record of totals covers, and those that it lacks."""

import numpy as np

SAME_LENGTH = 1.12  # steps this close count as equal: months have 28 to 31 days, and days 23 to 25 hours
SKIPS_ONE = 1.5  # a step of more than this many usual ones is nearer to two intervals than to one


def missing_intervals(at: np.ndarray) -> tuple[np.ndarray, float]:
    """Which steps (N - 1,) between rising times skip an interval, and the usual step.

    That is the most common one, and the shortest among equals. A record has none if no step comes twice.
    """
    steps = np.diff(at)
    ranked = np.sort(steps)
    counts = np.searchsorted(ranked, SAME_LENGTH * ranked, "right") - np.arange(len(ranked))
    first = int(counts.argmax())
    usual = float(ranked[first + counts[first] // 2])
    return (steps > SKIPS_ONE * usual) & (counts[first] > 1), usual


def interval_ends(
    at: np.ndarray, long: np.ndarray, usual: float, starts: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The M + 1 ends of the intervals, the row that each belongs to, and whether it is a missing one.

    Each row's interval `starts` at its time, or else ends there. A `long` step holds one `usual` interval,
    and the rest of it is missing. The interval at the open end is as long as its neighbour.
    """
    if not starts:
        edges, rows, absent = interval_ends(-at[::-1], long[::-1], usual, True)
        return 0.0 - edges[::-1], len(at) - 1 - rows[::-1], absent[::-1]
    rows = np.repeat(np.arange(len(at)), 1 + np.r_[long, False])
    absent = np.r_[False, np.diff(rows) == 0]
    last = at[-1] + (usual if long[-1] else at[-1] - at[-2])
    return np.r_[at[rows] + usual * absent, last], rows, absent
