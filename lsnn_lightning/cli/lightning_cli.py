"""The LightningCLI behind `lsnn fit` and `lsnn calibrate`."""

import shlex
import warnings
from collections.abc import Sequence
from enum import Enum
from functools import partial
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist
import yaml
from jsonargparse import set_parsing_settings
from lightning.pytorch import Trainer
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI

from lsnn_lightning.calibration.study import Study
from lsnn_lightning.calibration.wiring import calibrate
from lsnn_lightning.cli.parser_errors import causes, key_of, parsed
from lsnn_lightning.cli.process_setup import say
from lsnn_lightning.errors import InputError, brief
from lsnn_lightning.imports import allowing
from lsnn_lightning.io.terminal import show
from lsnn_lightning.launches import launched
from lsnn_lightning.problem.problem import Problem
from lsnn_lightning.processes import LostProcessError
from lsnn_lightning.runs.ending import Ending, Status
from lsnn_lightning.runs.folder import RunFolder
from lsnn_lightning.runs.places import names_a_writer, without_places
from lsnn_lightning.runs.spec import RunSpec, check_seed
from lsnn_lightning.runs.wiring import run
from lsnn_lightning.training import trainer
from lsnn_lightning.training.methods import Solver

# A `class_path` imports and calls what it names, so a config from a stranger may name only these.
ALLOWED_IMPORTS = [
    f"lightning.{package}.{part}"
    for package in ("pytorch", "fabric")
    for part in ("accelerators", "callbacks", "loggers", "plugins", "profilers", "strategies")
]
MESSAGE_LENGTH = 300
NOT_TAKEN = "A run's own config does not decide where files are written; give it again to keep it"
KEPT = "The finished blocks are kept; the same command with --resume continues."


