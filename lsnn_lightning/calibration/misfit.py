"""The residuals of a position: model less data, weighed and perhaps blurred, and the tables' roughness."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lsnn_lightning.calibration import constants
from lsnn_lightning.calibration.experiments import Experiment
from lsnn_lightning.calibration.measurements import Measurements
from lsnn_lightning.calibration.mesh_model import MeshModel, level_at, loose_level
from lsnn_lightning.calibration.model import Model
from lsnn_lightning.calibration.slab_model import SlabModel
from lsnn_lightning.calibration.study import Study
from lsnn_lightning.solvers.base import SolverSettings
from lsnn_lightning.solvers.knots.solver import Knots
from lsnn_lightning.solvers.mesh.repeat import OneLevel
from lsnn_lightning.solvers.mesh.solver import Mesh
from lsnn_lightning.solvers.trained_knots.solver import TrainedKnots


@dataclass(frozen=True)
class SearchStage:
    """How closely the data are looked at. A stage ends when a step promises less than `gain` of the loss."""

    tolerance: float
    gain: float
    blur: int = 0  # the intervals across the data over which residuals are averaged, if they are
    cell: float = 0.0  # as `Model.read` takes it
    arches: int = 0  # about so many may be added to a table's first guess, if that is limited
    # On a mesh: the position whose solve chose the cells, if they are not those that all starts share; and
    # how many times coarser than those they are.
    anchor: tuple[float, ...] = ()
    coarser: float = 1

    @property
    def halved(self) -> "SearchStage":
        """With half the cells, for slopes: they need not be as exact as residuals, and take more solves."""
        return replace(self, coarser=2) if self.anchor else self


def loose_stages(study: Study) -> list[SearchStage]:
    """What a start goes through, from the most blurred to the sharpest."""
    loose = {
        Knots.name: constants.LOOSE_TOLERANCE,
        TrainedKnots.name: constants.LOOSE_SLAB_TOLERANCE,
        Mesh.name: constants.LOOSE_MESH_TOLERANCE[study.problem.dim],
    }[study.method]
    tolerance = max(study.tolerance, loose)
    shares = constants.MESH_CELLS if study.on_mesh else constants.CELLS
    cells = shares if any(each.are_points for each in study.data) else (0.0,)
    longest = max((len(each.values) for each in study.data if not each.quantity.is_total), default=0)
    # A blur must merge some readings, and leave enough to tell the unknowns apart.
    numbers, tables = int((~study.unknowns.in_table).sum()), study.unknowns.in_table.any()
    blurs = [blur for blur in constants.BLURS if numbers <= blur < longest / 2]
    if tables:  # a table that may bend anywhere from the start fits the errors of the first guess
        looks = [(min((b for b in blurs if b >= n), default=0), n) for n in constants.ARCHES]
    else:
        looks = [(blur, 0) for blur in blurs]
    rough = [SearchStage(tolerance, constants.ROUGH_GAIN, blur, cells[0], arches) for blur, arches in looks]
    return rough + [
        SearchStage(tolerance, constants.ROUGH_GAIN if cell else constants.LOOSE_GAIN, 0, cell)
        for cell in cells
    ]


def final_stage(study: Study, anchor: Sequence[float]) -> SearchStage:
    gain = constants.FINAL_GAIN / sum(len(each.values) for each in study.data)
    return SearchStage(study.tolerance, gain, anchor=tuple(anchor) if study.on_mesh else ())


class StoppedError(Exception):
    """A signal has come during a solve."""


class Misfit:
    """The vector whose sum of squares a calibration minimises, as a function of the position.

    Its rows are (model − data) / sigma for each reading of the study's `data`, and then the tables'
    roughness. The last few solves and their readings are kept, since a search asks for the same position many
    times. A position takes one solve for each experiment. Whatever cannot be solved raises `UnsolvableError`.

    On a mesh, all solves of a stage have the same number of cells. That spares each its refinement, and keeps
    the loss from jumping with the cells. Marches take long, so they give up once they are `interrupted`.
    """

    def __init__(self, study: Study, data: Sequence[Measurements]) -> None:
        self.study, self.data = study, data
        self.solves = 0
        self.interrupted: Callable[[], object] = lambda: False
        self.level = lru_cache(None)(self._level)
        self._kept = lru_cache(constants.KEPT_SOLUTIONS * len(study.experiments))(self._solved)
        # A step reads its start three times. Small torch calls cost less in inference mode.
        self._read = lru_cache(constants.KEPT_SOLUTIONS)(torch.inference_mode()(_differences))

    def model(self, position: Tensor, stage: SearchStage, experiment: Experiment) -> Model:
        if position.requires_grad:
            self.solves += 1
            parameters = experiment.shared(self.study.unknowns.parameters(position))
            return Model.solved(experiment.problem, parameters, stage.tolerance, True)
        return self._kept(experiment, tuple(position.tolist()), stage.tolerance, stage.anchor, stage.coarser)

    def models(self, position: Tensor, stage: SearchStage) -> tuple[Model, ...]:
        """One for each file."""
        solved = {each: self.model(position, stage, each) for each in self.study.experiments}
        return tuple(solved[each.experiment] for each in self.data)

    def differences(self, position: Tensor, stage: SearchStage) -> list[Tensor]:
        """Model less data for each file, in its own units."""
        read = _differences if position.requires_grad else self._read
        return read(self.models(position, stage), tuple(self.data), stage.cell)

    def residuals(
        self, position: Tensor, stage: SearchStage, sigmas: Sequence[float]
    ) -> tuple[Tensor, Tensor]:
        """Those whose squares are the loss; and each reading's own, over its file's spread."""
        files = list(zip(self.data, self.differences(position, stage), sigmas, strict=True))
        weighed = [blurred(each, difference, stage.blur) / sigma for each, difference, sigma in files]
        plain = torch.cat([difference / each.spread for each, difference, _ in files])
        unknowns = self.study.unknowns
        penalties = [unknowns.roughness(position)]
        if stage.arches:  # so many, each filling the limits, cost as much as missing the data altogether
            bends = unknowns.bends(position) - unknowns.bends(unknowns.guess)
            penalties.append(bends * math.sqrt(self._size(sigmas)) / stage.arches**2)
        return torch.cat([*weighed, *penalties]), plain

    def noise(self, tolerance: float, sigmas: Sequence[float]) -> float:
        """The loss that the solver's error alone would give."""
        return self._size(sigmas) * (constants.SOLVER_NOISE * tolerance) ** 2

    def unshared(self, error: float) -> float:
        """The part of a solve's error that stays in a difference of two."""
        return error * constants.UNSHARED if self.study.on_mesh else error

    def first_sigmas(self) -> list[float]:
        return [each.sigma or constants.FIRST_SIGMA * each.spread for each in self.data]

    def sigmas_at(self, position: Tensor) -> list[float]:
        """A file that has no sigma takes its misfit at a position that fits well."""
        differences = self.differences(position, final_stage(self.study, position.tolist()))
        return [
            each.sigma or max(root_mean_square(difference.numpy()), constants.LEAST_SIGMA * each.spread)
            for each, difference in zip(self.data, differences, strict=True)
        ]

    def _size(self, sigmas: Sequence[float]) -> float:
        """The loss if every reading were off by its file's spread."""
        pairs = zip(self.data, sigmas, strict=True)
        return sum(len(each.values) * (each.spread / sigma) ** 2 for each, sigma in pairs)

    def _solved(
        self,
        experiment: Experiment,
        position: tuple[float, ...],
        tolerance: float,
        anchor: tuple[float, ...],
        coarser: float,
    ) -> Model:
        self.solves += 1
        problem, parameters = experiment.problem, experiment.shared(self._parameters(position))
        if self.study.on_mesh:
            return MeshModel.marched(
                problem, parameters, self.level(experiment, anchor, tolerance), coarser, self.pause
            )
        if self.study.method == TrainedKnots.name:
            solver = (SolverSettings if self.study.hands_over else TrainedKnots)(tolerance)
            return SlabModel.refined(problem, parameters, solver, self.pause)
        return Model.solved(problem, parameters, tolerance)

    def _level(self, experiment: Experiment, anchor: tuple[float, ...], tolerance: float) -> OneLevel:
        if anchor:
            return level_at(
                experiment.problem, experiment.shared(self._parameters(anchor)), tolerance, self.pause
            )
        return loose_level(experiment.problem, tolerance, self.pause)

    def _parameters(self, position: tuple[float, ...]) -> dict[str, Any]:
        return self.study.unknowns.parameters(torch.tensor(position, dtype=torch.float64))

    def pause(self, done: float, state: dict[str, Any] | None = None) -> None:
        """The `OnProgress` of long solves."""
        if self.interrupted():
            raise StoppedError


