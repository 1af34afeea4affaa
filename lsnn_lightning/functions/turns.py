"""Where the parts of a formula in one variable turn round. Samples that include those places miss nothing."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from lsnn_lightning.functions.expression import Node
from lsnn_lightning.functions.intervals import Enclosures
from lsnn_lightning.functions.slopes import slopes
from lsnn_lightning.functions.subdivision import EPS
from lsnn_lightning.functions.switches import SUMS, switches

FIRST_CELLS = 256  # fewer would cost NumPy no less
MOST_PARTS = 64  # into which a cell is cut at once
MOST_CELLS, CHUNK = 2**20, 2**14  # in one round of cuts, which takes a second or so; and held at once
# A node may turn unseen by this part of its size. If a later one magnifies that, it is looked at in its turn.
FAINT = 1e-6
TURNING = ("abs", "sin", "cos", "cosh", "pow", "hypot", "atan2")  # even with one moving argument


@dataclass(frozen=True)
class Turns:
    """But for its jumps, each node is monotone between the rising `places` and the rows of tables.

    The `unresolved` stretches (S, 2) have more turns than can be told apart.
    """

    places: np.ndarray
    unresolved: np.ndarray


@lru_cache(32)
def turns(tree: Node, name: str, lower: float, upper: float) -> Turns:
    """Cells are cut until interval arithmetic shows that each slope keeps its sign, or is faint."""
    signs = _SlopeSigns(tree, name)
    if not (signs.turning and lower < upper):
        return Turns(np.empty(0), np.empty((0, 2)))
    edges = np.union1d(np.linspace(lower, upper, FIRST_CELLS + 1), rows(tree, name, lower, upper))
    a, b, leaves = edges[:-1], edges[1:], []
    while len(a):
        looks = [signs.look(a[i : i + CHUNK], b[i : i + CHUNK]) for i in range(0, len(a), CHUNK)]
        doubt, ways = (np.concatenate(each) for each in zip(*looks, strict=True))
        cut = (doubt > 1) & (b - a > 4 * EPS * max(-lower, upper))
        leaves.append((a[~cut], b[~cut], ways[~cut]))
        a, b, room = a[cut], b[cut], MOST_CELLS // max(cut.sum(), 1)
        if room < 2:
            break
        # Where a node is smooth, the doubt falls as the square of the width.
        a, b = _parted(a, b, np.ceil(2 * np.sqrt(doubt[cut])).clip(2, min(room, MOST_PARTS)).astype(int))
    starts, ends, ways = (np.concatenate(each) for each in zip(*leaves, strict=True))
    order, found = starts.argsort(), []
    for way in ways[order].T:
        moving = np.flatnonzero(way)
        flips = np.flatnonzero(np.diff(way[moving]))
        found.append((ends[order[moving[flips]]] + starts[order[moving[flips + 1]]]) / 2)
    return Turns(np.unique(np.concatenate(found)), np.stack([a, b], 1))


def rows(tree: Node, name: str, lower: float, upper: float) -> np.ndarray:
    """The places between two ends at which the tree's tables have rows, in no order."""
    found = [
        node.function.edges if node.op == "piecewise" else node.function.landmarks(name, lower, upper).numpy()
        for node in tree.in_order()
        if node.function is not None and name in node.names
    ]
    return np.concatenate([np.empty(0), *found]).clip(lower, upper)


class _SlopeSigns:
    """Tells by interval arithmetic whether the nodes of a tree in one variable are monotone on some cells.

    Only a node that is `turning` can turn where its arguments do not: a sine, say, or a sum of two moving
    terms. Those and all that is made of them are `watched`, each against its own size, so that a faint turn
    which a later node magnifies is not missed.
    """

    def __init__(self, tree: Node, name: str) -> None:
        chosen = [(node, switch) for node, switch in switches(tree) if node.names == {name}]
        nodes = [node for node in tree.in_order() if node.names <= {name}]
        nodes = list(
            dict.fromkeys([*nodes, *(n for _, switch in chosen for n in switch.argument.in_order())])
        )
        self.name, self.turning, self.watched = name, [], dict[Node, float]()  # with their sizes
        for node in (node for node in nodes if node.names):
            moving = sum(bool(arg.names) for arg in node.args[node.op == "where" :])
            if not node.is_step and (moving > 1 or node.op in TURNING):
                self.turning.append(node)
            if self.turning[-1:] == [node] or any(arg in self.watched for arg in node.args):
                self.watched[node] = 0.0
        self.jumps = [
            switch
            for node, switch in chosen
            if switch.argument in self.watched and (node.is_step or node.op == "remainder")
        ]
        mixed = [node for node in tree.in_order() if len(node.names) > 1]
        self.tops = [top for top in (tree, *(a for n in mixed for a in n.args)) if top.names == {name}]
        self.slopes = slopes(nodes, name) if self.turning else {}
        self._sized = False

    @np.errstate(all="ignore")
    def look(self, a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How many times too much each cell (N,) may hide, and the way (N, turning) that each node goes."""
        b = np.nextafter(b, a)  # a row of a table belongs to the cell that begins there
        limits = Enclosures({self.name: (a, b)})
        doubts, ways, against = {}, {}, {}
        for node, size in self.watched.items():
            (low, high), (least, greatest) = limits(node), limits(self.slopes[node])
            if not self._sized:
                sure = np.maximum(low, -high)
                terms = [self.watched.get(arg, 0.0) for arg in node.args if node.op in SUMS]
                self.watched[node] = size = abs(max([sure[np.isfinite(sure)].max(initial=0), *terms]))
            against[node] = np.minimum(greatest, -least) > 0
            ways[node] = np.broadcast_to((greatest > 0).astype(np.int8) - (least < 0), a.shape)
            doubts[node] = np.fmin((b - a) * np.minimum(greatest, -least), high - low) / (FAINT * size)
        for switch in self.jumps:
            low, high = map(switch.branch, limits(switch.argument))
            doubts[switch.argument] = np.where(
                against[switch.argument] & (low != high), np.inf, doubts[switch.argument]
            )
        self._sized, doubt, ends = True, np.zeros(len(a)), [Enclosures({self.name: (z, z)}) for z in (a, b)]
        for node, own in doubts.items():
            if np.isinf(own).any():  # or it has no value there, as in a branch that is not taken
                own = np.where(np.isfinite(ends[0](node)[0]) | np.isfinite(ends[1](node)[0]), own, 0)
            doubt = np.fmax(doubt, own)
        varies = sum(np.subtract(*limits(top)) != 0 for top in self.tops)
        return np.where(varies, doubt, 0), np.stack([ways[node] for node in self.turning], 1)


def _parted(a: np.ndarray, b: np.ndarray, parts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each cell in its number of equal parts."""
    cell = np.repeat(np.arange(len(a)), parts)
    rank = np.arange(len(cell)) - np.repeat(parts.cumsum() - parts, parts)
    starts = a[cell] + (b - a)[cell] * rank / parts[cell]
    return starts, np.where(rank + 1 == parts[cell], b[cell], np.roll(starts, -1))
