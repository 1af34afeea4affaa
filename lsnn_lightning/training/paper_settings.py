"""The choices of the published method."""

from dataclasses import dataclass, field
from typing import Any

from lsnn_lightning.training.settings import TrainingSettings, is_count, is_number

CHOICES = {"residual": ("godunov", "roe", "eno", "faces"), "shape": ("slabs", "nested")}


@dataclass(kw_only=True)
class PaperSettings(TrainingSettings):
    """The method of Cai, Chen and Liu, with the keys of `TrainingSettings` and these.

    Args:
        residual: A numerical flux, or in 1D exact integrals over faces. Only godunov and faces enforce
            the entropy condition.
        alpha: Weight of the mismatch with the initial data or the block before.
        h: Side of a cell in space, in the problem's units. If left out, it follows the domain's size.
        cells: Number of cells along x, in place of `h`.
        tau: Side of a cell in time, in the problem's units. If left out, it equals h in the solver's units,
            or with faces is a quarter of a block.
        lag: Span of the time difference in cells, 1 or 0.5. The paper's formula can be read either way.
        shape: Time slabs, or nested L-shapes when data enters only at the lower end of x.
        decay_every: Multiply the rate of adam by `decay` after every so many steps.
        decay: The factor for `decay_every`.
        patience: End a stage once so many steps have not lowered the loss by the fraction `gain`.
        gain: The fraction for `patience`.
    """

    STARTS = ("even", "characteristics")

    widths: list[int] = field(default_factory=lambda: [10, 10])
    blocks: int = 5
    start: str | dict[str, Any] = "even"
    steps: int | list[int] = 30_000
    residual: str = "godunov"
    alpha: float = 20.0
    h: float | None = None
    cells: int | None = None
    tau: float | None = None
    lag: float = 1.0
    shape: str = "slabs"
    decay_every: int | None = None
    decay: float = 0.5
    patience: int | None = None
    gain: float = 0.001

    def check(self) -> None:
        super().check()
        for key, choices in CHOICES.items():
            self.require(key, getattr(self, key) in choices, "one of " + ", ".join(choices))

        def given(*keys: str) -> list[str]:
            return [key for key in keys if getattr(self, key) is not None]

        for key in ("widths", "blocks", "steps"):
            self.require(key, getattr(self, key) is not None, "given or left out")
        for key in ("alpha", *given("h", "tau")):
            self.require(key, is_number(getattr(self, key)) and getattr(self, key) > 0, "a positive number")
        for key in given("decay_every", "patience", "cells"):
            self.require(key, is_count(getattr(self, key)), "a whole number of at least 1")
        self.require("lag", is_number(self.lag) and self.lag in (1, 0.5), "1 or 0.5")
        self.require("decay", is_number(self.decay) and 0 < self.decay <= 1, "above 0 and at most 1")
        self.require("gain", is_number(self.gain) and 0 <= self.gain < 1, "at least 0 and below 1")
        if self.decay_every is not None:
            self.require("decay_every", "adam" in self.optimizers, "left out except with adam")
            self.require("decay_every", self.scheduler is None, "left out with solver.scheduler")
        if self.residual == "faces":
            self.require("lag", self.lag == 1, "left out with faces, which take no time difference")
        if self.residual == "faces" or self.start == "characteristics":
            self.require("shape", self.shape == "slabs", "slabs with faces or a start on characteristics")
        if self.start == "characteristics":
            self.require("widths", self.widths[0] >= 2, "at least 2 in the first layer with this start")
        if self.network is not None:
            self.require("residual", self.residual != "faces", "roe, eno or godunov with solver.network")
            self.require("start", self.start != "characteristics", "left out, or a run, with solver.network")
