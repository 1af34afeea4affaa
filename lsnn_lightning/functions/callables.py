"""Python callables as data, whether written for NumPy, for torch or for single numbers."""

import contextlib
import copy
import dataclasses
import inspect
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from lsnn_lightning.autodiff import plain_torch
from lsnn_lightning.errors import InputError
from lsnn_lightning.functions.expression import Node, constant, variable
from lsnn_lightning.functions.fitting import SAMPLES, fit
from lsnn_lightning.functions.followed import Followed, refuse_unfollowed
from lsnn_lightning.functions.formula import Formula
from lsnn_lightning.functions.function import Followable, Function, Ranges, digest
from lsnn_lightning.functions.held import Capturing, Held, Observer, leaves_of, mapped
from lsnn_lightning.functions.parameters import Parameters
from lsnn_lightning.functions.quiet import unwarned
from lsnn_lightning.functions.search import POINTS_PER_AXIS, scatter
from lsnn_lightning.functions.symbols import TensorLeaf
from lsnn_lightning.functions.tracing import UNDEFINED, trace

FINGERPRINT_POINTS = 16_384
PROBES = 64  # points whose values show that a function, such as a network in training, has changed
CHECKS = 4096  # points at which a tree must agree with its function
AGREEMENT = 2e-6  # relative. A function may round to single precision; a wrong trace is off by far more
NUDGE = 1e-2  # of a tensor's greatest number: a break that this opens shows even in single precision
WIDER = (3, 100)  # times the range of u, over which a traced tree is checked too


class Style(NamedTuple):
    """A way of calling: on "numpy" arrays, "torch" tensors or "numbers".

    Tensors are moved to a `device` if the function's own are there, as a network's on a GPU are.
    """

    kind: str
    device: torch.device | None = None

    def tensors(self, args: Iterable[Tensor]) -> list[Tensor]:
        """Copies, which the function may change."""
        return [arg.to(self.device or arg.device, copy=True) for arg in args]


NUMPY, TORCH, NUMBERS = map(Style, ("numpy", "torch", "numbers"))


def takes_one_argument(function: Callable[..., Any]) -> bool:
    """Whether it can be called with one, or does not say."""
    if hasattr(function, "nin"):
        return function.nin == 1
    try:
        inspect.signature(getattr(function, "forward", function)).bind(0)
    except TypeError:
        return False
    except ValueError:
        pass
    return True


