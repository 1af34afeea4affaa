"""The choice of the law's weight, by the errors of networks that were trained without some readings."""

import math
from dataclasses import dataclass, field

from torch import Tensor

from lsnn_lightning.calibration.trained.constants import CLEAR, DOUBTING, LEVELS, SETTLED, TRUSTING
from lsnn_lightning.calibration.trained.phases import FINAL, START, TRIAL


@dataclass
class WeightSearch:
    """Says which attempt a block needs next, and at which of the `LEVELS`, known by their index.

    A block has two starts, of which one trusts the law and one doubts it. A law that is wrong and counts for
    much drives the unknowns to wherever it can least be contradicted, and no short trial brings them back.
    The law is trusted unless doubt is clearly better. From the start that has won, trials walk on to a
    neighbouring level for as long as that is clearly better.

    Clearly means by the standard error of the better one's own error, as in cross-validation: between two
    that both predict badly, a little is no reason. `evidence` has that variance for each pair of levels,
    after the gain of the weaker weight. Both are summed over all blocks so far, so a long record settles on
    one weight, and then needs only one start.
    `starts` and `trials` have the errors (N,) in the block at hand, by level.
    """

    chosen: int = TRUSTING
    evidence: dict[tuple[int, int], tuple[float, float]] = field(default_factory=dict)
    starts: dict[int, Tensor] = field(default_factory=dict)
    trials: dict[int, Tensor] = field(default_factory=dict)

    @property
    def start(self) -> int:
        """The level of the start that has won so far."""
        return DOUBTING if self._lead(DOUBTING, TRUSTING) > CLEAR else TRUSTING

    def next(self, judged: bool) -> tuple[str, int]:
        """The phase and the level. A block with no held-out readings is not `judged`, and has no choice."""
        starts = [self.start]
        if judged and abs(self._lead(DOUBTING, TRUSTING)) < SETTLED:
            starts += [TRUSTING, DOUBTING]
        near = [self.chosen + step for step in (0, 1, -1) if judged and 0 <= self.chosen + step < len(LEVELS)]
        left = [(START, level) for level in starts if level not in self.starts]
        left += [(TRIAL, level) for level in near if level not in self.trials]
        return left[0] if left else (FINAL, self.chosen)

    def note(self, phase: str, level: int, errors: Tensor, weights: Tensor) -> bool:
        """Take an attempt's errors (N,), which count by their `weights`, and say whether it is the best."""
        attempts = self.starts if phase == START else self.trials
        attempts[level] = errors
        if level == self.chosen or not errors.isfinite().all():
            return level == self.chosen
        pair = min(level, self.chosen), max(level, self.chosen)
        stronger, weaker = ((weights * attempts[each])[weights > 0].nan_to_num(0, 0, 0) for each in pair)
        gain, variance = self.evidence.get(pair, (0.0, 0.0))
        variance += min(variance_of_sum(stronger), variance_of_sum(weaker))
        self.evidence[pair] = gain + float((stronger - weaker).sum()), variance
        if phase == START:
            self.chosen = self.start
        elif self._lead(level, self.chosen) > CLEAR:
            self.chosen = level
        return level == self.chosen

    def next_block(self) -> None:
        self.chosen, self.starts, self.trials = self.start, {}, {}

    def _lead(self, level: int, other: int) -> float:
        """By how many standard errors a level has done better than the other."""
        gain, variance = self.evidence.get((min(level, other), max(level, other)), (0.0, 0.0))
        return math.copysign(1, level - other) * gain / math.sqrt(variance) if variance else 0.0


def variance_of_sum(terms: Tensor) -> float:
    """Of terms (N,) that may resemble their neighbours, as the errors along a sensor's record do.

    With a correlation ρ between neighbours, it is (1 + ρ)/(1 − ρ) times that of independent terms. So a
    smooth record counts as a few readings, however often it was read. The mean's square is added, since a
    single term has no scatter.
    """
    centred = terms - terms.mean()
    squares, products = float(centred @ centred), max(0.0, float(centred[1:] @ centred[:-1]))
    spread = squares * (squares + products) / (squares - products) if squares else 0.0
    return spread + float(terms.mean()) ** 2
