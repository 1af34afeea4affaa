"""The blocks' networks, chained into one function of space and time in the user's units."""

import copy
import dataclasses
import math
import os
import unicodedata
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import reduce
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from lsnn_lightning.equations.scaling import Scaling
from lsnn_lightning.equations.units import ParameterRanges, Units
from lsnn_lightning.errors import InputError, suggest
from lsnn_lightning.io import storage
from lsnn_lightning.io.plain import plain
from lsnn_lightning.mesh.blocks import Box, Point
from lsnn_lightning.network.base import Network
from lsnn_lightning.network.chain import Chain
from lsnn_lightning.network.registry import pack, unpack
from lsnn_lightning.network.tracking import Sensitivity, Shocks

if TYPE_CHECKING:
    import xarray

SOLUTION_FILE = "solution.pt"  # in a run's folder
CHUNK = 16_384  # points in one network call: the activations then stay in the cache
ROUNDINGS = 8  # how many roundings outside the domain a point may lie and still count as on its edge


class SolvedBlock(nn.Module):
    """One block's network. It, `boxes` and `clamp` are in the solver's units; the two times in the user's."""

    def __init__(
        self, network: Network, boxes: Sequence[Box], scaling: Scaling, clamp: tuple[float, float] | None
    ) -> None:
        super().__init__()
        self.network, self.boxes, self.clamp = network, tuple(boxes), clamp
        corners = scaling.from_unit(torch.tensor(self.boxes, dtype=torch.float64).flatten(0, 1))
        self.t_start, self.t_end = float(corners[:, -1].min()), float(corners[:, -1].max())

    def forward(self, z: Tensor) -> Tensor:
        values = self.network(z.to(next(self.network.parameters()).dtype)).to(z.dtype)
        return values if self.clamp is None else values.clamp(*self.clamp)


