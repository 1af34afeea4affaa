"""Refusing a flux or a source that differs at a single place, where no solver would see it."""

import numpy as np
import torch

from lsnn_lightning.errors import InputError
from lsnn_lightning.functions.expression import Node, compile_tree
from lsnn_lightning.functions.function import Function, Ranges
from lsnn_lightning.functions.search import scatter
from lsnn_lightning.functions.switches import STAIRS

BESIDE = 1e-12  # of the domain's size
LOOKS = 4096  # settings of the other variables
SAME = 1e-6  # relative: `where(x == 0, 1, sin(x)/x)` only fills a gap


def refuse_lone_places(function: Function, box: Ranges, is_flux: bool) -> None:
    """A condition that holds at one place alone must not change the function there.

    In a flux, nor must one whose only effect is at an end of the domain, as that of `x < 2000` can be.
    """
    for axis, name in enumerate(function.variables):
        if name not in ("x", "y", "z") or not function.depends_on(name):
            continue
        for condition in _conditions(function.formula(), name):
            for place in _lone_places(function, condition, name, *box[axis], is_flux):
                lower, upper = box[axis]
                width = (upper - lower) / 1000
                start = min(place, upper - width)
                if _differs(function, box, axis, place):
                    raise InputError(
                        f"{function.key}: it differs at {name} = {place:.10g} alone, and a single place has "
                        f"no effect. Give it a stretch inside the domain, as in {start:.10g} <= {name} <= "
                        f"{start + width:.10g}, or leave that condition out."
                    )


def _conditions(node: Node | None, name: str) -> list[Node]:
    """The whole conditions in this variable alone."""
    if node is None or name not in node.names:
        return []
    if node.is_condition and node.names == {name}:
        return [node]
    return [found for arg in node.args for found in _conditions(arg, name)]


def _lone_places(
    function: Function, condition: Node, name: str, lower: float, upper: float, ends: bool
) -> np.ndarray:
    nodes = condition.in_order()
    numbers = [node.value for node in nodes if node.op == "constant"]
    z = np.union1d(function.landmarks(name, lower, upper), [lower, upper, *numbers])
    z = z[(lower <= z) & (z <= upper)]
    inner, step = (lower < z) & (z < upper), BESIDE * max(-lower, upper)
    sides = np.stack(
        [np.where(z - step < lower, z + step, z - step), np.where(z + step > upper, z - step, z + step)]
    )
    holds = compile_tree(condition, [name])
    at, beside = holds([torch.from_numpy(z)]).numpy(), holds([torch.from_numpy(sides)]).numpy()
    lone = (at != beside).all(0)
    if any(
        node.op in STAIRS or node.function for node in nodes
    ):  # a pattern's next step may begin at the end
        ends, lone = False, lone & inner
    return z[lone & np.where(inner | (ends and beside.min() == beside.max()), True, ends & (at > 0))]


def _differs(function: Function, box: Ranges, axis: int, place: float) -> bool:
    """Whether its values at the place are outside those on either side."""
    (lower, upper), points = box[axis], scatter(box, LOOKS)
    step, values = BESIDE * max(-lower, upper), []
    for z in (place, *(z for z in (place - step, place + step) if lower <= z <= upper)):
        points[axis] = torch.full_like(points[axis], z)
        values.append(function(*points))
    at, beside = values[0], torch.stack(values[1:])
    size = function(*scatter(box, LOOKS)).nan_to_num(0, 0, 0).abs().max()
    return bool(((at - at.clamp(beside.amin(0), beside.amax(0))).abs() > SAME * size).any())
