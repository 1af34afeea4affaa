"""Expression trees as tensors and plain values, from which they are built again with no code from a file."""

import torch

from lsnn_lightning.functions.expression import COMPARISONS, FUNCTIONS_OF_ONE, LOGIC, Node
from lsnn_lightning.functions.piecewise import Piecewise

OPERATIONS = {
    *("constant", "variable", "piecewise", "where"),
    *("add", "sub", "mul", "div", "neg", "pow", "remainder", "minimum", "maximum", "hypot", "atan2"),
    *FUNCTIONS_OF_ONE,
    *COMPARISONS,
    *LOGIC,
}
Row = tuple[
    str, list[int], float, str, list[torch.Tensor]
]  # op, the rows of its arguments, value, name, pieces


def pack_tree(tree: Node) -> list[Row] | None:
    """A row for each node, after those of its arguments. None if the tree calls a user's Python code."""
    nodes = tree.in_order()
    if any(node.op == "call" for node in nodes):
        return None
    row = {node: index for index, node in enumerate(nodes)}
    return [
        (node.op, [row[arg] for arg in node.args], float(node.value), node.name, _packed(node.function))
        for node in nodes
    ]


def unpack_tree(rows: list[Row]) -> Node:
    nodes: list[Node] = []
    for op, args, value, name, arrays in rows:
        if op not in OPERATIONS:
            raise ValueError(f"a saved formula has the unknown operation {op!r}; upgrade lsnn-lightning")
        pieces = Piecewise(*(each.numpy() for each in arrays)) if arrays else None
        nodes.append(Node(op, [nodes[index] for index in args], value, name, pieces))
    return nodes[-1]


def _packed(pieces: Piecewise | None) -> list[torch.Tensor]:
    return (
        [torch.tensor(each) for each in (pieces.edges, pieces.coefficients, pieces.breaks)] if pieces else []
    )
