"""A profile as a sum of a few ramps, each of which keeps its shape and moves at the speed of its waves."""

from dataclasses import dataclass

import torch
from torch import Tensor

from lsnn_lightning.residuals.faces.profile import Profile
from lsnn_lightning.training.starts.constants import MOST_CORNERS, NO_WIDTH, RAMP_GAIN


@dataclass(frozen=True)
class Ramps:
    """base + Σ rise · clip((x − centre − speed · t) / width + ½, 0, 1), with t from the block's start."""

    base: float
    rise: Tensor
    centre: Tensor
    width: Tensor
    speed: Tensor


def carried(profile: Profile, moves: Tensor) -> Profile:
    """The profile after each corner has made its move (N,), but for those that would overtake each other.

    These end in one jump, at the place that keeps their mass: the equal-area rule.
    """
    x, u = profile.x, profile.u
    shares = torch.cat([u[:1], (u[1:] + u[:-1]) / 2, u[-1:]]).diff()  # of the rises on its two sides
    least, greatest = float(moves.min()), float(moves.max())
    jumps: list[tuple[float, float, int, float]] = []  # place, rise, corners, and the first one's start
    for start, place, rise in zip(x.tolist(), (x + moves).tolist(), shares.tolist(), strict=True):
        count, first = 1, start
        while jumps and jumps[-1][0] > place:
            other, its_rise, more, first = jumps.pop()
            rise, count = rise + its_rise, count + more
            # Where a rise and a fall cancel, no place keeps the mass. No wave leaves these limits.
            place += (other - place) * (its_rise / rise if rise else 0.5)
            place = min(max(place, first + least), start + greatest)
        jumps.append((place, rise, count, first))
    places, _, counts, _ = zip(*jumps, strict=True)
    return Profile(x.new_tensor(places).repeat_interleave(torch.tensor(counts)), u)


def fit_ramps(start: Profile, end: Profile, duration: float, most: int) -> Ramps:
    """At most `most` ramps that follow a profile while its corners move from `start` to `end`."""
    corners = _corners(start, end, most)
    first, last = (_centres(profile, corners) for profile in (start, end))
    # A ramp cannot widen, so it takes the width that its waves have halfway through the block.
    width = (start.x + end.x)[corners].diff() / 2
    return Ramps(float(start.u[0]), start.u[corners].diff(), first, width, (last - first) / duration)


def _centres(profile: Profile, corners: Tensor) -> Tensor:
    """Where each ramp has the profile's mass, within the middle half of its span."""
    x, u = profile.x[corners], profile.u[corners]
    masses = _running(profile.x, profile.u, torch.ones_like(profile.u))[corners].diff()
    surplus = masses - x.diff() * (u[1:] + u[:-1]) / 2
    return (x[1:] + x[:-1]) / 2 - (surplus / u.diff()).nan_to_num().clamp(-x.diff() / 4, x.diff() / 4)


def _corners(start: Profile, end: Profile, most: int) -> Tensor:
    """The indices of the ramps' ends that give the least squared error, by dynamic programming."""
    length, size = start.x[-1] - start.x[0], float(start.u.max() - start.u.min()) or 1.0
    before, after, u = (start.x - start.x[0]) / length, (end.x - start.x[0]) / length, start.u / size
    u, picks = u - u[0], torch.arange(len(u))
    if len(u) > MOST_CORNERS:  # keep those that are evenly spaced along the line
        along = torch.nn.functional.pad((after.diff() + u.diff().abs()).cumsum(0), (1, 0))
        inner = torch.bucketize(torch.linspace(0, 1, MOST_CORNERS).to(u)[1:-1] * along[-1], along)
        picks = torch.cat([picks[[0, -1]], inner]).unique()
    # A ramp whose width is off by d errs by rise² d² / (12 width), and d² has the mean growth² / 12.
    first, last, rise = (_between(each[picks]) for each in (before, after, u))
    rigid = (rise * (last - first)) ** 2 / (144 * first.maximum(last).clamp(min=NO_WIDTH))
    # The shape to follow is the last one, in which shocks have swallowed the ripples beside them.
    costs = _off_chord(after, u, picks) + rigid + RAMP_GAIN
    costs.masked_fill_(picks[:, None] >= picks, torch.inf).fill_diagonal_(0)
    least, earlier = costs[0], []
    for _ in range(most - 1):
        least, index = (least[:, None] + costs).min(0)
        earlier.append(index)
    path = [len(picks) - 1]
    for index in reversed(earlier):
        path.append(int(index[path[-1]]))
    return picks[sorted({0, *path})]


def _off_chord(x: Tensor, u: Tensor, picks: Tensor) -> Tensor:
    """∫ (u − chord)² dx (M, M) from each of the picked corners to each later one."""
    mass, moment, square = (_between(_running(x, u, other)[picks]) for other in (torch.ones_like(u), x, u))
    width, rise, x0, u0 = _between(x[picks]), _between(u[picks]), x[picks, None], u[picks, None]
    moment = (moment - x0 * mass) / width - u0 * width / 2
    square = square - 2 * u0 * mass + u0**2 * width
    return torch.where(width > NO_WIDTH, square - 2 * rise * moment + rise**2 * width / 3, 0).clamp(min=0)


def _running(x: Tensor, f: Tensor, g: Tensor) -> Tensor:
    """∫ f g dx (N,) from the first corner to each, with both linear between corners."""
    parts = x.diff() * ((f[1:] + f[:-1]) * (g[1:] + g[:-1]) / 4 + f.diff() * g.diff() / 12)
    return torch.nn.functional.pad(parts.cumsum(0), (1, 0))


def _between(values: Tensor) -> Tensor:
    return values - values[:, None]
