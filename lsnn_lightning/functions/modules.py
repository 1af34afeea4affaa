"""A `torch.nn.Module` as a flux, a source or a datum."""

import contextlib
import inspect
from itertools import chain

import torch
from torch import Tensor, nn

from lsnn_lightning.devices import moved
from lsnn_lightning.errors import InputError
from lsnn_lightning.functions.callables import PythonFunction
from lsnn_lightning.functions.held import Capturing, Held, Replacing
from lsnn_lightning.io.columns import COORDINATES


class ModuleFunction(PythonFunction):
    """A module whose arguments are named after variables gets those, as any callable does.

    One with a single input gets all the variables as columns (N, k). Failing that it gets the one that
    matters, as (N, 1) or (N,): the only one there is, or time for a side. It is run in float64 if it can be.
    """

    def __init__(
        self, key: str, variables: tuple[str, ...], module: nn.Module, written: tuple[str, ...] = ()
    ) -> None:
        written = written or variables
        self.module = module = getattr(module, "_orig_mod", module)  # what `torch.compile` has wrapped
        parts = chain(module.parameters(), module.buffers())
        self._parts = [(part, (part.device, part.dtype)) for part in parts if part.is_floating_point()]
        names = list(inspect.signature(module.forward).parameters)
        named, fields = [name for name in names if name in written], {*written} - COORDINATES
        ways = [(named, None), (named, 1)] if len(named) > 1 else [(list(written), -1)]
        if len(named) == 1 and named[0] in fields:
            ways += [(named, -1), (named, None)]
        elif len(named) <= 1 and fields.isdisjoint(written[:-1]):
            ways += [([written[-1]], -1), ([written[-1]], None)]
        failure: Exception = ValueError()
        for self._used, self._shape in ways:
            for self._wide in (True, False):
                try:
                    with torch.no_grad(), Capturing({}):
                        self._run(*torch.full((len(self._used), 7), 0.5, dtype=torch.float64))
                except Exception as error:
                    failure = error
                else:
                    super().__init__(key, variables, self._run, written)
                    self._held |= {id(part): Held.of(part) for part, _ in self._parts}
                    return
        raise InputError(
            f"{key}: the module must map a tensor (N, {len(variables)}) of {', '.join(written)} to N "
            f"values ({str(failure).partition(chr(10))[0]})"
        )

    def _match_parameters(self) -> list[int]:
        return [self.written.index(name) for name in self._used]

    def _run(self, *values: Tensor) -> Tensor:
        """`_shape` is None for flat arguments, 1 for columns, and −1 for one matrix."""
        wide = values[0].device, values[0].dtype
        form = wide if self._wide or not self._parts else self._parts[0][1]
        inputs = list(values) if form == wide else [moved(value, *form) for value in values]
        if self._shape is not None:
            inputs = [torch.stack(inputs, -1)] if self._shape < 0 else [each[:, None] for each in inputs]
        # Unlike `functional_call`, this leaves the module as it is for other threads.
        casts = [(part, moved(part, *form)) for part, own in self._parts if own != form]
        with Replacing(casts) if casts else contextlib.nullcontext():
            result = self.module(*inputs).view(len(values[0]))
        return result if form == wide else moved(result, *wide)

    def given(self) -> nn.Module:
        return self.module

    def describe(self) -> dict[str, str]:
        return {"callable": type(self.module).__name__}
