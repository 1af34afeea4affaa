"""One variable of a law: where a function breaks along it, and the branch that holds on a stretch."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from lsnn_lightning.functions.expression import Node, apply, constant, rebuilt
from lsnn_lightning.functions.fitting import breaks_of
from lsnn_lightning.functions.landmarks import Landmarks, landmarks
from lsnn_lightning.functions.switches import Graph, Switch, changes, switch_of, switches
from lsnn_lightning.functions.turns import turns
from lsnn_lightning.solvers.knots import constants
from lsnn_lightning.solvers.knots.programs import VARIABLES, Program

NONE = np.empty(0)


@dataclass(frozen=True, eq=False)
class Axis:
    """One variable of a law between two ends, in the user's units, with the rising `samples` to look at."""

    name: str
    samples: np.ndarray
    blur: float  # values this close cannot be told apart
    nearby: tuple[float, float] | None = None  # for u: where the law's analysis has sought the landmarks

    @staticmethod
    @lru_cache(constants.KEPT)
    def even(name: str, lower: float, upper: float) -> "Axis":
        """The same ends give the same axis, so that what was found along it is found again at no cost."""
        blur = constants.BLUR * max(abs(lower), abs(upper), upper - lower)
        return Axis(name, np.linspace(lower, upper, constants.SAMPLES), blur)

    @property
    def lower(self) -> float:
        return float(self.samples[0])

    @property
    def upper(self) -> float:
        return float(self.samples[-1])

    def between(self, lower: float, upper: float) -> "Axis":
        inner = self.samples[(self.samples > lower) & (self.samples < upper)]
        return Axis(self.name, np.concatenate([[lower], inner, [upper]]), self.blur, self.nearby)

    def curve(self, tree: Node, **others: float) -> Graph:
        program = Program(tree, (1.0, 1.0))  # the scales serve only slopes
        return lambda z: program(*(z if name == self.name else others.get(name, 0.0) for name in VARIABLES))

    def distinct(self, *places: np.ndarray) -> np.ndarray:
        """The places in rising order, less repeats and those on or beyond the ends."""
        if not any(map(len, places)):
            return NONE
        z = np.sort(np.concatenate(places))
        z = z[(z > self.lower + 2 * self.blur) & (z < self.upper - 2 * self.blur)]
        return z[np.diff(z, prepend=-np.inf) > 2 * self.blur + constants.BLUR * np.abs(z)]

    def zeros(self, tree: Node) -> np.ndarray:
        """The tree's turns, its tables' rows and the zeros of its sums. Nothing hides between them."""
        found = self._landmarks(tree)
        tables = (node for node in tree.in_order() if node.op == "piecewise" and node.names == {self.name})
        return self.distinct(found.turns, found.zeros, *(node.function.edges for node in tables))

    def _landmarks(self, tree: Node) -> Landmarks:
        if tree.is_polynomial or self.name not in tree.names:
            return Landmarks(NONE, NONE, NONE)
        low, high = self.nearby or (self.lower, self.upper)
        if len(
            turns(tree, self.name, low, high).unresolved
        ):  # endless waves off the axis may have cut it short
            low, high = max(low, self.lower), min(high, self.upper)
        return landmarks(tree, self.name, low, high)

    def breaks(self, tree: Node, zeros: np.ndarray, **others: float) -> np.ndarray:
        """Where the tree jumps or has a kink: by switches in this variable alone, or at these `others`.

        The landmarks have most of these. They are placed again by the kernel's own arithmetic, so that the
        march sees one branch on each side, and sought among all the samples, which may reach further.
        """
        found, zeros = NONE, zeros if others else np.append(zeros, self._landmarks(tree).places)
        for node, switch in switches(tree):
            if self.name in node.names and node.names <= {self.name, *others}:
                if node.op == "piecewise" and _is_variable(switch.argument):
                    found = self.distinct(found, node.function.breaks)
                else:
                    known = np.concatenate([found, zeros])
                    found = self.distinct(found, self._changes_of(switch, known, **others))
        return found

    def hidden_breaks(self, tree: Node, **others: float) -> np.ndarray:
        """The breaks of the callables in a tree, which show only in their values."""
        calls = [node for node in tree.walk() if node.op == "call" and self.name in node.names]
        curves = [self.curve(node, **others) for node in calls]
        return self.distinct(*(breaks_of(curve, self.lower, self.upper) for curve in curves))

    def _changes_of(self, switch: Switch, known: np.ndarray, **others: float) -> np.ndarray:
        curve = self.curve(switch.argument, **others)
        z = np.concatenate([self.samples, known - self.blur, known, known + self.blur])
        samples = np.sort(z.clip(self.lower, self.upper))
        return changes(lambda z: switch.branch(curve(z)), samples, self.name, self.blur / 64)[1]

    def branch(self, tree: Node) -> Node:
        """The tree as it is on this axis, where it has no break. It runs on smoothly past the ends."""
        middle = np.array(self.lower + (self.upper - self.lower) * (5**0.5 - 1) / 2)

        def at_middle(node: Node) -> float:
            return float(self.curve(node)(middle)) if node.names else node.value

        def choose(node: Node) -> Node:
            if self.name not in node.names or not node.args:
                return node
            node = rebuilt(node, [choose(arg) for arg in node.args])
            switch = switch_of(node) if node.names == {self.name} else None
            if switch is None:
                return node
            first, side = node.args[0], at_middle(switch.argument)
            match node.op:
                case "minimum" | "maximum":
                    return first if (side <= 0) == (node.op == "minimum") else node.args[1]
                case "abs":
                    return first if side >= 0 else apply("neg", first)
                case "remainder":
                    return apply("sub", first, apply("mul", node.args[1], float(np.floor(side))))
                case "piecewise":
                    return _piece(node, side)
            return constant(at_middle(node))

        return _without_zeros(choose(tree))


def _piece(node: Node, at: float) -> Node:
    """The straight piece of a table that holds `at`. A curved one stays as it is."""
    table = node.function
    if table.coefficients.shape[1] > 2:
        return node
    i = int(np.searchsorted(table.edges[1:-1], at, "right"))
    slope = table.coefficients[i, 1:].sum() / (table.edges[i + 1] - table.edges[i])
    rise = apply("mul", float(slope), apply("sub", node.args[0], float(table.edges[i])))
    return apply("add", rise, float(table.coefficients[i, 0]))


def _without_zeros(node: Node) -> Node:
    """The tree less what is multiplied by zero, so that a source that is off is seen to be absent."""
    if not node.args:
        return node
    args = [_without_zeros(arg) for arg in node.args]
    if node.op in ("mul", "logical_and") and any(arg.equals(0) for arg in args):
        return constant(0.0)
    return node if args == list(node.args) else rebuilt(node, args)


def _is_variable(node: Node) -> bool:
    """Whether this is a variable, perhaps held between two numbers."""
    return node.op == "variable" or (
        node.op in ("minimum", "maximum") and not node.args[1].names and _is_variable(node.args[0])
    )
