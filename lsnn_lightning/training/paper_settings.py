"""The choices of the published method."""

import json
import math
from dataclasses import dataclass, field
from typing import Any, Literal, get_args, get_type_hints

from torch import nn

from lsnn_lightning.errors import InputError, brief, check_keys
from lsnn_lightning.training.constants import MAX_BLOCKS, MAX_LAYERS, MAX_WIDTH


@dataclass
class PaperSettings:
    """The method of Cai, Chen and Liu. The defaults are those of their shock experiment.

    Args:
        widths: Neurons in each hidden layer.
        residual: A numerical flux, or in 1D exact integrals over faces. Only godunov and faces enforce
            the entropy condition.
        alpha: Weight of the mismatch with the initial data or the block before.
        h: Side of a cell in space, in the problem's units.
        tau: Side of a cell in time. If left out: h, or with faces a quarter of a block.
        lag: Span of the time difference in cells, 1 or 0.5. The paper's formula can be read either way.
        blocks: Number of blocks. With faces, more are taken if waves would travel far in one.
        shape: Time slabs, or nested L-shapes when data enters only at the lower end of x.
        optimizer: Full-batch Adam, L-BFGS or Levenberg-Marquardt.
        rate: Adam's learning rate at the start of each block.
        decay_every: Multiply Adam's rate by `decay` after every so many steps.
        decay: The factor for `decay_every`.
        steps: Most optimiser steps for one block.
        patience: End a block once so many steps have not lowered the loss by the fraction `gain`.
        gain: The fraction for `patience`.
        cells: Number of cells along x, in place of `h`.
        start: The paper's even start, or in 1D one on characteristics, which with faces every block takes.
        network: In place of the ReLU network, a module or its `class_path` and `init_args`.
    """

    widths: list[int] = field(default_factory=lambda: [10, 10])
    residual: Literal["roe", "eno", "godunov", "faces"] = "roe"
    alpha: float = 20.0
    h: float = 0.01
    tau: float | None = None
    lag: float = 1.0
    blocks: int = 5
    shape: Literal["slabs", "nested"] = "slabs"
    optimizer: Literal["adam", "lbfgs", "lm"] = "adam"
    rate: float = 0.003
    decay_every: int | None = None
    decay: float = 0.5
    steps: int = 30_000
    patience: int | None = None
    gain: float = 0.001
    cells: int | None = None
    start: Literal["even", "characteristics"] = "even"
    network: dict[str, Any] | nn.Module | None = None

    def check(self) -> None:
        """Raise an `InputError` for a setting that would suit no problem."""
        hints = get_type_hints(PaperSettings)
        for key in ("residual", "shape", "optimizer", "start"):
            choices = get_args(hints[key])
            self._require(key, getattr(self, key) in choices, "one of " + ", ".join(choices))

        def given(*keys: str) -> list[str]:
            return [key for key in keys if getattr(self, key) is not None]

        for key in ("alpha", "h", "rate", *given("tau")):
            self._require(key, _is_number(getattr(self, key)) and getattr(self, key) > 0, "a positive number")
        for key in ("blocks", "steps", *given("decay_every", "patience", "cells")):
            self._require(key, _is_count(getattr(self, key)), "a whole number of at least 1")
        self._require("blocks", self.blocks <= MAX_BLOCKS, f"at most {MAX_BLOCKS:,}")
        self._require("lag", _is_number(self.lag) and self.lag in (1, 0.5), "1 or 0.5")
        self._require("decay", _is_number(self.decay) and 0 < self.decay <= 1, "above 0 and at most 1")
        self._require("gain", _is_number(self.gain) and 0 <= self.gain < 1, "at least 0 and below 1")
        self._require(
            "decay_every", self.decay_every is None or self.optimizer == "adam", "left out except with adam"
        )
        layers = self.widths if isinstance(self.widths, list | tuple) else []
        self._require(
            "widths",
            1 <= len(layers) <= MAX_LAYERS and all(_is_count(n) and n <= MAX_WIDTH for n in layers),
            f"a list of 1 to {MAX_LAYERS} whole numbers from 1 to {MAX_WIDTH}, such as [10, 10]",
        )
        if self.residual == "faces":
            self._require("lag", self.lag == 1, "left out with faces, which take no time difference")
        if self.residual == "faces" or self.start == "characteristics":
            self._require("shape", self.shape == "slabs", "slabs with faces or a start on characteristics")
        if self.start == "characteristics":
            self._require("widths", self.widths[0] >= 2, "at least 2 in the first layer with this start")
        if self.network is not None:
            _check_network(self.network)
            self._require("residual", self.residual != "faces", "roe, eno or godunov with solver.network")
            self._require("start", self.start == "even", "left out with solver.network")

    def _require(self, key: str, holds: bool, wanted: str) -> None:
        if not holds:
            raise InputError(f"solver.{key}: must be {wanted}, not {getattr(self, key)!r}")


def _check_network(given: object) -> None:
    if isinstance(given, nn.Module) or (isinstance(given, dict) and given.keys() == {"module", "checksum"}):
        return  # the second is what a run's own config keeps of the first
    if isinstance(given, dict):
        check_keys("solver.network", given, ["class_path", "init_args"])
    path = given.get("class_path") if isinstance(given, dict) else None
    if not (isinstance(path, str) and "." in path and all(map(str.isidentifier, path.split(".")))):
        raise InputError(
            "solver.network: expected a torch.nn.Module, or a class as in `class_path: my_file.MyNetwork`, "
            f"got {brief(given)}"
        )
    assert isinstance(given, dict)
    arguments = given.get("init_args") or {}
    try:
        json.dumps(dict(**arguments))
    except (TypeError, ValueError) as error:
        raise InputError(
            "solver.network.init_args: expected numbers, text and lists by the arguments' names, "
            f"got {brief(arguments)}"
        ) from error


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value)


def _is_count(value: object) -> bool:
    return isinstance(value, int) and not isinstance(value, bool) and value >= 1
