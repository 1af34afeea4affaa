"""What is found out about a problem, and the law that is made of it. Here is the case of one field."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Self

from lsnn_lightning.equations.coefficients import Coefficients
from lsnn_lightning.equations.coupled import Spans
from lsnn_lightning.equations.flux import Flux, Storage
from lsnn_lightning.equations.law import Law
from lsnn_lightning.equations.points import refuse_lone_places
from lsnn_lightning.equations.scaling import ParameterRanges, Scaling
from lsnn_lightning.equations.sides import Side
from lsnn_lightning.equations.states import States, expected_states
from lsnn_lightning.equations.survey import Survey, joint_survey, survey
from lsnn_lightning.equations.terms import Data, Diffusivity, FlowData, Source
from lsnn_lightning.equations.varying import typical_points, varies
from lsnn_lightning.functions.function import Function
from lsnn_lightning.functions.search import value_range
from lsnn_lightning.problem.inputs import check_size
from lsnn_lightning.problem.statement import Statement
from lsnn_lightning.problem.unknown import stand_in


class Analysis(ABC):
    """What the terms of a `stated` problem are like over the states that its solution is expected to take.

    Making one refuses a law that cannot be solved. It is all in the user's units, so one analysis serves the
    law under every scaling.

    Attributes:
        spans: By variable of a field, a range of those states. It is never a single value.
        units: By field, the offset and the amplitude that bring those states to unit size.
        speeds: By axis, that of the fastest wave, or of diffusion across the box if that is more.
    """

    stated: Statement
    speeds: list[float]

    @property
    @abstractmethod
    def spans(self) -> Spans: ...

    @property
    @abstractmethod
    def units(self) -> Spans: ...

    @property
    def reached(self) -> Spans:
        """The `spans`, without any room that is added to a single value."""
        return self.spans

    @abstractmethod
    def widen(self, stated: Statement, members: Sequence[Self]) -> None:
        """Become the analysis of a family, whose statement has the varied parameters as further axes."""

    def law(self, scaled: bool, scaling: Scaling | None, ranges: ParameterRanges | None = None) -> Law:
        """The law under a `scaling`, or else of unit size if `scaled`, or else in the user's units."""
        stated, dim = self.stated, len(self.stated.sides)
        if scaling is None and scaled:
            scaling = Scaling.unit(stated.box[:dim], stated.t_end, self.speeds, self.units)
        scaling = scaling or Scaling.identity(dim, stated.fields)
        law = self._law(scaling.with_ranges(ranges or {}))
        return replace(
            law, box=(*stated.box[:dim], stated.box[-1]), scaling=scaling, ranges=dict(ranges or {})
        )

    def _initial(self, ranges: Spans, scaling: Scaling) -> Data:
        """The initial data, with values from the fields' `ranges` in the place of unknown ones."""
        stated = self.stated
        functions = {
            name: stated.initial.get(name)
            or stand_in(stated.initial_key(name), stated.axes, stated.box[0], ranges[name])
            for name in stated.fields
        }
        return Data(functions, stated.box[:-1], scaling)

    @abstractmethod
    def _law(self, scaling: Scaling) -> Law:
        """With all the statement's axes as its coordinates."""


