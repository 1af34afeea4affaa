"""The fitted values with their standard errors, and how well each file is fitted."""

import contextlib
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor

from lsnn_lightning.calibration import constants
from lsnn_lightning.calibration.experiments import Experiment
from lsnn_lightning.calibration.measurements import Measurements
from lsnn_lightning.calibration.mesh_model import MeshModel, extrapolated
from lsnn_lightning.calibration.misfit import Misfit, SearchStage, final_stage, loose_stages, root_mean_square
from lsnn_lightning.calibration.model import Model, UnsolvableError
from lsnn_lightning.calibration.noise import INDEPENDENT, Noise, noise_of
from lsnn_lightning.calibration.search import LocalSearch, best_start
from lsnn_lightning.calibration.sensitivity import CentralDifferences, Linearisation
from lsnn_lightning.calibration.slab_model import SlabModel


@dataclass(frozen=True)
class FileFit:
    """How well the fitted model matches one file, in the file's units."""

    data: Measurements
    residuals: np.ndarray  # data less model
    refinement: np.ndarray  # the change of the model under a finer solve
    tolerance: float  # of the solve
    noise: str = INDEPENDENT  # its likeliest kind

    @property
    def solver_error(self) -> float:
        return root_mean_square(self.refinement)

    @property
    def misfit(self) -> float:
        return root_mean_square(self.residuals)

    @property
    def explained(self) -> float:
        """The share of the values' variance that the model accounts for."""
        variance = float(self.data.values.var())
        return max(1 - self.misfit**2 / variance, 0.0) if variance else 0.0

    @property
    def within_sigma(self) -> bool:
        """Whether noise of the stated sigma could give this misfit."""
        chance = constants.PATTERN_SIGMAS / math.sqrt(2 * len(self.residuals))
        return self.misfit <= (self.data.sigma or 0.0) * (1 + chance)

    @property
    def missed(self) -> bool:
        """Whether the model follows almost nothing of the values, though there is something to follow."""
        size = max(float(np.abs(self.data.values).max()), self.data.spread)
        close = self.within_sigma or self.misfit <= self.tolerance * size
        return not close and self.explained < constants.LEAST_EXPLAINED

    @property
    def pattern(self) -> float:
        """The correlation of neighbouring residuals: about 0 for noise, and near 1 for a smooth error."""
        pairs = self.data.neighbours if self.data.neighbours.any() else slice(None)
        one, other = self.residuals[:-1][pairs], self.residuals[1:][pairs]
        return float(one @ other / (math.sqrt((one @ one) * (other @ other)) or 1))


@dataclass(frozen=True)
class Estimate:
    """The result of a calibration: the fitted values, their standard errors, and the fit of each file.

    Arrays follow the unknowns' labels. The error of an unknown that the data do not settle is NaN.
    """

    position: Tensor
    models: tuple[Model, ...]  # one for each file
    values: np.ndarray
    errors: np.ndarray
    correlations: np.ndarray
    files: list[FileFit]
    unsupported: np.ndarray  # whether only files that the model has missed could settle it
    rival: np.ndarray | None  # the values at a distant minimum that fits as well


