"""Expression trees: built with constants folded, differentiated, and compiled to torch closures."""

import math
import operator
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

Compiled = Callable[[Sequence[Tensor]], Tensor]

FUNCTIONS_OF_ONE = (
    *("abs", "sign", "sqrt", "floor", "ceil", "round", "erf", "erfc"),
    *("exp", "expm1", "log", "log2", "log10", "log1p"),
    *("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "asinh", "acosh", "atanh"),
)
COMPARISONS = ("lt", "le", "gt", "ge", "eq", "ne")
LOGIC = ("logical_and", "logical_or", "logical_not")
PLAIN_DEGREE = 7  # no feature of such a polynomial is narrower than a hundredth of a stretch
# Python rounds these as torch does, at a hundredth of the cost.
ARITHMETIC: dict[str, Callable[..., float]] = {
    **{op: getattr(operator, op) for op in ("add", "sub", "mul", "neg")},
    "div": operator.truediv,
}


class Node:
    """The torch function `op` of `args`, or a leaf: a "constant" `value`, or a "variable" `name`.

    Two operations apply a `function` of tensors instead: "piecewise" a `Piecewise` to one argument, and
    "call" any other to some variables.
    """

    def __init__(
        self, op: str, args: Sequence["Node"] = (), value: float = 0.0, name: str = "", function: Any = None
    ) -> None:
        self.op, self.args, self.value, self.name, self.function = op, tuple(args), value, name, function
        size, depth, names = 1, 0, frozenset([name] if name else ())
        for arg in args:
            size, depth, names = size + arg.size, max(depth, arg.depth), names | arg.names
        self.size: int = size
        self.depth: int = depth + 1
        self.names: frozenset[str] = names

    @property
    def is_condition(self) -> bool:
        return self.op in COMPARISONS or self.op in LOGIC

    @property
    def is_step(self) -> bool:
        """Whether it is constant between its jumps."""
        return self.is_condition or self.op in ("sign", "floor", "ceil", "round")

    @cached_property
    def degree(self) -> float:
        """As a polynomial in all its variables, going by its form alone; infinite if it is none."""
        if not self.args:
            return len(self.names)
        last = self.args[-1]
        if self.op in ("add", "sub", "neg"):
            return max(self.args[0].degree, last.degree)
        if self.op == "mul" or (self.op == "div" and last.value != 0):
            return self.args[0].degree + last.degree
        if self.op == "pow" and last.value >= 1 and last.value % 1 == 0:
            return self.args[0].degree * last.value
        return math.inf

    @property
    def is_polynomial(self) -> bool:
        """Whether it is a polynomial in one variable, of so low a degree that it needs no search.

        Whatever its numbers, it has no end, pole, jump or kink. Nor has it a narrow feature: by Markov's
        inequality, one of degree n takes at least 1 / (2 n²) of any stretch to cross its range there.
        """
        return len(self.names) <= 1 and self.degree <= PLAIN_DEGREE

    def equals(self, value: float) -> bool:
        return self.op == "constant" and self.value == value

    def walk(self) -> Iterator["Node"]:
        waiting = [self]
        while waiting:
            node = waiting.pop()
            yield node
            waiting.extend(node.args)

    def in_order(self) -> list["Node"]:
        """Each node once, after its arguments."""
        return list(self._after_arguments({}))

    def _after_arguments(self, found: dict["Node", None]) -> dict["Node", None]:
        for arg in self.args:
            if arg not in found:
                arg._after_arguments(found)
        found[self] = None
        return found


def constant(value: float) -> Node:
    return Node("constant", value=value)


def variable(name: str) -> Node:
    return Node("variable", name=name)


def apply(op: str, *operands: Node | float) -> Node:
    """The tree of `op(*operands)`, less the work that can be done now."""
    args = [arg if isinstance(arg, Node) else constant(arg) for arg in operands]
    node, first, last = Node(op, args), args[0], args[-1]
    if not node.names and op in ARITHMETIC and not (op == "div" and last.equals(0)):
        return constant(ARITHMETIC[op](*(arg.value for arg in args)))
    if not node.names:
        return constant(float(compile_tree(node, ())([_scalar(0.0)])))
    if op == "where" and not first.names:
        return args[1] if first.value else last
    if (op in ("add", "sub") and last.equals(0)) or (op in ("mul", "div", "pow") and last.equals(1)):
        return first
    if (op == "add" and first.equals(0)) or (op == "mul" and first.equals(1)):
        return last
    return node


def affine(node: Node, factor: float, shift: float = 0.0) -> Node:
    """factor · node + shift, with the factor merged into one that the tree already ends with."""
    if node.op == "mul" and not node.args[0].names:
        return affine(node.args[1], factor * node.args[0].value, shift)
    if node.op in ("mul", "div") and not node.args[1].names and node.args[1].value != 0:
        value = node.args[1].value
        return affine(node.args[0], factor * value if node.op == "mul" else factor / value, shift)
    return apply("add", apply("mul", factor, node), shift)


def substitute(node: Node, name: str, replacement: Node) -> Node:
    if name not in node.names:
        return node
    if node.op == "variable":
        return replacement
    return rebuilt(node, [substitute(arg, name, replacement) for arg in node.args])


def rebuilt(node: Node, args: Sequence[Node]) -> Node:
    """The same operation on other arguments."""
    if node.function is None:
        return apply(node.op, *args)
    if any(arg.names for arg in args):
        return Node(node.op, args, function=node.function)
    return constant(float(node.function(*(_scalar(arg.value)[None] for arg in args))))


def _scalar(value: float) -> Tensor:
    # A 0-dim host tensor mixes with any device and dtype, and torch need not wrap it anew on each call.
    with torch.inference_mode(False):
        return torch.scalar_tensor(value, dtype=torch.float64, device="cpu")


def compile_tree(node: Node, variables: Sequence[str]) -> Compiled:
    """A function of like tensors, one for each variable. A constant tree gives a 0-dim tensor."""
    if node.op == "constant":
        value = _scalar(node.value)
        return lambda values: value
    if node.op == "variable":
        index = variables.index(node.name)
        return lambda values: values[index]
    if node.function is not None:
        parts = [compile_tree(arg, variables) for arg in node.args]
        return lambda values: node.function(
            *(part(values).to(values[0]).expand_as(values[0]) for part in parts)
        )
    if node.is_condition:
        holds = _compile_condition(node, variables)
        return lambda values: holds(values).to(values[0].dtype)
    if node.op == "where":
        test = _compile_condition(node.args[0], variables)
        yes, no = compile_tree(node.args[1], variables), compile_tree(node.args[2], variables)
        return lambda values: torch.where(test(values), yes(values), no(values)).to(values[0].dtype)
    if node.op == "pow" and node.args[1].op == "constant" and abs(node.args[1].value) < 1e6:
        base, exponent = compile_tree(node.args[0], variables), node.args[1].value
        return lambda values: torch.pow(base(values), exponent)  # a plain exponent takes torch's fast paths
    return _call(node.op, [compile_tree(arg, variables) for arg in node.args])


def _compile_condition(node: Node, variables: Sequence[str]) -> Compiled:
    if node.op in LOGIC:
        return _call(node.op, [_compile_condition(arg, variables) for arg in node.args])
    if node.op in COMPARISONS:
        return _call(node.op, [compile_tree(arg, variables) for arg in node.args])
    number = compile_tree(node, variables)
    return lambda values: number(values) != 0


def _call(op: str, operands: Sequence[Compiled]) -> Compiled:
    function, first, second = getattr(torch, op), operands[0], operands[-1]
    if len(operands) == 1:
        return lambda values: function(first(values))
    return lambda values: function(first(values), second(values))
