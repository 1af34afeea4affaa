"""The law's functions as the programs that `kernel/terms.c` runs."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from lsnn_lightning.equations.coupled import Coupled
from lsnn_lightning.equations.law import Law
from lsnn_lightning.equations.terms import Stated
from lsnn_lightning.functions.expression import Node, apply, compile_tree, constant, substitute, variable
from lsnn_lightning.functions.straight_line import StraightLine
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

    def check(self) -> None:
        if self._error:
            raise self._error

    def of(self, terms: Any, unit: float, step: float = 0.0) -> dict[str, Any]:
        """A flux, storage, diffusion or source, times `unit` over each field's amplitude.

        That of one field goes on past the values for which it is stated, as `_continued` says.
        """
        if not terms:
            return {}
        if isinstance(terms, Coupled):
            return self.term(terms.as_trees(), [unit / each for each in self.law.scaling.amplitudes])
        (own,) = terms.values()
        return self.term([_continued(own.stated, step)], [unit / self.law.scaling.amplitude])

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


def _continued(stated: Stated, step: float) -> Node:
    """The tree, level past its usable values of u. With a `step` it is instead straight from that far inside.

    A root then has a finite slope at its end, which Newton's method needs.
    """
    whole, u = stated.tree(), variable("u")
    inside, past = u, constant(0.0)
    for way, op, end in zip((-1, 1), ("maximum", "minimum"), stated.usable, strict=True):
        if not math.isfinite(end):
            continue
        near = end - way * step
        inside = apply(op, inside, near)
        if step:
            rise = apply("sub", *(substitute(whole, "u", constant(at)) for at in (end, near)))
            beyond = apply("maximum", apply("div", apply("sub", u, near), end - near), 0.0)
            past = apply("add", past, apply("mul", beyond, rise))
    return whole if inside is u else apply("add", substitute(whole, "u", inside), past)
