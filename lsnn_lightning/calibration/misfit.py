"""The residuals of a position: model less data, weighed and perhaps blurred, and the tables' roughness."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from lsnn_lightning.calibration import constants
from lsnn_lightning.calibration.measurements import PASSED, Measurements
from lsnn_lightning.calibration.model import Model
from lsnn_lightning.calibration.study import Study


@dataclass(frozen=True)
class SearchStage:
    """How closely the data are looked at. A stage ends when a step promises less than `gain` of the loss."""

    tolerance: float
    gain: float
    blur: int = 0  # the intervals across the data over which residuals are averaged, if they are
    cell: float = 0.0  # as `Model.read` takes it
    arches: int = 0  # about so many may be added to a table's first guess, if that is limited


def loose_stages(study: Study) -> list[SearchStage]:
    """What a start goes through, from the most blurred to the sharpest."""
    tolerance = max(study.tolerance, constants.LOOSE_TOLERANCE)
    cells = constants.CELLS if any(each.are_points for each in study.data) else (0.0,)
    longest = max((len(each.values) for each in study.data if each.measures != PASSED), default=0)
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


def final_stage(study: Study) -> SearchStage:
    return SearchStage(study.tolerance, constants.FINAL_GAIN / sum(len(each.values) for each in study.data))


class Misfit:
    """The vector whose sum of squares a calibration minimises, as a function of the position.

    Its rows are (model − data) / sigma for each reading of the study's `data`, and then the tables'
    roughness. The last few solves and their readings are kept, since a search asks for the same position many
    times. Whatever cannot be solved raises `UnsolvableError`.
    """

    def __init__(self, study: Study, data: Sequence[Measurements]) -> None:
        self.study, self.data = study, data
        self.solves = 0
        self._kept = lru_cache(constants.KEPT_SOLUTIONS)(self._solved)
        # A step reads its start three times. Small torch calls cost less in inference mode.
        self._read = lru_cache(constants.KEPT_SOLUTIONS)(torch.inference_mode()(_differences))

    def model(self, position: Tensor, tolerance: float) -> Model:
        if position.requires_grad:
            self.solves += 1
            return Model.solved(self.study.problem, self.study.unknowns.parameters(position), tolerance, True)
        return self._kept(tuple(position.tolist()), tolerance)

    def differences(self, position: Tensor, stage: SearchStage) -> list[Tensor]:
        """Model less data for each file, in its own units."""
        read = _differences if position.requires_grad else self._read
        return read(self.model(position, stage.tolerance), tuple(self.data), stage.cell)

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

    def first_sigmas(self) -> list[float]:
        return [each.sigma or constants.FIRST_SIGMA * each.spread for each in self.data]

    def sigmas_at(self, position: Tensor) -> list[float]:
        """A file that has no sigma takes its misfit at a position that fits well."""
        differences = self.differences(position, final_stage(self.study))
        return [
            each.sigma or max(root_mean_square(difference.numpy()), constants.LEAST_SIGMA * each.spread)
            for each, difference in zip(self.data, differences, strict=True)
        ]

    def _size(self, sigmas: Sequence[float]) -> float:
        """The loss if every reading were off by its file's spread."""
        pairs = zip(self.data, sigmas, strict=True)
        return sum(len(each.values) * (each.spread / sigma) ** 2 for each, sigma in pairs)

    def _solved(self, position: tuple[float, ...], tolerance: float) -> Model:
        self.solves += 1
        parameters = self.study.unknowns.parameters(torch.tensor(position, dtype=torch.float64))
        return Model.solved(self.study.problem, parameters, tolerance)


def _differences(model: Model, data: Sequence[Measurements], cell: float) -> list[Tensor]:
    return [model.read(each, cell)[0] - torch.from_numpy(each.values) for each in data]


def root_mean_square(values: np.ndarray) -> float:
    return math.sqrt(float(np.mean(np.square(values))))


def blurred(data: Measurements, values: Tensor, intervals: int) -> Tensor:
    """Means under tents on a grid over the readings, scaled so that a smooth residual keeps its loss."""
    if not intervals or data.measures == PASSED:  # which is an integral already
        return values
    nodes, shares, weights = _tents(data, intervals)
    return torch.zeros_like(weights).index_add(0, nodes, shares * values.repeat(4)) / weights.sqrt()


@lru_cache(constants.KEPT_BLURS)
def _tents(data: Measurements, intervals: int) -> tuple[Tensor, Tensor, Tensor]:
    """The four tents (4 N,) over each reading, its share in each, and each tent's sum of those."""
    axes = []
    for column in (data.x, data.t):
        scaled = (column - column.min()) / (np.ptp(column) or 1) * intervals
        below = scaled.astype(int).clip(max=intervals - 1)
        axes.append([(below, 1 - (scaled - below)), (below + 1, scaled - below)])
    nodes = np.concatenate([i * (intervals + 1) + j for i, _ in axes[0] for j, _ in axes[1]])
    shares = np.concatenate([a * b for _, a in axes[0] for _, b in axes[1]])
    weights = np.bincount(nodes, shares)
    ranks = (np.cumsum(weights > 0) - 1).clip(0)  # tents with no weight are left out
    return torch.from_numpy(ranks[nodes]), torch.from_numpy(shares), torch.from_numpy(weights[weights > 0])
