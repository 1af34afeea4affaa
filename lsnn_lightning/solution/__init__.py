"""`Solution`: finished blocks, chained into one function of space and time in the user's units.

`arguments` turns what a caller gives into checked tensors, `blocks` finds the values there, `quantities` the
integrals, flows and shocks, and `derivatives` lets autograd differentiate what it cannot follow by itself.
`motion` gives fluxes and velocities from the terms that `kept_law` keeps, and `particles` follows those.
"""

import copy
import dataclasses
import math
import os
import warnings
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from functools import reduce
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from lsnn_lightning.autodiff import is_tracked, is_transforming, refused, uncompiled
from lsnn_lightning.devices import moved
from lsnn_lightning.equations.scaling import ParameterRanges, Scaling
from lsnn_lightning.functions.held import Held
from lsnn_lightning.io import storage
from lsnn_lightning.io.clock import Clock, read_clock
from lsnn_lightning.io.plain import plain
from lsnn_lightning.mesh.blocks import Box, Point
from lsnn_lightning.network.registry import pack, unpack
from lsnn_lightning.network.tracking import Sensitivity, Shocks
from lsnn_lightning.solution.arguments import Argument, Coordinate, as_times, by_own_names, like
from lsnn_lightning.solution.blocks import FinishedBlock, by_every_block, by_own_block, chosen
from lsnn_lightning.solution.derivatives import figure
from lsnn_lightning.solution.kept_law import KeptLaw
from lsnn_lightning.solution.motion import Motion
from lsnn_lightning.solution.quantities import Quantities

if TYPE_CHECKING:
    import xarray

ONLY_PLACES = "shocks: of these only `place` has a gradient by the law's tensors. Use the values beside it."
NO_GRADIENT = (
    "{}: has no gradient by {}. Detach it, or use `passed`, `integral` or the values, which have one."
)
NO_BOUND = (
    "bound: the trained knots and the mesh solver have none, so it is infinite. The run's report has an "
    "estimate of the error."
)


