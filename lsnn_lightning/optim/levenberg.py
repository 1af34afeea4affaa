"""Levenberg-Marquardt for small dense least-squares problems."""

import math
from collections.abc import Callable, Iterable
from typing import Any, Protocol

import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector

from lsnn_lightning.autodiff import shaped_like

FIRST_DAMPING = 1.0  # times the loss: a first step then moves no weight by more than its scale
TRIALS = 6  # refusals in a row before a step gives up; by then the damping has grown a millionfold
# Without given scales a weight θ has scale √(1 + 0.3 θ²), so large ones grow geometrically.
WEIGHT_GROWTH = 0.3
# The least factor on the damping after a good step, without and with the geodesic bend. A bent step often
# gains all that was promised just short of failing, and a refused trial costs a fifth of a step.
EASING = {False: 0.1, True: 0.4}


class SumOfSquares(Protocol):
    """The sum of squares of residuals r at the current weights."""

    @property
    def loss(self) -> float: ...

    def normal_equations(self) -> tuple[Tensor, Tensor]:
        """JᵀJ and Jᵀr, with J the Jacobian of r by the flattened weights. The caller may overwrite them."""
        ...


def damped_solver(matrix: Tensor, damping: float) -> Callable[[Tensor], Tensor] | None:
    """From Jᵀr to the δ with (JᵀJ + damping I) δ = −Jᵀr. None if rounding has left that matrix indefinite."""
    damped = matrix.clone()
    damped.diagonal().add_(damping)
    factor, failed = torch.linalg.cholesky_ex(damped)

    def solve(gradient: Tensor) -> Tensor:
        half = torch.linalg.solve_triangular(factor, -gradient[:, None], upper=False)
        return torch.linalg.solve_triangular(factor.T, half, upper=True)[:, 0]

    return None if failed else solve


def next_damping(damping: float, ratio: float, least: float) -> float:
    """The damping after a step that gained `ratio` of what the linear model promised (Nielsen's rule)."""
    return damping * max(least, 1 - (2 * min(ratio, 1) - 1) ** 3)


class LevenbergMarquardt(torch.optim.Optimizer):
    """Gauss-Newton steps, damped until they lower the loss.

    `step` takes a closure that returns a `SumOfSquares`, and returns the loss reached. `scale` (P,) says how
    large a change of each weight is a large one. The damping stays above `safety_factor` times the loss,
    which keeps steps from fitting what the network cannot represent.

    With `geodesic`, a second solve bends each step along the valley (Transtrum and Sethna's acceleration,
    with the curvature taken from the step itself). The closure's result then needs a method
    `unforeseen(step)`: once the weights have moved by `step`, Jᵀ times the residuals' change, less J step.
    """

    def __init__(
        self,
        params: Iterable[Tensor],
        scale: Tensor | None = None,
        safety_factor: float = 0.0,
        geodesic: bool = False,
    ) -> None:
        super().__init__(params, {"lr": 1.0, "damping": None, "stalled": False})  # Lightning expects a rate
        if len(self.param_groups) != 1:
            raise ValueError("LevenbergMarquardt takes one group of parameters")
        self._scale, self._safety_factor, self._geodesic = scale, safety_factor, geodesic

    @property
    def stalled(self) -> bool:
        """Whether the last step found no lower loss."""
        return bool(self.param_groups[0]["stalled"])

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> float:  # type: ignore[override]
        if closure is None:
            raise ValueError("LevenbergMarquardt.step needs a closure that returns a SumOfSquares")
        group = self.param_groups[0]
        weights = parameters_to_vector(group["params"])
        here = closure()
        group["stalled"] = True
        if not 0 < here.loss < math.inf:
            return float(here.loss)

        scale = (1 + WEIGHT_GROWTH * weights**2).sqrt() if self._scale is None else self._scale.to(weights)
        matrix, gradient = here.normal_equations()
        matrix, gradient = matrix.mul_(scale).mul_(scale[:, None]), gradient * scale
        # Below this floor the damping would be lost in the rounding of JᵀJ.
        floor = 10 * torch.finfo(matrix.dtype).eps * float(matrix.diagonal().max())
        damping = max(group["damping"] or FIRST_DAMPING * here.loss, self._safety_factor * here.loss, floor)
        for trial in range(TRIALS):
            if solve := damped_solver(matrix, damping):
                step = solve(gradient)
                self._assign(weights + scale * step)
                if self._geodesic:
                    bend = solve(scale * here.unforeseen(scale * step))
                    if bend.norm() < step.norm():
                        self._assign(weights + scale * (step + bend))
                there = closure()
                promised = float(step @ (damping * step - gradient))
                if there.loss < here.loss and promised > 0:
                    ratio = (here.loss - there.loss) / promised
                    group.update(damping=next_damping(damping, ratio, EASING[self._geodesic]), stalled=False)
                    return float(there.loss)
            damping *= 2 ** (trial + 2)
        self._assign(weights)
        return float(here.loss)

    def _assign(self, weights: Tensor) -> None:
        parameters = self.param_groups[0]["params"]
        for parameter, part in zip(parameters, shaped_like(weights, parameters), strict=True):
            parameter.copy_(part)
