"""What is found out about a stated problem, and the law that is made of it."""

import torch
from torch import Tensor

from lsnn_lightning.equations.godunov import GodunovState
from lsnn_lightning.equations.law import Law, Side
from lsnn_lightning.equations.points import refuse_lone_places
from lsnn_lightning.equations.scaling import Scaling
from lsnn_lightning.equations.states import expected_states
from lsnn_lightning.equations.survey import survey
from lsnn_lightning.equations.terms import Data, Flux, Source
from lsnn_lightning.equations.varying import VaryingFlux, joint_survey, typical_points, varies
from lsnn_lightning.functions.search import doubles, finite_values, scatter, value_range
from lsnn_lightning.problem.inputs import End, check_size
from lsnn_lightning.problem.statement import Statement


class Analysis:
    """The range of the data, the `states` expected and a survey of each flux. Refuses what is not finite."""

    def __init__(self, stated: Statement) -> None:
        self._stated = stated
        for function, box in stated.data():
            function.check_covers(box)
        ranges = [value_range(function, box) for function, box in stated.data()]
        self._bounds = (min(low for low, _ in ranges), max(high for _, high in ranges))
        check_size("problem.initial", "the data are", max(map(abs, self._bounds)))
        whole = dict(zip(("u", *stated.axes, "t"), (self._bounds, *stated.box), strict=True))
        for function in filter(None, (*stated.fluxes, stated.source, stated.exact)):
            function.check_covers([whole[name] for name in function.variables])
        points = [typical_points(f, self._bounds, stated.box) if varies(f) else None for f in stated.fluxes]
        typical = [some[0] if some else flux for flux, some in zip(stated.fluxes, points, strict=True)]
        closed = all(end in ("periodic", "wall") for pair in stated.ends for end in pair)
        self.states = expected_states(self._bounds, typical, stated.source, stated.box, closed)
        check_size("problem.source", "its effect is", self.states.spread if stated.source else 0.0)
        self._surveys = [
            joint_survey(some, self._bounds, self.states) if some else survey(flux, self._bounds, self.states)
            for flux, some in zip(stated.fluxes, points, strict=True)
        ]
        whole["u"] = self.states.span((self._surveys[0].lower, self._surveys[0].upper))
        for function in filter(None, (*stated.fluxes, stated.source)):
            refuse_lone_places(
                function, [whole[name] for name in function.variables], function is not stated.source
            )
        if stated.exact is not None:
            finite_values(stated.exact, scatter(stated.box))

    def law(self, scaled: bool, scaling: Scaling | None) -> Law:
        stated = self._stated
        if scaling is None:
            scaling = self._unit_scaling() if scaled else Scaling.identity(len(stated.axes))
        lower, upper = scaling.to_unit(doubles(stated.box).T).tolist()
        least, greatest = scaling.value_to_unit(doubles(self._bounds)).tolist()
        fluxes: list[Flux | VaryingFlux] = []
        godunov: list[GodunovState | None] = []
        for axis, (function, found) in enumerate(zip(stated.fluxes, self._surveys, strict=True)):
            if varies(function):
                fluxes.append(VaryingFlux(function, found, self.states, scaling, axis, stated.box))
                godunov.append(None)
            else:
                fluxes.append(flux := Flux(function, found, self.states, scaling, axis))
                godunov.append(GodunovState(flux, scaling.value_to_unit(doubles(found.extrema)), found.rises))

        source = None
        if stated.source is not None:
            source = Source(stated.source, stated.box, self._bounds, self.states, scaling)

        def side(axis: int, index: int) -> Side:
            end: End = stated.ends[axis][index]
            return (
                Side(end)
                if isinstance(end, str)
                else Side("value", Data(end, stated.face(axis, index), scaling))
            )

        return Law(
            lower=tuple(lower[:-1]),
            upper=tuple(upper[:-1]),
            t_end=upper[-1],
            bounds=(least, greatest),
            scaling=scaling,
            initial=Data(stated.initial, stated.box[:-1], scaling),
            sides=tuple((side(axis, 0), side(axis, 1)) for axis in range(len(stated.axes))),
            knots=tuple(self._knots(axis, scaling) for axis in range(len(stated.axes) + 1)),
            _fluxes=tuple(fluxes),
            _godunov=tuple(godunov),
            _source=source,
        )

    def _unit_scaling(self) -> Scaling:
        stated, speeds = self._stated, [found.top_speed for found in self._surveys]
        return Scaling.unit(
            stated.box[:-1], stated.t_end, speeds, {"u": (self._bounds[0], self.states.spread)}
        )

    def _knots(self, axis: int, scaling: Scaling) -> Tensor:
        stated = self._stated
        name, (lower, upper) = (*stated.axes, "t")[axis], stated.box[axis]
        functions = [*(data for data, _ in stated.data()), *filter(None, [stated.source]), *stated.fluxes]
        marks = [each.landmarks(name, lower, upper) for each in functions if each.depends_on(name)]
        knots = torch.cat([doubles([]), *marks])
        knots = knots[(lower <= knots) & (knots <= upper)]
        return ((knots - scaling.origin[axis]) / scaling.length[axis]).unique()
