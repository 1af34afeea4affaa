"""Tabulated data, joined linearly."""

import copy
import io
import itertools
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from lsnn_lightning.errors import InputError
from lsnn_lightning.functions.expression import Node, apply, variable
from lsnn_lightning.functions.function import Function, Ranges, digest
from lsnn_lightning.functions.piecewise import Piecewise
from lsnn_lightning.functions.search import doubles
from lsnn_lightning.io.clock import SERIAL, Clock, quoted_time

# A table may stop short of the domain by this share of it, as 6.283 does of 2π.
SHORTFALL = 1e-4
# Along a periodic axis it may stop short of each end by one of its steps, with room for rounded coordinates.
RING_SHORTFALL = 1.5


@dataclass(frozen=True)
class Origin:
    """Where a table came from: its entry in a config, how a message names its ends, and its text file."""

    entry: dict[str, Any]
    ends: tuple[str, str]
    raw: bytes
    columns: str = ""  # which was taken as what
    first: str = ""  # the name in the heading of its first coordinate
    text: tuple[dict[str, Any], bytes] | None = None  # keys and rows to save, where its knots do not say all
    clock: Clock | None = None


def _on_grid(points: Sequence[Tensor], table: Tensor, *axes: Tensor) -> Tensor:
    """Multilinear interpolation, with one tensor of coordinates and one of knots for each axis."""
    cells, shares = [], []
    for x, knots in zip(points, axes, strict=True):
        cell = (torch.searchsorted(knots, x, right=True) - 1).clamp(0, len(knots) - 2)
        cells.append(cell)
        shares.append(((x - knots[cell]) / (knots[cell + 1] - knots[cell])).clamp(0, 1))
    corners = [table[index] for index in itertools.product(*((cell, cell + 1) for cell in cells))]
    for share in reversed(shares):
        corners = [torch.lerp(a, b, share) for a, b in zip(corners[::2], corners[1::2], strict=True)]
    return corners[0]


def along_line(z: Tensor, knots: Tensor, heights: Tensor, extends: bool) -> Tensor:
    """Linear interpolation that autograd can follow in all its arguments. Knots may be repeated."""
    wide = knots.diff().nonzero()[:, 0]
    piece = wide[torch.searchsorted(knots.detach()[wide[1:]], z.detach().contiguous(), right=True)]
    share = (z - knots[piece]) / (knots[piece + 1] - knots[piece])
    return torch.lerp(heights[piece], heights[piece + 1], share if extends else share.clamp(0, 1))


def round_ring(knots: np.ndarray, lower: float, upper: float) -> tuple[np.ndarray, np.ndarray]:
    """The rows that cover a periodic axis, and how far each is moved: all, and some from the other end."""
    shifts = np.repeat([lower - upper, 0, upper - lower], len(knots))
    places = np.tile(knots, 3) + shifts
    used = np.flatnonzero((shifts == 0) | (places < knots[0]) | (places > knots[-1]))
    first = np.searchsorted(places[used], min(lower, knots[0]), "right") - 1
    used = used[max(first, 0) : np.searchsorted(places[used], max(upper, knots[-1])) + 1]
    return used % len(knots), shifts[used]