class PythonFunction(Function):
    """A user's callable. It is asked for values, so autograd need not be able to follow it.

    Parameters named after variables get those (`lambda t: ...`); otherwise it gets all variables in order.
    """

    def __init__(
        self,
        key: str,
        variables: tuple[str, ...],
        function: Callable[..., Any],
        written: tuple[str, ...] = (),
    ) -> None:
        super().__init__(key, variables, written)
        self.function = function
        self._picks = self._match_parameters()
        self._held: dict[int, Held] = {}  # the tensors that its calls have taken from outside
        self._styles: dict[str, Style] = {}  # by device type: the way of calling that works
        self._trees: dict[tuple[float, ...], tuple[bytes, Node]] = {}  # by box, with the values at the probes

    def _match_parameters(self) -> list[int]:
        everything = list(range(len(self.written)))
        # np.sin and SciPy's splines call their one argument x, whatever the user means by it.
        unclear = InputError(
            f"{self.key}: cannot tell which of {', '.join(self.written)} the function takes. "
            f"Wrap it, as in `lambda {self.written[-1]}: f({self.written[-1]})`."
        )
        if getattr(self.function, "nin", len(everything)) != len(everything):
            raise unclear
        try:
            signature = inspect.signature(self.function)
        except (TypeError, ValueError):
            return everything
        positional = [p for p in signature.parameters.values() if p.kind <= p.POSITIONAL_OR_KEYWORD]
        names = [p.name for p in positional if p.default is p.empty or p.name in self.written]
        if names == ["x"] and len(everything) > 1 and not inspect.isfunction(self.function):
            raise unclear
        if names and set(names) <= set(self.written):
            return [self.written.index(name) for name in names]
        try:
            signature.bind(*everything)
        except TypeError:
            raise InputError(
                f"{self.key}: the function takes ({', '.join(signature.parameters)}); "
                f"it must take ({', '.join(self.written)}), or some of them by those names"
            ) from None
        return everything

    def __call__(self, *values: Tensor) -> Tensor:
        like = values[0]
        if like.numel() == 0:
            return torch.empty_like(like)
        args = [values[i].detach().reshape(-1) for i in self._picks]
        if like.device.type not in self._styles:
            self._styles[like.device.type] = self._find_style(args)
        return self._where_defined(self._styles[like.device.type], args).reshape(like.shape)

    def taking(self, variables: tuple[str, ...], written: tuple[str, ...]) -> "PythonFunction":
        """The function with further variables after its own, which it ignores."""
        function = copy.copy(self)
        function.variables, function.written = variables, written
        return function

    def given(self) -> Any:
        return self.function

    def held(self) -> list[Held]:
        return list(self._held.values())

    def at(self, values: Mapping[int, Tensor]) -> "PythonFunction":
        """The function with other tensors in the place of those that it holds, by their identity."""
        function = copy.copy(self)
        function._held = {key: Held(values[key], values[key]) for key in self._held}
        function.forget_trees()
        return function

    def for_gradients(self, box: Ranges) -> Followable:
        """If it can be traced, it may also use NumPy, `math` and `if` on its tensors."""
        if not self._is_tracked:
            return self
        return self._traced(box, following=True) or Followed(self, self.on_tensors, box)

    def followed(self, *values: Tensor) -> Tensor:
        self(*(value[:2] for value in values))
        style = self._styles.get(values[0].device.type, NUMPY)
        return self.on_tensors(*values) if style.kind == "torch" else self(*values)

    def on_tensors(self, *values: Tensor, observe: Observer | None = None) -> Tensor:
        """One call, on flat tensors."""
        style = self._styles.get(values[0].device.type, TORCH)
        with Capturing(self._held, observe), unwarned():
            return self.function(*style.tensors(values[i] for i in self._picks)).to(values[0])

    def _where_defined(self, style: Style, args: Sequence[Tensor]) -> Tensor:
        """Values, with NaN at the points where the function raises as one does outside its domain."""
        return _around_failures(partial(self._evaluate, style), args, UNDEFINED)

    def _find_style(self, args: Sequence[Tensor]) -> Style:
        met: set[torch.device] = set()  # by the trials so far

        def note(_: str, operands: Sequence[Any]) -> None:
            mapped(operands, lambda tensor: met.add(tensor.device))

        def styles() -> Iterator[Style]:
            # On the host NumPy goes first: torch refuses an array cleanly, while NumPy half accepts a tensor.
            yield from (NUMPY, TORCH) if args[0].is_cpu else (TORCH,)
            yield from [Style("torch", device) for device in met - {args[0].device}]
            yield from (NUMBERS,) if args[0].is_cpu else (NUMPY, NUMBERS)

        trial = [arg.repeat(2) if len(arg) == 1 else arg for arg in args]  # one value would pass for a number
        failures: dict[Style, Exception] = {}
        for style in styles():
            try:
                values = self._evaluate(style, trial, note)
            except Exception as error:
                failures[style] = error
            else:
                self._check_pointwise(style, trial, values)
                if style.kind == "torch" or self._held:
                    self._find_hidden(style.tensors(arg[:2] for arg in trial))
                return style
        reasons = dict.fromkeys(
            f"{type(e).__name__}: {str(e).partition(chr(10))[0]}" for e in failures.values()
        )
        raise InputError(
            f"{self.key}: the function fails on arrays, tensors and numbers alike ({'; '.join(reasons)})"
        ) from failures[NUMPY]

    def _find_hidden(self, args: Sequence[Tensor]) -> None:
        """Tensors that it uses out of Python's sight, as TorchScript does, show only in autograd's graph."""
        with plain_torch(), contextlib.suppress(Exception):
            inputs = [arg.clone() for arg in args]
            with Capturing(self._held), unwarned():
                result = self.function(*inputs)
            known = {id(each) for each in (*inputs, *(held.copy for held in self.held()))}
            self._held |= {-id(leaf): Held(leaf, leaf) for leaf in leaves_of(result) if id(leaf) not in known}

    def _check_pointwise(self, style: Style, args: Sequence[Tensor], values: Tensor) -> None:
        some = slice(0, None, 3) if len(values) > 3 else slice(None)
        again = self._where_defined(style, [arg[some][: len(values) // 5 + 2] for arg in args])
        rounding = 1e-5 * float(values.nan_to_num(0, 0, 0).abs().max())
        if not torch.allclose(again, values[some][: len(again)], atol=rounding, equal_nan=True):
            raise InputError(
                f"{self.key}: the function's value at a point depends on chance or on the other points. "
                "Work the values out once, and give them as a table."
            )

    def _evaluate(self, style: Style, args: Sequence[Tensor], observe: Observer | None = None) -> Tensor:
        with torch.no_grad(), np.errstate(all="ignore"), Capturing(self._held, observe):
            if style.kind == "torch":
                result = self.function(*style.tensors(args))
            elif style.kind == "numpy":
                result = self.function(*(arg.cpu().numpy().copy() for arg in args))
            else:
                result = [
                    self._at_point(point) for point in zip(*(arg.tolist() for arg in args), strict=True)
                ]
        if not isinstance(result, Tensor):
            if result is None:
                raise ValueError("it returned None")
            result = np.asarray(result)
            result = torch.from_numpy(np.where(result.imag == 0, result.real, np.nan).astype(np.float64))
        # One number for many points may be a constant, but also norm([x, y]) of whole arrays.
        if result.shape != args[0].shape:
            raise ValueError(f"it returned shape {tuple(result.shape)} for {len(args[0])} points")
        return result.detach().to(args[0]).contiguous()

    def _at_point(self, point: tuple[float, ...]) -> complex:
        try:
            return complex(self.function(*point))
        except UNDEFINED:
            return np.nan

    def describe(self) -> dict[str, str]:
        return {"callable": getattr(self.function, "__qualname__", type(self.function).__name__)}

    def fingerprint(self, box: Ranges) -> str:
        """Of values, as code cannot be compared; in single precision, as machines round differently."""
        values = self(*scatter(box, FINGERPRINT_POINTS)).float().nan_to_num() + 0.0
        return digest(values.numpy().astype("<f4").tobytes())

    def signature(self, box: Ranges) -> tuple[Any, ...]:
        """What differs once it computes something else: its formula, and its values at some points."""
        tree, values = self.formula() or constant(0.0), self._or_nan(*scatter(box)).numpy().tobytes()
        return values, len(self._held), *((node.op, node.name, repr(node.value)) for node in tree.walk())

    def forget_trees(self) -> None:
        """A change that lies between those points would outdate them."""
        self._trees = {}
        vars(self).pop("_formula", None)

    def formula(self) -> Node | None:
        return self._formula

    @cached_property
    def _formula(self) -> Node | None:
        return self._trace(following=False)

    def _trace(self, following: bool) -> Node | None:
        with Capturing(self._held, refuse_unfollowed if following else None):
            return trace(self.function, [self.variables[i] for i in self._picks], following)

    def is_traced(self, box: Ranges) -> bool:
        """If not, it is known only by samples."""
        return self._traced(box) is not None

    def as_tree(self, box: Ranges) -> Node:
        """Traced if it can be, else fitted if one variable matters, else a slow call of the function.

        The tree also holds for values of u beyond the box, to which a source can take the solution.
        """
        key = tuple(end for ends in box for end in ends)
        probes = self(*scatter(box, PROBES)).numpy().tobytes()
        if key in self._trees and self._trees[key][0] != probes:
            self.forget_trees()
        if key not in self._trees:
            args = [variable(name) if self.depends_on(name) else constant(0.0) for name in self.variables]
            traced = self._traced(box)
            tree = traced.tree if traced else self._fitted(box) or Node("call", args, function=self)
            self._trees = {key: (probes, tree)}
        return self._trees[key][1]

    def _traced(self, box: Ranges, following: bool = False) -> Formula | None:
        """When `following`, the tensors in it are its parameters."""
        if (tree := self._trace(following) if following else self._formula) is None:
            return None
        tensors = {
            leaf.name: Held(leaf.tensor, leaf.tensor) for leaf in tree.walk() if isinstance(leaf, TensorLeaf)
        }
        numbers = {name: each.copy.item() for name, each in tensors.items()}
        formula = Formula(self.key, self.variables, tree, Parameters(numbers=numbers, tensors=tensors))
        if not _agree(formula(*(points := scatter(box, CHECKS))), self(*points)):
            return None
        for factor in WIDER if self.depends_on("u") else ():
            points, i = scatter(box, PROBES), self.variables.index("u")
            points[i] = points[i] * factor - sum(box[i]) / 2 * (factor - 1)
            values = self._or_nan(*points)
            if not _agree(formula(*points).where(values.isfinite(), values), values):
                return None
        return formula

    def _fitted(self, box: Ranges) -> Node | None:
        free = [i for i in self._picks if box[i][0] < box[i][1]]
        for i in free:
            if len(free) == 1 or self._runs_without([j for j in free if j != i], box):
                break
        else:
            return None

        def curve(z: Tensor) -> Tensor:
            return self._or_nan(*(z if j == i else torch.full_like(z, ends[0]) for j, ends in enumerate(box)))

        # Data can have narrow pulses, and are searched as closely as for their range.
        name = self.variables[i]
        samples = SAMPLES if name == "u" else POINTS_PER_AXIS[1]
        pieces = fit(curve, *box[i], beyond=name == "u", samples=samples)
        if pieces is None:
            return None
        # Equal neighbours, as in `rates[bucketize(t, edges)]`, hide a break that the gradients still have.
        if name != "u" and self._is_tracked and (nudged := self._nudged()._fitted(box)):
            pieces = dataclasses.replace(pieces, breaks=np.union1d(pieces.breaks, nudged.function.breaks))
        return Node("piecewise", [variable(name)], function=pieces)

    def _nudged(self) -> "PythonFunction":
        """With each number in its tracked tensors changed by a little, and no two alike."""
        values, count = {}, 0
        for key, each in self._held.items():
            numbers = values[key] = each.copy.detach()
            if each.copy.requires_grad and numbers.numel():
                shares = (count + torch.arange(numbers.numel())) * math.sqrt(2) % 1
                step, count = NUDGE * (numbers.abs().max().item() or 1), count + numbers.numel()
                values[key] = numbers + step * shares.view(numbers.shape).to(numbers)
        return self.at(values)

    @property
    def _is_tracked(self) -> bool:
        return any(each.copy.requires_grad for each in self.held())

    def _runs_without(self, unused: Sequence[int], box: Ranges) -> bool:
        """Whether the values stay the same when some arguments are objects that nothing can compute with."""

        def without(*values: Any) -> Any:
            return self.function(*(object() if i in unused else values[i] for i in self._picks))

        points = scatter(box, CHECKS)
        try:
            return torch.equal(
                PythonFunction(self.key, self.variables, without, self.written)(*points), self(*points)
            )
        except Exception:
            return False

    def _or_nan(self, *values: Tensor) -> Tensor:
        """The values at points that the user never asked about, where any failure or warning is no fault."""
        with unwarned():
            return _around_failures(lambda some: self(*some), values, (Exception,))

    def depends_on(self, name: str) -> bool:
        return name in (self.variables[i] for i in self._picks)


def _around_failures(
    evaluate: Callable[[Sequence[Tensor]], Tensor],
    args: Sequence[Tensor],
    errors: tuple[type[Exception], ...],
) -> Tensor:
    """Values at flat points, which are halved until those that raise stand alone and can be given NaN."""
    try:
        return evaluate(args)
    except errors:
        if len(args[0]) == 1:
            return torch.full_like(args[0], torch.nan)
    halves = zip(*(arg.chunk(2) for arg in args), strict=True)
    return torch.cat([_around_failures(evaluate, half, errors) for half in halves])


def _agree(found: Tensor, values: Tensor) -> bool:
    size = float(values.nan_to_num(0, 0, 0).abs().max())
    return bool(torch.isclose(found, values, rtol=0, atol=AGREEMENT * size, equal_nan=True).all())
