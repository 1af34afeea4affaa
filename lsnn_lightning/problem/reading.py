"""A problem as it was read at one time, what is known of it, and whether that still holds."""

from collections.abc import Mapping
from typing import Any

from lsnn_lightning.autodiff import computed_once, plain_torch, uncompiled
from lsnn_lightning.equations.coupled import Spans
from lsnn_lightning.equations.law import Law
from lsnn_lightning.equations.states import ROUNDING
from lsnn_lightning.errors import InputError
from lsnn_lightning.functions.callables import PythonFunction
from lsnn_lightning.functions.function import Function, Ranges
from lsnn_lightning.functions.search import finite_values, scatter, value_range
from lsnn_lightning.problem.analysis import Analysis, ScalarAnalysis
from lsnn_lightning.problem.inputs import check_size
from lsnn_lightning.problem.statement import Statement
from lsnn_lightning.problem.system import SystemAnalysis
from lsnn_lightning.problem.unknown import UNREAD


class Reading:
    """A problem's keys, read into a `Statement` and put to the checks that hold for any law.

    Those are that the data are finite, and that each table covers what is asked of it. The `analysis` of the
    terms waits until a law is wanted. `data_ranges` has the least and greatest of each field's data, of which
    flows are none. What an `earlier` reading found of a formula or a table still in use is not sought again.

    Where data are unknown, the ranges of the readings count as data. A field that has neither is `unread`.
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
            found: dict[str, list[float]] = {name: [] for name in stated.fields}
            for function, box, name in stated.data():
                if function.variables[0] not in stated.variables:  # else it needs the state just inside
                    function.check_covers(box := stated.box_of(function, {}, box))
                    kept = None if isinstance(function, PythonFunction) else known.get(function)
                    self._ranges[function] = kept or value_range(function, box)
                    found.get(name or "", []).extend(self._ranges[function])
            self._refuse_negative_flows()
            for name, span in (*stated.unknown_initial.items(), *stated.measured.items()):
                found[name].extend(span or ())
            self.unread, guess = [name for name in found if not found[name]], UNREAD[len(found) > 1][0]
            self.data_ranges = {name: (min(e), max(e)) if e else guess for name, e in found.items()}
            for name, ends in self.data_ranges.items():
                check_size(stated.initial_key(name), "the data are", max(map(abs, ends)))
            self._states = dict(zip(stated.variables, self.data_ranges.values(), strict=True))
            for function, box in () if self.unread else stated.boxed(self._states):
                function.check_covers(box)
            for function in stated.exact.values():
                finite_values(function, scatter(stated.box))
            self._signatures = self._signed(self._states)

    @computed_once
    def analysis(self) -> Analysis:
        kind = SystemAnalysis if len(self.stated.fields) > 1 else ScalarAnalysis
        analysis = kind(self.stated, self.data_ranges)
        if analysis.reached != self._states:
            self._signatures += self._signed(analysis.reached)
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

    def _refuse_negative_flows(self) -> None:
        """Diffusion can draw any flow out, and so can a system's other fields. Transport alone cannot."""
        stated, field = self.stated, self.stated.fields[0]
        if len(stated.fields) > 1 or stated.diffusions:
            return
        for flow in (side.functions[field] for side in stated.all_sides() if side.feeds(field)):
            least, greatest = self._ranges[flow]
            if least < -ROUNDING * greatest:
                raise InputError(
                    f"{flow.key}: is negative, down to {least:.6g}. A flow counts inward at either end, and "
                    "without diffusion it must be at least 0. To limit what leaves, limit the flux there."
                )

    def _signed(self, states: Spans) -> list[tuple[PythonFunction, Ranges, tuple[Any, ...]]]:
        return [(function, box, function.signature(box)) for function, box in self.stated.callables(states)]
