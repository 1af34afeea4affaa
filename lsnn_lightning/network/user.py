"""A user's own module, in the place of the ReLU network."""

import dataclasses
import textwrap
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.func import functional_call, grad, vmap

from lsnn_lightning.devices import chunk_size
from lsnn_lightning.equations.scaling import Scaling
from lsnn_lightning.errors import InputError
from lsnn_lightning.imports import build
from lsnn_lightning.network.base import BATCH, Network, wrong_values
from lsnn_lightning.network.kinks import Pieces
from lsnn_lightning.network.registry import loadable


@loadable
class UserNetwork(Network):
    """Any module from points (N, d + 1) to values (N, fields): the one given, or else the one described.

    For one field the values may also be (N,). A class is built under `seed`. The module stays in evaluation
    mode, since v must be one function of each point alone. It works in the problem's units, from which
    `units`, the attributes of a `Scaling`, lead.
    """

    def __init__(
        self,
        description: dict[str, Any],
        seed: int,
        module: nn.Module | None = None,
        units: dict[str, Any] | None = None,
    ) -> None:
        super().__init__()
        self.units = units and Scaling.unpack(units)
        if self.units and self.units.is_identity:
            self.units = None
        self.description, self.seed = description, seed
        self.module = build(description, seed) if module is None else module
        self.name: str = description.get("class_path") or description["module"]
        _make_buffers(self.module)
        self.train()

    def train(self, mode: bool = True) -> Self:
        self.training = mode
        self.module.eval()
        return self

    @property
    def widths(self) -> tuple[int, ...]:
        return tuple(part.out_features for part in self.modules() if isinstance(part, nn.Linear))[:-1]

    def arguments(self) -> dict[str, Any]:
        return {
            "description": self.description,
            "seed": self.seed,
            "units": self.units and dataclasses.asdict(self.units),
        }

    def forward(self, z: Tensor) -> Tensor:
        values = self.module(self._given(z.reshape(-1, z.shape[-1])))
        values = values.reshape(*z.shape[:-1], values.shape[1:].numel()).squeeze(-1)
        return self.units.value_to_unit(values) if self.units else values

    def _given(self, z: Tensor) -> Tensor:
        """New points, since the module may write to them."""
        if self.units:
            return self.units.from_unit(z).contiguous()
        return z.clone(memory_format=torch.contiguous_format)

    def jacobian(self, z: Tensor) -> Tensor:
        def value(weights: dict[str, Tensor], point: Tensor) -> Tensor:
            return functional_call(self, weights, (point,))

        weights = {name: parameter.detach() for name, parameter in self.named_parameters()}
        z, places = z.unique(dim=0, return_inverse=True)  # neighbouring rows share most of their points
        slopes = vmap(grad(value), in_dims=(None, 0))(weights, z)
        return torch.cat([slope.reshape(len(z), -1) for slope in slopes.values()], 1)[places]

    def weighted_jacobian(self, z: Tensor, weights: Tensor) -> Tensor:
        def total(parameters: dict[str, Tensor], points: Tensor, factors: Tensor) -> Tensor:
            return (functional_call(self, parameters, (points,)).view_as(factors) * factors).sum()

        parameters = {name: parameter.detach() for name, parameter in self.named_parameters()}
        rows = max(1, chunk_size(BATCH, z.device) // z.shape[1])
        slopes = vmap(grad(total), in_dims=(None, 0, 0), chunk_size=rows)(parameters, z, weights)
        return torch.cat([slope.reshape(len(z), -1) for slope in slopes.values()], 1)

    def pieces(self, a: Tensor, b: Tensor) -> Pieces:
        raise InputError(f"exact integrals need a ReLU network, and this solution's is a {self.name}")

    def check(self, points: Tensor, jacobian: bool, fields: int = 1) -> None:
        """Refuse a module that cannot be trained on points like these (N, d + 1)."""
        start = f"solver.network: {self.name}"
        try:
            with torch.no_grad():
                values = self.module(self._given(points))
        except Exception as error:  # whatever the user's code raises
            raise InputError(
                f"{start} fails on points of shape (N, {points.shape[1]}) in {points.dtype}: {error}"
            ) from error
        if fault := wrong_values(values, len(points), fields):
            raise InputError(f"{start} {fault}")
        with torch.enable_grad():
            if not self(points).requires_grad:
                raise InputError(f"{start} has no weights to train")
        if jacobian:
            try:
                self.weighted_jacobian(points[:, None], points.new_ones(len(points), 1, fields))
            except Exception as error:
                reason = textwrap.shorten(str(error), 200)
                raise InputError(
                    f"{start} cannot go through torch.func.vmap, as `lm` needs; use adam or lbfgs. {reason}"
                ) from error


def _make_buffers(module: nn.Module) -> None:
    """Make a saved buffer of each tensor that is not to be trained. Training takes all parameters."""
    if not any(parameter.requires_grad for parameter in module.parameters()):  # as a solution's are
        module.requires_grad_()
    for part in module.modules():
        tensors = dict(part.named_parameters(recurse=False)) | dict(part.named_buffers(recurse=False))
        for name, tensor in (tensors | vars(part)).items():
            if isinstance(tensor, Tensor) and not tensor.requires_grad:
                delattr(part, name)
                part.register_buffer(name, tensor.detach())
