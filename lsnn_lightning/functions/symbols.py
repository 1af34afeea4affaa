"""A stand-in for an array, a tensor or a number, which records what is done to it as an expression tree."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import numpy as np
import torch

from lsnn_lightning.functions.expression import COMPARISONS, LOGIC, Node, apply, constant
from lsnn_lightning.functions.formula import FUNCTIONS, MAX_DEPTH, SYNONYMS
from lsnn_lightning.functions.piecewise import Piecewise

LARGEST = 2_000  # nodes, with a shared subtree counted at each use, since that is what a walk costs


class Untraceable(BaseException):
    """A tree cannot express this. It is no Exception, so that the traced function does not catch it."""


class Symbol:
    """The values of `node`. Where Python needs its truth, it asks `decide`."""

    shape, dtype, device = (), float, "cpu"  # as arguments of `np.zeros`, `torch.tensor` and the like
    __hash__ = None  # type: ignore[assignment]  # so that no cache of the user's keeps one

    def __init__(self, node: Node, decide: Callable[[Node], bool]) -> None:
        if node.size > LARGEST or node.depth > MAX_DEPTH:
            raise Untraceable
        self.node, self._decide = node, decide

    def do(self, name: str, *args: Any, **options: Any) -> "Symbol":
        """The result of the function that NumPy, SciPy, torch or `math` has under this name."""
        name = ALIASES.get(name, name)
        if name not in OPERATIONS:
            raise Untraceable
        try:
            return Symbol(tree_of(OPERATIONS[name](*args, **options)), self._decide)
        except ValueError as error:  # which would pass for the function's having no value here
            raise Untraceable from error

    def __bool__(self) -> bool:
        return self._decide(self.node) if self.node.names else bool(self.node.value)

    def __float__(self) -> NoReturn:
        raise Untraceable

    __int__ = __index__ = __complex__ = __float__

    def __getattr__(self, name: str) -> Callable[..., "Symbol"]:
        if name.startswith("_") or ALIASES.get(name, name) not in OPERATIONS:
            raise AttributeError(name)
        return functools.partial(self.do, name, self)

    def where(self, condition: Any, other: Any) -> "Symbol":
        return self.do("where", condition, self, other)

    def __getitem__(self, mask: Any) -> "Symbol":
        """All values: those outside the mask are dropped when they are assigned, as in `y[m] = f(x[m])`."""
        if not isinstance(mask, Symbol):
            raise Untraceable
        return Symbol(self.node, self._decide)

    def __setitem__(self, mask: Any, value: Any) -> None:
        self.node = self.do("where", mask, value, self[mask]).node

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *args: Any, **options: Any) -> "Symbol":
        if method != "__call__" or options:
            raise Untraceable
        return self.do(ufunc.__name__, *args)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> "Symbol":
        return self.do(function.__name__, *args, **options)

    @classmethod
    def __torch_function__(cls, function: Any, types: Any, args: Any = (), options: Any = None) -> "Symbol":
        options = options or {}
        symbol = next(arg for arg in (*args, *options.values()) if isinstance(arg, Symbol))
        if function is torch.Tensor.where:
            args = args[1], args[0], *args[2:]
        return symbol.do(function.__name__.strip("_").removeprefix("special_"), *args, **options)


class TensorLeaf(Node):
    """A variable that stands for one number which autograd follows."""

    def __init__(self, tensor: torch.Tensor) -> None:
        super().__init__("variable", name=f"tensor {id(tensor)}")
        self.tensor = tensor


def tree_of(value: Any) -> Node:
    """The tree of a symbol or of one number, however it is wrapped. Gradients are kept if they are on."""
    if isinstance(value, np.ndarray | np.generic | torch.Tensor) and math.prod(value.shape) == 1:
        if isinstance(value, torch.Tensor) and torch.is_grad_enabled() and value.requires_grad:
            return TensorLeaf(value.reshape(()))
        value = value.item()
    if isinstance(value, Symbol):
        return value.node
    if isinstance(value, int | float):
        return constant(float(value))
    if isinstance(value, Node):
        return value
    raise Untraceable


def _on_trees(build: Callable[..., Node]) -> Callable[..., Node]:
    return lambda *args: build(*map(tree_of, args))


def _clip(z: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Node:
    node = tree_of(z)
    for op, limit in (("maximum", a_min), ("maximum", min), ("minimum", a_max), ("minimum", max)):
        node = node if limit is None else apply(op, node, tree_of(limit))
    return node


def _select(condlist: Sequence[Any], choicelist: Sequence[Any], default: Any = 0) -> Node:
    node = tree_of(default)
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        node = apply("where", tree_of(condition), tree_of(choice), node)
    return node


def _piecewise(z: Symbol, condlist: Any, funclist: Sequence[Any]) -> Node:
    """Unlike in `select`, the last condition that holds counts."""
    conditions = [condlist] if isinstance(condlist, Symbol) else list(condlist)
    choices = [choice(z) if callable(choice) else choice for choice in funclist]
    return _select(conditions[::-1], choices[: len(conditions)][::-1], *choices[len(conditions) :])


def _interp(z: Any, xp: Any, fp: Any, left: Any = None, right: Any = None) -> Node:
    knots, values = np.array(xp, float), np.array(fp, float)
    if len(knots) < 2 or not knots[0] < knots[-1]:
        raise Untraceable
    node = Node("piecewise", [_clip(z, knots[0], knots[-1])], function=Piecewise.through(knots, values))
    for op, end, value in (("lt", knots[0], left), ("gt", knots[-1], right)):
        if value is not None:
            node = apply("where", apply(op, tree_of(z), float(end)), tree_of(value), node)
    return node


def _filled(value: float) -> Callable[..., Node]:
    return lambda like, dtype=None, device=None: constant(value)


def _converted(z: Symbol, dtype: Any = float, copy: bool = True) -> Node:
    if not isinstance(dtype, Symbol) and "float" not in str(dtype):
        raise Untraceable
    return z.node


def _softplus(z: Any, beta: float = 1.0, threshold: float = 20.0) -> Symbol:
    return z.where(z * beta > threshold, (z * beta).exp().log1p() / beta)


_add, _mul, _div, _where = (_on_trees(functools.partial(apply, op)) for op in ("add", "mul", "div", "where"))
OPERATIONS: dict[str, Callable[..., Any]] = {
    **{name: _on_trees(build) for name, (_, build) in FUNCTIONS.items()},
    **{
        op: _on_trees(functools.partial(apply, op))
        for op in ("add", "sub", "mul", "div", "neg", *COMPARISONS, *LOGIC)
    },
    # A function of single points may ask whether `any` of them needs a branch.
    **dict.fromkeys(("pos", "any", "all", "copy", "clone", "detach", "atleast_1d"), tree_of),
    **dict.fromkeys(("astype", "to", "type_as", "float", "double"), _converted),
    **{"zeros_like": _filled(0.0), "empty_like": _filled(0.0), "ones_like": _filled(1.0)},
    **{"clip": _clip, "select": _select, "piecewise": _piecewise, "interp": _interp, "softplus": _softplus},
    "full_like": lambda like, fill_value, dtype=None: fill_value,
    "clamp_min": _clip,
    "clamp_max": lambda z, max: _clip(z, max=max),
    "relu": lambda z, inplace=False: _clip(z, 0.0),
    "square": lambda z: z**2,
    "reciprocal": lambda z: 1 / z,
    "rsqrt": lambda z: 1 / z.sqrt(),
    "exp2": lambda z: 2**z,
    "sigmoid": lambda z: ((z / 2).tanh() + 1) / 2,  # with exp its slope would overflow
    "sinc": lambda z: _where(z == 0, 1, (math.pi * z).sin() / (math.pi * z)),
    "trunc": lambda z: z.sign() * abs(z).floor(),
    "floor_divide": lambda a, b: apply("floor", _div(a, b)),
    "fmod": lambda a, b: a.sign() * (abs(a) % abs(b)),
    "heaviside": lambda z, at_zero: _where(z == 0, at_zero, z > 0),
    "polyval": lambda terms, z: functools.reduce(lambda value, term: _add(_mul(value, z), term), terms),
}
ALIASES = {
    **SYNONYMS,
    **{"subtract": "sub", "multiply": "mul", "divide": "div", "true_divide": "div", "truediv": "div"},
    **{"negative": "neg", "positive": "pos", "float_power": "pow", "remainder": "mod", "rint": "round"},
    **{"floordiv": "floor_divide", "absolute": "abs", "fabs": "abs", "clamp": "clip", "expit": "sigmoid"},
    **{"less": "lt", "less_equal": "le", "greater": "gt", "greater_equal": "ge"},
    **{"equal": "eq", "not_equal": "ne", "xor": "ne", "logical_xor": "ne", "invert": "logical_not"},
    **{"and": "logical_and", "bitwise_and": "logical_and", "or": "logical_or", "bitwise_or": "logical_or"},
}


def _add_operator(name: str, reflected: bool = False) -> None:
    setattr(Symbol, f"__{name}__", lambda self, *other: self.do(name, self, *other))
    if reflected:
        setattr(Symbol, f"__r{name}__", lambda self, other: self.do(name, other, self))


for _name in ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "and", "or", "xor"):
    _add_operator(_name, reflected=True)
for _name in ("neg", "pos", "abs", "invert", "round", "floor", "ceil", "trunc", *COMPARISONS):
    _add_operator(_name)
