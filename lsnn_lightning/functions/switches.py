"""Where a function switches from one smooth branch to another."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from lsnn_lightning.errors import InputError
from lsnn_lightning.functions.expression import COMPARISONS, Node, apply

Graph = Callable[[np.ndarray], np.ndarray]
SUMS = ("add", "sub")
STAIRS: dict[str, Graph] = {"floor": np.floor, "ceil": np.ceil, "round": np.round, "remainder": np.floor}
MOST_BREAKS = 2_000_000  # of one function, as many as a text table has rows
# A round of cuts costs NumPy little more for this many points than for one, so few brackets get many parts.
POINTS_AT_ONCE, FEWEST_PARTS = 512, 8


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
    """The places (2, K) just before and just after each change of a function with whole values.

    The function is monotone between the rising samples. A bracket is cut until it is no wider than the
    `blur`, or holds no other float. One that holds 0 is then taken to be that place.
    """
    z, found = samples[None], list[np.ndarray]()
    while True:
        values = branch(z).astype(float)
        values[np.isnan(values)] = 0.5
        if found:  # within a bracket, a step back is rounding
            values = np.where(values[:, -1:] < values[:, :1], -values, values)
            values = np.maximum.accumulate(np.minimum(values, values[:, -1:]), 1)
        row, at = np.nonzero(values[:, 1:] != values[:, :-1])
        a, b = z[row, at], z[row, at + 1]
        if len(a) > MOST_BREAKS:
            raise InputError(f"problem: a function switches over {MOST_BREAKS:,} times in {name}")
        wide = (b - a > blur) & (np.nextafter(a, b) < b)
        found.append(np.array([a, b])[:, ~wide])
        if not wide.any():
            ends = np.concatenate(found, 1)
            return np.where((ends[0] <= 0) & (ends[1] >= 0), 0.0, ends)
        a, b, parts = a[wide, None], b[wide, None], max(POINTS_AT_ONCE // wide.sum(), FEWEST_PARTS)
        z = np.minimum(a + (b - a) * (np.arange(parts + 1) / parts), b)
        z[:, -1:] = b
