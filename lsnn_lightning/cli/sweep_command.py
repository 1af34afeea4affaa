"""`lsnn sweep`: a config and the options after it become a data set and an exit status."""

import argparse
import sys
from pathlib import Path

from lsnn_lightning.cli.configs import GivenConfig
from lsnn_lightning.cli.process_setup import find_own_modules, heavy_imports, say
from lsnn_lightning.errors import InputError
from lsnn_lightning.io.layout import CONFIG_FILE
from lsnn_lightning.io.terminal import show
from lsnn_lightning.launches import launched


def sweep(options: argparse.Namespace) -> int:
    folder = options.out and options.out.expanduser()
    given = GivenConfig.read(options, folder / CONFIG_FILE if options.resume and folder else None)
    given.need_problem()
    if given.lightning_options:
        key = given.lightning_options[0].partition("=")[0]
        raise InputError(f"{key}: a sweep has no Trainer. --workers sets the number of its processes.")
    if launched() and not (folder or options.print_config):
        raise InputError("--out: missing. The ranks of a launch need it to find each other's work.")

    with heavy_imports():
        from lsnn_lightning.imports import allowing
        from lsnn_lightning.problem.problem import Problem
        from lsnn_lightning.runs.ending import Status
        from lsnn_lightning.runs.folder import RunFolder
        from lsnn_lightning.runs.spec import as_yaml, check_seed
        from lsnn_lightning.sweeps.design import Design
        from lsnn_lightning.sweeps.job import Job
        from lsnn_lightning.sweeps.run import run
        from lsnn_lightning.training.methods import Solver

    config = given.config
    find_own_modules(options.allow_import)
    with allowing(options.allow_import):
        problem, solver = Problem.from_dict(config["problem"]), Solver.from_dict(config.get("solver"))
    given.check_added(problem.uses)
    check_seed("seed_everything", seed := config.get("seed_everything", 0))
    job = Job(problem, solver, Design.from_dict(config.get("sweep"), problem.axes, problem.clock), seed)
    if options.print_config:
        print(as_yaml(job.config(problem.to_dict())), end="")
        return Status.SOLVED
    stem = Path("logs", given.files[0].stem if given.files else "sweep")
    folder = folder or RunFolder.numbered(stem, options.resume).path
    result, tells = run(job, folder, options.resume, options.workers)
    if tells and result.failures:
        first, *rest = result.complaint()
        say(first)
        show(rest, sys.stderr)
    return Status.SHORT if result.failures else Status.SOLVED
