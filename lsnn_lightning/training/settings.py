"""The keys that both recipes take."""

import json
import math
import os
from dataclasses import dataclass, field
from typing import Any, ClassVar

from torch import nn

from lsnn_lightning.errors import InputError, brief, check_keys
from lsnn_lightning.io.plain import plain
from lsnn_lightning.training.constants import MAX_BLOCKS, MAX_LAYERS, MAX_WIDTH

OPTIMIZERS = ("adam", "lbfgs", "lm")


@dataclass(kw_only=True)
class TrainingSettings:
    """Where None is allowed, the recipe chooses.

    Args:
        widths: Neurons in each hidden layer.
        network: In place of the recipe's network, a module or its `class_path` and `init_args`.
        blocks: Number of blocks.
        scaled: Train on the problem scaled to unit size.
        start: A start that the recipe knows, or `{run: FOLDER}` for the weights of that run's blocks.
        optimizer: adam, lbfgs, lm, or a `class_path` and `init_args`; or a list of these, to run in stages.
        steps: Most optimiser steps for one block; or a list, with those of each stage.
        rate: The learning rate of adam.
        scheduler: A `class_path` and `init_args`, stepped after each step; or a list, one for each stage.
        penalties: Modules, or their `class_path` and `init_args`, whose mean squares are added to the loss.
        tolerance: The L1 error over the solution's size, averaged over time, above which the run has failed.
    """

    STARTS: ClassVar[tuple[str, ...]]

    widths: list[int] | None = None
    network: dict[str, Any] | nn.Module | None = None
    blocks: int | None = None
    scaled: bool = True
    start: str | dict[str, Any] = ""
    optimizer: Any = "adam"
    steps: int | list[int] | None = None
    rate: float = 0.003
    scheduler: Any = None
    penalties: list[dict[str, Any] | nn.Module] = field(default_factory=list)
    tolerance: float | None = 0.1

    def __post_init__(self) -> None:
        vars(self).update(plain(vars(self)))

    @property
    def optimizers(self) -> list[Any]:
        return list(self.optimizer) if is_list(self.optimizer) else [self.optimizer]

    def by_stage(self, given: Any) -> list[Any]:
        """One value stands for all stages."""
        return list(given) if is_list(given) else [given] * len(self.optimizers)

    def check(self) -> None:
        """Raise an `InputError` for a setting that would suit no problem."""
        self._check_stages()
        self.require("rate", is_number(self.rate) and self.rate > 0, "a positive number")
        self.require("scaled", isinstance(self.scaled, bool), "true or false")
        if self.tolerance is not None:
            self.require("tolerance", is_number(self.tolerance) and self.tolerance > 0, "above 0, or null")
        if self.blocks is not None:
            self.require("blocks", is_count(self.blocks), "a whole number of at least 1")
            self.require("blocks", self.blocks <= MAX_BLOCKS, f"at most {MAX_BLOCKS:,}")
        if self.widths is not None:
            layers = self.widths if is_list(self.widths) else []
            self.require(
                "widths",
                1 <= len(layers) <= MAX_LAYERS and all(is_count(n) and n <= MAX_WIDTH for n in layers),
                f"a list of 1 to {MAX_LAYERS} whole numbers from 1 to {MAX_WIDTH}, such as [10, 10]",
            )
        if isinstance(self.start, dict):
            check_keys("solver.start", self.start, ["run", "file"])
            paths = list(self.start.values())
            self.require(
                "start", len(paths) == 1 and isinstance(paths[0], str | os.PathLike), "{run: FOLDER}"
            )
            self.start = {"run": os.fspath(paths[0])}
        else:
            self.require("start", self.start in self.STARTS, f"{', '.join(self.STARTS)} or {{run: FOLDER}}")
        if self.network is not None:
            _check_module("network", self.network, "MyNetwork")
        self.require("penalties", is_list(self.penalties), "a list, as in [{class_path: my_file.MyPenalty}]")
        for penalty in self.penalties:
            _check_module("penalties", penalty, "MyPenalty")

    def require(self, key: str, holds: bool, wanted: str) -> None:
        if not holds:
            raise InputError(f"solver.{key}: must be {wanted}, not {brief(getattr(self, key))}")

    def _check_stages(self) -> None:
        wanted = f"one of {', '.join(OPTIMIZERS)}, a class as in {{class_path: torch.optim.SGD}}, or a list"
        self.require("optimizer", bool(self.optimizers), wanted)
        for optimizer in self.optimizers:
            self.require("optimizer", isinstance(optimizer, dict) or optimizer in OPTIMIZERS, wanted)
            if isinstance(optimizer, dict):
                _check_class("optimizer", optimizer, "a class as in `class_path: torch.optim.AdamW`")
        for key in ("steps", "scheduler"):
            stages = len(self.optimizers)
            given = self.by_stage(getattr(self, key))
            self.require(
                key, len(given) == stages, f"one value, or one for each of the {stages} optimiser(s)"
            )
        if self.steps is not None:
            self.require(
                "steps", all(map(is_count, self.by_stage(self.steps))), "a whole number of at least 1"
            )
        for scheduler in self.by_stage(self.scheduler):
            if scheduler is not None:
                example = "a class as in `class_path: torch.optim.lr_scheduler.StepLR`"
                _check_class("scheduler", scheduler, example)


def _check_module(key: str, given: object, example: str) -> None:
    # The second is what a run's own config keeps of the first.
    if not (
        isinstance(given, nn.Module) or (isinstance(given, dict) and given.keys() == {"module", "checksum"})
    ):
        _check_class(key, given, f"a torch.nn.Module, or a class as in `class_path: my_file.{example}`")


def _check_class(key: str, given: object, expected: str) -> None:
    entry = given if isinstance(given, dict) else {}
    check_keys(f"solver.{key}", entry, ["class_path", "init_args"])
    path, arguments = entry.get("class_path"), entry.get("init_args") or {}
    if not (isinstance(path, str) and "." in path and all(map(str.isidentifier, path.split(".")))):
        raise InputError(f"solver.{key}: expected {expected}, got {brief(given)}")
    try:
        json.dumps(dict(**arguments))
    except (TypeError, ValueError) as error:
        raise InputError(
            f"solver.{key}.init_args: expected numbers, text and lists by the arguments' names, "
            f"got {brief(arguments)}"
        ) from error


def is_list(value: object) -> bool:
    return isinstance(value, list | tuple)


def is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value)


def is_count(value: object) -> bool:
    return isinstance(value, int) and not isinstance(value, bool) and value >= 1
