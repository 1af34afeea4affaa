"""Where the flux jumps in x, and the rule by which it passes there at each time."""

from typing import Any, NamedTuple

import numpy as np
import torch

from lsnn_lightning.equations.godunov import BATCH
from lsnn_lightning.equations.interfaces import JumpFlux
from lsnn_lightning.errors import InputError
from lsnn_lightning.functions.switches import changes
from lsnn_lightning.kernels.binding import enumeration
from lsnn_lightning.solvers.base import RefusalError
from lsnn_lightning.solvers.knots import constants
from lsnn_lightning.solvers.knots.axis import NONE
from lsnn_lightning.solvers.knots.kernel import ffi
from lsnn_lightning.solvers.knots.regions import Examiner, Region

Rule: Any = enumeration(ffi, "Rule")


class Jump(NamedTuple):
    """The `Passage` of `kernel/api.h` before, between and after some rising times, in the solver's units."""

    times: np.ndarray
    passages: list[tuple[int, list[float]]]


def jumps_of(examiner: Examiner, regions: list[Region]) -> dict[int, Jump]:
    """Those that there are, by the index of the region after each. On a ring the first follows the last."""
    law, time = examiner.law, examiner.axes["t"]
    (origin, _), (length, duration) = law.scaling.origin, law.scaling.length
    found, points = {}, []
    for index in range(not law.periodic(0), len(regions)):
        left, right = regions[index - 1], regions[index]
        times = time.distinct(_times(examiner, left, left.upper), _times(examiner, right, right.lower))
        edges = np.concatenate([[time.lower], times, [time.upper]])
        t = edges[:-1] + np.diff(edges) / np.pi
        if _jumps(examiner, left, right, t):
            inset = min(constants.BESIDE * length, *((each.upper - each.lower) / 2 for each in (left, right)))
            x = (np.array([[left.upper - inset], [right.lower + inset]]) - origin) / length
            found[index] = times / duration
            points.append(np.stack(np.broadcast_arrays(x, t / duration), -1))
    parts = torch.from_numpy(np.concatenate(points, 1)).split(BATCH, 1) if points else ()
    passages = (passage for z in parts for passage in _passages(examiner, z))
    return {i: Jump(times, [next(passages) for _ in range(len(times) + 1)]) for i, times in found.items()}


def _times(examiner: Examiner, region: Region, x: float) -> np.ndarray:
    """When a flux may change its shape: at its marks, and where it reverses, which makes a hump a valley."""
    if "t" not in region.flux.tree.names:
        return NONE
    time, (low, high) = examiner.axes["t"], examiner.states
    u = low + (high - low) / np.pi

    def way(t: np.ndarray) -> np.ndarray:
        return region.flux(u, x, t) < region.flux(low, x, t)

    return np.concatenate([region.times, changes(way, time.samples, "t", time.blur)[1]])


def _jumps(examiner: Examiner, left: Region, right: Region, t: np.ndarray) -> bool:
    """Whether the two fluxes differ at one of the times, for any state that u may reach.

    The data alone do not tell: two roads may agree in light traffic, until a ramp adds to it.
    """
    values = examiner.axes["u"]
    inner = np.linspace(*examiner.states, constants.SLOPE_POINTS)
    levels = np.concatenate([left.levels, right.levels])
    u = np.concatenate([inner, values.samples[:: constants.JUMP_STRIDE], levels])
    for part in np.array_split(t[:, None], 1 + len(t) * len(u) // constants.MOST_SLOPES):
        one, other = left.flux(u, left.upper, part), right.flux(u, right.lower, part)
        size = np.nan_to_num(np.maximum(np.abs(one), np.abs(other)))
        size = size.clip(size[:, : len(inner)].max())
        with np.errstate(invalid="ignore"):  # a flux that overflows far from the data
            if (np.abs(one - other) > constants.LEAST_FLUX_JUMP * size).any():
                return True
    return False


def _passages(examiner: Examiner, z: torch.Tensor) -> list[tuple[int, list[float]]]:
    """The rules between the points z (2, J, 2), each with a state on the outer flank of either hump.

    Godunov's flux to or from such a state is the demand or the supply, wherever just the top may lie.
    """
    law, scaling = examiner.law, examiner.law.scaling
    jump = JumpFlux(law, 0, z)
    if jump.parting.any():
        x = scaling.origin[0] + scaling.length[0] * round(float(z[0, jump.parting][0, 0]), 8)
        raise InputError(
            f"problem.flux: it jumps at x = {x:.6g}, and all waves leave that place on both sides, so "
            "nothing says what passes."
        )
    lower, top, upper = (each.numpy() for each in jump.humps[:3])
    far = (examiner.axes["u"].samples[[0, -1]] - scaling.offset) / scaling.amplitude
    below, above = (
        np.where(np.isfinite(end), end + way * np.fmin(np.abs(top - end) / 2, 1), limit).clip(*far)
        for end, way, limit in ((lower, 1, far[0]), (upper, -1, far[1]))
    )
    sign = jump.sign.numpy()
    flanks = np.where(sign > 0, [below[0], above[1]], [above[0], below[1]])
    rules = np.select([sign > 0, sign < 0], [Rule.HUMPS, Rule.VALLEYS], Rule.COMMON_STATE)
    still = law.flux(z.new_zeros(z.shape[:2]), 0, z) == law.scalar.zero_flux(0)
    rules[(jump.flat & still).any(0).numpy()] = Rule.WALL
    return list(zip(rules.tolist(), flanks.T.tolist(), strict=True))


def refuse_moving_jumps(examiner: Examiner, region: Region) -> None:
    """A region's flux has no jump that stands still, so any that is found in it moves."""
    tree, time = region.flux.tree, examiner.axes["t"]
    if not (region.rough and {"x", "t"} <= tree.names):
        return
    axis = examiner.axes["x"].between(region.lower, region.upper)
    states = np.linspace(*examiner.states, constants.SLOPE_POINTS)
    for t in time.upper * (np.arange(1, constants.JUMP_TIMES + 1) * 5**0.5 % 1):
        x = axis.distinct(axis.breaks(tree, NONE, t=t), axis.hidden_breaks(tree, u=states[-2], t=t))[:, None]
        if len(x) and (found := _differ(*(region.flux(states, x + k * axis.blur, t) for k in (-2, 2)))).any():
            raise RefusalError(
                f"problem.flux: it has a jump that moves, at x = {x[found][0, 0]:.6g} when t = {t:.6g}. The "
                "knots follow only jumps that stand still."
            )


def _differ(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Which rows of values differ by more than rounding."""
    size = np.maximum(np.abs(one), np.abs(other)).max(initial=0)
    return (np.abs(one - other) > constants.LEAST_FLUX_JUMP * size).any(-1)
