"""Particles on a line that move at a given velocity, dx/dt = w(x, t), which may jump.

Each takes its own steps, by Ralston's third-order method, and all share each call of w. A step is judged by
its defect at many points along it, since an estimate from its stages alone would miss a narrow queue.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

# A step covers at most this share of the line, and of the crossing time or, if that is more, of the time that
# the particle has been under way. It sees nothing between its checks.
LONGEST, CHECKS = 1 / 32, 16
CLOSER_LONGEST, CLOSER_CHECKS = 1 / 256, 64  # for a particle that has missed something
# Where particles run together, as at a sink, steps would shrink for ever. So they may fall behind a pace of
# this share of the same by only so many tries, which is enough for several shocks in a row.
PACE, SPARE_TRIES = 1 / 1024, 300
CLOSE = 1e-6  # of the line: a particle halts so far before a landmark, since a short queue may stand there
REACHED = 1e-9  # of the line: a particle that stops so near to its goal has reached it
HALVINGS = 50

Velocity = Callable[[np.ndarray, np.ndarray], np.ndarray]  # at places and times


@dataclass(frozen=True)
class Particles:
    """All arrays are (N,), and a particle that has left the line is at NaN.

    Attributes:
        velocity: w at places on the line and at times.
        ends: Of the line.
        crossing: About the least time in which anything crosses it.
        tolerance: The error allowed in a step, as a share of its length.
        landmarks: Rising places at which w may change, however narrowly.
        ring: Whether the ends are joined.
        walls: Whether each end stops a particle.
        strayed: If it can be told, which that went from (x0, t0) to (x, t) have left their true path.
    """

    velocity: Velocity
    ends: tuple[float, float]
    crossing: float
    tolerance: float
    landmarks: np.ndarray
    ring: bool
    walls: tuple[bool, ...]
    strayed: Callable[..., np.ndarray] | None = None
    longest: float = LONGEST
    checks: int = CHECKS

    @property
    def length(self) -> float:
        return self.ends[1] - self.ends[0]

    def places(self, x0: np.ndarray, t0: np.ndarray, t: np.ndarray) -> np.ndarray:
        """Where those that were at x0 at t0 are at t, which may be earlier."""
        low, high = self._exits(x0)
        x, _ = self._follow(x0, t0, t, low, high)
        return np.where((low < x) & (x < high), self._on_line(x), np.nan)

    def durations(self, a: np.ndarray, b: np.ndarray, t: np.ndarray, t_end: float) -> np.ndarray:
        """How long those that leave a at t take to reach b; NaN if they do not by `t_end`."""
        (low, high), near = self._exits(a), REACHED * self.length
        if self.ring:  # b lies both ways round. From one end to the other is a whole lap
            ahead, behind = (self.length - (way * (a - b)) % self.length for way in (1, -1))
            low, high = a - behind + near, a + ahead - near
        else:
            low, high = np.where(b < a, b + near, low), np.where(b > a, b - near, high)
        there = np.abs(b - a) <= near
        x, taken = self._follow(a, t, np.where(there, t, t_end), low, high)
        arrived = ((x >= high) & (self.ring | (b > a))) | ((x <= low) & (self.ring | (b < a)))
        return np.where(there, 0.0, np.where(arrived, taken, np.nan))

    def _exits(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Where a particle has left the line, by more than the error of its steps."""
        margin = np.inf if self.ring else self.tolerance * self.length
        return np.full_like(x, self.ends[0] - margin), np.full_like(x, self.ends[1] + margin)

    def _on_line(self, x: np.ndarray) -> np.ndarray:
        lower, upper = self.ends
        held = x.clip(lower, upper)
        return np.where(held == x, x, lower + (x - lower) % self.length) if self.ring else held

    def _follow(
        self, x0: np.ndarray, t0: np.ndarray, until: np.ndarray, low: np.ndarray, high: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each one's place and its time under way, at the time `until` or once it is past `low` or `high`."""
        x, taken = self._march(x0, t0, until, low, high)
        if (
            self.strayed
            and (again := self.strayed(x0, t0, x.clip(low, high), t0 + np.sign(until - t0) * taken)).any()
        ):
            closer = replace(self, longest=CLOSER_LONGEST, checks=CLOSER_CHECKS)
            x[again], taken[again] = closer._march(*(each[again] for each in (x0, t0, until, low, high)))
        return x, taken

    def _march(
        self, x0: np.ndarray, t0: np.ndarray, until: np.ndarray, low: np.ndarray, high: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        way, whole = np.sign(until - t0), np.abs(until - t0)

        def speed(own: np.ndarray, x: np.ndarray, taken: np.ndarray) -> np.ndarray:
            t = t0[own] + way[own] * taken
            return way[own] * self.velocity(self._on_line(np.nan_to_num(x)).ravel(), t.ravel()).reshape(
                x.shape
            )

        places, speeds, times, lag = x0.copy(), *np.zeros((3, len(x0)))
        steps, last = np.full_like(x0, np.inf), np.zeros((4, len(x0)))  # the step's length, start and slopes
        if len(own := np.flatnonzero(whole > 0)):
            speeds[own] = speed(own, places[own], times[own])
        while len(own):
            x, w1, taken, forced = places[own], speeds[own], times[own], lag[own] >= SPARE_TRIES
            with np.errstate(divide="ignore", invalid="ignore"):
                span = np.minimum(np.maximum(self.crossing, taken), self.length / np.abs(w1))
                h = np.fmin(np.minimum(steps[own], self.longest * span), self._clear(x, w1) / np.abs(w1))
            pace = PACE * np.maximum(span, LONGEST * self.crossing)
            h = np.minimum(np.where(forced, np.maximum(h, pace), h), whole[own] - taken)
            end, w4, defects = self._step(partial(speed, own), x, w1, taken, h)
            error = h * defects.mean(0) / (self.tolerance * self.length)
            good = forced | ~(error > 1)
            # After a failure, the next try ends about where the checks began to fail.
            sound = (defects > defects.max(0) / 2).argmax(0).clip(1, self.checks // 2) / self.checks
            steps[own] = h * np.where(good, (0.8 * np.fmax(error, 1e-9) ** (-1 / 3)).clip(1, 8), sound)
            lag[own] = (lag[own] + 1 - good * h / pace).clip(0, SPARE_TRIES)
            moved, is_last = own[good], h >= whole[own] - taken
            places[moved], speeds[moved], times[moved] = end[good], w4[good], (taken + h)[good]
            last[:, moved] = np.stack([h, x, h * w1, h * w4])[:, good]
            own = own[~good | (~is_last & (low[own] < end) & (end < high[own]))]
        h, start, *slopes = last
        return places, times - h * (1 - _share(places.clip(low, high), start, places, *slopes))

    def _step(
        self, speed: Velocity, x: np.ndarray, w1: np.ndarray, t: np.ndarray, h: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The end of a step, w there, and (checks, N) how far its own velocity is from w on the way."""
        stops = np.where(self.walls, self.ends, (-np.inf, np.inf))
        w2 = speed(x + h / 2 * w1, t + h / 2)
        w3 = speed(x + 3 / 4 * h * w2, t + 3 / 4 * h)
        # Its velocity is the parabola through the stages, whose mean is Ralston's (2 w1 + 3 w2 + 4 w3) / 9.
        linear, square = 6 * (w2 - w1) - 8 / 3 * (w3 - w1), 16 / 3 * (w3 - w1) - 8 * (w2 - w1)
        s = np.arange(1, self.checks + 1)[:, None] / self.checks
        places = (x + h * s * (w1 + s * (linear / 2 + s * square / 3))).clip(*stops)
        found = speed(places, t + s * h)
        return places[-1], found[-1], np.abs(found - w1 - s * (linear + s * square))

    def _clear(self, x: np.ndarray, w: np.ndarray) -> np.ndarray:
        """How far each may move: to just before the next landmark, or from there to just beyond it."""
        seam = self.ends if self.ring else ()
        marks, x = np.sort([-np.inf, *self.landmarks, *seam, np.inf]), self._on_line(x)
        distance, close = np.abs(marks[np.searchsorted(marks, x) - (w < 0)] - x), CLOSE * self.length
        return np.where(distance > 2 * close, distance - close, 3 * close)


def _share(
    goal: np.ndarray, start: np.ndarray, end: np.ndarray, first: np.ndarray, last: np.ndarray
) -> np.ndarray:
    """Where from 0 to 1 the cubic with these ends, and with these slopes there, meets the goal."""
    share, rise = np.full_like(goal, 0.5), end - start
    for halving in range(2, HALVINGS):
        bend = (1 - share) * (first - rise) - share * (last - rise)
        missing = goal - start - share * (rise + (1 - share) * bend)
        share += np.sign(missing * rise) / 2**halving
    return share
