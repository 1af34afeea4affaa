"""Laws that the method, or its nested blocks, cannot solve."""

from collections.abc import Collection

import torch

from lsnn_lightning.equations.discontinuities import sample_points, uncovered_jump
from lsnn_lightning.equations.faces import just_inside
from lsnn_lightning.equations.law import Law
from lsnn_lightning.equations.sides import Side, Wall
from lsnn_lightning.errors import InputError
from lsnn_lightning.residuals.faces.edges import KNOWN_SIDES
from lsnn_lightning.training.constants import NEGLIGIBLE_LEAK, NEGLIGIBLE_SPEED, SPEED_SAMPLES, WALL_SAMPLES


def check_law(law: Law) -> None:
    """Refuse a jump of the flux or a wall at which Godunov's flux has no answer.

    A system does not use that flux, and diffusion finds an answer at any jump or wall.
    """
    if len(law.fields) > 1 or law.has_diffusion:
        return
    if message := uncovered_jump(law):
        raise InputError(message)
    for side in law.all_sides():
        if isinstance(side, Wall) and not law.unknown_initial:
            _check_wall(law, side)


def _check_wall(law: Law, wall: Side) -> None:
    """From the initial state, waves that run into the box must reach a state whose flux is nothing."""
    z, axis = sample_points(law, WALL_SAMPLES, 1), wall.axis
    size = law.scalar.probed(axis, z).abs().max()
    z[:, axis], z[:, -1] = law.spans[axis][wall.end], 0
    z = just_inside(law, axis, z)
    godunov, inner = law.scalar.godunov(axis, z), law.initial(z[:, :-1])
    outer = (state.expand_as(inner) for state in godunov.states[[0, -1]])
    fluxes = torch.stack([godunov(godunov.side_state(inner, state, bool(wall.end))) for state in outer])
    fluxes -= law.scalar.zero_flux(axis)
    leak = torch.maximum(fluxes.amin(0), -fluxes.amax(0))
    if leak.max() > NEGLIGIBLE_LEAK * size:
        raise InputError(
            f"{wall.key}: no state can stand against this wall: from "
            f"u = {inner[leak.argmax()]:.6g} beside it, no wave leads to a state whose flux is 0."
        )


def check_transport_alone(law: Law, known: Collection[type[Side]], option: str) -> None:
    if reason := law.beyond_transport(known):
        raise InputError(
            f"solver.{option} does not take this problem: {reason}. `sampled` and `mesh` take it."
        )


def check_line(law: Law, option: str) -> None:
    """The face integrals and the start on characteristics know one flux f(u) along one axis."""
    key, _, value = option.partition(": ")
    for lacking, what in (
        (law.dim > 1, "more than one dimension of space"),
        (law.flux_varies, "a flux that varies in place or time"),
        (law.side_sets_flux, "a wall or a flow"),
    ):
        if lacking:
            instead = "godunov" if key == "residual" else "even"
            raise InputError(
                f"solver.{key}: {value} does not cover {what}; use {instead}, or the default solver"
            )
    check_transport_alone(law, KNOWN_SIDES, option)


def check_one_sided(law: Law) -> None:
    """Nested blocks never revisit what lies to their left, so no wave may travel that way."""
    if law.periodic(0):
        raise InputError("solver.shape: nested blocks cannot join the periodic ends of x; use slabs")
    if law.flux_varies or law.side_sets_flux:
        raise InputError(
            "solver.shape: nested blocks need every wave to travel towards larger x, but a wall, a flow or a "
            "flux that varies in place or time can turn waves round; use slabs"
        )
    values = torch.linspace(*law.scalar.bounds, SPEED_SAMPLES, dtype=torch.float64)
    speeds = law.scalar.speed(values, 0)
    if speeds.min() < -NEGLIGIBLE_SPEED * speeds.abs().max():
        raise InputError(
            "solver.shape: nested blocks need every wave to travel towards larger x, but "
            f"f'({values[speeds.argmin()]:g}) = {speeds.min():g}; use slabs"
        )
