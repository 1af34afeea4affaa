"""Several expressions compiled as one, so that a part which they have in common is worked out once."""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor

from lsnn_lightning.functions.expression import Node, compile_tree, variable


def first_alike(trees: Sequence[Node]) -> dict[Node, Node]:
    """For each node, after its arguments, the first of those that are the same expression."""
    alike: dict[tuple[Any, ...], Node] = {}
    first: dict[Node, Node] = {}
    for node in (node for tree in trees for node in tree.in_order()):
        form = (node.op, node.name, repr(node.value), id(node.function), *(first[arg] for arg in node.args))
        first[node] = alike.setdefault(form, node)
    return first


def compile_together(
    trees: Sequence[Node], variables: Sequence[str]
) -> Callable[[Sequence[Tensor]], list[Tensor]]:
    """A function from like tensors, one for each variable, to a tensor of that shape for each tree.

    Each part that is used more than once becomes a further variable, which is worked out first.
    """
    first = first_alike(trees)
    distinct = list(dict.fromkeys(first.values()))
    uses = Counter(first[each] for each in (*trees, *(arg for node in distinct for arg in node.args)))

    names, parts, short = list(variables), [], dict[Node, Node]()
    for node in distinct:
        args = [short[first[arg]] for arg in node.args]
        short[node] = Node(node.op, args, function=node.function) if args else node
        if args and uses[node] > 1 and not node.is_condition:
            parts.append(compile_tree(short[node], names))
            names.append(f"part {len(parts)}")
            short[node] = variable(names[-1])
    results = [(tree, compile_tree(short[first[tree]], names)) for tree in trees]

    def evaluate(given: Sequence[Tensor]) -> list[Tensor]:
        values, like = list(given), given[0]
        for part in parts:
            values.append(part(values))
        return [
            result(values) if tree.names else like.new_full((), tree.value).expand_as(like)
            for tree, result in results
        ]

    return evaluate