class Solution(nn.Module):
    """u(x, t), u(x, y, t) or u(x, y, z, t) on the box from `lower` to `upper`, for 0 ≤ t ≤ `t_end`.

    It grows by `append`. After each block the blocks so far fill a box, as slabs and nested blocks both do,
    so a point belongs to the first block after which that box holds it.

    A solution for `ranges` of parameters takes their values by name, and otherwise uses its `values`.
    """

    reach: Tensor
    sensitivity: Sensitivity | None = None  # if the law has tensors or modules that require gradients

    def __init__(
        self,
        scaling: Scaling,
        lower: Sequence[float],
        upper: Sequence[float],
        ranges: ParameterRanges | None = None,
        values: Mapping[str, float] | None = None,
    ) -> None:
        super().__init__()
        self.ranges, self.values = dict(ranges or {}), dict(values or {})
        self.scaling, self.lower, self.upper = scaling, tuple(map(float, lower)), tuple(map(float, upper))
        self.axes = tuple("xyz"[: len(self.lower)])
        self.blocks: list[SolvedBlock] = []
        self.covered: Point = (*self.lower, 0.0)  # the far corner of what is solved, time last
        # (d + 1, blocks): that corner after each block, in the solver's units.
        self.register_buffer("reach", torch.empty(len(self.axes) + 1, 0, dtype=torch.float64))

    @property
    def t_end(self) -> float:
        return self.covered[-1]

    @property
    def units(self) -> Units:
        return Units(self.scaling, self.ranges)

    def at(self, **values: float) -> "Solution":
        """The same networks, with these values of the varied parameters where a call gives none."""
        member = copy.copy(self)
        member.values = self.values | {name: float(value) for name, value in self._spelt(values).items()}
        member._varied(values)
        return member

    def at_points(self, z: Tensor) -> Tensor:
        """Values (...) at the points z (..., D): space, any varied parameters, and time."""
        *space, t = z.unbind(-1)
        return self(
            *space[: len(self.axes)], t, **dict(zip(self.ranges, space[len(self.axes) :], strict=True))
        )

    def append(
        self, network: Network, boxes: Sequence[Box], clamp: tuple[float, float] | None = None
    ) -> None:
        """Add the next block: its network, its boxes and the range of its values, in the solver's units."""
        plain = [(tuple(map(float, lower)), tuple(map(float, upper))) for lower, upper in boxes]
        clamp = None if clamp is None else (float(clamp[0]), float(clamp[1]))
        block = SolvedBlock(network, plain, self.scaling, clamp)
        self.add_module(f"block{len(self.blocks)}", block)
        self.blocks.append(block)
        uppers = self.reach.new_tensor([upper for _, upper in plain]).T
        corner = torch.cat([self.reach[:, -1:], uppers], 1).amax(1)
        self.reach = torch.cat([self.reach, corner[:, None]], 1)
        self.covered = tuple(self.scaling.from_unit(corner).tolist())

    def forward(self, /, *coordinates: ArrayLike | Tensor, **parameters: ArrayLike | Tensor) -> Any:
        """Values at the coordinates x, [y, [z,]] t, which are broadcast against each other.

        If any of them is a tensor, so is the result, and it is differentiable; otherwise it is NumPy's.
        Points that are not covered raise ValueError. An exported program cannot raise, and gives NaN.
        """
        names = (*self.axes, "t")
        if len(coordinates) != len(names):
            raise TypeError(f"expected solution({', '.join(names)}), got {len(coordinates)} arguments")
        given = self._tensors(coordinates)
        columns = [*given[:-1], *self._varied(parameters), given[-1]]
        z = self.units.to_unit(torch.stack(torch.broadcast_tensors(*map(self._widened, columns)), -1))
        coordinates = (*coordinates, *parameters.values())
        if torch.compiler.is_compiling():
            inside = reduce(torch.logical_and, [self._inside(*pair) for pair in enumerate(given)])
            values = torch.where(inside, self._by_every_block(z), torch.nan)
        else:
            for axis, name in enumerate(names):
                self._check(name, axis, given[axis])
            values = self._by_own_block(z.reshape(-1, len(columns))).reshape(z.shape[:-1])
        values = self.scaling.value_from_unit(values)
        if self.sensitivity and not torch.compiler.is_compiling():
            return _like_tensor(values, coordinates, self.sensitivity.values, *z.unbind(-1))
        return _like(values, coordinates)

    def bound(self, t: ArrayLike | Tensor) -> Any:
        """A bound on ∫ |v − u| dx at the time t, u being the true solution; infinity if there is none."""
        (times,) = self._in_units(t=t)
        return _like(self._chain().bound(times.flatten()).view(times.shape) * self._mass_unit, [t])

    def integral(self, a: ArrayLike | Tensor, b: ArrayLike | Tensor, t: ArrayLike | Tensor) -> Any:
        """∫ v dx from a to b at the time t, exactly. Arguments and results are like those of a call."""
        self._need_line("integral")
        units = self._in_units(a=a, b=b, t=t)
        total = self._chain().integral(*(each.flatten() for each in units)).view(units[0].shape)
        first, last = map(self._widened, self._tensors([a, b]))
        total = total * self._mass_unit + (last - first) * self.scaling.offset
        if (sensitivity := self.sensitivity) is None:
            return _like(total, [a, b, t])

        def change(a: Tensor, b: Tensor, t: Tensor) -> Tensor:
            points, which = torch.stack([torch.cat([a, b]), t.repeat(2)]).unique(dim=1, return_inverse=True)
            return sensitivity.mass(*points)[which].view(2, -1).diff(dim=0)

        return _like_tensor(total, [a, b, t], change, *units)

    def passed(self, x: ArrayLike | Tensor, t: ArrayLike | Tensor) -> Any:
        """What has crossed x toward greater x between the times 0 and t: the integral of the flux there."""
        self._need_line("passed")
        units = self._in_units(x=x, t=t)
        total = self._chain().passed(*(each.flatten() for each in units)).view(units[0].shape)
        if self.sensitivity:
            return _like_tensor(total * self._mass_unit, [x, t], self.sensitivity.passed, *units)
        return _like(total * self._mass_unit, [x, t])

    def shocks(self, t: ArrayLike | Tensor) -> Any:
        """The `Shocks` at the time t, from left to right. Their number varies, so many times give a list."""
        self._need_line("shocks")
        (time,), scaling = self._in_units(t=t), self.scaling
        if time.ndim:
            return [self.shocks(each) for each in (t if isinstance(t, Tensor) else np.asarray(t))]
        place, left, right, speed = self._chain().shocks(time)
        place, speed = (
            scaling.from_unit(place[:, None])[:, 0],
            speed * (scaling.length[0] / scaling.length[1]),
        )
        fields = (place, scaling.value_from_unit(left), scaling.value_from_unit(right), speed)
        return Shocks(*(_like(field, [t]) for field in fields))

    @property
    def _mass_unit(self) -> float:
        return self.scaling.amplitude * math.prod(self.scaling.length[:-1])

    def _chain(self) -> Chain:
        return Chain(
            self.blocks, self.reach, (self.lower[0] - self.scaling.origin[0]) / self.scaling.length[0]
        )

    def _varied(self, given: Mapping[str, ArrayLike | Tensor]) -> list[Tensor]:
        """The values of the varied parameters, in their order."""
        given = self._spelt(given)
        for name in given.keys() - self.ranges.keys():
            hint = suggest(name, self.ranges) if self.ranges else "It was solved without solver.vary."
            raise InputError(f"{name}: this solution does not vary such a parameter. {hint}")
        columns = self._tensors(given.get(name, self.values.get(name, math.nan)) for name in self.ranges)
        for (name, (low, high)), column in zip(self.ranges.items(), columns, strict=True):
            if not torch.compiler.is_compiling() and not (inside := _within(column, low, high)).all():
                raise InputError(
                    f"{name} = {column[~inside][0].item():.10g} is outside this solution, which was "
                    f"trained for {low:.10g} ≤ {name} ≤ {high:.10g}"
                )
        return columns

    def _spelt(self, keywords: Mapping[str, Any]) -> dict[str, Any]:
        """By the parameters' own names: Python turns the keyword ℓ into l before a function sees it."""
        names = {unicodedata.normalize("NFKC", name): name for name in self.ranges}
        return {key if key in self.ranges else names.get(key, key): each for key, each in keywords.items()}

    def _need_line(self, wanted: str) -> None:
        if self.ranges:
            raise ValueError(f"{wanted}: needs a solution without solver.vary")
        if len(self.axes) > 1:
            raise ValueError(
                f"{wanted}: needs one dimension of space, and this solution has {len(self.axes)}"
            )

    def _in_units(self, **coordinates: ArrayLike | Tensor) -> Sequence[Tensor]:
        """Places along x and the time `t`: checked, in the solver's units and broadcast."""
        columns = []
        for name, given in zip(coordinates, self._tensors(coordinates.values()), strict=True):
            axis = -1 if name == "t" else 0
            self._check(name, axis, given)
            columns.append((self._widened(given) - self.scaling.origin[axis]) / self.scaling.length[axis])
        return torch.broadcast_tensors(*columns)

    def _tensors(self, coordinates: Iterable[ArrayLike | Tensor]) -> list[Tensor]:
        if not self.blocks:
            raise ValueError("no block of this solution is finished")
        if torch.jit.is_tracing():
            raise RuntimeError(
                "torch.jit.trace would fix each point's block and cell; use torch.export.export"
            )
        return [c if isinstance(c, Tensor) else torch.from_numpy(_floats(c)) for c in coordinates]

    def _widened(self, given: Tensor) -> Tensor:
        return given.to(self.reach.device, self.reach.dtype)

    def _check(self, name: str, axis: int, given: Tensor) -> None:
        if not (inside := self._inside(axis, given)).all():
            stray = self._widened(given)[~inside][0].item()
            raise ValueError(
                f"{name} = {stray:.10g} is outside this solution, which covers "
                f"{(*self.lower, 0)[axis]:.10g} ≤ {(*self.axes, 't')[axis]} ≤ {self.covered[axis]:.10g}"
            )

    def _inside(self, axis: int, given: Tensor) -> Tensor:
        return _within(given, (*self.lower, 0.0)[axis], self.covered[axis], self._widened(given))

    def _owners(self, z: Tensor) -> Tensor:
        """The index (...) of the block that holds each point of z (..., d + 1)."""
        # A point that lies a rounding past the far corner belongs to the block beside it.
        z = torch.cat([z[..., : len(self.axes)], z[..., -1:]], -1) if self.ranges else z
        held = torch.minimum(z.detach(), self.reach[:, -1]).unbind(-1)
        firsts = [torch.bucketize(c.contiguous(), ends) for c, ends in zip(held, self.reach, strict=True)]
        return reduce(torch.maximum, firsts)

    def _by_own_block(self, z: Tensor) -> Tensor:
        if not len(z):
            return z[:, 0]
        owners, order = self._owners(z).sort(stable=True)
        present, counts = owners.unique_consecutive(return_counts=True)
        groups = zip(present.tolist(), z[order].split(counts.tolist()), strict=True)
        values = torch.cat([self.blocks[i](chunk) for i, points in groups for chunk in points.split(CHUNK)])
        return torch.empty_like(values).index_copy(0, order, values)

    def _by_every_block(self, z: Tensor) -> Tensor:
        """The same values with no shape that depends on the data, as tracing needs."""
        owners, values = self._owners(z), torch.zeros_like(z[..., 0])
        for index, block in enumerate(self.children()):
            values = torch.where(owners == index, block(z), values)
        return values

    def to_xarray(self, **coordinates: ArrayLike) -> "xarray.DataArray":
        """Values on a grid, with dimensions (t, x, ...). Give any axis its coordinates, or their number."""
        try:
            import xarray
        except ImportError as error:
            raise ImportError("Solution.to_xarray needs xarray: pip install xarray") from error
        names = (*self.axes, "t")
        if unknown := coordinates.keys() - names:
            raise TypeError(f"unknown axis {min(unknown)!r}; this solution has {', '.join(names)}")
        grid = {}
        for name, low, high in zip(names, (*self.lower, 0.0), self.covered, strict=True):
            given = plain(coordinates.get(name, (201, 101, 41)[len(self.axes) - 1]))
            grid[name] = np.linspace(low, high, given) if isinstance(given, int) else np.atleast_1d(given)
        with torch.no_grad():
            values = np.asarray(self(*np.meshgrid(*grid.values(), indexing="ij", sparse=True)))
        values = np.moveaxis(values, -1, 0)
        return xarray.DataArray(values, coords=grid, dims=("t", *self.axes), name="u")

    def __getstate__(self) -> dict[str, Any]:
        """A copy, like a saved solution, has no way back to the law."""
        return {name: value for name, value in vars(self).items() if name != "sensitivity"}

    def __repr__(self) -> str:
        spans = zip((*self.axes, "t"), (*self.lower, 0.0), self.covered, strict=True)
        varied = ((name, *ends) for name, ends in self.ranges.items())
        covered = ", ".join(f"{low:g} ≤ {name} ≤ {high:g}" for name, low, high in (*spans, *varied))
        return f"Solution({covered}, blocks={len(self.blocks)})"

    def pack(self, blocks: slice = slice(None)) -> dict[str, Any]:
        """The solution, or some of its blocks, as tensors and plain values."""
        return {
            "scaling": dataclasses.asdict(self.scaling),
            "lower": self.lower,
            "upper": self.upper,
            "ranges": self.ranges,
            "values": self.values,
            "blocks": [
                {"network": pack(block.network), "boxes": block.boxes, "clamp": block.clamp}
                for block in self.blocks[blocks]
            ],
        }

    @classmethod
    def unpack(cls, parts: Iterable[dict[str, Any]]) -> "Solution":
        """The solution whose blocks were packed into these parts, in this order."""
        first, *rest = parts
        solution = cls(
            Scaling(**first["scaling"]),
            first["lower"],
            first["upper"],
            first.get("ranges"),
            first.get("values"),
        )
        for part in (first, *rest):
            for block in part["blocks"]:
                solution.append(unpack(block["network"]), block["boxes"], block["clamp"])
        return solution

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one file, which `lsnn_lightning.load` opens."""
        storage.write(Path(path).expanduser(), "solution", self.pack())


def _within(given: Tensor, low: float, high: float, held: Tensor | None = None) -> Tensor:
    """Which lie in a range, but for their own rounding and that of the form in which they are `held`."""
    held = given.double() if held is None else held
    eps = max(torch.finfo(d).eps for d in (given.dtype, held.dtype) if d.is_floating_point)
    slack = ROUNDINGS * eps * max(abs(low), abs(high))
    return (held >= low - slack) & (held <= high + slack)


def _like(values: Tensor, coordinates: Sequence[ArrayLike | Tensor]) -> Any:
    """The values as a tensor like those among the coordinates, or for NumPy if there is none."""
    tensors = [c for c in coordinates if isinstance(c, Tensor)]
    if not tensors:
        return values.detach().cpu().numpy()[()]
    dtype = reduce(torch.promote_types, [c.dtype for c in tensors])
    return values.to(tensors[0].device, dtype if dtype.is_floating_point else values.dtype)


def _like_tensor(
    values: Tensor, coordinates: Sequence[ArrayLike | Tensor], change: Callable[..., Tensor], *points: Tensor
) -> Tensor:
    """The values as a tensor in any case, with the gradients that `change` gives at flat points."""
    if torch.is_grad_enabled() and values.numel():
        values = values + change(*(each.detach().flatten() for each in points)).view(values.shape).to(values)
    return _like(values, coordinates) if any(isinstance(c, Tensor) for c in coordinates) else values


def _floats(values: ArrayLike) -> np.ndarray:
    """A fresh array that torch can take. float32 stays, since it says how coarsely the edges are rounded."""
    array = np.asarray(values)
    return np.array(array, dtype=np.float32 if array.dtype == np.float32 else np.float64, order="C")
