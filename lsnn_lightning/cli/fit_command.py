"""`lsnn fit` and `lsnn calibrate`: a config and the options after it become a run and an exit status."""

import argparse
import contextlib
import copy
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from lsnn_lightning.cli.process_setup import heavy_imports, name_main_module
from lsnn_lightning.errors import InputError, suggest
from lsnn_lightning.io.config_text import read_config, read_value
from lsnn_lightning.io.layout import CALIBRATION_CONFIG_FILE, CONFIG_FILE, CONFIG_FILES
from lsnn_lightning.runs.guards import holds_run

SECTIONS = ("problem", "solver", "calibrate", "trainer", "seed_everything")
OPTIONS = ("config", "out", "resume", "print_config", "allow_import")
# In a run's own config these belong to the sitting that stopped. Kept, they would stop the next one too.
LIMITS = ("max_epochs", "max_steps", "max_time")
# What `--print_config` shows when no file is given.
SAMPLE_PROBLEM = {"flux": "u**2 / 2", "domain": {"x": [-1, 2]}, "t_end": 1, "initial": "where(x <= 0, 1, 0)"}


def fit(options: argparse.Namespace, calibrating: bool = False) -> int:
    """Each import waits until it is needed, so that a slip in the config is reported in a moment."""
    own = _own_config(options.out, calibrating) if options.resume and options.out else None
    files = options.config or ([own] if own else [])
    config, inherited = _merged(files, own)
    if options.print_config and not files:
        config["problem"] = copy.deepcopy(SAMPLE_PROBLEM)
    stated = list(_parameters(config.get("problem")))
    lightning_options = _override(config, options.rest)
    added = [name for name in _parameters(config.get("problem")) if name not in stated]
    if "--trainer.help" in options.rest:
        from lsnn_lightning.cli.lightning_cli import print_trainer_help

        return print_trainer_help()
    if "problem" not in config:
        raise InputError(
            "problem: missing. Give a file with --config; `lsnn examples` lists some to start from."
        )

    with heavy_imports():
        from lsnn_lightning.imports import allowing
        from lsnn_lightning.problem.problem import Problem
        from lsnn_lightning.runs.folder import RunFolder
        from lsnn_lightning.training.methods import Solver

    if (
        options.allow_import
    ):  # as `python -m` would, but last, so that no file here hides an installed package
        sys.path.append(os.getcwd())
    with allowing(options.allow_import):
        problem = Problem.from_dict(config.pop("problem"))
        solver = Solver.from_dict(config.pop("solver", None))
        for file in files:  # a run's own config repeats that run, whatever the defaults are now
            if (folder := RunFolder(file.parent)).config_file == file and folder.identity_file.exists():
                with contextlib.suppress(InputError):
                    solver = solver.with_keys(solver.kept_from((folder.identity() or {})["solver"]))
    section, study = config.pop("calibrate", None), None
    if calibrating and (files or not options.print_config):
        from lsnn_lightning.calibration.study import Study

        study = Study.from_dict(section, problem, solver)
    for name in added:
        if not problem.uses(name):
            hint = suggest(name, stated) if stated else "The config has no parameters."
            raise InputError(f"problem.parameters.{name}: no formula uses this name. {hint}")

    with heavy_imports():
        from lsnn_lightning.cli.lightning_cli import FitCLI

    cli = FitCLI(problem, solver, config, inherited, lightning_options, options.allow_import)
    if options.print_config:
        print(cli.spec.config(problem.to_dict(), study.to_dict() if study else None), end="")
        return 0
    name_main_module()
    return cli.fit(options.out, Path("logs", files[0].stem if files else "run"), options.resume, study)


def _own_config(folder: Path, calibrating: bool) -> Path:
    """An unfinished calibration has only its own config, with which `fit` gets as far as saying so."""
    only = (folder / CALIBRATION_CONFIG_FILE).exists() and not (folder / CONFIG_FILE).exists()
    return folder / (CALIBRATION_CONFIG_FILE if calibrating or only else CONFIG_FILE)


def _merged(files: Sequence[Path], own: Path | None) -> tuple[dict[str, Any], dict[str, Any]]:
    """The configs as one. Within each section, a key of a later file replaces that of an earlier.

    Parameters are replaced one by one. `own` is the config saved by the run that is being resumed, if one is.
    The Trainer's keys from a config that any run has saved are given apart, since they are not the caller's.
    """
    config: dict[str, Any] = {}
    inherited: dict[str, Any] = {}
    for file in files:
        resumed = own is not None and file.resolve() == own.resolve()
        places = (file.expanduser(), file.expanduser().resolve())
        saved = resumed or any(p.name in CONFIG_FILES and holds_run(p.parent) for p in places)
        for name, section in read_config(file).items():
            if name not in SECTIONS:
                raise InputError(f"{str(name)[:60]}: unknown key. {suggest(name, SECTIONS)}")
            if name == "trainer" and saved and isinstance(section, dict):
                section = {key: value for key, value in section.items() if not (resumed and key in LIMITS)}
                inherited |= section
                earlier = config[name] if isinstance(config.get(name), dict) else {}
                config[name] = {key: value for key, value in earlier.items() if key not in section}
            else:
                config[name] = _updated(config.get(name), section)
    return config, inherited


def _updated(section: Any, later: Any) -> Any:
    if not (isinstance(section, dict) and isinstance(later, dict)):
        return later
    if parameters := _parameters(later):
        later = later | {"parameters": _parameters(section) | parameters}
    return section | later


def _parameters(problem: Any) -> dict[str, Any]:
    given = problem.get("parameters") if isinstance(problem, dict) else None
    return given if isinstance(given, dict) else {}


def _override(config: dict[str, Any], words: Sequence[str]) -> list[str]:
    """Apply options such as `--problem.t_end 2` to the config, and return those that are Lightning's."""
    others, rest = [], [word for word in words if word != "--trainer.help"]
    while rest:
        word = rest.pop(0)
        if not word.startswith("--"):
            raise InputError(f"{word}: not an option. A config file is given as `--config {word}`.")
        key, equals, value = word[2:].partition("=")
        *parents, last = path = key.split(".")
        if path[0] not in SECTIONS:
            raise InputError(f"--{key}: unknown option. {suggest(path[0], SECTIONS + OPTIONS)}")
        if not equals:
            if not rest or rest[0].startswith("--"):
                raise InputError(f"--{key}: needs a value")
            value = rest.pop(0)
        if parents and parents[0] == "trainer":
            others.append(f"--{key}={value}")
            continue
        section = config
        for name in parents:
            if not isinstance(section.get(name), dict):
                section[name] = {}
            section = section[name]
        given, before = read_value(value), section.get(last)
        # A whole section keeps the other keys, as a later config does. Those of another method are of no use.
        if key == "solver" and isinstance(given, dict) and isinstance(before, dict):
            method = before.get("method", "adaptive")
            before = before if given.get("method", method) == method else None
        section[last] = given if parents else _updated(before, given)
    return others
