"""Which of a user's own classes may be built from a description in a config or a saved run."""

import copy
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from importlib import import_module
from typing import Any, TypeVar

import torch
from torch import nn

from lsnn_lightning.errors import InputError, brief

# Where the stock optimisers and schedulers are.
TRUSTED = ("torch.optim", "torch.nn", "lightning.pytorch.cli")
BASES = {
    "Module": "torch.nn.Module",
    "Optimizer": "torch.optim.Optimizer",
    "LRScheduler": "torch's LRScheduler",
}
Built = TypeVar("Built")

_ALLOWED: ContextVar[tuple[tuple[str, ...], nn.Module | None]] = ContextVar("allowed", default=((), None))


@contextmanager
def allowing(modules: Iterable[str], network: nn.Module | None = None) -> Iterator[None]:
    """Meanwhile, classes in these Python modules or below them may be built, and `network` copied."""
    names = (modules,) if isinstance(modules, str) else tuple(modules)
    if not all(isinstance(name, str) for name in names):
        raise InputError(f"allow_import: expected the names of modules, got {brief(modules)}")
    if not isinstance(network, nn.Module | None):
        raise InputError(f"network: expected a torch.nn.Module, got {brief(network)}")
    token = _ALLOWED.set((names, network))
    try:
        yield
    finally:
        _ALLOWED.reset(token)


def describe(module: nn.Module) -> dict[str, Any]:
    """What is kept of a module from Python: enough to know it again, though not to build it."""
    kinds = [(name, type(part).__name__) for name, part in module.named_modules()]
    name = f"{type(module).__module__}.{type(module).__qualname__}"
    return {"module": name, "checksum": zlib.crc32(repr(kinds).encode())}


def build(description: dict[str, Any], seed: int) -> nn.Module:
    """A new module from `class_path` and `init_args`, or a copy of the allowed one that `describe` fits."""
    given = _ALLOWED.get()[1]
    if "module" in description:
        if given is None:
            raise InputError(
                f"solver.network: this run's network is a {description['module']} that was given from "
                "Python. Make one like it, and pass it to lsnn.load as `network` or to lsnn.solve as before"
            )
        if describe(given)["checksum"] != description["checksum"]:
            raise InputError(f"network: its layers are not those of this run's {description['module']}")
        return copy.deepcopy(given)

    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        return constructor("solver.network", description, nn.Module, trusted=())()


def check_allowed(key: str, path: str, modules: Iterable[str]) -> None:
    """Refuse a `class_path` that is not in one of these modules or below it, before anything is imported."""
    if not any(f"{path}.".startswith(f"{module}.") for module in modules):
        home = path.rpartition(".")[0]
        raise InputError(
            f"{key}: {path} is not on the allow-list. If you trust it, add --allow_import {home}, "
            f"or in Python allow_import=[{home!r}]"
        )


def constructor(
    key: str, description: dict[str, Any], base: type[Built], trusted: Iterable[str] = TRUSTED
) -> Callable[..., Built]:
    """Builds the subclass of `base` that `class_path` names, from the call's arguments and `init_args`."""
    path = description["class_path"]
    home, _, name = path.rpartition(".")
    check_allowed(key, path, (*trusted, *_ALLOWED.get()[0]))

    def construct(*given: Any) -> Built:
        try:
            kind = getattr(import_module(home), name)
            if not (isinstance(kind, type) and issubclass(kind, base)):
                raise TypeError(f"it is not a subclass of {BASES[base.__name__]}")
            return kind(*given, **copy.deepcopy(description.get("init_args") or {}))
        except Exception as error:  # whatever the user's code raises
            raise InputError(f"{key}: cannot build {path}: {type(error).__name__}: {error}") from error

    return construct


def import_allowed() -> None:
    """Import the allowed modules, so that they register their methods and networks."""
    for name in _ALLOWED.get()[0]:
        try:
            import_module(name)
        except Exception as error:  # whatever the user's code raises
            raise InputError(
                f"allow_import: cannot import {name}: {type(error).__name__}: {error}"
            ) from error
