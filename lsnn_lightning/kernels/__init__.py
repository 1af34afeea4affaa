"""The C kernels of the paper's recipe. One that the install could not build is None: torch does its work."""

from importlib import import_module
from types import ModuleType


def _load(name: str) -> ModuleType | None:
    try:
        return import_module(f"{__package__}.{name}")
    except ImportError:
        return None


relu = _load("_relu")  # the network's values and gradient, for network/sweep.py
stencil = _load("_stencil")  # the gradient of the interior residual, for the centroid residuals
