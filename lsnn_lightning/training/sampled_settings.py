"""The choices of `method: sampled`."""

from dataclasses import dataclass
from typing import Any

from lsnn_lightning.errors import InputError, brief
from lsnn_lightning.functions.formula import number
from lsnn_lightning.io.clock import is_dated
from lsnn_lightning.training.constants import MAX_CELLS_SAMPLED, MAX_VARIED, MIN_CELLS_SAMPLED
from lsnn_lightning.training.settings import TrainingSettings, is_count, is_list


@dataclass(kw_only=True)
class SampledSettings(TrainingSettings):
    """A dense network from a random start, with the keys of `TrainingSettings` and these.

    Args:
        activation: tanh, or relu to convert each trained block into a plain ReLU network.
        cells: Cells in each round. If left out, it goes by the number of the network's inputs.
        vary: The lower and upper end of some parameters, by name, for which one network is trained.
    """

    STARTS = ("random",)

    start: str | dict[str, Any] = "random"
    optimizer: Any = "lm"
    activation: str = "tanh"
    cells: int | None = None
    vary: dict[str, Any] | None = None

    @property
    def ranges(self) -> dict[str, tuple[float, float]]:
        ranges = {}
        for name, ends in (self.vary or {}).items():
            key = f"solver.vary.{str(name)[:60]}"
            if not (is_list(ends) and len(ends) == 2):
                raise InputError(f"{key}: expected a range [lower, upper], got {brief(ends)}")
            if any(is_dated(end, None) for end in ends):
                raise InputError(f"{key}: expected numbers, got {brief(ends)}. Give times as values of t.")
            lower, upper = ranges[name] = number(key, ends[0]), number(key, ends[1])
            if not lower < upper:
                raise InputError(f"{key}: the range from {lower:g} to {upper:g} is empty")
        return ranges

    def check(self) -> None:
        super().check()
        self.require("activation", self.activation in ("tanh", "relu"), "tanh or relu")
        self.require(
            "activation", self.activation == "tanh" or self.network is None, "left out with solver.network"
        )
        if self.cells is not None:
            fits = is_count(self.cells) and MIN_CELLS_SAMPLED <= self.cells <= MAX_CELLS_SAMPLED
            self.require("cells", fits, f"a whole number from {MIN_CELLS_SAMPLED} to {MAX_CELLS_SAMPLED:,}")
        if self.vary is not None:
            fits = isinstance(self.vary, dict) and 1 <= len(self.vary) <= MAX_VARIED
            self.require("vary", fits, f"the ranges of 1 to {MAX_VARIED} parameters, as in {{k: [0.5, 2]}}")
            self.vary = {name: list(ends) for name, ends in self.ranges.items()}
