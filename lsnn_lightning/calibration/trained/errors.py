"""What a block tells of the unknowns, and one estimate from all blocks."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from lsnn_lightning.calibration.constants import LEAST_SIGMA
from lsnn_lightning.calibration.trained import constants
from lsnn_lightning.calibration.trained.functional import READINGS, VARIATION, MeasuredFunctional
from lsnn_lightning.calibration.trained.laws import WithUnknowns
from lsnn_lightning.network.base import Network
from lsnn_lightning.residuals.base import Functional, Rows
from lsnn_lightning.residuals.normal import Evaluation


class SomeTerms(Functional):
    """Those terms of a functional that are `wanted`."""

    needs_autograd = False

    def __init__(self, whole: Functional, wanted: Callable[[str], bool]) -> None:
        self.whole, self.wanted = whole, wanted

    def rows(self, network: Network) -> Iterator[Rows]:
        return (rows for rows in self.whole.rows(network) if self.wanted(rows.term))


@torch.no_grad()
def information(functional: MeasuredFunctional, network: WithUnknowns, stated: float) -> Tensor:
    """The inverse (K, K) of the covariance of the position, by linearising at the fit.

    Every row counts as an observation, the law's too: its weight says how far it may be wrong. The field is
    unknown as well, so the network's weights are eliminated from JᵀJ, which leaves a Schur complement. The
    rows' variance is the loss over the readings that the fit has not used up, or the `stated` one if larger.
    The penalty on variation is left out, or it would settle what no reading does.
    """
    sample, count = functional.sample, len(network.position)
    readings = sample.readings
    if not (count and readings):
        return torch.zeros(count, count, dtype=torch.float64)
    whole = Evaluation(SomeTerms(functional, VARIATION.__ne__), network, functional.total)
    read = Evaluation(SomeTerms(functional, READINGS.__eq__), network, functional.total)
    matrix, seen = (each.normal_equations()[0].cpu() for each in (whole, read))
    ridge = max(
        constants.RIDGE * max(whole.loss, LEAST_SIGMA**2) / readings, 1e-14 * float(matrix.diagonal().max())
    )
    matrix.diagonal()[count:] += ridge
    used = float(torch.linalg.solve(matrix, seen).trace())
    variance = max(whole.loss / max(readings - used, 1.0), stated, LEAST_SIGMA**2 / readings)
    own, mixed, rest = matrix[:count, :count], matrix[count:, :count], matrix[count:, count:]
    left = own - mixed.T @ torch.linalg.solve(rest, mixed) - sample.pull**2 * torch.eye(count).to(own)
    sizes, directions = torch.linalg.eigh(left)
    return directions * sizes.clamp(min=0) @ directions.T / variance


def loosened(information: Tensor, shifts: Sequence[Tensor]) -> Tensor:
    """The information (K, K), once the square of each unknown's largest shift (K,) is added to its variance.

    The shifts are to fits that trust the law as much or more. They show what linearising cannot: the bias
    that comes of the network's own error, and of a law that is not quite kept.
    """
    largest = torch.stack([information.new_zeros(len(information)), *shifts]).nan_to_num(0).abs().amax(0)
    return torch.linalg.solve(torch.eye(len(largest)).to(largest) + information * largest**2, information)


@dataclass(frozen=True)
class Pooled:
    """The position (K,) that all blocks together give, and its covariance (K, K)."""

    position: Tensor
    covariance: Tensor

    @classmethod
    def of(cls, positions: Sequence[Tensor], informations: Sequence[Tensor]) -> "Pooled":
        """Each block counts by its information, and the limits alone leave an error of the whole range.

        Where blocks disagree by more than their errors allow, as under a law that is only roughly true, their
        scatter gives the error instead.
        """
        at, known, count = torch.stack([*positions]), torch.stack([*informations]), len(positions)
        covariance = torch.linalg.inv(known.sum(0) + torch.eye(at.shape[1]).to(at))
        position = at.mean(0) + covariance @ (known @ (at - at.mean(0))[..., None]).sum(0)[:, 0]
        pulls = (covariance @ known @ (at - position)[..., None])[..., 0]
        scatter = pulls.square().sum(0) * count / max(count - 1, 1)
        wider = (scatter / covariance.diagonal()).clamp(min=1).sqrt()
        return cls(position.clamp(0, 1), covariance * wider * wider[:, None])
