"""A search of the plane of x and t for features that no look along either one would find, as a small disc."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lsnn_lightning.functions.expression import COMPARISONS, LOGIC, Node, apply, rebuilt
from lsnn_lightning.functions.intervals import Enclosures
from lsnn_lightning.functions.slopes import slopes
from lsnn_lightning.functions.switches import STAIRS, switches
from lsnn_lightning.solvers.knots import constants
from lsnn_lightning.solvers.knots.axis import Axis

NAMES = ("x", "t")
SEPARABLE = ("add", "sub", "mul", "neg", "where", *LOGIC)  # these make nothing narrow of wide arguments


@dataclass(frozen=True)
class PlaneGrid:
    """A grid whose corners show every feature, but in the `unresolved` boxes (B, 2 corners, x and t)."""

    places: np.ndarray
    times: np.ndarray
    unresolved: np.ndarray


def lines(tree: Node, stretch: Axis, time: Axis, breaks: Callable[[], np.ndarray]) -> PlaneGrid:
    """Boxes are cut while any node may go further beyond its values at their corners than those differ.

    So are those in which a switch turns back, so that a line runs through the tip of each curve. The first
    boxes lie between the times that `breaks` gives.
    """
    search, none = _Search(tree), np.empty(0)
    if not search.watched:
        return PlaneGrid(none, none, np.empty((0, 2, 2)))
    t = np.concatenate([[time.lower], breaks(), [time.upper]])
    boxes = np.stack(
        [np.stack(np.broadcast_arrays(*z), 1) for z in ((stretch.lower, t[:-1]), (stretch.upper, t[1:]))], 1
    )
    blur, cuts = np.array([stretch.blur, time.blur]), [none, none]
    while len(boxes):
        split = search.to_split(boxes[:, 0] + blur, boxes[:, 1] - blur)
        split &= boxes[:, 1] - boxes[:, 0] > constants.FINEST_BOX * blur
        boxes, split = boxes[split.any(1)], split[split.any(1)]
        middles = boxes[:, 0] + np.array(constants.CUT) * (boxes[:, 1] - boxes[:, 0])
        more = [np.union1d(cuts[i], middles[split[:, i], i]) for i in (0, 1)]
        if len(boxes) > constants.MOST_BOXES + len(t) or len(more[0]) * len(more[1]) > constants.MOST_CORNERS:
            break
        cuts = more
        for i in (0, 1):
            chosen, upper = split[:, i], boxes[split[:, i]]
            upper[:, 0, i] = boxes[chosen, 1, i] = middles[chosen, i]
            boxes = np.concatenate([boxes, upper])
            split, middles = (np.concatenate([each, each[chosen]]) for each in (split, middles))
    return PlaneGrid(cuts[0], cuts[1], boxes)


def curves(tree: Node) -> list[Node]:
    """Smooth functions of x and t, at whose zeros the tree switches."""
    return [
        apply("cos" if node.op == "round" else "sin", apply("mul", np.pi, switch.argument))
        if node.op in STAIRS
        else switch.argument
        for node, switch in switches(tree)
        if node.names == set(NAMES)
    ]


class _Search:
    """Decides which boxes of the plane may hide a feature of a tree between their corners.

    Interval arithmetic alone overestimates a node's range, and would have every box cut. So the range is held
    in by the node's slopes: along an axis on which it is monotone, its values at the corners tell all.
    """

    def __init__(self, tree: Node) -> None:
        self.watched: dict[Node, float] = {}  # with the greatest size seen
        if not any(node.names == set(NAMES) for node in tree.in_order()):
            return
        self.switches = dict(switches(tree := _against_zero(tree)))
        order = (n for node in tree.in_order() for n in (*self._argument(node), node))
        self.nodes = [node for node in dict.fromkeys(order) if "u" not in node.names]
        for node in (node for node in self.nodes if len(node.names) == 2):
            separable = node.op in SEPARABLE or (node.op == "div" and len(node.args[1].names) < 2)
            if node.op != "call" and (not separable or any(arg in self.watched for arg in node.args)):
                self.watched[node] = 0.0
        self.slopes = [slopes(self.nodes, name) for name in NAMES] if self.watched else []

    def _argument(self, node: Node) -> list[Node]:
        return [self.switches[node].argument] if node in self.switches else []

    @np.errstate(all="ignore")
    def to_split(self, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """Whether (B, 2) each box is to be cut across x and across t."""
        limits = Enclosures({name: (lower[:, i], upper[:, i]) for i, name in enumerate(NAMES)})
        ends = np.stack([lower, upper])
        x, t = (z.ravel() for z in np.broadcast_arrays(ends[:, None, :, 0], ends[..., 1]))
        corners, sides = Enclosures({"x": (x, x), "t": (t, t)}), (upper - lower).T
        suspect, shares, tips = np.zeros(len(lower), bool), np.zeros(sides.shape), np.zeros(sides.shape, bool)
        jumps, turning = dict[Node, np.ndarray](), dict[Node, np.ndarray]()
        for node in (node for node in self.nodes if node.args):
            (low, high), seen = limits(node), corners(node)[0].reshape(4, -1)
            steepest = np.array([np.broadcast_arrays(*limits(by[node]), low)[:2] for by in self.slopes])
            falls, rises = -steepest[:, 0] * sides, steepest[:, 1] * sides
            spread, against = np.maximum(rises, falls), np.minimum(rises, falls).clip(0)
            turning[node] = against > constants.BLUNT * spread.sum(0)
            jumps[node] = np.any([np.zeros(len(low)), *(jumps[arg] for arg in node.args if arg.args)], 0)
            if switch := self.switches.get(node):
                crossed = np.not_equal(*map(switch.branch, limits(switch.argument)))
                jumps[node] |= crossed & (node.is_step or node.op == "remainder")
                if node in self.watched:
                    tips |= crossed & turning[switch.argument]
            least, greatest, room = seen.min(0), seen.max(0), np.where(jumps[node], np.inf, against.sum(0))
            low, high = limits.known[node] = np.fmax(low, least - room), np.fmin(high, greatest + room)
            if len(node.names) == 2:
                shares = np.fmax(shares, spread / spread.max(0))
            if node in self.watched:
                size = self.watched[node] = np.abs(seen[np.isfinite(seen)]).max(initial=self.watched[node])
                excess = np.maximum(high - greatest, least - low)
                suspect |= excess > greatest - least + constants.UNSEEN * size
        return (tips | (suspect & (shares >= constants.LEAST_SHARE * shares.max(0)))).T


def _against_zero(tree: Node) -> Node:
    """The tree with a − b < 0 for a < b, since that difference has slopes."""
    new: dict[Node, Node] = {}
    for node in tree.in_order():
        args = [new[arg] for arg in node.args]
        if node.op in COMPARISONS:
            new[node] = apply(node.op, apply("sub", *args), 0.0)
        else:
            new[node] = rebuilt(node, args) if args else node
    return new[tree]
