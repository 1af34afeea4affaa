"""The expression tree of a Python function, found by calling it on symbols once for each of its branches."""

import inspect
import math
from collections.abc import Callable, Sequence
from types import FunctionType, SimpleNamespace
from typing import Any

import numpy as np
import torch

from lsnn_lightning.functions.expression import Node, apply, constant, variable
from lsnn_lightning.functions.quiet import unwarned
from lsnn_lightning.functions.symbols import Symbol, Untraceable, tree_of

UNDEFINED = (ArithmeticError, AssertionError, ValueError)  # how a function says that it has no value here
MOST_DECISIONS = 64  # over all branches: enough for a long chain of `elif`, and a loop soon exceeds it


def trace(function: Callable[..., Any], names: Sequence[str], following: bool = False) -> Node | None:
    """A tree that the function seems to compute from variables with these names, or None.

    A function can treat a symbol unlike a number, so the caller must compare the two. A tensor that
    requires a gradient becomes a constant, or a `TensorLeaf` when `following`.
    """
    function = _with_symbolic_math(function.pyfunc if isinstance(function, np.vectorize) else function)
    try:
        with unwarned(), torch.set_grad_enabled(following):
            return _Branches(function, names).after(())
    except (Untraceable, Exception):
        return None


class _Fork(BaseException):
    """Ends a call at the first condition that has no answer yet."""


class _Branches:
    """Follows a function down both ways of each `if` that depends on its arguments.

    A call cannot go two ways, so the function is called anew for each path, with the answers to its
    conditions given in advance. The paths' trees are then joined by `where`.
    """

    def __init__(self, function: Callable[..., Any], names: Sequence[str]) -> None:
        self._function, self._names, self._left = function, names, MOST_DECISIONS

    def after(self, answers: tuple[bool, ...]) -> Node:
        """The tree of what the function gives once its first conditions have had these answers."""
        waiting = list(answers)

        def decide(condition: Node) -> bool:
            if not waiting:
                raise _Fork(condition)
            return waiting.pop(0)

        try:
            return tree_of(self._function(*(Symbol(variable(name), decide) for name in self._names)))
        except UNDEFINED:
            return constant(math.nan)
        except _Fork as fork:
            condition = fork.args[0]
        self._left -= 1
        if self._left < 0:
            raise Untraceable
        test = condition if condition.is_condition else apply("ne", condition, 0.0)
        node = apply("where", test, self.after((*answers, True)), self.after((*answers, False)))
        return Symbol(node, decide).node  # which refuses one that is too large


def _also_on_symbols(function: Callable[..., Any]) -> Callable[..., Any]:
    def call(*args: Any) -> Any:
        symbol = next((arg for arg in args if isinstance(arg, Symbol)), None)
        return function(*args) if symbol is None else symbol.do(function.__name__, *args)

    return call


# What to put in place of `math` and its functions, by their identities.
_MATH = {id(value): _also_on_symbols(value) for value in vars(math).values() if inspect.isbuiltin(value)}
_STAND_INS = {
    **_MATH,
    id(math): SimpleNamespace(**{name: _MATH.get(id(value), value) for name, value in vars(math).items()}),
}


def _with_symbolic_math(function: Callable[..., Any]) -> Callable[..., Any]:
    """A copy of a function, and of the others of its module, to which `math` takes symbols too.

    The real `math` would turn a symbol into a float. The user's module is left as it is.
    """
    if not isinstance(function, FunctionType):
        return function
    names: dict[str, Any] = {}

    def copy(old: FunctionType) -> FunctionType:
        new = FunctionType(old.__code__, names, old.__name__, old.__defaults__, old.__closure__)
        new.__kwdefaults__ = old.__kwdefaults__
        return new

    for name, value in list(function.__globals__.items()):
        neighbour = type(value) is FunctionType and value.__globals__ is function.__globals__
        names[name] = copy(value) if neighbour else _STAND_INS.get(id(value), value)
    return copy(function)
