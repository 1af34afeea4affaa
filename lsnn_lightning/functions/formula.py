"""Formulas typed by users. Python's parser reads them; nothing that it returns is ever executed."""

import ast
import functools
import itertools
import math
import numbers
import re
import unicodedata
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from lsnn_lightning.devices import moved
from lsnn_lightning.errors import InputError, brief, suggest
from lsnn_lightning.functions.expression import (
    FUNCTIONS_OF_ONE,
    Node,
    apply,
    compile_tree,
    constant,
    rebuilt,
    substitute,
    variable,
)
from lsnn_lightning.functions.function import Function, Ranges, Threshold, digest
from lsnn_lightning.functions.held import Held
from lsnn_lightning.functions.parameters import Parameters
from lsnn_lightning.functions.quiet import unwarned
from lsnn_lightning.functions.shifts import JUMPING, threshold_of
from lsnn_lightning.io.clock import on_clock

MAX_LENGTH = 10_000  # characters, and operations once chained comparisons are written out
MAX_DEPTH = 200  # trees are walked by recursion, and Python allows 1000 frames
KEPT = 32  # parsed texts, which a fit reads again with each set of numbers

CONSTANTS = {"pi": math.pi, "e": math.e}
# Signs as other languages and word processors write them.
SPELLINGS = {
    **{"^": "**", "&&": " and ", "||": " or ", "−": "-", "–": "-", "×": "*", "·": "*", "÷": "/"},
    **{"π": "pi", "≤": "<=", "≥": ">=", "≠": "!=", "“": "", "”": "", "‘": "", "’": ""},
}
SUPERSCRIPT = re.compile("⁻?[⁰¹²³⁴⁵⁶⁷⁸⁹]+")
OPERATORS: dict[type, str] = {
    **{ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul", ast.Div: "div", ast.Pow: "pow", ast.Mod: "remainder"},
    **{ast.Lt: "lt", ast.LtE: "le", ast.Gt: "gt", ast.GtE: "ge", ast.Eq: "eq", ast.NotEq: "ne"},
    **{ast.And: "logical_and", ast.Or: "logical_or", ast.Not: "logical_not", ast.USub: "neg"},
}
DERIVATIVES = ("diff", "grad", "div", "laplace", "laplacian", "dx", "dxx")  # as other programs write them
NO_DERIVATIVES = "A formula has no derivatives: for a term D*u_xx, or a flux -D*u_x, write `diffusion: D`."
MASK_OPERATORS = {ast.BitAnd: "logical_and", ast.BitOr: "logical_or"}


def _chain(op: str, *operands: Node) -> Node:
    return functools.reduce(functools.partial(apply, op), operands)


# name: (number of arguments, with None for two or more; what builds its tree)
FUNCTIONS: dict[str, tuple[int | None, Callable[..., Node]]] = {
    "where": (3, functools.partial(apply, "where")),
    "clip": (3, lambda a, lower, upper: apply("minimum", apply("maximum", a, lower), upper)),
    "min": (None, functools.partial(_chain, "minimum")),
    "max": (None, functools.partial(_chain, "maximum")),
    "mod": (2, functools.partial(apply, "remainder")),
    "heaviside": (1, lambda a: apply("div", apply("add", apply("gt", a, 0.0), apply("ge", a, 0.0)), 2.0)),
    "sech": (1, lambda a: apply("div", 1.0, apply("cosh", a))),
    "cbrt": (1, lambda a: apply("mul", apply("sign", a), apply("pow", apply("abs", a), 1 / 3))),
    **{name: (1, functools.partial(apply, name)) for name in FUNCTIONS_OF_ONE},
    **{name: (2, functools.partial(apply, name)) for name in ("pow", "hypot", "atan2")},
}
SYNONYMS = {
    **{"arc" + name[1:]: name for name in ("asin", "acos", "atan", "asinh", "acosh", "atanh", "atan2")},
    **{"minimum": "min", "maximum": "max", "power": "pow", "ln": "log"},
}


class Formula(Function):
    """A formula in the given variables, such as `where(x <= t/2, 1, 0)`, or a number.

    `symbolic` is its tree with the parameters' numbers as variables, and the names as they were written.
    `tree` has their values, and u for a single field.
    """

    def __init__(
        self,
        key: str,
        variables: tuple[str, ...],
        text: str | float | Node,
        parameters: Parameters | None = None,
    ) -> None:
        self.text, self.parameters = text, parameters or Parameters()
        super().__init__(key, variables, self.parameters.written(variables))
        if isinstance(text, str):
            self.symbolic = Reader(key, self.written, self.parameters).parse(text)
        else:
            self.symbolic = text if isinstance(text, Node) else constant(text)
        self.tree = self.parameters.folded(self.symbolic)
        if self.written != variables:
            self.tree = substitute(self.tree, self.parameters.fields[0], variable("u"))
        self._compiled = compile_tree(self.tree, variables)
        calls = (node.function for node in self.tree.walk() if node.op == "call")
        self._tables = list(dict.fromkeys(calls))
        tensors = [each for name, each in self.parameters.tensors.items() if name in self.symbolic.names]
        self._held = tensors + [each for table in self.tables() for each in table.held()]

    def __reduce__(self) -> tuple[Any, ...]:
        return Formula, (self.key, self.variables, self.text, self.parameters)

    def __call__(self, *values: Tensor) -> Tensor:
        return self._compiled(values) if self.tree.names else torch.full_like(values[0], self.tree.value)

    def given(self) -> Any:
        return self.text

    def held(self) -> list[Held]:
        return self._held

    def followed(self, *values: Tensor) -> Tensor:
        return self._followed(self.symbolic, values)

    def thresholds(self, name: str, *values: Tensor) -> list[Threshold]:
        found = []
        for node in self.symbolic.walk():
            if name not in node.names or not node.names.isdisjoint(self.parameters.fields):
                continue
            if node.op == "call":
                found += node.function.thresholds(name, values[self.variables.index(name)])
            elif node.op in JUMPING:
                operands = [self._followed(arg, values) for arg in node.args]
                found += [threshold_of(node.op, operands)] * any(each.requires_grad for each in operands)
        return found

    def _followed(self, part: Node, values: Sequence[Tensor]) -> Tensor:
        """A part of the symbolic tree. Each use of a tensor is a variable of its own.

        A branch that is not taken, or a root at 0, gives that use a gradient of NaN, which stands for none.
        """
        like, names, columns = values[0], list(self.written), list(values)

        def following(node: Node) -> Node:
            if node.op == "call":
                return Node("call", node.args, function=node.function.followed)
            if node.name in self.parameters.tensors:
                tensor = self.parameters.tensors[node.name].copy.reshape(())
                names.append(f"{node.name} {len(names)}")
                columns.append(moved(tensor, like.device, like.dtype).expand_as(like))
                if columns[-1].requires_grad:
                    columns[-1].register_hook(lambda gradient: gradient.nan_to_num(0, 0, 0))
                return variable(names[-1])
            if node.name in self.parameters.numbers:
                return constant(self.parameters.numbers[node.name])
            return rebuilt(node, [following(arg) for arg in node.args]) if node.args else node

        return compile_tree(following(part), names)(columns).expand_as(like)

    def describe(self) -> Any:
        return self.text

    def fingerprint(self, box: Ranges) -> str:
        words = (node.name or (node.op if node.args else repr(node.value + 0.0)) for node in self.tree.walk())
        tables = (table.fingerprint(self._box_of(table, box)) for table in self.tables())
        return digest(" ".join([*words, *tables]).encode())

    def depends_on(self, name: str) -> bool:
        return name in self.tree.names

    def as_tree(self, box: Ranges) -> Node:
        return self._expanded

    @functools.cached_property
    def _expanded(self) -> Node:
        """With its tables as trees too. Those hold on any box."""
        trees = {id(table): table.as_tree(()) for table in self.tables()}

        def expanded(node: Node) -> Node:
            if node.op == "call":
                return trees[id(node.function)]
            return rebuilt(node, [expanded(arg) for arg in node.args]) if node.args else node

        return expanded(self.tree) if trees else self.tree

    def tables(self) -> list[Function]:
        return self._tables

    def check_covers(self, box: Ranges) -> None:
        for table in self.tables():
            table.check_covers(self._box_of(table, box))

    def _box_of(self, table: Function, box: Ranges) -> Ranges:
        return [box[self.variables.index(table.variables[0])]]

    def formula(self) -> Node:
        return self.tree

    @property
    def is_polynomial(self) -> bool:
        return self.tree.is_polynomial


class HeldNumber(Formula):
    """A number that was given as a tensor."""

    def __init__(self, key: str, variables: tuple[str, ...], given: Tensor) -> None:
        held = Held.of(given)
        parameters = Parameters(numbers={"value": number(key, held.copy.item())}, tensors={"value": held})
        super().__init__(key, variables, variable("value"), parameters)

    def __reduce__(self) -> tuple[Any, ...]:
        return HeldNumber, (self.key, self.variables, self.given())

    def given(self) -> Tensor:
        return self.held()[0].given

    def describe(self) -> float:
        return self.tree.value


def number(key: str, value: object, parameters: Parameters | None = None) -> float:
    """A finite number, given as one or as a formula without variables such as `2*pi`."""
    if getattr(value, "ndim", None) == 0:
        value = value.item()  # type: ignore[attr-defined]
    if isinstance(value, str):
        result = Formula(key, (), value, parameters).tree.value
    elif isinstance(value, numbers.Real) and not isinstance(value, bool):
        result = _to_float(value)
    else:
        raise InputError(f"{key}: expected a number, got {brief(value)}")
    if not math.isfinite(result):
        raise InputError(f"{key}: {brief(result if isinstance(value, int) else value)} is not finite")
    return result


def _to_float(value: Any) -> float:
    try:
        return float(value)
    except OverflowError:
        return math.inf


@functools.lru_cache(KEPT)
def _syntax(text: str) -> ast.expr:
    with unwarned():
        return ast.parse(text, mode="eval").body


@functools.lru_cache(KEPT)
def _plain(text: str) -> str:
    """The formula in Python's spelling, on one line, without comments: they would hide the later lines."""
    text = re.sub("#.*", "", text)
    text = SUPERSCRIPT.sub(lambda found: "^" + unicodedata.normalize("NFKC", found[0]), text)
    for written, meant in SPELLINGS.items():
        text = text.replace(written, meant)
    return " ".join(text.split())


def _folded(name: str) -> str:
    """With one form of each letter: 𝑥 is x, and the micro sign μ. But ℓ is written so as not to be l."""
    return "ℓ".join(unicodedata.normalize("NFKC", part) for part in name.split("ℓ"))


class Reader:
    """Turns the allowed part of Python's syntax into a tree, and refuses the rest."""

    def __init__(self, key: str, variables: tuple[str, ...], parameters: Parameters) -> None:
        self.key, self.variables, self.parameters, self.text = key, variables, parameters, ""

    def error(self, reason: str) -> InputError:
        return InputError(f"{self.key}: {reason}")

    def too_deep(self) -> InputError:
        return self.error(f"the formula nests or chains more than {MAX_DEPTH} operations. Use a table.")

    def parse(self, text: str) -> Node:
        if len(text) > MAX_LENGTH:
            raise self.error(
                f"the formula has {len(text):,} characters; the limit is {MAX_LENGTH:,}. Use a table."
            )
        self.text = on_clock(self.key, _plain(text), self.parameters.clock)
        if not self.text:
            raise self.error("the formula is empty")
        try:
            syntax = _syntax(self.text)
        except (RecursionError, MemoryError):
            raise self.too_deep() from None
        except (SyntaxError, ValueError) as error:
            reason = getattr(error, "msg", error)
            if max(itertools.accumulate((sign == "(") - (sign == ")") for sign in self.text)) > MAX_DEPTH:
                raise self.too_deep() from None
            hint = "Write 2*x for a product, where(x < 0, a, b) for a choice, and only the right-hand side."
            raise self.error(f"cannot read the formula {brief(text)} ({reason}). {hint}") from None
        return self.read(syntax, 1)

    def read(self, syntax: ast.expr, depth: int) -> Node:
        if depth > MAX_DEPTH:
            raise self.too_deep()
        node = self.convert(syntax, depth + 1)
        if node.depth > MAX_DEPTH:
            raise self.too_deep()
        if node.size > MAX_LENGTH:
            raise self.error(f"the formula needs more than {MAX_LENGTH:,} operations. Use a table.")
        return node

    def convert(self, syntax: ast.expr, depth: int) -> Node:
        match syntax:
            case ast.Constant(value) if isinstance(value, int | float):
                return constant(_to_float(value))
            case ast.Name():
                return self.name(self.meant(syntax))
            case ast.UnaryOp(ast.UAdd(), operand):
                return self.read(operand, depth)
            case ast.UnaryOp(op, operand) if type(op) in OPERATORS:
                return apply(OPERATORS[type(op)], self.read(operand, depth))
            case ast.BinOp(left, op, right) if type(op) in OPERATORS:
                return apply(OPERATORS[type(op)], self.read(left, depth), self.read(right, depth))
            case ast.BinOp(left, ast.BitAnd() | ast.BitOr() as op, right):
                masks = self.read(left, depth), self.read(right, depth)
                if not all(mask.is_condition for mask in masks):  # x > 0 & x < 1 binds as x > (0 & x) < 1
                    raise self.error("& and | join comparisons in brackets. Write `and` and `or`.")
                return apply(MASK_OPERATORS[type(op)], *masks)
            case ast.BoolOp(op, values):
                return _chain(OPERATORS[type(op)], *(self.read(value, depth) for value in values))
            case ast.Compare(left, ops, others) if all(type(op) in OPERATORS for op in ops):
                terms = [self.read(term, depth) for term in (left, *others)]
                links = [apply(OPERATORS[type(op)], *terms[i : i + 2]) for i, op in enumerate(ops)]
                return _chain("logical_and", *links)
            case ast.IfExp(test, yes, no):
                return apply("where", *[self.read(part, depth) for part in (test, yes, no)])
            case ast.Call(ast.Name(name), args, []):
                return self.call(name.lower(), [self.read(arg, depth) for arg in args])
            case ast.Call(ast.Attribute(ast.Name(module), name)) | ast.Attribute(ast.Name(module), name):
                if name in {*FUNCTIONS, *SYNONYMS, *CONSTANTS}:
                    raise self.error(f"write {name} in place of {module}.{name}")
            case ast.Tuple():
                raise self.error(
                    f"{brief(self.text)} has a comma outside a function. Write decimals with a point."
                )
        raise self.error(f"{brief(ast.get_source_segment(self.text, syntax))} is not allowed in a formula")

    def meant(self, syntax: ast.Name) -> str:
        """Python's parser has folded the name's letters, so the parameter is sought by what was written."""
        written = self.text.encode()[syntax.col_offset : syntax.end_col_offset].decode()
        if written in self.parameters.trees or written in (*self.variables, *CONSTANTS):
            return written
        alike = [
            name for name in (*self.parameters.trees, *self.variables) if _folded(name) == _folded(written)
        ]
        if len(alike) > 1:
            raise self.error(
                f"{written} could be any of the parameters {', '.join(alike)}. Copy one of these."
            )
        return alike[0] if alike else _folded(written)

    def name(self, name: str) -> Node:
        if name in self.variables:
            return variable(name)
        if name in self.parameters.trees:
            tree = self.parameters.trees[name]
            self.parameters.named.add(name)
            if foreign := sorted(tree.names - {*self.variables, *self.parameters.numbers}):
                allowed = (
                    f"may depend on {', '.join(self.variables)} only" if self.variables else "is a number"
                )
                raise self.error(f"the parameter {name} depends on {foreign[0]}, and this {allowed}.")
            return tree
        # T, U or E may well mean something other than t, u or e.
        if name in CONSTANTS or name.lower() == "pi":
            return constant(CONSTANTS[name.lower()])
        if name.lower() in ("nan", "inf", "infinity"):
            raise self.error(f"{name} is not finite")
        if name in FUNCTIONS:
            raise self.error(f"{name} is a function; write {name}(...)")
        fields = "|".join(map(re.escape, ("u", *self.parameters.fields)))
        if re.fullmatch(rf"(d2?)?({fields})_?(d?[xyz]2?){{1,4}}", name):
            raise self.error(f"unknown name {brief(name)}. {NO_DERIVATIVES}")
        if re.fullmatch(rf"({fields})_t", name):
            raise self.error(f"unknown name {brief(name)}. The time derivative is that of `storage`.")
        if name in ("u", *self.parameters.fields, "x", "y", "z", "t") and self.variables:
            raise self.error(f"unknown name '{name}'. This may depend on {', '.join(self.variables)} only.")
        if name == "unknown":
            raise self.error("`unknown` stands alone, for initial values or a side, and is in no formula.")
        ends = ["outflow", "periodic", "wall"] if ".boundary" in self.key else []
        ends += ["unknown"] if ends or ".initial" in self.key else []
        known = [*self.variables, *self.parameters.trees, *CONSTANTS, *ends]
        raise self.error(f"unknown name {brief(name)}. {suggest(name, known)}")

    def call(self, name: str, args: list[Node]) -> Node:
        if name in self.variables or name in CONSTANTS or (name in self.parameters.trees):
            raise self.error(f"{name} is not a function; write {name}*(...) for a product")
        if name in DERIVATIVES:
            raise self.error(f"unknown function {brief(name)}. {NO_DERIVATIVES}")
        if SYNONYMS.get(name, name) not in FUNCTIONS:
            raise self.error(f"unknown function {brief(name)}. {suggest(name, FUNCTIONS)}")
        count, build = FUNCTIONS[SYNONYMS.get(name, name)]
        if len(args) != (count or max(2, len(args))):
            wanted = {None: "two or more arguments", 1: "one argument"}.get(count, f"{count} arguments")
            raise self.error(f"{name} takes {wanted}, not {len(args)}")
        return build(*args)
