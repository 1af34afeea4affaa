"""The derivatives of expression trees, as trees."""

import math
from collections.abc import Iterable

from lsnn_lightning.functions.expression import Node, affine, apply, constant

# The product rule squares a tree's size; past this many nodes a difference quotient is cheaper.
LARGEST_DIFFERENTIATED = 200
# Their slopes are finite wherever they are. Those of roots, logarithms and `where` can be NaN.
TAME = (
    "variable",
    "add",
    "sub",
    "neg",
    "mul",
    "div",
    "minimum",
    "maximum",
    "abs",
    "exp",
    "sin",
    "cos",
    "tanh",
)
ZERO, ONE = constant(0.0), constant(1.0)


def derivative(tree: Node, name: str) -> Node | None:
    """∂tree/∂name for torch to evaluate, or None unless the tree is small and tame."""
    if (name in tree.names and tree.size > LARGEST_DIFFERENTIATED) or not is_tame(tree, name):
        return None
    return slopes(tree.in_order(), name)[tree]


def is_tame(tree: Node, name: str) -> bool:
    """Whether its slope in this variable is finite wherever it is itself, so that autograd can follow it."""
    for node in tree.in_order():
        whole_power = node.op == "pow" and node.args[1].value >= 1 and node.args[1].value.is_integer()
        if name in node.names and not (node.op in TAME or whole_power):
            return False
    return True


def slopes(nodes: Iterable[Node], name: str) -> dict[Node, Node]:
    """The derivatives, between jumps, of some nodes that follow their arguments.

    That of a table or a call is its chord, which only interval arithmetic can evaluate.
    """
    found: dict[Node, Node] = {}
    for node in nodes:
        inner = [found[arg] for arg in node.args]
        if node.op == "variable" and node.name == name:
            found[node] = ONE
        elif node.is_step or all(slope.equals(0) for slope in inner):
            found[node] = ZERO
        else:
            found[node] = _chained(node, inner)
    return found


def _chained(node: Node, inner: list[Node]) -> Node:
    a, b, da, db = node.args[0], node.args[-1], inner[0], inner[-1]
    if node.function is not None:
        slope = next(d for d in inner if not d.equals(0))
        return _times(slope, Node("chord", node.args, function=node.function))
    match node.op:
        case "add" | "sub" | "neg":
            return apply(node.op, *inner)
        case "mul":
            return apply("add", _times(da, b), _times(a, db))
        case "div":
            return apply("div", apply("sub", da, _times(node, db)), b)
        case "pow" if not b.names:
            return _times(_times(b, da), apply("pow", a, b.value - 1))
        case "pow":
            return _times(node, apply("add", _times(db, apply("log", a)), _times(da, apply("div", b, a))))
        case "minimum" | "maximum":
            return apply("where", apply("le" if node.op == "minimum" else "ge", a, b), da, db)
        case "where":
            return apply("where", a, inner[1], db)
        case "remainder":
            return apply("sub", da, _times(db, apply("floor", apply("div", a, b))))
        case "hypot":
            return apply("div", apply("add", _times(da, a), _times(db, b)), node)
        case "atan2":
            return apply("div", apply("sub", _times(da, b), _times(db, a)), _square(apply("hypot", a, b)))
        case "cos":
            return _times(apply("neg", da), apply("sin", a))
    return _times(da, _outer(node, a))


def _outer(node: Node, a: Node) -> Node:
    """The slope of a function of one argument."""
    if node.op in (others := {"abs": "sign", "expm1": "exp", "sin": "cos", "sinh": "cosh", "cosh": "sinh"}):
        return apply(others[node.op], a)
    match node.op:
        case "exp":
            return node
        case "sqrt":
            return apply("div", 0.5, node)
        case "tan" | "tanh":
            return apply("add" if node.op == "tan" else "sub", ONE, _square(node))
        case "log" | "log2" | "log10":
            return apply("div", 1 / math.log(float(node.op[3:] or math.e)), a)
        case "log1p":
            return apply("div", ONE, apply("add", ONE, a))
        case "atan" | "atanh":
            return apply("div", ONE, apply("add" if node.op == "atan" else "sub", ONE, _square(a)))
        case "asin" | "acos":
            return apply("div", 1 if node.op == "asin" else -1, apply("sqrt", apply("sub", ONE, _square(a))))
        case "asinh" | "acosh":
            return apply("pow", apply("add", _square(a), 1 if node.op == "asinh" else -1), -0.5)
    assert node.op in ("erf", "erfc")
    return affine(apply("exp", apply("neg", _square(a))), (2 if node.op == "erf" else -2) / math.pi**0.5)


def _square(a: Node) -> Node:
    return apply("pow", a, 2.0)


def _times(a: Node, b: Node) -> Node:
    if a.equals(0) or b.equals(0):
        return ZERO
    return apply("mul", a, b) if a.names else affine(b, a.value)
