"""Jacobians by differences of solves, with steps long enough to stand out from the solver's error."""

import itertools
import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from lsnn_lightning.calibration import constants
from lsnn_lightning.calibration.model import UnsolvableError
from lsnn_lightning.calibration.unknowns import Unknowns

# At a position: the residuals, and the readings over their spread, by whose change a step is judged.
Residuals = Callable[[Tensor], tuple[Tensor, Tensor]]


def first_steps(unknowns: Unknowns, position: Tensor) -> list[float]:
    """A share of each value, since limits may be far wider than the values that matter."""
    sizes = np.abs(unknowns.values(position)) / unknowns.slopes(position)
    sizes = np.where((sizes > 0) & ~unknowns.in_table, np.minimum(sizes, 1), 1)
    return (constants.FIRST_STEP * sizes).tolist()


def jacobian(
    residuals: Residuals, position: Tensor, steps: list[float], tolerance: float
) -> tuple[Tensor, list[float]]:
    """The Jacobian (residuals, unknowns) by one-sided differences, and the steps that suited it."""
    here = residuals(position)
    found = [_column(residuals, position, here, axis, step, tolerance) for axis, step in enumerate(steps)]
    return torch.stack([column for column, _ in found], 1), [step for _, step in found]


def gentler(residuals: Residuals, position: Tensor, steps: list[float], ahead: Tensor) -> Tensor:
    """The minmod of the Jacobian `ahead` and of that from the other side.

    A reading has a kink where a shock enters its window. A difference across that is steep, and would hold
    back a step that leads away from the kink.
    """
    here, behind = residuals(position)[0], ahead.clone()
    for axis, step in enumerate(steps):
        if there := _moved(residuals, position, axis, -step):
            behind[:, axis] = (here - there[0]) / step
    return torch.where(ahead.abs() < behind.abs(), ahead, behind) * (ahead * behind > 0)


def _moved(residuals: Residuals, position: Tensor, axis: int, step: float) -> tuple[Tensor, Tensor] | None:
    """None beyond a limit, and where the problem cannot be solved."""
    moved = position.clone()
    moved[axis] += step
    try:
        return residuals(moved) if 0 <= moved[axis] <= 1 else None
    except UnsolvableError:
        return None


def _column(
    residuals: Residuals,
    position: Tensor,
    here: tuple[Tensor, Tensor],
    axis: int,
    step: float,
    tolerance: float,
) -> tuple[Tensor, float]:
    """An unknown that cannot be moved either way gets zeros.

    A step that is too short grows for as many tries as it needs. That of a value very near 0 starts so short
    that it shows only the solver's error.
    """
    column, used, slack = torch.zeros_like(here[0]), step, constants.STEP_SLACK
    for tries in itertools.count(1):
        factor = 1 / slack**2
        for signed in (step, -step):
            if not (there := _moved(residuals, position, axis, signed)):
                continue
            column, used, change = (there[0] - here[0]) / signed, step, (there[1] - here[1]).abs()
            excess = max(
                float(change.square().mean().sqrt()) / math.sqrt(tolerance),
                float(change.max()) / constants.LARGEST_CHANGE,
            )
            factor = 1 / min(max(excess, 1 / slack**2), slack**2)
            break
        wanted = min(step * factor, constants.LONGEST_STEP)
        if wanted / step < slack and (1 / slack < wanted / step or tries >= constants.STEP_TRIES):
            break
        step = wanted
    return column, used
