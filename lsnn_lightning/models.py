"""Any model of a user's, as a function of points in float64."""

import itertools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from lsnn_lightning.devices import moved
from lsnn_lightning.errors import InputError, brief
from lsnn_lightning.solution import Solution


class AnyModel:
    """A solution, or a module or function from points (n, d + 1), time last, to values (n,) or (n, 1).

    A module gets them in the precision and on the device of its weights, and a function in torch's defaults.
    """

    def __init__(self, model: Callable[..., Any]) -> None:
        if not callable(model):
            raise InputError(
                f"model: expected a module, a function of points or a solution, got {brief(model)}"
            )
        held = itertools.chain(model.parameters(), model.buffers()) if isinstance(model, nn.Module) else ()
        self.model, self.like = (
            model,
            next((each for each in held if each.is_floating_point()), torch.empty(0)),
        )

    def __call__(self, z: Tensor) -> Tensor:
        """Values (...) at the points (..., d + 1), both in the problem's units."""
        model, points = self.model, z.reshape(-1, z.shape[-1])
        if isinstance(model, Solution):  # which ends at its box, where a cell may stick out
            values = model(
                *points.clamp(z.new_tensor([*model.lower, 0]), z.new_tensor(model.covered)).unbind(1)
            )
        else:
            values = torch.as_tensor(model(moved(points, self.like.device, self.like.dtype).clone()))
        if values.shape not in ((len(points),), (len(points), 1)):
            raise InputError(
                f"model: must give one value for each of {len(points)} points, not {tuple(values.shape)}"
            )
        return moved(values, z.device, z.dtype).reshape(z.shape[:-1])
