"""Laws that the method, or its nested blocks, cannot solve."""

import torch

from lsnn_lightning.equations.discontinuities import sample_points, uncovered_jump
from lsnn_lightning.equations.faces import INSIDE
from lsnn_lightning.equations.frozen import FrozenFlux, probed
from lsnn_lightning.equations.law import Law
from lsnn_lightning.errors import InputError
from lsnn_lightning.training.constants import NEGLIGIBLE_LEAK, NEGLIGIBLE_SPEED, SPEED_SAMPLES, WALL_SAMPLES


def check_law(law: Law) -> None:
    if message := uncovered_jump(law):
        raise InputError(message)
    for axis, pair in enumerate(law.sides):
        for end, side in enumerate(pair):
            if side.kind == "wall":
                _check_wall(law, axis, end)


def _check_wall(law: Law, axis: int, end: int) -> None:
    """From the initial state, waves that run into the box must reach a state whose flux is nothing."""
    z = sample_points(law, WALL_SAMPLES, 1)
    size = probed(law, axis, z).abs().max()
    lower, upper = law.lower[axis], law.upper[axis]
    z[:, axis], z[:, -1] = lower + (upper - lower) * (INSIDE, 1 - INSIDE)[end], 0
    frozen, inner = FrozenFlux(law, axis, z), law.initial(z[:, :-1])
    outer = (state.expand_as(inner) for state in frozen.states[[0, -1]])
    fluxes = torch.stack([frozen(frozen.side_state(inner, state, bool(end))) for state in outer])
    fluxes -= law.wall_flux(axis)
    leak = torch.maximum(fluxes.amin(0), -fluxes.amax(0))
    if leak.max() > NEGLIGIBLE_LEAK * size:
        raise InputError(
            f"problem.boundary.{'xyz'[axis]}[{end}]: no state can stand against this wall: from "
            f"u = {inner[leak.argmax()]:.6g} beside it, no wave leads to a state whose flux is 0."
        )


def check_line(law: Law, option: str) -> None:
    """The face integrals and the start on characteristics know one flux f(u) along one axis."""
    key, _, value = option.partition(": ")
    for lacking, what in (
        (law.dim > 1, "more than one dimension of space"),
        (law.flux_varies, "a flux that varies in place or time"),
        (law.has_wall, "a wall"),
    ):
        if lacking:
            instead = "godunov" if key == "residual" else "even"
            raise InputError(
                f"solver.{key}: {value} does not cover {what}; use {instead}, or the default solver"
            )


def check_one_sided(law: Law) -> None:
    """Nested blocks never revisit what lies to their left, so no wave may travel that way."""
    if law.periodic(0):
        raise InputError("solver.shape: nested blocks cannot join the periodic ends of x; use slabs")
    if law.flux_varies or law.has_wall:
        raise InputError(
            "solver.shape: nested blocks need every wave to travel towards larger x, but a wall or a flux "
            "that varies in place or time can turn waves round; use slabs"
        )
    values = torch.linspace(*law.bounds, SPEED_SAMPLES, dtype=torch.float64)
    speeds = law.speed(values, 0)
    if speeds.min() < -NEGLIGIBLE_SPEED * speeds.abs().max():
        raise InputError(
            "solver.shape: nested blocks need every wave to travel towards larger x, but "
            f"f'({values[speeds.argmin()]:g}) = {speeds.min():g}; use slabs"
        )