def estimate(misfit: Misfit, searches: Sequence[LocalSearch]) -> Estimate:
    """For the last of the `searches`, which is the final one."""
    study, best = misfit.study, searches[-1]
    position, sigmas, unknowns = best.tensor, best.sigmas, study.unknowns
    stage = final_stage(study, best.anchor)
    models = misfit.models(position, stage)
    others = {each: _for_comparison(misfit, stage, position, each) for each in study.experiments}
    files = [
        _file_fit(misfit, each, model, others[each.experiment])
        for each, model in zip(misfit.data, models, strict=True)
    ]
    refinement = np.concatenate([fit.refinement / sigma for fit, sigma in zip(files, sigmas, strict=True)])
    error = misfit.unshared(float(np.linalg.norm(refinement)))
    found = CentralDifferences(misfit, stage, position, sigmas, error).linearisation()
    noises, variances, freedom = _noises(found, files, sigmas)
    files = [replace(fit, noise=noise.kind) for fit, noise in zip(files, noises, strict=True)]
    trusted = np.maximum(variances, (constants.TRUSTED * error) ** 2)
    covariance = _covariance(found, files, noises, trusted, refinement)

    errors, unsupported = np.sqrt(covariance.diagonal()), _unsupported(found, files, trusted)
    unfelt = np.linalg.norm(found.unfelt, axis=1) > constants.INVOLVED
    unsettled, rival = unfelt | unsupported | ~(errors < constants.WIDEST_ERROR), None
    for other in _as_good(misfit, searches, freedom):
        far = (other - best_start(study, searches).tensor).abs().numpy() > np.maximum(
            constants.RIVAL_DISTANCE, constants.RIVAL_LOSS * errors
        )
        if (far & ~unsettled).any():
            unsettled, rival = unsettled | far, unknowns.values(other)
    errors = np.where(unsettled, np.nan, errors)
    correlations = (covariance / np.outer(errors, errors).clip(min=np.finfo(float).tiny)).clip(-1, 1)
    values, errors = unknowns.values(position), errors * unknowns.slopes(position)
    return Estimate(position, models, values, errors, correlations, files, unsupported, rival)


def _for_comparison(
    misfit: Misfit, stage: SearchStage, position: Tensor, experiment: Experiment
) -> list[Model]:
    """The solver's error shows in a tighter solve. On a mesh, which is dearer, it shows in three levels."""
    model, others = misfit.model(position, stage, experiment), []
    with contextlib.suppress(UnsolvableError):
        if isinstance(model, MeshModel):
            finest = 0.5 if math.prod(model.cells) <= constants.SMALL_MESH else 1
            for factor in (1, 2, 4):
                others.append(misfit.model(position, replace(stage, coarser=finest * factor), experiment))
        elif isinstance(model, SlabModel):
            others.append(model.for_comparison(misfit.pause))
        else:
            finer = max(min(model.tolerance, model.bound) / constants.FINER, constants.FINEST_TOLERANCE)
            others.append(
                misfit.model(position, replace(stage, tolerance=min(finer, model.tolerance)), experiment)
            )
    return others


def _file_fit(misfit: Misfit, data: Measurements, model: Model, others: list[Model]) -> FileFit:
    values, *rest = (one.read(data)[0].numpy() for one in (model, *others))
    change = values - (extrapolated(*rest) if len(rest) == 3 else [values, *rest][-1])
    if isinstance(model, SlabModel) and others and others[0].tolerance < model.tolerance:
        change = change / (1 - 1 / constants.FINER_SLABS)  # the finer solve has that share of it left
    if data.are_points:  # a shock that steps over a reading is no measure of the others' error
        change = change * (
            model.read(data, constants.CELLS[1])[1].numpy() < constants.LEAST_JUMP * data.spread
        )
    return FileFit(data, data.values - values, change, misfit.unshared(model.tolerance))


def _by_file(rows: np.ndarray, files: list[FileFit]) -> list[np.ndarray]:
    """The rows of each file, and last those of the tables' roughness."""
    return np.split(rows, np.cumsum([len(fit.residuals) for fit in files]))


