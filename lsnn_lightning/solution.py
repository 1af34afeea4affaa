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

from lsnn_lightning.autodiff import is_transforming, refused, uncompiled
from lsnn_lightning.devices import moved
from lsnn_lightning.equations.scaling import Scaling
from lsnn_lightning.equations.units import ParameterRanges, Units
from lsnn_lightning.errors import InputError, suggest
from lsnn_lightning.functions.held import Held
from lsnn_lightning.io import storage
from lsnn_lightning.io.plain import plain
from lsnn_lightning.mesh.blocks import Box, Point
from lsnn_lightning.network.base import Network
from lsnn_lightning.network.chain import Chain
from lsnn_lightning.network.derivatives import figure
from lsnn_lightning.network.points import Coordinate, as_tensor, like, within
from lsnn_lightning.network.registry import pack, unpack
from lsnn_lightning.network.tracking import Sensitivity, Shocks

if TYPE_CHECKING:
    import xarray

CHUNK = 16_384  # points in one network call: the activations then stay in the cache
ONLY_PLACES = "shocks: of these only `place` has a gradient by the law's tensors. Use the values beside it."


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
    remark = ""  # how it was made, or what its bound assumes, if a user should know
    sensitivity: Sensitivity | None = None  # if the law has tensors or modules that require gradients
    refusal: tuple[str, list[Tensor]] | None = None  # why there is no gradient by some of them, and by which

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
        member._varied(values, checked=True)
        member.sensitivity, member.refusal = self.sensitivity, self.refusal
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

    def forward(self, /, *coordinates: Coordinate, **parameters: Coordinate) -> Any:
        """Values at the coordinates x, [y, [z,]] t, which are broadcast against each other.

        If any of them is a tensor, so is the result, and it is differentiable; otherwise it is NumPy's.
        Points that are not covered raise ValueError. An exported program cannot raise, and gives NaN.
        """
        names = (*self.axes, "t")
        if len(coordinates) != len(names):
            raise TypeError(f"expected solution({', '.join(names)}), got {len(coordinates)} arguments")
        has_law = self.sensitivity or self.refusal
        if torch.compiler.is_exporting() or (torch.compiler.is_dynamo_compiling() and not has_law):
            return like(self._traced(coordinates, parameters), (*coordinates, *parameters.values()))
        return self._called(coordinates, parameters)

    @uncompiled
    def _called(self, coordinates: Sequence[Coordinate], parameters: Mapping[str, Coordinate]) -> Any:
        given, arguments = self._tensors(coordinates), (*coordinates, *parameters.values())
        is_trained = self.blocks[-1].network.is_trained
        if is_trained and is_transforming():
            return self._result(self._traced(coordinates, parameters), arguments)
        varied = self._varied(parameters, checked=True)

        def value(*columns: Tensor) -> Tensor:
            for axis, name in enumerate((*self.axes, "t")):
                self._check(name, axis, columns[axis], given[axis].dtype)
            z = self._points(columns, varied)
            values = self._by_own_block(z.reshape(-1, z.shape[-1])).reshape(z.shape[:-1])
            return self.scaling.value_from_unit(values)

        columns = list(map(self._widened, given))
        if is_trained:  # autograd follows such a network by itself, and to any order
            return self._result(value(*columns), arguments)
        return self._result(self._figure(value, columns, "values"), arguments)

    def _traced(self, coordinates: Sequence[Coordinate], parameters: Mapping[str, Coordinate]) -> Tensor:
        """The values by steps that do not depend on the points."""
        given = self._tensors(coordinates)
        columns = list(map(self._widened, given))
        inside = [self._inside(axis, columns[axis], each.dtype) for axis, each in enumerate(given)]
        values = self._by_every_block(self._points(columns, self._varied(parameters, checked=False)))
        return self.scaling.value_from_unit(torch.where(reduce(torch.logical_and, inside), values, torch.nan))

    @uncompiled
    def bound(self, t: Coordinate) -> Any:
        """A bound on ∫ |v − u| dx at the time t, u being the true solution; infinity if there is none."""

        def value(chain: Chain, t: Tensor) -> Tensor:
            return chain.bound(t) * self._mass_unit

        return like(self._of_chain(value, "", t=t).detach(), [t])

    @uncompiled
    def integral(self, a: Coordinate, b: Coordinate, t: Coordinate) -> Any:
        """∫ v dx from a to b at the time t, exactly. Arguments and results are like those of a call."""
        self._need_line("integral")

        def value(chain: Chain, a: Tensor, b: Tensor, t: Tensor) -> Tensor:
            return chain.integral(a, b, t) * self._mass_unit + (b - a) * (
                self.scaling.length[0] * self.scaling.offset
            )

        return self._result(self._of_chain(value, "integral", a=a, b=b, t=t), [a, b, t])

    @uncompiled
    def passed(self, x: Coordinate, t: Coordinate) -> Any:
        """What has crossed x toward greater x between the times 0 and t: the integral of the flux there."""
        self._need_line("passed")

        def value(chain: Chain, x: Tensor, t: Tensor) -> Tensor:
            return chain.passed(x, t) * self._mass_unit

        return self._result(self._of_chain(value, "passed", x=x, t=t), [x, t])

    @uncompiled
    def shocks(self, t: Coordinate) -> Any:
        """The `Shocks` at the time t, from left to right. Their number varies, so many times give a list."""
        self._need_line("shocks")
        (given,), scaling = self._tensors([t]), self.scaling
        if given.ndim:
            return [self.shocks(each) for each in (t if isinstance(t, Tensor) else np.asarray(t))]

        self._check("t", -1, time := self._widened(given), given.dtype)
        place, left, right, speed = self._chain().shocks(self._to_unit(-1, time))
        place, speed = (
            scaling.from_unit(place[:, None])[:, 0],
            speed * (scaling.length[0] / scaling.length[1]),
        )
        rest = [scaling.value_from_unit(left), scaling.value_from_unit(right), speed]
        if not isinstance(t, Tensor):
            return Shocks(*(like(field, [t]) for field in (place, *rest)))
        if self.sensitivity:
            place = place + self._figure(lambda x, t: 0 * t, [place.detach(), time], "shifts")
            barrier = refused(ONLY_PLACES, [each.given for each in self.sensitivity.held])
            rest = [field * (1 + barrier) for field in rest]
        return Shocks(*(self._result(field, [t]) for field in (place, *rest)))

    def _of_chain(self, value: Callable[..., Tensor], change: str, **coordinates: Coordinate) -> Tensor:
        """`value` of the chain, of flat places along x and of the time, in the solver's units."""
        given = self._tensors(coordinates.values())

        def of_columns(*columns: Tensor) -> Tensor:
            for name, column, each in zip(coordinates, columns, given, strict=True):
                self._check(name, -(name == "t"), column, each.dtype)
            points = self._in_units(columns)
            return value(self._chain(), *(each.flatten() for each in points)).view(points[0].shape)

        return self._figure(of_columns, list(map(self._widened, given)), change)

    def _figure(self, value: Callable[..., Tensor], columns: list[Tensor], change: str) -> Tensor:
        """`value(*columns)`, with first derivatives by those, the law's tensors and any free weights.

        `change` names the method of `Sensitivity` that belongs to it.
        """

        def of_columns(*columns: Tensor) -> Tensor:
            wide = [moved(each, torch.device("cpu"), torch.float64) for each in columns]
            return getattr(self.sensitivity, change)(*(each.flatten() for each in self._in_units(wide)))

        weights = self.parameters() if torch.is_grad_enabled() else ()
        held = [Held(each, each) for each in weights if each.requires_grad]
        if self.sensitivity and change:
            return figure(value, columns, held + self.sensitivity.held, of_columns)
        return figure(value, columns, held)

    def _result(self, values: Tensor, arguments: Sequence[Coordinate]) -> Any:
        """A tensor if an argument is one, or if the law has tensors whose gradients may be asked for."""
        refusal = self.refusal if torch.is_grad_enabled() else None
        if refusal:
            values = values * (1 + refused(*refusal))
        for_numpy = any(isinstance(each, np.ndarray) and each.ndim for each in arguments)
        return like(values, arguments, keep=bool(self.sensitivity or (refusal and not for_numpy)))

    @property
    def _mass_unit(self) -> float:
        return self.scaling.amplitude * math.prod(self.scaling.length[:-1])

    def _chain(self) -> Chain:
        return Chain(
            self.blocks, self.reach, (self.lower[0] - self.scaling.origin[0]) / self.scaling.length[0]
        )

    def _varied(self, given: Mapping[str, Coordinate], checked: bool) -> list[Tensor]:
        """The values of the varied parameters, in their order."""
        given = self._spelt(given)
        for name in given.keys() - self.ranges.keys():
            hint = suggest(name, self.ranges) if self.ranges else "It was solved without solver.vary."
            raise InputError(f"{name}: this solution does not vary such a parameter. {hint}")
        tensors = self._tensors(given.get(name, self.values.get(name, math.nan)) for name in self.ranges)
        columns = list(map(self._widened, tensors))
        for (name, (low, high)), column, each in zip(self.ranges.items(), columns, tensors, strict=True):
            if checked and not (inside := within(column, each.dtype, low, high)).all():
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

    def _tensors(self, coordinates: Iterable[Coordinate]) -> list[Tensor]:
        if not self.blocks:
            raise ValueError("no block of this solution is finished")
        if torch.jit.is_tracing():
            raise RuntimeError(
                "torch.jit.trace would fix each point's block and cell; use torch.export.export"
            )
        return list(map(as_tensor, coordinates))

    def _widened(self, given: Tensor) -> Tensor:
        return moved(given, self.reach.device, self.reach.dtype)

    def _to_unit(self, axis: int, column: Tensor) -> Tensor:
        return (column - self.scaling.origin[axis]) / self.scaling.length[axis]

    def _in_units(self, columns: Sequence[Tensor]) -> Sequence[Tensor]:
        """Places along x and then a time, in the solver's units and broadcast."""
        return torch.broadcast_tensors(
            *(self._to_unit(0, x) for x in columns[:-1]), self._to_unit(-1, columns[-1])
        )

    def _points(self, columns: Sequence[Tensor], varied: Sequence[Tensor]) -> Tensor:
        """(..., D) in the solver's units."""
        return self.units.to_unit(
            torch.stack(torch.broadcast_tensors(*columns[:-1], *varied, columns[-1]), -1)
        )

    def _check(self, name: str, axis: int, column: Tensor, given: torch.dtype) -> None:
        if not (inside := self._inside(axis, column, given)).all():
            raise ValueError(
                f"{name} = {column[~inside][0].item():.10g} is outside this solution, which covers "
                f"{(*self.lower, 0)[axis]:.10g} ≤ {(*self.axes, 't')[axis]} ≤ {self.covered[axis]:.10g}"
            )

    def _inside(self, axis: int, column: Tensor, given: torch.dtype) -> Tensor:
        return within(column, given, (*self.lower, 0.0)[axis], self.covered[axis])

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
        return {name: value for name, value in vars(self).items() if name not in ("sensitivity", "refusal")}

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
            "remark": self.remark,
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
            Scaling.unpack(first["scaling"]),
            first["lower"],
            first["upper"],
            first.get("ranges"),
            first.get("values"),
        )
        solution.remark = first.get("remark", "")
        for part in (first, *rest):
            for block in part["blocks"]:
                solution.append(unpack(block["network"]), block["boxes"], block["clamp"])
        return solution

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one file, which `lsnn_lightning.load` opens."""
        storage.write(Path(path).expanduser(), "solution", self.pack())
