"""What passes the sides of a box, as far as a function's values beside them tell. Laws are unscaled."""

from typing import Any

import torch
from torch import Tensor

from lsnn_lightning.equations.faces import SideFlux, just_inside
from lsnn_lightning.equations.law import Law
from lsnn_lightning.equations.queues import flow_sides, offered
from lsnn_lightning.equations.sides import Side
from lsnn_lightning.functions.search import doubles
from lsnn_lightning.network.tracking import Conservative
from lsnn_lightning.problem.problem import Problem
from lsnn_lightning.reporting.metrics import Sampler, in_columns
from lsnn_lightning.solution import Solution

STEP = 1e-4  # of an axis, for a slope at its end: within a thin layer, and above single precision's noise


def through(law: Law, side: Side, field: Sampler, z: Tensor) -> Tensor:
    """The whole flux (N, m) along a side's axis, at its points z (N, d + 1).

    One field has Godunov's flux between its value and the side's, so a model that ignores an inflow shows.
    A system has no such flux, and takes that of its own values, which is right for a true solution. At a
    wall the mean with the mirrored state's flux leaves only the pressure. A field diffuses through a side
    that holds its value, or at which it is unknown.
    """
    inner, axis = field(z), side.axis
    if len(law.fields) == 1:
        flux = SideFlux(law, side, z)(inner)
    else:
        given, inside = side.given(z, inner), just_inside(law, axis, z)
        offered = law.flux(inner, axis, inside)
        if side.closed:
            offered = offered.lerp(law.flux(side.outer(inner, given), axis, inside), 0.5)
        flux = side.flux(offered, given, 0.0)
    held = [name in law.diffusions and (side.holds(name) or name in side.unknown) for name in law.fields]
    if not any(held):
        return in_columns(flux)
    step = torch.zeros_like(z[0])
    step[axis] = -side.outward * STEP * (law.upper[axis] - law.lower[axis])
    slope = (4 * field(z + step) - field(z + 2 * step) - 3 * inner) / (2 * step[axis])
    diffusing = law.diffusion(inner, axis, just_inside(law, axis, z)) * slope
    return in_columns(flux) - in_columns(diffusing) * z.new_tensor(held)


@torch.no_grad()
def flow_entries(problem: Problem, solution: Solution) -> list[dict[str, Any]]:
    """For each flow side of one field on a line: what has been offered, what has entered, and what waits.

    A network that is trained from a random start keeps no record of what passes, and takes in the rest.
    """
    if len(solution.fields) > 1 or not (solution.blocks and all(each.queues for each in solution.blocks)):
        return []
    law, end, entries = problem.law(scaled=False), solution.t_end, []
    is_recorded = all(isinstance(block.network, Conservative) for block in solution.blocks)
    for side, waiting in zip(flow_sides(law), solution.waiting(end).tolist(), strict=True):
        offer, x = float(offered(law, side, doubles([0, end]))[-1, 0]), law.box[0][side.end]
        entered = -side.outward * float(solution.passed(x, end)) if is_recorded else offer - waiting
        entries.append({"side": side.key, "x": x, "offered": offer, "entered": entered, "waiting": waiting})
    return entries
