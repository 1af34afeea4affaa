"""The values of u for which a law is stated."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch

from lsnn_lightning.equations.terms import Stated
from lsnn_lightning.functions.expression import Node, compile_tree, constant, rebuilt
from lsnn_lightning.functions.formula import Formula
from lsnn_lightning.functions.function import Function
from lsnn_lightning.functions.search import scatter


@dataclass(frozen=True)
class RangeEnd:
    """An end of the values for which a law is stated.

    The function `key` has no value beyond `u`, in the user's units, or has a pole or a jump there.
    """

    u: float
    key: str


def ends_of(terms: Sequence[Stated], data: tuple[float, float]) -> tuple[RangeEnd, RangeEnd]:
    """The lower and upper end of what all the fluxes and the source cover. That includes the `data`."""
    ends = []
    for side, way in enumerate((-1, 1)):
        found = [RangeEnd(term.usable[side], term.function.key) for term in terms]
        for term in terms:
            for table in (table for table in term.function.tables() if table.depends_on("u")):
                row = float(table.landmarks("u", -math.inf, math.inf)[-side])
                if _counts(table, term, math.nextafter(row, way * math.inf)):
                    found.append(RangeEnd(row, table.key))
        nearest = min(found, key=lambda end: way * end.u)
        ends.append(RangeEnd(way * max(way * nearest.u, way * data[side]), nearest.key))
    return ends[0], ends[1]


def _counts(table: Function, term: Stated, u: float) -> bool:
    """Whether the term takes anything from the table at this u, which is not so in `where(u <= 1, g, 0)`."""

    def without(node: Node) -> Node:
        if node.function is table:
            return constant(math.nan)
        return rebuilt(node, [without(arg) for arg in node.args]) if node.args else node

    if not isinstance(function := term.function, Formula):
        return True
    values = compile_tree(without(function.tree), function.variables)(scatter([(u, u), *term.box[1:]]))
    return bool(torch.isnan(values).any())
