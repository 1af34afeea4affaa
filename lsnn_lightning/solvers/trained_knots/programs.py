"""The law's functions as the programs that `kernel/terms.c` runs."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from lsnn_lightning.equations.coupled import Coupled
from lsnn_lightning.equations.law import Law
from lsnn_lightning.functions.expression import Node, apply, compile_tree, constant, substitute, variable
from lsnn_lightning.functions.search import scatter
from lsnn_lightning.functions.straight_line import StraightLine
from lsnn_lightning.solvers.features import functions, is_linear
from lsnn_lightning.solvers.trained_knots import constants
from lsnn_lightning.solvers.trained_knots.kernel import ffi, lib


class _End(NamedTuple):
    """A term is not to be evaluated beyond a `value` of a `field`, upward or downward by its `way`."""

    field: str
    way: int
    value: float
    touches: bool = False  # it is a flux, and only touches zero there


class Programs:
    """Writes the `Term`s of one law, and keeps their memory alive.

    What only Python can evaluate is called back, for many points at once. An exception there, Ctrl-C
    included, cannot pass through C. So it is kept while the call gives NaN, and then `check` raises it.
    """

    def __init__(self, law: Law) -> None:
        self.law, self.variables = law, (*law.variables, "x", "t")
        self._kept: list[Any] = []
        self._error: BaseException | None = None
        self.poles, self._floors = _ends_at_zero(law)

    def check(self) -> None:
        if self._error:
            raise self._error

    def of(self, terms: Any, unit: float, straight: bool = False) -> dict[str, Any]:
        """A flux, storage, diffusion or source, times `unit` over each field's amplitude.

        It goes on past the values for which it is stated, as `_continued` says: `straight` on, or level.
        """
        if not terms:
            return {}
        law, units = self.law, dict(zip(self.law.variables, self.law.scaling.amplitudes, strict=True))
        if isinstance(terms, Coupled):
            trees, ends = terms.as_trees(), [_End(name, -1, 0.0) for name in self._floors]
        else:
            (own,) = terms.values()
            trees, ends = [own.stated.tree()], _ends_of_one(law, own.stated.usable, terms is law.fluxes[0])
        for end in ends:
            trees = [_continued(tree, end, straight * units[end.field]) for tree in trees]
        term = self.term(trees, [unit / each for each in units.values()])
        return term | {"linear": is_linear(functions(terms), self.law.variables)}

    def term(
        self, trees: Sequence[Node], factors: Sequence[float], shifts: Sequence[float] = ()
    ) -> dict[str, Any]:
        """For each field, (tree − shift) · factor."""
        line = StraightLine(ffi, lib, trees, self.variables)
        names = frozenset[str]().union(*(tree.names for tree in trees))
        calls = [compile_tree(node, self.variables) for node in line.calls]

        def call(which: int, count: int, points: Any, out: Any) -> None:
            if self._error is None:
                rows = np.frombuffer(ffi.buffer(points, len(self.variables) * lib.CHUNK * 8))
                values = calls[which](torch.tensor(rows.reshape(-1, lib.CHUNK)[:, :count]).unbind())
                np.frombuffer(ffi.buffer(out, count * 8))[:] = values.numpy(force=True)

        term = {
            "given": True,
            "of_fields": not names.isdisjoint(self.law.variables),
            "of_x": "x" in names,
            "of_t": "t" in names,
            "length": len(line.code),
            "first": line.first,
            "code": line.code,
            "constants": line.constants,
            "shifts": ffi.new("double[]", list(shifts) or len(trees)),
            "factors": ffi.new("double[]", list(factors)),
            "results": ffi.new("int32_t[]", line.results),
            "tables": line.tables,
            "call": ffi.callback("Callback", call, onerror=self._keep) if calls else ffi.NULL,
        }
        self._kept += [line, term]
        return term

    def _keep(self, kind: type, error: BaseException, traceback: Any) -> None:
        self._error = error.with_traceback(traceback)


def _ends_at_zero(law: Law) -> tuple[list[bool], list[str]]:
    """By field, whether it starts positive and the law has a pole at 0, as for a depth. And the fields of a
    system for which the law ends at 0, as a root does, so that rounding alone could take them out of it.
    """
    count = len(law.fields)
    if count == 1:
        return [False], []
    z, own = torch.stack(scatter(law.spans, 4), 1), torch.eye(count, dtype=torch.float64)[:, None]
    at_zero = law.initial(z[:, :1]) * (1 - own)
    u = torch.stack([at_zero, at_zero - constants.STRAIGHT * own])
    terms = law.flux(u, 0, z) + law.storage(u, z) + law.diffusion(u, 0, z) + law.source(u, z)
    at, below = terms.isfinite().flatten(2).all(2).tolist()
    poles = [law.data_ranges[name][0] > 0 and not finite for name, finite in zip(law.fields, at, strict=True)]
    return poles, [name for k, name in enumerate(law.fields) if at[k] and not below[k]]


def _ends_of_one(law: Law, usable: tuple[float, float], is_flux: bool) -> list[_End]:
    """A flux also ends where the solution must, since beyond that it may have waves that keep an overshoot.

    That is with the data or, where mass piles up, at a state at which the flux only touches zero.
    """
    scalar, data = law.scalar, law.data_ranges[law.fields[0]]
    ends = [_End("u", way, value) for way, value in zip((-1, 1), usable, strict=True)]
    if is_flux and scalar.keeps_range and data[0] < data[1]:
        ends = [_End("u", way, value) for way, value in zip((-1, 1), data, strict=True)]
    elif is_flux and not (scalar.keeps_range or law.has_source):
        z = torch.stack(scatter(law.spans, 8), 1)
        states, kinds = scalar.godunov(0, z[:1]).extrema[..., 0]
        fluxes = law.flux(states[:, None].expand(-1, len(z)), 0, z) - scalar.zero_flux(0)
        zeros = law.scaling.value_from_unit(states[(kinds != 0) & (fluxes.abs().amax(1) < constants.NO_FLUX)])
        margin = constants.NO_FLUX**0.5 * law.scaling.amplitude
        for i, end in enumerate(ends):
            beyond = [
                u
                for u in zeros.tolist()
                if margin < end.way * (u - data[i]) < end.way * (end.value - data[i])
            ]
            ends[i] = _End("u", end.way, min(beyond, key=lambda u: abs(u - data[i])), True) if beyond else end
    return [end for end in ends if math.isfinite(end.value)]


def _continued(whole: Node, end: _End, unit: float) -> Node:
    """The tree, level past an end. With the field's `unit` it goes straight on instead.

    It does so from just inside, so that a root has a finite slope, which Newton's method needs.
    A flux that touches zero goes on along a wider chord, so that it pushes an overshoot back.
    """
    if end.field not in whole.names:
        return whole
    u, step = variable(end.field), end.way * constants.STRAIGHT * unit
    near = end.value - step * (not end.touches)
    level = substitute(whole, end.field, apply("minimum" if end.way > 0 else "maximum", u, near))
    if not unit:
        return level

    def chord(other: float) -> Node:
        rise = apply("sub", *(substitute(whole, end.field, constant(at)) for at in (other, near)))
        return apply("div", rise, other - near)

    slope = chord(near - end.way * constants.WIDE_CHORD * unit if end.touches else end.value)
    slope = apply(
        "where", apply("eq", slope, slope), slope, chord(near - step)
    )  # if the end itself has no value
    past = apply("maximum" if end.way > 0 else "minimum", apply("sub", u, near), 0.0)
    return apply("add", level, apply("mul", past, slope))
