"""What an instrument reads of a network."""

import copy
import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from lsnn_lightning.calibration.measurements import Measurements
from lsnn_lightning.calibration.quantities import PASSED, Crossing, Quantity
from lsnn_lightning.calibration.trained import constants
from lsnn_lightning.calibration.trained.laws import Version
from lsnn_lightning.calibration.trained.states import is_field
from lsnn_lightning.equations.law import Law
from lsnn_lightning.errors import InputError
from lsnn_lightning.mesh.sample import Sample
from lsnn_lightning.residuals.sampled.fluxes import ViscousFlux
from lsnn_lightning.residuals.sampled.terms import FieldFunction, SampledTerms, fields

GaugeReader = Callable[[Tensor], Tensor]  # readings (N,) in the file's units, of the values (N, S, F)


def check_readable(key: str, data: Measurements) -> None:
    """Refuse what is no weighted sum over nodes in time, at one place of one field in space and time."""
    quantity, advice = data.quantity, "Leave `solver.method` out, to fit by solves."
    if data.experiment.own:
        raise InputError(f"{key}.parameters: `sampled` trains one network, which is one experiment. {advice}")
    if not all(isinstance(term, Crossing) for term in quantity.terms.values()):
        raise InputError(
            f"{key}.measures: `sampled` trains on readings at places, and takes no mean. {advice}"
        )
    if quantity.has(PASSED) and not quantity.scaled:
        raise InputError(f"{key}.measures: `sampled` takes `passed` only as in `a*passed + b`. {advice}")


def size_of(data: Measurements, law: Law) -> float:
    """The change in a file's values that counts as much as a field's whole range does in the law's rows."""
    if not is_field(data):
        return 4 * data.spread
    return law.scaling[data.field].amplitude * law.spreads.get(data.field, 1.0)


def counted_from(data: Measurements, start: float) -> np.ndarray:
    """For each running total, the index of the last one of its place up to the time `start`, or else −1.

    A late block counts on from there, so it needs no sum over all the time before it.
    """
    bases = np.full(len(data.values), -1)
    if data.quantity.is_total and data.in_time and start > 0:
        last = np.full(data.series[-1] + 1, -1)
        np.maximum.at(last, data.series[data.t < start], np.flatnonzero(data.t < start))
        bases = last[data.series]
    return bases


class Gauge:
    """Some `rows` of a file, each as a weighted sum over nodes in time, for a block's `box` (2, D).

    A point value has one node, and a mean over a window several. What has passed is a sum of the flux. At
    nodes before the box, the values are those that came `before`.
    """

    def __init__(
        self, data: Measurements, rows: np.ndarray, law: Law, box: Tensor, before: FieldFunction
    ) -> None:
        self.data, self.rows, self.before = data, rows, before
        start, end = (box[:, -1] * law.scaling.length[-1]).tolist()
        t, bases = data.t[rows, None], counted_from(data, start)[rows, None]
        counted, window, earlier = bases >= 0, data.window[rows, None], data.window[bases]
        first = (data.t[bases] - earlier) * counted if data.quantity.is_total else t - window
        longest = float((t - first).max(initial=0)) / (end - start)
        count = max(constants.FEWEST_NODES, math.ceil(constants.NODES * min(longest, 1))) if longest else 1
        times = first + (t - first) * (np.arange(count) + 0.5) / count
        weights = np.full_like(times, 1 / count) * data.factor[rows, None]
        if data.quantity.is_total:
            weights *= t - first
            if data.has_windows:  # a mean of totals counts the flux within its window only in part
                now, then = np.clip([(t - times) / window, (data.t[bases] - times) / earlier], 0, 1)
                weights *= now - then * counted
        columns = np.broadcast_arrays(*(x[rows, None] for x in data.coordinates[:-1]), times)
        self.nodes = law.scaling.to_unit(box.new_tensor(np.stack(columns, -1)))
        self.weights, self.values = box.new_tensor(weights), box.new_tensor(data.values[rows])
        self.bases, self.offsets = bases[:, 0], box.new_tensor((data.values[bases] * counted)[:, 0])
        self._start = float(box[0, -1]) - 1e-12

    def __getitem__(self, some: slice | np.ndarray) -> "Gauge":
        part = copy.copy(self)
        for name in ("rows", "bases", "nodes", "weights", "values", "offsets"):
            setattr(part, name, getattr(self, name)[some])
        return part

    def reader(self, version: Version, terms: SampledTerms, sample: Sample) -> tuple[Tensor, GaugeReader]:
        """The points (N, S, D) at which the network is needed, and how its values there give the readings."""
        data, law, z = self.data, version.law, self.nodes
        scaling, quantity = law.scaling, Quantity.of(version.problem, data.measures)
        offsets, nodes = self.offsets, z

        def formula(u: Tensor, z: Tensor, *flows: Tensor) -> Tensor:
            """At the values u (N, S, F) and points z, both in the law's units."""
            given = torch.cat(
                [scaling.value_from_unit(u), scaling.from_unit(z).expand(*u.shape[:-1], -1), *flows], -1
            )
            return quantity.formula.followed(*given.flatten(0, -2).T.contiguous()).view(u.shape[:-1])

        if quantity.terms:
            flux = ViscousFlux(terms, 0, z.flatten(0, 1), sample.sides[0], sample.viscosity[0])
            z = flux.stencil().view(len(z), 3 * z.shape[1], z.shape[2])
            zero = law.scalar.zero_flux(0) if terms.count == 1 else 0.0
            units = z.new_tensor(scaling.amplitudes) * scaling.length[0] / scaling.length[-1]
            columns = [law.fields.index(field) for field in quantity.carried]
            # A total is a·passed + b, of which only the first part adds up over the nodes.
            tare = 0.0
            if quantity.is_total:
                tare = float(quantity.formula(*z.new_zeros(len(quantity.formula.variables), 1)))
                offsets = offsets + tare * z.new_tensor(self.bases < 0)

            def at_nodes(v: Tensor) -> Tensor:
                below, centre, above = v.reshape(-1, 3, terms.count).unbind(1)
                flows = ((flux.through(below, centre, above) - zero) * units)[:, columns]
                shape = self.weights.shape
                return (
                    formula(centre.view(*shape, terms.count), nodes, flows.view(*shape, len(columns))) - tare
                )

        elif quantity.field:

            def at_nodes(v: Tensor) -> Tensor:
                return scaling[data.field].value_from_unit(v[..., law.fields.index(data.field)])

        else:

            def stated(u: Tensor, z: Tensor) -> Tensor:
                u = terms.by_field(u)
                return terms.as_given(formula(u, z)[..., None].expand_as(u))

            floored = terms.floored(stated)

            def at_nodes(v: Tensor) -> Tensor:
                return floored(v, nodes)[..., 0]

        past = z[..., -1:] < self._start
        known = fields(self.before, z) if past.any() else None

        def read(v: Tensor) -> Tensor:
            v = v if known is None else known.where(past, v)
            return (at_nodes(v) * self.weights).sum(1) + offsets

        return z, read

    @torch.no_grad()
    def read(self, network: FieldFunction, version: Version, sample: Sample) -> Tensor:
        """The readings (N,)."""
        terms = SampledTerms(version.law, torch.stack(sample.edges, 1), sample.width)
        z, read = self.reader(version, terms, sample)
        return read(fields(network, z))
