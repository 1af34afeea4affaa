"""A law as the C takes it: its programs, its sides, its interfaces and the times at which a slab must end."""

from typing import Any

import numpy as np
import torch

from lsnn_lightning.equations.discontinuities import LINES, between_knots
from lsnn_lightning.equations.interfaces import JumpFlux
from lsnn_lightning.equations.law import Law
from lsnn_lightning.equations.queues import has_queue, jam_state
from lsnn_lightning.equations.sides import Flow, GivenValue, Outflow, Periodic, Side, Wall
from lsnn_lightning.functions.search import doubles, evenly
from lsnn_lightning.kernels.binding import pointer
from lsnn_lightning.solvers.features import LawFeatures, functions
from lsnn_lightning.solvers.trained_knots import constants
from lsnn_lightning.solvers.trained_knots.kernel import ffi, lib
from lsnn_lightning.solvers.trained_knots.programs import Programs

SIDES = (Periodic, Outflow, Wall, GivenValue, Flow)  # the kinds that `_role` knows


class BoundLaw:
    """`struct` is the C `Law`. This object keeps alive all that it points to."""

    def __init__(self, law: Law) -> None:
        self.law, self.programs, self.features = law, Programs(law), LawFeatures(law)
        self._kept: list[Any] = []
        scaling, programs, count = law.scaling, self.programs, len(law.fields)
        length, duration = scaling.length
        # The user's x is rounded, so a domain far from 0 has fewer digits to tell two places apart.
        self.inset = max(constants.INSET, constants.ROUNDINGS * np.spacing(abs(scaling.origin[0])) / length)
        # `Programs.of` divides by the amplitudes, which a diffusion does not have in its unit.
        diffusion = programs.of(law.diffusions, duration / length**2)
        for k, amplitude in enumerate(scaling.amplitudes if diffusion else ()):
            diffusion["factors"][k] *= amplitude
        start = law.initial.as_trees()
        edges = self._edges()
        self.struct = ffi.new("Law *")
        self.struct[0] = {
            "fields": count,
            "origins": self._array("double", [*scaling.offsets, *scaling.origin]),
            "lengths": self._array("double", [*scaling.amplitudes, *scaling.length]),
            "flux": programs.of(law.fluxes[0], duration / length, straight=True),
            "storage": programs.of(law.storages, 1.0, straight=True),
            "diffusion": diffusion,
            "source": programs.of(law.sources, duration),
            "initial": programs.term(start, [1 / each for each in scaling.amplitudes], scaling.offsets),
            "ring": law.periodic(0),
            "sides": [self._side(side) for side in law.sides[0]],
            "edge_count": len(edges),
            "edges": self._array("Edge", edges),
            "positive": self._array("bool", programs.poles),
            "states": self._list(self._states()),
            "levels": self._list(self._levels()),
            "marks": self._list(self.features.marks(list(law.initial.functions.values()), 0)),
            "inset": self.inset,
            "moment": constants.MOMENT * law.t_end,
        }
        self._stops = doubles(self.features.stops(constants.STOP_CELLS))
        self.end_at(law.t_end)

    def end_at(self, end: float) -> None:
        """Let later marches end at this time."""
        self.struct.stops = self._list(torch.cat([self._stops[self._stops < end], doubles([end])]))

    def _array(self, kind: str, items: list[Any]) -> Any:
        self._kept.append(ffi.new(f"{kind}[]", items))
        return self._kept[-1]

    def _list(self, values: torch.Tensor) -> dict[str, Any]:
        self._kept.append(pointer(np.ascontiguousarray(values.numpy())))
        return {"count": len(values), "at": self._kept[-1]}

    def _side(self, side: Side) -> dict[str, Any]:
        law, (length, duration) = self.law, self.law.scaling.length
        data, fed = {}, [side.feeds(name) for name in law.fields]
        if side.data:
            units = zip(fed, law.scaling.amplitudes, law.scaling.offsets, strict=True)
            scaled = [
                ((duration / length if flow else 1) / unit, 0.0 if flow else zero)
                for flow, unit, zero in units
            ]
            data = self.programs.term(side.data.as_trees(), *zip(*scaled, strict=True))
        roles = self._array("Role", [_role(side, name) for name in law.fields])
        jam = jam_state(law, side) if has_queue(law, side) else np.inf
        return {"roles": roles, "data": data, "wall": isinstance(side, Wall), "jam": jam}

    def _edges(self) -> list[dict[str, Any]]:
        """Two knots stay wherever a term jumps or has a narrow feature, and at the ends.

        Only a ring whose law is the same everywhere has no ends, and its knots go round freely.
        """
        law, inset = self.law, self.inset
        terms = functions(*law.fluxes, law.storages, law.diffusions, law.sources)
        if law.periodic(0) and not any(each.depends_on("x") for each in terms):
            return []
        places = [*sorted(self.features.rough(terms, 0, constants.NARROW)), 1.0]
        beside = [[x - inset, x % 1 + inset] for x in places]
        return [
            {"place": x, "beside": around, "common": common}
            for x, around, common in zip(places, beside, self._common(doubles(beside)), strict=True)
        ]

    def _common(self, beside: torch.Tensor) -> list[bool]:
        """Whether the flux between each two places (E, 2) needs a common state, at some time."""
        law = self.law
        if len(law.fields) > 1 or not law.flux_depends_on(0, 0):
            return [False] * len(beside)
        z = torch.stack(torch.broadcast_tensors(beside.T[..., None], between_knots(law, 1, LINES)), -1)
        return (JumpFlux(law, 0, z.flatten(1, 2)).sign == 0).view(len(beside), -1).any(1).tolist()

    def _levels(self) -> torch.Tensor:
        law = self.law
        if len(law.fields) > 1 or not law.has_diffusion:
            return doubles([])
        (stated,) = (each.stated for each in law.diffusions.values())
        return law.scaling.value_to_unit(stated.function.landmarks("u", *stated.box[0])).unique()

    def _states(self) -> torch.Tensor:
        if len(self.law.fields) > 1:
            return doubles([])
        scalar = self.law.scalar
        return torch.cat(
            [scalar.godunov(0).states, evenly(*scalar.expected_states(), constants.STATES)]
        ).unique()


def _role(side: Side, field: str) -> int:
    if isinstance(side, Wall):
        return lib.MIRRORED if side.holds(field) else lib.FED
    return lib.FED if side.feeds(field) else lib.HELD if side.holds(field) else lib.FREE
