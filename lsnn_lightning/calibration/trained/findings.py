"""The blocks' results, joined into the report's `parameters` and `calibration`."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from lsnn_lightning.calibration import constants
from lsnn_lightning.calibration.findings import listed, on_limits, on_rows
from lsnn_lightning.calibration.study import Study
from lsnn_lightning.calibration.summary import file_entry, known, parameter_entries
from lsnn_lightning.calibration.trained.errors import Pooled
from lsnn_lightning.calibration.trained.laws import Laws
from lsnn_lightning.calibration.uncertainty import FileFit
from lsnn_lightning.reporting.report import Report

BlockResult = dict[str, Any]  # of one block, as `MeasuredPlan` notes it


class TrainedFit:
    """The `problem` at the values that all blocks give, and by file what the networks read.

    `predicted` (N,) is by the networks that saw no held-out reading.
    """

    def __init__(self, study: Study, laws: Laws, results: Sequence[BlockResult]) -> None:
        self.study, self.results = study, results
        pooled = Pooled.of(*([each[key] for each in results] for key in ("position", "information")))
        self.position, self._covariance = laws.anchor(pooled.position), pooled.covariance.numpy()
        self.problem = laws.at(self.position).problem
        self.predicted = self._joined("predicted")
        self.files = [
            FileFit(data, data.values - fitted, 0 * fitted, constants.LEAST_SIGMA)
            for data, fitted in zip(study.data, self._joined("fitted"), strict=True)
        ]

    def report(self) -> Report:
        unknowns, errors = self.study.unknowns, np.sqrt(self._covariance.diagonal())
        errors = np.where(errors < constants.WIDEST_ERROR, errors, np.nan)
        unsettled = listed(np.array(unknowns.labels, str)[np.isnan(errors)].tolist() or [""])
        advice = "Take an unknown out, or measure where it has an effect."
        calibration = {
            "shortcoming": f"the data cannot settle {unsettled}: other values fit as well. {advice}"
            if unsettled
            else None,
            "notes": [*on_limits(unknowns, self.position), *(n for fit in self.files for n in _notes(fit))],
            "unknowns": unknowns.labels,
            "correlations": [known(row) for row in (self._covariance / np.outer(errors, errors)).clip(-1, 1)],
            "files": [file_entry(fit) for fit in self.files],
            "law_weights": [each["weight"] for each in self.results],
            "block_values": [unknowns.values(each["position"]).tolist() for each in self.results],
        }
        errors = errors * unknowns.slopes(self.position)
        return {"parameters": parameter_entries(unknowns, self.position, errors), "calibration": calibration}

    def _joined(self, key: str) -> list[np.ndarray]:
        """A running total that a block has counted on from a reading keeps the model's error at that one."""
        joined = [each.values.copy() for each in self.study.data]
        for result in self.results:
            for i, (data, values) in enumerate(zip(self.study.data, joined, strict=True)):
                rows, bases, read = (result[name][i].numpy() for name in ("rows", "bases", key))
                values[rows] = read + (values[bases] - data.values[bases]) * (bases >= 0)
        return joined


def _notes(fit: FileFit) -> Iterator[str]:
    data = fit.data
    yield from on_rows(data)
    if fit.missed:
        yield f"{data.name}: the fit explains only {fit.explained:.0%} of this file's variance"
    # A few readings on the wrong side of a shock would swamp a mean square.
    usual = float(np.median(np.abs(fit.residuals)))
    if data.sigma and usual > data.sigma * constants.FAR_ABOVE:
        yield (
            f"{data.name}: half of the readings are missed by over {usual / data.sigma:.3g} times sigma. "
            "The law is wrong, sigma is too small, or training needs more solver.steps or solver.blocks."
        )