class FitCLI(LightningCLI):
    """Reads `seed_everything` and `trainer` from a config and the options, and makes a `spec` of it all.

    The problem and the solver come ready made: their own readers take formulas, and name the key at fault.
    `inherited` has the Trainer's keys from a run's own config, which yield to all others.
    """

    def __init__(
        self,
        problem: Problem,
        solver: Solver,
        config: dict[str, Any],
        inherited: dict[str, Any],
        words: list[str],
        allowed: Sequence[str],
    ) -> None:
        self.problem, self.solver, self.given, self.allowed = problem, solver, config, allowed
        self.inherited, self.importable = inherited, [*ALLOWED_IMPORTS, *allowed]
        try:
            set_parsing_settings(import_path_denylist=["*"], import_path_allowlist=self.importable)
        except ValueError as error:
            raise InputError(f"--allow_import: expected a module's name, got {brief(allowed)}") from error
        # Timer has a member of an enumeration among its defaults, which the parser could not write down.
        yaml.SafeDumper.add_multi_representer(Enum, lambda dumper, item: dumper.represent_data(item.value))
        with trainer.quiet_lightning():
            super().__init__(
                args=words,
                run=False,
                seed_everything_default=0,
                auto_configure_optimizers=False,
                load_from_checkpoint_support=False,
                parser_kwargs={"exit_on_error": False, "dump_header": None},
            )

    def add_core_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        _add_trainer(parser)

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        given = {key: value for key, value in self.given.items() if value is not None}
        if not isinstance(given.get("trainer", {}), dict):
            raise InputError(f"trainer: expected keys such as `devices: 2`, got {brief(given['trainer'])}")
        own, named = given.get("trainer", {}), {*map(key_of, args)}
        trainer.check_options([*self.inherited, *own, *sorted(named)])
        check_seed("seed_everything", given.get("seed_everything", 0))
        if self.inherited:
            given["trainer"] = self._taken_over(parser, {*own}, named) | own
        self.config = parsed(parser, given, args, self.importable)

    def _taken_over(
        self, parser: LightningArgumentParser, given: set[str], named: set[str]
    ) -> dict[str, Any]:
        """What counts of the inherited keys, beside those `given` in other configs and `named` in options.

        They never say where to write, nor how the processes of a launcher work together.
        """
        ignored = given | ({"devices", "num_nodes"} if launched() else set())
        section = {key: value for key, value in self.inherited.items() if key not in ignored}
        taken = {key: value for key, value in section.items() if not names_a_writer(key, value)}
        # The parser takes a class in many spellings, and gives it back in one.
        config = parsed(parser, {"trainer": taken}, [], self.importable)
        spelt = yaml.safe_load(parser.dump(config, skip_unset=False))
        taken = {key: without_places(spelt["trainer"][key]) for key in taken}
        for key in section:
            if key not in named and (key not in taken or taken[key] != spelt["trainer"][key]):
                what = "any dirpath, filename or inner class in it is" if key in taken else "it is"
                warnings.warn(f"trainer.{key}: {what} left out. {NOT_TAKEN}", stacklevel=1)
        return taken

    def instantiate_classes(self) -> None:
        # Lightning has a device among the defaults of one callback, which a run refuses anyway.
        warnings.filterwarnings("ignore", message=r"\s*Unable to serialize instance cpu")
        text = yaml.safe_load(self.parser.dump(self.config, skip_unset=False))["trainer"]
        try:
            options = self.parser.instantiate(self.config)["trainer"].as_dict()
        except Exception as error:  # the constructors of whatever classes the config names
            raise InputError(f"trainer: cannot build a class: {_one_line(causes(error)[-1])}") from error
        self.spec = RunSpec(self.problem, self.solver, self.config["seed_everything"], options, text)

    def fit(self, out: Path | None, stem: Path, resume: bool, study: Study | None = None) -> int:
        """Solve in `out`, or else in a numbered folder beside `stem`. Returns the exit status.

        With a `study`, its unknowns are fitted first.
        """
        choose = partial(RunFolder, out) if out else partial(RunFolder.numbered, stem, resume)
        try:
            with allowing(self.allowed):
                if study:
                    ending = calibrate(self.spec, study, choose, resume).ending
                else:
                    ending = run(self.spec, choose, resume)
        except (LostProcessError, torch.OutOfMemoryError) as error:
            say(f"error: {_one_line(error)}. {KEPT}")
            return Status.STOPPED
        except OSError as error:
            if error.filename is None:
                raise
            say(f"error: {error.filename}: {error.strerror}. {KEPT}")
            return Status.STOPPED
        if dist.is_available() and dist.is_initialized():
            dist.destroy_process_group()
        if not ending.first:
            # Only the first process gives the status: launchers answer any other's failure by killing it.
            return 0
        for note in ending.notes:
            say(f"warning: {note}")
        if ending.solution.blocks and ending.folder:
            show([f"Saved in {ending.folder}"])
        if ending.message:
            how = self._how_to_resume(ending, "calibrate" if study else "fit")
            say(f"{ending.message}; {how}" if ending.resumable else ending.message)
        return ending.status

    def _how_to_resume(self, ending: Ending, name: str) -> str:
        same = "the same command with --resume continues"
        if ending.status != Status.STOPPED:
            return same
        imports = [f"--allow_import={module}" for module in self.allowed]
        command = shlex.join(["lsnn", name, "--out", str(ending.folder), "--resume", *imports])
        return f"{same}, and `{command}` does so without max_epochs, max_steps or max_time"


def print_trainer_help() -> int:
    parser = LightningArgumentParser(
        prog="lsnn fit", usage="lsnn fit [--trainer.KEY VALUE ...]", add_help=False
    )
    _add_trainer(parser)
    parser.print_help()
    return 0


def _add_trainer(parser: LightningArgumentParser) -> None:
    skip: set[str | int] = {name for name in trainer.ALL_OPTIONS if name not in trainer.OPTIONS}
    parser.add_class_arguments(Trainer, "trainer", skip=skip, fail_untyped=False, instantiate=False)
    parser.set_defaults({f"trainer.{name}": value for name, value in trainer.defaults().items()})


def _one_line(error: BaseException) -> str:
    return " ".join(str(error).split())[:MESSAGE_LENGTH]
