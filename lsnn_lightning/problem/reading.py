"""A problem as it was read at one time, what is known of it, and whether that still holds."""

from collections.abc import Mapping
from typing import Any

from lsnn_lightning.autodiff import computed_once, plain_torch, uncompiled
from lsnn_lightning.equations.law import Law
from lsnn_lightning.functions.callables import PythonFunction
from lsnn_lightning.functions.function import Function, Ranges
from lsnn_lightning.functions.search import finite_values, scatter, value_range
from lsnn_lightning.problem.analysis import ScalarAnalysis
from lsnn_lightning.problem.inputs import check_size
from lsnn_lightning.problem.statement import Statement


class Reading:
    """A problem's keys, read into a `Statement` and put to the checks that hold for any law.

    Those are that the data are finite, and that each table covers what is asked of it. The `analysis` of the
    flux and the source waits until a law is wanted. `data_range` has the least and greatest of the data. What
    an `earlier` reading found of a formula or a table that is still in use is not sought again.
    """

    @uncompiled
    def __init__(self, keys: Mapping[str, Any], earlier: "Reading | None" = None) -> None:
        with plain_torch():
            self.stated = stated = Statement(keys)
            self.laws: dict[str, Law] = {}  # those made of it so far, by what was asked for
            self._ranges: dict[Function, tuple[float, float]] = {}
            if earlier:
                stated.definitions.parameters.named |= earlier.stated.definitions.parameters.named
            known = earlier._ranges if earlier and earlier.stated.box == stated.box else {}
            for function, box in stated.data():
                function.check_covers(box)
                kept = None if isinstance(function, PythonFunction) else known.get(function)
                self._ranges[function] = kept or value_range(function, box)
            lows, highs = zip(*self._ranges.values(), strict=True)
            self.data_range = min(lows), max(highs)
            check_size("problem.initial", "the data are", max(map(abs, self.data_range)))
            for function in filter(None, (*stated.terms(), stated.exact)):
                function.check_covers(stated.box_of(function, self.data_range))
            if stated.exact is not None:
                finite_values(stated.exact, scatter(stated.box))
            self._signatures = self._signed(self.data_range)

    @computed_once
    def analysis(self) -> ScalarAnalysis:
        analysis = ScalarAnalysis(self.stated, self.data_range)
        if (states := (analysis.states.lower, analysis.states.upper)) != self.data_range:
            self._signatures += self._signed(states)
        return analysis

    def is_outdated(self, callables: bool) -> bool:
        """Whether a tensor has changed or, at some cost, what any of the `callables` computes."""
        if any(each.has_changed for each in self.stated.held()):
            return True
        if not callables:
            return False
        for function, *_ in self._signatures:
            function.forget_trees()
        with plain_torch():
            return any(function.signature(box) != before for function, box, before in self._signatures)

    def _signed(self, states: tuple[float, float]) -> list[tuple[PythonFunction, Ranges, tuple[Any, ...]]]:
        return [(function, box, function.signature(box)) for function, box in self.stated.callables(states)]
