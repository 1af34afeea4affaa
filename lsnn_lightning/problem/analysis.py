"""What is found out about a problem with one field, and the law that is made of it."""

from dataclasses import replace

from lsnn_lightning.equations.flux import Flux
from lsnn_lightning.equations.law import Law
from lsnn_lightning.equations.points import refuse_lone_places
from lsnn_lightning.equations.scaling import ParameterRanges, Scaling
from lsnn_lightning.equations.sides import Side
from lsnn_lightning.equations.states import expected_states
from lsnn_lightning.equations.survey import joint_survey, survey
from lsnn_lightning.equations.terms import Data, Source
from lsnn_lightning.equations.varying import typical_points, varies
from lsnn_lightning.problem.inputs import check_size
from lsnn_lightning.problem.statement import Statement


class ScalarAnalysis:
    """The `states` that the one field is expected to take, and a survey of each flux over them.

    These give the law its units, and tell how far its flux and its source can be used. A flux or a source
    that is not finite over the range of the `data`, or a flux that jumps in u, is refused here. It is all in
    the user's units, so one analysis serves the law under every scaling.
    """

    def __init__(self, stated: Statement, data: tuple[float, float]) -> None:
        self.stated, self.data = stated, data
        points = [
            typical_points(flux, data, stated.box) if varies(flux) else [flux] for flux in stated.fluxes
        ]
        closed = all(side.closed for side in stated.all_sides())
        self.states = expected_states(data, [some[0] for some in points], stated.source, stated.box, closed)
        check_size("problem.source", "its effect is", self.states.spread if stated.source else 0.0)
        self.surveys = [joint_survey([survey(flux, data, self.states) for flux in some]) for some in points]
        span = self.states.span(self.surveys[0].usable)
        for function in stated.terms():
            refuse_lone_places(function, stated.box_of(function, span), function is not stated.source)

    def law(self, scaled: bool, scaling: Scaling | None, ranges: ParameterRanges | None = None) -> Law:
        """The law under a `scaling`, or else of unit size if `scaled`, or else in the user's units.

        The statement of a family has its `ranges` of parameters as further axes, after those of space.
        """
        stated, (field,), dim = self.stated, self.stated.fields, len(self.stated.sides)
        if scaling is None and scaled:
            speeds, units = [each.top_speed for each in self.surveys], (self.data[0], self.states.spread)
            scaling = Scaling.unit(stated.box[:dim], stated.t_end, speeds, {field: units})
        scaling = scaling or Scaling.identity(dim, stated.fields)
        inner = scaling.with_ranges(ranges or {})

        def with_data(side: Side) -> Side:
            return (
                replace(side, data=Data(side.functions, stated.face(side), inner)) if side.functions else side
            )

        source = stated.source and Source(stated.source, stated.box, self.data, self.states, inner)
        return Law(
            box=(*stated.box[:dim], stated.box[-1]),
            scaling=scaling,
            data_ranges={field: self.data},
            initial=Data({field: stated.initial}, stated.box[:-1], inner),
            sides=tuple(tuple(map(with_data, pair)) for pair in stated.sides),
            fluxes=tuple(
                {field: Flux(flux, stated.box, self.surveys[axis], self.states, inner, axis)}
                for axis, flux in enumerate(stated.fluxes)
            ),
            sources={field: source} if source else {},
            ranges=dict(ranges or {}),
        )
