"""How the readings change with the unknowns at the fitted position, and in which directions they do not."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from lsnn_lightning.calibration import constants
from lsnn_lightning.calibration.differences import first_steps, jacobian
from lsnn_lightning.calibration.misfit import Misfit, SearchStage
from lsnn_lightning.calibration.model import UnsolvableError


@dataclass(frozen=True)
class Linearisation:
    """Rows are the readings of all files over their sigmas, and then the tables' roughness.

    A unit of the unknowns is one of their `steps`, each of which changes the model about equally.
    """

    steps: np.ndarray  # (unknowns,) as positions
    slopes: np.ndarray  # (rows, unknowns)
    felt: np.ndarray  # (unknowns, k) orthonormal directions in which the rows change,
    unfelt: np.ndarray  # (unknowns, unknowns − k) and those in which no change stands out from the errors
    jumps: np.ndarray  # (rows,) of the shocks that lie between a point value and its neighbours


class CentralDifferences:
    """Finds the slopes of the readings at the fitted position, on which the standard errors rest.

    A solve has errors, so a difference of two never vanishes, even along a direction that the data cannot
    feel. `error` is the norm of what it holds of the solver's, and a slope counts only if it stands out from
    that.
    """

    def __init__(
        self, misfit: Misfit, stage: SearchStage, position: Tensor, sigmas: list[float], error: float
    ) -> None:
        self.misfit, self.position, self.sigmas, self.error = misfit, position, sigmas, error
        self.stage = stage.halved
        self.centre = self._look(position.numpy())

    def linearisation(self) -> Linearisation:
        """Differences along the unknowns cannot tell a weak direction from their own errors.

        So they are taken again along the principal directions, with longer steps along the weak ones. A real
        slope is found again, and a false one shrinks.
        """
        stage, unknowns = replace(self.stage, cell=1.0), self.misfit.study.unknowns
        _, found = jacobian(
            lambda position: self.misfit.residuals(position, stage, self.sigmas),
            self.position,
            first_steps(unknowns, self.position),
            self.misfit.unshared(stage.tolerance),
        )
        steps, count = np.array(found), unknowns.count
        directions, lengths, before = np.eye(count), np.ones(count), np.full(count, np.inf)
        for _ in range(constants.PASSES):
            changes, jumps = self._changes(directions * lengths * steps[:, None])
            slopes, used = changes / lengths @ directions.T, lengths
            _, sizes, rows = np.linalg.svd(np.vstack([slopes, np.zeros((count, count))]), full_matrices=False)
            confirmed, before = sizes * constants.AGREEMENT >= before, sizes
            # The error of a slope is that of the differences which went into it.
            clear = sizes > constants.CLEAR * self.error * np.linalg.norm(rows @ directions / used, axis=1)
            directions = rows.T
            if confirmed.all():
                break
            room = constants.LONGEST_STEP / np.abs(directions * steps[:, None]).max(0)
            even = np.divide(sizes[0], sizes, out=np.full(count, np.inf), where=sizes > 0)
            lengths = np.minimum(np.minimum(even / np.sqrt(count), constants.LONGEST_PROBE), room)
        felt = confirmed & clear & (sizes > np.finfo(float).eps ** 0.5 * sizes[0])
        return Linearisation(steps, slopes, directions[:, felt], directions[:, ~felt], jumps)

    def _changes(self, moves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The change of the rows for each column of `moves`, and the jumps near each row.

        A point value beside a shock says on which side that lies. Its cell's mean stands in for it.
        """
        changes, jumps = [], self.centre[2]
        for move in moves.T:
            middle = self.position.numpy().clip(np.abs(move), 1 - np.abs(move))
            looks = []
            for sign in (1, -1):
                try:
                    looks.append((sign, self._look(middle + sign * move)))
                except UnsolvableError:
                    looks.append((0, self.centre))
            (ahead, one), (behind, other) = looks
            changes.append((one - other)[:2] / max(ahead - behind, 1))
            jumps = np.maximum(jumps, np.maximum(one[2], other[2]))
        both = np.stack(changes, -1)
        return np.where(jumps[:, None] > 0, both[1], both[0]), jumps

    def _look(self, place: np.ndarray) -> np.ndarray:
        """(3, rows): the rows as they are, with point values averaged over cells, and the jumps there."""
        position = torch.from_numpy(place.clip(0, 1))
        models, parts = self.misfit.models(position, self.stage), []
        for model, each, sigma in zip(models, self.misfit.data, self.sigmas, strict=True):
            values = model.read(each)[0]
            means, jumps = model.read(each, 1.0) if each.are_points else (values, torch.zeros_like(values))
            parts.append(
                torch.stack([values, means, jumps * (jumps > constants.LEAST_JUMP * each.spread)]) / sigma
            )
        roughness = self.misfit.study.unknowns.roughness(position)
        return torch.cat([*parts, torch.stack([roughness, roughness, 0 * roughness])], 1).numpy()
