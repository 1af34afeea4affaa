"""Ignoring warnings in one thread.

`warnings.catch_warnings` swaps the filters of all threads, so two that overlap can leave every warning off.
"""

import contextlib
import threading
import warnings
from collections.abc import Iterator
from typing import Any


class _Depth(threading.local):
    """Stands where a filter has a pattern for the message."""

    count = 0

    def match(self, message: str) -> bool:
        return self.count > 0


_DEPTH = _Depth()
_FILTER = ("ignore", _DEPTH, Warning, None, 0)


@contextlib.contextmanager
def unwarned() -> Iterator[None]:
    filters: Any = warnings.filters
    filters.insert(0, _FILTER)
    _DEPTH.count += 1
    try:
        yield
    finally:
        _DEPTH.count -= 1
        with contextlib.suppress(ValueError):  # the call has reset the filters
            filters.remove(_FILTER)