class Table(Function):
    """Values (n1, ...) on a grid of rising `knots`, by name of variable. A repeated knot is a jump.

    Past its ends a table keeps its last value or, if it `extends`, its last slope.
    """

    def __init__(
        self,
        key: str,
        variables: tuple[str, ...],
        knots: dict[str, np.ndarray],
        values: np.ndarray,
        origin: Origin,
        extends: bool,
    ) -> None:
        super().__init__(key, variables)
        self._origin, self._extends, self.columns = origin, extends, origin.columns
        self.first_heading = origin.first
        self._rings: dict[str, tuple[float, float]] = {}  # the axes along which its ends have been joined
        self._set_rows(knots, values)

    def _set_rows(self, knots: dict[str, np.ndarray], values: np.ndarray) -> None:
        self.knots = {name: torch.tensor(np.ascontiguousarray(axis)) for name, axis in knots.items()}
        self.values = torch.tensor(np.ascontiguousarray(values))
        self._tree: Node | None = None
        grid = (self.values, *self.knots.values())
        self._parts = {torch.device("cpu"): self._line() if len(knots) == 1 else grid}

    def joined(self, rings: Mapping[str, tuple[float, float]]) -> Self:
        """With its last row joined to its first along those periodic axes of which it lacks a cell."""
        short = {name: span for name, span in rings.items() if self._lacks_a_cell(name, *span)}
        if not short:
            return self
        knots, values = {name: axis.numpy() for name, axis in self.knots.items()}, self.values.numpy()
        for name, span in short.items():
            rows, shifts = round_ring(knots[name], *span)
            knots[name], values = knots[name][rows] + shifts, values.take(rows, list(knots).index(name))
        table = copy.copy(self)
        table._rings = short
        table._set_rows(knots, values)
        return table

    def _lacks_a_cell(self, name: str, lower: float, upper: float) -> bool:
        if name not in self.knots:
            return False
        knots = self.knots[name]
        gaps, steps = torch.stack([knots[0] - lower, upper - knots[-1]]), knots.diff()[[0, -1]]
        return bool((gaps > SHORTFALL * (upper - lower)).any() and (gaps < RING_SHORTFALL * steps).all())

    def _line(self) -> tuple[Tensor, ...]:
        """The starts, values, slopes and ends of the pieces. The last starts at the last row."""
        (knots,) = self.knots.values()
        slopes = self.values.diff() / knots.diff()  # not finite at a jump, on whose piece no point falls
        return knots, self.values, torch.cat([slopes, slopes[-1:]]), knots[1:]

    def __call__(self, *values: Tensor) -> Tensor:
        device = values[0].device
        if device not in self._parts:
            self._parts[device] = tuple(part.to(device) for part in self._parts[torch.device("cpu")])
        points = [values[self.variables.index(name)].detach().contiguous() for name in self.knots]
        if len(points) == 1:
            knots, heights, slopes, ends = self._parts[device]
            x = points[0] if self._extends else points[0].clamp(knots[0], knots[-1])
            piece = torch.searchsorted(ends, x, right=True)
            return torch.addcmul(heights.take(piece), slopes.take(piece), x - knots.take(piece))
        return _on_grid(points, *self._parts[device])

    def followed(self, *values: Tensor) -> Tensor:
        if len(self.knots) > 1:
            return self(*values)
        (knots,) = self.knots.values()
        return along_line(self._coordinate(values), knots, self.values, self._extends)

    def _coordinate(self, values: Sequence[Tensor]) -> Tensor:
        (name,) = self.knots
        return values[self.variables.index(name)]

    def describe(self) -> dict[str, Any]:
        return dict(self._origin.entry)

    def fingerprint(self, box: Ranges) -> str:
        """Rows after the box's last time are left out, so that a run can resume with a longer record."""
        knots, values = dict(self.knots), self.values
        if "t" in knots:
            count = int((knots["t"] < box[-1][1]).sum()) + 1
            knots["t"], values = knots["t"][:count], values[..., :count]
        parts = [part + 0.0 for part in (*knots.values(), values)]  # adding 0 turns −0 into 0
        return digest(*(part.numpy().astype("<f8").tobytes() for part in parts))

    def depends_on(self, name: str) -> bool:
        return name in self.knots

    def as_tree(self, box: Ranges) -> Node:
        self._tree = self._tree or self._as_tree()
        return self._tree

    def _as_tree(self) -> Node:
        if len(self.knots) > 1:
            return Node("call", [variable(name) for name in self.variables], function=self)
        ((name, knots),) = self.knots.items()
        z = variable(name)
        if not self._extends:
            z = apply("minimum", apply("maximum", z, float(knots[0])), float(knots[-1]))
        return Node("piecewise", [z], function=Piecewise.through(knots.numpy(), self.values.numpy()))

    def tables(self) -> list[Function]:
        return [self]

    def landmarks(self, name: str, lower: float, upper: float) -> Tensor:
        return self.knots.get(name, doubles([]))

    def known_range(self, box: Ranges) -> tuple[float, float]:
        self.check_covers(box)
        axes = [
            self._corners(name, lower, upper) if name in self.knots else doubles([lower])
            for name, (lower, upper) in zip(self.variables, self.inside(box), strict=True)
        ]
        slabs = axes[0].split(max(1, 2**18 // math.prod(len(axis) for axis in axes[1:])))
        ranges = [self(*torch.meshgrid(slab, *axes[1:], indexing="ij")).aminmax() for slab in slabs]
        return min(float(low) for low, _ in ranges), max(float(high) for _, high in ranges)

    def inside(self, box: Ranges) -> Ranges:
        spans = dict(zip(self.variables, box, strict=True))
        for name, knots in self.knots.items():
            lower, upper = spans[name]
            if (knots == upper).sum() > 1:
                spans[name] = lower, math.nextafter(upper, lower)
        return list(spans.values())

    def _corners(self, name: str, lower: float, upper: float) -> Tensor:
        """Where along one axis the extremes can lie: the ends, the rows, and both sides of jumps."""
        knots = self.knots[name]
        before_jumps = knots[1:][knots.diff() == 0].nextafter(doubles([-math.inf]))
        return torch.cat([doubles([lower, upper]), knots, before_jumps]).clamp(lower, upper).unique()

    def check_covers(self, box: Ranges) -> None:
        for name, knots in self.knots.items():
            lower, upper = box[self.variables.index(name)]
            first, last, slack = float(knots[0]), float(knots[-1]), SHORTFALL * (upper - lower)
            if first > lower + slack or last < upper - slack:
                clock = self._origin.clock if name == "t" else None
                a, b, c, d = (quoted_time(end, clock) for end in (first, last, lower, upper))
                hint = f". {SERIAL}" if clock and clock.are_serial(knots.numpy(force=True), upper) else ""
                raise InputError(
                    f"{self.key}: {self._origin.ends[first <= lower + slack]}: the table covers {name} from "
                    f"{a} to {b}, but is needed from {c} to {d}{hint}"
                )

    def as_file(self) -> tuple[dict[str, Any], bytes]:
        """A config's entry with a bare file name, and the content that reads back as this table."""
        entry = self._origin.entry
        if self._origin.raw:
            return {**entry, "file": Path(entry["file"]).name}, self._origin.raw
        grid, buffer = torch.meshgrid(*self.knots.values(), indexing="ij"), io.BytesIO()
        np.save(buffer, torch.stack([*grid, self.values], -1).flatten(0, -2).numpy())
        name = "-".join(re.findall(r"\w+", self.key)[1:]) + ".npy"
        of = {"of": entry["of"]} if "of" in entry else {}
        path = Path(entry.get("file", name))
        if self._origin.text:
            return {"file": f"{path.stem}.csv", **of, **self._origin.text[0]}, self._origin.text[1]
        return {"file": path.name, **of}, buffer.getvalue()
