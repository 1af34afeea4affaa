"""Any model of a user's, as a function of points in float64."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from lsnn_lightning.devices import moved
from lsnn_lightning.errors import InputError, brief
from lsnn_lightning.network.base import weight_of, wrong_values
from lsnn_lightning.solution import Solution


class AnyModel:
    """A solution, or a module or function from points (n, d + 1), time last, to values (n, fields).

    For one field the values may also be (n,). A module gets the points in the precision and on the device of
    its weights, and a function in torch's defaults.
    """

    def __init__(self, model: Callable[..., Any], fields: int = 1) -> None:
        if not callable(model):
            raise InputError(
                f"model: expected a module, a function of points or a solution, got {brief(model)}"
            )
        self.model, self.fields, default = model, fields, torch.empty(0)
        self.like = weight_of(model, default) if isinstance(model, nn.Module) else default

    def __call__(self, z: Tensor) -> Tensor:
        """Values (..., fields), or (...) for one, at the points (..., d + 1), in the problem's units."""
        model, points = self.model, z.reshape(-1, z.shape[-1])
        if isinstance(model, Solution):  # which ends at its box, where a cell may stick out
            values = model(
                *points.clamp(z.new_tensor([*model.lower, 0]), z.new_tensor(model.covered)).unbind(1)
            )
        else:
            values = torch.as_tensor(model(moved(points, self.like.device, self.like.dtype).clone()))
        if fault := wrong_values(values, len(points), self.fields):
            raise InputError(f"model: {fault}")
        return moved(values, z.device, z.dtype).reshape(*z.shape[:-1], self.fields).squeeze(-1)
