"""Config files and the options after them, merged before the heavy imports."""

import argparse
import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from lsnn_lightning.errors import InputError, suggest
from lsnn_lightning.io.config_text import read_config, read_value
from lsnn_lightning.io.layout import CONFIG_FILES
from lsnn_lightning.runs.guards import holds_run

SECTIONS = ("problem", "solver", "calibrate", "sweep", "trainer", "seed_everything")
OPTIONS = ("config", "out", "resume", "print_config", "allow_import")
# In a run's own config these belong to the sitting that stopped. Kept, they would stop the next one too.
LIMITS = ("max_epochs", "max_steps", "max_time")


@dataclass(frozen=True)
class GivenConfig:
    """One `config` from some `files`. Of its parameters, those that are `added` come from options alone."""

    files: list[Path]
    config: dict[str, Any]
    inherited: dict[str, Any]
    lightning_options: list[str]
    stated: list[str]
    added: list[str]

    @classmethod
    def read(cls, options: argparse.Namespace, own: Path | None, problem: Any = None) -> "GivenConfig":
        """Without a --config it is that in the file `own`, or else just this `problem`."""
        files = options.config or ([own] if own else [])
        config, inherited = _merged(files, own)
        if problem and not files:
            config["problem"] = copy.deepcopy(problem)
        stated = list(_parameters(config.get("problem")))
        lightning_options = _override(config, options.rest)
        added = [name for name in _parameters(config.get("problem")) if name not in stated]
        return cls(files, config, inherited, lightning_options, stated, added)

    def need_problem(self) -> None:
        if "problem" not in self.config:
            raise InputError(
                "problem: missing. Give a file with --config; `lsnn examples` lists some to start from."
            )

    def check_added(self, is_used: Callable[[str], bool]) -> None:
        for name in self.added:
            if not is_used(name):
                hint = suggest(name, self.stated) if self.stated else "The config has no parameters."
                raise InputError(f"problem.parameters.{name}: no formula uses this name. {hint}")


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
