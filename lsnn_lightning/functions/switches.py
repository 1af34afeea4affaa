"""Where a function switches from one smooth branch to another."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from lsnn_lightning.errors import InputError
from lsnn_lightning.functions.expression import COMPARISONS, Node, apply
from lsnn_lightning.functions.subdivision import EPS

Graph = Callable[[np.ndarray], np.ndarray]
SUMS = ("add", "sub")
STAIRS: dict[str, Graph] = {"floor": np.floor, "ceil": np.ceil, "round": np.round, "remainder": np.floor}
MOST_BREAKS = 2_000_000  # of one function, as many as a text table has rows
# A bracket is cut into eight parts at once, which keeps the calls into NumPy few.
SHARES = np.linspace(0, 1, 9)


@dataclass(frozen=True)
class Switch:
    """A node takes another branch wherever `branch` of the values of `argument` changes."""

    argument: Node
    branch: Graph


def switch_of(node: Node) -> Switch | None:
    if node.op in (*COMPARISONS, "minimum", "maximum"):
        return Switch(apply("sub", *node.args), np.sign)
    if node.op in ("abs", "sign"):
        return Switch(node.args[0], np.sign)
    if node.op in STAIRS:
        return Switch(apply("div", *node.args) if node.op == "remainder" else node.args[0], STAIRS[node.op])
    if node.op == "piecewise":
        return Switch(node.args[0], lambda z: np.searchsorted(node.function.breaks, z, "right"))
    return None


def switches(tree: Node) -> Iterator[tuple[Node, Switch]]:
    """The tree's nodes that switch, each after those inside it."""
    for node in tree.in_order():
        if switch := switch_of(node):
            yield node, switch


def changes(branch: Graph, samples: np.ndarray, name: str, blur: float) -> np.ndarray:
    """Where a function with whole values changes, to a `blur`. It is monotone between the rising samples."""
    z, found = samples[None], list[np.ndarray]()
    while z.size:
        values = np.nan_to_num(branch(z), nan=0.5)
        if found:  # within a bracket, a step back is rounding
            values = values * np.sign(values[:, -1:] - values[:, :1])
            values = np.maximum.accumulate(np.minimum(values, values[:, -1:]), 1)
        row, at = np.nonzero(np.diff(values))
        a, b = z[row, at], z[row, at + 1]
        if len(a) > MOST_BREAKS:
            raise InputError(f"problem: a function switches over {MOST_BREAKS:,} times in {name}")
        wide = b - a > np.maximum(blur, 2 * EPS * np.abs(b))
        found.append(np.where(a * b <= 0, 0.0, b)[~wide])
        z = np.minimum(a[wide, None] + (b - a)[wide, None] * SHARES, b[wide, None])
        z[:, -1] = b[wide]
    return np.concatenate(found)
