"""The Trainer of a run, and which of Lightning's options a user may set on it."""

import inspect
import logging
import os
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import Checkpoint, ProgressBar
from lightning.pytorch.utilities.exceptions import MisconfigurationException
from lightning.pytorch.utilities.warnings import PossibleUserWarning

from lsnn_lightning.errors import InputError, brief, check_keys
from lsnn_lightning.launches import launched
from lsnn_lightning.training.placement import check_placement, placement

# These act on a block's optimiser steps, which a calibration's search does not have.
STEP_OPTIONS = (
    "precision",
    "gradient_clip_val",
    "gradient_clip_algorithm",
    "val_check_interval",
    "log_every_n_steps",
    "fast_dev_run",
)
# The rest concern mini-batches or epochs over a data set, which a run does not have.
OPTIONS = (
    "accelerator",
    "strategy",
    "devices",
    "num_nodes",
    "plugins",
    "logger",
    "callbacks",
    "enable_progress_bar",
    "max_time",
    "max_epochs",
    "max_steps",
    "deterministic",
    "detect_anomaly",
    "profiler",
    *STEP_OPTIONS,
)
CURVE_POINTS = 50  # in a block, unless log_every_n_steps is given
# Networks this small are seldom faster on a GPU, so one is used only when asked for.
DEFAULTS: dict[str, Any] = {"accelerator": "cpu", "max_epochs": -1}
ALL_OPTIONS = tuple(inspect.signature(Trainer).parameters)
REFUSALS = (MisconfigurationException, ValueError, TypeError, RuntimeError)  # of options, by the Trainer

# At the level INFO these print only what the user has asked for, such as a profile.
ASKED_FOR = ("lightning.pytorch.profilers", "lightning.pytorch.callbacks")
NOTICES = ("lightning", "lightning.pytorch", "lightning.fabric", "lightning.pytorch.utilities.rank_zero")
CUBLAS_VARIABLE = "CUBLAS_WORKSPACE_CONFIG"


def check_options(names: Iterable[object]) -> None:
    names = list(names)
    for name in names:
        if name in ALL_OPTIONS and name not in OPTIONS:
            raise InputError(f"trainer.{name}: the solver settles this. You can set {', '.join(OPTIONS)}.")
    check_keys("trainer", names, OPTIONS)


def defaults() -> dict[str, Any]:
    """One process, or as many as a launcher has started."""
    devices, nodes = launched() or (1, 1)
    return {**DEFAULTS, "devices": devices, "num_nodes": nodes}


def is_followed(options: Mapping[str, Any]) -> bool:
    """Whether anything of the user's must see every step."""
    watching = (
        "callbacks",
        "profiler",
        "detect_anomaly",
        "gradient_clip_val",
        "val_check_interval",
        "fast_dev_run",
    )
    limited = options.get("max_steps") not in (None, -1)
    own_logger = options.get("logger") not in (None, True, False)
    return limited or own_logger or any(map(options.get, watching))


def build_trainer(options: Mapping[str, Any], budget: int = 0) -> Trainer:
    """A Trainer with no logger, progress bar or checkpoints of its own, unless the options bring them.

    `budget` is the steps of a block. It validates if it is told how often, or if a callback waits for that.
    """
    check_options(options)
    given = {**defaults(), **{name: value for name, value in options.items() if value is not None}}
    callbacks = _listed(given.get("callbacks", []))
    every = given.setdefault("log_every_n_steps", max(1, budget // CURVE_POINTS))
    if type(every) is not int or every < 0:
        raise InputError(f"trainer.log_every_n_steps: must be a whole number of steps, not {brief(every)}")
    if any(str(getattr(callback, "monitor", "")).startswith("val/") for callback in callbacks):
        given.setdefault("val_check_interval", max(1, min(every, budget)))
    interval = given.get("val_check_interval", 1.0)
    if not (
        (type(interval) is int and 1 <= interval <= max(budget, 1))
        or (type(interval) is float and 0 < interval <= 1)
    ):
        raise InputError(
            f"trainer.val_check_interval: must be from 1 to a block's {max(budget, 1)} steps, or a share "
            f"of them, not {brief(interval)}"
        )
    settled: dict[str, Any] = {
        "callbacks": callbacks,
        **placement(given, _listed(given.get("plugins", []))),
        "logger": given.get("logger", True) is not True and given["logger"],
        "enable_checkpointing": any(isinstance(callback, Checkpoint) for callback in callbacks),
        "enable_progress_bar": any(isinstance(callback, ProgressBar) for callback in callbacks),
        "enable_model_summary": False,
        "use_distributed_sampler": False,
        "limit_val_batches": int("val_check_interval" in given),
        "num_sanity_val_steps": 0,
    }
    try:
        trainer = Trainer(**given | settled)
    except REFUSALS as error:
        # Lightning's complaint need not name an option. At fault are those without which it has none.
        named = [f"trainer.{name}" for name in OPTIONS if _builds_without(name, given | settled)]
        raise InputError(f"{', '.join(named) or 'trainer'}: {error}") from error
    if trainer.precision not in ("32-true", "64-true"):
        raise InputError(
            f"trainer.precision: residuals are lost in the rounding of {trainer.precision}; use 32 or 64"
        )
    check_placement(trainer, given)
    # Or under SLURM Lightning restores any hpc_ckpt file of the current folder, whoever has left it there.
    # The public `ckpt_path` sets this flag only along with a file to restore.
    trainer._checkpoint_connector._user_managed = True
    return trainer


def _builds_without(name: str, arguments: Mapping[str, Any]) -> bool:
    try:
        return bool(Trainer(**DEFAULTS | {key: value for key, value in arguments.items() if key != name}))
    except REFUSALS:
        return False


def _listed(given: Any) -> list[Any]:
    return list(given) if isinstance(given, list | tuple) else [given]


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """Hold back Lightning's tips, which are about other kinds of model, and undo its global settings."""
    wanted = dict.fromkeys(NOTICES, logging.WARNING) | dict.fromkeys(ASKED_FOR, logging.INFO)
    levels = {name: logging.getLogger(name).level for name in wanted}
    try:
        for name, level in wanted.items():
            logging.getLogger(name).setLevel(level)
        with warnings.catch_warnings(), _determinism_restored():
            warnings.filterwarnings("ignore", category=PossibleUserWarning)
            warnings.filterwarnings("ignore", message=".*LeafSpec")  # torch, about Lightning's use of it
            yield
    finally:
        for name, level in levels.items():
            logging.getLogger(name).setLevel(level)


@contextmanager
def _determinism_restored() -> Iterator[None]:
    """A Trainer sets these for the whole process as it is built."""

    def mode() -> tuple[bool, bool]:
        return (
            torch.are_deterministic_algorithms_enabled(),
            torch.is_deterministic_algorithms_warn_only_enabled(),
        )

    before, benchmark, cublas = mode(), torch.backends.cudnn.benchmark, os.environ.get(CUBLAS_VARIABLE)
    try:
        yield
    finally:
        if mode() != before:  # setting it imports torch's compiler
            torch.use_deterministic_algorithms(before[0], warn_only=before[1])
        torch.backends.cudnn.benchmark = benchmark
        os.environ.pop(CUBLAS_VARIABLE, None)
        if cublas is not None:
            os.environ[CUBLAS_VARIABLE] = cublas