def _differences(models: Sequence[Model], data: Sequence[Measurements], cell: float) -> list[Tensor]:
    return [
        model.read(each, cell)[0] - torch.from_numpy(each.values)
        for model, each in zip(models, data, strict=True)
    ]


def root_mean_square(values: np.ndarray) -> float:
    return math.sqrt(float(np.mean(np.square(values))))


def blurred(data: Measurements, values: Tensor, intervals: int) -> Tensor:
    """Means under tents on a grid over the readings, scaled so that a smooth residual keeps its loss."""
    if not intervals or data.quantity.is_total:  # which is an integral already
        return values
    nodes, shares, weights = _tents(data, intervals)
    return (
        torch.zeros_like(weights).index_add(0, nodes, shares * values.repeat(len(nodes) // len(values)))
        / weights.sqrt()
    )


@lru_cache(constants.KEPT_BLURS)
def _tents(data: Measurements, intervals: int) -> tuple[Tensor, Tensor, Tensor]:
    """The tents over each reading, its share in each, and each tent's sum of those."""
    axes = []
    for column in data.coordinates:
        scaled = (column - column.min()) / (np.ptp(column) or 1) * intervals
        below = scaled.astype(int).clip(max=intervals - 1)
        axes.append([(below, 1 - (scaled - below)), (below + 1, scaled - below)])
    corners, shape = (
        [list(zip(*each, strict=True)) for each in itertools.product(*axes)],
        [intervals + 1] * len(axes),
    )
    nodes = np.concatenate([np.ravel_multi_index(indices, shape) for indices, _ in corners])
    shares = np.concatenate([np.prod(parts, 0) for _, parts in corners])
    weights = np.bincount(nodes, shares)
    ranks = (np.cumsum(weights > 0) - 1).clip(0)  # tents with no weight are left out
    return torch.from_numpy(ranks[nodes]), torch.from_numpy(shares), torch.from_numpy(weights[weights > 0])
