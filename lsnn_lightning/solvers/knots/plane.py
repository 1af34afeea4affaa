"""A search of the plane of x and t for features that no look along either one would find, as a small disc."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lsnn_lightning.functions.expression import COMPARISONS, LOGIC, Node, apply, rebuilt
from lsnn_lightning.functions.intervals import Enclosures
from lsnn_lightning.functions.slopes import slopes
from lsnn_lightning.solvers.knots import constants
from lsnn_lightning.solvers.knots.axis import Axis

NAMES = ("x", "t")
SEPARABLE = ("add", "sub", "mul", "neg", "where", *LOGIC)  # these make nothing narrow of wide arguments
CUT = np.array([0.4863, 0.5219])  # unlike shares, so that no slanted line meets all corners


@dataclass(frozen=True)
class Lines:
    """A grid whose corners show every feature, but in the `unresolved` boxes (B, 2 corners, x and t)."""

    places: np.ndarray
    times: np.ndarray
    unresolved: np.ndarray


def lines(tree: Node, stretch: Axis, time: Axis, breaks: Callable[[], np.ndarray]) -> Lines:
    """Boxes are cut while any node may go further beyond its values at their corners than those differ.

    The first ones lie between the times that `breaks` gives.
    """
    search, none = _Search(tree), np.empty(0)
    if not search.watched:
        return Lines(none, none, np.empty((0, 2, 2)))
    t = np.concatenate([[time.lower], breaks(), [time.upper]])
    boxes = np.stack(
        [np.stack(np.broadcast_arrays(*z), 1) for z in ((stretch.lower, t[:-1]), (stretch.upper, t[1:]))], 1
    )
    blur, cuts = np.array([stretch.blur, time.blur]), [none, none]
    while len(boxes):
        split = search.to_split(boxes[:, 0] + blur, boxes[:, 1] - blur)
        split &= boxes[:, 1] - boxes[:, 0] > constants.FINEST_BOX * blur
        boxes, split = boxes[split.any(1)], split[split.any(1)]
        middles = boxes[:, 0] + CUT * (boxes[:, 1] - boxes[:, 0])
        more = [np.union1d(cuts[i], middles[split[:, i], i]) for i in (0, 1)]
        if len(boxes) > constants.MOST_BOXES + len(t) or len(more[0]) * len(more[1]) > constants.MOST_CORNERS:
            break
        cuts = more
        for i in (0, 1):
            chosen, upper = split[:, i], boxes[split[:, i]]
            upper[:, 0, i] = boxes[chosen, 1, i] = middles[chosen, i]
            boxes = np.concatenate([boxes, upper])
            split, middles = (np.concatenate([each, each[chosen]]) for each in (split, middles))
    return Lines(cuts[0], cuts[1], boxes)


class _Search:
    """Interval arithmetic, held in by slopes: along an axis on which a node is monotone, corners tell all."""

    def __init__(self, tree: Node) -> None:
        self.watched: dict[Node, float] = {}  # with the greatest size seen
        mixed = any(node.names == set(NAMES) for node in tree.in_order())
        self.nodes = (
            [node for node in _against_zero(tree).in_order() if "u" not in node.names] if mixed else []
        )
        for node in (node for node in self.nodes if len(node.names) == 2):
            separable = node.op in SEPARABLE or (node.op == "div" and len(node.args[1].names) < 2)
            if node.op != "call" and (not separable or any(arg in self.watched for arg in node.args)):
                self.watched[node] = 0.0
        self.slopes = [slopes(self.nodes, name) for name in NAMES] if self.watched else []

    @np.errstate(all="ignore")
    def to_split(self, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """Whether (B, 2) each box is to be cut across x and across t."""
        limits = Enclosures({name: (lower[:, i], upper[:, i]) for i, name in enumerate(NAMES)})
        points = np.broadcast_arrays(
            np.stack([lower, upper])[:, None, :, 0], np.stack([lower, upper])[..., 1]
        )
        corners = Enclosures({name: (z := each.ravel(), z) for name, each in zip(NAMES, points, strict=True)})
        suspect, shares = np.zeros(len(lower), bool), np.zeros(lower.T.shape)
        jumps: dict[Node, np.ndarray] = {}
        for node in (node for node in self.nodes if node.args):
            (low, high), seen = limits(node), corners(node)[0].reshape(4, -1)
            stair = (
                limits(apply("floor", apply("div", *node.args))) if node.op == "remainder" else (low, high)
            )
            own = (node.is_step or node.op == "remainder") & (stair[0] != stair[1])
            jumps[node] = np.any([own, *(jumps[arg] for arg in node.args if arg.args)], 0)
            falls, rises = (
                np.array([np.broadcast_arrays(*limits(by[node]), low)[:2] for by in self.slopes]).swapaxes(
                    0, 1
                )
                * (upper - lower).T
            )
            room = np.where(jumps[node], np.inf, np.minimum(rises, -falls).clip(0).sum(0))
            least, greatest = seen.min(0), seen.max(0)
            low, high = limits.known[node] = np.fmax(low, least - room), np.fmin(high, greatest + room)
            if len(node.names) == 2:
                spread = np.maximum(rises, -falls)
                shares = np.fmax(shares, spread / spread.max(0))
            if node in self.watched:
                size = self.watched[node] = np.abs(seen[np.isfinite(seen)]).max(initial=self.watched[node])
                suspect |= (
                    np.maximum(high - greatest, least - low) > greatest - least + constants.UNSEEN * size
                )
        return (suspect & (shares >= constants.LEAST_SHARE * shares.max(0))).T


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