def _noises(
    found: Linearisation, files: list[FileFit], sigmas: list[float]
) -> tuple[list[Noise], np.ndarray, float]:
    """Each file's noise over its sigma, each row's variance, and the degrees of freedom.

    That variance comes from the file's misfit, or from its sigma if that is larger.
    """
    slopes = found.slopes @ found.felt
    *leverages, roughness = _by_file(np.square(np.linalg.qr(slopes)[0]).sum(1), files)
    noises, variances, spare = [], [], [len(part) - float(part.sum()) for part in leverages]
    for fit, sigma, freedom, own in zip(files, sigmas, spare, _by_file(slopes, files), strict=False):
        # A file that is used up in settling the unknowns shows nothing of its noise.
        seen = math.sqrt(fit.residuals @ fit.residuals / freedom) if freedom > 0.5 else 0.0
        stated = fit.data.sigma or (0.0 if freedom > 0.5 else fit.data.spread)
        variance = (max(seen, stated, constants.FINEST_TOLERANCE * fit.data.spread) / sigma) ** 2
        model = fit.data.values - fit.residuals
        solvers = fit.misfit <= constants.CLEAR * fit.solver_error  # whose pattern is not that of the noise
        noises.append(
            Noise(variance) if solvers else noise_of(fit.data, model, fit.residuals / sigma, own, variance)
        )
        variances.append(np.full(len(own), variance))
    return noises, np.concatenate([*variances, np.ones(len(roughness))]), sum(spare)


def _covariance(
    found: Linearisation,
    files: list[FileFit],
    noises: list[Noise],
    trusted: np.ndarray,
    refinement: np.ndarray,
) -> np.ndarray:
    """That of the position.

    With weights w and a covariance C of the rows, it is A C Aᵀ, where A = (Jᵀ w J)⁻¹ Jᵀ w. The place of a
    shock between two point values is evenly spread, which adds jump² / 12 to their variance, and lowers their
    weight beside the `trusted` variance. The shift A × `refinement`, which a finer solve would bring, counts
    as an error too.
    """
    slopes, placing = found.slopes @ found.felt, found.jumps**2 / 12
    roots = np.sqrt(trusted / (trusted + placing))
    response = found.steps[:, None] * (found.felt @ np.linalg.pinv(slopes * roots[:, None], rcond=0)) * roots
    # Along a direction that is not felt the position may be anywhere within the limits.
    loose = found.steps[:, None] * found.unfelt
    loose = loose / np.abs(loose).max(0, initial=0) / math.sqrt(12)
    spread = np.c_[response * np.sqrt(placing), response[:, : len(refinement)] @ refinement, loose]
    parts = zip([*noises, Noise(1.0)], _by_file(response.T, files), strict=True)
    return sum((noise.effect(own.T) for noise, own in parts), spread @ spread.T)


def _unsupported(found: Linearisation, files: list[FileFit], trusted: np.ndarray) -> np.ndarray:
    """The unknowns that are left open once the files which the model has missed are set aside."""
    missed = [fit.missed for fit in files]
    if all(missed) or not any(missed):
        return np.full(len(found.steps), all(missed))
    weights = 1 / np.sqrt(trusted + found.jumps**2 / 12)
    for rows in itertools.compress(_by_file(weights, files), missed):
        rows[:] = 0
    # The limits alone leave an error of the whole range.
    known = np.vstack([found.slopes / found.steps * weights[:, None], np.eye(len(found.steps))])
    return np.linalg.norm(np.linalg.inv(np.linalg.qr(known, "r")), axis=1) >= constants.WIDEST_ERROR


def _as_good(misfit: Misfit, searches: Sequence[LocalSearch], freedom: float) -> list[Tensor]:
    """Where other starts ended with a loss that chance, or their looser solves, could explain."""
    study, final, loose = misfit.study, searches[-1], loose_stages(misfit.study)[-1]
    best, stage = best_start(study, searches), loose if study.on_mesh else final_stage(study, ())
    allowed = constants.RIVAL_LOSS * max(final.loss / max(freedom, 1), 1)
    allowed += constants.CLEAR**2 * misfit.noise(misfit.unshared(loose.tolerance), final.sigmas)

    def loss(search: LocalSearch) -> float:
        return float(misfit.residuals(search.tensor, stage, final.sigmas)[0].square().sum())

    ends = []
    for search in searches[:-1]:
        if not search.failure and (search.tensor - best.tensor).abs().max() > constants.RIVAL_DISTANCE:
            with contextlib.suppress(UnsolvableError):
                if loss(search) < (final.loss if best is final else loss(best)) + allowed:
                    ends.append(search.tensor)
    return ends
