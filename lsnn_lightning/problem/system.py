"""What is found out about a system, and the law that is made of it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Self

from lsnn_lightning.equations.coupled import Coupled, CoupledData, Spans
from lsnn_lightning.equations.law import Law
from lsnn_lightning.equations.points import refuse_lone_places
from lsnn_lightning.equations.scaling import Scaling
from lsnn_lightning.equations.sides import Side, Wall
from lsnn_lightning.equations.system import SystemSurvey
from lsnn_lightning.functions.function import Function
from lsnn_lightning.problem.analysis import Analysis
from lsnn_lightning.problem.statement import Statement


class SystemAnalysis(Analysis):
    """The size of each field, the speeds of the waves, and the mirror of each wall.

    They are read off the law in the user's units, by a `SystemSurvey`. No field is shifted, since a mirror
    changes signs, and a flux is 0 where nothing passes.
    """

    def __init__(self, stated: Statement, ranges: Spans) -> None:
        self.stated, self.data = stated, dict(ranges)
        self.sizes = {name: max(map(abs, ends)) or 1.0 for name, ends in ranges.items()}
        self.spreads = self.sizes
        self.mirrors: dict[str, tuple[int, ...]] = {}
        found = SystemSurvey(self._law(Scaling.identity(len(stated.axes), stated.fields)))
        self.sizes, self.speeds = dict(zip(stated.fields, found.sizes.tolist(), strict=True)), found.speeds
        self.spreads = dict(zip(stated.fields, found.spreads.tolist(), strict=True))
        if stated.unknown_keys():  # the survey has not seen the whole of their ranges
            for name, (low, high) in ranges.items():
                self.sizes[name] = max(self.sizes[name], abs(low), abs(high))
                self.spreads[name] = min(self.sizes[name], max(self.spreads[name], high - low))
        self.mirrors = {side.key: found.mirror(side) for side in stated.all_sides() if isinstance(side, Wall)}
        for function in stated.terms():
            is_flux = any(function in along.values() for along in stated.fluxes)
            refuse_lone_places(function, stated.box_of(function, self.spans), is_flux)

    @property
    def spans(self) -> Spans:
        return {
            name: (low, high if high > low else low + self.sizes[name])
            for name, (low, high) in self.data.items()
        }

    @property
    def units(self) -> Spans:
        return {name: (0.0, size) for name, size in self.sizes.items()}

    def widen(self, stated: Statement, members: Sequence[Self]) -> None:
        self.stated, fields = stated, stated.fields
        self.data = {
            name: (min(each.data[name][0] for each in members), max(each.data[name][1] for each in members))
            for name in fields
        }
        self.sizes = {name: max(each.sizes[name] for each in members) for name in fields}
        self.spreads = {
            name: min(self.sizes[name], max(high - low, *(each.spreads[name] for each in members)))
            for name, (low, high) in self.data.items()
        }
        self.speeds = [max(each) for each in zip(*(member.speeds for member in members), strict=True)]

    def _law(self, scaling: Scaling) -> Law:
        stated, fields, duration = self.stated, self.stated.fields, scaling.length[-1]
        spans = {**self.spans, **dict(zip((*stated.axes, "t"), stated.box, strict=True))}

        def term(functions: Mapping[str, Function], unit: float, identity: bool = False) -> Coupled:
            return Coupled(functions, spans, scaling, [unit / each for each in scaling.amplitudes], identity)

        def completed(side: Side) -> Side:
            if isinstance(side, Wall):
                return replace(side, signs=self.mirrors.get(side.key, ()))
            if not side.functions:
                return side
            factors = [
                (duration / scaling.length[side.axis] if side.feeds(name) else 1) / amplitude
                for name, amplitude in zip(fields, scaling.amplitudes, strict=True)
            ]
            face = spans | dict(zip((*stated.axes, "t"), stated.face(side), strict=True))
            return replace(side, data=CoupledData(Coupled(side.functions, face, scaling, factors)))

        return Law(
            box=stated.box,
            scaling=scaling,
            data_ranges=self.data,
            spreads={name: self.spreads[name] / scaling[name].amplitude for name in fields},
            initial=self._initial(self.data, scaling),
            unknown_initial=frozenset(stated.unknown_initial),
            sides=tuple(tuple(map(completed, pair)) for pair in stated.sides),
            fluxes=tuple(term(f, duration / scaling.length[axis]) for axis, f in enumerate(stated.fluxes)),
            sources=term(stated.sources, duration),
            diffusions=Coupled(stated.acting_diffusions(), spans, scaling, [1.0] * len(fields)),
            storages=term(stated.acting_storages(), 1.0, identity=True),
        )
