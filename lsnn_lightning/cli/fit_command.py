"""`lsnn fit` and `lsnn calibrate`: a config and the options after it become a run and an exit status."""

import argparse
import contextlib
from pathlib import Path

from lsnn_lightning.cli.configs import GivenConfig
from lsnn_lightning.cli.process_setup import find_own_modules, heavy_imports, name_main_module
from lsnn_lightning.errors import InputError
from lsnn_lightning.io.layout import CALIBRATION_CONFIG_FILE, CONFIG_FILE

# What `--print_config` shows when no file is given.
SAMPLE_PROBLEM = {"flux": "u**2 / 2", "domain": {"x": [-1, 2]}, "t_end": 1, "initial": "where(x <= 0, 1, 0)"}


def fit(options: argparse.Namespace, calibrating: bool = False) -> int:
    """Each import waits until it is needed, so that a slip in the config is reported in a moment."""
    own = _own_config(options.out, calibrating) if options.resume and options.out else None
    given = GivenConfig.read(options, own, SAMPLE_PROBLEM if options.print_config else None)
    config, files = given.config, given.files
    if "--trainer.help" in options.rest:
        from lsnn_lightning.cli.lightning_cli import print_trainer_help

        return print_trainer_help()
    given.need_problem()

    with heavy_imports():
        from lsnn_lightning.imports import allowing
        from lsnn_lightning.problem.problem import Problem
        from lsnn_lightning.runs.folder import RunFolder
        from lsnn_lightning.training.methods import Solver

    find_own_modules(options.allow_import)
    with allowing(options.allow_import):
        problem = Problem.from_dict(config.pop("problem"))
        solver = Solver.from_dict(config.pop("solver", None))
        for file in files:  # a run's own config repeats that run, whatever the defaults are now
            if (folder := RunFolder(file.parent)).config_file == file and folder.identity_file.exists():
                with contextlib.suppress(InputError):
                    solver = solver.with_keys(solver.kept_from((folder.identity() or {})["solver"]))
    config.pop("sweep", None)
    section, study = config.pop("calibrate", None), None
    if calibrating and (files or not options.print_config):
        from lsnn_lightning.calibration.study import Study

        study = Study.from_dict(section, problem, solver)
    given.check_added(problem.uses)

    with heavy_imports():
        from lsnn_lightning.cli.lightning_cli import FitCLI

    cli = FitCLI(problem, solver, config, given.inherited, given.lightning_options, options.allow_import)
    if options.print_config:
        print(cli.spec.config(problem.to_dict(), study.to_dict() if study else None), end="")
        return 0
    name_main_module()
    return cli.fit(options.out, Path("logs", files[0].stem if files else "run"), options.resume, study)


def _own_config(folder: Path, calibrating: bool) -> Path:
    """An unfinished calibration has only its own config, with which `fit` gets as far as saying so."""
    only = (folder / CALIBRATION_CONFIG_FILE).exists() and not (folder / CONFIG_FILE).exists()
    return folder / (CALIBRATION_CONFIG_FILE if calibrating or only else CONFIG_FILE)