class Solution(nn.Module):
    """u(x, t), u(x, y, t) or u(x, y, z, t) on the box from `lower` to `upper`, for 0 ≤ t ≤ `t_end`.

    It grows by `append`. A system gives its `fields` along a last axis, and `solution["h"]` is one of them as
    a solution of its own. `bound`, `integral`, `flux` and the rest need such a solution of one field.

    A solution for `ranges` of parameters takes their values by name, and otherwise uses its `values`.
    With a `clock`, a time may also be a date or a time of day.
    """

    reach: Tensor
    remark = ""  # how it was made, or what its bound assumes, if a user should know
    kept_law: KeptLaw | None = None  # in 1D, the law's terms that `flux` and particles need
    sensitivity: Sensitivity | None = None  # if the law has tensors or modules that require gradients
    refusal: tuple[str, list[Tensor]] | None = None  # why there is no gradient by some of them, and by which

    def __init__(
        self,
        scaling: Scaling,
        lower: Sequence[float],
        upper: Sequence[float],
        ranges: ParameterRanges | None = None,
        values: Mapping[str, float] | None = None,
        clock: Clock | None = None,
    ) -> None:
        super().__init__()
        self.clock = clock
        self.ranges, self.values = dict(ranges or {}), dict(values or {})
        self.scaling, self.lower, self.upper = scaling, tuple(map(float, lower)), tuple(map(float, upper))
        self.axes, self.units = tuple("xyz"[: len(self.lower)]), scaling.with_ranges(self.ranges)
        self.fields = scaling.fields
        self.blocks: list[FinishedBlock] = []
        self.covered: Point = (*self.lower, 0.0)  # the far corner of what is solved, time last
        # (d + 1, blocks): that corner after each block, in the solver's units.
        self.register_buffer("reach", torch.empty(len(self.axes) + 1, 0, dtype=torch.float64))

    @property
    def t_end(self) -> float:
        return self.covered[-1]

    @property
    def spans(self) -> dict[str, tuple[float, float]]:
        """What is covered of each coordinate, time last."""
        return dict(zip((*self.axes, "t"), zip((*self.lower, 0.0), self.covered, strict=True), strict=True))

    def __getitem__(self, field: str) -> "Solution":
        """One field. It shares the values of the blocks that are finished by now."""
        if self.fields == (field,):
            return self
        view = Solution(self.scaling[field], self.lower, self.upper, self.ranges, self.values, self.clock)
        view.to(self.reach)
        for block in self.blocks:
            view.append(block.network, block.boxes, block.clamp, self.fields.index(field), block.queues)
        view.covered, view.remark, view.refusal = self.covered, self.remark, self.refusal
        view.kept_law = self.kept_law
        view.sensitivity = self.sensitivity and self.sensitivity.of_field(field)
        return view

    def at(self, **values: float) -> "Solution":
        """The same networks, with these values of the varied parameters where a call gives none."""
        member, given = copy.copy(self), by_own_names(values, self.ranges)
        for each in self._arguments(given):
            each.check(each.column)
        member.values = self.values | {name: float(value) for name, value in given.items()}
        member.sensitivity, member.refusal = self.sensitivity, self.refusal
        return member

    def at_points(self, z: Tensor) -> Tensor:
        """Values at the points z (..., D): space, any varied parameters, and time."""
        *space, t = z.unbind(-1)
        return self(
            *space[: len(self.axes)], t, **dict(zip(self.ranges, space[len(self.axes) :], strict=True))
        )

    def append(
        self,
        network: nn.Module,
        boxes: Sequence[Box],
        clamp: tuple[float, float] | None = None,
        column: int | None = None,
        queues: Sequence[Tensor] = (),
    ) -> None:
        """Add the next block, in the solver's units. `FinishedBlock` describes the arguments."""
        block = FinishedBlock(network, boxes, self.scaling, clamp, column, queues)
        self.add_module(f"block{len(self.blocks)}", block)
        self.blocks.append(block)
        uppers = self.reach.new_tensor([upper for _, upper in block.boxes]).T
        corner = torch.cat([self.reach[:, -1:], uppers], 1).amax(1)
        self.reach = torch.cat([self.reach, corner[:, None]], 1)
        self.covered = tuple(self.scaling.from_unit(corner).tolist())

    def forward(self, /, *coordinates: Coordinate, **parameters: Coordinate) -> Any:
        """Values at the coordinates x, [y, [z,]] t, which are broadcast against each other.

        If any of them is a tensor, so is the result, and it is differentiable; otherwise it is NumPy's.
        Points that are not covered raise ValueError. An exported program cannot raise, and gives NaN.
        """
        if len(coordinates) != len(self.axes) + 1:
            raise TypeError(f"expected solution({', '.join(self.spans)}), got {len(coordinates)} arguments")
        varied = self.values | by_own_names(parameters, self.ranges)
        given = {  # in the order of a network's inputs
            **dict(zip(self.axes, coordinates, strict=False)),
            **{name: varied.get(name, math.nan) for name in self.ranges},
            "t": coordinates[-1],
        }
        has_law = self.sensitivity or self.refusal
        if torch.compiler.is_exporting() or (torch.compiler.is_dynamo_compiling() and not has_law):
            return like(self._traced(self._arguments(given)), given.values())
        return self._called(given)

    @uncompiled
    def _called(self, given: Mapping[str, Coordinate]) -> Any:
        arguments = self._arguments(given)

        def value(*columns: Tensor) -> Tensor:
            for each, column in zip(arguments, columns, strict=True):
                each.check(column)
            return self._at(columns, lambda z: by_own_block(self.blocks, self.reach, z))

        columns = [each.column for each in arguments]
        if self.sensitivity or not getattr(self.blocks[-1].network, "is_trained", True):
            values = self._figure(value, columns, "values")
        else:  # autograd follows such a module by itself, and to any order
            values = self._traced(arguments) if is_transforming() else value(*columns)
        return self._result(values, given.values())

    def _traced(self, arguments: Sequence[Argument]) -> Tensor:
        """The values by steps that do not depend on the points."""
        inside = reduce(torch.logical_and, [each.inside(each.column) for each in arguments]).flatten()
        return self._at(
            [each.column for each in arguments],
            lambda z: chosen(inside, by_every_block(self.children(), self.reach, z), torch.nan),
        )

    def _at(self, columns: Sequence[Tensor], function: Callable[[Tensor], Tensor]) -> Tensor:
        """A function of points (n, D) in the solver's units, at columns in the user's, which broadcast."""
        z = self.units.to_unit(torch.stack(torch.broadcast_tensors(*columns), -1))
        shape, count = z.shape[:-1], len(self.fields)
        values = function(z.reshape(-1, z.shape[-1])) if z.numel() else z
        return self.scaling.value_from_unit(values.reshape((*shape, count) if count > 1 else shape))

    @uncompiled
    def bound(self, t: Coordinate) -> Any:
        """A bound on ∫ |v − u| dx at the time t, u being the true solution; infinity if there is none."""
        if len(self.axes) == 1 and any(block.is_refined for block in self.blocks):
            warnings.warn(NO_BOUND, stacklevel=3)
        return like(self._quantity("bound", t=t).detach(), [t])

    @uncompiled
    def integral(self, a: Coordinate, b: Coordinate, t: Coordinate) -> Any:
        """∫ v dx from a to b at the time t, exactly. Arguments and results are like those of a call."""
        self._need_line("integral")
        return self._result(self._quantity("integral", a=a, b=b, t=t), [a, b, t])

    @uncompiled
    def passed(self, x: Coordinate, t: Coordinate) -> Any:
        """What has crossed x toward greater x between the times 0 and t: the integral of the whole flux."""
        self._need_line("passed")
        return self._result(self._quantity("passed", x=x, t=t), [x, t])

    @uncompiled
    def flux(self, x: Coordinate, t: Coordinate) -> Any:
        """What crosses x toward greater x in unit time, diffusion included."""
        return self._of_motion("flux", Motion.flux, x=x, t=t)

    @uncompiled
    def path(self, x0: Coordinate, t0: Coordinate, t: Coordinate) -> Any:
        """Where the particle that was at x0 at t0 is at t, moving at flux / storage; NaN if it has left."""
        return self._of_motion("path", Motion.path, x0=x0, t0=t0, t=t)

    @uncompiled
    def travel_time(self, a: Coordinate, b: Coordinate, t: Coordinate) -> Any:
        """How long the particle that leaves a at t takes to reach b; NaN if it does not by `t_end`."""
        return self._of_motion("travel_time", Motion.travel_time, a=a, b=b, t=t)

    def _of_motion(self, name: str, method: Callable[..., Tensor], **given: Coordinate) -> Any:
        """A figure of `Motion`. Its only gradients are those that `Sensitivity` has a method for."""
        self._need_line(name)
        arguments = self._arguments(given)
        motion = Motion(self._quantities(), self.kept_law, self.spans, name)

        @torch.no_grad()
        def value(*columns: Tensor) -> Tensor:
            for each, column in zip(arguments, columns, strict=True):
                each.check(column)
            first, *_ = columns = torch.broadcast_tensors(*columns)
            flat = [moved(each, torch.device("cpu"), torch.float64).flatten() for each in columns]
            found = method(motion, *flat) if first.numel() else flat[0]
            return moved(found, first.device, first.dtype).view(first.shape)

        columns = [each.column for each in arguments]
        values = self._figure(value, [each.detach() for each in columns], name)
        by_law = self.sensitivity.held if self.sensitivity and not hasattr(Sensitivity, name) else []
        for what, tensors in (
            ("an argument", columns),
            ("a network's weight", self.parameters()),
            ("a tensor of the law", [each.given for each in by_law]),
        ):
            if tracked := list(filter(is_tracked, tensors)):
                values = values * (1 + refused(NO_GRADIENT.format(name, what), tracked))
        return self._result(values, given.values())

    @uncompiled
    def waiting(self, t: Coordinate) -> Any:
        """What waits to enter at the time t. A last axis has the flow sides, from lower to upper."""
        self._need_line("waiting")
        (time,), quantities = self._arguments({"t": t}), self._quantities()

        def value(column: Tensor) -> Tensor:
            time.check(column)
            found = quantities.waiting(*self._in_units([column]))
            return found.view(*column.shape, found.shape[1])

        sides = len(self.blocks[-1].queues)
        if not sides:
            return like(value(time.column), [t])
        found = self._figure(lambda column: value(column).squeeze(-1), [time.column], "waiting", sides)
        return self._result(found.view(*time.column.shape, sides), [t])

    @uncompiled
    def shocks(self, t: Coordinate) -> Any:
        """The `Shocks` at the time t, from left to right. Their number varies, so many times give a list."""
        self._need_line("shocks")
        (time,) = self._arguments({"t": t})
        if time.column.ndim:
            return [self.shocks(each) for each in (t if isinstance(t, Tensor) else np.asarray(t))]
        time.check(time.column)
        place, *rest = self._quantities().shocks(self._in_units([time.column])[0][0])
        if not isinstance(t, Tensor):
            return Shocks(*(like(each, [t]) for each in (place, *rest)))
        if self.sensitivity:
            place = place + self._figure(lambda x, t: 0 * t, [place.detach(), time.column], "shifts")
            barrier = refused(ONLY_PLACES, [each.given for each in self.sensitivity.held])
            rest = [each * (1 + barrier) for each in rest]
        return Shocks(*(self._result(each, [t]) for each in (place, *rest)))

    def _quantity(self, name: str, **given: Coordinate) -> Tensor:
        """The method of `Quantities` that has this name, at places along x and then a time."""
        arguments, method = self._arguments(given), getattr(self._quantities(), name)

        def value(*columns: Tensor) -> Tensor:
            for each, column in zip(arguments, columns, strict=True):
                each.check(column)
            return method(*self._in_units(columns)).view(torch.broadcast_tensors(*columns)[0].shape)

        return self._figure(value, [each.column for each in arguments], name)

    def _quantities(self) -> Quantities:
        return Quantities(self.blocks, self.reach, self.scaling)

    def _figure(
        self, value: Callable[..., Tensor], columns: list[Tensor], change: str, parts: int = 0
    ) -> Tensor:
        """`value(*columns)`, with first derivatives by those, the law's tensors and any free weights.

        `change` names the method of `Sensitivity` that belongs to it, if there is one. A last axis of
        the value has the fields, or else so many `parts`.
        """
        parts = parts or len(self.fields)

        def of_columns(*columns: Tensor) -> Tensor:
            wide = [moved(each, torch.device("cpu"), torch.float64) for each in columns]
            return getattr(self.sensitivity, change)(*self._in_units(wide))

        weights = self.parameters() if torch.is_grad_enabled() else ()
        held = [Held(each, each) for each in weights if each.requires_grad]
        if self.sensitivity and hasattr(Sensitivity, change):
            return figure(value, columns, held + self.sensitivity.held, of_columns, parts)
        return figure(value, columns, held, fields=parts)

    def _result(self, values: Tensor, given: Collection[Coordinate]) -> Any:
        """A tensor if an argument is one, or if the law has tensors whose gradients may be asked for."""
        refusal = self.refusal if torch.is_grad_enabled() else None
        if refusal:
            values = values * (1 + refused(*refusal))
        for_numpy = any(isinstance(each, np.ndarray) and each.ndim for each in given)
        on_line = self.sensitivity and len(self.axes) == 1
        return like(values, given, keep=bool(on_line or ((self.sensitivity or refusal) and not for_numpy)))

    def _need_line(self, wanted: str) -> None:
        if self.ranges:
            raise ValueError(f"{wanted}: needs a solution without solver.vary")
        if len(self.axes) > 1:
            raise ValueError(
                f"{wanted}: needs one dimension of space, and this solution has {len(self.axes)}"
            )

    def _arguments(self, given: Mapping[str, Coordinate]) -> list[Argument]:
        """Coordinates and varied parameters by their names. Any other name is that of a place along x."""
        if given and not self.blocks:
            raise ValueError("no block of this solution is finished")
        if torch.jit.is_tracing():
            raise RuntimeError(
                "torch.jit.trace would fix each point's block and cell; use torch.export.export"
            )
        spans = self.spans | self.ranges
        axes = {name: name if name in spans else "t" if name == "t0" else "x" for name in given}
        given = {
            name: as_times(name, each, self.clock) if axes[name] == "t" else each
            for name, each in given.items()
        }
        return [Argument(name, given[name], self.reach, axis, spans[axis]) for name, axis in axes.items()]

    def _in_units(self, columns: Sequence[Tensor]) -> list[Tensor]:
        """Places along x, or one along each axis, and then a time: in the solver's units, and flat."""
        places, origin, length = columns[:-1], self.scaling.origin, self.scaling.length
        axes = [*(i % len(self.axes) for i in range(len(places))), -1]
        scaled = [(z - origin[i]) / length[i] for z, i in zip(columns, axes, strict=True)]
        return [each.flatten() for each in torch.broadcast_tensors(*scaled)]

    def to_xarray(self, **coordinates: ArrayLike) -> "xarray.DataArray | xarray.Dataset":
        """Values on a grid, with dimensions (t, x, ...). Give any axis its coordinates, or their number.

        A system gives a Dataset, with one variable for each field. A clock adds the coordinate `date`.
        """
        try:
            import xarray
        except ImportError as error:
            raise ImportError("Solution.to_xarray needs xarray: pip install xarray") from error
        if unknown := coordinates.keys() - self.spans.keys():
            raise TypeError(f"unknown axis {min(unknown)!r}; this solution has {', '.join(self.spans)}")
        if len(self.fields) > 1:
            return xarray.Dataset({name: self[name].to_xarray(**coordinates) for name in self.fields})
        grid = {}
        for name, span in self.spans.items():
            given = coordinates.get(name, (201, 101, 41)[len(self.axes) - 1])
            given = plain(as_times(name, given, self.clock) if name == "t" else given)
            grid[name] = np.linspace(*span, given) if isinstance(given, int) else np.atleast_1d(given)
        with torch.no_grad():
            values = np.asarray(self(*np.meshgrid(*grid.values(), indexing="ij", sparse=True)))
        dates = {"date": ("t", self.clock.dates(grid["t"]))} if self.clock and self.clock.dated else {}
        return xarray.DataArray(
            np.moveaxis(values, -1, 0), {**grid, **dates}, ("t", *self.axes), self.scaling.field
        )

    def __getstate__(self) -> dict[str, Any]:
        """A copy, like a saved solution, has no way back to the law."""
        return {name: value for name, value in vars(self).items() if name not in ("sensitivity", "refusal")}

    def __repr__(self) -> str:
        spans = [f"{low:g} ≤ {name} ≤ {high:g}" for name, (low, high) in (self.spans | self.ranges).items()]
        fields = f", fields={self.fields}" if self.fields != ("u",) else ""
        return f"Solution({', '.join(spans)}{fields}, blocks={len(self.blocks)})"

    def pack(self, blocks: slice = slice(None)) -> dict[str, Any]:
        """The solution, or some of its blocks, as tensors and plain values."""
        return {
            "scaling": dataclasses.asdict(self.scaling),
            "lower": self.lower,
            "upper": self.upper,
            "ranges": self.ranges,
            "values": self.values,
            "remark": self.remark,
            "law": self.kept_law and self.kept_law.pack(),
            "clock": self.clock and self.clock.describe(),
            "blocks": [
                {
                    "network": pack(each.network),
                    "boxes": each.boxes,
                    "clamp": each.clamp,
                    "column": each.column,
                    "queues": each.queues,
                }
                for each in self.blocks[blocks]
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
            read_clock(first.get("clock")),
        )
        solution.remark = first.get("remark", "")
        # That of the last part holds longest, if the run was extended.
        if saved := (first, *rest)[-1].get("law"):
            solution.kept_law = KeptLaw.unpack(saved)
        for part in (first, *rest):
            for block in part["blocks"]:
                more = block["clamp"], block.get("column"), block.get("queues", ())
                solution.append(unpack(block["network"]), block["boxes"], *more)
        return solution

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one file, which `lsnn_lightning.load` opens."""
        storage.write(Path(path).expanduser(), "solution", self.pack())
