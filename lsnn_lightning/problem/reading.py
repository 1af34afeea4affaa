"""A problem as it was read at one time, and whether that still holds."""

from typing import Any

from lsnn_lightning.autodiff import plain_torch, uncompiled
from lsnn_lightning.problem.analysis import Analysis
from lsnn_lightning.problem.statement import Statement


class Reading:
    @uncompiled
    def __init__(self, *given: Any, **keys: Any) -> None:
        """Takes what a `Statement` does."""
        with plain_torch():
            self.stated = Statement(*given, **keys)
            self.analysis = Analysis(self.stated)
            self._callables = self.stated.callables((self.analysis.states.lower, self.analysis.states.upper))
            self._signatures = self._signatures_now()

    def is_outdated(self, callables: bool) -> bool:
        """Whether a tensor has changed or, at some cost, what any of the `callables` computes."""
        if any(each.has_changed for each in self.stated.held()):
            return True
        if not callables:
            return False
        for function, _ in self._callables:
            function.forget_trees()
        with plain_torch():
            return self._signatures_now() != self._signatures

    def _signatures_now(self) -> list[tuple[Any, ...]]:
        return [function.signature(box) for function, box in self._callables]
