"""A term of one field at points that stay, where its parts in x, y and z are worked out only once."""

import copy
from typing import TypeVar

from torch import Tensor

from lsnn_lightning.equations.flux import Flux
from lsnn_lightning.equations.terms import Source
from lsnn_lightning.functions.expression import Node, compile_tree, variable
from lsnn_lightning.functions.formula import Formula

ScalarTerm = TypeVar("ScalarTerm", Flux, Source)


def placed(term: ScalarTerm, z: Tensor) -> ScalarTerm:
    """The same term, but faster for these very points z (..., d+1), whose one time may change in place.

    A velocity field such as sin(πx)² sin(2πy) costs many times what the rest of a mesh's step does.
    """
    function, coordinates = term.stated.function, term._coordinates
    if not isinstance(function, Formula) or coordinates is None:
        return term
    names = function.variables[1:]
    parts: list[Node] = []

    def hoisted(node: Node) -> Node:
        """With a variable in the place of each part that depends on place alone, or on time alone."""
        if node.names == {"t"} or (node.names and node.names.isdisjoint({"u", "t"})):
            parts.append(node)
            return variable(str(len(parts)))
        return (
            Node(node.op, [hoisted(arg) for arg in node.args], function=node.function) if node.args else node
        )

    rest = compile_tree(hoisted(function.tree), ["u", *(str(i + 1) for i in range(len(parts)))])
    compiled, columns, first = (
        [compile_tree(part, names) for part in parts],
        coordinates(z),
        z[(0,) * (z.ndim - 1)],
    )
    fixed = [None if "t" in part.names else each(columns) for part, each in zip(parts, compiled, strict=True)]

    def values_of_parts(z: Tensor) -> list[Tensor]:
        now = coordinates(first[None]) if function.depends_on("t") else []
        return [each(now) if known is None else known for known, each in zip(fixed, compiled, strict=True)]

    fast, either = copy.copy(term), copy.copy(term)
    vars(fast).update(
        _coordinates=values_of_parts, _function=lambda *values: rest(values).expand_as(values[0])
    )
    vars(either)["value"] = lambda v, at=None: (fast if at is z else term).value(v, at)
    return either
