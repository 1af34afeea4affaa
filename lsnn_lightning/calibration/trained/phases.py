"""The phases of a block's training, and what is carried from one to the next."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from lsnn_lightning.calibration.trained import constants
from lsnn_lightning.training.plan import OptimizerStage

START, TRIAL, FINAL = "start", "trial", "final"
SHARES = {START: constants.START, TRIAL: constants.TRIAL, FINAL: constants.FINAL}
SavedWeights = dict[str, Tensor]


@dataclass
class Knowledge:
    """What the attempts so far have found, in tensors and plain values.

    `position` is what the finished blocks say of the unknowns, with the `information` of them all. `sigmas`
    weigh the files. Three networks have seen no held-out reading: the start that the block at hand has
    `begun` with; its `best` attempt; and the best of the block `before`. By level, `tried` has the position
    at which a trial ended. `result` is what the block has for the report.
    """

    position: Tensor
    information: Tensor
    sigmas: list[float]
    begun: SavedWeights | None = None
    best: SavedWeights | None = None
    before: SavedWeights | None = None
    tried: dict[int, Tensor] = field(default_factory=dict)
    result: dict[str, Any] = field(default_factory=dict)


def front_width(first: float, last: float, stages: Sequence[OptimizerStage], stage: int, round: int) -> float:
    """Of a round's fronts. It falls geometrically from the `first` to the `last`, and then stays."""
    falling = constants.FALLING * (sum(each.rounds for each in stages) - 1)
    done = (sum(each.rounds for each in stages[:stage]) + round) / falling if falling else 1.0
    return first * (last / first) ** min(1.0, done)