class ScalarAnalysis(Analysis):
    """The `states` that the one field is expected to take, and a survey of each flux over them.

    These give the law its units, and tell how far its terms can be used. A term that is not finite over the
    range of the `data`, or a flux or a storage that jumps in u, is refused here.
    """

    def __init__(self, stated: Statement, ranges: Spans) -> None:
        (field,), box = stated.fields, stated.box
        self.stated, self.data = stated, (data := ranges[field])
        fluxes, source = [along[field] for along in stated.fluxes], stated.sources.get(field)
        storage, diffusion = stated.storages.get(field), stated.diffusions.get(field)
        fed = [side for side in stated.all_sides() if side.feeds(field)]
        more = Coefficients(storage, diffusion, fluxes, box, data) if storage or diffusion or fed else None

        points = [self._typical(flux) for flux in fluxes]
        closed = all(side.closed for side in stated.all_sides())
        gain = more.source_gain(any(side.holds(field) for side in stated.all_sides())) if more else 1.0
        self.states = expected_states(data, [some[0] for some in points], source, box, closed, gain)
        check_size("problem.source", "its effect is", self.states.spread if source else 0.0)
        for side in fed:
            assert more is not None
            flows = value_range(side.functions[field], stated.face(side))
            self.states = more.with_flow(self.states, side.axis, side.end, flows)

        self.surveys = [self._survey(some) for some in points]
        self.storage_survey = self._survey(self._typical(storage)) if storage else None
        span, self.speeds = (
            self.states.span(self.surveys[0].usable),
            [each.top_speed for each in self.surveys],
        )
        for function in stated.terms():
            refuse_lone_places(function, stated.box_of(function, {"u": span}), function in fluxes)
        if more and (stated.acting_storages() or stated.acting_diffusions()):
            more.check(self.states)
            self.speeds = more.speeds(span)

    @property
    def spans(self) -> Spans:
        return {"u": (self.states.lower, self.states.lower + self.states.spread)}

    @property
    def reached(self) -> Spans:
        return {"u": (self.states.lower, self.states.upper)}

    @property
    def units(self) -> Spans:
        return {self.stated.fields[0]: (self.data[0], self.states.spread)}

    def widen(self, stated: Statement, members: Sequence[Self]) -> None:
        (field,), self.stated = stated.fields, stated
        self.data = min(each.data[0] for each in members), max(each.data[1] for each in members)
        lower, upper = min(each.states.lower for each in members), max(each.states.upper for each in members)
        self.states = States(lower, upper, upper - lower or max(each.states.spread for each in members))

        def joined(function: Function, surveys: Sequence[Survey | None]) -> Survey:
            return joint_survey([*filter(None, surveys)]) if varies(function) else self._survey([function])

        by_axis = zip(*(each.surveys for each in members), strict=True)
        self.surveys = [
            joined(along[field], each) for along, each in zip(stated.fluxes, by_axis, strict=True)
        ]
        self.speeds = [each.top_speed for each in self.surveys]
        if stated.storages:
            self.storage_survey = joined(stated.storages[field], [each.storage_survey for each in members])
        if stated.acting_storages() or stated.acting_diffusions():
            self.speeds = [max(each) for each in zip(*(member.speeds for member in members), strict=True)]

    def _typical(self, function: Function) -> list[Function]:
        box = self.stated.box[: len(function.variables) - 1]
        return typical_points(function, self.data, box) if varies(function) else [function]

    def _survey(self, functions: Sequence[Function]) -> Survey:
        return joint_survey([survey(function, self.data, self.states) for function in functions])

    def _law(self, scaling: Scaling) -> Law:
        stated, (field,), box, states = self.stated, self.stated.fields, self.stated.box, self.states

        def with_data(side: Side) -> Side:
            given = side.functions, stated.face(side), scaling
            if side.feeds(field):
                return replace(side, data=FlowData(*given, side.axis))
            return replace(side, data=Data(*given)) if side.functions else side

        reach, storages = (box, self.data, states, scaling), {}
        if self.storage_survey and stated.acting_storages():
            storages[field] = Storage(
                stated.storages[field], box[:-1], self.storage_survey, states, scaling, -1
            )
        return Law(
            box=box,
            scaling=scaling,
            data_ranges={field: self.data},
            initial=self._initial({field: self.data}, scaling),
            unknown_initial=frozenset(stated.unknown_initial),
            sides=tuple(tuple(map(with_data, pair)) for pair in stated.sides),
            fluxes=tuple(
                {field: Flux(along[field], box, self.surveys[axis], states, scaling, axis)}
                for axis, along in enumerate(stated.fluxes)
            ),
            sources={name: Source(f, *reach) for name, f in stated.sources.items()},
            diffusions={name: Diffusivity(f, *reach) for name, f in stated.acting_diffusions().items()},
            storages=storages,
        )
