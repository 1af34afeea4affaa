"""Least-squares ReLU networks for conservation laws, on PyTorch Lightning.

The public names are listed in `__init__.pyi`. Each is imported on first use: torch takes seconds, which
`lsnn --help` should not wait for.
"""

from importlib.metadata import version

import lazy_loader

__version__ = version("lsnn-lightning")
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
