"""The law's functions as the programs that `kernel/terms.c` runs."""

import math
from collections.abc import Sequence
from typing import Any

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
        units = dict(zip(self.law.variables, self.law.scaling.amplitudes, strict=True))
        if isinstance(terms, Coupled):
            trees, ends = terms.as_trees(), dict.fromkeys(self._floors, (0.0, math.inf))
        else:
            (own,) = terms.values()
            trees, ends = (
                [own.stated.tree()],
                {"u": _kept(self.law, own.stated.usable) if straight else own.stated.usable},
            )
        for name, usable in ends.items():
            trees = [
                _continued(tree, name, usable, straight * constants.STRAIGHT * units[name]) for tree in trees
            ]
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


def _kept(law: Law, usable: tuple[float, float]) -> tuple[float, float]:
    """The range that one field cannot leave. Beyond it a flux may have waves that would keep an overshoot.

    It is that of the data or, where mass piles up, it ends at a state whose flux only touches zero.
    """
    scalar, data = law.scalar, law.data_ranges[law.fields[0]]
    if scalar.keeps_range or law.has_source:
        return data if scalar.keeps_range and data[0] < data[1] else usable
    z = torch.stack(scatter(law.spans, 8), 1)
    states, kinds = scalar.godunov(0, z[:1]).extrema[..., 0]
    states = states[kinds != 0]
    still = (law.flux(states[:, None].expand(-1, len(z)), 0, z) - scalar.zero_flux(0)).abs().amax(
        1
    ) < constants.NO_FLUX
    states, margin = (
        law.scaling.value_from_unit(states[still]).tolist(),
        constants.NO_FLUX**0.5 * law.scaling.amplitude,
    )
    low = max([usable[0], *(u for u in states if u < data[0] + margin)])
    high = min([usable[1], *(u for u in states if u > data[1] - margin)])
    return (low, high) if high - low > 2 * margin else usable


def _continued(whole: Node, name: str, usable: tuple[float, float], step: float) -> Node:
    """The tree, level past the `usable` values of a field, or straight from a `step` inside them.

    A root then has a finite slope at its end, which Newton's method needs.
    """
    inside = u = variable(name)
    past = constant(0.0)
    for way, op, end in zip((-1, 1), ("maximum", "minimum"), usable, strict=True):
        if not math.isfinite(end):
            continue
        near = end - way * step
        inside = apply(op, inside, near)
        if step:
            rise = apply("sub", *(substitute(whole, name, constant(at)) for at in (end, near)))
            beyond = apply("maximum", apply("div", apply("sub", u, near), end - near), 0.0)
            past = apply("add", past, apply("mul", beyond, rise))
    return (
        whole
        if inside is u or name not in whole.names
        else apply("add", substitute(whole, name, inside), past)
    )
